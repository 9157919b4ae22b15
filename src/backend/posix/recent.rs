//! Small local files that were read a moment ago, held open with their descriptions.
//!
//! Every request still looks its path up, and an entry serves only the very inode that it finds there, with the same
//! size, mtime and ctime. Bytes are always read from the file.

use std::collections::HashMap;
use std::fs::File;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use parking_lot::Mutex;
use rustix::fs::Stat;
use rustix::process::{Resource, getrlimit};

use crate::backend::record::Stamp;
use crate::model::ObjectKey;
use crate::model::object::ObjectInfo;
use crate::model::time::Timestamp;

/// Short, since an open file keeps Samba from leasing it and its space from being freed.
const LIFE: Duration = Duration::from_secs(1);
const MAX_SIZE: i64 = 1 << 20;
/// A file that changed within this many seconds can change again and keep its ctime.
const SETTLED: i64 = 2;

static MAX_FILES: LazyLock<usize> = LazyLock::new(|| {
    getrlimit(Resource::Nofile).current.map_or(4096, |limit| (limit / 16).min(4096)) as usize
});

#[derive(Clone)]
pub struct Held {
    pub file: Arc<File>,
    pub info: Arc<ObjectInfo>,
    /// Without an xattr a file can get a sidecar, which leaves its ctime alone.
    pub has_xattr: bool,
}

type State = (Stamp, i64, u64);
type Entry = (State, ObjectKey, Held);

fn state(stat: &Stat) -> State {
    (Stamp::of(stat), stat.st_ctime, stat.st_ctime_nsec as _)
}

/// By inode, all on one filesystem. A description depends on the key too.
#[derive(Default)]
pub struct Recent(Arc<Mutex<HashMap<u64, Entry>>>);

impl Recent {
    pub fn get(&self, stat: &Stat, key: &ObjectKey) -> Option<Held> {
        let files = self.0.lock();
        files
            .get(&stat.st_ino)
            .filter(|(then, other, _)| *then == state(stat) && other == key)
            .map(|(.., held)| held.clone())
    }

    pub fn keep(&self, stat: &Stat, key: &ObjectKey, held: &Held) {
        if stat.st_size > MAX_SIZE || Timestamp::now().as_second() - stat.st_ctime <= SETTLED {
            return;
        }
        let mut files = self.0.lock();
        if files.is_empty() {
            let all = self.0.clone();
            tokio::spawn(async move {
                tokio::time::sleep(LIFE).await;
                let expired = std::mem::take(&mut *all.lock());
                // Closing a file that was deleted waits for the disk.
                tokio::task::spawn_blocking(move || drop(expired));
            });
        }
        if files.len() < *MAX_FILES {
            files.insert(stat.st_ino, (state(stat), key.clone(), held.clone()));
        }
    }
}
