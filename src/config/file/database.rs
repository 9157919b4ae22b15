//! `state` as a PostgreSQL URL, and the `[database]` table.

use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::Deserialize;
use tokio_postgres::config::{Host, SslMode};
use toml::Spanned;

use crate::config::source::Source;
use crate::config::units::Span;
use crate::config::{ConfigError, DatabaseSettings};
use crate::model::identity::Secret;
use crate::model::uri;

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct DatabaseEntry {
    max_stale: Option<Spanned<Span>>,
    poll: Option<Spanned<Span>>,
    spool: Option<PathBuf>,
    sealing_key: Option<Spanned<Secret>>,
    sealing_key_file: Option<Spanned<PathBuf>>,
    sealing_key_env: Option<Spanned<String>>,
}

impl DatabaseEntry {
    pub fn spool(&self, source: &Source) -> PathBuf {
        source.resolve(self.spool.as_deref().unwrap_or(Path::new("spool")))
    }

    /// `fallback` seals the secrets if the table names no key.
    pub fn read(
        self,
        source: &Source,
        url: &Spanned<Secret>,
        fallback: Option<&Secret>,
    ) -> Result<DatabaseSettings, ConfigError> {
        let invalid = |cause: &str| source.error(url.span(), format_args!("state: {cause}"));
        let (connection, ca_file) = parse_url(url.get_ref().expose()).map_err(invalid)?;
        let given =
            source.secret("sealing_key", self.sealing_key, self.sealing_key_file, self.sealing_key_env)?;
        Ok(DatabaseSettings {
            connection,
            ca_file: ca_file.map(|file| source.resolve(&file)),
            max_stale: source.duration(self.max_stale)?.unwrap_or(Duration::from_secs(600)),
            poll: source.duration(self.poll)?.unwrap_or(Duration::from_millis(500)),
            sealing_key: given.or(fallback.cloned()).ok_or_else(|| invalid("give database.sealing_key"))?,
        })
    }
}

/// The connection, and the file of roots. No message quotes the URL, which holds a password.
fn parse_url(url: &str) -> Result<(tokio_postgres::Config, Option<PathBuf>), &'static str> {
    const WRONG: &str = "a database is named like postgres://USER:PASSWORD@HOST:PORT/NAME";
    if !url.starts_with("postgres://") && !url.starts_with("postgresql://") {
        return Err(WRONG);
    }
    // The driver knows neither the verifying modes nor the file of roots.
    let (base, query) = url.rsplit_once('?').unwrap_or((url, ""));
    let (mut mode, mut ca_file, mut rest) = (None, None, Vec::new());
    for pair in query.split('&').filter(|pair| !pair.is_empty()) {
        match pair.split_once('=') {
            Some(("sslmode", "disable")) => mode = Some(SslMode::Disable),
            Some(("sslmode", "require" | "verify-ca" | "verify-full")) => mode = Some(SslMode::Require),
            Some(("sslmode", _)) => return Err("sslmode is disable, require, verify-ca or verify-full"),
            Some(("sslrootcert", file)) => {
                ca_file = Some(uri::decode(file).map_err(|_| WRONG)?.as_ref().into())
            }
            _ => rest.push(pair),
        }
    }
    let mut connection: tokio_postgres::Config =
        format!("{base}?{}", rest.join("&")).parse().map_err(|_| WRONG)?;
    let is_local = |host: &Host| match host {
        Host::Tcp(name) => {
            name == "localhost" || name.parse().is_ok_and(|ip: std::net::IpAddr| ip.is_loopback())
        }
        Host::Unix(_) => true,
    };
    if connection.get_hosts().is_empty() {
        return Err(WRONG);
    }
    let local = ca_file.is_none()
        && connection.get_hosts().iter().all(is_local)
        && connection.get_hostaddrs().iter().all(|address| address.is_loopback());
    connection.ssl_mode(mode.unwrap_or(if local { SslMode::Disable } else { SslMode::Require }));
    Ok((connection, ca_file))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_local_database_is_reached_without_tls_unasked() {
        let mode = |url| parse_url(url).unwrap().0.get_ssl_mode();
        assert_eq!(mode("postgres://u:p@127.0.0.1/d"), SslMode::Disable);
        assert_eq!(mode("postgres://u@/d?host=/run/postgresql"), SslMode::Disable);
        assert_eq!(mode("postgres://u:p@db.example/d"), SslMode::Require);
        assert_eq!(mode("postgres://u:p@localhost,db.example/d"), SslMode::Require);
        assert_eq!(mode("postgres://u:p@db.example/d?sslmode=disable"), SslMode::Disable);
    }
}
