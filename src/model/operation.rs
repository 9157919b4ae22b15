//! The operation table. Routing, the access decision and metrics all read it.

use self::Target::{Bucket, Object, Service};
use super::action::Action;

/// What a request's path names.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Target {
    Service,
    Bucket,
    Object,
}

#[derive(Debug)]
pub struct Row {
    pub op: Op,
    pub name: &'static str,
    pub method: &'static str,
    pub target: Target,
    /// The query parameter that selects the operation; empty for the method's plain meaning.
    pub subresource: &'static str,
    /// The action that a policy names, which also says whether the operation writes.
    pub action: Action,
}

macro_rules! operations {
    ($($op:ident $method:literal $target:ident $subresource:literal $action:literal;)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        pub enum Op { $($op,)* }

        pub static TABLE: &[Row] = &[$(Row {
            op: Op::$op,
            name: stringify!($op),
            method: $method,
            target: $target,
            subresource: $subresource,
            action: Action::known($action),
        },)*];
    };
}

// A copy shares its route with the write above it, and is told apart by `x-amz-copy-source`.
// The token service's operations share theirs, and are told apart by the parameter `Action`.
// A list of configurations follows the row that gets one, and is told apart by having no `id`.
// A preflight takes any path and query, and is the one operation that is not decided: it grants nothing.
operations! {
    ListBuckets                     "GET"    Service ""                  "s3:ListAllMyBuckets";
    CreateBucket                    "PUT"    Bucket  ""                  "s3:CreateBucket";
    HeadBucket                      "HEAD"   Bucket  ""                  "s3:ListBucket";
    DeleteBucket                    "DELETE" Bucket  ""                  "s3:DeleteBucket";
    GetBucketLocation               "GET"    Bucket  "location"          "s3:GetBucketLocation";
    GetBucketVersioning             "GET"    Bucket  "versioning"        "s3:GetBucketVersioning";
    ListObjects                     "GET"    Bucket  ""                  "s3:ListBucket";
    ListObjectsV2                   "GET"    Bucket  "list-type"         "s3:ListBucket";
    ListObjectVersions              "GET"    Bucket  "versions"          "s3:ListBucketVersions";
    ListMultipartUploads            "GET"    Bucket  "uploads"           "s3:ListBucketMultipartUploads";
    DeleteObjects                   "POST"   Bucket  "delete"            "s3:DeleteObject";
    GetObject                       "GET"    Object  ""                  "s3:GetObject";
    HeadObject                      "HEAD"   Object  ""                  "s3:GetObject";
    GetObjectAttributes             "GET"    Object  "attributes"        "s3:GetObject";
    PutObject                       "PUT"    Object  ""                  "s3:PutObject";
    CopyObject                      "PUT"    Object  ""                  "s3:PutObject";
    DeleteObject                    "DELETE" Object  ""                  "s3:DeleteObject";
    CreateMultipartUpload           "POST"   Object  "uploads"           "s3:PutObject";
    UploadPart                      "PUT"    Object  "uploadId"          "s3:PutObject";
    UploadPartCopy                  "PUT"    Object  "uploadId"          "s3:PutObject";
    CompleteMultipartUpload         "POST"   Object  "uploadId"          "s3:PutObject";
    AbortMultipartUpload            "DELETE" Object  "uploadId"          "s3:AbortMultipartUpload";
    ListParts                       "GET"    Object  "uploadId"          "s3:ListMultipartUploadParts";
    PostObject                      "POST"   Bucket  ""                  "s3:PutObject";
    GetBucketAcl                    "GET"    Bucket  "acl"               "s3:GetBucketAcl";
    PutBucketAcl                    "PUT"    Bucket  "acl"               "s3:PutBucketAcl";
    GetBucketPolicy                 "GET"    Bucket  "policy"            "s3:GetBucketPolicy";
    PutBucketPolicy                 "PUT"    Bucket  "policy"            "s3:PutBucketPolicy";
    DeleteBucketPolicy              "DELETE" Bucket  "policy"            "s3:DeleteBucketPolicy";
    GetBucketPolicyStatus           "GET"    Bucket  "policyStatus"      "s3:GetBucketPolicyStatus";
    GetBucketTagging                "GET"    Bucket  "tagging"           "s3:GetBucketTagging";
    PutBucketTagging                "PUT"    Bucket  "tagging"           "s3:PutBucketTagging";
    DeleteBucketTagging             "DELETE" Bucket  "tagging"           "s3:PutBucketTagging";
    GetBucketOwnershipControls      "GET"    Bucket  "ownershipControls" "s3:GetBucketOwnershipControls";
    PutBucketOwnershipControls      "PUT"    Bucket  "ownershipControls" "s3:PutBucketOwnershipControls";
    DeleteBucketOwnershipControls   "DELETE" Bucket  "ownershipControls" "s3:PutBucketOwnershipControls";
    GetPublicAccessBlock            "GET"    Bucket  "publicAccessBlock" "s3:GetBucketPublicAccessBlock";
    PutPublicAccessBlock            "PUT"    Bucket  "publicAccessBlock" "s3:PutBucketPublicAccessBlock";
    DeletePublicAccessBlock         "DELETE" Bucket  "publicAccessBlock" "s3:PutBucketPublicAccessBlock";
    GetBucketRequestPayment         "GET"    Bucket  "requestPayment"    "s3:GetBucketRequestPayment";
    PutBucketRequestPayment         "PUT"    Bucket  "requestPayment"    "s3:PutBucketRequestPayment";
    GetObjectAcl                    "GET"    Object  "acl"               "s3:GetObjectAcl";
    PutObjectAcl                    "PUT"    Object  "acl"               "s3:PutObjectAcl";
    GetObjectTagging                "GET"    Object  "tagging"           "s3:GetObjectTagging";
    PutObjectTagging                "PUT"    Object  "tagging"           "s3:PutObjectTagging";
    DeleteObjectTagging             "DELETE" Object  "tagging"           "s3:DeleteObjectTagging";
    GetObjectTorrent                "GET"    Object  "torrent"           "s3:GetObject";
    PutBucketVersioning             "PUT"    Bucket  "versioning"        "s3:PutBucketVersioning";
    GetObjectLockConfiguration      "GET"    Bucket  "object-lock"       "s3:GetBucketObjectLockConfiguration";
    PutObjectLockConfiguration      "PUT"    Bucket  "object-lock"       "s3:PutBucketObjectLockConfiguration";
    GetObjectRetention              "GET"    Object  "retention"         "s3:GetObjectRetention";
    PutObjectRetention              "PUT"    Object  "retention"         "s3:PutObjectRetention";
    GetObjectLegalHold              "GET"    Object  "legal-hold"        "s3:GetObjectLegalHold";
    PutObjectLegalHold              "PUT"    Object  "legal-hold"        "s3:PutObjectLegalHold";
    GetBucketCors                   "GET"    Bucket  "cors"              "s3:GetBucketCORS";
    PutBucketCors                   "PUT"    Bucket  "cors"              "s3:PutBucketCORS";
    DeleteBucketCors                "DELETE" Bucket  "cors"              "s3:PutBucketCORS";
    GetBucketWebsite                "GET"    Bucket  "website"           "s3:GetBucketWebsite";
    PutBucketWebsite                "PUT"    Bucket  "website"           "s3:PutBucketWebsite";
    DeleteBucketWebsite             "DELETE" Bucket  "website"           "s3:DeleteBucketWebsite";
    GetBucketLifecycleConfiguration "GET"    Bucket  "lifecycle"         "s3:GetLifecycleConfiguration";
    PutBucketLifecycleConfiguration "PUT"    Bucket  "lifecycle"         "s3:PutLifecycleConfiguration";
    DeleteBucketLifecycle           "DELETE" Bucket  "lifecycle"         "s3:PutLifecycleConfiguration";
    GetBucketNotificationConfiguration "GET"    Bucket  "notification"      "s3:GetBucketNotification";
    PutBucketNotificationConfiguration "PUT"    Bucket  "notification"      "s3:PutBucketNotification";
    GetBucketLogging                "GET"    Bucket  "logging"           "s3:GetBucketLogging";
    PutBucketLogging                "PUT"    Bucket  "logging"           "s3:PutBucketLogging";
    GetBucketEncryption             "GET"    Bucket  "encryption"        "s3:GetEncryptionConfiguration";
    PutBucketEncryption             "PUT"    Bucket  "encryption"        "s3:PutEncryptionConfiguration";
    DeleteBucketEncryption          "DELETE" Bucket  "encryption"        "s3:PutEncryptionConfiguration";
    GetBucketReplication            "GET"    Bucket  "replication"       "s3:GetReplicationConfiguration";
    PutBucketReplication            "PUT"    Bucket  "replication"       "s3:PutReplicationConfiguration";
    DeleteBucketReplication         "DELETE" Bucket  "replication"       "s3:PutReplicationConfiguration";
    GetBucketAnalyticsConfiguration "GET"    Bucket  "analytics"         "s3:GetAnalyticsConfiguration";
    ListBucketAnalyticsConfigurations "GET"    Bucket  "analytics"         "s3:GetAnalyticsConfiguration";
    PutBucketAnalyticsConfiguration "PUT"    Bucket  "analytics"         "s3:PutAnalyticsConfiguration";
    DeleteBucketAnalyticsConfiguration "DELETE" Bucket  "analytics"         "s3:PutAnalyticsConfiguration";
    GetBucketIntelligentTieringConfiguration "GET"    Bucket  "intelligent-tiering" "s3:GetIntelligentTieringConfiguration";
    ListBucketIntelligentTieringConfigurations "GET"    Bucket  "intelligent-tiering" "s3:GetIntelligentTieringConfiguration";
    PutBucketIntelligentTieringConfiguration "PUT"    Bucket  "intelligent-tiering" "s3:PutIntelligentTieringConfiguration";
    DeleteBucketIntelligentTieringConfiguration "DELETE" Bucket  "intelligent-tiering" "s3:PutIntelligentTieringConfiguration";
    GetBucketInventoryConfiguration "GET"    Bucket  "inventory"         "s3:GetInventoryConfiguration";
    ListBucketInventoryConfigurations "GET"    Bucket  "inventory"         "s3:GetInventoryConfiguration";
    PutBucketInventoryConfiguration "PUT"    Bucket  "inventory"         "s3:PutInventoryConfiguration";
    DeleteBucketInventoryConfiguration "DELETE" Bucket  "inventory"         "s3:PutInventoryConfiguration";
    GetBucketMetricsConfiguration   "GET"    Bucket  "metrics"           "s3:GetMetricsConfiguration";
    ListBucketMetricsConfigurations "GET"    Bucket  "metrics"           "s3:GetMetricsConfiguration";
    PutBucketMetricsConfiguration   "PUT"    Bucket  "metrics"           "s3:PutMetricsConfiguration";
    DeleteBucketMetricsConfiguration "DELETE" Bucket  "metrics"           "s3:PutMetricsConfiguration";
    GetBucketAccelerateConfiguration "GET"    Bucket  "accelerate"        "s3:GetAccelerateConfiguration";
    PutBucketAccelerateConfiguration "PUT"    Bucket  "accelerate"        "s3:PutAccelerateConfiguration";
    CreateBucketMetadataTableConfiguration "POST"   Bucket  "metadataTable"     "s3:CreateBucketMetadataTableConfiguration";
    GetBucketMetadataTableConfiguration "GET"    Bucket  "metadataTable"     "s3:GetBucketMetadataTableConfiguration";
    DeleteBucketMetadataTableConfiguration "DELETE" Bucket  "metadataTable"     "s3:DeleteBucketMetadataTableConfiguration";
    RestoreObject                   "POST"   Object  "restore"           "s3:RestoreObject";
    SelectObjectContent             "POST"   Object  "select"            "s3:GetObject";
    CreateSession                   "GET"    Bucket  "session"           "s3express:CreateSession";
    ListDirectoryBuckets            "GET"    Service ""                  "s3express:ListAllMyDirectoryBuckets";
    WriteGetObjectResponse          "POST"   Service ""                  "s3-object-lambda:WriteGetObjectResponse";
    PreflightRequest                "OPTIONS" Bucket  ""                  "s3:GetBucketCORS";
    PurgeCache                      "POST"   Bucket  "purge"             "s3:PurgeCache";
    AssumeRole                      "POST"   Service ""                  "sts:AssumeRole";
    GetSessionToken                 "POST"   Service ""                  "sts:GetSessionToken";
    GetCallerIdentity               "POST"   Service ""                  "sts:GetCallerIdentity";
}

impl Op {
    pub fn row(self) -> &'static Row {
        &TABLE[self as usize]
    }
}

/// Subresources of S3 that no row serves.
pub const UNBUILT_SUBRESOURCES: &[&str] = &[
    "abac",
    "annotation",
    "default-storage-class",
    "metadataAnnotationTable",
    "part",
    "metadataConfiguration",
    "metadataInventoryTable",
    "metadataJournalTable",
    "renameObject",
];

/// Whether a query parameter names one of S3's subresources, served here or not.
pub fn is_subresource(name: &str) -> bool {
    !name.is_empty()
        && (TABLE.iter().any(|row| row.subresource == name) || UNBUILT_SUBRESOURCES.contains(&name))
}
