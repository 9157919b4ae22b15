//! Reading requests: the head within its deadline and limits, the body when an operation asks for it.

use std::cell::RefCell;
use std::io;
use std::pin::Pin;
use std::task::ready;
use std::time::Duration;

use async_trait::async_trait;
use bytes::{Bytes, BytesMut};
use http::header::{CONTENT_LENGTH, EXPECT, HOST, TRANSFER_ENCODING};
use pingora_core::protocols::Stream;
use pingora_core::protocols::http::ServerSession;
use pingora_http::RequestHeader;
use tokio::io::{AsyncRead, AsyncWriteExt, ReadBuf};
use tokio::time::{Instant, timeout, timeout_at};

use super::accept::shed;
use super::pace::Pace;
use crate::config::Limits;
use crate::model::budget::{self, Hold};
use crate::model::stream::ByteStream;
use crate::model::{Code, Result};
use crate::wire::Request;

/// A head and a small body arrive in one read.
const READ: usize = 16 << 10;
/// The longest silence while the rest of a refused request is dropped.
const LINGER_PAUSE: Duration = Duration::from_secs(2);

/// The next bytes on a connection; none at its end. While it waits it holds no buffer.
pub fn some(stream: &mut Stream) -> impl Future<Output = io::Result<BytesMut>> {
    thread_local!(static SCRATCH: RefCell<Vec<u8>> = RefCell::new(vec![0; READ]));
    std::future::poll_fn(move |context| {
        SCRATCH.with_borrow_mut(|scratch| {
            let mut buffer = ReadBuf::new(scratch);
            let read = ready!(Pin::new(&mut *stream).poll_read(context, &mut buffer));
            read.map(|()| BytesMut::from(buffer.filled())).into()
        })
    })
}

/// Whether a head ends within the limit. The first `searched` bytes are known to hold no end.
pub fn is_whole_head(bytes: &[u8], searched: usize, limits: &Limits) -> bool {
    // Empty lines before a request are allowed, and count against the limit.
    let start =
        bytes.iter().take_while(|byte| matches!(byte, b'\r' | b'\n')).count().max(searched.saturating_sub(2));
    let head = bytes.get(start..bytes.len().min(limits.head)).unwrap_or_default();
    head.ends_with(b"\n\r\n")
        || memchr::memchr_iter(b'\n', head)
            .any(|at| matches!(head[at + 1..], [b'\n', ..] | [b'\r', b'\n', ..]))
}

/// Reads until `head` is whole, which pingora would do with no deadline and up to 1 MiB. `None` if the client left.
pub async fn rest_of_head(
    stream: &mut Stream,
    head: &mut BytesMut,
    limits: &Limits,
    due: Option<Instant>,
) -> Option<Result<()>> {
    let (due, mut hold) = (due.unwrap_or_else(|| Instant::now() + limits.head_time), Hold::of(head.len()));
    loop {
        if head.len() >= limits.head {
            return Some(Err(Code::RequestHeaderSectionTooLarge
                .error()
                .detail("MaxSizeAllowed", limits.head)));
        } else if budget::is_spent() {
            return Some(Err(shed("buffers")));
        } else if head.first().is_some_and(|byte| !byte.is_ascii_graphic() && !byte.is_ascii_whitespace()) {
            // As from a client that tries TLS here.
            return Some(Err(Code::BadRequest.into()));
        }
        let Ok(read) = timeout_at(due, some(stream)).await else {
            return Some(Err(Code::RequestTimeout.into()));
        };
        let (more, searched) = (read.ok().filter(|more| !more.is_empty())?, head.len());
        hold.grow(more.len());
        head.extend_from_slice(&more);
        if is_whole_head(head, searched, limits) {
            return Some(Ok(()));
        }
    }
}

/// Has pingora parse a head that has arrived whole.
pub async fn parse_head(session: &mut ServerSession, head: BytesMut) -> Result<()> {
    session.set_pipelined_prefix(head);
    // It has no reason to read more. Its message quotes the request, so that is not kept.
    session.set_read_timeout(Some(Duration::from_secs(1)));
    let (Ok(true), Some(parsed)) = (session.read_request().await, session.as_http1()) else {
        return Err(Code::BadRequest.into());
    };
    // RFC 9112 section 6. pingora would pick one reading, and a proxy before us may have picked another.
    let headers = &parsed.req_header().headers;
    let is_length =
        |line: &[u8]| line.get(..15).is_some_and(|name| name.eq_ignore_ascii_case(b"content-length:"));
    let (mut lengths, mut codings) =
        (headers.get_all(CONTENT_LENGTH).iter(), headers.get_all(TRANSFER_ENCODING).iter());
    let is_clear = match (lengths.next(), codings.next()) {
        (None, None) => true,
        (Some(length), _) => length.as_bytes().iter().all(u8::is_ascii_digit) && lengths.next().is_none(),
        // A length beside it is no longer among the headers.
        (None, Some(coding)) => {
            coding.as_bytes().eq_ignore_ascii_case(b"chunked")
                && codings.next().is_none()
                && !parsed.get_headers_raw_bytes().split(|byte| *byte == b'\n').any(is_length)
        }
    };
    if !is_clear {
        return Err(
            Code::BadRequest.with("A body needs one Content-Length, or else Transfer-Encoding: chunked.")
        );
    }
    session.set_read_timeout(None);
    Ok(())
}

pub fn request(head: &RequestHeader, secure: bool, for_console: bool) -> Result<Request<'_>> {
    let target = match head.raw_path() {
        raw @ [b'/', ..] => std::str::from_utf8(raw).map_err(|_| Code::InvalidURI)?,
        _ => head.uri.path_and_query().map_or("", |target| target.as_str()),
    };
    let host = head.uri.authority().map(|authority| authority.as_str());
    let host = host.or_else(|| head.headers.get(HOST)?.to_str().ok()).unwrap_or("");
    if head.version == http::Version::HTTP_11 && host.is_empty() && !head.headers.contains_key(HOST) {
        return Err(Code::BadRequest.with("HTTP/1.1 needs a Host header."));
    }
    let version = match head.version {
        http::Version::HTTP_10 => "HTTP/1.0",
        http::Version::HTTP_2 => "HTTP/2",
        _ => "HTTP/1.1",
    };
    Ok(Request { method: &head.method, target, version, host, secure, for_console, headers: &head.headers })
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
    pub pace: Pace,
}

#[async_trait]
impl ByteStream for Incoming<'_> {
    async fn next(&mut self) -> Result<Option<Bytes>> {
        let read = self.pace.wait(async {
            if std::mem::take(&mut self.owes_continue) {
                Box::pin(self.session.write_continue_response()).await?;
            }
            self.session.read_request_body().await
        });
        let read =
            read.await.ok_or(Code::RequestTimeout).and_then(|read| read.map_err(|_| Code::IncompleteBody));
        self.broken |= read.is_err();
        Ok(read?.inspect(|bytes| self.pace.moved(bytes.len())))
    }
}

/// Closes a connection whose request was not read to its end, within `patience`. Closing at once would reset it,
/// and the client could lose the answer.
pub async fn linger(mut stream: Stream, patience: Duration) {
    let drain = async {
        let _ = AsyncWriteExt::shutdown(&mut stream).await;
        while timeout(LINGER_PAUSE, some(&mut stream))
            .await
            .is_ok_and(|read| read.is_ok_and(|more| !more.is_empty()))
        {}
    };
    let _ = timeout(patience, drain).await;
}
