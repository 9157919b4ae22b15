//! A body on its way into storage, measured and hashed as it passes.

use std::ops::RangeInclusive;

use async_trait::async_trait;
use bytes::Bytes;

use super::checksum::{Algorithm, Checksum, Hasher};
use super::digest::BodyDigest;
use super::multipart::MAX_PUT_SIZE;
use super::stream::ByteStream;
use super::{Code, ETag, Result, S3Error};

/// What the sender says about a body.
#[derive(Clone, Debug, Default)]
pub struct Claims {
    pub length: Option<u64>,
    pub md5: Option<[u8; 16]>,
    /// The algorithm to compute, whether its value comes in a header, in a trailer or not at all.
    pub algorithm: Option<Algorithm>,
    pub checksum: Option<Checksum>,
}

/// Takes this many more bytes from a quota, if it has them.
pub type Allowance = Box<dyn Fn(u64) -> bool + Send + Sync>;

/// A stream that ends in an error rather than `None` unless the body is what its sender claimed. A backend
/// must therefore see the end of it before it publishes anything.
pub struct Upload<'a> {
    source: &'a mut dyn ByteStream,
    claims: Claims,
    sizes: RangeInclusive<u64>,
    received: u64,
    allowance: Option<Allowance>,
    md5: BodyDigest,
    hasher: Hasher,
    digest: Option<[u8; 16]>,
}

impl<'a> Upload<'a> {
    pub fn new(source: &'a mut dyn ByteStream, claims: Claims) -> Result<Self> {
        Self::within(source, claims, 0..=MAX_PUT_SIZE)
    }

    pub fn within(
        source: &'a mut dyn ByteStream,
        claims: Claims,
        sizes: RangeInclusive<u64>,
    ) -> Result<Self> {
        let hasher = Hasher::new(claims.algorithm.unwrap_or(Algorithm::DEFAULT));
        let upload = Self {
            source,
            claims,
            sizes,
            received: 0,
            allowance: None,
            md5: BodyDigest::new(),
            hasher,
            digest: None,
        };
        upload.check_upper_bound(upload.claims.length.unwrap_or(0))?;
        Ok(upload)
    }

    pub fn confine(&mut self, allowance: Option<Allowance>) {
        self.allowance = allowance;
    }

    pub fn claims(&self) -> &Claims {
        &self.claims
    }

    /// The size, entity tag and checksum of the body, once it has ended.
    pub fn summary(&self) -> Result<(u64, ETag, Checksum)> {
        let digest = self.digest.as_ref().ok_or_else(|| S3Error::internal("the upload has not ended"))?;
        Ok((self.received, ETag::from_md5(digest), self.hasher.finish()))
    }

    fn check_upper_bound(&self, size: u64) -> Result<()> {
        if size > *self.sizes.end() {
            let error = Code::EntityTooLarge.error().detail("ProposedSize", size);
            return Err(error.detail("MaxSizeAllowed", self.sizes.end()));
        }
        Ok(())
    }

    async fn verify(&mut self) -> Result<()> {
        if self.claims.length.is_some_and(|length| length != self.received) {
            return Err(Code::IncompleteBody.into());
        }
        if self.received < *self.sizes.start() {
            let error = Code::EntityTooSmall.error().detail("ProposedSize", self.received);
            return Err(error.detail("MinSizeAllowed", self.sizes.start()));
        }
        let digest = self.md5.finish().await;
        if self.claims.md5.is_some_and(|claimed| claimed != digest) {
            return Err(Code::BadDigest.into());
        }
        let computed = self.hasher.finish();
        if [self.claims.checksum, self.source.trailer()].iter().flatten().any(|claimed| *claimed != computed)
        {
            let name = computed.algorithm.name();
            return Err(
                Code::BadDigest.with(format!("The {name} does not match the body that was received."))
            );
        }
        self.digest = Some(digest);
        Ok(())
    }
}

#[async_trait]
impl ByteStream for Upload<'_> {
    async fn next(&mut self) -> Result<Option<Bytes>> {
        if self.digest.is_some() {
            return Ok(None);
        }
        let Some(bytes) = self.source.next().await? else {
            return self.verify().await.map(|()| None);
        };
        self.received += bytes.len() as u64;
        self.check_upper_bound(self.received)?;
        if self.allowance.as_ref().is_some_and(|take| !take(bytes.len() as u64)) {
            return Err(Code::QuotaExceeded.into());
        }
        if self.claims.length.is_some_and(|length| self.received > length) {
            return Err(Code::IncompleteBody.into());
        }
        self.md5.update(&bytes).await;
        self.hasher.update(&bytes);
        Ok(Some(bytes))
    }
}
