//! The disk tier: files that verify themselves, bounded in bytes, the least recently used going first.
//!
//! A file is its payload followed by the CRC-64 of its name and payload. Nothing is synced: what a crash damages
//! fails that check and is fetched again. The directory's name is the format's version.

use std::fs::{self, DirBuilder, File};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::Mutex;

use crate::record::metrics;
use crate::sys;

const FORMAT: &str = "v1";
const TRAILER: usize = 8;
const BLOCK: u64 = 4096;
/// How long nothing is written after the disk has refused a write.
const REST: Duration = Duration::from_secs(30);
/// How long a file that has not changed is sent without being verified again.
const TRUST: Duration = Duration::from_secs(60);

/// What a file holds: a slice of the body with this id, or the description of the key with this hash.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Name {
    Slice(u128, u64),
    Description(u128),
}

impl Name {
    fn text(self) -> String {
        match self {
            Self::Slice(id, index) => format!("{id:032x}.{index}"),
            Self::Description(hash) => format!("{hash:032x}.key"),
        }
    }

    fn parse(text: &str) -> Option<Self> {
        let (number, rest) = text.split_once('.')?;
        let number = u128::from_str_radix(number, 16).ok()?;
        Some(if rest == "key" { Self::Description(number) } else { Self::Slice(number, rest.parse().ok()?) })
            .filter(|name| name.text() == text)
    }

    fn path(self, root: &Path) -> PathBuf {
        let text = self.text();
        root.join(&text[..2]).join(text)
    }

    fn checksum(self, chunks: &[Bytes]) -> [u8; TRAILER] {
        let mut digest = crc_fast::Digest::new(crc_fast::CrcAlgorithm::Crc64Nvme);
        digest.update(self.text().as_bytes());
        chunks.iter().for_each(|chunk| digest.update(chunk));
        digest.finalize().to_le_bytes()
    }
}

/// A file's size and ctime.
type Stamp = (u64, i64, i64);

fn stamp(file: &File) -> io::Result<Stamp> {
    file.metadata().map(|stat| (stat.len(), stat.ctime(), stat.ctime_nsec()))
}

struct Indexed {
    size: u64,
    /// The state in which the file was last found whole, and when.
    verified: Mutex<Option<(Stamp, Instant)>>,
}

pub struct Disk {
    root: PathBuf,
    index: moka::sync::Cache<Name, Arc<Indexed>>,
    refused: Mutex<Option<Instant>>,
}

impl Disk {
    /// Takes up the files of an earlier run, oldest first.
    pub fn open(dir: &Path, capacity: u64) -> io::Result<Self> {
        let root = dir.join(FORMAT);
        DirBuilder::new().recursive(true).mode(0o700).create(&root)?;
        let for_listener = root.clone();
        let index = moka::sync::Cache::builder()
            .max_capacity(capacity)
            .weigher(|_, file: &Arc<Indexed>| {
                file.size.next_multiple_of(BLOCK).try_into().unwrap_or(u32::MAX)
            })
            .eviction_policy(moka::policy::EvictionPolicy::lru())
            .eviction_listener(move |name: Arc<Name>, _, cause| {
                if cause.was_evicted() {
                    metrics().cache.evictions.with_label_values(&["disk"]).inc();
                    let _ = fs::remove_file(name.path(&for_listener));
                }
            })
            .build();
        let mut files = Vec::new();
        for file in
            fs::read_dir(&root)?.flatten().filter_map(|dir| fs::read_dir(dir.path()).ok()).flatten().flatten()
        {
            match (file.file_name().to_str().and_then(Name::parse), file.metadata()) {
                (Some(name), Ok(stat)) => files.push((stat.mtime(), stat.len(), name)),
                _ if file.path().extension().is_some_and(|extension| extension == "tmp") => {
                    drop(fs::remove_file(file.path()))
                }
                _ => {}
            }
        }
        files.sort_by_key(|(mtime, ..)| *mtime);
        for (_, size, name) in files {
            index.insert(name, Arc::new(Indexed { size, verified: None.into() }));
        }
        index.run_pending_tasks();
        Ok(Self { root, index, refused: None.into() })
    }

    pub fn contains(&self, name: Name) -> bool {
        self.index.contains_key(&name)
    }

    pub fn names(&self) -> Vec<Name> {
        self.index.iter().map(|(name, _)| *name).collect()
    }

    pub fn size(&self) -> u64 {
        self.index.weighted_size()
    }

    /// Stores a file. `false` if the disk will not take it, which turns writing off for a while. Blocks.
    pub fn write(&self, name: Name, chunks: &[Bytes]) -> bool {
        if self.refused.lock().is_some_and(|when| when.elapsed() < REST) {
            return false;
        }
        let path = name.path(&self.root);
        let temporary = path.with_file_name(format!("{:016x}.tmp", fastrand::u64(..)));
        let write = || {
            DirBuilder::new().recursive(true).mode(0o700).create(path.parent().unwrap_or(&self.root))?;
            let mut file = File::create_new(&temporary)?;
            chunks.iter().try_for_each(|chunk| file.write_all(chunk))?;
            file.write_all(&name.checksum(chunks))?;
            fs::rename(&temporary, &path)?;
            stamp(&file)
        };
        match write() {
            Ok(stamp) => {
                self.index.insert(
                    name,
                    Arc::new(Indexed { size: stamp.0, verified: Some((stamp, Instant::now())).into() }),
                );
                self.index.run_pending_tasks();
                true
            }
            Err(cause) => {
                let _ = fs::remove_file(temporary);
                *self.refused.lock() = Some(Instant::now());
                tracing::warn!(%cause, "cannot write to the cache's disk; that tier rests for 30 s");
                false
            }
        }
    }

    /// A file's payload, of at most `limit` bytes. One that is damaged is removed. Blocks.
    pub fn read(&self, name: Name, limit: u64) -> Option<Bytes> {
        let indexed = self.index.get(&name)?;
        let read = || {
            let file = File::open(name.path(&self.root)).ok()?;
            let stamp = stamp(&file).ok().filter(|stamp| stamp.0 <= limit + TRAILER as u64)?;
            let mut payload = Bytes::from(sys::read_at(&file, 0, stamp.0 as usize, false).ok()?);
            let trailer = payload.split_off(payload.len().checked_sub(TRAILER)?);
            (trailer[..] == name.checksum(std::slice::from_ref(&payload))).then_some((stamp, payload))
        };
        let Some((stamp, payload)) = read() else {
            tracing::warn!(
                file = name.text(),
                "a file in the cache is damaged or gone, and will be fetched again"
            );
            self.remove(name);
            return None;
        };
        *indexed.verified.lock() = Some((stamp, Instant::now()));
        Some(payload)
    }

    /// Opens a file of `length` bytes that was verified a moment ago, is unchanged, and is still in memory.
    pub fn open_trusted(&self, name: Name, length: u64) -> Option<File> {
        let verified = *self.index.get(&name)?.verified.lock();
        let (known, _) =
            verified.filter(|(known, when)| known.0 == length + TRAILER as u64 && when.elapsed() < TRUST)?;
        let file = File::open(name.path(&self.root)).ok()?;
        (stamp(&file).ok()? == known && sys::is_cached(&file, length)).then_some(file)
    }

    /// Blocks.
    pub fn remove(&self, name: Name) {
        if self.index.remove(&name).is_some() {
            let _ = fs::remove_file(name.path(&self.root));
        }
    }
}
