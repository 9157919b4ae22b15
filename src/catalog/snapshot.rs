//! The configuration and the store, joined into the tables that requests look things up in.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;

use super::document::{Body, Contents};
use super::{Bucket, BucketSettings, Credential, Identity, Origin, StoredBucket};
use crate::config::{Config, ConfigError};
use crate::model::BucketName;
use crate::model::identity::{Account, AccountId, KeyPair};

pub struct Snapshot {
    pub(super) contents: Contents,
    accounts: BTreeMap<AccountId, Arc<Account>>,
    credentials: HashMap<String, Arc<Credential>>,
    buckets: HashMap<BucketName, Arc<Bucket>>,
    /// Directories that a configured bucket serves, by backend. Serving one under its own name too would
    /// bypass that bucket's rules.
    claimed: HashSet<(Arc<str>, Arc<str>)>,
    default_settings: Arc<BucketSettings>,
}

impl Snapshot {
    pub(super) fn build(
        config: &Config,
        contents: Contents,
        previous: Option<&Self>,
    ) -> Result<Self, ConfigError> {
        let mut snapshot = Self {
            contents: contents.clone(),
            accounts: BTreeMap::new(),
            credentials: HashMap::new(),
            buckets: HashMap::new(),
            claimed: config
                .buckets
                .values()
                .map(|bucket| (bucket.backend.clone(), bucket.source.clone()))
                .collect(),
            default_settings: previous
                .map_or_else(Arc::default, |previous| previous.default_settings.clone()),
        };
        for (account, keys) in &config.accounts {
            let identity = Arc::new(Identity { account: Arc::new(account.clone()) });
            snapshot.accounts.insert(account.id, identity.account.clone());
            for key in keys {
                let credential = Credential::new(identity.clone(), key.secret_key.clone());
                snapshot.credentials.insert(key.access_key.clone(), Arc::new(credential));
            }
        }
        for (name, configured) in &config.buckets {
            let bucket = Bucket {
                name: name.clone(),
                backend: configured.backend.clone(),
                source: configured.source.clone(),
                owner: configured.owner,
                origin: Origin::Configured,
                read_only: config.backends[&configured.backend].read_only,
                created: None,
                settings: contents
                    .bucket(name)
                    .map_or(&snapshot.default_settings, |stored| &stored.settings)
                    .clone(),
            };
            snapshot.buckets.insert(name.clone(), Arc::new(bucket));
        }
        for (name, document) in &contents.documents {
            let added = match &document.body {
                Body::Bucket(stored) => {
                    snapshot.add_stored(config, name.trim_start_matches("buckets/"), stored)
                }
            };
            added.map_err(|cause| ConfigError::in_file(&config.state.join(format!("{name}.json")), cause))?;
        }
        Ok(snapshot)
    }

    fn add_stored(&mut self, config: &Config, name: &str, stored: &StoredBucket) -> Result<(), String> {
        let name = BucketName::new(name).map_err(|error| error.to_string())?;
        if self.buckets.contains_key(&name) {
            return Ok(());
        }
        let (backend, _) = config.backends.get_key_value(stored.backend.as_str()).ok_or_else(|| {
            format!("there is no backend `{}`; restore it, or correct or remove this file", stored.backend)
        })?;
        if let Some(found) = self.found(config, &name, backend) {
            let bucket = Bucket {
                owner: stored.owner.unwrap_or(found.owner),
                origin: if stored.owner.is_some() { Origin::Created } else { Origin::Found },
                created: stored.created,
                settings: stored.settings.clone(),
                ..found
            };
            self.buckets.insert(name, Arc::new(bucket));
        }
        Ok(())
    }

    /// The bucket that a directory of this name in this backend is, when nothing is stored about it.
    pub fn found(&self, config: &Config, name: &BucketName, backend: &Arc<str>) -> Option<Bucket> {
        let settings = config.backends.get(backend)?;
        let (backend, source) =
            Some((backend.clone(), name.shared())).filter(|pair| !self.claimed.contains(pair))?;
        Some(Bucket {
            name: name.clone(),
            backend,
            source,
            owner: settings.owner,
            origin: Origin::Found,
            read_only: settings.read_only,
            created: None,
            settings: self.default_settings.clone(),
        })
    }

    pub fn account(&self, id: AccountId) -> Option<&Arc<Account>> {
        self.accounts.get(&id)
    }

    pub fn credential(&self, access_key: &str) -> Option<&Arc<Credential>> {
        self.credentials.get(access_key)
    }

    /// A key of the identity with this name.
    pub fn key_of(&self, name: &str) -> Option<KeyPair> {
        let held = self.credentials.iter().filter(|(_, credential)| credential.identity.name() == name);
        let (access_key, credential) = held.min_by_key(|(access_key, _)| *access_key)?;
        Some(KeyPair { access_key: access_key.clone(), secret_key: credential.secret.clone() })
    }

    /// A bucket that is configured or has something stored.
    pub fn bucket(&self, name: &str) -> Option<&Arc<Bucket>> {
        self.buckets.get(name)
    }

    pub fn buckets(&self) -> impl Iterator<Item = &Arc<Bucket>> {
        self.buckets.values()
    }
}
