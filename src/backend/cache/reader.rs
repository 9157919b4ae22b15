//! Reading a range of a cached object, slice by slice, from wherever each is.

use std::ops::Range;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;

use super::fill::{AHEAD, Arrival, Filler, Progress};
use super::store::SLICE;
use crate::backend::Content;
use crate::model::stream::{ByteStream, FileSpan};
use crate::model::{Result, S3Error};
use crate::record::metrics;
use crate::sys;

/// The first read of a long range is this small, since the rest may need no copy.
const FIRST_READ: u64 = 16 << 10;

pub struct Reader {
    filler: Filler,
    range: Range<u64>,
    /// One past the last slice that is worth fetching for this reader.
    horizon: u64,
    /// The slice that is being read while it arrives.
    following: Option<(u64, Arrival)>,
    /// Whether `prepare` claimed it, before the horizon was known.
    prepared: bool,
}

/// The bytes of a slice from `offset` on, as far as one chunk goes.
fn chunk_at(progress: &Progress, mut offset: usize) -> Option<Bytes> {
    progress.chunks.iter().find_map(|chunk| match offset.checked_sub(chunk.len()) {
        Some(rest) => {
            offset = rest;
            None
        }
        None => Some(chunk.slice(offset..)),
    })
}

impl Reader {
    pub fn new(filler: Filler) -> Self {
        Self { filler, range: 0..0, horizon: 0, following: None, prepared: false }
    }

    /// Waits for the first of `slices` to start arriving, so that a failure to fetch it comes before any answer.
    pub async fn prepare(&mut self, slices: Range<u64>) -> Result<()> {
        if let Some(arrival) = self.filler.claim(slices.clone()) {
            (self.following, self.prepared) = (Some((slices.start, arrival)), true);
            self.follow(0).await?;
        }
        Ok(())
    }

    async fn follow(&mut self, offset: usize) -> Result<Bytes> {
        let lost = || S3Error::internal("a slice stopped arriving");
        let (_, arrival) = self.following.as_mut().ok_or_else(lost)?;
        let progress = arrival
            .wait_for(|progress| progress.failure.is_some() || chunk_at(progress, offset).is_some())
            .await;
        let progress = progress.map_err(|_| lost())?;
        chunk_at(&progress, offset).ok_or_else(|| progress.failure.clone().unwrap_or_else(lost))
    }

    async fn read_stored(&self, index: u64, offset: u64) -> Option<Bytes> {
        let (store, body) = (&self.filler.cached.store, &self.filler.body);
        let length = FIRST_READ.min(body.slice_length(index) - offset);
        let small_part =
            self.range.end - self.range.start <= length || self.horizon > index + 1 && self.range.start == 0;
        let quick = store
            .open_slice(body, index)
            .filter(|_| small_part)
            .and_then(|file| sys::read_at(&file, offset, length as usize, false).ok());
        match quick.filter(|bytes| !bytes.is_empty()) {
            Some(bytes) => Some(bytes.into()),
            None => store.read_slice(body, index).await.map(|slice| slice.slice(offset as usize..)),
        }
    }

    fn take(&mut self, mut bytes: Bytes) -> Bytes {
        bytes.truncate((self.range.end - self.range.start).try_into().unwrap_or(usize::MAX));
        self.range.start += bytes.len() as u64;
        bytes
    }
}

impl Content for Reader {
    fn read(mut self: Box<Self>, range: Range<u64>) -> Box<dyn ByteStream> {
        let body = &self.filler.body;
        self.horizon = range.end.div_ceil(SLICE);
        // A range that starts where the last one ended is likely to be followed by the next.
        if !body.is_small()
            && std::mem::replace(&mut body.fills.lock().last_end, range.end) == range.start
            && range.start > 0
        {
            self.horizon = (self.horizon + AHEAD).min(body.size.div_ceil(SLICE));
        }
        self.range = range;
        self
    }
}

#[async_trait]
impl ByteStream for Reader {
    async fn next(&mut self) -> Result<Option<Bytes>> {
        if self.range.is_empty() {
            return Ok(None);
        }
        let (index, offset) = (self.range.start / SLICE, self.range.start % SLICE);
        if std::mem::take(&mut self.prepared) && index + 1 < self.horizon {
            self.filler.claim(index..self.horizon);
        }
        // A stored slice can prove damaged, or be evicted under us; it is then claimed afresh.
        for _ in 0..4 {
            if self.following.as_ref().is_none_or(|(followed, _)| *followed != index) {
                self.following = self.filler.claim(index..self.horizon).map(|arrival| (index, arrival));
            }
            if self.following.is_some() {
                let bytes = self.follow(offset as usize).await?;
                return Ok(Some(self.take(bytes)));
            }
            if let Some(bytes) = self.read_stored(index, offset).await {
                let bytes = self.take(bytes);
                metrics().cache.from_cache.inc_by(bytes.len() as u64);
                return Ok(Some(bytes));
            }
        }
        Err(crate::model::Code::ServiceUnavailable
            .error()
            .because("the cache cannot read back what it stores"))
    }

    fn next_span(&mut self) -> Option<FileSpan> {
        let (index, offset) = (self.range.start / SLICE, self.range.start % SLICE);
        if self.range.is_empty() || self.following.as_ref().is_some_and(|(followed, _)| *followed == index) {
            return None;
        }
        let file = self.filler.cached.store.open_slice(&self.filler.body, index)?;
        self.filler.claim(index..self.horizon);
        let length = (self.filler.body.slice_length(index) - offset).min(self.range.end - self.range.start);
        self.range.start += length;
        metrics().cache.from_cache.inc_by(length);
        Some(FileSpan { file: Arc::new(file), offset, length: length as usize })
    }
}

/// A small object that is in memory whole.
impl Content for Bytes {
    fn read(mut self: Box<Self>, range: Range<u64>) -> Box<dyn ByteStream> {
        *self = self.slice(range.start as usize..range.end as usize);
        self
    }
}
