//! The head of an HTTP request, as authentication and parsing both read it.

use std::borrow::Cow;

use http::header::AsHeaderName;
use http::{HeaderMap, HeaderName, HeaderValue, Method};

use super::uri::Query;
use super::{Code, Result, S3Error};

pub struct Head<'a> {
    pub method: &'a Method,
    /// The path exactly as sent, still percent-encoded.
    pub path: &'a str,
    pub query: Query<'a>,
    /// The host that the client addressed, with its port.
    pub host: &'a str,
    /// The headers as sent.
    pub sent: &'a HeaderMap,
    /// The headers as sent, plus the `x-amz-*` query parameters that stand in for headers in a signed URL.
    pub headers: Cow<'a, HeaderMap>,
}

impl<'a> Head<'a> {
    pub fn new(method: &'a Method, target: &'a str, host: &'a str, sent: &'a HeaderMap) -> Result<Self> {
        let (path, query) = target.split_once('?').unwrap_or((target, ""));
        let query = Query::parse(query)?;
        if !path.starts_with('/') {
            return Err(Code::InvalidURI.into());
        }
        let mut headers = Cow::Borrowed(sent);
        for (name, value) in query.iter().filter(|(name, value)| stands_for_header(name, value)) {
            let invalid = || S3Error::invalid_argument(name, value, "The parameter is not a valid header.");
            let name = HeaderName::try_from(name).map_err(|_| invalid())?;
            let value = HeaderValue::from_bytes(value.trim().as_bytes()).map_err(|_| invalid())?;
            if !sent.contains_key(&name) {
                headers.to_mut().append(name, value);
            }
        }
        // A policy and a handler must never see different values of one header.
        if headers.len() > headers.keys_len()
            && let Some(name) = headers
                .keys()
                .find(|name| is_single(name.as_str()) && headers.get_all(*name).iter().count() > 1)
        {
            return Err(S3Error::invalid_argument(name.as_str(), "", "The header may be given only once."));
        }
        Ok(Self { method, path, query, host, sent, headers })
    }

    /// A header's first value. Bytes that are not UTF-8 read as U+FFFD, so that such a header is refused
    /// or fails to match rather than passing for absent.
    pub fn header(&self, name: impl AsHeaderName) -> Option<&str> {
        self.headers.get(name).map(|value| std::str::from_utf8(value.as_bytes()).unwrap_or("\u{fffd}"))
    }
}

fn stands_for_header(name: &str, value: &str) -> bool {
    const OF_THE_SIGNATURE: [&str; 6] =
        ["algorithm", "credential", "date", "expires", "signature", "signedheaders"];
    let Some((prefix, rest)) = name.split_at_checked(6) else { return false };
    // SDKs that checksum by default put the CRC32 of no bytes into a URL whose body they have not seen.
    let placeholder = rest == "sdk-checksum-algorithm" || (rest, value) == ("checksum-crc32", "AAAAAA==");
    prefix.eq_ignore_ascii_case("x-amz-")
        && !placeholder
        && !OF_THE_SIGNATURE.iter().any(|own| own.eq_ignore_ascii_case(rest))
}

fn is_single(name: &str) -> bool {
    match name.strip_prefix("x-amz-") {
        Some(rest) => {
            !["meta-", "grant-", "security-token", "object-attributes", "optional-object-attributes"]
                .iter()
                .any(|list| rest.starts_with(list))
        }
        None => matches!(name, "authorization" | "if-match" | "if-none-match" | "referer" | "user-agent"),
    }
}
