//! The TOML file: its keys as written, and the checks that turn them into a [`Config`].

/// The name of the first of these keys that is set.
macro_rules! first_set {
    ($entry:expr; $($key:ident)*) => { None$(.or($entry.$key.as_ref().map(|_| stringify!($key))))* };
}

mod accounts;
mod backends;
mod database;
mod features;
mod objects;
mod ownership;
mod serving;

use std::collections::BTreeMap;
use std::num::NonZeroU16;
use std::path::{Path, PathBuf};

use serde::Deserialize;
use toml::Spanned;

use self::accounts::{AccountEntry, RoleEntry, UserEntry};
use self::backends::{BackendEntry, BucketEntry, CacheEntry};
use self::database::DatabaseEntry;
use self::features::{AccessLogEntry, LifecycleEntry, TargetEntry, TorrentEntry};
use self::objects::{ClassEntry, EncryptionEntry, TransformEntry};
use self::serving::{LimitsEntry, TlsEntry};
use super::features::Switch;
use super::source::Source;
use super::units::{Address, Network};
use super::{Config, ConfigError, Defaults, Elsewhere, LogSettings, Prices};
use crate::model::BucketName;
use crate::model::identity::Secret;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    listen: Option<Address>,
    admin_listen: Option<Address>,
    tls: Option<TlsEntry>,
    #[serde(default)]
    limits: LimitsEntry,
    state: Option<Spanned<Secret>>,
    state_file: Option<Spanned<PathBuf>>,
    state_env: Option<Spanned<String>>,
    database: Option<Spanned<DatabaseEntry>>,
    region: Option<Spanned<String>>,
    #[serde(default)]
    domains: Vec<Spanned<String>>,
    #[serde(default)]
    website_domains: Vec<Spanned<String>>,
    #[serde(default)]
    trusted_proxies: Vec<Network>,
    threads: Option<NonZeroU16>,
    default_backend: Option<Spanned<String>>,
    signature_v2: Option<bool>,
    max_buckets: Option<usize>,
    #[serde(default)]
    log: LogSettings,
    #[serde(default)]
    accounts: Vec<AccountEntry>,
    #[serde(default)]
    users: Vec<UserEntry>,
    #[serde(default)]
    roles: Vec<RoleEntry>,
    token_secret: Option<Spanned<Secret>>,
    token_secret_file: Option<Spanned<PathBuf>>,
    token_secret_env: Option<Spanned<String>>,
    #[serde(default)]
    defaults: Defaults,
    prices: Option<Prices>,
    #[serde(default)]
    cache: CacheEntry,
    #[serde(default)]
    backends: BTreeMap<Spanned<String>, BackendEntry>,
    #[serde(default)]
    buckets: BTreeMap<Spanned<String>, BucketEntry>,
    #[serde(default)]
    redirects: BTreeMap<Spanned<String>, Elsewhere>,
    #[serde(default)]
    targets: BTreeMap<Spanned<String>, TargetEntry>,
    #[serde(default)]
    access_log: AccessLogEntry,
    #[serde(default)]
    lifecycle: LifecycleEntry,
    #[serde(default)]
    soap: Switch,
    torrent: Option<TorrentEntry>,
    #[serde(default)]
    devpay: Switch,
    encryption: Option<EncryptionEntry>,
    #[serde(default)]
    storage_classes: BTreeMap<Spanned<String>, ClassEntry>,
    #[serde(default)]
    transforms: BTreeMap<Spanned<String>, TransformEntry>,
}

pub fn load(path: &Path) -> Result<Config, ConfigError> {
    let source = Source::read(path)?;
    let file: File = source.parse()?;
    if file.accounts.is_empty() || file.backends.is_empty() {
        return Err(ConfigError::in_file(
            path,
            "at least one [[accounts]] and one [backends.NAME] table are required",
        ));
    }
    let span = [
        file.state.as_ref().map(Spanned::span),
        file.state_file.as_ref().map(Spanned::span),
        file.state_env.as_ref().map(Spanned::span),
    ];
    let span = span.into_iter().flatten().next().unwrap_or_default();
    let state = match (file.state, file.state_file, file.state_env) {
        // A path, or a URL without a password, is no secret.
        (Some(plain), None, None) if !plain.get_ref().expose().contains('@') => Some(plain.into_inner()),
        (inline, in_file, in_environment) => source.secret("state", inline, in_file, in_environment)?,
    };
    let (directory, database) = match (state, file.database) {
        (Some(url), entry) if url.expose().contains("://") => {
            let entry = entry.map(Spanned::into_inner).unwrap_or_default();
            (entry.spool(&source), Some((entry, Spanned::new(span, url))))
        }
        (_, Some(entry)) => {
            return Err(source.error(entry.span(), "[database] needs state to be a postgres:// URL"));
        }
        (path, None) => (source.resolve(Path::new(path.as_ref().map_or("state", Secret::expose))), None),
    };
    let defaults = Config::empty(directory);
    let domains = |names: &[Spanned<String>]| {
        names.iter().map(|name| host_name(&source, name, "a domain")).collect::<Result<_, _>>()
    };
    let mut config = Config {
        listen: file.listen.map_or(defaults.listen, |address| address.0),
        admin_listen: file.admin_listen.map(|address| address.0),
        tls: file.tls.map(|tls| tls.read(&source)),
        limits: file.limits.read(&source)?,
        region: file.region.map(|region| host_name(&source, &region, "a region")).transpose()?,
        domains: domains(&file.domains)?,
        website_domains: domains(&file.website_domains)?,
        access_log: file.access_log.read(&source)?,
        lifecycle: file.lifecycle.read(&source)?,
        trusted_proxies: file.trusted_proxies.iter().map(|network| network.0).collect(),
        threads: file.threads.map_or(defaults.threads, |threads| threads.get().into()),
        signature_v2: file.signature_v2.unwrap_or(defaults.signature_v2),
        max_buckets: file.max_buckets.unwrap_or(defaults.max_buckets),
        log: file.log,
        token_secret: source.secret(
            "token_secret",
            file.token_secret,
            file.token_secret_file,
            file.token_secret_env,
        )?,
        defaults: file.defaults,
        prices: file.prices,
        soap: file.soap.enabled,
        devpay: file.devpay.enabled,
        cache: Some(file.cache.read(&source)?),
        master_keys: file.encryption.map(|entry| entry.read(&source)).transpose()?.unwrap_or_default(),
        ..defaults
    };
    config.torrent = file.torrent.and_then(|entry| entry.read(config.listen.ip()));
    if config.token_secret.as_ref().is_some_and(|secret| secret.expose().len() < 32) {
        return Err(ConfigError::in_file(path, "token_secret must be at least 32 random characters"));
    }
    for entry in file.accounts {
        entry.add_to(&mut config, &source)?;
    }
    if let Some((entry, url)) = database {
        let first = config.accounts.first().and_then(|(_, keys)| keys.first());
        config.database = Some(entry.read(&source, &url, first.map(|key| &key.secret_key))?);
    }
    for entry in file.users {
        entry.add_to(&mut config, &source)?;
    }
    for entry in file.roles {
        entry.add_to(&mut config, &source)?;
    }
    let only = file.backends.len() == 1;
    for (name, entry) in file.backends {
        let names_it = |bucket: &BucketEntry| {
            bucket.backend.as_ref().or(file.default_backend.as_ref()).map_or(only, |named| *named == name)
        };
        entry.add_to(&mut config, &source, &name, file.buckets.values().any(names_it))?;
    }
    config.default_backend = match &file.default_backend {
        Some(name) => Some(backends::named(&config, &source, name)?),
        None => config.backends.keys().next().filter(|_| config.backends.len() == 1).cloned(),
    };
    for (name, entry) in file.buckets {
        entry.add_to(&mut config, &source, &name)?;
    }
    for (name, entry) in file.targets {
        entry.add_to(&mut config, &source, &name)?;
    }
    for (name, entry) in file.storage_classes {
        entry.add_to(&mut config, &source, &name)?;
    }
    for (name, entry) in file.transforms {
        entry.add_to(&mut config, &source, &name)?;
    }
    for (name, elsewhere) in file.redirects {
        let bucket =
            BucketName::new(name.get_ref()).ok().filter(|bucket| !config.buckets.contains_key(bucket));
        let invalid = || {
            source.error(
                name.span(),
                format_args!("`{name}` must be a bucket name that no [buckets] table has"),
            )
        };
        config.redirects.insert(bucket.ok_or_else(invalid)?, elsewhere);
    }
    let mut private: Vec<PathBuf> = source.secret_files.take().into_iter().collect();
    config.warnings = private.iter().filter_map(|file| super::exposure::warning(file)).collect();
    for (class, (backend, _)) in &config.tiers {
        if let super::Storage::Posix(posix) = &config.backends[backend].storage
            && posix.durability == super::Durability::Fast
        {
            let class = class.name();
            config.warnings.push(format!(
                "{class} is in a backend that does not sync: a power cut can lose what has just moved there"
            ));
        }
    }
    // Whoever could replace this file through a bucket could give themselves any right.
    private.push(std::path::absolute(path).unwrap_or_else(|_| path.to_owned()));
    config.check_out_of_reach(&private)?;
    Ok(config)
}

fn host_name(source: &Source, name: &Spanned<String>, what: &str) -> Result<String, ConfigError> {
    let is_label = |label: &str| {
        !label.is_empty() && label.bytes().all(|b| b.is_ascii_alphanumeric() || b"-_".contains(&b))
    };
    if !name.get_ref().split('.').all(is_label) {
        return Err(source
            .error(name.span(), format_args!("`{name}` is not {what}: use letters, digits, `-` and `.`")));
    }
    Ok(name.get_ref().to_ascii_lowercase())
}
