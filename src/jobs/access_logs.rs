//! Delivers access logs to their target buckets, as the log delivery service, and to the admin's file.

use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::sync::Arc;

use bytes::Bytes;

use crate::access::{LOG_DELIVERY, RequestFacts};
use crate::model::acl::{AclRequest, Grant};
use crate::model::action::Action;
use crate::model::object::{Attributes, StoredHeader};
use crate::model::provenance::RequestId;
use crate::model::settings::logging::DateSource;
use crate::model::time::{Timestamp, clamped};
use crate::model::upload::{Claims, Upload};
use crate::model::{BucketName, ObjectKey, Result, S3Error};
use crate::ops::object::{self, NewObject};
use crate::ops::{self, Requester, Service, Trace};
use crate::policy::{Facts, Key, Value};
use crate::record::{access_log, metrics};

struct Delivery(Vec<(Key, String)>);

impl RequestFacts for Delivery {
    fn get(&self, _: Action, key: &Key) -> Option<Value<'_>> {
        Facts::get(&self.0, key)
    }

    fn service(&self) -> Option<&'static str> {
        Some(LOG_DELIVERY)
    }
}

/// Lines for buckets go only when they are `due`, or many.
pub async fn deliver(service: &Arc<Service>, due: bool) -> Result<()> {
    // A shutdown waits for a delivery that is under way.
    static DELIVERING: tokio::sync::Mutex<()> = tokio::sync::Mutex::const_new(());
    let _one_at_a_time = DELIVERING.lock().await;
    let pending = access_log::take(due);
    for (source, lines) in pending.buckets {
        match store(service, &source.0, source.1, &lines).await {
            Ok(()) => {}
            Err(cause) if cause.code().status() >= 500 => access_log::put_back(source, &lines),
            Err(cause) => {
                metrics().dropped_log_lines.inc_by(lines.lines().count() as u64);
                tracing::warn!(bucket = &*source.0, %cause, "the target bucket refused an access log");
            }
        }
    }
    let Some(path) = service.config.access_log.file.clone().filter(|_| !pending.file.is_empty()) else {
        return Ok(());
    };
    // Opened anew each time, so that rotating it takes no signal.
    let append = move || {
        std::fs::OpenOptions::new()
            .append(true)
            .create(true)
            .mode(0o640)
            .open(path)?
            .write_all(pending.file.as_bytes())
    };
    tokio::task::spawn_blocking(append).await.map_err(S3Error::internal)?.map_err(S3Error::internal)
}

async fn store(service: &Arc<Service>, source: &BucketName, day: i64, lines: &str) -> Result<()> {
    let (catalog, now) = (service.catalog.snapshot(), Timestamp::now());
    let Some((bucket, logging)) =
        catalog.bucket(source).and_then(|bucket| Some((bucket, bucket.settings.logging.as_ref()?)))
    else {
        return Ok(());
    };
    let time = if logging.partition == Some(DateSource::EventTime) { clamped(day * 86_400, 0) } else { now };
    let partition = logging.partition.map(|_| {
        format!(
            "{}/{}/{source}/{}/",
            bucket.owner,
            ops::bucket::region(service, bucket),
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
    let permit = requester
        .place(Action::PUT_OBJECT, &BucketName::new(&logging.target)?, &ObjectKey::new(&key)?, None)
        .await?;
    let grants = logging.grants.iter().copied().chain([Grant::full_control(bucket.owner)]).collect();
    let attributes = Attributes {
        headers: vec![(StoredHeader::ContentType, "text/plain".to_owned())],
        ..Attributes::default()
    };
    let mut bytes = Bytes::copy_from_slice(lines.as_bytes());
    let mut body = Upload::new(&mut bytes, Claims { length: Some(lines.len() as u64), ..Claims::default() })?;
    object::put(
        service,
        &permit,
        &mut body,
        NewObject { attributes, acl: Some(AclRequest::Grants(grants)) },
        Default::default(),
    )
    .await
    .map(drop)
}
