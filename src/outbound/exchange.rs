//! One HTTP/1.1 request and its answer, on a connection from the pool.
//!
//! pingora's client session copies each header twice and each small body once more, which took a fifth of the time
//! of an uncached GET. So httparse reads the head, and the framing of RFC 9112 section 6.3 is done here.

use std::ops::Range;

use async_trait::async_trait;
use bytes::{Buf, Bytes, BytesMut};
use http::Method;
use http::header::CONTENT_LENGTH;
use pingora_http::RequestHeader;

use super::transport::{Connection, bad_gateway};
use crate::model::stream::ByteStream;
use crate::model::{Result, S3Error};

/// The limit on an answer's head, on a chunk's first line, and on all trailers together.
const MAX_HEAD: usize = 128 << 10;
const MAX_HEADERS: usize = 256;
const MAX_INTERIM: usize = 4;
/// Enough for a head and a small body to arrive in one read.
const FIRST_READ: usize = 8 << 10;
const LONGEST_READ: u64 = 64 << 10;

fn malformed(what: &str) -> S3Error {
    bad_gateway(format_args!("the upstream's answer has a malformed {what}"))
}

/// A request whose head has gone. Dropped, it closes its connection, so the upstream sees a body cut short.
pub struct Exchange {
    connection: Connection,
    is_head: bool,
    /// Bytes of the request's body that are still to be written.
    owed: u64,
}

impl Exchange {
    pub(super) async fn begin(mut connection: Connection, head: RequestHeader) -> Result<Self> {
        let mut text = Vec::with_capacity(1024);
        let mut push = |pieces: &[&[u8]]| pieces.iter().for_each(|piece| text.extend_from_slice(piece));
        push(&[head.method.as_str().as_bytes(), b" ", head.raw_path(), b" HTTP/1.1\r\n"]);
        for (name, value) in &head.headers {
            push(&[name.as_ref(), b": ", value.as_bytes(), b"\r\n"]);
        }
        push(&[b"\r\n"]);
        connection.write(&text).await?;
        let length = head.headers.get(CONTENT_LENGTH).and_then(|length| length.to_str().ok()?.parse().ok());
        Ok(Self { connection, is_head: head.method == Method::HEAD, owed: length.unwrap_or(0) })
    }

    pub async fn write(&mut self, bytes: &[u8]) -> Result<()> {
        let owed = self.owed.checked_sub(bytes.len() as u64);
        let owed = owed.ok_or_else(|| S3Error::internal("a request's body is longer than its head said"))?;
        if !bytes.is_empty() {
            self.connection.write(bytes).await?;
        }
        self.owed = owed;
        Ok(())
    }

    /// Reads the answer's head, once the whole body has been written.
    pub async fn reply(self) -> Result<Reply> {
        if self.owed > 0 {
            return Err(S3Error::internal("a request's body is shorter than its head said"));
        }
        self.early_reply().await
    }

    /// Reads the answer of an upstream that may not have waited for the whole body.
    pub async fn early_reply(mut self) -> Result<Reply> {
        let (mut unread, mut interim) = (BytesMut::new(), 0);
        let final_head = |unread: &mut BytesMut| loop {
            match ReplyHead::take(unread)? {
                Some(head) if head.status >= 200 => return Ok(Some(head)),
                Some(_) if interim == MAX_INTERIM => {
                    return Err(bad_gateway("the upstream sent only interim answers"));
                }
                Some(_) => interim += 1,
                None if unread.len() >= MAX_HEAD => {
                    return Err(bad_gateway("the upstream's head is too long"));
                }
                None => return Ok(None),
            }
        };
        let head = self.connection.read_until(&mut unread, FIRST_READ, final_head).await?;
        let framing = if self.is_head { Framing::Length(0) } else { head.framing()? };
        let reusable = self.owed == 0 && head.keeps_alive();
        let mut body = Body { connection: Some(self.connection), unread, framing, reusable };
        body.release_if_read();
        Ok(Reply { status: head.status, head, body })
    }
}

struct ReplyHead {
    status: u16,
    is_http_11: bool,
    /// Names in lower case, and values. Bytes that are not UTF-8 read as U+FFFD.
    text: String,
    fields: Vec<[Range<usize>; 2]>,
}

impl ReplyHead {
    /// `None` if more of it is to come.
    fn take(unread: &mut BytesMut) -> Result<Option<Self>> {
        if unread.is_empty() {
            return Ok(None);
        }
        let mut room = [const { std::mem::MaybeUninit::uninit() }; MAX_HEADERS];
        let mut parsed = httparse::Response::new(&mut []);
        let outcome = httparse::ParserConfig::default()
            .allow_spaces_after_header_name_in_responses(true)
            .allow_obsolete_multiline_headers_in_responses(true)
            .parse_response_with_uninit_headers(&mut parsed, unread, &mut room);
        let httparse::Status::Complete(length) = outcome.map_err(|_| malformed("head"))? else {
            return Ok(None);
        };
        let (mut text, mut fields) =
            (String::with_capacity(length), Vec::with_capacity(parsed.headers.len()));
        for header in &*parsed.headers {
            let start = text.len();
            text.push_str(header.name);
            let middle = text.len();
            text[start..].make_ascii_lowercase();
            match std::str::from_utf8(header.value) {
                Ok(value) if !header.value.contains(&b'\n') => text.push_str(value),
                _ => text.push_str(&String::from_utf8_lossy(header.value).replace(['\r', '\n'], " ")),
            }
            fields.push([start..middle, middle..text.len()]);
        }
        let status = parsed.code.filter(|status| *status >= 100).ok_or_else(|| malformed("status"))?;
        let is_http_11 = parsed.version == Some(1);
        unread.advance(length);
        Ok(Some(Self { status, is_http_11, text, fields }))
    }

    fn values<'a>(&'a self, wanted: &str) -> impl Iterator<Item = &'a str> {
        let is_wanted =
            move |name: &Range<usize>| name.len() == wanted.len() && self.text[name.clone()] == *wanted;
        self.fields
            .iter()
            .filter(move |[name, _]| is_wanted(name))
            .map(|[_, value]| &self.text[value.clone()])
    }

    /// The members of a list, over all the lines that it takes.
    fn members(&self, name: &str) -> impl Iterator<Item = &str> {
        self.values(name).flat_map(|list| list.split(',')).map(str::trim_ascii)
    }

    fn keeps_alive(&self) -> bool {
        self.is_http_11 && !self.members("connection").any(|option| option.eq_ignore_ascii_case("close"))
    }

    fn framing(&self) -> Result<Framing> {
        if matches!(self.status, 204 | 304) {
            return Ok(Framing::Length(0));
        }
        let (mut codings, mut lengths) = (self.members("transfer-encoding"), self.values("content-length"));
        let framing = match (codings.next(), lengths.next()) {
            (None, None) => Some(Framing::UntilClosed),
            (None, Some(length)) if length.bytes().all(|byte| byte.is_ascii_digit()) => {
                length.parse().ok().filter(|_| lengths.all(|other| other == length)).map(Framing::Length)
            }
            (Some(coding), None) if self.is_http_11 && coding.eq_ignore_ascii_case("chunked") => {
                codings.next().is_none().then_some(Framing::BeforeChunk)
            }
            _ => None,
        };
        framing.ok_or_else(|| bad_gateway("the upstream's answer has a malformed or ambiguous length"))
    }
}

/// What is still to come of a body.
#[derive(Clone, Copy, PartialEq)]
enum Framing {
    Length(u64),
    BeforeChunk,
    InChunk(u64),
    UntilClosed,
}

struct Body {
    /// `None` once the rest of the body is in `unread`.
    connection: Option<Connection>,
    unread: BytesMut,
    framing: Framing,
    reusable: bool,
}

impl Body {
    /// Gives the connection back as soon as the rest of the body is in hand.
    fn release_if_read(&mut self) {
        if let Framing::Length(left) = self.framing
            && let Some(connection) = self.connection.take_if(|_| self.unread.len() as u64 >= left)
            && self.reusable
            && self.unread.len() as u64 == left
        {
            connection.keep();
        }
    }

    async fn read_until<T>(
        &mut self,
        size: usize,
        take: impl FnMut(&mut BytesMut) -> Result<Option<T>>,
    ) -> Result<T> {
        let connection =
            self.connection.as_mut().ok_or_else(|| S3Error::internal("a read past the body's end"))?;
        connection.read_until(&mut self.unread, size, take).await
    }

    /// At least one of the next `left` bytes.
    async fn piece(&mut self, left: u64) -> Result<Bytes> {
        if self.unread.is_empty() {
            self.read_until(left.min(LONGEST_READ) as usize, |unread| Ok(unread.first().map(drop))).await?;
        }
        Ok(self.unread.split_to(left.min(self.unread.len() as u64) as usize).freeze())
    }

    /// A line of at most `longest` bytes, with its CRLF.
    async fn line(&mut self, longest: usize) -> Result<BytesMut> {
        let take = |unread: &mut BytesMut| match memchr::memchr(b'\n', unread) {
            Some(end) if end < longest && unread[..end].ends_with(b"\r") => {
                Ok(Some(unread.split_to(end + 1)))
            }
            None if unread.len() < longest => Ok(None),
            _ => Err(malformed("chunk")),
        };
        self.read_until(FIRST_READ, take).await
    }

    async fn next_chunk(&mut self) -> Result<Framing> {
        if self.framing == Framing::InChunk(0) {
            self.line(2).await?;
        }
        let line = self.line(MAX_HEAD).await?;
        match httparse::parse_chunk_size(&line).ok().filter(|_| line[0].is_ascii_hexdigit()) {
            Some(httparse::Status::Complete((_, 0))) => {}
            Some(httparse::Status::Complete((_, size))) => return Ok(Framing::InChunk(size)),
            _ => return Err(malformed("chunk")),
        }
        let mut room = MAX_HEAD;
        while let length @ 3.. = self.line(room).await?.len() {
            room -= length;
        }
        Ok(Framing::Length(0))
    }

    async fn next(&mut self) -> Result<Option<Bytes>> {
        if matches!(self.framing, Framing::BeforeChunk | Framing::InChunk(0)) {
            self.framing = Box::pin(self.next_chunk()).await?;
        }
        let piece = match self.framing {
            Framing::Length(left @ 1..) | Framing::InChunk(left) => Some(self.piece(left).await?),
            Framing::UntilClosed => {
                if let Some(connection) = self.connection.as_mut().filter(|_| self.unread.is_empty()) {
                    connection.read(&mut self.unread, LONGEST_READ as usize).await?;
                }
                Some(self.unread.split().freeze()).filter(|piece| !piece.is_empty())
            }
            Framing::Length(0) | Framing::BeforeChunk => None,
        };
        if let (Framing::Length(left) | Framing::InChunk(left), Some(piece)) = (&mut self.framing, &piece) {
            *left -= piece.len() as u64;
        }
        self.release_if_read();
        Ok(piece)
    }
}

pub struct Reply {
    pub status: u16,
    head: ReplyHead,
    body: Body,
}

impl Reply {
    /// A header's first value. `name` is in lower case.
    pub fn header(&self, name: impl AsRef<str>) -> Option<&str> {
        self.head.values(name.as_ref()).next()
    }

    pub fn headers(&self) -> impl Iterator<Item = (&str, &str)> {
        self.head
            .fields
            .iter()
            .map(|[name, value]| (&self.head.text[name.clone()], &self.head.text[value.clone()]))
    }
}

#[async_trait]
impl ByteStream for Reply {
    async fn next(&mut self) -> Result<Option<Bytes>> {
        self.body.next().await
    }
}
