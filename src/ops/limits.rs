//! Rate limits and quotas. Each gateway counts for itself.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::Service;
use crate::access::Place;
use crate::backend::{ObjectId, Want};
use crate::catalog::Bucket;
use crate::config::{Config, Quota};
use crate::model::identity::AccountId;
use crate::model::listing::ListQuery;
use crate::model::multipart::MAX_PARTS;
use crate::model::upload::Allowance;

use crate::model::{BucketName, Code, Result};

/// How long a count stands before the bucket is counted again, for the sake of what others change.
const RECOUNT: Duration = Duration::from_secs(300);

/// A rate, with a burst of one second's worth: the generic cell rate algorithm.
struct Rate {
    spacing: u64,
    /// When the next request would be due if they came evenly, in nanoseconds since `Limits::start`.
    due: AtomicU64,
}

#[derive(Clone, Copy, Default)]
struct Amount {
    bytes: u64,
    objects: u64,
}

#[derive(Default)]
struct Usage {
    /// Never less than the truth: writes add to it, and only a count takes away.
    stored: Amount,
    in_flight: Amount,
    /// All that writes have ever added, so that a count can allow for those that finished while it ran.
    added: Amount,
}

struct Meter {
    quota: Quota,
    usage: Mutex<Usage>,
    /// When the last count ended, and how long it took.
    counted: tokio::sync::Mutex<Option<(Instant, Duration)>>,
}

pub struct Limits {
    start: Instant,
    accounts: HashMap<AccountId, Rate>,
    buckets: HashMap<BucketName, Rate>,
    meters: HashMap<BucketName, Arc<Meter>>,
}

impl Limits {
    pub fn new(config: &Config) -> Self {
        let rate = |per_second: std::num::NonZeroU32| Rate {
            spacing: 1_000_000_000 / u64::from(per_second.get()),
            due: AtomicU64::new(0),
        };
        let meter = |quota| Arc::new(Meter { quota, usage: Mutex::default(), counted: None.into() });
        Self {
            start: Instant::now(),
            accounts: config
                .accounts
                .iter()
                .filter_map(|(account, _)| Some((account.id, rate(account.requests_per_second?))))
                .collect(),
            buckets: config
                .buckets
                .iter()
                .filter_map(|(name, bucket)| Some((name.clone(), rate(bucket.requests_per_second?))))
                .collect(),
            meters: config
                .buckets
                .iter()
                .filter(|(_, bucket)| bucket.quota != Quota::default())
                .map(|(name, bucket)| (name.clone(), meter(bucket.quota)))
                .collect(),
        }
    }

    /// Counts a request against its caller's account and its bucket.
    pub fn admit(&self, account: Option<AccountId>, bucket: Option<&BucketName>) -> Result<()> {
        for rate in account
            .and_then(|id| self.accounts.get(&id))
            .into_iter()
            .chain(bucket.and_then(|name| self.buckets.get(name)))
        {
            let now = self.start.elapsed().as_nanos() as u64;
            let take =
                |due: u64| Some(due.max(now) + rate.spacing).filter(|next| *next <= now + 1_000_000_000);
            rate.due
                .fetch_update(Ordering::Relaxed, Ordering::Relaxed, take)
                .map_err(|_| Code::SlowDown.error().because("a rate limit"))?;
        }
        Ok(())
    }
}

/// Room that is held for a write under way. It counts as used once dropped, whether or not the write succeeded.
#[derive(Default)]
pub(super) struct Reservation {
    held: Option<(Arc<Meter>, Amount)>,
    /// For a body of unknown length, which takes its room as it arrives.
    pub allowance: Option<Allowance>,
    /// What that has taken.
    taken: Arc<AtomicU64>,
}

impl Drop for Reservation {
    fn drop(&mut self) {
        if let Some((meter, amount)) = &self.held {
            let amount = Amount { bytes: amount.bytes + self.taken.load(Ordering::Relaxed), ..*amount };
            let usage = &mut *meter.usage.lock();
            usage.in_flight = Amount {
                bytes: usage.in_flight.bytes - amount.bytes,
                objects: usage.in_flight.objects - amount.objects,
            };
            for total in [&mut usage.stored, &mut usage.added] {
                *total =
                    Amount { bytes: total.bytes + amount.bytes, objects: total.objects + amount.objects };
            }
        }
    }
}

impl Meter {
    /// Holds `wanted` if it fits once `freed` has gone.
    fn hold(&self, wanted: Amount, freed: Amount) -> bool {
        let mut usage = self.usage.lock();
        let left = |limit: Option<u64>, of: fn(Amount) -> u64| {
            let taken = (of(usage.stored) + of(usage.in_flight)).saturating_sub(of(freed));
            limit.map_or(Some(u64::MAX), |limit| limit.saturating_sub(taken).checked_sub(of(wanted)))
        };
        if left(self.quota.max_objects, |amount| amount.objects)
            .and(left(self.quota.max_bytes, |amount| amount.bytes))
            .is_none()
        {
            return false;
        }
        usage.in_flight = Amount {
            bytes: usage.in_flight.bytes + wanted.bytes,
            objects: usage.in_flight.objects + wanted.objects,
        };
        true
    }

    /// Counts the bucket if `is_due` says so of the last count's age and duration.
    async fn count_if(
        &self,
        service: &Service,
        bucket: &Bucket,
        is_due: impl Fn(Duration, Duration) -> bool,
    ) -> Result<()> {
        let mut counted = self.counted.lock().await;
        if counted.is_none_or(|(ended, took)| is_due(ended.elapsed(), took)) {
            let (started, before) = (Instant::now(), self.usage.lock().added);
            let found = count(service, bucket).await?;
            let usage = &mut *self.usage.lock();
            usage.stored = Amount {
                bytes: found.bytes + usage.added.bytes - before.bytes,
                objects: found.objects + usage.added.objects - before.objects,
            };
            *counted = Some((Instant::now(), started.elapsed()));
        }
        Ok(())
    }
}

/// Every part of an unfinished upload, and then every version. One that completes meanwhile is thus never missed.
async fn count(service: &Service, bucket: &Bucket) -> Result<Amount> {
    let (backend, mut total) = (service.backend(bucket)?, Amount::default());
    let (mut query, mut upload) =
        (ListQuery { limit: ListQuery::MAX_LIMIT, ..ListQuery::default() }, None::<String>);
    loop {
        let page = backend.uploads().list(&bucket.source, &query, upload.as_deref()).await?;
        for (_, pending) in &page.entries {
            match backend
                .uploads()
                .parts(
                    &ObjectId::new(bucket.source.clone(), pending.key.clone()),
                    &pending.id,
                    0,
                    MAX_PARTS.into(),
                )
                .await
            {
                Err(error) if error.code() == Code::NoSuchUpload => {}
                parts => total.bytes += parts?.iter().map(|part| part.size).sum::<u64>(),
            }
        }
        let Some((key, last)) = page.next_marker().zip(page.resume_entry()) else { break };
        (query.after, upload) = (key.to_owned(), Some(last.id.clone()));
    }
    let mut walk = super::list::Walk::new("", true);
    while let Some(page) = walk.next(service, bucket).await? {
        for (_, info) in page.iter().filter(|(_, info)| !info.is_marker) {
            total = Amount { bytes: total.bytes + info.size, objects: total.objects + 1 };
        }
    }
    Ok(total)
}

/// Holds room for `bytes` more, and for an object if the write `creates` one.
pub(super) async fn reserve(
    service: &Service,
    place: &Place,
    bytes: Option<u64>,
    creates: bool,
) -> Result<Reservation> {
    let Some(meter) = service.limits.meters.get(&place.bucket.name) else {
        return Ok(Reservation::default());
    };
    let wanted = Amount { bytes: bytes.unwrap_or(0), objects: creates.into() };
    meter.count_if(service, &place.bucket, |age, _| age > RECOUNT).await?;
    let mut freed = Amount::default();
    if bytes.is_none() || !meter.hold(wanted, freed) {
        // The figure may be too high. A large bucket spends at most a tenth of the time being counted.
        meter
            .count_if(service, &place.bucket, |age, took| took < Duration::from_millis(50) || age > took * 10)
            .await?;
        let (backend, id) = service.locate(place)?;
        let replaced =
            if creates && id.versioning.is_none() { backend.open(&id, Want::default()).await? } else { None };
        freed = replaced.map_or(freed, |old| Amount { bytes: old.info.size, objects: 1 });
        if !meter.hold(wanted, freed) {
            return Err(Code::QuotaExceeded.into());
        }
    }
    let taken = Arc::<AtomicU64>::default();
    let (quota, tally) = (meter.clone(), taken.clone());
    let take = move |bytes| {
        quota
            .hold(Amount { bytes, objects: 0 }, freed)
            .then(|| tally.fetch_add(bytes, Ordering::Relaxed))
            .is_some()
    };
    Ok(Reservation {
        held: Some((meter.clone(), wanted)),
        allowance: bytes.is_none().then(|| Box::new(take) as Allowance),
        taken,
    })
}
