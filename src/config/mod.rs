//! The configuration, validated and with its defaults filled in. `docs/configuration.md` describes each key.

mod exposure;
mod features;
mod file;
mod serving;
mod source;
mod storage;
mod units;

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;
use serde::Deserialize;

pub use self::features::{
    AccessLogSettings, Destination, Elsewhere, HttpTarget, LifecycleSettings, NatsTarget, Quota,
    TargetConfig, TorrentSettings, Transform,
};
pub use self::serving::{CertificateFiles, Limits, TlsSettings};
pub use self::source::{ConfigError, read_policy, read_text};
pub use self::storage::{
    CacheSettings, CredentialSource, DEFAULT_TIMEOUT, DatabaseSettings, Durability, Endpoint, Metadata,
    PosixSettings, S3Settings, Storage,
};
pub use self::units::{Address, Price};
use crate::model::BucketName;
use crate::model::acl::Ownership;
use crate::model::encryption::Key;
use crate::model::identity::{Account, AccountId, KeyPair, Secret};
use crate::model::object::{FileOwnership, StorageClass};
use crate::policy::{NamedPolicy, Policy};

pub const DEFAULT_LISTEN: SocketAddr = SocketAddr::new(std::net::IpAddr::V4(Ipv4Addr::LOCALHOST), 9000);
pub const DEFAULT_REGION: &str = "us-east-1";

#[derive(Clone, Debug)]
pub struct Config {
    pub listen: SocketAddr,
    pub admin_listen: Option<SocketAddr>,
    pub tls: Option<TlsSettings>,
    pub limits: Limits,
    /// The gateway's own directory. Without a database it holds the catalog and the ledger too.
    pub state: PathBuf,
    pub database: Option<DatabaseSettings>,
    /// When absent, a client may sign for any region.
    pub region: Option<String>,
    pub domains: Vec<String>,
    pub website_domains: Vec<String>,
    pub trusted_proxies: Vec<IpNet>,
    pub threads: usize,
    pub signature_v2: bool,
    pub max_buckets: usize,
    pub log: LogSettings,
    pub accounts: Vec<(Account, Vec<KeyPair>)>,
    pub users: Vec<UserConfig>,
    pub roles: Vec<Role>,
    /// Seals session tokens. When absent, the catalog keeps one.
    pub token_secret: Option<Secret>,
    pub defaults: Defaults,
    /// Whether the usage ledger is kept.
    pub keeps_usage: bool,
    pub prices: Option<Prices>,
    /// Absent for a command, which leaves the cache to the gateway.
    pub cache: Option<CacheSettings>,
    pub backends: BTreeMap<Arc<str>, BackendConfig>,
    /// Where CreateBucket goes.
    pub default_backend: Option<Arc<str>>,
    pub buckets: BTreeMap<BucketName, BucketConfig>,
    pub redirects: BTreeMap<BucketName, Elsewhere>,
    pub targets: Vec<TargetConfig>,
    pub access_log: AccessLogSettings,
    pub lifecycle: LifecycleSettings,
    pub soap: bool,
    pub torrent: Option<TorrentSettings>,
    pub devpay: bool,
    /// The versions of each master key, the newest first.
    pub master_keys: BTreeMap<String, Vec<Key>>,
    /// The backend and the source that hold the bytes of a storage class.
    pub tiers: BTreeMap<StorageClass, (Arc<str>, Arc<str>)>,
    pub transforms: BTreeMap<BucketName, Transform>,
    /// What is unwise in the files, but not wrong.
    pub warnings: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct LogSettings {
    pub level: LogLevel,
    /// Whether a request that succeeds gets a line.
    pub requests: bool,
}

impl Default for LogSettings {
    fn default() -> Self {
        Self { level: LogLevel::Info, requests: true }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, PartialOrd, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum LogLevel {
    Error,
    Warn,
    Info,
}

#[derive(Clone, Debug)]
pub struct BackendConfig {
    /// Owns the buckets that are found there.
    pub owner: AccountId,
    pub read_only: bool,
    /// Whether buckets that are neither configured nor made through the API are served.
    pub discover: bool,
    /// Whether a location constraint may choose it for a new bucket.
    pub placement: bool,
    pub storage: Storage,
}

impl BackendConfig {
    pub fn is_remote(&self) -> bool {
        matches!(self.storage, Storage::S3(_))
    }
}

#[derive(Clone, Debug)]
pub struct BucketConfig {
    pub backend: Arc<str>,
    pub source: Arc<str>,
    pub owner: AccountId,
    pub policy: Option<Arc<Policy>>,
    /// A candidate for the policy, which is evaluated and reported on but not enforced.
    pub audit_policy: Option<Arc<Policy>>,
    pub cache: bool,
    pub requests_per_second: Option<std::num::NonZeroU32>,
    pub quota: Quota,
}

#[derive(Clone, Debug)]
pub struct UserConfig {
    pub account: AccountId,
    pub name: String,
    pub key: Option<KeyPair>,
    pub files: FileOwnership,
    pub policies: Vec<NamedPolicy>,
}

#[derive(Clone, Debug)]
pub struct Role {
    pub account: AccountId,
    pub name: String,
    pub trust: Arc<Policy>,
    pub policies: Vec<NamedPolicy>,
    pub max_session: Duration,
}

/// The settings of a bucket on which none have been made.
#[derive(Clone, Copy, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Defaults {
    pub block_public_access: bool,
    pub object_ownership: Option<Ownership>,
}

#[derive(Clone, Debug, Default, serde::Serialize, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Prices {
    pub currency: Option<String>,
    pub per_1000_reads: Price,
    pub per_1000_writes: Price,
    pub per_gib_in: Price,
    pub per_gib_out: Price,
}

impl Config {
    pub fn load(path: &Path) -> Result<Self, ConfigError> {
        file::load(path)
    }

    /// What `serve DIR` runs: one account with `key`, and one backend on `root`.
    pub fn for_directory(root: PathBuf, state: PathBuf, key: KeyPair, read_only: bool) -> Self {
        let (account, name) = (Account::new("admin", AccountId(1)), Arc::<str>::from("local"));
        let backend = BackendConfig {
            owner: account.id,
            read_only,
            discover: true,
            placement: false,
            storage: Storage::Posix(PosixSettings::new(root)),
        };
        Self {
            accounts: vec![(account, vec![key])],
            backends: [(name.clone(), backend)].into(),
            default_backend: Some(name),
            keeps_usage: false,
            ..Self::empty(state)
        }
    }

    fn empty(state: PathBuf) -> Self {
        Self {
            listen: DEFAULT_LISTEN,
            admin_listen: None,
            tls: None,
            limits: Limits::default(),
            database: None,
            warnings: Vec::new(),
            state,
            region: None,
            domains: Vec::new(),
            trusted_proxies: Vec::new(),
            threads: std::thread::available_parallelism().map_or(1, usize::from),
            signature_v2: true,
            max_buckets: 10_000,
            log: LogSettings::default(),
            accounts: Vec::new(),
            users: Vec::new(),
            roles: Vec::new(),
            token_secret: None,
            defaults: Defaults::default(),
            keeps_usage: true,
            prices: None,
            cache: Some(CacheSettings::default()),
            backends: BTreeMap::new(),
            default_backend: None,
            buckets: BTreeMap::new(),
            website_domains: Vec::new(),
            redirects: BTreeMap::new(),
            targets: Vec::new(),
            access_log: AccessLogSettings::default(),
            lifecycle: LifecycleSettings::default(),
            soap: false,
            torrent: None,
            devpay: false,
            master_keys: BTreeMap::new(),
            tiers: BTreeMap::new(),
            transforms: BTreeMap::new(),
        }
    }

    pub fn region(&self) -> &str {
        self.region.as_deref().unwrap_or(DEFAULT_REGION)
    }
}

/// The URL at which a listener is reached from its own machine.
pub fn url_of(mut address: SocketAddr) -> String {
    if address.ip().is_unspecified() {
        address.set_ip(Ipv4Addr::LOCALHOST.into());
    }
    format!("http://{address}")
}
