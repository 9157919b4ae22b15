//! An object's record as the upstream's headers, and back.
//!
//! The upstream sees one account, ours, so an object's owner and grants ride in one item of its user metadata.
//! They never become an upstream ACL, which would let others past us.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use http::header::{CONTENT_LENGTH, CONTENT_RANGE, ETAG, LAST_MODIFIED};

use super::client::Request;
use crate::backend::record::{self, StoredAcl};
use crate::model::Code;
use crate::model::checksum::{Algorithm, Checksum};
use crate::model::encryption::{self, Encryption, Key, Scheme};
use crate::model::identity::AccountId;
use crate::model::object::{Attributes, ObjectInfo, ReplicationStatus, StorageClass, StoredHeader};
use crate::model::time::{iso_date, parse_http_date};
use crate::model::version::{NULL, Retention, RetentionMode, Switch};
use crate::model::{ETag, Result, S3Error};
use crate::outbound::{Reply, bad_gateway};

const ACCESS: &str = "bucketgate-access";
const REPLICA: &str = "bucketgate-replica";

/// The checksum of the key, the owner and the grants. The first keeps a copy that someone makes upstream from
/// inheriting the other two.
type Access = (u64, Option<u64>, Option<StoredAcl>);

pub fn write(request: &mut Request, key: &str, attributes: &Attributes) -> Result<()> {
    for (header, value) in &attributes.headers {
        request.header(header.name(), value);
    }
    for (name, value) in &attributes.metadata {
        if name == ACCESS || name == REPLICA {
            return Err(S3Error::invalid_argument(
                &["x-amz-meta-", name].concat(),
                "",
                "This name is reserved.",
            ));
        }
        request.header(&["x-amz-meta-", name].concat(), value);
    }
    if attributes.owner.is_some() || attributes.acl.is_some() {
        let access: Access = (
            crc_fast::crc64_nvme(key.as_bytes()),
            attributes.owner.map(|id| id.0),
            attributes.acl.as_deref().map(StoredAcl::new),
        );
        request.header(
            &["x-amz-meta-", ACCESS].concat(),
            &BASE64_URL_SAFE_NO_PAD.encode(record::encode(&access)?),
        );
    }
    if attributes.storage_class != StorageClass::default() {
        request.header("x-amz-storage-class", attributes.storage_class.name());
    }
    attributes
        .encryption
        .iter()
        .flat_map(|how| how.scheme.headers())
        .for_each(|(name, value)| request.header(name, value));
    write_customer_key(request, attributes.encryption.as_ref().and_then(|how| how.key.as_ref()));
    if attributes.replication == Some(ReplicationStatus::Replica) {
        request.header(&["x-amz-meta-", REPLICA].concat(), "true");
    }
    if let Some(retention) = attributes.retention {
        request.header("x-amz-object-lock-mode", retention.mode.name());
        request.header("x-amz-object-lock-retain-until-date", &iso_date(retention.retain_until_date));
    }
    attributes
        .legal_hold
        .iter()
        .for_each(|on| request.header("x-amz-object-lock-legal-hold", Switch::name(*on)));
    if !attributes.tags.is_empty() {
        request.header("x-amz-tagging", &attributes.tags.to_header());
    }
    Ok(())
}

pub fn write_customer_key(request: &mut Request, key: Option<&Key>) {
    key.into_iter()
        .flat_map(Key::headers)
        .for_each(|(name, value)| request.header(&[encryption::CUSTOMER_PREFIX, name].concat(), &value));
}

pub fn etag(reply: &Reply) -> Result<ETag> {
    let etag = reply.header(ETAG).map(|tag| ETag::new(tag.trim_start_matches("W/")));
    etag.ok_or_else(|| bad_gateway("the upstream's answer has no ETag"))
}

pub fn version(reply: &Reply) -> Option<String> {
    reply.header("x-amz-version-id").filter(|id| !id.is_empty() && *id != NULL).map(str::to_owned)
}

pub fn is_marker(reply: &Reply) -> bool {
    reply.header("x-amz-delete-marker") == Some("true")
}

/// An upstream that ignores the headers has stored clear text, which the client must not take for encrypted.
pub fn check_encrypted(reply: &Reply, asked: &Attributes) -> Result<()> {
    let confirmed = reply.headers().any(|(name, _)| name.starts_with(encryption::HEADER));
    if asked.encryption.is_some() && !confirmed {
        return Err(Code::NotImplemented.with(
            "The storage behind this bucket does not confirm encryption. What it has stored may be in clear.",
        ));
    }
    Ok(())
}

/// The entity tag and the version of what has just been written.
pub fn written(reply: &Reply, asked: &Attributes) -> Result<(ETag, Option<String>)> {
    check_encrypted(reply, asked)?;
    Ok((etag(reply)?, version(reply)))
}

/// The bytes that an answer holds, and the size of the whole object.
pub fn extent(reply: &Reply) -> Option<(std::ops::Range<u64>, u64)> {
    if reply.status() != 206 {
        return reply.header(CONTENT_LENGTH)?.parse().ok().map(|size| (0..size, size));
    }
    let (range, size) = reply.header(CONTENT_RANGE)?.strip_prefix("bytes ")?.split_once('/')?;
    let (first, last) = range.split_once('-')?;
    let (first, last, size): (u64, u64, u64) = (first.parse().ok()?, last.parse().ok()?, size.parse().ok()?);
    (first <= last && last < size).then(|| (first..last + 1, size))
}

pub fn checksum(reply: &Reply) -> Option<Checksum> {
    Algorithm::ALL
        .into_iter()
        .find_map(|algorithm| Checksum::parse(algorithm, reply.header(algorithm.header())?))
}

/// The KMS key's bare id, since its ARN would name the upstream's account.
fn key_id(reply: &Reply) -> String {
    let id = reply.header(encryption::KEY_ID_HEADER).unwrap_or_default();
    let resource = id.strip_prefix("arn:").and_then(|arn| arn.rsplit(':').next());
    resource.map_or(id, |resource| resource.strip_prefix("key/").unwrap_or(resource)).to_owned()
}

/// Describes the object, of `size` bytes, that an answer is about. Its tags are not in the answer.
pub fn read(reply: &Reply, key: &str, size: u64) -> Result<ObjectInfo> {
    let modified = reply.header(LAST_MODIFIED).and_then(parse_http_date).unwrap_or_default();
    let mut info = ObjectInfo::new(size, modified, etag(reply)?, Attributes::default());
    let (attributes, mut tag_count) = (&mut info.attributes, 0);
    for (name, value) in reply.headers() {
        match (name, name.strip_prefix("x-amz-meta-")) {
            (_, Some(ACCESS)) => {
                let access = BASE64_URL_SAFE_NO_PAD
                    .decode(value)
                    .ok()
                    .and_then(|bytes| record::decode::<Access>(&bytes));
                if let Some((_, owner, acl)) =
                    access.filter(|access| access.0 == crc_fast::crc64_nvme(key.as_bytes()))
                {
                    (attributes.owner, attributes.acl) = (owner.map(AccountId), acl.map(StoredAcl::read));
                }
            }
            (_, Some(REPLICA)) => attributes.replication = Some(ReplicationStatus::Replica),
            (encryption::HEADER, _) => {
                let scheme = if value == "AES256" { Scheme::Managed } else { Scheme::Kms(key_id(reply)) };
                attributes.encryption = Some(Encryption::asked(scheme, None));
            }
            ("x-amz-server-side-encryption-customer-algorithm", _) => {
                attributes.encryption = Some(Encryption::asked(Scheme::Customer, None))
            }
            (_, Some(name)) => attributes.metadata.push((name.to_owned(), value.to_owned())),
            ("x-amz-storage-class", _) => attributes.storage_class = StorageClass::of_upstream(value),
            ("x-amz-object-lock-legal-hold", _) => attributes.legal_hold = Switch::parse(value),
            ("x-amz-object-lock-mode", _) => {
                let end =
                    reply.header("x-amz-object-lock-retain-until-date").and_then(|date| date.parse().ok());
                attributes.retention = RetentionMode::parse(value)
                    .zip(end)
                    .map(|(mode, retain_until_date)| Retention { mode, retain_until_date });
            }
            ("x-amz-tagging-count", _) => tag_count = value.parse().unwrap_or(0),
            (name, _) if name.starts_with("x-amz-checksum-") && reply.status() == 200 => {
                info.checksum = checksum(reply)
            }
            (name, _) => attributes
                .headers
                .extend(StoredHeader::from_name(name).map(|header| (header, value.to_owned()))),
        }
    }
    Ok(ObjectInfo { unread_tags: Some(tag_count), version: version(reply), ..info })
}
