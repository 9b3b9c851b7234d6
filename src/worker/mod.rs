//! The event loop that serves connections, one for each thread.
//!
//! tokio's scheduler took a third of the instructions of a query, and this one need not steal work or keep
//! time: timers, name lookups and spare threads are those of the tokio runtime that starts it.

mod batch;
mod socket;
mod sockets;

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use async_task::Runnable;
use mio::{Events, Poll, Registry, Token};

use self::batch::Ring;
pub use self::socket::Socket;
use self::sockets::Sockets;
use crate::lock;

/// It stops when this is dropped.
pub struct Worker(Arc<Shared>);

struct Shared {
    registry: Registry,
    sockets: Mutex<Sockets>,
    queue: Mutex<Queue>,
    alarm: mio::Waker,
    /// The turn, while no thread has it.
    vacant: Mutex<Option<Box<Turn>>>,
    threads: AtomicUsize,
}

/// With this many threads at long work, more of it holds the loop up.
const MOST_THREADS: usize = 128;

#[derive(Default)]
struct Queue {
    tasks: VecDeque<Runnable>,
    /// The loop waits for its sockets, so a new task must ring the alarm.
    is_asleep: bool,
    is_stopped: bool,
}

/// The right to run the loop, which one thread has at a time.
struct Turn {
    poll: Poll,
    events: Events,
    /// The tasks that run before the sockets are looked at again.
    round: VecDeque<Runnable>,
    /// Whether their sends wait for the end of the round.
    batches: bool,
}

thread_local! {
    static WORKER: RefCell<Option<Arc<Shared>>> = const { RefCell::new(None) };
    /// Where a thread keeps its turn while a task runs, for [`step_aside`] to give away.
    static TURN: RefCell<Option<Box<Turn>>> = const { RefCell::new(None) };
    /// [`Turn::batches`], and false on a thread that has given its turn away.
    static BATCHING: Cell<bool> = const { Cell::new(false) };
}

impl Worker {
    pub fn start(io_uring: bool) -> io::Result<Self> {
        let poll = Poll::new()?;
        let shared = Arc::new(Shared {
            registry: poll.registry().try_clone()?,
            sockets: Mutex::new(Sockets::new(io_uring.then(Ring::new).flatten())),
            queue: Mutex::default(),
            alarm: mio::Waker::new(poll.registry(), Token(usize::MAX))?,
            vacant: Mutex::default(),
            threads: AtomicUsize::new(0),
        });
        shared.offer(Box::new(Turn {
            poll,
            events: Events::with_capacity(256),
            round: VecDeque::new(),
            batches: false,
        }));
        Ok(Self(shared))
    }

    pub fn has_io_uring(&self) -> bool {
        lock(&self.0.sockets).can_batch()
    }

    pub fn spawn(&self, future: impl Future<Output = ()> + Send + 'static) {
        let shared = self.0.clone();
        let (runnable, task) = async_task::spawn(future, move |task| shared.tell(|queue| queue.tasks.push_back(task)));
        task.detach();
        runnable.schedule();
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        self.0.tell(|queue| queue.is_stopped = true);
    }
}

impl Shared {
    fn tell(&self, change: impl FnOnce(&mut Queue)) {
        let mut queue = lock(&self.queue);
        change(&mut queue);
        if std::mem::take(&mut queue.is_asleep) {
            drop(queue);
            let _ = self.alarm.wake();
        }
    }

    /// Leaves the turn for a spare thread to take.
    fn offer(self: &Arc<Self>, turn: Box<Turn>) {
        *lock(&self.vacant) = Some(turn);
        let shared = self.clone();
        tokio::task::spawn_blocking(move || {
            WORKER.set(Some(shared.clone()));
            arelay_chain::host::step_aside_with(step_aside);
            shared.threads.fetch_add(1, Relaxed);
            let mut turn = lock(&shared.vacant).take();
            while let Some(own) = turn {
                turn = shared.advance(own);
            }
            shared.threads.fetch_sub(1, Relaxed);
            WORKER.set(None);
        });
    }

    /// Runs one task, or waits for some. None if the turn has gone to another thread, or the loop has stopped.
    fn advance(&self, mut turn: Box<Turn>) -> Option<Box<Turn>> {
        if let Some(task) = turn.round.pop_front() {
            BATCHING.set(turn.batches);
            TURN.set(Some(turn));
            // A panic ends one connection.
            let _ = catch_unwind(AssertUnwindSafe(|| task.run()));
            return TURN.take();
        }
        if turn.batches {
            lock(&self.sockets).send_batch();
        }
        let sleeps = {
            let mut queue = Some(lock(&self.queue)).filter(|queue| !queue.is_stopped)?;
            queue.is_asleep = queue.tasks.is_empty();
            queue.is_asleep
        };
        // The only error is a signal's interruption, which leaves no events.
        let _ = turn.poll.poll(&mut turn.events, (!sleeps).then_some(Duration::ZERO));
        lock(&self.queue).is_asleep = false;
        let mut sockets = lock(&self.sockets);
        sockets.wake(&turn.events);
        std::mem::swap(&mut turn.round, &mut lock(&self.queue).tasks);
        turn.batches = turn.round.len() > 1 && sockets.can_batch();
        Some(turn)
    }
}

/// Runs a task's long work while another thread serves the other connections.
fn step_aside(work: &mut dyn FnMut()) {
    let shared = WORKER.with_borrow(Clone::clone).filter(|shared| shared.threads.load(Relaxed) < MOST_THREADS);
    let Some((shared, turn)) = shared.and_then(|shared| Some((shared, TURN.take()?))) else { return work() };
    BATCHING.set(false);
    // What was sent before must not wait for a thread to wake.
    lock(&shared.sockets).send_batch();
    shared.offer(turn);
    work();
    // Short work is done before a spare thread has woken.
    TURN.set(lock(&shared.vacant).take());
}

#[cfg(test)]
mod tests {
    use std::io::{Read, Write};
    use std::os::unix::net::UnixStream;
    use std::sync::mpsc::channel;

    use tokio::io::{AsyncReadExt, AsyncWriteExt};

    use super::*;

    fn with_worker(test: impl FnOnce(&Worker)) {
        let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
        let _inside = runtime.enter();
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
            let (other, shared) = (report.clone(), Worker(worker.0.clone()));
            worker.spawn(async move {
                let (mut socket, mut total) = (Socket::new(near.into()).unwrap(), 0);
                shared.spawn(async move { other.send(0).unwrap() });
                while let count @ 1.. = socket.read(&mut [0; 2]).await.unwrap() {
                    total += count;
                }
                report.send(total).unwrap();
            });
            assert_eq!([(); 2].map(|()| reports.recv_timeout(PATIENCE).unwrap()), [0, 1001]);
        });
    }
}
