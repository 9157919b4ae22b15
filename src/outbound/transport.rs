//! Connections to another server: names, the pool, deadlines, and answers as streams.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::FutureExt;
use http::HeaderMap;
use parking_lot::Mutex;
use pingora_core::ErrorType;
use pingora_core::connectors::ConnectorOptions;
use pingora_core::connectors::http::v1::Connector;
use pingora_core::protocols::Stream;
use pingora_core::protocols::http::v1::client::HttpSession;
use pingora_core::upstreams::peer::HttpPeer;
use pingora_http::RequestHeader;
use tokio::io::AsyncReadExt;

use crate::config::Endpoint;
use crate::model::stream::ByteStream;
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
    connector: Connector,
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
            connector: Connector::new(Some(options)),
            tls: endpoint.tls,
            port: endpoint.port,
            timeout,
            peers: moka::sync::Cache::builder().max_capacity(1024).time_to_live(NAME_LIFE).build(),
            turn: AtomicUsize::new(0),
            idle: Mutex::default(),
        }))
    }

    /// Runs one step of an exchange within the deadline. pingora's messages can quote a head, so only their type
    /// is kept, except for those of TLS, which come before any head.
    fn step<T>(
        &self,
        what: &str,
        step: impl Future<Output = pingora_core::Result<T>>,
    ) -> impl Future<Output = Result<T>> {
        tokio::time::timeout(self.timeout, step).map(move |outcome| match outcome {
            Ok(done) => done.map_err(|error| {
                let cause = match error.etype() {
                    ErrorType::TLSHandshakeFailure | ErrorType::InvalidCert => error.to_string(),
                    other => other.as_str().to_owned(),
                };
                bad_gateway(format_args!("{what} the upstream: {}", cause.trim()))
            }),
            Err(_) => {
                Err(Code::GatewayTimeout.error().because(format_args!("{what} the upstream: timed out")))
            }
        })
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
        let (peer, mut session) = match self.reuse(name) {
            Some(idle) => (idle.peer, Box::new(HttpSession::new(idle.stream))),
            None => Box::pin(self.connect(name)).await?,
        };
        self.step("writing to", session.write_request_header(Box::new(head))).await?;
        Ok(Exchange { transport: self.clone(), peer, session })
    }

    async fn connect(&self, name: &str) -> Result<(Arc<HttpPeer>, Box<HttpSession>)> {
        let peers = self.peers(name).await?;
        let mut failure = None;
        for _ in 0..peers.len().min(4) {
            let peer = &peers[self.turn.load(Ordering::Relaxed) % peers.len()];
            match self.step("connecting to", self.connector.get_http_session(&**peer)).await {
                Ok((session, _)) => return Ok((peer.clone(), Box::new(session))),
                Err(error) => failure = Some(error),
            }
            self.turn.fetch_add(1, Ordering::Relaxed);
        }
        self.peers.invalidate(name);
        Err(failure.unwrap_or_else(|| bad_gateway("the upstream's name has no address")))
    }
}

/// A request whose head has gone. Dropped, it closes its connection, so the upstream sees a body cut short.
pub struct Exchange {
    transport: Arc<Transport>,
    peer: Arc<HttpPeer>,
    session: Box<HttpSession>,
}

impl Exchange {
    pub async fn write(&mut self, bytes: &[u8]) -> Result<()> {
        if !bytes.is_empty() {
            self.transport.step("writing to", self.session.write_body(bytes)).await?;
        }
        Ok(())
    }

    /// Ends the request's body and reads the answer's head.
    pub async fn reply(mut self) -> Result<Reply> {
        self.transport.step("writing to", self.session.finish_body()).await?;
        self.early_reply().await
    }

    /// Reads the answer of an upstream that did not wait for the whole body.
    pub async fn early_reply(mut self) -> Result<Reply> {
        const MAX_INTERIM: usize = 4;
        for _ in 0..MAX_INTERIM {
            self.transport.step("reading from", self.session.read_response()).await?;
            match self.session.resp_header().filter(|head| !head.status.is_informational()) {
                Some(head) => {
                    let mut reply = Reply {
                        status: head.status.as_u16(),
                        headers: head.headers.clone(),
                        exchange: Some(self),
                    };
                    reply.release_if_done().await;
                    return Ok(reply);
                }
                None => continue,
            }
        }
        Err(bad_gateway("the upstream sent only interim answers"))
    }
}

pub struct Reply {
    pub status: u16,
    pub headers: HeaderMap,
    /// `None` once the body has ended.
    exchange: Option<Exchange>,
}

impl Reply {
    pub fn header(&self, name: impl http::header::AsHeaderName) -> Option<&str> {
        std::str::from_utf8(self.headers.get(name)?.as_bytes()).ok()
    }

    async fn release_if_done(&mut self) {
        if let Some(Exchange { transport, peer, mut session }) =
            self.exchange.take_if(|exchange| exchange.session.is_body_done())
        {
            session.respect_keepalive();
            if let Some(stream) = Box::pin(session.reuse()).await {
                transport.keep(peer, stream);
            }
        }
    }
}

#[async_trait]
impl ByteStream for Reply {
    async fn next(&mut self) -> Result<Option<Bytes>> {
        let Some(exchange) = &mut self.exchange else { return Ok(None) };
        let bytes = exchange.transport.step("reading from", exchange.session.read_body_bytes()).await?;
        self.release_if_done().await;
        Ok(bytes)
    }
}
