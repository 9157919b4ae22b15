//! Tags on buckets and objects.

use serde::Deserialize;

use super::Call;
use crate::model::operation::Op;
use crate::model::stream::ByteStream;
use crate::model::tags::Tags;
use crate::model::{Code, Result};
use crate::ops::{Requester, settings, with_tags};
use crate::wire::Response;
use crate::wire::xml::{self, Xml};

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Tagging {
    tag_set: TagSet,
}

#[derive(Default, Deserialize)]
pub struct TagSet {
    #[serde(default, rename = "Tag")]
    tags: Vec<Tag>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Tag {
    key: String,
    value: String,
}

pub fn parse(text: &[u8], limit: usize) -> Result<Tags> {
    let tagging: Tagging = xml::parse(text, &["Tagging"])?;
    tagging.tag_set.read(limit)
}

impl TagSet {
    pub fn read(self, limit: usize) -> Result<Tags> {
        Tags::new(self.tags.into_iter().map(|tag| (tag.key, tag.value)).collect(), limit)
    }
}

fn document(tags: &Tags) -> Response {
    Response::xml(Xml::document("Tagging", |xml| {
        xml.element("TagSet", |xml| {
            for (key, value) in tags.iter() {
                xml.element("Tag", |xml| {
                    xml.text("Key", key).text("Value", value);
                });
            }
        });
    }))
}

pub async fn of_bucket(call: &Call<'_>) -> Result<Response> {
    let bucket = call.bucket().await?;
    Some(&bucket.settings.tags)
        .filter(|tags| !tags.is_empty())
        .map(document)
        .ok_or_else(|| Code::NoSuchTagSet.into())
}

pub async fn set_on_bucket(call: &Call<'_>, body: &mut dyn ByteStream) -> Result<Response> {
    let permit = call.bucket().await?;
    let tags = match call.op {
        Op::DeleteBucketTagging => Tags::default(),
        _ => parse(&call.document(body).await?, Tags::MAX_ON_BUCKET)?,
    };
    settings::set(call.service(), &permit, |settings| settings.tags = tags).await?;
    Ok(Response::new(204))
}

pub async fn of_object(call: &Call<'_>) -> Result<Response> {
    Ok(document(&call.object().await?.1.info.attributes.tags))
}

pub async fn set_on_object(call: &Call<'_>, body: &mut dyn ByteStream) -> Result<Response> {
    // The body comes first here, since conditions can test the tags in it.
    let (status, tags) = match call.op {
        Op::DeleteObjectTagging => (204, Ok(Tags::default())),
        _ => (200, parse(&call.document(body).await?, Tags::MAX_ON_OBJECT)),
    };
    let tested = tags.clone().unwrap_or_default();
    let facts = with_tags(call.requester.facts, &tested);
    let (permit, object) =
        Call { requester: Requester { facts: &facts, ..call.requester }, ..*call }.object().await?;
    settings::set_object_tags(call.service(), &permit, &object.info, tags?).await?;
    Ok(Response::new(status))
}
