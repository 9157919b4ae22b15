//! One HTTP/1.1 request and its answer, on a connection from the pool.

use async_trait::async_trait;
use bytes::{Bytes, BytesMut};
use http::Method;
use http::header::CONTENT_LENGTH;
use pingora_http::RequestHeader;

use super::framing::{Framing, ReplyHead};
use super::transport::{Connection, bad_gateway};
use crate::model::stream::ByteStream;
use crate::model::{Result, S3Error};

const MAX_INTERIM: usize = 4;
/// Enough for a head and a small body to arrive in one read.
const FIRST_READ: usize = 8 << 10;
const LONGEST_READ: u64 = 64 << 10;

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
                None => return Ok(None),
            }
        };
        let head = self.connection.read_until(&mut unread, FIRST_READ, final_head).await?;
        let framing = if self.is_head { Framing::Length(0) } else { head.framing()? };
        let reusable = self.owed == 0 && head.keeps_alive();
        let mut body = Body { connection: Some(self.connection), unread, framing, reusable };
        body.release_if_read();
        Ok(Reply { head, body })
    }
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

    async fn next(&mut self) -> Result<Option<Bytes>> {
        let Self { connection, unread, framing, .. } = self;
        let piece = match (framing.take(unread)?, connection) {
            (Some(piece), _) => piece,
            (None, None) => return Err(S3Error::internal("a read past the body's end")),
            (None, Some(connection)) if *framing == Framing::UntilClosed => {
                connection.read(unread, LONGEST_READ as usize).await?;
                unread.split().freeze()
            }
            (None, Some(connection)) => {
                let size = match *framing {
                    Framing::Length(left) | Framing::InChunk(left @ 1..) => left.min(LONGEST_READ) as usize,
                    _ => FIRST_READ,
                };
                connection.read_until(unread, size, |unread| framing.take(unread)).await?
            }
        };
        self.release_if_read();
        Ok(Some(piece).filter(|piece| !piece.is_empty()))
    }
}

pub struct Reply {
    head: ReplyHead,
    body: Body,
}

impl Reply {
    pub fn status(&self) -> u16 {
        self.head.status
    }

    /// A header's first value. `name` is in lower case.
    pub fn header(&self, name: impl AsRef<str>) -> Option<&str> {
        self.head.values(name.as_ref()).next()
    }

    pub fn headers(&self) -> impl Iterator<Item = (&str, &str)> {
        self.head.fields()
    }
}

#[async_trait]
impl ByteStream for Reply {
    async fn next(&mut self) -> Result<Option<Bytes>> {
        self.body.next().await
    }
}
