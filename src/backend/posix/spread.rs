//! Making many calls that wait for a network at the same time.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering};

use tokio::sync::Semaphore;

/// The threads that all listings together may add.
static HELPERS: Semaphore = Semaphore::const_new(256);

/// `job` for each item, in order, on up to `threads` threads of which the caller's is one.
pub fn map<T: Sync, U: Send + Sync>(
    items: &[T],
    threads: usize,
    job: impl Fn(&T) -> Option<U> + Sync,
) -> Vec<Option<U>> {
    if threads < 2 || items.len() < 2 {
        return items.iter().map(job).collect();
    }
    let (next, results): (_, Vec<OnceLock<U>>) =
        (AtomicUsize::new(0), items.iter().map(|_| OnceLock::new()).collect());
    let work = || {
        let positions = std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed));
        for at in positions.take_while(|at| *at < items.len()) {
            job(&items[at]).into_iter().for_each(|result| drop(results[at].set(result)));
        }
    };
    std::thread::scope(|scope| {
        for place in (1..threads.min(items.len())).map_while(|_| HELPERS.try_acquire().ok()) {
            // A thread that cannot start leaves its share to the others.
            let _ = std::thread::Builder::new()
                .name("list".into())
                .spawn_scoped(scope, move || (work(), place).0);
        }
        work();
    });
    results.into_iter().map(OnceLock::into_inner).collect()
}
