//! Conditional requests and byte ranges (RFC 9110 sections 13 and 14), as S3 applies them.

use std::ops::Range;

use super::object::ObjectInfo;
use super::time::{Timestamp, parse_http_date};
use super::{Code, ETag, Result, S3Error};

/// The value of `If-Match` or `If-None-Match`.
#[derive(Clone, Debug, PartialEq)]
pub struct TagList(pub String);

impl TagList {
    fn is_any(&self) -> bool {
        self.0.trim() == "*"
    }

    pub fn matches(&self, etag: &ETag) -> bool {
        let same = |tag: &str| tag.trim().trim_start_matches("W/").trim_matches('"') == etag.bare();
        self.is_any() || self.0.split(',').any(same)
    }
}

fn failed(condition: &str) -> S3Error {
    Code::PreconditionFailed.error().detail("Condition", condition)
}

/// Conditions on an object that is read, or copied from.
#[derive(Clone, Debug, Default)]
pub struct ReadConditions {
    pub if_match: Option<TagList>,
    pub if_none_match: Option<TagList>,
    pub if_modified_since: Option<Timestamp>,
    pub if_unmodified_since: Option<Timestamp>,
}

impl ReadConditions {
    /// Whether the object is to be sent; `false` is "not modified". A tag condition overrides its date twin.
    pub fn evaluate(&self, info: &ObjectInfo) -> Result<bool> {
        let changed_since = |time: &Timestamp| info.modified.as_second() > time.as_second();
        match (&self.if_match, &self.if_unmodified_since) {
            (Some(tags), _) if !tags.matches(&info.etag) => return Err(failed("If-Match")),
            (None, Some(time)) if changed_since(time) => return Err(failed("If-Unmodified-Since")),
            _ => {}
        }
        Ok(match &self.if_none_match {
            Some(tags) => !tags.matches(&info.etag),
            None => self.if_modified_since.as_ref().is_none_or(changed_since),
        })
    }
}

/// Conditions on the object that a write replaces or a delete removes. A backend checks them and acts in
/// one step.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct WriteConditions {
    pub if_match: Option<TagList>,
    pub if_none_match: Option<TagList>,
    pub if_size: Option<u64>,
    pub if_modified_at: Option<Timestamp>,
    /// For work that was decided from a listing, since when the version may have moved up in its history.
    pub if_noncurrent: bool,
    /// Likewise: a null delete marker may have been replaced by an object.
    pub if_marker: bool,
    /// Lifts a condition: that no governance retention protects the version.
    pub bypass_governance: bool,
}

impl WriteConditions {
    /// Holds only while the object is still the one described.
    pub fn unchanged(info: &ObjectInfo) -> Self {
        Self { if_match: Some(TagList(info.etag.quoted().to_owned())), ..Self::default() }
    }

    /// Holds only while a version is what a listing said, and has not become the current one.
    pub fn as_listed(info: &ObjectInfo) -> Self {
        Self {
            if_modified_at: Some(info.modified),
            if_noncurrent: info.noncurrent_since.is_some(),
            if_marker: info.is_marker,
            ..if info.is_marker { Self::default() } else { Self::unchanged(info) }
        }
    }

    pub fn is_empty(&self) -> bool {
        *self == Self { bypass_governance: self.bypass_governance, ..Self::default() }
    }

    pub fn must_create(&self) -> bool {
        self.if_none_match.as_ref().is_some_and(TagList::is_any)
    }

    pub fn check(&self, current: Option<&ObjectInfo>) -> Result<()> {
        let Some(current) = current else {
            return if self.if_match.is_some() { Err(Code::NoSuchKey.into()) } else { Ok(()) };
        };
        if self.if_match.as_ref().is_some_and(|tags| !tags.matches(&current.etag)) {
            Err(failed("If-Match"))
        } else if self.if_none_match.as_ref().is_some_and(|tags| tags.matches(&current.etag)) {
            Err(failed("If-None-Match"))
        } else if self.if_size.is_some_and(|size| size != current.size) {
            Err(failed("x-amz-if-match-size"))
        } else if self.if_modified_at.is_some_and(|time| time.as_second() != current.modified.as_second()) {
            Err(failed("x-amz-if-match-last-modified-time"))
        } else if (self.if_noncurrent && current.noncurrent_since.is_none())
            || (self.if_marker && !current.is_marker)
        {
            Err(Code::OperationAborted.into())
        } else {
            Ok(())
        }
    }
}

/// One range of a `Range` header. Both ends are inclusive.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ByteRange {
    Between(u64, u64),
    From(u64),
    Last(u64),
}

impl ByteRange {
    /// `None` for what S3 ignores: another unit, several ranges, or an end before the start.
    pub fn parse(header: &str) -> Option<Self> {
        let number = |text: &str| {
            let digits = !text.is_empty() && text.bytes().all(|b| b.is_ascii_digit());
            digits.then(|| text.parse().unwrap_or(u64::MAX))
        };
        match header.trim().strip_prefix("bytes=")?.split_once('-')? {
            ("", count) => number(count).map(Self::Last),
            (first, "") => number(first).map(Self::From),
            (first, last) => {
                let (first, last) = (number(first)?, number(last)?);
                (first <= last).then_some(Self::Between(first, last))
            }
        }
    }

    pub fn resolve(self, size: u64) -> Result<Range<u64>> {
        let range = match self {
            Self::Between(first, last) => first..last.saturating_add(1).min(size),
            Self::From(first) => first..size,
            Self::Last(count) => size.saturating_sub(count)..size,
        };
        if range.is_empty() {
            return Err(Code::InvalidRange
                .error()
                .detail("RangeRequested", self)
                .detail("ActualObjectSize", size));
        }
        Ok(range)
    }
}

impl std::fmt::Display for ByteRange {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Between(first, last) => write!(f, "bytes={first}-{last}"),
            Self::From(first) => write!(f, "bytes={first}-"),
            Self::Last(count) => write!(f, "bytes=-{count}"),
        }
    }
}

/// Whether an `If-Range` value still describes the object, so that the range applies.
pub fn if_range_holds(value: &str, info: &ObjectInfo) -> bool {
    match parse_http_date(value) {
        Some(time) => time.as_second() == info.modified.as_second(),
        None => ETag::new(value) == info.etag,
    }
}
