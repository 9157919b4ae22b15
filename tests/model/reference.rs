//! What a bucket is, by S3's rules and with no filesystem in sight.

use std::collections::BTreeMap;

use md5::{Digest, Md5};

pub type Bucket = BTreeMap<String, Object>;

#[derive(Clone)]
pub struct Object {
    pub body: Vec<u8>,
    pub etag: String,
    /// One item of user metadata. `None` after a change on disk, when nothing is promised about it.
    pub label: Option<String>,
}

/// One line of a listing.
#[derive(Clone, Debug, PartialEq)]
pub struct Entry {
    pub name: String,
    /// Size and ETag, or `None` for a common prefix.
    pub object: Option<(usize, String)>,
}

pub fn list(bucket: &Bucket, prefix: &str, delimiter: &str, marker: &str) -> Vec<Entry> {
    let entry = |(key, object): (&String, &Object)| {
        let rest = key.strip_prefix(prefix)?;
        Some(match rest.split_once(delimiter).filter(|_| !delimiter.is_empty()) {
            Some((group, _)) => Entry { name: format!("{prefix}{group}{delimiter}"), object: None },
            None => Entry { name: key.clone(), object: Some((object.body.len(), object.etag.clone())) },
        })
    };
    let mut entries: Vec<_> = bucket.iter().filter_map(entry).filter(|entry| *entry.name > *marker).collect();
    entries.dedup();
    entries
}

pub fn etag(body: &[u8]) -> String {
    format!("\"{}\"", hex::encode(Md5::digest(body)))
}

pub fn multipart_etag(parts: &[Vec<u8>]) -> String {
    let digests: Vec<u8> = parts.iter().flat_map(Md5::digest).collect();
    format!("\"{}-{}\"", hex::encode(Md5::digest(digests)), parts.len())
}

/// Whether the key is also a path that names a file of that name and nothing else.
pub fn is_ordinary(key: &str) -> bool {
    key.split('/').all(|segment| {
        !matches!(segment, "" | "." | "..") && segment.len() <= 255 && !segment.starts_with(".bucketgate")
    })
}
