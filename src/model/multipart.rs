//! Uploads in progress and their parts.

use super::checksum::{Algorithm, Checksum, ChecksumType};
use super::identity::AccountId;
use super::object::Attributes;
use super::time::Timestamp;
use super::{ETag, ObjectKey};

pub const MAX_PARTS: u16 = 10_000;
/// The least size of every part but the last.
pub const MIN_PART_SIZE: u64 = 5 << 20;
/// The most that one request may store, as an object or as a part.
pub const MAX_PUT_SIZE: u64 = 5 << 30;

#[derive(Clone, Debug)]
pub struct PendingUpload {
    pub id: String,
    pub key: ObjectKey,
    pub initiated: Timestamp,
    pub checksum: Option<(Algorithm, ChecksumType)>,
    pub attributes: Attributes,
    /// The account that began it.
    pub initiator: Option<AccountId>,
    /// The headers of the request that began it which policies can test. They count for its parts too.
    pub context: Vec<(String, String)>,
}

#[derive(Clone, Debug)]
pub struct Part {
    pub number: u16,
    pub size: u64,
    pub modified: Timestamp,
    pub etag: ETag,
    pub checksum: Option<Checksum>,
}
