//! Multipart uploads, kept in the bucket so that they outlive a restart and any gateway can continue them.
//!
//! `.bucketgate/uploads/<id>/` holds a manifest and one file for each part. A part's record follows its bytes
//! in the same file, so one rename publishes both. A part whose bytes are in their slot (see `assembly`) has only
//! its record there.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use async_trait::async_trait;
use rustix::fs;

use super::confine::{self, BucketDir, Wait, present};
use super::layout::{self, UPLOADS};
use super::staging::Staged;
use super::volume::Volume;
use super::{Posix, assembly, dirs, retry_races, write};
use crate::backend::record::{self, Manifest, Record, Stamp};
use crate::backend::{ObjectId, Source, Uploads};

use crate::model::condition::WriteConditions;

use crate::model::listing::{ListQuery, Page};
use crate::model::multipart::{Part, PendingUpload};
use crate::model::object::{Attributes, ObjectInfo};
use crate::model::time::Timestamp;
use crate::model::upload::Upload;
use crate::model::{Code, Result, S3Error, random_bytes, segments};

const MANIFEST: &str = "upload";
const MAX_MANIFEST: u64 = 256 << 10;
/// The most that one job copies, so that each stays within the backend's deadline.
const COPY_STEP: u64 = 64 << 20;

fn no_such_upload(upload: &str) -> S3Error {
    Code::NoSuchUpload.error().detail("UploadId", upload)
}

fn open_upload(bucket: &BucketDir, upload: &str) -> Result<OwnedFd> {
    let well_formed = upload.len() == 32 && upload.bytes().all(|b| matches!(b, b'0'..=b'9' | b'a'..=b'f'));
    let dir = well_formed.then(|| present(confine::open_dir(&bucket.fd, &Path::new(UPLOADS).join(upload))));
    dir.transpose()?.flatten().ok_or_else(|| no_such_upload(upload))
}

fn read_manifest(bucket: &BucketDir, upload: &str) -> Result<(OwnedFd, PendingUpload)> {
    let dir = open_upload(bucket, upload)?;
    let mut bytes = Vec::new();
    if let Some((file, _)) = present(confine::open_regular(&dir, Path::new(MANIFEST), Wait::Allowed))? {
        file.take(MAX_MANIFEST).read_to_end(&mut bytes)?;
    }
    let pending = record::decode::<Manifest>(&bytes).and_then(|manifest| manifest.read(upload));
    Ok((dir, pending.ok_or_else(|| no_such_upload(upload))?))
}

fn find(volume: &Volume, id: &ObjectId, upload: &str) -> Result<(BucketDir, OwnedFd, PendingUpload)> {
    let bucket = volume.bucket(&id.bucket)?;
    let (dir, pending) = read_manifest(&bucket, upload)?;
    if pending.key == id.key { Ok((bucket, dir, pending)) } else { Err(no_such_upload(upload)) }
}

fn part_name(number: u16) -> String {
    format!("{number:05}")
}

/// A file, and how many of the bytes from its position on are wanted.
type Stretch = (File, u64);

/// Opens a part. Its file ends in its record and then that record's length, in one byte. No file is given for one
/// that is in its slot.
fn open_part(dir: impl AsFd, number: u16) -> Result<Option<(Option<Stretch>, Part)>> {
    let Some((file, stat)) =
        present(confine::open_regular(dir, Path::new(&part_name(number)), Wait::Allowed))?
    else {
        return Ok(None);
    };
    let length = stat.st_size as u64;
    let mut tail = vec![0; length.min(256) as usize];
    let tail_at = length - tail.len() as u64;
    file.read_exact_at(&mut tail, tail_at)?;
    let part = tail.split_last().and_then(|(size, rest)| {
        let info =
            record::decode::<Record>(&rest[rest.len().checked_sub(usize::from(*size))?..])?.into_info();
        let part = Part {
            number,
            size: info.size,
            modified: info.modified,
            etag: info.etag,
            checksum: info.checksum,
        };
        let held = length - 1 - u64::from(*size);
        [0, part.size, segments::stored_size(part.size)].contains(&held).then_some((held, part))
    });
    Ok(part.map(|(held, part)| ((held > 0 || part.size == 0).then_some((file, held)), part)))
}

/// A part's file starts beside the upload's directory, so that an abort meanwhile can still remove that.
fn stage_part(bucket: &BucketDir, upload: &str) -> Result<Staged> {
    let uploads = present(confine::open_dir(&bucket.fd, Path::new(UPLOADS)))?;
    Ok(Staged::unnamed(uploads.ok_or_else(|| no_such_upload(upload))?)?)
}

/// Ends an upload in one step, then clears its files away.
fn remove(volume: &Volume, bucket: &BucketDir, upload: &str) -> Result<()> {
    let Some(uploads) = present(confine::open_dir(&bucket.fd, Path::new(UPLOADS)))? else { return Ok(()) };
    let doomed = layout::temporary_name();
    if present(fs::renameat(&uploads, upload, &uploads, &doomed))?.is_some() {
        volume.sync_dir(&uploads)?;
        if let Err(errno) = dirs::remove_tree(&uploads, doomed.as_ref()) {
            tracing::warn!(directory = doomed, error = %errno, "cannot remove the parts of an upload");
        }
        dirs::prune(volume, bucket, Path::new(UPLOADS));
    }
    Ok(())
}

#[async_trait]
impl Uploads for Posix {
    async fn create(&self, bucket: &Source, upload: PendingUpload) -> Result<String> {
        // Ids sort by time, which is the order in which the uploads of one key are listed.
        let id = format!("{:016x}{}", upload.initiated.as_nanosecond(), hex::encode(random_bytes::<8>()?));
        let manifest = record::encode(&Manifest::new(upload))?;
        let bucket = bucket.clone();
        self.run(move |volume| {
            let (bucket, path) = (volume.bucket(&bucket)?, Path::new(UPLOADS).join(&id));
            let written = retry_races(|| {
                let (dir, _) = dirs::ensure(volume, &bucket, &path, Default::default())?
                    .ok_or(io::ErrorKind::NotADirectory)?;
                let mut staged = Staged::named(dir.try_clone()?)?;
                staged.append(&manifest)?;
                volume.sync_file(&staged.file)?;
                staged.rename(&dir, MANIFEST.as_ref())?;
                volume.sync_dir(&dir)
            });
            written.inspect_err(|_| dirs::prune(volume, &bucket, &path))?;
            Ok(id)
        })
        .await
    }

    async fn find(&self, id: &ObjectId, upload: &str) -> Result<PendingUpload> {
        let (id, upload) = (id.clone(), upload.to_owned());
        self.look(move |volume| Ok(find(volume, &id, &upload)?.2)).await
    }

    async fn list(
        &self,
        bucket: &Source,
        query: &ListQuery,
        after_id: Option<&str>,
    ) -> Result<Page<PendingUpload>> {
        let (bucket, query, after_id) = (bucket.clone(), query.clone(), after_id.map(str::to_owned));
        self.run(move |volume| {
            let bucket = volume.bucket(&bucket)?;
            // Sorted by key and id; a common prefix has no id. Only a page and one more are held.
            let mut rows = std::collections::BTreeMap::new();
            for name in present(dirs::names(&bucket.fd, Path::new(UPLOADS), usize::MAX))?.unwrap_or_default()
            {
                let upload = match read_manifest(&bucket, &name.to_string_lossy()) {
                    Err(error) if error.code() == Code::NoSuchUpload => continue,
                    read => read?.1,
                };
                let rolled = query.rollup(upload.key.as_bytes());
                let Some(name) = upload.key.get(..rolled.unwrap_or(upload.key.len())).map(str::to_owned)
                else {
                    continue;
                };
                let resumes = rolled.is_none()
                    && name == query.after
                    && after_id.as_ref().is_some_and(|id| upload.id > *id);
                if name.starts_with(&query.prefix) && (name > query.after || resumes) {
                    let upload = rolled.is_none().then_some(upload);
                    rows.insert((name, upload.as_ref().map(|upload| upload.id.clone())), upload);
                    if rows.len() > query.limit + 1 {
                        rows.pop_last();
                    }
                }
            }
            let mut page = Page { truncated: rows.len() > query.limit, ..Page::default() };
            for ((name, _), upload) in rows.into_iter().take(query.limit) {
                match upload {
                    Some(upload) => page.entries.push((name, upload)),
                    None => page.prefixes.push(name),
                }
            }
            Ok(page)
        })
        .await
    }

    async fn put_part(
        &self,
        id: &ObjectId,
        upload: &PendingUpload,
        number: u16,
        body: &mut Upload<'_>,
    ) -> Result<Part> {
        let (attributes, upload) = (&upload.attributes, &upload.id);
        let (source, name) = (id.bucket.clone(), upload.to_owned());
        let (length, in_slot) = (
            body.claims().length.filter(|_| attributes.sealed().is_none()).unwrap_or(0),
            Arc::new(AtomicBool::new(false)),
        );
        let claimed = in_slot.clone();
        let start = move |volume: &Volume| {
            let bucket = volume.bucket(&source)?;
            let slot = assembly::claim(volume, open_upload(&bucket, &name)?, number, length)?;
            claimed.store(slot.is_some(), Ordering::SeqCst);
            slot.map_or_else(|| stage_part(&bucket, &name), Ok)
        };
        let received = self.receive_sealing(body, attributes, number, start).await?;
        let (size, etag, checksum) = body.summary()?;
        let etag = attributes.sealed().map_or(etag.clone(), |how| how.disguise(etag));
        let part =
            Part { number, size, modified: Timestamp::now(), etag: etag.clone(), checksum: Some(checksum) };
        let info = ObjectInfo {
            checksum: part.checksum,
            ..ObjectInfo::new(size, part.modified, etag, Attributes::default())
        };
        let mut tail = record::encode(&Record::new(Stamp::at(size, part.modified), &info))?;
        tail.push(tail.len() as u8);
        let (source, upload) = (id.bucket.clone(), upload.to_owned());
        self.run(move |volume| {
            let (bucket, mut staged) = (volume.bucket(&source)?, received.finish(volume)?);
            // The slot stays locked until the record is in place.
            let mut slot = None;
            if in_slot.load(Ordering::SeqCst) {
                volume.sync_file(&staged.file)?;
                slot = Some(std::mem::replace(&mut staged, stage_part(&bucket, &upload)?));
            }
            staged.append(&tail)?;
            volume.sync_file(&staged.file)?;
            let dir = open_upload(&bucket, &upload)?;
            present(staged.rename(&dir, part_name(number).as_ref()))?
                .ok_or_else(|| no_such_upload(&upload))?;
            slot.iter_mut().for_each(|slot| slot.undo = None);
            volume.sync_dir(&dir)?;
            Ok(part)
        })
        .await
    }

    async fn parts(&self, id: &ObjectId, upload: &str, after: u16, limit: usize) -> Result<Vec<Part>> {
        let (id, upload) = (id.clone(), upload.to_owned());
        self.look(move |volume| {
            let (_, dir, _) = find(volume, &id, &upload)?;
            let names = dirs::names(&dir, Path::new(""), usize::MAX)?;
            let mut numbers: Vec<u16> = names.iter().filter_map(|name| name.to_str()?.parse().ok()).collect();
            numbers.retain(|number| *number > after);
            numbers.sort_unstable();
            let parts = numbers.into_iter().filter_map(|number| open_part(&dir, number).transpose());
            parts.take(limit).map(|opened| opened.map(|(_, part)| part)).collect()
        })
        .await
    }

    async fn complete(
        &self,
        id: &ObjectId,
        upload: &str,
        parts: Vec<Part>,
        info: ObjectInfo,
        conditions: WriteConditions,
    ) -> Result<ObjectInfo> {
        let (target, name, files) = (id.clone(), upload.to_owned(), info.attributes.file);
        let mut joining = self
            .run(move |volume| {
                let (bucket, dir, _) = find(volume, &target, &name)?;
                let path = layout::plain_path(&target.key).unwrap_or_default();
                let taken =
                    assembly::take(volume, &dir, &dirs::nearest(&bucket, confine::split(&path).0)?, &parts)?;
                let slots = parts.first().filter(|_| taken.is_some()).map(|first| first.size);
                let staged = match taken {
                    Some(data) => data.owned(files.or(volume.settings.ownership))?,
                    None => write::stage(volume, &bucket, &target.key, files)?,
                };
                Ok(Joining {
                    dir,
                    staged,
                    slots,
                    parts: parts.into_iter(),
                    current: None,
                    upload: name.into(),
                })
            })
            .await?;
        while joining.current.is_some() || joining.parts.len() > 0 {
            joining = self.run(move |volume| joining.step(volume).map(|()| joining)).await?;
        }
        let id = id.clone();
        self.run(move |volume| {
            let bucket = volume.bucket(&id.bucket)?;
            open_upload(&bucket, &joining.upload)?;
            let info = write::publish(volume, &bucket, &id, joining.staged, info, &conditions)?;
            remove(volume, &bucket, &joining.upload)?;
            Ok(info)
        })
        .await
    }

    async fn abort(&self, id: &ObjectId, upload: &str) -> Result<()> {
        let (id, upload) = (id.clone(), upload.to_owned());
        self.run(move |volume| remove(volume, &find(volume, &id, &upload)?.0, &upload)).await
    }
}

/// The parts of an upload on their way into one file.
struct Joining {
    upload: Arc<str>,
    dir: OwnedFd,
    staged: Staged,
    /// The size of a slot, if `staged` is the upload's data.
    slots: Option<u64>,
    parts: std::vec::IntoIter<Part>,
    /// The part being copied, and how much of it is left.
    current: Option<Stretch>,
}

impl Joining {
    /// The next part that has to be copied, and its size.
    fn next_to_copy(&mut self) -> Result<Option<Stretch>> {
        for wanted in self.parts.by_ref() {
            let gone = || no_such_upload(&self.upload);
            let (file, part) = open_part(&self.dir, wanted.number)?.ok_or_else(gone)?;
            if (&part.etag, part.size) != (&wanted.etag, wanted.size) {
                return Err(Code::InvalidPart.error().detail("PartNumber", part.number));
            }
            if file.is_some() || self.slots != Some(part.size) {
                return match file {
                    None => Ok(Some((assembly::open(&self.dir, &part)?.ok_or_else(gone)?, part.size))),
                    own => Ok(own),
                };
            }
            self.staged.file.seek(SeekFrom::Current(part.size as i64))?;
        }
        Ok(None)
    }

    fn step(&mut self, volume: &Volume) -> Result<()> {
        let current = self.current.take();
        let Some((file, left)) = current.map_or_else(|| self.next_to_copy(), |current| Ok(Some(current)))?
        else {
            return Ok(());
        };
        let length = left.min(COPY_STEP);
        self.staged.append_file(volume, &file, length)?;
        self.current = (left > length).then_some((file, left - length));
        Ok(())
    }
}
