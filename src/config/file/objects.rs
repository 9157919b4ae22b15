//! The `[encryption]`, `[storage_classes.CLASS]` and `[transforms.NAME]` tables.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use serde::Deserialize;
use toml::Spanned;

use super::{accounts, backends};
use crate::config::source::Source;
use crate::config::units::Span;
use crate::config::{Config, ConfigError, Endpoint, HttpTarget, Transform};
use crate::model::BucketName;
use crate::model::encryption::Key;
use crate::model::identity::Secret;
use crate::model::object::StorageClass;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct EncryptionEntry {
    keys_file: Spanned<PathBuf>,
}

impl EncryptionEntry {
    pub fn read(self, source: &Source) -> Result<BTreeMap<String, Vec<Key>>, ConfigError> {
        let read = || {
            let file = Source::read(&source.resolve_secret(self.keys_file.get_ref()))?;
            // serde's own message could quote a key.
            let entries: BTreeMap<String, Spanned<toml::Value>> = file.parse()?;
            let key = |value: &toml::Value| {
                Key::new(&zeroize::Zeroizing::new(hex::decode(value.as_str()?.trim()).ok()?))
            };
            let versions = |(name, entry): (String, Spanned<toml::Value>)| {
                let listed =
                    entry.get_ref().as_array().map_or(std::slice::from_ref(entry.get_ref()), Vec::as_slice);
                let keys = listed.iter().map(key).collect::<Option<Vec<_>>>().filter(|keys| !keys.is_empty());
                Ok((
                    name,
                    keys.ok_or_else(|| {
                        file.error(
                            entry.span(),
                            "give a list of keys of 64 hexadecimal digits, the newest first",
                        )
                    })?,
                ))
            };
            entries.into_iter().map(versions).collect::<Result<_, ConfigError>>()
        };
        read().map_err(|error| source.error(self.keys_file.span(), error))
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ClassEntry {
    backend: Spanned<String>,
    source: Spanned<String>,
}

impl ClassEntry {
    pub fn add_to(
        self,
        config: &mut Config,
        source: &Source,
        name: &Spanned<String>,
    ) -> Result<(), ConfigError> {
        let class =
            StorageClass::parse(name.get_ref()).ok().filter(|class| *class != StorageClass::default());
        let class = class.ok_or_else(|| {
            source.error(
                name.span(),
                format_args!("`{name}` is not a storage class such as STANDARD_IA or GLACIER"),
            )
        })?;
        let (backend, place) =
            (backends::named(config, source, &self.backend)?, self.source.get_ref().as_str());
        let is_served = config
            .buckets
            .values()
            .any(|bucket| bucket.backend == backend && bucket.source.split('/').next() == Some(place));
        if BucketName::new(place).is_err() || is_served || config.backends[&backend].read_only {
            return Err(source.error(
                self.source.span(),
                "source must be a directory or bucket of its own, in a backend that can be written",
            ));
        }
        config.tiers.insert(class, (backend, place.into()));
        Ok(())
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct TransformEntry {
    bucket: String,
    url: String,
    account: Spanned<String>,
    callback: Option<Endpoint>,
    timeout: Option<Spanned<Span>>,
    ca_file: Option<PathBuf>,
    secret: Option<Spanned<Secret>>,
    secret_file: Option<Spanned<PathBuf>>,
    secret_env: Option<Spanned<String>>,
}

impl TransformEntry {
    pub fn add_to(
        self,
        config: &mut Config,
        source: &Source,
        name: &Spanned<String>,
    ) -> Result<(), ConfigError> {
        let invalid = |cause: &str| source.error(name.span(), format_args!("transform `{name}`: {cause}"));
        let alias = BucketName::new(name.get_ref())
            .ok()
            .filter(|alias| !config.buckets.contains_key(alias) && **alias != self.bucket);
        let secret = source.secret("secret", self.secret, self.secret_file, self.secret_env)?;
        let transform = Transform {
            bucket: BucketName::new(&self.bucket).map_err(|_| invalid("bucket is not a bucket's name"))?,
            webhook: HttpTarget::parse(&self.url, self.ca_file.map(|path| source.resolve(&path)))
                .map_err(invalid)?,
            secret: secret.ok_or_else(|| invalid("it needs a secret to sign with"))?,
            account: accounts::named(config, source, &self.account)?,
            callback: self
                .callback
                .map_or_else(|| crate::config::url_of(config.listen), |endpoint| endpoint.to_string()),
            timeout: source.duration(self.timeout)?.unwrap_or(Duration::from_secs(60)),
        };
        config.transforms.insert(
            alias.ok_or_else(|| invalid("its name must be one that a bucket could have, and none has"))?,
            transform,
        );
        Ok(())
    }
}
