//! GetObject, HeadObject and GetObjectAttributes.

use http::header::{IF_RANGE, RANGE};

use super::{Call, checksum_element, checksum_headers, encryption, storage, versioning};
use crate::access::{self, Subject};
use crate::backend::{Extent, Want};
use crate::model::action::Action;
use crate::model::condition::ByteRange;
use crate::model::listing::ListQuery;
use crate::model::object::{ObjectInfo, StoredHeader};
use crate::model::operation::Op;
use crate::model::time::http_date;
use crate::model::xml::Xml;
use crate::model::{Code, Result, S3Error};
use crate::ops::object::{self, Asked, Reading, Selection};
use crate::wire::{Body, Response, params};

pub async fn object(call: &Call<'_>) -> Result<Response> {
    let selection = selection(call)?;
    let conditions = params::read_conditions(call.head, "");
    // A request that may well end in 304 fetches no bytes until it is known to need them.
    let bodiless = call.op == Op::HeadObject
        || conditions.if_none_match.is_some()
        || conditions.if_modified_since.is_some();
    let extent = if bodiless && !matches!(selection, Selection::Part(_)) {
        Extent::Nothing
    } else {
        selection.extent()
    };
    let key = encryption::for_reading(call)?;
    let (permit, object) = call
        .object(Want {
            extent,
            cache: Some(&call.requester.trace.cache),
            customer_key: key.as_ref(),
            ..Want::default()
        })
        .await?;
    let overrides = overrides(call)?;
    let asked = Asked {
        conditions: &conditions,
        selection: &selection,
        customer_key: key.as_ref(),
        head_only: call.op == Op::HeadObject,
    };
    let mut download = match object::read(call.service(), &permit, object, asked).await? {
        Reading::Content(download) => download,
        Reading::NotModified(info) => return Ok(not_modified(&info)),
    };
    let info = &download.info;
    let mut response = Response::new(if download.range.is_some() { 206 } else { 200 });
    write_validators(&mut response, info);
    response.header("Accept-Ranges", "bytes");
    let stored = info.attributes.headers.iter().map(|(header, value)| (*header, value.as_str()));
    for (header, value) in stored.filter(|(header, _)| overrides.iter().all(|(other, _)| other != header)) {
        response.header(header.name(), value);
    }
    for (header, value) in overrides {
        response.header(header.name(), value);
    }
    for (name, value) in &info.attributes.metadata {
        response.prefixed("x-amz-meta-", name, value);
    }
    storage::write(&mut response, &info.attributes);
    encryption::write(&mut response, &info.attributes, key.as_ref().and_then(|_| call.key_md5()));
    let tags = info.unread_tags.unwrap_or(info.attributes.tags.iter().len());
    let may = |action| {
        access::decide(&call.requester.question(action, &*permit, Subject::Object(&info.attributes)))
            .is_allowed()
    };
    versioning::write_version(&mut response, "x-amz-version-id", &permit, info);
    versioning::write_expiration(&mut response, call.service(), &permit, info);
    versioning::write_locks(&mut response, &info.attributes, may);
    call.requester.trace.object.get_or_init(|| (Some(info.size), info.version.clone()));
    if tags > 0 && may(Action::GET_OBJECT_TAGGING) {
        response.display("x-amz-tagging-count", tags);
    }
    if matches!(selection, Selection::Part(_)) && download.parts > 0 {
        response.display("x-amz-mp-parts-count", download.parts);
    }
    if call.head.header("x-amz-checksum-mode").is_some_and(|mode| mode.eq_ignore_ascii_case("ENABLED")) {
        checksum_headers(&mut response, download.checksum, download.checksum_type);
    }
    let mut length = info.size;
    if let Some(range) = download.range {
        response
            .display("Content-Range", format_args!("bytes {}-{}/{}", range.start, range.end - 1, info.size));
        length = range.end - range.start;
    }
    response.body = if call.op == Op::HeadObject {
        Body::Omitted(length)
    } else {
        Body::Stream {
            length: Some(length),
            first: download.body.next().await?.unwrap_or_default(),
            rest: download.body,
        }
    };
    Ok(response)
}

fn selection(call: &Call<'_>) -> Result<Selection> {
    match (call.query("partNumber"), call.head.header(RANGE)) {
        (Some(_), Some(_)) => {
            Err(Code::InvalidRequest.with("Cannot specify both Range header and partNumber query parameter"))
        }
        (Some(number), None) => params::part_number(number).map(Selection::Part),
        (None, range) => Ok(match range.and_then(ByteRange::parse) {
            Some(range) => Selection::Range(range, call.head.header(IF_RANGE).map(str::to_owned)),
            None => Selection::Whole,
        }),
    }
}

/// The `response-*` parameters.
fn overrides<'c>(call: &'c Call<'_>) -> Result<Vec<(StoredHeader, &'c str)>> {
    let mut overrides = Vec::new();
    for (name, value) in call.head.query.iter() {
        let header = name.strip_prefix("response-").and_then(StoredHeader::from_name);
        let Some(header) = header.filter(|header| *header != StoredHeader::WebsiteRedirect) else { continue };
        if call.requester.identity.is_none() {
            return Err(Code::InvalidRequest
                .with("Request specific response headers cannot be used for anonymous GET requests."));
        }
        if value.contains(|c: char| c.is_ascii_control() && c != '\t') {
            return Err(S3Error::invalid_argument(name, value, "A header cannot hold control characters."));
        }
        overrides.retain(|(other, _)| *other != header);
        overrides.push((header, value));
    }
    Ok(overrides)
}

fn write_validators(response: &mut Response, info: &ObjectInfo) {
    response.display("Last-Modified", http_date(info.modified));
    response.header("ETag", info.etag.quoted());
}

/// RFC 9110 section 15.4.5: a 304 repeats what a cache needs to refresh its copy.
fn not_modified(info: &ObjectInfo) -> Response {
    let mut response = Response::new(304);
    write_validators(&mut response, info);
    for header in [StoredHeader::CacheControl, StoredHeader::Expires] {
        if let Some(value) = info.attributes.header(header) {
            response.header(header.name(), value);
        }
    }
    response
}

pub async fn attributes(call: &Call<'_>) -> Result<Response> {
    const NAME: &str = "x-amz-object-attributes";
    const KNOWN: [&str; 5] = ["ETag", "Checksum", "ObjectParts", "StorageClass", "ObjectSize"];
    let key = encryption::for_reading(call)?;
    let (permit, object) =
        call.object(Want { extent: Extent::PartList, customer_key: key.as_ref(), ..Want::default() }).await?;
    crate::ops::encryption::unlock(call.service(), &object.info.attributes, key.as_ref())?;
    let lines = call.head.headers.get_all(NAME).into_iter().map(|line| line.to_str().unwrap_or("?"));
    let wanted: Vec<&str> = lines.flat_map(|line| line.split(',')).map(str::trim).collect();
    if wanted.is_empty() || wanted.iter().any(|name| !KNOWN.contains(name)) {
        return Err(S3Error::invalid_argument(
            NAME,
            &wanted.join(","),
            format!("Name one or more of {}.", KNOWN.join(", ")),
        ));
    }
    let limit =
        params::page_size("x-amz-max-parts", call.head.header("x-amz-max-parts"))?.min(ListQuery::MAX_LIMIT);
    let after = params::number("x-amz-part-number-marker", call.head.header("x-amz-part-number-marker"))?
        .unwrap_or(0);
    let (info, wants) = (&object.info, |name| wanted.contains(&name));
    if !params::read_conditions(call.head, "").evaluate(info)? {
        return Ok(not_modified(info));
    }
    let mut response = Response::xml(Xml::document("GetObjectAttributesResponse", |xml| {
        xml.optional("ETag", wants("ETag").then(|| info.etag.bare()));
        if let Some(checksum) = info.checksum.filter(|_| wants("Checksum")) {
            xml.element("Checksum", |xml| {
                xml.text(checksum.algorithm.element(), checksum.text())
                    .text("ChecksumType", checksum.kind().name());
            });
        }
        if wants("ObjectParts") && !info.parts.is_empty() {
            xml.element("ObjectParts", |xml| write_parts(xml, info, after, limit));
        }
        xml.optional("StorageClass", wants("StorageClass").then(|| info.attributes.storage_class.name()));
        xml.optional("ObjectSize", wants("ObjectSize").then_some(info.size));
    }));
    response.display("Last-Modified", http_date(info.modified));
    versioning::write_version(&mut response, "x-amz-version-id", &permit, info);
    Ok(response)
}

fn write_parts(xml: &mut Xml, info: &ObjectInfo, after: u16, limit: usize) {
    let rest = &info.parts[info.parts.partition_point(|part| part.number <= after)..];
    let page = &rest[..rest.len().min(limit)];
    xml.text("PartsCount", info.parts.len()).text("PartNumberMarker", after);
    xml.optional("NextPartNumberMarker", page.last().map(|part| part.number));
    xml.text("MaxParts", limit).text("IsTruncated", page.len() < rest.len());
    for part in page {
        xml.element("Part", |xml| {
            checksum_element(xml.text("PartNumber", part.number).text("Size", part.size), part.checksum)
        });
    }
}
