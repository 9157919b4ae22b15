//! Bringing slices from the origin.
//!
//! Readers claim the slices that they are about to need. One request to the origin, a run, serves consecutive
//! claims, and pauses when nobody claims the next, so the origin is read no faster than the fastest reader plus
//! the read-ahead. Every reader of a slice streams it as it arrives.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::sync::{mpsc, watch};

use super::Cached;
use super::store::{Body, Key, SLICE};
use crate::backend::{Content, Extent, Want, changed};
use crate::model::condition::ByteRange;
use crate::model::stream::ByteStream;
use crate::model::{Code, Result, S3Error};
use crate::record::metrics;

/// Slices that are fetched beyond the one being read.
pub const AHEAD: u64 = 4;
/// How long a run keeps its connection with nothing claimed.
const PAUSE: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct Progress {
    pub chunks: Vec<Bytes>,
    pub failure: Option<S3Error>,
}

/// A slice on its way.
pub type Arrival = watch::Receiver<Progress>;
type Claim = (u64, watch::Sender<Progress>);

struct Run {
    /// The slices that its request covers and nobody has claimed yet.
    unclaimed: Range<u64>,
    claims: mpsc::UnboundedSender<Claim>,
}

#[derive(Default)]
pub struct Fills {
    arriving: HashMap<u64, Arrival>,
    runs: Vec<Run>,
    /// Where the last range that was asked for ended.
    pub last_end: u64,
}

#[derive(Clone)]
pub struct Filler {
    pub cached: Cached,
    pub key: Key,
    pub body: Arc<Body>,
}

impl Filler {
    /// Makes a run of an answer that is already under way.
    pub fn adopt(&self, content: Box<dyn Content>, slices: Range<u64>) {
        let run = self.start(Some(content), slices.clone());
        self.body.fills.lock().runs.push(run);
        self.claim(slices);
    }

    /// Sees to it that the first few of `slices` are stored or on their way. Gives the first if it is on its way.
    pub fn claim(&self, slices: Range<u64>) -> Option<Arrival> {
        let mut fills = self.body.fills.lock();
        let missing = |fills: &Fills, index: u64| {
            !fills.arriving.contains_key(&index) && !self.cached.store.has_slice(&self.body, index)
        };
        for index in slices.clone().take(1 + AHEAD as usize) {
            if !missing(&fills, index) {
                continue;
            }
            let continued =
                fills.runs.iter().position(|run| run.unclaimed.start == index && !run.unclaimed.is_empty());
            let run = continued.unwrap_or_else(|| {
                // One request covers at most 4 GiB, which bounds this search.
                let limit = slices.end.min(index + 4096);
                let end = (index..limit).find(|later| !missing(&fills, *later)).unwrap_or(limit);
                fills.runs.push(self.start(None, index..end.max(index + 1)));
                fills.runs.len() - 1
            });
            let (progress, arrival) = watch::channel(Progress::default());
            fills.runs[run].unclaimed.start += 1;
            // A run that has ended is no longer in the list, so this is received.
            let _ = fills.runs[run].claims.send((index, progress));
            fills.arriving.insert(index, arrival);
        }
        fills.arriving.get(&slices.start).cloned()
    }

    fn start(&self, content: Option<Box<dyn Content>>, slices: Range<u64>) -> Run {
        let (claims, mut queue) = mpsc::unbounded_channel();
        let (filler, own, covered) = (self.clone(), claims.clone(), slices.clone());
        tokio::spawn(async move {
            let mut current = None;
            let failure = filler.serve(content, covered, (&own, &mut queue), &mut current).await.err();
            if failure.as_ref().is_some_and(crate::backend::is_changed) {
                let _ = filler.cached.store.invalidate(&filler.key).await;
            }
            let mut fills = filler.body.fills.lock();
            fills.runs.retain(|run| !run.claims.same_channel(&own));
            for (index, progress) in current.into_iter().chain(std::iter::from_fn(|| queue.try_recv().ok())) {
                fills.arriving.remove(&index);
                progress.send_modify(|progress| progress.failure.clone_from(&failure));
            }
        });
        Run { unclaimed: slices, claims }
    }

    async fn open(&self, bytes: &Range<u64>) -> Result<Box<dyn Content>> {
        let extent = if *bytes == (0..self.body.size) {
            Extent::Whole
        } else {
            Extent::Range(ByteRange::Between(bytes.start, bytes.end - 1))
        };
        match self
            .cached
            .inner
            .open(&self.key.id, Want { extent, version: Some(&self.body.etag), ..Want::default() })
            .await
        {
            Ok(Some(object))
                if (&object.info.etag, object.info.size) == (&self.body.etag, self.body.size)
                    && object.info.is_plain() =>
            {
                Ok(object.content)
            }
            Err(error) if error.code() != Code::PreconditionFailed => Err(error),
            _ => Err(changed()),
        }
    }

    /// Fills the claims of a run. On failure, `current` is the one that it had begun.
    async fn serve(
        &self,
        content: Option<Box<dyn Content>>,
        slices: Range<u64>,
        (own, queue): (&mpsc::UnboundedSender<Claim>, &mut mpsc::UnboundedReceiver<Claim>),
        current: &mut Option<Claim>,
    ) -> Result<()> {
        let bytes = slices.start * SLICE..(slices.end * SLICE).min(self.body.size);
        let content = match content {
            Some(content) => content,
            None => self.open(&bytes).await?,
        };
        let (mut stream, mut spare) = (content.read(bytes), Bytes::new());
        for _ in slices {
            let claim = match tokio::time::timeout(PAUSE, queue.recv()).await {
                Ok(claim) => claim,
                Err(_) => {
                    let mut fills = self.body.fills.lock();
                    let late = queue.try_recv().ok();
                    fills.runs.retain(|run| late.is_some() || !run.claims.same_channel(own));
                    late
                }
            };
            let Some(claim) = claim else { break };
            let (index, progress) = current.insert(claim);
            self.fill(*index, progress, &mut *stream, &mut spare).await?;
            self.body.fills.lock().arriving.remove(index);
            *current = None;
        }
        Ok(())
    }

    async fn fill(
        &self,
        index: u64,
        progress: &watch::Sender<Progress>,
        stream: &mut dyn ByteStream,
        spare: &mut Bytes,
    ) -> Result<()> {
        let mut left = self.body.slice_length(index) as usize;
        while left > 0 {
            if spare.is_empty() {
                *spare =
                    stream.next().await?.ok_or_else(|| S3Error::internal("the origin's body is short"))?;
            }
            let chunk = spare.split_to(left.min(spare.len()));
            left -= chunk.len();
            metrics().cache.from_origin.inc_by(chunk.len() as u64);
            // The slice is stored before its last bytes are seen, so whoever has read it whole finds it there.
            if left == 0 {
                let chunks = [&progress.borrow().chunks[..], std::slice::from_ref(&chunk)].concat();
                self.cached.store.write_slice(&self.body, index, chunks).await;
            }
            progress.send_modify(|progress| progress.chunks.push(chunk));
        }
        Ok(())
    }
}
