//! What is known about an object besides its bytes.

use serde::{Deserialize, Serialize};

use super::acl::Acl;
use super::checksum::Checksum;
use super::encryption::Encryption;
use super::identity::AccountId;
use super::segments;
use super::tags::Tags;
use super::time::Timestamp;
use super::version::{NULL, Retention};
use super::{Code, ETag, Result};

/// The type of an object whose writer named none.
pub const DEFAULT_CONTENT_TYPE: &str = "binary/octet-stream";

/// A header that is stored with an object and returned with it. The discriminants are stored on disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StoredHeader {
    ContentType = 0,
    CacheControl = 1,
    ContentDisposition = 2,
    ContentEncoding = 3,
    ContentLanguage = 4,
    Expires = 5,
    WebsiteRedirect = 6,
}

impl StoredHeader {
    pub const ALL: [Self; 7] = [
        Self::ContentType,
        Self::CacheControl,
        Self::ContentDisposition,
        Self::ContentEncoding,
        Self::ContentLanguage,
        Self::Expires,
        Self::WebsiteRedirect,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::ContentType => "Content-Type",
            Self::CacheControl => "Cache-Control",
            Self::ContentDisposition => "Content-Disposition",
            Self::ContentEncoding => "Content-Encoding",
            Self::ContentLanguage => "Content-Language",
            Self::Expires => "Expires",
            Self::WebsiteRedirect => "x-amz-website-redirect-location",
        }
    }

    pub fn from_name(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|header| header.name().eq_ignore_ascii_case(name))
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct StorageClass(u8);

impl StorageClass {
    pub const REDUCED_REDUNDANCY: Self = Self(1);
    pub const INTELLIGENT_TIERING: Self = Self(3);
    pub const GLACIER: Self = Self(6);
    pub const DEEP_ARCHIVE: Self = Self(7);

    /// From the warmest to the coldest. The positions are stored on disk.
    const NAMES: [&str; 8] = [
        "STANDARD",
        "REDUCED_REDUNDANCY",
        "STANDARD_IA",
        "INTELLIGENT_TIERING",
        "ONEZONE_IA",
        "GLACIER_IR",
        "GLACIER",
        "DEEP_ARCHIVE",
    ];

    pub fn parse(name: &str) -> Result<Self> {
        match Self::NAMES.iter().position(|candidate| *candidate == name) {
            Some(index) => Ok(Self(index as u8)),
            None => Err(Code::InvalidStorageClass.error().detail("StorageClassRequested", name)),
        }
    }

    /// A class that we do not know reads as the standard one.
    pub fn of_upstream(name: &str) -> Self {
        Self(Self::NAMES.iter().position(|candidate| *candidate == name).unwrap_or(0) as u8)
    }

    pub fn from_index(index: u8) -> Option<Self> {
        (usize::from(index) < Self::NAMES.len()).then_some(Self(index))
    }

    /// Whether its objects must be restored before they are read.
    pub fn is_archive(self) -> bool {
        self >= Self::GLACIER
    }

    pub fn index(self) -> u8 {
        self.0
    }

    pub fn name(self) -> &'static str {
        Self::NAMES[usize::from(self.0)]
    }
}

impl TryFrom<String> for StorageClass {
    type Error = super::S3Error;

    fn try_from(name: String) -> Result<Self> {
        Self::parse(name.trim())
    }
}

impl From<StorageClass> for String {
    fn from(class: StorageClass) -> Self {
        class.name().to_owned()
    }
}

/// Where an object's bytes are, when its file holds none.
#[derive(Clone, Debug, PartialEq)]
pub struct Tier {
    /// The class whose backend has them.
    pub class: StorageClass,
    pub location: String,
    pub crc64: [u8; 8],
}

/// This is a stored format.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum ReplicationStatus {
    Pending,
    Completed,
    Failed,
    Replica,
}

impl ReplicationStatus {
    pub fn name(self) -> &'static str {
        ["PENDING", "COMPLETED", "FAILED", "REPLICA"][self as usize]
    }
}

/// The owner, group and modes of new files. What is absent is left to the process and its umask.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct FileOwnership {
    pub owner: Option<u32>,
    pub group: Option<u32>,
    pub file_mode: Option<u32>,
    pub dir_mode: Option<u32>,
}

impl FileOwnership {
    pub fn or(self, other: Self) -> Self {
        Self {
            owner: self.owner.or(other.owner),
            group: self.group.or(other.group),
            file_mode: self.file_mode.or(other.file_mode),
            dir_mode: self.dir_mode.or(other.dir_mode),
        }
    }
}

/// What a writer says about an object.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Attributes {
    pub headers: Vec<(StoredHeader, String)>,
    /// User metadata; names are lower case and lack the `x-amz-meta-`.
    pub metadata: Vec<(String, String)>,
    pub storage_class: StorageClass,
    /// `None` is the bucket's owner, whoever that is.
    pub owner: Option<AccountId>,
    pub acl: Acl,
    pub tags: Tags,
    pub retention: Option<Retention>,
    /// `None` if one was never set.
    pub legal_hold: Option<bool>,
    pub encryption: Option<Box<Encryption>>,
    pub replication: Option<ReplicationStatus>,
    /// Until when an archived object may be read.
    pub restored_until: Option<Timestamp>,
    /// Under intelligent tiering: roughly when it was last read, and the archive class that it has sunk to.
    pub accessed: Option<Timestamp>,
    pub sunk_to: Option<StorageClass>,
    /// For a replica, the version whose id, time and entity tag it keeps. Not stored.
    pub original: Option<std::sync::Arc<ObjectInfo>>,
    /// Whether someone else has changed the bytes since all this was said.
    pub changed_outside: bool,
    /// How its file is to be made, where it is one. Not stored.
    pub file: FileOwnership,
}

impl Attributes {
    /// The encryption, if it is we who do it.
    pub fn sealed(&self) -> Option<&Encryption> {
        self.encryption.as_deref().filter(|encryption| !encryption.wrapped.is_empty())
    }

    /// Takes the headers and user metadata that a copy inherits. A website redirect is not among them.
    pub fn copy_metadata(&mut self, source: &Self) {
        let inherited = |(header, _): &(StoredHeader, String)| *header != StoredHeader::WebsiteRedirect;
        self.headers.retain(|entry| !inherited(entry));
        self.headers.extend(source.headers.iter().filter(|entry| inherited(entry)).cloned());
        self.metadata.clone_from(&source.metadata);
    }

    pub fn header(&self, wanted: StoredHeader) -> Option<&str> {
        self.headers.iter().find(|(header, _)| *header == wanted).map(|(_, value)| value.as_str())
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct ObjectInfo {
    pub size: u64,
    pub modified: Timestamp,
    pub etag: ETag,
    pub checksum: Option<Checksum>,
    /// The parts of an object that was uploaded in parts, in order.
    pub parts: Vec<PartSummary>,
    /// The upload that made it, so that a repeated CompleteMultipartUpload can be answered.
    pub upload_id: Option<String>,
    /// Where reading the tags takes a step that was not asked for: how many the backend says there are.
    pub unread_tags: Option<usize>,
    /// `None` for the null version.
    pub version: Option<String>,
    pub is_marker: bool,
    /// For a version that is not the latest: a time at or before which it stopped being so. Not stored.
    pub noncurrent_since: Option<Timestamp>,
    pub tier: Option<Box<Tier>>,
    pub attributes: Attributes,
}

impl ObjectInfo {
    /// Whether its backend's bytes are the object's, as they are.
    pub fn is_plain(&self) -> bool {
        self.tier.is_none() && self.attributes.sealed().is_none()
    }

    /// The bytes that it takes, encrypted if it is.
    pub fn stored_size(&self) -> u64 {
        match (self.attributes.sealed(), &self.parts[..]) {
            (None, _) => self.size,
            (Some(_), []) => segments::stored_size(self.size),
            (Some(_), parts) => {
                parts.iter().fold(0, |sum, part| sum.saturating_add(segments::stored_size(part.size)))
            }
        }
    }

    pub fn file_size(&self) -> u64 {
        if self.tier.is_some() { 0 } else { self.stored_size() }
    }

    pub fn version_id(&self) -> &str {
        self.version.as_deref().unwrap_or(NULL)
    }

    pub fn new(size: u64, modified: Timestamp, etag: ETag, attributes: Attributes) -> Self {
        Self {
            size,
            modified,
            etag,
            checksum: None,
            parts: Vec::new(),
            upload_id: None,
            unread_tags: None,
            version: None,
            is_marker: false,
            noncurrent_since: None,
            tier: None,
            attributes,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct PartSummary {
    pub number: u16,
    pub size: u64,
    pub checksum: Option<Checksum>,
}
