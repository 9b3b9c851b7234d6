//! Keeps the workers going when the system gives no more threads, and tells when one does not.

use std::io;
use std::sync::RwLock;
use std::time::{Duration, Instant};

use arelay_arel::STACK_BYTES;
use tokio::runtime::Handle;

/// A worker that runs no task for this long is logged.
const LONGEST_STALL: Duration = Duration::from_secs(5);

/// Well within the time for which tokio keeps an idle thread.
const INTERVAL: Duration = Duration::from_secs(2);

/// Fails unless a worker's thread and its spare can be made, with room left for the rest of the process.
pub fn check_room() -> io::Result<()> {
    let gate = RwLock::new(());
    let made = std::thread::scope(|scope| {
        let closed = gate.write();
        let spawn = |_| std::thread::Builder::new().stack_size(STACK_BYTES).spawn_scoped(scope, || drop(gate.read()));
        let threads: Vec<_> = (0..3).map(spawn).collect();
        drop(closed);
        // The end of the scope does not wait until a thread's stack is free again, and a join does.
        let joined: Vec<_> = threads.into_iter().map(|thread| thread.map(|thread| drop(thread.join()))).collect();
        joined.into_iter().collect::<io::Result<()>>()
    });
    made.map_err(|error| {
        io::Error::other(format!("{error}; each thread needs {} MB of address space", STACK_BYTES >> 20))
    })
}

/// With a spare thread, long work that finds no further one waits its turn. Without, tokio loses the worker.
pub fn keep_spare(worker: &Handle) {
    worker.spawn_blocking(|| {});
}

pub async fn keep_spares(workers: &[Handle]) {
    loop {
        tokio::time::sleep(INTERVAL).await;
        for worker in workers {
            keep_spare(worker);
        }
    }
}

/// A worker can be held up by a middleware that blocks, or for want of a spare thread.
pub async fn log_stalls(workers: &[Handle]) {
    loop {
        tokio::time::sleep(INTERVAL).await;
        for (number, worker) in workers.iter().enumerate() {
            let (started, mut trial) = (Instant::now(), worker.spawn(async {}));
            if tokio::time::timeout(LONGEST_STALL, &mut trial).await.is_err() {
                tracing::warn!("worker {number} is held up, and its clients wait");
                let _ = trial.await;
                tracing::warn!("worker {number} goes on after {:.1?}", started.elapsed());
            }
        }
    }
}
