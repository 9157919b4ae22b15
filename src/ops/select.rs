//! Runs a query on a thread of its own, which reads the object as any client would.

use std::io::{self, BufRead, Read};
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

use bytes::{Buf, Bytes};
use tokio::runtime::Handle;
use tokio::sync::{Semaphore, mpsc};

use super::{Service, object};
use crate::access::{Permit, Place};
use crate::backend::{Extent, Want};
use crate::model::condition::ByteRange;
use crate::model::encryption::Key;
use crate::model::object::ObjectInfo;
use crate::model::stream::ByteStream;
use crate::model::{Code, Result};
use crate::select::{self, Request, Source};

/// Queries that run at once. Others wait for this long.
static PLACES: Semaphore = Semaphore::const_new(16);
const PATIENCE: Duration = Duration::from_secs(10);
/// Expressions and Parquet's schemas are walked by recursion. Only what is used of it takes memory.
const STACK: usize = 256 << 20;

/// A piece of the result, which may be empty, and how far the query has come.
pub struct Piece {
    pub records: Vec<u8>,
    pub scanned: u64,
    pub processed: u64,
    pub is_last: bool,
}

/// The query ends soon after this is dropped.
pub struct Running {
    pub pieces: mpsc::Receiver<Result<Piece>>,
    _wanted: Arc<()>,
}

#[derive(Clone)]
struct Subject {
    service: Arc<Service>,
    permit: Permit<Place>,
    info: Arc<ObjectInfo>,
    customer_key: Option<Key>,
    runtime: Handle,
    scanned: Arc<AtomicU64>,
    wanted: Weak<()>,
}

impl Source for Subject {
    fn size(&self) -> u64 {
        self.info.size
    }

    fn is_wanted(&self) -> bool {
        self.wanted.strong_count() > 0
    }

    fn read(&self, range: Range<u64>) -> Result<Box<dyn BufRead + Send>> {
        let stream = self.runtime.block_on(async {
            let extent = if range.is_empty() {
                Extent::Nothing
            } else {
                Extent::Range(ByteRange::Between(range.start, range.end - 1))
            };
            let (backend, id) = self.service.locate(&self.permit)?;
            let object = backend
                .open(&id, Want { extent, customer_key: self.customer_key.as_ref(), ..Want::default() })
                .await?;
            // The decision was about one version.
            let same = object.filter(|object| {
                (&object.info.etag, object.info.modified) == (&self.info.etag, self.info.modified)
            });
            object::bytes(
                &self.service,
                &self.permit,
                same.ok_or(Code::OperationAborted)?,
                range,
                self.customer_key.as_ref(),
            )
            .await
        })?;
        Ok(Box::new(Blocking { subject: self.clone(), stream, unread: Bytes::new() }))
    }
}

struct Blocking {
    subject: Subject,
    stream: Box<dyn ByteStream>,
    unread: Bytes,
}

impl BufRead for Blocking {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        while self.unread.is_empty() {
            self.subject.is_wanted().then_some(()).ok_or(io::ErrorKind::BrokenPipe)?;
            let Some(bytes) = self.subject.runtime.block_on(self.stream.next()).map_err(io::Error::other)?
            else {
                break;
            };
            self.subject.scanned.fetch_add(bytes.len() as u64, Ordering::Relaxed);
            self.unread = bytes;
        }
        Ok(&self.unread)
    }

    fn consume(&mut self, count: usize) {
        self.unread.advance(count);
    }
}

impl Read for Blocking {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.fill_buf()?.read(buffer).inspect(|count| self.consume(*count))
    }
}

pub async fn start(
    service: &Arc<Service>,
    permit: Permit<Place>,
    info: Arc<ObjectInfo>,
    customer_key: Option<Key>,
    request: Request,
) -> Result<Running> {
    let busy = |_| Code::SlowDown.error().because("too many queries are running");
    let place = tokio::time::timeout(PATIENCE, PLACES.acquire()).await.map_err(busy)?;
    let ((sender, pieces), wanted, scanned) = (mpsc::channel(2), Arc::new(()), Arc::<AtomicU64>::default());
    let subject = Subject {
        service: service.clone(),
        permit,
        info,
        customer_key,
        runtime: Handle::current(),
        scanned: scanned.clone(),
        wanted: Arc::downgrade(&wanted),
    };
    std::thread::Builder::new().name("select".into()).stack_size(STACK).spawn(move || {
        let _held = place;
        let piece = |records, processed, is_last| Piece {
            records,
            processed,
            scanned: scanned.load(Ordering::Relaxed),
            is_last,
        };
        let mut sink = |records, processed| {
            sender
                .blocking_send(Ok(piece(records, processed, false)))
                .map_err(|_| Code::RequestTimeout.error())
        };
        let outcome = select::run(&request, Arc::new(subject), &mut sink);
        let _ = sender.blocking_send(outcome.map(|(records, processed)| piece(records, processed, true)));
    })?;
    Ok(Running { pieces, _wanted: wanted })
}
