//! Versioning, MFA delete and object lock.

use std::collections::HashMap;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use hmac::{Hmac, Mac};
use parking_lot::Mutex;
use subtle::ConstantTimeEq;

use super::{Service, settings};
use crate::access::{Permit, Place};
use crate::catalog::{Bucket, Identity, Persona};
use crate::model::identity::AccountId;
use crate::model::object::{Attributes, ObjectInfo};
use crate::model::settings::Status;
use crate::model::time::Timestamp;
use crate::model::version::{ObjectLockConfiguration, Retention, Versioning, VersioningConfiguration};
use crate::model::{Code, Result, sigv4};

/// An account's wrong codes within [`GUESS_WINDOW`] after which no code works, since there are only a million.
const MAX_GUESSES: u32 = 10;
const GUESS_WINDOW: Duration = Duration::from_secs(300);

/// RFC 6238: six digits from HMAC-SHA1, for steps of 30 s.
fn totp(secret: &[u8], step: i64) -> String {
    let digest =
        sigv4::keyed::<Hmac<sha1::Sha1>>(secret).chain_update(step.to_be_bytes()).finalize().into_bytes();
    let number = digest[usize::from(digest[19] & 15)..][..4]
        .iter()
        .fold(0u32, |number, byte| number << 8 | u32::from(*byte));
    format!("{:06}", (number & 0x7FFF_FFFF) % 1_000_000)
}

/// `header` is the value of `x-amz-mfa`: the device's serial number, a space, and its code.
fn check_mfa(caller: Option<&Identity>, bucket: &Bucket, header: Option<&str>) -> Result<()> {
    static GUESSES: LazyLock<Mutex<HashMap<AccountId, (Instant, u32)>>> = LazyLock::new(Mutex::default);
    let header =
        header.ok_or_else(|| Code::AccessDenied.with("Mfa Authentication must be used for this request"))?;
    let root = caller.filter(|caller| caller.persona == Persona::Root && caller.account.id == bucket.owner);
    let device = root.and_then(|root| root.account.mfa.as_ref());
    let device = device.ok_or_else(|| {
        Code::AccessDenied.with("Only the root of the bucket's account can do this, with its MFA device.")
    })?;
    let mut guesses = GUESSES.lock();
    let (since, wrong) = guesses.entry(bucket.owner).or_insert((Instant::now(), 0));
    if since.elapsed() > GUESS_WINDOW {
        (*since, *wrong) = (Instant::now(), 0);
    }
    let (step, code) = (
        Timestamp::now().as_second() / 30,
        header.strip_prefix(&device.serial).and_then(|rest| rest.strip_prefix(' ')).unwrap_or(""),
    );
    if *wrong < MAX_GUESSES
        && (step - 1..=step + 1)
            .any(|step| totp(&device.key, step).as_bytes().ct_eq(code.trim().as_bytes()).into())
    {
        return Ok(());
    }
    *wrong = wrong.saturating_add(1);
    Err(Code::AccessDenied.with("The MFA serial number or code is not valid."))
}

pub async fn state(service: &Service, permit: &Permit<Arc<Bucket>>) -> Result<VersioningConfiguration> {
    let status =
        service.backend(permit)?.versions().versioning(&permit.source, permit.settings.versioning).await?;
    Ok(VersioningConfiguration { status, mfa_delete: permit.settings.mfa_delete })
}

pub async fn set_state(
    service: &Service,
    permit: &Permit<Arc<Bucket>>,
    wanted: VersioningConfiguration,
    mfa: Option<&str>,
) -> Result<()> {
    let status = wanted.status.ok_or(Code::IllegalVersioningConfigurationException)?;
    if [wanted.mfa_delete, permit.settings.mfa_delete].contains(&Some(Status::Enabled)) {
        check_mfa(permit.caller(), permit, mfa)?;
    }
    let change = move |settings: &mut crate::catalog::BucketSettings| {
        if status == Versioning::Suspended && settings.object_lock.is_some() {
            return Err(
                Code::InvalidBucketState.with("Versioning cannot be suspended on a bucket with object lock.")
            );
        }
        if status == Versioning::Suspended && settings.replication.is_some() {
            return Err(Code::InvalidBucketState
                .with("Versioning cannot be suspended on a bucket that is replicated."));
        }
        if wanted.mfa_delete == Some(Status::Enabled) && settings.lifecycle.is_some() {
            return Err(Code::InvalidBucketState
                .with("MFA delete cannot be turned on while the bucket has lifecycle rules."));
        }
        (settings.versioning, settings.mfa_delete) =
            (Some(status), wanted.mfa_delete.or(settings.mfa_delete));
        Ok(())
    };
    // Tried on a copy first, so that the upstream is not changed for a request that we then refuse.
    change(&mut (*permit.settings).clone())?;
    service.backend(permit)?.versions().set_versioning(&permit.source, status).await?;
    settings::update(service, permit, change).await
}

pub async fn lock(service: &Service, permit: &Permit<Arc<Bucket>>) -> Result<ObjectLockConfiguration> {
    let lock = service.backend(permit)?.versions().lock(&permit.source, permit.settings.object_lock).await?;
    lock.ok_or_else(|| Code::ObjectLockConfigurationNotFoundError.into())
}

pub async fn set_lock(
    service: &Service,
    permit: &Permit<Arc<Bucket>>,
    lock: ObjectLockConfiguration,
) -> Result<()> {
    lock.check()?;
    service.backend(permit)?.versions().set_lock(&permit.source, lock).await?;
    let remote = permit.remote;
    settings::update(service, permit, move |settings| {
        if !remote && settings.versioning != Some(Versioning::Enabled) {
            return Err(
                Code::InvalidBucketState.with("Versioning must be enabled on the bucket to use object lock.")
            );
        }
        (settings.versioning, settings.object_lock) = (Some(Versioning::Enabled), Some(lock));
        Ok(())
    })
    .await
}

/// An upstream says for itself whether its bucket has object lock.
pub fn require_lock(bucket: &Bucket) -> Result<()> {
    if bucket.remote || bucket.settings.object_lock.is_some() {
        Ok(())
    } else {
        Err(Code::InvalidRequest.with("Bucket is missing Object Lock Configuration"))
    }
}

fn check_date(retention: Option<Retention>) -> Result<()> {
    match retention {
        Some(retention) if retention.retain_until_date <= Timestamp::now() => {
            Err(Code::InvalidArgument.with("The retain until date must be in the future!"))
        }
        _ => Ok(()),
    }
}

/// An upstream applies its own.
pub(super) fn default_retention(bucket: &Bucket) -> Option<Retention> {
    bucket.settings.object_lock.filter(|_| !bucket.remote)?.default_retention()
}

/// Checks the lock that a new object asks for, or gives it the bucket's default.
pub(super) fn lock_new_object(bucket: &Bucket, attributes: &mut Attributes) -> Result<()> {
    if attributes.retention.is_some() || attributes.legal_hold.is_some() {
        require_lock(bucket)?;
        check_date(attributes.retention)?;
    }
    attributes.retention = attributes.retention.or_else(|| default_retention(bucket));
    Ok(())
}

pub async fn set_retention(
    service: &Service,
    permit: &Permit<Place>,
    info: &ObjectInfo,
    wanted: Option<Retention>,
    bypass: bool,
) -> Result<()> {
    require_lock(&permit.bucket)?;
    check_date(wanted)?;
    let change = move |attributes: &mut Attributes| {
        Retention::check_change(attributes.retention, wanted, bypass).map(|()| attributes.retention = wanted)
    };
    settings::amend(service, permit, info, bypass, change).await
}

pub async fn set_legal_hold(
    service: &Service,
    permit: &Permit<Place>,
    info: &ObjectInfo,
    on: bool,
) -> Result<()> {
    require_lock(&permit.bucket)?;
    settings::amend(service, permit, info, false, move |attributes| {
        attributes.legal_hold = Some(on);
        Ok(())
    })
    .await
}

/// Proof that a request may destroy versions in a bucket with MFA delete.
#[derive(Clone, Copy)]
pub struct SecondFactor(());

/// Checks the code of a delete, once however many keys it has. `destroys` says whether it names any version.
pub fn second_factor(
    caller: Option<&Identity>,
    bucket: &Bucket,
    header: Option<&str>,
    destroys: bool,
) -> Result<Option<SecondFactor>> {
    let needed = bucket.settings.mfa_delete == Some(Status::Enabled) && (destroys || header.is_some());
    needed.then(|| check_mfa(caller, bucket, header).map(SecondFactor)).transpose()
}

#[cfg(test)]
mod tests {
    /// RFC 6238 appendix B, cut to six digits.
    #[test]
    fn codes_are_those_of_the_rfc() {
        let at = |time: i64| super::totp(b"12345678901234567890", time / 30);
        assert_eq!([at(59), at(1_111_111_109), at(20_000_000_000)], ["287082", "081804", "353130"]);
    }
}
