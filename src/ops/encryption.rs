//! Giving a new object its key, and finding that key again. An upstream is asked to do its own encrypting.

use super::{Service, settings};
use crate::access::{Permit, Place};
use crate::catalog::{Bucket, Change, SETTLE};
use crate::model::encryption::{Encryption, Key, Scheme};
use crate::model::identity::Secret;
use crate::model::object::{Attributes, ObjectInfo};
use crate::model::{Code, Result, S3Error, random_bytes};

const DEFAULT: &str = "default";

/// The versions of a scheme's master key, the newest first. The catalog's own is the oldest of the default's.
fn master_keys(service: &Service, scheme: &Scheme) -> Vec<Key> {
    let name = match scheme {
        Scheme::Kms(id) if !id.is_empty() && !id.ends_with("alias/aws/s3") => {
            id.rsplit('/').next().unwrap_or(id)
        }
        _ => DEFAULT,
    };
    let kept = service.catalog.snapshot().directory.master_key.clone().filter(|_| name == DEFAULT);
    service.config.master_keys.get(name).into_iter().flatten().cloned().chain(kept).collect()
}

async fn newest_master_key(service: &Service, scheme: &Scheme) -> Result<Key> {
    if master_keys(service, scheme).is_empty() && master_keys(service, &Scheme::Managed).is_empty() {
        let change = Change::master_key(Secret::new(hex::encode(random_bytes::<32>()?)));
        service
            .catalog
            .change(|latest| {
                Ok(latest.directory.master_key.is_none().then_some(change).into_iter().collect())
            })
            .await?;
        // The very first object may be read at another gateway.
        tokio::time::sleep(SETTLE).await;
    }
    master_keys(service, scheme).into_iter().next().ok_or_else(|| Code::KmsNotFound.into())
}

/// Applies the bucket's default, and makes the object's key.
pub(super) async fn prepare(service: &Service, bucket: &Bucket, attributes: &mut Attributes) -> Result<()> {
    let default = bucket.settings.encryption.as_ref();
    attributes.encryption =
        attributes.encryption.take().or_else(|| Some(Encryption::asked(default?.scheme()?, None)));
    let Some(encryption) = &mut attributes.encryption else { return Ok(()) };
    if encryption.scheme == Scheme::Customer && default.is_some_and(|default| default.blocks_customer_keys())
    {
        return Err(Code::AccessDenied.with("This bucket blocks uploads with customer-provided keys."));
    }
    if !bucket.remote {
        let outer = match encryption.key.take() {
            Some(customer) => customer,
            None => newest_master_key(service, &encryption.scheme).await?,
        };
        encryption.wrapped = outer.wrap(encryption.key.insert(Key::generate()?))?;
    }
    Ok(())
}

/// Checks that a customer's key is given exactly where one is needed. Gives the key that the backend works with.
pub fn unlock(service: &Service, attributes: &Attributes, customer: Option<&Key>) -> Result<Option<Key>> {
    let is_customers =
        attributes.encryption.as_ref().is_some_and(|encryption| encryption.scheme == Scheme::Customer);
    match (attributes.sealed(), is_customers, customer) {
        (_, true, None) => Err(Code::InvalidRequest
            .with("The object is encrypted with a customer-provided key, which the request must give.")),
        (_, false, Some(_)) => {
            Err(Code::InvalidRequest.with("The encryption parameters are not applicable to this object."))
        }
        (None, _, customer) => Ok(customer.cloned()),
        (Some(sealed), true, Some(customer)) => customer
            .unwrap(&sealed.wrapped)
            .map(Some)
            .ok_or_else(|| Code::InvalidArgument.with("The customer key is not this object's.")),
        (Some(sealed), false, None) => {
            let key =
                master_keys(service, &sealed.scheme).iter().find_map(|master| master.unwrap(&sealed.wrapped));
            key.map(Some).ok_or_else(|| S3Error::internal("none of the master keys opens this object"))
        }
    }
}

/// An object's key under the newest master key, unless it is under that already.
pub(super) async fn rewrapped(service: &Service, attributes: &Attributes) -> Result<Option<Vec<u8>>> {
    let Some(sealed) = attributes.sealed().filter(|sealed| sealed.scheme != Scheme::Customer) else {
        return Ok(None);
    };
    let (key, newest) =
        (unlock(service, attributes, None)?, newest_master_key(service, &sealed.scheme).await?);
    key.filter(|_| newest.unwrap(&sealed.wrapped).is_none()).map(|key| newest.wrap(&key)).transpose()
}

/// Puts an object's key under the newest master key. `false` if there is nothing to do.
pub async fn rewrap(service: &Service, permit: &Permit<Place>, info: &ObjectInfo) -> Result<bool> {
    let (Some(wrapped), Some(sealed)) =
        (rewrapped(service, &info.attributes).await?, info.attributes.sealed())
    else {
        return Ok(false);
    };
    let old = sealed.wrapped.clone();
    // The same bytes, written again, have the same entity tag and another key.
    let change = move |attributes: &mut Attributes| {
        let same = attributes.encryption.as_mut().filter(|encryption| encryption.wrapped == old);
        same.map(|encryption| encryption.wrapped = wrapped).ok_or_else(|| Code::OperationAborted.into())
    };
    settings::amend(service, permit, info, false, change).await.map(|()| true)
}
