//! The `[backends.NAME]` and `[buckets.NAME]` tables.

use std::num::NonZeroU16;
use std::path::PathBuf;
use std::sync::Arc;

use serde::Deserialize;
use toml::Spanned;

use super::accounts;
use crate::config::source::Source;
use crate::config::units::Span;
use crate::config::{
    BackendConfig, BucketConfig, Config, ConfigError, Durability, Metadata, PosixSettings, Storage,
};
use crate::model::BucketName;
use crate::model::identity::AccountId;
use crate::policy::Kind;

#[derive(Deserialize)]
#[serde(rename_all = "lowercase")]
enum Type {
    Posix,
}

/// The keys of every type of backend. serde's tagged enums would lose the line numbers.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct BackendEntry {
    r#type: Type,
    owner: Option<Spanned<String>>,
    #[serde(default)]
    read_only: bool,
    timeout: Option<Span>,
    root: Option<Spanned<PathBuf>>,
    durability: Option<Durability>,
    metadata: Option<Metadata>,
    threads: Option<NonZeroU16>,
}

impl BackendEntry {
    pub fn add_to(
        self,
        config: &mut Config,
        source: &Source,
        name: &Spanned<String>,
    ) -> Result<(), ConfigError> {
        let first = config.accounts.first().map_or(AccountId(0), |(account, _)| account.id);
        let (owner, read_only) = (
            self.owner.as_ref().map_or(Ok(first), |owner| accounts::named(config, source, owner))?,
            self.read_only,
        );
        if self.timeout.is_some_and(|timeout| timeout.0.is_zero()) {
            return Err(source
                .error(name.span(), format_args!("the timeout of backend `{name}` must be more than zero")));
        }
        let storage = match self.r#type {
            Type::Posix => Storage::Posix(self.posix(source, name)?),
        };
        config.backends.insert(name.get_ref().as_str().into(), BackendConfig { owner, read_only, storage });
        Ok(())
    }

    fn posix(self, source: &Source, name: &Spanned<String>) -> Result<PosixSettings, ConfigError> {
        let root = self
            .root
            .ok_or_else(|| source.error(name.span(), format_args!("backend `{name}` needs a root")))?;
        let defaults = PosixSettings::new(source.resolve(root.get_ref()));
        if let Err(error) = std::fs::read_dir(&defaults.root) {
            return Err(source.error(root.span(), format_args!("{}: {error}", defaults.root.display())));
        }
        Ok(PosixSettings {
            durability: self.durability.unwrap_or(defaults.durability),
            metadata: self.metadata.unwrap_or(defaults.metadata),
            threads: self.threads.map_or(defaults.threads, |threads| threads.get().into()),
            timeout: self.timeout.map_or(defaults.timeout, |timeout| timeout.0),
            ..defaults
        })
    }
}

pub fn named(config: &Config, source: &Source, name: &Spanned<String>) -> Result<Arc<str>, ConfigError> {
    let found = config.backends.get_key_value(name.get_ref().as_str()).map(|(name, _)| name.clone());
    found.ok_or_else(|| source.error(name.span(), format_args!("there is no backend `{name}`")))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct BucketEntry {
    backend: Option<Spanned<String>>,
    source: Option<Spanned<String>>,
    owner: Option<Spanned<String>>,
    policy: Option<Spanned<PathBuf>>,
    audit_policy: Option<Spanned<PathBuf>>,
}

impl BucketEntry {
    pub fn add_to(
        self,
        config: &mut Config,
        source: &Source,
        name: &Spanned<String>,
    ) -> Result<(), ConfigError> {
        let invalid = |cause: &str| source.error(name.span(), format_args!("bucket `{name}`: {cause}"));
        let bucket =
            BucketName::new(name.get_ref()).map_err(|_| invalid("use letters, digits, `.`, `-` and `_`"))?;
        let backend = match &self.backend {
            Some(backend) => named(config, source, backend)?,
            None => config
                .default_backend
                .clone()
                .ok_or_else(|| invalid("name its backend, or set default_backend"))?,
        };
        let owner = self
            .owner
            .as_ref()
            .map_or(Ok(config.backends[&backend].owner), |owner| accounts::named(config, source, owner))?;
        let location = self.source.as_ref().unwrap_or(name);
        let path = location.get_ref().trim_end_matches('/');
        if path.split('/').any(|name| matches!(name, "" | "." | "..") || name.starts_with(".bucketgate")) {
            return Err(source.error(location.span(), "source must be a relative path within the backend"));
        }
        let read = |path: Option<Spanned<PathBuf>>| {
            path.map(|path| Ok(source.policy(&path, Kind::Bucket(Some(&bucket)))?.policy)).transpose()
        };
        let (policy, audit_policy) = (read(self.policy)?, read(self.audit_policy)?);
        config
            .buckets
            .insert(bucket, BucketConfig { backend, source: path.into(), owner, policy, audit_policy });
        Ok(())
    }
}
