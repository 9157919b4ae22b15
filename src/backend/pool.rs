//! A bounded pool of threads for blocking calls, with a deadline. Each backend has its own, so a hung mount
//! uses up only its own threads.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use prometheus::Histogram;
use tokio::runtime::{Builder, Runtime};
use tokio::sync::Semaphore;

use crate::model::{Code, Result, S3Error};

/// Jobs that may wait for a thread before further ones are refused.
const MAX_WAITING: usize = 4096;

pub struct Pool {
    /// Used for its blocking threads alone, which start on demand. `None` only while dropping.
    runtime: Option<Runtime>,
    places: Arc<Semaphore>,
    deadline: Duration,
    timer: Histogram,
}

impl Pool {
    pub fn new(threads: usize, deadline: Duration, timer: Histogram) -> io::Result<Self> {
        let runtime =
            Builder::new_current_thread().max_blocking_threads(threads).thread_name("backend").build()?;
        Ok(Self {
            runtime: Some(runtime),
            places: Arc::new(Semaphore::new(threads + MAX_WAITING)),
            deadline,
            timer,
        })
    }

    pub fn deadline(&self) -> Duration {
        self.deadline
    }

    /// Starts `job` at once; the future gives its result. A job still waiting at its deadline never runs.
    pub fn run<T, F>(&self, job: F) -> impl Future<Output = Result<T>> + Send + use<T, F>
    where
        T: Send + 'static,
        F: FnOnce() -> Result<T> + Send + 'static,
    {
        let late = || Code::ServiceUnavailable.error().because("the backend missed its deadline");
        let started = Instant::now();
        let due = started + self.deadline;
        let timer = self.timer.clone();
        let running =
            self.runtime.as_ref().zip(self.places.clone().try_acquire_owned().ok()).map(|(pool, place)| {
                pool.spawn_blocking(move || {
                    let result = if Instant::now() < due { job() } else { Err(late()) };
                    timer.observe(started.elapsed().as_secs_f64());
                    drop(place);
                    result
                })
            });
        async move {
            let running =
                running.ok_or_else(|| Code::SlowDown.error().because("the backend's queue is full"))?;
            tokio::time::timeout_at(due.into(), running)
                .await
                .map_err(|_| late())?
                .map_err(S3Error::internal)?
        }
    }

    /// Drops a value whose destructor may block.
    pub fn discard(&self, value: impl Send + 'static) {
        if let Some(runtime) = &self.runtime {
            runtime.spawn_blocking(move || drop(value));
        }
    }

    /// Counts work that was quick enough to do without a thread.
    pub fn observe(&self, started: Instant) {
        self.timer.observe(started.elapsed().as_secs_f64());
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        // A plain drop would wait for threads that may be stuck on a dead mount.
        if let Some(runtime) = self.runtime.take() {
            runtime.shutdown_background();
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicBool, Ordering};

    use super::*;

    #[tokio::test]
    async fn a_stuck_job_answers_503_and_the_one_behind_it_never_runs() {
        let timer = Histogram::with_opts(prometheus::HistogramOpts::new("t", "t")).unwrap();
        let pool = Pool::new(1, Duration::from_millis(50), timer).unwrap();
        let (release, stuck) = std::sync::mpsc::channel::<()>();
        let ran = Arc::new(AtomicBool::new(false));
        let flag = ran.clone();
        let first = pool.run(move || Ok(stuck.recv().is_ok()));
        let second = pool.run(move || Ok(flag.swap(true, Ordering::SeqCst)));
        assert_eq!(first.await.unwrap_err().code(), Code::ServiceUnavailable);
        assert_eq!(second.await.unwrap_err().code(), Code::ServiceUnavailable);
        drop(release);
        while pool.run(|| Ok(())).await.is_err() {}
        assert!(!ran.load(Ordering::SeqCst));
    }
}
