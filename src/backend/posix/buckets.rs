//! Buckets: the directories in the root.

use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::Instant;

use rustix::fs::{self, AtFlags, FileType, Mode, StatxFlags};
use rustix::io::Errno;

use super::confine::{self, BucketDir};
use super::volume::Volume;
use super::{dirs, layout, ownership};
use crate::model::listing::ListQuery;
use crate::model::object::FileOwnership;
use crate::model::time::{self, Timestamp};
use crate::model::{BucketName, Code, Result};

/// A directory's birth time, or its mtime where the filesystem keeps none.
pub fn created(dir: impl AsFd) -> Result<Timestamp> {
    let stat = fs::statx(dir, "", AtFlags::EMPTY_PATH, StatxFlags::BTIME | StatxFlags::MTIME)?;
    let born = StatxFlags::from_bits_retain(stat.stx_mask).contains(StatxFlags::BTIME);
    let time = if born { stat.stx_btime } else { stat.stx_mtime };
    Ok(time::clamped(time.tv_sec, time.tv_nsec))
}

pub fn list(volume: &Volume) -> Result<Vec<(String, Timestamp)>> {
    let names = dirs::names(volume.root()?, Path::new(""), usize::MAX)?;
    let names = names.into_iter().filter_map(|name| name.into_string().ok());
    let describe = |name: String| {
        BucketName::new(&name).ok()?;
        let created = created(volume.find_bucket(&name).ok()??.fd).ok()?;
        Some((name, created))
    };
    Ok(names.filter_map(describe).collect())
}

pub fn create(volume: &Volume, name: &str, files: FileOwnership) -> Result<()> {
    let root = volume.root()?;
    match fs::mkdirat(&root, name, Mode::from(0o777)) {
        Err(Errno::EXIST) => {
            return Err(Code::BucketAlreadyExists.with("The name is taken in the backend's directory."));
        }
        made => made?,
    }
    ownership::of_directory(&root, Path::new(name), files.or(volume.settings.ownership)).inspect_err(
        |_| {
            let _ = fs::unlinkat(&root, name, AtFlags::REMOVEDIR);
        },
    )?;
    Ok(volume.sync_dir(root)?)
}

/// Removes a bucket that has no keys or versions, with its empty directories and unfinished uploads. Of a bucket that is a
/// symlink, only the link and our own files go.
pub fn delete(volume: &Volume, name: &str, due: Instant) -> Result<()> {
    let bucket = volume.bucket(name)?;
    if super::versions::page(volume, &bucket, &ListQuery::default(), None, due)?.truncated {
        return Err(Code::BucketNotEmpty.into());
    }
    let is_link =
        confine::kind(&fs::statat(&bucket.root, name, AtFlags::SYMLINK_NOFOLLOW)?) == FileType::Symlink;
    let leftovers = if is_link { Vec::new() } else { survey(&bucket)? };
    let removed = (|| {
        if let Some(own) = confine::present(confine::open_dir(&bucket.fd, Path::new(layout::OWN)))? {
            dirs::remove_tree(&own, confine::split(Path::new(layout::UPLOADS)).1)?;
            if is_link {
                confine::present(fs::unlinkat(
                    own,
                    confine::split(Path::new(layout::VERSIONED)).1,
                    AtFlags::empty(),
                ))?;
            }
        }
        // Nothing is removed wholesale, so an object that arrives meanwhile makes this fail and survives.
        for (path, flags) in leftovers.iter().rev() {
            let (parent, name) = confine::split(path);
            confine::present(
                confine::open_dir(&bucket.fd, parent).and_then(|dir| fs::unlinkat(dir, name, *flags)),
            )?;
        }
        fs::unlinkat(&bucket.root, name, if is_link { AtFlags::empty() } else { AtFlags::REMOVEDIR })
    })();
    match removed {
        Err(Errno::NOTEMPTY | Errno::EXIST) => Err(Code::BucketNotEmpty.into()),
        Err(Errno::BUSY) => Err(Code::AccessDenied.with("The bucket's directory is a mount point.")),
        removed => Ok(volume.sync_dir(removed.map(|()| &bucket.root)?)?),
    }
}

/// The directories and our own bookkeeping in a bucket without keys, parents first. Anything else is
/// somebody's, although it is no object, and keeps the bucket.
fn survey(bucket: &BucketDir) -> Result<Vec<(PathBuf, AtFlags)>> {
    let mut leftovers = Vec::new();
    let mut pending = vec![PathBuf::new()];
    while let Some(path) = pending.pop() {
        let dir = confine::open_dir(&bucket.fd, &path)?;
        for name in dirs::names(&dir, Path::new(""), usize::MAX)? {
            let Some(stat) = confine::present(fs::statat(&dir, &name, AtFlags::SYMLINK_NOFOLLOW))? else {
                continue;
            };
            let (entry, bytes) = (path.join(&name), name.as_bytes());
            let own = [layout::OWN, layout::MADE, layout::SIDECARS].iter().any(|own| name == *own)
                || bytes.starts_with(layout::TEMPORARY_PREFIX.as_bytes());
            let bookkeeping = own || path.ends_with(layout::SIDECARS) || path == Path::new(layout::OWN);
            match confine::kind(&stat) {
                _ if entry == Path::new(layout::UPLOADS) => {}
                FileType::Directory if own || !layout::is_hidden(bytes) => {
                    leftovers.push((entry.clone(), AtFlags::REMOVEDIR));
                    pending.push(entry);
                }
                FileType::RegularFile if bookkeeping => leftovers.push((entry, AtFlags::empty())),
                _ => {
                    return Err(
                        Code::BucketNotEmpty.with("The bucket's directory holds files that are not objects.")
                    );
                }
            }
        }
    }
    Ok(leftovers)
}
