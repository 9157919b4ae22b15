//! The memory that heads and bodies in flight hold, counted for the whole process.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// The size of a piece while memory is tight.
const SMALL_PIECE: usize = 16 << 10;

static USED: AtomicUsize = AtomicUsize::new(0);
static LIMIT: AtomicUsize = AtomicUsize::new(usize::MAX);

pub fn set_limit(bytes: usize) {
    LIMIT.store(bytes, Relaxed);
}

pub fn used() -> usize {
    USED.load(Relaxed)
}

/// Whether nothing more may be taken on.
pub fn is_spent() -> bool {
    used() > LIMIT.load(Relaxed)
}

/// How much a transfer may hold at once: `wanted`, until half of the memory is in use.
pub fn piece(wanted: usize) -> usize {
    if used() > LIMIT.load(Relaxed) / 2 { wanted.min(SMALL_PIECE) } else { wanted }
}

/// Bytes that count as used until this is dropped.
#[derive(Default)]
pub struct Hold(usize);

impl Hold {
    pub fn of(bytes: usize) -> Self {
        USED.fetch_add(bytes, Relaxed);
        Self(bytes)
    }

    pub fn grow(&mut self, bytes: usize) {
        USED.fetch_add(bytes, Relaxed);
        self.0 += bytes;
    }

    pub fn size(&self) -> usize {
        self.0
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        if self.0 > 0 {
            USED.fetch_sub(self.0, Relaxed);
        }
    }
}
