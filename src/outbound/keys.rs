//! Signing a request with Signature Version 4.

use http::HeaderName;
use http::header::{AUTHORIZATION, HOST};
use parking_lot::Mutex;
use pingora_http::RequestHeader;

use crate::model::identity::{KeyPair, Secret};
use crate::model::sigv4::{self, Canonical, SigningKey};
use crate::model::time::{Timestamp, compact_date};

pub struct Keys {
    pair: KeyPair,
    token: Option<Secret>,
    derived: Mutex<Option<(String, SigningKey)>>,
}

impl Keys {
    pub fn new(pair: KeyPair, token: Option<Secret>) -> Self {
        Self { pair, token, derived: Mutex::new(None) }
    }

    fn for_scope(&self, scope: &str) -> SigningKey {
        match &mut *self.derived.lock() {
            Some((known, key)) if known == scope => key.clone(),
            stale => {
                stale.insert((scope.to_owned(), SigningKey::derive(&self.pair.secret_key, scope))).1.clone()
            }
        }
    }

    /// Signs a head that has all its headers, and whose path and query are in canonical form.
    pub fn sign(
        &self,
        head: &mut RequestHeader,
        region: &str,
        service: &str,
        payload_hash: &str,
    ) -> pingora_core::Result<()> {
        let date = compact_date(Timestamp::now());
        head.append_header(HeaderName::from_static("x-amz-date"), &date)?;
        if let Some(token) = &self.token {
            head.append_header(HeaderName::from_static("x-amz-security-token"), token.expose())?;
        }
        let mut names: Vec<&str> =
            head.headers.keys().map(HeaderName::as_str).filter(|name| *name != "content-length").collect();
        names.sort_unstable();
        let (signed_headers, scope) = (&names.join(";"), sigv4::scope(&date, region, service));
        let canonical = Canonical {
            method: head.method.as_str(),
            path: head.uri.path(),
            query: head.uri.query().unwrap_or(""),
            host: head.headers.get(HOST).and_then(|host| host.to_str().ok()).unwrap_or(""),
            headers: &head.headers,
            signed_headers,
            payload_hash,
        };
        let signature = canonical.sign(&self.for_scope(&scope), &date, &scope);
        let fields = [
            sigv4::ALGORITHM,
            " Credential=",
            &self.pair.access_key,
            "/",
            &scope,
            ", SignedHeaders=",
            signed_headers,
            ", Signature=",
        ];
        head.append_header(AUTHORIZATION, [fields.concat().as_bytes(), &signature].concat()).map(drop)
    }
}
