//! Makes signed URLs.

use http::HeaderMap;

use super::v2;
use crate::model::identity::KeyPair;
use crate::model::sigv4::{self, Canonical, SigningKey};
use crate::model::time::{Timestamp, compact_date};
use crate::model::uri;

pub struct UrlToSign<'a> {
    pub key: &'a KeyPair,
    pub method: &'a str,
    pub host: &'a str,
    /// Percent-encoded.
    pub path: &'a str,
    pub now: Timestamp,
    pub seconds: u32,
}

impl UrlToSign<'_> {
    /// The query string for Signature Version 4.
    pub fn query_v4(&self, region: &str) -> String {
        let date = compact_date(self.now);
        let scope = format!("{}/{region}/s3/aws4_request", &date[..8]);
        let parameters = [
            ("X-Amz-Algorithm", sigv4::ALGORITHM),
            ("X-Amz-Credential", &format!("{}/{scope}", self.key.access_key)),
            ("X-Amz-Date", &date),
            ("X-Amz-Expires", &self.seconds.to_string()),
            ("X-Amz-SignedHeaders", "host"),
        ];
        let query = sigv4::canonical_query(parameters.into_iter());
        let request = Canonical {
            method: self.method,
            path: self.path,
            query: &query,
            host: self.host,
            headers: &HeaderMap::new(),
            signed_headers: "host",
            payload_hash: sigv4::UNSIGNED_PAYLOAD,
        };
        let signature = request.sign(&SigningKey::derive(&self.key.secret_key, &scope), &date, &scope);
        format!("{query}&X-Amz-Signature={}", String::from_utf8_lossy(&signature))
    }

    /// The query string for Signature Version 2.
    pub fn query_v2(&self) -> String {
        let expires = self.now.as_second() + i64::from(self.seconds);
        let text = format!("{}\n\n\n{expires}\n{}", self.method, self.path);
        let signature = v2::sign(&self.key.secret_key, text.as_bytes());
        format!(
            "AWSAccessKeyId={}&Expires={expires}&Signature={}",
            uri::encode(&self.key.access_key),
            uri::encode(&signature)
        )
    }
}
