//! Identities and bucket settings. Requests read a snapshot in memory; changes go to the store, and every
//! gateway that shares the store picks them up.

mod bucket;
mod directory;
mod document;
mod identity;
mod snapshot;
mod store;
mod token;

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;

pub use self::bucket::{Bucket, BucketSettings, Origin};
pub use self::document::{Change, StoredBucket, StoredKey, StoredPolicy, StoredUser};
pub use self::identity::{Credential, Identity, Persona};
pub use self::snapshot::Snapshot;
use self::store::Store;

pub use self::token::Token;
use crate::config::{Config, ConfigError};
use crate::model::{Result, S3Error};

/// How often a running gateway looks for changes that others made.
pub const POLL: Duration = Duration::from_millis(200);
/// How long after a change every running gateway can be expected to have it.
pub const SETTLE: Duration = Duration::from_millis(300);

pub struct Catalog {
    config: Arc<Config>,
    store: Store,
    snapshot: ArcSwap<Snapshot>,
    /// Keeps this process's refreshes and changes in order, so that an older snapshot never replaces a newer.
    updating: Arc<tokio::sync::Mutex<()>>,
}

impl Catalog {
    pub fn open(config: Arc<Config>) -> Result<Self, ConfigError> {
        let store = Store::new(config.state.clone());
        let snapshot = Snapshot::build(&config, store.load(None)?)?;
        Ok(Self { config, store, snapshot: ArcSwap::from_pointee(snapshot), updating: Arc::default() })
    }

    pub fn snapshot(&self) -> Arc<Snapshot> {
        self.snapshot.load_full()
    }

    /// Picks up what others have changed. If that cannot be read, the snapshot in force stays.
    pub async fn refresh(self: &Arc<Self>) -> Result<()> {
        self.exclusively(|catalog| catalog.catch_up().map(drop)).await
    }

    /// Applies the changes that `edit` derives from the latest state, with all other writers held off.
    pub async fn change<F>(self: &Arc<Self>, edit: F) -> Result<()>
    where
        F: FnOnce(&Snapshot) -> Result<Vec<Change>> + Send + 'static,
    {
        self.exclusively(|catalog| {
            let _lock = catalog.store.lock().map_err(S3Error::internal)?;
            let current = catalog.catch_up()?;
            let changes = edit(&current)?;
            // Built first: a change that the next start could not load is never stored.
            let next = Snapshot::build(&catalog.config, current.contents.with(&changes)?)
                .map_err(S3Error::internal)?;
            for change in &changes {
                catalog.store.write(&change.name, &next.contents)?;
            }
            catalog.store.announce(&next.contents)?;
            catalog.snapshot.store(Arc::new(next));
            Ok(())
        })
        .await
    }

    async fn exclusively(
        self: &Arc<Self>,
        job: impl FnOnce(&Self) -> Result<()> + Send + 'static,
    ) -> Result<()> {
        let (catalog, turn) = (self.clone(), self.updating.clone().lock_owned().await);
        let job = move || {
            let _turn = turn;
            job(&catalog)
        };
        tokio::task::spawn_blocking(job).await.map_err(S3Error::internal)?
    }

    fn catch_up(&self) -> Result<Arc<Snapshot>> {
        let current = self.snapshot();
        if self.store.generation().map_err(S3Error::internal)? == current.contents.generation {
            return Ok(current);
        }
        let contents = self.store.load(Some(&current.contents)).map_err(S3Error::internal)?;
        let next = Arc::new(Snapshot::build(&self.config, contents).map_err(S3Error::internal)?);
        self.snapshot.store(next.clone());
        Ok(next)
    }
}
