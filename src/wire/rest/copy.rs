//! CopyObject and UploadPartCopy.

use super::{Call, checksum_element, encryption, versioning};
use crate::access::Subject;
use crate::backend::Want;
use crate::model::action::Action;
use crate::model::condition::ByteRange;
use crate::model::object::StoredHeader;
use crate::model::time::iso_date;
use crate::ops::with_fact;
use crate::policy::Key;

use crate::model::xml::Xml;
use crate::model::{Code, Result, S3Error};
use crate::ops::Requester;
use crate::ops::copy::{self, CopyRequest, Source};
use crate::ops::with_tags;
use crate::wire::{Response, params};

const SOURCE_VERSION: &str = "x-amz-copy-source-version-id";

/// Opens `x-amz-copy-source`, which the caller must be allowed to read.
async fn source(call: &Call<'_>, tags: bool) -> Result<Source> {
    let (bucket, key, version) = params::copy_source(call.head)?;

    let action = if version.is_some() { Action::GET_OBJECT.versioned() } else { Action::GET_OBJECT };
    let facts = with_fact(call.requester.facts, Key::VersionId, version.as_deref());
    let requester = Requester {
        facts: &facts,
        expected_owner: call.head.header("x-amz-source-expected-bucket-owner"),
        ..call.requester
    };
    let customer_key = encryption::customer_key(call, encryption::SOURCE_PREFIX)?;
    let opened = requester
        .object(
            action,
            &bucket,
            &key,
            version.as_deref(),
            Want { tags, customer_key: customer_key.as_ref(), ..Want::default() },
        )
        .await
        .map_err(|error| match error.code() {
            Code::NoSuchBucket => error.detail("BucketName", &bucket),
            Code::MethodNotAllowed => {
                Code::InvalidRequest.with("The source of a copy may not be a delete marker.")
            }
            _ => error,
        })?;
    Source::new(opened, &params::read_conditions(call.head, "x-amz-copy-source-"), customer_key)
}

/// Whether a `COPY` or `REPLACE` header says `REPLACE`.
fn replaces(call: &Call<'_>, name: &str) -> Result<bool> {
    match call.head.header(name) {
        None | Some("COPY") => Ok(false),
        Some("REPLACE") => Ok(true),
        Some(other) => Err(S3Error::invalid_argument(name, other, "The directive must be COPY or REPLACE.")),
    }
}

pub async fn object(call: &Call<'_>) -> Result<Response> {
    let permit = call.place().await?;
    let new = super::write::new_object(call, &permit)?;
    let keeps_tags = !replaces(call, "x-amz-tagging-directive")?;
    let mut request = CopyRequest {
        replace_metadata: replaces(call, "x-amz-metadata-directive")?,
        changes_class: call
            .head
            .header("x-amz-storage-class")
            .or(new.attributes.header(StoredHeader::WebsiteRedirect))
            .is_some()
            || !keeps_tags
            || new.attributes.encryption.is_some(),
        algorithm: params::algorithm(
            "x-amz-checksum-algorithm",
            call.head.header("x-amz-checksum-algorithm"),
        )?,
        conditions: params::write_conditions(call.head)?,
        new,
    };
    let (source, service) = (source(call, keeps_tags).await?, call.service().clone());
    call.requester.trace.object.get_or_init(|| (Some(source.object.info.size), None));
    let original = &source.object.info.attributes;
    if keeps_tags && !original.tags.is_empty() {
        let reader = Requester { expected_owner: None, ..call.requester };
        reader.decide(Action::GET_OBJECT_TAGGING, &*source.place, Subject::Object(original))?;
        let facts = with_tags(call.requester.facts, &original.tags);
        Requester { facts: &facts, ..call.requester }.decide(
            Action::PUT_OBJECT_TAGGING,
            &*permit,
            Subject::NewObject,
        )?;
        request.new.attributes.tags = original.tags.clone();
    }
    let key_md5 = call.key_md5().map(str::to_owned);
    Response::when_done(call.requester.id, async move {
        let (from, original) = (source.place.clone(), source.object.info.clone());
        let info = copy::object(&service, &permit, source, request).await?;
        let mut response = Response::xml(Xml::document("CopyObjectResult", |xml| {
            xml.text("LastModified", iso_date(info.modified)).text("ETag", info.etag.quoted());
            checksum_element(
                xml.optional("ChecksumType", info.checksum.map(|sum| sum.kind().name())),
                info.checksum,
            );
        }));
        versioning::write_version(&mut response, SOURCE_VERSION, &from, &original);
        versioning::write_made(&mut response, &service, &permit, &info, key_md5.as_deref());
        Ok(response)
    })
    .await
}

pub async fn part(call: &Call<'_>) -> Result<Response> {
    const RANGE: &str = "x-amz-copy-source-range";
    let (permit, upload) = call.upload().await?;
    let number = params::part_number(call.query("partNumber").unwrap_or(""))?;
    let range = call.head.header(RANGE).map(|text| match ByteRange::parse(text) {
        Some(ByteRange::Between(first, last)) => Ok(first..last.saturating_add(1)),
        _ => Err(S3Error::invalid_argument(RANGE, text, "The range must be of the form bytes=first-last.")),
    });
    let customer_key = encryption::customer_key(call, crate::model::encryption::CUSTOMER_PREFIX)?;
    let (range, upload) =
        (range.transpose()?, crate::ops::multipart::unlock(call.service(), upload?, customer_key.as_ref())?);
    let (source, service) = (source(call, false).await?, call.service().clone());
    let key_md5 = call.key_md5().map(str::to_owned);
    Response::when_done(call.requester.id, async move {
        let (from, original) = (source.place.clone(), source.object.info.clone());
        let part = copy::part(&service, &permit, source, &upload, number, range).await?;
        let mut response = Response::xml(Xml::document("CopyPartResult", |xml| {
            checksum_element(
                xml.text("LastModified", iso_date(part.modified)).text("ETag", part.etag.quoted()),
                part.checksum,
            );
        }));
        versioning::write_version(&mut response, SOURCE_VERSION, &from, &original);
        encryption::write(&mut response, &upload.attributes, key_md5.as_deref());
        Ok(response)
    })
    .await
}
