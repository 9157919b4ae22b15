//! Storage for bytes and their records. A backend never sees a caller or a policy.

pub mod cache;
pub mod pool;
pub mod posix;
mod record;
pub mod s3;

use std::ops::Range;
use std::sync::{Arc, OnceLock};

use async_trait::async_trait;

#[cfg(any(test, feature = "fuzzing"))]
pub use self::record::fuzz as fuzz_record;
use crate::model::cache::CacheStatus;
use crate::model::checksum::{Algorithm, Checksum, ChecksumType};
use crate::model::condition::{ByteRange, WriteConditions};
use crate::model::encryption::Key;
use crate::model::listing::{ListQuery, Page};
use crate::model::multipart::{Part, PendingUpload};
use crate::model::object::{Attributes, FileOwnership, ObjectInfo, Tier};
use crate::model::stream::ByteStream;
use crate::model::time::Timestamp;
use crate::model::upload::Upload;
use crate::model::version::{Deleted, ObjectLockConfiguration, VersionId, Versioning};
use crate::model::{Code, ETag, ObjectKey, Result, S3Error};

/// A bucket's name at its backend, which need not be the name that clients use.
pub type Source = Arc<str>;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct ObjectId {
    pub bucket: Source,
    pub key: ObjectKey,
    /// `None` for the current version.
    pub version: Option<VersionId>,
    /// The bucket's state, for a backend that does not keep it itself.
    pub versioning: Option<Versioning>,
}

impl ObjectId {
    pub fn new(bucket: Source, key: ObjectKey) -> Self {
        Self { bucket, key, version: None, versioning: None }
    }
}

/// One version of an object, held open: its bytes are those that `info` describes.
pub struct Object {
    pub info: Arc<ObjectInfo>,
    pub content: Box<dyn Content>,
    /// The part that was asked for, from a backend that knows where that one is but not the others.
    pub part: Option<LocatedPart>,
}

pub struct LocatedPart {
    pub range: Range<u64>,
    pub count: usize,
    pub kind: Option<ChecksumType>,
    pub checksum: Option<Checksum>,
}

/// What is going to be read of an object, so that a distant backend can fetch it in the same request.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Extent {
    #[default]
    Nothing,
    Whole,
    Range(ByteRange),
    Part(u16),
    /// No bytes, but the list of its parts.
    PartList,
}

impl Extent {
    fn resolve(self, size: u64) -> Option<Range<u64>> {
        match self {
            Self::Whole => Some(0..size),
            Self::Range(range) => range.resolve(size).ok(),
            _ => None,
        }
    }
}

#[derive(Clone, Copy, Default)]
pub struct Want<'a> {
    pub extent: Extent,
    pub tags: bool,
    /// Whether a delete marker is to be an error that names it, and not just an absence.
    pub markers: bool,
    /// The only version that is of use. A backend may answer `PreconditionFailed` for another.
    pub version: Option<&'a ETag>,
    /// Where the cache reports. Without it the cache is not used.
    pub cache: Option<&'a OnceLock<CacheStatus>>,
    /// For an upstream that does its own encrypting.
    pub customer_key: Option<&'a Key>,
}

const CHANGED: &str = "The object changed while it was being read. Try again.";

fn changed() -> S3Error {
    Code::ServiceUnavailable.with(CHANGED)
}

fn is_changed(error: &S3Error) -> bool {
    error.message() == CHANGED
}

/// The source of a copy.
#[derive(Clone, Copy)]
pub struct Copied<'a> {
    pub id: &'a ObjectId,
    pub info: &'a ObjectInfo,
    /// The checksum that the copy is to have.
    pub algorithm: Option<Algorithm>,
}

pub trait Content: Send + Sync {
    /// The bytes of `range`, which lies within the object.
    fn read(self: Box<Self>, range: Range<u64>) -> Box<dyn ByteStream>;
}

/// A change to an object's record that leaves its bytes alone.
pub type Amendment = Box<dyn FnOnce(&mut ObjectInfo) -> Result<()> + Send>;

/// Every method but those on buckets themselves answers `NoSuchBucket` for a bucket that is not there.
#[async_trait]
pub trait Backend: Send + Sync {
    /// Fails while the backend cannot serve.
    async fn check(&self) -> Result<()>;

    /// The buckets that are served without being configured, with their times of creation.
    async fn list_buckets(&self) -> Result<Vec<(String, Timestamp)>>;
    /// When the bucket was created, if it exists.
    async fn find_bucket(&self, bucket: &Source) -> Result<Option<Timestamp>>;
    async fn create_bucket(&self, bucket: &Source, ownership: FileOwnership) -> Result<()>;
    async fn delete_bucket(&self, bucket: &Source) -> Result<()>;

    async fn list(&self, bucket: &Source, query: &ListQuery) -> Result<Page<ObjectInfo>>;
    async fn open(&self, id: &ObjectId, want: Want<'_>) -> Result<Option<Object>>;
    /// Stores the body, or leaves the old object whole.
    async fn put(
        &self,
        id: &ObjectId,
        body: &mut Upload<'_>,
        attributes: Attributes,
        conditions: WriteConditions,
    ) -> Result<ObjectInfo>;
    /// Copies without the bytes passing through us. `None` if the backend gains nothing by that.
    async fn copy(
        &self,
        _from: Copied<'_>,
        _to: &ObjectId,
        _: &Attributes,
        _: &WriteConditions,
    ) -> Result<Option<ObjectInfo>> {
        Ok(None)
    }
    /// Likewise, into a part of an upload.
    async fn copy_part(
        &self,
        _from: Copied<'_>,
        _: Range<u64>,
        _to: &ObjectId,
        _upload: &str,
        _number: u16,
    ) -> Result<Option<Part>> {
        Ok(None)
    }
    async fn amend(
        &self,
        id: &ObjectId,
        conditions: WriteConditions,
        change: Amendment,
    ) -> Result<ObjectInfo>;
    /// Deleting a key that does not exist succeeds, whatever the conditions.
    async fn delete(&self, id: &ObjectId, conditions: WriteConditions) -> Result<Deleted>;

    /// Gives the version that `known` describes other stored bytes: none if they are now in `tier`, or its own again.
    async fn relocate(
        &self,
        _: &ObjectId,
        _known: Arc<ObjectInfo>,
        _tier: Option<Tier>,
        _: &mut dyn ByteStream,
    ) -> Result<()> {
        Err(S3Error::not_implemented("Moving an object of this backend"))
    }

    fn uploads(&self) -> &dyn Uploads;
    fn versions(&self) -> &dyn Versions;
}

/// The versions in a bucket. The catalog keeps a bucket's settings, `ours`, unless its backend has its own.
#[async_trait]
pub trait Versions: Send + Sync {
    /// Lists by key, then newest first. `after_version` resumes among the versions of the key `query.after`.
    async fn list(
        &self,
        bucket: &Source,
        query: &ListQuery,
        after_version: Option<&VersionId>,
    ) -> Result<Page<ObjectInfo>>;
    /// The `limit` newest versions of one key, from a backend that keeps their replication status.
    async fn recent(&self, _: &ObjectId, _limit: usize) -> Result<Vec<ObjectInfo>> {
        Ok(Vec::new())
    }

    async fn versioning(&self, _: &Source, ours: Option<Versioning>) -> Result<Option<Versioning>> {
        Ok(ours)
    }
    async fn set_versioning(&self, _: &Source, _: Versioning) -> Result<()> {
        Ok(())
    }
    async fn lock(
        &self,
        _: &Source,
        ours: Option<ObjectLockConfiguration>,
    ) -> Result<Option<ObjectLockConfiguration>> {
        Ok(ours)
    }
    async fn set_lock(&self, _: &Source, _: ObjectLockConfiguration) -> Result<()> {
        Ok(())
    }
}

/// The multipart half of a backend. An upload that is gone, or is for another key, is `NoSuchUpload`.
#[async_trait]
pub trait Uploads: Send + Sync {
    /// Starts an upload and gives it its id.
    async fn create(&self, bucket: &Source, upload: PendingUpload) -> Result<String>;
    async fn find(&self, id: &ObjectId, upload: &str) -> Result<PendingUpload>;
    /// Lists by key, then by id. `after_id` resumes among the uploads of the key `query.after`.
    async fn list(
        &self,
        bucket: &Source,
        query: &ListQuery,
        after_id: Option<&str>,
    ) -> Result<Page<PendingUpload>>;
    async fn put_part(
        &self,
        id: &ObjectId,
        upload: &PendingUpload,
        number: u16,
        body: &mut Upload<'_>,
    ) -> Result<Part>;
    /// Up to `limit` parts with numbers above `after`, in order. A part may be followed by those that it replaced.
    async fn parts(&self, id: &ObjectId, upload: &str, after: u16, limit: usize) -> Result<Vec<Part>>;
    /// Joins `parts` into the object that `info` describes, and ends the upload.
    async fn complete(
        &self,
        id: &ObjectId,
        upload: &str,
        parts: Vec<Part>,
        info: ObjectInfo,
        conditions: WriteConditions,
    ) -> Result<ObjectInfo>;
    async fn abort(&self, id: &ObjectId, upload: &str) -> Result<()>;
}
