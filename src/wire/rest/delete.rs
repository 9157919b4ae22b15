//! DeleteObject and DeleteObjects.

use std::sync::Arc;

use futures_util::{StreamExt, stream};
use serde::Deserialize;

use super::{Call, document, versioning};
use crate::access::{Place, Subject};
use crate::catalog::Bucket;
use crate::model::action::Action;
use crate::model::condition::{TagList, WriteConditions};
use crate::model::stream::ByteStream;
use crate::model::time::parse_http_date;
use crate::model::version::{Deleted, VersionId};
use crate::model::xml::{self, Xml};
use crate::model::{Code, ObjectKey, Result};
use crate::ops::versioning::{SecondFactor, second_factor};
use crate::ops::{self, Requester, with_fact};
use crate::policy::Key;
use crate::record::access_log::Also;
use crate::wire::{Response, params};

const MAX_KEYS: usize = 1000;
/// Room for the most keys at their longest, every byte escaped.
const MAX_DOCUMENT: usize = 8 << 20;
/// Deletes in flight at once, so that their syncs share the disk's flushes.
const AT_ONCE: usize = 16;

pub async fn one(call: &Call<'_>) -> Result<Response> {
    let permit = call.place().await?;
    let conditions = WriteConditions {
        bypass_governance: versioning::bypasses(call, &permit),
        ..params::write_conditions(call.head)?
    };
    let mfa = second_factor(
        permit.caller(),
        &permit.bucket,
        call.head.header("x-amz-mfa"),
        permit.version.is_some(),
    )?;
    let deleted = ops::object::delete(call.service(), &permit, conditions, mfa).await?;
    let mut response = Response::new(204);
    deleted.version.iter().for_each(|version| response.header("x-amz-version-id", version));
    call.requester.trace.object.get_or_init(|| (None, deleted.version));
    if deleted.is_marker {
        response.header("x-amz-delete-marker", "true");
    }
    Ok(response)
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Delete {
    #[serde(default)]
    quiet: bool,
    object: Vec<ObjectIdentifier>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct ObjectIdentifier {
    key: String,
    version_id: Option<String>,
    e_tag: Option<String>,
    last_modified_time: Option<String>,
    size: Option<u64>,
}

pub async fn many(call: &Call<'_>, body: &mut dyn ByteStream) -> Result<Response> {
    let bucket = call
        .service()
        .existing(call.requester.catalog, call.address.bucket()?)
        .await?
        .ok_or(Code::NoSuchBucket)?;
    let claims = call.claims()?;
    if claims.md5.is_none() && claims.algorithm.is_none() {
        return Err(Code::InvalidRequest
            .with("Missing required header for this request: Content-MD5 or x-amz-checksum-*"));
    }
    let request: Delete = xml::parse(&document(body, claims, MAX_DOCUMENT).await?, &["Delete"])?;
    if request.object.len() > MAX_KEYS {
        return Err(xml::malformed("a request may name at most 1000 objects"));
    }
    let destroys =
        request.object.iter().any(|object| object.version_id.as_ref().is_some_and(|id| !id.is_empty()));
    let mfa = second_factor(
        call.requester.identity.map(|caller| &**caller),
        &bucket,
        call.head.header("x-amz-mfa"),
        destroys,
    )?;
    let deletes: Vec<_> = request.object.iter().map(|object| delete(call, &bucket, object, mfa)).collect();
    let results: Vec<Result<Deleted>> = stream::iter(deletes).buffered(AT_ONCE).collect().await;
    if bucket.settings.logging.is_some() || call.service().config.access_log.file.is_some() {
        let also = |(object, result): (&ObjectIdentifier, &Result<Deleted>)| {
            let version = result.as_ref().ok().and_then(|deleted| deleted.version.clone());
            Some(Also {
                key: ObjectKey::new(&object.key).ok()?,
                version,
                error: result.as_ref().err().map(|error| error.code()),
            })
        };
        call.requester.trace.also.lock().extend(request.object.iter().zip(&results).filter_map(also));
    }
    let denials: Vec<_> = results
        .iter()
        .filter_map(|result| result.as_ref().err())
        .filter(|error| error.code() == Code::AccessDenied)
        .collect();
    if let Some(first) = denials.first() {
        if denials.len() == results.len()
            && (bucket.read_only
                || call.requester.identity.is_none_or(|caller| caller.account.id != bucket.owner))
        {
            return Err((*first).clone());
        }
        tracing::warn!(request_id = call.requester.id.as_str(), keys = denials.len(), cause = %first, "some keys were not deleted");
    }
    Ok(Response::xml(Xml::document("DeleteResult", |xml| {
        for (object, result) in
            request.object.iter().zip(results).filter(|(_, result)| result.is_err() || !request.quiet)
        {
            xml.element(if result.is_ok() { "Deleted" } else { "Error" }, |xml| {
                xml.text("Key", &object.key).optional("VersionId", object.version_id.as_ref());
                match result {
                    Ok(Deleted { is_marker: true, version }) => {
                        xml.text("DeleteMarker", true).optional("DeleteMarkerVersionId", version)
                    }
                    Ok(_) => xml,
                    Err(error) => xml.text("Code", error.code().name()).text("Message", error.message()),
                };
            });
        }
    })))
}

async fn delete(
    call: &Call<'_>,
    bucket: &Arc<Bucket>,
    object: &ObjectIdentifier,
    mfa: Option<SecondFactor>,
) -> Result<Deleted> {
    let version = object.version_id.as_deref().filter(|id| !id.is_empty());
    let versioned = with_fact(call.requester.facts, Key::VersionId, version);
    let facts = with_fact(&versioned, Key::WriteHeader("if-match"), object.e_tag.as_deref());
    let action = if version.is_some() { Action::DELETE_OBJECT.versioned() } else { Action::DELETE_OBJECT };
    let place = Place {
        bucket: bucket.clone(),
        key: ObjectKey::new(&object.key)?,
        version: version.map(VersionId::new).transpose()?,
    };
    let permit = Requester { facts: &facts, ..call.requester }.decide(action, &place, Subject::Nothing)?;

    let time = |text: &String| {
        let time = parse_http_date(text).or_else(|| text.parse().ok());
        time.ok_or_else(|| Code::InvalidArgument.with("LastModifiedTime is not a date."))
    };
    let conditions = WriteConditions {
        if_match: object.e_tag.clone().map(TagList),
        if_size: object.size,
        bypass_governance: versioning::bypasses(call, &place),
        if_modified_at: object.last_modified_time.as_ref().map(time).transpose()?,
        ..WriteConditions::default()
    };
    ops::object::delete(call.service(), &permit, conditions, mfa).await
}
