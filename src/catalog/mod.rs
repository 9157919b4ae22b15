//! Identities, bucket settings and usage. Requests read a snapshot in memory; changes go to the store, and every
//! gateway that shares the store picks them up.

mod backup;
mod bucket;
mod database;
pub mod devpay;
mod directory;
mod document;
mod files;
mod identity;
mod seal;
mod snapshot;
mod store;
mod token;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use tokio::sync::{Mutex, OwnedMutexGuard};

pub use self::bucket::{Bucket, BucketSettings, Origin};
pub use self::database::Database;
use self::document::Contents;
pub use self::document::{Change, StoredBucket, StoredKey, StoredPolicy, StoredUser};
use self::files::Files;
pub use self::identity::{Credential, Identity, Persona};
pub use self::seal::Seal;
pub use self::snapshot::Snapshot;
use self::store::Edit;
pub use self::store::{Duty, LEASE, Store};
pub use self::token::{BucketSession, Token};
use crate::config::Config;
use crate::model::{Code, Result, S3Error};

/// How often a running gateway looks for changes in a state directory.
const POLL: Duration = Duration::from_millis(200);
/// How long after a change every running gateway can be expected to have it.
pub const SETTLE: Duration = Duration::from_millis(300);

pub struct Catalog {
    config: Arc<Config>,
    pub store: Arc<dyn Store>,
    /// The store again, if it is a database.
    pub database: Option<Arc<Database>>,
    snapshot: ArcSwap<Snapshot>,
    opened: Instant,
    /// When the snapshot was last known to be the latest, in milliseconds since `opened`.
    confirmed: AtomicU64,
    /// Keeps this process's refreshes and changes in order, so that an older snapshot never replaces a newer.
    updating: Arc<Mutex<()>>,
    naming: Arc<Mutex<()>>,
}

/// While this is held, no other request at any gateway makes or removes a bucket.
pub struct Naming(Arc<dyn Store>, Option<OwnedMutexGuard<()>>);

impl Drop for Naming {
    fn drop(&mut self) {
        let (store, turn) = (self.0.clone(), self.1.take());
        tokio::task::spawn_blocking(move || (store.release(Duty::Naming), turn).0);
    }
}

/// Runs a job that blocks, off the threads that serve.
pub async fn blocking<T: Send + 'static>(job: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
    tokio::task::spawn_blocking(job).await.map_err(S3Error::internal)?
}

impl Catalog {
    /// Keeps the store of `previous`, which a reload cannot change. Blocks.
    pub fn open(config: Arc<Config>, previous: Option<&Self>) -> Result<Self> {
        let (store, database): (Arc<dyn Store>, _) = match (previous, &config.database) {
            (Some(previous), _) => (previous.store.clone(), previous.database.clone()),
            (None, None) => (Arc::new(Files::new(config.state.clone())), None),
            (None, Some(settings)) => Database::open(settings)
                .map(Arc::new)
                .map(|database| (database.clone() as _, Some(database)))?,
        };
        let snapshot =
            Snapshot::build(&config, store.load(None)?.unwrap_or_default()).map_err(S3Error::internal)?;
        Ok(Self {
            config,
            store,
            database,
            snapshot: ArcSwap::from_pointee(snapshot),
            opened: Instant::now(),
            confirmed: AtomicU64::new(0),
            updating: Arc::default(),
            naming: previous.map_or_else(Arc::default, |previous| previous.naming.clone()),
        })
    }

    pub fn snapshot(&self) -> Arc<Snapshot> {
        self.snapshot.load_full()
    }

    pub fn may_be_cached(&self, bucket: &Bucket) -> bool {
        bucket.cached || self.snapshot.load().cached.contains(&bucket.source)
    }

    /// How long ago the snapshot was last known to be the latest.
    pub fn age(&self) -> Duration {
        self.opened.elapsed().saturating_sub(Duration::from_millis(self.confirmed.load(Ordering::Relaxed)))
    }

    /// Fails once the database has been away for longer than the admin allows.
    pub fn check_fresh(&self) -> Result<()> {
        match &self.config.database {
            Some(settings) if self.age() > settings.max_stale => Err(Code::ServiceUnavailable
                .with("The gateway's database is not answering. Try again.")
                .because("the database has been away for longer than database.max_stale")),
            _ => Ok(()),
        }
    }

    /// Ends when it is time to look for changes again. After a look that `failed` that is soon.
    pub async fn next_look(&self, failed: bool) {
        match self.database.as_ref().zip(self.config.database.as_ref()) {
            Some((database, settings)) if !failed => {
                let _ =
                    tokio::time::timeout(settings.poll.min(settings.max_stale / 2), database.news()).await;
            }
            _ => tokio::time::sleep(POLL).await,
        }
    }

    /// Picks up what others have changed. If that cannot be read, the snapshot in force stays.
    pub async fn refresh(self: &Arc<Self>) -> Result<()> {
        self.exclusively(|catalog| {
            let asked = catalog.opened.elapsed();
            catalog.adopt(catalog.store.load(Some(&catalog.snapshot().contents))?)?;
            catalog.confirmed.store(asked.as_millis() as u64, Ordering::Relaxed);
            Ok(())
        })
        .await
    }

    /// Applies the changes that `edit` derives from the latest state, with all other writers held off.
    pub async fn change<F>(self: &Arc<Self>, edit: F) -> Result<()>
    where
        F: FnOnce(&Snapshot) -> Result<Vec<Change>> + Send + 'static,
    {
        self.exclusively(|catalog| {
            catalog.commit(|current| {
                let changes = edit(current)?;
                Ok(Edit {
                    contents: current.contents.with(&changes)?,
                    names: changes.into_iter().map(|change| change.name).collect(),
                    ledger: None,
                })
            })
        })
        .await
    }

    pub async fn naming(&self) -> Result<Naming> {
        let naming = Naming(self.store.clone(), Some(self.naming.clone().lock_owned().await));
        for _ in 0..LEASE.as_millis() / 10 {
            let store = self.store.clone();
            if blocking(move || store.claim(Duty::Naming)).await? {
                return Ok(naming);
            }
            tokio::time::sleep(Duration::from_millis(fastrand::u64(5..25))).await;
        }
        Err(Code::OperationAborted.with("Other buckets are being made or removed. Try again."))
    }

    /// Blocks.
    fn commit(&self, edit: impl FnOnce(&Snapshot) -> Result<Edit>) -> Result<()> {
        let (mut edit, mut next) = (Some(edit), None);
        self.store.change(&self.snapshot().contents, &mut |latest| {
            let edit = edit.take().ok_or(Code::InternalError)?(&*self.adopt(latest)?)?;
            // Built first: a change that the next start could not load is never stored.
            next = Some(Snapshot::build(&self.config, edit.contents.clone()).map_err(S3Error::internal)?);
            Ok(edit)
        })?;
        next.into_iter().for_each(|next| self.snapshot.store(Arc::new(next)));
        Ok(())
    }

    async fn exclusively(
        self: &Arc<Self>,
        job: impl FnOnce(&Self) -> Result<()> + Send + 'static,
    ) -> Result<()> {
        let turn = tokio::time::timeout(LEASE * 3, self.updating.clone().lock_owned()).await;
        let (catalog, turn) =
            (self.clone(), turn.map_err(|_| Code::SlowDown.error().because("the catalog is busy"))?);
        blocking(move || (job(&catalog), turn).0).await
    }

    /// Puts newer contents, if there are any, in force.
    fn adopt(&self, latest: Option<Contents>) -> Result<Arc<Snapshot>> {
        if let Some(contents) = latest {
            self.snapshot
                .store(Arc::new(Snapshot::build(&self.config, contents).map_err(S3Error::internal)?));
        }
        Ok(self.snapshot())
    }
}
