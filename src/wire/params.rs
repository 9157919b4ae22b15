//! Headers and parameters that several operations share, read into the model's types.

use std::str::FromStr;

use base64::prelude::{BASE64_STANDARD, Engine};
use http::header::{CONTENT_LENGTH, IF_MATCH, IF_NONE_MATCH, TRANSFER_ENCODING};

use crate::model::checksum::{Algorithm, Checksum, ChecksumType};
use crate::model::condition::{ReadConditions, TagList, WriteConditions};
use crate::model::head::Head;
use crate::model::multipart::MAX_PARTS;
use crate::model::object::{Attributes, StorageClass, StoredHeader};
use crate::model::time::parse_http_date;
use crate::model::upload::Claims;
use crate::model::uri::{self, Query};
use crate::model::version::Switch;
use crate::model::version::{Retention, RetentionMode};
use crate::model::{BucketName, Code, ObjectKey, Result, S3Error};

const MAX_METADATA: usize = 2 << 10;
const MAX_STORED_HEADERS: usize = 8 << 10;

/// Headers that ask for something we would not do. Ignoring one would be a false promise.
const UNBUILT_HEADERS: [&str; 2] = ["x-amz-server-side-encryption-context", "x-amz-write-offset-bytes"];

pub fn refuse_unbuilt<'a>(mut names: impl Iterator<Item = &'a str>) -> Result<()> {
    let is_unbuilt = |name: &&str| match name.strip_prefix("x-amz-checksum-") {
        Some("algorithm" | "mode" | "type") => false,
        Some(_) => Algorithm::from_header(name).is_none(),
        None => UNBUILT_HEADERS.iter().any(|prefix| name.starts_with(prefix)),
    };
    names.find(is_unbuilt).map_or(Ok(()), |name| Err(S3Error::not_implemented(name).detail("Header", name)))
}

/// A number, where it is given.
pub fn number<T: FromStr>(name: &str, value: Option<&str>) -> Result<Option<T>> {
    let invalid = |value| {
        S3Error::invalid_argument(name, value, format!("{name} must be a whole number within its range."))
    };
    value.map(|value| value.trim().parse().map_err(|_| invalid(value))).transpose()
}

/// A page size such as `max-keys`, as asked for; the default is 1000.
pub fn page_size(name: &str, value: Option<&str>) -> Result<usize> {
    Ok(number::<u32>(name, value.filter(|value| !value.is_empty()))?.map_or(1000, |size| size as usize))
}

pub fn part_number(value: &str) -> Result<u16> {
    value.trim().parse().ok().filter(|number| (1..=MAX_PARTS).contains(number)).ok_or_else(|| {
        S3Error::invalid_argument(
            "partNumber",
            value,
            "Part number must be an integer between 1 and 10000, inclusive",
        )
    })
}

/// The retention that headers ask for.
pub fn retention(head: &Head<'_>) -> Result<Option<Retention>> {
    const NAMES: [&str; 2] = ["x-amz-object-lock-mode", "x-amz-object-lock-retain-until-date"];
    match NAMES.map(|name| head.header(name)) {
        [None, None] => Ok(None),
        [Some(mode), Some(date)] => Ok(Some(Retention {
            mode: RetentionMode::parse(mode)
                .ok_or_else(|| S3Error::invalid_argument(NAMES[0], mode, "Unknown wormMode directive."))?,
            retain_until_date: date.parse().map_err(|_| {
                S3Error::invalid_argument(NAMES[1], date, "The date must be in ISO 8601 format.")
            })?,
        })),
        _ => Err(Code::InvalidArgument.with(format!("{} and {} must both be supplied", NAMES[0], NAMES[1]))),
    }
}

pub fn legal_hold(head: &Head<'_>) -> Result<Option<bool>> {
    const NAME: &str = "x-amz-object-lock-legal-hold";
    let parse = |status| {
        Switch::parse(status)
            .ok_or_else(|| S3Error::invalid_argument(NAME, status, "A legal hold is ON or OFF."))
    };
    head.header(NAME).map(parse).transpose()
}

/// The bucket, key and version that `x-amz-copy-source` names.
pub fn copy_source(head: &Head<'_>) -> Result<(BucketName, ObjectKey, Option<String>)> {
    let header = head.header("x-amz-copy-source").unwrap_or("");
    let invalid = || {
        S3Error::invalid_argument(
            "x-amz-copy-source",
            header,
            "The copy source must be bucket/key, URL-encoded.",
        )
    };
    let (path, query) = header.split_once('?').unwrap_or((header, ""));
    let version = Query::parse(query)?.get("versionId").map(str::to_owned);
    let path = uri::decode_form(path).map_err(|_| invalid())?;
    let (bucket, key) = path.strip_prefix('/').unwrap_or(&path).split_once('/').ok_or_else(invalid)?;
    Ok((BucketName::new(bucket).map_err(|_| invalid())?, ObjectKey::new(key)?, version))
}

/// The headers of a request as text. Bytes that are not UTF-8 are read as Latin-1, HTTP's old character set.
pub fn header_text<'a>(head: &'a Head<'_>) -> impl Iterator<Item = (&'a str, std::borrow::Cow<'a, str>)> {
    head.headers.iter().map(|(name, value)| {
        let latin = |_| value.as_bytes().iter().copied().map(char::from).collect::<String>().into();
        (name.as_str(), std::str::from_utf8(value.as_bytes()).map_or_else(latin, Into::into))
    })
}

/// What headers or form fields, with lower-case names, say about a new object. Repeats are joined by commas.
pub fn attributes<'a, V: AsRef<str>>(fields: impl Iterator<Item = (&'a str, V)>) -> Result<Attributes> {
    fn join<K: PartialEq>(list: &mut Vec<(K, String)>, key: K, value: &str) {
        match list.iter_mut().find(|(other, _)| *other == key) {
            Some((_, joined)) => joined.extend([",", value]),
            None => list.push((key, value.to_owned())),
        }
    }
    let mut attributes = Attributes::default();
    for (name, value) in fields {
        let value = value.as_ref().trim();
        match (name.strip_prefix("x-amz-meta-"), StoredHeader::from_name(name)) {
            (Some(name), _) => join(&mut attributes.metadata, name.to_owned(), value),
            (_, Some(StoredHeader::ContentEncoding)) => {
                // `aws-chunked` describes the request, not the object.
                let codings: Vec<&str> =
                    value.split(',').filter(|c| !c.trim().eq_ignore_ascii_case("aws-chunked")).collect();
                if !codings.concat().is_empty() {
                    join(&mut attributes.headers, StoredHeader::ContentEncoding, codings.join(",").trim());
                }
            }
            (_, Some(StoredHeader::WebsiteRedirect))
                if !["/", "http://", "https://"].iter().any(|s| value.starts_with(s)) =>
            {
                return Err(S3Error::invalid_argument(
                    name,
                    value,
                    "A redirect must start with /, http:// or https://.",
                ));
            }
            (_, Some(header)) if !value.is_empty() => join(&mut attributes.headers, header, value),
            _ if name == "x-amz-storage-class" => attributes.storage_class = StorageClass::parse(value)?,
            _ => {}
        }
    }
    let size: usize = attributes.metadata.iter().map(|(name, value)| name.len() + value.len()).sum();
    if size > MAX_METADATA {
        return Err(Code::MetadataTooLarge
            .error()
            .detail("Size", size)
            .detail("MaxSizeAllowed", MAX_METADATA));
    }
    if attributes.headers.iter().map(|(_, value)| value.len()).sum::<usize>() > MAX_STORED_HEADERS {
        return Err(Code::RequestHeaderSectionTooLarge.error().detail("MaxSizeAllowed", MAX_STORED_HEADERS));
    }
    Ok(attributes)
}

pub fn algorithm(name: &str, value: Option<&str>) -> Result<Option<Algorithm>> {
    let unknown =
        || Code::InvalidRequest.with(format!("{name} must be CRC32, CRC32C, CRC64NVME, SHA1 or SHA256."));
    value.map(|value| Algorithm::from_name(value).ok_or_else(unknown)).transpose()
}

pub fn checksum_type(head: &Head<'_>) -> Result<Option<ChecksumType>> {
    let unknown = || Code::InvalidRequest.with("x-amz-checksum-type must be COMPOSITE or FULL_OBJECT.");
    head.header("x-amz-checksum-type")
        .map(|value| ChecksumType::from_name(value).ok_or_else(unknown))
        .transpose()
}

/// The one `x-amz-checksum-*` value among `fields`.
pub fn checksum<'a, V: AsRef<str>>(fields: impl Iterator<Item = (&'a str, V)>) -> Result<Option<Checksum>> {
    let mut sent = fields
        .filter_map(|(name, value)| Some(Checksum::claimed(Algorithm::from_header(name)?, value.as_ref())));
    match (sent.next(), sent.next()) {
        (first, None) => first.transpose(),
        _ => Err(Code::InvalidRequest
            .with("Expecting a single x-amz-checksum- header. Multiple checksum types are not allowed.")),
    }
}

fn content_md5(value: Option<&str>) -> Result<Option<[u8; 16]>> {
    let decode = |value: &str| BASE64_STANDARD.decode(value.trim()).ok()?.try_into().ok();
    value
        .map(|value| decode(value).ok_or_else(|| Code::InvalidDigest.error().detail("Content-MD5", value)))
        .transpose()
}

/// What a request says about its body. `chunked` is for `aws-chunked`, whose real length has its own header.
pub fn claims(head: &Head<'_>, chunked: bool) -> Result<Claims> {
    let name = if chunked { "x-amz-decoded-content-length" } else { CONTENT_LENGTH.as_str() };
    let checksum = checksum(header_text(head))?;
    let named = [
        checksum.map(|checksum| checksum.algorithm),
        head.header("x-amz-trailer").and_then(|name| Algorithm::from_header(name.trim())),
        algorithm("x-amz-sdk-checksum-algorithm", head.header("x-amz-sdk-checksum-algorithm"))?,
    ];
    let algorithm = named.into_iter().flatten().next();
    if named.iter().flatten().any(|other| Some(*other) != algorithm) {
        return Err(Code::InvalidRequest.with("The request names more than one checksum algorithm."));
    }
    if matches!(named, [None, None, Some(_)]) {
        return Err(Code::InvalidRequest
            .with("x-amz-sdk-checksum-algorithm needs an x-amz-checksum-* header or x-amz-trailer."));
    }
    if head.headers.contains_key("x-amz-trailer") && !chunked {
        return Err(Code::InvalidRequest.with("A trailer needs an aws-chunked body."));
    }
    Ok(Claims {
        length: number(name, head.header(name))?,
        md5: content_md5(head.header("content-md5"))?,
        algorithm,
        checksum,
    })
}

/// Like [`claims`], for a body that is stored: it must be framed.
pub fn upload_claims(head: &Head<'_>, chunked: bool) -> Result<Claims> {
    let claims = claims(head, chunked)?;
    if claims.length.is_none() && (chunked || !head.headers.contains_key(TRANSFER_ENCODING)) {
        return Err(Code::MissingContentLength.into());
    }
    Ok(claims)
}

/// Conditions on a read; `prefix` is empty, or `x-amz-copy-source-`. A date that cannot be read is ignored.
pub fn read_conditions(head: &Head<'_>, prefix: &str) -> ReadConditions {
    let mut conditions = ReadConditions::default();
    for name in head.headers.keys() {
        // With AVX-512, comparing an empty string, whose pointer dangles, takes 85 ns instead of 3.
        let name_after =
            if prefix.is_empty() { Some(name.as_str()) } else { name.as_str().strip_prefix(prefix) };
        let Some(rest) = name_after.and_then(|name| name.strip_prefix("if-")) else { continue };
        let value = head.header(name).unwrap_or_default();
        match rest {
            "match" => conditions.if_match = Some(TagList(value.to_owned())),
            "none-match" => conditions.if_none_match = Some(TagList(value.to_owned())),
            "modified-since" => conditions.if_modified_since = parse_http_date(value),
            "unmodified-since" => conditions.if_unmodified_since = parse_http_date(value),
            _ => {}
        }
    }
    conditions
}

pub fn write_conditions(head: &Head<'_>) -> Result<WriteConditions> {
    const TIME: &str = "x-amz-if-match-last-modified-time";
    let time = |value| {
        parse_http_date(value)
            .ok_or_else(|| S3Error::invalid_argument(TIME, value, "This is not an HTTP date."))
    };
    Ok(WriteConditions {
        if_match: head.header(IF_MATCH).map(|value| TagList(value.to_owned())),
        if_none_match: head.header(IF_NONE_MATCH).map(|value| TagList(value.to_owned())),
        if_size: number("x-amz-if-match-size", head.header("x-amz-if-match-size"))?,
        if_modified_at: head.header(TIME).map(time).transpose()?,
        ..WriteConditions::default()
    })
}
