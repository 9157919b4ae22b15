//! The owner, group and mode of what we create. What a directory says of its entries, through its setgid bit or a
//! default ACL, wins.

use std::io;
use std::os::fd::AsFd;
use std::path::Path;

use rustix::fs::{self, Gid, Mode, Uid};

use super::confine;
use crate::model::object::FileOwnership;

const SETGID: u32 = 0o2000;

/// Gives `new`, which was just made in `parent`, its owner, group and `mode`.
fn apply(new: impl AsFd, parent: impl AsFd, ownership: FileOwnership, mode: Option<u32>) -> io::Result<()> {
    let setgid = fs::fstat(&parent)?.st_mode & SETGID;
    let has_default_acl = || {
        let dir = confine::read_dir(&parent, Path::new(""));
        dir.and_then(|dir| fs::fgetxattr(dir, "system.posix_acl_default", &mut [0u8; 0][..])).is_ok()
    };
    if let Some(mode) = mode.filter(|_| !has_default_acl()) {
        let inherited = fs::fstat(&new)?.st_mode & SETGID;
        fs::fchmod(&new, Mode::from(mode | inherited))?;
    }
    let (owner, group) =
        (ownership.owner.map(Uid::from_raw), ownership.group.filter(|_| setgid == 0).map(Gid::from_raw));
    if owner.is_some() || group.is_some() {
        // A plain EPERM would reach the client as a denial of its own request.
        fs::fchown(new, owner, group)
            .map_err(|errno| io::Error::other(format!("cannot set file_owner or file_group: {errno}")))?;
    }
    Ok(())
}

pub fn of_file(file: impl AsFd, parent: impl AsFd, ownership: FileOwnership) -> io::Result<()> {
    if ownership == FileOwnership::default() {
        Ok(())
    } else {
        apply(file, parent, ownership, ownership.file_mode)
    }
}

pub fn of_directory(parent: impl AsFd, name: &Path, ownership: FileOwnership) -> io::Result<()> {
    if ownership == FileOwnership::default() {
        return Ok(());
    }
    apply(confine::read_dir(&parent, name)?, parent, ownership, ownership.dir_mode)
}

/// Whether a file made in one directory is as it would be if made in the other.
pub fn bequeath_alike(one: impl AsFd, other: impl AsFd) -> io::Result<bool> {
    let legacy = |dir: std::os::fd::BorrowedFd<'_>| {
        let (stat, mut acl) = (fs::fstat(dir)?, vec![0; 4096]);
        let length = confine::read_dir(dir, Path::new(""))
            .and_then(|dir| fs::fgetxattr(dir, "system.posix_acl_default", &mut acl[..]));
        io::Result::Ok((stat.st_dev, (stat.st_mode & SETGID != 0).then_some(stat.st_gid), length, acl))
    };
    Ok(legacy(one.as_fd())? == legacy(other.as_fd())?)
}
