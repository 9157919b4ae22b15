//! Who may do what: the settings of buckets, and the ACLs and tags of objects.

use std::sync::Arc;

use super::{Service, notify};
use crate::access::{Permit, Place};
use crate::catalog::{Bucket, BucketSettings, Change, Origin};
use crate::model::acl::{self, Acl, AclRequest, Canned, Grantee, Ownership};
use crate::model::condition::WriteConditions;
use crate::model::identity::AccountId;
use crate::model::object::{Attributes, ObjectInfo};
use crate::model::settings::notification::Event;
use crate::model::tags::Tags;
use crate::model::{Code, Result};
use crate::policy::{Kind, Policy};

/// Changes a bucket's settings. `edit` gets the latest ones, so two changes at once lose neither.
pub(super) async fn update<F>(service: &Service, permit: &Permit<Arc<Bucket>>, edit: F) -> Result<()>
where
    F: FnOnce(&mut BucketSettings) -> Result<()> + Send + 'static,
{
    let decided = Arc::clone(permit);
    let change = move |catalog: &crate::catalog::Snapshot| {
        let bucket = match catalog.bucket(&decided.name) {
            Some(latest) if latest.owner == decided.owner => latest,
            None if decided.origin == Origin::Found => &decided,
            // It was deleted, and perhaps made again by someone else, since the decision.
            _ => return Err(Code::NoSuchBucket.into()),
        };
        let mut settings = BucketSettings::clone(&bucket.settings);
        edit(&mut settings)?;
        Ok(vec![Change::bucket(&bucket.name, Some(bucket.stored_with(settings)))])
    };
    service.catalog.change(change).await
}

/// An [`update`] that cannot be refused.
pub async fn set(
    service: &Service,
    permit: &Permit<Arc<Bucket>>,
    edit: impl FnOnce(&mut BucketSettings) + Send + 'static,
) -> Result<()> {
    update(service, permit, |settings| {
        edit(settings);
        Ok(())
    })
    .await
}

/// Sets or removes a bucket's policy.
pub async fn set_policy(service: &Service, permit: &Permit<Arc<Bucket>>, text: Option<&str>) -> Result<()> {
    if service.config.buckets.get(&permit.name).is_some_and(|configured| configured.policy.is_some()) {
        return Err(Code::AccessDenied.with("This bucket's policy is set in the gateway's configuration."));
    }
    let compile = |text| {
        Policy::compile(text, Kind::Bucket(Some(&permit.name)))
            .map_err(|error| Code::MalformedPolicy.with(error.to_string()))
    };
    let policy = text.map(compile).transpose()?;
    update(service, permit, |settings| {
        if settings.block().block_public_policy && policy.as_ref().is_some_and(|policy| policy.is_public) {
            return Err(Code::AccessDenied.with("The policy is public, and BlockPublicPolicy is on."));
        }
        settings.policy = policy.map(|policy| policy.text);
        Ok(())
    })
    .await
}

pub fn is_public(bucket: &Bucket) -> bool {
    let acls_count = bucket.settings.uses_acls() && !bucket.settings.block().ignore_public_acls;
    bucket.policy.as_ref().is_some_and(|policy| policy.is_public)
        || (acls_count && acl::is_public(&bucket.settings.acl))
}

/// Checks an ACL against the settings that restrain ACLs.
pub(super) fn allowed_acl(settings: &BucketSettings, acl: Acl) -> Result<Acl> {
    if !settings.uses_acls() {
        return Err(Code::AccessControlListNotSupported.into());
    }
    if settings.block().block_public_acls && acl::is_public(&acl) {
        return Err(Code::AccessDenied.with("The ACL is public, and BlockPublicAcls is on."));
    }
    Ok(acl)
}

pub async fn set_bucket_acl(
    service: &Service,
    permit: &Permit<Arc<Bucket>>,
    request: &AclRequest,
) -> Result<()> {
    let acl = request.expand(permit.owner, permit.owner);
    update(service, permit, |settings| allowed_acl(settings, acl).map(|acl| settings.acl = acl)).await
}

/// ACLs can be turned off only on a bucket whose own ACL grants nothing to others.
pub(super) fn set_ownership_in(
    settings: &mut BucketSettings,
    owner: AccountId,
    ownership: Option<Ownership>,
) -> Result<()> {
    settings.ownership = ownership;
    if !settings.uses_acls()
        && settings.acl.iter().flatten().any(|grant| grant.grantee != Grantee::Account(owner))
    {
        return Err(Code::InvalidBucketAclWithObjectOwnership.into());
    }
    Ok(())
}

pub async fn set_ownership(
    service: &Service,
    permit: &Permit<Arc<Bucket>>,
    ownership: Option<Ownership>,
) -> Result<()> {
    let owner = permit.owner;
    update(service, permit, move |settings| set_ownership_in(settings, owner, ownership)).await
}

/// The owner and the ACL of an object that the permit's caller is writing.
pub(super) fn own_new_object(
    permit: &Permit<Place>,
    request: Option<&AclRequest>,
) -> Result<(AccountId, Acl)> {
    let (bucket, settings) = (&permit.bucket, &permit.bucket.settings);
    let writer = permit.caller().map_or(bucket.owner, |caller| caller.account.id);
    let hands_over = request.is_some_and(|request| {
        *request == AclRequest::Canned(Canned::BucketOwnerFullControl)
            || *request == AclRequest::Grants(vec![acl::Grant::full_control(bucket.owner)])
    });
    // Tools send `private` unasked, and for the bucket's own account it changes nothing.
    let idle = writer == bucket.owner && request == Some(&AclRequest::Canned(Canned::Private));
    match (settings.ownership, request) {
        (Some(Ownership::BucketOwnerEnforced), _) if request.is_none() || hands_over || idle => {
            Ok((bucket.owner, None))
        }
        (Some(Ownership::BucketOwnerPreferred), _) if hands_over => Ok((bucket.owner, None)),
        (_, Some(request)) => Ok((writer, allowed_acl(settings, request.expand(writer, bucket.owner))?)),
        (_, None) => Ok((writer, None)),
    }
}

/// Changes the attributes of the object that the decision was about, and of no later one.
pub(super) async fn amend<F>(
    service: &Service,
    permit: &Permit<Place>,
    decided: &ObjectInfo,
    bypass_governance: bool,
    change: F,
) -> Result<()>
where
    F: FnOnce(&mut Attributes) -> Result<()> + Send + 'static,
{
    let (backend, id) = service.locate(permit)?;
    let (conditions, version) = (
        WriteConditions { bypass_governance, ..WriteConditions::unchanged(decided) },
        decided.version.clone(),
    );
    let change = move |info: &mut ObjectInfo| {
        if info.version == version {
            change(&mut info.attributes)
        } else {
            Err(Code::OperationAborted.into())
        }
    };
    match backend.amend(&id, conditions, Box::new(change)).await {
        Err(error) if error.code() == Code::PreconditionFailed => Err(Code::OperationAborted.into()),
        amended => amended.map(drop),
    }
}

/// An [`amend`] that cannot be refused.
pub(super) async fn set_attributes<F>(
    service: &Service,
    permit: &Permit<Place>,
    info: &ObjectInfo,
    change: F,
) -> Result<()>
where
    F: FnOnce(&mut Attributes) + Send + 'static,
{
    amend(service, permit, info, false, |attributes| {
        change(attributes);
        Ok(())
    })
    .await
}

pub(super) async fn amend_and_tell<F>(
    service: &Service,
    permit: &Permit<Place>,
    info: &ObjectInfo,
    event: Event,
    change: F,
) -> Result<()>
where
    F: FnOnce(&mut Attributes) + Clone + Send + 'static,
{
    notify::check_room(service, permit, &[event])?;
    set_attributes(service, permit, info, change.clone()).await?;
    let mut changed = info.clone();
    change(&mut changed.attributes);
    notify::emit(service, permit, event, Some(&changed), None).await
}

pub async fn set_object_acl(
    service: &Service,
    permit: &Permit<Place>,
    info: &ObjectInfo,
    request: &AclRequest,
) -> Result<()> {
    let bucket = &permit.bucket;
    let acl = allowed_acl(&bucket.settings, request.expand(bucket.owner_of(&info.attributes), bucket.owner))?;
    amend_and_tell(service, permit, info, Event::AclPut, |attributes| attributes.acl = acl).await
}

pub async fn set_object_tags(
    service: &Service,
    permit: &Permit<Place>,
    info: &ObjectInfo,
    tags: Tags,
) -> Result<()> {
    let event = if tags.is_empty() { Event::TagsDeleted } else { Event::TagsPut };
    amend_and_tell(service, permit, info, event, |attributes| {
        (attributes.tags, attributes.changed_outside) = (tags, false)
    })
    .await
}
