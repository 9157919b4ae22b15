//! Torrents of public objects. Whoever asks, and however, the object must be one that anyone may read right then.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use sha1::{Digest, Sha1};
use tokio::sync::{OnceCell, Semaphore};

use super::{Requester, Service, Trace, object};
use crate::access::{self, Permit, Place, Subject};
use crate::backend::{Extent, Object, Want};
use crate::config::TorrentSettings;
use crate::model::action::Action;
use crate::model::bencode::Bencode;
use crate::model::condition::ByteRange;
use crate::model::identity::AccountId;
use crate::model::provenance::RequestId;
use crate::model::time::Timestamp;
use crate::model::{BucketName, Code, ETag, ObjectKey, Result, S3Error, stream};
use crate::policy::Key;

pub const PIECE: u64 = 256 << 10;
/// How often a client is to announce itself.
pub const INTERVAL: Duration = Duration::from_secs(300);
const MAX_SIZE: u64 = 5 << 30;
const MAX_SWARM: usize = 200;
/// Room for the hashes of 1.6 TiB of objects.
const MEMORY: u64 = 128 << 20;
/// Requests that may wait for hashes.
const MAX_WAITING: usize = 256;

pub type InfoHash = [u8; 20];

pub struct Torrent {
    pub bucket: BucketName,
    pub key: ObjectKey,
    etag: ETag,
    pub size: u64,
    /// The encoded `info` dictionary.
    pub info: Vec<u8>,
    pub hash: InfoHash,
    swarm: Mutex<HashMap<SocketAddr, Instant>>,
}

type Version = (BucketName, ObjectKey, ETag, u64);

pub struct Torrents {
    /// The port on which peers are served.
    pub port: OnceLock<u16>,
    by_version: moka::sync::Cache<Version, Arc<OnceCell<Arc<Torrent>>>>,
    by_hash: moka::sync::Cache<InfoHash, Arc<Torrent>>,
    hashers: Semaphore,
    waiting: Arc<Semaphore>,
}

impl Torrents {
    pub fn new(settings: &TorrentSettings) -> Self {
        let weigh = |size: u64| (size / PIECE * 20) as u32 + (8 << 10);
        let lru = moka::policy::EvictionPolicy::lru;
        Self {
            port: OnceLock::new(),
            by_version: moka::sync::Cache::builder()
                .max_capacity(MEMORY)
                .eviction_policy(lru())
                .weigher(move |version: &Version, _| weigh(version.3))
                .build(),
            by_hash: moka::sync::Cache::builder()
                .max_capacity(MEMORY)
                .eviction_policy(lru())
                .weigher(move |_, torrent: &Arc<Torrent>| weigh(torrent.size))
                .build(),
            hashers: Semaphore::new(settings.hashers),
            waiting: Arc::new(Semaphore::new(MAX_WAITING)),
        }
    }

    pub fn find(&self, hash: &InfoHash) -> Option<Arc<Torrent>> {
        self.by_hash.get(hash)
    }
}

/// Opens an object as an anonymous client at this address, without TLS.
async fn open(
    service: &Arc<Service>,
    client: Option<IpAddr>,
    bucket: &BucketName,
    key: &ObjectKey,
    extent: Extent,
) -> Result<(Permit<Place>, Object)> {
    service.catalog.check_fresh()?;
    let (now, trace) = (Timestamp::now(), Trace::default());
    let mut facts = vec![
        (Key::SecureTransport, "false".to_owned()),
        (Key::CurrentTime, format!("{now:.0}")),
        (Key::EpochTime, now.as_second().to_string()),
        (Key::RequestedRegion, service.config.region().to_owned()),
    ];
    facts.extend(client.map(|address| (Key::SourceIp, address.to_string())));
    let catalog = service.catalog.snapshot();
    let anyone = Requester {
        service,
        catalog: &catalog,
        id: RequestId::next(),
        identity: None,
        facts: &facts,
        offers_to_pay: false,
        expected_owner: None,
        trace: &trace,
    };
    let (permit, object) = anyone
        .object(
            Action::GET_OBJECT,
            bucket,
            key,
            None,
            Want { extent, cache: Some(&trace.cache), ..Want::default() },
        )
        .await?;
    // The right to read brings the right to a torrent, unless a policy takes that away.
    let decision = access::decide(&anyone.question(
        Action::known("s3:GetObjectTorrent"),
        &*permit,
        Subject::Object(&object.info.attributes),
    ));
    if !decision.is_allowed() && !decision.is_implicit_denial() {
        return Err(Code::AccessDenied.error().because(decision.reason));
    }
    Ok((permit, object))
}

/// The torrent of an object's current version, which is hashed once however many ask.
pub async fn of(
    service: &Arc<Service>,
    client: Option<IpAddr>,
    bucket: &BucketName,
    key: &ObjectKey,
) -> Result<Arc<Torrent>> {
    let torrents = service
        .torrents
        .clone()
        .ok_or_else(|| Code::NotImplemented.with("BitTorrent is not turned on at this gateway."))?;
    let (permit, object) = open(service, client, bucket, key, Extent::Nothing).await?;
    if !(1..MAX_SIZE).contains(&object.info.size) {
        return Err(Code::InvalidRequest
            .with("A torrent can be made only of an object that is not empty and is under 5 GB."));
    }
    let cell = torrents
        .by_version
        .get_with((bucket.clone(), key.clone(), object.info.etag.clone(), object.info.size), Arc::default);
    let torrent = match cell.get().cloned() {
        Some(known) => known,
        None => {
            let place = torrents
                .waiting
                .clone()
                .try_acquire_owned()
                .map_err(|_| Code::SlowDown.error().because("too many torrents are being made"))?;
            let (service, torrents) = (service.clone(), torrents.clone());
            // The work outlives a client that gives up on it.
            let work = tokio::spawn(async move {
                let make = async || {
                    let _turn = (torrents.hashers.acquire().await, place);
                    hash(&service, &permit, object).await.map(Arc::new)
                };
                cell.get_or_try_init(make).await.cloned()
            });
            work.await.map_err(S3Error::internal)??
        }
    };
    torrents.by_hash.insert(torrent.hash, torrent.clone());
    Ok(torrent)
}

async fn hash(service: &Arc<Service>, permit: &Permit<Place>, object: Object) -> Result<Torrent> {
    let (info, mut pieces, mut piece, mut done) = (object.info.clone(), Vec::new(), Sha1::new(), 0);
    let mut bytes = object::bytes(service, permit, object, 0..info.size, None).await?;
    while let Some(mut chunk) = bytes.next().await? {
        while !chunk.is_empty() {
            let part = chunk.split_to(chunk.len().min((PIECE - done % PIECE) as usize));
            piece.update(&part);
            done += part.len() as u64;
            if done % PIECE == 0 || done == info.size {
                pieces.extend(piece.finalize_reset());
            }
        }
        tokio::task::yield_now().await;
    }
    let dictionary = Bencode::Dictionary(vec![
        ("length", Bencode::Number(info.size)),
        ("name", Bencode::Text(&file_name(&permit.key))),
        ("piece length", Bencode::Number(PIECE)),
        ("pieces", Bencode::Bytes(&pieces)),
        ("x-amz-bucket", Bencode::Text(&permit.bucket.name)),
        ("x-amz-key", Bencode::Text(&permit.key)),
    ])
    .encode();
    Ok(Torrent {
        bucket: permit.bucket.name.clone(),
        key: permit.key.clone(),
        etag: info.etag.clone(),
        size: info.size,
        hash: Sha1::digest(&dictionary).into(),
        info: dictionary,
        swarm: Mutex::default(),
    })
}

/// The key's last name, made safe for a client to save under.
pub fn file_name(key: &str) -> String {
    let last = key.rsplit('/').find(|name| !matches!(*name, "" | "." | "..")).unwrap_or("object");
    last.replace(|c: char| c.is_control() || c == '\\', "_")
}

impl Torrent {
    /// A piece's bytes and who pays for them, for as long as the object is public and unchanged.
    pub async fn piece(
        &self,
        service: &Arc<Service>,
        client: Option<IpAddr>,
        index: u64,
    ) -> Result<(Vec<u8>, AccountId)> {
        let range = ByteRange::Between(index * PIECE, (index + 1) * PIECE - 1);
        let (permit, object) = open(service, client, &self.bucket, &self.key, Extent::Range(range)).await?;
        if (&object.info.etag, object.info.size) != (&self.etag, self.size) {
            return Err(Code::PreconditionFailed.into());
        }
        let mut bytes = object::bytes(service, &permit, object, range.resolve(self.size)?, None).await?;
        Ok((stream::collect(&mut *bytes, PIECE as usize).await?, permit.bucket.owner))
    }

    /// Notes that a peer `stays` or has left, and gives the others.
    pub fn meet(&self, peer: Option<SocketAddr>, stays: bool) -> Vec<SocketAddr> {
        let mut swarm = self.swarm.lock();
        swarm.retain(|other, seen| Some(*other) != peer && seen.elapsed() < INTERVAL * 2);
        let others: Vec<_> = swarm.keys().copied().collect();
        swarm.extend(peer.filter(|_| stays && others.len() < MAX_SWARM).map(|peer| (peer, Instant::now())));
        others
    }
}
