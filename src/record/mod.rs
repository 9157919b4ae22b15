//! What a finished request leaves behind. Nothing here blocks.

pub mod access_log;
mod filtered;
pub mod ledger;
pub mod log;
mod metrics;

use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use self::ledger::{Line, Totals};
pub use self::metrics::metrics;
use crate::auth::Signed;
use crate::catalog::Identity;
use crate::config::Config;
use crate::model::cache::CacheStatus;
use crate::model::identity::AccountId;
use crate::model::operation::Op;
use crate::model::provenance::RequestId;
use crate::model::tags::Tags;
use crate::model::time::Timestamp;
use crate::model::{BucketName, ObjectKey, S3Error};

/// A connection's TLS session.
pub struct Tls {
    pub version: String,
    pub cipher: String,
}

/// One request, filled in as it passes through. It counts as in flight until it is dropped.
pub struct Record {
    pub id: RequestId,
    pub time: Timestamp,
    started: Instant,
    counted: bool,
    pub client: Option<IpAddr>,
    pub tls: Option<Arc<Tls>>,
    pub op: Option<Op>,
    pub bucket: Option<BucketName>,
    pub key: Option<ObjectKey>,
    pub caller: Option<Arc<Identity>>,
    pub payer: Option<AccountId>,
    pub cache: Option<CacheStatus>,
    pub status: u16,
    pub error: Option<S3Error>,
    pub bytes_in: u64,
    pub bytes_out: u64,
    pub signed: Option<Signed>,
    /// The size and the version of the object that was read, written or deleted.
    pub object: Option<(Option<u64>, Option<String>)>,
    pub also: Vec<access_log::Also>,
    /// The object's tags, and the metrics configurations that cover the request, in a bucket that has any.
    pub tags: Tags,
    pub filters: Vec<String>,
    pub website: bool,
    /// The SOAP operation, if it is one.
    pub soap: Option<&'static str>,
    /// Present if the request goes in an access log.
    pub access_log: Option<Box<access_log::Details>>,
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
            tls: None,
            op: None,
            bucket: None,
            key: None,
            caller: None,
            payer: None,
            cache: None,
            status: 0,
            error: None,
            bytes_in: 0,
            bytes_out: 0,
            signed: None,
            object: None,
            also: Vec::new(),
            tags: Tags::default(),
            filters: Vec::new(),
            website: false,
            soap: None,
            access_log: None,
        }
    }

    /// For a request to the admin port that acts for a caller.
    pub fn count_after_all(&mut self) {
        metrics().in_flight.add((!std::mem::replace(&mut self.counted, true)).into());
    }

    pub fn elapsed(&self) -> Duration {
        self.started.elapsed()
    }

    fn operation(&self) -> &'static str {
        self.op.map_or("Unknown", |op| op.row().name)
    }

    /// Gives the line of the ledger that was charged.
    pub fn finish(mut self, config: &Config) -> Option<Line> {
        if !self.counted {
            return None;
        }
        let elapsed = self.elapsed();
        // Every SOAP fault is sent as a 500, whoever is at fault.
        self.status = self.soap.and(self.error.as_ref()).map_or(self.status, |error| error.code().status());
        metrics().count(&self, elapsed);
        filtered::count(&self);
        log::request(&self, elapsed, config.log);
        self.access_log.iter().for_each(|details| access_log::add(&self, details, elapsed));
        let (payer, op) = self.payer.zip(self.op).filter(|_| config.keeps_usage)?;
        let line =
            Line::new(payer, self.bucket.take(), op, self.time.checked_add(elapsed).unwrap_or(self.time));
        line.add(Totals { requests: 1, bytes_in: self.bytes_in, bytes_out: self.bytes_out });
        Some(line)
    }
}

impl Drop for Record {
    fn drop(&mut self) {
        metrics().in_flight.sub(self.counted.into());
    }
}
