//! Whose key a command signs with, and for which endpoint.

use std::path::PathBuf;
use std::sync::Arc;

use super::{Failure, Outcome};
use crate::catalog::Catalog;
use crate::config::{Config, DEFAULT_LISTEN, DEFAULT_REGION, Endpoint, url_of};
use crate::model::BucketName;
use crate::model::identity::{KeyPair, Secret, check_access_key};

#[derive(clap::Args)]
#[group(skip)]
pub struct Arguments {
    /// Take the key, endpoint and region from this file, not from BUCKETGATE_ACCESS_KEY and BUCKETGATE_SECRET_KEY
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Whose key to use [default: the first account's]
    #[arg(long = "as", value_name = "NAME", requires = "config")]
    name: Option<String>,
    /// The gateway's URL as clients reach it
    #[arg(long, value_name = "URL")]
    endpoint: Option<String>,
    /// The region to sign for
    #[arg(long)]
    region: Option<String>,
}

pub struct Signer {
    pub key: KeyPair,
    pub endpoint: Endpoint,
    pub region: String,
}

impl Arguments {
    pub fn signer(&self) -> Outcome<Signer> {
        let config = self.config.as_deref().map(Config::load).transpose()?.map(Arc::new);
        let key = match &config {
            Some(config) => {
                let name = self.name.as_ref().or(config.accounts.first().map(|(account, _)| &account.name));
                let name = name.map_or("", String::as_str);
                let catalog = Catalog::open(config.clone(), None)?.snapshot();
                let newest = catalog
                    .directory
                    .keys_of(name)
                    .pop()
                    .ok_or_else(|| format!("there is no key for `{name}`"))?;
                KeyPair { access_key: newest.base_key.clone(), secret_key: newest.secret.clone() }
            }
            None => key_from_environment()?.ok_or_else(|| {
                Failure::WrongCall(
                    "set BUCKETGATE_ACCESS_KEY and BUCKETGATE_SECRET_KEY, or give --config".into(),
                )
            })?,
        };
        let listen = config.as_ref().map_or(DEFAULT_LISTEN, |config| config.listen);
        let endpoint = self.endpoint.clone().unwrap_or_else(|| url_of(listen));
        let endpoint = Endpoint::try_from(endpoint).map_err(|cause| Failure::WrongCall(cause.into()))?;
        let region = self
            .region
            .as_deref()
            .or(config.as_ref().map(|config| config.region()))
            .unwrap_or(DEFAULT_REGION);
        Ok(Signer { key, endpoint, region: region.to_owned() })
    }
}

/// Splits `s3://bucket/key`. The key may be empty.
pub fn split_url(url: &str) -> Outcome<(BucketName, &str)> {
    let wrong = || Failure::WrongCall(format!("`{url}` is not s3://BUCKET/KEY"));
    let path = url.strip_prefix("s3://").ok_or_else(wrong)?;
    let (bucket, key) = path.split_once('/').unwrap_or((path, ""));
    let bucket = BucketName::new(bucket).map_err(|_| wrong())?;
    Ok((bucket, key))
}

pub fn key_from_environment() -> Outcome<Option<KeyPair>> {
    let read = |name| std::env::var(name).ok().filter(|value| !value.is_empty());
    match (read("BUCKETGATE_ACCESS_KEY"), read("BUCKETGATE_SECRET_KEY")) {
        (None, None) => Ok(None),
        (Some(access_key), Some(secret)) => {
            check_access_key(&access_key)
                .map_err(|cause| Failure::WrongCall(format!("BUCKETGATE_ACCESS_KEY: {cause}")))?;
            Ok(Some(KeyPair { access_key, secret_key: Secret::new(secret) }))
        }
        _ => Err(Failure::WrongCall(
            "set both BUCKETGATE_ACCESS_KEY and BUCKETGATE_SECRET_KEY, or neither".into(),
        )),
    }
}
