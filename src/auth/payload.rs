//! A request's body, checked against what its signature promised.

use async_trait::async_trait;
use bytes::Bytes;
use sha2::{Digest, Sha256};

use super::chunked::{ChunkSigner, Decoder};
use crate::model::checksum::{Algorithm, Checksum};
use crate::model::head::Head;
use crate::model::stream::ByteStream;
use crate::model::{Code, Result, S3Error, sigv4};

const HEADER: &str = "x-amz-content-sha256";

pub enum PayloadRule {
    Unchecked,
    Sha256([u8; 32], Sha256),
    Chunked(Box<Decoder>),
}

impl PayloadRule {
    /// `signer` starts the chain of chunk signatures, for a request signed with Version 4.
    pub(super) fn of(head: &Head<'_>, signer: Option<&dyn Fn() -> ChunkSigner>) -> Result<Self> {
        let value = head.header(HEADER).unwrap_or(sigv4::UNSIGNED_PAYLOAD);
        let invalid = |message| S3Error::invalid_argument(HEADER, value, message);
        let (signed, trailed) = match value {
            sigv4::UNSIGNED_PAYLOAD => return Ok(Self::Unchecked),
            "STREAMING-AWS4-HMAC-SHA256-PAYLOAD" => (true, false),
            "STREAMING-AWS4-HMAC-SHA256-PAYLOAD-TRAILER" => (true, true),
            "STREAMING-UNSIGNED-PAYLOAD-TRAILER" => (false, true),
            _ => {
                let mut digest = [0; 32];
                let parsed = hex::decode_to_slice(value, &mut digest);
                parsed.map_err(|_| {
                    invalid("The value must be a SHA-256, UNSIGNED-PAYLOAD or a STREAMING- form.")
                })?;
                return Ok(Self::Sha256(digest, Sha256::new()));
            }
        };
        let signer = signed
            .then(|| signer.ok_or_else(|| invalid("Signed chunks need Signature Version 4.")))
            .transpose()?;
        let trailer = head.header("x-amz-trailer").map(|name| {
            let known = Algorithm::from_header(name.trim()).filter(|_| trailed);
            known.ok_or_else(|| Code::InvalidRequest.with("The value of x-amz-trailer is not supported."))
        });
        Ok(Self::Chunked(Box::new(Decoder::new(signer.map(|start| start()), trailer.transpose()?))))
    }

    pub fn is_chunked(&self) -> bool {
        matches!(self, Self::Chunked(_))
    }
}

pub struct Payload<'a> {
    pub wire: &'a mut dyn ByteStream,
    pub rule: PayloadRule,
}

#[async_trait]
impl ByteStream for Payload<'_> {
    async fn next(&mut self) -> Result<Option<Bytes>> {
        match &mut self.rule {
            PayloadRule::Unchecked => self.wire.next().await,
            PayloadRule::Chunked(decoder) => decoder.next(self.wire).await,
            PayloadRule::Sha256(claimed, hasher) => {
                if let Some(bytes) = self.wire.next().await? {
                    hasher.update(&bytes);
                    return Ok(Some(bytes));
                }
                let computed = hasher.clone().finalize();
                if computed[..] == claimed[..] {
                    return Ok(None);
                }
                let error = Code::XAmzContentSHA256Mismatch
                    .error()
                    .detail("ClientComputedContentSHA256", hex::encode(claimed));
                Err(error.detail("S3ComputedContentSHA256", hex::encode(computed)))
            }
        }
    }

    fn trailer(&self) -> Option<Checksum> {
        match &self.rule {
            PayloadRule::Chunked(decoder) => decoder.trailer,
            _ => None,
        }
    }
}
