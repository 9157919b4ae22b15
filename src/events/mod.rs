//! Delivering events to the targets that the admin has configured, at least once.

mod message;
mod nats;
mod sink;

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

pub use self::message::{Occurrence, sequence, test_message};
pub use self::sink::Poster;
use self::sink::Sink;
use crate::config::{Config, TargetConfig};
use crate::model::identity::AccountId;
use crate::model::{Result, S3Error};
use crate::queue::{self, Queue};
use crate::record::metrics;

/// How long events gather before they are sent.
const GATHER: Duration = Duration::from_millis(100);
/// How often those that still wait are synced. Most have been delivered by then, and never reach the disk.
const SYNC: Duration = Duration::from_millis(900);
const FIRST_BACKOFF: Duration = Duration::from_millis(200);
const LONGEST_BACKOFF: Duration = Duration::from_secs(10);
/// How often the queues of gateways that have ended are looked for.
const ADOPT: Duration = Duration::from_secs(2);

struct Target {
    config: TargetConfig,
    queue: Arc<Queue>,
    sink: tokio::sync::Mutex<Sink>,
}

/// The targets, by ARN.
#[derive(Default)]
pub struct Events(BTreeMap<String, Arc<Target>>);

impl Events {
    /// A target that `previous` had keeps its queue.
    pub fn open(config: &Config, previous: Option<&Self>) -> Result<Self, String> {
        let open = |target: &TargetConfig| {
            let kept =
                previous.and_then(|previous| previous.0.values().find(|old| old.config.name == target.name));
            let dir = config.state.join("events").join(&target.name);
            let queue = match kept {
                Some(old) => old.queue.clone(),
                None => {
                    Queue::open(&dir, &target.name).map_err(|error| format!("{}: {error}", dir.display()))?
                }
            };
            queue.set_capacity(target.queue);
            Ok((
                target.arn.clone(),
                Arc::new(Target { config: target.clone(), queue, sink: Sink::new(target)?.into() }),
            ))
        };
        config.targets.iter().map(open).collect::<Result<_, String>>().map(Self)
    }

    /// The queue of a target that this account may use.
    pub fn queue(&self, arn: &str, account: AccountId) -> Option<&Arc<Queue>> {
        self.0.get(arn).filter(|target| target.config.accounts.contains(&account)).map(|target| &target.queue)
    }

    /// Starts delivering, until these targets are dropped.
    pub fn start(&self) {
        for target in self.0.values() {
            tokio::spawn(deliver_forever(Arc::downgrade(target)));
            tokio::spawn(sync_forever(target.queue.clone(), Arc::downgrade(target)));
        }
    }
}

/// The last sync comes after the target has gone.
async fn sync_forever(queue: Arc<Queue>, target: Weak<Target>) {
    while let Some(name) = target.upgrade().map(|target| target.config.name.clone()) {
        tokio::time::sleep(SYNC).await;
        let queue = queue.clone();
        if !queue.is_empty()
            && let Ok(Err(cause)) = tokio::task::spawn_blocking(move || queue.sync()).await
        {
            tracing::warn!(target = name, %cause, "cannot sync the queue of events");
        }
    }
}

async fn deliver_forever(target: Weak<Target>) {
    let (mut backoff, mut adopted) = (FIRST_BACKOFF, tokio::time::Instant::now());
    while let Some(target) = target.upgrade() {
        if adopted.elapsed() > ADOPT {
            let queue = target.queue.clone();
            if let Ok(Err(cause)) = tokio::task::spawn_blocking(move || queue.adopt()).await {
                tracing::warn!(target = target.config.name, %cause, "cannot take over another gateway's events");
            }
            adopted = tokio::time::Instant::now();
        }
        let pause = match deliver_oldest(&target).await {
            Ok(more) => {
                backoff = FIRST_BACKOFF;
                if more { Duration::ZERO } else { GATHER }
            }
            Err(cause) => {
                metrics().events.with_label_values(&[&target.config.name, "failed"]).inc();
                if backoff == FIRST_BACKOFF {
                    tracing::warn!(target = target.config.name, %cause, "cannot deliver events; they are kept and tried again");
                }
                backoff = (backoff * 2).min(LONGEST_BACKOFF);
                backoff.mul_f32(0.5 + fastrand::f32() / 2.0)
            }
        };
        drop(target);
        tokio::time::sleep(pause).await;
    }
}

/// Sends the oldest file of events. `true` if more are waiting behind it.
async fn deliver_oldest(target: &Target) -> Result<bool> {
    let mut progress = target.queue.delivering.lock().await;
    if target.queue.is_empty() {
        return Ok(false);
    }
    let queue = target.queue.clone();
    let text =
        tokio::task::spawn_blocking(move || queue.oldest_unsynced()).await.map_err(S3Error::internal)??;
    let lines = queue::lines(&text);
    let mut sink = target.sink.lock().await;
    while let rest @ [_, ..] = lines.get(*progress..).unwrap_or_default() {
        let sent = sink.send(rest).await?;
        metrics().events.with_label_values(&[&target.config.name, "delivered"]).inc_by(sent as u64);
        *progress += sent;
    }
    let queue = target.queue.clone();
    let more =
        tokio::task::spawn_blocking(move || queue.drop_oldest()).await.map_err(S3Error::internal)??;
    *progress = 0;
    Ok(more)
}
