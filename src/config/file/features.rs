//! The `[targets.NAME]`, `[access_log]`, `[lifecycle]` and `[torrent]` tables.

use std::num::NonZeroU32;
use std::path::PathBuf;

use serde::Deserialize;
use toml::Spanned;

use super::accounts;
use crate::config::source::Source;
use crate::config::units::{Address, Size, Span};
use crate::config::{
    AccessLogSettings, Config, ConfigError, Destination, HttpTarget, LifecycleSettings, NatsTarget,
    TargetConfig, TorrentSettings,
};
use crate::model::identity::{AccountId, KeyPair, Secret, check_name};

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Type {
    Webhook,
    Nats,
    Sqs,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct TargetEntry {
    r#type: Type,
    arn: String,
    url: String,
    accounts: Option<Vec<Spanned<String>>>,
    queue: Option<Size>,
    ca_file: Option<PathBuf>,
    subject: Option<String>,
    jetstream: Option<bool>,
    user: Option<String>,
    region: Option<String>,
    access_key: Option<String>,
    #[serde(alias = "secret_key")]
    secret: Option<Spanned<Secret>>,
    #[serde(alias = "secret_key_file")]
    secret_file: Option<Spanned<PathBuf>>,
    #[serde(alias = "secret_key_env")]
    secret_env: Option<Spanned<String>>,
}

impl TargetEntry {
    pub fn add_to(
        self,
        config: &mut Config,
        source: &Source,
        name: &Spanned<String>,
    ) -> Result<(), ConfigError> {
        let invalid = |cause: &str| source.error(name.span(), format_args!("target `{name}`: {cause}"));
        check_name(name.get_ref()).map_err(|cause| invalid(&cause))?;
        let ["arn", _, _, _, in_arn, _] = self.arn.splitn(6, ':').collect::<Vec<_>>()[..] else {
            return Err(invalid("arn must be like arn:aws:sns:us-east-1:111111111111:name"));
        };
        if config.targets.iter().any(|other| other.arn == self.arn) {
            return Err(invalid("another target has this arn"));
        }
        let accounts = match &self.accounts {
            Some(names) => {
                names.iter().map(|name| accounts::named(config, source, name)).collect::<Result<_, _>>()?
            }
            None => vec![
                AccountId::parse(in_arn)
                    .ok_or_else(|| invalid("list its accounts, or put one's id in its arn"))?,
            ],
        };
        let foreign = match self.r#type {
            Type::Webhook => first_set!(self; subject jetstream user region access_key),
            Type::Sqs => first_set!(self; subject jetstream user),
            Type::Nats => first_set!(self; ca_file region access_key),
        };
        if let Some(key) = foreign {
            return Err(invalid(&format!("a target of this type cannot honour `{key}`")));
        }
        let http = || {
            HttpTarget::parse(&self.url, self.ca_file.as_ref().map(|path| source.resolve(path)))
                .map_err(invalid)
        };
        let secret = source.secret("secret", self.secret, self.secret_file, self.secret_env)?;
        let destination = match self.r#type {
            Type::Webhook => Destination::Webhook {
                http: http()?,
                secret: secret.ok_or_else(|| invalid("it needs a secret to sign with"))?,
            },
            Type::Sqs => {
                let (access_key, secret_key) = self
                    .access_key
                    .zip(secret)
                    .ok_or_else(|| invalid("it needs access_key and secret_key"))?;
                let region = self.region.unwrap_or_else(|| config.region().to_owned());
                Destination::Sqs { http: http()?, key: KeyPair { access_key, secret_key }, region }
            }
            Type::Nats => {
                let host = self
                    .url
                    .strip_prefix("nats://")
                    .filter(|host| !host.is_empty() && !host.contains(['@', '/']));
                let host = host.ok_or_else(|| invalid("url must be nats://HOST:PORT"))?;
                let subject = self.subject.filter(|text| {
                    !text.is_empty() && text.bytes().all(|b| b.is_ascii_graphic() && !b"*>".contains(&b))
                });
                Destination::Nats(NatsTarget {
                    address: if host.ends_with(']') || !host.contains(':') {
                        format!("{host}:4222")
                    } else {
                        host.to_owned()
                    },
                    subject: subject
                        .ok_or_else(|| invalid("it needs a subject without spaces or wildcards"))?,
                    jetstream: self.jetstream.unwrap_or(false),
                    user: self.user,
                    password: secret,
                })
            }
        };
        let queue = self.queue.map_or(256 << 20, |size| size.0);
        config.targets.push(TargetConfig {
            name: name.get_ref().clone(),
            arn: self.arn,
            accounts,
            queue,
            destination,
        });
        Ok(())
    }
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct AccessLogEntry {
    interval: Option<Span>,
    file: Option<Spanned<PathBuf>>,
}

impl AccessLogEntry {
    pub fn read(self, source: &Source) -> Result<AccessLogSettings, ConfigError> {
        let check = |file: Spanned<PathBuf>| {
            let path = Some(source.resolve(file.get_ref()))
                .filter(|path| path.parent().is_some_and(|dir| dir.is_dir()) && !path.is_dir());
            path.ok_or_else(|| {
                source.error(file.span(), "the access log must be a file in a directory that exists")
            })
        };
        let interval = self.interval.map_or(AccessLogSettings::default().interval, |span| span.0);
        Ok(AccessLogSettings { interval, file: self.file.map(check).transpose()? })
    }
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct LifecycleEntry {
    interval: Option<Span>,
    rate: Option<NonZeroU32>,
    day: Option<Spanned<Span>>,
}

impl LifecycleEntry {
    pub fn read(self, source: &Source) -> Result<LifecycleSettings, ConfigError> {
        let defaults = LifecycleSettings::default();
        if let Some(day) = self.day.as_ref().filter(|day| day.get_ref().0.as_secs() == 0) {
            return Err(source.error(day.span(), "a day is at least one second"));
        }
        Ok(LifecycleSettings {
            interval: self.interval.map_or(defaults.interval, |span| span.0),
            rate: self.rate.map_or(defaults.rate, |rate| rate.get() as usize),
            day: self.day.map_or(defaults.day, |span| span.get_ref().0),
        })
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct TorrentEntry {
    enabled: bool,
    listen: Option<Address>,
    advertise: Option<Address>,
    peers: Option<NonZeroU32>,
    hashers: Option<NonZeroU32>,
}

impl TorrentEntry {
    /// Peers connect to any free port at the address `beside`, unless told otherwise.
    pub fn read(self, beside: std::net::IpAddr) -> Option<TorrentSettings> {
        self.enabled.then(|| TorrentSettings {
            listen: self.listen.map_or((beside, 0).into(), |address| address.0),
            advertise: self.advertise.map(|address| address.0),
            peers: self.peers.map_or(200, |count| count.get() as usize),
            hashers: self.hashers.map_or(2, |count| count.get() as usize),
        })
    }
}
