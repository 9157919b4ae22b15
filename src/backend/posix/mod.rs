//! The POSIX backend. The directory is the truth: `root/bucket/a/b.txt` is the object `a/b.txt`, others may
//! change it while we run, and there is no index. `docs/semantics.md` states what a user sees.

mod assembly;
mod buckets;
mod confine;
mod dirs;
mod history;
mod layout;
mod list;
mod lock;
mod meta;
mod multipart;
mod ownership;
mod read;
mod receive;
mod recent;
mod relocate;
mod scan;
mod snapshot;
mod spread;
mod staging;
mod syncs;
mod versions;
mod volume;
mod walk;
mod write;

use std::io;
use std::sync::Arc;
use std::time::Instant;

use async_trait::async_trait;
use prometheus::Histogram;
use rustix::io::Errno;

#[cfg(any(test, feature = "fuzzing"))]
pub use self::layout::fuzz as fuzz_names;
pub use self::scan::{Finding, Scan};
use self::volume::Volume;
use super::pool::Pool;
use super::{Amendment, Backend, Object, ObjectId, Source, Uploads, Versions, Want};
use crate::config::PosixSettings;
use crate::model::condition::WriteConditions;
use crate::model::listing::{ListQuery, Page};
use crate::model::object::{Attributes, FileOwnership, ObjectInfo, Tier};
use crate::model::stream::ByteStream;
use crate::model::time::Timestamp;
use crate::model::upload::Upload;
use crate::model::version::{Deleted, VersionId, Versioning};
use crate::model::{Code, Result, S3Error};

/// How often a step is repeated when someone removes or replaces a directory under it.
const MAX_RACES: usize = 32;

fn retry_races<T>(mut step: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    let raced = |error: &io::Error| {
        matches!(Errno::from_io_error(error), Some(Errno::NOENT | Errno::NOTDIR | Errno::LOOP | Errno::STALE))
    };
    (1..MAX_RACES).map(|_| step()).find(|result| !result.as_ref().is_err_and(raced)).unwrap_or_else(step)
}

pub struct Posix {
    volume: Arc<Volume>,
    pool: Arc<Pool>,
}

impl Posix {
    pub fn open(settings: PosixSettings, timer: Histogram) -> io::Result<Self> {
        let pool = Pool::new(settings.threads, settings.timeout, timer)?;
        Ok(Self { volume: Arc::new(Volume::open(settings)?), pool: Arc::new(pool) })
    }

    fn run<T, F>(&self, job: F) -> impl Future<Output = Result<T>> + Send + use<T, F>
    where
        T: Send + 'static,
        F: FnOnce(&Volume) -> Result<T> + Send + 'static,
    {
        let volume = self.volume.clone();
        self.pool.run(move || job(&volume))
    }

    /// Runs a job that changes nothing, again if it met a stale handle: by then the client has dropped that.
    fn look<T, F>(&self, job: F) -> impl Future<Output = Result<T>> + Send + use<T, F>
    where
        T: Send + 'static,
        F: Fn(&Volume) -> Result<T> + Send + 'static,
    {
        self.run(move |volume| {
            job(volume).or_else(|error| {
                if error.code() == Code::ServiceUnavailable { job(volume) } else { Err(error) }
            })
        })
    }

    fn due(&self) -> Instant {
        Instant::now() + self.pool.deadline()
    }
}

#[async_trait]
impl Backend for Posix {
    async fn check(&self) -> Result<()> {
        self.run(Volume::check).await
    }

    async fn list_buckets(&self) -> Result<Vec<(String, Timestamp)>> {
        self.run(buckets::list).await
    }

    async fn find_bucket(&self, bucket: &Source) -> Result<Option<Timestamp>> {
        let name = bucket.clone();
        self.run(move |volume| {
            volume.find_bucket(&name)?.map(|bucket| buckets::created(bucket.fd)).transpose()
        })
        .await
    }

    async fn create_bucket(&self, bucket: &Source, files: FileOwnership) -> Result<()> {
        let name = bucket.clone();
        self.run(move |volume| buckets::create(volume, &name, files)).await
    }

    async fn delete_bucket(&self, bucket: &Source) -> Result<()> {
        let (name, due) = (bucket.clone(), self.due());
        self.run(move |volume| buckets::delete(volume, &name, due)).await
    }

    async fn list(&self, bucket: &Source, query: &ListQuery) -> Result<Page<ObjectInfo>> {
        let (name, query, due) = (bucket.clone(), query.clone(), self.due());
        self.look(move |volume| list::page(volume, &volume.bucket(&name)?, &query, due)).await
    }

    async fn open(&self, id: &ObjectId, want: Want<'_>) -> Result<Option<Object>> {
        let started = Instant::now();
        let mut found = id.version.is_none().then(|| read::find_at_once(&self.volume, id)).flatten();
        if found.is_some() {
            self.pool.observe(started);
        } else {
            let id = id.clone();
            found = self
                .look(move |volume| history::find_id(&volume.bucket(&id.bucket)?, &id))
                .await?
                .map(read::Found::hold);
        }
        if let Some((marker, _)) = found.take_if(|(found, _)| found.info.is_marker) {
            let error = S3Error::behind_marker(marker.info.version_id(), id.version.is_some());
            self.pool.discard(marker.file);
            return if want.markers { Err(error) } else { Ok(None) };
        }
        Ok(found.map(|(found, device)| found.into_object(device, &self.volume, &self.pool, id)))
    }

    async fn put(
        &self,
        id: &ObjectId,
        body: &mut Upload<'_>,
        attributes: Attributes,
        conditions: WriteConditions,
    ) -> Result<ObjectInfo> {
        let (target, id, files) = (id.clone(), id.clone(), attributes.file);
        let start =
            move |volume: &Volume| write::stage(volume, &volume.bucket(&target.bucket)?, &target.key, files);
        let received = self.receive_sealing(body, &attributes, 0, start).await?;
        let (size, etag, checksum) = body.summary()?;
        let etag = attributes.sealed().map_or(etag.clone(), |how| how.disguise(etag));
        // The checksum that nobody asked for would tell of the content.
        let checksum =
            Some(checksum).filter(|_| attributes.sealed().is_none() || body.claims().algorithm.is_some());
        let info = ObjectInfo { checksum, ..ObjectInfo::new(size, Timestamp::now(), etag, attributes) };
        let started = Instant::now();
        if let Some(small) = received.small().filter(|_| id.versioning.is_none())
            && write::put_at_once(&self.volume, &id, small, &info, &conditions)?
        {
            self.pool.observe(started);
            return Ok(info);
        }
        self.run(move |volume| {
            let staged = received.finish(volume)?;
            write::publish(volume, &volume.bucket(&id.bucket)?, &id, staged, info, &conditions)
        })
        .await
    }

    async fn amend(
        &self,
        id: &ObjectId,
        conditions: WriteConditions,
        change: Amendment,
    ) -> Result<ObjectInfo> {
        let id = id.clone();
        self.run(move |volume| write::amend(volume, &id, &conditions, change)).await
    }

    async fn delete(&self, id: &ObjectId, conditions: WriteConditions) -> Result<Deleted> {
        let id = id.clone();
        self.run(move |volume| write::delete(volume, &id, &conditions)).await
    }

    async fn relocate(
        &self,
        id: &ObjectId,
        known: Arc<ObjectInfo>,
        tier: Option<Tier>,
        bytes: &mut dyn ByteStream,
    ) -> Result<()> {
        let (target, id) = (id.clone(), id.clone());
        let start = move |volume: &Volume| {
            write::stage(volume, &volume.bucket(&target.bucket)?, &target.key, Default::default())
        };
        let received = self.receive(bytes, start).await?;
        self.run(move |volume| relocate::swap(volume, &id, &known, tier, received.finish(volume)?)).await
    }

    fn versions(&self) -> &dyn Versions {
        self
    }

    fn uploads(&self) -> &dyn Uploads {
        self
    }
}

#[async_trait]
impl Versions for Posix {
    async fn recent(&self, id: &ObjectId, limit: usize) -> Result<Vec<ObjectInfo>> {
        let id = id.clone();
        self.run(move |volume| history::recent(&volume.bucket(&id.bucket)?, &id.key, limit)).await
    }

    async fn set_versioning(&self, bucket: &Source, _: Versioning) -> Result<()> {
        let name = bucket.clone();
        self.run(move |volume| versions::announce(volume, &volume.bucket(&name)?)).await
    }

    async fn list(
        &self,
        bucket: &Source,
        query: &ListQuery,
        after_version: Option<&VersionId>,
    ) -> Result<Page<ObjectInfo>> {
        let (name, query, after, due) = (bucket.clone(), query.clone(), after_version.cloned(), self.due());
        self.look(move |volume| versions::page(volume, &volume.bucket(&name)?, &query, after.as_ref(), due))
            .await
    }
}
