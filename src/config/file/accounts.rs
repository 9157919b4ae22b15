//! The `[[accounts]]`, `[[users]]` and `[[roles]]` tables.

use std::path::PathBuf;
use std::time::Duration;

use serde::Deserialize;
use toml::Spanned;

use super::ownership::{DirMode, FileMode, Owner, OwningGroup, file_ownership};
use crate::config::source::Source;
use crate::config::units::Span;
use crate::config::{Config, ConfigError, Role, UserConfig};
use crate::model::identity::{Account, AccountId, KeyPair, MfaDevice, Secret, check_access_key, check_name};
use crate::policy::{Kind, NamedPolicy, Policy};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct AccountEntry {
    name: Spanned<String>,
    id: AccountId,
    canonical_id: Option<String>,
    email: Option<String>,
    max_buckets: Option<usize>,
    requests_per_second: Option<std::num::NonZeroU32>,
    mfa_serial: Option<String>,
    mfa_secret: Option<Spanned<Secret>>,
    mfa_secret_file: Option<Spanned<PathBuf>>,
    mfa_secret_env: Option<Spanned<String>>,
    access_key: Option<Spanned<String>>,
    secret_key: Option<Spanned<Secret>>,
    secret_key_file: Option<Spanned<PathBuf>>,
    secret_key_env: Option<Spanned<String>>,
    file_owner: Option<Owner>,
    file_group: Option<OwningGroup>,
    file_mode: Option<FileMode>,
    dir_mode: Option<DirMode>,
}

impl AccountEntry {
    pub fn add_to(self, config: &mut Config, source: &Source) -> Result<(), ConfigError> {
        let invalid = |cause| source.error(self.name.span(), cause);
        check_name(self.name.get_ref()).map_err(invalid)?;
        let mfa_secret =
            source.secret("mfa_secret", self.mfa_secret, self.mfa_secret_file, self.mfa_secret_env)?;
        let mut account = Account {
            email: self.email,
            max_buckets: self.max_buckets,
            requests_per_second: self.requests_per_second,
            mfa: mfa_device(self.mfa_serial, mfa_secret).map_err(|cause| invalid(cause.to_owned()))?,
            files: file_ownership!(self),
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

fn mfa_device(serial: Option<String>, secret: Option<Secret>) -> Result<Option<MfaDevice>, &'static str> {
    let (serial, secret) = match (serial, secret) {
        (None, None) => return Ok(None),
        (Some(serial), Some(secret)) if !serial.is_empty() && !serial.contains(' ') => (serial, secret),
        _ => return Err("an MFA device needs an mfa_serial without spaces, and an mfa_secret"),
    };
    let text = zeroize::Zeroizing::new(secret.expose().replace([' ', '='], "").to_ascii_uppercase());
    let key = data_encoding::BASE32_NOPAD.decode(text.as_bytes()).ok().filter(|key| key.len() >= 10);
    Ok(Some(MfaDevice {
        serial,
        key: key.ok_or("mfa_secret must be 16 or more characters of Base32")?.into(),
    }))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct UserEntry {
    name: Spanned<String>,
    account: Spanned<String>,
    #[serde(default)]
    policies: Vec<Spanned<PathBuf>>,
    access_key: Option<Spanned<String>>,
    secret_key: Option<Spanned<Secret>>,
    secret_key_file: Option<Spanned<PathBuf>>,
    secret_key_env: Option<Spanned<String>>,
    file_owner: Option<Owner>,
    file_group: Option<OwningGroup>,
    file_mode: Option<FileMode>,
    dir_mode: Option<DirMode>,
}

impl UserEntry {
    pub fn add_to(self, config: &mut Config, source: &Source) -> Result<(), ConfigError> {
        let taken = config.users.iter().map(|user| (user.account, &user.name));
        let account = member(config, source, &self.account, &self.name, taken)?;
        let secret =
            source.secret("secret_key", self.secret_key, self.secret_key_file, self.secret_key_env)?;
        let key = key_pair(config, source, &self.name, self.access_key, secret)?;
        config.users.push(UserConfig {
            account,
            name: self.name.into_inner(),
            key,
            files: file_ownership!(self),
            policies: policies(source, &self.policies)?,
        });
        Ok(())
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RoleEntry {
    name: Spanned<String>,
    account: Spanned<String>,
    #[serde(default)]
    policies: Vec<Spanned<PathBuf>>,
    #[serde(default)]
    trusted: Vec<Spanned<String>>,
    trust_policy: Option<Spanned<PathBuf>>,
    max_session: Option<Span>,
}

impl RoleEntry {
    pub fn add_to(self, config: &mut Config, source: &Source) -> Result<(), ConfigError> {
        let invalid =
            |cause: &str| source.error(self.name.span(), format_args!("role `{}`: {cause}", self.name));
        let taken = config.roles.iter().map(|role| (role.account, &role.name));
        let account = member(config, source, &self.account, &self.name, taken)?;
        let trust = match (&self.trust_policy, &self.trusted[..]) {
            (Some(path), []) => source.policy(path, Kind::Trust)?.policy,
            (None, names @ [_, ..]) => {
                let arns: Vec<String> =
                    names.iter().map(|name| arn_of(config, source, name)).collect::<Result<_, _>>()?;
                let statement = serde_json::json!({"Effect": "Allow", "Action": "sts:AssumeRole", "Principal": {"AWS": arns}});
                let text = serde_json::json!({"Statement": statement}).to_string();
                Policy::compile(&text, Kind::Trust).map_err(|error| invalid(&error.to_string()))?.into()
            }
            _ => return Err(invalid("give either trusted or trust_policy")),
        };
        let max_session = self.max_session.map_or(Duration::from_secs(3600), |span| span.0);
        if !(900..=12 * 3600).contains(&max_session.as_secs()) {
            return Err(invalid("max_session is from 15m to 12h"));
        }
        let policies = policies(source, &self.policies)?;
        config.roles.push(Role { account, name: self.name.into_inner(), trust, policies, max_session });
        Ok(())
    }
}

/// Checks the name of a user or a role, and gives its account.
fn member<'a>(
    config: &Config,
    source: &Source,
    account: &Spanned<String>,
    name: &Spanned<String>,
    mut taken: impl Iterator<Item = (AccountId, &'a String)>,
) -> Result<AccountId, ConfigError> {
    let account = named(config, source, account)?;
    check_name(name.get_ref()).map_err(|cause| source.error(name.span(), cause))?;
    if taken.any(|other| other == (account, name.get_ref())) {
        return Err(source.error(name.span(), format_args!("`{name}` appears twice in its account")));
    }
    Ok(account)
}

fn policies(source: &Source, paths: &[Spanned<PathBuf>]) -> Result<Vec<NamedPolicy>, ConfigError> {
    paths.iter().map(|path| source.policy(path, Kind::Identity)).collect()
}

/// The ARN of `account` or `account/user`.
fn arn_of(config: &Config, source: &Source, name: &Spanned<String>) -> Result<String, ConfigError> {
    let (account, user) =
        name.get_ref().split_once('/').map_or((name.get_ref().as_str(), None), |(a, user)| (a, Some(user)));
    Ok(named(config, source, &Spanned::new(name.span(), account.to_owned()))?.arn(user))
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
    let mut taken = config
        .accounts
        .iter()
        .flat_map(|(_, keys)| keys)
        .chain(config.users.iter().flat_map(|user| &user.key));
    if taken.any(|key| key.access_key == *access_key.get_ref()) {
        return Err(
            source.error(access_key.span(), format_args!("the access key {access_key} is used twice"))
        );
    }
    Ok(Some(KeyPair { access_key: access_key.into_inner(), secret_key }))
}

/// The account that a table names.
pub fn named(config: &Config, source: &Source, name: &Spanned<String>) -> Result<AccountId, ConfigError> {
    let found = config.accounts.iter().find(|(account, _)| account.name == *name.get_ref());
    found
        .map(|(account, _)| account.id)
        .ok_or_else(|| source.error(name.span(), format_args!("there is no account `{name}`")))
}
