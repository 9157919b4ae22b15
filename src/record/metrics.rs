//! Prometheus metrics. No label takes a value that a client can invent.

use std::sync::{LazyLock, OnceLock};
use std::time::Duration;

use prometheus::core::Collector;
use prometheus::{
    Histogram, HistogramOpts, HistogramVec, IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Opts, Registry,
    TextEncoder,
};

use super::Record;
use crate::model::budget;
use crate::model::operation::TABLE;

const SECONDS: [f64; 14] =
    [0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.25, 1.0, 5.0, 30.0, 120.0];

pub fn metrics() -> &'static Metrics {
    static METRICS: LazyLock<Metrics> =
        LazyLock::new(|| Metrics::new().expect("the metrics' names are valid and distinct"));
    &METRICS
}

/// The series of one operation, looked up once.
struct Series {
    ok: IntCounter,
    duration: Histogram,
    received: IntCounter,
    sent: IntCounter,
}

pub struct CacheMetrics {
    /// Hit, stale, miss, partial, revalidated, bypass.
    pub requests: [IntCounter; 6],
    pub from_cache: IntCounter,
    pub from_origin: IntCounter,
    pub evictions: IntCounterVec,
    pub size: IntGaugeVec,
}

pub struct Metrics {
    registry: Registry,
    requests: IntCounterVec,
    duration: HistogramVec,
    received: IntCounterVec,
    sent: IntCounterVec,
    backend: HistogramVec,
    pub cache: CacheMetrics,
    pub policy_audit: IntCounterVec,
    pub events: IntCounterVec,
    pub queued_events: IntGaugeVec,
    pub lifecycle: IntCounterVec,
    pub replication: IntCounterVec,
    pub analysed_bytes: IntGaugeVec,
    pub in_flight: IntGauge,
    pub connections: IntGauge,
    pub admin_connections: IntGauge,
    pub peers: IntGauge,
    pub shed: IntCounterVec,
    pub reloads: IntCounterVec,
    /// Without labels, so that it is absent without TLS.
    pub certificate_expiry: IntGaugeVec,
    pub backend_up: IntGaugeVec,
    pub leader: IntGauge,
    pub catalog_age: prometheus::Gauge,
    buffered: IntGauge,
    pub dropped_log_lines: IntCounter,
    /// By position in the operation table; the last is for requests that reached no operation.
    series: Vec<OnceLock<Series>>,
}

impl Metrics {
    fn new() -> prometheus::Result<Self> {
        fn add<C: Collector + Clone + 'static>(
            registry: &Registry,
            made: prometheus::Result<C>,
        ) -> prometheus::Result<C> {
            let collector = made?;
            registry.register(Box::new(collector.clone())).map(|()| collector)
        }
        let registry = Registry::new_custom(Some("bucketgate".into()), None)?;
        let counters =
            |name, help, labels: &[&str]| add(&registry, IntCounterVec::new(Opts::new(name, help), labels));
        let timers = |name, help, label| {
            add(
                &registry,
                HistogramVec::new(HistogramOpts::new(name, help).buckets(SECONDS.into()), &[label]),
            )
        };
        let gauge = |name, help| add(&registry, IntGauge::new(name, help));
        let gauges =
            |name, help, labels: &[&str]| add(&registry, IntGaugeVec::new(Opts::new(name, help), labels));
        // A series that starts at zero lets an alert see its first step.
        let zeroed = |counters: IntCounterVec, values: &[&str]| {
            values.iter().for_each(|value| drop(counters.with_label_values(&[value])));
            counters
        };
        let results = counters("cache_requests_total", "Requests to cached buckets.", &["result"])?;
        let bytes =
            counters("cache_bytes_total", "Bytes read from the cache, and fetched into it.", &["source"])?;
        let cache = CacheMetrics {
            requests: ["hit", "stale", "miss", "partial", "revalidated", "bypass"]
                .map(|result| results.with_label_values(&[result])),
            from_cache: bytes.with_label_values(&["cache"]),
            from_origin: bytes.with_label_values(&["origin"]),
            evictions: counters("cache_evictions_total", "Items dropped to make room.", &["tier"])?,
            size: gauges("cache_size_bytes", "Bytes held.", &["tier"])?,
        };
        Ok(Self {
            cache,
            requests: counters("requests_total", "Requests answered.", &["operation", "status"])?,
            duration: timers(
                "request_duration_seconds",
                "From a request's head to its answer's last byte.",
                "operation",
            )?,
            received: counters("received_bytes_total", "Bytes of request bodies.", &["operation"])?,
            sent: counters("sent_bytes_total", "Bytes of response bodies.", &["operation"])?,
            backend: timers(
                "backend_duration_seconds",
                "Time in one call to a backend, queueing included.",
                "backend",
            )?,
            policy_audit: counters(
                "policy_audit_total",
                "Decisions that a candidate policy would change.",
                &["bucket", "change"],
            )?,
            events: counters(
                "events_total",
                "Events delivered, and attempts that failed.",
                &["target", "result"],
            )?,
            queued_events: gauges("event_queue_bytes", "Events that wait for delivery.", &["target"])?,
            lifecycle: counters(
                "lifecycle_actions_total",
                "Steps taken under lifecycle rules.",
                &["action"],
            )?,
            replication: counters(
                "replications_total",
                "Versions and markers replicated, or given up on.",
                &["result"],
            )?,
            analysed_bytes: gauges(
                "analytics_bytes",
                "Bytes by age, under an analytics configuration.",
                &["bucket", "filter", "age"],
            )?,
            in_flight: gauge("requests_in_flight", "Requests being served.")?,
            connections: gauge("connections", "Open connections to the S3 ports.")?,
            peers: gauge("torrent_peers", "Open connections from BitTorrent peers.")?,
            admin_connections: gauge("admin_connections", "Open connections to the admin port.")?,
            shed: zeroed(
                counters("shed_total", "Refusals at a limit.", &["limit"])?,
                &["connections", "requests", "buffers"],
            ),
            reloads: zeroed(
                counters("reloads_total", "Reloads of the configuration.", &["result"])?,
                &["ok", "failed"],
            ),
            certificate_expiry: gauges(
                "certificate_expiry_timestamp_seconds",
                "When the first certificate expires.",
                &[],
            )?,
            backend_up: gauges("backend_up", "Whether a backend passed its last check.", &["backend"])?,
            leader: gauge("leader", "Whether this gateway runs the jobs that only one may.")?,
            catalog_age: add(
                &registry,
                prometheus::Gauge::new("catalog_age_seconds", "Since the catalog was last confirmed."),
            )?,
            buffered: gauge("buffered_bytes", "Memory that heads and bodies in flight hold.")?,
            dropped_log_lines: add(
                &registry,
                IntCounter::new("log_lines_dropped_total", "Lines lost to a slow log."),
            )?,
            series: (0..=TABLE.len()).map(|_| OnceLock::new()).collect(),
            registry,
        })
    }

    pub fn backend_timer(&self, backend: &str) -> Histogram {
        self.backend.with_label_values(&[backend])
    }

    pub(super) fn count(&self, record: &Record, elapsed: Duration) {
        let operation = record.operation();
        let series = self.series[record.op.map_or(TABLE.len(), |op| op as usize)].get_or_init(|| Series {
            ok: self.requests.with_label_values(&[operation, "200"]),
            duration: self.duration.with_label_values(&[operation]),
            received: self.received.with_label_values(&[operation]),
            sent: self.sent.with_label_values(&[operation]),
        });
        match record.status {
            200 => series.ok.inc(),
            status => self.requests.with_label_values(&[operation, itoa::Buffer::new().format(status)]).inc(),
        }
        series.duration.observe(elapsed.as_secs_f64());
        series.received.inc_by(record.bytes_in);
        series.sent.inc_by(record.bytes_out);
    }

    /// Prometheus's text format.
    pub fn render(&self, catalog: &crate::catalog::Snapshot) -> prometheus::Result<String> {
        self.buffered.set(budget::used() as i64);
        let mut families = self.registry.gather();
        families.extend(prometheus::process_collector::ProcessCollector::for_self().collect());
        families.extend(super::filtered::collect(catalog)?);
        TextEncoder::new().encode_to_string(&families)
    }
}
