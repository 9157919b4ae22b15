//! What a browser holds in place of a secret key. It is sealed with that key, so nothing is stored, every gateway
//! can open it, and it ends when the key is removed.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::answers::Named;
use crate::catalog::{Credential, Seal};
use crate::model::{Code, Result, S3Error};
use crate::wire::Scene;

const PURPOSE: &str = "console pass";

#[derive(Serialize, Deserialize)]
pub enum Pass {
    Session,
    /// For a link, which cannot carry a header.
    Download(Named),
}

impl Pass {
    fn seconds(&self) -> i64 {
        match self {
            Self::Session => 8 * 3600,
            Self::Download(_) => 60,
        }
    }

    pub(super) fn seal(&self, scene: &Scene<'_>, credential: &Credential) -> Result<String> {
        let clear = (&credential.base_key, scene.now.as_second() + self.seconds(), self);
        let clear = postcard::to_stdvec(&clear).map_err(S3Error::internal)?;
        Ok(format!("{}:{}", credential.base_key, Seal::new(PURPOSE, &credential.secret).close(&clear)?))
    }

    pub(super) fn open(scene: &Scene<'_>, text: Option<&str>) -> Result<(Arc<Credential>, Self)> {
        let opened = text.and_then(|text| {
            let (access_key, sealed) = text.split_once(':')?;
            let credential = scene.catalog.directory.credential(access_key)?;
            let clear = Seal::new(PURPOSE, &credential.secret).open(sealed)?;
            let (holder, expires, pass): (&str, i64, Self) = postcard::from_bytes(&clear).ok()?;
            (holder == access_key).then(|| (credential.clone(), expires, pass))
        });
        match opened.ok_or(Code::InvalidToken)? {
            (credential, expires, pass) if scene.now.as_second() < expires => Ok((credential, pass)),
            _ => Err(Code::ExpiredToken.into()),
        }
    }
}
