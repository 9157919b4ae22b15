//! A file that is being written and is not yet an object. Dropped, it leaves nothing behind.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, IoSlice, Seek, Write};
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::sync::LazyLock;

use bytes::Bytes;
use rustix::fs::{self, AtFlags, Mode, OFlags, RenameFlags};
use rustix::io::Errno;

use super::volume::Volume;
use super::{layout, ownership};
use crate::model::object::FileOwnership;

/// The umask, or a default ACL, takes its bits from this.
const FILE_MODE: u32 = 0o666;
/// A durable write is synced this often, so that no single sync outlasts the backend's deadline.
const SYNC_EVERY: u64 = 256 << 20;

/// An unnamed file can only be given a name through `/proc`.
static HAS_PROC: LazyLock<bool> = LazyLock::new(|| std::path::Path::new("/proc/self/fd").is_dir());

type Undo = Box<dyn FnOnce(&File, &OwnedFd) + Send + Sync>;

pub struct Staged {
    pub file: File,
    dir: OwnedFd,
    /// Its temporary name in `dir`, while it has one.
    name: Option<String>,
    unsynced: u64,
    /// Takes back what was written to a file that others share, unless that has been kept.
    pub undo: Option<Undo>,
}

/// Tells a scan that a temporary file has a living writer. `false` if a scan holds it.
fn claim(file: &File) -> bool {
    fs::flock(file, fs::FlockOperation::NonBlockingLockShared) != Err(Errno::WOULDBLOCK)
}

impl Staged {
    /// A hidden file in `dir`.
    pub fn named(dir: OwnedFd) -> io::Result<Self> {
        let flags = OFlags::RDWR | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        loop {
            let name = layout::temporary_name();
            let file = fs::openat(&dir, &name, flags, Mode::from(FILE_MODE))?.into();
            // A scan can have taken it for a leftover before it was claimed.
            if claim(&file) && !fs::fstat(&file).is_ok_and(|stat| stat.st_nlink == 0) {
                return Ok(Self { file, dir, name: Some(name), unsynced: 0, undo: None });
            }
        }
    }

    /// A file in `dir` that has no name, so that even a crash leaves nothing, where the filesystem allows.
    pub fn unnamed(dir: OwnedFd) -> io::Result<Self> {
        let flags = OFlags::RDWR | OFlags::TMPFILE | OFlags::CLOEXEC;
        match HAS_PROC.then(|| fs::openat(&dir, ".", flags, Mode::from(FILE_MODE))) {
            Some(Ok(file)) => Ok(Self { file: file.into(), dir, name: None, unsynced: 0, undo: None }),
            // This gives the real error too, where there is one.
            _ => Self::named(dir),
        }
    }

    /// Another name for `file`, which is `name` in `dir`.
    pub fn second_link(dir: OwnedFd, name: &str, file: File) -> io::Result<Self> {
        let temporary = layout::temporary_name();
        claim(&file);
        fs::linkat(&dir, name, &dir, &temporary, AtFlags::empty())?;
        Ok(Self { file, dir, name: Some(temporary), unsynced: 0, undo: None })
    }

    /// A stretch of a file in `dir` that is never published, from its position on.
    pub fn within(file: File, dir: OwnedFd, undo: Undo) -> Self {
        Self { file, dir, name: None, unsynced: 0, undo: Some(undo) }
    }

    /// Gives the file its owner, group and mode, before it has any bytes.
    pub fn owned(self, files: FileOwnership) -> io::Result<Self> {
        ownership::of_file(&self.file, &self.dir, files).map(|()| self)
    }

    pub fn has_name(&self) -> bool {
        self.name.is_some()
    }

    pub fn append(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.file.write_all(bytes)
    }

    pub fn append_all(&mut self, volume: &Volume, chunks: &[Bytes]) -> io::Result<()> {
        let mut slices: Vec<IoSlice<'_>> = chunks.iter().map(|chunk| IoSlice::new(chunk)).collect();
        let mut rest = &mut slices[..];
        IoSlice::advance_slices(&mut rest, 0);
        while !rest.is_empty() {
            match self.file.write_vectored(rest) {
                Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
                Ok(written) => IoSlice::advance_slices(&mut rest, written),
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        self.wrote(volume, chunks.iter().map(|chunk| chunk.len() as u64).sum())
    }

    /// Appends `length` bytes from `source`'s position, inside the kernel or the file server where they can.
    pub fn append_file(&mut self, volume: &Volume, source: &File, length: u64) -> io::Result<()> {
        if io::copy(&mut io::Read::take(source, length), &mut self.file)? < length {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        self.wrote(volume, length)
    }

    fn wrote(&mut self, volume: &Volume, length: u64) -> io::Result<()> {
        self.unsynced += length;
        if self.unsynced >= SYNC_EVERY {
            self.unsynced = 0;
            volume.sync_file(&self.file)?;
        }
        Ok(())
    }

    /// A copy in a directory on another filesystem, which a rename cannot reach.
    pub fn copy_to(&mut self, dir: OwnedFd, files: FileOwnership) -> io::Result<Self> {
        let mut copy = Self::unnamed(dir)?.owned(files)?;
        self.file.rewind()?;
        io::copy(&mut self.file, &mut copy.file)?;
        Ok(copy)
    }

    /// Publishes the file as `name` in `dir`, in place of whatever is there.
    pub fn rename(&mut self, dir: impl AsFd, name: &OsStr) -> rustix::io::Result<()> {
        if self.name.is_none() {
            let temporary = layout::temporary_name();
            let beside = dir.as_fd().try_clone_to_owned().map_err(|_| Errno::MFILE)?;
            claim(&self.file);
            self.link(&beside, temporary.as_ref())?;
            (self.dir, self.name) = (beside, Some(temporary));
        }
        fs::renameat(&self.dir, self.name.as_deref().unwrap_or_default(), dir, name)?;
        self.name = None;
        Ok(())
    }

    /// Publishes the file as `name` in `dir`, or fails with `EXIST`. The filesystem decides, so this holds
    /// between machines.
    pub fn link(&mut self, dir: impl AsFd, name: &OsStr) -> rustix::io::Result<()> {
        let Some(temporary) = &self.name else {
            return self.link_unnamed(dir, name);
        };
        match fs::linkat(&self.dir, temporary, &dir, name, AtFlags::empty()) {
            // Some filesystems have no hard links.
            Err(Errno::PERM | Errno::OPNOTSUPP | Errno::NOSYS) => {
                fs::renameat_with(&self.dir, temporary, dir, name, RenameFlags::NOREPLACE)?;
            }
            // NFS can answer the repeat of a request whose first try succeeded.
            Err(Errno::EXIST) if fs::fstat(&self.file).is_ok_and(|stat| stat.st_nlink == 2) => {
                self.remove_name()
            }
            linked => {
                linked?;
                self.remove_name();
            }
        }
        self.name = None;
        Ok(())
    }

    /// Publishes an unnamed file as `name` in the directory where it began. `false` if that did not work.
    pub fn link_in_place(&mut self, name: &OsStr) -> bool {
        self.name.is_none() && self.link_unnamed(&self.dir, name).is_ok()
    }

    fn link_unnamed(&self, dir: impl AsFd, name: &OsStr) -> rustix::io::Result<()> {
        match fs::linkat(&self.file, "", &dir, name, AtFlags::EMPTY_PATH) {
            // Before Linux 6.10 that form needs a privilege.
            Err(Errno::NOENT) => fs::linkat(
                fs::CWD,
                format!("/proc/self/fd/{}", self.file.as_raw_fd()),
                dir,
                name,
                AtFlags::SYMLINK_FOLLOW,
            ),
            linked => linked,
        }
    }

    fn remove_name(&self) {
        if let Some(name) = &self.name
            && let Err(errno) = fs::unlinkat(&self.dir, name, AtFlags::empty())
            && errno != Errno::NOENT
        {
            tracing::warn!(file = name, error = %errno, "cannot remove a temporary file");
        }
    }
}

impl Drop for Staged {
    fn drop(&mut self) {
        self.undo.take().into_iter().for_each(|undo| undo(&self.file, &self.dir));
        self.remove_name();
    }
}
