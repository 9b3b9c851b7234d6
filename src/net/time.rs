//! Timers for code that may run on a worker, whose own runtime has none.

use std::io;
use std::sync::OnceLock;
use std::time::{Duration, Instant};

use tokio::runtime::Handle;

/// The runtime that started the workers, which keeps time for them.
static CLOCK: OnceLock<Handle> = OnceLock::new();

pub(super) fn keep_on_this_runtime() {
    if let Ok(runtime) = Handle::try_current() {
        CLOCK.get_or_init(|| runtime);
    }
}

/// None if the time is up.
pub async fn timeout_at<T>(deadline: Instant, future: impl Future<Output = T>) -> Option<T> {
    let timeout = {
        let _inside = CLOCK.get().map(Handle::enter);
        tokio::time::timeout_at(deadline.into(), future)
    };
    timeout.await.ok()
}

pub async fn timeout<T>(time: Duration, future: impl Future<Output = T>) -> Option<T> {
    let now = Instant::now();
    timeout_at(now.checked_add(time).unwrap_or(now + Duration::from_secs(1 << 30)), future).await
}

pub async fn sleep(time: Duration) {
    timeout(time, std::future::pending::<()>()).await;
}

/// Runs work that needs a thread of its own, such as resolving a name, where those have small stacks.
pub(super) async fn aside<T: Send + 'static>(future: impl Future<Output = T> + Send + 'static) -> io::Result<T> {
    match CLOCK.get() {
        Some(runtime) => runtime.spawn(future).await.map_err(io::Error::other),
        None => Ok(future.await),
    }
}
