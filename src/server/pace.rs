//! How long a connection may keep us waiting.

use std::pin::pin;
use std::time::Duration;

use futures_util::future::poll_immediate;
use tokio::time::{Instant, timeout};

use crate::config::Limits;

/// The patience that one body has left. Waiting for the client uses it up, and bytes earn more.
pub struct Pace {
    pause: Duration,
    min_rate: u64,
    moved: u64,
    waited: Duration,
}

impl Pace {
    pub fn new(limits: &Limits) -> Self {
        Self { pause: limits.pause, min_rate: limits.min_rate, moved: 0, waited: Duration::ZERO }
    }

    pub fn moved(&mut self, bytes: usize) {
        self.moved += bytes as u64;
    }

    /// `None` if the client is too slow.
    pub async fn wait<T>(&mut self, step: impl Future<Output = T>) -> Option<T> {
        let mut step = pin!(step);
        if let Some(done) = poll_immediate(&mut step).await {
            return Some(done);
        }
        let earned = Duration::from_millis(self.moved.saturating_mul(1000) / self.min_rate);
        let (left, began) = ((self.pause + earned).saturating_sub(self.waited), Instant::now());
        let done = timeout(left.min(self.pause), step).await.ok();
        self.waited += began.elapsed();
        done
    }
}
