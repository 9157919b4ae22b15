//! Names that are valid by construction.

use std::borrow::Borrow;
use std::fmt;
use std::net::Ipv4Addr;
use std::ops::Deref;
use std::sync::Arc;

use serde::Serialize;

use super::{Code, Result};

/// A name that can address a bucket. This follows the 2010 rules (capitals, underscores, 255 bytes), so
/// that existing directories can be served; a new bucket must also pass [`Self::check_creatable`].
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize)]
pub struct BucketName(Arc<str>);

impl BucketName {
    pub fn new(name: &str) -> Result<Self> {
        let valid = name.len() <= 255
            && name.starts_with(|c: char| c.is_ascii_alphanumeric())
            && name.bytes().all(|b| b.is_ascii_alphanumeric() || matches!(b, b'.' | b'-' | b'_'));
        if !valid {
            return Err(Code::InvalidBucketName.error().detail("BucketName", name));
        }
        Ok(Self(name.into()))
    }

    /// Today's rules for a new general-purpose bucket.
    pub fn check_creatable(&self) -> Result<()> {
        const RESERVED_PREFIXES: [&str; 3] = ["xn--", "sthree-", "amzn-s3-demo-"];
        const RESERVED_SUFFIXES: [&str; 5] = ["-s3alias", "--ol-s3", ".mrap", "--x-s3", "--table-s3"];
        let is_label = |label: &str| {
            !label.is_empty()
                && !label.starts_with('-')
                && !label.ends_with('-')
                && label.bytes().all(|b| matches!(b, b'a'..=b'z' | b'0'..=b'9' | b'-'))
        };
        let valid = (3..=63).contains(&self.len())
            && self.split('.').all(is_label)
            && self.parse::<Ipv4Addr>().is_err()
            && !RESERVED_PREFIXES.iter().any(|prefix| self.starts_with(prefix))
            && !RESERVED_SUFFIXES.iter().any(|suffix| self.ends_with(suffix));
        if valid { Ok(()) } else { Err(Code::InvalidBucketName.error().detail("BucketName", self)) }
    }

    /// The zone in a directory bucket's name, `base--zone--x-s3`.
    pub fn zone(&self) -> Option<&str> {
        let rest = self.strip_suffix("--x-s3")?;
        Self(rest.into()).check_creatable().ok().filter(|()| self.len() <= 63 && !self.contains('.'))?;
        rest.rsplit_once("--").map(|(_, zone)| zone)
    }

    pub fn shared(&self) -> Arc<str> {
        self.0.clone()
    }
}

/// An object's key: 1 to 1024 bytes of UTF-8.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize)]
pub struct ObjectKey(Arc<str>);

impl ObjectKey {
    pub const MAX_LENGTH: usize = 1024;

    pub fn new(key: &str) -> Result<Self> {
        match key.len() {
            0 => Err(Code::InvalidArgument.with("A key must not be empty.")),
            1..=Self::MAX_LENGTH => Ok(Self(key.into())),
            size => Err(Code::KeyTooLongError
                .error()
                .detail("Size", size)
                .detail("MaxSizeAllowed", Self::MAX_LENGTH)),
        }
    }
}

macro_rules! reads_as_str {
    ($($name:ty),*) => {$(
        impl Deref for $name {
            type Target = str;
            fn deref(&self) -> &str {
                &self.0
            }
        }

        impl Borrow<str> for $name {
            fn borrow(&self) -> &str {
                &self.0
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str(&self.0)
            }
        }
    )*};
}
reads_as_str!(BucketName, ObjectKey);

/// An entity tag, held with its quotes as it goes on the wire.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize)]
pub struct ETag(Box<str>);

impl ETag {
    /// Takes a tag with or without its quotes. A foreign one may have characters that no header can carry.
    pub fn new(tag: &str) -> Self {
        let tag = tag.replace(char::is_control, "");
        Self(["\"", tag.trim_matches(|c: char| c == '"' || c.is_whitespace()), "\""].concat().into())
    }

    pub fn from_md5(digest: &[u8; 16]) -> Self {
        let hex = super::checksum::to_hex::<32>(digest);
        Self(["\"", std::str::from_utf8(&hex).unwrap_or_default(), "\""].concat().into())
    }

    /// The multipart shape, `"hex-count"`.
    pub fn from_parts(digest: &[u8; 16], count: usize) -> Self {
        let hex = super::checksum::to_hex::<32>(digest);
        let hex = std::str::from_utf8(&hex).unwrap_or_default();
        Self(["\"", hex, "-", itoa::Buffer::new().format(count), "\""].concat().into())
    }

    /// The digest, if the tag has the shape of one.
    pub fn md5(&self) -> Option<[u8; 16]> {
        let mut digest = [0; 16];
        hex::decode_to_slice(self.bare(), &mut digest).ok().map(|()| digest)
    }

    pub fn quoted(&self) -> &str {
        &self.0
    }

    pub fn bare(&self) -> &str {
        self.0.trim_matches('"')
    }
}
