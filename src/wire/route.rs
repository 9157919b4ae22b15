//! Finds a request's row in the operation table.

use http::Method;

use crate::model::head::Head;
use crate::model::operation::{self, Op, TABLE, Target};
use crate::model::{Code, Result, S3Error};

pub fn find(head: &Head<'_>, target: Target) -> Result<Op> {
    let reads = matches!(*head.method, Method::GET | Method::HEAD);
    let mut subresource = "";
    for (name, value) in head.query.iter() {
        if operation::UNBUILT_SUBRESOURCES.contains(&name)
            && !(reads && target == Target::Object && !value.is_empty())
        {
            return Err(S3Error::not_implemented(format_args!("The subresource \"{name}\"")));
        } else if TABLE.iter().any(|row| !name.is_empty() && row.subresource == name) {
            if !subresource.is_empty() && subresource != name {
                return Err(Code::InvalidArgument
                    .with(format!("Conflicting query string parameters: {subresource}, {name}")));
            }
            subresource = name;
            continue;
        }
        // What we do not know may be a subresource newer than we are, and must never pass for a plain write or
        // a listing. On reading an object it is ignored, as by Amazon: browsers add such parameters.
        let harmless = reads && (target == Target::Object || !value.is_empty());
        if !harmless && !is_parameter(name) {
            return Err(S3Error::not_implemented(format_args!("The subresource \"{name}\"")));
        }
    }
    // Byte by byte, since `memcmp` is slow on empty strings with AVX-512.
    let mut rows = TABLE
        .iter()
        .filter(|row| row.target == target && row.subresource.bytes().eq(subresource.bytes()))
        .peekable();
    if (subresource, target) == ("torrent", Target::Bucket) {
        return Err(Code::RequestTorrentOfBucketError.into());
    } else if rows.peek().is_none() {
        return Err(S3Error::not_implemented(format_args!("The subresource \"{subresource}\"")));
    }
    let copies = || head.headers.contains_key("x-amz-copy-source");
    match rows.find(|row| row.method == head.method.as_str()).map(|row| row.op) {
        Some(Op::PutObject | Op::CopyObject) if head.query.has("partNumber") => {
            Err(S3Error::invalid_argument("uploadId", "", "A part needs an uploadId."))
        }
        Some(Op::PutObject) if copies() => Ok(Op::CopyObject),
        Some(Op::ListBuckets) if is_for_directory_buckets(head) => Ok(Op::ListDirectoryBuckets),
        Some(_)
            if head.method == Method::GET
                && !head.query.has("id")
                && let Some(list) = rows.next().filter(|row| row.name.ends_with("Configurations")) =>
        {
            Ok(list.op)
        }
        Some(Op::UploadPart) if copies() => Ok(Op::UploadPartCopy),
        Some(op) => Ok(op),
        None => Err(Code::MethodNotAllowed.error().detail("Method", head.method)),
    }
}

fn is_parameter(name: &str) -> bool {
    const KNOWN: [&str; 27] = [
        "AWSAccessKeyId",
        "Expires",
        "Signature",
        "allow-unordered",
        "bucket-region",
        "content-md5",
        "content-type",
        "continuation-token",
        "delimiter",
        "encoding-type",
        "fetch-owner",
        "id",
        "key",
        "key-marker",
        "marker",
        "max-buckets",
        "max-keys",
        "max-parts",
        "max-uploads",
        "part-number-marker",
        "partNumber",
        "prefix",
        "select-type",
        "start-after",
        "upload-id-marker",
        "version-id-marker",
        "versionId",
    ];
    // Amazon reserves `x-` parameters for clients' own use, besides its `x-amz-` ones.
    name.starts_with("x-") || name.starts_with("X-") || name.starts_with("response-") || KNOWN.contains(&name)
}

/// Amazon tells the two listings apart by their endpoints. Here the signature's service does.
fn is_for_directory_buckets(head: &Head<'_>) -> bool {
    head.query.has("max-directory-buckets")
        || head.header(http::header::AUTHORIZATION).is_some_and(|text| text.contains("/s3express/"))
}
