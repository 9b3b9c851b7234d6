use std::any::Any;
use std::sync::Arc;

use arelay_arel::{Expr, Literal, Names, Node, Schema, Statement, TableContext, TableUse};

use crate::catalog::Reader;
use crate::extension::Extension;
use crate::plan::{Hook, Slot};
use crate::request::parse_as_scanned;
use crate::{Chain, Link, Operand, Plan, Policy, Refusal, RowCap, Source, sqlstate};

/// The keys that the proxy sets, and nobody else can.
pub const READ_ONLY_KEYS: [&str; 5] = ["user", "database", "application_name", "client_address", "original_sql"];

/// The context that a session gives a statement. An empty value is a missing one.
pub trait Values {
    fn get(&self, key: &str) -> Option<&str>;
    fn keys(&self) -> Vec<String>;

    /// The keys that have a value, in order, each once. None where only [`Values::keys`] can tell.
    fn pairs(&self) -> Option<Vec<(&str, &str)>> {
        None
    }
}

impl<S: AsRef<str>> Values for Vec<(S, S)> {
    fn get(&self, key: &str) -> Option<&str> {
        self.iter()
            .rfind(|(name, _)| name.as_ref() == key)
            .map(|(_, value)| value.as_ref())
            .filter(|value| !value.is_empty())
    }

    fn keys(&self) -> Vec<String> {
        self.iter().map(|(key, _)| key.as_ref().to_owned()).collect()
    }
}

/// What a rewrite may know besides the tree, and what it may ask of the proxy.
pub struct Context<'a> {
    pub(crate) source: Source<'a>,
    pub(crate) values: &'a dyn Values,
    pub(crate) reader: &'a Reader<'a>,
    pub(crate) chain: &'a Chain,
    pub(crate) link: &'a Link,
    pub(crate) index: usize,
    pub(crate) plan: &'a mut Plan,
    pub(crate) reads: &'a mut Reads,
    /// Whether the statement is still as the client sent it.
    pub(crate) pristine: bool,
    pub(crate) is_kept_from_catalog: bool,
}

/// The values that a plan depends on.
#[derive(Default)]
pub(crate) struct Reads {
    pub keys: Vec<String>,
    pub whole_text: bool,
}

impl<'a> Context<'a> {
    /// Reads a key. Each of its values then has its own cached rewrite, so where the value is only put
    /// into the SQL, use [`Context::require`].
    pub fn get(&mut self, key: &str) -> Option<String> {
        if let Some(written) = self.written(key) {
            return Some(written).filter(|value| !value.is_empty());
        }
        if key == "original_sql" {
            self.reads.whole_text = true;
            return Some(self.source.sql.to_owned());
        }
        self.reads.keys.push(key.to_owned());
        self.values.get(key).map(str::to_owned)
    }

    fn written(&self, key: &str) -> Option<String> {
        self.plan.written.iter().rfind(|(name, _)| name == key).map(|(_, value)| value.clone())
    }

    /// Whether the schema is unknown only because a query on the catalog would take the transaction's snapshot, as
    /// before LOCK.
    pub fn is_kept_from_catalog(&self) -> bool {
        self.is_kept_from_catalog
    }

    /// For such a statement: has the server look for its names in `schemas`, and with `then_own` in the session's.
    pub fn resolve_by_path(&mut self, schemas: Vec<String>, then_own: bool) {
        self.plan.path = Some(crate::plan::PathForNames { schemas, keeps_own: then_own });
    }

    /// Writes a key for the middlewares that follow, for this statement.
    pub fn set(&mut self, key: &str, value: &str) -> Result<(), Refusal> {
        if READ_ONLY_KEYS.contains(&key) {
            return Err(Refusal::denied(format!("the context key \"{key}\" is read-only")));
        }
        self.plan.written.push((key.to_owned(), value.to_owned()));
        Ok(())
    }

    /// A key's value as an untyped SQL constant. Without a value the statement is refused with 42501.
    pub fn require(&mut self, key: &str) -> Expr {
        self.hole(key, true)
    }

    /// As [`Context::require`], for a column that holds `length` characters. A longer value gets 22001,
    /// where the server would cut its spaces off.
    pub fn require_within(&mut self, key: &str, length: Option<usize>) -> Expr {
        let hole = self.hole(key, true);
        if let Some(slot) = self.plan.slots.last_mut() {
            slot.longest = length;
        }
        hole
    }

    /// For a key whose value is stored with `scale` decimal places. One that would be rounded gets 22003.
    pub fn limit_scale(&mut self, key: &str, scale: i32) {
        self.hole(key, false);
        if let Some(slot) = self.plan.slots.last_mut() {
            slot.scale = Some(scale);
        }
    }

    /// The values of two keys, or NULL for one of them. Without either the statement is refused with 42501.
    pub fn require_either(&mut self, key: &str, other: &str) -> [Expr; 2] {
        let is_written = self.written(other).is_some_and(|value| !value.is_empty());
        let hole = self.hole(key, !is_written);
        if let Some(slot) = self.plan.slots.last_mut() {
            slot.alternative = Some(other.to_owned());
        }
        [hole, self.value(other)]
    }

    /// The value that an [`Expr::hole`] stands for, for [`Expr::fill_holes`]. SQL that is printed
    /// without that has only the key's name. As with [`Context::get`], each value has its own cached rewrite.
    pub fn value_in(&mut self, slot: usize) -> Option<String> {
        let slot = self.plan.slots.get(slot)?;
        self.reads.keys.push(slot.key.clone());
        slot.value(self.values).map(str::to_owned)
    }

    /// A key's value as an untyped SQL constant, or NULL.
    pub fn value(&mut self, key: &str) -> Expr {
        self.hole(key, false)
    }

    fn hole(&mut self, key: &str, required: bool) -> Expr {
        let fixed = if key == "original_sql" { self.get(key) } else { self.written(key) };
        self.plan.slots.push(Slot {
            key: key.to_owned(),
            fixed,
            required,
            alternative: None,
            longest: None,
            scale: None,
            link: self.index,
        });
        Expr::hole(self.plan.slots.len() - 1, &format!(":{key}"))
    }

    /// The client's words. What a rewrite takes from them must not depend on a literal or a comment.
    pub fn source(&self) -> Source<'a> {
        self.source
    }

    pub fn schema(&self) -> &'a dyn Schema {
        self.reader
    }

    /// The value of this middleware's [`crate::extension::Extension::fact`] in the session.
    pub fn fact(&self) -> Option<&'a str> {
        self.reader.fact(&self.link.name)
    }

    /// The statement's tables. One that the server does not have is refused as the server would refuse it,
    /// so that it cannot appear, unfiltered, a moment later.
    pub fn tables(&self, statement: &Statement) -> Result<Names, Refusal> {
        self.known(Names::of_tables(statement, self.reader), statement)
    }

    /// As [`Context::tables`], with columns and stars.
    pub fn names(&self, statement: &Statement) -> Result<Names, Refusal> {
        self.known(Names::resolve(statement, self.reader), statement)
    }

    fn known(&self, names: Names, statement: &Statement) -> Result<Names, Refusal> {
        let mut used = names.tables.iter().filter(|table| table.is_used());
        if self.link.traits.filters {
            used.clone().try_for_each(|table| self.check_kinds(table))?;
        }
        match used.find(|table| table.relation.is_none() && !self.reader.is_unknown()) {
            Some(table) => {
                let node = statement
                    .child_at_path(&table.path)
                    .filter(|node| node.table().is_some_and(|(_, place)| place != TableContext::Object));
                let before = node.and_then(|node| self.source.sql.get(..usize::try_from(node.location()).ok()?));
                let refusal = Refusal::new(UNDEFINED_TABLE, format!("relation \"{}\" does not exist", table.name));
                Err(Refusal { position: before.map(|before| before.chars().count() + 1), ..refusal })
            }
            None => Ok(names),
        }
    }

    /// A policy cannot tell what a newer server's kind of relation, column or constraint does to the rows.
    fn check_kinds(&self, table: &TableUse) -> Result<(), Refusal> {
        let Some(details) = table.relation.as_ref().map(|relation| self.reader.details(relation)) else {
            return Ok(());
        };
        let Some(unknown) = &details.unknown else { return Ok(()) };
        let refusal =
            Refusal::unsupported(format!("{} has {unknown}, which this version of arelay does not know", table.name));
        Err(refusal.hint("Upgrade arelay."))
    }

    /// The columns of the table that the chain's middlewares look after. See [`crate::Middleware::fills`].
    pub fn filled_columns(&self, table: &TableUse) -> Vec<String> {
        let links = self.chain.links().iter().filter(|link| !link.shadow && !self.stands_aside(link));
        links.filter_map(|link| link.middleware.fills(table, self.reader)).collect()
    }

    /// That middleware reads the key too, so the plan depends on it.
    fn stands_aside(&self, link: &Link) -> bool {
        let key = link.middleware.extension().and_then(Extension::across_key);
        key.is_some_and(|(_, key)| {
            self.written(key)
                .or_else(|| self.values.get(key).map(str::to_owned))
                .is_some_and(|reason| !reason.is_empty())
        })
    }

    /// The chain's other policies of the same kind as this one.
    pub fn peers(&self) -> impl Iterator<Item = &'a dyn Policy> + use<'a> {
        let (kind, id) = (self.link.middleware.policy().map(Policy::kind), self.link.id);
        let others = self.chain.links().iter().filter(move |link| link.id != id && !link.shadow);
        others.filter_map(|link| link.middleware.policy()).filter(move |policy| Some(policy.kind()) == kind)
    }

    /// What the configuration calls this middleware.
    pub fn own_name(&self) -> &'a str {
        &self.link.name
    }

    /// The middlewares that come after this one.
    pub fn later_links(&self) -> &'a [Link] {
        self.chain.links().get(self.index + 1..).unwrap_or_default()
    }

    /// The statement as the client sent it, if an earlier middleware has changed it.
    pub fn original(&self) -> Result<Option<Statement>, Refusal> {
        (!self.pristine).then(|| parse_as_scanned(self.source)).transpose()
    }

    /// An identity that the client's statement shares with those that differ from it only in values.
    pub fn fingerprint(&self) -> Result<String, Refusal> {
        if !self.source.scan.lists.is_empty() {
            // The work is thrown away, and the statement may have no room to be parsed whole yet.
            arelay_arel::lists::note_look();
            return Err(Refusal::unsupported("a fingerprint needs the whole lists"));
        }
        Ok(arelay_arel::fingerprint(self.source.sql, self.source.scan.strings)?)
    }

    /// An expression that fails with `refusal`, in this middleware's name, if the server evaluates it.
    pub fn raise(&self, refusal: Refusal) -> Expr {
        refusal.by(&self.link.name).raise()
    }

    /// Whether the session's chain does not name this middleware. See [`crate::Traits::stays`].
    pub fn is_left_out(&self) -> bool {
        self.link.left_out
    }

    /// Whether its changes are only reported. One that [stays](crate::Traits::stays) is still shown the executions.
    pub fn is_in_shadow(&self) -> bool {
        self.link.shadow
    }

    /// The text of a constant, for a remark. Unlike a look at its node, this does not make it a part of the shape.
    pub fn text_for_remark(&self, operand: &Operand) -> Option<String> {
        self.plan.text(operand, self.source, self.values).map(String::from)
    }

    /// Asks for [`crate::Middleware::execute`] on each execution, where `note` is at hand again.
    /// With `answers`, it runs only once all earlier statements have finished, and may answer.
    pub fn on_execute(&mut self, note: impl Any + Send + Sync, answers: bool) {
        self.plan.hooks.push(Hook { link: self.index, note: Arc::new(note), answers });
    }

    /// A constant or a parameter, to be read at each execution with [`crate::Execution::operand`].
    /// Unlike reading it now, that leaves one cached rewrite for all of its values.
    pub fn operand(&self, node: &Node) -> Option<Operand> {
        if let Some(number) = node.parameter() {
            return Some(Operand::Parameter(number));
        }
        let location = (node.kind() == arelay_arel::Kind::Literal).then(|| node.location())?;
        let slot = Expr::hole_at(location).map(Operand::Slot);
        slot.or_else(|| self.source.scan.literal_at(location).map(Operand::Literal))
            .or_else(|| node.literal().map(Operand::Constant))
    }

    /// Says that a parameter which the server takes for one value may also be bound to the text of an array.
    /// `array_type` is the oid that it is then declared with.
    pub fn accept_array(&mut self, parameter: usize, array_type: u32) {
        self.plan.array_parameters.push((parameter, array_type));
    }

    /// Takes the last column with this name out of the result. Observers still see it.
    pub fn hide_column(&mut self, name: &str) {
        self.plan.hidden.push(name.to_owned());
    }

    /// Gives the client no rows, for a write that had no RETURNING of its own. Observers still see them.
    pub fn hide_rows(&mut self) {
        self.plan.hides_rows = true;
    }

    /// Says that the result has been limited to `rows`. The client gets `warning` if it reaches them.
    pub fn cap_rows(&mut self, rows: u64, warning: Refusal) {
        self.plan.cap = Some(Arc::new(RowCap::new(rows, warning.by(&self.link.name))));
    }

    /// Gives the client a warning with each execution.
    pub fn warn(&mut self, warning: Refusal) {
        self.plan.warnings.push(warning.by(&self.link.name));
    }

    /// Leaves the detail out of server errors, where it may quote a row.
    pub fn hide_error_detail(&mut self) {
        self.plan.hides_detail = true;
    }

    /// Puts a planner hint, as pg_hint_plan reads it, in front of the statement.
    pub fn add_hint(&mut self, hint: &str) {
        self.plan.hints.push(hint.replace("*/", "* /").replace("/*", "/ *"));
    }

    /// A line for `EXPLAIN (ARELAY)` and `arelay explain`.
    pub fn explain(&mut self, remark: impl Into<String>) {
        self.plan.remarks.push((self.index, remark.into()));
    }
}

pub(crate) const UNDEFINED_TABLE: &str = sqlstate::UNDEFINED_TABLE;

impl From<Literal> for Operand {
    fn from(literal: Literal) -> Self {
        Self::Constant(literal)
    }
}
