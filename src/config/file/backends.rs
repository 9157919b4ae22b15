//! The `[backends.NAME]`, `[buckets.NAME]` and `[cache]` tables.

use std::num::{NonZeroU16, NonZeroU32};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use serde::Deserialize;
use toml::Spanned;

use super::accounts;
use super::ownership::{DirMode, FileMode, Owner, OwningGroup, file_ownership};
use crate::config::source::Source;
use crate::config::units::{Size, Span};
use crate::config::{
    BackendConfig, BucketConfig, CacheSettings, Config, ConfigError, CredentialSource, DEFAULT_REGION,
    Durability, Endpoint, Metadata, PosixSettings, Quota, S3Settings, Storage,
};
use crate::model::BucketName;
use crate::model::identity::{AccountId, KeyPair, Secret};
use crate::policy::Kind;

#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Type {
    Posix,
    S3,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "lowercase")]
enum CredentialKind {
    Environment,
    Profile,
    Anonymous,
}

#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Addressing {
    Path,
    Virtual,
}

/// The keys of every type of backend. serde's tagged enums would lose the line numbers.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct BackendEntry {
    r#type: Type,
    owner: Option<Spanned<String>>,
    #[serde(default)]
    read_only: bool,
    discover: Option<bool>,
    #[serde(default)]
    placement: bool,
    timeout: Option<Span>,

    root: Option<Spanned<PathBuf>>,
    durability: Option<Durability>,
    metadata: Option<Metadata>,
    threads: Option<NonZeroU16>,
    list_threads: Option<NonZeroU16>,
    require_mount: Option<bool>,
    file_owner: Option<Owner>,
    file_group: Option<OwningGroup>,
    file_mode: Option<FileMode>,
    dir_mode: Option<DirMode>,

    endpoint: Option<Endpoint>,
    region: Option<Spanned<String>>,
    addressing: Option<Addressing>,
    ca_file: Option<PathBuf>,
    retries: Option<u8>,
    checksums: Option<bool>,
    literal_keys: Option<bool>,
    credentials: Option<CredentialKind>,
    profile: Option<String>,
    access_key: Option<String>,
    secret_key: Option<Spanned<Secret>>,
    secret_key_file: Option<Spanned<PathBuf>>,
    secret_key_env: Option<Spanned<String>>,
    session_token: Option<Spanned<Secret>>,
    session_token_file: Option<Spanned<PathBuf>>,
    session_token_env: Option<Spanned<String>>,
}

impl BackendEntry {
    /// `mapped` says whether any `[buckets]` table names this backend.
    pub fn add_to(
        self,
        config: &mut Config,
        source: &Source,
        name: &Spanned<String>,
        mapped: bool,
    ) -> Result<(), ConfigError> {
        let invalid = |cause: &str| source.error(name.span(), format_args!("backend `{name}`: {cause}"));
        let first = config.accounts.first().map_or(AccountId(0), |(account, _)| account.id);
        let owner = self.owner.as_ref().map_or(Ok(first), |owner| accounts::named(config, source, owner))?;
        if self.timeout.is_some_and(|timeout| timeout.0.is_zero()) {
            return Err(invalid("the timeout must be more than zero"));
        }
        let foreign = match self.r#type {
            Type::S3 => {
                first_set!(self; root durability metadata threads list_threads require_mount file_owner file_group file_mode dir_mode)
            }
            Type::Posix => {
                first_set!(self; endpoint region addressing ca_file retries checksums literal_keys credentials profile
                access_key secret_key secret_key_file secret_key_env session_token session_token_file session_token_env)
            }
        };
        if let Some(key) = foreign {
            return Err(invalid(&format!("a backend of this type cannot honour `{key}`")));
        }
        let (read_only, placement, discover) =
            (self.read_only, self.placement, self.discover.unwrap_or(self.r#type == Type::Posix || !mapped));
        let storage = match self.r#type {
            Type::Posix => Storage::Posix(self.posix(source, &invalid)?),
            Type::S3 => Storage::S3(self.s3(config, source, &invalid)?),
        };
        config.backends.insert(
            name.get_ref().as_str().into(),
            BackendConfig { owner, read_only, discover, placement, storage },
        );
        Ok(())
    }

    fn posix(
        self,
        source: &Source,
        invalid: &dyn Fn(&str) -> ConfigError,
    ) -> Result<PosixSettings, ConfigError> {
        let root = self.root.as_ref().ok_or_else(|| invalid("it needs a root"))?;
        let defaults = PosixSettings::new(source.resolve(root.get_ref()));
        let require_mount = self.require_mount.unwrap_or(false);
        if !require_mount && let Err(error) = std::fs::read_dir(&defaults.root) {
            return Err(source.error(root.span(), format_args!("{}: {error}", defaults.root.display())));
        }
        Ok(PosixSettings {
            durability: self.durability.unwrap_or(defaults.durability),
            metadata: self.metadata.unwrap_or(defaults.metadata),
            threads: self.threads.map_or(defaults.threads, |threads| threads.get().into()),
            list_threads: self.list_threads.map(|threads| threads.get().into()),
            timeout: self.timeout.map_or(defaults.timeout, |timeout| timeout.0),
            require_mount,
            ownership: file_ownership!(self),
            ..defaults
        })
    }

    fn s3(
        self,
        config: &Config,
        source: &Source,
        invalid: &dyn Fn(&str) -> ConfigError,
    ) -> Result<S3Settings, ConfigError> {
        let endpoint = self.endpoint.ok_or_else(|| invalid("it needs an endpoint"))?;
        let secret =
            source.secret("secret_key", self.secret_key, self.secret_key_file, self.secret_key_env)?;
        let token = source.secret(
            "session_token",
            self.session_token,
            self.session_token_file,
            self.session_token_env,
        )?;
        let variable = |name: &str| std::env::var(name).ok().filter(|value| !value.is_empty());
        let kind = self.credentials.or(self.profile.as_ref().map(|_| CredentialKind::Profile));
        let credentials = match (kind, self.access_key, secret, token, self.profile) {
            (None, Some(access_key), Some(secret_key), token, None) => {
                CredentialSource::Static(KeyPair { access_key, secret_key }, token)
            }
            (Some(CredentialKind::Anonymous), None, None, None, None) => CredentialSource::Anonymous,
            (Some(CredentialKind::Environment), None, None, None, None) => {
                let pair = variable("AWS_ACCESS_KEY_ID").zip(variable("AWS_SECRET_ACCESS_KEY"));
                let (access_key, secret) = pair
                    .ok_or_else(|| invalid("AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY are not both set"))?;
                CredentialSource::Static(
                    KeyPair { access_key, secret_key: Secret::new(secret) },
                    variable("AWS_SESSION_TOKEN").map(Secret::new),
                )
            }
            (Some(CredentialKind::Profile), None, None, None, name) => {
                let usual = || std::env::home_dir().unwrap_or_default().join(".aws/credentials");
                let name = name.or_else(|| variable("AWS_PROFILE")).unwrap_or_else(|| "default".into());
                CredentialSource::Profile {
                    file: variable("AWS_SHARED_CREDENTIALS_FILE").map_or_else(usual, PathBuf::from),
                    name,
                }
            }
            _ => {
                return Err(invalid(
                    "give access_key and secret_key, or else credentials = \"environment\", \"profile\" or \"anonymous\"",
                ));
            }
        };
        let virtual_hosts = self.addressing == Some(Addressing::Virtual);
        if virtual_hosts && endpoint.name.parse::<std::net::IpAddr>().is_ok() {
            return Err(invalid("virtual addressing needs a host name, not an IP address"));
        }
        if self.ca_file.is_some() && !endpoint.tls {
            return Err(invalid("ca_file needs an https endpoint"));
        }
        let region = self
            .region
            .map_or(Ok(DEFAULT_REGION.into()), |region| super::host_name(source, &region, "a region"))?;
        let defaults = S3Settings::new(endpoint, region, credentials, config.state.join("upstream-uploads"));
        Ok(S3Settings {
            virtual_hosts,
            ca_file: self.ca_file.map(|path| source.resolve(&path)),
            timeout: self.timeout.map_or(defaults.timeout, |timeout| timeout.0),
            retries: self.retries.map_or(defaults.retries, u32::from),
            checksums: self.checksums.unwrap_or(defaults.checksums),
            literal_keys: self.literal_keys,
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
    pub backend: Option<Spanned<String>>,
    source: Option<Spanned<String>>,
    owner: Option<Spanned<String>>,
    policy: Option<Spanned<PathBuf>>,
    audit_policy: Option<Spanned<PathBuf>>,
    #[serde(default)]
    pub cache: bool,
    requests_per_second: Option<NonZeroU32>,
    max_bytes: Option<Size>,
    max_objects: Option<u64>,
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
        let settings = &config.backends[&backend];
        let owner =
            self.owner.as_ref().map_or(Ok(settings.owner), |owner| accounts::named(config, source, owner))?;
        let location = self.source.as_ref().unwrap_or(name);
        let path = location.get_ref().trim_end_matches('/');
        if path.split('/').any(|name| matches!(name, "" | "." | "..") || name.starts_with(".bucketgate")) {
            return Err(source.error(location.span(), "source must be a relative path within the backend"));
        }
        if settings.is_remote() && BucketName::new(path.split('/').next().unwrap_or("")).is_err() {
            return Err(source.error(location.span(), "source must be an upstream BUCKET or BUCKET/PREFIX"));
        }
        let read = |path: Option<Spanned<PathBuf>>| {
            path.map(|path| Ok(source.policy(&path, Kind::Bucket(Some(&bucket)))?.policy)).transpose()
        };
        let (policy, audit_policy) = (read(self.policy)?, read(self.audit_policy)?);
        let quota = Quota { max_bytes: self.max_bytes.map(|size| size.0), max_objects: self.max_objects };
        config.buckets.insert(
            bucket,
            BucketConfig {
                backend,
                source: path.into(),
                owner,
                policy,
                audit_policy,
                cache: self.cache,
                requests_per_second: self.requests_per_second,
                quota,
            },
        );
        Ok(())
    }
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct CacheEntry {
    memory: Option<Size>,
    dir: Option<PathBuf>,
    disk: Option<Spanned<Size>>,
    ttl: Option<Span>,
    negative_ttl: Option<Span>,
    stale_while_revalidate: Option<Span>,
    stale_if_error: Option<Span>,
}

impl CacheEntry {
    pub fn read(self, source: &Source) -> Result<CacheSettings, ConfigError> {
        let (defaults, or) = (CacheSettings::default(), |span: Option<Span>, default: Duration| {
            span.map_or(default, |span| span.0)
        });
        let disk = match (self.dir, self.disk) {
            (None, Some(size)) => return Err(source.error(size.span(), "the cache's disk needs a dir")),
            (dir, size) => {
                dir.map(|dir| (source.resolve(&dir), size.map_or(10 << 30, |size| size.get_ref().0)))
            }
        };
        Ok(CacheSettings {
            memory: self.memory.map_or(defaults.memory, |size| size.0),
            disk,
            ttl: or(self.ttl, defaults.ttl),
            negative_ttl: or(self.negative_ttl, defaults.negative_ttl),
            stale_while_revalidate: or(self.stale_while_revalidate, defaults.stale_while_revalidate),
            stale_if_error: or(self.stale_if_error, defaults.stale_if_error),
        })
    }
}
