//! The messages that the chain does not read: those past the size limit, text in an unknown encoding, function calls.

use arelay_chain::Refusal;

use crate::protocol::frontend::Bind;
use crate::protocol::{self, Reader};
use crate::session::Session;
use crate::session::expect::{Expect, Kind, To};
use crate::session::stop::{Flow, Stop};

/// Enough for a Bind's names and its longest list of formats.
const HEAD: usize = 256 << 10;

/// The functions that libpq and JDBC call by number, which are those for large objects.
const LARGE_OBJECT_FUNCTIONS: &[u32] = &[715, 952, 953, 954, 955, 956, 957, 958, 964, 1004, 3170, 3171, 3172];

impl Session {
    pub(super) async fn on_large(&mut self, tag: u8, size: usize) -> Flow {
        self.fill(HEAD.min(size)).await?;
        let head = self.client.take(HEAD.min(size));
        let mut unread = size - head.len();
        let result = self.forward_large(tag, &head, &mut unread).await;
        if !matches!(result, Err(Stop::End(_))) {
            self.discard_input(unread).await?;
        }
        result
    }

    /// `unread` counts what is still to come of the message.
    async fn forward_large(&mut self, tag: u8, head: &[u8], unread: &mut usize) -> Flow {
        match tag {
            b'B' => {
                let bind = Bind::decode(protocol::body(head)).ok_or_else(Stop::malformed)?;
                let accepted = self.accept_bind(&bind, None).await?;
                self.expect_portal(&bind, accepted.portal);
                self.stream_bind(bind, std::mem::take(unread), &accepted.additions).await
            }
            b'F' => {
                self.on_function_call(head).await?;
                self.forward_input(std::mem::take(unread)).await
            }
            b'P' => {
                self.check_large_text().await?;
                self.forward_unread_parse(head).await?;
                self.forward_input(std::mem::take(unread)).await
            }
            _ => {
                self.check_large_text().await?;
                self.forward_unread_query(head);
                self.forward_input(std::mem::take(unread)).await?;
                self.drain().await
            }
        }
    }

    /// Only a chain that just watches lets a statement by unread.
    async fn check_large_text(&mut self) -> Flow {
        self.settle().await?;
        self.catch_up();
        let chain = self.state.chain(&[])?;
        if chain.is_strict() || !chain.running().iter().all(|link| link.traits.sees_everything) {
            return Err(self.state.config().limits.statement.too_large().into());
        }
        Ok(())
    }

    /// No policy may be in force.
    pub(super) fn forward_unread_query(&mut self, frame: &[u8]) {
        self.forget_session_info();
        self.note_unread();
        let undo = self.statements.close("", self.server.copies_mut());
        self.server.output().extend_from_slice(frame);
        self.end_batch(Expect::new(Kind::Ready, To::Client).undoing(undo));
    }

    /// No policy may be in force.
    pub(super) async fn forward_unread_parse(&mut self, frame: &[u8]) -> Flow {
        self.forget_session_info();
        let name = self.server.text_rules().name(Reader(protocol::body(frame)).text().ok_or_else(Stop::malformed)?);
        self.align_for_unread(&name).await?;
        let undo = self.statements.put_unread(&name, self.server.copies_mut());
        if let Some(shelf) = self.server.copies_mut().shelf() {
            shelf.disown(&name);
        }
        self.server.send(frame, Expect::new(Kind::Parse, To::Client).undoing(undo));
        self.state.mark_provisional();
        Ok(())
    }

    pub(super) async fn on_function_call(&mut self, frame: &[u8]) -> Flow {
        self.get_ready().await?;
        let function = Reader(protocol::body(frame)).u32().ok_or_else(Stop::malformed)?;
        if self.state.is_strict()? && !LARGE_OBJECT_FUNCTIONS.contains(&function) {
            let refusal = Refusal::denied("a function call by number bypasses the chain");
            return Err(refusal.hint("Call the function in SQL.").into());
        }
        if !LARGE_OBJECT_FUNCTIONS.contains(&function) {
            self.note_unread();
        }
        self.server.output().extend_from_slice(frame);
        self.end_batch(Expect::new(Kind::Ready, To::Client));
        Ok(())
    }
}
