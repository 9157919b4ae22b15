//! The parts of S3's XML answers that the comparison reads.

use percent_encoding::percent_decode_str;
use serde::Deserialize;

use crate::reference::Entry;

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
pub struct Initiated {
    pub upload_id: String,
}

/// The result of a copy or of a completed upload.
#[derive(Deserialize)]
pub struct Written {
    #[serde(rename = "ETag")]
    pub etag: String,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
pub struct Page {
    pub is_truncated: bool,
    pub next_marker: Option<String>,
    pub next_continuation_token: Option<String>,
    #[serde(default)]
    contents: Vec<Contents>,
    #[serde(default)]
    common_prefixes: Vec<CommonPrefix>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Contents {
    key: String,
    size: usize,
    #[serde(rename = "ETag")]
    etag: String,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct CommonPrefix {
    prefix: String,
}

impl Page {
    /// The objects and the common prefixes, each in the order in which they came.
    pub fn entries(&self) -> (Vec<Entry>, Vec<Entry>) {
        let entry = |name: &str, object| Entry { name: url_decode(name), object };
        (
            self.contents.iter().map(|item| entry(&item.key, Some((item.size, item.etag.clone())))).collect(),
            self.common_prefixes.iter().map(|item| entry(&item.prefix, None)).collect(),
        )
    }
}

/// Undoes `encoding-type=url`.
pub fn url_decode(text: &str) -> String {
    percent_decode_str(&text.replace('+', " ")).decode_utf8().unwrap().into_owned()
}
