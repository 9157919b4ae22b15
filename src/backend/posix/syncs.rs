//! One sync of a directory serves every writer whose change was made before it began.

use std::collections::HashMap;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;
use rustix::fs;

#[derive(Default)]
struct Rounds {
    begun: AtomicU64,
    /// The last round that succeeded. Held for the length of a round.
    done: Mutex<u64>,
}

/// By device and inode, for the directories that have writers now.
#[derive(Default)]
pub struct Syncs(Mutex<HashMap<(u64, u64), Arc<Rounds>>>);

impl Syncs {
    pub fn sync(&self, dir: OwnedFd) -> rustix::io::Result<()> {
        let identity = fs::fstat(&dir).map(|stat| (stat.st_dev, stat.st_ino))?;
        let rounds = self.0.lock().entry(identity).or_default().clone();
        let too_early = rounds.begun.load(Ordering::SeqCst);
        let (mut done, mut outcome) = (rounds.done.lock(), Ok(()));
        if *done <= too_early {
            let round = rounds.begun.fetch_add(1, Ordering::SeqCst) + 1;
            outcome = fs::fsync(&dir).map(|()| *done = round);
        }
        drop(done);
        let mut all = self.0.lock();
        if Arc::strong_count(&rounds) == 2 {
            all.remove(&identity);
        }
        drop(rounds);
        outcome
    }
}
