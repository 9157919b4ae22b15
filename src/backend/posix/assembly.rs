//! Parts written at their final offset, so that completing an upload of equal parts copies nothing.
//!
//! Part `n` of `size` bytes goes at `(n - 1) * size` in the upload's sparse file `data.SIZE`. Three rules keep
//! acknowledged bytes from ever being overwritten. A slot is filled once: a part that is sent again gets a file of
//! its own. A writer holds a shared lock on the data, and a completion that cannot have it alone copies instead. And
//! once a completion has taken the data, nothing else writes to it.

use std::fs::File;
use std::io::{Seek, SeekFrom};
use std::os::fd::{AsFd, OwnedFd};
use std::path::Path;

use rustix::fs::{self, AtFlags, FallocateFlags, FlockOperation, Mode, OFlags};
use rustix::io::Errno;

use super::confine::{self, Wait, present};
use super::staging::Staged;
use super::volume::{Medium, Volume};
use super::{dirs, ownership};
use crate::model::Result;
use crate::model::multipart::{MIN_PART_SIZE, Part};

const TAKEN: &str = "taken";
/// Every local filesystem can hold a file of this size.
const MAX_END: u64 = 4 << 40;

fn data_name(size: u64) -> String {
    format!("data.{size}")
}

fn slot_name(number: u16) -> String {
    format!("slot.{number}")
}

/// Where this fails, the space comes back when the upload ends.
fn free(file: &File, offset: u64, length: u64) {
    let _ = fs::fallocate(file, FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE, offset, length);
}

fn offset(number: u16, size: u64) -> u64 {
    u64::from(number.saturating_sub(1)).saturating_mul(size)
}

/// Makes an empty file. `false` if it was there.
fn mark(upload: impl AsFd, name: &str) -> rustix::io::Result<bool> {
    match fs::openat(
        upload,
        name,
        OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC,
        Mode::from(0o666),
    ) {
        Err(Errno::EXIST) => Ok(false),
        made => made.map(|_| true),
    }
}

/// The data, if it is a file of the upload's alone and the lock can be had.
fn lock(upload: &OwnedFd, size: u64, create: OFlags, how: FlockOperation) -> Result<Option<File>> {
    let flags = OFlags::RDWR | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC | create;
    let Some(file) = present(fs::openat(upload, data_name(size), flags, Mode::from(0o666)))? else {
        return Ok(None);
    };
    let is_own = |stat: fs::Stat| confine::kind(&stat) == fs::FileType::RegularFile && stat.st_nlink == 1;
    Ok((fs::flock(&file, how).is_ok() && is_own(fs::fstat(&file)?)).then(|| file.into()))
}

/// The slot of a part, ready to be written. `None` if the part needs a file of its own, as it does on a network,
/// where holes and locks cannot be relied on and the server does the copying.
pub fn claim(volume: &Volume, upload: OwnedFd, number: u16, size: u64) -> Result<Option<Staged>> {
    if size < MIN_PART_SIZE
        || offset(number, size) + size > MAX_END
        || volume.medium_of(fs::fstat(&upload)?.st_dev) == Medium::Network
    {
        return Ok(None);
    }
    let Some(mut file) = lock(&upload, size, OFlags::CREATE, FlockOperation::NonBlockingLockShared)? else {
        return Ok(None);
    };
    if present(fs::statat(&upload, TAKEN, AtFlags::SYMLINK_NOFOLLOW))?.is_some()
        || present(mark(&upload, &slot_name(number)))? != Some(true)
    {
        return Ok(None);
    }
    file.seek(SeekFrom::Start(offset(number, size)))?;
    let vacate = move |file: &File, upload: &OwnedFd| {
        free(file, offset(number, size), size);
        let _ = fs::unlinkat(upload, slot_name(number), AtFlags::empty());
    };
    Ok(Some(Staged::within(file, upload, Box::new(vacate))))
}

/// The data, at the start of a part that is in its slot.
pub fn open(upload: impl AsFd, part: &Part) -> Result<Option<File>> {
    let Some((mut file, _)) =
        present(confine::open_regular(upload, Path::new(&data_name(part.size)), Wait::Allowed))?
    else {
        return Ok(None);
    };
    file.seek(SeekFrom::Start(offset(part.number, part.size)))?;
    Ok(Some(file))
}

/// Takes the data as the file of the object that `parts` make in the directory `target`, if their slots are where
/// they belong in it. Those that are not in their slots are still to be copied.
pub fn take(volume: &Volume, upload: &OwnedFd, target: &OwnedFd, parts: &[Part]) -> Result<Option<Staged>> {
    let size = parts.first().map_or(0, |first| first.size);
    let fits = parts.iter().zip(1..).all(|(part, number)| {
        part.number == number && (part.size == size || usize::from(number) == parts.len())
    });
    if !fits || !ownership::bequeath_alike(upload, target)? {
        return Ok(None);
    }
    let Some(file) = lock(upload, size, OFlags::empty(), FlockOperation::NonBlockingLockExclusive)? else {
        return Ok(None);
    };
    // A part that is not listed would be cut off, and this completion may yet fail.
    let is_beyond = |name: &std::ffi::OsString| {
        name.to_str().and_then(|name| name.parse().ok()).is_some_and(|number: usize| number > parts.len())
    };
    if dirs::names(upload, Path::new(""), usize::MAX)?.iter().any(is_beyond) {
        return Ok(None);
    }
    // Without room for a last part of another size the data is left as it is, for a later try.
    if let Some(last) = parts.last().filter(|last| last.size != size && last.size > 0)
        && let Err(full @ (Errno::NOSPC | Errno::DQUOT)) =
            fs::fallocate(&file, FallocateFlags::KEEP_SIZE, offset(last.number, size), last.size)
    {
        let is_unused = |name: &str| {
            fs::statat(upload, name, AtFlags::SYMLINK_NOFOLLOW).is_err_and(|errno| errno == Errno::NOENT)
        };
        if is_unused(&slot_name(last.number)) && is_unused(TAKEN) {
            free(&file, offset(last.number, size), last.size);
        }
        return Err(full.into());
    }
    if !mark(upload, TAKEN)? {
        return Ok(None);
    }
    volume.sync_dir(upload)?;
    file.set_len(parts.iter().map(|part| part.size).sum())?;
    Ok(Staged::second_link(upload.try_clone()?, &data_name(size), file).ok())
}
