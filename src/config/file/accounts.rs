//! The `[[accounts]]` tables.

use std::path::PathBuf;

use serde::Deserialize;
use toml::Spanned;

use crate::config::source::Source;
use crate::config::{Config, ConfigError};
use crate::model::identity::{Account, AccountId, KeyPair, Secret, check_access_key, check_name};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct AccountEntry {
    name: Spanned<String>,
    id: AccountId,
    canonical_id: Option<String>,
    email: Option<String>,
    max_buckets: Option<usize>,
    access_key: Option<Spanned<String>>,
    secret_key: Option<Spanned<Secret>>,
    secret_key_file: Option<Spanned<PathBuf>>,
    secret_key_env: Option<Spanned<String>>,
}

impl AccountEntry {
    pub fn add_to(self, config: &mut Config, source: &Source) -> Result<(), ConfigError> {
        let invalid = |cause| source.error(self.name.span(), cause);
        check_name(self.name.get_ref()).map_err(invalid)?;
        let mut account = Account {
            email: self.email,
            max_buckets: self.max_buckets,
            ..Account::new(self.name.get_ref(), self.id)
        };
        account.canonical_id = self.canonical_id.unwrap_or(account.canonical_id);
        config.accounts.iter().try_for_each(|(other, _)| account.check_distinct(other)).map_err(invalid)?;
        let secret =
            source.secret("secret_key", self.secret_key, self.secret_key_file, self.secret_key_env)?;
        let key = key_pair(config, source, &self.name, self.access_key, secret)?;
        config.accounts.push((account, key.into_iter().collect()));
        Ok(())
    }
}

fn key_pair(
    config: &Config,
    source: &Source,
    holder: &Spanned<String>,
    access_key: Option<Spanned<String>>,
    secret: Option<Secret>,
) -> Result<Option<KeyPair>, ConfigError> {
    let (access_key, secret_key) = match (access_key, secret) {
        (None, None) => return Ok(None),
        (Some(access_key), Some(secret)) => (access_key, secret),
        _ => {
            return Err(
                source.error(holder.span(), format_args!("`{holder}` needs both access_key and secret_key"))
            );
        }
    };
    check_access_key(access_key.get_ref()).map_err(|cause| source.error(access_key.span(), cause))?;
    if config.accounts.iter().flat_map(|(_, keys)| keys).any(|key| key.access_key == *access_key.get_ref()) {
        return Err(
            source.error(access_key.span(), format_args!("the access key {access_key} is used twice"))
        );
    }
    Ok(Some(KeyPair { access_key: access_key.into_inner(), secret_key }))
}

/// The account that a table names, or `default`.
pub fn named(
    config: &Config,
    source: &Source,
    name: Option<&Spanned<String>>,
    default: AccountId,
) -> Result<AccountId, ConfigError> {
    let Some(name) = name else { return Ok(default) };
    let found = config.accounts.iter().find(|(account, _)| account.name == *name.get_ref());
    found
        .map(|(account, _)| account.id)
        .ok_or_else(|| source.error(name.span(), format_args!("there is no account `{name}`")))
}
