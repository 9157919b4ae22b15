//! Reading requests: the head within its deadline and limits, the body when an operation asks for it.

use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use http::header::{EXPECT, HOST, TRANSFER_ENCODING};
use pingora_core::ErrorType;
use pingora_core::protocols::http::ServerSession;
use pingora_http::RequestHeader;
use tokio::time::{Instant, timeout, timeout_at};

use crate::model::stream::ByteStream;
use crate::model::{Code, Result};
use crate::wire::Request;

/// From a connection's start, or a request's first byte, to the end of its head.
const HEAD_TIME: Duration = Duration::from_secs(30);
/// The longest pause within a body, in either direction.
pub const PAUSE: Duration = Duration::from_secs(60);
const MAX_HEAD: usize = 64 << 10;
/// How long, in all and between reads, the rest of a refused body is read and dropped.
const LINGER: (Duration, Duration) = (Duration::from_secs(30), Duration::from_secs(2));

/// Reads a head. `false` if the client left, or never finished it.
pub async fn head(session: &mut ServerSession) -> Result<bool> {
    // pingora's timeouts are for each read; ours are for the whole.
    session.set_keepalive(None);
    session.set_read_timeout(None);
    match timeout(HEAD_TIME, session.read_request()).await {
        Ok(Ok(true)) => {}
        // pingora's message quotes the request, so it is not kept.
        Ok(Err(error)) if error.etype() == &ErrorType::InvalidHTTPHeader => {
            return Err(Code::BadRequest.into());
        }
        _ => return Ok(false),
    }
    let Some(raw) = session.as_http1().map(|session| session.get_headers_raw_bytes()) else {
        return Ok(true);
    };
    if raw.len() > MAX_HEAD {
        return Err(Code::RequestHeaderSectionTooLarge.error().detail("MaxSizeAllowed", MAX_HEAD));
    }
    // RFC 9112 section 6.1. pingora has dropped the length, but a proxy before us may have believed it.
    let is_length =
        |line: &[u8]| line.get(..15).is_some_and(|name| name.eq_ignore_ascii_case(b"content-length:"));
    if session.req_header().headers.contains_key(TRANSFER_ENCODING)
        && raw.split(|byte| *byte == b'\n').any(is_length)
    {
        return Err(Code::BadRequest.with("A request cannot have both Content-Length and Transfer-Encoding."));
    }
    Ok(true)
}

pub fn request(head: &RequestHeader) -> Result<Request<'_>> {
    let target = match head.raw_path() {
        raw @ [b'/', ..] => std::str::from_utf8(raw).map_err(|_| Code::InvalidURI)?,
        _ => head.uri.path_and_query().map_or("", |target| target.as_str()),
    };
    let host = head.uri.authority().map(|authority| authority.as_str());
    let host = host.or_else(|| head.headers.get(HOST)?.to_str().ok()).unwrap_or("");
    let version = match head.version {
        http::Version::HTTP_10 => "HTTP/1.0",
        http::Version::HTTP_2 => "HTTP/2",
        _ => "HTTP/1.1",
    };
    Ok(Request { method: &head.method, target, version, host, headers: &head.headers })
}

pub fn expects_continue(head: &RequestHeader) -> bool {
    head.version == http::Version::HTTP_11
        && head
            .headers
            .get(EXPECT)
            .is_some_and(|value| value.as_bytes().eq_ignore_ascii_case(b"100-continue"))
}

/// A request's body. `100 Continue` goes out at the first read, and so only after the access decision.
pub struct Incoming<'a> {
    pub session: &'a mut ServerSession,
    pub owes_continue: bool,
    /// Set when the framing failed: nothing more on this connection can be trusted.
    pub broken: bool,
}

#[async_trait]
impl ByteStream for Incoming<'_> {
    async fn next(&mut self) -> Result<Option<Bytes>> {
        let read = timeout(PAUSE, async {
            if std::mem::take(&mut self.owes_continue) {
                self.session.write_continue_response().await?;
            }
            self.session.read_request_body().await
        });
        let read = read
            .await
            .map_err(|_| Code::RequestTimeout)
            .and_then(|read| read.map_err(|_| Code::IncompleteBody));
        self.broken |= read.is_err();
        Ok(read?)
    }
}

/// Closes a connection whose request was not read to its end. Closing at once would reset it, and the client
/// could lose the answer.
pub async fn linger(mut session: ServerSession) {
    session.shutdown().await;
    let end = Instant::now() + LINGER.0;
    while let Ok(Ok(Some(_))) =
        timeout_at(end.min(Instant::now() + LINGER.1), session.read_request_body()).await
    {
        if Instant::now() > end {
            break;
        }
    }
}
