//! Setting the configurations that need more than their own shape checked: lifecycle, logging, notifications,
//! payer, acceleration, and those that go by ids.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::{Service, delivery, settings};
use crate::access::Permit;
use crate::catalog::{Bucket, BucketSettings};
use crate::events;
use crate::model::settings::lifecycle::Lifecycle;
use crate::model::settings::logging::Logging;
use crate::model::settings::notification::Notifications;
use crate::model::settings::{Acceleration, Named, Status};
use crate::model::time::Timestamp;
use crate::model::{BucketName, Code, Result, S3Error};

pub async fn set_lifecycle(
    service: &Service,
    permit: &Permit<Arc<Bucket>>,
    mut lifecycle: Option<Lifecycle>,
) -> Result<()> {
    lifecycle.iter_mut().try_for_each(Lifecycle::check)?;
    if lifecycle.as_ref().is_some_and(Lifecycle::has_transitions) {
        super::tiering::require_own_files(permit)?;
    }
    settings::update(service, permit, |settings| {
        if lifecycle.is_some() && settings.mfa_delete == Some(Status::Enabled) {
            return Err(
                Code::InvalidBucketState.with("A bucket with MFA delete cannot have lifecycle rules.")
            );
        }
        settings.lifecycle = lifecycle;
        Ok(())
    })
    .await
}

pub async fn set_logging(
    service: &Arc<Service>,
    permit: &Permit<Arc<Bucket>>,
    logging: Option<Logging>,
) -> Result<()> {
    if let Some(logging) = &logging {
        let invalid = |message| {
            Code::InvalidTargetBucketForLogging.with(message).detail("TargetBucket", &logging.target)
        };
        let name = BucketName::new(&logging.target)
            .map_err(|_| invalid("The target bucket for logging does not exist"))?;
        let target = service.existing(&service.catalog.snapshot(), &name).await?;
        match target.ok_or_else(|| invalid("The target bucket for logging does not exist"))? {
            target if target.owner != permit.owner => {
                return Err(invalid("The source and the target bucket must have one owner."));
            }
            target if target.settings.requester_pays => {
                return Err(invalid("A requester-pays bucket cannot be a target."));
            }
            target if target.read_only => return Err(invalid("The target bucket is read-only.")),
            target if !target.settings.uses_acls() && !logging.grants.is_empty() => {
                return Err(invalid("The target bucket does not allow ACLs."));
            }
            _ if logging.prefix.len() > 512 => {
                return Err(Code::InvalidArgument.with("The TargetPrefix may be at most 512 bytes."));
            }
            _ => {}
        }
        let refused = |error: S3Error| match error.code() {
            Code::AccessDenied => {
                invalid("The target bucket needs the LogDelivery grant, or a policy for the logging service.")
            }
            _ => error,
        };
        delivery::permit(service, permit, logging, Timestamp::now()).await.map_err(refused)?;
    }
    settings::set(service, permit, |settings| settings.logging = logging).await
}

pub async fn set_payer(service: &Service, permit: &Permit<Arc<Bucket>>, requester_pays: bool) -> Result<()> {
    let logs_here = |bucket: &Arc<Bucket>| {
        bucket.settings.logging.as_ref().is_some_and(|logging| logging.target == *permit.name)
    };
    if requester_pays && service.catalog.snapshot().buckets().any(logs_here) {
        return Err(Code::InvalidRequest.with("A bucket that receives access logs cannot be requester pays."));
    }
    settings::set(service, permit, move |settings| settings.requester_pays = requester_pays).await
}

/// Gives the id of the test event, if one was sent.
pub async fn set_notifications(
    service: &Service,
    permit: &Permit<Arc<Bucket>>,
    mut wanted: Notifications,
    test: bool,
) -> Result<Option<String>> {
    wanted.check()?;
    let mut arns: Vec<String> = wanted.rules().map(|rule| rule.arn().to_owned()).collect();
    arns.sort();
    arns.dedup();
    let unknown = |arn: &String| {
        S3Error::invalid_argument(
            "Destination",
            arn,
            "Unable to validate the following destination configurations",
        )
    };
    let queues: Vec<_> = arns
        .iter()
        .map(|arn| service.events.queue(arn, permit.owner).ok_or_else(|| unknown(arn)))
        .collect::<Result<_>>()?;
    if test && queues.iter().any(|queue| queue.is_full()) {
        return Err(Code::SlowDown.with("A destination's queue is full, so the test event cannot be sent."));
    }
    let wanted = Some(wanted).filter(|_| !queues.is_empty());
    settings::set(service, permit, |settings| settings.notifications = wanted).await?;
    let Some(id) = permit.provenance.id.filter(|_| test && !queues.is_empty()) else { return Ok(None) };
    queues.iter().try_for_each(|queue| queue.push(&events::test_message(&permit.name, id)))?;
    Ok(Some(id.as_str().to_owned()))
}

/// Turns the cache on or off for a bucket.
pub async fn set_acceleration(
    service: &Service,
    permit: &Permit<Arc<Bucket>>,
    state: Acceleration,
) -> Result<()> {
    settings::set(service, permit, move |settings| settings.accelerate = Some(state)).await
}

/// Where a bucket keeps its configurations of one kind.
pub type Shelf<T> = fn(&mut BucketSettings) -> &mut BTreeMap<String, T>;

/// Sets or removes the configuration with this id.
pub async fn set_named<T: Named>(
    service: &Service,
    permit: &Permit<Arc<Bucket>>,
    shelf: Shelf<T>,
    id: String,
    wanted: Option<T>,
) -> Result<()> {
    const MAX_CONFIGURATIONS: usize = 1000;
    let legal =
        (1..=64).contains(&id.len()) && id.bytes().all(|b| b.is_ascii_alphanumeric() || b"._-".contains(&b));
    if !legal || wanted.as_ref().is_some_and(|wanted| wanted.id() != id) {
        return Err(S3Error::invalid_argument(
            "id",
            &id,
            "The id is up to 64 letters, digits and `._-`, and is the configuration's own.",
        ));
    }
    wanted.iter().try_for_each(T::check)?;
    settings::update(service, permit, move |settings| {
        let all = shelf(settings);
        match (all.remove(&id), wanted) {
            (None, None) => return Err(Code::NoSuchConfiguration.into()),
            (_, Some(_)) if all.len() >= MAX_CONFIGURATIONS => return Err(Code::TooManyConfigurations.into()),
            (_, wanted) => all.extend(wanted.map(|wanted| (id, wanted))),
        }
        Ok(())
    })
    .await
}
