//! Which bucket a name means.

use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;

use super::Service;
use crate::catalog::{Bucket, Origin, Snapshot};
use crate::model::time::Timestamp;
use crate::model::{BucketName, Code, Result};

/// Once a backend has the bucket, how long those before it in name order get to claim it too.
const GRACE: Duration = Duration::from_millis(100);

/// What has been learnt by asking backends, so that requests need not ask again.
pub struct Locations {
    /// The backend in which a bucket was found.
    backends: moka::sync::Cache<BucketName, Arc<str>>,
    /// Host names that were no bucket a moment ago.
    plain_hosts: moka::sync::Cache<BucketName, ()>,
}

impl Locations {
    pub fn new() -> Self {
        let plain_hosts =
            moka::sync::Cache::builder().max_capacity(1024).time_to_live(Duration::from_secs(1)).build();
        Self { backends: moka::sync::Cache::new(100_000), plain_hosts }
    }
}

impl Service {
    /// The bucket that this name would be. Where that is clear without asking, its existence is left for the
    /// operation to discover, which spares every request a look-up.
    pub async fn resolve(&self, catalog: &Snapshot, name: &BucketName) -> Result<Arc<Bucket>> {
        // What is left here of a bucket that has moved is not that bucket.
        if self.config.redirects.contains_key(name) {
            return Err(Code::NoSuchBucket.into());
        }
        if let Some(known) = catalog.bucket(name) {
            return Ok(known.clone());
        }
        let mut candidates =
            self.config.backends.iter().filter(|(_, backend)| backend.discover).map(|(name, _)| name);
        let backend = match (candidates.next(), candidates.next()) {
            (only, None) => only.cloned(),
            _ => match self.locations.backends.get(name) {
                None => Box::pin(self.search(catalog, name)).await?,
                known => known,
            },
        };
        backend
            .and_then(|backend| catalog.found(&self.config, name, &backend))
            .map(Arc::new)
            .ok_or_else(|| Code::NoSuchBucket.into())
    }

    /// Asks all backends at once, so that one that hangs does not hide the others' buckets.
    async fn search(&self, catalog: &Snapshot, name: &BucketName) -> Result<Option<Arc<str>>> {
        let candidates = self.config.backends.iter().filter(|(_, backend)| backend.discover);
        let candidates = candidates.filter_map(|(backend, _)| catalog.found(&self.config, name, backend));
        let ask =
            async |bucket: Bucket| self.created(&bucket).await.map(|created| created.map(|_| bucket.backend));
        let mut answers: FuturesUnordered<_> = candidates.map(ask).collect();
        let (mut holder, mut failure) = (None::<Arc<str>>, None);
        loop {
            let patience = if holder.is_some() { GRACE } else { Duration::MAX };
            match tokio::time::timeout(patience, answers.next()).await {
                Ok(Some(Ok(found))) => holder = holder.into_iter().chain(found).min(),
                Ok(Some(Err(error))) => failure = Some(error),
                Ok(None) | Err(_) => break,
            }
        }
        match (holder, failure) {
            (None, Some(error)) => Err(error),
            (holder, _) => {
                Ok(holder.inspect(|holder| self.locations.backends.insert(name.clone(), holder.clone())))
            }
        }
    }

    /// When a bucket was made, if it exists. A configured bucket of an upstream is taken at its word, so that its
    /// settings and its cache work while the upstream does not.
    pub(super) async fn created(&self, bucket: &Bucket) -> Result<Option<Timestamp>> {
        if bucket.remote && bucket.origin == Origin::Configured {
            return Ok(Some(Timestamp::UNIX_EPOCH));
        }
        self.backend(bucket)?.find_bucket(&bucket.source).await
    }

    /// The bucket of this name, if it exists right now.
    pub async fn existing(&self, catalog: &Snapshot, name: &BucketName) -> Result<Option<Arc<Bucket>>> {
        loop {
            let bucket = match self.resolve(catalog, name).await {
                Err(error) if error.code() == Code::NoSuchBucket => return Ok(None),
                resolved => resolved?,
            };
            if self.created(&bucket).await?.is_some() {
                return Ok(Some(bucket));
            }
            if !self.forget_location(name) {
                return Ok(None);
            }
        }
    }

    /// Notes that a bucket is not where it was found. `false` if no place was known.
    pub fn forget_location(&self, name: &BucketName) -> bool {
        self.locations.backends.remove(name).is_some()
    }

    /// The bucket that a host name is, if any. Most are the gateway's own, so a no is remembered for a moment.
    pub async fn named_by_host(&self, catalog: &Snapshot, name: &BucketName) -> Option<Arc<Bucket>> {
        if let Some(known) = catalog.bucket(name) {
            return Some(known.clone());
        }
        if self.locations.plain_hosts.contains_key(name) {
            return None;
        }
        let found = tokio::time::timeout(GRACE * 10, self.existing(catalog, name))
            .await
            .ok()
            .and_then(|found| found.ok()?);
        // Only a directory counts: an upstream cannot always say that a name is not its bucket.
        let found = found.filter(|bucket| !bucket.remote);
        if found.is_none() {
            self.locations.plain_hosts.insert(name.clone(), ());
        }
        found
    }
}
