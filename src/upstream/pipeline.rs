//! The messages on their way to a server, the replies that it owes, and what they do to its connection.
//!
//! Every message that earns a reply has an [`Expect`] in [`Owed`], in the order of sending. Messages can be written
//! before there is a socket to send them on.

use std::collections::VecDeque;
use std::task::{Context, Poll};

use arelay_chain::{OwnQuery, Refusal};
use bytes::{Buf, BytesMut};

use super::{Copies, Expect, Kind, LocalPath, Owed, OwnReplies, TextRules, To};
use crate::net::{Stream, Wire, no_stream};
use crate::protocol::encoding::Encoding;
use crate::protocol::reply::status;
use crate::protocol::request;

/// `N` is the note that each message leaves for its reply.
pub struct Pipeline<N> {
    wire: Wire,
    owed: Owed<N>,
    /// What is still to come of the messages that are not held, and whether the client gets it.
    streaming: usize,
    is_relaying: bool,
    /// The transaction status in the last ReadyForQuery.
    status: u8,
    /// The server waits for COPY data.
    is_copying: bool,
    /// It has sent a FATAL error or been told to go, so its leaving needs no explanation.
    has_said_goodbye: bool,
    /// Nothing of the open batch has left the buffer, so it can still be taken back.
    is_retractable: bool,
    /// The open batch is not sent before the client has ended or flushed it.
    is_corked: bool,
    /// The statement that a Bind in the buffer needs, and that has not been prepared yet.
    deferred: Option<String>,
    own_replies: Option<Box<OwnReplies>>,
    text_rules: TextRules,
    copies: Copies,
    search_path: LocalPath,
}

/// Messages that have not been sent, and the replies that they earn.
pub struct Unsent<N> {
    messages: Vec<u8>,
    pub expects: VecDeque<Expect<N>>,
}

/// What is known of the connection.
impl<N: Default> Pipeline<N> {
    pub fn without_socket() -> Self {
        Self {
            wire: Wire::new(no_stream()),
            owed: Owed::default(),
            streaming: 0,
            is_relaying: false,
            status: status::IDLE,
            is_copying: false,
            has_said_goodbye: false,
            is_retractable: false,
            is_corked: false,
            deferred: None,
            own_replies: None,
            text_rules: TextRules::default(),
            copies: Copies::default(),
            search_path: LocalPath::default(),
        }
    }

    /// Returns the one before.
    pub fn replace_stream(&mut self, stream: Stream) -> Stream {
        self.own_replies = None;
        self.wire.replace_stream(stream)
    }

    pub fn owed(&self) -> &Owed<N> {
        &self.owed
    }

    pub fn owed_mut(&mut self) -> &mut Owed<N> {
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
        self.status != status::IDLE
    }

    /// Whether the server has answered all that it was sent.
    pub fn is_settled(&self) -> bool {
        self.owed.is_empty() && self.is_between_messages()
    }

    pub fn is_idle(&self) -> bool {
        !self.is_in_transaction() && self.is_settled() && !self.owed.has_open_batch()
    }

    /// Whether it is idle with empty buffers, so that its socket could serve another pipeline.
    #[inline]
    pub fn can_give_socket_up(&self) -> bool {
        self.is_idle() && !self.has_output() && self.wire.input().is_empty() && !self.has_said_goodbye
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
impl<N: Default> Pipeline<N> {
    /// The buffer to append messages to. Each that earns a reply needs a [`Pipeline::expect`].
    pub fn output(&mut self) -> &mut Vec<u8> {
        self.wire.output()
    }

    pub fn expect(&mut self, expect: Expect<N>) {
        self.is_corked &= !expect.kind.ends_batch();
        self.owed.push(expect);
    }

    /// Sends a message, or the start of one, and notes the reply that it earns.
    pub fn send(&mut self, frame: &[u8], expect: Expect<N>) {
        self.output().extend_from_slice(frame);
        self.expect(expect);
    }

    pub fn send_own_query(&mut self, query: &OwnQuery, to: To) -> Result<(), Refusal> {
        let sql = self.text_rules.encode(&query.sql)?;
        self.send_encoded(&sql, query, to);
        Ok(())
    }

    pub fn send_own_sql(&mut self, sql: &str, to: To) -> Result<(), Refusal> {
        let sql = self.text_rules.encode(sql)?;
        self.send_encoded(&sql, &OwnQuery::default(), to);
        Ok(())
    }

    fn send_encoded(&mut self, sql: &[u8], query: &OwnQuery, to: To) {
        request::own_query(self.output(), sql, query);
        for tag in request::OWN_QUERY {
            self.expect(Expect::new(Kind::of(tag), to));
        }
    }

    pub fn send_close(&mut self, raw_name: &[u8], to: To) {
        request::close(self.output(), request::STATEMENT, raw_name);
        self.expect(Expect::new(Kind::Close, to));
    }

    /// Sends a statement in a transaction of its own, and does not wait for it. No batch may be open.
    pub fn send_apart(&mut self, sql: &str) {
        self.send_encoded(&self.encoding().encode_lossy(sql), &OwnQuery::default(), To::Nobody);
        request::sync(self.output());
        self.expect(Expect::new(Kind::Sync, To::Nobody));
    }

    /// Notes the ReadyForQuery that a message has just earned. Unless a transaction block is open, the transaction
    /// ends there, and takes its search path with it.
    pub fn end_batch(&mut self, expect: Expect<N>, is_in_block: bool) {
        self.expect(expect);
        if !is_in_block && let Some(sql) = self.search_path.end_transaction() {
            self.send_apart(&sql);
        }
    }

    pub fn send_own_sync(&mut self, to: To, is_in_block: bool) {
        request::sync(self.output());
        self.end_batch(Expect::new(Kind::Sync, to), is_in_block);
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
        request::terminate(self.output());
        self.has_said_goodbye = true;
    }

    pub fn has_output(&self) -> bool {
        self.wire.has_output()
    }

    pub fn is_full(&self) -> bool {
        self.wire.is_full()
    }

    /// Sends what the socket takes now.
    pub fn write_to_socket(&mut self, context: &mut Context) {
        self.is_retractable = false;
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
}

/// Taking back what has not been sent.
impl<N: Default> Pipeline<N> {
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
    pub fn retract(&mut self) -> VecDeque<Expect<N>> {
        self.wire.discard_output();
        self.search_path.mark_unknown();
        self.deferred = None;
        self.owed.take_back()
    }

    /// Leaves a statement to be prepared when its Bind is about to be sent, which may be never.
    pub fn defer(&mut self, name: &str) {
        self.deferred = Some(name.to_owned());
    }

    #[inline]
    pub fn has_deferred(&self) -> bool {
        self.deferred.is_some()
    }

    pub fn take_deferred(&mut self) -> Option<String> {
        self.deferred.take()
    }

    /// Lets other messages go before those of the open batch, none of which has been sent.
    pub fn set_aside(&mut self) -> Unsent<N> {
        Unsent { messages: std::mem::take(self.output()), expects: self.owed.set_aside() }
    }

    pub fn resume(&mut self, unsent: Unsent<N>) {
        self.output().extend(unsent.messages);
        for expect in unsent.expects {
            self.expect(expect);
        }
    }
}

/// Receiving.
impl<N: Default> Pipeline<N> {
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

    /// Keeps what was not used of the result of [`Pipeline::join_input`].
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
    pub fn on_ready(&mut self, status: u8) -> Option<Expect<N>> {
        let expect = self.owed.end_batch()?;
        self.status = status;
        if self.owed.is_empty() && !self.owed.has_open_batch() {
            self.text_rules.mark_current();
        }
        Some(expect)
    }

    pub fn on_error(&mut self, is_fatal: bool) {
        self.is_copying = false;
        self.has_said_goodbye |= is_fatal;
        self.search_path.mark_unknown();
    }
}

#[cfg(test)]
mod tests {
    use std::task::Waker;

    use super::*;

    #[test]
    fn a_batch_can_be_taken_back_until_some_of_it_has_gone_out() {
        let mut server = Pipeline::<()>::without_socket();
        server.start_message();
        server.send(b"P", Expect::new(Kind::Parse, To::Client));
        assert!(server.is_retractable());
        assert_eq!(server.retract().len(), 1);
        assert!(server.is_idle() && !server.has_output());

        server.start_message();
        server.send(b"P", Expect::new(Kind::Parse, To::Client));
        server.write_to_socket(&mut Context::from_waker(Waker::noop()));
        server.start_message();
        assert!(!server.is_retractable());
    }

    #[test]
    fn a_streamed_message_spans_reads() {
        let mut server = Pipeline::<()>::without_socket();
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
