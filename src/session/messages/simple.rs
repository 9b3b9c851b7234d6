//! Query: the statements of a simple query usually go on as one message.
//!
//! When one of them cannot be rewritten until those before it have run, the text is cut there, and a BEGIN of the
//! proxy's keeps the parts in one transaction.

use std::time::Instant;

use arelay_chain::Refusal;
use arelay_chain::host::check_syntax;

use super::undo::undo_skipped;
use crate::backend::{ClientStatements, OWN_BEGIN};
use crate::session::note::{Backend, Note, unanswered};
use crate::session::simple_query::SimpleQuery;
use crate::session::state::{Change, SessionState};
use crate::session::statements::Statements;
use crate::session::stop::Flow;
use crate::upstream::{Kind, To};

/// Sends the statements of the query at hand that are waiting.
pub struct Sender<'a> {
    pub query: &'a mut SimpleQuery,
    pub backend: &'a mut Backend,
    pub statements: &'a mut Statements,
    pub state: &'a mut SessionState,
}

impl Sender<'_> {
    /// `to` gets the ReadyForQuery.
    pub fn send(&mut self, to: To) {
        let Self { query, backend, statements, state } = self;
        // A simple query takes the place of the unnamed statement and portal. An error in a message that is
        // still unanswered could bring an earlier one back.
        let may_replace_one =
            statements.get("").is_some() || statements.has_unread_unnamed() || !backend.owed().is_empty();
        let mut note = Note { text: query.send(backend), since: Some(Instant::now()), ..Note::default() };
        if may_replace_one {
            note = note.undoing(statements.close("", backend.copies_mut()));
        }
        backend.end_batch(note.for_reply(Kind::Ready, to), state.assumed().is_in_block());
        statements.replace_portal("", None);
    }

    /// As [`Sender::send`], with more to follow.
    pub fn send_part(&mut self) -> Flow {
        if self.query.is_empty() {
            return Ok(());
        }
        if let Some(mut refusal) = self.syntax_error() {
            self.take_back();
            refusal.position = refusal.position.and_then(|position| position.checked_sub(self.query.characters_read()));
            return Err(refusal.into());
        }
        // BEGIN takes in the statements before it in the same text.
        if !self.state.assumed().is_in_block() && !self.query.ends_transaction() {
            self.add_control(OWN_BEGIN, Change::BeginHidden);
        }
        self.query.cut();
        self.send(To::Nobody);
        Ok(())
    }

    /// Adds the proxy's own BEGIN, COMMIT or ROLLBACK.
    pub fn add_control(&mut self, sql: &str, change: Change) {
        self.state.assume(&change);
        let note = Note::default().with(|follow_up| follow_up.changes.push(change));
        self.query.add_own(sql, note.for_reply(Kind::Statement, To::Nobody));
    }

    /// Forgets them.
    pub fn take_back(&mut self) {
        undo_skipped(self.backend, self.statements, self.query.take_back());
        self.backend.search_path().mark_unknown();
        self.state.assume_again(unanswered(self.backend.owed()));
    }

    /// The server runs nothing of a text that has a syntax error anywhere, so look at the rest before anything is
    /// done about a part. Where no policy and no other client depends on it, the server's grammar has the last word.
    pub fn syntax_error(&self) -> Option<Refusal> {
        let text = self.query.unchecked_text()?;
        if !self.backend.is_shared() && !self.state.identity().ruled().is_ok_and(|chain| chain.is_strict()) {
            return None;
        }
        let limits = self.state.config().limits.statement;
        arelay_chain::blocking(|| check_syntax(text, self.query.strings(), limits)).err()
    }
}
