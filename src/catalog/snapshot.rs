//! The configuration and the store, joined into the tables that requests look things up in.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use super::directory::Directory;
use super::document::{Body, Contents};
use super::{Bucket, BucketSettings, Origin, StoredBucket};
use crate::config::{Config, ConfigError};
use crate::model::BucketName;

pub struct Snapshot {
    pub(super) contents: Contents,
    pub directory: Directory,
    buckets: HashMap<BucketName, Arc<Bucket>>,
    /// Directories that a configured bucket or a storage class has, by backend. Serving one under its own name too would
    /// bypass that bucket's rules.
    claimed: HashSet<(Arc<str>, Arc<str>)>,
    default_settings: Arc<BucketSettings>,
    /// The sources of which a cache may hold something, under one bucket's name or another's.
    pub(super) cached: HashSet<Arc<str>>,
}

/// An error in the stored document `name`.
pub(super) fn in_document(config: &Config, name: &str, cause: impl std::fmt::Display) -> ConfigError {
    match config.database {
        Some(_) => ConfigError::in_file(format!("the database's document {name}").as_ref(), cause),
        None => ConfigError::in_file(&config.state.join(format!("{name}.json")), cause),
    }
}

impl Snapshot {
    pub(super) fn build(config: &Config, contents: Contents) -> Result<Self, ConfigError> {
        let mut snapshot = Self {
            directory: Directory::build(config, &contents)?,
            buckets: HashMap::new(),
            cached: HashSet::new(),
            claimed: config
                .buckets
                .values()
                .map(|bucket| (bucket.backend.clone(), bucket.source.clone()))
                .chain(config.tiers.values().cloned())
                .collect(),
            default_settings: Arc::new(BucketSettings::new(config.defaults)),
            contents,
        };
        for (name, configured) in &config.buckets {
            // Settings that were made for another bucket of this name must not come to govern this one.
            if let Some((stored, _)) = snapshot.contents.bucket(name)
                && (*stored.backend != *configured.backend
                    || stored.owner.is_some_and(|owner| owner != configured.owner))
            {
                let cause = "this bucket has another backend or owner than the configuration gives it; correct or remove one";
                return Err(in_document(config, &format!("buckets/{name}"), cause));
            }
            // The admin who wrote a policy into the configuration meant it, public or not.
            let block = snapshot.default_settings.public_access_block.filter(|_| configured.policy.is_none());
            let unset = || {
                Arc::new(BucketSettings {
                    public_access_block: block,
                    ..BucketSettings::new(config.defaults)
                })
            };
            let (settings, policy) = snapshot
                .contents
                .bucket(name)
                .map_or_else(|| (unset(), None), |(stored, policy)| (stored.settings.clone(), policy));
            let bucket = Bucket {
                name: name.clone(),
                backend: configured.backend.clone(),
                source: configured.source.clone(),
                owner: configured.owner,
                membership: None,
                origin: Origin::Configured,
                read_only: config.backends[&configured.backend].read_only,
                remote: config.backends[&configured.backend].is_remote(),
                cached: configured.cache || settings.is_accelerated(),
                created: None,
                settings,
                policy: configured.policy.clone().or(policy),
                audit_policy: configured.audit_policy.clone(),
            };
            snapshot.buckets.insert(name.clone(), Arc::new(bucket));
        }
        for (path, document) in &snapshot.contents.documents {
            let (Body::Bucket(stored), Some(name)) = (&document.body, path.strip_prefix("buckets/")) else {
                continue;
            };
            if snapshot.buckets.contains_key(name) {
                continue;
            }
            let name = BucketName::new(name).map_err(|error| in_document(config, path, error))?;
            let (backend, _) = config.backends.get_key_value(stored.backend.as_str()).ok_or_else(|| {
                in_document(
                    config,
                    path,
                    format!(
                        "there is no backend `{}`; restore it, or correct or remove this file",
                        stored.backend
                    ),
                )
            })?;
            let Some(found) = snapshot.found(config, &name, backend) else { continue };
            let bucket = Bucket {
                owner: stored.owner.unwrap_or(found.owner),
                origin: if stored.owner.is_some() { Origin::Created } else { Origin::Found },
                membership: stored
                    .owner
                    .and_then(|owner| snapshot.directory.account(owner)?.membership.clone()),
                created: stored.created,
                cached: stored.settings.is_accelerated(),
                settings: stored.settings.clone(),
                policy: document.policies.first().map(|named| named.policy.clone()),
                ..found
            };
            snapshot.buckets.insert(name, Arc::new(bucket));
        }
        let cached =
            snapshot.buckets().filter(|bucket| bucket.cached || bucket.settings.accelerate.is_some());
        snapshot.cached = cached.map(|bucket| bucket.source.clone()).collect();
        Ok(snapshot)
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
            membership: None,
            origin: Origin::Found,
            read_only: settings.read_only,
            remote: settings.is_remote(),
            cached: false,
            created: None,
            settings: self.default_settings.clone(),
            policy: None,
            audit_policy: None,
        })
    }

    /// A bucket that is configured or has something stored.
    pub fn bucket(&self, name: &str) -> Option<&Arc<Bucket>> {
        self.buckets.get(name)
    }

    pub fn buckets(&self) -> impl Iterator<Item = &Arc<Bucket>> {
        self.buckets.values()
    }
}

impl Bucket {
    /// The bucket's document, with other settings.
    pub fn stored_with(&self, settings: BucketSettings) -> StoredBucket {
        let owner = (self.origin == Origin::Created).then_some(self.owner);
        StoredBucket {
            backend: self.backend.to_string(),
            owner,
            created: self.created,
            settings: Arc::new(settings),
        }
    }
}
