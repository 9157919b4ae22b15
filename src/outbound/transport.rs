//! Connections to another server: names, the pool and deadlines.

use std::collections::VecDeque;
use std::io;
use std::net::SocketAddr;
use std::path::Path;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use bytes::BytesMut;
use futures_util::FutureExt;
use futures_util::future::poll_immediate;
use parking_lot::Mutex;
use pingora_core::ErrorType;
use pingora_core::connectors::{ConnectorOptions, TransportConnector};
use pingora_core::protocols::Stream;
use pingora_core::upstreams::peer::HttpPeer;
use pingora_http::RequestHeader;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::Exchange;
use crate::config::Endpoint;
use crate::model::{Code, Result, S3Error};

const POOLED: usize = 256;
/// Shorter than the time for which servers keep an idle connection, so that we seldom pick a closing one.
const IDLE: Duration = Duration::from_secs(15);
const CONNECT: Duration = Duration::from_secs(5);
/// How long a name's addresses are used before it is resolved again.
const NAME_LIFE: Duration = Duration::from_secs(30);

pub fn bad_gateway(cause: impl std::fmt::Display) -> S3Error {
    Code::BadGateway.error().because(cause)
}

struct Idle {
    peer: Arc<HttpPeer>,
    stream: Stream,
    since: Instant,
}

pub struct Transport {
    connector: TransportConnector,
    tls: bool,
    port: u16,
    timeout: Duration,
    peers: moka::sync::Cache<String, Arc<[Arc<HttpPeer>]>>,
    /// Which of a name's addresses is in use. It moves on when one fails.
    turn: AtomicUsize,
    /// Newest last. pingora's own pool costs a task, a timer and two system calls for each use.
    idle: Mutex<VecDeque<Idle>>,
}

impl Transport {
    pub fn new(endpoint: &Endpoint, ca_file: Option<&Path>, timeout: Duration) -> Result<Arc<Self>, String> {
        let mut options = ConnectorOptions::new(POOLED);
        if let Some(file) = ca_file {
            // pingora would panic on a file that it cannot use.
            let mut roots = pingora_core::tls::RootCertStore::empty();
            if pingora_core::tls::load_ca_file_into_store(file, &mut roots).is_err() || roots.is_empty() {
                return Err(format!("{}: this is not a PEM file of certificates", file.display()));
            }
            options.ca_file = Some(file.to_string_lossy().into());
        }
        Ok(Arc::new(Self {
            connector: TransportConnector::new(Some(options)),
            tls: endpoint.tls,
            port: endpoint.port,
            timeout,
            peers: moka::sync::Cache::builder().max_capacity(1024).time_to_live(NAME_LIFE).build(),
            turn: AtomicUsize::new(0),
            idle: Mutex::default(),
        }))
    }

    /// Runs one step of an exchange within the deadline. One that need not wait costs no timer.
    async fn step<T>(&self, what: &str, step: impl Future<Output = io::Result<T>>) -> Result<T> {
        let mut step = pin!(step);
        let done = match poll_immediate(&mut step).await {
            Some(done) => done,
            None => tokio::time::timeout(self.timeout, step).await.map_err(|_| {
                Code::GatewayTimeout.error().because(format_args!("{what} the upstream: timed out"))
            })?,
        };
        done.map_err(|error| bad_gateway(format_args!("{what} the upstream: {error}")))
    }

    async fn peers(&self, name: &str) -> Result<Arc<[Arc<HttpPeer>]>> {
        if let Some(peers) = self.peers.get(name) {
            return Ok(peers);
        }
        // RFC 6761 section 6.3; not every resolver knows it.
        let asked = if name.ends_with(".localhost") { "localhost" } else { name };
        let found = tokio::time::timeout(self.timeout, tokio::net::lookup_host((asked, self.port))).await;
        let found =
            found.map_err(|_| Code::GatewayTimeout.error().because("resolving the upstream: timed out"))?;
        let peer = |address: SocketAddr| {
            let mut peer = HttpPeer::new(address, self.tls, name.to_owned());
            peer.options.connection_timeout = Some(CONNECT);
            Arc::new(peer)
        };
        let peers: Arc<[_]> = found
            .map_err(|error| bad_gateway(format_args!("resolving the upstream: {error}")))?
            .map(peer)
            .collect();
        self.peers.insert(name.to_owned(), peers.clone());
        Ok(peers)
    }

    /// An idle connection to `name` that the other side has neither closed nor written to.
    fn reuse(&self, name: &str) -> Option<Idle> {
        let mut idle = self.idle.lock();
        loop {
            let at = idle.iter().rposition(|idle| idle.peer.sni == name)?;
            let mut found = idle.remove(at)?;
            if found.since.elapsed() < IDLE && found.stream.read(&mut [0]).now_or_never().is_none() {
                return Some(found);
            }
        }
    }

    fn keep(&self, peer: Arc<HttpPeer>, stream: Stream) {
        let (mut idle, since) = (self.idle.lock(), Instant::now());
        while idle.len() >= POOLED || idle.front().is_some_and(|oldest| since - oldest.since > IDLE) {
            idle.pop_front();
        }
        idle.push_back(Idle { peer, stream, since });
    }

    /// Sends a head to the host `name`.
    pub async fn begin(self: &Arc<Self>, name: &str, head: RequestHeader) -> Result<Exchange> {
        let (peer, stream) = match self.reuse(name) {
            Some(idle) => (idle.peer, idle.stream),
            None => Box::pin(self.connect(name)).await?,
        };
        Exchange::begin(Connection { transport: self.clone(), peer, stream }, head).await
    }

    async fn connect(&self, name: &str) -> Result<(Arc<HttpPeer>, Stream)> {
        let cause = |error: Box<pingora_core::Error>| match error.etype() {
            ErrorType::TLSHandshakeFailure | ErrorType::InvalidCert => {
                io::Error::other(error.to_string().trim())
            }
            other => io::Error::other(other.as_str()),
        };
        let peers = self.peers(name).await?;
        let mut failure = None;
        for _ in 0..peers.len().min(4) {
            let peer = &peers[self.turn.load(Ordering::Relaxed) % peers.len()];
            let connecting = self.connector.new_stream(&**peer).map(|made| made.map_err(cause));
            match self.step("connecting to", connecting).await {
                Ok(stream) => return Ok((peer.clone(), stream)),
                Err(error) => failure = Some(error),
            }
            self.turn.fetch_add(1, Ordering::Relaxed);
        }
        self.peers.invalidate(name);
        Err(failure.unwrap_or_else(|| bad_gateway("the upstream's name has no address")))
    }
}

/// A connection in use. Dropped, it closes.
pub(super) struct Connection {
    transport: Arc<Transport>,
    peer: Arc<HttpPeer>,
    stream: Stream,
}

impl Connection {
    pub async fn write(&mut self, bytes: &[u8]) -> Result<()> {
        let write = async {
            self.stream.write_all(bytes).await?;
            self.stream.flush().await
        };
        self.transport.step("writing to", write).await
    }

    /// Appends what has arrived, with room for at least `size` bytes. Gives 0 at the end.
    pub async fn read(&mut self, buffer: &mut BytesMut, size: usize) -> Result<usize> {
        buffer.reserve(size);
        self.transport.step("reading from", self.stream.read_buf(buffer)).await
    }

    /// Reads until `take` finds what it looks for in `buffer`, all within one deadline.
    pub async fn read_until<T>(
        &mut self,
        buffer: &mut BytesMut,
        size: usize,
        mut take: impl FnMut(&mut BytesMut) -> Result<Option<T>>,
    ) -> Result<T> {
        let read = async {
            loop {
                if let Some(taken) = take(buffer).transpose() {
                    return Ok(taken);
                }
                buffer.reserve(size);
                if self.stream.read_buf(buffer).await? == 0 {
                    return Err(io::ErrorKind::UnexpectedEof.into());
                }
            }
        };
        self.transport.step("reading from", read).await?
    }

    /// Puts it back in the pool.
    pub fn keep(self) {
        self.transport.keep(self.peer, self.stream);
    }
}
