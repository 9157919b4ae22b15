//! Work that no request asks for. Each job goes through `ops`, as a request does.

mod access_logs;
mod fleet;
pub mod lifecycle;
mod queues;
pub mod reports;

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use tokio::task::JoinSet;
use tokio::time::Instant;

use crate::catalog::blocking;
use crate::model::Result;
use crate::ops::Service;
use crate::record::{ledger, metrics};

const TICK: Duration = Duration::from_secs(1);
const BACKEND_CHECK: Duration = Duration::from_secs(10);

type Current = Arc<ArcSwap<Service>>;

/// The running jobs. Each round of each uses the service that is current then.
pub struct Jobs {
    current: Current,
    /// Those that one gateway at a time runs, and the one that holds their lease.
    led: JoinSet<()>,
    resigning: JoinSet<()>,
}

impl Jobs {
    pub fn start(current: &Current) -> Self {
        let service = current.load();
        service.events.start();
        tokio::spawn(fleet::follow(current.clone()));
        tokio::spawn(queues::drain_forever(current.clone()));
        if service.catalog.database.is_some() {
            tokio::spawn(fleet::share_invalidations(current.clone()));
        }
        let ledger_complaint = "cannot write the usage ledger; it is held in memory";
        tokio::spawn(repeat(current.clone(), ledger::INTERVAL, ledger_complaint, save_ledger));
        let mut delivered = Instant::now();
        tokio::spawn(repeat(current.clone(), TICK / 4, "cannot deliver access logs", move |service| {
            let due = delivered.elapsed() >= service.config.access_log.interval;
            delivered = if due { Instant::now() } else { delivered };
            async move { access_logs::deliver(&service, due).await }
        }));
        if service.config.admin_listen.is_some() {
            tokio::spawn(watch_backends(current.clone()));
        }
        let mut jobs = Self { current: current.clone(), led: JoinSet::new(), resigning: JoinSet::new() };
        jobs.led.spawn(fleet::hold_lease(current.clone()));
        jobs.lead(
            "cannot apply lifecycle rules",
            |service| service.config.lifecycle.interval,
            |service| async move { lifecycle::apply(&service).await },
        );
        jobs.lead(
            "cannot write a report",
            |service| service.config.lifecycle.interval,
            |service| async move { reports::write_all(&service, false).await },
        );
        jobs
    }

    /// Runs a chore at its interval, while this gateway has the lease.
    fn lead<F>(
        &mut self,
        complaint: &'static str,
        interval: fn(&Service) -> Duration,
        chore: fn(Arc<Service>) -> F,
    ) where
        F: Future<Output = Result<()>> + Send + 'static,
    {
        let mut last: Option<Instant> = None;
        self.led.spawn(repeat(self.current.clone(), TICK, complaint, move |service| {
            let due = fleet::is_leader() && last.is_none_or(|last| last.elapsed() >= interval(&service));
            last = if due { Some(Instant::now()) } else { last };
            async move { if due { chore(service).await } else { Ok(()) } }
        }));
    }

    /// Leaves to another gateway the jobs that only one may run.
    pub fn resign(&mut self) {
        self.led.abort_all();
        self.resigning.spawn(fleet::release_lease(self.current.load_full()));
    }

    /// Writes out what is still in memory, once the last request has ended.
    pub async fn finish(self) -> Result<()> {
        let service = self.current.load_full();
        let logs = access_logs::deliver(&service, true).await;
        self.resigning.join_all().await;
        let shared = fleet::send_invalidations(&service).await;
        let queued = blocking(|| Ok(crate::queue::sync_all()?)).await;
        save_ledger(service).await.and(logs).and(shared).and(queued)
    }
}

async fn save_ledger(service: Arc<Service>) -> Result<()> {
    blocking(move || ledger::save(&*service.catalog.store)).await
}

async fn watch_backends(current: Current) {
    let mut first = true;
    loop {
        let service = current.load_full();
        let faults = if std::mem::take(&mut first) { Vec::new() } else { service.faults().await };
        metrics().backend_up.reset();
        for name in service.config.backends.keys() {
            metrics()
                .backend_up
                .with_label_values(&[name])
                .set(faults.iter().all(|(failed, _)| *failed != &**name).into());
        }
        drop(faults);
        drop(service);
        tokio::time::sleep(BACKEND_CHECK).await;
    }
}

/// Logs each new way in which a chore fails.
#[derive(Default)]
struct Complaints(Option<String>);

impl Complaints {
    /// Gives whether it failed.
    fn note(&mut self, complaint: &str, outcome: Result<()>) -> bool {
        let fault = outcome.err().map(|error| error.to_string());
        if let Some(cause) = fault.as_ref().filter(|_| fault != self.0) {
            tracing::error!(cause, "{complaint}");
        }
        self.0 = fault;
        self.0.is_some()
    }
}

async fn repeat<F>(
    current: Current,
    pause: Duration,
    complaint: &str,
    mut chore: impl FnMut(Arc<Service>) -> F,
) where
    F: Future<Output = Result<()>>,
{
    let mut complaints = Complaints::default();
    loop {
        tokio::time::sleep(pause).await;
        complaints.note(complaint, chore(current.load_full()).await);
    }
}
