//! Where records are kept: in the file's xattr, or in a sidecar where xattrs are missing or too small.

use std::fs::File;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};

use rustix::fs::{self, AtFlags, Mode, XattrFlags};
use rustix::io::Errno;

use super::confine::{self, Wait, present};
use super::layout::SIDECARS;
use super::staging::Staged;
use super::volume::Volume;
use crate::backend::record::{self, Record, Stamp};
use crate::config::Metadata;
use crate::model::Result;
use crate::sys;

pub const XATTR: &std::ffi::CStr = c"user.bucketgate";
const MAX_XATTR: usize = 64 << 10;
/// Room for two records of 10,000 parts each.
const MAX_SIDECAR: u64 = 2 << 20;

/// Reads a record through `get`, which is one of the `getxattr` calls.
pub fn read_xattr(
    get: impl Fn(&mut [u8]) -> rustix::io::Result<usize>,
) -> rustix::io::Result<Option<Record>> {
    let mut usual = [0; 512];
    match get(&mut usual) {
        Ok(length) => Ok(record::decode(&usual[..length])),
        Err(Errno::RANGE) => {
            let mut large = vec![0; MAX_XATTR];
            get(&mut large).map(|length| record::decode(&large[..length]))
        }
        Err(Errno::NODATA | Errno::OPNOTSUPP | Errno::NOSYS) => Ok(None),
        Err(errno) => Err(errno),
    }
}

/// Attaches a record to a file. `false` if it has to go in a sidecar.
pub fn write_xattr(volume: &Volume, file: &File, record: &Record) -> Result<bool> {
    if volume.settings.metadata == Metadata::Sidecar {
        return Ok(false);
    }
    match fs::fsetxattr(file, XATTR, &record::encode(record)?, XattrFlags::empty()) {
        Ok(()) => Ok(true),
        Err(Errno::NOSPC | Errno::TOOBIG | Errno::RANGE) => Ok(false),
        Err(Errno::OPNOTSUPP | Errno::NOSYS | Errno::PERM | Errno::ACCESS)
            if volume.settings.metadata == Metadata::Auto =>
        {
            Ok(false)
        }
        Err(errno) => Err(errno.into()),
    }
}

fn sidecar_path(file: &Path) -> PathBuf {
    let (dir, name) = confine::split(file);
    [dir.as_os_str(), SIDECARS.as_ref(), name].iter().collect()
}

/// Whether it is known, without waiting, that the file at `path` has no sidecar.
pub fn lacks_sidecar(dir: impl AsFd, path: &Path) -> bool {
    matches!(confine::stat(dir, &sidecar_path(path), Wait::Never), Err(Errno::NOENT))
}

/// The record in the sidecar of the file at `path` beneath `dir`: the one for this stamp, or else the newest.
pub fn read_sidecar(
    dir: impl AsFd,
    path: &Path,
    stamp: Stamp,
    wait: Wait,
) -> std::io::Result<Option<Record>> {
    let Some((file, stat)) = present(confine::open_regular(dir, &sidecar_path(path), wait))? else {
        return Ok(None);
    };
    if stat.st_size as u64 > MAX_SIDECAR {
        return Ok(None);
    }
    let bytes = sys::read_at(&file, 0, stat.st_size as usize, wait == Wait::Never)?;
    if bytes.len() < stat.st_size as usize {
        return Err(Errno::AGAIN.into());
    }
    let records: Vec<Record> = record::decode(&bytes).unwrap_or_default();
    let exact = records.iter().position(|record| record.stamp == stamp);
    let best = exact.or_else(|| records.iter().position(|record| record.stamp.describes(stamp)));
    // A sidecar outlives its file, and must not have another that took the name read as ciphertext.
    let is_anothers = |record: &Record| {
        record.stamp.size != stamp.size && {
            let said = record.clone().into_info();
            said.tier.is_none() && said.attributes.sealed().is_some()
        }
    };
    Ok(records.into_iter().nth(best.unwrap_or(0)).filter(|record| !is_anothers(record)))
}

/// Replaces the sidecar of the file at `path` beneath `dir`. Written before a file is replaced, and holding
/// the records of both the new file and the old, it is right whichever of them a crash leaves in place.
pub fn write_sidecar(volume: &Volume, dir: impl AsFd, path: &Path, records: &[Record]) -> Result<()> {
    let (parent, name) = confine::split(path);
    let parent = confine::open_dir(dir, parent)?;
    let bytes = record::encode(&records)?;
    super::retry_races(|| {
        match fs::mkdirat(&parent, SIDECARS, Mode::from(0o777)) {
            Ok(()) => volume.sync_dir(&parent)?,
            Err(Errno::EXIST) => {}
            Err(errno) => return Err(errno.into()),
        }
        let sidecars = confine::open_dir(&parent, Path::new(SIDECARS))?;
        let mut staged = Staged::named(sidecars.try_clone()?)?;
        staged.append(&bytes)?;
        volume.sync_file(&staged.file)?;
        staged.rename(&sidecars, name)?;
        volume.sync_dir(&sidecars)
    })?;
    Ok(())
}

/// Removes the sidecar of the file `name` in `dir`, and the sidecars' directory with its last entry.
pub fn remove_sidecar(dir: impl AsFd, name: &std::ffi::OsStr) {
    if let Ok(sidecars) = confine::open_dir(&dir, Path::new(SIDECARS)) {
        // A sidecar that stays behind is harmless: its stamp matches no file.
        let _ = fs::unlinkat(sidecars, name, AtFlags::empty());
    }
    let _ = fs::unlinkat(dir, SIDECARS, AtFlags::REMOVEDIR);
}
