//! Makes signed URLs and forms.

use base64::prelude::{BASE64_STANDARD, Engine};
use http::HeaderMap;
use serde_json::{Value, json};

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
        let scope = sigv4::scope(&date, region, "s3");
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

pub struct FormToSign<'a> {
    pub key: &'a KeyPair,
    /// Fields whose values the policy fixes.
    pub fields: Vec<(&'static str, String)>,
    pub conditions: Vec<Value>,
    pub expiration: &'a str,
}

impl FormToSign<'_> {
    fn policy(&self) -> String {
        let fixed = self.fields.iter().map(|(name, value)| json!({*name: value}));
        let conditions: Value = self.conditions.iter().cloned().chain(fixed).collect();
        BASE64_STANDARD.encode(json!({"expiration": self.expiration, "conditions": conditions}).to_string())
    }

    /// The fields, with those of Signature Version 4.
    pub fn fields_v4(mut self, region: &str, now: Timestamp) -> Vec<(&'static str, String)> {
        let date = compact_date(now);
        let scope = sigv4::scope(&date, region, "s3");
        let credential = format!("{}/{scope}", self.key.access_key);
        self.fields.extend([
            ("x-amz-algorithm", sigv4::ALGORITHM.to_owned()),
            ("x-amz-credential", credential),
            ("x-amz-date", date),
        ]);
        let policy = self.policy();
        let signature = SigningKey::derive(&self.key.secret_key, &scope).sign(&[policy.as_bytes()]);
        self.fields
            .extend([("policy", policy), ("x-amz-signature", String::from_utf8_lossy(&signature).into())]);
        self.fields
    }

    /// The fields, with those of Signature Version 2.
    pub fn fields_v2(mut self) -> Vec<(&'static str, String)> {
        let policy = self.policy();
        let signature = v2::sign(&self.key.secret_key, policy.as_bytes());
        self.fields.extend([
            ("AWSAccessKeyId", self.key.access_key.clone()),
            ("policy", policy),
            ("signature", signature),
        ]);
        self.fields
    }
}
