//! The forms that time takes on the wire.

use std::time::{Duration, UNIX_EPOCH};

pub use jiff::Timestamp;

/// A time from a clock that we do not control, brought within the years that HTTP can write.
pub fn clamped(seconds: i64, nanoseconds: u32) -> Timestamp {
    const LAST: i64 = 253_402_000_000;
    Timestamp::new(seconds.clamp(0, LAST), nanoseconds.min(999_999_999) as i32).unwrap_or_default()
}

/// `Sun, 06 Nov 1994 08:49:37 GMT`
pub fn http_date(time: Timestamp) -> httpdate::HttpDate {
    (UNIX_EPOCH + Duration::from_secs(time.as_second().try_into().unwrap_or(0))).into()
}

/// Reads HTTP's three date forms, and the numeric zones that S3 clients also send.
pub fn parse_http_date(text: &str) -> Option<Timestamp> {
    match httpdate::parse_http_date(text) {
        Ok(time) => time.try_into().ok(),
        Err(_) => jiff::fmt::rfc2822::DateTimeParser::new()
            .relaxed_weekday(true)
            .parse_timestamp(text.replace("UTC", "GMT"))
            .ok(),
    }
}

/// `1994-11-06T08:49:37.000Z`
pub fn iso_date(time: Timestamp) -> String {
    format!("{time:.3}")
}

/// Reads the W3C's profile of ISO 8601, from `1994-11` to `1994-11-06T08:49:37.5+01:00`.
pub fn parse_w3c_date(text: &str) -> Option<Timestamp> {
    ["", "Z", "T00:00Z", "-01T00:00Z"]
        .iter()
        .find_map(|rest| [text, rest].concat().parse().ok().filter(|_| text.contains('-')))
}

/// `19941106T084937Z`
pub fn compact_date(time: Timestamp) -> String {
    time.strftime("%Y%m%dT%H%M%SZ").to_string()
}

pub fn parse_compact_date(text: &str) -> Option<Timestamp> {
    let bytes: &[u8; 16] = text.as_bytes().try_into().ok()?;
    let pair = |at: usize| {
        let (high, low) = (bytes[at].wrapping_sub(b'0'), bytes[at + 1].wrapping_sub(b'0'));
        (high < 10 && low < 10).then(|| (high * 10 + low) as i8)
    };
    if (bytes[8], bytes[15]) != (b'T', b'Z') {
        return None;
    }
    let year = i16::from(pair(0)?) * 100 + i16::from(pair(2)?);
    let civil =
        jiff::civil::DateTime::new(year, pair(4)?, pair(6)?, pair(9)?, pair(11)?, pair(13)?, 0).ok()?;
    jiff::tz::Offset::UTC.to_timestamp(civil).ok()
}
