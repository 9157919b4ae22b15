//! Streams a body into a staged file, receiving and hashing one batch while the last is being written.

use bytes::Bytes;

use super::Posix;
use super::staging::Staged;
use super::volume::Volume;
use crate::model::budget::{self, Hold};
use crate::model::object::Attributes;
use crate::model::segments::Encryptor;
use crate::model::stream::ByteStream;
use crate::model::{Result, S3Error};

/// A body up to this size is held in memory, and then written and published by a single job.
const BATCH: usize = 512 << 10;
/// Well under `IOV_MAX`, however small the pieces in which a body arrives.
const MAX_CHUNKS: usize = 512;

/// The most that is written without leaving the request's thread.
const AT_ONCE: usize = 64 << 10;

/// Pieces of a body that wait to be written.
#[derive(Default)]
pub struct Batch {
    chunks: Vec<Bytes>,
    hold: Hold,
}

/// A body that has arrived whole and passed its checks.
pub enum Received<F> {
    Held(Batch, F),
    Written(Staged, Batch),
}

impl<F: FnOnce(&Volume) -> Result<Staged>> Received<F> {
    /// The whole body, if it is small and none of it has been written.
    pub fn small(&self) -> Option<&[Bytes]> {
        match self {
            Self::Held(batch, _) if batch.hold.size() <= AT_ONCE => Some(&batch.chunks),
            _ => None,
        }
    }

    /// Writes what is left. Blocks.
    pub fn finish(self, volume: &Volume) -> Result<Staged> {
        match self {
            Self::Held(batch, start) => batch.write(volume, start(volume)?),
            Self::Written(staged, batch) => batch.write(volume, staged),
        }
    }
}

impl Batch {
    /// The next chunks of a body, and whether they are its last.
    async fn of(body: &mut dyn ByteStream) -> Result<(Self, bool)> {
        let mut batch = Self::default();
        while batch.hold.size() < budget::piece(BATCH) && batch.chunks.len() < MAX_CHUNKS {
            let Some(chunk) = body.next().await? else { return Ok((batch, true)) };
            batch.hold.grow(chunk.len());
            batch.chunks.push(chunk);
        }
        Ok((batch, false))
    }

    fn write(self, volume: &Volume, mut staged: Staged) -> Result<Staged> {
        staged.append_all(volume, &self.chunks)?;
        Ok(staged)
    }
}

impl Posix {
    /// Like [`Self::receive`], encrypting on the way if the attributes say so. `part` is 0 for a whole object.
    pub(super) async fn receive_sealing<F>(
        &self,
        body: &mut dyn ByteStream,
        attributes: &Attributes,
        part: u16,
        start: F,
    ) -> Result<Received<F>>
    where
        F: FnOnce(&Volume) -> Result<Staged> + Send + 'static,
    {
        let Some(encryption) = attributes.sealed() else { return self.receive(body, start).await };
        let key = encryption
            .key
            .as_ref()
            .ok_or_else(|| S3Error::internal("the object's key has not been unwrapped"))?;
        Box::pin(self.receive(&mut *Box::new(Encryptor::new(body, key, part)), start)).await
    }

    /// `start` makes the file.
    pub(super) async fn receive<F>(&self, body: &mut dyn ByteStream, start: F) -> Result<Received<F>>
    where
        F: FnOnce(&Volume) -> Result<Staged> + Send + 'static,
    {
        let (mut batch, ended) = Batch::of(body).await?;
        if ended {
            return Ok(Received::Held(batch, start));
        }
        let mut staged = self.run(move |volume| start(volume)).await?;
        loop {
            let writing = self.run(move |volume| batch.write(volume, staged));
            let (written, arrived) = tokio::join!(writing, Batch::of(body));
            staged = written?;
            match arrived {
                Ok((last, true)) => return Ok(Received::Written(staged, last)),
                Ok((next, false)) => batch = next,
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
