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
use tokio::runtime::{Builder, Runtime};
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::watch;

use self::connection::{App, Port};

use crate::config::Config;
use crate::jobs;
use crate::ops::Service;
use crate::record::log;

/// How long requests in flight may take to finish after SIGTERM.
const DRAIN: Duration = Duration::from_secs(60);

/// Gives the configuration anew, on SIGHUP.
pub type Reload = Box<dyn Fn() -> Result<Config, String> + Send + Sync>;

/// A gateway whose ports are bound.
pub struct Server {
    service: Arc<ArcSwap<Service>>,
    listeners: Vec<(Port, TcpListener)>,
    runtime: Runtime,
    /// SIGTERM, SIGINT and SIGHUP, caught before any client can see a port.
    signals: [Signal; 3],
}

impl Server {
    /// Binds here rather than in pingora, which would retry for half a minute and then panic.
    pub fn bind(service: Service) -> Result<Self, String> {
        let mut builder = Builder::new_current_thread();
        if let threads @ 2.. = service.config.threads {
            builder = Builder::new_multi_thread();
            builder.worker_threads(threads);
        }
        let runtime = builder.enable_all().build().map_err(|error| error.to_string())?;
        let catch = |kind| runtime.block_on(async { signal(kind) }).map_err(|error| error.to_string());
        let signals =
            [catch(SignalKind::terminate())?, catch(SignalKind::interrupt())?, catch(SignalKind::hangup())?];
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
        Ok(Self { service: Arc::new(ArcSwap::from_pointee(service)), listeners, runtime, signals })
    }

    pub fn address(&self) -> io::Result<SocketAddr> {
        self.listeners[0].1.local_addr()
    }

    /// Serves until SIGTERM or SIGINT, then until the last request has ended.
    pub fn run(self, reload: Reload) -> io::Result<()> {
        let limit = getrlimit(Resource::Nofile).maximum;
        // Where this is refused, the soft limit stands.
        let _ = setrlimit(Resource::Nofile, Rlimit { current: limit, maximum: limit });
        let served =
            self.runtime.block_on(Self::serve(self.service, self.listeners, self.signals, reload.into()));
        self.runtime.shutdown_background();
        served
    }

    async fn serve(
        current: Arc<ArcSwap<Service>>,
        listeners: Vec<(Port, TcpListener)>,
        [mut terminate, mut interrupt, mut hangup]: [Signal; 3],
        reload: Arc<dyn Fn() -> Result<Config, String> + Send + Sync>,
    ) -> io::Result<()> {
        // Every connection holds a receiver, so the channel closes with the last of them.
        let stop = watch::Sender::new(false);
        for (port, listener) in listeners {
            let address = listener.local_addr()?.to_string();
            let mut listening = listening::Service::new(format!("{port:?}"), App::new(port, current.clone()));
            listening.add_listener(ListenerConfig::tcp(&address).l4_buffer(L4BufferSettings::unbuffered()));
            tracing::info!(address, port = ?port, "listening");
            let (mut sockets, stopped) = (Fds::new(), stop.subscribe());
            sockets.add(address, listener.into_raw_fd());
            tokio::spawn(
                async move { listening.start_service(Some(Arc::new(sockets.into())), stopped, 1).await },
            );
        }
        jobs::start(&current);
        let service = current.clone();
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
        let saved = tokio::time::timeout(DRAIN, jobs::finish(current.load_full())).await?;
        saved.map_err(|error| {
            io::Error::other(format!("cannot write the usage ledger or the access logs: {error}"))
        })
    }
}

fn apply(current: &ArcSwap<Service>, config: Config) -> Result<(), String> {
    let previous = current.load_full();
    let fixed = |config: &Config| (config.listen, config.admin_listen, config.threads, config.state.clone());
    if fixed(&config) != fixed(&previous.config) {
        return Err("listen, admin_listen, threads and state change only at a restart".into());
    }
    let service = Service::open(config, Some(&previous))?;
    log::set_level(service.config.log.level);
    service.events.start();
    current.store(Arc::new(service));
    Ok(())
}
