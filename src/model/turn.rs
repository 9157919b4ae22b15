//! When a connection runs.

use std::task::Poll;

/// Lets every other connection that is ready go first. Connections thus pass through reading, handling and
/// writing together, and each stage's code is still in the processor's caches for the next of them. Unlike tokio's
/// `yield_now`, it costs no system call.
pub fn give_way() -> impl Future<Output = ()> {
    let mut given = false;
    std::future::poll_fn(move |context| {
        if std::mem::replace(&mut given, true) {
            return Poll::Ready(());
        }
        context.waker().wake_by_ref();
        Poll::Pending
    })
}
