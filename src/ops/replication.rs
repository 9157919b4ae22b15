//! Copying versions and delete markers to other buckets, with the rights of the source's owner.

use std::sync::Arc;
use std::sync::LazyLock;

use super::object::{self, NewObject};
use super::{Service, delivery, notify, settings};
use crate::access::{self, Permit, Place};
use crate::backend::{ObjectId, Want};
use crate::catalog::Bucket;
use crate::model::acl::{AclRequest, Canned};
use crate::model::action::Action;
use crate::model::encryption::{Encryption, Scheme};
use crate::model::multipart::MAX_PUT_SIZE;
use crate::model::object::{Attributes, ObjectInfo, ReplicationStatus};
use crate::model::settings::notification::Event;
use crate::model::settings::replication::{Replication, Rule};
use crate::model::upload::{Claims, Upload};
use crate::model::version::{VersionId, Versioning};
use crate::model::{Code, ObjectKey, Result, S3Error};
use crate::record::metrics;

const REPLICATE: Action = Action::known("s3:ReplicateObject");
/// How many of a key's versions are looked at, to keep their order at the destination.
const RECENT: usize = 100;
/// An internal error, as from a damaged object, seldom passes, and must not hold up the queue for ever.
const TRIES: u32 = 3;

pub async fn configure(
    service: &Service,
    permit: &Permit<Arc<Bucket>>,
    mut wanted: Option<Replication>,
) -> Result<()> {
    wanted.iter_mut().try_for_each(Replication::check)?;
    let is_versioned = async |bucket: &Bucket| {
        let state = service
            .backend(bucket)?
            .versions()
            .versioning(&bucket.source, bucket.settings.versioning)
            .await?;
        Result::<_>::Ok(state == Some(Versioning::Enabled))
    };
    if wanted.is_some() && !is_versioned(permit).await? {
        return Err(Code::InvalidRequest
            .with("Versioning must be 'Enabled' on the bucket to apply a replication configuration"));
    }
    for rule in wanted.iter().flat_map(Replication::rules) {
        let fault = match service.existing(&service.catalog.snapshot(), &rule.bucket()?).await? {
            None => "Destination bucket must exist.",
            Some(target) if (&target.backend, &target.source) == (&permit.backend, &permit.source) => {
                "Destination bucket cannot be the same as the source bucket."
            }
            // An upstream may be a plain mirror.
            Some(target) if !target.remote && !is_versioned(&target).await? => {
                "Destination bucket must have versioning enabled."
            }
            Some(_) => continue,
        };
        return Err(Code::InvalidRequest.with(fault));
    }
    settings::set(service, permit, |settings| settings.replication = wanted).await
}

/// The rules that take a version, or a delete marker if there are no `attributes`.
pub(super) fn rules<'a>(place: &'a Place, attributes: Option<&Attributes>) -> Vec<&'a Rule> {
    place
        .bucket
        .settings
        .replication
        .as_ref()
        .map_or(Vec::new(), |rules| rules.matching(&place.key, attributes))
}

/// What may pass is an error, so that it is tried again. What will not is `false`.
fn judge(source: &Place, outcome: Result<()>) -> Result<bool> {
    match &outcome {
        Err(error)
            if error.code().status() >= 502
                || matches!(error.code(), Code::OperationAborted | Code::ConditionalRequestConflict) =>
        {
            return outcome.map(|()| false);
        }
        Err(cause) => {
            tracing::warn!(bucket = &*source.bucket.name, key = &*source.key, %cause, "cannot replicate")
        }
        Ok(()) => {}
    }
    metrics().replication.with_label_values(&[if outcome.is_ok() { "completed" } else { "failed" }]).inc();
    Ok(outcome.is_ok())
}

async fn admit(service: &Arc<Service>, source: &Place, rule: &Rule, action: Action) -> Result<Permit<Place>> {
    delivery::as_owner(
        service,
        &source.bucket,
        action,
        (&rule.bucket()?, rule.destination.account.as_deref()),
        &source.key,
    )
    .await
}

/// A source's versions after and before one, each newest first.
async fn around(
    service: &Service,
    source: &Place,
    version: &str,
) -> Result<(Vec<ObjectInfo>, Vec<ObjectInfo>)> {
    let (backend, id) = service.locate(source)?;
    let mut newer = backend.versions().recent(&id, RECENT).await?;
    let at = newer.iter().position(|info| info.version_id() == version);
    let older = at.map_or(Vec::new(), |at| newer.drain(at..).skip(1).collect());
    Ok((newer, older))
}

/// What arrives last is current, so older versions go first, even if their tasks are lost or at another gateway.
async fn catch_up(service: &Arc<Service>, source: &Place, older: &[ObjectInfo]) -> Result<()> {
    for info in
        older.iter().rev().filter(|info| info.attributes.replication == Some(ReplicationStatus::Pending))
    {
        send(service, source, info.version_id(), false).await?;
    }
    Ok(())
}

/// Can be repeated: a marker never covers a later version, or another marker.
pub async fn marker(service: &Arc<Service>, bucket: Arc<Bucket>, key: &str, version: &str) -> Result<()> {
    let source = Place { bucket, key: ObjectKey::new(key)?, version: None };
    let (newer, older) = around(service, &source, version).await?;
    if newer.iter().any(|info| info.attributes.replication == Some(ReplicationStatus::Completed)) {
        return Ok(());
    }
    catch_up(service, &source, &older).await?;
    for rule in rules(&source, None) {
        let delete = async {
            let target = admit(service, &source, rule, Action::known("s3:ReplicateDelete")).await?;
            let (backend, id) = service.locate(&target)?;
            let current = backend.open(&id, Want::default()).await?.map(|object| object.info);
            if current.is_some_and(|current| newer.iter().all(|later| later.version != current.version)) {
                object::delete(service, &target, Default::default(), None).await?;
            }
            Ok(())
        };
        judge(&source, delete.await)?;
    }
    Ok(())
}

/// Copies a version to each of its destinations, or with `tags_only` brings its replicas' tags up to date.
pub async fn version(
    service: &Arc<Service>,
    bucket: Arc<Bucket>,
    key: &str,
    version: &str,
    tags_only: bool,
) -> Result<()> {
    let source = Place { bucket, key: ObjectKey::new(key)?, version: None };
    if !tags_only {
        catch_up(service, &source, &around(service, &source, version).await?.1).await?;
    }
    send(service, &source, version, tags_only).await
}

async fn send(service: &Arc<Service>, source: &Place, version: &str, tags_only: bool) -> Result<()> {
    let source = access::for_own_work(Place { version: Some(VersionId::new(version)?), ..source.clone() });
    let (backend, id) = service.locate(&source)?;
    let Some(info) =
        backend.open(&id, Want { tags: true, ..Want::default() }).await?.map(|object| object.info)
    else {
        return Ok(());
    };
    if !tags_only && info.attributes.replication == Some(ReplicationStatus::Completed) {
        return Ok(());
    }
    let rules = rules(&source, Some(&info.attributes));
    let mut done = !rules.is_empty();
    for rule in rules {
        let mut outcome = copy(service, &source, &info, rule, tags_only).await;
        for seconds in 1..TRIES {
            if outcome.as_ref().is_err_and(|error| error.code() == Code::InternalError) {
                tokio::time::sleep(std::time::Duration::from_millis(500) * seconds).await;
                outcome = copy(service, &source, &info, rule, tags_only).await;
            }
        }
        done &= judge(&source, outcome)?;
    }
    if !done && !tags_only {
        notify::emit(service, &source, Event::ReplicationFailed, Some(&info), None).await?;
    }
    if tags_only || source.bucket.remote {
        return Ok(());
    }
    let status = Some(if done { ReplicationStatus::Completed } else { ReplicationStatus::Failed });
    settings::set_attributes(service, &source, &info, move |attributes| attributes.replication = status).await
}

async fn copy(
    service: &Arc<Service>,
    source: &Permit<Place>,
    info: &Arc<ObjectInfo>,
    rule: &Rule,
    tags_only: bool,
) -> Result<()> {
    delivery::check_replicable(service, source, &info.attributes)?;
    let (target, said) = (admit(service, source, rule, REPLICATE).await?, &info.attributes);
    if !target.bucket.remote && target.bucket.settings.versioning != Some(Versioning::Enabled) {
        return Err(Code::InvalidBucketState.with("The destination's versioning is suspended."));
    }
    let twin = access::for_own_work(Place { version: source.version.clone(), ..Place::clone(&target) });
    let (backend, id): (_, ObjectId) = service.locate(&twin)?;
    // A replica in a directory has its original's id, so it is never made twice.
    if !target.bucket.remote
        && let Some(made) = backend
            .open(&id, Want::default())
            .await
            .or_else(|error| if error.code() == Code::InvalidArgument { Ok(None) } else { Err(error) })?
    {
        if made.info.attributes.replication != Some(ReplicationStatus::Replica) {
            return Err(
                Code::InvalidObjectState.with("The destination has a version of its own with this id.")
            );
        }
        let tags = said.tags.clone();
        return settings::set_attributes(service, &twin, &made.info, move |attributes| {
            attributes.tags = tags
        })
        .await;
    }
    // One at an upstream has an id of its own, so while another destination is away only memory keeps it single.
    static SENT: LazyLock<moka::sync::Cache<String, ()>> = LazyLock::new(|| moka::sync::Cache::new(1000));
    let name = format!(
        "{} {} {} {} {}",
        target.bucket.name,
        source.bucket.name,
        info.version_id(),
        info.modified,
        source.key
    );
    if tags_only || (target.bucket.remote && SENT.contains_key(&name)) {
        return Ok(());
    }
    let (backend, id) = service.locate(source)?;
    let object = backend.open(&id, Want::default()).await?.filter(|object| object.info.etag == info.etag);
    let mut bytes = object::stored_bytes(
        service,
        source,
        object.ok_or_else(|| S3Error::internal("the version changed"))?,
        0..info.size,
        None,
    )
    .await?;
    let scheme =
        said.encryption.as_ref().map(|how| match (&how.scheme, &rule.destination.encryption_configuration) {
            (Scheme::Kms(_), Some(key)) => Scheme::Kms(key.id.clone()),
            // An upstream's name for its key means nothing elsewhere.
            (Scheme::Kms(_), None) if how.wrapped.is_empty() => Scheme::Kms(String::new()),
            (scheme, _) => scheme.clone(),
        });
    let attributes = Attributes {
        headers: said.headers.clone(),
        metadata: said.metadata.clone(),
        tags: said.tags.clone(),
        storage_class: rule.destination.storage_class.unwrap_or(said.storage_class),
        retention: said.retention.filter(|retention| retention.retain_until_date > jiff::Timestamp::now()),
        legal_hold: said.legal_hold,
        encryption: scheme.map(|scheme| Encryption::asked(scheme, None)),
        replication: Some(ReplicationStatus::Replica),
        original: Some(info.clone()),
        ..Attributes::default()
    };
    let acl = match (&rule.destination.access_control_translation, &said.acl) {
        (Some(_), _) => Some(AclRequest::Canned(Canned::BucketOwnerFullControl)),
        (None, grants) => {
            grants.clone().filter(|_| target.bucket.settings.uses_acls()).map(AclRequest::Grants)
        }
    };
    let claims = Claims { length: Some(info.size).filter(|size| *size <= MAX_PUT_SIZE), ..Claims::default() };
    let mut body = Upload::within(&mut *bytes, claims, info.size..=info.size)?;
    object::put(service, &target, &mut body, NewObject { attributes, acl }, Default::default())
        .await
        .map(|_| SENT.insert(name, ()))
}
