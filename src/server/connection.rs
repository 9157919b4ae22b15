//! The life of one connection: request after request, until either side has had enough.

use std::net::IpAddr;
use std::panic::AssertUnwindSafe;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use async_trait::async_trait;
use bytes::{Bytes, BytesMut};
use futures_util::FutureExt;
use http::{Method, Version};
use pingora_core::apps::{HttpServerApp, ReusedHttpStream};
use pingora_core::protocols::Stream;
use pingora_core::protocols::http::ServerSession;
use pingora_core::server::ShutdownWatch;
use pingora_http::RequestHeader;
use tokio::io::AsyncReadExt;
use tokio::time::Instant;

use super::admin;
use super::receive::{self, Incoming};
use super::send::{self, Cut, Outgoing};
use crate::model::S3Error;
use crate::model::stream::ByteStream;
use crate::model::time::Timestamp;
use crate::ops::Service;
use crate::record::Record;
use crate::record::ledger::Line;
use crate::wire::{self, Response};

/// How long a connection may wait between requests: longer than the minute for which load balancers keep theirs.
const IDLE: Duration = Duration::from_secs(75);
/// How long a new connection may still take to send its first request once we are stopping.
const LAST_CALL: Duration = Duration::from_millis(500);
/// A head and a small body arrive in one read.
const FIRST_READ: usize = 6 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Port {
    S3,
    Admin,
}

pub struct App {
    port: Port,
    service: Arc<ArcSwap<Service>>,
}

/// A connection between requests, with whatever has already arrived of the next.
type Reusable = (Stream, Option<BytesMut>);

#[async_trait]
impl HttpServerApp for App {
    async fn process_new_http(
        self: &Arc<Self>,
        mut session: ServerSession,
        shutdown: &ShutdownWatch,
    ) -> Option<ReusedHttpStream> {
        let peer = session
            .client_addr()
            .and_then(|address| address.as_inet())
            .map(|address| address.ip().to_canonical());
        let mut connection = Connection { app: self, shutdown, peer, head_buffer: Vec::new(), charged: None };
        let mut watch = shutdown.clone();
        let mut stopping = pin!(watch.wait_for(|stop| *stop).map(drop).fuse());
        let mut idle = pin!(tokio::time::sleep(IDLE));
        let mut head = tokio::select! {
            biased;
            head = receive::head(&mut session) => head,
            () = async { (&mut stopping).await; tokio::time::sleep(LAST_CALL).await } => return None,
        };
        loop {
            let (mut stream, early) = match head {
                Ok(true) => connection.exchange(session).await?,
                Ok(false) => return None,
                Err(error) => return connection.refuse(session, error).await.and(None),
            };
            let mut start = early.unwrap_or_else(|| BytesMut::with_capacity(FIRST_READ));
            if start.is_empty() {
                idle.as_mut().reset(Instant::now() + IDLE);
                tokio::select! {
                    biased;
                    read = stream.read_buf(&mut start) => match read {
                        Ok(1..) => {}
                        Ok(0) => return None,
                        Err(_) => return connection.refund(&stream).and(None),
                    },
                    () = &mut idle => return None,
                    () = &mut stopping => return None,
                }
            }
            session = ServerSession::new_http1(stream);
            session.set_pipelined_prefix(start);
            head = receive::head(&mut session).await;
        }
    }
}

impl App {
    pub fn new(port: Port, service: Arc<ArcSwap<Service>>) -> Self {
        Self { port, service }
    }

    async fn answer(
        &self,
        service: &Arc<Service>,
        head: &RequestHeader,
        body: &mut dyn ByteStream,
        record: &mut Record,
    ) -> Response {
        let handled = AssertUnwindSafe(async {
            let request = receive::request(head)?;
            Ok(match self.port {
                Port::S3 => wire::handle(service, &request, body, record).await,
                Port::Admin => Box::pin(admin::handle(service, &request)).await,
            })
        });
        let handled =
            handled.catch_unwind().await.unwrap_or_else(|_| Err(S3Error::internal("the handler panicked")));
        handled.unwrap_or_else(|error| Response::failure(error, record))
    }
}

struct Connection<'a> {
    app: &'a App,
    shutdown: &'a ShutdownWatch,
    peer: Option<IpAddr>,
    head_buffer: Vec<u8>,
    /// The ledger's line for the last answer, and the bytes that it was charged.
    charged: Option<(Line, u64)>,
}

impl Connection<'_> {
    /// Serves the request whose head has been read. `None` if the connection ends with it.
    async fn exchange(&mut self, mut session: ServerSession) -> Option<Reusable> {
        let service = self.app.service.load_full();
        let mut record = Record::begin(self.peer, self.app.port == Port::S3);
        session.set_pipelining_enabled(true);
        session.set_close_on_response_before_downstream_finish(false);
        let mut owes_continue = receive::expects_continue(session.req_header());
        let mut broken = false;
        let response = if session.is_body_done() {
            self.app.answer(&service, session.req_header(), &mut Bytes::new(), &mut record).await
        } else {
            // The session is lent to the body, so the head has to be a copy.
            let head = RequestHeader::clone(session.req_header());
            let mut body = Incoming { session: &mut session, owes_continue, broken };
            let response = self.app.answer(&service, &head, &mut body, &mut record).await;
            (owes_continue, broken) = (body.owes_continue, body.broken);
            response
        };
        record.bytes_in = session.body_bytes_read() as u64;
        let unread = !session.is_body_done();
        // Some clients mistake the next answer on the connection unless even an empty body gets its 100.
        if owes_continue && !unread && response.status < 300 {
            owes_continue = session.write_continue_response().await.is_err();
        }
        if unread || broken || owes_continue || *self.shutdown.borrow() {
            session.set_keepalive(None);
        }

        let mut outgoing = prepare(response, session.req_header().method == Method::HEAD, &mut record);
        let stays_open =
            session.get_keepalive().is_some() && session.req_header().version == Version::HTTP_11;
        if stays_open && !outgoing.is_open_ended() {
            let (mut stream, early) = session.finish().await.ok()??.into_parts();
            let sent = outgoing.through_socket(&mut stream, &mut self.head_buffer, Timestamp::now()).await;
            return self
                .conclude(record, &service, outgoing.sent, sent, Some(&stream))
                .map(|()| (stream, early));
        }
        Box::pin(async move {
            let sent = outgoing.through_session(&mut session).await;
            self.conclude(record, &service, outgoing.sent, sent, session.stream())?;
            if unread && !broken {
                receive::linger(session).await;
                return None;
            }
            Some(session.finish().await.ok()??.into_parts())
        })
        .await
    }

    /// Answers a head that is not acceptable HTTP, and closes.
    async fn refuse(&mut self, mut session: ServerSession, error: S3Error) -> Option<()> {
        let mut record = Record::begin(self.peer, self.app.port == Port::S3);
        let mut outgoing = prepare(Response::failure(error, &mut record), false, &mut record);
        session.set_keepalive(None);
        let sent = Box::pin(outgoing.through_session(&mut session)).await;
        session.shutdown().await;
        self.conclude(record, &self.app.service.load_full(), outgoing.sent, sent, None)
    }

    /// Finishes the record. `None` if the answer was cut short.
    fn conclude(
        &mut self,
        mut record: Record,
        service: &Service,
        bytes: u64,
        sent: Result<(), Cut>,
        stream: Option<&Stream>,
    ) -> Option<()> {
        record.bytes_out = bytes;
        match (&sent, stream) {
            (Err(Cut::Body(error)), _) => record.error = Some(error.clone()),
            (Err(Cut::Client), Some(stream)) => record.bytes_out -= send::undelivered(stream, bytes),
            _ => {}
        }
        self.charged = record.finish(&service.config).map(|line| (line, bytes));
        sent.ok()
    }

    /// An answer can fit the socket's buffer whole and still be cut off by its client.
    fn refund(&mut self, stream: &Stream) -> Option<()> {
        self.charged.take().map(|(line, bytes)| line.refund(send::undelivered(stream, bytes)))
    }
}

fn prepare(mut response: Response, head_only: bool, record: &mut Record) -> Outgoing {
    record.status = response.status;
    response.header("x-amz-request-id", record.id.as_str());
    Outgoing::new(response, head_only)
}
