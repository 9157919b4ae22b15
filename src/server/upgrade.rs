//! Handing the listening sockets to a new process, so that a change of binary drops no connection.
//!
//! The two meet in a directory that only their user can enter. The sockets pass by pingora's handover, and the
//! successor leaves a file there once it serves.

use std::io;
use std::net::{SocketAddr, TcpListener};
use std::os::fd::AsRawFd;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::time::{Duration, Instant};

use pingora_core::server::Fds;

use super::accept::Port;
use crate::sys;

/// Names the directory. A later release must still understand it, and the two names below.
const VARIABLE: &str = "BUCKETGATE_HANDOVER";
const SOCKET: &str = "sockets";
const READY: &str = "ready";
/// How long the successor has to start. Taking up a large disk cache is the slow part.
const PATIENCE: Duration = Duration::from_secs(300);

fn name(port: Port) -> String {
    format!("{port:?}")
}

/// The process that started this one to succeed it.
pub struct Predecessor {
    dir: PathBuf,
    sockets: Fds,
}

impl Predecessor {
    /// Blocks until its sockets have come.
    pub fn meet() -> io::Result<Option<Self>> {
        let Some(dir) = std::env::var_os(VARIABLE).map(PathBuf::from) else { return Ok(None) };
        // pingora would panic on a directory that is not there.
        std::fs::metadata(&dir)?;
        let mut sockets = Fds::new();
        sockets.get_from_sock(&*dir.join(SOCKET).to_string_lossy())?;
        Ok(Some(Self { dir, sockets }))
    }

    /// Its socket for this port, unless the address has changed.
    pub fn listener(&self, port: Port, address: SocketAddr) -> Option<TcpListener> {
        let listener = TcpListener::from(sys::duplicate(self.sockets.get(&name(port))?).ok()?);
        let bound = listener.local_addr().ok()?;
        (bound == address || (address.port() == 0 && bound.ip() == address.ip())).then_some(listener)
    }

    /// Tells it that this process serves now. The future ends when it has gone.
    pub fn relieve(mut self) -> io::Result<impl Future<Output = ()>> {
        let parent = rustix::process::getppid();
        self.sockets.close_unclaimed(&Default::default());
        std::fs::write(self.dir.join(READY), "")?;
        Ok(async move {
            while rustix::process::getppid() == parent {
                tokio::time::sleep(Duration::from_millis(50)).await;
            }
        })
    }
}

/// The path by which this process was started, where the new binary is to be found.
pub fn program() -> PathBuf {
    let named = PathBuf::from(std::env::args_os().next().unwrap_or_default());
    if named.components().count() > 1 { std::path::absolute(&named).unwrap_or(named) } else { named }
}

/// Starts a successor, and gives its process id once it serves. Blocks.
pub fn hand_over(program: &Path, listeners: &[(Port, TcpListener)]) -> io::Result<u32> {
    let dir = std::env::temp_dir().join(format!("bucketgate-{:016x}", fastrand::u64(..)));
    std::fs::DirBuilder::new().mode(0o700).create(&dir)?;
    let started = Command::new(program).args(std::env::args_os().skip(1)).env(VARIABLE, &dir).spawn();
    let outcome = started.and_then(|mut successor| {
        supply(&mut successor, &dir, listeners).map(|()| successor.id()).inspect_err(|_| {
            let _ = successor.kill();
            let _ = successor.wait();
        })
    });
    let _ = std::fs::remove_dir_all(&dir);
    outcome
}

fn supply(successor: &mut Child, dir: &Path, listeners: &[(Port, TcpListener)]) -> io::Result<()> {
    let began = Instant::now();
    let mut wait_for = |file: &str| {
        while !dir.join(file).exists() {
            if let Some(status) = successor.try_wait()? {
                return Err(io::Error::other(format!("the new process ended with {status}")));
            } else if began.elapsed() > PATIENCE {
                return Err(io::Error::other("the new process did not start in time"));
            }
            std::thread::sleep(Duration::from_millis(10));
        }
        Ok(())
    };
    let mut sockets = Fds::new();
    listeners.iter().for_each(|(port, listener)| sockets.add(name(*port), listener.as_raw_fd()));
    wait_for(SOCKET)?;
    sockets.send_to_sock(&*dir.join(SOCKET).to_string_lossy())?;
    wait_for(READY)
}
