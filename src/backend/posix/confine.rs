//! Opening paths without leaving a bucket.
//!
//! The kernel is never allowed to follow a symlink for us. A path that has one is first resolved here, step by
//! step, into a real path with no link and no hidden name in it; opening that is safe whatever changed meanwhile.

use std::ffi::OsStr;
use std::fs::File;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use rustix::fs::{self, FileType, Mode, OFlags, ResolveFlags, Stat};
use rustix::io::{Errno, Result};

use super::layout;

/// As many links as Linux follows in one path.
const MAX_LINKS: usize = 40;
/// Attempts at opening a file that is leased or keeps being replaced.
const MAX_OPENS: usize = 100;

/// Set once `openat2` proves missing (before Linux 5.6) or filtered out.
static NO_OPENAT2: AtomicBool = AtomicBool::new(false);

/// Whether a call may wait for storage.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Wait {
    Allowed,
    /// Fail with `AGAIN` or `XDEV` unless the answer is in memory and on this filesystem.
    Never,
}

/// Opens `path` beneath `dir`. A symlink anywhere in it gives `LOOP`.
pub fn open(dir: impl AsFd, path: &Path, flags: OFlags, wait: Wait) -> Result<OwnedFd> {
    let path = if path.as_os_str().is_empty() { Path::new(".") } else { path };
    let mut resolve = ResolveFlags::BENEATH | ResolveFlags::NO_SYMLINKS;
    if wait == Wait::Never {
        resolve |= ResolveFlags::CACHED | ResolveFlags::NO_XDEV;
    }
    if !NO_OPENAT2.load(Ordering::Relaxed) {
        match fs::openat2(&dir, path, flags | OFlags::CLOEXEC, Mode::empty(), resolve) {
            Err(Errno::NOSYS) => NO_OPENAT2.store(true, Ordering::Relaxed),
            // Old container runtimes answer an unknown call so; a real refusal will repeat below.
            Err(Errno::PERM) => {}
            result => return result,
        }
    }
    if wait == Wait::Never { Err(Errno::AGAIN) } else { open_by_steps(dir.as_fd(), path, flags) }
}

fn open_by_steps(dir: BorrowedFd<'_>, path: &Path, flags: OFlags) -> Result<OwnedFd> {
    let step = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    let mut held: Option<OwnedFd> = None;
    let mut components = path.components().peekable();
    while let Some(component) = components.next() {
        if !matches!(component, Component::Normal(_) | Component::CurDir) {
            return Err(Errno::XDEV);
        }
        let (at, name) = (held.as_ref().map_or(dir, AsFd::as_fd), component.as_os_str());
        let last = components.peek().is_none();
        let next = fs::openat(at, name, step, Mode::empty())?;
        if kind(&fs::fstat(&next)?) == FileType::Symlink
            && !(last && flags.contains(OFlags::PATH | OFlags::NOFOLLOW))
        {
            return Err(Errno::LOOP);
        }
        if last {
            return fs::openat(at, name, flags | OFlags::NOFOLLOW | OFlags::CLOEXEC, Mode::empty());
        }
        held = Some(next);
    }
    Err(Errno::NOENT)
}

pub fn stat(dir: impl AsFd, path: &Path, wait: Wait) -> Result<Stat> {
    fs::fstat(open(dir, path, OFlags::PATH, wait)?)
}

/// Opens what was a regular file when it was examined, if it still is.
pub fn open_examined(dir: impl AsFd, path: &Path, wait: Wait) -> Result<Option<(File, Stat)>> {
    let fd = open(dir, path, OFlags::RDONLY | OFlags::NONBLOCK | OFlags::NOCTTY, wait)?;
    fs::fstat(&fd).map(|stat| (kind(&stat) == FileType::RegularFile).then(|| (fd.into(), stat)))
}

/// Opens a regular file for reading; anything else is `NOENT`. It is examined first, since merely opening a
/// FIFO or a device has effects.
pub fn open_regular(dir: impl AsFd, path: &Path, wait: Wait) -> Result<(File, Stat)> {
    for _ in 0..MAX_OPENS {
        let opened = fs::fstat(open(&dir, path, OFlags::PATH, wait)?).and_then(|stat| {
            if kind(&stat) == FileType::RegularFile { open_examined(&dir, path, wait) } else { Ok(None) }
        });
        match opened {
            // Samba and the NFS server hold leases on files. Opening asks for one back, which takes a moment.
            Err(Errno::AGAIN) if wait == Wait::Allowed => std::thread::sleep(Duration::from_millis(50)),
            // On NFS and FUSE, a file that is replaced between its look-up and its opening seems to be gone.
            Err(Errno::NOENT | Errno::STALE) => {}
            opened => return opened?.ok_or(Errno::NOENT),
        }
    }
    Err(Errno::AGAIN)
}

/// A handle for naming the entries of a directory. It needs no permission to read them.
pub fn open_dir(dir: impl AsFd, path: &Path) -> Result<OwnedFd> {
    open(dir, path, OFlags::PATH | OFlags::DIRECTORY, Wait::Allowed)
}

/// A handle that can read, sync or mark a directory.
pub fn read_dir(dir: impl AsFd, path: &Path) -> Result<OwnedFd> {
    open(dir, path, OFlags::RDONLY | OFlags::DIRECTORY, Wait::Allowed)
}

pub fn kind(stat: &Stat) -> FileType {
    FileType::from_raw_mode(stat.st_mode)
}

/// Turns the errors that mean "nothing of that kind is there" into `None`.
pub fn present<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Ok(value) => Ok(Some(value)),
        Err(Errno::NOENT | Errno::NOTDIR | Errno::LOOP | Errno::NAMETOOLONG) => Ok(None),
        Err(errno) => Err(errno),
    }
}

/// A path's directory and last name.
pub fn split(path: &Path) -> (&Path, &OsStr) {
    (path.parent().unwrap_or(Path::new("")), path.file_name().unwrap_or_default())
}

/// A bucket's directory, held open for one operation.
pub struct BucketDir {
    pub fd: OwnedFd,
    /// The path by which it was opened.
    pub path: PathBuf,
    /// The backend's root.
    pub root: std::sync::Arc<OwnedFd>,
}

/// How far a path leads through directories.
pub struct Trail {
    /// The real path of each directory reached, starting with the bucket's own, which is empty.
    pub directories: Vec<PathBuf>,
    /// The rest of the path, which does not exist yet.
    pub missing: PathBuf,
}

impl Trail {
    pub fn end(&self) -> &Path {
        self.directories.last().map_or(Path::new(""), PathBuf::as_path)
    }
}

impl BucketDir {
    /// Follows `path` as far as it exists. `None` if something that is not a directory of this bucket is in
    /// the way. A link back to a directory already passed counts as such, which ends every cycle.
    pub fn trail(&self, path: &Path) -> Result<Option<Trail>> {
        let mut trail = Trail { directories: vec![PathBuf::new()], missing: PathBuf::new() };
        let mut held: Option<OwnedFd> = None;
        let mut names = path.iter();
        while let Some(name) = names.next() {
            let mut real = trail.end().join(name);
            let Some(mut reached) = examine(held.as_ref().unwrap_or(&self.fd), Path::new(name))? else {
                trail.missing = Path::new(name).iter().chain(names).collect();
                break;
            };
            if kind(&reached.1) == FileType::Symlink {
                let Some((target, _)) = self.follow(&real)? else { return Ok(None) };
                let Some(examined) = examine(&self.fd, &target)? else { return Ok(None) };
                (real, reached) = (target, examined);
            }
            let passed = trail.directories.iter().any(|passed| passed.as_os_str() == real.as_os_str());
            if passed || kind(&reached.1) != FileType::Directory {
                return Ok(None);
            }
            trail.directories.push(real);
            held = Some(reached.0);
        }
        Ok(Some(trail))
    }

    /// The real path of the directory at `path`, if there is one.
    pub fn real_dir(&self, path: &Path) -> Result<Option<PathBuf>> {
        let whole = self.trail(path)?.filter(|trail| trail.missing.as_os_str().is_empty());
        Ok(whole.and_then(|mut trail| trail.directories.pop()))
    }

    /// Resolves the last name of `path`, whose directory is already real. `None` if it leads to nothing, out
    /// of the bucket, or through a hidden name.
    pub fn follow(&self, path: &Path) -> Result<Option<(PathBuf, Stat)>> {
        let (dir, name) = split(path);
        let mut real = dir.to_owned();
        let mut pending = vec![name.to_owned()];
        let mut links = 0;
        while let Some(name) = pending.pop() {
            if name == ".." {
                if !real.pop() {
                    return Ok(None);
                }
                continue;
            }
            if links > 0 && layout::is_hidden(name.as_bytes()) {
                return Ok(None);
            }
            real.push(name);
            let Some((handle, stat)) = examine(&self.fd, &real)? else { return Ok(None) };
            if kind(&stat) != FileType::Symlink {
                continue;
            }
            links += 1;
            real.pop();
            let mut target =
                PathBuf::from(OsStr::from_bytes(fs::readlinkat(handle, "", Vec::new())?.as_bytes()));
            if target.is_absolute() {
                let Some(inside) = self.inside(&target) else { return Ok(None) };
                (real, target) = (PathBuf::new(), inside);
            }
            if links > MAX_LINKS {
                return Ok(None);
            }
            pending.extend(target.iter().rev().filter(|name| *name != ".").map(OsStr::to_owned));
        }
        Ok(examine(&self.fd, &real)?.map(|(_, stat)| (real, stat)))
    }

    /// An absolute link target as a path within the bucket.
    fn inside(&self, target: &Path) -> Option<PathBuf> {
        let rest = target.strip_prefix(&self.path).ok();
        rest.or_else(|| target.strip_prefix(self.path.canonicalize().ok()?).ok()).map(Path::to_owned)
    }
}

/// What is at a real path, without following it or opening it for I/O.
fn examine(dir: impl AsFd, path: &Path) -> Result<Option<(OwnedFd, Stat)>> {
    let handle = present(open(dir, path, OFlags::PATH | OFlags::NOFOLLOW, Wait::Allowed))?;
    handle.map(|handle| fs::fstat(&handle).map(|stat| (handle, stat))).transpose()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_walk_for_old_kernels_refuses_what_openat2_refuses() {
        let root = tempfile::tempdir().unwrap();
        std::fs::create_dir(root.path().join("d")).unwrap();
        std::fs::write(root.path().join("d/f"), "x").unwrap();
        std::os::unix::fs::symlink("d", root.path().join("dirlink")).unwrap();
        std::os::unix::fs::symlink("d/f", root.path().join("link")).unwrap();
        let dir = std::fs::File::open(root.path()).unwrap();
        for flags in [OFlags::RDONLY, OFlags::PATH, OFlags::PATH | OFlags::NOFOLLOW] {
            for path in [".", "d/f", "d/f/x", "d/none", "dirlink/f", "link", "../x", "/etc"].map(Path::new) {
                let expected = open(&dir, path, flags, Wait::Allowed).map(drop);
                assert_eq!(open_by_steps(dir.as_fd(), path, flags).map(drop), expected, "{path:?} {flags:?}");
            }
        }
    }
}
