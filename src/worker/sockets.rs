//! A worker's sockets: what events have said of them, and what waits to be sent on them.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::task::Waker;

use mio::Events;
use slab::Slab;

use super::batch::{LARGEST_BATCH, Ring};

/// What an idle socket keeps of its buffer.
const KEPT: usize = 512;

/// What a socket's task can see without a lock. Events only report changes, so what they said is kept here.
pub struct State {
    pub socket: socket2::Socket,
    pub has_input: AtomicBool,
    /// An end that came with data gets no event of its own.
    pub has_ended: AtomicBool,
    /// Earlier data has not gone out, so more must not be sent past it.
    pub is_behind: AtomicBool,
}

pub struct Slot {
    state: Arc<State>,
    pub waker: Waker,
    /// Written, as far as the task knows. The loop sends it.
    unsent: Vec<u8>,
    failure: Option<ErrorKind>,
}

impl Slot {
    fn note(&mut self, sent: io::Result<usize>) {
        match sent {
            Ok(count) if count < self.unsent.len() => drop(self.unsent.drain(..count)),
            Ok(_) => {
                self.unsent.clear();
                self.unsent.shrink_to(KEPT);
                self.state.is_behind.store(self.failure.is_some(), SeqCst);
            }
            Err(error) if error.kind() == ErrorKind::WouldBlock => {}
            Err(error) => {
                (self.unsent, self.failure) = (Vec::new(), Some(error.kind()));
                // The peer must not wait for what was lost.
                let _ = self.state.socket.shutdown(std::net::Shutdown::Write);
            }
        }
    }

    /// Sends what waits. It fails with `WouldBlock` if some is left.
    pub fn catch_up(&mut self) -> io::Result<()> {
        if !self.unsent.is_empty() {
            self.note(self.state.socket.send(&self.unsent));
        }
        self.failure
            .or((!self.unsent.is_empty()).then_some(ErrorKind::WouldBlock))
            .map_or(Ok(()), |kind| Err(kind.into()))
    }
}

pub struct Sockets {
    pub slots: Slab<Slot>,
    /// The places of those that have something for the next batch.
    waiting: Vec<usize>,
    ring: Option<Ring>,
}

impl Sockets {
    pub fn new(ring: Option<Ring>) -> Self {
        Self { slots: Slab::new(), waiting: Vec::new(), ring }
    }

    pub fn can_batch(&self) -> bool {
        self.ring.is_some()
    }

    pub fn add(&mut self, state: Arc<State>) -> usize {
        self.slots.insert(Slot { state, waker: Waker::noop().clone(), unsent: Vec::new(), failure: None })
    }

    pub fn remove(&mut self, place: usize) {
        self.waiting.retain(|other| *other != place);
        self.slots.try_remove(place).into_iter().for_each(|mut slot| drop(slot.catch_up()));
    }

    /// A late event for a socket that has gone may reach a new one, which then only reads in vain.
    pub fn wake(&mut self, events: &Events) {
        for event in events {
            let Some(slot) = self.slots.get_mut(event.token().0) else { continue };
            if event.is_read_closed() || event.is_error() {
                slot.state.has_ended.store(true, SeqCst);
            } else if event.is_readable() {
                slot.state.has_input.store(true, SeqCst);
            }
            if !slot.unsent.is_empty() {
                // The task learns of a failure at its next write.
                let _ = slot.catch_up();
            }
            slot.waker.wake_by_ref();
        }
    }

    /// Keeps data for the next batch. The socket must not be behind.
    pub fn defer(&mut self, place: usize, data: &[u8]) {
        let Some(slot) = self.slots.get_mut(place) else { return };
        slot.unsent.extend_from_slice(data);
        slot.state.is_behind.store(true, SeqCst);
        if !self.waiting.contains(&place) {
            self.waiting.push(place);
        }
        if self.waiting.len() == LARGEST_BATCH {
            self.send_batch();
        }
    }

    pub fn send_batch(&mut self) {
        let mut results = [const { None }; LARGEST_BATCH];
        if self.waiting.len() > 1 {
            let slots = self.waiting.iter().map_while(|place| self.slots.get(*place));
            Ring::send(&mut self.ring, slots.map(|slot| (&slot.state.socket, &slot.unsent[..])), |index, result| {
                results.get_mut(index).into_iter().zip([result]).for_each(|(place, result)| *place = Some(result));
            });
        }
        for (place, result) in self.waiting.drain(..).zip(&mut results) {
            let Some(slot) = self.slots.get_mut(place) else { continue };
            match result.take() {
                Some(sent) => slot.note(sent),
                None => drop(slot.catch_up()),
            }
        }
    }
}
