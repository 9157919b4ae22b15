//! The per-key lock that every change holds, between threads, processes and machines alike.
//!
//! It is one byte of an empty file, at an offset that follows from the key. The lock belongs to the open file
//! description, so closing that, or dying, releases it.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::path::Path;

use nix::fcntl::{FcntlArg, fcntl};
use nix::libc;
use rustix::fs::{self, Mode, OFlags};
use rustix::io::Errno;

use super::confine::{self, BucketDir, Wait};
use super::layout::OWN;

use crate::backend::ObjectId;

const LOCK_FILE: &str = ".bucketgate/lock";

pub struct KeyLock {
    _file: OwnedFd,
}

impl KeyLock {
    /// With [`Wait::Never`] it fails rather than wait for another holder.
    pub fn take(bucket: &BucketDir, id: &ObjectId, wait: Wait) -> io::Result<Self> {
        let file = match open(&bucket.root) {
            // A root that only holds links to shares need not be writable.
            Err(Errno::ACCESS | Errno::PERM | Errno::ROFS) => open(&bucket.fd),
            opened => opened,
        }?;
        // Every release must derive the same offset, or gateways of two releases would not exclude each other.
        let name = [id.bucket.as_bytes(), b"/", id.key.as_bytes()].concat();
        let range = libc::flock {
            l_type: libc::F_WRLCK as _,
            l_whence: libc::SEEK_SET as _,
            l_start: (crc_fast::crc32_iscsi(&name) >> 2).into(),
            l_len: 1,
            l_pid: 0,
        };
        let request = if wait == Wait::Allowed { FcntlArg::F_OFD_SETLKW } else { FcntlArg::F_OFD_SETLK };
        while let Err(errno) = fcntl(&file, request(&range)) {
            if errno != nix::errno::Errno::EINTR {
                return Err(errno.into());
            }
        }
        Ok(Self { _file: file })
    }
}

fn open(dir: impl AsFd) -> rustix::io::Result<OwnedFd> {
    match confine::open(&dir, Path::new(LOCK_FILE), OFlags::RDWR | OFlags::NOCTTY, Wait::Allowed) {
        Err(Errno::NOENT) => {}
        opened => return opened,
    }
    match fs::mkdirat(&dir, OWN, Mode::from(0o770)) {
        Ok(()) | Err(Errno::EXIST) => {}
        Err(errno) => return Err(errno),
    }
    let flags = OFlags::RDWR | OFlags::CREATE | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    fs::openat(confine::open_dir(dir, Path::new(OWN))?, "lock", flags, Mode::from(0o660))
}
