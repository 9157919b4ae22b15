//! A SOAP request, and the REST request that means the same.

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue};
use serde::Deserialize;

use super::MAX_INLINE;
use crate::model::acl::Permission;
use crate::model::object::StoredHeader;
use crate::model::operation::Op;
use crate::model::time::{self, Timestamp};
use crate::model::xml::{self, Xml};
use crate::model::{Code, Result, S3Error, sigv4, uri};

#[derive(Deserialize)]
struct Envelope {
    #[serde(rename = "Body")]
    body: Body,
}

#[derive(Deserialize)]
struct Body {
    #[serde(rename = "$value")]
    operation: Operation,
}

macro_rules! operations {
    ($($name:ident $op:ident,)*) => {
        #[derive(Deserialize)]
        enum Operation { $($name(Message),)* }

        /// The operation's name, the one that it amounts to, and its elements.
        pub fn parse(text: &[u8]) -> Result<(&'static str, Op, Message)> {
            let envelope: Envelope = xml::parse(text, &["Envelope"])
                .map_err(|error| Code::InvalidSOAPRequest.with(error.message().to_owned()))?;
            Ok(match envelope.body.operation { $(Operation::$name(message) => (stringify!($name), Op::$op, message),)* })
        }
    };
}

operations! {
    ListAllMyBuckets ListBuckets,
    CreateBucket CreateBucket,
    DeleteBucket DeleteBucket,
    ListBucket ListObjects,
    GetBucketAccessControlPolicy GetBucketAcl,
    SetBucketAccessControlPolicy PutBucketAcl,
    GetBucketLoggingStatus GetBucketLogging,
    SetBucketLoggingStatus PutBucketLogging,
    PutObjectInline PutObject,
    PutObject PutObject,
    CopyObject CopyObject,
    GetObject GetObject,
    GetObjectExtended GetObject,
    DeleteObject DeleteObject,
    GetObjectAccessControlPolicy GetObjectAcl,
    SetObjectAccessControlPolicy PutObjectAcl,
}

/// The elements of every operation.
#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
pub struct Message {
    #[serde(alias = "DestinationBucket")]
    pub bucket: String,
    #[serde(alias = "DestinationKey", alias = "DestinationObject")]
    pub key: String,
    pub source_bucket: String,
    #[serde(alias = "SourceObject")]
    source_key: String,
    #[serde(rename = "AWSAccessKeyId")]
    pub access_key: Option<String>,
    pub timestamp: Option<String>,
    pub signature: Option<String>,
    prefix: Option<String>,
    marker: Option<String>,
    max_keys: Option<String>,
    delimiter: Option<String>,
    acl: Option<String>,
    access_control_list: Option<Grants>,
    bucket_logging_status: Option<LoggingStatus>,
    metadata: Vec<Metadata>,
    metadata_directive: Option<String>,
    storage_class: Option<String>,
    data: String,
    content_length: Option<String>,
    pub get_metadata: bool,
    pub get_data: bool,
    pub inline_data: bool,
    byte_range_start: Option<u64>,
    byte_range_end: Option<u64>,
    #[serde(alias = "CopySourceIfMatch")]
    if_match: Vec<String>,
    #[serde(alias = "CopySourceIfNoneMatch")]
    if_none_match: Vec<String>,
    #[serde(alias = "CopySourceIfModifiedSince")]
    if_modified_since: Option<String>,
    #[serde(alias = "CopySourceIfUnmodifiedSince")]
    if_unmodified_since: Option<String>,
    pub return_complete_object_on_condition_failure: bool,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Metadata {
    name: String,
    value: String,
}

#[derive(Default, Deserialize)]
struct Grants {
    #[serde(default, rename = "Grant")]
    grants: Vec<Grant>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Grant {
    grantee: Grantee,
    permission: String,
}

#[derive(Deserialize)]
struct Grantee {
    #[serde(rename = "ID")]
    id: Option<String>,
    #[serde(rename = "EmailAddress")]
    email: Option<String>,
    #[serde(rename = "URI")]
    uri: Option<String>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct LoggingStatus {
    logging_enabled: Option<LoggingEnabled>,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
struct LoggingEnabled {
    target_bucket: String,
    target_prefix: String,
    target_grants: Grants,
}

impl Grants {
    fn write(&self, xml: &mut Xml) {
        for Grant { grantee, permission } in &self.grants {
            xml.element("Grant", |xml| {
                xml.element("Grantee", |xml| {
                    xml.optional("ID", grantee.id.as_ref())
                        .optional("EmailAddress", grantee.email.as_ref())
                        .optional("URI", grantee.uri.as_ref());
                });
                xml.text("Permission", permission);
            });
        }
    }
}

impl Grant {
    fn to_header(&self) -> Result<(&'static str, String)> {
        let permission =
            Permission::ALL.into_iter().find(|permission| permission.names().0 == self.permission.trim());
        let named =
            [("id", &self.grantee.id), ("emailAddress", &self.grantee.email), ("uri", &self.grantee.uri)];
        let named = named
            .into_iter()
            .find_map(|(kind, value)| Some(format!("{kind}=\"{}\"", value.as_ref()?.trim())));
        permission
            .map(|permission| permission.names().1)
            .zip(named)
            .ok_or_else(|| Code::MalformedACLError.into())
    }
}

impl Message {
    pub fn has_range(&self) -> bool {
        self.byte_range_start.or(self.byte_range_end).is_some()
    }

    /// Asks for the whole object, whether or not it is the one that the client knew.
    pub fn widen(&mut self) {
        (self.byte_range_start, self.byte_range_end, self.if_match, self.if_unmodified_since) =
            Default::default();
    }

    pub fn query(&self) -> String {
        let all = [
            ("prefix", &self.prefix),
            ("marker", &self.marker),
            ("max-keys", &self.max_keys),
            ("delimiter", &self.delimiter),
        ];
        sigv4::canonical_query(all.into_iter().filter_map(|(name, value)| Some((name, value.as_deref()?))))
    }

    pub fn headers(&self, op: Op) -> Result<HeaderMap> {
        let mut headers = HeaderMap::new();
        let mut add = |name: &str, value: Option<&str>| {
            let Some(value) = value else { return Ok(()) };
            let invalid = || S3Error::invalid_argument(name, value, "This cannot be stored as a header.");
            let pair =
                HeaderName::try_from(name).ok().zip(HeaderValue::from_bytes(value.trim().as_bytes()).ok());
            pair.and_then(|(name, value)| headers.try_append(name, value).ok()).map(drop).ok_or_else(invalid)
        };
        if matches!(op, Op::CreateBucket | Op::PutObject | Op::CopyObject) {
            add("x-amz-acl", self.acl.as_deref())?;
            for grant in self.access_control_list.iter().flat_map(|list| &list.grants) {
                grant.to_header().and_then(|(name, value)| add(name, Some(&value)))?;
            }
            add("x-amz-storage-class", self.storage_class.as_deref())?;
            for Metadata { name, value } in &self.metadata {
                let is_header = StoredHeader::from_name(name).is_some()
                    || name.to_ascii_lowercase().starts_with("x-amz-meta-");
                add(&[if is_header { "" } else { "x-amz-meta-" }, name].concat(), Some(value))?;
            }
        }
        let prefix = if op == Op::CopyObject { "x-amz-copy-source-" } else { "" };
        match op {
            Op::PutObject => add(
                "content-length",
                Some(self.content_length.as_deref().ok_or(Code::MissingContentLength)?),
            )?,
            Op::CopyObject => {
                add(
                    "x-amz-copy-source",
                    Some(&format!(
                        "{}/{}",
                        uri::encode(&self.source_bucket),
                        uri::encode_path(&self.source_key)
                    )),
                )?;
                add("x-amz-metadata-directive", self.metadata_directive.as_deref())?;
            }
            Op::GetObject if self.has_range() => {
                let [first, last] = [self.byte_range_start, self.byte_range_end]
                    .map(|end| end.map_or(String::new(), |end| end.to_string()));
                add("range", Some(&format!("bytes={first}-{last}")))?;
            }
            _ => {}
        }
        if matches!(op, Op::GetObject | Op::CopyObject) {
            for (name, tags) in [("if-match", &self.if_match), ("if-none-match", &self.if_none_match)] {
                add(&[prefix, name].concat(), (!tags.is_empty()).then(|| tags.join(",")).as_deref())?;
            }
            for (name, text) in [
                ("if-modified-since", &self.if_modified_since),
                ("if-unmodified-since", &self.if_unmodified_since),
            ] {
                let read = |text: &String| {
                    time::parse_w3c_date(text.trim())
                        .ok_or_else(|| S3Error::invalid_argument(name, text, "This is not a dateTime."))
                };
                let spell = |at: Timestamp| time::http_date(time::clamped(at.as_second(), 0)).to_string();
                add(&[prefix, name].concat(), text.as_ref().map(read).transpose()?.map(spell).as_deref())?;
            }
        }
        Ok(headers)
    }

    /// The body, for an operation that has no attachment.
    pub fn body(&self, op: Op) -> Result<Bytes> {
        let missing =
            |element| Code::InvalidSOAPRequest.with(format!("The request needs the element {element}."));
        let document = match op {
            Op::PutObject => {
                let data = BASE64_STANDARD.decode(self.data.split_ascii_whitespace().collect::<String>());
                let data = data.map_err(|_| Code::InvalidSOAPRequest.with("The Data is not Base64."))?;
                return if data.len() > MAX_INLINE {
                    Err(Code::InlineDataTooLarge.into())
                } else {
                    Ok(data.into())
                };
            }
            Op::PutBucketAcl | Op::PutObjectAcl => {
                let grants = self.access_control_list.as_ref().ok_or_else(|| missing("AccessControlList"))?;
                Xml::document("AccessControlPolicy", |xml| {
                    xml.element("AccessControlList", |xml| grants.write(xml));
                })
            }
            Op::PutBucketLogging => {
                let status =
                    self.bucket_logging_status.as_ref().ok_or_else(|| missing("BucketLoggingStatus"))?;
                Xml::document("BucketLoggingStatus", |xml| {
                    if let Some(enabled) = &status.logging_enabled {
                        xml.element("LoggingEnabled", |xml| {
                            xml.text("TargetBucket", &enabled.target_bucket)
                                .text("TargetPrefix", &enabled.target_prefix);
                            xml.element("TargetGrants", |xml| enabled.target_grants.write(xml));
                        });
                    }
                })
            }
            _ => return Ok(Bytes::new()),
        };
        Ok(document.into_string().into())
    }
}
