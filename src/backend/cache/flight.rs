//! Asking the origin about a key, once for all who want to know at the same time.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use tokio::sync::watch;

use super::Cached;
use super::fill::Filler;
use super::freshness::Freshness;
use super::store::{Body, Entry, Key, SLICE, State};
use crate::backend::{Extent, Want};
use crate::model::condition::ByteRange;
use crate::model::time::Timestamp;
use crate::model::{Result, S3Error};

pub struct Flight {
    outcome: watch::Sender<Option<Result<Arc<Entry>>>>,
    /// Set by a write, after which this flight's answer is for those already waiting and nobody else.
    overtaken: AtomicBool,
}

impl Flight {
    pub fn overtake(&self) {
        self.overtaken.store(true, Ordering::SeqCst);
    }

    pub fn is_overtaken(&self) -> bool {
        self.overtaken.load(Ordering::SeqCst)
    }

    pub async fn landed(&self) -> Result<Arc<Entry>> {
        let outcome =
            self.outcome.subscribe().wait_for(Option::is_some).await.ok().and_then(|outcome| outcome.clone());
        outcome.unwrap_or_else(|| Err(S3Error::internal("a fetch ended without an answer")))
    }
}

/// What a flight does.
pub enum Errand {
    /// Looks on the disk tier, and asks the origin only if it has nothing.
    Find,
    Revalidate(Arc<Entry>),
}

/// The whole slices that cover an extent. Where a suffix starts is not known before the size is.
fn in_slices(extent: Extent) -> Extent {
    match extent {
        Extent::Range(ByteRange::Between(first, last)) => Extent::Range(ByteRange::Between(
            first - first % SLICE,
            (last | (SLICE - 1)).min(i64::MAX as u64),
        )),
        Extent::Range(ByteRange::From(first)) => Extent::Range(ByteRange::From(first - first % SLICE)),
        Extent::Whole => Extent::Whole,
        _ => Extent::Nothing,
    }
}

impl Cached {
    /// Joins the key's flight, or starts one. It runs as a task of its own, so no one client's leaving ends it.
    pub(super) fn fly(&self, key: &Key, errand: Errand, extent: Extent, tags: bool) -> Arc<Flight> {
        let mut flights = self.store.flights.lock();
        if let Some(flight) = flights.get(key) {
            return flight.clone();
        }
        let flight =
            Arc::new(Flight { outcome: watch::Sender::new(None), overtaken: AtomicBool::new(false) });
        flights.insert(key.clone(), flight.clone());
        let (cached, key, own) = (self.clone(), key.clone(), flight.clone());
        tokio::spawn(async move {
            let outcome = cached
                .run(&key, errand, Want { extent: in_slices(extent), tags, ..Want::default() }, &own)
                .await;
            let mut flights = cached.store.flights.lock();
            if !own.is_overtaken() {
                outcome.iter().for_each(|entry| cached.store.remember(&key, entry.clone()));
                flights.remove(&key);
            }
            own.outcome.send_replace(Some(outcome));
        });
        flight
    }

    async fn run(
        &self,
        key: &Key,
        errand: Errand,
        mut want: Want<'_>,
        flight: &Arc<Flight>,
    ) -> Result<Arc<Entry>> {
        let known = match errand {
            Errand::Find => match self.store.entry(key).or(self.store.recall(key).await) {
                Some(entry) => return Ok(entry),
                None => None,
            },
            Errand::Revalidate(entry) => {
                if let State::Present(_, body) = &entry.state {
                    Some(body.clone())
                } else {
                    None
                }
            }
        };
        if known.is_some() {
            want.extent = Extent::Nothing;
        }
        let object = self.inner.open(&key.id, want).await?;
        let (settings, fetched) = (&self.store.settings, Timestamp::now());
        let briefly = Freshness { fresh: settings.negative_ttl, ..Freshness::default() };
        let (state, freshness) = match object.map(|object| {
            (
                Freshness::of(&object.info.attributes, settings, fetched).filter(|_| object.info.is_plain()),
                object,
            )
        }) {
            None => (State::Absent, briefly),
            Some((None, _)) => (State::Uncacheable, Freshness { fresh: settings.ttl, ..briefly }),
            Some((Some(freshness), object)) => {
                let same = known
                    .clone()
                    .filter(|body| (&body.etag, body.size) == (&object.info.etag, object.info.size));
                let body = same.unwrap_or_else(|| Body::new(&object.info));
                if let Some(range) = want.extent.resolve(body.size).filter(|range| !range.is_empty()) {
                    let filler = Filler { cached: self.clone(), key: key.clone(), body: body.clone() };
                    filler.adopt(object.content, range.start / SLICE..range.end.div_ceil(SLICE));
                }
                (State::Present(object.info, body), freshness)
            }
        };
        if let Some(old) =
            known.filter(|old| !matches!(&state, State::Present(_, body) if Arc::ptr_eq(body, old)))
        {
            self.store.discard(&old);
        }
        let entry = Arc::new(Entry { state, fetched, freshness });
        self.store.describe(key, &entry, flight.clone()).await;
        Ok(entry)
    }
}
