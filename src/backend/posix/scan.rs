//! A pass over every file in a root, beside running gateways: it gives records to the files that others wrote, and
//! removes what writers that died left behind.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fs::File;
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use md5::{Digest, Md5};
use rustix::fs::{self, AtFlags, FileType, FlockOperation, OFlags};
use rustix::io::Errno;

use super::confine::{self, BucketDir, Wait, present};
use super::lock::KeyLock;
use super::read::{self, Home};
use super::volume::Volume;
use super::{buckets, dirs, layout, meta};
use crate::backend::ObjectId;
use crate::backend::record::{Record, Stamp};
use crate::config::PosixSettings;
use crate::model::checksum::{Algorithm, Hasher};
use crate::model::object::{ObjectInfo, StoredHeader};
use crate::model::time::Timestamp;
use crate::model::{ETag, ObjectKey, Result, S3Error};

pub struct Scan {
    pub dry_run: bool,
    pub hashes: bool,
    /// Whether versitygw's xattrs are read.
    pub adopts: bool,
}

pub enum Finding {
    Recorded,
    Leftover,
    Failed(S3Error),
}

impl Scan {
    /// Blocks.
    pub fn run(&self, settings: PosixSettings, report: &mut dyn FnMut(&Path, Finding)) -> Result<()> {
        let volume = Volume::open(settings)?;
        for (name, _) in buckets::list(&volume)? {
            let Some(bucket) = volume.find_bucket(&name)? else { continue };
            let mut pending = vec![PathBuf::new()];
            while let Some(dir) = pending.pop() {
                let mut tell = |path: &Path, outcome: Result<Option<Finding>>| {
                    outcome
                        .unwrap_or_else(|error| Some(Finding::Failed(error)))
                        .into_iter()
                        .for_each(|finding| report(&bucket.path.join(path), finding));
                };
                match present(dirs::names(&bucket.fd, &dir, usize::MAX)) {
                    Err(errno) => tell(&dir, Err(errno.into())),
                    Ok(names) => names.into_iter().flatten().map(|name| dir.join(name)).for_each(|path| {
                        tell(&path, self.visit(&volume, (&name, &bucket), &path, &mut pending));
                    }),
                }
            }
        }
        Ok(())
    }

    fn visit(
        &self,
        volume: &Volume,
        (name, bucket): (&str, &BucketDir),
        path: &Path,
        pending: &mut Vec<PathBuf>,
    ) -> Result<Option<Finding>> {
        let Some(stat) = present(confine::stat(&bucket.fd, path, Wait::Allowed))? else { return Ok(None) };
        let (last, key) = (
            confine::split(path).1.as_bytes(),
            path.to_str().filter(|key| key.split('/').all(layout::is_plain_name)),
        );
        match (confine::kind(&stat), key.and_then(|key| ObjectKey::new(key).ok())) {
            (kind @ (FileType::RegularFile | FileType::Directory), _) if layout::is_temporary(last) => {
                self.clear(bucket, path, kind)
            }
            (FileType::Directory, _)
                if last.starts_with(layout::OWN.as_bytes()) || !layout::is_hidden(last) =>
            {
                pending.push(path.to_owned());
                Ok(None)
            }
            (FileType::RegularFile, Some(key)) if self.hashes => {
                self.record(volume, bucket, &ObjectId::new(name.into(), key))
            }
            _ => Ok(None),
        }
    }

    /// A writer holds a shared lock on its temporary file. A temporary directory is an upload that has ended.
    fn clear(&self, bucket: &BucketDir, path: &Path, kind: FileType) -> Result<Option<Finding>> {
        let (parent, name) = confine::split(path);
        let Some(dir) = present(confine::open_dir(&bucket.fd, parent))? else { return Ok(None) };
        let mut claim = None;
        if kind == FileType::RegularFile {
            let open = |flags| confine::open(&dir, Path::new(name), flags | OFlags::NONBLOCK, Wait::Allowed);
            let Some(file) = present(open(OFlags::RDWR).or_else(|_| open(OFlags::RDONLY)))? else {
                return Ok(None);
            };
            match fs::flock(claim.insert(file), FlockOperation::NonBlockingLockExclusive) {
                Err(Errno::WOULDBLOCK) => return Ok(None),
                locked => locked?,
            }
        }
        // It may have been published just before its writer let go.
        if present(fs::statat(&dir, name, AtFlags::SYMLINK_NOFOLLOW))?.is_none() {
            return Ok(None);
        }
        if !self.dry_run {
            present(dirs::remove_tree(&dir, name))?;
        }
        Ok(Some(Finding::Leftover))
    }

    fn record(&self, volume: &Volume, bucket: &BucketDir, id: &ObjectId) -> Result<Option<Finding>> {
        let open = || read::open_at(bucket, &id.key, Path::new(&*id.key));
        let lacks_digest = |found: &read::Found| {
            found.info.is_plain() && found.info.etag == Stamp::of(&found.stat).etag(id.key.as_bytes())
        };
        let Some(before) = open()?.filter(lacks_digest) else { return Ok(None) };
        if self.dry_run {
            return Ok(Some(Finding::Recorded));
        }
        let stamp = Stamp::of(&before.stat);
        // A write within the same tick of the filesystem's clock would leave the stamp as it is.
        let tick = Duration::from_millis(if stamp.nanoseconds.is_multiple_of(1_000_000) { 2100 } else { 20 });
        std::thread::sleep(tick.saturating_sub(Timestamp::now().duration_since(stamp.time()).unsigned_abs()));
        let (mut md5, mut crc, mut buffer) =
            (Md5::new(), Hasher::new(Algorithm::DEFAULT), vec![0; stamp.size.clamp(1, 1 << 20) as usize]);
        while let length @ 1.. = (&before.file).read(&mut buffer)? {
            md5.update(&buffer[..length]);
            crc.update(&buffer[..length]);
        }
        let _lock = KeyLock::take(bucket, id, Wait::Allowed)?;
        let same =
            |found: &read::Found| (found.stat.st_ino, Stamp::of(&found.stat)) == (before.stat.st_ino, stamp);
        let Some(found) = open()?.filter(|found| same(found) && lacks_digest(found)) else { return Ok(None) };
        let mut info = ObjectInfo {
            etag: ETag::from_md5(&md5.finalize().into()),
            checksum: Some(crc.finish()),
            ..found.info
        };
        if found.home.is_none() {
            // A guessed type is left out, so that it follows the file's name.
            info.attributes.headers.clear();
            if self.adopts {
                adopt(&found.file, &mut info);
            }
        }
        let record = Record::new(stamp, &info);
        if found.home == Some(Home::Sidecar) || !meta::write_xattr(volume, &found.file, &record)? {
            meta::write_sidecar(volume, &bucket.fd, &found.path, &[record])?;
            let _ = fs::fremovexattr(&found.file, meta::XATTR);
        }
        Ok(Some(Finding::Recorded))
    }
}

/// Takes what versitygw says of a file. A plain MD5 is not taken on trust, since we have just computed the real one.
fn adopt(file: &File, info: &mut ObjectInfo) {
    let read = |name: &str| {
        let mut value = vec![0; 8 << 10];
        let length = fs::fgetxattr(file, OsStr::new(&format!("user.{name}")), &mut value[..]).ok()?;
        String::from_utf8(value[..length].to_vec())
            .ok()
            .filter(|text| !text.is_empty() && !text.contains(char::is_control))
    };
    let is_multipart = |etag: &ETag| {
        etag.bare()
            .split_once('-')
            .is_some_and(|(digest, count)| ETag::new(digest).md5().is_some() && count.parse::<u16>().is_ok())
    };
    if let Some(etag) = read("etag").map(|text| ETag::new(&text)).filter(is_multipart) {
        info.etag = etag;
    }
    let stored = StoredHeader::ALL.into_iter().filter(|header| *header != StoredHeader::WebsiteRedirect);
    info.attributes.headers =
        stored.filter_map(|header| Some((header, read(&header.name().to_ascii_lowercase())?))).collect();
    let metadata: BTreeMap<String, String> =
        read("metadata").and_then(|text| serde_json::from_str(&text).ok()).unwrap_or_default();
    info.attributes.metadata =
        metadata.into_iter().map(|(name, value)| (name.to_ascii_lowercase(), value)).collect();
}
