//! The upstream's XML answers, as far as we read them.

use serde::Deserialize;

use crate::model::ETag;
use crate::model::checksum::{Algorithm, Checksum};
use crate::model::object::{Attributes, ObjectInfo, StorageClass};
use crate::model::time::Timestamp;

pub fn time(text: &Option<String>) -> Timestamp {
    text.as_ref().and_then(|text| text.trim().parse().ok()).unwrap_or_default()
}

/// An object, a part, an upload, or the result of making one: S3 describes them all with the same elements.
#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
pub struct Item {
    pub name: String,
    pub key: String,
    pub upload_id: String,
    pub part_number: u16,
    pub size: u64,
    pub e_tag: String,
    #[serde(alias = "CreationDate", alias = "Initiated")]
    pub last_modified: Option<String>,
    pub storage_class: String,
    pub version_id: String,
    pub is_latest: bool,
    #[serde(rename = "ChecksumCRC32")]
    crc32: Option<String>,
    #[serde(rename = "ChecksumCRC32C")]
    crc32c: Option<String>,
    #[serde(rename = "ChecksumCRC64NVME")]
    crc64nvme: Option<String>,
    #[serde(rename = "ChecksumSHA1")]
    sha1: Option<String>,
    #[serde(rename = "ChecksumSHA256")]
    sha256: Option<String>,
}

impl Item {
    /// A listed object. How many tags it has is not known.
    pub fn to_info(&self) -> ObjectInfo {
        let attributes = Attributes {
            storage_class: StorageClass::of_upstream(&self.storage_class),
            ..Attributes::default()
        };
        ObjectInfo {
            unread_tags: Some(0),
            ..ObjectInfo::new(self.size, time(&self.last_modified), ETag::new(&self.e_tag), attributes)
        }
    }

    pub fn checksum(&self) -> Option<Checksum> {
        let texts = [&self.crc32, &self.crc32c, &self.crc64nvme, &self.sha1, &self.sha256];
        Algorithm::ALL
            .into_iter()
            .zip(texts)
            .find_map(|(algorithm, text)| Checksum::parse(algorithm, text.as_ref()?))
    }
}

/// A page of any listing.
#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
pub struct Listing {
    #[serde(rename = "Contents", alias = "Part", alias = "Upload")]
    pub items: Vec<Item>,
    pub common_prefixes: Vec<CommonPrefix>,
    pub is_truncated: bool,
    pub encoding_type: String,
    pub next_continuation_token: String,
    pub checksum_algorithm: String,
    pub checksum_type: String,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
pub struct CommonPrefix {
    pub prefix: String,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
pub struct BucketList {
    pub buckets: Buckets,
    pub continuation_token: String,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
pub struct Buckets {
    pub bucket: Vec<Item>,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
pub struct ObjectAttributes {
    pub object_parts: Listing,
}
