//! The open sessions: how many there are, and how to reach one from outside it.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, OnceLock};
use std::task::Waker;
use std::time::Instant;

use super::Proxy;
use crate::connect::Host;
use crate::lock;

#[derive(Default)]
pub struct Seats(Arc<AtomicUsize>);

/// One place under a limit, until it is dropped.
pub struct Seat(Arc<AtomicUsize>);

impl Seats {
    pub fn take(&self, limit: usize) -> Option<Seat> {
        self.0
            .fetch_update(Ordering::AcqRel, Ordering::Acquire, |taken| (taken < limit).then_some(taken + 1))
            .ok()
            .map(|_| Seat(self.0.clone()))
    }

    pub fn taken(&self) -> usize {
        self.0.load(Ordering::Acquire)
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Ordering::AcqRel);
    }
}

/// A backend, as a cancel request names it.
pub struct CancelTarget {
    pub host: Host,
    pub key: Vec<u8>,
}

/// What a cancel request for a session hits.
#[derive(Default)]
enum Aim {
    #[default]
    Nothing,
    /// Its wait for a connection of the pool.
    Wait,
    CancelledWait,
    /// With the time before which a request could hit the proxy's own statements.
    Backend(Arc<CancelTarget>, Option<Instant>),
}

struct Handle {
    /// The key that the client has. Without a pool it is the server's own, so that the process is the real one.
    key: OnceLock<Vec<u8>>,
    aim: Mutex<Aim>,
    cancels: AtomicUsize,
    /// The requests that were sent to its backend and not confirmed, so that they may yet arrive.
    unconfirmed: AtomicUsize,
    waker: Mutex<Waker>,
}

impl Handle {
    fn wake(&self) {
        lock(&self.waker).wake_by_ref();
    }
}

#[derive(Default)]
pub struct Sessions {
    all: Mutex<HashMap<u64, Arc<Handle>>>,
    by_key: Mutex<HashMap<Vec<u8>, Arc<Handle>>>,
    next: AtomicU64,
}

/// While this exists, its session sends nothing to the server.
pub struct Cancelling(Arc<Handle>);

impl Sessions {
    pub fn cancel(&self, key: &[u8]) -> Option<Cancelling> {
        let handle = lock(&self.by_key).get(key)?.clone();
        handle.cancels.fetch_add(1, Ordering::AcqRel);
        Some(Cancelling(handle))
    }

    pub fn wake_all(&self) {
        lock(&self.all).values().for_each(|handle| handle.wake());
    }
}

impl Cancelling {
    /// The backend that the request must go to, if any.
    pub async fn start(&self) -> Option<Arc<CancelTarget>> {
        let (target, earliest) = match &mut *lock(&self.0.aim) {
            Aim::Backend(target, earliest) => (target.clone(), *earliest),
            aim @ Aim::Wait => {
                *aim = Aim::CancelledWait;
                return None;
            }
            _ => return None,
        };
        self.0.unconfirmed.fetch_add(1, Ordering::AcqRel);
        if let Some(earliest) = earliest {
            crate::worker::timeout_at(earliest, std::future::pending::<()>()).await;
        }
        Some(target)
    }

    /// The server has acted on the request.
    pub fn finish(self) {
        self.0.unconfirmed.fetch_sub(1, Ordering::AcqRel);
    }
}

impl Drop for Cancelling {
    fn drop(&mut self) {
        self.0.cancels.fetch_sub(1, Ordering::AcqRel);
        self.0.wake();
    }
}

/// A session's entry, until it is dropped.
pub struct Registration {
    proxy: Arc<Proxy>,
    id: u64,
    handle: Arc<Handle>,
    /// The handle's. It changes only when the session moves, so a query takes no lock for it.
    waker: Waker,
}

impl Registration {
    pub fn new(proxy: Arc<Proxy>) -> Self {
        let handle = Arc::new(Handle {
            aim: Mutex::default(),
            unconfirmed: AtomicUsize::new(0),
            key: OnceLock::new(),
            cancels: AtomicUsize::new(0),
            waker: Mutex::new(Waker::noop().clone()),
        });
        let id = proxy.sessions.next.fetch_add(1, Ordering::Relaxed);
        lock(&proxy.sessions.all).insert(id, handle.clone());
        Self { proxy, id, handle, waker: Waker::noop().clone() }
    }

    /// Lets others wake the calling task.
    #[inline]
    pub fn listen(&mut self, waker: &Waker) {
        if !self.waker.will_wake(waker) {
            self.waker = waker.clone();
            *lock(&self.handle.waker) = waker.clone();
        }
    }

    pub fn set_key(&self, key: &[u8]) {
        if self.handle.key.set(key.to_vec()).is_ok() {
            lock(&self.proxy.sessions.by_key).insert(key.to_vec(), self.handle.clone());
        }
    }

    pub fn id(&self) -> u64 {
        self.id
    }

    pub fn aim_at(&self, target: Arc<CancelTarget>, earliest: Option<Instant>) {
        *lock(&self.handle.aim) = Aim::Backend(target, earliest);
    }

    pub fn aim_at_wait(&self) {
        *lock(&self.handle.aim) = Aim::Wait;
    }

    pub fn is_wait_cancelled(&self) -> bool {
        matches!(*lock(&self.handle.aim), Aim::CancelledWait)
    }

    /// No later request reaches the backend. False if an earlier one still may.
    pub fn let_go(&self) -> bool {
        *lock(&self.handle.aim) = Aim::Nothing;
        let is_clear = !self.is_cancelling() && self.handle.unconfirmed.load(Ordering::Acquire) == 0;
        if !is_clear && !self.is_cancelling() {
            self.handle.unconfirmed.store(0, Ordering::Release);
        }
        is_clear
    }

    pub fn is_cancelling(&self) -> bool {
        self.handle.cancels.load(Ordering::Acquire) > 0
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        lock(&self.proxy.sessions.all).remove(&self.id);
        if let Some(key) = self.handle.key.get() {
            lock(&self.proxy.sessions.by_key).remove(key);
        }
    }
}
