//! The log: JSON lines on standard error, written by a thread of their own. A reader that falls behind costs
//! lines, which are counted, and never a request's time.

use std::io::{self, Write};
use std::net::IpAddr;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use serde::Serialize;
use tracing::Level;
use tracing_subscriber::filter::DynFilterFn;
use tracing_subscriber::prelude::*;

use super::{Record, metrics};
use crate::config::{LogLevel, LogSettings};
use crate::model::time::Timestamp;

const MAX_PENDING: usize = 4 << 20;
/// How long lines gather before they are written.
const GATHER: Duration = Duration::from_millis(20);

static PENDING: Mutex<Vec<u8>> = Mutex::new(Vec::new());
static ARRIVED: Condvar = Condvar::new();
static WRITING: AtomicBool = AtomicBool::new(false);
static LEVEL: Mutex<LogLevel> = Mutex::new(LogLevel::Info);

/// Starts the writer, and routes `tracing`'s events to it.
pub fn start() -> io::Result<()> {
    // pingora's own messages can quote a request's head, signature and all.
    let wanted = DynFilterFn::new(|event, _| {
        let least = match *LEVEL.lock() {
            LogLevel::Error => Level::ERROR,
            LogLevel::Warn => Level::WARN,
            LogLevel::Info => Level::INFO,
        };
        let is_listeners_fault =
            event.target().starts_with("pingora_core::services") && *event.level() <= Level::WARN;
        *event.level() <= least && (event.target().starts_with("bucketgate") || is_listeners_fault)
    });
    let lines =
        tracing_subscriber::fmt::layer().json().flatten_event(true).with_target(false).with_writer(|| Sink);
    let wanted = wanted.with_max_level_hint(Level::INFO);
    tracing_subscriber::registry().with(lines.with_filter(wanted)).try_init().map_err(io::Error::other)?;
    std::thread::Builder::new().name("log".into()).spawn(write_forever).map(drop)
}

pub fn set_level(level: LogLevel) {
    *LEVEL.lock() = level;
}

fn write_forever() {
    let mut batch = Vec::new();
    loop {
        ARRIVED.wait_while(&mut PENDING.lock(), |pending| pending.is_empty());
        WRITING.store(true, Ordering::SeqCst);
        std::thread::sleep(GATHER);
        std::mem::swap(&mut batch, &mut PENDING.lock());
        // There is nowhere to report a failure to write the log.
        let _ = io::stderr().write_all(&batch);
        batch.clear();
        WRITING.store(false, Ordering::SeqCst);
    }
}

/// Waits, for a second at most, until all lines are written.
pub fn flush() {
    for _ in 0..200 {
        if PENDING.lock().is_empty() && !WRITING.load(Ordering::SeqCst) {
            break;
        }
        std::thread::sleep(Duration::from_millis(5));
    }
}

fn append(write: impl FnOnce(&mut Vec<u8>)) {
    let mut pending = PENDING.lock();
    if pending.len() > MAX_PENDING {
        return metrics().dropped_log_lines.inc();
    }
    write(&mut pending);
    ARRIVED.notify_one();
}

struct Sink;

impl Write for Sink {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        append(|pending| pending.extend_from_slice(line));
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Neither the query nor any header is logged: they carry signatures and tokens.
#[derive(Serialize)]
struct Line<'a> {
    timestamp: Timestamp,
    level: &'static str,
    message: &'static str,
    request_id: &'a str,
    operation: &'static str,
    status: u16,
    #[serde(skip_serializing_if = "Option::is_none")]
    bucket: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    key: Option<&'a str>,
    caller: &'a str,
    client: Option<IpAddr>,
    bytes_in: u64,
    bytes_out: u64,
    duration_us: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<&'static str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    cause: Option<&'a str>,
}

pub(super) fn request(record: &Record, elapsed: Duration, settings: LogSettings) {
    let (level, name) = match record.error.as_ref().map_or(record.status, |error| error.code().status()) {
        500 | 502.. => (LogLevel::Error, "ERROR"),
        403 => (LogLevel::Warn, "WARN"),
        _ if settings.requests || record.error.is_some() => (LogLevel::Info, "INFO"),
        _ => return,
    };
    if level > settings.level {
        return;
    }
    let line = Line {
        timestamp: record.time,
        level: name,
        message: "request",
        request_id: record.id.as_str(),
        operation: record.operation(),
        status: record.status,
        bucket: record.bucket.as_deref(),
        key: record.key.as_deref(),
        caller: record.caller.as_ref().map_or("anonymous", |caller| &caller.name),
        client: record.client,
        bytes_in: record.bytes_in,
        bytes_out: record.bytes_out,
        duration_us: elapsed.as_micros() as u64,
        error: record.error.as_ref().map(|error| error.code().name()),
        cause: record.error.as_ref().and_then(|error| error.cause()),
    };
    append(|pending| {
        // Writing these fields to memory cannot fail.
        let _ = serde_json::to_writer(&mut *pending, &line);
        pending.push(b'\n');
    });
}
