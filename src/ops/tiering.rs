//! Storage classes. An object's class says where its bytes belong: in its own file, or in the backend that the class
//! is mapped to. Changing the class comes first; [`settle`] then moves the bytes, and can be repeated after any crash.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use sha2::{Digest, Sha256};

use super::work::Task;
use super::{Service, notify, settings};
use crate::access::{Permit, Place};
use crate::backend::{Backend, Extent, ObjectId, Want};
use crate::catalog::Bucket;
use crate::model::checksum::{Algorithm, Checksum};
use crate::model::condition::ByteRange;
use crate::model::multipart::MAX_PUT_SIZE;
use crate::model::object::{Attributes, ObjectInfo, StorageClass, Tier};
use crate::model::settings::notification::Event;
use crate::model::stream::ByteStream;
use crate::model::time::{self, Timestamp};
use crate::model::upload::{Claims, Upload};
use crate::model::version::VersionId;
use crate::model::version::Versioning;
use crate::model::{Code, ObjectKey, Result, S3Error};

/// An upstream's objects have no file that could stand in for them.
pub fn require_own_files(bucket: &Bucket) -> Result<()> {
    if bucket.remote {
        Err(S3Error::not_implemented("Archiving or moving the objects of an upstream"))
    } else {
        Ok(())
    }
}

fn digest(pieces: &[&str]) -> String {
    hex::encode(&Sha256::digest(pieces.join("\0"))[..12])
}

fn locate<'a>(
    service: &'a Service,
    bucket: &Bucket,
    class: StorageClass,
    location: &str,
) -> Result<(&'a dyn Backend, ObjectId)> {
    let unmapped = || {
        Code::ServiceUnavailable
            .error()
            .because(format_args!("[storage_classes.{}] is no longer configured", class.name()))
    };
    let (backend, source) = service.config.tiers.get(&class).ok_or_else(unmapped)?;
    Ok((
        &*service.backends[backend].plain,
        ObjectId::new(source.clone(), ObjectKey::new(&format!("{}/{location}", bucket.source))?),
    ))
}

/// A range, which is not empty, of the stored bytes of an object that has been moved.
pub(super) async fn read(
    service: &Service,
    bucket: &Bucket,
    info: &ObjectInfo,
    tier: &Tier,
    range: Range<u64>,
) -> Result<Box<dyn ByteStream>> {
    let (backend, id) = locate(service, bucket, tier.class, &tier.location)?;
    let want =
        Want { extent: Extent::Range(ByteRange::Between(range.start, range.end - 1)), ..Want::default() };
    let copy =
        backend.open(&id, want).await.map_err(|error| Code::ServiceUnavailable.error().because(error))?;
    let copy = copy.filter(|copy| copy.info.size == info.stored_size());
    Ok(copy
        .ok_or_else(|| {
            S3Error::internal(format_args!("the bytes of {} are missing from its class's backend", id.key))
        })?
        .content
        .read(range))
}

/// Fails for an object that must be restored first.
pub(super) fn check_readable(bucket: &Bucket, attributes: &Attributes) -> Result<()> {
    let archived = attributes.storage_class.is_archive()
        && attributes.restored_until.is_none_or(|end| end <= Timestamp::now());
    if !bucket.remote && (archived || attributes.sunk_to.is_some()) {
        return Err(Code::InvalidObjectState.error().detail("StorageClass", attributes.storage_class.name()));
    }
    Ok(())
}

/// Notes, about once a day, that an object under intelligent tiering is in use. The read does not wait for that.
pub(super) fn touch(service: &Arc<Service>, permit: &Permit<Place>, info: &Arc<ObjectInfo>) {
    let (now, attributes) = (Timestamp::now(), &info.attributes);
    if attributes.storage_class == StorageClass::INTELLIGENT_TIERING
        && !permit.bucket.remote
        && !permit.bucket.read_only
        && idle_days(service, info, now) > 0
    {
        let (service, permit, info) = (service.clone(), permit.clone(), info.clone());
        tokio::spawn(async move {
            settings::set_attributes(&service, &permit, &info, move |attributes| {
                attributes.accessed = Some(now)
            })
            .await
        });
    }
}

pub fn idle_days(service: &Service, info: &ObjectInfo, now: Timestamp) -> u64 {
    let idle = now.as_second() - info.attributes.accessed.unwrap_or(info.modified).as_second();
    idle.max(0) as u64 / service.config.lifecycle.day.as_secs().max(1)
}

/// The class in whose backend the bytes belong. `None` is the object's own file.
fn home(service: &Service, info: &ObjectInfo) -> Option<StorageClass> {
    let classes = [info.attributes.sunk_to, Some(info.attributes.storage_class)];
    classes.into_iter().flatten().find(|class| service.config.tiers.contains_key(class) && info.size > 0)
}

pub fn is_settled(service: &Service, bucket: &Bucket, info: &ObjectInfo) -> bool {
    bucket.remote || home(service, info) == info.tier.as_ref().map(|tier| tier.class)
}

/// Changes a version's class, or with `sinks` the archive tier of one under intelligent tiering.
pub async fn reclass(
    service: &Service,
    permit: &Permit<Place>,
    info: &ObjectInfo,
    class: StorageClass,
    sinks: bool,
) -> Result<()> {
    let now = Timestamp::now();
    let change = move |attributes: &mut Attributes| match sinks {
        true => attributes.sunk_to = Some(class),
        false => {
            (attributes.storage_class, attributes.sunk_to, attributes.accessed) = (class, None, Some(now))
        }
    };
    settings::amend_and_tell(
        service,
        permit,
        info,
        if sinks { Event::Sunk } else { Event::Transition },
        change,
    )
    .await?;
    settle(service, permit).await
}

/// Moves a version's bytes to where they belong. Their old place is given up only once the copy has been read back.
pub async fn settle(service: &Service, permit: &Permit<Place>) -> Result<()> {
    let (backend, id) = service.locate(permit)?;
    let Some(object) = backend
        .open(&id, Want::default())
        .await?
        .filter(|object| !is_settled(service, &permit.bucket, &object.info))
    else {
        return Ok(());
    };
    let (size, info) = (object.info.stored_size(), object.info);
    let mut bytes = match &info.tier {
        Some(tier) => read(service, &permit.bucket, &info, tier, 0..size).await?,
        None => object.content.read(0..size),
    };
    let checksum = info.tier.as_ref().and_then(|tier| Checksum::from_bytes(Algorithm::DEFAULT, &tier.crc64));
    let mut body = Upload::within(
        &mut *bytes,
        Claims { length: Some(size).filter(|size| *size <= MAX_PUT_SIZE), checksum, ..Claims::default() },
        size..=size,
    )?;
    let Some(class) = home(service, &info) else {
        backend.relocate(&id, info.clone(), None, &mut body).await?;
        return discard(service, permit, &info).await;
    };
    // It follows from the version, so a move that is repeated leaves no second copy.
    let location = digest(&[&permit.key])
        + &digest(&[
            &permit.bucket.backend,
            info.version_id(),
            info.etag.bare(),
            &info.modified.to_string(),
            class.name(),
        ]);
    let (target, copy) = locate(service, &permit.bucket, class, &location)?;
    if target.find_bucket(&copy.bucket).await?.is_none() {
        target.create_bucket(&copy.bucket, Default::default()).await?;
    }
    target.put(&copy, &mut body, Attributes::default(), Default::default()).await?;
    let (.., sent) = body.summary()?;
    let tier = Tier { class, location, crc64: sent.bytes().try_into().map_err(S3Error::internal)? };
    let verify = async {
        let mut stored = read(service, &permit.bucket, &info, &tier, 0..size).await?;
        let mut check =
            Upload::within(&mut *stored, Claims { checksum: Some(sent), ..Claims::default() }, size..=size)?;
        while check.next().await?.is_some() {}
        Result::<()>::Ok(())
    };
    verify.await.map_err(|error| {
        Code::BadGateway.error().because(format_args!("the copy in {} is not right: {error}", class.name()))
    })?;
    if let Err(error) = backend.relocate(&id, info.clone(), Some(tier), &mut Bytes::new()).await {
        // For as long as the version lasts, another move of it may be about to rely on this copy.
        let now = version_at(service, permit, info.version_id()).await?;
        if now.is_none_or(|now| (&now.etag, now.modified) != (&info.etag, info.modified)) {
            target.delete(&copy, Default::default()).await?;
        }
        return Err(error);
    }
    discard(service, permit, &info).await
}

/// Removes the bytes that a version had in a class's backend. A file that others copied or renamed only borrows them.
async fn discard(service: &Service, place: &Place, info: &ObjectInfo) -> Result<()> {
    let Some(tier) = info.tier.as_ref().filter(|tier| tier.location.starts_with(&digest(&[&place.key])))
    else {
        return Ok(());
    };
    let (backend, id) = locate(service, &place.bucket, tier.class, &tier.location)?;
    backend.delete(&id, Default::default()).await.map(drop)
}

async fn version_at(service: &Service, place: &Place, version: &str) -> Result<Option<Arc<ObjectInfo>>> {
    let (backend, id) = service.locate(place)?;
    Ok(backend
        .open(&ObjectId { version: Some(VersionId::new(version)?), ..id }, Want::default())
        .await?
        .map(|object| object.info))
}

/// Runs a write or a delete, and then frees the moved bytes of the version that it destroyed, if it did.
pub(super) async fn replacing<T>(
    service: &Service,
    place: &Place,
    change: impl Future<Output = Result<T>>,
) -> Result<T> {
    let keeps_all = place.version.is_none() && place.bucket.settings.versioning == Some(Versioning::Enabled);
    if service.config.tiers.is_empty() || place.bucket.remote || keeps_all {
        return change.await;
    }
    let version = place.version.as_ref().map_or(crate::model::version::NULL, VersionId::as_str);
    let before =
        Box::pin(version_at(service, place, version)).await.ok().flatten().filter(|info| info.tier.is_some());
    let outcome = change.await?;
    if let Some(before) = before
        && let Ok(after) = Box::pin(version_at(service, place, version)).await
        && after.is_none_or(|after| after.tier != before.tier)
        && let Err(cause) = Box::pin(discard(service, place, &before)).await
    {
        tracing::warn!(%cause, "cannot remove an object's bytes from its class's backend");
    }
    Ok(outcome)
}

/// Opens an archived object for `days`, or brings one under intelligent tiering back. `false` if it was open already.
pub async fn restore(
    service: &Service,
    permit: &Permit<Place>,
    info: &ObjectInfo,
    days: Option<u32>,
) -> Result<bool> {
    require_own_files(&permit.bucket)?;
    let (now, day) = (Timestamp::now(), service.config.lifecycle.day.as_secs() as i64);
    let until = match (info.attributes.storage_class.is_archive(), info.attributes.sunk_to, days) {
        (true, _, Some(days @ 1..=36_500)) => {
            Some(time::clamped((now.as_second() / day + 1 + i64::from(days)) * day, 0))
        }
        (true, ..) => return Err(Code::InvalidArgument.with("Days must be from 1 to 36500.")),
        (false, Some(_), None) => None,
        (false, Some(_), Some(_)) => {
            return Err(
                Code::InvalidArgument.with("An object under intelligent tiering is restored without Days.")
            );
        }
        (false, None, _) => {
            return Err(Code::InvalidObjectState
                .with("Restore is not allowed for the object's current storage class"));
        }
    };
    let change = move |attributes: &mut Attributes| {
        (attributes.restored_until, attributes.sunk_to, attributes.accessed) = (until, None, Some(now))
    };
    settings::amend_and_tell(service, permit, info, Event::RestoreBegun, change).await?;
    if until.is_none() {
        service.work.push(
            &permit.bucket.name,
            &Task::Settle { key: permit.key.to_string(), version: info.version_id().to_owned() },
        )?;
    }
    notify::emit(service, permit, Event::Restored, Some(info), None).await?;
    Ok(check_readable(&permit.bucket, &info.attributes).is_err())
}
