//! What a finished request leaves behind. Nothing here blocks.

pub mod log;
mod metrics;

use std::net::IpAddr;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, LazyLock};
use std::time::Instant;

pub use self::metrics::metrics;
use crate::catalog::Identity;
use crate::config::LogSettings;
use crate::model::operation::Op;
use crate::model::time::Timestamp;
use crate::model::{BucketName, ObjectKey, S3Error};

/// Sixteen hexadecimal digits, as Amazon's are.
#[derive(Clone, Copy)]
pub struct RequestId([u8; 16]);

impl RequestId {
    fn next() -> Self {
        static COUNTER: LazyLock<AtomicU64> = LazyLock::new(|| fastrand::u64(..).into());
        // An odd step visits every value before it repeats one.
        let number = COUNTER.fetch_add(0x9E37_79B9_7F4A_7C15, Ordering::Relaxed);
        let mut digits = crate::model::checksum::to_hex(&number.to_be_bytes());
        digits.make_ascii_uppercase();
        Self(digits)
    }

    pub fn as_str(&self) -> &str {
        std::str::from_utf8(&self.0).unwrap_or_default()
    }
}

/// One request, filled in as it passes through. It counts as in flight until it is dropped.
pub struct Record {
    pub id: RequestId,
    pub time: Timestamp,
    started: Instant,
    counted: bool,
    pub client: Option<IpAddr>,
    pub op: Option<Op>,
    pub bucket: Option<BucketName>,
    pub key: Option<ObjectKey>,
    pub caller: Option<Arc<Identity>>,
    pub status: u16,
    pub error: Option<S3Error>,
    pub bytes_in: u64,
    pub bytes_out: u64,
}

impl Record {
    /// A request that is not `counted`, such as a scrape of the metrics, leaves no trace.
    pub fn begin(client: Option<IpAddr>, counted: bool) -> Self {
        metrics().in_flight.add(counted.into());
        Self {
            counted,
            id: RequestId::next(),
            time: Timestamp::now(),
            started: Instant::now(),
            client,
            op: None,
            bucket: None,
            key: None,
            caller: None,
            status: 0,
            error: None,
            bytes_in: 0,
            bytes_out: 0,
        }
    }

    fn operation(&self) -> &'static str {
        self.op.map_or("Unknown", |op| op.row().name)
    }

    pub fn finish(self, settings: LogSettings) {
        if self.counted {
            let elapsed = self.started.elapsed();
            metrics().count(&self, elapsed);
            log::request(&self, elapsed, settings);
        }
    }
}

impl Drop for Record {
    fn drop(&mut self) {
        metrics().in_flight.sub(self.counted.into());
    }
}
