//! Streams a body into a staged file, receiving and hashing one batch while the last is being written.

use bytes::Bytes;

use super::Posix;
use super::staging::Staged;
use super::volume::Volume;
use crate::model::Result;
use crate::model::stream::ByteStream;

/// A body up to this size is held in memory, and then written and published by a single job.
const BATCH: usize = 512 << 10;
/// Well under `IOV_MAX`, however small the pieces in which a body arrives.
const MAX_CHUNKS: usize = 512;

/// The most that is written without leaving the request's thread.
const AT_ONCE: usize = 64 << 10;

/// A body that has arrived whole and passed its checks.
pub enum Received<F> {
    Held(Vec<Bytes>, F),
    Written(Staged, Vec<Bytes>),
}

impl<F: FnOnce(&Volume) -> Result<Staged>> Received<F> {
    /// The whole body, if it is small and none of it has been written.
    pub fn small(&self) -> Option<&[Bytes]> {
        match self {
            Self::Held(chunks, _) if chunks.iter().map(Bytes::len).sum::<usize>() <= AT_ONCE => Some(chunks),
            _ => None,
        }
    }

    /// Writes what is left. Blocks.
    pub fn finish(self, volume: &Volume) -> Result<Staged> {
        let (mut staged, chunks) = match self {
            Self::Held(chunks, start) => (start(volume)?, chunks),
            Self::Written(staged, chunks) => (staged, chunks),
        };
        staged.append_all(volume, &chunks)?;
        Ok(staged)
    }
}

/// The next chunks of a body, and whether they are its last.
async fn batch(body: &mut dyn ByteStream) -> Result<(Vec<Bytes>, bool)> {
    let (mut chunks, mut size) = (Vec::new(), 0);
    while size < BATCH && chunks.len() < MAX_CHUNKS {
        let Some(chunk) = body.next().await? else { return Ok((chunks, true)) };
        size += chunk.len();
        chunks.push(chunk);
    }
    Ok((chunks, false))
}

impl Posix {
    /// `start` makes the file.
    pub(super) async fn receive<F>(&self, body: &mut dyn ByteStream, start: F) -> Result<Received<F>>
    where
        F: FnOnce(&Volume) -> Result<Staged> + Send + 'static,
    {
        let (mut chunks, ended) = batch(body).await?;
        if ended {
            return Ok(Received::Held(chunks, start));
        }
        let mut staged = self.run(move |volume| start(volume)).await?;
        loop {
            let writing = self.run(move |volume| Ok(staged.append_all(volume, &chunks).map(|()| staged)?));
            let (written, arrived) = tokio::join!(writing, batch(body));
            staged = written?;
            match arrived {
                Ok((last, true)) => return Ok(Received::Written(staged, last)),
                Ok((next, false)) => chunks = next,
                Err(error) => {
                    // The file is gone before the client hears of the failure.
                    let _ = self
                        .pool
                        .run(move || {
                            drop(staged);
                            Ok(())
                        })
                        .await;
                    return Err(error);
                }
            }
        }
    }
}
