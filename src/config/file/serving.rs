//! The `[tls]` and `[limits]` tables.

use std::num::{NonZeroU32, NonZeroU64};
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::time::Duration;

use serde::Deserialize;
use toml::Spanned;

use crate::config::source::Source;
use crate::config::units::{Address, Size, Span};
use crate::config::{CertificateFiles, ConfigError, Limits, TlsSettings};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct TlsEntry {
    listen: Address,
    cert: PathBuf,
    key: PathBuf,
    http2: Option<bool>,
    #[serde(default)]
    certificates: Vec<CertificateFiles>,
}

impl TlsEntry {
    pub fn read(self, source: &Source) -> TlsSettings {
        let all = [CertificateFiles { cert: self.cert, key: self.key }].into_iter().chain(self.certificates);
        let resolve = |files: CertificateFiles| CertificateFiles {
            cert: source.resolve(&files.cert),
            key: source.resolve_secret(&files.key),
        };
        TlsSettings {
            listen: self.listen.0,
            http2: self.http2.unwrap_or(true),
            certificates: all.map(resolve).collect(),
        }
    }
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct LimitsEntry {
    connections: Option<NonZeroU32>,
    requests: Option<NonZeroU32>,
    head: Option<Spanned<Size>>,
    head_time: Option<Spanned<Span>>,
    idle: Option<Spanned<Span>>,
    pause: Option<Spanned<Span>>,
    min_rate: Option<Spanned<Size>>,
    buffers: Option<Spanned<Size>>,
    open_files: Option<NonZeroU64>,
    drain: Option<Span>,
}

impl LimitsEntry {
    pub fn read(self, source: &Source) -> Result<Limits, ConfigError> {
        let size = |given: Option<Spanned<Size>>, range: RangeInclusive<u64>, default| match given {
            Some(given) if !range.contains(&given.get_ref().0) => Err(source.error(
                given.span(),
                format_args!("this must be from {} to {} bytes", range.start(), range.end()),
            )),
            given => Ok(given.map_or(default, |given| given.get_ref().0)),
        };
        let time = |given, default: Duration| source.duration(given).map(|given| given.unwrap_or(default));
        let defaults = Limits::default();
        Ok(Limits {
            connections: self.connections.map_or(defaults.connections, |count| count.get() as usize),
            requests: self.requests.map_or(defaults.requests, |count| count.get() as usize),
            head: size(self.head, 1 << 10..=512 << 10, defaults.head as u64)? as usize,
            head_time: time(self.head_time, defaults.head_time)?,
            idle: time(self.idle, defaults.idle)?,
            pause: time(self.pause, defaults.pause)?,
            min_rate: size(self.min_rate, 1..=1 << 30, defaults.min_rate)?,
            buffers: size(self.buffers, 64 << 10..=1 << 40, defaults.buffers as u64)? as usize,
            open_files: self.open_files.map(NonZeroU64::get),
            drain: self.drain.map_or(defaults.drain, |drain| drain.0),
        })
    }
}
