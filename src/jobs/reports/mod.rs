//! The reports that a bucket's owner asks for, written as objects with that owner's rights.

mod analytics;
mod inventory;
pub(super) mod journal;
mod table;

use std::sync::Arc;

use bytes::Bytes;

use crate::access::{Permit, Place};
use crate::catalog::Bucket;
use crate::model::acl::{AclRequest, Canned};
use crate::model::action::Action;
use crate::model::encryption::{Encryption, Scheme};
use crate::model::object::{Attributes, StoredHeader};
use crate::model::settings::filter::bucket_in;
use crate::model::settings::reports::BucketDestination;
use crate::model::time::{self, Timestamp};
use crate::model::upload::{Claims, Upload};
use crate::model::{Result, S3Error};
use crate::ops::object::{self, NewObject};
use crate::ops::{Service, delivery};

/// Writes each report that is not there yet for the present day or week, or with `afresh` one for this minute.
pub async fn write_all(service: &Arc<Service>, afresh: bool) -> Result<()> {
    let (catalog, mut outcome) = (service.catalog.snapshot(), Ok(()));
    analytics::forget_removed(&catalog);
    for bucket in catalog.buckets() {
        let mut note = |id: &str, written: Result<()>| {
            if let Err(error) = written {
                outcome = Err(S3Error::internal(format_args!("{}: {id}: {error}", bucket.name)));
            }
        };
        let period = |days: i64| {
            let (now, length) =
                (Timestamp::now().as_second(), days * service.config.lifecycle.day.as_secs() as i64);
            time::clamped(if afresh { now } else { now - now % length }, 0)
        };
        for wanted in bucket.settings.inventories.values().filter(|wanted| wanted.is_enabled) {
            note(
                &wanted.id,
                inventory::write(
                    &Outlet { service, bucket, destination: &wanted.destination.bucket },
                    wanted,
                    period(wanted.days()),
                    afresh,
                )
                .await,
            );
        }
        for wanted in bucket.settings.analytics.values() {
            note(&wanted.id, analytics::write(service, bucket, wanted, period(1), afresh).await);
        }
    }
    outcome
}

async fn store(
    service: &Service,
    permit: &Permit<Place>,
    content_type: &str,
    scheme: Option<Scheme>,
    bytes: Vec<u8>,
) -> Result<()> {
    let (headers, encryption) = (
        vec![(StoredHeader::ContentType, content_type.to_owned())],
        scheme.map(|scheme| Encryption::asked(scheme, None)),
    );
    let new = NewObject {
        attributes: Attributes { headers, encryption, ..Attributes::default() },
        acl: Some(AclRequest::Canned(Canned::BucketOwnerFullControl)),
    };
    let (claims, mut bytes) =
        (Claims { length: Some(bytes.len() as u64), ..Claims::default() }, Bytes::from(bytes));
    object::put(service, permit, &mut Upload::new(&mut bytes, claims)?, new, Default::default())
        .await
        .map(drop)
}

/// Where the reports about a bucket go.
struct Outlet<'a> {
    service: &'a Arc<Service>,
    bucket: &'a Arc<Bucket>,
    destination: &'a BucketDestination,
}

impl Outlet<'_> {
    /// The key of a file of the configuration `id`.
    fn key(&self, id: &str, file: &str) -> String {
        format!("{}{}/{id}/{file}", self.destination.prefix(), self.bucket.name)
    }

    async fn admit(&self, key: &str) -> Result<Permit<Place>> {
        delivery::as_owner(
            self.service,
            self.bucket,
            Action::PUT_OBJECT,
            (&bucket_in(&self.destination.arn)?, self.destination.owner()),
            key,
        )
        .await
    }

    async fn has(&self, key: &str) -> Result<bool> {
        object::exists(self.service, &self.admit(key).await?).await
    }

    async fn put(&self, key: &str, content_type: &str, bytes: Vec<u8>) -> Result<()> {
        store(self.service, &self.admit(key).await?, content_type, self.destination.scheme(), bytes).await
    }
}
