//! Keeping in step with the other gateways: their changes, their invalidations, and the lease on the shared jobs.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::{Complaints, Current, TICK};
use crate::backend::cache::Invalidation;
use crate::catalog::{Duty, LEASE, blocking};
use crate::model::{Result, S3Error};
use crate::ops::Service;
use crate::record::metrics;

/// How long invalidations gather before they are sent.
const GATHER: Duration = Duration::from_millis(20);

#[derive(Clone, Copy)]
enum Lease {
    Until(Option<Instant>),
    Resigned,
}

static HELD: Mutex<Lease> = Mutex::new(Lease::Until(None));
/// Held across a claim or a release, so that no claim lands after the release.
static ASKING: Mutex<()> = Mutex::new(());

/// Whether the shared jobs may take another step here.
pub fn is_leader() -> bool {
    matches!(*HELD.lock(), Lease::Until(Some(end)) if Instant::now() < end)
}

fn renew(service: &Service) -> Result<()> {
    let (_turn, asked) = (ASKING.lock(), Instant::now());
    if !matches!(*HELD.lock(), Lease::Resigned) {
        // Counted from before the question, and cut short, so that it ends here before it does in the store.
        let until = service.catalog.store.claim(Duty::Jobs)?.then(|| asked + LEASE - TICK * 2);
        *HELD.lock() = Lease::Until(until);
    }
    Ok(())
}

pub async fn hold_lease(current: Current) {
    let mut complaints = Complaints::default();
    loop {
        let service = current.load_full();
        complaints.note("cannot renew the lease on the shared jobs", blocking(move || renew(&service)).await);
        metrics().leader.set(is_leader().into());
        tokio::time::sleep(TICK).await;
    }
}

pub async fn release_lease(service: Arc<Service>) {
    metrics().leader.set(0);
    let release = move || {
        let _turn = ASKING.lock();
        if let Lease::Until(Some(_)) = std::mem::replace(&mut *HELD.lock(), Lease::Resigned) {
            service.catalog.store.release(Duty::Jobs);
        }
    };
    let _ = tokio::task::spawn_blocking(release).await;
}

/// Picks up what the others change.
pub async fn follow(current: Current) {
    let (mut complaints, mut seen) = (Complaints::default(), None);
    loop {
        let service = current.load_full();
        let outcome =
            async { service.catalog.refresh().await.and(receive_invalidations(&service, &mut seen).await) }
                .await;
        let failed = complaints.note("cannot read the catalog; the last good state stays in force", outcome);
        let catalog = service.catalog.clone();
        drop(service);
        catalog.next_look(failed).await;
    }
}

async fn receive_invalidations(service: &Service, seen: &mut Option<i64>) -> Result<()> {
    let (Some(cache), Some(database), after) = (&service.cache, service.catalog.database.clone(), *seen)
    else {
        return Ok(());
    };
    let (bodies, last) = blocking(move || database.invalidations(after)).await?;
    // What is lost, or is of a kind that a later release has added, could have been anything.
    let read = |bodies: Vec<String>| {
        bodies.iter().map(|body| serde_json::from_str(body).ok()).collect::<Option<Vec<Vec<_>>>>()
    };
    for invalidation in bodies.and_then(read).map_or(vec![Invalidation::Everything], |all| all.concat()) {
        cache.apply(invalidation).await?;
    }
    *seen = Some(last);
    Ok(())
}

pub async fn send_invalidations(service: &Service) -> Result<()> {
    let (Some(cache), Some(database)) = (&service.cache, service.catalog.database.clone()) else {
        return Ok(());
    };
    let batch = cache.outbox.take();
    if batch.is_empty() {
        return Ok(());
    }
    let body = serde_json::to_string(&batch).map_err(S3Error::internal)?;
    blocking(move || database.send_invalidation(&body)).await.inspect_err(|_| cache.outbox.add(batch))
}

pub async fn share_invalidations(current: Current) {
    let mut complaints = Complaints::default();
    loop {
        match current.load_full().cache.clone() {
            Some(cache) => drop(tokio::time::timeout(TICK, cache.outbox.filled.notified()).await),
            None => tokio::time::sleep(TICK).await,
        }
        let failed = complaints.note(
            "cannot tell the other gateways what to drop; it is kept",
            send_invalidations(&current.load_full()).await,
        );
        tokio::time::sleep(if failed { TICK / 4 } else { GATHER }).await;
    }
}
