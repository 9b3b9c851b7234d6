//! Where a client's cancel request goes, which changes with the connection that the client has.
//!
//! Each request is also counted, since the statement that it is for may not have reached a server yet.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};
use std::task::Waker;
use std::time::Instant;

use arelay_chain::{Refusal, sqlstate};

use crate::lock;
use crate::upstream::{CancelTarget, Connector};

/// The server process that a request hits, and the time before which it could hit the proxy's own statements.
type Aim = Option<(Arc<CancelTarget>, Option<Instant>)>;

pub fn cancelled() -> Refusal {
    Refusal::new(sqlstate::QUERY_CANCELED, "canceling statement due to user request")
}

/// The side that other tasks have.
pub struct CancelHandle {
    aim: Mutex<Aim>,
    requests: AtomicUsize,
    /// While there are any, nothing is sent to the server.
    under_way: AtomicUsize,
    /// The requests that were sent to the server and not confirmed, so that they may yet arrive.
    unconfirmed: AtomicUsize,
    waker: Mutex<Waker>,
}

/// One request, until it is dropped.
struct UnderWay<'a>(&'a CancelHandle);

impl Drop for UnderWay<'_> {
    fn drop(&mut self) {
        self.0.under_way.fetch_sub(1, Ordering::AcqRel);
        self.0.wake();
    }
}

impl CancelHandle {
    /// Makes the session look at what may have changed around it.
    pub fn wake(&self) {
        lock(&self.waker).wake_by_ref();
    }

    /// Returns once the request has been acted on.
    pub async fn cancel(&self, connector: &Connector) {
        self.under_way.fetch_add(1, Ordering::AcqRel);
        let _under_way = UnderWay(self);
        self.requests.fetch_add(1, Ordering::AcqRel);
        let Some((target, earliest)) = lock(&self.aim).clone() else { return };
        self.unconfirmed.fetch_add(1, Ordering::AcqRel);
        if let Some(earliest) = earliest {
            crate::net::timeout_at(earliest, std::future::pending::<()>()).await;
        }
        if connector.cancel(&target).await {
            self.unconfirmed.fetch_sub(1, Ordering::AcqRel);
        }
    }
}

/// The session's side.
pub(super) struct Cancels {
    handle: Arc<CancelHandle>,
    /// The handle's. It changes only when the session moves, so a query takes no lock for it.
    waker: Waker,
    /// How many requests have had their effect, or came when there was nothing to cancel.
    handled: usize,
}

impl Cancels {
    pub fn new() -> Self {
        let handle = Arc::new(CancelHandle {
            aim: Mutex::new(None),
            requests: AtomicUsize::new(0),
            under_way: AtomicUsize::new(0),
            unconfirmed: AtomicUsize::new(0),
            waker: Mutex::new(Waker::noop().clone()),
        });
        Self { handle, waker: Waker::noop().clone(), handled: 0 }
    }

    pub fn handle(&self) -> &Arc<CancelHandle> {
        &self.handle
    }

    /// Lets others wake the calling task.
    #[inline]
    pub fn listen(&mut self, waker: &Waker) {
        if !self.waker.will_wake(waker) {
            self.waker = waker.clone();
            *lock(&self.handle.waker) = waker.clone();
        }
    }

    pub fn aim_at(&self, target: Arc<CancelTarget>, earliest: Option<Instant>) {
        *lock(&self.handle.aim) = Some((target, earliest));
    }

    /// Whether a request has come that has cancelled nothing yet.
    #[inline]
    pub fn is_pending(&self) -> bool {
        self.handle.requests.load(Ordering::Acquire) != self.handled
    }

    #[inline]
    pub fn mark_handled(&mut self) {
        self.handled = self.handle.requests.load(Ordering::Acquire);
    }

    /// No later request reaches the server. False if an earlier one still may.
    pub fn aim_at_nothing(&self) -> bool {
        *lock(&self.handle.aim) = None;
        !self.is_under_way() && self.handle.unconfirmed.swap(0, Ordering::AcqRel) == 0
    }

    #[inline]
    pub fn is_under_way(&self) -> bool {
        self.handle.under_way.load(Ordering::Acquire) > 0
    }
}
