//! Making, removing and listing buckets.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::{Service, settings};
use crate::access::Permit;
use crate::catalog::{Bucket, BucketSettings, Change, Origin, Snapshot, StoredBucket};
use crate::config::{DEFAULT_REGION, Defaults};
use crate::model::acl::{AclRequest, Ownership};
use crate::model::identity::AccountId;
use crate::model::tags::Tags;
use crate::model::time::Timestamp;
use crate::model::version::{ObjectLockConfiguration, Versioning};
use crate::model::{BucketName, Code, ObjectKey, Result};

pub struct Listed {
    pub bucket: Arc<Bucket>,
    pub created: Timestamp,
}

/// The buckets of the caller's account, by name.
pub async fn list(
    service: &Service,
    permit: &Permit<Option<BucketName>>,
) -> Result<BTreeMap<BucketName, Listed>> {
    let (catalog, owner) =
        (service.catalog.snapshot(), permit.caller().ok_or(Code::AccessDenied)?.account.id);
    let mut all = BTreeMap::new();
    for name in service.backends.keys().rev() {
        all.extend(
            in_backend(service, &catalog, name, owner)
                .await?
                .into_iter()
                .map(|listed| (listed.bucket.name.clone(), listed)),
        );
    }
    Ok(all)
}

/// Every bucket that is a directory, whoever owns it.
pub async fn in_directories(service: &Service) -> Result<Vec<Arc<Bucket>>> {
    let (catalog, mut all) = (service.catalog.snapshot(), Vec::new());
    for (name, backend) in service.config.backends.iter().filter(|(_, backend)| !backend.is_remote()) {
        let owners: std::collections::BTreeSet<_> =
            catalog.buckets().map(|bucket| bucket.owner).chain([backend.owner]).collect();
        for owner in owners {
            all.extend(
                in_backend(service, &catalog, name, owner).await?.into_iter().map(|listed| listed.bucket),
            );
        }
    }
    Ok(all)
}

/// An account's buckets in one backend, which is asked only if it can have any.
async fn in_backend(
    service: &Service,
    catalog: &Snapshot,
    backend: &Arc<str>,
    owner: AccountId,
) -> Result<Vec<Listed>> {
    let ours = |bucket: &Bucket| bucket.backend == *backend && bucket.owner == owner;
    let (configured, stored): (Vec<_>, Vec<_>) = catalog
        .buckets()
        .filter(|bucket| ours(bucket))
        .partition(|bucket| bucket.origin == Origin::Configured);
    let mut listed = Vec::new();
    for bucket in configured {
        listed
            .extend(service.created(bucket).await?.map(|created| Listed { bucket: bucket.clone(), created }));
    }
    let discovers = service
        .config
        .backends
        .get(backend)
        .is_some_and(|settings| settings.discover && settings.owner == owner);
    if discovers || !stored.is_empty() {
        for (name, created) in service.backends[backend].plain.list_buckets().await? {
            let name = BucketName::new(&name)?;
            let found = || catalog.found(&service.config, &name, backend).filter(|_| discovers).map(Arc::new);
            let bucket = catalog
                .bucket(&name)
                .cloned()
                .or_else(found)
                .filter(|bucket| ours(bucket) && bucket.origin != Origin::Configured);
            listed.extend(bucket.map(|bucket| Listed { created: bucket.created.unwrap_or(created), bucket }));
        }
    }
    Ok(listed)
}

/// What a request says about the bucket that it makes.
pub struct NewBucket {
    pub location: Option<String>,
    /// The backend that it is to be in.
    pub placement: Option<String>,
    pub locked: bool,
    pub is_directory: bool,
    pub acl: Option<AclRequest>,
    pub ownership: Option<Ownership>,
    pub tags: Tags,
}

impl NewBucket {
    fn settings(self, defaults: Defaults, owner: AccountId) -> Result<BucketSettings> {
        let acl = self.acl.and_then(|request| request.expand(owner, owner));
        let mut settings =
            BucketSettings { location: self.location, tags: self.tags, acl, ..BucketSettings::new(defaults) };
        if self.is_directory {
            (settings.is_directory, settings.public_access_block) =
                (true, Some(crate::model::acl::PublicAccessBlock::ALL));
        }
        if self.locked {
            (settings.versioning, settings.object_lock) =
                (Some(Versioning::Enabled), Some(ObjectLockConfiguration::default()));
        }
        settings::set_ownership_in(
            &mut settings,
            owner,
            self.is_directory
                .then_some(Ownership::BucketOwnerEnforced)
                .or(self.ownership)
                .or(defaults.object_ownership),
        )?;
        if settings.uses_acls() {
            settings::allowed_acl(&settings, settings.acl.clone())?;
        }
        Ok(settings)
    }
}

pub async fn create(service: &Service, permit: &Permit<Option<BucketName>>, new: NewBucket) -> Result<()> {
    let (config, account) = (&service.config, &permit.caller().ok_or(Code::AccessDenied)?.account);
    let placed = |wanted: &String| {
        let open = config.backends.get_key_value(wanted.as_str()).filter(|(_, backend)| backend.placement);
        open.map(|(name, _)| name).ok_or(Code::InvalidLocationConstraint)
    };
    let placement = new.placement.as_ref().map(placed).transpose()?;
    let (name, settings) =
        (permit.as_ref().ok_or(Code::InvalidBucketName)?, new.settings(config.defaults, account.id)?);
    if settings.location.as_ref().zip(config.region.as_ref()).is_some_and(|(asked, ours)| asked != ours) {
        return Err(Code::IllegalLocationConstraintException.into());
    }
    let _naming = service.catalog.naming().await?;
    service.catalog.refresh().await?;
    let catalog = service.catalog.snapshot();
    match service.existing(&catalog, name).await? {
        // Success would tell the caller that the bucket has the ACL that it asked for.
        Some(bucket) if bucket.owner != account.id || bucket.settings.acl != settings.acl => {
            return Err(Code::BucketAlreadyExists.error().detail("BucketName", name));
        }
        // Amazon's first region has always answered this with success, which must not promise a lock.
        Some(bucket)
            if config.region() == DEFAULT_REGION
                && (settings.object_lock.is_none() || bucket.settings.object_lock.is_some()) =>
        {
            return Ok(());
        }
        Some(_) => return Err(Code::BucketAlreadyOwnedByYou.error().detail("BucketName", name)),
        None if settings.is_directory => drop(name.zone().ok_or(Code::InvalidBucketName)?),
        None => name.check_creatable()?,
    }
    let backend_name = placement.or(config.default_backend.as_ref());
    let backend_name = backend_name
        .ok_or_else(|| Code::AccessDenied.with("No default backend is configured for new buckets."))?;
    let reserved = catalog.bucket(name).is_some_and(|bucket| bucket.origin == Origin::Configured)
        || config.transforms.contains_key(name)
        || config.redirects.contains_key(name);
    let bucket =
        catalog.found(config, name, backend_name).filter(|_| !reserved).ok_or(Code::BucketAlreadyExists)?;
    if bucket.read_only {
        return Err(Code::AccessDenied.with("The backend is read-only."));
    }
    let limit = account.max_buckets.unwrap_or(config.max_buckets);
    let elsewhere =
        catalog.buckets().filter(|other| other.owner == account.id && other.backend != *backend_name).count();
    if elsewhere + in_backend(service, &catalog, backend_name, account.id).await?.len() >= limit {
        return Err(Code::TooManyBuckets.error().detail("AllowedNumberOfBuckets", limit));
    }
    // Settings can outlive a directory that someone removed. The new bucket must not inherit them.
    if catalog.bucket(name).is_some() {
        store(service, name, None).await?;
    }
    let backend = service.backend(&bucket)?;
    // Some upstreams answer the making of a bucket that exists with success, and it would become the caller's.
    if bucket.remote && backend.find_bucket(&bucket.source).await?.is_some() {
        return Err(Code::BucketAlreadyExists.into());
    }
    backend.create_bucket(&bucket.source, super::object::files(permit)).await?;
    let lock = settings.object_lock;
    let (owner, created) = (Some(account.id), Some(Timestamp::now()));
    let stored =
        StoredBucket { backend: backend_name.to_string(), owner, created, settings: Arc::new(settings) };
    let finish = async {
        if let Some(lock) = lock {
            backend.versions().set_versioning(&bucket.source, Versioning::Enabled).await?;
            backend.versions().set_lock(&bucket.source, lock).await?;
        }
        store(service, name, Some(stored)).await
    };
    if let Err(error) = finish.await {
        // Left alone, the directory would belong to the backend's owner.
        let _ = backend.delete_bucket(&bucket.source).await;
        return Err(error);
    }
    Ok(())
}

pub async fn delete(service: &Service, permit: &Permit<Arc<Bucket>>) -> Result<()> {
    if permit.origin == Origin::Configured {
        return Err(
            Code::AccessDenied.with("The bucket is named in the configuration, and is removed there.")
        );
    }
    let _naming = service.catalog.naming().await?;
    service.backend(permit)?.delete_bucket(&permit.source).await?;
    store(service, &permit.name, None).await
}

/// Drops one key, or all with a prefix, from the cache.
pub async fn purge(
    service: &Service,
    permit: &Permit<Arc<Bucket>>,
    key: Option<ObjectKey>,
    prefix: &str,
) -> Result<()> {
    let cached = service.mounted(permit)?.cached.as_ref().filter(|_| permit.cached);
    cached
        .ok_or_else(|| Code::InvalidRequest.with("This bucket is not cached."))?
        .purge(&permit.source, key.as_ref(), prefix)
        .await
}

async fn store(service: &Service, name: &BucketName, stored: Option<StoredBucket>) -> Result<()> {
    let change = Change::bucket(name, stored);
    service.catalog.change(|_| Ok(vec![change])).await
}

/// The region that a bucket reports.
pub fn region<'a>(service: &'a Service, bucket: &'a Bucket) -> &'a str {
    service.config.region.as_deref().or(bucket.settings.location.as_deref()).unwrap_or(DEFAULT_REGION)
}
