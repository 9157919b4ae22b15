//! The versions of a key other than its current one.
//!
//! They are the files of one directory under `.bucketgate/versions`, named `SEQUENCE.TIME.ID`: their order, when
//! they were moved there, and their version ids. A delete marker is an empty one. The current version stays the
//! plain file, so a key is absent exactly when that file is.

use std::os::fd::OwnedFd;
use std::path::PathBuf;

use rustix::fs::{self, AtFlags};

use super::confine::{self, BucketDir, present};
use super::read::{self, Found};
use super::volume::Volume;
use super::{dirs, layout, meta};
use crate::backend::ObjectId;
use crate::model::object::ObjectInfo;
use crate::model::time::{self, Timestamp};
use crate::model::version::{NULL, VersionId};
use crate::model::{Result, random_bytes};

/// A new id. It starts with the time, so that a listing can resume after a version that has since gone.
pub fn new_id() -> Result<String> {
    Ok(format!("{:016x}{}", Timestamp::now().as_nanosecond(), hex::encode(random_bytes::<8>()?)))
}

pub fn time_of(id: &str) -> Option<Timestamp> {
    Timestamp::from_nanosecond(i128::from_str_radix(id.get(..16)?, 16).ok()?).ok()
}

pub fn check_id(version: &VersionId) -> Result<&str> {
    let id = version.as_str();
    if id == NULL || (id.len() == 32 && id.bytes().all(|b| b.is_ascii_alphanumeric())) {
        Ok(id)
    } else {
        Err(VersionId::invalid(id))
    }
}

#[derive(Clone, Debug)]
pub struct Entry {
    pub name: String,
    sequence: u64,
    since: i64,
    pub id: String,
}

impl Entry {
    fn parse(name: &str) -> Option<Self> {
        let mut fields = name.splitn(3, '.');
        Some(Self {
            name: name.to_owned(),
            sequence: fields.next()?.parse().ok()?,
            since: fields.next()?.parse().ok()?,
            id: fields.next()?.to_owned(),
        })
    }
}

pub struct History {
    /// The directory, relative to the bucket.
    pub path: PathBuf,
    /// Newest first.
    pub entries: Vec<Entry>,
    /// What a crash between two steps left: second links to the current version, and markers above them.
    echoes: Vec<Entry>,
    last_sequence: u64,
}

impl History {
    pub fn read(bucket: &BucketDir, key: &str, current: Option<&Found>) -> Result<Self> {
        let path = layout::versions_path(key);
        let names = present(dirs::names(&bucket.fd, &path, usize::MAX))?.unwrap_or_default();
        let mut entries: Vec<Entry> = names.iter().filter_map(|name| Entry::parse(name.to_str()?)).collect();
        entries.sort_unstable_by_key(|entry| std::cmp::Reverse(entry.sequence));
        let last_sequence = entries.first().map_or(0, |entry| entry.sequence);
        let is_current = |entry: &Entry| {
            let same_file = |found: &Found| {
                fs::statat(&bucket.fd, path.join(&entry.name), AtFlags::SYMLINK_NOFOLLOW)
                    .is_ok_and(|stat| stat.st_ino == found.stat.st_ino)
            };
            current.is_some_and(|found| {
                entry.id == found.info.version_id() && (entry.id != NULL || same_file(found))
            })
        };
        // A marker above such a link never took effect, or its removal did.
        let left_over = entries.iter().rposition(is_current).map_or(0, |at| at + 1);
        let is_marker = |entry: &Entry| {
            read::open_at(bucket, key, &path.join(&entry.name))
                .is_ok_and(|found| found.is_some_and(|found| found.info.is_marker))
        };
        let (echoes, mut above): (Vec<_>, Vec<_>) =
            entries.drain(..left_over).partition(|entry| is_current(entry) || is_marker(entry));
        above.append(&mut entries);
        let mut entries = above;
        // A file that someone else put there is a null version too. Only the newest can go by that id.
        let mut null_taken = current.is_some_and(|found| found.info.version.is_none());
        for entry in entries.iter_mut().filter(|entry| entry.id == NULL) {
            if std::mem::replace(&mut null_taken, true) {
                entry.id =
                    format!("{:016x}{:016x}", entry.since.saturating_mul(1_000_000_000), entry.sequence);
            }
        }
        Ok(Self { path, entries, echoes, last_sequence })
    }

    pub fn position(&self, id: &str) -> Option<usize> {
        self.entries.iter().position(|entry| entry.id == id)
    }

    /// `None` if it has just been removed.
    pub fn open(&self, bucket: &BucketDir, key: &str, entry: &Entry) -> Result<Option<Found>> {
        Ok(read::open_at(bucket, key, &self.path.join(&entry.name))?.map(|found| {
            let (version, noncurrent_since) =
                (Some(entry.id.clone()).filter(|id| id != NULL), Some(time::clamped(entry.since, 0)));
            Found { info: ObjectInfo { version, noncurrent_since, ..found.info }, ..found }
        }))
    }

    /// The directory, made if need be, and the name for a new entry in it.
    pub fn next(&mut self, volume: &Volume, bucket: &BucketDir, id: &str) -> Result<(OwnedFd, String)> {
        let dir = dirs::ensure_own(volume, bucket, &self.path)?;
        self.last_sequence += 1;
        Ok((dir, format!("{:010}.{}.{id}", self.last_sequence, Timestamp::now().as_second())))
    }

    pub fn remove(&self, volume: &Volume, bucket: &BucketDir, name: &str) -> Result<()> {
        let Some(dir) = present(confine::open_dir(&bucket.fd, &self.path))? else { return Ok(()) };
        present(fs::unlinkat(&dir, name, AtFlags::empty()))?;
        volume.sync_dir(&dir)?;
        meta::remove_sidecar(&dir, name.as_ref());
        dirs::prune(volume, bucket, &self.path);
        Ok(())
    }

    /// Comes before every change. It removes the echoes, which would come to life once the version that they echo
    /// had gone, and writes down the ids of older null versions, which would be null again once the newest had.
    pub fn tidy(&mut self, volume: &Volume, bucket: &BucketDir, key: &str) -> Result<()> {
        std::mem::take(&mut self.echoes)
            .iter()
            .try_for_each(|echo| self.remove(volume, bucket, &echo.name))?;
        for at in 0..self.entries.len() {
            let entry = &self.entries[at];
            let Some(stem) = entry.name.strip_suffix(NULL).filter(|_| entry.id != NULL) else { continue };
            let Some(found) = self.open(bucket, key, entry)? else { continue };
            let (dir, name) = (confine::open_dir(&bucket.fd, &self.path)?, [stem, &entry.id].concat());
            found.copy_sidecar(volume, &dir, &name)?;
            fs::renameat(&dir, &entry.name, &dir, &name)?;
            volume.sync_dir(&dir)?;
            meta::remove_sidecar(&dir, entry.name.as_ref());
            self.entries[at].name = name;
        }
        Ok(())
    }
}

/// The version that a request names, or without one the current version or the delete marker that stands for it.
pub fn find_id(bucket: &BucketDir, id: &ObjectId) -> Result<Option<Found>> {
    let key = &*id.key;
    let wanted = id.version.as_ref().map(check_id).transpose()?;
    let is_wanted = |found: &Found| wanted.is_none_or(|id| id == found.info.version_id());
    let current = read::find(bucket, key)?;
    if current.as_ref().is_some_and(is_wanted) || (wanted.is_none() && id.versioning.is_none()) {
        return Ok(current);
    }
    let history = History::read(bucket, key, current.as_ref())?;
    let entry = wanted.map_or(Some(0), |id| history.position(id)).and_then(|at| history.entries.get(at));
    match entry.map(|entry| history.open(bucket, key, entry)).transpose()?.flatten() {
        Some(found) if wanted.is_some() || found.info.is_marker => Ok(Some(found)),
        // It may have become the current version while we looked.
        _ => Ok(read::find(bucket, key)?.filter(is_wanted)),
    }
}

/// Newest first, the current version among them.
pub fn recent(bucket: &BucketDir, key: &str, limit: usize) -> Result<Vec<ObjectInfo>> {
    let current = read::find(bucket, key)?;
    let history = History::read(bucket, key, current.as_ref())?;
    let older = history.entries.iter().filter_map(|entry| history.open(bucket, key, entry).transpose());
    current.map(Ok).into_iter().chain(older).take(limit).map(|found| Ok(found?.info)).collect()
}
