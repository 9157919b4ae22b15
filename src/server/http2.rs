//! The life of an HTTP/2 connection, on which each request has a task of its own.

use std::pin::pin;
use std::sync::Arc;

use futures_util::FutureExt;
use http::Method;
use pingora_core::protocols::http::ServerSession;
use pingora_core::protocols::http::v2::server::{self, H2Accept, HttpSession};
use pingora_core::protocols::{Digest, Stream};
use pingora_http::RequestHeader;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until, timeout_at};

use super::accept::Link;
use super::pace::Pace;
use super::receive::Incoming;
use super::send::Outgoing;

const STREAMS: u32 = 100;
/// What a client may send on one connection that we have not read yet.
const WINDOW: u32 = 1 << 20;
const UNSENT: usize = 128 << 10;
/// Malformed requests, after which the connection is closed.
const MAX_REJECTED: usize = 32;
/// How long a connection without requests has to acknowledge that we are stopping.
const PARTING: std::time::Duration = std::time::Duration::from_secs(1);

/// `due` is the time by which the first head must have come.
pub async fn serve(link: Arc<Link>, stream: Stream, mut due: Instant) -> Option<()> {
    let mut options = server::default_h2_options();
    options.max_header_list_size(link.limits().head as u32).max_concurrent_streams(STREAMS);
    options
        .initial_window_size(WINDOW / 2)
        .initial_connection_window_size(WINDOW)
        .max_send_buffer_size(UNSENT);
    let mut connection = timeout_at(due, server::handshake(stream, Some(options))).await.ok()?.ok()?;
    let (digest, mut requests, mut rejected) = (Arc::new(Digest::default()), JoinSet::new(), 0);
    let (mut watch, mut patience) = (link.leaving.clone(), link.limits().idle);
    let mut leaving = pin!(watch.wait_for(|leaving| *leaving).map(drop).fuse());
    let mut closing = pin!(link.closing().fuse());
    loop {
        // Accepting also moves the bytes of the requests under way.
        tokio::select! {
            accepted = HttpSession::from_h2_conn(&mut connection, digest.clone()) => match accepted {
                Ok(Some(H2Accept::Session(session))) => drop(requests.spawn(exchange(link.clone(), session))),
                Ok(Some(H2Accept::Rejected)) if rejected < MAX_REJECTED => rejected += 1,
                _ => break,
            },
            Some(_) = requests.join_next() => due = Instant::now() + patience,
            () = &mut leaving => connection.graceful_shutdown(),
            () = &mut closing => (patience, due) = (PARTING, Instant::now() + PARTING),
            () = sleep_until(due), if requests.is_empty() => break,
        }
    }
    // A write that has begun is never cut off between two of its steps.
    requests.detach_all();
    None
}

async fn exchange(link: Arc<Link>, session: HttpSession) {
    let (service, mut record) = (link.service(), link.record());
    let (mut session, limits) = (ServerSession::new_http2(session), &service.config.limits);
    let head = RequestHeader::clone(session.req_header());
    let mut body =
        Incoming { session: &mut session, owes_continue: false, broken: false, pace: Pace::new(limits) };
    let response = link.answer(&service, &head, &mut body, &mut record).await;
    record.bytes_in = session.body_bytes_read() as u64;
    let mut outgoing = Outgoing::new(response, head.method == Method::HEAD, &mut record, limits);
    let sent = outgoing.through_session(&mut session).await;
    outgoing.conclude(record, &service, &sent, None);
    if sent.is_err() {
        session.shutdown().await;
    }
}
