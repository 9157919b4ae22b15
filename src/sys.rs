//! The only `unsafe` in the crate.
#![allow(unsafe_code)]

use std::ffi::CStr;
use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd};
use std::sync::atomic::{AtomicBool, Ordering};

use nix::libc;

/// A second descriptor for a socket whose owner (pingora) exposes only the raw number.
pub fn duplicate(socket: &impl AsRawFd) -> io::Result<OwnedFd> {
    // SAFETY: `socket` is borrowed for the whole call, so its descriptor stays open.
    unsafe { BorrowedFd::borrow_raw(socket.as_raw_fd()) }.try_clone_to_owned()
}

/// Bytes that a TCP socket has accepted and its peer has not acknowledged. The count outlives a reset.
pub fn unacknowledged(socket: &impl AsRawFd) -> u64 {
    let mut count: libc::c_int = 0;
    // SAFETY: this request writes one `c_int` through the pointer, and `socket` keeps its descriptor open.
    let status = unsafe { libc::ioctl(socket.as_raw_fd(), libc::TIOCOUTQ, &raw mut count) };
    if status == 0 { count.try_into().unwrap_or(0) } else { 0 }
}

/// Whether the byte at `offset` can be read without waiting for a disk.
pub fn is_cached(file: &File, offset: u64) -> bool {
    match read_at(file, offset, 1, true) {
        Ok(byte) => !byte.is_empty(),
        // tmpfs cannot say, and never waits.
        Err(error) => error.kind() == io::ErrorKind::Unsupported,
    }
}

/// Reads up to `length` bytes into a new buffer without zeroing it first. With `cached_only` it fails
/// with `WouldBlock` rather than wait for the disk.
pub fn read_at(file: &File, offset: u64, length: usize, cached_only: bool) -> io::Result<Vec<u8>> {
    let mut buffer = Vec::<u8>::with_capacity(length);
    let target = libc::iovec { iov_base: buffer.as_mut_ptr().cast(), iov_len: length };
    let flags = if cached_only { libc::RWF_NOWAIT } else { 0 };
    let offset = offset.try_into().map_err(|_| io::ErrorKind::InvalidInput)?;
    // SAFETY: `target` describes `length` bytes of capacity that `buffer` owns for the whole call.
    let read = unsafe { libc::preadv2(file.as_raw_fd(), &target, 1, offset, flags) };
    let read = usize::try_from(read).map_err(|_| io::Error::last_os_error())?;
    // SAFETY: the kernel initialised the first `read` bytes, and `read <= length`.
    unsafe { buffer.set_len(read) };
    Ok(buffer)
}

/// Reads an xattr of the entry `name` of a directory without following it. `None` before Linux 6.13.
pub fn xattr_at(
    dir: &OwnedFd,
    name: &CStr,
    attribute: &CStr,
    buffer: &mut [u8],
) -> Option<rustix::io::Result<usize>> {
    const GETXATTRAT: libc::c_long = 464;
    static MISSING: AtomicBool = AtomicBool::new(false);
    #[repr(C)]
    struct Arguments {
        value: u64,
        size: u32,
        flags: u32,
    }
    if MISSING.load(Ordering::Relaxed) {
        return None;
    }
    let arguments =
        Arguments { value: buffer.as_mut_ptr() as u64, size: buffer.len().try_into().ok()?, flags: 0 };
    // SAFETY: both names end in NUL, and `arguments` describes `buffer`, which is borrowed for the whole call.
    let length = unsafe {
        libc::syscall(
            GETXATTRAT,
            dir.as_raw_fd(),
            name.as_ptr(),
            libc::AT_SYMLINK_NOFOLLOW,
            attribute.as_ptr(),
            &raw const arguments,
            size_of::<Arguments>(),
        )
    };
    match usize::try_from(length)
        .map_err(|_| rustix::io::Errno::from_raw_os_error(nix::errno::Errno::last_raw()))
    {
        // A filter of system calls answers so for one that it does not know.
        Err(rustix::io::Errno::NOSYS | rustix::io::Errno::PERM) => {
            MISSING.store(true, Ordering::Relaxed);
            None
        }
        read => Some(read),
    }
}
