//! Listeners, connections, deadlines, signals and the admin port. Nothing here knows an S3 operation.

mod admin;
mod connection;
mod receive;
mod send;

use std::io;
use std::net::{SocketAddr, TcpListener};
use std::os::fd::IntoRawFd;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use pingora_core::listeners::ListenerConfig;
use pingora_core::protocols::l4::stream::L4BufferSettings;
use pingora_core::server::Fds;
use pingora_core::services::{Service as _, listening};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::watch;

use self::connection::{App, Port};
use crate::config::Config;
use crate::ops::Service;
use crate::record::log;

/// How long requests in flight may take to finish after SIGTERM.
const DRAIN: Duration = Duration::from_secs(60);
/// How often the catalog is checked for changes that others made.
const POLL: Duration = Duration::from_millis(200);

/// Gives the configuration anew, on SIGHUP.
pub type Reload = Box<dyn Fn() -> Result<Config, String> + Send + Sync>;

/// A gateway whose ports are bound.
pub struct Server {
    service: Arc<ArcSwap<Service>>,
    listeners: Vec<(Port, TcpListener)>,
}

impl Server {
    /// Binds here rather than in pingora, which would retry for half a minute and then panic.
    pub fn bind(service: Service) -> Result<Self, String> {
        let bind = |(port, address): (Port, SocketAddr)| {
            let listener =
                TcpListener::bind(address).and_then(|socket| socket.set_nonblocking(true).map(|()| socket));
            listener
                .map(|listener| (port, listener))
                .map_err(|error| format!("cannot listen on {address}: {error}"))
        };
        let ports = [
            Some((Port::S3, service.config.listen)),
            service.config.admin_listen.map(|address| (Port::Admin, address)),
        ];
        let listeners = ports.into_iter().flatten().map(bind).collect::<Result<_, _>>()?;
        Ok(Self { service: Arc::new(ArcSwap::from_pointee(service)), listeners })
    }

    pub fn address(&self) -> io::Result<SocketAddr> {
        self.listeners[0].1.local_addr()
    }

    /// Serves until SIGTERM or SIGINT, then until the last request has ended.
    pub fn run(self, reload: Reload) -> io::Result<()> {
        let limit = getrlimit(Resource::Nofile).maximum;
        // Where this is refused, the soft limit stands.
        let _ = setrlimit(Resource::Nofile, Rlimit { current: limit, maximum: limit });
        let mut builder = tokio::runtime::Builder::new_current_thread();
        if let threads @ 2.. = self.service.load().config.threads {
            builder = tokio::runtime::Builder::new_multi_thread();
            builder.worker_threads(threads);
        }
        let runtime = builder.enable_all().build()?;
        let served = runtime.block_on(self.serve(reload.into()));
        runtime.shutdown_background();
        served
    }

    async fn serve(self, reload: Arc<dyn Fn() -> Result<Config, String> + Send + Sync>) -> io::Result<()> {
        let (mut terminate, mut interrupt) =
            (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
        let mut hangup = signal(SignalKind::hangup())?;
        // Every connection holds a receiver, so the channel closes with the last of them.
        let stop = watch::Sender::new(false);
        for (port, listener) in self.listeners {
            let address = listener.local_addr()?.to_string();
            let mut listening =
                listening::Service::new(format!("{port:?}"), App::new(port, self.service.clone()));
            listening.add_listener(ListenerConfig::tcp(&address).l4_buffer(L4BufferSettings::unbuffered()));
            tracing::info!(address, port = ?port, "listening");
            let (mut sockets, stopped) = (Fds::new(), stop.subscribe());
            sockets.add(address, listener.into_raw_fd());
            tokio::spawn(
                async move { listening.start_service(Some(Arc::new(sockets.into())), stopped, 1).await },
            );
        }
        tokio::spawn(follow_catalog(self.service.clone()));
        let service = self.service.clone();
        tokio::spawn(async move {
            while hangup.recv().await.is_some() {
                let (service, reload) = (service.clone(), reload.clone());
                match tokio::task::spawn_blocking(move || apply(&service, reload()?))
                    .await
                    .map_err(|e| e.to_string())
                    .flatten()
                {
                    Ok(()) => tracing::info!("reloaded the configuration"),
                    Err(cause) => tracing::error!(cause, "cannot reload; the old configuration stays"),
                }
            }
        });
        tokio::select! { _ = terminate.recv() => {}, _ = interrupt.recv() => {} }
        tracing::info!("finishing the requests in flight");
        stop.send_replace(true);
        tokio::select! {
            () = stop.closed() => {}
            () = tokio::time::sleep(DRAIN) => tracing::warn!("cutting off the requests that are left"),
            _ = interrupt.recv() => {}
        }
        Ok(())
    }
}

fn apply(current: &ArcSwap<Service>, config: Config) -> Result<(), String> {
    let previous = current.load_full();
    let fixed = |config: &Config| (config.listen, config.admin_listen, config.threads);
    if fixed(&config) != fixed(&previous.config) {
        return Err("listen, admin_listen and threads change only at a restart".into());
    }
    let service = Service::open(config, Some(&previous))?;
    log::set_level(service.config.log.level);
    current.store(Arc::new(service));
    Ok(())
}

async fn follow_catalog(service: Arc<ArcSwap<Service>>) {
    let mut reported = None;
    loop {
        tokio::time::sleep(POLL).await;
        let fault = service.load_full().catalog.refresh().await.err().map(|error| error.to_string());
        if let Some(cause) = fault.as_ref().filter(|_| fault != reported) {
            tracing::error!(cause, "cannot read the catalog; the last good state stays in force");
        }
        reported = fault;
    }
}
