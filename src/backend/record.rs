//! The stored forms of an object's record and of an upload's manifest.
//!
//! A version byte, then postcard. It is small because ext4 keeps about 60 bytes of xattr in the inode and spends
//! a whole block on more. Variants of [`Field`] are only ever added, at the end.

use md5::{Digest, Md5};
use rustix::fs::Stat;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::model::acl::{Grant, Grantee, Permission};
use crate::model::checksum::{Algorithm, Checksum, ChecksumType};
use crate::model::encryption::{Encryption, Scheme};
use crate::model::identity::AccountId;
use crate::model::multipart::PendingUpload;
use crate::model::object::{
    Attributes, DEFAULT_CONTENT_TYPE, ObjectInfo, PartSummary, ReplicationStatus, StorageClass, StoredHeader,
    Tier,
};
use crate::model::tags::Tags;
use crate::model::time::{self, Timestamp};
use crate::model::version::{Retention, RetentionMode};
use crate::model::{ETag, ObjectKey, Result, S3Error};

const VERSION: u8 = 1;
/// Content types that are stored by their position here.
const COMMON_TYPES: [&str; 4] =
    [DEFAULT_CONTENT_TYPE, "application/octet-stream", "application/json", "text/plain; charset=utf-8"];

/// Lower numbers are positions in [`Grantee::GROUPS`].
const FIRST_ACCOUNT: u64 = 16;

pub fn encode(value: &impl Serialize) -> Result<Vec<u8>> {
    let mut bytes = Vec::with_capacity(128);
    bytes.push(VERSION);
    postcard::to_extend(value, bytes).map_err(S3Error::internal)
}

/// `None` for bytes that are damaged or of a later version.
pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Option<T> {
    postcard::from_bytes(bytes.strip_prefix(&[VERSION])?).ok()
}

/// The size and mtime of the file that a record describes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stamp {
    pub size: u64,
    pub seconds: i64,
    pub nanoseconds: u32,
}

impl Stamp {
    pub fn of(stat: &Stat) -> Self {
        Self { size: stat.st_size as u64, seconds: stat.st_mtime, nanoseconds: stat.st_mtime_nsec as u32 }
    }

    pub fn at(size: u64, time: Timestamp) -> Self {
        Self { size, seconds: time.as_second(), nanoseconds: time.subsec_nanosecond().unsigned_abs() }
    }

    pub fn time(self) -> Timestamp {
        time::clamped(self.seconds, self.nanoseconds)
    }

    /// Also true of a copy on a filesystem that keeps times to 100 ns, 1 µs or 1 s.
    pub fn describes(self, file: Self) -> bool {
        let cut = |unit: u32| self.nanoseconds - self.nanoseconds % unit == file.nanoseconds;
        (self.size, self.seconds) == (file.size, file.seconds)
            && [1, 100, 1000, 1_000_000_000].into_iter().any(cut)
    }

    /// An entity tag that follows the file's changes. Its multipart shape tells clients that it is no MD5.
    /// The key is part of it because s3cmd takes objects with equal tags for copies of each other.
    pub fn etag(self, key: &[u8]) -> ETag {
        let mut md5 = Md5::new_with_prefix(key);
        md5.update(self.size.to_le_bytes());
        md5.update(self.seconds.to_le_bytes());
        md5.update(self.nanoseconds.to_le_bytes());
        ETag::from_parts(&md5.finalize().into(), 1)
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct StoredChecksum(u8, u16, Vec<u8>);

impl StoredChecksum {
    fn new(checksum: &Checksum) -> Self {
        Self(checksum.algorithm as u8, checksum.parts, checksum.bytes().to_vec())
    }

    fn read(&self) -> Option<Checksum> {
        let mut checksum = Checksum::from_bytes(*Algorithm::ALL.get(usize::from(self.0))?, &self.2)?;
        checksum.parts = self.1;
        Some(checksum)
    }
}

/// Grants as (grantee, permission). An account is its number plus [`FIRST_ACCOUNT`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct StoredAcl(Vec<(u64, Permission)>);

impl StoredAcl {
    pub fn new(grants: &[Grant]) -> Self {
        let number = |grantee| match grantee {
            Grantee::Account(id) => id.0 + FIRST_ACCOUNT,
            group => Grantee::GROUPS.iter().take_while(|(other, _)| *other != group).count() as u64,
        };
        Self(grants.iter().map(|grant| (number(grant.grantee), grant.permission)).collect())
    }

    pub fn read(self) -> Vec<Grant> {
        let grant = |(number, permission): (u64, Permission)| {
            let account = number.checked_sub(FIRST_ACCOUNT).map(|id| Grantee::Account(AccountId(id)));
            Some(Grant {
                grantee: account.or_else(|| Some(Grantee::GROUPS.get(number as usize)?.0))?,
                permission,
            })
        };
        self.0.into_iter().filter_map(grant).collect()
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
enum Field {
    Md5([u8; 16]),
    ETag(String),
    Checksum(StoredChecksum),
    CommonType(u8),
    Header(u8, String),
    Metadata(String, String),
    StorageClass(u8),
    Owner(u64),
    /// Present where the object's time is not the file's.
    Modified(i64, u32),
    Part(u16, u64, Option<StoredChecksum>),
    Upload(String),

    Acl(StoredAcl),
    Tags(Tags),

    Version(String),
    Marker,
    /// The mode, and its end in seconds and nanoseconds.
    Retention(RetentionMode, i64, u32),
    LegalHold(bool),
    /// The attributes were given for other bytes than these.
    ChangedOutside,
    Encryption(Scheme, Vec<u8>),
    /// Present where the object's size is not the file's.
    Size(u64),
    Tier(u8, String, [u8; 8]),
    Replication(ReplicationStatus),
    /// In seconds, as is the next.
    RestoredUntil(i64),
    Accessed(i64),
    SunkTo(u8),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Record {
    pub stamp: Stamp,
    fields: Vec<Field>,
}

impl Record {
    pub fn new(stamp: Stamp, info: &ObjectInfo) -> Self {
        let attributes = &info.attributes;
        let md5 = info.etag.md5().filter(|digest| ETag::from_md5(digest) == info.etag);
        let mut fields = vec![md5.map_or_else(|| Field::ETag(info.etag.bare().to_owned()), Field::Md5)];
        fields.extend(info.checksum.as_ref().map(StoredChecksum::new).map(Field::Checksum));
        fields.extend(attributes.headers.iter().map(|(header, value)| {
            match COMMON_TYPES.iter().position(|common| common == value) {
                Some(index) if *header == StoredHeader::ContentType => Field::CommonType(index as u8),
                _ => Field::Header(*header as u8, value.clone()),
            }
        }));
        fields.extend(
            attributes.metadata.iter().map(|(name, value)| Field::Metadata(name.clone(), value.clone())),
        );
        if attributes.storage_class != StorageClass::default() {
            fields.push(Field::StorageClass(attributes.storage_class.index()));
        }
        fields.extend(attributes.owner.map(|owner| Field::Owner(owner.0)));
        if info.modified != stamp.time() {
            let modified = Stamp::at(0, info.modified);
            fields.push(Field::Modified(modified.seconds, modified.nanoseconds));
        }
        fields.extend(info.parts.iter().map(|part| {
            Field::Part(part.number, part.size, part.checksum.as_ref().map(StoredChecksum::new))
        }));
        fields.extend(info.upload_id.clone().map(Field::Upload));
        fields.extend(attributes.acl.as_deref().map(StoredAcl::new).map(Field::Acl));
        fields.extend((!attributes.tags.is_empty()).then(|| Field::Tags(attributes.tags.clone())));
        fields.extend(info.version.clone().map(Field::Version));
        fields.extend(info.is_marker.then_some(Field::Marker));
        fields.extend(attributes.retention.map(|retention| {
            let end = Stamp::at(0, retention.retain_until_date);
            Field::Retention(retention.mode, end.seconds, end.nanoseconds)
        }));
        fields.extend(attributes.legal_hold.map(Field::LegalHold));
        fields.extend(attributes.changed_outside.then_some(Field::ChangedOutside));
        fields.extend(
            attributes
                .encryption
                .as_ref()
                .map(|how| Field::Encryption(how.scheme.clone(), how.wrapped.clone())),
        );
        fields.extend((!info.is_plain()).then_some(Field::Size(info.size)));
        fields.extend(
            info.tier.as_ref().map(|tier| Field::Tier(tier.class.index(), tier.location.clone(), tier.crc64)),
        );
        fields.extend(attributes.replication.map(Field::Replication));
        fields.extend(attributes.restored_until.map(|time| Field::RestoredUntil(time.as_second())));
        fields.extend(attributes.accessed.map(|time| Field::Accessed(time.as_second())));
        fields.extend(attributes.sunk_to.map(|class| Field::SunkTo(class.index())));
        Self { stamp, fields }
    }

    /// What the record says, taken at its word.
    pub fn into_info(self) -> ObjectInfo {
        let stamp = self.stamp;
        let (mut etag, mut checksum, mut upload_id, mut modified) = (None, None, None, stamp.time());
        let (mut attributes, mut parts, mut version, mut is_marker) =
            (Attributes::default(), Vec::new(), None, false);
        let (mut size, mut tier) = (stamp.size, None);
        for field in self.fields {
            match field {
                Field::Md5(digest) => etag = Some(ETag::from_md5(&digest)),
                Field::ETag(tag) => etag = Some(ETag::new(&tag)),
                Field::Checksum(stored) => checksum = stored.read(),
                Field::CommonType(index) => attributes.headers.extend(
                    COMMON_TYPES
                        .get(usize::from(index))
                        .map(|name| (StoredHeader::ContentType, (*name).to_owned())),
                ),
                Field::Header(index, value) => {
                    attributes
                        .headers
                        .extend(StoredHeader::ALL.get(usize::from(index)).map(|header| (*header, value)));
                }
                Field::Metadata(name, value) => attributes.metadata.push((name, value)),
                Field::StorageClass(index) => {
                    attributes.storage_class = StorageClass::from_index(index).unwrap_or_default();
                }
                Field::Owner(id) => attributes.owner = Some(AccountId(id)),
                Field::Modified(seconds, nanoseconds) => modified = time::clamped(seconds, nanoseconds),
                Field::Part(number, size, stored) => {
                    parts.push(PartSummary {
                        number,
                        size,
                        checksum: stored.and_then(|stored| stored.read()),
                    });
                }
                Field::Upload(id) => upload_id = Some(id),
                Field::Acl(stored) => attributes.acl = Some(stored.read()),
                Field::Tags(tags) => attributes.tags = tags,
                // It becomes part of a file's name.
                Field::Version(id) => {
                    version = Some(id).filter(|id| {
                        !id.is_empty()
                            && id.len() <= 200
                            && id.bytes().all(|b| b.is_ascii_graphic() && b != b'/')
                    })
                }
                Field::Marker => is_marker = stamp.size == 0,
                Field::Retention(mode, seconds, nanoseconds) => {
                    attributes.retention =
                        Some(Retention { mode, retain_until_date: time::clamped(seconds, nanoseconds) });
                }
                Field::LegalHold(on) => attributes.legal_hold = Some(on),
                Field::ChangedOutside => attributes.changed_outside = true,
                Field::Encryption(scheme, wrapped) => {
                    attributes.encryption = Some(Box::new(Encryption { scheme, wrapped, key: None }))
                }
                Field::Size(real) => size = real.min(i64::MAX as u64),
                Field::Tier(class, location, crc64) => {
                    let class = StorageClass::from_index(class)
                        .filter(|_| location.bytes().all(|b| b.is_ascii_hexdigit()));
                    tier = class.map(|class| Box::new(Tier { class, location, crc64 }));
                }
                Field::Replication(status) => attributes.replication = Some(status),
                Field::RestoredUntil(seconds) => attributes.restored_until = Some(time::clamped(seconds, 0)),
                Field::Accessed(seconds) => attributes.accessed = Some(time::clamped(seconds, 0)),
                Field::SunkTo(class) => attributes.sunk_to = StorageClass::from_index(class),
            }
        }
        // Anyone who can write the file can write its record, so ranges are never taken from it unchecked.
        let size = if tier.is_some() || attributes.sealed().is_some() { size } else { stamp.size };
        if parts.iter().try_fold(0u64, |sum, part| sum.checked_add(part.size)) != Some(size) {
            parts.clear();
        }
        let etag = etag.unwrap_or_else(|| stamp.etag(b""));
        ObjectInfo {
            checksum,
            parts,
            upload_id,
            version,
            is_marker,
            tier,
            ..ObjectInfo::new(size, modified, etag, attributes)
        }
    }
}

#[derive(Serialize, Deserialize)]
pub struct Manifest {
    key: String,
    /// The algorithm, and whether its checksum is composite.
    checksum: Option<(u8, bool)>,
    /// The future object's attributes, stamped with the time at which the upload began.
    record: Record,
    initiator: Option<AccountId>,
    context: Vec<(String, String)>,
}

impl Manifest {
    pub fn new(upload: PendingUpload) -> Self {
        let template = ObjectInfo::new(0, upload.initiated, ETag::new(""), upload.attributes);
        Self {
            key: upload.key.to_string(),
            checksum: upload
                .checksum
                .map(|(algorithm, kind)| (algorithm as u8, kind == ChecksumType::Composite)),
            record: Record::new(Stamp::at(0, upload.initiated), &template),
            initiator: upload.initiator,
            context: upload.context,
        }
    }

    pub fn read(self, id: &str) -> Option<PendingUpload> {
        let checksum = self.checksum.and_then(|(algorithm, composite)| {
            let kind = if composite { ChecksumType::Composite } else { ChecksumType::FullObject };
            Some((*Algorithm::ALL.get(usize::from(algorithm))?, kind))
        });
        let (key, info) = (ObjectKey::new(&self.key).ok()?, self.record.into_info());
        Some(PendingUpload {
            id: id.to_owned(),
            key,
            initiated: info.modified,
            checksum,
            attributes: info.attributes,
            initiator: self.initiator,
            context: self.context,
        })
    }
}

/// Describes the file with this stamp. Of a record that no longer matches, only what the writer said about
/// the content still counts, with its locks: not its version id, entity tag, checksums, owner or grants.
pub fn describe(key: &[u8], file: Stamp, record: Option<Record>) -> ObjectInfo {
    let found = |attributes| ObjectInfo::new(file.size, file.time(), file.etag(key), attributes);
    match record {
        Some(record) if record.stamp.describes(file) => record.into_info(),
        Some(stale) => {
            let mut said = stale.into_info();
            // Bytes in the file of an object that was moved away are a new object's.
            if said.tier.take_if(|_| file.size > 0).is_some() {
                let kept = &mut said.attributes;
                (kept.storage_class, kept.sunk_to, kept.encryption) = Default::default();
            }
            // Ciphertext is never passed off as the object: it is decrypted as before, or the read fails.
            let (size, parts) =
                if said.is_plain() { (file.size, Vec::new()) } else { (said.size, said.parts) };
            let attributes = Attributes {
                owner: None,
                acl: None,
                replication: None,
                changed_outside: true,
                ..said.attributes
            };
            ObjectInfo {
                is_marker: said.is_marker && file.size == 0,
                size,
                parts,
                tier: said.tier,
                ..found(attributes)
            }
        }
        None => found(Attributes::default()),
    }
}

/// Gives an object that has no content type the one that its extension suggests.
pub fn guess_type(info: &mut ObjectInfo, key: &str) {
    if info.attributes.header(StoredHeader::ContentType).is_none() {
        let guess = mime_guess::from_path(key).first_raw().unwrap_or(DEFAULT_CONTENT_TYPE);
        info.attributes.headers.push((StoredHeader::ContentType, guess.to_owned()));
    }
}

#[cfg(any(test, feature = "fuzzing"))]
pub fn fuzz(input: &[u8]) {
    decode::<Manifest>(input).and_then(|manifest| manifest.read("id"));
    if let Some(record) = decode::<Record>(input) {
        let stamp = record.stamp;
        let info = describe(b"key", stamp, Some(record));
        assert_eq!(Record::new(stamp, &info).into_info().etag, info.etag);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// These bytes are on users' disks.
    const VERSION_1: &str = "010580e2cfaa0c070400000102030405060708090a0b0c0d0e0f02020008090909090909090903000\
                             7c783f4f59d03";

    #[test]
    fn an_ordinary_record_keeps_its_bytes_and_fits_an_ext4_inode() {
        let stamp = Stamp { size: 5, seconds: 1_655_306_368, nanoseconds: 7 };
        let attributes = Attributes {
            headers: vec![(StoredHeader::ContentType, DEFAULT_CONTENT_TYPE.into())],
            owner: Some(AccountId(111_111_111_111)),
            ..Attributes::default()
        };
        let mut info =
            ObjectInfo::new(5, stamp.time(), ETag::new("000102030405060708090a0b0c0d0e0f"), attributes);
        info.checksum = Checksum::from_bytes(Algorithm::Crc64Nvme, &[9; 8]);
        let bytes = encode(&Record::new(stamp, &info)).unwrap();
        assert_eq!(hex::encode(&bytes), VERSION_1);
        assert!(bytes.len() <= 56);
        assert_eq!(describe(b"k", stamp, decode(&bytes)), info);
    }

    #[test]
    fn a_foreign_entity_tag_reads_as_one_that_a_header_can_carry() {
        let stamp = Stamp { size: 5, seconds: 0, nanoseconds: 0 };
        for tag in ["\r\"\rab", "\" ab\"", "a\r\nb\0"] {
            let record = Record { stamp, fields: vec![Field::ETag(tag.into())] };
            assert_eq!(record.into_info().etag.quoted(), "\"ab\"");
        }
    }
}
