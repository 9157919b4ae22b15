//! The `aws-chunked` encoding.
//!
//! A chunk's bytes are passed on as they arrive and its signature is checked at its end, so memory does not
//! depend on the sizes that a client picks. Nothing is published before the stream has ended without error.

use bytes::{Buf, Bytes};
use sha2::{Digest, Sha256};

use super::same;
use crate::model::checksum::{Algorithm, Checksum, to_hex};
use crate::model::sigv4::{self, Hex, SigningKey};
use crate::model::stream::ByteStream;
use crate::model::{Code, Result, S3Error};

const MAX_LINE: usize = 256;
const MAX_TRAILER: usize = 1024;

/// The chain of signatures that starts at the request's own.
pub struct ChunkSigner {
    key: SigningKey,
    /// The date and the scope, on two lines.
    context: String,
    previous: Hex,
    chunk: Sha256,
}

impl ChunkSigner {
    pub fn new(key: SigningKey, date: &str, scope: &str, seed: Hex) -> Self {
        Self { key, context: format!("{date}\n{scope}"), previous: seed, chunk: Sha256::new() }
    }

    fn verify(&mut self, algorithm: &str, hashes: &[u8], provided: &str) -> Result<()> {
        let lines = [algorithm.as_bytes(), self.context.as_bytes(), &self.previous, hashes];
        let expected = self.key.sign(&lines);
        if !same(&expected, provided.as_bytes()) {
            let error = Code::SignatureDoesNotMatch.error().detail("SignatureProvided", provided);
            return Err(error.detail("StringToSign", String::from_utf8_lossy(&lines.join(&b'\n'))));
        }
        self.previous = expected;
        Ok(())
    }

    fn end_chunk(&mut self, provided: &str) -> Result<()> {
        let hash: Hex = to_hex(&self.chunk.finalize_reset());
        self.verify(
            "AWS4-HMAC-SHA256-PAYLOAD",
            &[sigv4::EMPTY_SHA256.as_bytes(), b"\n", &hash].concat(),
            provided,
        )
    }
}

enum State {
    Between,
    Within { left: u64, signature: String },
    Done,
}

pub struct Decoder {
    signer: Option<ChunkSigner>,
    /// The checksum that `x-amz-trailer` announced.
    announced: Option<Algorithm>,
    pub trailer: Option<Checksum>,
    state: State,
    unread: Bytes,
}

fn malformed(cause: &str) -> S3Error {
    Code::IncompleteBody.with(format!("The aws-chunked body is malformed: {cause}."))
}

impl Decoder {
    pub fn new(signer: Option<ChunkSigner>, announced: Option<Algorithm>) -> Self {
        Self { signer, announced, trailer: None, state: State::Between, unread: Bytes::new() }
    }

    pub async fn next(&mut self, wire: &mut dyn ByteStream) -> Result<Option<Bytes>> {
        loop {
            match &mut self.state {
                State::Done => return Ok(None),
                State::Between => {
                    let line = self.line(wire).await?;
                    let (size, extension) = line.split_once(';').unwrap_or((&line, ""));
                    let left = u64::from_str_radix(size, 16).ok().filter(|_| !size.starts_with('+'));
                    let left = left.ok_or_else(|| malformed("a chunk's size is not hexadecimal"))?;
                    let signature = extension.strip_prefix("chunk-signature=").unwrap_or_default().to_owned();
                    if left > 0 {
                        self.state = State::Within { left, signature };
                        continue;
                    }
                    self.signer.as_mut().map(|signer| signer.end_chunk(&signature)).transpose()?;
                    self.read_trailer(wire).await?;
                    self.state = State::Done;
                }
                State::Within { left: 0, signature } => {
                    let signature = std::mem::take(signature);
                    if !self.line(wire).await?.is_empty() {
                        return Err(malformed("a chunk is longer than its size"));
                    }
                    self.signer.as_mut().map(|signer| signer.end_chunk(&signature)).transpose()?;
                    self.state = State::Between;
                }
                State::Within { left, .. } => {
                    fill(&mut self.unread, wire).await?;
                    let bytes = self.unread.split_to((*left).min(self.unread.len() as u64) as usize);
                    *left -= bytes.len() as u64;
                    if let Some(signer) = &mut self.signer {
                        signer.chunk.update(&bytes);
                    }
                    return Ok(Some(bytes));
                }
            }
        }
    }

    async fn line(&mut self, wire: &mut dyn ByteStream) -> Result<String> {
        let mut line = Vec::new();
        while !line.ends_with(b"\r\n") {
            if line.len() == MAX_LINE {
                return Err(malformed("a line is too long"));
            }
            fill(&mut self.unread, wire).await?;
            line.push(self.unread.get_u8());
        }
        line.truncate(line.len() - 2);
        String::from_utf8(line).map_err(|_| malformed("a line is not text"))
    }

    /// Reads all that follows the last chunk. Clients differ in their line endings and blank lines here.
    async fn read_trailer(&mut self, wire: &mut dyn ByteStream) -> Result<()> {
        let mut rest = Vec::new();
        let mut next = Some(std::mem::take(&mut self.unread));
        while let Some(bytes) = next {
            if rest.len() + bytes.len() > MAX_TRAILER {
                return Err(Code::MalformedTrailerError.into());
            }
            rest.extend_from_slice(&bytes);
            next = wire.next().await?;
        }
        let (mut signed, mut signature) = (String::new(), None);
        let rest = String::from_utf8_lossy(&rest);
        for line in rest.lines().map(str::trim).filter(|line| !line.is_empty()) {
            let (name, value) = line.split_once(':').ok_or(Code::MalformedTrailerError)?;
            match Algorithm::from_header(name)
                .filter(|found| self.announced == Some(*found) && self.trailer.is_none())
            {
                Some(algorithm) => {
                    self.trailer = Some(Checksum::claimed(algorithm, value)?);
                    signed = format!("{}:{}\n", algorithm.header(), value.trim());
                }
                None if name.eq_ignore_ascii_case("x-amz-trailer-signature") => {
                    signature = Some(value.trim())
                }
                None => return Err(Code::MalformedTrailerError.into()),
            }
        }
        if self.announced.is_some() && self.trailer.is_none() {
            return Err(Code::MalformedTrailerError.into());
        }
        match &mut self.signer {
            Some(signer) if self.trailer.is_some() => signer.verify(
                "AWS4-HMAC-SHA256-TRAILER",
                &sigv4::sha256_hex(signed.as_bytes()),
                signature.unwrap_or(""),
            ),
            _ => Ok(()),
        }
    }
}

async fn fill(unread: &mut Bytes, wire: &mut dyn ByteStream) -> Result<()> {
    while unread.is_empty() {
        *unread = wire.next().await?.ok_or_else(|| malformed("it ends before its last chunk"))?;
    }
    Ok(())
}
