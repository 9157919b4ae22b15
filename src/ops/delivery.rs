//! The gateway as a caller: delivering logs as the logging service, and replicas and reports as a bucket's owner.

use std::sync::Arc;

use super::{Requester, Service, Trace};
use crate::access::Subject;
use crate::access::{LOG_DELIVERY, Permit, Place, RequestFacts};
use crate::catalog::Snapshot;
use crate::catalog::{Bucket, Identity};
use crate::model::action::Action;
use crate::model::object::Attributes;
use crate::model::provenance::RequestId;
use crate::model::settings::logging::{DateSource, Logging};
use crate::model::time::Timestamp;
use crate::model::{BucketName, Code, ObjectKey, Result};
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

    let (facts, trace, owner) =
        (&Delivery(facts_from(bucket, true)), &Trace::default(), bucket.owner.to_string());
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

fn facts_from(source: &Bucket, is_service: bool) -> Vec<(Key, String)> {
    let now = Timestamp::now();
    vec![
        (Key::SourceArn, format!("arn:aws:s3:::{}", source.name)),
        (Key::SourceAccount, source.owner.to_string()),
        (Key::PrincipalIsService, is_service.to_string()),
        // The delivery crosses no network.
        (Key::SecureTransport, "true".to_owned()),
        (Key::CurrentTime, format!("{now:.0}")),
        (Key::EpochTime, now.as_second().to_string()),
    ]
}

/// The root of a bucket's owner, as which the bucket's own work is decided.
struct Owner {
    catalog: Arc<Snapshot>,
    identity: Arc<Identity>,
    facts: Vec<(Key, String)>,
    trace: Trace,
}

impl Owner {
    fn of(service: &Service, bucket: &Bucket) -> Result<Self> {
        let catalog = service.catalog.snapshot();
        let identity =
            Identity::root(catalog.directory.account(bucket.owner).ok_or(Code::AccessDenied)?.clone());
        Ok(Self {
            catalog,
            identity: identity.into(),
            facts: facts_from(bucket, false),
            trace: Trace::default(),
        })
    }

    fn requester<'a>(&'a self, service: &'a Arc<Service>, expected_owner: Option<&'a str>) -> Requester<'a> {
        Requester {
            service,
            catalog: &self.catalog,
            id: RequestId::next(),
            identity: Some(&self.identity),
            facts: &self.facts,
            offers_to_pay: false,
            expected_owner,
            trace: &self.trace,
        }
    }
}

/// Admits an action in another bucket, which may have to be a certain account's, as the owner of `source`.
pub async fn as_owner(
    service: &Arc<Service>,
    source: &Bucket,
    action: Action,
    (bucket, expected_owner): (&BucketName, Option<&str>),
    key: &str,
) -> Result<Permit<Place>> {
    let owner = Owner::of(service, source)?;
    let mut permit =
        owner.requester(service, expected_owner).place(action, bucket, &ObjectKey::new(key)?, None).await?;
    permit.provenance.delivered = true;
    Ok(permit)
}

/// A replica must not give a bucket's owner what the original would not.
pub(super) fn check_replicable(service: &Arc<Service>, place: &Place, object: &Attributes) -> Result<()> {
    let owner = Owner::of(service, &place.bucket)?;
    owner
        .requester(service, None)
        .decide(Action::GET_FOR_REPLICATION, place, Subject::Object(object))
        .map(drop)
}
