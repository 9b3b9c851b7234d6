//! The tokio runtimes that serve connections.
//!
//! Each has one thread at work, because a runtime with several wakes a second one whenever two sessions are ready.
//! For the same reason, sessions use only as many runtimes as their load needs, and move when that changes.

use std::cell::{Cell, RefCell};
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::task::{Context, Poll};

use tokio::runtime::{Builder, Handle, Runtime};

use super::load::{self, Load};
use super::outbox::Outbox;
use super::ring::Ring;
use super::{threads, time};

/// With this many threads at long work, more of it holds the worker's other sessions up.
pub const MOST_THREADS: usize = 128;

thread_local! {
    /// The number of the worker that this thread belongs to.
    static WORKER: Cell<Option<usize>> = const { Cell::new(None) };
    /// Its outbox, if it sends in batches.
    pub(super) static OUTBOX: RefCell<Option<Arc<Outbox>>> = const { RefCell::new(None) };
}

pub(super) fn current() -> Option<usize> {
    WORKER.get()
}

/// They stop when this is dropped.
pub struct Workers {
    shared: Arc<Shared>,
    runtimes: Vec<Runtime>,
}

struct Shared {
    handles: Vec<Handle>,
    has_io_uring: bool,
    /// How many of the first workers get tasks.
    active: AtomicUsize,
    next: AtomicUsize,
}

fn start_runtime(number: usize, ring: Option<Ring>) -> io::Result<Runtime> {
    threads::check_room()?;
    let outbox = ring.as_ref().map(|_ring| Arc::<Outbox>::default());
    let for_threads = outbox.clone();
    // Only this flavour can hand its sessions to another thread while one of them does long work.
    let runtime = Builder::new_multi_thread()
        .worker_threads(1)
        .max_blocking_threads(MOST_THREADS)
        .thread_stack_size(arelay_arel::STACK_BYTES)
        .thread_name("arelay-worker")
        .on_thread_start(move || {
            WORKER.set(Some(number));
            OUTBOX.set(for_threads.clone());
        })
        // Timers would cost each query a look at the clock. See [`time::timeout_at`].
        .enable_io()
        .build()?;
    threads::keep_spare(runtime.handle());
    if let Some(outbox) = outbox {
        runtime.spawn(outbox.send_forever(ring));
    }
    Ok(runtime)
}

impl Workers {
    pub fn start(count: usize, io_uring: bool) -> io::Result<Self> {
        time::keep_on_this_runtime();
        let rings: Vec<_> = (0..count).map(|_| if io_uring { Ring::new() } else { None }).collect();
        let has_io_uring = rings.iter().all(Option::is_some);
        let mut runtimes = Vec::new();
        for (number, ring) in rings.into_iter().enumerate() {
            match start_runtime(number, ring) {
                Ok(runtime) => runtimes.push(runtime),
                Err(error) if number == 0 => return Err(io::Error::other(format!("cannot start a worker: {error}"))),
                Err(error) => {
                    tracing::warn!("going on with {number} of {count} workers, since no more can be started: {error}");
                    break;
                }
            }
        }
        let handles = runtimes.iter().map(|runtime| runtime.handle().clone()).collect();
        let shared = Shared { handles, has_io_uring, active: AtomicUsize::new(1), next: AtomicUsize::new(0) };
        Ok(Self { shared: Arc::new(shared), runtimes })
    }

    pub fn has_io_uring(&self) -> bool {
        self.shared.has_io_uring
    }

    pub fn spawn(&self, future: impl Future<Output = ()> + Send + 'static) {
        let active = self.shared.active.load(Relaxed);
        self.shared.spawn(self.shared.choose(active), Box::pin(future), active);
    }

    pub fn count(&self) -> usize {
        self.runtimes.len()
    }

    /// Keeps their spare threads, and logs one that is held up.
    pub async fn watch(&self) {
        tokio::join!(threads::keep_spares(&self.shared.handles), threads::log_stalls(&self.shared.handles));
    }

    /// Keeps as many workers in use as the load needs.
    pub async fn follow_load(&self) {
        if self.shared.handles.len() == 1 {
            return std::future::pending().await;
        }
        let mut load = Load::start();
        loop {
            tokio::time::sleep(load::INTERVAL).await;
            self.shared.use_first(load.workers_needed(self.shared.active.load(Relaxed)));
        }
    }
}

impl Drop for Workers {
    fn drop(&mut self) {
        for runtime in self.runtimes.drain(..) {
            runtime.shutdown_background();
        }
    }
}

type Task = Pin<Box<dyn Future<Output = ()> + Send>>;

impl Shared {
    fn use_first(&self, count: usize) {
        self.active.store(count.clamp(1, self.handles.len()), Relaxed);
    }

    fn choose(&self, active: usize) -> usize {
        self.next.fetch_add(1, Relaxed) % active
    }

    fn spawn(self: &Arc<Self>, worker: usize, task: Task, active: usize) {
        self.handles[worker].spawn(Movable { task: Some(task), workers: self.clone(), active });
    }
}

/// A task that chooses its worker anew when it next runs after their number has changed. The busy ones run first, so
/// they are spread evenly.
struct Movable {
    task: Option<Task>,
    workers: Arc<Shared>,
    /// How many were active when it last chose.
    active: usize,
}

impl Future for Movable {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<()> {
        let active = self.workers.active.load(Relaxed);
        if active != self.active {
            self.active = active;
            let worker = self.workers.choose(active);
            if Some(worker) != current()
                && let Some(task) = self.task.take()
            {
                self.workers.spawn(worker, task, active);
            }
        }
        self.task.as_mut().map_or(Poll::Ready(()), |task| task.as_mut().poll(context))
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
    use crate::net::socket::Socket;

    fn with_worker(test: impl FnOnce(&Workers)) {
        test(&Workers::start(1, true).unwrap());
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

    #[test]
    fn tasks_and_their_sockets_move_when_more_workers_are_needed() {
        let workers = Workers::start(2, true).unwrap();
        let mut peers = [(); 2].map(|()| {
            let (near, far) = UnixStream::pair().unwrap();
            near.set_nonblocking(true).unwrap();
            far.set_read_timeout(Some(PATIENCE)).unwrap();
            workers.spawn(async move {
                let mut socket = Socket::new(near.into()).unwrap();
                while socket.read_u8().await.is_ok() {
                    socket.write_u8(current().unwrap() as u8).await.unwrap();
                }
            });
            far
        });
        let mut places = |active| {
            workers.shared.use_first(active);
            peers.each_mut().map(|peer| {
                let mut place = [9];
                peer.write_all(&[0]).and_then(|()| peer.read_exact(&mut place)).unwrap();
                place[0]
            })
        };
        assert_eq!([1, 2, 1].map(|active| places(active).iter().sum::<u8>()), [0, 1, 0]);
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
