//! The operation table. Routing, the access decision and metrics all read it.

use self::Effect::{Read, Write};
use self::Target::{Bucket, Object, Service};

/// What a request's path names.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Target {
    Service,
    Bucket,
    Object,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effect {
    Read,
    Write,
}

#[derive(Debug)]
pub struct Row {
    pub op: Op,
    pub name: &'static str,
    pub method: &'static str,
    pub target: Target,
    /// The query parameter that selects the operation; empty for the method's plain meaning.
    pub subresource: &'static str,
    /// The action that a policy names.
    pub action: &'static str,
    pub effect: Effect,
}

macro_rules! operations {
    ($($op:ident $method:literal $target:ident $subresource:literal $action:literal $effect:ident;)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        pub enum Op { $($op,)* }

        pub static TABLE: &[Row] = &[$(Row {
            op: Op::$op,
            name: stringify!($op),
            method: $method,
            target: $target,
            subresource: $subresource,
            action: $action,
            effect: $effect,
        },)*];
    };
}

// A copy shares its route with the write above it, and is told apart by `x-amz-copy-source`.
operations! {
    ListBuckets             "GET"    Service ""           "s3:ListAllMyBuckets"           Read;
    CreateBucket            "PUT"    Bucket  ""           "s3:CreateBucket"               Write;
    HeadBucket              "HEAD"   Bucket  ""           "s3:ListBucket"                 Read;
    DeleteBucket            "DELETE" Bucket  ""           "s3:DeleteBucket"               Write;
    GetBucketLocation       "GET"    Bucket  "location"   "s3:GetBucketLocation"          Read;
    GetBucketVersioning     "GET"    Bucket  "versioning" "s3:GetBucketVersioning"        Read;
    ListObjects             "GET"    Bucket  ""           "s3:ListBucket"                 Read;
    ListObjectsV2           "GET"    Bucket  "list-type"  "s3:ListBucket"                 Read;
    ListObjectVersions      "GET"    Bucket  "versions"   "s3:ListBucketVersions"         Read;
    ListMultipartUploads    "GET"    Bucket  "uploads"    "s3:ListBucketMultipartUploads" Read;
    DeleteObjects           "POST"   Bucket  "delete"     "s3:DeleteObject"               Write;
    GetObject               "GET"    Object  ""           "s3:GetObject"                  Read;
    HeadObject              "HEAD"   Object  ""           "s3:GetObject"                  Read;
    GetObjectAttributes     "GET"    Object  "attributes" "s3:GetObject"                  Read;
    PutObject               "PUT"    Object  ""           "s3:PutObject"                  Write;
    CopyObject              "PUT"    Object  ""           "s3:PutObject"                  Write;
    DeleteObject            "DELETE" Object  ""           "s3:DeleteObject"               Write;
    CreateMultipartUpload   "POST"   Object  "uploads"    "s3:PutObject"                  Write;
    UploadPart              "PUT"    Object  "uploadId"   "s3:PutObject"                  Write;
    UploadPartCopy          "PUT"    Object  "uploadId"   "s3:PutObject"                  Write;
    CompleteMultipartUpload "POST"   Object  "uploadId"   "s3:PutObject"                  Write;
    AbortMultipartUpload    "DELETE" Object  "uploadId"   "s3:AbortMultipartUpload"       Write;
    ListParts               "GET"    Object  "uploadId"   "s3:ListMultipartUploadParts"   Read;
}

impl Op {
    pub fn row(self) -> &'static Row {
        &TABLE[self as usize]
    }
}

/// Subresources of S3 that no row serves.
const UNBUILT_SUBRESOURCES: &[&str] = &[
    "abac",
    "accelerate",
    "acl",
    "analytics",
    "cors",
    "encryption",
    "intelligent-tiering",
    "inventory",
    "legal-hold",
    "lifecycle",
    "logging",
    "metadataConfiguration",
    "metadataInventoryTable",
    "metadataJournalTable",
    "metadataTable",
    "metrics",
    "notification",
    "object-lock",
    "ownershipControls",
    "policy",
    "policyStatus",
    "publicAccessBlock",
    "renameObject",
    "replication",
    "requestPayment",
    "restore",
    "retention",
    "select",
    "session",
    "tagging",
    "torrent",
    "website",
];

/// Whether a query parameter names one of S3's subresources, served here or not.
pub fn is_subresource(name: &str) -> bool {
    !name.is_empty()
        && (TABLE.iter().any(|row| row.subresource == name) || UNBUILT_SUBRESOURCES.contains(&name))
}
