//! The series of the buckets' own metrics configurations, which last for as long as those do.

use std::collections::BTreeMap;

use parking_lot::Mutex;
use prometheus::core::Collector;
use prometheus::proto::MetricFamily;
use prometheus::{IntCounterVec, Opts};

use super::Record;
use crate::catalog::Snapshot;
use crate::model::BucketName;

/// Beyond this many, new series are not counted.
const MAX_SERIES: usize = 20_000;
const NAMES: [(&str, &str); 3] = [
    ("bucketgate_bucket_requests_total", "Requests that a bucket's metrics configuration covers."),
    ("bucketgate_bucket_received_bytes_total", "Bytes of their bodies."),
    ("bucketgate_bucket_sent_bytes_total", "Bytes of their answers."),
];

/// The bucket, the configuration's id, the operation and the status.
type Labels = (BucketName, String, &'static str, u16);

static SERIES: Mutex<BTreeMap<Labels, [u64; 3]>> = Mutex::new(BTreeMap::new());

pub(super) fn count(record: &Record) {
    for (bucket, id) in record.bucket.iter().cycle().zip(&record.filters) {
        let (mut series, labels) =
            (SERIES.lock(), (bucket.clone(), id.clone(), record.operation(), record.status));
        if series.len() < MAX_SERIES || series.contains_key(&labels) {
            series
                .entry(labels)
                .or_default()
                .iter_mut()
                .zip([1, record.bytes_in, record.bytes_out])
                .for_each(|(sum, more)| *sum += more);
        }
    }
}

pub(super) fn collect(catalog: &Snapshot) -> prometheus::Result<Vec<MetricFamily>> {
    let (mut series, mut families) = (SERIES.lock(), Vec::new());
    series.retain(|(bucket, id, ..), _| {
        catalog.bucket(bucket).is_some_and(|bucket| bucket.settings.metrics.contains_key(id))
    });
    for (at, (name, help)) in NAMES.into_iter().enumerate().filter(|_| !series.is_empty()) {
        let counters =
            IntCounterVec::new(Opts::new(name, help), &["bucket", "filter", "operation", "status"])?;
        for ((bucket, id, operation, status), sums) in series.iter() {
            counters.with_label_values(&[&**bucket, id, operation, &status.to_string()]).inc_by(sums[at]);
        }
        families.extend(counters.collect());
    }
    Ok(families)
}
