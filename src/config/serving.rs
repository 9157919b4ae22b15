//! The settings of the listeners: TLS and limits.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

#[derive(Clone, Debug, PartialEq)]
pub struct TlsSettings {
    pub listen: SocketAddr,
    pub http2: bool,
    /// The first is for a client that names no host, or one that no other is for.
    pub certificates: Vec<CertificateFiles>,
}

#[derive(Clone, Debug, PartialEq, serde::Deserialize)]
#[serde(deny_unknown_fields)]
pub struct CertificateFiles {
    pub cert: PathBuf,
    pub key: PathBuf,
}

#[derive(Clone, Copy, Debug)]
pub struct Limits {
    pub connections: usize,
    pub requests: usize,
    /// Bytes.
    pub head: usize,
    pub head_time: Duration,
    pub idle: Duration,
    /// The longest silence within a body, in either direction.
    pub pause: Duration,
    /// Bytes of a body that earn a client another second of our waiting.
    pub min_rate: u64,
    /// Bytes.
    pub buffers: usize,
    /// `None` is the hard limit.
    pub open_files: Option<u64>,
    pub drain: Duration,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            connections: 16_384,
            requests: 4096,
            head: 64 << 10,
            head_time: Duration::from_secs(30),
            // Longer than the minute for which load balancers keep their connections.
            idle: Duration::from_secs(75),
            pause: Duration::from_secs(60),
            min_rate: 128,
            buffers: 128 << 20,
            open_files: None,
            drain: Duration::from_secs(60),
        }
    }
}
