//! Copying an object, or a range of one into a part.

use std::ops::Range;
use std::sync::Arc;

use super::object::NewObject;
use super::{Service, limits, multipart, notify, object};
use crate::access::{Permit, Place};
use crate::backend::{Copied, Object, ObjectId};
use crate::model::checksum::Algorithm;
use crate::model::condition::{ReadConditions, WriteConditions};
use crate::model::multipart::{MAX_PUT_SIZE, Part, PendingUpload};
use crate::model::object::ObjectInfo;
use crate::model::settings::notification::Event;

use crate::model::encryption::Key;
use crate::model::time::Timestamp;
use crate::model::upload::{Claims, Upload};
use crate::model::{Code, Result};

/// An object that the caller may read and that meets the request's conditions.
pub struct Source {
    pub place: Permit<Place>,
    pub object: Object,
    customer_key: Option<Key>,
}

impl Source {
    pub fn new(
        (permit, object): (Permit<Place>, Object),
        conditions: &ReadConditions,
        customer_key: Option<Key>,
    ) -> Result<Self> {
        if !conditions.evaluate(&object.info)? {
            return Err(Code::PreconditionFailed.into());
        }
        Ok(Self { place: permit, object, customer_key })
    }

    fn check_length(range: &Range<u64>) -> Result<Option<u64>> {
        match range.end - range.start {
            length @ ..=MAX_PUT_SIZE => Ok(Some(length)),
            _ => {
                Err(Code::InvalidRequest
                    .with("One request may copy at most 5 GiB. Copy the object in parts."))
            }
        }
    }

    /// Its name at the backend, if that is also the backend of `target`.
    fn beside(&self, service: &Service, target: &Place) -> Option<ObjectId> {
        service
            .locate(&self.place)
            .ok()
            .filter(|_| self.place.bucket.backend == target.bucket.backend && self.customer_key.is_none())
            .map(|(_, id)| id)
    }
}

pub struct CopyRequest {
    /// What the request's own headers say.
    pub new: NewObject,
    pub replace_metadata: bool,
    /// Whether the request changes something that justifies a copy onto itself.
    pub changes_class: bool,
    pub algorithm: Option<Algorithm>,
    pub conditions: WriteConditions,
}

pub async fn object(
    service: &Arc<Service>,
    permit: &Permit<Place>,
    source: Source,
    request: CopyRequest,
) -> Result<ObjectInfo> {
    notify::check_room(service, permit, &[Event::Copy])?;
    let _reservation = limits::reserve(service, permit, Some(source.object.info.size), true).await?;
    let info =
        super::tiering::replacing(service, permit, duplicate(service, permit, source, request)).await?;
    notify::emit(service, permit, Event::Copy, Some(&info), None).await.map(|()| info)
}

async fn duplicate(
    service: &Arc<Service>,
    permit: &Permit<Place>,
    source: Source,
    request: CopyRequest,
) -> Result<ObjectInfo> {
    let original = source.object.info.clone();
    let mut new = request.new;
    if !request.replace_metadata {
        new.attributes.copy_metadata(&original.attributes);
    }
    let attributes = object::adopt(service, permit, new).await?;
    let (backend, id) = service.locate(permit)?;
    let algorithm = request.algorithm.or(original.checksum.map(|checksum| checksum.algorithm));

    if (&source.place.bucket.name, &source.place.key) == (&permit.bucket.name, &permit.key)
        && source.place.version.is_none()
    {
        if !request.replace_metadata && !request.changes_class && request.algorithm.is_none() {
            return Err(Code::InvalidRequest.with(
                "This copy request is illegal because it copies an object to itself without changing its metadata, \
                 storage class or website redirect location.",
            ));
        }
        // Tools set times and types this way, so the file is left alone and only its record changes.
        // Another name for the bucket may have given it versions and locks that this one has not heard of.
        let may_change = |info: &ObjectInfo| {
            info.is_plain() && info.version.is_none() && info.attributes.check_unlocked(false).is_ok()
        };
        let stays = may_change(&original) && attributes.sealed().is_none() && source.customer_key.is_none();
        if request.algorithm.is_none() && id.versioning.is_none() && stays {
            super::tiering::check_readable(&permit.bucket, &original.attributes)?;
            request.conditions.check(Some(&original))?;
            let change = move |info: &mut ObjectInfo| {
                // Encrypting, moving or locking the bytes leaves their entity tag as it was.
                if !may_change(info) {
                    return Err(Code::OperationAborted.into());
                }
                (info.attributes, info.modified) = (attributes, Timestamp::now());
                Ok(())
            };
            return backend.amend(&id, WriteConditions::unchanged(&original), Box::new(change)).await;
        }
    }
    object::precheck(service, permit, &request.conditions).await?;
    let length = Source::check_length(&(0..original.size))?;
    if let Some(from) = source.beside(service, permit)
        && let Some(copy) = backend
            .copy(
                Copied { id: &from, info: &original, algorithm: request.algorithm },
                &id,
                &attributes,
                &request.conditions,
            )
            .await?
    {
        return Ok(copy);
    }
    let mut bytes =
        object::bytes(service, &source.place, source.object, 0..original.size, source.customer_key.as_ref())
            .await?;
    let mut body = Upload::new(&mut *bytes, Claims { length, algorithm, ..Claims::default() })?;
    backend.put(&id, &mut body, attributes, request.conditions).await
}

pub async fn part(
    service: &Arc<Service>,
    permit: &Permit<Place>,
    source: Source,
    upload: &PendingUpload,
    number: u16,
    range: Option<Range<u64>>,
) -> Result<Part> {
    let size = source.object.info.size;
    let range = range.unwrap_or(0..size);
    if range.end > size {
        return Err(
            Code::InvalidRange.with(format!("The range is not within the source object of size {size}."))
        );
    }
    let (length, (backend, id)) = (Source::check_length(&range)?, service.locate(permit)?);
    let _reservation = limits::reserve(service, permit, length, false).await?;
    if let Some(from) = source
        .beside(service, permit)
        .filter(|_| upload.attributes.encryption.as_ref().is_none_or(|how| how.key.is_none()))
        && let Some(part) = backend
            .copy_part(
                Copied { id: &from, info: &source.object.info, algorithm: None },
                range.clone(),
                &id,
                &upload.id,
                number,
            )
            .await?
    {
        return Ok(part);
    }
    let mut bytes =
        object::bytes(service, &source.place, source.object, range, source.customer_key.as_ref()).await?;
    multipart::store_part(
        service,
        permit,
        upload,
        number,
        &mut *bytes,
        Claims { length, ..Claims::default() },
        None,
    )
    .await
}
