//! Sealing small secrets as text: a version byte, a nonce and XChaCha20-Poly1305, in Base64.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use chacha20poly1305::aead::Aead;
use chacha20poly1305::{KeyInit, XChaCha20Poly1305};
use sha2::{Digest, Sha256};
use zeroize::Zeroizing;

use crate::model::identity::Secret;
use crate::model::{Result, S3Error, random_bytes};

const VERSION: u8 = 1;

pub struct Seal(XChaCha20Poly1305);

impl Seal {
    /// What is sealed for one `purpose` does not open for another.
    pub fn new(purpose: &str, secret: &Secret) -> Self {
        let key = Sha256::new_with_prefix(format!("bucketgate {purpose}\n")).chain_update(secret.expose());
        Self(XChaCha20Poly1305::new(&key.finalize()))
    }

    pub fn close(&self, clear: &[u8]) -> Result<String> {
        let nonce = random_bytes::<24>()?;
        let sealed = self.0.encrypt(&nonce.into(), clear).map_err(S3Error::internal)?;
        Ok(BASE64_URL_SAFE_NO_PAD.encode([&[VERSION][..], &nonce, &sealed].concat()))
    }

    pub fn open(&self, text: &str) -> Option<Zeroizing<Vec<u8>>> {
        let bytes = BASE64_URL_SAFE_NO_PAD.decode(text).ok()?;
        let (nonce, sealed) = bytes.strip_prefix(&[VERSION])?.split_first_chunk::<24>()?;
        self.0.decrypt(&(*nonce).into(), sealed).ok().map(Zeroizing::new)
    }
}
