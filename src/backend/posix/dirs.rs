//! Making the directories that a key needs, and removing them again. Only a directory that we made is removed.

use std::ffi::{OsStr, OsString};
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use rustix::fs::{self, AtFlags, FileType, Mode, OFlags, RawDir, XattrFlags};
use rustix::io::Errno;

use super::confine::{self, BucketDir, present};
use super::layout::{MADE, OWN};
use super::ownership;
use super::volume::Volume;
use crate::config::Metadata;
use crate::model::object::FileOwnership;

const MADE_XATTR: &str = "user.bucketgate.made";

/// Calls `visit` with each entry of an open directory, until it returns `false`.
pub fn scan(dir: OwnedFd, mut visit: impl FnMut(&[u8], FileType) -> bool) -> rustix::io::Result<()> {
    let mut buffer = Vec::with_capacity(32 << 10);
    let mut entries = RawDir::new(dir, buffer.spare_capacity_mut());
    while let Some(entry) = entries.next() {
        // A directory that has been removed has no entries.
        let Some(entry) = present(entry)? else { break };
        let name = entry.file_name().to_bytes();
        if name != b"." && name != b".." && !visit(name, entry.file_type()) {
            break;
        }
    }
    Ok(())
}

/// Up to `limit` names in the directory at `path` beneath `dir`.
pub fn names(dir: impl AsFd, path: &Path, limit: usize) -> rustix::io::Result<Vec<OsString>> {
    let mut names = Vec::new();
    scan(confine::read_dir(dir, path)?, |name, _| {
        names.push(OsStr::from_bytes(name).to_owned());
        names.len() < limit
    })?;
    Ok(names)
}

/// The deepest directory that exists on the way to `path`. A new file starts there, so that it is on the right
/// filesystem and inherits the right group and default ACL.
pub fn nearest(bucket: &BucketDir, path: &Path) -> io::Result<OwnedFd> {
    if let Some(dir) = present(confine::open_dir(&bucket.fd, path))? {
        return Ok(dir);
    }
    let trail = bucket.trail(path)?;
    Ok(confine::open_dir(&bucket.fd, trail.as_ref().map_or(Path::new(""), |trail| trail.end()))?)
}

/// Opens the directory at `path`, making what is missing, and gives its real path. `None` if something else is
/// in the way. `NOENT` and `NOTDIR` mean that the tree changed meanwhile.
pub fn ensure(
    volume: &Volume,
    bucket: &BucketDir,
    path: &Path,
    files: FileOwnership,
) -> io::Result<Option<(OwnedFd, PathBuf)>> {
    if let Some(dir) = present(confine::open_dir(&bucket.fd, path))? {
        return Ok(Some((dir, path.to_owned())));
    }
    let Some(trail) = bucket.trail(path)? else { return Ok(None) };
    let mut real = trail.end().to_owned();
    let mut dir = confine::open_dir(&bucket.fd, &real)?;
    for name in &trail.missing {
        real.push(name);
        let mode = if real == Path::new(OWN) { 0o770 } else { 0o777 };
        let made = match fs::mkdirat(&dir, name, Mode::from(mode)) {
            Ok(()) => true,
            Err(Errno::EXIST) => false,
            Err(errno) => return Err(errno.into()),
        };
        let child = confine::open_dir(&dir, Path::new(name)).inspect_err(|_| {
            let _ = made.then(|| fs::unlinkat(&dir, name, AtFlags::REMOVEDIR));
        })?;
        if made
            && !real.starts_with(OWN)
            && let Err(error) = mark(volume, &child)
                .map_err(io::Error::from)
                .and_then(|()| ownership::of_directory(&dir, Path::new(name), files))
        {
            let _ = fs::unlinkat(&child, MADE, AtFlags::empty());
            let _ = fs::unlinkat(&dir, name, AtFlags::REMOVEDIR);
            return Err(error);
        }
        volume.sync_dir(&dir)?;
        dir = child;
    }
    Ok(Some((dir, real)))
}

/// Opens a directory of ours in a bucket, making what is missing.
pub fn ensure_own(volume: &Volume, bucket: &BucketDir, path: &Path) -> io::Result<OwnedFd> {
    let blocked = || io::Error::other("something that is not ours is in the way under .bucketgate");
    super::retry_races(|| ensure(volume, bucket, path, FileOwnership::default())?.ok_or_else(blocked))
        .map(|(dir, _)| dir)
}

fn mark(volume: &Volume, dir: &OwnedFd) -> rustix::io::Result<()> {
    let set = |dir| fs::fsetxattr(dir, MADE_XATTR, b"1", XattrFlags::empty());
    if volume.settings.metadata != Metadata::Sidecar
        && confine::read_dir(dir, Path::new("")).and_then(set).is_ok()
    {
        return Ok(());
    }
    let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
    fs::openat(dir, MADE, flags, Mode::from(0o666)).map(drop)
}

/// Removes the directory at the real path `path`, and those above it, for as long as each is ours and empty.
/// What cannot be removed stays: an empty directory is no key and no prefix.
pub fn prune(volume: &Volume, bucket: &BucketDir, path: &Path) {
    let mut held: Vec<(OwnedFd, &OsStr)> = Vec::new();
    for name in path {
        let Ok(dir) = confine::open_dir(held.last().map_or(&bucket.fd, |(dir, _)| dir), Path::new(name))
        else {
            break;
        };
        held.push((dir, name));
    }
    while let Some((dir, name)) = held.pop() {
        let parent = held.last().map_or(&bucket.fd, |(dir, _)| dir);
        if !matches!(
            remove_if_ours(volume, parent, name, &dir, path.starts_with(OWN)),
            Ok(true) | Err(Errno::NOENT)
        ) {
            break;
        }
    }
}

fn remove_if_ours(
    volume: &Volume,
    parent: &OwnedFd,
    name: &OsStr,
    dir: &OwnedFd,
    own: bool,
) -> rustix::io::Result<bool> {
    let dir = confine::read_dir(dir, Path::new(""))?;
    let remove = || fs::unlinkat(parent, name, AtFlags::REMOVEDIR);
    if own || fs::fgetxattr(&dir, MADE_XATTR, &mut [0u8; 8][..]).is_ok() {
        return remove().map(|()| true);
    }
    if fs::statat(&dir, MADE, AtFlags::SYMLINK_NOFOLLOW).is_err() || names(&dir, Path::new(""), 2)?.len() != 1
    {
        return Ok(false);
    }
    fs::unlinkat(&dir, MADE, AtFlags::empty())?;
    if remove().is_err() {
        return mark(volume, &dir).map(|()| false);
    }
    Ok(true)
}

/// Removes the entry `name` of `dir` and all beneath it, following no link.
pub fn remove_tree(dir: impl AsFd, name: &OsStr) -> rustix::io::Result<()> {
    /// Our own trees are shallower than this.
    const MAX_DEPTH: usize = 32;
    fn remove(dir: std::os::fd::BorrowedFd<'_>, name: &OsStr, depth: usize) -> rustix::io::Result<()> {
        match fs::unlinkat(dir, name, AtFlags::empty()) {
            Err(Errno::ISDIR | Errno::PERM) if depth < MAX_DEPTH => {}
            removed => return present(removed).map(drop),
        }
        let inner = confine::open_dir(dir, Path::new(name))?;
        for entry in names(&inner, Path::new(""), usize::MAX)? {
            remove(inner.as_fd(), &entry, depth + 1)?;
        }
        present(fs::unlinkat(dir, name, AtFlags::REMOVEDIR)).map(drop)
    }
    remove(dir.as_fd(), name, 0)
}
