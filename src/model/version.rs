//! Versions of objects, and the locks that protect them.

use serde::{Deserialize, Serialize};

use super::object::Attributes;
use super::time::Timestamp;
use super::{Code, Result, S3Error};

/// The id of a version that was written while versioning was not on.
pub const NULL: &str = "null";

/// A version id as a request gives it. Its backend knows whether it can exist.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct VersionId(std::sync::Arc<str>);

impl VersionId {
    pub fn new(text: &str) -> Result<Self> {
        let legal = (1..=1024).contains(&text.len()) && text.bytes().all(|b| b.is_ascii_graphic());
        if legal { Ok(Self(text.into())) } else { Err(Self::invalid(text)) }
    }

    pub fn invalid(text: &str) -> S3Error {
        S3Error::invalid_argument("versionId", text, "Invalid version id specified")
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

const MARKER: &str = "DeleteMarker";

impl S3Error {
    /// The answer to a read that met a delete marker, which it `named` or which hides the key.
    pub fn behind_marker(version: &str, named: bool) -> Self {
        if named { Code::MethodNotAllowed } else { Code::NoSuchKey }.error().detail(MARKER, version)
    }

    /// The version of the delete marker that this error is about.
    pub fn marker(&self) -> Option<&str> {
        self.details().iter().find(|(element, _)| *element == MARKER).map(|(_, version)| version.as_str())
    }
}

/// A bucket on which versioning was never set has neither state.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Versioning {
    Enabled,
    Suspended,
}

/// What a delete did.
#[derive(Debug, Default)]
pub struct Deleted {
    /// The version that was removed, or the marker that was made.
    pub version: Option<String>,
    pub is_marker: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "UPPERCASE")]
pub enum RetentionMode {
    Governance,
    Compliance,
}

impl RetentionMode {
    pub fn name(self) -> &'static str {
        match self {
            Self::Governance => "GOVERNANCE",
            Self::Compliance => "COMPLIANCE",
        }
    }

    pub fn parse(name: &str) -> Option<Self> {
        [Self::Governance, Self::Compliance].into_iter().find(|mode| mode.name() == name)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "PascalCase")]
pub struct Retention {
    pub mode: RetentionMode,
    pub retain_until_date: Timestamp,
}

fn locked() -> S3Error {
    Code::AccessDenied.with("Access Denied because object protected by object lock.")
}

impl Retention {
    fn binds(&self, bypass_governance: bool) -> bool {
        self.retain_until_date > Timestamp::now()
            && !(bypass_governance && self.mode == RetentionMode::Governance)
    }

    /// A retention that binds can be extended, and nothing else.
    pub fn check_change(current: Option<Self>, wanted: Option<Self>, bypass_governance: bool) -> Result<()> {
        let extends = |current: &Self| {
            wanted.is_some_and(|wanted| {
                wanted.mode == current.mode && wanted.retain_until_date >= current.retain_until_date
            })
        };
        if current.is_some_and(|current| current.binds(bypass_governance) && !extends(&current)) {
            Err(locked())
        } else {
            Ok(())
        }
    }
}

impl Attributes {
    /// Fails while a version with these attributes may not be destroyed.
    pub fn check_unlocked(&self, bypass_governance: bool) -> Result<()> {
        let held = self.legal_hold == Some(true)
            || self.retention.is_some_and(|retention| retention.binds(bypass_governance));
        if held { Err(locked()) } else { Ok(()) }
    }
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(rename_all = "PascalCase")]
pub struct LegalHold {
    pub status: Switch,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "UPPERCASE")]
pub enum Switch {
    On,
    Off,
}

impl Switch {
    pub fn name(on: bool) -> &'static str {
        if on { "ON" } else { "OFF" }
    }

    pub fn parse(name: &str) -> Option<bool> {
        [true, false].into_iter().find(|on| Self::name(*on) == name)
    }
}

impl From<bool> for LegalHold {
    fn from(on: bool) -> Self {
        Self { status: if on { Switch::On } else { Switch::Off } }
    }
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "PascalCase")]
pub struct VersioningConfiguration {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub status: Option<Versioning>,
    #[serde(alias = "MFADelete", skip_serializing_if = "Option::is_none")]
    pub mfa_delete: Option<super::settings::Status>,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
enum Enabled {
    #[default]
    Enabled,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "PascalCase", deny_unknown_fields)]
pub struct ObjectLockConfiguration {
    #[serde(rename = "@xmlns", default, skip_serializing)]
    _namespace: serde::de::IgnoredAny,
    object_lock_enabled: Enabled,
    #[serde(skip_serializing_if = "Option::is_none")]
    rule: Option<LockRule>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(rename_all = "PascalCase", deny_unknown_fields)]
struct LockRule {
    default_retention: DefaultRetention,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(rename_all = "PascalCase", deny_unknown_fields)]
struct DefaultRetention {
    mode: RetentionMode,
    #[serde(skip_serializing_if = "Option::is_none")]
    days: Option<i32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    years: Option<i32>,
}

impl ObjectLockConfiguration {
    pub fn check(&self) -> Result<()> {
        match self.rule.map(|rule| (rule.default_retention.days, rule.default_retention.years)) {
            None | Some((Some(1..=36_500), None) | (None, Some(1..=100))) => Ok(()),
            Some((Some(_), Some(_)) | (None, None)) => {
                Err(super::xml::malformed("a default retention has either Days or Years"))
            }
            Some(_) => Err(Code::InvalidRetentionPeriod.into()),
        }
    }

    /// The retention of an object that is written now and names none.
    pub fn default_retention(&self) -> Option<Retention> {
        let default = self.rule?.default_retention;
        let period = jiff::Span::new()
            .try_days(default.days.unwrap_or(0))
            .ok()?
            .try_years(default.years.unwrap_or(0))
            .ok()?;
        let now = Timestamp::from_millisecond(Timestamp::now().as_millisecond()).ok()?;
        let until = jiff::tz::Offset::UTC.to_datetime(now).checked_add(period).ok()?;
        Some(Retention {
            mode: default.mode,
            retain_until_date: jiff::tz::Offset::UTC.to_timestamp(until).ok()?,
        })
    }
}
