//! The replies that a server owes, oldest first.
//!
//! A batch ends with a Sync, a simple query or a function call, and each batch gets one ReadyForQuery. After an error
//! the server skips the rest of the batch, and so does this.

use std::collections::VecDeque;

use crate::protocol::request;

/// The message that a reply is owed for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Parse,
    Bind,
    Close,
    Describe,
    Execute,
    Sync,
    /// One statement of a simple query.
    Statement,
    /// The end of a simple query or of a function call.
    Ready,
}

impl Kind {
    pub(super) fn of(tag: u8) -> Self {
        match tag {
            request::PARSE => Self::Parse,
            request::BIND => Self::Bind,
            request::CLOSE => Self::Close,
            request::DESCRIBE => Self::Describe,
            _ => Self::Execute,
        }
    }

    pub fn ends_batch(self) -> bool {
        matches!(self, Self::Sync | Self::Ready)
    }

    pub fn runs_statement(self) -> bool {
        matches!(self, Self::Execute | Self::Statement)
    }
}

/// Who gets the reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum To {
    Client,
    /// The client gets it only if it is an error.
    Nobody,
    /// The proxy asked, and keeps rows and errors for itself.
    Proxy,
}

/// A reply that the server owes.
pub struct Expect<N> {
    pub kind: Kind,
    pub to: To,
    /// What the sender wants to remember until it comes.
    pub note: N,
}

impl<N: Default> Expect<N> {
    pub fn new(kind: Kind, to: To) -> Self {
        Self { kind, to, note: N::default() }
    }
}

#[derive(Default)]
pub struct Owed<N> {
    queue: VecDeque<Expect<N>>,
    batches_sent: u64,
    batches_answered: u64,
    /// Messages of the extended protocol have gone out since the last Sync.
    has_open_batch: bool,
    /// After an error, everything up to the next Sync is dropped.
    is_skipping: bool,
}

impl<N> Owed<N> {
    pub fn push(&mut self, expect: Expect<N>) {
        if expect.kind.ends_batch() {
            self.batches_sent += 1;
            self.has_open_batch = false;
            self.is_skipping = false;
        } else if expect.kind != Kind::Statement {
            self.has_open_batch = true;
        }
        self.queue.push_back(expect);
    }

    pub fn is_empty(&self) -> bool {
        self.queue.is_empty()
    }

    pub fn len(&self) -> usize {
        self.queue.len()
    }

    pub fn iter(&self) -> impl Iterator<Item = &Expect<N>> {
        self.queue.iter()
    }

    pub fn iter_mut(&mut self) -> impl DoubleEndedIterator<Item = &mut Expect<N>> {
        self.queue.iter_mut()
    }

    pub fn oldest(&self) -> Option<&Expect<N>> {
        self.queue.front()
    }

    /// Takes the oldest, if the reply at hand can be for its kind of message.
    pub fn take_if(&mut self, answers: impl Fn(Kind) -> bool) -> Option<Expect<N>> {
        self.queue.pop_front_if(|expect| answers(expect.kind))
    }

    pub fn has_open_batch(&self) -> bool {
        self.has_open_batch
    }

    /// The number of the batch that a message sent now belongs to.
    pub fn current_batch(&self) -> u64 {
        self.batches_sent
    }

    pub fn batches_answered(&self) -> u64 {
        self.batches_answered
    }

    /// Whether the server has yet to end a batch that is before the open one.
    pub fn is_behind(&self) -> bool {
        self.batches_sent > self.batches_answered
    }

    /// Whether this batch is complete, and its ReadyForQuery has not come.
    pub fn awaits(&self, batch: u64) -> bool {
        (self.batches_answered..self.batches_sent).contains(&batch)
    }

    pub fn is_skipping(&self) -> bool {
        self.is_skipping
    }

    pub fn skip_to_sync(&mut self) {
        self.is_skipping = true;
    }

    /// Follows a ReadyForQuery. None if nothing asked for one.
    pub(super) fn end_batch(&mut self) -> Option<Expect<N>> {
        // An empty statement gets no reply of its own.
        while self.take_if(|kind| kind == Kind::Statement).is_some() {}
        let expect = self.take_if(Kind::ends_batch)?;
        self.batches_answered += 1;
        Some(expect)
    }

    /// The oldest has failed. Returns it, and those that the server skips after it.
    pub fn fail(&mut self) -> Vec<Expect<N>> {
        // The server skips the rest of a simple query, and after any other message all up to a Sync.
        let is_simple = self.oldest().is_some_and(|failed| matches!(failed.kind, Kind::Statement | Kind::Ready));
        let end =
            self.queue.iter().position(|expect| expect.kind == Kind::Sync || (is_simple && expect.kind == Kind::Ready));
        if end.is_none() {
            self.is_skipping = true;
            self.has_open_batch = true;
        }
        let dropped: Vec<_> = self.queue.drain(..end.unwrap_or(self.queue.len())).collect();
        self.batches_answered += dropped.iter().filter(|expect| expect.kind.ends_batch()).count() as u64;
        dropped
    }

    pub(super) fn take_back(&mut self) -> VecDeque<Expect<N>> {
        self.has_open_batch = false;
        self.queue.drain(..).collect()
    }

    /// As [`Owed::take_back`], with the batch left open.
    pub(super) fn set_aside(&mut self) -> VecDeque<Expect<N>> {
        std::mem::take(&mut self.queue)
    }

    pub(super) fn shrink(&mut self) {
        if self.queue.is_empty() && self.queue.capacity() > 16 {
            self.queue = VecDeque::new();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn owing(kinds: &[Kind]) -> Owed<()> {
        let mut owed = Owed::default();
        for kind in kinds {
            owed.push(Expect::new(*kind, To::Client));
        }
        owed
    }

    #[test]
    fn an_error_skips_to_the_sync_and_past_a_simple_query() {
        let mut owed = owing(&[Kind::Bind, Kind::Statement, Kind::Ready, Kind::Sync, Kind::Parse]);
        assert_eq!(owed.fail().len(), 3);
        assert!(owed.awaits(1) && !owed.awaits(0) && !owed.is_skipping());
        assert!(owed.end_batch().is_some() && !owed.is_behind() && owed.has_open_batch());
    }

    #[test]
    fn an_error_in_a_simple_query_ends_with_it() {
        let mut owed = owing(&[Kind::Statement, Kind::Statement, Kind::Ready, Kind::Sync]);
        assert_eq!(owed.fail().len(), 2);
        assert_eq!(owed.end_batch().map(|expect| expect.kind), Some(Kind::Ready));
    }

    #[test]
    fn an_error_in_an_open_batch_skips_what_is_yet_to_be_sent() {
        let mut owed = owing(&[Kind::Parse]);
        owed.fail();
        assert!(owed.is_skipping() && owed.end_batch().is_none());
        owed.push(Expect::new(Kind::Sync, To::Client));
        assert!(!owed.is_skipping() && !owed.has_open_batch());
    }
}
