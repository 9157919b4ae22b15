//! The catalog's stored form: small JSON documents, each named `kind/name` and carrying a version.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::BucketSettings;
use crate::model::identity::AccountId;
use crate::model::time::Timestamp;
use crate::model::{BucketName, Result, S3Error};

const VERSION: u32 = 1;
pub const KINDS: [&str; 1] = ["buckets"];

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct StoredBucket {
    pub backend: String,
    /// Present for a bucket that was made through the API; the configuration says who owns any other.
    pub owner: Option<AccountId>,
    pub created: Option<Timestamp>,
    pub settings: Arc<BucketSettings>,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Body {
    Bucket(StoredBucket),
}

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    version: u32,
    #[serde(flatten)]
    body: T,
}

#[derive(Debug)]
pub struct Document {
    pub text: zeroize::Zeroizing<String>,
    pub body: Body,
}

impl Document {
    pub fn parse(text: String) -> Result<Self, String> {
        let text = zeroize::Zeroizing::new(text);
        let version = serde_json::from_str::<Versioned<serde::de::IgnoredAny>>(&text)
            .map_err(|e| e.to_string())?
            .version;
        if version != VERSION {
            return Err(format!("format version {version} is from a later release of bucketgate"));
        }
        let body = serde_json::from_str::<Versioned<Body>>(&text).map_err(|error| error.to_string())?.body;
        Ok(Self { text, body })
    }
}

/// The writing or removal of one document.
pub struct Change {
    pub(super) name: String,
    body: Option<Body>,
}

impl Change {
    pub fn bucket(name: &BucketName, stored: Option<StoredBucket>) -> Self {
        Self { name: format!("buckets/{name}"), body: stored.map(Body::Bucket) }
    }
}

/// All that the store holds.
#[derive(Clone, Default)]
pub struct Contents {
    /// Differs after every change.
    pub generation: String,
    pub documents: BTreeMap<String, Arc<Document>>,
}

impl Contents {
    pub fn with(&self, change: &Change) -> Result<Self> {
        let mut documents = self.documents.clone();
        documents.remove(&change.name);
        if let Some(body) = &change.body {
            let text = serde_json::to_string_pretty(&Versioned { version: VERSION, body })
                .map_err(S3Error::internal)?;
            documents.insert(
                change.name.clone(),
                Arc::new(Document::parse(text + "\n").map_err(S3Error::internal)?),
            );
        }
        Ok(Self { generation: hex::encode(crate::model::random_bytes::<12>()?), documents })
    }

    pub fn bucket(&self, name: &str) -> Option<&StoredBucket> {
        match &self.documents.get(&format!("buckets/{name}"))?.body {
            Body::Bucket(stored) => Some(stored),
        }
    }
}
