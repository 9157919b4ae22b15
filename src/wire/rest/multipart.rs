//! Starting, inspecting and ending multipart uploads.

use serde::Deserialize;

use super::{Call, checksum_element, document};
use crate::catalog::Bucket;
use crate::model::checksum::{Algorithm, Checksum};
use crate::model::encryption::CUSTOMER_PREFIX;
use crate::model::listing::ListQuery;
use crate::model::multipart::{MAX_PARTS, PendingUpload};
use crate::model::stream::ByteStream;
use crate::model::time::iso_date;
use crate::model::upload::Claims;
use crate::model::xml::{self, Xml};
use crate::model::{Code, ETag, Result};
use crate::ops::multipart::{self, ChosenPart, Completion};
use crate::policy::Key;
use crate::wire::{Response, params};

/// Room for the most parts, each with a checksum.
const MAX_DOCUMENT: usize = 4 << 20;

pub async fn create(call: &Call<'_>) -> Result<Response> {
    let permit = call.place().await?;
    let new = super::write::new_object(call, &permit)?;
    let context = params::header_text(call.head)
        .filter(|(name, _)| Key::tests_header(name))
        .map(|(name, value)| (name.to_owned(), value.into()))
        .collect();
    let algorithm =
        params::algorithm("x-amz-checksum-algorithm", call.head.header("x-amz-checksum-algorithm"))?;
    let upload = multipart::create(
        call.service(),
        &permit,
        new,
        context,
        algorithm,
        params::checksum_type(call.head)?,
    )
    .await?;
    let mut response = Response::xml(Xml::document("InitiateMultipartUploadResult", |xml| {
        xml.text("Bucket", &permit.bucket.name).text("Key", &upload.key).text("UploadId", &upload.id);
    }));
    super::encryption::write(&mut response, &upload.attributes, call.key_md5());
    if let Some((algorithm, kind)) = upload.checksum {
        response.header("x-amz-checksum-algorithm", algorithm.name());
        response.header("x-amz-checksum-type", kind.name());
    }
    Ok(response)
}

pub async fn abort(call: &Call<'_>) -> Result<Response> {
    let (permit, upload) = call.upload().await?;
    multipart::abort(call.service(), &permit, &upload?.id).await?;
    Ok(Response::new(204))
}

/// The elements that describe an upload in both listings.
pub fn write_upload(xml: &mut Xml, call: &Call<'_>, upload: &PendingUpload, bucket: &Bucket) {
    xml.text("UploadId", &upload.id).text("StorageClass", upload.attributes.storage_class.name());
    call.write_account(xml, "Initiator", upload.initiator.unwrap_or(bucket.owner));
    call.write_account(xml, "Owner", bucket.owner_of(&upload.attributes));
    if let Some((algorithm, kind)) = upload.checksum {
        xml.text("ChecksumAlgorithm", algorithm.name()).text("ChecksumType", kind.name());
    }
}

pub async fn parts(call: &Call<'_>) -> Result<Response> {
    let (permit, upload) = call.upload().await?;
    let upload = upload?;
    let limit = params::page_size("max-parts", call.query("max-parts"))?.min(ListQuery::MAX_LIMIT);
    let marker = call.query("part-number-marker").filter(|marker| !marker.is_empty());
    let after =
        params::number::<u32>("part-number-marker", marker)?.unwrap_or(0).min(MAX_PARTS.into()) as u16;
    let mut parts = multipart::parts(call.service(), &permit, call.upload_id(), after, limit + 1).await?;
    let truncated = limit > 0 && parts.len() > limit;
    parts.truncate(limit);
    Ok(Response::xml(Xml::document("ListPartsResult", |xml| {
        write_upload(
            xml.text("Bucket", &permit.bucket.name).text("Key", &upload.key),
            call,
            &upload,
            &permit.bucket,
        );
        xml.text("PartNumberMarker", after)
            .text("NextPartNumberMarker", parts.last().map_or(0, |part| part.number));
        xml.text("MaxParts", limit).text("IsTruncated", truncated);
        for part in &parts {
            xml.element("Part", |xml| {
                xml.text("PartNumber", part.number).text("LastModified", iso_date(part.modified));
                xml.text("ETag", part.etag.quoted()).text("Size", part.size);
                checksum_element(xml, upload.checksum.and(part.checksum));
            });
        }
    })))
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct CompleteMultipartUpload {
    part: Vec<CompletedPart>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct CompletedPart {
    part_number: i64,
    e_tag: String,
    #[serde(rename = "ChecksumCRC32")]
    crc32: Option<String>,
    #[serde(rename = "ChecksumCRC32C")]
    crc32c: Option<String>,
    #[serde(rename = "ChecksumCRC64NVME")]
    crc64nvme: Option<String>,
    #[serde(rename = "ChecksumSHA1")]
    sha1: Option<String>,
    #[serde(rename = "ChecksumSHA256")]
    sha256: Option<String>,
}

impl CompletedPart {
    fn read(self) -> Result<ChosenPart> {
        let invalid = || Code::InvalidPart.error().detail("PartNumber", self.part_number);
        let sent = Algorithm::ALL.into_iter().zip([
            &self.crc32,
            &self.crc32c,
            &self.crc64nvme,
            &self.sha1,
            &self.sha256,
        ]);
        let sent = sent.filter_map(|(algorithm, text)| {
            Some((algorithm, text.as_ref().filter(|text| !text.is_empty())?))
        });
        Ok(ChosenPart {
            number: self.part_number.try_into().map_err(|_| invalid())?,
            etag: ETag::new(&self.e_tag),
            checksums: sent
                .map(|(algorithm, text)| Checksum::parse(algorithm, text).ok_or_else(invalid))
                .collect::<Result<_>>()?,
        })
    }
}

pub async fn complete(call: &Call<'_>, body: &mut dyn ByteStream) -> Result<Response> {
    let (permit, upload) = call.upload().await?;
    let (key, key_md5) =
        (super::encryption::customer_key(call, CUSTOMER_PREFIX)?, call.key_md5().map(str::to_owned));
    // Amazon needs the customer's key here only for a checksum.
    if let Some(upload) = upload.as_ref().ok().filter(|upload| key.is_some() || upload.checksum.is_some()) {
        crate::ops::encryption::unlock(call.service(), &upload.attributes, key.as_ref())?;
    }
    // Here the checksum headers describe the object, not the request's body.
    let claims = call.claims()?;
    let of_body = Claims { length: claims.length, md5: claims.md5, ..Claims::default() };
    let listed: CompleteMultipartUpload =
        xml::parse(&document(body, of_body, MAX_DOCUMENT).await?, &["CompleteMultipartUpload"])?;
    let request = Completion {
        upload: call.upload_id().to_owned(),
        parts: listed.part.into_iter().map(CompletedPart::read).collect::<Result<_>>()?,
        checksum: claims.checksum,
        kind: params::checksum_type(call.head)?,
        size: params::number("x-amz-mp-object-size", call.head.header("x-amz-mp-object-size"))?,
        conditions: params::write_conditions(call.head)?,
    };
    let location = call.url_of(&permit.key);
    let service = call.service().clone();
    Response::when_done(call.requester.id, async move {
        let info = multipart::complete(&service, &permit, upload, request).await?;
        let mut response = Response::xml(Xml::document("CompleteMultipartUploadResult", |xml| {
            xml.text("Location", location).text("Bucket", &permit.bucket.name).text("Key", &permit.key);
            checksum_element(xml.text("ETag", info.etag.quoted()), info.checksum);
            xml.optional("ChecksumType", info.checksum.map(|checksum| checksum.kind().name()));
        }));
        super::versioning::write_made(&mut response, &service, &permit, &info, key_md5.as_deref());
        Ok(response)
    })
    .await
}
