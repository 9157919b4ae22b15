//! What each operation means, one file for each family. Nothing here knows HTTP or a path on disk.

mod admit;
pub mod bucket;
pub mod copy;
pub mod list;
pub mod multipart;
pub mod object;
pub mod settings;
pub mod sts;

use std::collections::BTreeMap;
use std::sync::Arc;

pub use self::admit::{Overlay, Requester, with_fact, with_tags};
use crate::access::Place;
use crate::backend::posix::Posix;
use crate::backend::{Backend, ObjectId};
use crate::catalog::{Bucket, Catalog, Snapshot};
use crate::config::{Config, Storage};
use crate::model::{BucketName, Code, Result};
use crate::record::metrics;

/// One configuration, brought to life. A reload makes a new one; requests in flight finish on the old.
pub struct Service {
    pub config: Arc<Config>,
    pub catalog: Arc<Catalog>,
    backends: BTreeMap<Arc<str>, Arc<dyn Backend>>,
    /// Held while a bucket is made or removed, which takes a step in the backend and one in the catalog.
    naming: Arc<tokio::sync::Mutex<()>>,
}

impl Service {
    /// Opens the catalog and the backends, keeping those of `previous` whose settings are the same.
    pub fn open(config: Config, previous: Option<&Self>) -> Result<Self, String> {
        let config = Arc::new(config);
        let mut backends = BTreeMap::new();
        for (name, wanted) in &config.backends {
            let same = |previous: &&Self| {
                previous.config.backends.get(name).is_some_and(|old| old.storage == wanted.storage)
            };
            let backend: Arc<dyn Backend> = match (previous.filter(same), &wanted.storage) {
                (Some(previous), _) => previous.backends[name].clone(),
                (None, Storage::Posix(settings)) => {
                    let opened = Posix::open(settings.clone(), metrics().backend_timer(name));
                    Arc::new(opened.map_err(|error| format!("{}: {error}", settings.root.display()))?)
                }
            };
            backends.insert(name.clone(), backend);
        }
        let catalog = Arc::new(Catalog::open(config.clone()).map_err(|error| error.to_string())?);
        let naming = previous.map_or_else(Arc::default, |previous| previous.naming.clone());
        Ok(Self { config, catalog, backends, naming })
    }

    /// The name and the fault of each backend that cannot serve.
    pub async fn faults(&self) -> Vec<(&str, String)> {
        let checks = self
            .backends
            .iter()
            .map(async |(name, backend)| Some((&**name, backend.check().await.err()?.to_string())));
        futures_util::future::join_all(checks).await.into_iter().flatten().collect()
    }

    /// The configured buckets whose directories are not there.
    pub async fn missing_sources(&self) -> Result<Vec<Arc<Bucket>>> {
        let (catalog, mut missing) = (self.catalog.snapshot(), Vec::new());
        for bucket in self.config.buckets.keys().filter_map(|name| catalog.bucket(name)) {
            if self.backend(bucket)?.find_bucket(&bucket.source).await?.is_none() {
                missing.push(bucket.clone());
            }
        }
        Ok(missing)
    }

    /// The bucket that this name would be. With one backend its existence is left for the operation to
    /// discover, which spares every request a look-up.
    async fn resolve(&self, catalog: &Snapshot, name: &BucketName) -> Result<Arc<Bucket>> {
        if let Some(known) = catalog.bucket(name) {
            return Ok(known.clone());
        }
        for (backend_name, backend) in &self.backends {
            if let Some(bucket) = catalog.found(&self.config, name, backend_name)
                && (self.backends.len() == 1 || backend.find_bucket(&bucket.source).await?.is_some())
            {
                return Ok(Arc::new(bucket));
            }
        }
        Err(Code::NoSuchBucket.into())
    }

    /// The bucket of this name, if it exists right now.
    pub async fn existing(&self, catalog: &Snapshot, name: &BucketName) -> Result<Option<Arc<Bucket>>> {
        let bucket = match self.resolve(catalog, name).await {
            Err(error) if error.code() == Code::NoSuchBucket => return Ok(None),
            resolved => resolved?,
        };
        Ok(self.backend(&bucket)?.find_bucket(&bucket.source).await?.map(|_| bucket))
    }

    fn backend(&self, bucket: &Bucket) -> Result<&dyn Backend> {
        self.backends.get(&bucket.backend).map(|backend| &**backend).ok_or_else(|| Code::NoSuchBucket.into())
    }

    fn locate(&self, place: &Place) -> Result<(&dyn Backend, ObjectId)> {
        Ok((
            self.backend(&place.bucket)?,
            ObjectId { bucket: place.bucket.source.clone(), key: place.key.clone() },
        ))
    }
}
