//! The MD5 of a body. It is the slowest step of a large upload, so with a core to spare it runs beside the others.

use std::sync::{Arc, LazyLock};

use bytes::Bytes;
use fast_md5::Md5;
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::budget::{self, Hold};

/// This much is hashed on the request's thread before another is worth waking.
const INLINE: u64 = 256 << 10;
/// How far the hashing may fall behind.
const BEHIND: usize = 2 << 20;

static SPARE_CORE: LazyLock<bool> =
    LazyLock::new(|| std::thread::available_parallelism().is_ok_and(|cores| cores.get() > 1));

#[derive(Default)]
struct Backlog {
    chunks: Vec<Bytes>,
    hold: Hold,
    /// `None` while a thread is working through the chunks.
    md5: Option<Md5>,
}

pub struct Beside {
    backlog: Mutex<Backlog>,
    advanced: Notify,
}

pub enum BodyDigest {
    Here(Md5, u64),
    Beside(Arc<Beside>),
    Done([u8; 16]),
}

impl Beside {
    fn work(&self, mut md5: Md5) {
        loop {
            let mut backlog = self.backlog.lock();
            let (chunks, _hold) = (std::mem::take(&mut backlog.chunks), std::mem::take(&mut backlog.hold));
            self.advanced.notify_one();
            if chunks.is_empty() {
                return backlog.md5 = Some(md5);
            }
            drop(backlog);
            chunks.into_iter().for_each(|chunk| md5.update(&chunk));
        }
    }
}

impl BodyDigest {
    pub fn new() -> Self {
        Self::Here(Md5::new(), 0)
    }

    pub async fn update(&mut self, bytes: &Bytes) {
        match self {
            Self::Here(md5, count) => {
                md5.update(bytes);
                *count += bytes.len() as u64;
                if *count > INLINE && *SPARE_CORE {
                    let backlog =
                        Backlog { md5: Some(std::mem::replace(md5, Md5::new())), ..Backlog::default() };
                    *self =
                        Self::Beside(Arc::new(Beside { backlog: backlog.into(), advanced: Notify::new() }));
                }
            }
            Self::Beside(beside) => {
                while beside.backlog.lock().hold.size() >= budget::piece(BEHIND) {
                    beside.advanced.notified().await;
                }
                let mut backlog = beside.backlog.lock();
                backlog.hold.grow(bytes.len());
                backlog.chunks.push(bytes.clone());
                if let Some(md5) = backlog.md5.take() {
                    let beside = beside.clone();
                    tokio::task::spawn_blocking(move || beside.work(md5));
                }
            }
            Self::Done(_) => {}
        }
    }

    pub async fn finish(&mut self) -> [u8; 16] {
        let md5 = match self {
            Self::Done(digest) => return *digest,
            Self::Here(md5, _) => std::mem::replace(md5, Md5::new()),
            Self::Beside(beside) => loop {
                let done = beside.backlog.lock().md5.take();
                match done {
                    Some(md5) => break md5,
                    None => beside.advanced.notified().await,
                }
            },
        };
        let digest = md5.finalize();
        *self = Self::Done(digest);
        digest
    }
}
