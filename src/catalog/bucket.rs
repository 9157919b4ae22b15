//! A bucket as requests see it.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::model::BucketName;
use crate::model::identity::AccountId;
use crate::model::time::Timestamp;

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
    pub origin: Origin,
    pub read_only: bool,
    /// Known for a bucket that was made through the API.
    pub created: Option<Timestamp>,
    pub settings: Arc<BucketSettings>,
}

/// What the API can set on a bucket. This is a stored format: a field is only ever added, with a default.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct BucketSettings {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub location: Option<String>,
}
