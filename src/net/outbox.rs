//! Collects what a worker's sessions write, and sends it once all that were ready have run.

use std::future::poll_fn;
use std::sync::{Arc, Mutex};
use std::task::{Poll, Waker};

use super::ring::{LARGEST_BATCH, Ring};
use super::socket::Shared;
use crate::lock;

#[derive(Default)]
pub struct Outbox(Mutex<Waiting>);

#[derive(Default)]
struct Waiting {
    sockets: Vec<Arc<Shared>>,
    /// The sending task's, while it sleeps.
    waker: Option<Waker>,
}

impl Outbox {
    pub fn add(&self, socket: Arc<Shared>) {
        let mut waiting = lock(&self.0);
        waiting.sockets.push(socket);
        let waker = waiting.waker.take();
        drop(waiting);
        if let Some(waker) = waker {
            waker.wake();
        }
    }

    pub async fn send_forever(self: Arc<Self>, mut ring: Option<Ring>) {
        let mut sockets = Vec::new();
        let mut has_made_way = false;
        poll_fn(|context| {
            // A task that wakes itself goes to the back of the queue. `yield_now` would also ask for new events.
            has_made_way = !has_made_way;
            if has_made_way {
                context.waker().wake_by_ref();
                return Poll::Pending;
            }
            let mut waiting = lock(&self.0);
            std::mem::swap(&mut sockets, &mut waiting.sockets);
            waiting.waker = Some(context.waker().clone());
            drop(waiting);
            for batch in sockets.chunks(LARGEST_BATCH) {
                send(batch, &mut ring);
            }
            sockets.clear();
            Poll::Pending
        })
        .await
    }
}

fn send(sockets: &[Arc<Shared>], ring: &mut Option<Ring>) {
    if let [only] = sockets {
        return only.unsent().send_alone();
    }
    let mut unsent: Vec<_> = sockets.iter().map(Shared::unsent).collect();
    let mut results = [const { None }; LARGEST_BATCH];
    Ring::send(ring, unsent.iter().map(|unsent| (unsent.socket(), unsent.data())), |index, result| {
        if let Some(place) = results.get_mut(index) {
            *place = Some(result);
        }
    });
    for (unsent, result) in unsent.drain(..).zip(results) {
        match result {
            Some(result) => unsent.sent(result),
            None => unsent.send_alone(),
        }
    }
}
