//! Session tokens. A token holds its whole session, sealed, so any gateway with the secret can verify it and
//! nothing is stored.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use chacha20poly1305::aead::Aead;
use chacha20poly1305::{KeyInit, XChaCha20Poly1305};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::model::identity::{AccountId, KeyPair, Secret};
use crate::model::{Result, S3Error, random_bytes};

/// The first byte of a token. A nonce follows, then the sealed postcard form of [`Token`].
const VERSION: u8 = 1;

#[derive(Serialize, Deserialize)]
pub struct Token {
    pub key: KeyPair,
    /// The long-lived key that asked for it. The session ends when that key is removed.
    pub base_key: String,
    /// Seconds since the epoch.
    pub issued: i64,
    pub expires: i64,
    /// The role's account and name, and the session's name. Without a role it is a session of the key's holder.
    pub role: Option<(AccountId, String, String)>,
    pub policy: Option<String>,
}

fn cipher(secret: &Secret) -> XChaCha20Poly1305 {
    XChaCha20Poly1305::new(
        &Sha256::new_with_prefix("bucketgate session token\n").chain_update(secret.expose()).finalize(),
    )
}

impl Token {
    pub fn seal(&self, secret: &Secret) -> Result<String> {
        let nonce = random_bytes::<24>()?;
        let clear = zeroize::Zeroizing::new(postcard::to_stdvec(self).map_err(S3Error::internal)?);
        let sealed = cipher(secret).encrypt(&nonce.into(), &clear[..]).map_err(S3Error::internal)?;
        Ok(BASE64_URL_SAFE_NO_PAD.encode([&[VERSION][..], &nonce, &sealed].concat()))
    }

    pub fn open(text: &str, secret: &Secret) -> Option<Self> {
        let bytes = BASE64_URL_SAFE_NO_PAD.decode(text).ok()?;
        let (nonce, sealed) = bytes.strip_prefix(&[VERSION])?.split_first_chunk::<24>()?;
        postcard::from_bytes(&zeroize::Zeroizing::new(cipher(secret).decrypt(&(*nonce).into(), sealed).ok()?))
            .ok()
    }
}
