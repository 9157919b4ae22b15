//! The arithmetic of Signature Version 4, shared by what verifies requests and what signs them.

use hmac::{Hmac, KeyInit, Mac};
use http::HeaderMap;
use sha2::{Digest, Sha256};

use super::checksum::to_hex;
use super::identity::Secret;
use super::uri;

pub const ALGORITHM: &str = "AWS4-HMAC-SHA256";
pub const UNSIGNED_PAYLOAD: &str = "UNSIGNED-PAYLOAD";
/// The SHA-256 of no bytes.
pub const EMPTY_SHA256: &str = "e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855";
/// The longest life of a signed URL, in seconds.
pub const MAX_EXPIRES: u32 = 7 * 24 * 3600;

/// A signature or a SHA-256, in lower-case hexadecimal.
pub type Hex = [u8; 64];

pub fn sha256_hex(bytes: &[u8]) -> Hex {
    to_hex(&Sha256::digest(bytes))
}

/// An HMAC with this key.
pub fn keyed<M: KeyInit>(key: &[u8]) -> M {
    M::new_from_slice(key).expect("HMAC takes a key of any length")
}

/// The scope of a request to a service at this time, which is in the compact form.
pub fn scope(date: &str, region: &str, service: &str) -> String {
    [date.get(..8).unwrap_or(date), "/", region, "/", service, "/aws4_request"].concat()
}

/// The key for one scope: `date/region/service/aws4_request`.
#[derive(Clone)]
pub struct SigningKey(Hmac<Sha256>);

impl SigningKey {
    pub fn derive(secret: &Secret, scope: &str) -> Self {
        let first = zeroize::Zeroizing::new(["AWS4", secret.expose()].concat());
        let step = |mac: Hmac<Sha256>, part: &str| keyed(&mac.chain_update(part).finalize().into_bytes());
        Self(scope.split('/').fold(keyed(first.as_bytes()), step))
    }

    /// Signs the lines, joined by newlines.
    pub fn sign(&self, lines: &[&[u8]]) -> Hex {
        let mut mac = self.0.clone();
        for (index, line) in lines.iter().enumerate() {
            mac.update(if index == 0 { b"" } else { b"\n" });
            mac.update(line);
        }
        to_hex(&mac.finalize().into_bytes())
    }
}

/// Parameters encoded, sorted and joined. The result is also a valid query string.
pub fn canonical_query<'a>(parameters: impl Iterator<Item = (&'a str, &'a str)>) -> String {
    let mut pairs: Vec<_> = parameters.map(|(name, value)| (uri::encode(name), uri::encode(value))).collect();
    pairs.sort_unstable();
    let pairs: Vec<String> = pairs.iter().map(|(name, value)| [name, "=", value].concat()).collect();
    pairs.join("&")
}

/// The parts of a request that a signature covers.
pub struct Canonical<'a> {
    pub method: &'a str,
    pub path: &'a str,
    pub query: &'a str,
    pub host: &'a str,
    pub headers: &'a HeaderMap,
    /// Header names, separated by semicolons.
    pub signed_headers: &'a str,
    pub payload_hash: &'a str,
}

impl Canonical<'_> {
    pub fn to_bytes(&self) -> Vec<u8> {
        let mut text = Vec::with_capacity(512);
        for line in [self.method, self.path, self.query] {
            text.extend_from_slice(line.as_bytes());
            text.push(b'\n');
        }
        for name in self.signed_headers.split(';') {
            text.extend_from_slice(name.as_bytes());
            text.push(b':');
            if name == "host" {
                text.extend_from_slice(self.host.as_bytes());
            } else {
                for (index, value) in self.headers.get_all(name).iter().enumerate() {
                    text.extend((index > 0).then_some(b','));
                    push_words(&mut text, value.as_bytes());
                }
            }
            text.push(b'\n');
        }
        for line in [self.signed_headers, self.payload_hash] {
            text.push(b'\n');
            text.extend_from_slice(line.as_bytes());
        }
        text
    }

    pub fn sign(&self, key: &SigningKey, date: &str, scope: &str) -> Hex {
        key.sign(&[ALGORITHM.as_bytes(), date.as_bytes(), scope.as_bytes(), &sha256_hex(&self.to_bytes())])
    }
}

/// Appends a value with each run of blanks cut to one space.
fn push_words(text: &mut Vec<u8>, value: &[u8]) {
    for (index, word) in value.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty()).enumerate() {
        text.extend((index > 0).then_some(b' '));
        text.extend_from_slice(word);
    }
}
