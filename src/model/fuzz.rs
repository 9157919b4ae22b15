//! What the fuzz targets of streaming parsers share.

use bytes::Bytes;
use futures_util::FutureExt;

use super::Result;
use super::stream::ByteStream;

/// Bytes that arrive in pieces, whose size is the input's first byte.
pub struct Pieces(Bytes, usize);

impl Pieces {
    pub fn of(input: &[u8]) -> Self {
        let (size, rest) = input.split_first().unwrap_or((&0, &[]));
        Self(rest.to_vec().into(), usize::from(*size) + 1)
    }
}

#[async_trait::async_trait]
impl ByteStream for Pieces {
    async fn next(&mut self) -> Result<Option<Bytes>> {
        Ok(Some(self.0.split_to(self.1.min(self.0.len()))).filter(|piece| !piece.is_empty()))
    }
}

/// Runs what has all its input at hand, and so never waits.
pub fn at_once<T>(work: impl Future<Output = T>) -> T {
    work.now_or_never().expect("nothing is waited for")
}
