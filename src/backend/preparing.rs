//! Puts a client's statements on the connection, which may have other clients' under the same names.

use arelay_chain::{Refusal, Source};

use super::{Backend, ParseDependency, Statement};
use crate::protocol::request;
use crate::upstream::{Expect, Kind, ServerCopy, To};

impl<N: Default> Backend<N> {
    /// For a statement that is being given a name.
    pub fn dependency_of(&mut self, source: Source) -> ParseDependency {
        self.as_pooled_mut().map(|pooled| pooled.dependency_of(source)).unwrap_or_default()
    }

    /// Takes what the connection has under the statement's name for the client's copy, if it means the same.
    pub fn adopt(&mut self, statement: Statement) {
        if let super::Source::Pooled(pooled) = &self.source {
            self.pipeline
                .copies_mut()
                .adopt(statement.name, statement.text, || pooled.meaning_of(statement.definition));
        }
    }

    /// Replaces the server's copy, so that it is read as the statement was at first. `note` goes with the message
    /// after which the copy is there.
    pub fn prepare(&mut self, statement: Statement, types: &[u32], to: To, note: N) -> Result<(), Refusal> {
        let Statement { name, text, definition } = statement;
        let around = self.as_pooled().and_then(|pooled| pooled.as_at_first(definition));
        if let Some([before, _]) = &around {
            self.send_own_sql(before, to)?;
        }
        let (raw_name, sql) = (self.text_rules().encode(name)?, self.text_rules().encode(&text.sent)?);
        self.send_close(&raw_name, to);
        if definition.is_by_sql() {
            self.send_own_sql(&text.sent, to)?;
        } else {
            request::parse(self.output(), &raw_name, &sql, types);
            self.expect(Expect::new(Kind::Parse, to));
        }
        if let Some(last) = self.owed_mut().iter_mut().next_back() {
            last.note = note;
        }
        let copy = ServerCopy { text: text.clone(), batch: self.owed().current_batch() };
        self.copies_mut().replace(name, Some(copy));
        if let Some([_, after]) = &around {
            self.send_own_sql(after, to)?;
        }
        Ok(())
    }

    /// Puts an empty statement under the name, which even a failed transaction takes.
    pub fn prepare_placeholder(&mut self, name: &str, types: &[u32], to: To) -> Result<(), Refusal> {
        self.close_copy(name, to)?;
        let raw_name = self.text_rules().encode(name)?;
        request::parse(self.output(), &raw_name, b"", types);
        self.expect(Expect::new(Kind::Parse, to));
        Ok(())
    }

    pub fn close_copy(&mut self, name: &str, to: To) -> Result<(), Refusal> {
        let raw_name = self.text_rules().encode(name)?;
        self.send_close(&raw_name, to);
        self.copies_mut().forget(name);
        Ok(())
    }

    /// Whether the connection has a statement under this name exactly if the client has, which is `own`.
    pub fn agrees_on_name(&mut self, name: &str, own: Option<Statement>) -> bool {
        let Some(own) = own else { return !self.copies_mut().cache().is_some_and(|cache| cache.may_have(name)) };
        self.adopt(own);
        self.copies().get(name).is_some()
    }

    /// Makes it agree. The server then judges a PREPARE, a DEALLOCATE or an unknown name as it would on a connection
    /// of the client's own.
    pub fn agree_on_name(&mut self, name: &str, client_has_it: bool, to: To) -> Result<(), Refusal> {
        if client_has_it { self.prepare_placeholder(name, &[], to) } else { self.close_copy(name, to) }
    }

    /// The names under which the connection may have other clients' statements.
    pub fn cached_names(&mut self) -> Vec<String> {
        self.copies_mut().cache().iter().flat_map(|cache| cache.names()).cloned().collect()
    }

    /// For a Close or a DEALLOCATE. The statement may have tied the client to its connection.
    pub fn note_closed_statement(&mut self) {
        if let Some(pooled) = self.as_pooled_mut() {
            pooled.state_mut().note_closed_statement();
        }
    }

    /// For DEALLOCATE ALL and DISCARD ALL.
    pub fn note_all_statements_closed(&mut self) {
        if let Some(cache) = self.copies_mut().cache() {
            cache.forget_all();
        }
        self.note_closed_statement();
    }

    /// For SQL's PREPARE, whose result nobody describes.
    pub fn note_prepared_by_sql(&mut self) {
        self.note_closed_statement();
        if let Some(pooled) = self.as_pooled_mut() {
            pooled.state_mut().note_undescribed();
        }
    }

    /// For a Parse that the proxy cannot read, and so cannot repeat on another connection.
    pub fn note_unread_statement(&mut self, name: &str) {
        if let Some(cache) = self.copies_mut().cache() {
            cache.disown(name);
        }
        if !name.is_empty()
            && let Some(pooled) = self.as_pooled_mut()
        {
            pooled.state_mut().pin_for_good();
        }
    }
}
