//! One connection to the server, and all that belongs to its backend. It knows nothing of middlewares.
//!
//! Every message that earns a reply has an [`Expect`] in [`Owed`], in the order of sending. With a pool, messages can
//! be written before there is a backend to send them to.

mod borrowed;
mod copies;
mod owed;
mod own_replies;
mod search_path;
mod text_rules;

use std::collections::VecDeque;
use std::task::{Context, Poll};

use arelay_chain::OwnQuery;
use bytes::{Buf, BytesMut};

use self::borrowed::Peer;
pub use self::copies::{Copies, ServerCopy};
pub use self::owed::Owed;
pub use self::own_replies::{LARGEST_HELD, OwnReplies};
pub use self::search_path::LocalPath;
pub use self::text_rules::TextRules;
use super::expect::{Expect, Kind, To};
use super::wire::Wire;
use crate::connect::{Host, Stream};
use crate::protocol::encoding::Encoding;
use crate::protocol::frontend;

pub struct ServerConnection {
    wire: Wire,
    peer: Peer,
    owed: Owed,
    /// What is still to come of the messages that are not held, and whether the client gets it.
    streaming: usize,
    is_relaying: bool,
    /// The transaction status in the last ReadyForQuery.
    status: u8,
    /// It waits for COPY data.
    is_copying: bool,
    /// It has sent a FATAL error or been told to go, so its leaving needs no explanation.
    has_said_goodbye: bool,
    /// Nothing of the open batch has left the buffer, so it can still be taken back.
    is_retractable: bool,
    /// The open batch is not sent before the client has ended or flushed it.
    is_corked: bool,
    own_replies: Option<Box<OwnReplies>>,
    text_rules: TextRules,
    copies: Copies,
    search_path: LocalPath,
}

/// What is known of the backend.
impl ServerConnection {
    /// `stream` has just been told that its login succeeded.
    pub fn new(stream: Stream, host: Host) -> Self {
        Self::with(stream, Peer::Own(Box::new(host)))
    }

    fn with(stream: Stream, peer: Peer) -> Self {
        Self {
            wire: Wire::new(stream),
            peer,
            owed: Owed::default(),
            streaming: 0,
            is_relaying: false,
            status: b'I',
            is_copying: false,
            has_said_goodbye: false,
            is_retractable: false,
            is_corked: false,
            own_replies: None,
            text_rules: TextRules::default(),
            copies: Copies::default(),
            search_path: LocalPath::default(),
        }
    }

    pub fn owed(&self) -> &Owed {
        &self.owed
    }

    pub fn owed_mut(&mut self) -> &mut Owed {
        &mut self.owed
    }

    pub fn text_rules(&self) -> &TextRules {
        &self.text_rules
    }

    pub fn text_rules_mut(&mut self) -> &mut TextRules {
        &mut self.text_rules
    }

    pub fn encoding(&self) -> Encoding {
        self.text_rules.encoding()
    }

    pub fn copies(&self) -> &Copies {
        &self.copies
    }

    pub fn copies_mut(&mut self) -> &mut Copies {
        &mut self.copies
    }

    pub fn search_path(&mut self) -> &mut LocalPath {
        &mut self.search_path
    }

    pub fn status(&self) -> u8 {
        self.status
    }

    pub fn is_in_transaction(&self) -> bool {
        self.status != b'I'
    }

    /// Whether it has answered all that it was sent.
    pub fn is_settled(&self) -> bool {
        self.owed.is_empty() && self.is_between_messages()
    }

    pub fn is_idle(&self) -> bool {
        !self.is_in_transaction() && self.is_settled() && !self.owed.has_open_batch()
    }

    pub fn is_copying(&self) -> bool {
        self.is_copying
    }

    pub fn start_copy(&mut self) {
        self.is_copying = true;
    }

    pub fn end_copy(&mut self) {
        self.is_copying = false;
    }

    pub fn has_said_goodbye(&self) -> bool {
        self.has_said_goodbye
    }

    pub fn own_replies(&mut self) -> &mut OwnReplies {
        self.own_replies.get_or_insert_default()
    }

    pub fn take_own_replies(&mut self) -> OwnReplies {
        self.own_replies.take().map(|replies| *replies).unwrap_or_default()
    }
}

/// Sending.
impl ServerConnection {
    /// The buffer to append messages to. Each that earns a reply needs an [`ServerConnection::expect`].
    pub fn output(&mut self) -> &mut Vec<u8> {
        self.wire.output()
    }

    pub fn expect(&mut self, expect: Expect) {
        self.is_corked &= !expect.kind.ends_batch();
        self.owed.push(expect);
    }

    /// Sends a message, or the start of one, and notes the reply that it earns.
    pub fn send(&mut self, frame: &[u8], expect: Expect) {
        self.output().extend_from_slice(frame);
        self.expect(expect);
    }

    /// Sends a query of the proxy's, whose SQL is given in the client's encoding.
    pub fn send_query(&mut self, sql: &[u8], query: &OwnQuery, to: To) {
        frontend::own_query(self.output(), sql, query);
        for tag in frontend::OWN_QUERY {
            self.expect(Expect::new(Kind::of(*tag), to));
        }
    }

    /// Sends a statement in a transaction of its own, and does not wait for it. No batch may be open.
    pub fn send_apart(&mut self, sql: &str) {
        self.send_query(&self.encoding().encode_lossy(sql), &OwnQuery::default(), To::Nobody);
        frontend::sync(self.output());
        self.expect(Expect::new(Kind::Sync, To::Nobody));
    }

    /// A pooler gives a connection away between two batches, unless it has the second whole when the first ends.
    pub fn cork(&mut self) {
        self.is_corked = true;
    }

    pub fn uncork(&mut self) {
        self.is_corked = false;
    }

    pub fn is_corked(&self) -> bool {
        self.is_corked && !self.is_full()
    }

    pub fn say_goodbye(&mut self) {
        frontend::terminate(self.output());
        self.has_said_goodbye = true;
    }

    /// Call it before each of the client's messages.
    pub fn start_message(&mut self) {
        if !self.owed.has_open_batch() {
            self.is_retractable = self.owed.is_empty() && !self.wire.has_output();
        }
    }

    pub fn is_retractable(&self) -> bool {
        self.is_retractable && self.is_between_messages()
    }

    /// The open batch has something that only the server can answer.
    pub fn commit_to_batch(&mut self) {
        self.is_retractable = false;
    }

    /// Takes the open batch back, and gives what it expected.
    pub fn retract(&mut self) -> VecDeque<Expect> {
        self.wire.discard_output();
        self.search_path.doubt();
        self.set_deferred(None);
        self.owed.take_back()
    }

    pub fn has_output(&self) -> bool {
        self.wire.has_output()
    }

    pub fn is_full(&self) -> bool {
        self.wire.is_full()
    }

    /// Sends what the socket takes now.
    pub fn try_send(&mut self, context: &mut Context) {
        self.is_retractable = false;
        self.add_prelude();
        // After a failed write there may still be an error to read, which says why.
        if let Poll::Ready(Err(_)) = self.wire.poll_send(context) {
            self.wire.discard_output();
        }
    }

    /// Tells the server that nothing more will come, as the end of a client's own connection would.
    pub async fn stop_sending(&mut self) {
        self.wire.stop_sending().await;
    }

    pub fn shrink(&mut self) {
        self.wire.shrink();
        self.owed.shrink();
    }

    pub async fn close(mut self) {
        self.wire.discard_output();
        match self.detach() {
            Some(returned) => returned.backend.end().await,
            None => self.wire.close().await,
        }
    }
}

/// Receiving.
impl ServerConnection {
    /// An empty result is the end of the stream.
    pub fn poll_receive<'a>(&mut self, context: &mut Context, scratch: &'a mut [u8]) -> Poll<&'a [u8]> {
        self.wire.poll_receive(context, scratch)
    }

    /// The start of a message that an earlier read left, with `data` after it. None if nothing was left.
    pub fn join_input(&mut self, data: &[u8]) -> Option<BytesMut> {
        if self.wire.input().is_empty() {
            return None;
        }
        self.wire.keep_input(data);
        Some(self.wire.replace_input(BytesMut::new()))
    }

    /// Keeps what was not used of the result of [`ServerConnection::join_input`].
    pub fn keep_joined(&mut self, mut input: BytesMut, used: usize) {
        input.advance(used);
        self.wire.replace_input(input);
    }

    pub fn keep_input(&mut self, data: &[u8]) {
        self.wire.keep_input(data);
    }

    pub fn is_between_messages(&self) -> bool {
        self.streaming == 0
    }

    pub fn relay_next(&mut self, size: usize) {
        self.streaming = size;
        self.is_relaying = true;
    }

    pub fn drop_next(&mut self, size: usize) {
        self.streaming = size;
        self.is_relaying = false;
    }

    /// Takes what is being streamed from the front of `data`, and returns the part that the client gets.
    pub fn take_streamed<'a>(&mut self, data: &mut &'a [u8]) -> &'a [u8] {
        let (streamed, rest) = data.split_at(self.streaming.min(data.len()));
        self.streaming -= streamed.len();
        *data = rest;
        if self.is_relaying { streamed } else { &[] }
    }

    /// Follows a ReadyForQuery. None if nothing asked for one.
    pub fn on_ready(&mut self, status: u8) -> Option<Expect> {
        let expect = self.owed.end_batch()?;
        self.status = status;
        if self.owed.is_empty() && !self.owed.has_open_batch() {
            self.text_rules.trust();
        }
        Some(expect)
    }

    pub fn on_error(&mut self, is_fatal: bool) {
        self.is_copying = false;
        self.has_said_goodbye |= is_fatal;
        self.search_path.doubt();
    }
}

#[cfg(test)]
mod tests {
    use std::task::Waker;

    use super::*;

    fn connection() -> ServerConnection {
        ServerConnection::new(Box::new(tokio::io::empty()), crate::connect::Address::Unix("".into()).into())
    }

    #[test]
    fn a_batch_can_be_taken_back_until_some_of_it_has_gone_out() {
        let mut server = connection();
        server.start_message();
        server.send(b"P", Expect::new(Kind::Parse, To::Client));
        assert!(server.is_retractable());
        assert_eq!(server.retract().len(), 1);
        assert!(server.is_idle() && !server.has_output());

        server.start_message();
        server.send(b"P", Expect::new(Kind::Parse, To::Client));
        server.try_send(&mut Context::from_waker(Waker::noop()));
        server.start_message();
        assert!(!server.is_retractable());
    }

    #[test]
    fn a_streamed_message_spans_reads() {
        let mut server = connection();
        server.relay_next(5);
        assert_eq!(server.take_streamed(&mut &b"abc"[..]), b"abc");
        assert!(!server.is_settled());
        let mut data = &b"defg"[..];
        assert_eq!(server.take_streamed(&mut data), b"de");
        server.drop_next(1);
        assert_eq!(server.take_streamed(&mut data), b"");
        assert!(data == b"g" && server.is_settled());
    }
}
