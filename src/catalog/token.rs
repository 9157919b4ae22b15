//! Session tokens. A token holds its whole session, sealed, so any gateway with the secret can verify it and
//! nothing is stored.

use serde::{Deserialize, Serialize};

use super::seal::Seal;
use crate::model::identity::{AccountId, KeyPair, Secret};
use crate::model::{Result, S3Error};

const PURPOSE: &str = "session token";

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
    pub bucket: Option<BucketSession>,
}

/// The one directory bucket that a session is for.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct BucketSession {
    pub bucket: String,
    /// When it was made, in milliseconds. A later bucket of that name is another.
    pub made: Option<i64>,
    pub read_only: bool,
}

impl Token {
    pub fn seal(&self, secret: &Secret) -> Result<String> {
        Seal::new(PURPOSE, secret)
            .close(&zeroize::Zeroizing::new(postcard::to_stdvec(self).map_err(S3Error::internal)?))
    }

    pub fn open(text: &str, secret: &Secret) -> Option<Self> {
        postcard::from_bytes(&Seal::new(PURPOSE, secret).open(text)?).ok()
    }
}
