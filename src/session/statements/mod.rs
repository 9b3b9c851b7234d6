//! The client's names for prepared statements and portals. It knows nothing of sockets.
//!
//! A name changes when its message is sent, and each change gives an [`Undo`] for the case that the message fails or
//! is skipped. This is the truth about what a name means: the server's copy is replaced whenever it might differ.

mod portal;
mod prepared;

use std::sync::Arc;

use arelay_chain::{Refusal, sqlstate};
use foldhash::HashMap;

pub use self::portal::Portal;
pub use self::prepared::{Original, Prepared, Rewritten, Run};
use crate::backend::{ClientStatements, Definition, Statement};
use crate::protocol::request::OWN_NAME;
use crate::upstream::{Copies, SentText, ServerCopy};

pub enum Undo {
    /// What the name meant before, here and at the server.
    Statement {
        name: String,
        prepared: Option<Box<Prepared>>,
        copy: Option<ServerCopy>,
    },
    Portal {
        name: String,
        portal: Option<Box<Portal>>,
    },
    /// The server's copy of this statement was being replaced.
    Copy {
        name: String,
    },
}

impl Undo {
    pub fn no_unnamed_statement() -> Self {
        Self::Statement { name: String::new(), prepared: None, copy: None }
    }

    pub fn is_of_unnamed_statement(&self) -> bool {
        matches!(self, Self::Statement { name, .. } if name.is_empty())
    }

    /// Whether its message made or closed something that outlasts the batch.
    pub fn is_of_lasting_name(&self) -> bool {
        matches!(self, Self::Statement { name, .. } | Self::Portal { name, .. } if !name.is_empty())
    }

    pub fn statement_name(&self) -> Option<&str> {
        match self {
            Self::Statement { name, .. } | Self::Copy { name } => Some(name),
            Self::Portal { .. } => None,
        }
    }
}

#[derive(Default)]
pub struct Statements {
    unnamed: Option<Prepared>,
    /// The unnamed statement is one that the proxy could not read.
    has_unread_unnamed: bool,
    named: HashMap<String, Prepared>,
    unnamed_portal: Option<Portal>,
    portals: HashMap<String, Portal>,
    /// About the memory that the named ones hold.
    weight: usize,
}

impl Statements {
    pub fn get(&self, name: &str) -> Option<&Prepared> {
        if name.is_empty() { self.unnamed.as_ref() } else { self.named.get(name) }
    }

    pub fn get_mut(&mut self, name: &str) -> Option<&mut Prepared> {
        if name.is_empty() { self.unnamed.as_mut() } else { self.named.get_mut(name) }
    }

    pub fn named(&self) -> impl Iterator<Item = (&String, &Prepared)> {
        self.named.iter()
    }

    /// The statement that a description is for, unless the name has been given to another since.
    pub fn described(&mut self, name: &str, text: Option<&Arc<SentText>>) -> Option<&mut Prepared> {
        self.get_mut(name).filter(|prepared| text.is_some_and(|text| Arc::ptr_eq(text, &prepared.rewritten().text)))
    }

    /// Whether SQL's FETCH would show hidden columns of this portal, or run a statement past the chain.
    pub fn needs_execute(&self, portal: &str) -> bool {
        self.portals.get(portal).is_some_and(|portal| portal.result_plan().trims_result() || portal.has_unknown_inner())
    }

    pub fn portal(&mut self, name: &str) -> Option<&mut Portal> {
        if name.is_empty() { self.unnamed_portal.as_mut() } else { self.portals.get_mut(name) }
    }

    /// Whether there is room for another named statement or portal.
    pub fn admit(&self, name: &str, most_bytes: usize) -> Result<(), Refusal> {
        if name == OWN_NAME {
            return Err(Refusal::new(sqlstate::RESERVED_NAME, format!("the name \"{name}\" is reserved")));
        }
        if !name.is_empty() && self.weight > most_bytes {
            let refusal = Refusal::new(
                sqlstate::PROGRAM_LIMIT_EXCEEDED,
                "the session has too many prepared statements and portals",
            );
            return Err(refusal.hint("Close those that are not in use, or raise prepared_bytes in [limits]."));
        }
        Ok(())
    }

    fn replace(&mut self, name: &str, new: Option<Prepared>) -> Option<Prepared> {
        if name.is_empty() {
            self.has_unread_unnamed = false;
            return std::mem::replace(&mut self.unnamed, new);
        }
        self.weight += new.as_ref().map_or(0, Prepared::weight);
        let old = match new {
            Some(new) => self.named.insert(name.to_owned(), new),
            None => self.named.remove(name),
        };
        self.weight = self.weight.saturating_sub(old.as_ref().map_or(0, Prepared::weight));
        old
    }

    /// Names a statement that is sent to the server in `batch`.
    pub fn put(&mut self, name: &str, prepared: Prepared, batch: u64, copies: &mut Copies) -> Undo {
        let copy = copies.replace(name, Some(ServerCopy { text: prepared.rewritten().text.clone(), batch }));
        Undo::Statement { name: name.to_owned(), prepared: self.replace(name, Some(prepared)).map(Box::new), copy }
    }

    /// Gives the name to a statement that the proxy could not read.
    pub fn put_unread(&mut self, name: &str, copies: &mut Copies) -> Undo {
        let undo = self.close(name, copies);
        self.has_unread_unnamed |= name.is_empty();
        undo
    }

    pub fn close(&mut self, name: &str, copies: &mut Copies) -> Undo {
        let copy = copies.replace(name, None);
        Undo::Statement { name: name.to_owned(), prepared: self.replace(name, None).map(Box::new), copy }
    }

    /// As [`Statements::close`], where nothing can bring it back.
    pub fn drop_unnamed(&mut self, copies: &mut Copies) {
        self.replace("", None);
        copies.forget("");
    }

    pub fn close_all(&mut self, copies: &mut Copies) -> Vec<Undo> {
        let names: Vec<_> = self.named.keys().cloned().collect();
        names.iter().map(|name| self.close(name, copies)).collect()
    }

    /// A failed Bind aborts the transaction, so the unnamed portal needs no undoing.
    pub fn replace_portal(&mut self, name: &str, new: Option<Portal>) -> Option<Undo> {
        if name.is_empty() {
            self.unnamed_portal = new;
            return None;
        }
        self.weight += new.as_ref().map_or(0, Portal::weight);
        let old = match new {
            Some(new) => self.portals.insert(name.to_owned(), new),
            None => self.portals.remove(name),
        };
        self.weight = self.weight.saturating_sub(old.as_ref().map_or(0, Portal::weight));
        Some(Undo::Portal { name: name.to_owned(), portal: old.map(Box::new) })
    }

    pub fn undo(&mut self, undo: Undo, copies: &mut Copies) {
        match undo {
            Undo::Statement { name, prepared, copy } => {
                self.replace(&name, prepared.map(|old| *old));
                copies.replace(&name, copy);
            }
            Undo::Portal { name, portal } => {
                self.replace_portal(&name, portal.map(|old| *old));
            }
            Undo::Copy { name } => copies.forget(&name),
        }
    }

    /// Drops the portals of the batches that have been answered.
    pub fn end_transaction(&mut self, batches_answered: u64) {
        self.unnamed_portal.take_if(|portal| portal.batch() < batches_answered);
        if self.portals.is_empty() {
            return;
        }
        for (_, portal) in self.portals.extract_if(|_, portal| portal.batch() < batches_answered) {
            self.weight = self.weight.saturating_sub(portal.weight());
        }
    }
}

impl ClientStatements for Statements {
    fn statement<'a>(&'a self, name: &'a str) -> Option<Statement<'a>> {
        let prepared = self.get(name)?;
        Some(Statement { name, text: &prepared.rewritten().text, definition: prepared.definition() })
    }

    fn named_definitions(&self) -> impl Iterator<Item = &Definition> {
        self.named.values().map(Prepared::definition)
    }

    fn has_unread_unnamed(&self) -> bool {
        self.has_unread_unnamed
    }
}

#[cfg(test)]
mod tests {
    use arelay_arel::Strings;
    use arelay_chain::Chain;
    use arelay_chain::host::Scan;

    use super::*;

    fn prepared(sql: &str) -> Prepared {
        let original = Original::new(sql.into(), Scan::of(sql, Strings::Standard));
        let rewritten = Rewritten::new(original, &Arc::default(), &Chain::default(), &[], sql.to_owned(), None);
        Prepared::new(rewritten, Definition::parsed(Vec::new(), Default::default()), None)
    }

    #[test]
    fn a_failed_parse_leaves_the_name_as_it_was_on_both_sides() {
        let (mut statements, mut copies) = (Statements::default(), Copies::default());
        statements.put("a", prepared("SELECT 1"), 0, &mut copies);
        let undo = statements.put("a", prepared("SELECT 2"), 1, &mut copies);
        statements.undo(undo, &mut copies);
        let rewritten = statements.get("a").unwrap().rewritten().clone();
        assert_eq!(rewritten.sql(), "SELECT 1");
        assert!(copies.has("a", &rewritten.text));

        statements.undo(Undo::Copy { name: "a".to_owned() }, &mut copies);
        assert!(statements.get("a").is_some() && !copies.has("a", &rewritten.text));
    }

    #[test]
    fn room_comes_back_when_statements_close_and_transactions_end() {
        let (mut statements, mut copies) = (Statements::default(), Copies::default());
        statements.put("a", prepared("SELECT 1"), 0, &mut copies);
        let portal = Portal::new(statements.get("a").unwrap(), None, None, 3);
        statements.replace_portal("p", Some(portal));
        assert_eq!(statements.close_all(&mut copies).len(), 1);
        statements.end_transaction(3);
        assert_eq!(statements.admit("b", 0).unwrap_err().code, sqlstate::PROGRAM_LIMIT_EXCEEDED);
        assert!(statements.admit("", 0).is_ok());
        statements.end_transaction(4);
        assert!(statements.admit("b", 0).is_ok() && statements.portal("p").is_none());
    }
}
