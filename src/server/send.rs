//! Writing answers.
//!
//! On a connection that stays open we take the socket back from pingora and write to it ourselves. That lets a
//! head and a small body leave in one write, and a large file leave by `sendfile`. Taking the socket back is not
//! documented, which is why pingora's version is pinned.

use std::cell::RefCell;
use std::io::{self, IoSlice};

use bytes::Bytes;
use pingora_core::protocols::Stream;
use pingora_core::protocols::http::ServerSession;
use pingora_core::protocols::l4::stream::Stream as PlainStream;
use pingora_http::ResponseHeader;
use tokio::io::{AsyncWriteExt, Interest};
use tokio::net::TcpStream;

use super::pace::Pace;
use crate::config::Limits;
use crate::model::budget::Hold;
use crate::model::stream::{ByteStream, FileSpan};
use crate::model::time::{Timestamp, http_date};
use crate::model::{Result, S3Error};
use crate::ops::Service;
use crate::record::Record;
use crate::record::ledger::Line;
use crate::sys;
use crate::wire::{Body, Response};

/// Why an answer was not sent whole.
pub enum Cut {
    /// The client went away or stopped reading.
    Client,
    /// The body failed after its head had gone. The connection is closed, so the client sees that it is short.
    Body(S3Error),
}

impl From<io::Error> for Cut {
    fn from(_: io::Error) -> Self {
        Self::Client
    }
}

async fn in_time<T, E>(pace: &mut Pace, write: impl Future<Output = Result<T, E>>) -> Result<T, Cut> {
    pace.wait(write).await.and_then(Result::ok).ok_or(Cut::Client)
}

/// Of the last `sent` bytes written to a connection that has failed, those that never arrived.
pub fn undelivered(stream: &Stream, sent: u64) -> u64 {
    stream.as_any().downcast_ref::<PlainStream>().map_or(0, |plain| sys::unacknowledged(plain).min(sent))
}

/// A response taken apart for writing.
pub struct Outgoing {
    response: Response,
    /// The Content-Length, where the answer has one.
    length: Option<u64>,
    first: Bytes,
    rest: Option<Box<dyn ByteStream>>,
    /// Bytes of the body that the socket has taken.
    sent: u64,
    pace: Pace,
}

impl Outgoing {
    pub fn new(mut response: Response, head_only: bool, record: &mut Record, limits: &Limits) -> Self {
        record.status = response.status;
        response.header("x-amz-request-id", record.id.as_str());
        let (length, first, rest) = match std::mem::replace(&mut response.body, Body::Omitted(0)) {
            _ if matches!(response.status, 204 | 304) => (None, Bytes::new(), None),
            Body::Omitted(length) => (Some(length), Bytes::new(), None),
            Body::Bytes(bytes) => (Some(bytes.len() as u64), bytes, None),
            Body::Stream { length, first, rest } => {
                let rest = Some(rest).filter(|_| length != Some(first.len() as u64));
                (length, first, rest)
            }
        };
        let (first, rest) = if head_only { (Bytes::new(), None) } else { (first, rest) };
        Self { response, length, first, rest, sent: 0, pace: Pace::new(limits) }
    }

    /// Finishes the record. Gives the line of the ledger that was charged, and for how many bytes.
    pub fn conclude(
        &self,
        mut record: Record,
        service: &Service,
        sent: &Result<(), Cut>,
        stream: Option<&Stream>,
    ) -> Option<(Line, u64)> {
        record.bytes_out = self.sent;
        match (sent, stream) {
            (Err(Cut::Body(error)), _) => record.error = Some(error.clone()),
            (Err(Cut::Client), Some(stream)) => record.bytes_out -= undelivered(stream, self.sent),
            _ => {}
        }
        record.finish(&service.config).map(|line| (line, self.sent))
    }

    fn took(&mut self, bytes: usize) {
        self.sent += bytes as u64;
        self.pace.moved(bytes);
    }

    /// Whether the body's end is marked by chunked framing, which is left to pingora.
    pub fn is_open_ended(&self) -> bool {
        self.length.is_none() && self.rest.is_some()
    }

    async fn next(&mut self) -> Result<Option<Bytes>, Cut> {
        let Some(rest) = &mut self.rest else { return Ok(None) };
        let bytes = rest.next().await.map_err(Cut::Body)?;
        let fits = |length: u64| {
            bytes.as_ref().map_or(self.sent == length, |bytes| self.sent + bytes.len() as u64 <= length)
        };
        if !self.length.is_none_or(fits) {
            return Err(Cut::Body(S3Error::internal("the body is not as long as its head said")));
        }
        Ok(bytes)
    }

    pub async fn through_session(&mut self, session: &mut ServerSession) -> Result<(), Cut> {
        let mut head = ResponseHeader::build(self.response.status, None).map_err(|_| Cut::Client)?;
        let framing = match self.length {
            Some(length) => Some(("Content-Length", length.to_string())),
            // RFC 9112 section 6.1: for HTTP/1.0 the end of the connection marks the end.
            None => (self.is_open_ended() && session.req_header().version != http::Version::HTTP_10)
                .then(|| ("Transfer-Encoding", "chunked".to_owned())),
        };
        let framing = framing.iter().map(|(name, value)| (*name, value.as_str()));
        for (name, value) in self.response.headers().chain(framing).chain([("Server", "bucketgate")]) {
            head.append_header(name.to_owned(), value.as_bytes())
                .map_err(|error| Cut::Body(S3Error::internal(error)))?;
        }
        in_time(&mut self.pace, session.write_response_header(Box::new(head))).await?;
        let mut next = Some(std::mem::take(&mut self.first));
        while let Some(bytes) = next {
            let hold = Hold::of(bytes.len());
            in_time(&mut self.pace, session.write_response_body(bytes, false)).await?;
            self.took(hold.size());
            drop(hold);
            next = self.next().await?;
        }
        in_time(&mut self.pace, session.finish_body()).await
    }

    /// `head` is what [`Self::write_head`] wrote.
    pub async fn through_socket(&mut self, stream: &mut Stream, head: &[u8]) -> Result<(), Cut> {
        let first = std::mem::take(&mut self.first);
        self.write(stream, head, &first).await?;
        drop(first);
        if self.rest.is_some() { Box::pin(self.write_rest(stream)).await } else { Ok(()) }
    }

    async fn write_rest(&mut self, stream: &mut Stream) -> Result<(), Cut> {
        let mut socket = None;
        while let Some(rest) = &mut self.rest {
            let plain = stream.as_any().downcast_ref::<PlainStream>();
            if let Some((plain, span)) = plain.and_then(|plain| Some((plain, rest.next_span()?))) {
                let socket = match &socket {
                    Some(socket) => socket,
                    None => socket.insert(TcpStream::from_std(sys::duplicate(plain)?.into())?),
                };
                self.send_span(socket, span).await?;
            } else {
                let Some(bytes) = self.next().await? else { break };
                self.write(stream, &[], &bytes).await?;
            }
        }
        Ok(())
    }

    pub fn write_head(&self, head: &mut Vec<u8>, now: Timestamp) {
        thread_local!(static DATE: RefCell<(i64, String)> = const { RefCell::new((-1, String::new())) });
        let status = http::StatusCode::from_u16(self.response.status)
            .unwrap_or(http::StatusCode::INTERNAL_SERVER_ERROR);
        head.clear();
        let mut push =
            |pieces: &[&str]| pieces.iter().for_each(|piece| head.extend_from_slice(piece.as_bytes()));
        push(&[
            "HTTP/1.1 ",
            status.as_str(),
            " ",
            status.canonical_reason().unwrap_or(""),
            "\r\nServer: bucketgate\r\n",
        ]);
        DATE.with_borrow_mut(|(second, text)| {
            if std::mem::replace(second, now.as_second()) != now.as_second() {
                *text = http_date(now).to_string();
            }
            push(&["Date: ", text, "\r\n"]);
        });
        if let Some(length) = self.length {
            push(&["Content-Length: ", itoa::Buffer::new().format(length), "\r\n"]);
        }
        head.extend_from_slice(self.response.header_block());
        head.extend_from_slice(b"\r\n");
    }

    async fn write(&mut self, stream: &mut Stream, mut head: &[u8], mut body: &[u8]) -> Result<(), Cut> {
        let _hold = Hold::of(body.len());
        while !head.is_empty() || !body.is_empty() {
            let written =
                in_time(&mut self.pace, stream.write_vectored(&[IoSlice::new(head), IoSlice::new(body)]))
                    .await?;
            if written == 0 {
                return Err(Cut::Client);
            }
            let of_body = written.saturating_sub(head.len());
            (head, body) = (&head[written - of_body..], &body[of_body..]);
            self.took(of_body);
        }
        in_time(&mut self.pace, stream.flush()).await
    }

    async fn send_span(&mut self, socket: &TcpStream, span: FileSpan) -> Result<(), Cut> {
        let (mut offset, mut left) = (span.offset, span.length);
        while left > 0 {
            let send = || Ok(rustix::fs::sendfile(socket, &span.file, Some(&mut offset), left)?);
            let written = in_time(&mut self.pace, socket.async_io(Interest::WRITABLE, send)).await?;
            if written == 0 {
                return Err(Cut::Body(S3Error::internal("the file shrank while it was being read")));
            }
            left -= written;
            self.took(written);
        }
        Ok(())
    }
}
