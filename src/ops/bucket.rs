//! Making, removing and listing buckets.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::{Service, settings};
use crate::access::Permit;
use crate::catalog::{Bucket, BucketSettings, Change, Origin, StoredBucket};
use crate::config::{DEFAULT_REGION, Defaults};
use crate::model::acl::{AclRequest, Ownership};
use crate::model::identity::AccountId;
use crate::model::tags::Tags;
use crate::model::time::Timestamp;
use crate::model::{BucketName, Code, Result};

pub struct Listed {
    pub bucket: Arc<Bucket>,
    pub created: Timestamp,
}

/// The buckets of the caller's account, by name.
pub async fn list(
    service: &Service,
    permit: &Permit<Option<BucketName>>,
) -> Result<BTreeMap<BucketName, Listed>> {
    owned_by(service, permit.caller().ok_or(Code::AccessDenied)?.account.id).await
}

async fn owned_by(service: &Service, owner: AccountId) -> Result<BTreeMap<BucketName, Listed>> {
    let catalog = service.catalog.snapshot();
    let mut all = BTreeMap::new();
    for (backend_name, backend) in &service.backends {
        for (name, created) in backend.list_buckets().await? {
            let name = BucketName::new(&name)?;
            let bucket = match catalog.bucket(&name) {
                Some(known) => Some(known.clone()).filter(|known| known.backend == *backend_name),
                None => catalog.found(&service.config, &name, backend_name).map(Arc::new),
            };
            if let Some(bucket) = bucket.filter(|bucket| bucket.origin != Origin::Configured) {
                all.entry(name).or_insert(Listed { created: bucket.created.unwrap_or(created), bucket });
            }
        }
    }
    for bucket in
        catalog.buckets().filter(|bucket| bucket.origin == Origin::Configured && bucket.owner == owner)
    {
        if let Some(created) = service.backend(bucket)?.find_bucket(&bucket.source).await? {
            all.insert(bucket.name.clone(), Listed { bucket: bucket.clone(), created });
        }
    }
    all.retain(|_, listed| listed.bucket.owner == owner);
    Ok(all)
}

/// What a request says about the bucket that it makes.
pub struct NewBucket {
    pub location: Option<String>,
    pub acl: Option<AclRequest>,
    pub ownership: Option<Ownership>,
    pub tags: Tags,
}

impl NewBucket {
    fn settings(self, defaults: Defaults, owner: AccountId) -> Result<BucketSettings> {
        let acl = self.acl.and_then(|request| request.expand(owner, owner));
        let mut settings =
            BucketSettings { location: self.location, tags: self.tags, acl, ..BucketSettings::new(defaults) };
        settings::set_ownership_in(&mut settings, owner, self.ownership.or(defaults.object_ownership))?;
        if settings.uses_acls() {
            settings::allowed_acl(&settings, settings.acl.clone())?;
        }
        Ok(settings)
    }
}

pub async fn create(service: &Service, permit: &Permit<Option<BucketName>>, new: NewBucket) -> Result<()> {
    let (config, account) = (&service.config, &permit.caller().ok_or(Code::AccessDenied)?.account);
    let (name, settings) =
        (permit.as_ref().ok_or(Code::InvalidBucketName)?, new.settings(config.defaults, account.id)?);
    if settings.location.as_ref().zip(config.region.as_ref()).is_some_and(|(asked, ours)| asked != ours) {
        return Err(Code::IllegalLocationConstraintException.into());
    }
    let _naming = service.naming.lock().await;
    service.catalog.refresh().await?;
    let catalog = service.catalog.snapshot();
    match service.existing(&catalog, name).await? {
        // Success would tell the caller that the bucket has the ACL that it asked for.
        Some(bucket) if bucket.owner != account.id || bucket.settings.acl != settings.acl => {
            return Err(Code::BucketAlreadyExists.error().detail("BucketName", name));
        }
        // Amazon's first region has always answered this with success.
        Some(_) if config.region() == DEFAULT_REGION => return Ok(()),
        Some(_) => return Err(Code::BucketAlreadyOwnedByYou.error().detail("BucketName", name)),
        None => name.check_creatable()?,
    }
    let backend_name = config.default_backend.as_ref();
    let backend_name = backend_name
        .ok_or_else(|| Code::AccessDenied.with("No default backend is configured for new buckets."))?;
    let reserved = catalog.bucket(name).is_some_and(|bucket| bucket.origin == Origin::Configured);
    let bucket =
        catalog.found(config, name, backend_name).filter(|_| !reserved).ok_or(Code::BucketAlreadyExists)?;
    if bucket.read_only {
        return Err(Code::AccessDenied.with("The backend is read-only."));
    }
    let limit = account.max_buckets.unwrap_or(config.max_buckets);
    if owned_by(service, account.id).await?.len() >= limit {
        return Err(Code::TooManyBuckets.error().detail("AllowedNumberOfBuckets", limit));
    }
    // Settings can outlive a directory that someone removed. The new bucket must not inherit them.
    if catalog.bucket(name).is_some() {
        store(service, name, None).await?;
    }
    let backend = service.backend(&bucket)?;
    backend.create_bucket(&bucket.source).await?;
    let (owner, created) = (Some(account.id), Some(Timestamp::now()));
    let stored =
        StoredBucket { backend: backend_name.to_string(), owner, created, settings: Arc::new(settings) };
    if let Err(error) = store(service, name, Some(stored)).await {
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
    let _naming = service.naming.lock().await;
    service.backend(permit)?.delete_bucket(&permit.source).await?;
    store(service, &permit.name, None).await
}

async fn store(service: &Service, name: &BucketName, stored: Option<StoredBucket>) -> Result<()> {
    let change = Change::bucket(name, stored);
    service.catalog.change(|_| Ok(vec![change])).await
}

/// The region that a bucket reports.
pub fn region<'a>(service: &'a Service, bucket: &'a Bucket) -> &'a str {
    service.config.region.as_deref().or(bucket.settings.location.as_deref()).unwrap_or(DEFAULT_REGION)
}
