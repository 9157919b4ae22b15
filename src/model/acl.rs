//! Access control lists, and the bucket settings that restrain them. All of these are stored formats.

use serde::{Deserialize, Serialize};

use super::identity::AccountId;

pub const MAX_GRANTS: usize = 100;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Permission {
    Read,
    Write,
    ReadAcp,
    WriteAcp,
    FullControl,
}

impl Permission {
    pub const ALL: [Self; 5] = [Self::Read, Self::Write, Self::ReadAcp, Self::WriteAcp, Self::FullControl];

    /// Its name in XML, and the header that grants it.
    pub fn names(self) -> (&'static str, &'static str) {
        match self {
            Self::Read => ("READ", "x-amz-grant-read"),
            Self::Write => ("WRITE", "x-amz-grant-write"),
            Self::ReadAcp => ("READ_ACP", "x-amz-grant-read-acp"),
            Self::WriteAcp => ("WRITE_ACP", "x-amz-grant-write-acp"),
            Self::FullControl => ("FULL_CONTROL", "x-amz-grant-full-control"),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Grantee {
    Account(AccountId),
    AllUsers,
    AuthenticatedUsers,
    LogDelivery,
}

impl Grantee {
    pub const GROUPS: [(Self, &str); 3] = [
        (Self::AllUsers, "http://acs.amazonaws.com/groups/global/AllUsers"),
        (Self::AuthenticatedUsers, "http://acs.amazonaws.com/groups/global/AuthenticatedUsers"),
        (Self::LogDelivery, "http://acs.amazonaws.com/groups/s3/LogDelivery"),
    ];

    pub fn is_public(self) -> bool {
        matches!(self, Self::AllUsers | Self::AuthenticatedUsers)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Grant {
    pub grantee: Grantee,
    pub permission: Permission,
}

impl Grant {
    pub fn full_control(account: AccountId) -> Self {
        Self { grantee: Grantee::Account(account), permission: Permission::FullControl }
    }
}

/// `None` is the default: full control for the owner, whoever that is, and nothing else.
pub type Acl = Option<Vec<Grant>>;

pub fn is_public(acl: &Acl) -> bool {
    acl.iter().flatten().any(|grant| grant.grantee.is_public())
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Canned {
    Private,
    PublicRead,
    PublicReadWrite,
    AuthenticatedRead,
    BucketOwnerRead,
    BucketOwnerFullControl,
    LogDeliveryWrite,
}

impl Canned {
    pub fn parse(name: &str) -> Option<Self> {
        Some(match name {
            // The second adds only a grant to Amazon EC2, which is no caller of ours.
            "private" | "aws-exec-read" => Self::Private,
            "public-read" => Self::PublicRead,
            "public-read-write" => Self::PublicReadWrite,
            "authenticated-read" => Self::AuthenticatedRead,
            "bucket-owner-read" => Self::BucketOwnerRead,
            "bucket-owner-full-control" => Self::BucketOwnerFullControl,
            "log-delivery-write" => Self::LogDeliveryWrite,
            _ => return None,
        })
    }
}

/// An ACL as a request gives it.
#[derive(Clone, Debug, PartialEq)]
pub enum AclRequest {
    Canned(Canned),
    Grants(Vec<Grant>),
}

impl AclRequest {
    /// The ACL of a resource that `owner` has, in a bucket that `bucket_owner` has.
    pub fn expand(&self, owner: AccountId, bucket_owner: AccountId) -> Acl {
        use Permission::{FullControl, Read, ReadAcp, Write};
        let own = Grant::full_control(owner);
        let (grantee, permissions): (Grantee, &[Permission]) = match self {
            Self::Grants(grants) => return Some(grants.clone()).filter(|grants| *grants != [own]),
            Self::Canned(Canned::Private) => return None,
            Self::Canned(Canned::PublicRead) => (Grantee::AllUsers, &[Read]),
            Self::Canned(Canned::PublicReadWrite) => (Grantee::AllUsers, &[Read, Write]),
            Self::Canned(Canned::AuthenticatedRead) => (Grantee::AuthenticatedUsers, &[Read]),
            Self::Canned(Canned::BucketOwnerRead) => (Grantee::Account(bucket_owner), &[Read]),
            Self::Canned(Canned::BucketOwnerFullControl) => (Grantee::Account(bucket_owner), &[FullControl]),
            Self::Canned(Canned::LogDeliveryWrite) => (Grantee::LogDelivery, &[Write, ReadAcp]),
        };
        let grants = permissions.iter().map(|permission| Grant { grantee, permission: *permission });
        (grantee != own.grantee).then(|| grants.chain([own]).collect())
    }
}

/// Who owns a new object, and whether ACLs count at all.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Ownership {
    ObjectWriter,
    BucketOwnerPreferred,
    BucketOwnerEnforced,
}

impl Ownership {
    pub fn name(self) -> &'static str {
        match self {
            Self::ObjectWriter => "ObjectWriter",
            Self::BucketOwnerPreferred => "BucketOwnerPreferred",
            Self::BucketOwnerEnforced => "BucketOwnerEnforced",
        }
    }

    pub fn parse(name: &str) -> Option<Self> {
        [Self::ObjectWriter, Self::BucketOwnerPreferred, Self::BucketOwnerEnforced]
            .into_iter()
            .find(|each| each.name() == name)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "PascalCase", default)]
pub struct PublicAccessBlock {
    pub block_public_acls: bool,
    pub ignore_public_acls: bool,
    pub block_public_policy: bool,
    pub restrict_public_buckets: bool,
}

impl PublicAccessBlock {
    pub const ALL: Self = Self {
        block_public_acls: true,
        ignore_public_acls: true,
        block_public_policy: true,
        restrict_public_buckets: true,
    };
}
