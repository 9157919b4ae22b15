//! Replacing a version's file with an empty one that says where its bytes went, and the other way round.

use std::fs::File;
use std::path::Path;

use rustix::fs::{self, Gid, Mode, Uid, XattrFlags};

use super::confine::{self, Wait};
use super::lock::KeyLock;
use super::staging::Staged;
use super::volume::Volume;
use super::{history, meta, versions, write};
use crate::backend::ObjectId;
use crate::backend::record::{Record, Stamp};
use crate::model::object::{ObjectInfo, Tier};
use crate::model::{Code, Result};

/// Carries over the owner, the mode and the xattrs of others, ACLs among them, as far as we may.
fn inherit(new: &File, old: &File, stat: &fs::Stat) -> rustix::io::Result<()> {
    let (mut names, mut value) = (vec![0; 64 << 10], vec![0; 64 << 10]);
    let length = fs::flistxattr(old, &mut names[..]).unwrap_or(0);
    for name in names[..length]
        .split(|byte| *byte == 0)
        .filter(|name| !name.is_empty() && *name != meta::XATTR.to_bytes())
    {
        let _ = fs::fgetxattr(old, name, &mut value[..])
            .and_then(|length| fs::fsetxattr(new, name, &value[..length], XattrFlags::empty()));
    }
    fs::fchmod(new, Mode::from(stat.st_mode & 0o777))?;
    fs::fchown(new, Some(Uid::from_raw(stat.st_uid)), Some(Gid::from_raw(stat.st_gid)))
}

pub fn swap(
    volume: &Volume,
    id: &ObjectId,
    known: &ObjectInfo,
    tier: Option<Tier>,
    staged: Staged,
) -> Result<()> {
    let bucket = volume.bucket(&id.bucket)?;
    let _lock = KeyLock::take(&bucket, id, Wait::Allowed)?;
    versions::tidy(volume, &bucket, &id.key)?;
    let same = |info: &ObjectInfo| {
        (&info.etag, info.modified, &info.tier) == (&known.etag, known.modified, &known.tier)
    };
    let found =
        history::find_id(&bucket, id)?.filter(|found| same(&found.info)).ok_or(Code::OperationAborted)?;
    if !found.is_own_file(&id.key) {
        return Err(Code::InvalidObjectState.with("A file that has other names is not moved."));
    }
    if found.stat.st_size as u64 != found.info.file_size() {
        return Err(Code::InvalidObjectState.with("A file that is not as its record says is not moved."));
    }
    inherit(&staged.file, &found.file, &found.stat).map_err(|errno| {
        Code::InvalidObjectState.with("The file's owner cannot be kept, so it is not moved.").because(errno)
    })?;
    let stamp = Stamp::of(&found.stat);
    let mut sealed = write::seal(
        volume,
        staged,
        &ObjectInfo { tier: tier.map(Box::new), ..found.info.clone() },
        Some(stamp),
    )?;
    let (parent, name) = confine::split(&found.path);
    let dir = confine::open_dir(&bucket.fd, parent)?;
    if !sealed.in_xattr {
        meta::write_sidecar(
            volume,
            &dir,
            Path::new(name),
            &[sealed.record, Record::new(stamp, &found.info)],
        )?;
    }
    drop(found.file);
    // Others take no lock, so their last chance to be noticed is as late as can be.
    let now = confine::stat(&dir, Path::new(name), Wait::Allowed)?;
    if (now.st_ino, Stamp::of(&now)) != (found.stat.st_ino, stamp) {
        return Err(Code::OperationAborted.into());
    }
    sealed.staged.rename(&dir, name)?;
    volume.sync_dir(&dir)?;
    if sealed.in_xattr {
        meta::remove_sidecar(&dir, name);
    }
    Ok(())
}
