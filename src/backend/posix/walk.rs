//! Walks one tree of a bucket in the byte order of its keys, skipping what a listing does not need.

use std::ffi::OsStr;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Instant;

use rustix::fs::{self, AtFlags, FileType};
use rustix::io::Errno;
use rustix::path::Arg;

use super::confine::{self, BucketDir, Wait};
use super::snapshot::{self, Entry, Kind, Snapshot, Spelling};
use super::volume::{Medium, Volume};
use super::{dirs, layout, meta, spread};
use crate::backend::record::{self, Stamp};
use crate::model::listing::ListQuery;
use crate::model::object::ObjectInfo;
use crate::model::{Code, ObjectKey, Result};
use crate::sys;

/// No UTF-8 text holds this byte, so a prefix followed by it sorts after every key with that prefix.
pub const BEYOND: u8 = 0xFF;
/// The calls that one listing makes at once on a network, where each is a round trip.
const NETWORK_THREADS: usize = 32;
/// How many entries of a directory are glanced at for proof that it holds a key.
const GLANCE: usize = 64;

/// A key with its object. `None` is a history, or a directory that holds a key and rolls up into a common prefix.
pub type Item = (String, Option<ObjectInfo>);

type Described = Result<Option<ObjectInfo>>;

struct Frame {
    dir: OwnedFd,
    real: PathBuf,
    snapshot: Arc<Snapshot>,
    position: usize,
    /// How much of the walker's `key` leads to this directory.
    depth: usize,
    /// The descriptions of the entries from this position on, where they were taken ahead.
    ahead: (usize, Vec<Option<Described>>),
}

pub struct Walker<'a> {
    volume: &'a Volume,
    bucket: &'a BucketDir,
    query: &'a ListQuery,
    due: Instant,
    spelling: Spelling,
    /// The real directories above the one where the walk began.
    above: Vec<PathBuf>,
    frames: Vec<Frame>,
    key: Vec<u8>,
    /// How many more files a page can use.
    wanted: usize,
}

/// One entry that is unreadable or has vanished does not fail a listing; a failing filesystem does.
fn skippable<T>(result: rustix::io::Result<T>) -> Result<Option<T>> {
    match result {
        Err(Errno::ACCESS | Errno::PERM) => Ok(None),
        result => Ok(confine::present(result)?),
    }
}

impl<'a> Walker<'a> {
    pub fn new(
        volume: &'a Volume,
        bucket: &'a BucketDir,
        query: &'a ListQuery,
        spelling: Spelling,
        due: Instant,
    ) -> Result<Self> {
        let mut walker = Self {
            volume,
            bucket,
            query,
            due,
            spelling,
            above: Vec::new(),
            frames: Vec::new(),
            key: Vec::new(),
            wanted: query.limit + 1,
        };
        let start = match (spelling, query.prefix.rsplit_once('/')) {
            (Spelling::Escaped, _) => Some(layout::ESCAPED_KEYS.into()),
            (Spelling::Versions, _) => Some(layout::VERSIONS.into()),
            (Spelling::Plain, None) => {
                // The one directory that must be readable: without it an empty answer would be a lie.
                let dir = confine::open_dir(&bucket.fd, Path::new(""))?;
                let snapshot = volume.snapshots.of(volume, &dir, spelling)?;
                walker.frames.push(Frame {
                    dir,
                    real: PathBuf::new(),
                    snapshot,
                    position: 0,
                    depth: 0,
                    ahead: Default::default(),
                });
                None
            }
            (Spelling::Plain, Some((dir, _))) if dir.split('/').all(layout::is_plain_name) => {
                let trail = skippable(bucket.trail(Path::new(dir)))?.flatten();
                walker.above =
                    trail.filter(|t| t.missing.as_os_str().is_empty()).map_or(Vec::new(), |t| t.directories);
                walker.key = [dir.as_bytes(), b"/"].concat();
                walker.above.pop()
            }
            (Spelling::Plain, Some(_)) => None,
        };
        if let Some(real) = start
            && let Some(dir) = skippable(confine::open_dir(&bucket.fd, &real))?
        {
            walker.enter(dir, real)?;
        }
        Ok(walker)
    }

    fn enter(&mut self, dir: OwnedFd, real: PathBuf) -> Result<()> {
        if let Some(snapshot) = skippable(self.volume.snapshots.of(self.volume, &dir, self.spelling))? {
            self.frames.push(Frame {
                dir,
                real,
                snapshot,
                position: 0,
                depth: self.key.len(),
                ahead: Default::default(),
            });
        }
        Ok(())
    }

    /// The first item that has the query's prefix and is at or after `floor`, which never moves back.
    pub fn next(&mut self, floor: &[u8]) -> Result<Option<Item>> {
        while let Some(entry) = self.advance(floor) {
            if Instant::now() > self.due {
                return Err(Code::ServiceUnavailable.error().because("the listing missed its deadline"));
            }
            let prefix = self.query.prefix.as_bytes();
            if !self.key.starts_with(prefix) && !prefix.starts_with(&self.key) {
                self.frames.clear();
                break;
            }
            let item = match entry.kind {
                _ if self.key.len() > ObjectKey::MAX_LENGTH || self.key.is_empty() => None,
                Kind::File if self.spelling == Spelling::Versions => Some(None),
                Kind::File => self.file(&entry)?.map(Some),
                Kind::Directory if floor.strip_suffix(&[BEYOND]) == Some(&self.key) => None,
                Kind::Directory => self.directory(&entry, floor)?.then_some(None),
            };
            if let Some(item) = item
                && let Ok(key) = String::from_utf8(self.key.clone())
            {
                return Ok(Some((key, item)));
            }
        }
        Ok(None)
    }

    /// Steps to the next entry that can hold a key at or after `floor`, and spells it in `self.key`.
    fn advance(&mut self, floor: &[u8]) -> Option<Entry> {
        loop {
            let frame = self.frames.last_mut()?;
            self.key.truncate(frame.depth);
            let entries = &frame.snapshot.entries;
            match floor.strip_prefix(&self.key[..]) {
                Some(rest) if entries.get(frame.position).is_some_and(|e| frame.snapshot.piece(e) < rest) => {
                    frame.position = frame.position.max(frame.snapshot.seek(rest));
                }
                None if floor > &self.key[..] => frame.position = entries.len(),
                _ => {}
            }
            if let Some(entry) = entries.get(frame.position) {
                frame.position += 1;
                self.key.extend_from_slice(frame.snapshot.piece(entry));
                return Some(*entry);
            }
            self.frames.pop();
        }
    }

    /// Enters a directory, unless it rolls up and a glance shows that it holds a key: then `true`.
    fn directory(&mut self, entry: &Entry, floor: &[u8]) -> Result<bool> {
        let Some(frame) = self.frames.last() else { return Ok(false) };
        let name = frame.snapshot.name(entry);
        let mut real = frame.real.join(&name);
        if entry.uncertain {
            let Some((target, _)) = skippable(self.bucket.follow(&real))?.flatten() else { return Ok(false) };
            real = target;
        }
        let mut passed = self.above.iter().chain(self.frames.iter().map(|frame| &frame.real));
        if passed.any(|passed| passed.as_os_str() == real.as_os_str()) {
            return Ok(false);
        }
        let (from, path) =
            if entry.uncertain { (&self.bucket.fd, &*real) } else { (&frame.dir, Path::new(&name)) };
        let Some(dir) = skippable(confine::open_dir(from, path))? else { return Ok(false) };
        let rolls_up = self.spelling == Spelling::Plain
            && floor <= &self.key[..]
            && self.query.rollup(&self.key).is_some();
        if rolls_up && self.glance(&dir) {
            return Ok(true);
        }
        self.enter(dir, real).map(|()| false)
    }

    fn glance(&self, dir: &OwnedFd) -> bool {
        let (mut seen, mut found) = (0, false);
        let room = ObjectKey::MAX_LENGTH - self.key.len();
        let scanned = confine::read_dir(dir, Path::new("")).and_then(|dir| {
            dirs::scan(dir, |name, kind| {
                found = kind == FileType::RegularFile && name.len() <= room && snapshot::is_listed(name);
                seen += 1;
                !found && seen < GLANCE
            })
        });
        scanned.is_ok() && found
    }

    /// Describes together the files that come next in this directory, starting with the one that has been reached.
    fn look_ahead(&self, frame: &Frame) -> Vec<Option<Described>> {
        let remote =
            || fs::fstat(&frame.dir).is_ok_and(|stat| self.volume.medium_of(stat.st_dev) == Medium::Network);
        let threads = match self.volume.settings.list_threads {
            Some(threads) => threads,
            None if remote() => NETWORK_THREADS,
            None => 1,
        };
        let keys = frame.snapshot.entries[frame.position - 1..]
            .iter()
            .take(self.wanted.max(1))
            .map(|entry| (entry, [&self.key[..frame.depth], frame.snapshot.piece(entry)].concat()));
        let run: Vec<_> = keys
            .take_while(|(entry, key)| {
                entry.kind == Kind::File
                    && !entry.uncertain
                    && key.starts_with(self.query.prefix.as_bytes())
                    && self.query.rollup(key).is_none()
            })
            .collect();
        spread::map(&run, threads, |(entry, key)| {
            (Instant::now() <= self.due).then(|| {
                self.describe(
                    key,
                    &frame.dir,
                    &frame.real,
                    &frame.snapshot.name(entry),
                    frame.snapshot.has_sidecars,
                )
            })
        })
    }

    fn file(&mut self, entry: &Entry) -> Described {
        let is_new =
            |frame: &&Frame| !entry.uncertain && frame.position > frame.ahead.0 + frame.ahead.1.len();
        let ahead = self.frames.last().filter(is_new).map(|frame| self.look_ahead(frame));
        self.wanted = self.wanted.saturating_sub(1);
        if let Some(frame) = self.frames.last_mut() {
            ahead.into_iter().for_each(|ahead| frame.ahead = (frame.position - 1, ahead));
            if let Some(described) =
                frame.ahead.1.get_mut(frame.position - 1 - frame.ahead.0).and_then(Option::take)
            {
                return described;
            }
        }
        let Some(frame) = self.frames.last() else { return Ok(None) };
        let name = frame.snapshot.name(entry);
        if !entry.uncertain {
            return self.describe(&self.key, &frame.dir, &frame.real, &name, frame.snapshot.has_sidecars);
        }
        let Some((real, _)) = skippable(self.bucket.follow(&frame.real.join(name)))?.flatten() else {
            return Ok(None);
        };
        let (parent, name) = confine::split(&real);
        let Some(dir) = skippable(confine::open_dir(&self.bucket.fd, parent))? else { return Ok(None) };
        self.describe(&self.key, &dir, parent, name, true)
    }

    /// Describes a file without opening it, which would cost a round trip on NFS and break Samba's leases.
    fn describe(
        &self,
        key: &[u8],
        dir: &OwnedFd,
        real: &Path,
        name: &OsStr,
        sidecars: bool,
    ) -> Result<Option<ObjectInfo>> {
        let examine = || {
            let stat = skippable(fs::statat(dir, name, AtFlags::SYMLINK_NOFOLLOW))?;
            Result::<_>::Ok(
                stat.filter(|stat| confine::kind(stat) == FileType::RegularFile).map(|stat| Stamp::of(&stat)),
            )
        };
        let xattr = |buffer: &mut [u8]| {
            let relative = name.into_with_c_str(|name| Ok(sys::xattr_at(dir, name, meta::XATTR, buffer)))?;
            relative
                .unwrap_or_else(|| fs::lgetxattr(self.bucket.path.join(real).join(name), meta::XATTR, buffer))
        };
        let Some(mut stamp) = examine()? else { return Ok(None) };
        let mut attempts = 0;
        loop {
            let mut record = skippable(meta::read_xattr(xattr))?.flatten();
            if record.is_none() && sidecars {
                record = meta::read_sidecar(dir, Path::new(name), stamp, Wait::Allowed).ok().flatten();
            }
            attempts += 1;
            // A record that does not match may be that of a file which has just replaced the one examined.
            if attempts < 4 && record.as_ref().is_some_and(|record| !record.stamp.describes(stamp)) {
                let Some(now) = examine()? else { return Ok(None) };
                if std::mem::replace(&mut stamp, now) != now {
                    continue;
                }
            }
            return Ok(Some(record::describe(key, stamp, record)));
        }
    }
}
