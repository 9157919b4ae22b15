//! The root directory of a backend, and what its filesystem can do.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::path::Path;

use rustix::fs::{self, Mode, OFlags, ResolveFlags};
use rustix::io::Errno;

use super::confine::{self, BucketDir, present};
use super::meta;
use super::snapshot::Snapshots;
use crate::config::{Durability, Metadata, PosixSettings};
use crate::model::{Code, Result};

/// `statfs` types that answer from memory or a local disk: ext4, XFS, Btrfs, ZFS, F2FS, bcachefs and overlayfs.
const LOCAL_DISKS: [u32; 7] =
    [0xEF53, 0x5846_5342, 0x9123_683E, 0x2FC1_2FC1, 0xF2F5_2010, 0xCA45_1A4E, 0x794C_7630];
const TMPFS: u32 = 0x0102_1994;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Medium {
    Memory,
    Disk,
    /// NFS, FUSE and all else that we do not know to be local: any call may hang.
    Network,
}

impl Medium {
    pub fn of(fd: impl AsFd) -> io::Result<Self> {
        Ok(match fs::fstatfs(fd)?.f_type as u32 {
            TMPFS => Self::Memory,
            kind if LOCAL_DISKS.contains(&kind) => Self::Disk,
            _ => Self::Network,
        })
    }
}

pub struct Volume {
    pub settings: PosixSettings,
    pub root: OwnedFd,
    pub medium: Medium,
    /// The device of the root. A bucket or directory on another is treated as on a network.
    pub device: u64,
    pub snapshots: Snapshots,
}

impl Volume {
    pub fn open(settings: PosixSettings) -> io::Result<Self> {
        let root =
            fs::open(&settings.root, OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty())?;
        let probe = fs::fgetxattr(&root, meta::XATTR, &mut [0u8; 0][..]);
        if settings.metadata == Metadata::Xattr && matches!(probe, Err(Errno::OPNOTSUPP | Errno::NOSYS)) {
            return Err(io::Error::other(
                "the filesystem has no xattrs; set metadata to \"auto\" or \"sidecar\"",
            ));
        }
        let (medium, device) = (Medium::of(&root)?, fs::fstat(&root)?.st_dev);
        Ok(Self { settings, root, medium, device, snapshots: Snapshots::new() })
    }

    /// Fails if the configured path no longer leads to the directory that we hold.
    pub fn check(&self) -> Result<()> {
        let (named, held) = (fs::stat(&self.settings.root)?, fs::fstat(&self.root)?);
        if (named.st_dev, named.st_ino) != (held.st_dev, held.st_ino) {
            return Err(Code::ServiceUnavailable.error().because("the root was replaced or unmounted"));
        }
        Ok(())
    }

    /// Opens a bucket. A symlink in the root is the admin's, and is followed wherever it leads.
    pub fn find_bucket(&self, name: &str) -> Result<Option<BucketDir>> {
        let flags = OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC;
        let fd = present(fs::openat(&self.root, name, flags, Mode::empty()))?;
        Ok(fd.map(|fd| BucketDir { fd, path: self.settings.root.join(name) }))
    }

    /// Opens a bucket that is on the root's local filesystem, if that needs no waiting.
    pub fn bucket_at_once(&self, name: &str) -> Option<BucketDir> {
        if self.medium == Medium::Network {
            return None;
        }
        let flags = OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC;
        let fd =
            fs::openat2(&self.root, name, flags, Mode::empty(), ResolveFlags::CACHED | ResolveFlags::NO_XDEV)
                .ok()?;
        Some(BucketDir { fd, path: self.settings.root.join(name) })
    }

    pub fn bucket(&self, name: &str) -> Result<BucketDir> {
        self.find_bucket(name)?.ok_or_else(|| Code::NoSuchBucket.into())
    }

    pub fn medium_of(&self, device: u64) -> Medium {
        if device == self.device { self.medium } else { Medium::Network }
    }

    pub fn is_durable(&self) -> bool {
        self.settings.durability == Durability::Sync
    }

    /// Makes a file's bytes durable. A network filesystem reports write errors only here or at `close`, so it
    /// is flushed whatever the durability.
    pub fn sync_file(&self, file: &File) -> io::Result<()> {
        if self.is_durable() || self.medium == Medium::Network { file.sync_all() } else { Ok(()) }
    }

    pub fn sync_dir(&self, dir: impl AsFd) -> io::Result<()> {
        if !self.is_durable() {
            return Ok(());
        }
        match confine::read_dir(dir, Path::new("")).and_then(fs::fsync) {
            // Some filesystems cannot sync a directory, and one that has been removed needs none.
            Ok(()) | Err(Errno::INVAL | Errno::NOSYS | Errno::NOENT) => Ok(()),
            Err(errno) => Err(errno.into()),
        }
    }
}
