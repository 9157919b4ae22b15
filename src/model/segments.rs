//! Encrypted bytes. Each part of an object is cut into segments of 64 KiB, stored as a nonce, AES-256-GCM ciphertext
//! and a tag. The tag also covers the part's number, the segment's position and whether it is the part's last, so no
//! segment can be moved or dropped unnoticed.

use std::ops::Range;

use async_trait::async_trait;
use bytes::{Bytes, BytesMut};
use ring::aead::{Aad, LessSafeKey, NONCE_LEN, Nonce};

use super::encryption::Key;
use super::object::ObjectInfo;
use super::stream::ByteStream;
use super::{Result, S3Error, random_bytes};

const SEGMENT: u64 = 64 << 10;
const OVERHEAD: u64 = NONCE_LEN as u64 + 16;

/// What a part of this size takes. An empty one has one segment too.
pub fn stored_size(size: u64) -> u64 {
    size.saturating_add(size.div_ceil(SEGMENT).max(1) * OVERHEAD)
}

fn position(part: u16, index: u64, is_last: bool) -> Aad<[u8; 16]> {
    Aad::from((u128::from(part) << 72 | u128::from(index) << 8 | u128::from(is_last)).to_be_bytes())
}

/// Moves bytes from `source` to `buffer` until that has `size`. `false` if the source ends first.
async fn gather(
    source: &mut dyn ByteStream,
    unread: &mut Bytes,
    buffer: &mut BytesMut,
    size: usize,
) -> Result<bool> {
    loop {
        buffer.extend_from_slice(&unread.split_to(unread.len().min(size - buffer.len())));
        if buffer.len() == size {
            return Ok(true);
        }
        let Some(more) = source.next().await? else { return Ok(false) };
        *unread = more;
    }
}

pub struct Encryptor<'a> {
    source: &'a mut dyn ByteStream,
    unread: Bytes,
    cipher: LessSafeKey,
    /// 0 for an object that is written whole.
    part: u16,
    /// `None` after the last segment.
    index: Option<u64>,
}

impl<'a> Encryptor<'a> {
    pub fn new(source: &'a mut dyn ByteStream, key: &Key, part: u16) -> Self {
        Self { source, unread: Bytes::new(), cipher: key.cipher(), part, index: Some(0) }
    }
}

#[async_trait]
impl ByteStream for Encryptor<'_> {
    async fn next(&mut self) -> Result<Option<Bytes>> {
        let Some(index) = self.index else { return Ok(None) };
        // Random, since a part can be sent twice under one key.
        let (nonce, mut segment) =
            (random_bytes::<NONCE_LEN>()?, BytesMut::with_capacity((SEGMENT + OVERHEAD) as usize));
        segment.extend_from_slice(&nonce);
        let mut more =
            gather(self.source, &mut self.unread, &mut segment, NONCE_LEN + SEGMENT as usize).await?;
        while more && self.unread.is_empty() {
            let next = self.source.next().await?;
            (more, self.unread) = (next.is_some(), next.unwrap_or_default());
        }
        let tag = self.cipher.seal_in_place_separate_tag(
            Nonce::assume_unique_for_key(nonce),
            position(self.part, index, !more),
            &mut segment[NONCE_LEN..],
        );
        segment.extend_from_slice(tag.map_err(S3Error::internal)?.as_ref());
        self.index = more.then_some(index + 1);
        Ok(Some(segment.freeze()))
    }
}

/// A walk through the segments that hold a range of an object.
pub struct Segments {
    /// The number and size of each part, the current one last.
    parts: Vec<(u16, u64)>,
    index: u64,
    /// Of the current segment's bytes, those before the range.
    skip: u64,
    left: u64,
}

impl Segments {
    /// With the stored bytes that they take. `range` is not empty.
    pub fn of(info: &ObjectInfo, range: Range<u64>) -> (Self, Range<u64>) {
        let mut parts: Vec<_> = info.parts.iter().map(|part| (part.number, part.size)).collect();
        parts.extend(parts.is_empty().then_some((0, info.size)));
        // A byte's part, its offset in that, and the stored bytes of its segment.
        let locate = |mut offset: u64| {
            let (mut at, mut before) = (0, 0u64);
            while at + 1 < parts.len() && offset >= parts[at].1 {
                (offset, before, at) =
                    (offset - parts[at].1, before.saturating_add(stored_size(parts[at].1)), at + 1);
            }
            let start = (offset / SEGMENT).saturating_mul(SEGMENT + OVERHEAD);
            (
                at,
                offset,
                before.saturating_add(start)
                    ..before.saturating_add(
                        stored_size(parts[at].1).min(start.saturating_add(SEGMENT + OVERHEAD)),
                    ),
            )
        };
        let ((at, offset, first), (.., last)) = (locate(range.start), locate(range.end - 1));
        let parts = parts[at..].iter().rev().copied().collect();
        (
            Self { parts, index: offset / SEGMENT, skip: offset % SEGMENT, left: range.end - range.start },
            first.start..last.end,
        )
    }
}

fn damaged() -> S3Error {
    S3Error::internal("the object's ciphertext is damaged or cut short")
}

pub struct Decryptor {
    source: Box<dyn ByteStream>,
    unread: Bytes,
    cipher: LessSafeKey,
    segments: Segments,
}

impl Decryptor {
    pub fn new(source: Box<dyn ByteStream>, key: &Key, segments: Segments) -> Self {
        Self { source, unread: Bytes::new(), cipher: key.cipher(), segments }
    }

    /// The next segment's part and length, and whether it ends that part.
    fn upcoming(&self) -> Result<(u16, u64, bool)> {
        let (part, size) = *self.segments.parts.last().ok_or_else(damaged)?;
        let rest = size - self.segments.index * SEGMENT;
        Ok((part, rest.min(SEGMENT), rest <= SEGMENT))
    }

    /// The stored size of the next segment.
    fn next_size(&self) -> Result<usize> {
        self.upcoming().map(|(_, length, _)| (length + OVERHEAD) as usize)
    }

    /// Decrypts the segment that starts at `from` and ends with `buffer`, and moves its bytes to the buffer's start.
    /// Gives the part of them that is wanted.
    fn open(&mut self, buffer: &mut [u8], from: usize) -> Result<Range<usize>> {
        let (part, length, is_last) = self.upcoming()?;
        let Segments { parts, index, skip, left } = &mut self.segments;
        let nonce = Nonce::assume_unique_for_key(*buffer[from..].first_chunk().ok_or_else(damaged)?);
        self.cipher
            .open_within(nonce, position(part, *index, is_last), buffer, from + NONCE_LEN..)
            .map_err(|_| damaged())?;
        let (start, taken) = (*skip as usize, (length - *skip).min(*left));
        (*index, *skip, *left) = (if is_last { 0 } else { *index + 1 }, 0, *left - taken);
        parts.truncate(parts.len() - usize::from(is_last));
        Ok(start..start + taken as usize)
    }
}

#[async_trait]
impl ByteStream for Decryptor {
    /// The segments that one read holds whole are decrypted where they lie, and leave together.
    async fn next(&mut self) -> Result<Option<Bytes>> {
        if self.segments.left == 0 {
            return Ok(None);
        }
        let mut end = self.next_size()?;
        let mut buffer = if self.unread.len() >= end {
            BytesMut::from(std::mem::take(&mut self.unread))
        } else {
            let mut segment = BytesMut::with_capacity(end);
            if !gather(&mut *self.source, &mut self.unread, &mut segment, end).await? {
                return Err(damaged());
            }
            segment
        };
        let mut clear = self.open(&mut buffer[..end], 0)?;
        while self.segments.left > 0
            && let next = end + self.next_size()?
            && next <= buffer.len()
        {
            clear.end += self.open(&mut buffer[clear.end..next], end - clear.end)?.len();
            end = next;
        }
        if end < buffer.len() {
            self.unread = buffer.split_off(end).freeze();
        }
        Ok(Some(buffer.freeze().slice(clear)))
    }
}
