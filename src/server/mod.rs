//! Listeners, connections, deadlines, signals and the admin port. Nothing here knows an S3 operation.

mod accept;
mod admin;
mod http1;
mod http2;
mod pace;
mod receive;
mod reload;
mod send;
mod tls;
mod upgrade;

use std::io;
use std::net::{SocketAddr, TcpListener};
use std::os::fd::IntoRawFd;
use std::sync::Arc;

use arc_swap::ArcSwap;
use pingora_core::listeners::ListenerConfig;
use pingora_core::protocols::l4::stream::L4BufferSettings;
use pingora_core::server::Fds;
use pingora_core::services::{Service as _, listening};
use sd_notify::NotifyState;
use tokio::runtime::{Builder, Runtime};
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::watch;

use self::accept::{App, Port, Shared};
use self::reload::Reloader;
pub use self::reload::{Reload, certificates};
use self::tls::Resolver;
use self::upgrade::Predecessor;
use crate::jobs::Jobs;
use crate::ops::Service;

/// Turns that tasks take before the sockets are looked at, unless none is ready sooner. A request takes about five.
/// With tokio's 61, newcomers broke up the connections that move together, which then shared fewer writes and wake-ups.
const TURNS: u32 = 512;

/// Caught before any client can see a port.
struct Signals {
    terminate: Signal,
    interrupt: Signal,
    hangup: Signal,
    upgrade: Signal,
}

impl Signals {
    fn catch() -> io::Result<Self> {
        Ok(Self {
            terminate: signal(SignalKind::terminate())?,
            interrupt: signal(SignalKind::interrupt())?,
            hangup: signal(SignalKind::hangup())?,
            upgrade: signal(SignalKind::user_defined2())?,
        })
    }
}

/// A gateway whose ports are bound.
pub struct Server {
    runtime: Runtime,
    bound: Bound,
}

struct Bound {
    shared: Arc<Shared>,
    resolver: Arc<Resolver>,
    listeners: Vec<(Port, TcpListener)>,
    signals: Signals,
    predecessor: Option<Predecessor>,
}

impl Server {
    /// Binds here rather than in pingora, which would retry for half a minute and then panic.
    pub fn bind(service: Service) -> Result<Self, String> {
        let config = service.config.clone();
        let mut builder = Builder::new_current_thread();
        if let threads @ 2.. = config.threads {
            builder = Builder::new_multi_thread();
            builder.worker_threads(threads);
        }
        let runtime =
            builder.event_interval(TURNS).enable_all().build().map_err(|error| error.to_string())?;
        let signals = runtime.block_on(async { Signals::catch() }).map_err(|error| error.to_string())?;
        let resolver = Arc::new(Resolver::default());
        certificates(&config)?.into_iter().for_each(|certificates| resolver.set(certificates));
        let service = Arc::new(ArcSwap::from_pointee(service));
        let shared = Arc::new(Shared { service, room: 0.into(), closing: watch::Sender::new(false) });
        reload::enforce(&config, &shared)?;
        let predecessor = Predecessor::meet()
            .map_err(|error| format!("cannot take over the listening sockets: {error}"))?;
        let bind = |(port, address): (Port, SocketAddr)| {
            let inherited = predecessor.as_ref().and_then(|predecessor| predecessor.listener(port, address));
            inherited
                .map_or_else(|| TcpListener::bind(address), Ok)
                .and_then(|listener| listener.set_nonblocking(true).map(|()| (port, listener)))
                .map_err(|error| format!("cannot listen on {address}: {error}"))
        };
        let ports = [
            Some((Port::S3, config.listen)),
            config.tls.as_ref().map(|tls| (Port::Tls, tls.listen)),
            config.admin_listen.map(|address| (Port::Admin, address)),
            config.torrent.map(|torrent| (Port::Peers, torrent.listen)),
        ];
        let listeners = ports.into_iter().flatten().map(bind).collect::<Result<_, _>>()?;
        Ok(Self { runtime, bound: Bound { shared, resolver, listeners, signals, predecessor } })
    }

    pub fn address(&self) -> io::Result<SocketAddr> {
        self.bound.listeners[0].1.local_addr()
    }

    /// Serves until SIGTERM, SIGINT or an upgrade, then until the last request has ended.
    pub fn run(self, reload: Reload) -> io::Result<()> {
        let served = self.runtime.block_on(self.bound.serve(reload));
        self.runtime.shutdown_background();
        served
    }
}

impl Bound {
    fn listen(&self, port: Port, listener: &TcpListener, leaving: &watch::Sender<bool>) -> io::Result<()> {
        let http2 = self.shared.service.load().config.tls.as_ref().is_some_and(|tls| tls.http2);
        let acceptor = (port == Port::Tls).then(|| self.resolver.clone().acceptor(http2));
        if let (Port::Peers, Some(torrents)) = (port, &self.shared.service.load().torrents) {
            let _ = torrents.port.set(listener.local_addr()?.port());
        }
        let app = App::new(port, self.shared.clone(), acceptor.transpose().map_err(io::Error::other)?);
        let (address, mut listening) =
            (listener.local_addr()?.to_string(), listening::Service::new(format!("{port:?}"), app));
        listening.add_listener(ListenerConfig::tcp(&address).l4_buffer(L4BufferSettings::unbuffered()));
        tracing::info!(address, port = ?port, "listening");
        let (mut sockets, leaving) = (Fds::new(), leaving.subscribe());
        sockets.add(address, listener.try_clone()?.into_raw_fd());
        tokio::spawn(
            async move { listening.start_service(Some(Arc::new(sockets.into())), leaving, 1).await },
        );
        Ok(())
    }

    async fn serve(self, source: Reload) -> io::Result<()> {
        // Every connection holds a receiver, so the channel closes with the last of them.
        let (leaving, program) = (watch::Sender::new(false), upgrade::program());
        self.listeners.iter().try_for_each(|(port, listener)| self.listen(*port, listener, &leaving))?;
        let Self { shared, resolver, listeners, signals, predecessor } = self;
        let Signals { mut terminate, mut interrupt, hangup, mut upgrade } = signals;
        reload::warn(&shared.service.load().config);
        let mut jobs = Jobs::start(&shared.service);
        tokio::spawn(Arc::new(Reloader { shared: shared.clone(), resolver, source }).run(hangup));
        // Without systemd there is nobody to tell.
        let _ = sd_notify::notify(&[NotifyState::MainPid(std::process::id()), NotifyState::Ready]);
        if let Some(gone) = predecessor.map(Predecessor::relieve).transpose()? {
            let service = shared.service.clone();
            // Its last writes dropped nothing from this process's cache.
            tokio::spawn(async move {
                gone.await;
                service.load().cache.iter().for_each(|cache| cache.doubt_all());
            });
        }

        let listeners = Arc::new(listeners);
        let successor = loop {
            tokio::select! {
                _ = terminate.recv() => break None,
                _ = interrupt.recv() => break None,
                _ = upgrade.recv() => {}
            }
            let (program, listeners) = (program.clone(), listeners.clone());
            match tokio::task::spawn_blocking(move || upgrade::hand_over(&program, &listeners)).await? {
                Ok(pid) => break Some(pid),
                Err(cause) => tracing::error!(%cause, "cannot upgrade; this process goes on"),
            }
        };
        drop(listeners);
        leaving.send_replace(true);
        jobs.resign();
        if let Some(pid) = successor {
            tracing::info!(pid, "upgraded");
            tokio::select! { () = leaving.closed() => {}, _ = terminate.recv() => {}, _ = interrupt.recv() => {} }
        }
        tracing::info!("finishing the requests in flight");
        shared.closing.send_replace(true);
        let drain = shared.service.load().config.limits.drain;
        tokio::select! {
            biased;
            () = leaving.closed() => {}
            () = tokio::time::sleep(drain) => tracing::warn!("cutting off the requests that are left"),
            _ = interrupt.recv() => {}
        }
        jobs.finish().await.map_err(|error| {
            io::Error::other(format!("cannot write the usage ledger, the access logs or a queue: {error}"))
        })
    }
}
