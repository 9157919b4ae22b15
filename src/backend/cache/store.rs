//! What the cache holds, in memory and on disk, for all backends together.

use std::collections::HashMap;
use std::io;
use std::sync::atomic::{AtomicI64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::disk::{Disk, Name};
use super::fill::Fills;
use super::flight::Flight;
use super::freshness::Freshness;
use super::outbox::{Invalidation, Outbox};
use crate::backend::ObjectId;
use crate::backend::pool::Pool;
use crate::backend::record::{self, Record, Stamp};
use crate::config::CacheSettings;
use crate::model::object::ObjectInfo;
use crate::model::time::Timestamp;
use crate::model::{ETag, ObjectKey, Result};
use crate::record::metrics;

pub const SLICE: u64 = 1 << 20;
/// An object up to this size is kept whole in memory.
const SMALL: u64 = 256 << 10;
/// What an item costs besides its text and bytes, as measured in resident memory.
const OVERHEAD: usize = 1024;
const MAX_DESCRIPTION: u64 = 1 << 20;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Key {
    pub backend: Arc<str>,
    pub id: ObjectId,
}

impl Key {
    fn file(&self) -> Name {
        let hash = Sha256::digest([&*self.backend, &self.id.bucket, &self.id.key].join("\0"));
        Name::Description(hash.first_chunk().map_or(0, |bytes| u128::from_le_bytes(*bytes)))
    }
}

/// The bytes of one version of one object. A new version, or a purge, makes a new one with a new id, which is
/// how slices of two versions never meet.
pub struct Body {
    id: u128,
    pub etag: ETag,
    pub size: u64,
    small: OnceLock<Bytes>,
    pub fills: Mutex<Fills>,
}

impl Body {
    pub fn new(info: &ObjectInfo) -> Arc<Self> {
        Self::with_id(fastrand::u128(..), info)
    }

    fn with_id(id: u128, info: &ObjectInfo) -> Arc<Self> {
        Arc::new(Self {
            id,
            etag: info.etag.clone(),
            size: info.size,
            small: OnceLock::new(),
            fills: Mutex::default(),
        })
    }

    pub fn is_small(&self) -> bool {
        self.size <= SMALL
    }

    pub fn slice_length(&self, index: u64) -> u64 {
        self.size.saturating_sub(index * SLICE).min(SLICE)
    }
}

pub enum State {
    Absent,
    /// The object forbids storing it. This is remembered so that its readers do not queue behind each other.
    Uncacheable,
    Present(Arc<ObjectInfo>, Arc<Body>),
}

/// What the origin last said about a key.
pub struct Entry {
    pub state: State,
    pub fetched: Timestamp,
    pub freshness: Freshness,
}

impl Entry {
    /// If the clock has gone back, it is older than anything allows.
    pub fn age(&self) -> Duration {
        Timestamp::now().duration_since(self.fetched).try_into().unwrap_or(Duration::MAX)
    }
}

#[derive(Clone, PartialEq, Eq, Hash)]
enum Place {
    Entry(Key),
    Slice(u128, u64),
}

#[derive(Clone)]
enum Item {
    Entry(Arc<Entry>),
    Slice(Bytes),
}

fn weigh(place: &Place, item: &Item) -> u32 {
    let key = if let Place::Entry(key) = place { key.id.key.len() } else { 0 };
    let content = match item {
        Item::Slice(bytes) => bytes.len(),
        Item::Entry(entry) => match &entry.state {
            State::Present(info, body) => {
                let attributes = &info.attributes;
                let pairs = attributes
                    .metadata
                    .iter()
                    .map(|(name, value)| (name.as_str(), value.as_str()))
                    .chain(attributes.tags.iter());
                let text: usize = pairs
                    .chain(attributes.headers.iter().map(|(_, value)| ("", value.as_str())))
                    .map(|(a, b)| a.len() + b.len() + 64)
                    .sum();
                // An allocator rounds a size up by as much as a quarter.
                text + size_of_val(&info.parts[..])
                    + if body.is_small() { body.size as usize * 9 / 8 } else { 0 }
            }
            _ => 0,
        },
    };
    (OVERHEAD + key + content).try_into().unwrap_or(u32::MAX)
}

/// The description of a large object as it lies on disk, so that its slices are of use after a restart.
#[derive(Serialize, Deserialize)]
struct Description {
    names: [String; 3],
    body: u128,
    fetched: Timestamp,
    record: Record,
    unread_tags: Option<usize>,
}

pub struct Store {
    pub settings: CacheSettings,
    memory: moka::sync::Cache<Place, Item>,
    disk: Option<Arc<Disk>>,
    pool: Pool,
    pub outbox: Outbox,
    pub flights: Mutex<HashMap<Key, Arc<Flight>>>,
    /// Orders the writing and the removal of descriptions.
    describing: Arc<Mutex<()>>,
    /// What was fetched before this time, in milliseconds, is revalidated before it is served.
    doubted: AtomicI64,
}

impl Store {
    pub fn open(settings: CacheSettings) -> io::Result<Arc<Self>> {
        let memory = moka::sync::Cache::builder()
            .max_capacity(settings.memory)
            .weigher(weigh)
            .eviction_policy(moka::policy::EvictionPolicy::lru());
        let memory = memory.eviction_listener(|_, _, cause| {
            if cause.was_evicted() {
                metrics().cache.evictions.with_label_values(&["memory"]).inc();
            }
        });
        let disk = settings
            .disk
            .as_ref()
            .map(|(dir, capacity)| Disk::open(dir, *capacity).map(Arc::new))
            .transpose()?;
        let pool = Pool::new(8, Duration::from_secs(10), metrics().backend_timer("cache"))?;
        Ok(Arc::new(Self {
            settings,
            memory: memory.build(),
            disk,
            pool,
            outbox: Outbox::default(),
            flights: Mutex::default(),
            describing: Arc::default(),
            doubted: AtomicI64::new(0),
        }))
    }

    /// For when another process may have written without our hearing of it.
    pub fn doubt_all(&self) {
        self.doubted.store(Timestamp::now().as_millisecond(), Ordering::Relaxed);
    }

    pub(super) fn trusts(&self, entry: &Entry) -> bool {
        entry.fetched.as_millisecond() >= self.doubted.load(Ordering::Relaxed)
    }

    /// Brings the gauges of size up to date.
    pub fn measure(&self) {
        self.memory.run_pending_tasks();
        for (tier, size) in [
            ("memory", self.memory.weighted_size()),
            ("disk", self.disk.as_ref().map_or(0, |disk| disk.size())),
        ] {
            metrics().cache.size.with_label_values(&[tier]).set(size as i64);
        }
    }

    pub fn entry(&self, key: &Key) -> Option<Arc<Entry>> {
        if let Item::Entry(entry) = self.memory.get(&Place::Entry(key.clone()))? { Some(entry) } else { None }
    }

    pub fn remember(&self, key: &Key, entry: Arc<Entry>) {
        self.insert(Place::Entry(key.clone()), Item::Entry(entry));
    }

    fn insert(&self, place: Place, item: Item) {
        // Left to itself, moka evicts after some tens of insertions, which for slices is tens of MiB.
        let heavy = weigh(&place, &item) > 16 << 10;
        self.memory.insert(place, item);
        if heavy {
            self.memory.run_pending_tasks();
        }
    }

    /// Runs a job on the disk tier, if there is one. A disk that hangs counts as one that has nothing.
    async fn on_disk<T: Send + 'static>(
        &self,
        job: impl FnOnce(&Disk) -> Option<T> + Send + 'static,
    ) -> Option<T> {
        let disk = self.disk.clone()?;
        self.pool.run(move || Ok(job(&disk))).await.ok()?
    }

    fn disk_has(&self, name: Name) -> bool {
        self.disk.as_ref().is_some_and(|disk| disk.contains(name))
    }

    /// The entry that was left on disk.
    pub async fn recall(&self, key: &Key) -> Option<Arc<Entry>> {
        let name = Some(key.file()).filter(|name| self.disk_has(*name))?;
        let stored = self.on_disk(move |disk| read_description(disk, name)).await?;
        let info = ObjectInfo { unread_tags: stored.unread_tags, ..stored.record.into_info() };

        let freshness = Freshness::of(&info.attributes, &self.settings, stored.fetched)?;
        let body = Body::with_id(stored.body, &info);
        Some(Arc::new(Entry {
            state: State::Present(Arc::new(info), body),
            fetched: stored.fetched,
            freshness,
        }))
    }

    /// Makes the disk agree with `entry`, unless `flight` has been overtaken by a write.
    pub async fn describe(&self, key: &Key, entry: &Entry, flight: Arc<Flight>) {
        let description = match &entry.state {
            State::Present(info, body) if !body.is_small() => Some(Description {
                names: [&*key.backend, &key.id.bucket, &key.id.key].map(str::to_owned),
                body: body.id,
                fetched: entry.fetched,
                record: Record::new(Stamp::at(info.size, info.modified), info),
                unread_tags: info.unread_tags,
            }),
            _ => None,
        };
        let (name, describing) = (key.file(), self.describing.clone());
        if description.is_some() || self.disk_has(name) {
            let job = move |disk: &Disk| {
                let _in_order = describing.lock();
                let bytes = description
                    .filter(|_| !flight.is_overtaken())
                    .and_then(|description| record::encode(&description).ok());
                bytes.is_none_or(|bytes| !disk.write(name, &[bytes.into()])).then(|| disk.remove(name))
            };
            self.on_disk(job).await;
        }
    }

    /// Drops all that is known of a key, and keeps any fetch under way from bringing it back.
    pub async fn invalidate(&self, key: &Key) -> Result<()> {
        let flying = self.flights.lock().remove(key).inspect(|flight| flight.overtake()).is_some();
        let removed = self.memory.remove(&Place::Entry(key.clone()));
        let (name, describing) = (key.file(), self.describing.clone());
        if let Some(disk) = self.disk.clone().filter(|disk| flying || disk.contains(name)) {
            let job = move || {
                let _in_order = describing.lock();
                let stored = read_description(&disk, name);
                disk.remove(name);
                stored.iter().for_each(|stored| remove_slices(&disk, stored.body, stored.record.stamp.size));
                Ok(())
            };
            self.pool.run(job).await?;
            // A reader may have recalled the description just before it went.
            self.flights.lock().remove(key).inspect(|flight| flight.overtake());
            self.memory.invalidate(&Place::Entry(key.clone()));
        }
        if let Some(Item::Entry(entry)) = removed
            && let State::Present(_, body) = &entry.state
        {
            self.discard(body);
        }
        Ok(())
    }

    /// Frees the slices of a version that is no longer current.
    pub fn discard(&self, body: &Body) {
        if !body.is_small() {
            (0..body.size.div_ceil(SLICE).min(1 << 14))
                .for_each(|index| self.memory.invalidate(&Place::Slice(body.id, index)));
            let (id, size) = (body.id, body.size);
            self.disk.iter().cloned().for_each(|disk| {
                drop(self.pool.run(move || {
                    remove_slices(&disk, id, size);
                    Ok(())
                }))
            });
        }
    }

    pub async fn apply(&self, invalidation: Invalidation) -> Result<()> {
        let keys = match invalidation {
            Invalidation::Key(backend, bucket, key) => {
                vec![Key { backend, id: ObjectId::new(bucket, ObjectKey::new(&key)?) }]
            }
            Invalidation::Prefix(backend, bucket, prefix) => {
                self.keys(&|key| {
                    key.backend == backend && key.id.bucket == bucket && key.id.key.starts_with(&prefix)
                })
                .await?
            }
            Invalidation::Everything => self.keys(&|_| true).await?,
        };
        for key in keys {
            self.invalidate(&key).await?;
        }
        Ok(())
    }

    /// Every wanted key of which anything is known.
    async fn keys(&self, wanted: &(dyn Fn(&Key) -> bool + Sync)) -> Result<Vec<Key>> {
        let mut keys: Vec<Key> = self.flights.lock().keys().cloned().collect();

        keys.extend(
            self.memory
                .iter()
                .filter_map(
                    |(place, _)| if let Place::Entry(key) = &*place { Some(key.clone()) } else { None },
                )
                .filter(wanted),
        );
        if let Some(disk) = &self.disk {
            let names: Vec<Name> =
                disk.names().into_iter().filter(|name| matches!(name, Name::Description(_))).collect();
            for batch in names.chunks(256) {
                let (disk, batch) = (disk.clone(), batch.to_vec());
                let read = move || {
                    Ok(batch
                        .into_iter()
                        .filter_map(|name| Some(read_description(&disk, name)?.names))
                        .collect::<Vec<_>>())
                };
                for [backend, bucket, key] in self.pool.run(read).await? {
                    keys.push(Key {
                        backend: backend.into(),
                        id: ObjectId::new(bucket.into(), ObjectKey::new(&key)?),
                    });
                }
            }
        }
        keys.retain(wanted);
        Ok(keys)
    }

    pub fn has_slice(&self, body: &Body, index: u64) -> bool {
        if body.is_small() {
            return body.small.get().is_some();
        }
        self.disk_has(Name::Slice(body.id, index)) || self.memory.contains_key(&Place::Slice(body.id, index))
    }

    pub fn small(&self, body: &Body) -> Option<Bytes> {
        body.small.get().cloned()
    }

    pub async fn read_slice(&self, body: &Body, index: u64) -> Option<Bytes> {
        if body.is_small() {
            return self.small(body);
        }
        if let Some(Item::Slice(bytes)) = self.memory.get(&Place::Slice(body.id, index)) {
            return Some(bytes);
        }
        let (name, length) = (
            Some(Name::Slice(body.id, index)).filter(|name| self.disk_has(*name))?,
            body.slice_length(index),
        );
        self.on_disk(move |disk| disk.read(name, length)).await.filter(|bytes| bytes.len() as u64 == length)
    }

    /// A slice's file, if it can be sent as it is.
    pub fn open_slice(&self, body: &Body, index: u64) -> Option<std::fs::File> {
        self.disk
            .as_ref()
            .filter(|_| !body.is_small())?
            .open_trusted(Name::Slice(body.id, index), body.slice_length(index))
    }

    /// Keeps a whole slice: on disk, or else in memory.
    pub async fn write_slice(&self, body: &Body, index: u64, chunks: Vec<Bytes>) {
        if body.is_small() {
            return drop(body.small.set(chunks.concat().into()));
        }
        let (name, for_disk) = (Name::Slice(body.id, index), chunks.clone());
        if self.on_disk(move |disk| disk.write(name, &for_disk).then_some(())).await.is_none() {
            self.insert(Place::Slice(body.id, index), Item::Slice(chunks.concat().into()));
        }
    }
}

fn read_description(disk: &Disk, name: Name) -> Option<Description> {
    record::decode(&disk.read(name, MAX_DESCRIPTION)?)
}

fn remove_slices(disk: &Disk, body: u128, size: u64) {
    // Any beyond this many go as the least recently used.
    (0..size.div_ceil(SLICE).min(1 << 20)).for_each(|index| disk.remove(Name::Slice(body, index)));
}
