//! The log delivery service, as a caller.

use std::sync::Arc;

use super::{Requester, Service, Trace};
use crate::access::{LOG_DELIVERY, Permit, Place, RequestFacts};
use crate::catalog::Bucket;
use crate::model::action::Action;
use crate::model::provenance::RequestId;
use crate::model::settings::logging::{DateSource, Logging};
use crate::model::time::Timestamp;
use crate::model::{BucketName, ObjectKey, Result};
use crate::policy::{Facts, Key, Value};

struct Delivery(Vec<(Key, String)>);

impl RequestFacts for Delivery {
    fn get(&self, _: Action, key: &Key) -> Option<Value<'_>> {
        Facts::get(&self.0, key)
    }

    fn service(&self) -> Option<&'static str> {
        Some(LOG_DELIVERY)
    }
}

/// Admits the writing of a new log of `bucket`, about the day that starts at `day`.
pub async fn permit(
    service: &Arc<Service>,
    bucket: &Bucket,
    logging: &Logging,
    day: Timestamp,
) -> Result<Permit<Place>> {
    let (catalog, now, source) = (service.catalog.snapshot(), Timestamp::now(), &bucket.name);
    let time = if logging.partition == Some(DateSource::EventTime) { day } else { now };
    let partition = logging.partition.map(|_| {
        format!(
            "{}/{}/{source}/{}/",
            bucket.owner,
            super::bucket::region(service, bucket),
            time.strftime("%Y/%m/%d")
        )
    });
    let id = RequestId::next();
    let key = format!(
        "{}{}{}-{}",
        logging.prefix,
        partition.unwrap_or_default(),
        time.strftime("%Y-%m-%d-%H-%M-%S"),
        id.as_str()
    );
    let facts = [
        (Key::SourceArn, format!("arn:aws:s3:::{source}")),
        (Key::SourceAccount, bucket.owner.to_string()),
        (Key::PrincipalIsService, "true".to_owned()),
        // The delivery crosses no network.
        (Key::SecureTransport, "true".to_owned()),
        (Key::CurrentTime, format!("{now:.0}")),
        (Key::EpochTime, now.as_second().to_string()),
    ];
    let (facts, trace, owner) = (&Delivery(facts.into()), &Trace::default(), bucket.owner.to_string());
    let requester = Requester {
        service,
        catalog: &catalog,
        id,
        identity: None,
        facts,
        offers_to_pay: false,
        expected_owner: Some(&owner),
        trace,
    };
    requester
        .place(Action::PUT_OBJECT, &BucketName::new(&logging.target)?, &ObjectKey::new(&key)?, None)
        .await
}
