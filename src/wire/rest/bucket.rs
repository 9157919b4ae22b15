//! Operations on buckets themselves.

use serde::Deserialize;

use super::list::{decode_token, encode_token};
use super::{Call, acl};
use crate::model::acl::{AclRequest, Canned, Ownership};
use crate::model::operation::Op;
use crate::model::tags::{TagSet, Tags};

use crate::config::DEFAULT_REGION;
use crate::model::stream::ByteStream;
use crate::model::time::iso_date;
use crate::model::xml::{self, Xml};
use crate::model::{Code, ObjectKey, Result, S3Error};
use crate::ops::bucket::{self, NewBucket};
use crate::ops::{Requester, with_fact};
use crate::policy::Key;
use crate::wire::{Response, params};

const MAX_PAGE: usize = 10_000;
const OWNERSHIP: &str = "x-amz-object-ownership";

pub async fn list(call: &Call<'_>) -> Result<Response> {
    let permit = call.requester.account(call.action(), None)?;
    let directories = call.op == Op::ListDirectoryBuckets;
    let name = if directories { "max-directory-buckets" } else { "max-buckets" };
    let asked = call.query(name);
    let limit = params::number(name, asked)?.unwrap_or(usize::MAX);
    if asked.is_some() && !(1..=MAX_PAGE).contains(&limit) {
        return Err(S3Error::invalid_argument(
            name,
            asked.unwrap_or(""),
            format!("{name} must be from 1 to 10000."),
        ));
    }
    let after = decode_token(call.query("continuation-token").unwrap_or(""))?;
    let all = bucket::list(call.service(), &permit).await?;
    let region = |listed| bucket::region(call.service(), listed);
    let mut wanted = all.values().filter(|listed| {
        listed.bucket.settings.is_directory == directories
            && *listed.bucket.name > *after
            && listed.bucket.name.starts_with(call.query("prefix").unwrap_or(""))
            && call.query("bucket-region").is_none_or(|asked| asked == region(&listed.bucket))
    });
    let page: Vec<_> = wanted.by_ref().take(limit).collect();
    let next = wanted.next().and(page.last()).map(|last| encode_token(&last.bucket.name));
    Ok(Response::xml(Xml::document(
        if directories { "ListAllMyDirectoryBucketsResult" } else { "ListAllMyBucketsResult" },
        |xml| {
            if let Some(caller) = permit.caller() {
                call.write_account(xml, "Owner", caller.account.id);
            }
            xml.element("Buckets", |xml| {
                for listed in page {
                    xml.element("Bucket", |xml| {
                        xml.text("Name", &listed.bucket.name).text("CreationDate", iso_date(listed.created));
                        xml.text("BucketRegion", region(&listed.bucket));
                    });
                }
            });
            xml.optional("ContinuationToken", next).optional("Prefix", call.query("prefix"));
        },
    )))
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "PascalCase")]
struct CreateBucketConfiguration {
    location_constraint: Option<String>,
    location: Option<Typed>,
    bucket: Option<Typed>,
    #[serde(default)]
    tags: TagSet,
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "PascalCase", default)]
struct Typed {
    r#type: String,
    name: String,
}

pub async fn create(call: &Call<'_>, body: &mut dyn ByteStream) -> Result<Response> {
    let name = call.address.bucket()?;
    call.requester.identity.ok_or(Code::AccessDenied)?;
    let configuration: CreateBucketConfiguration = match call.document(body).await?.trim_ascii() {
        [] => CreateBucketConfiguration::default(),
        text => xml::parse(text, &["CreateBucketConfiguration"])?,
    };
    let is_directory = configuration.bucket.as_ref().is_some_and(|bucket| bucket.r#type == "Directory");
    if is_directory
        && (name.zone().is_none() || name.zone() != configuration.location.as_ref().map(|zone| &*zone.name))
    {
        return Err(Code::InvalidBucketName
            .with("A directory bucket is named BASE--ZONE--x-s3, with the zone of its Location."));
    }
    let constraint =
        configuration.location_constraint.as_deref().map(str::trim).filter(|text| !text.is_empty());
    // Ceph's form is `zonegroup:placement`, and either half may be empty.
    let (location, placement) =
        constraint.map_or(("", ""), |text| text.split_once(':').unwrap_or((text, "")));
    let [location, placement] =
        [location, placement].map(|half| Some(half.to_owned()).filter(|half| !half.is_empty()));
    if location
        .as_ref()
        .is_some_and(|text| text.len() > 64 || !text.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'-'))
    {
        return Err(Code::IllegalLocationConstraintException.into());
    }
    let ownership = call.head.header(OWNERSHIP).map(|name| {
        Ownership::parse(name)
            .ok_or_else(|| S3Error::invalid_argument(OWNERSHIP, name, "There is no such setting."))
    });
    let new = NewBucket {
        location,
        placement,
        is_directory,
        locked: call.flag("x-amz-bucket-object-lock-enabled"),
        acl: acl::from_headers(call)?,
        ownership: ownership.transpose()?,
        tags: configuration.tags.read(Tags::MAX_ON_BUCKET)?,
    };
    if new.is_directory && new.locked {
        return Err(S3Error::not_implemented("Object lock in a directory bucket"));
    }
    let facts = with_fact(call.requester.facts, Key::LocationConstraint, constraint);
    let requester = Requester { facts: &facts, ..call.requester };
    let permit = requester.account(call.action(), Some(name))?;
    let extras = [
        (new.acl.as_ref().is_some_and(|acl| *acl != AclRequest::Canned(Canned::Private)), Op::PutBucketAcl),
        (new.ownership.is_some(), Op::PutBucketOwnershipControls),
        (!new.tags.is_empty(), Op::PutBucketTagging),
        (new.locked, Op::PutBucketVersioning),
        (new.locked, Op::PutObjectLockConfiguration),
    ];
    for (_, op) in extras.into_iter().filter(|(asked, _)| *asked) {
        requester.account(op.row().action, Some(name))?;
    }
    bucket::create(call.service(), &permit, new).await?;
    let mut response = Response::new(200);
    response.display("Location", format_args!("/{name}"));
    Ok(response)
}

pub async fn head(call: &Call<'_>) -> Result<Response> {
    let permit = call.bucket().await?;
    let mut response = Response::new(200);
    response.header("x-amz-bucket-region", bucket::region(call.service(), &permit));
    Ok(response)
}

pub async fn delete(call: &Call<'_>) -> Result<Response> {
    bucket::delete(call.service(), &call.bucket().await?).await?;
    Ok(Response::new(204))
}

pub async fn location(call: &Call<'_>) -> Result<Response> {
    let permit = call.bucket().await?;
    let region = Some(bucket::region(call.service(), &permit)).filter(|region| *region != DEFAULT_REGION);
    Ok(Response::xml(Xml::document("LocationConstraint", |xml| xml.content(region.unwrap_or("")))))
}

pub async fn purge(call: &Call<'_>) -> Result<Response> {
    let permit = call.bucket().await?;
    let (key, prefix) = match (call.query("key"), call.query("prefix")) {
        (Some(key), None) => (Some(ObjectKey::new(key)?), ""),
        (None, Some(prefix)) => (None, prefix),
        _ => return Err(Code::InvalidArgument.with("A purge needs either key or prefix.")),
    };
    bucket::purge(call.service(), &permit, key, prefix).await?;
    Ok(Response::new(204))
}

/// A directory bucket has, as at Amazon, only some of the operations.
pub fn check_offered(call: &Call<'_>) -> Result<()> {
    const OFFERED: [&str; 11] = [
        "",
        "list-type",
        "uploads",
        "uploadId",
        "delete",
        "attributes",
        "policy",
        "encryption",
        "lifecycle",
        "session",
        "location",
    ];
    let named = call.address.bucket.as_ref().filter(|name| name.ends_with("--x-s3"));
    let is_directory = named
        .and_then(|name| call.requester.catalog.bucket(name))
        .is_some_and(|bucket| bucket.settings.is_directory);
    if is_directory && !OFFERED.contains(&call.op.row().subresource) {
        return Err(S3Error::not_implemented(format_args!("{} in a directory bucket", call.op.row().name)));
    }
    Ok(())
}

pub async fn session(call: &Call<'_>) -> Result<Response> {
    const MODE: &str = "x-amz-create-session-mode";
    let name = call.address.bucket()?;
    let admit = async |mode: &str| {
        let facts = with_fact(call.requester.facts, Key::SessionMode, Some(mode));
        let permit = Requester { facts: &facts, ..call.requester }.bucket(call.action(), name).await?;
        Result::<_>::Ok((permit, mode == "ReadOnly"))
    };
    let (permit, read_only) =
        match call.head.header(MODE) {
            Some(mode @ ("ReadWrite" | "ReadOnly")) => admit(mode).await?,
            Some(other) => {
                return Err(S3Error::invalid_argument(MODE, other, "The mode is ReadWrite or ReadOnly."));
            }
            // As much as the caller may have.
            None => match admit("ReadWrite").await {
                Err(error) if error.code() == Code::AccessDenied => admit("ReadOnly").await?,
                Err(error) if error.code() == Code::NoSuchBucket => return Err(Code::NoSuchBucket.with(
                    "The bucket does not exist. To make it, turn the client's session authentication off.",
                )),
                admitted => admitted?,
            },
        };
    if super::encryption::asked(call)?.is_some_and(|asked| {
        permit.settings.encryption.as_ref().and_then(|default| default.scheme()) != Some(asked.scheme)
    }) {
        return Err(Code::InvalidArgument.with("A session's encryption must be the bucket's default."));
    }
    let issued = crate::ops::sts::bucket_session(
        &call.requester,
        &permit,
        call.credential.ok_or(Code::AccessDenied)?,
        read_only,
    )
    .await?;
    Ok(Response::xml(Xml::document("CreateSessionResult", |xml| {
        crate::wire::sts::write_issued(xml, &issued, false)
    })))
}
