//! A new connection: counted against the limit, taken through TLS, and given to its version of HTTP.

use std::net::IpAddr;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use arc_swap::ArcSwap;
use async_trait::async_trait;
use futures_util::FutureExt;
use pingora_core::apps::ServerApp;
use pingora_core::listeners::tls::Acceptor;
use pingora_core::protocols::l4::stream::Stream as PlainStream;
use pingora_core::protocols::{ALPN, Stream};
use pingora_core::server::ShutdownWatch;
use pingora_http::RequestHeader;
use prometheus::IntGauge;
use tokio::sync::watch;

use super::{admin, http1, http2, receive, tls};
use crate::config::Limits;
use crate::model::stream::ByteStream;
use crate::model::{Code, S3Error, budget};
use crate::ops::Service;
use crate::record::{Record, Tls, metrics};
use crate::wire::{self, Response};

/// The admin port has a limit of its own, so that it answers while the others are full.
const ADMIN_CONNECTIONS: usize = 64;
/// How long a connection that is turned away has to take its answer.
const PARTING: Duration = Duration::from_millis(250);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Port {
    S3,
    Tls,
    Admin,
    /// BitTorrent's.
    Peers,
}

/// What all the listeners have in common.
pub struct Shared {
    pub service: Arc<ArcSwap<Service>>,
    /// The limit on connections that the open-file limit leaves room for.
    pub room: AtomicUsize,
    /// Set once idle connections are to be closed.
    pub closing: watch::Sender<bool>,
}

pub struct App {
    port: Port,
    shared: Arc<Shared>,
    acceptor: Option<Acceptor>,
    open: IntGauge,
}

/// A connection, as each of its requests sees it.
pub struct Link {
    app: Arc<App>,
    peer: Option<IpAddr>,
    tls: Option<Arc<Tls>>,
    /// Set once the listeners have closed. The process lives for as long as anything holds this.
    pub leaving: ShutdownWatch,
}

impl Drop for Link {
    fn drop(&mut self) {
        self.app.open.dec();
    }
}

impl App {
    pub fn new(port: Port, shared: Arc<Shared>, acceptor: Option<Acceptor>) -> Self {
        let open = match port {
            Port::Admin => metrics().admin_connections.clone(),
            Port::Peers => metrics().peers.clone(),
            Port::S3 | Port::Tls => metrics().connections.clone(),
        };
        Self { port, shared, acceptor, open }
    }
}

pub fn shed(limit: &'static str) -> S3Error {
    metrics().shed.with_label_values(&[limit]).inc();
    Code::SlowDown.error().because(format_args!("limits.{limit} is reached"))
}

#[async_trait]
impl ServerApp for App {
    async fn process_new(self: &Arc<Self>, stream: Stream, leaving: &ShutdownWatch) -> Option<Stream> {
        // pingora's own task keeps kilobytes for its handshake, which an idle connection would go on holding.
        tokio::spawn(self.clone().serve(stream, leaving.clone()));
        None
    }
}

impl App {
    async fn serve(self: Arc<Self>, mut stream: Stream, leaving: ShutdownWatch) -> Option<()> {
        let peer = stream.get_socket_digest().and_then(|socket| Some(socket.peer_addr()?.as_inet()?.ip()));
        self.open.inc();
        let mut link = Link {
            app: self.clone(),
            peer: peer.map(|ip| ip.to_canonical()),
            tls: None,
            leaving: leaving.clone(),
        };
        let most = match self.port {
            Port::Admin => ADMIN_CONNECTIONS,
            Port::Peers => link.service().config.torrent.map_or(0, |torrent| torrent.peers),
            Port::S3 | Port::Tls => self.shared.room.load(Ordering::Relaxed),
        };
        if self.open.get() as usize > most {
            let refusal = shed("connections");
            if self.acceptor.is_none() && self.port != Port::Peers {
                Box::pin(http1::refuse(&link, stream, refusal, PARTING)).await;
            }
            return None;
        }
        if self.port == Port::Peers {
            let (seeding, mut leaving) =
                (Box::pin(wire::torrent::seed(|| link.service(), stream, link.peer)), leaving.clone());
            tokio::select! { _ = seeding => {}, _ = leaving.wait_for(|leaving| *leaving) => {} }
            return None;
        }
        let due = tokio::time::Instant::now() + link.limits().head_time;
        if let Some(acceptor) = &self.acceptor {
            let plain = *stream.into_any().downcast::<PlainStream>().ok()?;
            let secure = Box::pin(async {
                tokio::time::timeout_at(due, acceptor.tls_handshake(plain)).await.ok()?.ok().map(Box::new)
            });
            stream = tokio::select! { secure = secure => secure?, () = link.last_call() => return None };
            link.tls = stream.get_ssl_digest().map(|digest| Arc::new(tls::describe(&digest)));
        }
        match stream.selected_alpn_proto() {
            Some(ALPN::H2) => Box::pin(http2::serve(Arc::new(link), stream, due)).await,
            _ => http1::serve(&link, stream, due).await,
        };
        None
    }
}

impl Link {
    pub fn service(&self) -> Arc<Service> {
        self.app.shared.service.load_full()
    }

    pub fn limits(&self) -> Limits {
        self.app.shared.service.load().config.limits
    }

    pub fn record(&self) -> Record {
        let mut record = Record::begin(self.peer, self.app.port != Port::Admin);
        record.tls.clone_from(&self.tls);
        record
    }

    /// Ends when idle connections are to be closed. After an upgrade that is only at their own limit, since a
    /// request may be on its way.
    pub async fn closing(&self) {
        let _ = self.app.shared.closing.subscribe().wait_for(|closing| *closing).await;
    }

    /// Ends a little later, for a connection that has yet to send its first request.
    pub async fn last_call(&self) {
        self.closing().await;
        Box::pin(tokio::time::sleep(Duration::from_millis(500))).await;
    }

    pub async fn answer(
        &self,
        service: &Arc<Service>,
        head: &RequestHeader,
        body: &mut dyn ByteStream,
        record: &mut Record,
    ) -> Response {
        let handled = AssertUnwindSafe(async {
            let request = receive::request(head, self.tls.is_some(), self.app.port == Port::Admin)?;
            match self.app.port {
                Port::Admin if !wire::console::is_for_us(request.target) => {
                    Ok(Box::pin(admin::handle(service, &request)).await)
                }
                _ if metrics().in_flight.get() as usize > service.config.limits.requests => {
                    Err(shed("requests"))
                }
                _ if budget::is_spent() => Err(shed("buffers")),
                _ => Ok(wire::handle(service, &request, body, record).await),
            }
        });
        let handled =
            handled.catch_unwind().await.unwrap_or_else(|_| Err(S3Error::internal("the handler panicked")));
        handled.unwrap_or_else(|error| Response::failure(error, record))
    }
}
