//! The client's prepared statements and portals.
//!
//! The ledger changes when a message is sent, and the change is undone if the message fails or is skipped.
//! It is the truth about what a name means: the server's copy is replaced whenever it might differ.

use std::hash::{BuildHasher, RandomState};
use std::sync::{Arc, LazyLock, Mutex};

use arelay_chain::host::{Plan, Scan};
use arelay_chain::{Answer, Chain, Field, Refusal, Source};
use foldhash::HashMap;

use super::expect::Text;
use super::scope::Pairs;
use super::watch::Watch;
use crate::protocol::frontend::OWN_NAME;

/// A statement as the client wrote it.
pub struct Original {
    pub sql: Arc<str>,
    pub scan: Scan,
}

impl Original {
    pub fn source(&self) -> Source<'_> {
        Source { sql: &self.sql, scan: &self.scan }
    }
}

/// What the chain made of it.
pub struct Served {
    pub original: Arc<Original>,
    pub plan: Arc<Plan>,
    pub chain: Chain,
    pub comment: Pairs,
    pub text: Arc<Text>,
    /// How many parameters the client has, if the server's copy has context values after them.
    pub own_parameters: Option<usize>,
    pub tag: Option<&'static str>,
}

impl Served {
    pub fn sql(&self) -> &str {
        &self.text.sent
    }
}

pub struct Prepared {
    pub served: Arc<Served>,
    /// False when the server may have something else under the name, or nothing.
    pub at_server: bool,
    /// The session's stamp when `served` was last found to be right.
    pub stamp: u64,
    /// The batch in which the server's copy was sent.
    pub batch: u64,
    /// The parameters' types, as far as they were declared or described.
    pub types: Arc<[u32]>,
    /// It came from SQL's PREPARE, and its text is that statement.
    pub by_sql: bool,
    pub widths: Vec<(u32, i16)>,
    /// The result type that the client was told, and the places of the columns that it was not.
    pub result: Option<u64>,
    pub hidden: Vec<usize>,
}

impl Prepared {
    pub fn new(served: Served, types: Arc<[u32]>, by_sql: bool, stamp: u64, batch: u64) -> Self {
        let widths = served.plan.widths.clone();
        Self {
            served: Arc::new(served),
            at_server: true,
            stamp,
            batch,
            types,
            by_sql,
            widths,
            result: None,
            hidden: Vec::new(),
        }
    }

    /// The rewritten text can change, so it is taken to be as large as the original.
    fn weight(&self) -> usize {
        1024 + 4 * self.served.original.sql.len() + self.served.original.scan.weight()
    }
}

pub fn result_type(fields: &[Field]) -> u64 {
    static HASHER: LazyLock<RandomState> = LazyLock::new(RandomState::new);
    HASHER.hash_one(fields.iter().map(|field| (&field.name, field.type_oid)).collect::<Vec<_>>())
}

pub struct Portal {
    pub served: Arc<Served>,
    /// The prepared statement that it runs with SQL's EXECUTE.
    pub inner: Option<Arc<Served>>,
    pub types: Arc<[u32]>,
    /// The body of its Bind, if anything will read that.
    pub bind: Option<Vec<u8>>,
    pub batch: u64,
    pub started: bool,
    /// The rows that earlier Executes have asked for.
    pub fetched: u64,
    pub watch: Option<Arc<Mutex<Watch>>>,
    /// The rows of a middleware's answer that have not been fetched.
    pub answer: Option<Box<Answer>>,
}

impl Portal {
    fn weight(&self) -> usize {
        1024 + 2 * self.served.original.sql.len() + self.bind.as_ref().map_or(0, Vec::len)
    }
}

pub enum Undo {
    Statement(String, Option<Box<Prepared>>),
    Portal(String, Option<Box<Portal>>),
    /// The server's copy was being replaced.
    Doubt(String),
}

#[derive(Default)]
pub struct Ledger {
    unnamed: Option<Prepared>,
    /// The unnamed statement is one that the proxy could not read.
    pub unnamed_is_unread: bool,
    statements: HashMap<String, Prepared>,
    unnamed_portal: Option<Portal>,
    portals: HashMap<String, Portal>,
    weight: usize,
}

impl Ledger {
    pub fn get(&mut self, name: &str) -> Option<&mut Prepared> {
        if name.is_empty() { self.unnamed.as_mut() } else { self.statements.get_mut(name) }
    }

    /// The statement that a description is for, unless the name has been given to another since.
    pub fn described(&mut self, name: &str, text: Option<&Arc<Text>>) -> Option<&mut Prepared> {
        self.get(name).filter(|prepared| text.is_some_and(|text| Arc::ptr_eq(text, &prepared.served.text)))
    }

    pub fn portal(&mut self, name: &str) -> Option<&mut Portal> {
        if name.is_empty() { self.unnamed_portal.as_mut() } else { self.portals.get_mut(name) }
    }

    /// Whether there is room for another named statement or portal.
    pub fn admit(&self, name: &str, most_bytes: usize) -> Result<(), Refusal> {
        if name == OWN_NAME {
            return Err(Refusal::new("42939", format!("the name \"{name}\" is reserved")));
        }
        if !name.is_empty() && self.weight > most_bytes {
            let refusal = Refusal::new("54000", "the session has too many prepared statements and portals");
            return Err(refusal.hint("Close those that are not in use, or raise prepared_bytes in [limits]."));
        }
        Ok(())
    }

    fn swap(&mut self, name: &str, new: Option<Prepared>) -> Option<Prepared> {
        if name.is_empty() {
            self.unnamed_is_unread = false;
            return std::mem::replace(&mut self.unnamed, new);
        }
        self.weight += new.as_ref().map_or(0, Prepared::weight);
        let old = match new {
            Some(new) => self.statements.insert(name.to_owned(), new),
            None => self.statements.remove(name),
        };
        self.weight = self.weight.saturating_sub(old.as_ref().map_or(0, Prepared::weight));
        old
    }

    pub fn put(&mut self, name: &str, prepared: Prepared) -> Undo {
        Undo::Statement(name.to_owned(), self.swap(name, Some(prepared)).map(Box::new))
    }

    pub fn close(&mut self, name: &str) -> Undo {
        Undo::Statement(name.to_owned(), self.swap(name, None).map(Box::new))
    }

    pub fn drop_unnamed(&mut self) {
        self.swap("", None);
    }

    pub fn close_all(&mut self) -> Vec<Undo> {
        let names: Vec<_> = self.statements.keys().cloned().collect();
        names.iter().map(|name| self.close(name)).collect()
    }

    /// A failed Bind aborts the transaction, so the unnamed portal needs no undoing.
    pub fn put_portal(&mut self, name: &str, new: Option<Portal>) -> Option<Undo> {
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
        Some(Undo::Portal(name.to_owned(), old.map(Box::new)))
    }

    pub fn undo(&mut self, undo: Undo) {
        match undo {
            Undo::Statement(name, old) => drop(self.swap(&name, old.map(|old| *old))),
            Undo::Portal(name, old) => drop(self.put_portal(&name, old.map(|old| *old))),
            Undo::Doubt(name) => self.get(&name).into_iter().for_each(|prepared| prepared.at_server = false),
        }
    }

    /// Drops the portals of the batches that have been answered.
    pub fn end_transaction(&mut self, answered: u64) {
        self.unnamed_portal.take_if(|portal| portal.batch < answered);
        if self.portals.is_empty() {
            return;
        }
        let ended: usize =
            self.portals.extract_if(|_, portal| portal.batch < answered).map(|(_, portal)| portal.weight()).sum();
        self.weight = self.weight.saturating_sub(ended);
    }
}
