//! What this gateway has dropped from its cache, on its way to the others of a fleet.

use std::collections::HashSet;
use std::sync::Arc;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::Notify;

/// Beyond this many the others are told to drop everything.
const MAX_WAITING: usize = 10_000;

#[derive(Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Invalidation {
    /// The backend, the source and the key.
    Key(Arc<str>, Arc<str>, String),
    Prefix(Arc<str>, Arc<str>, String),
    Everything,
}

#[derive(Default)]
pub struct Outbox {
    waiting: Mutex<HashSet<Invalidation>>,
    pub filled: Notify,
}

impl Outbox {
    pub fn add(&self, more: impl IntoIterator<Item = Invalidation>) {
        let mut waiting = self.waiting.lock();
        waiting.extend(more);
        if waiting.len() > MAX_WAITING {
            *waiting = [Invalidation::Everything].into();
        }
        self.filled.notify_one();
    }

    pub fn take(&self) -> Vec<Invalidation> {
        self.waiting.lock().drain().collect()
    }
}
