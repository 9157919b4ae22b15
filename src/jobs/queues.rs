//! Works through the buckets' queues, each in order. A task stays until it has succeeded or never can.

use std::sync::Arc;
use std::time::Duration;

use super::{Complaints, Current, TICK, reports};
use crate::access::{self, Place};
use crate::catalog::{Bucket, blocking};
use crate::model::version::VersionId;
use crate::model::{BucketName, ObjectKey, Result};
use crate::ops::work::Task;
use crate::ops::{Service, replication, tiering};
use crate::queue::{self, Queue};

const LONGEST_BACKOFF: Duration = Duration::from_secs(10);
/// How long rows of a journal gather, so that its files are not too small.
const GATHER: Duration = Duration::from_secs(1);

pub async fn drain_forever(current: Current) {
    let mut complaints = Complaints::default();
    loop {
        let work = current.load().work.clone();
        let recovering = work.clone();
        complaints.note("cannot read the queues", blocking(move || Ok(recovering.recover()?)).await);
        for _ in 0..4 {
            for (bucket, queue) in
                work.waiting().into_iter().filter(|(_, queue)| queue.delivering.try_lock().is_ok())
            {
                tokio::spawn(drain(current.clone(), bucket, queue));
            }
            tokio::time::sleep(TICK / 4).await;
        }
    }
}

async fn drain(current: Current, bucket: BucketName, queue: Arc<Queue>) {
    let Ok(mut progress) = queue.delivering.try_lock() else { return };
    let (mut complaints, mut backoff, complaint) = (
        Complaints::default(),
        TICK / 4,
        format!("the work of the bucket {bucket} is held up; it is kept and tried again"),
    );
    while !queue.is_empty() {
        let failed =
            complaints.note(&complaint, oldest(&current.load_full(), &bucket, &queue, &mut progress).await);
        backoff = if failed { (backoff * 2).min(LONGEST_BACKOFF) } else { TICK / 4 };
        if failed {
            tokio::time::sleep(backoff).await;
        }
    }
}

/// Does the tasks in the oldest file, from the one at `progress`.
async fn oldest(
    service: &Arc<Service>,
    name: &BucketName,
    queue: &Arc<Queue>,
    progress: &mut usize,
) -> Result<()> {
    let reading = queue.clone();
    let text = blocking(move || Ok(reading.oldest()?)).await?;
    let (bucket, mut rows) = (service.existing(&service.catalog.snapshot(), name).await?, Vec::new());
    for (line, bucket) in queue::lines(&text).into_iter().skip(*progress).zip(bucket.iter().cycle()) {
        match serde_json::from_str(line) {
            Ok(Task::Journal(row)) => rows.push(row),
            Ok(task) => {
                unless_hopeless(name, perform(service, bucket.clone(), task).await)?;
                *progress += 1;
            }
            Err(cause) => {
                tracing::error!(%cause, bucket = &**name, "a queued task cannot be read, and is dropped")
            }
        }
    }
    if let Some(bucket) = bucket.filter(|_| !rows.is_empty()) {
        // Whatever keeps the table from being written, it can be mended, and the rows must last until then.
        reports::journal::append(service, &bucket, &rows).await?;
    }
    let dropping = queue.clone();
    let more = blocking(move || Ok(dropping.drop_oldest()?)).await?;
    *progress = 0;
    if !more && !rows.is_empty() {
        tokio::time::sleep(GATHER).await;
    }
    Ok(())
}

fn unless_hopeless(bucket: &BucketName, outcome: Result<()>) -> Result<()> {
    match outcome {
        Err(cause)
            if cause.code().status() <= 501 && cause.code() != crate::model::Code::OperationAborted =>
        {
            tracing::warn!(%cause, bucket = &**bucket, "a queued task is given up");
            Ok(())
        }
        outcome => outcome,
    }
}

async fn perform(service: &Arc<Service>, bucket: Arc<Bucket>, task: Task) -> Result<()> {
    match task {
        Task::Replicate { key, version } => {
            replication::version(service, bucket, &key, &version, false).await
        }
        Task::ReplicateTags { key, version } => {
            replication::version(service, bucket, &key, &version, true).await
        }
        Task::ReplicateMarker { key, version } => replication::marker(service, bucket, &key, &version).await,
        Task::Settle { key, version } => {
            let place =
                Place { bucket, key: ObjectKey::new(&key)?, version: Some(VersionId::new(&version)?) };
            tiering::settle(service, &access::for_own_work(place)).await
        }
        Task::Journal(_) => Ok(()),
    }
}
