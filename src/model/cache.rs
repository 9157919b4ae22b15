//! What the cache reports.

use std::time::Duration;

/// What the cache did for a read. A hit has its age.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum CacheStatus {
    Hit(Duration),
    StaleHit(Duration),
    Miss,
    Partial,
    Revalidated,
    Bypass,
}

impl CacheStatus {
    /// Its position among the results in the metrics.
    pub fn index(self) -> usize {
        match self {
            Self::Hit(_) => 0,
            Self::StaleHit(_) => 1,
            Self::Miss => 2,
            Self::Partial => 3,
            Self::Revalidated => 4,
            Self::Bypass => 5,
        }
    }

    pub fn age(self) -> Option<Duration> {
        if let Self::Hit(age) | Self::StaleHit(age) = self { Some(age) } else { None }
    }
}
