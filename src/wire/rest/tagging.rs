//! Tags on buckets and objects.

use super::{Call, versioning};
use crate::backend::Want;
use crate::model::operation::Op;
use crate::model::stream::ByteStream;
use crate::model::tags::Tags;
use crate::model::{Code, Result};
use crate::ops::{Requester, settings, with_tags};
use crate::wire::Response;

fn document(tags: &Tags) -> Response {
    Response::xml(tags.to_xml())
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
        _ => Tags::from_xml(&call.document(body).await?, Tags::MAX_ON_BUCKET)?,
    };
    settings::set(call.service(), &permit, |settings| settings.tags = tags).await?;
    Ok(Response::new(204))
}

pub async fn of_object(call: &Call<'_>) -> Result<Response> {
    let (permit, object) = call.object(Want { tags: true, ..Want::default() }).await?;
    let mut response = document(&object.info.attributes.tags);
    versioning::write_version(&mut response, "x-amz-version-id", &permit, &object.info);
    Ok(response)
}

pub async fn set_on_object(call: &Call<'_>, body: &mut dyn ByteStream) -> Result<Response> {
    // The body comes first here, since conditions can test the tags in it.
    let (status, tags) = match call.op {
        Op::DeleteObjectTagging => (204, Ok(Tags::default())),
        _ => (200, Tags::from_xml(&call.document(body).await?, Tags::MAX_ON_OBJECT)),
    };
    let tested = tags.clone().unwrap_or_default();
    let facts = with_tags(call.requester.facts, &tested);
    let (permit, object) = Call { requester: Requester { facts: &facts, ..call.requester }, ..*call }
        .object(Want::default())
        .await?;
    settings::set_object_tags(call.service(), &permit, &object.info, tags?).await?;
    let mut response = Response::new(status);
    versioning::write_version(&mut response, "x-amz-version-id", &permit, &object.info);
    Ok(response)
}
