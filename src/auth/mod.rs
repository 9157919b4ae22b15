//! Proves who is asking. It does not decide what they may do.

mod chunked;
mod form;
#[cfg(any(test, feature = "fuzzing"))]
pub mod fuzz;
mod payload;
pub mod presign;
#[cfg(test)]
mod tests;
mod v2;
mod v4;

use std::sync::Arc;

use http::header::AUTHORIZATION;

pub use self::form::Fields;
pub use self::payload::{Payload, PayloadRule};
use crate::catalog::{Credential, Snapshot};
use crate::config::Config;
use crate::model::head::Head;
use crate::model::identity::KeyPair;
use crate::model::time::{Timestamp, iso_date};
use crate::model::{Code, Result, S3Error, sigv4};

/// How far a request's time may be from ours, in seconds.
const MAX_SKEW: i64 = 15 * 60;

pub struct Verifier<'a> {
    pub config: &'a Config,
    pub catalog: &'a Snapshot,
    pub now: Timestamp,
    /// For a request to the token service, which has a scope of its own and always signs its body: that body's hash.
    pub sts_body: Option<&'a str>,
}

/// How a request was signed, in the words that policies use.
#[derive(Clone, Copy)]
pub struct Signed {
    /// `AWS` or `AWS4-HMAC-SHA256`.
    pub version: &'static str,
    /// `REST-HEADER`, `REST-QUERY-STRING` or `POST`.
    pub place: &'static str,
    /// Version 2 dates only a signature in a header.
    pub time: Option<Timestamp>,
}

pub type Signer = (Arc<Credential>, Signed);

pub struct Proof {
    /// `None` for an anonymous request.
    pub signer: Option<Signer>,
    /// What the body must still prove.
    pub payload: PayloadRule,
}

impl Verifier<'_> {
    /// `host_bucket` is the bucket that the Host header names, which Signature Version 2 signs as part of the path.
    pub fn verify(&self, head: &Head<'_>, host_bucket: Option<&str>) -> Result<Proof> {
        let query_v4 = head.query.has("X-Amz-Algorithm") || head.query.has("X-Amz-Signature");
        let query_v2 = head.query.has("AWSAccessKeyId") || head.query.has("Signature");
        match (head.header(AUTHORIZATION), query_v4, query_v2) {
            (None, false, false) => Ok(Proof { signer: None, payload: PayloadRule::of(head, None)? }),
            (None, true, false) => v4::verify_query(self, head),
            (None, false, true) => v2::verify_query(self, head, host_bucket),
            (Some(header), false, false) => match header.split_once(' ') {
                Some((sigv4::ALGORITHM, fields)) => v4::verify_header(self, head, fields),
                Some(("AWS", fields)) => v2::verify_header(self, head, host_bucket, fields),
                None if header.is_empty() => Err(Code::AccessDenied.into()),
                _ => Err(Code::InvalidArgument
                    .with("Unsupported Authorization Type")
                    .detail("ArgumentName", "Authorization")),
            },
            _ => Err(Code::InvalidArgument.with("Only one way of authenticating may be used in a request.")),
        }
    }

    /// For a caller who shows the secret itself. Which half is wrong is not told.
    pub fn verify_pair(&self, pair: &KeyPair) -> Result<Arc<Credential>> {
        let known = self.catalog.directory.credential(&pair.access_key);
        let right =
            known.filter(|known| same(known.secret.expose().as_bytes(), pair.secret_key.expose().as_bytes()));
        right.cloned().ok_or_else(|| Code::AccessDenied.with("The access key or the secret key is wrong."))
    }

    fn credential(&self, access_key: &str, token: Option<&str>) -> Result<Arc<Credential>> {
        if let Some(token) = token.filter(|token| !token.is_empty()) {
            let directory = &self.catalog.directory;
            return match self.config.devpay && token.contains('{') {
                true => directory.market.credential(access_key, directory.credential(access_key), token),
                false => directory.session(access_key, token, self.now),
            };
        }
        let known = self.catalog.directory.credential(access_key).cloned();
        known.ok_or_else(|| Code::InvalidAccessKeyId.error().detail("AWSAccessKeyId", access_key))
    }

    fn check_skew(&self, time: Timestamp, as_sent: &str) -> Result<()> {
        if (self.now.as_second() - time.as_second()).abs() <= MAX_SKEW {
            return Ok(());
        }
        let error = Code::RequestTimeTooSkewed.error().detail("RequestTime", as_sent);
        Err(error
            .detail("ServerTime", iso_date(self.now))
            .detail("MaxAllowedSkewMilliseconds", MAX_SKEW * 1000))
    }

    fn check_expiry(&self, expires: i64) -> Result<()> {
        if self.now.as_second() <= expires {
            return Ok(());
        }
        let error = Code::AccessDenied.with("Request has expired");
        Err(error
            .detail("Expires", iso_date(crate::model::time::clamped(expires, 0)))
            .detail("ServerTime", iso_date(self.now)))
    }
}

/// A session's token, or DevPay's two, joined by a comma.
fn tokens(head: &Head<'_>) -> Option<String> {
    let tokens = head
        .headers
        .iter()
        .filter(|(name, _)| matches!(name.as_str(), "x-amz-security-token" | "x-amz-s3session-token"));
    let values = tokens.map(|(_, value)| String::from_utf8_lossy(value.as_bytes()).into_owned());
    values.reduce(|joined, next| format!("{joined},{next}"))
}

fn missing_date() -> S3Error {
    Code::AccessDenied.with("AWS authentication requires a valid Date or x-amz-date header")
}

/// Compares signatures in constant time.
fn same(expected: &[u8], provided: &[u8]) -> bool {
    subtle::ConstantTimeEq::ct_eq(expected, provided).into()
}

/// Shows the client what we signed, which is what it needs to find its mistake.
fn mismatch(access_key: &str, string_to_sign: &[u8], provided: &str) -> S3Error {
    let bytes: Vec<String> = string_to_sign.iter().map(|byte| format!("{byte:02x}")).collect();
    Code::SignatureDoesNotMatch
        .error()
        .detail("AWSAccessKeyId", access_key)
        .detail("StringToSign", String::from_utf8_lossy(string_to_sign))
        .detail("SignatureProvided", provided)
        .detail("StringToSignBytes", bytes.join(" "))
}
