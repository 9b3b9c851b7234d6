//! The simple query at hand, and the part of its rewritten text that has not been sent.
//!
//! Each statement in that text has one [`Expect`], in the same order. Between queries it is empty.

use std::sync::Arc;

use arelay_arel::{Lexer, Strings};
use arelay_chain::Source;
use arelay_chain::host::{Plan, Rendering};

use super::note::Expect;
use super::note::Note;
use crate::net::KEPT;
use crate::protocol::request;
use crate::upstream::{Part, Pipeline, SentText};

#[derive(Default)]
pub struct SimpleQuery {
    original: Option<Arc<str>>,
    /// The rules that held at its start.
    strings: Strings,
    /// Where the client's statements start that have not been added.
    unread: usize,
    text: String,
    parts: Vec<Part>,
    expects: Vec<Expect>,
    has_copy: bool,
    /// Its last statement ends a transaction, so a cut after it has nothing to hold together.
    ends_transaction: bool,
    /// Some of it has been dealt with, and the client is owed its ReadyForQuery.
    is_cut: bool,
    has_failed: bool,
    /// For rendering one statement.
    buffer: String,
}

/// One of the client's statements.
pub struct Added<'a> {
    pub written: &'a str,
    pub plan: &'a Arc<Plan>,
    pub rendering: Option<Rendering>,
    pub ends_transaction: bool,
}

/// An empty buffer, which is small enough for an idle session to keep.
fn emptied(mut text: String) -> String {
    text.clear();
    if text.capacity() > KEPT { String::new() } else { text }
}

/// The text with each string that has a backslash written as `E'...'`, which always reads the same.
fn with_escaped_strings(sql: &str, strings: Strings) -> String {
    let (mut out, mut copied) = (String::new(), 0);
    for token in Lexer::new(sql, strings).filter(|token| token.is_constant() && token.text(sql).contains('\\')) {
        let (prefix, quoted) = match token.text(sql).split_at_checked(1) {
            Some(("'", _)) => (" E", token.text(sql)),
            Some(("n" | "N", quoted)) => (" NCHAR E", quoted),
            _ => continue,
        };
        let backslash = if strings == Strings::Standard { r"\\" } else { r"\" };
        out.extend([&sql[copied..token.start], prefix, &quoted.replace('\\', backslash)]);
        copied = token.end;
    }
    out + &sql[copied..]
}

impl SimpleQuery {
    pub fn start(&mut self, original: Arc<str>, strings: Strings) {
        self.original = Some(original);
        self.strings = strings;
    }

    /// Makes it ready for the next query, and keeps its buffers.
    pub fn finish(&mut self) {
        self.original = None;
        self.unread = 0;
        self.text = emptied(std::mem::take(&mut self.text));
        self.parts.clear();
        self.parts.shrink_to(4);
        self.expects.clear();
        self.expects.shrink_to(4);
        self.has_copy = false;
        self.ends_transaction = false;
        self.is_cut = false;
        self.has_failed = false;
    }

    pub fn original(&self) -> Option<&Arc<str>> {
        self.original.as_ref()
    }

    pub fn strings(&self) -> Strings {
        self.strings
    }

    /// Whether no simple query is at hand, or it is just this statement.
    pub fn holds_only(&self, source: Source) -> bool {
        self.original.as_ref().is_none_or(|original| original.len() == source.sql.len())
    }

    /// The client's next statement starts at this byte.
    pub fn move_to(&mut self, start: usize) {
        self.unread = start;
    }

    pub fn characters_read(&self) -> usize {
        self.original.as_ref().map_or(0, |original| original[..self.unread].chars().count())
    }

    /// The whole text, if none of it has run, and a statement that has not been parsed may follow.
    pub fn unchecked_text(&self) -> Option<&str> {
        let text = self.original.as_deref()?;
        let has_more = text[self.unread..].contains(char::is_alphanumeric);
        (!self.is_cut && text.len() < 1 << 20 && has_more && text.contains(';')).then_some(text)
    }

    /// An empty buffer to render a statement into, for [`SimpleQuery::add`].
    pub fn take_buffer(&mut self) -> String {
        std::mem::take(&mut self.buffer)
    }

    /// How many statements wait to be sent.
    pub fn len(&self) -> usize {
        self.expects.len()
    }

    pub fn is_empty(&self) -> bool {
        self.expects.is_empty()
    }

    /// Adds the client's next statement. `rendered` is empty if its text goes on as it is.
    pub fn add(&mut self, statement: Added, mut rendered: String, expect: Expect) {
        let (from, end) = (self.text.len(), self.unread + statement.written.len());
        let is_rewritten = !rendered.is_empty();
        if !is_rewritten {
            self.text.push_str(statement.written);
        } else if self.text.is_empty() {
            std::mem::swap(&mut self.text, &mut rendered);
        } else {
            self.text.push_str(&rendered);
        }
        self.buffer = emptied(rendered);
        self.has_copy |= statement.plan.effects.copies;
        self.ends_transaction = statement.ends_transaction;
        self.parts.push(Part {
            original: self.unread..end,
            sent: from..self.text.len(),
            plan: statement.plan.clone(),
            rendering: statement.rendering,
        });
        if is_rewritten && self.original.as_ref().is_some_and(|original| end < original.len()) {
            self.text.push(';');
        }
        self.expects.push(expect);
        self.unread = end;
    }

    /// Adds a statement of the proxy's. The line break ends a comment that the text may end in.
    pub fn add_own(&mut self, sql: &str, expect: Expect) {
        if !self.is_empty() {
            self.text.push_str("\n;");
        }
        self.text.push_str(sql);
        self.expects.push(expect);
    }

    /// Keeps the last statement's CommandComplete from the client until the proxy has done its part.
    pub fn hold_last(&mut self) {
        if let Some(last) = self.expects.last_mut() {
            last.note.follow_up().is_held = true;
        }
    }

    /// Forgets the statements that have not been sent, and gives what they expected.
    pub fn take_back(&mut self) -> Vec<Expect> {
        self.text.clear();
        self.parts.clear();
        std::mem::take(&mut self.expects)
    }

    /// Sends the waiting statements as one Query. Returns the text to explain errors by, if it is not the client's.
    pub fn send(&mut self, server: &mut Pipeline<Note>) -> Option<Arc<SentText>> {
        // The server would have read the whole text by the rules that held at its start.
        if server.text_rules().strings() != self.strings {
            self.text = with_escaped_strings(&self.text, self.strings);
            self.parts.clear();
        }
        let bytes = server.encoding().encode_lossy(&self.text);
        request::query(server.output(), &bytes);
        for expect in self.expects.drain(..) {
            server.expect(expect);
        }
        match &self.original {
            Some(original) if **original != self.text => Some(Arc::new(SentText {
                original: original.clone(),
                sent: std::mem::take(&mut self.text),
                strings: self.strings,
                parts: std::mem::take(&mut self.parts),
            })),
            _ => {
                self.text.clear();
                self.parts.clear();
                None
            }
        }
    }

    pub fn has_copy(&self) -> bool {
        self.has_copy
    }

    pub fn ends_transaction(&self) -> bool {
        self.ends_transaction
    }

    pub fn is_cut(&self) -> bool {
        self.is_cut
    }

    pub fn cut(&mut self) {
        self.is_cut = true;
    }

    pub fn has_failed(&self) -> bool {
        self.has_failed
    }

    /// Returns what held before.
    pub fn set_failed(&mut self, has_failed: bool) -> bool {
        std::mem::replace(&mut self.has_failed, has_failed)
    }

    /// Whether it has failed, or is about to with a refusal.
    pub fn is_failing(&self) -> bool {
        self.has_failed || self.expects.iter().any(|expect| expect.note.refusal().is_some())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::upstream::{Kind, To};

    #[test]
    fn a_later_part_reads_as_it_would_have_at_the_start() {
        let mut server = Pipeline::without_socket();
        let mut query = SimpleQuery::default();
        query.start("SET standard_conforming_strings = off; SELECT '\\' -- a".into(), Strings::Standard);
        server.text_rules_mut().on_setting(b"standard_conforming_strings", "off");
        query.add_own("SELECT '\\' -- a", Expect::new(Kind::Statement, To::Client));
        query.add_own("COMMIT", Expect::new(Kind::Statement, To::Nobody));
        assert_eq!(query.send(&mut server).unwrap().sent, "SELECT  E'\\\\' -- a\n;COMMIT");
        assert!(query.is_empty() && server.owed().len() == 2);
    }
}
