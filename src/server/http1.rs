//! The life of an HTTP/1 connection: request after request, until either side has had enough.

use std::pin::pin;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use http::{Method, Version};
use pingora_core::protocols::Stream;
use pingora_core::protocols::http::ServerSession;
use pingora_http::RequestHeader;
use tokio::time::{Instant, timeout, timeout_at};

use super::accept::Link;
use super::pace::Pace;
use super::receive::{self, Incoming};
use super::send::{self, Outgoing};
use crate::config::Limits;
use crate::model::S3Error;
use crate::model::turn::give_way;
use crate::record::ledger::Line;
use crate::wire::Response;

/// How long a connection keeps the memory for a request after its last one.
const WARM: Duration = Duration::from_millis(100);
/// How long what follows a refused head is read and dropped, so that the client gets its answer and no reset.
const PARTING: Duration = Duration::from_secs(1);

/// A connection between requests, with whatever has already arrived of the next.
type Reusable = (Stream, Option<BytesMut>);

struct Connection<'a> {
    link: &'a Link,
    limits: Limits,
    /// The ledger's line for the last answer, and the bytes that it was charged.
    charged: Option<(Line, u64)>,
}

/// `due` is the time by which the first head must have come. An idle connection holds little more than its socket.
pub async fn serve(link: &Link, mut stream: Stream, due: Instant) -> Option<()> {
    let mut connection = Connection { link, limits: link.limits(), charged: None };
    let mut first = Some(due);
    loop {
        let until = first.unwrap_or_else(|| Instant::now() + connection.limits.idle.saturating_sub(WARM));
        let closing = async { if first.is_some() { link.last_call().await } else { link.closing().await } };
        let start = tokio::select! {
            biased;
            read = timeout_at(until, receive::some(&mut stream)) => connection.arrived(read.ok()?, &stream)?,
            () = closing => return None,
        };
        stream = Box::pin(connection.while_busy(stream, start, first.take())).await?;
    }
}

impl Connection<'_> {
    /// Serves requests for as long as they keep coming. `None` if the connection has ended.
    async fn while_busy(
        &mut self,
        mut stream: Stream,
        mut start: BytesMut,
        mut due: Option<Instant>,
    ) -> Option<Stream> {
        let (mut cooled, mut head_buffer) = (pin!(tokio::time::sleep(WARM)), Vec::new());
        loop {
            let due = due.take();
            if !receive::is_whole_head(&start, 0, &self.limits) {
                let rest = Box::pin(receive::rest_of_head(&mut stream, &mut start, &self.limits, due));
                let rest = tokio::select! { rest = rest => rest?, () = Box::pin(self.link.last_call()) => return None };
                if let Err(error) = rest {
                    return Box::pin(refuse(self.link, stream, error, PARTING)).await.and(None);
                }
            }
            give_way().await;
            let mut session = ServerSession::new_http1(stream);
            let early;
            (stream, early) = match receive::parse_head(&mut session, start).await {
                Ok(()) => self.exchange(session, &mut head_buffer).await?,
                Err(error) => {
                    let ServerSession::H1(session) = session else { return None };
                    return Box::pin(refuse(self.link, session.into_inner(), error, PARTING)).await.and(None);
                }
            };
            start = match early.filter(|early| !early.is_empty()) {
                Some(early) => early,
                None => {
                    cooled.as_mut().reset(Instant::now() + WARM);
                    tokio::select! {
                        biased;
                        read = receive::some(&mut stream) => self.arrived(read, &stream)?,
                        () = &mut cooled => return Some(stream),
                    }
                }
            };
        }
    }

    /// The start of the next request. `None` if the client has left.
    fn arrived(&mut self, read: std::io::Result<BytesMut>, stream: &Stream) -> Option<BytesMut> {
        // An answer can fit the socket's buffer whole and still be cut off by its client.
        if let Some((line, bytes)) = self.charged.take_if(|_| read.is_err()) {
            line.refund(send::undelivered(stream, bytes));
        }
        read.ok().filter(|start| !start.is_empty())
    }

    /// Serves the request whose head has been read. `None` if the connection ends with it.
    async fn exchange(&mut self, mut session: ServerSession, head_buffer: &mut Vec<u8>) -> Option<Reusable> {
        let (service, mut record) = (self.link.service(), self.link.record());
        self.limits = service.config.limits;
        session.set_pipelining_enabled(true);
        session.set_close_on_response_before_downstream_finish(false);
        let mut owes_continue = receive::expects_continue(session.req_header());
        let mut broken = false;
        let response = if session.is_body_done() {
            self.link.answer(&service, session.req_header(), &mut Bytes::new(), &mut record).await
        } else {
            // The session is lent to the body, so the head has to be a copy.
            let head = RequestHeader::clone(session.req_header());
            let mut body =
                Incoming { session: &mut session, owes_continue, broken, pace: Pace::new(&self.limits) };
            let response = Box::pin(self.link.answer(&service, &head, &mut body, &mut record)).await;
            (owes_continue, broken) = (body.owes_continue, body.broken);
            response
        };
        record.bytes_in = session.body_bytes_read() as u64;
        let unread = !session.is_body_done();
        // Some clients mistake the next answer on the connection unless even an empty body gets its 100.
        if owes_continue && !unread && response.status < 300 {
            let written = Box::pin(timeout(self.limits.pause, session.write_continue_response())).await;
            owes_continue = !matches!(written, Ok(Ok(())));
        }
        if unread || broken || owes_continue || *self.link.leaving.borrow() {
            session.set_keepalive(None);
        }

        let head_only = session.req_header().method == Method::HEAD;
        let mut outgoing = Outgoing::new(response, head_only, &mut record, &self.limits);
        if outgoing.is_open_ended() && session.req_header().version == Version::HTTP_10 {
            session.set_keepalive(None);
        }
        let stays_open =
            session.get_keepalive().is_some() && session.req_header().version == Version::HTTP_11;
        if stays_open && !outgoing.is_open_ended() {
            let ServerSession::H1(session) = session else { return None };
            let (mut stream, early) = session.reuse().await.ok()??.into_parts();
            outgoing.write_head(head_buffer, record.time);
            give_way().await;
            let sent = outgoing.through_socket(&mut stream, head_buffer).await;
            give_way().await;
            self.charged = outgoing.conclude(record, &service, &sent, Some(&stream));
            return sent.ok().map(|()| (stream, early));
        }
        Box::pin(async move {
            let sent = outgoing.through_session(&mut session).await;
            self.charged = outgoing.conclude(record, &service, &sent, session.stream());
            sent.ok()?;
            if unread || broken {
                let ServerSession::H1(session) = session else { return None };
                receive::linger(session.into_inner(), if broken { PARTING } else { self.limits.pause / 2 })
                    .await;
                return None;
            }
            Some(timeout(self.limits.pause, session.finish()).await.ok()?.ok()??.into_parts())
        })
        .await
    }
}

/// Answers a connection that has sent no acceptable head, and closes it within `patience`.
pub async fn refuse(link: &Link, mut stream: Stream, error: S3Error, patience: Duration) -> Option<()> {
    let (service, mut record, mut head) = (link.service(), link.record(), Vec::new());
    let mut response = Response::failure(error, &mut record);
    response.header("Connection", "close");
    let limits = Limits { pause: patience, ..service.config.limits };
    let mut outgoing = Outgoing::new(response, false, &mut record, &limits);
    outgoing.write_head(&mut head, record.time);
    let sent = outgoing.through_socket(&mut stream, &head).await;
    outgoing.conclude(record, &service, &sent, None);
    sent.ok()?;
    receive::linger(stream, patience).await;
    Some(())
}
