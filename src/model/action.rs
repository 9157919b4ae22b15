//! The actions that a policy can name: all of S3's, whether or not an operation here asks for them.

#[rustfmt::skip]
const NAMES: &[&str] = &[
    "s3:AbortMultipartUpload", "s3:BypassGovernanceRetention", "s3:CreateBucket",
    "s3:CreateBucketMetadataTableConfiguration", "s3:DeleteBucket", "s3:DeleteBucketMetadataTableConfiguration",
    "s3:DeleteBucketPolicy", "s3:DeleteBucketWebsite", "s3:DeleteObject", "s3:DeleteObjectTagging",
    "s3:DeleteObjectVersion", "s3:DeleteObjectVersionTagging", "s3:GetAccelerateConfiguration",
    "s3:GetAccountPublicAccessBlock", "s3:GetAnalyticsConfiguration", "s3:GetBucketAbac", "s3:GetBucketAcl",
    "s3:GetBucketCORS", "s3:GetBucketLocation", "s3:GetBucketLogging", "s3:GetBucketMetadataTableConfiguration",
    "s3:GetBucketNotification", "s3:GetBucketObjectLockConfiguration", "s3:GetBucketOwnershipControls",
    "s3:GetBucketPolicy", "s3:GetBucketPolicyStatus", "s3:GetBucketPublicAccessBlock",
    "s3:GetBucketRequestPayment", "s3:GetBucketTagging", "s3:GetBucketVersioning", "s3:GetBucketWebsite",
    "s3:GetEncryptionConfiguration", "s3:GetIntelligentTieringConfiguration", "s3:GetInventoryConfiguration",
    "s3:GetLifecycleConfiguration", "s3:GetMetricsConfiguration", "s3:GetObject", "s3:GetObjectAcl",
    "s3:GetObjectAttributes", "s3:GetObjectLegalHold", "s3:GetObjectRetention", "s3:GetObjectTagging",
    "s3:GetObjectTorrent", "s3:GetObjectVersion", "s3:GetObjectVersionAcl", "s3:GetObjectVersionAttributes",
    "s3:GetObjectVersionForReplication", "s3:GetObjectVersionTagging", "s3:GetObjectVersionTorrent",
    "s3:GetReplicationConfiguration", "s3:InitiateReplication", "s3:ListAccessPoints", "s3:ListAllMyBuckets",
    "s3:ListBucket", "s3:ListBucketMultipartUploads", "s3:ListBucketVersions", "s3:ListMultipartUploadParts",
    "s3:ListTagsForResource", "s3:ObjectOwnerOverrideToBucketOwner", "s3:PauseReplication",
    "s3:PutAccelerateConfiguration", "s3:PutAccountPublicAccessBlock", "s3:PutAnalyticsConfiguration",
    "s3:PutBucketAbac", "s3:PutBucketAcl", "s3:PutBucketCORS", "s3:PutBucketLogging", "s3:PutBucketNotification",
    "s3:PutBucketObjectLockConfiguration", "s3:PutBucketOwnershipControls", "s3:PutBucketPolicy",
    "s3:PutBucketPublicAccessBlock", "s3:PutBucketRequestPayment", "s3:PutBucketTagging",
    "s3:PutBucketVersioning", "s3:PutBucketWebsite", "s3:PutEncryptionConfiguration",
    "s3:PutIntelligentTieringConfiguration", "s3:PutInventoryConfiguration", "s3:PutLifecycleConfiguration",
    "s3:PutMetricsConfiguration", "s3:PutObject", "s3:PutObjectAcl", "s3:PutObjectLegalHold",
    "s3:PutObjectRetention", "s3:PutObjectTagging", "s3:PutObjectVersionAcl", "s3:PutObjectVersionTagging",
    "s3:PutReplicationConfiguration", "s3:ReplicateDelete", "s3:ReplicateObject", "s3:ReplicateTags",
    "s3:PurgeCache", "s3:RestoreObject", "s3:TagResource", "s3:UntagResource", "s3:UpdateObjectEncryption",
    "s3express:CreateSession", "s3express:ListAllMyDirectoryBuckets", "s3-object-lambda:WriteGetObjectResponse",
    "sts:AssumeRole", "sts:GetCallerIdentity", "sts:GetSessionToken",
];

const VERSIONED: [(Action, Action); 7] = [
    (Action::GET_OBJECT, Action::known("s3:GetObjectVersion")),
    (Action::DELETE_OBJECT, Action::known("s3:DeleteObjectVersion")),
    (Action::GET_OBJECT_ACL, Action::known("s3:GetObjectVersionAcl")),
    (Action::PUT_OBJECT_ACL, Action::known("s3:PutObjectVersionAcl")),
    (Action::GET_OBJECT_TAGGING, Action::known("s3:GetObjectVersionTagging")),
    (Action::PUT_OBJECT_TAGGING, Action::known("s3:PutObjectVersionTagging")),
    (Action::known("s3:DeleteObjectTagging"), Action::known("s3:DeleteObjectVersionTagging")),
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Action(u8);

impl Action {
    pub const ABORT_UPLOAD: Self = Self::known("s3:AbortMultipartUpload");
    pub const BYPASS_GOVERNANCE: Self = Self::known("s3:BypassGovernanceRetention");
    pub const GET_FOR_REPLICATION: Self = Self::known("s3:GetObjectVersionForReplication");
    pub const GET_LEGAL_HOLD: Self = Self::known("s3:GetObjectLegalHold");
    pub const GET_RETENTION: Self = Self::known("s3:GetObjectRetention");
    pub const PUT_LEGAL_HOLD: Self = Self::known("s3:PutObjectLegalHold");
    pub const PUT_RETENTION: Self = Self::known("s3:PutObjectRetention");
    pub const DELETE_BUCKET_POLICY: Self = Self::known("s3:DeleteBucketPolicy");
    pub const DELETE_OBJECT: Self = Self::known("s3:DeleteObject");
    pub const GET_BUCKET_ACL: Self = Self::known("s3:GetBucketAcl");
    pub const GET_BUCKET_POLICY: Self = Self::known("s3:GetBucketPolicy");
    pub const GET_OBJECT: Self = Self::known("s3:GetObject");
    pub const GET_OBJECT_ACL: Self = Self::known("s3:GetObjectAcl");
    pub const GET_OBJECT_TAGGING: Self = Self::known("s3:GetObjectTagging");
    pub const LIST_BUCKET: Self = Self::known("s3:ListBucket");
    pub const LIST_PARTS: Self = Self::known("s3:ListMultipartUploadParts");
    pub const LIST_UPLOADS: Self = Self::known("s3:ListBucketMultipartUploads");
    pub const LIST_VERSIONS: Self = Self::known("s3:ListBucketVersions");
    pub const PUT_BUCKET_ACL: Self = Self::known("s3:PutBucketAcl");
    pub const PUT_BUCKET_POLICY: Self = Self::known("s3:PutBucketPolicy");
    pub const PUT_OBJECT: Self = Self::known("s3:PutObject");
    pub const PUT_OBJECT_ACL: Self = Self::known("s3:PutObjectAcl");
    pub const PUT_OBJECT_TAGGING: Self = Self::known("s3:PutObjectTagging");

    /// For constants: a name that is not in the list fails the build.
    pub const fn known(name: &str) -> Self {
        let mut index = 0;
        while !NAMES[index].eq_ignore_ascii_case(name) {
            index += 1;
        }
        Self(index as u8)
    }

    pub fn all() -> impl Iterator<Item = Self> {
        (0..NAMES.len() as u8).map(Self)
    }

    pub fn parse(name: &str) -> Option<Self> {
        Self::all().find(|action| action.name().eq_ignore_ascii_case(name))
    }

    pub fn name(self) -> &'static str {
        NAMES[usize::from(self.0)]
    }

    /// Its name where the resource is a directory bucket, which has a service of its own.
    pub fn express_name(self) -> Option<String> {
        const ON_BUCKETS: [&str; 9] = [
            "CreateBucket",
            "DeleteBucket",
            "GetBucketPolicy",
            "PutBucketPolicy",
            "DeleteBucketPolicy",
            "GetEncryptionConfiguration",
            "PutEncryptionConfiguration",
            "GetLifecycleConfiguration",
            "PutLifecycleConfiguration",
        ];
        self.name()
            .strip_prefix("s3:")
            .filter(|verb| ON_BUCKETS.contains(verb))
            .map(|verb| format!("s3express:{verb}"))
    }

    /// The action that stands for this one when a request names a version.
    pub fn versioned(self) -> Self {
        VERSIONED.iter().find(|(plain, _)| *plain == self).map_or(self, |(_, versioned)| *versioned)
    }

    pub fn unversioned(self) -> Self {
        VERSIONED.iter().find(|(_, versioned)| *versioned == self).map_or(self, |(plain, _)| *plain)
    }

    /// Whether the action changes anything. S3 names all that do not `Get…` or `List…`; a purge, which
    /// is ours, changes only the cache.
    pub fn writes(self) -> bool {
        let verb = self.name().strip_prefix("s3:");
        verb.is_some_and(|verb| !verb.starts_with("Get") && !verb.starts_with("List") && verb != "PurgeCache")
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ActionSet(u128);

const _: () = assert!(NAMES.len() <= u128::BITS as usize);

impl ActionSet {
    pub fn contains(self, action: Action) -> bool {
        self.0 >> action.0 & 1 == 1
    }

    pub fn iter(self) -> impl Iterator<Item = Action> {
        Action::all().filter(move |action| self.contains(*action))
    }
}

impl FromIterator<Action> for ActionSet {
    fn from_iter<I: IntoIterator<Item = Action>>(actions: I) -> Self {
        Self(actions.into_iter().fold(0, |bits, action| bits | 1 << action.0))
    }
}
