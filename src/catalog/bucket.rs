//! A bucket as requests see it.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::config::Defaults;
use crate::model::BucketName;
use crate::model::acl::{Acl, Ownership, PublicAccessBlock};
use crate::model::identity::{AccountId, Membership};
use crate::model::object::Attributes;
use crate::model::settings::reports::{Analytics, Inventory, Journal, RequestMetrics};
use crate::model::settings::{
    Acceleration, encryption::DefaultEncryption, replication::Replication, tiering::IntelligentTiering,
};
use crate::model::settings::{
    Status, cors::Cors, lifecycle::Lifecycle, logging::Logging, notification::Notifications, website::Website,
};
use crate::model::tags::Tags;
use crate::model::time::Timestamp;
use crate::model::version::{ObjectLockConfiguration, Versioning};
use crate::policy::Policy;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    /// Named in the configuration.
    Configured,
    /// Made through the API.
    Created,
    /// A directory that someone else made.
    Found,
}

#[derive(Clone, Debug)]
pub struct Bucket {
    pub name: BucketName,
    pub backend: Arc<str>,
    /// Its name at the backend.
    pub source: Arc<str>,
    pub owner: AccountId,
    /// Present if its owner is a subscription to a metered product.
    pub membership: Option<Membership>,
    pub origin: Origin,
    pub read_only: bool,
    /// Whether its backend is another S3, where each look at an object is a request.
    pub remote: bool,
    pub cached: bool,
    /// Known for a bucket that was made through the API.
    pub created: Option<Timestamp>,
    pub settings: Arc<BucketSettings>,
    /// The policy in force: the configuration's, or else the one in `settings`, compiled.
    pub policy: Option<Arc<Policy>>,
    pub audit_policy: Option<Arc<Policy>>,
}

/// What the API can set on a bucket. This is a stored format: a field is only ever added, with a default.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct BucketSettings {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub location: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub acl: Acl,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub policy: Option<String>,
    #[serde(skip_serializing_if = "Tags::is_empty")]
    pub tags: Tags,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ownership: Option<Ownership>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub public_access_block: Option<PublicAccessBlock>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub requester_pays: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub versioning: Option<Versioning>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mfa_delete: Option<Status>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub object_lock: Option<ObjectLockConfiguration>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cors: Option<Cors>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub website: Option<Website>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub lifecycle: Option<Lifecycle>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub notifications: Option<Notifications>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub logging: Option<Logging>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub encryption: Option<DefaultEncryption>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub replication: Option<Replication>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub accelerate: Option<Acceleration>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub journal: Option<Journal>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub is_directory: bool,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub analytics: BTreeMap<String, Analytics>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub inventories: BTreeMap<String, Inventory>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub metrics: BTreeMap<String, RequestMetrics>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub tiering: BTreeMap<String, IntelligentTiering>,
}

impl BucketSettings {
    pub fn new(defaults: Defaults) -> Self {
        let public_access_block = defaults.block_public_access.then_some(PublicAccessBlock::ALL);
        Self { ownership: defaults.object_ownership, public_access_block, ..Self::default() }
    }

    pub fn block(&self) -> PublicAccessBlock {
        self.public_access_block.unwrap_or_default()
    }

    pub fn is_accelerated(&self) -> bool {
        self.accelerate == Some(Acceleration::Enabled)
    }

    pub fn uses_acls(&self) -> bool {
        self.ownership != Some(Ownership::BucketOwnerEnforced)
    }
}

impl Bucket {
    pub fn session(&self, read_only: bool) -> super::BucketSession {
        super::BucketSession {
            bucket: self.name.to_string(),
            made: self.created.map(Timestamp::as_millisecond),
            read_only,
        }
    }

    /// Who owns an object in this bucket.
    pub fn owner_of(&self, object: &Attributes) -> AccountId {
        object.owner.filter(|_| self.settings.uses_acls()).unwrap_or(self.owner)
    }
}
