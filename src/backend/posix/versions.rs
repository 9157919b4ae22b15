//! Changing and listing the versions of a key.
//!
//! Every change is ordered so that a crash between any two steps loses no version: one is linked into its new place
//! before it leaves its old one. All run under the key's lock.

use std::path::Path;
use std::time::Instant;

use rustix::fs::{self, AtFlags};
use rustix::io::Errno;

use super::confine::{self, BucketDir};
use super::history::{self, Entry, History};
use super::list::{Keys, Row};
use super::read::{self, Found, Home};
use super::staging::Staged;
use super::volume::Volume;
use super::write::{self, Sealed};
use super::{dirs, layout, meta};
use crate::backend::ObjectId;
use crate::backend::record::{Record, Stamp};
use crate::model::condition::WriteConditions;
use crate::model::listing::{ListQuery, Page};
use crate::model::object::{Attributes, ObjectInfo};
use crate::model::time::Timestamp;
use crate::model::version::{Deleted, NULL, VersionId, Versioning};
use crate::model::{Code, ETag, Result};

/// Notes on disk that a bucket has versions, for the requests and gateways that have not heard of it yet.
pub fn announce(volume: &Volume, bucket: &BucketDir) -> Result<()> {
    let (parent, name) = confine::split(Path::new(layout::VERSIONED));
    let dir = dirs::ensure_own(volume, bucket, parent)?;
    Staged::unnamed(dir.try_clone()?)?.rename(&dir, name)?;
    Ok(volume.sync_dir(dir)?)
}

/// Whether a change to `id` must keep versions. A key that passes a symlink to a directory is then refused: its
/// file is a version in another key's history, and under that key's locks.
pub fn apply_to(bucket: &BucketDir, id: &ObjectId) -> Result<bool> {
    let announced = || {
        confine::present(confine::open(
            &bucket.fd,
            Path::new(layout::VERSIONED),
            fs::OFlags::PATH,
            confine::Wait::Allowed,
        ))
    };
    if id.versioning.is_none() && announced()?.is_none() {
        return Ok(false);
    }
    match layout::plain_path(&id.key).map(|path| confine::open_dir(&bucket.fd, confine::split(&path).0)) {
        Some(Err(Errno::LOOP)) => Err(Code::AccessDenied
            .with("In a bucket with versions, a key cannot be changed through a symlink to a directory.")),
        _ => Ok(true),
    }
}

/// The id of a version that is written now.
pub fn next_version(id: &ObjectId) -> Result<Option<String>> {
    (id.versioning == Some(Versioning::Enabled)).then(history::new_id).transpose()
}

/// Adds a file of our own making to a history, and gives its name there.
fn add(
    volume: &Volume,
    bucket: &BucketDir,
    history: &mut History,
    info: &ObjectInfo,
    content: Option<&Found>,
) -> Result<String> {
    let (dir, name) = history.next(volume, bucket, info.version_id())?;
    let mut staged = Staged::unnamed(dir.try_clone()?)?;
    content
        .iter()
        .try_for_each(|found| staged.append_file(volume, &found.file, found.stat.st_size as u64))?;
    let mut sealed = write::seal(volume, staged, info, None)?;
    let publish = || {
        if !sealed.in_xattr {
            meta::write_sidecar(volume, &dir, Path::new(&name), &[sealed.record])?;
        }
        sealed.staged.link(&dir, name.as_ref())?;
        Result::<()>::Ok(volume.sync_dir(&dir)?)
    };
    publish().inspect_err(|_| drop(history.remove(volume, bucket, &name))).map(|()| name)
}

/// Puts the current version in its history, from where it shows once its plain path has been taken or removed.
/// Gives its name there. It is never renamed, since a failure or a crash after that would leave the key absent.
fn keep(
    volume: &Volume,
    bucket: &BucketDir,
    key: &str,
    history: &mut History,
    current: &Found,
) -> Result<String> {
    if !current.is_own_file(key) {
        return add(volume, bucket, history, &current.info, Some(current));
    }
    let (dir, name) = history.next(volume, bucket, current.info.version_id())?;
    let link = || {
        current.copy_sidecar(volume, &dir, &name)?;
        let (parent, own_name) = confine::split(&current.path);
        match fs::linkat(confine::open_dir(&bucket.fd, parent)?, own_name, &dir, &name, AtFlags::empty()) {
            // Another filesystem, one without hard links, a file that we may not link, or one that has just gone.
            Err(Errno::XDEV | Errno::OPNOTSUPP | Errno::NOSYS | Errno::PERM | Errno::NOENT) => {
                return Ok(false);
            }
            linked => linked?,
        }
        Result::<_>::Ok(volume.sync_dir(&dir).map(|()| true)?)
    };
    if link().inspect_err(|_| drop(history.remove(volume, bucket, &name)))? {
        return Ok(name);
    }
    meta::remove_sidecar(&dir, name.as_ref());
    add(volume, bucket, history, &current.info, Some(current))
}

/// A history that is ready for a new version.
pub struct Way {
    history: History,
    /// The null version that the new one displaces.
    displaced: Option<Entry>,
    /// The name under which the current version was kept, and its inode.
    kept: Option<(String, u64)>,
}

impl Way {
    /// Once the new version is in place.
    pub fn finish(self, volume: &Volume, bucket: &BucketDir) -> Result<()> {
        self.displaced.iter().try_for_each(|entry| self.history.remove(volume, bucket, &entry.name))
    }

    /// After a failure. A version that is still the current one does not stay in the history too.
    pub fn undo(&self, volume: &Volume, bucket: &BucketDir, key: &str) {
        if let Some((name, inode)) = &self.kept
            && matches!(read::find(bucket, key), Ok(Some(now)) if now.stat.st_ino == *inode)
        {
            let _ = self.history.remove(volume, bucket, name);
        }
    }
}

/// Makes way for a new version, null or not, of a key in a bucket with versioning.
pub fn make_way(
    volume: &Volume,
    bucket: &BucketDir,
    key: &str,
    current: Option<&Found>,
    null: bool,
) -> Result<Way> {
    let mut history = History::read(bucket, key, current)?;
    let displaced = history.position(NULL).filter(|_| null).map(|at| history.entries[at].clone());
    // A request can be older than the bucket's lock.
    let doomed = displaced.as_ref().map(|entry| history.open(bucket, key, entry)).transpose()?.flatten();
    for found in doomed.iter().chain(current.filter(|found| null && found.info.version.is_none())) {
        found.info.attributes.check_unlocked(false)?;
    }
    drop(doomed);
    history.tidy(volume, bucket, key)?;
    let kept = current
        .filter(|current| !null || current.info.version.is_some())
        .map(|current| {
            keep(volume, bucket, key, &mut history, current).map(|name| (name, current.stat.st_ino))
        })
        .transpose()?;
    Ok(Way { history, displaced, kept })
}

/// Tidies a key's history before its current version is changed where it lies.
pub fn tidy(volume: &Volume, bucket: &BucketDir, key: &str) -> Result<()> {
    History::read(bucket, key, read::find(bucket, key)?.as_ref())?.tidy(volume, bucket, key)
}

/// Hides a key behind a delete marker.
pub fn mark_deleted(
    volume: &Volume,
    bucket: &BucketDir,
    id: &ObjectId,
    current: Option<Found>,
) -> Result<Deleted> {
    let empty = ObjectInfo::new(0, Timestamp::now(), ETag::new(""), Attributes::default());
    let marker = ObjectInfo { version: next_version(id)?, is_marker: true, ..empty };
    let mut way = make_way(volume, bucket, &id.key, current.as_ref(), marker.version.is_none())?;
    drop(current);
    let hidden = add(volume, bucket, &mut way.history, &marker, None).and_then(|name| {
        write::remove_current(volume, bucket, &id.key).inspect_err(|_| {
            if matches!(read::find(bucket, &id.key), Ok(Some(_))) {
                let _ = way.history.remove(volume, bucket, &name);
            }
        })
    });
    hidden.inspect_err(|_| way.undo(volume, bucket, &id.key))?;
    way.finish(volume, bucket)?;
    Ok(Deleted { version: Some(marker.version_id().to_owned()), is_marker: true })
}

/// Makes an old version the current one, in place of any that is. `false` if it is a marker, which stays.
/// `at` is its place in the history; what is above it goes.
fn promote(
    volume: &Volume,
    bucket: &BucketDir,
    key: &str,
    history: &History,
    at: usize,
    replaced: Option<Record>,
) -> Result<bool> {
    let entry = history.entries.get(at);
    let opened = entry.map(|entry| history.open(bucket, key, entry)).transpose()?.flatten();
    let Some(found) = opened.filter(|found| !found.info.is_marker) else {
        return Ok(false);
    };
    let (dir, info) = (
        confine::open_dir(&bucket.fd, &history.path)?,
        ObjectInfo { noncurrent_since: None, ..found.info.clone() },
    );
    // A version that was null once has its id in its name alone, and is about to lose that name.
    let stored = read::open_at(bucket, key, &found.path)?;
    let lacks_id = stored.is_some_and(|stored| stored.info.version != info.version);
    let home = if lacks_id {
        write::record_in_place(volume, bucket, &found, &info).map(Some)
    } else {
        Ok(found.home)
    };
    let file = found.file.try_clone()?;
    let linked = home
        .ok()
        .and_then(|home| Some((Staged::second_link(dir, &history.entries[at].name, file).ok()?, home)));
    let sealed = match linked {
        Some((staged, home)) => Sealed {
            staged,
            record: Record::new(Stamp::of(&found.stat), &info),
            in_xattr: home != Some(Home::Sidecar),
        },
        None => {
            let mut staged = write::stage(volume, bucket, key, Default::default())?;
            staged.append_file(volume, &found.file, found.stat.st_size as u64)?;
            write::seal(volume, staged, &info, None)?
        }
    };
    drop(found);
    volume.sync_dir(write::place(volume, bucket, key, sealed, &info, replaced, false)?)?;
    history.entries[..=at]
        .iter()
        .try_for_each(|entry| history.remove(volume, bucket, &entry.name))
        .map(|()| true)
}

/// Destroys one version. If it was the newest, the one before it takes its place.
pub fn destroy(
    volume: &Volume,
    bucket: &BucketDir,
    key: &str,
    version: &VersionId,
    conditions: &WriteConditions,
) -> Result<Deleted> {
    let wanted = history::check_id(version)?;
    let check = |info: &ObjectInfo| {
        info.attributes
            .check_unlocked(conditions.bypass_governance)
            .and_then(|()| conditions.check(Some(info)))
    };
    let current = read::find(bucket, key)?;
    let mut history = History::read(bucket, key, current.as_ref())?;
    history.tidy(volume, bucket, key)?;
    let mut deleted = Deleted { version: Some(wanted.to_owned()), is_marker: false };
    if let Some(found) = current.as_ref().filter(|found| found.info.version_id() == wanted) {
        check(&found.info)?;
        let replaced = found.record();
        drop(current);
        if !promote(volume, bucket, key, &history, 0, Some(replaced))? {
            write::remove_current(volume, bucket, key)?;
        }
    } else if let Some(at) = history.position(wanted)
        && let Some(info) = history.open(bucket, key, &history.entries[at])?.map(|found| found.info)
    {
        deleted.is_marker = info.is_marker;
        let uncovers = at == 0 && info.is_marker && current.is_none();
        check(&ObjectInfo { noncurrent_since: info.noncurrent_since.filter(|_| !uncovers), ..info })?;
        if !(uncovers && promote(volume, bucket, key, &history, 1, None)?) {
            history.remove(volume, bucket, &history.entries[at].name)?;
        }
    }
    Ok(deleted)
}

/// Adds the versions of a key that follow `after` to a page. `false` once the page has overflowed.
fn list_key(
    bucket: &BucketDir,
    key: &str,
    after: Option<&str>,
    page: &mut Page<ObjectInfo>,
    limit: usize,
) -> Result<bool> {
    let current = match read::find(bucket, key) {
        Err(error) if error.code() == Code::AccessDenied => None,
        found => found?,
    };
    let history = History::read(bucket, key, current.as_ref())?;
    let mut ids = current
        .iter()
        .map(|found| found.info.version_id())
        .chain(history.entries.iter().map(|entry| entry.id.as_str()));
    let passed = after.and_then(|after| ids.position(|id| id == after)).map(|at| at + 1);
    let older_than = after.filter(|_| passed.is_none()).and_then(history::time_of);
    let live = current.is_some();
    let archived =
        history.entries.iter().enumerate().skip(passed.unwrap_or(0).saturating_sub(live.into())).map(
            |(at, entry)| {
                let info = history.open(bucket, key, entry)?.map(|found| found.info);
                Result::<_>::Ok(info.map(|info| {
                    if at == 0 && !live && info.is_marker {
                        ObjectInfo { noncurrent_since: None, ..info }
                    } else {
                        info
                    }
                }))
            },
        );
    for info in
        current.filter(|_| passed.is_none()).map(|found| Ok(Some(found.info))).into_iter().chain(archived)
    {
        let began = |info: &ObjectInfo| history::time_of(info.version_id()).unwrap_or(info.modified);
        let Some(info) = info?.filter(|info| older_than.is_none_or(|time| began(info) < time)) else {
            continue;
        };
        if page.count() == limit {
            return Ok(false);
        }
        page.entries.push((key.to_owned(), info));
    }
    Ok(true)
}

pub fn page(
    volume: &Volume,
    bucket: &BucketDir,
    query: &ListQuery,
    after_version: Option<&VersionId>,
    due: Instant,
) -> Result<Page<ObjectInfo>> {
    let mut page = Page::default();
    let resumes = query.after.starts_with(&query.prefix) && query.rollup(query.after.as_bytes()).is_none();
    let mut room = match after_version.map(history::check_id).transpose()?.filter(|_| resumes) {
        Some(after) => list_key(bucket, &query.after, Some(after), &mut page, query.limit)?,
        None => true,
    };
    let has_history = confine::present(confine::open_dir(&bucket.fd, Path::new(layout::VERSIONS)))?.is_some();
    let mut keys = Keys::new(volume, bucket, query, has_history, due)?;
    while room && let Some(row) = keys.next()? {
        match row {
            Row::Key(key, None) => room = list_key(bucket, &key, None, &mut page, query.limit)?,
            _ if page.count() == query.limit => room = false,
            Row::Key(key, Some(info)) => page.entries.push((key, *info)),
            Row::Prefix(prefix) => page.prefixes.push(prefix),
        }
    }
    Ok(Page { truncated: !room, ..page })
}
