//! Sorted snapshots of directories, kept while the directory stands unchanged, so that a page of a listing
//! costs a page and not a directory.

use std::ffi::OsString;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::ffi::OsStringExt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use jiff::SignedDuration;
use rustix::fs::{self, FileType};
use rustix::io::{Errno, Result};

use super::volume::{Medium, Volume};
use super::{confine, dirs, layout};
use crate::model::time::{self, Timestamp};

const CACHE_BYTES: u64 = 128 << 20;
const CACHE_IDLE: Duration = Duration::from_secs(300);
/// A directory with fewer entries is read about as quickly as it is looked up.
const MIN_CACHED_ENTRIES: usize = 128;
/// A change within this time of the last may leave the directory's times as they are.
const FINE_TICK: SignedDuration = SignedDuration::from_millis(20);
const COARSE_TICK: SignedDuration = SignedDuration::from_millis(2100);

/// How the names in a tree spell keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Spelling {
    Plain,
    Escaped,
    /// As `Escaped`, but each key is the directory of its history.
    Versions,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    File,
    Directory,
}

#[derive(Clone, Copy)]
pub struct Entry {
    start: u32,
    length: u16,
    pub kind: Kind,
    /// A symlink, or an entry of unknown type. It is entered as both kinds, and examined when it is reached:
    /// what a link leads to can change without its directory changing.
    pub uncertain: bool,
}

/// The entries of one directory, sorted by the piece of key that each adds.
pub struct Snapshot {
    pieces: Vec<u8>,
    pub entries: Vec<Entry>,
    pub has_sidecars: bool,
    spelling: Spelling,
}

impl Snapshot {
    fn take(dir: OwnedFd, spelling: Spelling) -> Result<Self> {
        let mut snapshot = Self { pieces: Vec::new(), entries: Vec::new(), has_sidecars: false, spelling };
        let mut fits = true;
        dirs::scan(dir, |name, kind| {
            snapshot.add(name, kind);
            fits = snapshot.pieces.len() < i32::MAX as usize;
            fits
        })?;
        if !fits {
            return Err(Errno::NOMEM);
        }
        let entries = snapshot.sorted();
        snapshot.pieces.shrink_to_fit();
        Ok(Self { entries, ..snapshot })
    }

    /// Most comparisons are settled by the eight bytes that follow what all names share, without a look at the names.
    fn sorted(&self) -> Vec<Entry> {
        let mut pieces = self.entries.iter().map(|entry| self.piece(entry));
        let first = pieces.next().unwrap_or_default();
        let shared = pieces.fold(first.len(), |shared, piece| {
            first[..shared].iter().zip(piece).take_while(|(a, b)| a == b).count()
        });
        let lead = |entry: &Entry| {
            let (rest, mut bytes) = (&self.piece(entry)[shared..], [0; 8]);
            bytes[..rest.len().min(8)].copy_from_slice(&rest[..rest.len().min(8)]);
            u64::from_be_bytes(bytes)
        };
        let mut led: Vec<(u64, Entry)> = self.entries.iter().map(|entry| (lead(entry), *entry)).collect();
        led.sort_unstable_by_key(|(lead, _)| *lead);
        for alike in led.chunk_by_mut(|a, b| a.0 == b.0) {
            alike.sort_unstable_by_key(|(_, entry)| (self.piece(entry), entry.kind));
        }
        led.iter().map(|(_, entry)| *entry).collect()
    }

    fn add(&mut self, name: &[u8], file_type: FileType) {
        let start = self.pieces.len() as u32;
        let mut enter = |length: usize, kind, uncertain| {
            self.entries.push(Entry { start, length: length as u16, kind, uncertain });
        };
        if name == layout::SIDECARS.as_bytes() {
            self.has_sidecars = true;
        } else if self.spelling != Spelling::Plain {
            if let Some((piece, directory)) = layout::unescape(name) {
                enter(piece.len(), if directory { Kind::Directory } else { Kind::File }, false);
                self.pieces.extend(piece);
            }
        } else if name == layout::FOLDER.as_bytes() {
            enter(0, Kind::File, false);
        } else if is_listed(name) {
            let uncertain = matches!(file_type, FileType::Symlink | FileType::Unknown);
            self.pieces.extend_from_slice(name);
            if uncertain || file_type == FileType::RegularFile {
                enter(name.len(), Kind::File, uncertain);
            }
            if uncertain || file_type == FileType::Directory {
                self.pieces.push(b'/');
                enter(name.len() + 1, Kind::Directory, uncertain);
            }
        }
    }

    pub fn piece(&self, entry: &Entry) -> &[u8] {
        &self.pieces[entry.start as usize..][..usize::from(entry.length)]
    }

    /// The entry's name in its directory.
    pub fn name(&self, entry: &Entry) -> OsString {
        match (self.spelling, self.piece(entry)) {
            (Spelling::Escaped | Spelling::Versions, piece) => {
                layout::escaped_name(piece, entry.kind == Kind::Directory).into()
            }
            (Spelling::Plain, []) => layout::FOLDER.into(),
            (Spelling::Plain, piece) => {
                OsString::from_vec(piece.strip_suffix(b"/").unwrap_or(piece).to_vec())
            }
        }
    }

    /// The position of the first entry that can hold a key at or after `floor`, which is relative to this directory.
    pub fn seek(&self, floor: &[u8]) -> usize {
        let at = self.entries.partition_point(|entry| self.piece(entry) < floor);
        match at.checked_sub(1).map(|before| &self.entries[before]) {
            Some(entry) if entry.kind == Kind::Directory && floor.starts_with(self.piece(entry)) => at - 1,
            _ => at,
        }
    }
}

/// Whether a name in the plain tree can be part of a key.
pub fn is_listed(name: &[u8]) -> bool {
    std::str::from_utf8(name).is_ok_and(layout::is_plain_name)
}

/// A directory's mtime and ctime. The second catches a tool that puts the first back.
type Times = [Timestamp; 2];

pub struct Snapshots(moka::sync::Cache<(u64, u64, Spelling), (Times, Arc<Snapshot>)>);

impl Snapshots {
    pub fn new() -> Self {
        let weigh = |_: &_, (_, snapshot): &(Times, Arc<Snapshot>)| {
            u32::try_from(snapshot.pieces.len() + size_of_val(&snapshot.entries[..])).unwrap_or(u32::MAX)
        };
        let builder = moka::sync::Cache::builder().max_capacity(CACHE_BYTES).weigher(weigh);
        Self(builder.eviction_policy(moka::policy::EvictionPolicy::lru()).time_to_idle(CACHE_IDLE).build())
    }

    /// The entries of `dir` as they are now.
    pub fn of(&self, volume: &Volume, dir: impl AsFd, spelling: Spelling) -> Result<Arc<Snapshot>> {
        // Opening it, rather than examining the handle, makes an NFS client ask the server for its times.
        let dir = confine::read_dir(dir, Path::new(""))?;
        let stat = fs::fstat(&dir)?;
        let identity = (stat.st_dev, stat.st_ino, spelling);
        let times = [(stat.st_mtime, stat.st_mtime_nsec), (stat.st_ctime, stat.st_ctime_nsec)]
            .map(|(seconds, nanoseconds)| time::clamped(seconds, nanoseconds as u32));
        if let Some((_, snapshot)) = self.0.get(&identity).filter(|(then, _)| *then == times) {
            return Ok(snapshot);
        }
        let fine = volume.medium_of(stat.st_dev) != Medium::Network && stat.st_ctime_nsec != 0;
        let now = Timestamp::now();
        let settled = times
            .iter()
            .all(|time| now.duration_since(*time).abs() > if fine { FINE_TICK } else { COARSE_TICK });
        let snapshot = Arc::new(Snapshot::take(dir, spelling)?);
        if settled && snapshot.entries.len() >= MIN_CACHED_ENTRIES {
            self.0.insert(identity, (times, snapshot.clone()));
        }
        Ok(snapshot)
    }
}
