//! What a change leaves to be done later. Each bucket has a durable queue for each kind of task, so that one that is
//! held up delays no other.

use std::collections::HashMap;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::model::{BucketName, Code, Result, S3Error};
use crate::queue::Queue;

const CAPACITY: u64 = 256 << 20;
const KINDS: [&str; 3] = ["replication", "tiering", "journal"];

/// This is a stored format.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Task {
    Replicate {
        key: String,
        version: String,
    },
    ReplicateTags {
        key: String,
        version: String,
    },
    ReplicateMarker {
        key: String,
        version: String,
    },
    Settle {
        key: String,
        version: String,
    },
    /// The columns of a row, by name.
    Journal(serde_json::Map<String, serde_json::Value>),
}

pub struct Work {
    dir: PathBuf,
    queues: Mutex<HashMap<(&'static str, BucketName), Arc<Queue>>>,
}

impl Work {
    pub fn new(dir: PathBuf) -> Self {
        Self { dir, queues: Mutex::default() }
    }

    fn queue(&self, kind: &'static str, bucket: &BucketName) -> io::Result<Arc<Queue>> {
        let (mut queues, name) = (self.queues.lock(), (kind, bucket.clone()));
        if let Some(queue) = queues.get(&name) {
            return Ok(queue.clone());
        }
        let queue = Queue::open(&self.dir.join(kind).join(&**bucket), kind)?;
        queue.set_capacity(CAPACITY);
        Ok(queues.entry(name).or_insert(queue).clone())
    }

    /// Refuses a change while what it would leave has no room to wait.
    pub(super) fn check_room(&self, bucket: &BucketName) -> Result<()> {
        let queues = self.queues.lock();
        match KINDS
            .into_iter()
            .find(|kind| queues.get(&(*kind, bucket.clone())).is_some_and(|queue| queue.is_full()))
        {
            Some(kind) => Err(Code::SlowDown.with(format!("The bucket's {kind} queue is full."))),
            None => Ok(()),
        }
    }

    pub fn is_replicating(&self, bucket: &BucketName) -> bool {
        self.queues.lock().get(&(KINDS[0], bucket.clone())).is_some_and(|queue| !queue.is_empty())
    }

    pub fn push(&self, bucket: &BucketName, task: &Task) -> Result<()> {
        let kind = match task {
            Task::Replicate { .. } | Task::ReplicateTags { .. } | Task::ReplicateMarker { .. } => KINDS[0],
            Task::Settle { .. } => KINDS[1],
            Task::Journal(_) => KINDS[2],
        };
        Ok(self
            .queue(kind, bucket)?
            .push((serde_json::to_string(task).map_err(S3Error::internal)? + "\n").as_bytes())?)
    }

    /// Takes up what earlier runs and gateways that have ended left, and syncs. Blocks.
    pub fn recover(&self) -> io::Result<()> {
        for kind in KINDS {
            let names = std::fs::read_dir(self.dir.join(kind))
                .into_iter()
                .flatten()
                .flatten()
                .map(|entry| entry.file_name());
            for bucket in names.filter_map(|name| BucketName::new(name.to_str()?).ok()) {
                self.queue(kind, &bucket).and_then(|queue| queue.adopt().and_then(|()| queue.sync()))?;
            }
        }
        Ok(())
    }

    pub fn waiting(&self) -> Vec<(BucketName, Arc<Queue>)> {
        self.queues
            .lock()
            .iter()
            .filter(|(_, queue)| !queue.is_empty())
            .map(|((_, bucket), queue)| (bucket.clone(), queue.clone()))
            .collect()
    }
}
