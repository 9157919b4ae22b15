//! The settings of backends, the cache and the database.

use std::path::PathBuf;
use std::time::Duration;

use serde::Deserialize;

use crate::model::identity::{KeyPair, Secret};
use crate::model::object::FileOwnership;

pub const DEFAULT_TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Clone, Debug, PartialEq)]
pub enum Storage {
    Posix(PosixSettings),
    S3(S3Settings),
}

#[derive(Clone, Debug, PartialEq)]
pub struct PosixSettings {
    pub root: PathBuf,
    pub durability: Durability,
    pub metadata: Metadata,
    pub threads: usize,
    /// The calls that one listing makes at once. By default the medium decides.
    pub list_threads: Option<usize>,
    pub timeout: Duration,
    pub require_mount: bool,
    pub ownership: FileOwnership,
}

impl PosixSettings {
    pub fn new(root: PathBuf) -> Self {
        Self {
            root,
            durability: Durability::Sync,
            metadata: Metadata::Auto,
            threads: 64,
            list_threads: None,
            timeout: DEFAULT_TIMEOUT,
            require_mount: false,
            ownership: FileOwnership::default(),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Durability {
    Sync,
    Fast,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Metadata {
    Auto,
    Xattr,
    Sidecar,
}

/// `http://host[:port]` or `https://host[:port]`.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub struct Endpoint {
    pub tls: bool,
    /// What is resolved, and what a certificate must name.
    pub name: String,
    pub port: u16,
    /// The value of the Host header.
    pub host: String,
}

impl TryFrom<String> for Endpoint {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        const WRONG: &str =
            "an endpoint is a URL such as https://s3.example.com, without a path or a password";
        let url: http::Uri = text.parse().map_err(|_| WRONG)?;
        let (Some(scheme @ ("http" | "https")), Some(name), "/", None, false) =
            (url.scheme_str(), url.host(), url.path(), url.query(), text.contains('@'))
        else {
            return Err(WRONG);
        };
        let (tls, name) = (scheme == "https", name.to_ascii_lowercase());
        let usual = if tls { 443 } else { 80 };
        let port = url.port_u16().unwrap_or(usual);
        let host = if port == usual { name.clone() } else { format!("{name}:{port}") };
        Ok(Self { tls, name: name.trim_matches(['[', ']']).to_owned(), port, host })
    }
}

impl std::fmt::Display for Endpoint {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}://{}", if self.tls { "https" } else { "http" }, self.host)
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum CredentialSource {
    Anonymous,
    /// With a session token, if it is a temporary key.
    Static(KeyPair, Option<Secret>),
    Profile {
        file: PathBuf,
        name: String,
    },
}

#[derive(Clone, Debug, PartialEq)]
pub struct S3Settings {
    pub endpoint: Endpoint,
    pub region: String,
    pub credentials: CredentialSource,
    pub virtual_hosts: bool,
    pub ca_file: Option<PathBuf>,
    pub timeout: Duration,
    pub retries: u32,
    pub checksums: bool,
    /// `None` goes by the upstream's Server header.
    pub literal_keys: Option<bool>,
    /// Where the manifests of uploads are kept.
    pub uploads: PathBuf,
}

impl S3Settings {
    pub fn new(endpoint: Endpoint, region: String, credentials: CredentialSource, uploads: PathBuf) -> Self {
        Self {
            endpoint,
            region,
            credentials,
            virtual_hosts: false,
            ca_file: None,
            timeout: DEFAULT_TIMEOUT,
            retries: 2,
            checksums: true,
            literal_keys: None,
            uploads,
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct CacheSettings {
    pub memory: u64,
    /// The directory and its size.
    pub disk: Option<(PathBuf, u64)>,
    pub ttl: Duration,
    pub negative_ttl: Duration,
    pub stale_while_revalidate: Duration,
    pub stale_if_error: Duration,
}

impl Default for CacheSettings {
    fn default() -> Self {
        Self {
            memory: 256 << 20,
            disk: None,
            ttl: Duration::from_secs(60),
            negative_ttl: Duration::from_secs(5),
            stale_while_revalidate: Duration::ZERO,
            stale_if_error: Duration::ZERO,
        }
    }
}

/// The driver leaves the password out of its `Debug` form.
#[derive(Clone, Debug, PartialEq)]
pub struct DatabaseSettings {
    pub connection: tokio_postgres::Config,
    /// When absent, the system's roots.
    pub ca_file: Option<PathBuf>,
    /// How long requests go on from the last snapshot while the database is away.
    pub max_stale: Duration,
    pub poll: Duration,
    pub sealing_key: Secret,
}
