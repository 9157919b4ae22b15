//! Reading, writing and deleting one object.

use std::ops::Range;
use std::sync::Arc;

use super::{Service, encryption, limits, notify, replication, tiering, versioning};
use crate::access::{Permit, Place};
use crate::backend::{Extent, Object, Want};
use crate::model::S3Error;
use crate::model::acl::AclRequest;
use crate::model::checksum::{Checksum, ChecksumType};
use crate::model::condition::{ByteRange, ReadConditions, WriteConditions, if_range_holds};
use crate::model::encryption::Key;
use crate::model::object::{
    Attributes, DEFAULT_CONTENT_TYPE, FileOwnership, ObjectInfo, ReplicationStatus, StorageClass,
    StoredHeader,
};
use crate::model::segments::{Decryptor, Segments};
use crate::model::settings::Status;
use crate::model::settings::notification::Event;
use crate::model::stream::ByteStream;
use crate::model::tags::Tags;
use crate::model::upload::Upload;
use crate::model::version::Deleted;
use crate::model::{Code, ETag, Result};

/// Which bytes of an object are asked for.
#[derive(Clone, Debug)]
pub enum Selection {
    Whole,
    /// A range, and the `If-Range` value under which it applies.
    Range(ByteRange, Option<String>),
    Part(u16),
}

impl Selection {
    pub fn extent(&self) -> Extent {
        match self {
            Self::Whole => Extent::Whole,
            Self::Range(range, _) => Extent::Range(*range),
            Self::Part(number) => Extent::Part(*number),
        }
    }
}

pub enum Reading {
    NotModified(Arc<ObjectInfo>),
    Content(Download),
}

pub struct Download {
    pub info: Arc<ObjectInfo>,
    /// `None` for the whole object.
    pub range: Option<Range<u64>>,
    /// The checksum of exactly the bytes selected, where one is known.
    pub checksum: Option<Checksum>,
    /// The type of the whole object's checksum.
    pub checksum_type: Option<ChecksumType>,
    /// How many parts the object has; 0 if it was written whole.
    pub parts: usize,
    pub body: Box<dyn ByteStream>,
}

/// What a read asks for besides its object.
pub struct Asked<'a> {
    pub conditions: &'a ReadConditions,
    pub selection: &'a Selection,
    pub customer_key: Option<&'a Key>,
    pub head_only: bool,
}

pub async fn read(
    service: &Arc<Service>,
    permit: &Permit<Place>,
    mut object: Object,
    Asked { conditions, selection, customer_key, head_only }: Asked<'_>,
) -> Result<Reading> {
    let (info, part) = (object.info.clone(), object.part.take());
    let is_simple = customer_key.is_none()
        && info.attributes.encryption.is_none()
        && info.tier.is_none()
        && info.attributes.storage_class < StorageClass::INTELLIGENT_TIERING;
    if !is_simple {
        if let Selection::Part(number) = selection
            && part.is_none()
            && usize::from(*number) > info.parts.len().max(1)
        {
            return Err(no_such_part(*number));
        }
        encryption::unlock(service, &info.attributes, customer_key)?;
    }
    if !conditions.evaluate(&info)? {
        return Ok(Reading::NotModified(info));
    }
    let (range, checksum) = match selection {
        Selection::Range(range, if_range)
            if if_range.as_ref().is_none_or(|value| if_range_holds(value, &info)) =>
        {
            let range = range.resolve(info.size)?;
            (Some(range.clone()), info.checksum.filter(|_| range == (0..info.size)))
        }
        Selection::Whole | Selection::Range(..) => (None, info.checksum),
        Selection::Part(_) if let Some(part) = &part => (Some(part.range.clone()), part.checksum),
        Selection::Part(1) if info.parts.is_empty() => (Some(0..info.size), info.checksum),
        Selection::Part(number) => {
            let index = usize::from(*number) - 1;
            let part = info.parts.get(index).ok_or_else(|| no_such_part(*number))?;
            let start: u64 = info.parts[..index].iter().map(|part| part.size).sum();
            (Some(start..start + part.size), part.checksum)
        }
    };
    let wanted = range.clone().unwrap_or(0..info.size);
    let mut body = if is_simple || head_only {
        object.content.read(wanted)
    } else {
        Box::pin(bytes(service, permit, object, wanted, customer_key)).await?
    };
    let reduced = info.attributes.storage_class == StorageClass::REDUCED_REDUNDANCY && !permit.bucket.remote;
    if reduced
        && is_simple
        && range.is_none()
        && info.etag.md5().is_some_and(|md5| ETag::from_md5(&md5) == info.etag)
    {
        let (service, permit) = (service.clone(), permit.clone());
        body = Box::new(notify::Verified {
            service,
            permit,
            info: info.clone(),
            bytes: body,
            md5: Default::default(),
            left: info.size,
        });
    }
    // An empty range cannot be written as a Content-Range.
    Ok(Reading::Content(Download {
        range: range.filter(|range| !range.is_empty()),
        checksum,
        checksum_type: info.checksum.map(|checksum| checksum.kind()).or_else(|| part.as_ref()?.kind),
        parts: part.map_or(info.parts.len(), |part| part.count),
        body,
        info,
    }))
}

fn no_such_part(number: u16) -> S3Error {
    Code::InvalidPart.with("The object has no part of this number.").detail("PartNumber", number)
}

/// A range of an object's own bytes, for a client.
pub async fn bytes(
    service: &Arc<Service>,
    permit: &Permit<Place>,
    object: Object,
    range: Range<u64>,
    customer_key: Option<&Key>,
) -> Result<Box<dyn ByteStream>> {
    tiering::check_readable(&permit.bucket, &object.info.attributes)?;
    tiering::touch(service, permit, &object.info);
    stored_bytes(service, permit, object, range, customer_key).await
}

/// The same, wherever they are and however they are encrypted, and even if they are archived.
pub(super) async fn stored_bytes(
    service: &Service,
    permit: &Permit<Place>,
    object: Object,
    range: Range<u64>,
    customer_key: Option<&Key>,
) -> Result<Box<dyn ByteStream>> {
    let info = object.info;
    let key = encryption::unlock(service, &info.attributes, customer_key)?
        .filter(|_| info.attributes.sealed().is_some());
    if range.is_empty() {
        return Ok(Box::new(bytes::Bytes::new()));
    }
    let (segments, stored) = key.as_ref().map(|_| Segments::of(&info, range.clone())).unzip();
    let source = match &info.tier {
        Some(tier) => tiering::read(service, &permit.bucket, &info, tier, stored.unwrap_or(range)).await?,
        None => object.content.read(stored.unwrap_or(range)),
    };
    Ok(match key.zip(segments) {
        Some((key, segments)) => Box::new(Decryptor::new(source, &key, segments)),
        None => source,
    })
}

/// What a writer says about a new object.
pub struct NewObject {
    pub attributes: Attributes,
    pub acl: Option<AclRequest>,
}

/// How the caller's files are made.
pub(super) fn files<R>(permit: &Permit<R>) -> FileOwnership {
    permit.caller().map(|caller| caller.files).unwrap_or_default()
}

/// Completes what a writer said about a new object.
pub(super) async fn adopt(service: &Service, permit: &Permit<Place>, new: NewObject) -> Result<Attributes> {
    let (owner, acl) = super::settings::own_new_object(permit, new.acl.as_ref())?;
    let mut attributes = Attributes {
        owner: Some(owner).filter(|owner| *owner != permit.bucket.owner),
        acl,
        file: files(permit),
        ..new.attributes
    };
    if attributes.header(StoredHeader::ContentType).is_none() {
        attributes.headers.push((StoredHeader::ContentType, DEFAULT_CONTENT_TYPE.to_owned()));
    }
    versioning::lock_new_object(&permit.bucket, &mut attributes)?;
    if attributes.storage_class.is_archive() {
        tiering::require_own_files(&permit.bucket)?;
    }
    if attributes.encryption.is_some() || permit.bucket.settings.encryption.is_some() {
        Box::pin(encryption::prepare(service, &permit.bucket, &mut attributes)).await?;
    }
    if !permit.provenance.delivered && !replication::rules(permit, Some(&attributes)).is_empty() {
        attributes.replication = Some(ReplicationStatus::Pending);
    }
    Ok(attributes)
}

/// Fails a conditional write that is already lost, before its bytes are moved. The backend checks again.
pub(super) async fn precheck(
    service: &Service,
    permit: &Permit<Place>,
    conditions: &WriteConditions,
) -> Result<()> {
    if conditions.is_empty() {
        return Ok(());
    }
    let (backend, id) = service.locate(permit)?;
    conditions.check(backend.open(&id, Want::default()).await?.as_ref().map(|object| &*object.info))
}

pub async fn put(
    service: &Service,
    permit: &Permit<Place>,
    body: &mut Upload<'_>,
    new: NewObject,
    conditions: WriteConditions,
) -> Result<ObjectInfo> {
    let attributes = adopt(service, permit, new).await?;
    precheck(service, permit, &conditions).await?;
    let (backend, id) = service.locate(permit)?;
    let event = if permit.provenance.posted { Event::Post } else { Event::Put };
    notify::check_room(service, permit, &[event])?;
    let mut reservation = limits::reserve(service, permit, body.claims().length, true).await?;
    body.confine(reservation.allowance.take());
    let info = tiering::replacing(service, permit, backend.put(&id, body, attributes, conditions)).await?;

    notify::emit(service, permit, event, Some(&info), None).await.map(|()| info)
}

pub async fn delete(
    service: &Service,
    permit: &Permit<Place>,
    conditions: WriteConditions,
    mfa: Option<versioning::SecondFactor>,
) -> Result<Deleted> {
    if permit.version.is_some() && permit.bucket.settings.mfa_delete == Some(Status::Enabled) && mfa.is_none()
    {
        return Err(Code::AccessDenied.into());
    }
    let events = match permit.provenance.id {
        Some(_) => [Event::Delete, Event::DeleteMarkerCreated],
        None => [Event::Expired, Event::ExpiredByMarker],
    };
    notify::check_room(service, permit, &events)?;
    let (backend, id) = service.locate(permit)?;
    let deleted = tiering::replacing(service, permit, backend.delete(&id, conditions)).await?;
    let event = events[usize::from(deleted.is_marker && permit.version.is_none())];
    notify::emit(service, permit, event, None, deleted.version.as_deref()).await.map(|()| deleted)
}

/// For a backend whose listings leave the tags out.
pub async fn tags(service: &Service, permit: &Permit<Place>) -> Result<Tags> {
    let (backend, id) = service.locate(permit)?;
    let object = backend.open(&id, Want { tags: true, ..Want::default() }).await?;
    Ok(object.map(|object| object.info.attributes.tags.clone()).unwrap_or_default())
}

pub async fn exists(service: &Service, permit: &Permit<Place>) -> Result<bool> {
    let (backend, id) = service.locate(permit)?;
    Ok(backend.open(&id, Want::default()).await?.is_some())
}
