//! The catalog's stored form: small JSON documents, each named `kind/name` and carrying a version.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::BucketSettings;
use super::devpay::{Product, Subscription};
use crate::model::identity::{Account, AccountId, KeyPair, Secret};
use crate::model::time::Timestamp;
use crate::model::{BucketName, Result, S3Error};
use crate::policy::{Kind, NamedPolicy, Policy};

const VERSION: u32 = 1;
pub const MASTER_KEY: &str = "secrets/master";
pub const KINDS: [&str; 7] = ["accounts", "buckets", "keys", "products", "secrets", "subscriptions", "users"];

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct StoredBucket {
    pub backend: String,
    /// Present for a bucket that was made through the API; the configuration says who owns any other.
    pub owner: Option<AccountId>,
    pub created: Option<Timestamp>,
    pub settings: Arc<BucketSettings>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct StoredUser {
    pub account: AccountId,
    pub name: String,
    pub policies: Vec<StoredPolicy>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct StoredPolicy {
    pub name: String,
    pub text: String,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct StoredKey {
    pub key: KeyPair,
    pub account: AccountId,
    pub user: Option<String>,
    pub created: Timestamp,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Body {
    Bucket(StoredBucket),
    Account(Account),
    User(StoredUser),
    Key(StoredKey),
    TokenSecret(Secret),
    MasterKey(Secret),
    Product(Product),
    Subscription(Subscription),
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
    /// The policies in the body, compiled.
    pub policies: Vec<NamedPolicy>,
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
        let compile = |name: &str, text: &str, kind| {
            let policy = Policy::compile(text, kind).map_err(|error| error.to_string())?;
            Ok::<_, String>(NamedPolicy { name: name.to_owned(), policy: policy.into() })
        };
        let policies = match &body {
            Body::Bucket(bucket) => {
                bucket.settings.policy.iter().map(|text| compile("", text, Kind::Bucket(None))).collect()
            }
            Body::User(user) => user
                .policies
                .iter()
                .map(|stored| compile(&stored.name, &stored.text, Kind::Identity))
                .collect(),
            _ => Ok(Vec::new()),
        }?;
        Ok(Self { text, body, policies })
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

    pub fn account(id: AccountId, stored: Option<Account>) -> Self {
        Self { name: format!("accounts/{id}"), body: stored.map(Body::Account) }
    }

    pub fn user(account: AccountId, name: &str, stored: Option<StoredUser>) -> Self {
        Self { name: format!("users/{account}.{name}"), body: stored.map(Body::User) }
    }

    pub fn key(access_key: &str, stored: Option<StoredKey>) -> Self {
        Self { name: format!("keys/{access_key}"), body: stored.map(Body::Key) }
    }

    pub fn product(product: Product) -> Self {
        Self { name: format!("products/{}", product.name), body: Some(Body::Product(product)) }
    }

    pub fn subscription(subscription: Subscription) -> Self {
        Self {
            name: format!("subscriptions/{}", subscription.id),
            body: Some(Body::Subscription(subscription)),
        }
    }

    pub fn master_key(hex: Secret) -> Self {
        Self { name: MASTER_KEY.into(), body: Some(Body::MasterKey(hex)) }
    }

    pub fn token_secret(secret: Secret) -> Self {
        Self { name: "secrets/token".into(), body: Some(Body::TokenSecret(secret)) }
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
    pub fn with(&self, changes: &[Change]) -> Result<Self> {
        let mut documents = self.documents.clone();
        for change in changes {
            documents.remove(&change.name);
            let Some(body) = &change.body else { continue };
            let text = serde_json::to_string_pretty(&Versioned { version: VERSION, body })
                .map_err(S3Error::internal)?;
            documents.insert(
                change.name.clone(),
                Arc::new(Document::parse(text + "\n").map_err(S3Error::internal)?),
            );
        }
        Ok(Self { generation: hex::encode(crate::model::random_bytes::<12>()?), documents })
    }

    /// What is stored about a bucket, and its policy.
    pub fn bucket(&self, name: &str) -> Option<(&StoredBucket, Option<Arc<Policy>>)> {
        let document = self.documents.get(&format!("buckets/{name}"))?;
        let Body::Bucket(stored) = &document.body else { return None };
        Some((stored, document.policies.first().map(|named| named.policy.clone())))
    }
}
