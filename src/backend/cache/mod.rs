//! The cache, as a wrapper around any backend. It lies below the access decision, so every hit is authorised
//! afresh. `docs/cache.md` states what a user sees.

mod disk;
mod fill;
mod flight;
mod freshness;
mod outbox;
mod reader;
mod store;

use std::ops::Range;
use std::sync::Arc;

use async_trait::async_trait;

use self::fill::Filler;
use self::flight::Errand;
pub use self::outbox::Invalidation;
use self::reader::Reader;
pub use self::store::Store;
use self::store::{Entry, Key, SLICE, State};
use super::{
    Amendment, Backend, Copied, Extent, Object, ObjectId, Source, Uploads, Versions, Want, is_changed,
};
use crate::model::cache::CacheStatus;
use crate::model::condition::WriteConditions;
use crate::model::listing::{ListQuery, Page};
use crate::model::multipart::{Part, PendingUpload};
use crate::model::object::{Attributes, FileOwnership, ObjectInfo, Tier};
use crate::model::stream::ByteStream;
use crate::model::time::Timestamp;
use crate::model::upload::Upload;
use crate::model::version::Deleted;
use crate::model::{ObjectKey, Result};
use crate::record::metrics;

#[derive(Clone)]
pub struct Cached {
    name: Arc<str>,
    inner: Arc<dyn Backend>,
    store: Arc<Store>,
    /// Whether other gateways are told of what is dropped.
    shared: bool,
}

impl Cached {
    pub fn new(name: Arc<str>, inner: Arc<dyn Backend>, store: Arc<Store>, shared: bool) -> Self {
        Self { name, inner, store, shared }
    }

    fn key(&self, id: &ObjectId) -> Key {
        Key { backend: self.name.clone(), id: ObjectId::new(id.bucket.clone(), id.key.clone()) }
    }

    /// Drops one key, or all with a prefix, here and at the other gateways.
    pub async fn purge(&self, bucket: &Source, key: Option<&ObjectKey>, prefix: &str) -> Result<()> {
        let invalidation = match key {
            Some(key) => Invalidation::Key(self.name.clone(), bucket.clone(), key.to_string()),
            None => Invalidation::Prefix(self.name.clone(), bucket.clone(), prefix.to_owned()),
        };
        if self.shared {
            self.store.outbox.add([invalidation.clone()]);
        }
        self.store.apply(invalidation).await
    }

    /// Invalidates after a write and before its answer. A write that failed may still have landed.
    async fn written<T>(&self, id: &ObjectId, outcome: Result<T>) -> Result<T> {
        self.purge(&id.bucket, Some(&id.key), "").await.and(outcome)
    }

    /// An entry that may be used, and how it was come by.
    async fn entry(&self, key: &Key, want: Want<'_>) -> Result<(Arc<Entry>, CacheStatus)> {
        let (asked, mut known) = (Timestamp::now(), self.store.entry(key));
        let (mut status, mut rounds) = (CacheStatus::Miss, 0);
        loop {
            let errand = known.clone().map_or(Errand::Find, Errand::Revalidate);
            let mut usable_on_error = None;
            if let Some(entry) = known {
                let complete = !want.tags
                    || !matches!(&entry.state, State::Present(info, _) if info.unread_tags.is_some());
                let (age, times, trusted) =
                    (entry.age(), entry.freshness, complete && self.store.trusts(&entry));
                // The count ends the wait when the clock has gone back.
                if complete && rounds > 0 && (entry.fetched >= asked || rounds > 2) {
                    return Ok((entry, status));
                } else if trusted && age < times.fresh {
                    return Ok((entry, CacheStatus::Hit(age)));
                } else if trusted && age < times.fresh + times.while_revalidating {
                    self.fly(key, errand, want.extent, want.tags);
                    return Ok((entry, CacheStatus::StaleHit(age)));
                }
                status = if matches!(entry.state, State::Present(..)) {
                    CacheStatus::Revalidated
                } else {
                    CacheStatus::Miss
                };
                usable_on_error = (complete && age < times.fresh + times.on_error).then_some(entry);
            }
            rounds += 1;
            known = match (self.fly(key, errand, want.extent, want.tags).landed().await, usable_on_error) {
                (Err(error), Some(entry)) if error.code().status() >= 500 => {
                    tracing::warn!(cause = %error, "serving a stale copy");
                    return Ok((entry.clone(), CacheStatus::StaleHit(entry.age())));
                }
                (landed, _) => Some(landed?),
            };
        }
    }

    async fn open_cached(&self, key: &Key, want: Want<'_>) -> Result<(Option<Object>, CacheStatus)> {
        let (entry, mut status) = self.entry(key, want).await?;
        let (info, body) = match &entry.state {
            State::Absent => return Ok((None, status)),
            State::Uncacheable => return Ok((self.inner.open(&key.id, want).await?, CacheStatus::Bypass)),
            State::Present(info, body) => (info.clone(), body),
        };
        let range = want.extent.resolve(body.size).unwrap_or_default();
        if let Some(bytes) = self.store.small(body) {
            metrics().cache.from_cache.inc_by(if status == CacheStatus::Miss {
                0
            } else {
                range.end - range.start
            });
            return Ok((Some(Object { info, content: Box::new(bytes), part: None }), status));
        }
        let slices = range.start / SLICE..range.end.div_ceil(SLICE);
        let mut reader = Reader::new(Filler { cached: self.clone(), key: key.clone(), body: body.clone() });
        if !range.is_empty() && !slices.clone().all(|index| self.store.has_slice(body, index)) {
            status = if status.age().is_some() { CacheStatus::Partial } else { status };
            reader.prepare(slices).await?;
        }
        Ok((Some(Object { info, content: Box::new(reader), part: None }), status))
    }
}

#[async_trait]
impl Backend for Cached {
    async fn check(&self) -> Result<()> {
        self.inner.check().await
    }

    async fn list_buckets(&self) -> Result<Vec<(String, Timestamp)>> {
        self.inner.list_buckets().await
    }

    async fn find_bucket(&self, bucket: &Source) -> Result<Option<Timestamp>> {
        self.inner.find_bucket(bucket).await
    }

    async fn create_bucket(&self, bucket: &Source, ownership: FileOwnership) -> Result<()> {
        self.inner.create_bucket(bucket, ownership).await
    }

    async fn delete_bucket(&self, bucket: &Source) -> Result<()> {
        self.inner.delete_bucket(bucket).await
    }

    async fn list(&self, bucket: &Source, query: &ListQuery) -> Result<Page<ObjectInfo>> {
        self.inner.list(bucket, query).await
    }

    async fn open(&self, id: &ObjectId, want: Want<'_>) -> Result<Option<Object>> {
        let Some(report) = want.cache.filter(|_| {
            id.version.is_none()
                && want.customer_key.is_none()
                && !matches!(want.extent, Extent::Part(_) | Extent::PartList)
        }) else {
            return self.inner.open(id, want).await;
        };
        let key = self.key(id);
        let mut opened = self.open_cached(&key, want).await;
        if opened.as_ref().is_err_and(is_changed) {
            opened = Box::pin(self.open_cached(&key, want)).await;
        }
        report.get_or_init(|| opened.as_ref().map_or(CacheStatus::Miss, |(_, status)| *status));
        opened.map(|(object, _)| object)
    }

    async fn put(
        &self,
        id: &ObjectId,
        body: &mut Upload<'_>,
        attributes: Attributes,
        conditions: WriteConditions,
    ) -> Result<ObjectInfo> {
        self.written(id, self.inner.put(id, body, attributes, conditions).await).await
    }

    async fn copy(
        &self,
        from: Copied<'_>,
        to: &ObjectId,
        attributes: &Attributes,
        conditions: &WriteConditions,
    ) -> Result<Option<ObjectInfo>> {
        self.written(to, self.inner.copy(from, to, attributes, conditions).await).await
    }

    async fn copy_part(
        &self,
        from: Copied<'_>,
        range: Range<u64>,
        to: &ObjectId,
        upload: &str,
        number: u16,
    ) -> Result<Option<Part>> {
        self.inner.copy_part(from, range, to, upload, number).await
    }

    async fn amend(
        &self,
        id: &ObjectId,
        conditions: WriteConditions,
        change: Amendment,
    ) -> Result<ObjectInfo> {
        self.written(id, self.inner.amend(id, conditions, change).await).await
    }

    async fn delete(&self, id: &ObjectId, conditions: WriteConditions) -> Result<Deleted> {
        self.written(id, self.inner.delete(id, conditions).await).await
    }

    async fn relocate(
        &self,
        id: &ObjectId,
        known: Arc<ObjectInfo>,
        tier: Option<Tier>,
        bytes: &mut dyn ByteStream,
    ) -> Result<()> {
        self.written(id, self.inner.relocate(id, known, tier, bytes).await).await
    }

    fn versions(&self) -> &dyn Versions {
        self.inner.versions()
    }

    fn uploads(&self) -> &dyn Uploads {
        self
    }
}

#[async_trait]
impl Uploads for Cached {
    async fn create(&self, bucket: &Source, upload: PendingUpload) -> Result<String> {
        self.inner.uploads().create(bucket, upload).await
    }

    async fn find(&self, id: &ObjectId, upload: &str) -> Result<PendingUpload> {
        self.inner.uploads().find(id, upload).await
    }

    async fn list(
        &self,
        bucket: &Source,
        query: &ListQuery,
        after_id: Option<&str>,
    ) -> Result<Page<PendingUpload>> {
        self.inner.uploads().list(bucket, query, after_id).await
    }

    async fn put_part(
        &self,
        id: &ObjectId,
        upload: &PendingUpload,
        number: u16,
        body: &mut Upload<'_>,
    ) -> Result<Part> {
        self.inner.uploads().put_part(id, upload, number, body).await
    }

    async fn parts(&self, id: &ObjectId, upload: &str, after: u16, limit: usize) -> Result<Vec<Part>> {
        self.inner.uploads().parts(id, upload, after, limit).await
    }

    async fn complete(
        &self,
        id: &ObjectId,
        upload: &str,
        parts: Vec<Part>,
        info: ObjectInfo,
        conditions: WriteConditions,
    ) -> Result<ObjectInfo> {
        self.written(id, self.inner.uploads().complete(id, upload, parts, info, conditions).await).await
    }

    async fn abort(&self, id: &ObjectId, upload: &str) -> Result<()> {
        self.inner.uploads().abort(id, upload).await
    }
}
