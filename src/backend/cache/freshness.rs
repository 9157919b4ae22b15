//! How long a copy may be used (RFC 9111, and RFC 5861 for stale ones). We are a shared cache.

use std::num::{IntErrorKind, ParseIntError};
use std::time::Duration;

use crate::config::CacheSettings;
use crate::model::object::{Attributes, StoredHeader};
use crate::model::time::{Timestamp, parse_http_date};

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Freshness {
    pub fresh: Duration,
    /// How long after that it is still served while it is being checked.
    pub while_revalidating: Duration,
    /// How long after that it is still served when the origin fails.
    pub on_error: Duration,
}

impl Freshness {
    /// `None` for an object that must not be stored.
    pub fn of(attributes: &Attributes, settings: &CacheSettings, fetched: Timestamp) -> Option<Self> {
        let header = attributes.header(StoredHeader::CacheControl).unwrap_or("").to_ascii_lowercase();
        let directives =
            || header.split(',').map(|directive| directive.split_once('=').unwrap_or((directive, "")));
        let value = |wanted: &str| {
            directives()
                .find(|(name, _)| name.trim() == wanted)
                .map(|(_, value)| value.trim().trim_matches('"'))
        };
        // Section 4.2.1: a value that cannot be read counts as expired.
        let seconds = |name: &str| {
            let too_large =
                |error: ParseIntError| if *error.kind() == IntErrorKind::PosOverflow { u64::MAX } else { 0 };
            value(name).map(|text| Duration::from_secs(text.parse().unwrap_or_else(too_large).min(1 << 31)))
        };
        if value("no-store").or(value("private")).is_some() {
            return None;
        }
        if value("no-cache").is_some() {
            return Some(Self::default());
        }
        let until = |text| {
            parse_http_date(text)
                .and_then(|time| time.duration_since(fetched).try_into().ok())
                .unwrap_or_default()
        };
        let expires = attributes.header(StoredHeader::Expires).map(until);
        let fresh = seconds("s-maxage").or(seconds("max-age")).or(expires).unwrap_or(settings.ttl);
        if value("must-revalidate").or(value("proxy-revalidate")).is_some() {
            return Some(Self { fresh, ..Self::default() });
        }
        Some(Self {
            fresh,
            while_revalidating: seconds("stale-while-revalidate").unwrap_or(settings.stale_while_revalidate),
            on_error: seconds("stale-if-error").unwrap_or(settings.stale_if_error),
        })
    }
}
