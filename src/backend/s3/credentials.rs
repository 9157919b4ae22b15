//! The one credential with which a backend signs.

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use parking_lot::Mutex;

use crate::config::{CredentialSource, read_text};
use crate::model::identity::{KeyPair, Secret};
use crate::outbound::Keys;

/// How often a profile's file is read again, since other tools rotate the keys in it.
const REREAD: Duration = Duration::from_secs(60);

pub struct Credentials {
    source: CredentialSource,
    keys: Arc<ArcSwap<Keys>>,
    read: Mutex<Instant>,
}

impl Credentials {
    /// `None` for anonymous access.
    pub fn open(source: &CredentialSource) -> Result<Option<Self>, String> {
        let keys = match source {
            CredentialSource::Anonymous => return Ok(None),
            CredentialSource::Static(pair, token) => Keys::new(pair.clone(), token.clone()),
            CredentialSource::Profile { file, name } => read_profile(file, name)?,
        };
        Ok(Some(Self {
            source: source.clone(),
            keys: Arc::new(ArcSwap::from_pointee(keys)),
            read: Instant::now().into(),
        }))
    }

    pub fn current(&self) -> Arc<Keys> {
        if let CredentialSource::Profile { file, name } = &self.source
            && let Some(mut read) = self.read.try_lock().filter(|read| read.elapsed() > REREAD)
        {
            *read = Instant::now();
            let (file, name, keys) = (file.clone(), name.clone(), self.keys.clone());
            tokio::task::spawn_blocking(move || match read_profile(&file, &name) {
                Ok(fresh) => keys.store(fresh.into()),
                Err(cause) => {
                    tracing::warn!(cause, "cannot read the profile again; its old keys stay in use")
                }
            });
        }
        self.keys.load_full()
    }
}

fn read_profile(file: &Path, name: &str) -> Result<Keys, String> {
    let text = zeroize::Zeroizing::new(read_text(file).map_err(|error| error.to_string())?);
    let parsed = ini::Ini::load_from_str_noescape(&text);
    let profiles = parsed
        .map_err(|error| format!("{}: line {}: this is not an INI file", file.display(), error.line))?;
    let get = |key: &str| profiles.get_from(Some(name), key).map(str::to_owned);
    let missing = || format!("{}: there is no profile `{name}` with a key pair", file.display());
    let (access_key, secret) =
        get("aws_access_key_id").zip(get("aws_secret_access_key")).ok_or_else(missing)?;
    Ok(Keys::new(
        KeyPair { access_key, secret_key: Secret::new(secret) },
        get("aws_session_token").map(Secret::new),
    ))
}
