//! What each operation means, one file for each family. Nothing here knows HTTP or a path on disk.

mod admit;
pub mod bucket;
pub mod copy;
pub mod delivery;
pub mod encryption;
pub mod explain;
pub mod features;
pub mod journal;
mod limits;
pub mod list;
pub mod multipart;
mod notify;
pub mod object;
pub mod replication;
mod resolve;
#[cfg(feature = "select")]
pub mod select;
pub mod settings;
pub mod sts;
pub mod tiering;
pub mod torrent;
pub mod versioning;
pub mod work;

use std::collections::BTreeMap;
use std::sync::Arc;

pub use self::admit::{Overlay, Requester, Trace, with_fact, with_tags};
use self::limits::Limits;
use self::resolve::Locations;
use crate::access::Place;
use crate::backend::cache::{Cached, Store};
use crate::backend::posix::Posix;
use crate::backend::s3::S3;
use crate::backend::{Backend, ObjectId};
use crate::catalog::{Bucket, Catalog};
use crate::config::{Config, Storage};
use crate::events::{Events, Poster};
use crate::model::{BucketName, Code, Result};
use crate::record::metrics;

/// A backend, and the cache around it.
struct Mounted {
    plain: Arc<dyn Backend>,
    cached: Option<Cached>,
}

/// One configuration, brought to life. A reload makes a new one; requests in flight finish on the old.
pub struct Service {
    pub config: Arc<Config>,
    pub catalog: Arc<Catalog>,
    pub cache: Option<Arc<Store>>,
    pub events: Events,
    pub limits: Limits,
    pub work: Arc<work::Work>,
    /// The webhook of each transform.
    pub webhooks: BTreeMap<BucketName, Poster>,
    pub torrents: Option<Arc<torrent::Torrents>>,
    backends: BTreeMap<Arc<str>, Mounted>,
    locations: Locations,
}

impl Service {
    /// Opens the catalog, the cache and the backends, keeping those of `previous` whose settings are the same.
    pub fn open(config: Config, previous: Option<&Self>) -> Result<Self, String> {
        let config = Arc::new(config);
        let cache = match (previous.and_then(|previous| previous.cache.clone()), &config.cache) {
            (Some(store), Some(settings)) if store.settings == *settings => Some(store),
            (Some(store), _)
                if store.settings.disk.is_some()
                    || previous
                        .is_some_and(|old| old.catalog.snapshot().buckets().any(|bucket| bucket.cached)) =>
            {
                return Err("[cache] changes only at a restart".into());
            }
            (_, settings) => settings
                .clone()
                .map(Store::open)
                .transpose()
                .map_err(|error| format!("the cache's dir: {error}"))?,
        };
        if config.database.is_some() && previous.is_none() {
            cache.iter().for_each(|cache| cache.doubt_all());
        }
        let mut backends = BTreeMap::new();
        for (name, wanted) in &config.backends {
            let same = |previous: &&Self| {
                previous.config.backends.get(name).is_some_and(|old| old.storage == wanted.storage)
            };
            let timer = metrics().backend_timer(name);
            let plain: Arc<dyn Backend> = match (previous.filter(same), &wanted.storage) {
                (Some(previous), _) => previous.backends[name].plain.clone(),
                (None, Storage::Posix(settings)) => Arc::new(
                    Posix::open(settings.clone(), timer)
                        .map_err(|error| format!("{}: {error}", settings.root.display()))?,
                ),
                (None, Storage::S3(settings)) => Arc::new(S3::open(settings.clone(), timer)?),
            };
            // Entries go by where the storage is, so that pointing a name elsewhere never serves the old bytes.
            let place = match &wanted.storage {
                Storage::Posix(settings) => settings.root.to_string_lossy().into(),
                Storage::S3(settings) => format!("{name} {}", settings.endpoint).into(),
            };
            let cached = cache
                .clone()
                .map(|store| Cached::new(place, plain.clone(), store, config.database.is_some()));
            backends.insert(name.clone(), Mounted { plain, cached });
        }
        let catalog = Catalog::open(config.clone(), previous.map(|previous| &*previous.catalog));
        let catalog = Arc::new(catalog.map_err(|error| error.to_string())?);
        let (events, limits) =
            (Events::open(&config, previous.map(|previous| &previous.events))?, Limits::new(&config));
        let kept = previous.and_then(|previous| previous.torrents.clone());
        let torrents = config
            .torrent
            .map(|settings| kept.unwrap_or_else(|| Arc::new(torrent::Torrents::new(&settings))));
        let work = previous.map_or_else(
            || Arc::new(work::Work::new(config.state.join("queues"))),
            |previous| previous.work.clone(),
        );
        let webhooks = config
            .transforms
            .iter()
            .map(|(name, transform)| Ok((name.clone(), Poster::new(&transform.webhook, transform.timeout)?)));
        Ok(Self {
            webhooks: webhooks.collect::<Result<_, String>>()?,
            config,
            work,
            torrents,
            events,
            limits,
            catalog,
            cache,
            backends,
            locations: Locations::new(),
        })
    }

    /// Opens a service for a command that only looks, leaving the cache and the queues to the gateway.
    pub fn inspect(config: Config) -> Result<Self, String> {
        Self::open(Config { cache: None, targets: Vec::new(), ..config }, None)
    }

    /// The name and the fault of each backend that cannot serve.
    pub async fn faults(&self) -> Vec<(&str, String)> {
        let checks = self
            .backends
            .iter()
            .map(async |(name, backend)| Some((&**name, backend.plain.check().await.err()?.to_string())));
        futures_util::future::join_all(checks).await.into_iter().flatten().collect()
    }

    /// The configured buckets whose directories are not there. An upstream is not asked.
    pub async fn missing_sources(&self) -> Result<Vec<Arc<Bucket>>> {
        let (catalog, mut missing) = (self.catalog.snapshot(), Vec::new());
        for bucket in self.config.buckets.keys().filter_map(|name| catalog.bucket(name)) {
            if self.created(bucket).await?.is_none() {
                missing.push(bucket.clone());
            }
        }
        Ok(missing)
    }

    fn mounted(&self, bucket: &Bucket) -> Result<&Mounted> {
        self.backends.get(&bucket.backend).ok_or_else(|| Code::NoSuchBucket.into())
    }

    /// A write goes through the cache also where it is another bucket that caches the same source.
    fn backend(&self, bucket: &Bucket) -> Result<&dyn Backend> {
        let mounted = self.mounted(bucket)?;
        Ok(mounted
            .cached
            .as_ref()
            .filter(|_| self.catalog.may_be_cached(bucket))
            .map_or(&*mounted.plain, |cached| cached))
    }

    fn locate(&self, place: &Place) -> Result<(&dyn Backend, ObjectId)> {
        Ok((
            self.backend(&place.bucket)?,
            ObjectId {
                bucket: place.bucket.source.clone(),
                key: place.key.clone(),
                version: place.version.clone(),
                versioning: place.bucket.settings.versioning,
            },
        ))
    }
}
