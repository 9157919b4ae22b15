//! Server access logs. Lines gather here, and a job delivers them.

mod line;

use std::collections::BTreeMap;
use std::sync::LazyLock;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;

pub use self::line::{Also, Details, Seen};
use super::{Record, metrics};
use crate::model::BucketName;
use crate::model::identity::AccountId;

/// The most that waits for delivery. Beyond it lines are dropped and counted.
const MAX_PENDING: usize = 64 << 20;
/// Lines are kept in pieces of this size. One growing buffer would be copied into fresh pages again and again.
const PIECE: usize = 32 << 10;

/// Whose lines these are. A bucket's name may pass to another account before they are delivered.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub struct Source {
    pub owner: AccountId,
    /// Since the epoch.
    pub day: i64,
    pub bucket: BucketName,
}

#[derive(Default)]
pub struct Lines {
    full: Vec<Bytes>,
    last: Vec<u8>,
}

impl Lines {
    fn push(&mut self, line: &[u8]) {
        if self.last.len() + line.len() > PIECE {
            self.full.push(std::mem::replace(&mut self.last, Vec::with_capacity(PIECE)).into());
        }
        self.last.extend_from_slice(line);
    }

    fn size(&self) -> usize {
        self.full.iter().map(Bytes::len).sum::<usize>() + self.last.len()
    }

    /// Each holds whole lines.
    pub fn into_pieces(mut self) -> Vec<Bytes> {
        self.full.push(self.last.into());
        self.full.retain(|piece| !piece.is_empty());
        self.full
    }
}

#[derive(Default)]
pub struct Pending {
    pub buckets: BTreeMap<Source, Lines>,
    pub file: Lines,
    size: usize,
}

static PENDING: LazyLock<Mutex<Pending>> = LazyLock::new(Mutex::default);

/// Takes the lines for the file, and those for buckets if `due` or there are many.
pub fn take(due: bool) -> Pending {
    let mut pending = PENDING.lock();
    if due || pending.size > MAX_PENDING / 8 {
        return std::mem::take(&mut pending);
    }
    pending.size -= pending.file.size();
    Pending { file: std::mem::take(&mut pending.file), ..Pending::default() }
}

/// Keeps lines whose delivery may succeed later.
pub fn put_back(source: Source, pieces: Vec<Bytes>) {
    let mut pending = PENDING.lock();
    if pending.size < MAX_PENDING {
        pending.size += pieces.iter().map(Bytes::len).sum::<usize>();
        pending.buckets.entry(source).or_default().full.splice(..0, pieces);
    } else {
        count_as_dropped(&pieces);
    }
}

pub fn count_as_dropped(pieces: &[Bytes]) {
    let lines = pieces.iter().flat_map(|piece| memchr::memchr_iter(b'\n', piece));
    metrics().dropped_log_lines.inc_by(lines.count() as u64);
}

pub(super) fn add(record: &Record, details: &Details, elapsed: Duration) {
    let Some(bucket) = &record.bucket else { return };
    line::write(record, bucket, details, elapsed, |line| {
        let pending = &mut *PENDING.lock();
        if pending.size >= MAX_PENDING {
            return metrics().dropped_log_lines.inc();
        }
        if let Some(owner) = details.to_bucket {
            let source = Source { owner, day: record.time.as_second() / 86_400, bucket: bucket.clone() };
            pending.buckets.entry(source).or_default().push(line);
            pending.size += line.len();
        }
        if details.to_file {
            pending.file.push(line);
            pending.size += line.len();
        }
    });
}
