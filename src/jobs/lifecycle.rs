//! Applies lifecycle and tiering rules, and takes up moves and replications that a crash cut short:
//! one bucket at a time, a page at a time, at a limited rate.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use crate::access::{self, Permit, Place};
use crate::catalog::Bucket;
use crate::model::condition::WriteConditions;
use crate::model::listing::ListQuery;
use crate::model::object::{ObjectInfo, ReplicationStatus, StorageClass};
use crate::model::settings::lifecycle::{Due, Lifecycle};
use crate::model::time::Timestamp;
use crate::model::version::VersionId;
use crate::model::{Code, ObjectKey, Result, S3Error};
use crate::ops::{self, Service, tiering};

use crate::record::metrics;

/// Something that a rule says is due.
pub struct Step<'a> {
    pub action: &'static str,
    pub bucket: &'a str,
    pub key: &'a str,
    /// The version or the upload.
    pub id: Option<&'a str>,
    pub rule: &'a str,
}

/// One pass over one bucket.
pub struct Sweep<'a> {
    pub service: &'a Arc<Service>,
    pub bucket: &'a Arc<Bucket>,
    pub now: Timestamp,
    /// Told of each step, which is then not taken.
    pub dry_run: Option<&'a (dyn Fn(Step<'_>) + Sync)>,
}

/// Sweeps every bucket that has rules.
pub(super) async fn apply(service: &Arc<Service>) -> Result<()> {
    let catalog = service.catalog.snapshot();
    let buckets: Vec<_> = catalog
        .buckets()
        .filter(|bucket| (bucket.settings.lifecycle.is_some() || is_tended(bucket)) && !bucket.read_only)
        .collect();

    let mut outcome = Ok(());
    for bucket in buckets {
        match (Sweep { service, bucket, now: Timestamp::now(), dry_run: None }).run().await {
            Err(error) if error.code() != Code::NoSuchBucket => {
                outcome = Err(S3Error::internal(format_args!("{}: {error}", bucket.name)))
            }
            _ => {}
        }
    }
    outcome
}

/// Whether every version needs a look, whatever the lifecycle rules cover.
fn is_tended(bucket: &Bucket) -> bool {
    !bucket.remote && (!bucket.settings.tiering.is_empty() || bucket.settings.replication.is_some())
}

/// What a walk remembers of the versions above the one that it is at.
struct Above {
    key: String,
    /// The time of the version just above.
    modified: Timestamp,
    noncurrent: usize,
    /// A current delete marker, for as long as nothing has been seen under it.
    lone_marker: Option<ObjectInfo>,
}

impl Sweep<'_> {
    pub async fn run(&self) -> Result<()> {
        let none = Lifecycle::default();
        let rules = self.bucket.settings.lifecycle.as_ref().unwrap_or(&none);
        let query = ListQuery {
            prefix: if is_tended(self.bucket) { "" } else { rules.common_prefix() }.to_owned(),
            limit: ListQuery::MAX_LIMIT.min(self.service.config.lifecycle.rate),
            ..ListQuery::default()
        };
        let versions = self.versions(rules, query.clone()).await;
        self.uploads(rules, query).await.and(versions)
    }

    fn day(&self) -> Duration {
        self.service.config.lifecycle.day
    }

    /// Waits out the time that a page is allowed. `false` if the rules or the lease are no longer ours.
    async fn pace(&self, began: Instant, count: usize) -> bool {
        if self.dry_run.is_none() {
            tokio::time::sleep_until(
                began + Duration::from_secs(count as u64) / self.service.config.lifecycle.rate as u32,
            )
            .await;
        }
        self.is_current()
    }

    fn is_current(&self) -> bool {
        (self.dry_run.is_some() || super::fleet::is_leader())
            && self
                .service
                .catalog
                .snapshot()
                .bucket(&self.bucket.name)
                .is_some_and(|now| Arc::ptr_eq(&now.settings, &self.bucket.settings))
    }

    fn permit(&self, key: &str, version: Option<&str>) -> Result<Permit<Place>> {
        let place = Place {
            bucket: self.bucket.clone(),
            key: ObjectKey::new(key)?,
            version: version.map(VersionId::new).transpose()?,
        };
        Ok(access::for_own_work(place))
    }

    /// Whether a step is due and really to be taken.
    fn begin(&self, due: Option<Due<'_>>, action: &'static str, key: &str, id: Option<&str>) -> bool {
        let Some((_, rule)) = due.filter(|(time, _)| *time <= self.now && self.is_current()) else {
            return false;
        };
        self.dry_run
            .iter()
            .for_each(|report| report(Step { action, bucket: &self.bucket.name, key, id, rule }));
        self.dry_run.is_none()
    }

    /// Something that was changed, locked or removed since it was listed is left for the next sweep.
    fn end(&self, action: &'static str, outcome: Result<()>) -> Result<()> {
        match outcome {
            Ok(()) => metrics().lifecycle.with_label_values(&[action]).inc(),
            Err(error) if error.code().status() >= 500 => return Err(error),
            Err(_) => {}
        }
        Ok(())
    }

    fn awaits_replication(&self, info: &ObjectInfo) -> bool {
        info.attributes.replication == Some(ReplicationStatus::Pending)
            && self.bucket.settings.replication.is_some()
    }

    async fn delete(
        &self,
        due: Option<Due<'_>>,
        action: &'static str,
        key: &str,
        info: &ObjectInfo,
        by_version: bool,
    ) -> Result<()> {
        let version = by_version.then(|| info.version_id());
        if (by_version && (info.attributes.check_unlocked(false).is_err() || self.awaits_replication(info)))
            || !self.begin(due, action, key, version)
        {
            return Ok(());
        }
        let conditions = WriteConditions::as_listed(info);
        self.end(
            action,
            ops::object::delete(self.service, &self.permit(key, version)?, conditions, None).await.map(drop),
        )
    }

    /// Sees to the class, the place and the replicas of a version.
    async fn tend(
        &self,
        rules: &Lifecycle,
        key: &str,
        info: &ObjectInfo,
        noncurrent: Option<(Timestamp, usize)>,
    ) -> Result<()> {
        let (service, said, version) = (self.service, &info.attributes, info.version_id());
        let overdue =
            self.now.duration_since(info.modified).unsigned_abs() > service.config.lifecycle.interval;
        if said.replication == Some(ReplicationStatus::Pending)
            && overdue
            && self.dry_run.is_none()
            && !service.work.is_replicating(&self.bucket.name)
        {
            let outcome = ops::replication::version(service, self.bucket.clone(), key, version, false).await;
            // A destination that is away does not hold up the bucket's other rules.
            let _ = self.end("replicate", outcome);
        }
        let expiry = match noncurrent {
            Some((since, newer)) => rules
                .noncurrent(key, info, since, newer, self.day())
                .filter(|_| said.check_unlocked(false).is_ok()),
            None => rules.current(key, info, self.day()),
        };
        if expiry.is_some_and(|(time, _)| time <= self.now) {
            return Ok(());
        }
        let idle = tiering::idle_days(service, info, self.now);
        let sinks = self
            .bucket
            .settings
            .tiering
            .iter()
            .filter_map(|(id, rule)| Some((rule.due(key, &said.tags, idle)?, id.as_str())))
            .max();
        let sinks = sinks.filter(|(class, _)| {
            said.storage_class == StorageClass::INTELLIGENT_TIERING && Some(*class) > said.sunk_to
        });
        let moves = rules.transition(key, info, noncurrent, self.now, self.day());
        if let Some((class, rule)) = moves.or(sinks)
            && self.begin(Some((self.now, rule)), "transition", key, Some(version))
        {
            self.end(
                "transition",
                tiering::reclass(service, &self.permit(key, Some(version))?, info, class, moves.is_none())
                    .await,
            )?;
        } else if !tiering::is_settled(service, self.bucket, info)
            && self.begin(Some((self.now, "-")), "settle", key, Some(version))
        {
            self.end("settle", tiering::settle(service, &self.permit(key, Some(version))?).await)?;
        }

        Ok(())
    }

    async fn finish_key(&self, rules: &Lifecycle, above: Option<Above>) -> Result<()> {
        let Some(Above { key, lone_marker: Some(marker), .. }) = above else { return Ok(()) };
        self.delete(rules.current(&key, &marker, self.day()), "remove_marker", &key, &marker, true).await
    }

    async fn versions(&self, rules: &Lifecycle, mut query: ListQuery) -> Result<()> {
        let (permit, mut marker, mut above) =
            (access::for_own_work(self.bucket.clone()), None, None::<Above>);
        // A class's backend that is away does not keep other keys from expiring.
        let mut moves = Ok(());
        loop {
            let began = Instant::now();
            let page = ops::list::versions(self.service, &permit, &query, marker.as_ref()).await?;
            for (key, listed) in &page.entries {
                self.finish_key(rules, above.take_if(|above| above.key != *key)).await?;
                let mut info = listed.clone();
                if info.unread_tags.is_some() && !info.is_marker && rules.reads_tags() {
                    let version =
                        info.version.as_deref().or(info.noncurrent_since.map(|_| info.version_id()));
                    match ops::object::tags(self.service, &self.permit(key, version)?).await {
                        Ok(tags) => info.attributes.tags = tags,
                        // Such as those behind a customer's key. Only the rules that name no tag apply.
                        Err(error) if error.code().status() < 500 => {}
                        Err(error) => return Err(error),
                    }
                }
                let newer = above.as_ref().map_or(0, |above| above.noncurrent);
                match info.noncurrent_since {
                    Some(since) => {
                        let since = above.as_ref().map_or(since, |above| above.modified.max(since));
                        self.delete(
                            rules.noncurrent(key, &info, since, newer, self.day()),
                            "remove_version",
                            key,
                            &info,
                            true,
                        )
                        .await?;
                    }
                    None if info.is_marker => {}
                    None => {
                        self.delete(rules.current(key, &info, self.day()), "expire", key, &info, false)
                            .await?
                    }
                }
                if !info.is_marker && !self.bucket.remote {
                    let since = info
                        .noncurrent_since
                        .map(|since| above.as_ref().map_or(since, |above| above.modified.max(since)));
                    moves = moves.and(self.tend(rules, key, &info, since.map(|since| (since, newer))).await);
                }
                let current = info.noncurrent_since.is_none();
                above = Some(Above {
                    key: key.clone(),
                    modified: info.modified,
                    noncurrent: if current { 0 } else { newer + 1 },
                    lone_marker: (current && info.is_marker).then_some(info),
                });
            }
            let Some((key, last)) = page.next_marker().zip(page.resume_entry()) else {
                return self.finish_key(rules, above).await.and(moves);
            };
            (query.after, marker) = (key.to_owned(), Some(VersionId::new(last.version_id())?));
            if !self.pace(began, page.count()).await {
                return Ok(());
            }
        }
    }

    async fn uploads(&self, rules: &Lifecycle, mut query: ListQuery) -> Result<()> {
        let (permit, mut marker) = (access::for_own_work(self.bucket.clone()), None::<String>);
        loop {
            let began = Instant::now();
            let page = ops::multipart::list(self.service, &permit, &query, marker.as_deref()).await?;
            for (key, upload) in &page.entries {
                if self.begin(
                    rules.upload(key, upload.initiated, self.day()),
                    "abort_upload",
                    key,
                    Some(&upload.id),
                ) {
                    self.end(
                        "abort_upload",
                        ops::multipart::abort(self.service, &self.permit(key, None)?, &upload.id).await,
                    )?;
                }
            }
            let Some((key, last)) = page.next_marker().zip(page.resume_entry()) else { return Ok(()) };
            (query.after, marker) = (key.to_owned(), Some(last.id.clone()));
            if !self.pace(began, page.count()).await {
                return Ok(());
            }
        }
    }
}
