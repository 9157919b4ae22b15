//! DIME (draft-nielsen-dime-02): payloads in records of a fixed header, three short fields and data, each padded
//! to four bytes.

use async_trait::async_trait;
use bytes::{Buf, BufMut, Bytes};

use crate::model::stream::ByteStream;
use crate::model::{Code, Result, S3Error};

const VERSION: u8 = 1 << 3;
const BEGINS: u8 = 4;
const ENDS: u8 = 2;
const CONTINUES: u8 = 1;
const HEADER: usize = 12;
/// The types of a record's type: that of the chunk before, a media type, or a URI.
const UNCHANGED: u8 = 0;
const MEDIA_TYPE: u8 = 1;
const URI: u8 = 2;
/// The size of the chunks that we send.
const CHUNK: u64 = 1 << 20;
/// What a request may spend on headers and their fields, beyond as much again as its data.
const MAX_OVERHEAD: u64 = 256 << 10;

fn broken(cause: &str) -> S3Error {
    Code::InvalidSOAPRequest.with(format!("The DIME message is malformed: {cause}."))
}

fn padding(length: u64) -> u64 {
    length.wrapping_neg() % 4
}

/// A message, as the stream of each of its payloads in turn.
pub struct Reader<'a> {
    wire: &'a mut dyn ByteStream,
    unread: Bytes,
    /// Those of the record being read. `None` before the first.
    flags: Option<u8>,
    left: u64,
    padding: u64,
    credit: u64,
    in_attachment: bool,
}

impl<'a> Reader<'a> {
    /// Starts on the envelope.
    pub async fn open(wire: &'a mut dyn ByteStream) -> Result<Self> {
        let mut reader = Self {
            wire,
            unread: Bytes::new(),
            flags: None,
            left: 0,
            padding: 0,
            credit: MAX_OVERHEAD,
            in_attachment: false,
        };
        reader.record().await.map(|()| reader)
    }

    /// Moves from the envelope's end to the attachment, which must be the last payload.
    pub async fn attachment(&mut self) -> Result<()> {
        if self.has(ENDS) {
            return Err(Code::MissingAttachment.into());
        }
        self.in_attachment = true;
        self.record().await
    }

    fn has(&self, flag: u8) -> bool {
        self.flags.is_some_and(|flags| flags & flag != 0)
    }

    async fn take(&mut self, most: u64) -> Result<Bytes> {
        while self.unread.is_empty() {
            self.unread = self.wire.next().await?.ok_or_else(|| broken("it ends within a record"))?;
        }
        Ok(self.unread.split_to(most.min(self.unread.len() as u64) as usize))
    }

    async fn skip(&mut self, mut count: u64) -> Result<()> {
        while count > 0 {
            count -= self.take(count).await?.len() as u64;
        }
        Ok(())
    }

    async fn record(&mut self) -> Result<()> {
        let mut header = Vec::with_capacity(HEADER);
        while header.len() < HEADER {
            header.extend(self.take((HEADER - header.len()) as u64).await?);
        }
        let mut header = &header[..];
        let (flags, kind) = (header.get_u8(), header.get_u8());
        let fields: u64 = [(); 3].map(|()| u64::from(header.get_u16()).next_multiple_of(4)).iter().sum();
        let length = u64::from(header.get_u32());
        let faults = [
            (flags & !7 != VERSION || kind & 15 != 0, "it is not of version 1"),
            ((flags & BEGINS != 0) != self.flags.is_none(), "the first record, and no other, must begin it"),
            (flags & ENDS != 0 && flags & CONTINUES != 0, "its last record is continued"),
            ((kind >> 4 == UNCHANGED) != self.has(CONTINUES), "only a payload's first chunk has a type"),
            (self.credit + length < HEADER as u64 + fields, "it has too many records for its data"),
        ];
        if let Some((_, cause)) = faults.into_iter().find(|(wrong, _)| *wrong) {
            return Err(broken(cause));
        }
        self.credit = self.credit + length - HEADER as u64 - fields;
        (self.flags, self.left, self.padding) = (Some(flags), length, padding(length));
        self.skip(fields).await
    }
}

#[async_trait]
impl ByteStream for Reader<'_> {
    async fn next(&mut self) -> Result<Option<Bytes>> {
        while self.left == 0 {
            let padding = std::mem::take(&mut self.padding);
            self.skip(padding).await?;
            if self.has(CONTINUES) {
                self.record().await?;
            } else if self.in_attachment && !self.has(ENDS) {
                return Err(broken("it must end with its one attachment"));
            } else if self.has(ENDS) && (!self.unread.is_empty() || self.wire.next().await?.is_some()) {
                return Err(broken("bytes follow its last record"));
            } else {
                return Ok(None);
            }
        }
        let bytes = self.take(self.left).await?;
        self.left -= bytes.len() as u64;
        Ok(Some(bytes))
    }
}

/// All of a record that comes before its data.
fn heading(flags: u8, kind: u8, id: &str, name: &str, length: u64) -> Vec<u8> {
    let mut bytes = vec![VERSION | flags, kind << 4, 0, 0];
    bytes.put_u16(id.len() as u16);
    bytes.put_u16(name.len() as u16);
    bytes.put_u32(length as u32);
    for field in [id, name] {
        bytes.put_slice(field.as_bytes());
        bytes.put_bytes(0, padding(field.len() as u64) as usize);
    }
    bytes
}

/// The chunks of an attachment, from the data of its first on.
pub struct Writer {
    unsent: Bytes,
    source: Box<dyn ByteStream>,
    left: u64,
    left_in_chunk: u64,
    padding: u64,
}

impl Writer {
    /// The length of a message, its start, and the rest of it. The attachment is `first` and then `source`.
    pub fn new(envelope: &str, length: u64, first: Bytes, source: Box<dyn ByteStream>) -> (u64, Bytes, Self) {
        let mut start = heading(BEGINS, URI, "", super::ENVELOPE, envelope.len() as u64);
        start.put_slice(envelope.as_bytes());
        start.put_bytes(0, padding(envelope.len() as u64) as usize);
        start.extend(heading(
            if length > CHUNK { CONTINUES } else { ENDS },
            MEDIA_TYPE,
            "data",
            "application/octet-stream",
            length.min(CHUNK),
        ));
        let total =
            start.len() as u64 + length + padding(length) + length.saturating_sub(1) / CHUNK * HEADER as u64;
        (
            total,
            start.into(),
            Self {
                unsent: first,
                source,
                left: length,
                left_in_chunk: length.min(CHUNK),
                padding: padding(length),
            },
        )
    }
}

#[async_trait]
impl ByteStream for Writer {
    async fn next(&mut self) -> Result<Option<Bytes>> {
        if self.left == 0 {
            return Ok(Some(Bytes::from(vec![0; std::mem::take(&mut self.padding) as usize]))
                .filter(|zeros| !zeros.is_empty()));
        } else if self.left_in_chunk == 0 {
            self.left_in_chunk = self.left.min(CHUNK);
            return Ok(Some(
                heading(
                    if self.left > CHUNK { CONTINUES } else { ENDS },
                    UNCHANGED,
                    "",
                    "",
                    self.left_in_chunk,
                )
                .into(),
            ));
        }
        while self.unsent.is_empty() {
            self.unsent =
                self.source.next().await?.ok_or_else(|| S3Error::internal("the object is short"))?;
        }
        let bytes = self.unsent.split_to(self.unsent.len().min(self.left_in_chunk as usize));
        self.left -= bytes.len() as u64;
        self.left_in_chunk -= bytes.len() as u64;
        Ok(Some(bytes))
    }
}
