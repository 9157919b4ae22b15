//! The head of an HTTP/1.1 answer and the framing of its body, as in RFC 9112 section 6.3, from bytes in hand.
//!
//! pingora's client session copies each header twice and each small body once more, which took a fifth of the time
//! of an uncached GET. So httparse reads the head, and the framing is done here.

use std::ops::Range;

use bytes::{Buf, Bytes, BytesMut};

use super::transport::bad_gateway;
use crate::model::{Result, S3Error};

/// The limit on an answer's head, on a chunk's first line, and on all trailers together.
const MAX_HEAD: usize = 128 << 10;
const MAX_HEADERS: usize = 256;

fn malformed(what: &str) -> S3Error {
    bad_gateway(format_args!("the upstream's answer has a malformed {what}"))
}

pub struct ReplyHead {
    pub status: u16,
    is_http_11: bool,
    /// Names in lower case, and values. Bytes that are not UTF-8 read as U+FFFD.
    text: String,
    fields: Vec<[Range<usize>; 2]>,
}

impl ReplyHead {
    /// `None` if more of it is to come.
    pub fn take(unread: &mut BytesMut) -> Result<Option<Self>> {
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
            return if unread.len() < MAX_HEAD {
                Ok(None)
            } else {
                Err(bad_gateway("the upstream's head is too long"))
            };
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

    pub fn values<'a>(&'a self, wanted: &str) -> impl Iterator<Item = &'a str> {
        let is_wanted =
            move |name: &Range<usize>| name.len() == wanted.len() && self.text[name.clone()] == *wanted;
        self.fields
            .iter()
            .filter(move |[name, _]| is_wanted(name))
            .map(|[_, value]| &self.text[value.clone()])
    }

    pub fn fields(&self) -> impl Iterator<Item = (&str, &str)> {
        self.fields.iter().map(|[name, value]| (&self.text[name.clone()], &self.text[value.clone()]))
    }

    /// The members of a list, over all the lines that it takes.
    fn members(&self, name: &str) -> impl Iterator<Item = &str> {
        self.values(name).flat_map(|list| list.split(',')).map(str::trim_ascii)
    }

    pub fn keeps_alive(&self) -> bool {
        self.is_http_11 && !self.members("connection").any(|option| option.eq_ignore_ascii_case("close"))
    }

    pub fn framing(&self) -> Result<Framing> {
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
pub enum Framing {
    Length(u64),
    BeforeChunk,
    InChunk(u64),
    /// With the room that is left for them.
    Trailers(usize),
    UntilClosed,
}

impl Framing {
    /// The next piece of the body, which is empty at its end. `None` if more must arrive first.
    pub fn take(&mut self, unread: &mut BytesMut) -> Result<Option<Bytes>> {
        loop {
            let longest = match self {
                Self::Length(0) => return Ok(Some(Bytes::new())),
                _ if unread.is_empty() => return Ok(None),
                Self::UntilClosed => return Ok(Some(unread.split().freeze())),
                Self::InChunk(0) => 2,
                Self::Length(left) | Self::InChunk(left) => {
                    let piece = unread.split_to((*left).min(unread.len() as u64) as usize);
                    *left -= piece.len() as u64;
                    return Ok(Some(piece.freeze()));
                }
                Self::BeforeChunk => MAX_HEAD,
                Self::Trailers(room) => *room,
            };
            let Some(line) = take_line(unread, longest)? else { return Ok(None) };
            *self = match self {
                Self::BeforeChunk => match chunk_size(&line)? {
                    0 => Self::Trailers(MAX_HEAD),
                    size => Self::InChunk(size),
                },
                Self::Trailers(_) if line.len() == 2 => Self::Length(0),
                Self::Trailers(room) => Self::Trailers(*room - line.len()),
                _ => Self::BeforeChunk,
            };
        }
    }
}

/// A line of at most `longest` bytes, with its CRLF.
fn take_line(unread: &mut BytesMut, longest: usize) -> Result<Option<BytesMut>> {
    match memchr::memchr(b'\n', unread) {
        Some(end) if end < longest && unread[..end].ends_with(b"\r") => Ok(Some(unread.split_to(end + 1))),
        None if unread.len() < longest => Ok(None),
        _ => Err(malformed("chunk")),
    }
}

fn chunk_size(line: &[u8]) -> Result<u64> {
    match httparse::parse_chunk_size(line) {
        Ok(httparse::Status::Complete((_, size))) if line[0].is_ascii_hexdigit() => Ok(size),
        _ => Err(malformed("chunk")),
    }
}

/// An answer must read the same whole as in pieces, whose size is the input's first byte.
#[cfg(any(test, feature = "fuzzing"))]
pub fn fuzz(input: &[u8]) {
    let Some((size, answer)) = input.split_first() else { return };
    let read = |size: usize| {
        let (mut pieces, mut unread, mut body) = (answer.chunks(size), BytesMut::new(), Vec::new());
        let head = loop {
            unread.extend_from_slice(pieces.next()?);
            if let Some(head) = ReplyHead::take(&mut unread).ok()? {
                break head;
            }
        };
        assert!(head.fields().all(|(_, value)| !value.contains(['\r', '\n'])));
        let mut framing = head.framing().ok()?;
        loop {
            match framing.take(&mut unread).ok()? {
                Some(piece) if piece.is_empty() => break,
                Some(piece) => body.extend(piece),
                None if framing == Framing::UntilClosed && pieces.len() == 0 => break,
                None => unread.extend_from_slice(pieces.next()?),
            }
        }
        Some((head.status, head.keeps_alive(), head.text, body))
    };
    assert_eq!(read(usize::MAX), read(usize::from(*size) + 1));
}
