//! How an object is encrypted, and the keys involved. `docs/encryption.md` gives the format.

use base64::prelude::{BASE64_STANDARD, Engine};
use md5::{Digest, Md5};
use ring::aead::{AES_256_GCM, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::{ETag, Result, S3Error, random_bytes};

pub const HEADER: &str = "x-amz-server-side-encryption";
pub const KEY_ID_HEADER: &str = "x-amz-server-side-encryption-aws-kms-key-id";
pub const CUSTOMER_PREFIX: &str = "x-amz-server-side-encryption-customer-";
/// The first byte of a wrapped key. It is the version of the segments' format too.
const VERSION: u8 = 1;

#[derive(Clone, PartialEq)]
pub struct Key(Zeroizing<[u8; 32]>);

impl std::fmt::Debug for Key {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Key")
    }
}

impl Key {
    pub fn new(bytes: &[u8]) -> Option<Self> {
        bytes.try_into().ok().map(|bytes| Self(Zeroizing::new(bytes)))
    }

    pub fn generate() -> Result<Self> {
        random_bytes().map(|bytes| Self(Zeroizing::new(bytes)))
    }

    pub(super) fn cipher(&self) -> LessSafeKey {
        LessSafeKey::new(UnboundKey::new(&AES_256_GCM, &*self.0).expect("the key has 256 bits"))
    }

    pub fn wrap(&self, inner: &Self) -> Result<Vec<u8>> {
        let (nonce, mut sealed) = (random_bytes::<NONCE_LEN>()?, inner.0.to_vec());
        self.cipher()
            .seal_in_place_append_tag(Nonce::assume_unique_for_key(nonce), Aad::empty(), &mut sealed)
            .map_err(S3Error::internal)?;
        Ok([&[VERSION][..], &nonce, &sealed].concat())
    }

    pub fn unwrap(&self, wrapped: &[u8]) -> Option<Self> {
        let (nonce, sealed) = wrapped.strip_prefix(&[VERSION])?.split_first_chunk()?;
        let mut sealed = Zeroizing::new(sealed.to_vec());
        Self::new(
            self.cipher()
                .open_in_place(Nonce::assume_unique_for_key(*nonce), Aad::empty(), &mut sealed)
                .ok()?,
        )
    }

    pub fn md5(&self) -> String {
        BASE64_STANDARD.encode(Md5::digest(*self.0))
    }

    /// The three headers that carry a customer's key, each name less its prefix.
    pub fn headers(&self) -> [(&'static str, String); 3] {
        [("algorithm", "AES256".into()), ("key", BASE64_STANDARD.encode(*self.0)), ("key-md5", self.md5())]
    }
}

/// Whose key protects an object. This is a stored format.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Scheme {
    Managed,
    /// The key's id as the writer gave it, or empty for the default one.
    Kms(String),
    Customer,
}

impl Scheme {
    /// The headers that announce it.
    pub fn headers(&self) -> Vec<(&'static str, &str)> {
        match self {
            Self::Managed => vec![(HEADER, "AES256")],
            Self::Kms(id) if id.is_empty() => vec![(HEADER, "aws:kms")],
            Self::Kms(id) => vec![(HEADER, "aws:kms"), (KEY_ID_HEADER, id)],
            Self::Customer => Vec::new(),
        }
    }

    /// As reports name it.
    pub fn status(encryption: Option<&Encryption>) -> &'static str {
        match encryption.map(|encryption| &encryption.scheme) {
            None => "NOT-SSE",
            Some(Self::Managed) => "SSE-S3",
            Some(Self::Kms(_)) => "SSE-KMS",
            Some(Self::Customer) => "SSE-C",
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Encryption {
    pub scheme: Scheme,
    /// The object's own key, under the master's or the customer's. Empty where an upstream does the encrypting.
    pub wrapped: Vec<u8>,
    /// While it is being written: the object's own key, or without one of those the customer's. Not stored.
    pub key: Option<Key>,
}

impl Encryption {
    pub fn asked(scheme: Scheme, customer: Option<Key>) -> Box<Self> {
        Box::new(Self { scheme, wrapped: Vec::new(), key: customer })
    }

    /// As at Amazon, only under SSE-S3 does the entity tag give the content's MD5 away.
    pub fn disguise(&self, etag: ETag) -> ETag {
        match self.key.as_ref().filter(|_| self.scheme != Scheme::Managed) {
            Some(key) => {
                ETag::from_md5(&Md5::new_with_prefix(*key.0).chain_update(etag.bare()).finalize().into())
            }
            None => etag,
        }
    }
}
