//! Multipart uploads.

use std::sync::Arc;

use md5::{Digest, Md5};

use super::object::NewObject;
use super::{Service, limits, notify, object, versioning};
use crate::access::{Permit, Place};
use crate::backend::Want;
use crate::catalog::Bucket;
use crate::model::checksum::{Algorithm, Checksum, ChecksumType};
use crate::model::condition::WriteConditions;
use crate::model::encryption::Key;
use crate::model::listing::{ListQuery, Page};
use crate::model::multipart::{MAX_PARTS, MIN_PART_SIZE, Part, PendingUpload};
use crate::model::object::{Attributes, ObjectInfo, PartSummary};
use crate::model::settings::notification::Event;
use crate::model::stream::ByteStream;
use crate::model::time::Timestamp;
use crate::model::upload::{Allowance, Claims, Upload};
use crate::model::{Code, ETag, Result};

pub async fn create(
    service: &Service,
    permit: &Permit<Place>,
    new: NewObject,
    context: Vec<(String, String)>,
    algorithm: Option<Algorithm>,
    kind: Option<ChecksumType>,
) -> Result<PendingUpload> {
    let checksum = match (algorithm, kind) {
        (None, None) => None,
        (None, Some(_)) => {
            return Err(Code::InvalidRequest.with("A checksum type needs a checksum algorithm."));
        }
        (Some(algorithm), Some(kind)) if !algorithm.supports(kind) => {
            return Err(Code::InvalidRequest.with(format!(
                "{} cannot make a {} checksum.",
                algorithm.name(),
                kind.name()
            )));
        }
        (Some(algorithm), Some(kind)) => Some((algorithm, kind)),
        (Some(Algorithm::Crc64Nvme), None) => Some((Algorithm::Crc64Nvme, ChecksumType::FullObject)),
        (Some(algorithm), None) => Some((algorithm, ChecksumType::Composite)),
    };
    let (backend, id) = service.locate(permit)?;
    // The bucket's default retention is the one at completion, and runs from then.
    let retention = new.attributes.retention;
    let attributes = Attributes { retention, ..object::adopt(service, permit, new).await? };
    let initiator = permit.caller().map(|caller| caller.account.id);
    let upload = PendingUpload {
        id: String::new(),
        key: id.key,
        initiated: Timestamp::now(),
        checksum,
        attributes,
        initiator,
        context,
    };
    Ok(PendingUpload { id: backend.uploads().create(&id.bucket, upload.clone()).await?, ..upload })
}

/// Readies an upload for a part, which must bring the customer's key if the upload began with one.
pub fn unlock(
    service: &Service,
    mut upload: PendingUpload,
    customer_key: Option<&Key>,
) -> Result<PendingUpload> {
    let key = super::encryption::unlock(service, &upload.attributes, customer_key)?;
    upload.attributes.encryption.iter_mut().for_each(|encryption| encryption.key.clone_from(&key));
    Ok(upload)
}

pub async fn put_part(
    service: &Service,
    permit: &Permit<Place>,
    upload: &PendingUpload,
    number: u16,
    bytes: &mut dyn ByteStream,
    claims: Claims,
) -> Result<Part> {
    let mut reservation = limits::reserve(service, permit, claims.length, false).await?;
    store_part(service, permit, upload, number, bytes, claims, reservation.allowance.take()).await
}

pub(super) async fn store_part(
    service: &Service,
    permit: &Permit<Place>,
    upload: &PendingUpload,
    number: u16,
    bytes: &mut dyn ByteStream,
    mut claims: Claims,
    allowance: Option<Allowance>,
) -> Result<Part> {
    let (backend, id) = service.locate(permit)?;
    if let Some((expected, _)) = upload.checksum
        && let Some(sent) = claims.algorithm.replace(expected).filter(|sent| *sent != expected)
    {
        let (expected, sent) = (expected.name(), sent.name());
        return Err(Code::InvalidRequest
            .with(format!("The upload uses {expected} checksums, but the part has a {sent}.")));
    }
    let shown = claims.algorithm.is_some();
    let mut body = Upload::new(bytes, claims)?;
    body.confine(allowance);
    let part = backend.uploads().put_part(&id, upload, number, &mut body).await?;
    Ok(Part { checksum: part.checksum.filter(|_| shown), ..part })
}

/// Up to `limit` of an upload's parts after the number `after`.
pub async fn parts(
    service: &Service,
    permit: &Permit<Place>,
    upload: &str,
    after: u16,
    limit: usize,
) -> Result<Vec<Part>> {
    let (backend, id) = service.locate(permit)?;
    let mut parts = backend.uploads().parts(&id, upload, after, limit).await?;
    parts.dedup_by_key(|part| part.number);
    Ok(parts)
}

pub async fn list(
    service: &Service,
    permit: &Permit<Arc<Bucket>>,
    query: &ListQuery,
    after_id: Option<&str>,
) -> Result<Page<PendingUpload>> {
    if query.limit == 0 {
        return Ok(Page::default());
    }
    service.backend(permit)?.uploads().list(&permit.source, query, after_id).await
}

pub async fn abort(service: &Service, permit: &Permit<Place>, upload: &str) -> Result<()> {
    let (backend, id) = service.locate(permit)?;
    backend.uploads().abort(&id, upload).await
}

/// A part as the client lists it.
pub struct ChosenPart {
    pub number: u16,
    pub etag: ETag,
    pub checksums: Vec<Checksum>,
}

pub struct Completion {
    pub upload: String,
    pub parts: Vec<ChosenPart>,
    pub checksum: Option<Checksum>,
    pub kind: Option<ChecksumType>,
    pub size: Option<u64>,
    pub conditions: WriteConditions,
}

pub async fn complete(
    service: &Service,
    permit: &Permit<Place>,
    pending: Result<PendingUpload>,
    mut request: Completion,
) -> Result<ObjectInfo> {
    // A part that was sent again with other bytes may be listed again; the later entry counts.
    request.parts.dedup_by(|later, earlier| {
        let resent = later.number == earlier.number && later.etag != earlier.etag;
        if resent {
            std::mem::swap(later, earlier);
        }
        resent
    });
    if !request.parts.is_sorted_by(|a, b| a.number < b.number) {
        return Err(Code::InvalidPartOrder.into());
    }
    let (backend, id) = service.locate(permit)?;
    let etag = joined_etag(request.parts.iter().map(|part| &part.etag));
    let mut pending = match pending {
        // A client that missed our answer asks again, and gets the same one.
        Err(error) if error.code() == Code::NoSuchUpload => {
            let current =
                backend.open(&id, Want::default()).await?.map(|object| ObjectInfo::clone(&object.info));
            return current
                .filter(|info| {
                    info.upload_id.as_ref().is_none_or(|id| *id == request.upload) && info.etag == etag
                })
                .ok_or(error);
        }
        found => found?,
    };
    // `rewrap` passes uploads by, so the object must not come to lie under a key that is about to be dropped.
    if let Some(wrapped) = super::encryption::rewrapped(service, &pending.attributes).await? {
        pending
            .attributes
            .encryption
            .iter_mut()
            .for_each(|encryption| encryption.wrapped.clone_from(&wrapped));
    }
    let chosen = choose(
        &request,
        backend.uploads().parts(&id, &request.upload, 0, MAX_PARTS.into()).await?,
        permit.bucket.remote,
    )?;
    let size = chosen.iter().map(|part| part.size).sum();
    if request.size.is_some_and(|claimed| claimed != size) {
        return Err(
            Code::InvalidRequest.with(format!("x-amz-mp-object-size is not the size of the parts, {size}."))
        );
    }
    let summary = |part: &Part| PartSummary {
        number: part.number,
        size: part.size,
        checksum: pending.checksum.and(part.checksum),
    };
    let info = ObjectInfo {
        checksum: joined_checksum(&request, &pending, &chosen)?,
        parts: chosen.iter().map(summary).collect(),
        upload_id: Some(request.upload.clone()),
        ..ObjectInfo::new(
            size,
            Timestamp::now(),
            etag,
            Attributes {
                file: object::files(permit),
                retention: pending
                    .attributes
                    .retention
                    .or_else(|| versioning::default_retention(&permit.bucket)),
                ..pending.attributes
            },
        )
    };
    object::precheck(service, permit, &request.conditions).await?;
    notify::check_room(service, permit, &[Event::CompleteMultipartUpload])?;
    let _reservation = limits::reserve(service, permit, Some(0), true).await?;
    let info = super::tiering::replacing(
        service,
        permit,
        backend.uploads().complete(&id, &request.upload, chosen, info, request.conditions),
    )
    .await?;
    notify::emit(service, permit, Event::CompleteMultipartUpload, Some(&info), None).await.map(|()| info)
}

/// The uploaded parts that the request names, each checked against what it says of them.
fn choose(request: &Completion, uploaded: Vec<Part>, remote: bool) -> Result<Vec<Part>> {
    let mut chosen = Vec::with_capacity(request.parts.len());
    let mut uploaded = uploaded.into_iter();
    for wanted in &request.parts {
        let agrees = |part: &Part| {
            part.etag == wanted.etag
                && wanted.checksums.iter().all(|sum| {
                    part.checksum
                        .is_none_or(|known| known == *sum || (remote && known.algorithm != sum.algorithm))
                })
        };
        let part = uploaded.find(|part| part.number == wanted.number && agrees(part)).ok_or_else(|| {
            Code::InvalidPart.error().detail("UploadId", &request.upload).detail("PartNumber", wanted.number)
        })?;
        // An upstream may not keep the checksum that we verified when the part arrived.
        chosen.push(Part { checksum: wanted.checksums.first().copied().or(part.checksum), ..part });
    }
    if let Some(small) = chosen.iter().rev().skip(1).find(|part| part.size < MIN_PART_SIZE) {
        let error = Code::EntityTooSmall
            .error()
            .detail("ProposedSize", small.size)
            .detail("MinSizeAllowed", MIN_PART_SIZE);
        return Err(error.detail("PartNumber", small.number));
    }
    Ok(chosen)
}

fn joined_etag<'a>(parts: impl ExactSizeIterator<Item = &'a ETag>) -> ETag {
    let count = parts.len();
    let md5 = parts.fold(Md5::new(), |md5, etag| md5.chain_update(etag.md5().unwrap_or_default()));
    ETag::from_parts(&md5.finalize().into(), count)
}

fn joined_checksum(
    request: &Completion,
    pending: &PendingUpload,
    parts: &[Part],
) -> Result<Option<Checksum>> {
    let unplanned = request.checksum.map_or(Algorithm::DEFAULT, |claimed| claimed.algorithm);
    let (algorithm, kind) = pending.checksum.unwrap_or((unplanned, ChecksumType::FullObject));
    if request.kind.is_some_and(|claimed| claimed != kind) {
        return Err(Code::BadDigest.with(format!("The upload was created with a {} checksum.", kind.name())));
    }
    if kind == ChecksumType::Composite
        && parts.iter().zip(1..).any(|(part, position)| part.number != position)
    {
        return Err(Code::InvalidPartOrder
            .with("A composite checksum needs consecutive part numbers, starting at 1."));
    }
    let sums: Option<Vec<_>> = parts.iter().map(|part| Some((part.checksum?, part.size))).collect();
    let joined = sums.and_then(|sums| Checksum::combine(algorithm, kind, &sums));
    match request.checksum {
        Some(claimed) if !joined.is_some_and(|joined| joined.same_value(&claimed)) => {
            Err(Code::BadDigest.with(format!("The {} does not match the parts.", claimed.algorithm.name())))
        }
        // Nobody asked for it, and it would tell of the clear text.
        None if pending.checksum.is_none() && pending.attributes.sealed().is_some() => Ok(None),
        _ => Ok(joined),
    }
}
