//! The settings of what buckets can be given: targets for events, logs, lifecycle, quotas and redirects.

use std::path::PathBuf;
use std::time::Duration;

use super::Endpoint;
use crate::model::identity::{AccountId, KeyPair, Secret};

#[derive(Clone, Debug)]
pub struct TargetConfig {
    pub name: String,
    pub arn: String,
    /// Whose buckets may send to it.
    pub accounts: Vec<AccountId>,
    /// The size of its queue.
    pub queue: u64,
    pub destination: Destination,
}

#[derive(Clone, Debug)]
pub enum Destination {
    Webhook { http: HttpTarget, secret: Secret },
    Sqs { http: HttpTarget, key: KeyPair, region: String },
    Nats(NatsTarget),
}

#[derive(Clone, Debug)]
pub struct HttpTarget {
    pub endpoint: Endpoint,
    pub path: String,
    pub ca_file: Option<PathBuf>,
}

impl HttpTarget {
    pub(super) fn parse(url: &str, ca_file: Option<PathBuf>) -> Result<Self, &'static str> {
        let (origin, path) = url.split_at(url.match_indices('/').nth(2).map_or(url.len(), |(at, _)| at));
        let endpoint =
            Endpoint::try_from(origin.to_owned()).ok().filter(|_| crate::model::uri::is_web_address(url));
        let path = if path.is_empty() { "/" } else { path }.to_owned();
        Ok(Self { endpoint: endpoint.ok_or("url must be http or https, without a password")?, path, ca_file })
    }
}

/// A name under which a bucket's objects are read through a webhook.
#[derive(Clone, Debug)]
pub struct Transform {
    pub bucket: crate::model::BucketName,
    pub webhook: HttpTarget,
    pub secret: Secret,
    /// Whose keys the webhook answers with.
    pub account: AccountId,
    /// The URL at which the webhook reaches this very gateway.
    pub callback: String,
    pub timeout: Duration,
}

#[derive(Clone, Debug)]
pub struct NatsTarget {
    /// `host:port`
    pub address: String,
    pub subject: String,
    pub jetstream: bool,
    pub user: Option<String>,
    /// Without a user, this is a token.
    pub password: Option<Secret>,
}

#[derive(Clone, Debug)]
pub struct AccessLogSettings {
    pub interval: Duration,
    pub file: Option<PathBuf>,
}

impl Default for AccessLogSettings {
    fn default() -> Self {
        Self { interval: Duration::from_secs(10), file: None }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct LifecycleSettings {
    pub interval: Duration,
    /// Versions examined in a second.
    pub rate: usize,
    pub day: Duration,
}

impl Default for LifecycleSettings {
    fn default() -> Self {
        Self { interval: Duration::from_secs(3600), rate: 1000, day: Duration::from_secs(86_400) }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Quota {
    pub max_bytes: Option<u64>,
    pub max_objects: Option<u64>,
}

/// A bucket that lives at another gateway.
#[derive(Clone, Debug, serde::Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Elsewhere {
    pub endpoint: Endpoint,
    pub region: Option<String>,
    #[serde(default)]
    pub permanent: bool,
}

/// A table that only turns something on.
#[derive(Clone, Copy, Debug, Default, serde::Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Switch {
    pub enabled: bool,
}

#[derive(Clone, Copy, Debug)]
pub struct TorrentSettings {
    /// Where peers connect.
    pub listen: std::net::SocketAddr,
    /// That address as peers see it, where it differs.
    pub advertise: Option<std::net::SocketAddr>,
    pub peers: usize,
    /// The objects that are hashed at once.
    pub hashers: usize,
}
