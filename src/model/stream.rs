//! Bodies in motion.

use std::fs::File;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;

use super::budget::{self, Hold};
use super::checksum::Checksum;
use super::{Code, Result, S3Error};

/// A stretch of a file that is in the page cache, so that it can be sent without a copy and without waiting.
pub struct FileSpan {
    pub file: Arc<File>,
    pub offset: u64,
    pub length: usize,
}

#[async_trait]
pub trait ByteStream: Send {
    /// The next bytes, or `None` once the whole body has arrived and passed its checks.
    async fn next(&mut self) -> Result<Option<Bytes>>;

    /// Takes the next bytes as a span of a file instead, where that is possible right now.
    fn next_span(&mut self) -> Option<FileSpan> {
        None
    }

    /// The checksum that followed the body; known once `next` has returned `None`.
    fn trailer(&self) -> Option<Checksum> {
        None
    }
}

/// Bytes that are already in memory.
#[async_trait]
impl ByteStream for Bytes {
    async fn next(&mut self) -> Result<Option<Bytes>> {
        Ok(Some(std::mem::take(self)).filter(|bytes| !bytes.is_empty()))
    }
}

/// The same, in pieces of which none is empty.
#[async_trait]
impl ByteStream for std::vec::IntoIter<Bytes> {
    async fn next(&mut self) -> Result<Option<Bytes>> {
        Ok(Iterator::next(self))
    }
}

/// Bytes from another task, which must say when they have ended.
#[async_trait]
impl ByteStream for tokio::sync::mpsc::Receiver<Result<Option<Bytes>>> {
    async fn next(&mut self) -> Result<Option<Bytes>> {
        self.recv().await.unwrap_or_else(|| Err(S3Error::internal("the body's source broke off")))
    }
}

/// Reads a whole body of at most `limit` bytes.
pub async fn collect(stream: &mut dyn ByteStream, limit: usize) -> Result<Vec<u8>> {
    let (mut body, mut hold) = (Vec::new(), Hold::default());
    while let Some(bytes) = stream.next().await? {
        if body.len() + bytes.len() > limit {
            return Err(too_long(limit));
        }
        hold.grow(bytes.len());
        if budget::is_spent() {
            return Err(Code::SlowDown.error().because("the memory for buffers is used up"));
        }
        body.extend_from_slice(&bytes);
    }
    Ok(body)
}

pub fn too_long(limit: usize) -> S3Error {
    Code::MaxMessageLengthExceeded.error().detail("MaxMessageLengthBytes", limit)
}
