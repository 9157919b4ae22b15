//! Putting a configuration into force: at the start, on SIGHUP, and when a certificate's file changes.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::signal::unix::Signal;

use super::accept::Shared;
use super::tls::{self, Certificates, Resolver};
use crate::config::Config;
use crate::model::budget;
use crate::ops::Service;
use crate::record::{log, metrics};

const CERTIFICATE_POLL: Duration = Duration::from_secs(1);
/// Descriptors that connections never get. A quarter of the limit is kept from them if that is more.
const RESERVED_FILES: u64 = 64;

/// Gives the configuration anew.
pub type Reload = Box<dyn Fn() -> Result<Config, String> + Send + Sync>;

pub fn certificates(config: &Config) -> Result<Option<Certificates>, String> {
    config.tls.as_ref().map(Certificates::load).transpose().map_err(|error| error.to_string())
}

/// Applies the settings that belong to the process and not to a service.
pub fn enforce(config: &Config, shared: &Shared) -> Result<(), String> {
    let (limits, hard) = (&config.limits, getrlimit(Resource::Nofile).maximum);
    // Where only the default is refused, the soft limit stands.
    if let Err(error) =
        setrlimit(Resource::Nofile, Rlimit { current: limits.open_files.or(hard), maximum: hard })
        && limits.open_files.is_some()
    {
        return Err(format!("limits.open_files is above the hard limit of {}: {error}", hard.unwrap_or(0)));
    }
    let files = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
    let room = files.saturating_sub((files / 4).max(RESERVED_FILES)).max(1);
    shared.room.store(limits.connections.min(room.try_into().unwrap_or(usize::MAX)), Ordering::Relaxed);
    budget::set_limit(limits.buffers);
    log::set_level(config.log.level);
    Ok(())
}

pub fn warn(config: &Config) {
    config.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
}

pub struct Reloader {
    pub shared: Arc<Shared>,
    pub resolver: Arc<Resolver>,
    pub source: Reload,
}

impl Reloader {
    pub async fn run(self: Arc<Self>, mut hangup: Signal) {
        let mut seen = None;
        loop {
            let (this, has_tls) = (self.clone(), self.shared.service.load().config.tls.is_some());
            tokio::select! {
                _ = hangup.recv() => {
                    let outcome = tokio::task::spawn_blocking(move || this.reload()).await;
                    let outcome = outcome.map_err(|error| error.to_string()).flatten();
                    metrics().reloads.with_label_values(&[if outcome.is_ok() { "ok" } else { "failed" }]).inc();
                    match outcome {
                        Ok(()) => tracing::info!("reloaded the configuration"),
                        Err(cause) => tracing::error!(cause, "cannot reload; the old configuration stays"),
                    }
                }
                () = tokio::time::sleep(CERTIFICATE_POLL), if has_tls => {
                    seen = tokio::task::spawn_blocking(move || this.renew_certificates(seen)).await.unwrap_or(seen);
                }
            }
        }
    }

    /// Blocks.
    fn reload(&self) -> Result<(), String> {
        let (config, previous) = ((self.source)()?, self.shared.service.load_full());
        let fixed = |config: &Config| {
            let listeners =
                (config.listen, config.admin_listen, config.tls.as_ref().map(|tls| (tls.listen, tls.http2)));
            (
                listeners,
                config.torrent.map(|torrent| (torrent.listen, torrent.hashers)),
                config.threads,
                config.state.clone(),
                config.database.clone(),
            )
        };
        if fixed(&config) != fixed(&previous.config) {
            return Err(
                "listeners, [torrent], threads, state and [database] change only at a restart or an upgrade"
                    .into(),
            );
        }
        let certificates = certificates(&config)?;
        let service = Service::open(config, Some(&previous))?;
        enforce(&service.config, &self.shared)?;
        certificates.into_iter().for_each(|certificates| self.resolver.set(certificates));
        warn(&service.config);
        service.events.start();
        self.shared.service.store(Arc::new(service));
        Ok(())
    }

    /// Reads the certificates again if their files are not as `seen`, and gives how they are now. Blocks.
    fn renew_certificates(&self, seen: Option<u64>) -> Option<u64> {
        let service = self.shared.service.load_full();
        let settings = service.config.tls.as_ref()?;
        let now = Some(tls::fingerprint(settings));
        if now != seen {
            match Certificates::load(settings) {
                Ok(certificates) => self.resolver.set(certificates),
                Err(cause) => tracing::error!(%cause, "cannot read the certificates; the old ones stay"),
            }
        }
        now
    }
}
