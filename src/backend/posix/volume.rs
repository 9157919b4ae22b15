//! The root directory of a backend, and what its filesystem can do.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use rustix::fs::{self, AtFlags, Mode, OFlags, ResolveFlags, StatxAttributes, StatxFlags};
use rustix::io::Errno;

use super::confine::{self, BucketDir, present};
use super::meta;
use super::recent::Recent;
use super::snapshot::Snapshots;
use super::syncs::Syncs;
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
    /// A local root is held open. One on a network is opened for each operation, so that it can be unmounted and
    /// a handle that has gone stale does not outlive the fault.
    pub held: Option<Arc<OwnedFd>>,
    pub medium: Medium,
    /// The device of a local root. A bucket or directory on another is treated as on a network.
    device: u64,
    /// The device that a root on a network was last seen to be mounted from.
    mounted: AtomicU64,
    pub snapshots: Snapshots,
    pub recent: Recent,
    syncs: Syncs,
}

fn open_root(settings: &PosixSettings, flags: OFlags) -> rustix::io::Result<OwnedFd> {
    fs::open(&settings.root, flags | OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty())
}

/// Whether a root is on a filesystem of its own, rather than in the bare mount point.
fn is_mounted(settings: &PosixSettings, root: &OwnedFd) -> io::Result<bool> {
    let stat = fs::statx(root, "", AtFlags::EMPTY_PATH, StatxFlags::empty())?;
    Ok(Medium::of(root)? == Medium::Network
        || (settings.require_mount && stat.stx_attributes.contains(StatxAttributes::MOUNT_ROOT)))
}

impl Volume {
    pub fn open(settings: PosixSettings) -> io::Result<Self> {
        let mut volume = Self {
            settings,
            held: None,
            medium: Medium::Network,
            device: 0,
            mounted: AtomicU64::new(0),
            snapshots: Snapshots::new(),
            recent: Recent::default(),
            syncs: Syncs::default(),
        };
        let settings = &volume.settings;
        let root = match open_root(settings, OFlags::RDONLY) {
            Ok(root) if !settings.require_mount || is_mounted(settings, &root)? => root,
            Err(errno) if !settings.require_mount => return Err(errno.into()),
            // It may be mounted later; until then requests and readiness fail.
            _ => return Ok(volume),
        };
        let probe = fs::fgetxattr(&root, meta::XATTR, &mut [0u8; 0][..]);
        if settings.metadata == Metadata::Xattr && matches!(probe, Err(Errno::OPNOTSUPP | Errno::NOSYS)) {
            return Err(io::Error::other(
                "the filesystem has no xattrs; set metadata to \"auto\" or \"sidecar\"",
            ));
        }
        if let local @ (Medium::Memory | Medium::Disk) = Medium::of(&root)?
            && !settings.require_mount
        {
            (volume.medium, volume.device, volume.held) =
                (local, fs::fstat(&root)?.st_dev, Some(Arc::new(root)));
        }
        Ok(volume)
    }

    pub fn root(&self) -> Result<Arc<OwnedFd>> {
        if let Some(held) = &self.held {
            return Ok(held.clone());
        }
        let gone = |cause: &dyn std::fmt::Display| {
            Code::ServiceUnavailable.error().because(format_args!("the root is not mounted: {cause}"))
        };
        let root = open_root(&self.settings, OFlags::PATH).map_err(|errno| gone(&errno))?;
        let device = fs::fstat(&root).map_err(|errno| gone(&errno))?.st_dev;
        // Asking for the filesystem's type is a round trip, so it is done only when the device has changed.
        if device != self.mounted.load(Ordering::Relaxed) || self.settings.require_mount {
            if !is_mounted(&self.settings, &root).map_err(|error| gone(&error))? {
                return Err(gone(&"its path leads to the bare mount point"));
            }
            self.mounted.store(device, Ordering::Relaxed);
        }
        Ok(Arc::new(root))
    }

    /// Fails if the configured path no longer leads to the storage, or that does not answer.
    pub fn check(&self) -> Result<()> {
        let root = self.root()?;
        fs::fstatfs(&root)?;
        let (named, held) = (fs::stat(&self.settings.root)?, fs::fstat(&root)?);
        if (named.st_dev, named.st_ino) != (held.st_dev, held.st_ino) {
            return Err(Code::ServiceUnavailable.error().because("the root was replaced or unmounted"));
        }
        Ok(())
    }

    /// Opens a bucket. A symlink in the root is the admin's, and is followed wherever it leads.
    pub fn find_bucket(&self, name: &str) -> Result<Option<BucketDir>> {
        let root = self.root()?;
        let fd = present(fs::openat(
            &root,
            name,
            OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC,
            Mode::empty(),
        ))?;
        Ok(fd.map(|fd| BucketDir { fd, path: self.settings.root.join(name), root }))
    }

    /// Opens a bucket that is on the root's local filesystem, if that needs no waiting.
    pub fn bucket_at_once(&self, name: &str) -> Option<BucketDir> {
        let (root, flags) = (self.held.clone()?, OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC);
        let fd = fs::openat2(&root, name, flags, Mode::empty(), ResolveFlags::CACHED | ResolveFlags::NO_XDEV)
            .ok()?;
        Some(BucketDir { fd, path: self.settings.root.join(name), root })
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

    /// Sends a file's bytes to the server, if it is on a network, which reports a failed write only at `close` or
    /// `fsync`. Gives whether it is.
    pub fn flush(&self, file: &File) -> io::Result<bool> {
        let remote = self.medium_of(fs::fstat(file)?.st_dev) == Medium::Network
            && (self.medium == Medium::Network || Medium::of(file)? == Medium::Network);
        if remote {
            nix::unistd::close(file.try_clone()?)?;
        }
        Ok(remote)
    }

    /// Makes a file's bytes durable. One on a network is synced whatever the durability.
    pub fn sync_file(&self, file: &File) -> io::Result<()> {
        if self.flush(file)? || self.is_durable() { file.sync_all() } else { Ok(()) }
    }

    pub fn sync_dir(&self, dir: impl AsFd) -> io::Result<()> {
        if !self.is_durable() {
            return Ok(());
        }
        match confine::read_dir(dir, Path::new("")).and_then(|dir| self.syncs.sync(dir)) {
            // Some filesystems cannot sync a directory, and one that has been removed needs none.
            Ok(()) | Err(Errno::INVAL | Errno::NOSYS | Errno::NOENT) => Ok(()),
            Err(errno) => Err(errno.into()),
        }
    }
}
