//! The condition keys that have a meaning here, and their values.

use std::borrow::Cow;
use std::net::IpAddr;

use crate::model::tags::Tags;
use crate::model::time::Timestamp;

#[derive(Clone, Debug, PartialEq)]
pub enum Key {
    // About the request.
    CurrentTime,
    EpochTime,
    SourceIp,
    SecureTransport,
    RequestedRegion,
    AuthType,
    SignatureVersion,
    SignatureAge,
    /// A header that any request can have.
    Header(&'static str),
    /// A header that has a meaning only on a write.
    WriteHeader(&'static str),
    CopySource,
    /// A query parameter of a listing.
    ListParameter(&'static str),
    VersionId,
    LocationConstraint,
    ObjectCreationOperation,
    RequestTag(String),
    RequestTagKeys,
    RemainingRetentionDays,
    ExternalId,
    RoleSessionName,
    SessionMode,
    /// The service that asks on the caller's behalf.
    CalledVia,
    // About the caller.
    PrincipalArn,
    PrincipalAccount,
    PrincipalType,
    PrincipalIsService,
    ViaService,
    UserId,
    UserName,
    TokenIssueTime,
    MfaPresent,
    MfaAge,
    SourceArn,
    SourceAccount,
    // About the resource.
    ResourceAccount,
    ObjectTag(String),
    BucketTag(String),
}

/// `s3:NAME` is the request's header `NAME`.
const WRITE_HEADERS: [&str; 15] = [
    "if-match",
    "if-none-match",
    "x-amz-acl",
    "x-amz-grant-full-control",
    "x-amz-grant-read",
    "x-amz-grant-read-acp",
    "x-amz-grant-write",
    "x-amz-grant-write-acp",
    "x-amz-metadata-directive",
    "x-amz-object-ownership",
    "x-amz-server-side-encryption",
    "x-amz-server-side-encryption-aws-kms-key-id",
    "x-amz-server-side-encryption-customer-algorithm",
    "x-amz-storage-class",
    "x-amz-website-redirect-location",
];

impl Key {
    /// `None` for a key that we cannot evaluate. Case is ignored, but not in the name of a tag.
    pub fn parse(name: &str) -> Option<Self> {
        if let Some((family, tag)) = name.split_once('/') {
            return match family.to_ascii_lowercase().as_str() {
                "s3:existingobjecttag" => Some(Self::ObjectTag(tag.to_owned())),
                "s3:requestobjecttag" => Some(Self::RequestTag(tag.to_owned())),
                "s3:buckettag" | "aws:resourcetag" => Some(Self::BucketTag(tag.to_owned())),
                _ => None,
            };
        }
        Some(match name.to_ascii_lowercase().as_str() {
            "aws:currenttime" => Self::CurrentTime,
            "aws:epochtime" => Self::EpochTime,
            "aws:sourceip" => Self::SourceIp,
            "aws:securetransport" => Self::SecureTransport,
            "aws:requestedregion" => Self::RequestedRegion,
            "aws:referer" => Self::Header("referer"),
            "aws:useragent" => Self::Header("user-agent"),
            "aws:principalarn" => Self::PrincipalArn,
            "aws:principalaccount" => Self::PrincipalAccount,
            "aws:principaltype" => Self::PrincipalType,
            "aws:principalisawsservice" => Self::PrincipalIsService,
            "aws:viaawsservice" => Self::ViaService,
            "aws:userid" => Self::UserId,
            "aws:username" => Self::UserName,
            "aws:tokenissuetime" => Self::TokenIssueTime,
            "aws:multifactorauthpresent" => Self::MfaPresent,
            "aws:multifactorauthage" => Self::MfaAge,
            "aws:sourcearn" => Self::SourceArn,
            "aws:sourceaccount" => Self::SourceAccount,
            "aws:resourceaccount" | "s3:resourceaccount" => Self::ResourceAccount,
            "s3:authtype" => Self::AuthType,
            "s3:signatureversion" => Self::SignatureVersion,
            "s3:signatureage" => Self::SignatureAge,
            "s3:x-amz-content-sha256" => Self::Header("x-amz-content-sha256"),
            "s3:x-amz-copy-source" => Self::CopySource,
            "s3:prefix" => Self::ListParameter("prefix"),
            "s3:delimiter" => Self::ListParameter("delimiter"),
            "s3:max-keys" => Self::ListParameter("max-keys"),
            "s3:versionid" => Self::VersionId,
            "s3:locationconstraint" => Self::LocationConstraint,
            "s3:objectcreationoperation" => Self::ObjectCreationOperation,
            "s3:requestobjecttagkeys" => Self::RequestTagKeys,
            "s3:object-lock-mode" => Self::WriteHeader("x-amz-object-lock-mode"),
            "s3:object-lock-legal-hold" => Self::WriteHeader("x-amz-object-lock-legal-hold"),
            "s3:object-lock-retain-until-date" => Self::WriteHeader("x-amz-object-lock-retain-until-date"),
            "s3:object-lock-remaining-retention-days" => Self::RemainingRetentionDays,
            "s3express:sessionmode" => Self::SessionMode,
            "aws:calledvia" | "aws:calledviafirst" | "aws:calledvialast" => Self::CalledVia,
            "sts:externalid" => Self::ExternalId,
            "sts:rolesessionname" => Self::RoleSessionName,
            other => Self::WriteHeader(
                WRITE_HEADERS.iter().find(|header| other.strip_prefix("s3:") == Some(header))?,
            ),
        })
    }

    /// Whether a condition can test this header of a write.
    pub fn tests_header(name: &str) -> bool {
        WRITE_HEADERS.contains(&name) || name.starts_with("x-amz-object-lock-")
    }

    /// The value of a key about a request's tags, given those tags.
    pub fn of_request_tags(&self, tags: &Tags) -> Option<Value<'static>> {
        match self {
            Self::RequestTag(name) => Value::of_tag(tags, name).map(Value::into_owned),
            Self::RequestTagKeys if !tags.is_empty() => {
                Some(Value::Many(tags.iter().map(|(key, _)| key.to_owned()).collect()))
            }
            _ => None,
        }
    }
}

#[derive(Clone, Debug)]
pub enum Value<'a> {
    Text(Cow<'a, str>),
    Many(Vec<String>),
    Address(IpAddr),
    Time(Timestamp),
}

impl<'a> Value<'a> {
    pub fn text(text: impl Into<Cow<'a, str>>) -> Self {
        Self::Text(text.into())
    }

    pub fn flag(flag: bool) -> Self {
        Self::text(if flag { "true" } else { "false" })
    }

    /// IAM ignores case in the name of a tag, so a tag cannot dodge a Deny by its spelling.
    pub fn of_tag(tags: &'a Tags, name: &str) -> Option<Self> {
        let mut values =
            tags.iter().filter(|(key, _)| key.eq_ignore_ascii_case(name)).map(|(_, value)| value);
        match (values.next()?, values.next()) {
            (only, None) => Some(Self::text(only)),
            (first, Some(second)) => {
                Some(Self::Many([first, second].into_iter().chain(values).map(str::to_owned).collect()))
            }
        }
    }

    /// `None` for a set of values.
    pub fn as_text(&self) -> Option<Cow<'_, str>> {
        match self {
            Self::Text(text) => Some(Cow::Borrowed(text)),
            Self::Many(_) => None,
            Self::Address(address) => Some(address.to_string().into()),
            Self::Time(time) => Some(format!("{time:.0}").into()),
        }
    }

    pub fn into_owned(self) -> Value<'static> {
        match self {
            Self::Text(text) => Value::text(text.into_owned()),
            Self::Many(values) => Value::Many(values),
            Self::Address(address) => Value::Address(address),
            Self::Time(time) => Value::Time(time),
        }
    }
}

/// The values of condition keys for one request. A key that the request lacks is `None`.
pub trait Facts: Sync {
    fn get(&self, key: &Key) -> Option<Value<'_>>;
}

/// Facts that are simply listed. A key that is listed more than once has a set of values.
impl Facts for Vec<(Key, String)> {
    fn get(&self, wanted: &Key) -> Option<Value<'_>> {
        let values: Vec<&String> =
            self.iter().filter(|(key, _)| key == wanted).map(|(_, value)| value).collect();
        match values[..] {
            [] => None,
            [only] => Some(Value::text(only)),
            _ => Some(Value::Many(values.into_iter().cloned().collect())),
        }
    }
}
