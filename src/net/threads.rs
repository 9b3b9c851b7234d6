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

/// A worker's thread, its spare, and one more as room for the rest of the process.
const TRIED: usize = 3;
/// What a thread may map beside its stack, such as an arena of glibc's.
const BESIDE_STACK: usize = 64 << 20;

/// Fails unless another worker's threads can be made.
pub fn check_room() -> io::Result<()> {
    // A thread whose stack takes the very last of the address space ends the process as it starts.
    let has_room = free_address_space().is_none_or(|free| free >= (TRIED * (STACK_BYTES + BESIDE_STACK)) as u64);
    let made = if has_room { try_threads() } else { Err(io::ErrorKind::OutOfMemory.into()) };
    made.map_err(|error| {
        io::Error::other(format!("{error}; each thread needs {} MB of address space", STACK_BYTES >> 20))
    })
}

/// None where the system does not tell.
fn free_address_space() -> Option<u64> {
    let (limit, _) = rlimit::Resource::AS.get().ok()?;
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let kilobytes: u64 = status.split_once("VmSize:")?.1.split_whitespace().next()?.parse().ok()?;
    Some(limit.saturating_sub(kilobytes << 10))
}

fn try_threads() -> io::Result<()> {
    let gate = RwLock::new(());
    std::thread::scope(|scope| {
        let closed = gate.write();
        let spawn = |_| std::thread::Builder::new().stack_size(STACK_BYTES).spawn_scoped(scope, || drop(gate.read()));
        let threads: Vec<_> = (0..TRIED).map(spawn).collect();
        drop(closed);
        // The end of the scope does not wait until a thread's stack is free again, and a join does.
        let joined: Vec<_> = threads.into_iter().map(|thread| thread.map(|thread| drop(thread.join()))).collect();
        joined.into_iter().collect()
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
