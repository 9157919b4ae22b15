//! Work that no request asks for. Each job goes through `ops`, as a request does.

mod access_logs;
pub mod lifecycle;

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use tokio::time::Instant;

use crate::catalog::POLL;
use crate::model::{Result, S3Error};
use crate::ops::Service;
use crate::record::ledger;

const TICK: Duration = Duration::from_secs(1);

/// Starts the jobs. Each round uses the service that is current then.
pub fn start(current: &Arc<ArcSwap<Service>>) {
    current.load().events.start();
    let complaint = "cannot read the catalog; the last good state stays in force";
    tokio::spawn(repeat(current.clone(), POLL, complaint, |service| async move {
        service.catalog.refresh().await
    }));
    tokio::spawn(repeat(
        current.clone(),
        ledger::INTERVAL,
        "cannot write the usage ledger; it is held in memory",
        save_ledger,
    ));
    let mut delivered = Instant::now();
    tokio::spawn(repeat(current.clone(), TICK / 4, "cannot deliver access logs", move |service| {
        let due = delivered.elapsed() >= service.config.access_log.interval;
        delivered = if due { Instant::now() } else { delivered };
        async move { access_logs::deliver(&service, due).await }
    }));
    let mut swept: Option<Instant> = None;
    tokio::spawn(repeat(current.clone(), TICK, "cannot apply lifecycle rules", move |service| {
        let due = swept.is_none_or(|swept| swept.elapsed() >= service.config.lifecycle.interval);
        swept = if due { Some(Instant::now()) } else { swept };
        async move { if due { lifecycle::apply(&service).await } else { Ok(()) } }
    }));
}

/// Writes out what is still in memory, once the last request has ended.
pub async fn finish(service: Arc<Service>) -> Result<()> {
    let logs = access_logs::deliver(&service, true).await;
    save_ledger(service).await.and(logs)
}

async fn save_ledger(service: Arc<Service>) -> Result<()> {
    Ok(tokio::task::spawn_blocking(move || ledger::save(&service.config.state))
        .await
        .map_err(S3Error::internal)??)
}

/// Runs a chore for ever, and logs each new way in which it fails.
async fn repeat<F>(
    current: Arc<ArcSwap<Service>>,
    pause: Duration,
    complaint: &str,
    mut chore: impl FnMut(Arc<Service>) -> F,
) where
    F: Future<Output = Result<()>>,
{
    let mut reported = None;
    loop {
        tokio::time::sleep(pause).await;
        let fault = chore(current.load_full()).await.err().map(|error| error.to_string());
        if let Some(cause) = fault.as_ref().filter(|_| fault != reported) {
            tracing::error!(cause, "{complaint}");
        }
        reported = fault;
    }
}
