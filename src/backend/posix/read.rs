//! Finding an object's file and reading it.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use rustix::fs::{self, FileType, Stat};
use rustix::io::Errno;

use super::confine::{self, BucketDir, Wait, present};
use super::recent::Held;
use super::volume::{Medium, Volume};
use super::{layout, meta};
use crate::backend::pool::Pool;
use crate::backend::record::{self, Record, Stamp};
use crate::backend::{Content, Object, ObjectId};
use crate::model::budget;
use crate::model::object::ObjectInfo;
use crate::model::stream::{ByteStream, FileSpan};
use crate::model::{Result, S3Error};
use crate::sys;

/// The most that one read copies.
const CHUNK: u64 = 256 << 10;
/// The first read of a body that is too large for one, kept small since the rest may need no copy.
const FIRST_CHUNK: u64 = 16 << 10;
/// The most that is handed out as one span.
const SPAN: u64 = 2 << 20;

/// An object's file, open for reading.
pub struct Found {
    pub file: File,
    pub stat: Stat,
    /// Its real path in the bucket.
    pub path: PathBuf,
    pub info: ObjectInfo,
    /// Where its record is, if it has one.
    pub home: Option<Home>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Home {
    Xattr,
    Sidecar,
}

fn open_described(
    dir: impl AsFd,
    key: &str,
    path: PathBuf,
    wait: Wait,
    mut opened: Option<(File, Stat)>,
) -> io::Result<Found> {
    let mut attempts = 0;
    loop {
        let (file, stat) = opened.take().map_or_else(|| confine::open_regular(&dir, &path, wait), Ok)?;
        let stamp = Stamp::of(&stat);
        let mut record = meta::read_xattr(|buffer| fs::fgetxattr(&file, meta::XATTR, buffer))?;
        let in_xattr = record.is_some();
        if !in_xattr {
            record = meta::read_sidecar(&dir, &path, stamp, wait)?;
            // Unlike an xattr, a sidecar can move on between our opening the file and reading it.
            attempts += 1;
            if attempts < 8
                && !record.as_ref().is_some_and(|record| record.stamp.describes(stamp))
                && confine::stat(&dir, &path, wait)?.st_ino != stat.st_ino
            {
                continue;
            }
        }
        let home = record.as_ref().map(|_| if in_xattr { Home::Xattr } else { Home::Sidecar });
        let mut info = record::describe(key.as_bytes(), stamp, record);
        record::guess_type(&mut info, key);
        return Ok(Found { file, stat, path, info, home });
    }
}

/// Opens the regular file that `path` leads to within the bucket.
pub fn open_at(bucket: &BucketDir, key: &str, path: &Path) -> Result<Option<Found>> {
    let open = |path: PathBuf| {
        open_described(&bucket.fd, key, path, Wait::Allowed, None)
            .map_err(|e| Errno::from_io_error(&e).unwrap_or(Errno::IO))
    };
    match open(path.to_owned()) {
        Err(Errno::LOOP) => {}
        result => return Ok(present(result)?),
    }
    let (dir, name) = confine::split(path);
    let Some(dir) = bucket.real_dir(dir)? else { return Ok(None) };
    let Some((real, _)) = bucket.follow(&dir.join(name))? else { return Ok(None) };
    Ok(present(open(real))?)
}

/// The file that holds `key`. The plain one wins over an escaped one.
pub fn find(bucket: &BucketDir, key: &str) -> Result<Option<Found>> {
    let plain = layout::plain_path(key);
    // The plain path is tried again last: a write may move a key there from its escaped one while we look.
    for path in plain.iter().chain([&layout::escaped_path(key)]).chain(&plain) {
        if let Some(found) = open_at(bucket, key, path)? {
            return Ok(Some(found));
        }
    }
    Ok(None)
}

/// Finds an ordinary file without waiting for storage. `None` says nothing about the key. Gives its device too.
pub fn find_at_once(volume: &Volume, id: &ObjectId) -> Option<(Held, u64)> {
    let (root, path) = (volume.held.as_ref()?, layout::plain_path(&id.key)?);
    let whole = Path::new(&*id.bucket).join(&path);
    let stat = match confine::stat(root, &whole, Wait::Never) {
        Err(Errno::LOOP) => {
            return open_described(volume.bucket_at_once(&id.bucket)?.fd, &id.key, path, Wait::Never, None)
                .ok()
                .map(Found::hold);
        }
        examined => examined.ok().filter(|stat| confine::kind(stat) == FileType::RegularFile)?,
    };
    if let Some(held) =
        volume.recent.get(&stat, &id.key).filter(|held| held.has_xattr || meta::lacks_sidecar(root, &whole))
    {
        return Some((held, stat.st_dev));
    }
    let opened = confine::open_examined(root, &whole, Wait::Never).ok()??;
    let found = open_described(root, &id.key, whole, Wait::Never, Some(opened)).ok()?;
    let (stat, home, (held, device)) = (found.stat, found.home, found.hold());
    if home != Some(Home::Sidecar) && volume.medium_of(device) != Medium::Network {
        volume.recent.keep(&stat, &id.key, &held);
    }
    Some((held, device))
}

impl Found {
    pub fn record(&self) -> Record {
        Record::new(Stamp::of(&self.stat), &self.info)
    }

    /// Readies a further name for the file. An xattr goes along by itself, but a sidecar belongs to one name.
    pub fn copy_sidecar(&self, volume: &Volume, dir: impl AsFd, name: &str) -> Result<()> {
        match self.home {
            Some(Home::Sidecar) => meta::write_sidecar(volume, dir, Path::new(name), &[self.record()]),
            _ => Ok(()),
        }
    }

    /// Whether no other name, by a hard link or a symlink, shares the file with `key`.
    pub fn is_own_file(&self, key: &str) -> bool {
        self.stat.st_nlink == 1
            && (layout::plain_path(key).is_some_and(|path| path == self.path)
                || self.path.starts_with(layout::OWN))
    }

    /// With the device that it is on.
    pub fn hold(self) -> (Held, u64) {
        (
            Held {
                file: Arc::new(self.file),
                info: Arc::new(self.info),
                has_xattr: self.home == Some(Home::Xattr),
            },
            self.stat.st_dev,
        )
    }
}

impl Held {
    pub fn into_object(self, device: u64, volume: &Arc<Volume>, pool: &Arc<Pool>, id: &ObjectId) -> Object {
        let (medium, info) = (volume.medium_of(device), self.info);
        let again = (medium == Medium::Network).then(|| (volume.clone(), id.clone(), info.clone()));
        let reader =
            Reader { file: Some(self.file), medium, pool: pool.clone(), again, range: 0..0, started: false };
        Object { info, content: Box::new(reader), part: None }
    }
}

struct Reader {
    /// `None` only while dropping.
    file: Option<Arc<File>>,
    medium: Medium,
    pool: Arc<Pool>,
    /// How to find the file again when its handle goes stale, as one on a network can.
    again: Option<(Arc<Volume>, ObjectId, Arc<ObjectInfo>)>,
    range: Range<u64>,
    started: bool,
}

impl Reader {
    fn read_at_once(&self, offset: u64, length: usize) -> Option<Vec<u8>> {
        let file = self.file.as_ref().filter(|_| self.medium != Medium::Network)?;
        sys::read_at(file, offset, length, self.medium == Medium::Disk).ok().filter(|bytes| !bytes.is_empty())
    }
}

impl Content for Reader {
    fn read(mut self: Box<Self>, range: Range<u64>) -> Box<dyn ByteStream> {
        self.range = range;
        self
    }
}

#[async_trait]
impl ByteStream for Reader {
    async fn next(&mut self) -> Result<Option<Bytes>> {
        let (offset, left) = (self.range.start, self.range.end.saturating_sub(self.range.start));
        let Some(file) = self.file.as_ref().filter(|_| left > 0) else { return Ok(None) };
        let length = if left > CHUNK && !self.started {
            FIRST_CHUNK
        } else {
            left.min(budget::piece(CHUNK as usize) as u64)
        } as usize;
        let bytes = match self.read_at_once(offset, length) {
            Some(bytes) => bytes,
            None => {
                let (file, again) = (file.clone(), self.again.clone());
                let (file, bytes) = self
                    .pool
                    .run(move || match (sys::read_at(&file, offset, length, false), again) {
                        (Err(error), Some((volume, id, info)))
                            if Errno::from_io_error(&error) == Some(Errno::STALE) =>
                        {
                            let found =
                                super::history::find_id(&volume.bucket(&id.bucket)?, &id)?.filter(|found| {
                                    (
                                        &found.info.etag,
                                        found.info.size,
                                        &found.info.tier,
                                        found.info.attributes.sealed(),
                                    ) == (&info.etag, info.size, &info.tier, info.attributes.sealed())
                                });
                            let file = found.ok_or_else(crate::backend::changed)?.file;
                            let bytes = sys::read_at(&file, offset, length, false)?;
                            Ok((Arc::new(file), bytes))
                        }
                        (read, _) => Ok((file, read?)),
                    })
                    .await?;
                if let Some(stale) = self.file.replace(file).filter(|old| Arc::strong_count(old) == 1) {
                    self.pool.discard(stale);
                }
                bytes
            }
        };
        if bytes.is_empty() {
            return Err(S3Error::internal("the file shrank while it was being read"));
        }
        self.started = true;
        self.range.start += bytes.len() as u64;
        Ok(Some(bytes.into()))
    }

    fn next_span(&mut self) -> Option<FileSpan> {
        let (offset, length) = (self.range.start, self.range.end.saturating_sub(self.range.start).min(SPAN));
        // Pages are read ahead and evicted in order, so a span whose last byte is in memory is there whole.
        self.read_at_once(offset + length.checked_sub(1)?, 1)?;
        self.range.start += length;
        Some(FileSpan { file: self.file.clone()?, offset, length: length as usize })
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        if self.medium == Medium::Network {
            self.pool.discard(self.file.take());
        }
    }
}
