//! Changing objects: publishing a staged file, amending a record, deleting. Each holds the key's lock.

use std::io;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};

use bytes::Bytes;
use rustix::fs::{self, AtFlags, FileType, Timespec, Timestamps};
use rustix::io::Errno;

use super::confine::{self, BucketDir, Wait, present};
use super::lock::KeyLock;
use super::read::{Found, Home};
use super::staging::Staged;
use super::volume::Volume;
use super::{dirs, history, layout, meta, read, retry_races, versions};
use crate::backend::record::{Record, Stamp};
use crate::backend::{Amendment, ObjectId};
use crate::model::condition::WriteConditions;
use crate::model::object::{FileOwnership, ObjectInfo};
use crate::model::time::Timestamp;
use crate::model::version::{Deleted, VersionId};
use crate::model::{Code, Result};

/// The coarsest clock that a filesystem is expected to have, in seconds.
const COARSEST_TICK: i64 = 2;

/// Starts the file that will become `key`.
pub fn stage(volume: &Volume, bucket: &BucketDir, key: &str, files: FileOwnership) -> Result<Staged> {
    let path = layout::plain_path(key).unwrap_or_default();
    Ok(retry_races(|| Staged::unnamed(dirs::nearest(bucket, confine::split(&path).0)?))?
        .owned(files.or(volume.settings.ownership))?)
}

/// A file that is ready to be published.
pub struct Sealed {
    pub staged: Staged,
    pub record: Record,
    pub in_xattr: bool,
}

/// Gives the file an mtime that no later write by anyone else can have, attaches the record and syncs.
///
/// The kernel stamps writes with a coarse clock, so a time from the fine one is such an mtime. Where the
/// filesystem itself is coarse, a time in the past is.
pub fn seal(volume: &Volume, staged: Staged, info: &ObjectInfo, unlike: Option<Stamp>) -> Result<Sealed> {
    let set_time = |stamp: Stamp| {
        let time = Timespec { tv_sec: stamp.seconds, tv_nsec: stamp.nanoseconds.into() };
        match fs::futimens(&staged.file, &Timestamps { last_access: time, last_modification: time }) {
            // A server that maps users may not let us set times; the stamp is then the time that it chose.
            Ok(()) | Err(Errno::PERM | Errno::ACCESS | Errno::NOSYS | Errno::OPNOTSUPP) => {}
            Err(errno) => return Err(errno),
        }
        fs::fstat(&staged.file).map(|stat| Stamp::of(&stat))
    };
    let earlier = |stamp: Stamp| Stamp { seconds: stamp.seconds - COARSEST_TICK, ..stamp };
    // First, since bytes that reach the server later would move the mtime again.
    let remote = volume.flush(&staged.file)?;
    let mut stamp = set_time(Stamp::at(info.file_size(), info.modified))?;
    if stamp.nanoseconds % 1_000_000 == 0 {
        stamp = set_time(earlier(stamp))?;
    }
    if unlike == Some(stamp) {
        stamp = set_time(earlier(stamp))?;
    }
    if stamp.size != info.file_size() {
        return Err(io::Error::other("the filesystem holds another number of bytes than were written").into());
    }
    let record = Record::new(stamp, info);
    let in_xattr = meta::write_xattr(volume, &staged.file, &record)?;
    if remote || volume.is_durable() {
        volume.sync_file(&staged.file)?;
    }
    Ok(Sealed { staged, record, in_xattr })
}

/// A name in a directory, which an object holds or can take.
struct Slot {
    dir: OwnedFd,
    /// The real path of the name.
    path: PathBuf,
    occupied: bool,
}

impl Slot {
    /// `None` if what is there is not an object, and so not ours to replace or remove.
    fn new(bucket: &BucketDir, dir: OwnedFd, path: PathBuf) -> io::Result<Option<Self>> {
        let Some(stat) = present(fs::statat(&dir, confine::split(&path).1, AtFlags::SYMLINK_NOFOLLOW))?
        else {
            return Ok(Some(Self { dir, path, occupied: false }));
        };
        let reached = match confine::kind(&stat) {
            FileType::Symlink => bucket.follow(&path)?.map(|(_, stat)| confine::kind(&stat)),
            kind => Some(kind),
        };
        Ok((reached == Some(FileType::RegularFile)).then_some(Self { dir, path, occupied: true }))
    }

    fn prepare(
        volume: &Volume,
        bucket: &BucketDir,
        path: &Path,
        files: FileOwnership,
    ) -> io::Result<Option<Self>> {
        let (parent, name) = confine::split(path);
        match dirs::ensure(volume, bucket, parent, files)? {
            Some((dir, real)) => Self::new(bucket, dir, real.join(name)),
            None => Ok(None),
        }
    }

    /// The slot at `path`, if an object is in it.
    fn holding(bucket: &BucketDir, path: &Path) -> io::Result<Option<Self>> {
        let (parent, name) = confine::split(path);
        let (dir, real) = match confine::open_dir(&bucket.fd, parent) {
            Err(Errno::LOOP) => match bucket.real_dir(parent)? {
                Some(real) => (confine::open_dir(&bucket.fd, &real), real),
                None => return Ok(None),
            },
            dir => (dir, parent.to_owned()),
        };
        let Some(dir) = present(dir)? else { return Ok(None) };
        Ok(Self::new(bucket, dir, real.join(name))?.filter(|slot| slot.occupied))
    }
}

/// Writes a small object on the caller's thread, if nothing needs a sync, its directory is local and in memory,
/// and nobody else holds its key. `false` if it has to go to the pool.
pub fn put_at_once(
    volume: &Volume,
    id: &ObjectId,
    body: &[Bytes],
    info: &ObjectInfo,
    conditions: &WriteConditions,
) -> Result<bool> {
    let Some(path) = layout::plain_path(&id.key).filter(|_| !volume.is_durable()) else { return Ok(false) };
    let Some(bucket) = volume.bucket_at_once(&id.bucket) else { return Ok(false) };
    let (parent, name) = confine::split(&path);
    let dir = confine::open(&bucket.fd, parent, fs::OFlags::PATH | fs::OFlags::DIRECTORY, Wait::Never);
    let Some(staged) = dir.ok().and_then(|dir| Staged::unnamed(dir).ok()) else { return Ok(false) };
    let mut staged = staged.owned(info.attributes.file.or(volume.settings.ownership))?;
    staged.append_all(volume, body)?;
    let mut sealed = seal(volume, staged, info, None)?;
    // Making a key that has no file anywhere replaces nothing, so `link` alone settles any race.
    let no_escaped_keys =
        || matches!(confine::open_dir(&bucket.fd, Path::new(layout::ESCAPED_KEYS)), Err(Errno::NOENT));
    if sealed.in_xattr && conditions.is_empty() && no_escaped_keys() && sealed.staged.link_in_place(name) {
        return Ok(true);
    }
    let Ok(lock) = KeyLock::take(&bucket, id, Wait::Never) else { return Ok(false) };
    commit(volume, &bucket, id, (sealed, lock), info, conditions, versions::apply_to(&bucket, id)?)
        .map(|()| true)
}

/// Makes a staged file the object `id`.
pub fn publish(
    volume: &Volume,
    bucket: &BucketDir,
    id: &ObjectId,
    staged: Staged,
    mut info: ObjectInfo,
    conditions: &WriteConditions,
) -> Result<ObjectInfo> {
    (info.modified, info.version) = (Timestamp::now(), versions::next_version(id)?);
    if let Some(original) = info.attributes.original.take() {
        let is_ours = |id: &String| VersionId::new(id).is_ok_and(|id| history::check_id(&id).is_ok());
        (info.modified, info.etag) = (original.modified, original.etag.clone());
        info.version = info.version.map(|fresh| original.version.clone().filter(is_ours).unwrap_or(fresh));
        // Encrypted bytes are laid out by their parts, and these were written whole.
        if info.attributes.sealed().is_none() {
            (info.parts, info.checksum) = (original.parts.clone(), original.checksum.or(info.checksum));
        }
    }
    let sealed = seal(volume, staged, &info, None)?;
    let lock = KeyLock::take(bucket, id, Wait::Allowed)?;
    commit(volume, bucket, id, (sealed, lock), &info, conditions, versions::apply_to(bucket, id)?)?;
    Ok(info)
}

fn commit(
    volume: &Volume,
    bucket: &BucketDir,
    id: &ObjectId,
    (sealed, lock): (Sealed, KeyLock),
    info: &ObjectInfo,
    conditions: &WriteConditions,
    versioned: bool,
) -> Result<()> {
    let mut current = None;
    let blind = !versioned && conditions.is_empty();
    if !blind || !sealed.in_xattr {
        current = match read::find(bucket, &id.key) {
            // A file that we may not read can still be replaced.
            Err(error) if blind && error.code() == Code::AccessDenied => None,
            found => found?,
        };
        conditions.check(current.as_ref().map(|found| &found.info))?;
    }
    let make_way = || versions::make_way(volume, bucket, &id.key, current.as_ref(), info.version.is_none());
    let way = versioned.then(make_way).transpose()?;
    // The file is closed here: NFS keeps one that is replaced while open, under a `.nfs` name.
    let previous = current.map(|found| found.record());
    let dir = place(volume, bucket, &id.key, sealed, info, previous, conditions.must_create())
        .inspect_err(|_| way.iter().for_each(|way| way.undo(volume, bucket, &id.key)))?;
    if let Some(way) = way {
        volume.sync_dir(&dir)?;
        return way.finish(volume, bucket);
    }
    drop(lock);
    Ok(volume.sync_dir(&dir)?)
}

/// Gives a sealed file the path of `key`, in place of the object that `previous` describes. The directory that it
/// returns is still to be synced.
pub fn place(
    volume: &Volume,
    bucket: &BucketDir,
    key: &str,
    sealed: Sealed,
    info: &ObjectInfo,
    previous: Option<Record>,
    exclusive: bool,
) -> Result<OwnedFd> {
    let (plain, escaped) = (layout::plain_path(key), layout::escaped_path(key));
    let placing = Placing { volume, bucket, info, previous, exclusive };
    let placed = placing.place(sealed, plain.as_deref(), &escaped).inspect_err(|_| {
        for path in plain.iter().chain([&escaped]) {
            dirs::prune(volume, bucket, confine::split(path).0);
        }
    })?;
    if placed.path != escaped
        && let Some(twin) = Slot::holding(bucket, &escaped)?
    {
        volume.sync_dir(&placed.dir)?;
        remove(volume, bucket, &twin)?;
    }
    Ok(placed.dir)
}

struct Placing<'a> {
    volume: &'a Volume,
    bucket: &'a BucketDir,
    info: &'a ObjectInfo,
    /// The record of the object that is being replaced, where it was looked up.
    previous: Option<Record>,
    exclusive: bool,
}

impl Placing<'_> {
    fn place(&self, mut sealed: Sealed, plain: Option<&Path>, escaped: &Path) -> Result<Slot> {
        let files = self.info.attributes.file.or(self.volume.settings.ownership);
        let unlike = self.previous.as_ref().map(|record| record.stamp);
        // A sidecar tells the new file from the old by their stamps alone.
        if !sealed.in_xattr && unlike == Some(sealed.record.stamp) {
            sealed = seal(self.volume, sealed.staged, self.info, unlike)?;
        }
        for _ in 0..super::MAX_RACES {
            let slot = retry_races(|| {
                for path in plain.into_iter().chain([escaped]) {
                    if let Some(slot) = Slot::prepare(self.volume, self.bucket, path, files)? {
                        return Ok(slot);
                    }
                }
                Err(io::Error::other("something that is not ours is in the way under .bucketgate"))
            })?;
            let name = confine::split(&slot.path).1;
            if !sealed.in_xattr {
                let records: Vec<Record> =
                    [&sealed.record].into_iter().chain(&self.previous).cloned().collect();
                match meta::write_sidecar(self.volume, &slot.dir, Path::new(name), &records) {
                    Err(_) if fs::fstat(&slot.dir).map_or(true, |dir| dir.st_nlink == 0) => continue,
                    Err(error) if !slot.occupied => {
                        meta::remove_sidecar(&slot.dir, name);
                        return Err(error);
                    }
                    written => written?,
                }
            }
            let moved = match self.exclusive || (!slot.occupied && !sealed.staged.has_name()) {
                true => sealed.staged.link(&slot.dir, name),
                false => sealed.staged.rename(&slot.dir, name),
            };
            let keeps_sidecar = if moved.is_ok() { !sealed.in_xattr } else { slot.occupied };
            if !keeps_sidecar && (slot.occupied || !sealed.in_xattr) {
                meta::remove_sidecar(&slot.dir, name);
            }
            match moved {
                Ok(()) => return Ok(slot),
                Err(Errno::EXIST)
                    if self.exclusive && read::open_at(self.bucket, "", &slot.path)?.is_some() =>
                {
                    return Err(Code::PreconditionFailed.error().detail("Condition", "If-None-Match"));
                }
                Err(Errno::XDEV) => {
                    sealed = seal(self.volume, sealed.staged.copy_to(slot.dir, files)?, self.info, unlike)?
                }
                // The directory was pruned, or a directory took the name, since we looked.
                Err(Errno::NOENT | Errno::ISDIR | Errno::EXIST | Errno::STALE) => {}
                Err(errno) => return Err(errno.into()),
            }
        }
        Err(Code::ServiceUnavailable.error().because("the directory kept changing during the write"))
    }
}

fn remove(volume: &Volume, bucket: &BucketDir, slot: &Slot) -> Result<()> {
    let (parent, name) = confine::split(&slot.path);
    present(fs::unlinkat(&slot.dir, name, AtFlags::empty()))?;
    volume.sync_dir(&slot.dir)?;
    meta::remove_sidecar(&slot.dir, name);
    dirs::prune(volume, bucket, parent);
    Ok(())
}

pub fn delete(volume: &Volume, id: &ObjectId, conditions: &WriteConditions) -> Result<Deleted> {
    let bucket = volume.bucket(&id.bucket)?;
    let _lock = KeyLock::take(&bucket, id, Wait::Allowed)?;
    let versioned = versions::apply_to(&bucket, id)?;
    if let Some(version) = &id.version {
        return versions::destroy(volume, &bucket, &id.key, version, conditions);
    }
    if !conditions.is_empty() || versioned {
        let current = read::find(&bucket, &id.key)?;
        current.iter().try_for_each(|current| conditions.check(Some(&current.info)))?;
        if versioned {
            return versions::mark_deleted(volume, &bucket, id, current);
        } else if current.is_none() {
            return Ok(Deleted::default());
        }
    }
    remove_current(volume, &bucket, &id.key).map(|()| Deleted::default())
}

pub fn remove_current(volume: &Volume, bucket: &BucketDir, key: &str) -> Result<()> {
    // The escaped file goes first, or it would show for a moment once the plain one had gone.
    for path in [layout::escaped_path(key)].into_iter().chain(layout::plain_path(key)) {
        if let Some(slot) = Slot::holding(bucket, &path)? {
            remove(volume, bucket, &slot)?;
        }
    }
    Ok(())
}

pub fn amend(
    volume: &Volume,
    id: &ObjectId,
    conditions: &WriteConditions,
    change: Amendment,
) -> Result<ObjectInfo> {
    let bucket = volume.bucket(&id.bucket)?;
    let lock = KeyLock::take(&bucket, id, Wait::Allowed)?;
    if versions::apply_to(&bucket, id)? {
        versions::tidy(volume, &bucket, &id.key)?;
    }
    let mut found =
        history::find_id(&bucket, id)?.filter(|found| !found.info.is_marker).ok_or(Code::NoSuchKey)?;
    conditions.check(Some(&found.info))?;

    change(&mut found.info)?;

    // A record belongs to a file. Where other names share that file, this key gets a file of its own.
    if !found.is_own_file(&id.key) && found.info.noncurrent_since.is_none() {
        let mut staged = stage(volume, &bucket, &id.key, found.info.attributes.file)?;
        staged.append_file(volume, &found.file, found.stat.st_size as u64)?;
        drop(found.file);
        commit(
            volume,
            &bucket,
            id,
            (seal(volume, staged, &found.info, None)?, lock),
            &found.info,
            &WriteConditions::default(),
            false,
        )?;
        return Ok(found.info);
    }
    record_in_place(volume, &bucket, &found, &found.info)?;
    Ok(found.info)
}

/// Gives a file that stays where it is a new record, and says where that went.
pub fn record_in_place(
    volume: &Volume,
    bucket: &BucketDir,
    found: &Found,
    info: &ObjectInfo,
) -> Result<Home> {
    let record = Record::new(Stamp::of(&found.stat), info);
    let in_xattr = meta::write_xattr(volume, &found.file, &record)?;
    if !in_xattr {
        meta::write_sidecar(volume, &bucket.fd, &found.path, &[record])?;
        // An xattr would win over the sidecar.
        if fs::fgetxattr(&found.file, meta::XATTR, &mut [0u8; 0][..]).is_ok() {
            fs::fremovexattr(&found.file, meta::XATTR)?;
        }
    }
    volume.sync_file(&found.file)?;
    Ok(if in_xattr { Home::Xattr } else { Home::Sidecar })
}
