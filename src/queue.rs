//! A durable queue: files of JSON lines, written in turn and removed once delivered.
//!
//! An entry is in its file before its request is answered, so it outlives the process. It is synced within a second.

use std::collections::VecDeque;
use std::fs::{self, File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock, Weak};

use parking_lot::Mutex;
use prometheus::IntGauge;

use crate::private_file::{create_private_dir, open_private};
use crate::record::metrics;

/// The format's version is in each file's name.
const SUFFIX: &str = ".v1.jsonl";
const FILE_SIZE: u64 = 1 << 20;
const KEPT_BUFFER: usize = 64 << 10;
/// Gateways that can share one state directory.
const MAX_SLOTS: u32 = 1024;

#[derive(Default)]
struct Files {
    /// Number and size, oldest first.
    all: VecDeque<(u64, u64)>,
    /// The newest, while it is being written.
    open: Option<Arc<File>>,
    /// With their numbers.
    unsynced: Vec<(u64, Arc<File>)>,
    next: u64,
}

/// How one write went, once it has been tried.
type Outcome = Arc<OnceLock<Result<(), Arc<io::Error>>>>;

/// The lines that the next write takes. The buffer is used again, since a fresh one is out of the processor's caches.
#[derive(Default)]
struct Gathering {
    lines: Vec<u8>,
    outcome: Outcome,
}

/// A line that waits for others to share its write. It is written at the latest when this is dropped.
#[must_use]
pub struct Staged<'a> {
    queue: &'a Queue,
    outcome: Outcome,
}

impl Staged<'_> {
    /// Writes the line and all that were staged with it, unless one of those has done so.
    pub fn commit(&self) -> io::Result<()> {
        let written = self.outcome.get_or_init(|| {
            let gathering = &mut *self.queue.gathering.lock();
            let written = self.queue.push(&gathering.lines);
            gathering.lines.clear();
            gathering.lines.shrink_to(KEPT_BUFFER);
            gathering.outcome = Outcome::default();
            written.map_err(Arc::new)
        });
        written.clone().map_err(|error| match error.raw_os_error() {
            Some(code) => io::Error::from_raw_os_error(code),
            None => io::Error::new(error.kind(), error),
        })
    }
}

impl Drop for Staged<'_> {
    fn drop(&mut self) {
        // Either the outcome has been heard, or the request is gone and nobody is left to tell.
        let _ = self.commit();
    }
}

static OPEN: Mutex<Vec<Weak<Queue>>> = Mutex::new(Vec::new());

/// For a gateway that is about to end. Blocks.
pub fn sync_all() -> io::Result<()> {
    let queues: Vec<_> = OPEN.lock().iter().filter_map(Weak::upgrade).collect();
    let outcomes: Vec<_> = queues.iter().map(|queue| queue.sync()).collect();
    outcomes.into_iter().collect()
}

pub struct Queue {
    dir: PathBuf,
    /// Keeps the directory ours.
    _claim: File,
    files: Mutex<Files>,
    gathering: Mutex<Gathering>,
    capacity: AtomicU64,
    bytes: IntGauge,
    /// Held while delivering: how many lines of the oldest file have gone.
    pub delivering: tokio::sync::Mutex<usize>,
}

/// The number and size of each file in a directory, oldest first.
fn list(dir: &Path) -> io::Result<Vec<(u64, u64)>> {
    let describe = |file: fs::DirEntry| {
        Some((file.file_name().to_str()?.strip_suffix(SUFFIX)?.parse().ok()?, file.metadata().ok()?.len()))
    };
    let mut all: Vec<(u64, u64)> = fs::read_dir(dir)?.flatten().filter_map(describe).collect();
    all.sort_unstable();
    Ok(all)
}

fn file_in(dir: &Path, number: u64) -> PathBuf {
    dir.join(format!("{number:016}{SUFFIX}"))
}

/// Lists what another gateway left, and syncs it, since that one may have been killed.
fn inherit(dir: &Path) -> io::Result<Vec<(u64, u64)>> {
    let all = list(dir)?;
    all.iter().try_for_each(|(number, _)| File::open(file_in(dir, *number))?.sync_data())?;
    if !all.is_empty() {
        File::open(dir)?.sync_all()?;
    }
    Ok(all)
}

impl Queue {
    /// Takes the first numbered directory in `parent` that no other gateway holds, with what was left in it.
    pub fn open(parent: &Path, label: &str) -> io::Result<Arc<Self>> {
        for slot in 0..MAX_SLOTS {
            let dir = parent.join(slot.to_string());
            create_private_dir(&dir)?;
            let claim = open_private(&dir.join("lock"))?;
            if let Err(fs::TryLockError::WouldBlock) = claim.try_lock() {
                continue;
            }
            let all = inherit(&dir)?;
            let bytes = metrics().queued_events.with_label_values(&[label]);
            bytes.add(all.iter().map(|(_, size)| *size as i64).sum());
            let files = Files {
                next: all.last().map_or(0, |(number, _)| number + 1),
                all: all.into(),
                ..Files::default()
            };
            let queue = Arc::new(Self {
                gathering: Mutex::default(),
                dir,
                _claim: claim,
                files: files.into(),
                capacity: AtomicU64::new(0),
                bytes,
                delivering: 0.into(),
            });
            let mut open = OPEN.lock();
            open.retain(|other| other.strong_count() > 0);
            open.push(Arc::downgrade(&queue));
            return Ok(queue);
        }
        Err(io::Error::other("every queue here is in use"))
    }

    /// Takes over what gateways that have ended left in the directories beside ours. Blocks.
    pub fn adopt(&self) -> io::Result<()> {
        let others = fs::read_dir(self.dir.join(".."))?
            .flatten()
            .filter(|entry| Some(&*entry.file_name()) != self.dir.file_name());
        for dir in others.map(|entry| entry.path()).filter(|dir| list(dir).is_ok_and(|left| !left.is_empty()))
        {
            let claim = open_private(&dir.join("lock"))?;
            if claim.try_lock().is_err() {
                continue;
            }
            for (number, size) in inherit(&dir)? {
                let files = &mut *self.files.lock();
                fs::rename(file_in(&dir, number), self.path(files.next))?;
                files.all.push_back((files.next, size));
                (files.next, files.open) = (files.next + 1, None);
                self.bytes.add(size as i64);
            }
            File::open(&self.dir)?.sync_all()?;
        }
        Ok(())
    }

    pub fn set_capacity(&self, bytes: u64) {
        self.capacity.store(bytes, Ordering::Relaxed);
    }

    pub fn is_full(&self) -> bool {
        self.files.lock().all.iter().map(|(_, size)| size).sum::<u64>()
            >= self.capacity.load(Ordering::Relaxed)
    }

    pub fn is_empty(&self) -> bool {
        self.files.lock().all.is_empty()
    }

    fn path(&self, number: u64) -> PathBuf {
        file_in(&self.dir, number)
    }

    /// `line` ends in its newline.
    pub fn push(&self, line: &[u8]) -> io::Result<()> {
        let files = &mut *self.files.lock();
        let file =
            match files.open.take().filter(|_| files.all.back().is_some_and(|(_, size)| *size < FILE_SIZE)) {
                Some(file) => file,
                None => {
                    let file = OpenOptions::new()
                        .append(true)
                        .create_new(true)
                        .mode(0o600)
                        .open(self.path(files.next))?;
                    files.all.push_back((files.next, 0));
                    files.next += 1;
                    Arc::new(file)
                }
            };
        // After a failure the file is left closed, so nothing follows half a line.
        (&*file).write_all(line)?;
        files.all.back_mut().into_iter().for_each(|(_, size)| *size += line.len() as u64);
        self.bytes.add(line.len() as i64);
        if !files.unsynced.last().is_some_and(|(_, last)| Arc::ptr_eq(last, &file)) {
            files.unsynced.push((files.next - 1, file.clone()));
        }
        files.open = Some(file);
        Ok(())
    }

    /// Like [`Self::push`], but in two steps. `write` appends the line.
    pub fn stage(&self, write: impl FnOnce(&mut Vec<u8>)) -> Staged<'_> {
        let gathering = &mut *self.gathering.lock();
        write(&mut gathering.lines);
        Staged { queue: self, outcome: gathering.outcome.clone() }
    }

    /// Blocks. What fails is tried again by the next call.
    pub fn sync(&self) -> io::Result<()> {
        let mut unsynced = std::mem::take(&mut self.files.lock().unsynced);
        if unsynced.is_empty() {
            return Ok(());
        }
        let synced = unsynced.iter().try_for_each(|(_, file)| file.sync_data());
        synced.and_then(|()| File::open(&self.dir)?.sync_all()).inspect_err(|_| {
            let files = &mut *self.files.lock();
            unsynced.append(&mut files.unsynced);
            unsynced.dedup_by_key(|(number, _)| *number);
            unsynced.retain(|(number, _)| files.all.iter().any(|(kept, _)| kept == number));
            files.unsynced = unsynced;
        })
    }

    /// Like [`Self::oldest_unsynced`], for a reader that has no other way to keep the queue synced.
    pub fn oldest(&self) -> io::Result<String> {
        let text = self.oldest_unsynced()?;
        self.sync().map(|()| text)
    }

    /// The text of the oldest file, which is closed first. Blocks.
    pub fn oldest_unsynced(&self) -> io::Result<String> {
        let oldest = {
            let mut files = self.files.lock();
            if files.all.len() == 1 {
                files.open = None;
            }
            files.all.front().copied()
        };
        match oldest.map_or(Ok(Vec::new()), |(number, _)| fs::read(self.path(number))) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(String::new()),
            read => Ok(String::from_utf8(read?)
                .unwrap_or_else(|torn| String::from_utf8_lossy(torn.as_bytes()).into_owned())),
        }
    }

    /// Gives whether a file that is no longer being written is next. Blocks.
    pub fn drop_oldest(&self) -> io::Result<bool> {
        let Some((number, size)) = self.files.lock().all.front().copied() else { return Ok(false) };
        self.files.lock().unsynced.retain(|(unsynced, _)| *unsynced != number);
        fs::remove_file(self.path(number))
            .or_else(|error| if error.kind() == io::ErrorKind::NotFound { Ok(()) } else { Err(error) })?;
        self.bytes.sub(size as i64);
        let mut files = self.files.lock();
        files.all.pop_front();
        Ok(files.all.len() > usize::from(files.open.is_some()))
    }
}

/// The whole lines in a file's text. One that a crash cut short was never acknowledged.
pub fn lines(text: &str) -> Vec<&str> {
    let mut start = 0;
    let whole = memchr::memchr_iter(b'\n', text.as_bytes())
        .map(|end| &text[std::mem::replace(&mut start, end + 1)..end]);
    whole.filter(|line| line.starts_with('{') && line.ends_with('}')).collect()
}
