//! Telling a bucket's targets, its journal and its queues what happened to its objects.

use std::sync::{Arc, LazyLock};

use async_trait::async_trait;
use bytes::Bytes;

use super::work::Task;
use super::{Service, journal, replication, tiering};
use crate::access::{Permit, Place};
use crate::events::Occurrence;
use crate::model::object::ObjectInfo;
use crate::model::settings::notification::Event;
use crate::model::stream::ByteStream;
use crate::model::turn::give_way;
use crate::model::{BucketName, Code, ETag, ObjectKey, Result, S3Error};

/// Refuses a change while an event that it would cause has no room to wait, so that none is ever dropped.
pub(super) fn check_room(service: &Service, place: &Place, events: &[Event]) -> Result<()> {
    if place.bucket.settings.replication.is_some() || place.bucket.settings.journal.is_some() {
        service.work.check_room(&place.bucket.name)?;
    }
    let Some(notifications) = &place.bucket.settings.notifications else { return Ok(()) };
    let rules = events.iter().filter_map(|event| notifications.rule_for(*event, &place.key));
    if rules
        .filter_map(|rule| service.events.queue(rule.arn(), place.bucket.owner))
        .any(|queue| queue.is_full())
    {
        return Err(
            Code::SlowDown.with("The bucket's notifications cannot be delivered, and their queue is full.")
        );
    }
    Ok(())
}

/// Queues an event before the change is acknowledged. If that fails, so does the request.
pub(super) async fn emit(
    service: &Service,
    permit: &Permit<Place>,
    event: Event,
    info: Option<&ObjectInfo>,
    version: Option<&str>,
) -> Result<()> {
    leave_tasks(service, permit, event, info, version)?;
    let bucket = &permit.bucket;
    let rule = bucket.settings.notifications.as_ref().and_then(|rules| rules.rule_for(event, &permit.key));
    let Some(rule) = rule else { return Ok(()) };
    let Some(queue) = service.events.queue(rule.arn(), bucket.owner) else { return Ok(()) };
    let staged = {
        let catalog = service.catalog.snapshot();
        let occurrence = Occurrence {
            event,
            rule: &rule.id,
            region: super::bucket::region(service, bucket),
            bucket: &bucket.name,
            owner: catalog.directory.canonical_id(bucket.owner),
            key: &permit.key,
            info,
            version: version.or(info.and_then(|info| info.version.as_deref())),
            caller: permit.caller().map(|caller| caller.user_id.as_str()),
            provenance: permit.provenance,
        };
        queue.stage(|line| occurrence.write(line))
    };
    // The other requests that are ready add their events, and one write takes them all.
    give_way().await;
    Ok(staged.commit()?)
}

fn leave_tasks(
    service: &Service,
    permit: &Permit<Place>,
    event: Event,
    info: Option<&ObjectInfo>,
    version: Option<&str>,
) -> Result<()> {
    let (bucket, key) = (&permit.bucket, || permit.key.to_string());
    let push = |task| service.work.push(&bucket.name, &task);
    let made = matches!(event, Event::Put | Event::Post | Event::Copy | Event::CompleteMultipartUpload);
    let replicates = !permit.provenance.delivered
        && !replication::rules(permit, info.map(|info| &info.attributes)).is_empty();
    match (event, info.map(ObjectInfo::version_id)) {
        (_, Some(version)) if replicates && made => {
            push(Task::Replicate { key: key(), version: version.to_owned() })?
        }
        (Event::TagsPut | Event::TagsDeleted, Some(version))
            if replicates && info.is_some_and(|info| info.attributes.replication.is_some()) =>
        {
            push(Task::ReplicateTags { key: key(), version: version.to_owned() })?
        }
        (Event::DeleteMarkerCreated, _) if replicates => push(Task::ReplicateMarker {
            key: key(),
            version: version.unwrap_or(crate::model::version::NULL).to_owned(),
        })?,
        _ => {}
    }
    if let Some(info) = info.filter(|info| made && !tiering::is_settled(service, bucket, info)) {
        push(Task::Settle { key: key(), version: info.version_id().to_owned() })?;
    }
    if bucket.settings.journal.is_some()
        && let Some(row) = journal::row(permit, event, info, version)
    {
        push(Task::Journal(row))?;
    }
    Ok(())
}

/// Reports a damaged reduced-redundancy object, once for each state in which it is found.
async fn report_lost(service: &Service, permit: &Permit<Place>, info: &ObjectInfo) {
    static REPORTED: LazyLock<moka::sync::Cache<(BucketName, ObjectKey, ETag), ()>> =
        LazyLock::new(|| moka::sync::Cache::new(10_000));
    if REPORTED
        .entry((permit.bucket.name.clone(), permit.key.clone(), info.etag.clone()))
        .or_insert(())
        .is_fresh()
        && let Err(cause) = emit(service, permit, Event::Lost, Some(info), None).await
    {
        tracing::error!(%cause, "cannot report a lost object");
    }
}

/// The whole of a reduced-redundancy object, checked against its MD5. Its last bytes are held back until that holds.
pub(super) struct Verified {
    pub service: Arc<Service>,
    pub permit: Permit<Place>,
    pub info: Arc<ObjectInfo>,
    pub bytes: Box<dyn ByteStream>,
    pub md5: md5::Md5,
    pub left: u64,
}

#[async_trait]
impl ByteStream for Verified {
    async fn next(&mut self) -> Result<Option<Bytes>> {
        use md5::Digest;
        let Some(bytes) = self.bytes.next().await? else { return Ok(None) };
        self.md5.update(&bytes);
        self.left = self.left.saturating_sub(bytes.len() as u64);
        if self.left == 0 && self.info.etag.md5() != Some(self.md5.clone().finalize().into()) {
            report_lost(&self.service, &self.permit, &self.info).await;
            return Err(S3Error::internal("the object's bytes no longer match its MD5"));
        }
        Ok(Some(bytes))
    }
}
