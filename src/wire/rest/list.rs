//! The four listings of a bucket: objects in two versions of the API, versions, and uploads.

use std::borrow::Cow;

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};

use super::Call;
use crate::catalog::Bucket;
use crate::model::listing::{ListQuery, Page};
use crate::model::object::ObjectInfo;
use crate::model::operation::Op;
use crate::model::time::iso_date;
use crate::model::version::VersionId;
use crate::model::xml::Xml;
use crate::model::{Code, Result, S3Error, uri};
use crate::ops;
use crate::wire::{Response, params};

pub fn encode_token(marker: &str) -> String {
    BASE64_URL_SAFE_NO_PAD.encode(marker)
}

pub fn decode_token(token: &str) -> Result<String> {
    let marker = BASE64_URL_SAFE_NO_PAD.decode(token).ok().and_then(|bytes| String::from_utf8(bytes).ok());
    marker.ok_or_else(|| {
        S3Error::invalid_argument("continuation-token", token, "The continuation token provided is incorrect")
    })
}

/// What all listings ask, and how they want it written.
struct Listing {
    query: ListQuery,
    /// The page size as asked for, which may be more than is given.
    asked: usize,
    url_encoded: bool,
    /// Whether the prefix is echoed as it is, whatever the encoding.
    plain_prefix: bool,
}

impl Listing {
    fn new(call: &Call<'_>, size: &str, after: &str) -> Result<Self> {
        let text = |name| call.query(name).unwrap_or("").to_owned();
        let asked = params::page_size(size, call.query(size))?;
        let limit = asked.min(ListQuery::MAX_LIMIT);
        let query = ListQuery {
            prefix: text("prefix"),
            delimiter: text("delimiter"),
            after: after.to_owned(),
            limit,
        };
        let url_encoded = match call.query("encoding-type") {
            None | Some("") => false,
            Some("url") => true,
            Some(other) => {
                return Err(S3Error::invalid_argument(
                    "encoding-type",
                    other,
                    "Invalid Encoding Method specified",
                ));
            }
        };
        // Ceph's extension lets us answer in any order. Sorted is one, and costs no more here.
        if call.query("allow-unordered") == Some("true") && !query.delimiter.is_empty() {
            return Err(Code::InvalidArgument.with("allow-unordered cannot be used with a delimiter."));
        }
        // The SDKs do not decode the prefix of a version 1 listing, so it is encoded only where XML cannot hold it.
        let plain_prefix =
            call.op == Op::ListObjects && !query.prefix.contains(|c: char| c < ' ' && !"\t\n\r".contains(c));
        Ok(Self { query, asked, url_encoded, plain_prefix })
    }

    fn spell<'t>(&self, text: &'t str) -> Cow<'t, str> {
        if self.url_encoded { uri::encode_path(text) } else { text.into() }
    }

    fn write_common<T>(&self, xml: &mut Xml, size: &'static str, page: &Page<T>) {
        let delimiter = Some(&self.query.delimiter).filter(|delimiter| !delimiter.is_empty());
        let prefix = &self.query.prefix;
        xml.text("Prefix", if self.plain_prefix { prefix.into() } else { self.spell(prefix) })
            .text(size, self.asked);
        xml.optional("Delimiter", delimiter.map(|delimiter| self.spell(delimiter)));
        xml.optional("EncodingType", self.url_encoded.then_some("url")).text("IsTruncated", page.truncated);
    }

    fn write_prefixes<T>(&self, xml: &mut Xml, page: &Page<T>) {
        for prefix in &page.prefixes {
            xml.element("CommonPrefixes", |xml| {
                xml.text("Prefix", self.spell(prefix));
            });
        }
    }

    /// `owner` is the bucket, where owners are to be shown.
    fn write_contents(
        &self,
        xml: &mut Xml,
        call: &Call<'_>,
        page: &Page<ObjectInfo>,
        owner: Option<&Bucket>,
    ) {
        for (key, info) in &page.entries {
            xml.element("Contents", |xml| write_object(xml.text("Key", self.spell(key)), call, info, owner));
        }
        self.write_prefixes(xml, page);
    }
}

fn write_object(xml: &mut Xml, call: &Call<'_>, info: &ObjectInfo, bucket: Option<&Bucket>) {
    xml.text("LastModified", iso_date(info.modified)).text("ETag", info.etag.quoted());
    if let Some(checksum) = info.checksum {
        xml.text("ChecksumAlgorithm", checksum.algorithm.name()).text("ChecksumType", checksum.kind().name());
    }
    xml.text("Size", info.size);
    if let Some(bucket) = bucket {
        call.write_account(xml, "Owner", bucket.owner_of(&info.attributes));
    }
    xml.text("StorageClass", info.attributes.storage_class.name());
    if let Some(end) = info.attributes.restored_until.filter(|end| {
        *end > jiff::Timestamp::now() && call.head.headers.contains_key("x-amz-optional-object-attributes")
    }) {
        xml.element("RestoreStatus", |xml| {
            xml.text("IsRestoreInProgress", false).text("RestoreExpiryDate", iso_date(end));
        });
    }
}

pub async fn objects(call: &Call<'_>) -> Result<Response> {
    let permit = call.bucket().await?;
    let listing = Listing::new(call, "max-keys", call.query("marker").unwrap_or(""))?;
    let page = ops::list::objects(call.service(), &permit, &listing.query).await?;
    Ok(Response::xml(Xml::document("ListBucketResult", |xml| {
        // Without a delimiter the last key is the next marker, and S3 does not repeat it.
        let next = page.next_marker().filter(|_| !listing.query.delimiter.is_empty());
        xml.text("Name", &permit.name).text("Marker", listing.spell(&listing.query.after));
        xml.optional("NextMarker", next.map(|marker| listing.spell(marker)));
        listing.write_common(xml, "MaxKeys", &page);
        listing.write_contents(xml, call, &page, Some(&permit));
    })))
}

pub async fn objects_v2(call: &Call<'_>) -> Result<Response> {
    let permit = call.bucket().await?;
    if let Some(other) = call.query("list-type").filter(|version| *version != "2") {
        return Err(S3Error::invalid_argument("list-type", other, "Invalid List Type specified in Request"));
    }
    let (token, start_after) = (call.query("continuation-token"), call.query("start-after"));
    let resumed = token.filter(|token| !token.is_empty()).map(decode_token).transpose()?;
    let listing = Listing::new(call, "max-keys", resumed.as_deref().or(start_after).unwrap_or(""))?;
    let page = ops::list::objects(call.service(), &permit, &listing.query).await?;
    let with_owner = call.query("fetch-owner").is_some_and(|value| value.eq_ignore_ascii_case("true"));
    Ok(Response::xml(Xml::document("ListBucketResult", |xml| {
        xml.text("Name", &permit.name).optional("StartAfter", start_after.map(|key| listing.spell(key)));
        xml.optional("ContinuationToken", token)
            .optional("NextContinuationToken", page.next_marker().map(encode_token));
        listing.write_common(xml.text("KeyCount", page.count()), "MaxKeys", &page);
        listing.write_contents(xml, call, &page, with_owner.then_some(&permit));
    })))
}

pub async fn versions(call: &Call<'_>) -> Result<Response> {
    let permit = call.bucket().await?;
    let listing = Listing::new(call, "max-keys", call.query("key-marker").unwrap_or(""))?;
    let version_marker = call.query("version-id-marker").filter(|marker| !marker.is_empty());
    let after_version = version_marker.map(VersionId::new).transpose()?;
    if version_marker.is_some() && listing.query.after.is_empty() {
        return Err(
            Code::InvalidArgument.with("A version-id marker cannot be specified without a key marker.")
        );
    }
    let page = ops::list::versions(call.service(), &permit, &listing.query, after_version.as_ref()).await?;
    Ok(Response::xml(Xml::document("ListVersionsResult", |xml| {
        xml.text("Name", &permit.name).text("KeyMarker", listing.spell(&listing.query.after));
        xml.text("VersionIdMarker", version_marker.unwrap_or(""));
        xml.optional("NextKeyMarker", page.next_marker().map(|marker| listing.spell(marker)));
        xml.optional("NextVersionIdMarker", page.resume_entry().map(ObjectInfo::version_id));
        listing.write_common(xml, "MaxKeys", &page);
        for (key, info) in &page.entries {
            xml.element(if info.is_marker { "DeleteMarker" } else { "Version" }, |xml| {
                xml.text("Key", listing.spell(key))
                    .text("VersionId", info.version_id())
                    .text("IsLatest", info.noncurrent_since.is_none());
                if info.is_marker {
                    call.write_account(
                        xml.text("LastModified", iso_date(info.modified)),
                        "Owner",
                        permit.owner,
                    );
                } else {
                    write_object(xml, call, info, Some(&permit));
                }
            });
        }
        listing.write_prefixes(xml, &page);
    })))
}

pub async fn uploads(call: &Call<'_>) -> Result<Response> {
    let permit = call.bucket().await?;
    let listing = Listing::new(call, "max-uploads", call.query("key-marker").unwrap_or(""))?;
    let after_id = call.query("upload-id-marker").filter(|marker| !marker.is_empty());
    let page = ops::multipart::list(call.service(), &permit, &listing.query, after_id).await?;
    Ok(Response::xml(Xml::document("ListMultipartUploadsResult", |xml| {
        xml.text("Bucket", &permit.name).text("KeyMarker", listing.spell(&listing.query.after));
        xml.text("UploadIdMarker", after_id.unwrap_or(""));
        xml.text("NextKeyMarker", listing.spell(page.next_marker().unwrap_or("")));
        xml.text("NextUploadIdMarker", page.resume_entry().map_or("", |upload| &upload.id));
        listing.write_common(xml, "MaxUploads", &page);
        for (key, upload) in &page.entries {
            xml.element("Upload", |xml| {
                xml.text("Key", listing.spell(key)).text("Initiated", iso_date(upload.initiated));
                super::multipart::write_upload(xml, call, upload, &permit);
            });
        }
        listing.write_prefixes(xml, &page);
    })))
}
