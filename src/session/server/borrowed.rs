//! A connection whose backend is a pool's, and changes between transactions.

use std::collections::VecDeque;

use super::ServerConnection;
use crate::connect::{Host, Stream};
use crate::pool::{Backend, Prelude};
use crate::session::expect::Expect;

/// What is at the other end.
pub(super) enum Peer {
    Own(Box<Host>),
    /// With the statement that a Bind in the buffer needs, and that the next backend may lack.
    Nobody(Option<String>),
    /// A stand-in that fails each message.
    Refuser,
    Borrowed(Borrowed),
}

pub(super) struct Borrowed {
    backend: Backend,
    /// It goes out with the first of the session's messages.
    prelude: Prelude,
    is_used: bool,
}

pub struct Returned {
    pub backend: Backend,
    /// Whether anything was sent to it.
    pub is_used: bool,
}

/// Messages that have not been sent, and the replies that they earn.
pub struct Unsent {
    messages: Vec<u8>,
    pub expects: VecDeque<Expect>,
}

fn no_stream() -> Stream {
    Box::new(tokio::io::empty())
}

impl ServerConnection {
    pub fn detached() -> Self {
        Self::with(no_stream(), Peer::Nobody(None))
    }

    #[inline]
    pub fn is_detached(&self) -> bool {
        matches!(self.peer, Peer::Nobody(_))
    }

    #[inline]
    pub fn needs_backend(&self) -> bool {
        self.is_detached() && self.has_output()
    }

    /// Whether it has something of a pool's, which another client could use now.
    #[inline]
    pub fn can_detach(&self) -> bool {
        matches!(self.peer, Peer::Borrowed(_) | Peer::Refuser)
            && self.is_idle()
            && !self.is_in_prelude()
            && !self.has_output()
            && self.wire.input().is_empty()
            && !self.has_said_goodbye
    }

    pub fn host(&self) -> Option<&Host> {
        match &self.peer {
            Peer::Own(host) => Some(host),
            Peer::Borrowed(borrowed) => Some(&borrowed.backend.cancel_target().host),
            Peer::Nobody(_) | Peer::Refuser => None,
        }
    }

    pub fn backend(&mut self) -> Option<&mut Backend> {
        if let Peer::Borrowed(borrowed) = &mut self.peer { Some(&mut borrowed.backend) } else { None }
    }

    pub fn attach(&mut self, mut backend: Backend, prelude: Prelude) {
        self.wire.replace_stream(backend.take_stream());
        self.copies.set_shelf(backend.take_shelf());
        self.peer = Peer::Borrowed(Borrowed { backend, prelude, is_used: false });
    }

    pub fn attach_refuser(&mut self, refuser: Stream) {
        self.wire.replace_stream(refuser);
        self.peer = Peer::Refuser;
    }

    /// The session's own copies must have been put on the shelf.
    pub fn detach(&mut self) -> Option<Returned> {
        if matches!(self.peer, Peer::Own(_)) {
            return None;
        }
        let (stream, shelf) = (self.wire.replace_stream(no_stream()), self.copies.set_shelf(None));
        self.own_replies = None;
        let Peer::Borrowed(Borrowed { mut backend, is_used, .. }) =
            std::mem::replace(&mut self.peer, Peer::Nobody(None))
        else {
            return None;
        };
        backend.put_back(stream, shelf);
        Some(Returned { backend, is_used })
    }

    #[inline]
    pub(super) fn add_prelude(&mut self) {
        if let Peer::Borrowed(borrowed) = &mut self.peer
            && !std::mem::replace(&mut borrowed.is_used, true)
            && borrowed.prelude.replies > 0
        {
            self.wire.output().splice(..0, std::mem::take(&mut borrowed.prelude.messages));
        }
    }

    /// Whether the reply at hand is to the prelude.
    #[inline]
    pub fn is_in_prelude(&self) -> bool {
        matches!(&self.peer, Peer::Borrowed(borrowed) if borrowed.is_used && borrowed.prelude.replies > 0)
    }

    pub fn on_prelude_reply(&mut self) {
        if let Peer::Borrowed(borrowed) = &mut self.peer {
            borrowed.prelude.replies = borrowed.prelude.replies.saturating_sub(1);
        }
    }

    #[inline]
    pub fn has_deferred(&self) -> bool {
        matches!(self.peer, Peer::Nobody(Some(_)))
    }

    /// Returns the one before.
    pub fn set_deferred(&mut self, name: Option<String>) -> Option<String> {
        if let Peer::Nobody(deferred) = &mut self.peer { std::mem::replace(deferred, name) } else { None }
    }

    /// Lets other messages go before those of the open batch, none of which has been sent.
    pub fn set_aside(&mut self) -> Unsent {
        Unsent { messages: std::mem::take(self.output()), expects: self.owed.set_aside() }
    }

    pub fn resume(&mut self, unsent: Unsent) {
        self.output().extend(unsent.messages);
        for expect in unsent.expects {
            self.expect(expect);
        }
    }
}
