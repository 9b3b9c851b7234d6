//! The tokio runtimes that serve connections.
//!
//! Each has one thread at work, because a runtime with several wakes a second one whenever two sessions are ready.

mod outbox;
mod ring;
mod socket;

use std::cell::RefCell;
use std::io;
use std::sync::Arc;

use tokio::runtime::{Builder, Runtime};

use self::outbox::Outbox;
use self::ring::Ring;
pub use self::socket::Socket;

/// With this many threads at long work, more of it holds the worker's other sessions up.
const MOST_THREADS: usize = 128;

thread_local! {
    /// That of the worker which this thread belongs to, if it sends in batches.
    static OUTBOX: RefCell<Option<Arc<Outbox>>> = const { RefCell::new(None) };
}

/// It stops when this is dropped.
pub struct Worker {
    runtime: Option<Runtime>,
    has_io_uring: bool,
}

impl Worker {
    pub fn start(io_uring: bool) -> io::Result<Self> {
        let ring = if io_uring { Ring::new() } else { None };
        let has_io_uring = ring.is_some();
        let outbox = Arc::<Outbox>::default();
        let for_threads = has_io_uring.then(|| outbox.clone());
        // Only this flavour can hand its sessions to another thread while one of them does long work.
        let runtime = Builder::new_multi_thread()
            .worker_threads(1)
            .max_blocking_threads(MOST_THREADS)
            .thread_stack_size(arelay_arel::STACK_BYTES)
            .thread_name("arelay-worker")
            .on_thread_start(move || OUTBOX.set(for_threads.clone()))
            .enable_all()
            .build()?;
        if has_io_uring {
            runtime.spawn(outbox.send_forever(ring));
        }
        Ok(Self { runtime: Some(runtime), has_io_uring })
    }

    pub fn has_io_uring(&self) -> bool {
        self.has_io_uring
    }

    pub fn spawn(&self, future: impl Future<Output = ()> + Send + 'static) {
        if let Some(runtime) = &self.runtime {
            runtime.spawn(future);
        }
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        if let Some(runtime) = self.runtime.take() {
            runtime.shutdown_background();
        }
    }
}

#[cfg(test)]
mod tests {
    use std::io::{Read, Write};
    use std::os::unix::net::UnixStream;
    use std::sync::mpsc::channel;
    use std::time::Duration;

    use tokio::io::{AsyncReadExt, AsyncWriteExt};

    use super::*;

    fn with_worker(test: impl FnOnce(&Worker)) {
        test(&Worker::start(true).unwrap());
    }

    const PATIENCE: Duration = Duration::from_secs(60);

    #[test]
    fn other_tasks_go_on_after_a_panic_and_beside_blocking_work() {
        with_worker(|worker| {
            let ((release, released), (finish, finished)) = (channel(), channel());
            worker.spawn(async { arelay_chain::blocking(|| panic!("on purpose")) });
            worker.spawn(async { panic!("on purpose") });
            worker.spawn(async move { finish.send(arelay_chain::blocking(|| released.recv().unwrap())).unwrap() });
            worker.spawn(async move { release.send(7).unwrap() });
            assert_eq!(finished.recv_timeout(PATIENCE), Ok(7));
        });
    }

    /// The readers start late, so sends are cut short, in a batch and outside one.
    #[test]
    fn batched_writes_arrive_whole_and_in_order() {
        with_worker(|worker| {
            let data: Vec<u8> = (0..1 << 20).map(|index: u32| (index % 251) as u8).collect();
            let readers = (0..40).map(|seed| {
                let ((near, far), data) = (UnixStream::pair().unwrap(), data.clone());
                near.set_nonblocking(true).unwrap();
                worker.spawn(async move {
                    let (mut socket, mut random) = (Socket::new(near.into()).unwrap(), fastrand::Rng::with_seed(seed));
                    let mut rest = &data[..];
                    while let Some(part) = rest.split_off(..random.usize(1..20_000).min(rest.len()).max(1)) {
                        socket.write_all(part).await.unwrap();
                        if random.bool() {
                            tokio::task::yield_now().await;
                        }
                    }
                    socket.shutdown().await.unwrap();
                });
                far
            });
            for mut reader in readers.collect::<Vec<_>>() {
                let mut received = Vec::new();
                reader.set_read_timeout(Some(PATIENCE)).unwrap();
                reader.read_to_end(&mut received).unwrap();
                assert!(received == data);
            }
        });
    }

    #[test]
    fn a_long_read_makes_way_and_sees_an_end_that_came_with_its_data() {
        with_worker(|worker| {
            let ((near, mut far), (report, reports)) = (UnixStream::pair().unwrap(), channel());
            near.set_nonblocking(true).unwrap();
            far.write_all(&[0; 1001]).unwrap();
            drop(far);
            let other = report.clone();
            worker.spawn(async move {
                let (mut socket, mut total) = (Socket::new(near.into()).unwrap(), 0);
                tokio::spawn(async move { other.send(0).unwrap() });
                while let count @ 1.. = socket.read(&mut [0; 2]).await.unwrap() {
                    total += count;
                }
                report.send(total).unwrap();
            });
            assert_eq!([(); 2].map(|()| reports.recv_timeout(PATIENCE).unwrap()), [0, 1001]);
        });
    }
}
