//! Holds a middleware's options against a database, so that a mistake in them is never silent.

mod flaw;

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::sync::Arc;

use arelay_arel::{Details, Function, Relation, Schema, TableName, UnknownSchema};

pub use self::flaw::Flaw;
use self::flaw::Suspect;
pub(crate) use self::flaw::refusal_for;
use crate::catalog::{Mark, Reader, Standing};
use crate::suggestion::suggestion;
use crate::{Link, Middleware, View, Wanted, guarded};

/// A query about a whole database. Its answer is a list of pairs.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum NameSearch {
    /// The schema and name of tables by this name: one of each kind, for a name may stand in 10,000 schemas.
    TablesNamed(String),
    /// The schema and name of some tables with this column, for each type that it has.
    TablesWith(String),
    /// Each name of a table, after one schema that has it.
    TableNames,
    /// Each name of a column, after one table that has it.
    ColumnNames,
    /// Each schema, twice.
    SchemaNames,
}

pub type Pairs = Arc<[(String, String)]>;

/// What an inspection must read before it can end.
#[derive(Debug, Default)]
pub struct Unread {
    pub names: Wanted,
    /// The field keeps the name that it was released with.
    pub surveys: BTreeSet<NameSearch>,
    /// Names that have been read, and must be checked.
    pub stale: Vec<Arc<Mark>>,
}

impl From<Wanted> for Unread {
    fn from(names: Wanted) -> Self {
        Self { names, ..Self::default() }
    }
}

/// What [`Middleware::inspect`] gets. A name without a schema is looked for in every schema, as a policy's is.
pub struct Inspection<'a> {
    schema: &'a dyn Schema,
    /// None where there is only the schema to ask.
    view: Option<&'a View>,
    /// It came from [`Middleware::check`], which must not be called in its turn.
    is_for_check: bool,
    has_asked: Cell<bool>,
    searches: RefCell<BTreeSet<NameSearch>>,
    flaws: RefCell<Vec<Flaw>>,
}

impl<'a> Inspection<'a> {
    fn new(schema: &'a dyn Schema, view: Option<&'a View>) -> Self {
        Self {
            schema,
            view,
            is_for_check: false,
            has_asked: Cell::new(false),
            searches: RefCell::default(),
            flaws: RefCell::default(),
        }
    }

    /// None if it has not been read, or cannot be.
    fn search(&self, search: NameSearch) -> Option<Pairs> {
        self.has_asked.set(true);
        let answer = self.view?.search_result(&search);
        if answer.is_none() {
            self.searches.borrow_mut().insert(search);
        }
        answer
    }

    fn read(&self, names: &[(String, String)]) -> Vec<Arc<Relation>> {
        names.iter().filter_map(|(schema, name)| self.schema.relation(Some(schema), name)).collect()
    }

    fn report(&self, flaw: Flaw) {
        let mut flaws = self.flaws.borrow_mut();
        if flaws.iter().all(|other| other.message() != flaw.message()) {
            flaws.push(flaw);
        }
    }

    /// Reports a fault. `names` are those in the options that it is about, and give its line.
    pub fn fault(&self, names: &[&str], message: impl Into<String>) {
        self.report(Flaw::fault(names, message.into(), None));
    }

    /// Reports something that may be meant.
    pub fn warn(&self, names: &[&str], message: impl Into<String>) {
        self.report(Flaw::warning(names, message.into()));
    }

    /// The tables that a name stands for, without a fault if there is none.
    pub fn find(&self, name: &TableName) -> Vec<Arc<Relation>> {
        self.has_asked.set(true);
        match (&name.schema, self.view) {
            (None, Some(_)) => {
                let mut found = self.read(&self.search(NameSearch::TablesNamed(name.name.clone())).unwrap_or_default());
                // `information_schema` has `triggers`, `domains` and other everyday names.
                if found.iter().any(|table| !table.is_system()) {
                    found.retain(|table| !table.is_system());
                }
                found
            }
            _ => self.schema.table(name).into_iter().collect(),
        }
    }

    /// The tables that a name stands for. It is a fault if there is none.
    pub fn table(&self, name: &TableName) -> Vec<Arc<Relation>> {
        let found = self.find(name);
        if found.is_empty() && self.is_answered() {
            let known = self.search(NameSearch::TableNames).unwrap_or_default();
            let hint = match known.iter().find(|(_, other)| *other == name.name) {
                Some((schema, other)) => format!("; did you mean \"{schema}.{other}\"?"),
                None => suggestion(&name.name, known.iter().map(|(_, name)| name.as_str())),
            };
            let message = format!("there is no table {name}{hint}");
            self.report(Flaw::fault(&[&name.name], message, Some(Suspect::Table(name.clone()))));
        }
        found
    }

    /// The tables by this name that have the column. It is a fault if there is none.
    pub fn column(&self, table: &TableName, column: &str) -> Vec<Arc<Relation>> {
        let tables = self.table(table);
        let found: Vec<_> = tables.iter().filter(|table| table.column(column).is_some()).cloned().collect();
        if found.is_empty() && !tables.is_empty() {
            let known = tables.iter().flat_map(|table| &table.columns).map(|column| column.name.as_str());
            let message = format!("there is no column {table}.{column}{}", suggestion(column, known));
            let suspect = Suspect::Column(Some(table.clone()), column.to_owned());
            self.report(Flaw::fault(&[&table.name, column], message, Some(suspect)));
        }
        found
    }

    /// Some tables with the column, for each type that it has. It is a fault if there is none.
    pub fn tables_with(&self, column: &str) -> Vec<Arc<Relation>> {
        let Some(names) = self.search(NameSearch::TablesWith(column.to_owned())) else { return Vec::new() };
        if names.is_empty() {
            let known = self.search(NameSearch::ColumnNames).unwrap_or_default();
            let hint = suggestion(column, known.iter().map(|(_, name)| name.as_str()));
            let message = format!("it covers no table, because none has a column {column}{hint}");
            self.report(Flaw::fault(&[column], message, Some(Suspect::Column(None, column.to_owned()))));
        }
        self.read(&names)
    }

    /// It is a fault if the database has no such schema.
    pub fn schema_named(&self, name: &str) {
        let Some(known) = self.search(NameSearch::SchemaNames) else { return };
        if known.iter().all(|(schema, _)| schema != name) {
            let hint = suggestion(name, known.iter().map(|(schema, _)| schema.as_str()));
            self.fault(&[name], format!("there is no schema {name}{hint}"));
        }
    }

    /// False once something has been asked for that is not read yet. Then all of this will run again.
    fn is_answered(&self) -> bool {
        self.searches.borrow().is_empty()
    }

    /// The default of [`Middleware::inspect`].
    pub(crate) fn run_check(&self, middleware: &(impl Middleware + ?Sized)) {
        if !self.is_for_check {
            for message in middleware.check(self) {
                self.fault(&[], message);
            }
        }
    }

    /// The default of [`Middleware::check`].
    pub(crate) fn messages(middleware: &(impl Middleware + ?Sized), schema: &'a dyn Schema) -> Vec<String> {
        let inspection = Self { is_for_check: true, ..Self::new(schema, None) };
        middleware.inspect(&inspection);
        inspection.flaws.take().iter().filter(|flaw| flaw.is_fault()).map(|flaw| flaw.message().to_owned()).collect()
    }

    /// Whether a middleware has anything to check.
    pub(crate) fn is_needed(middleware: &dyn Middleware) -> bool {
        let inspection = Self::new(&UnknownSchema, None);
        let ran = guarded("", || {
            middleware.inspect(&inspection);
            Ok(())
        });
        ran.is_err() || inspection.has_asked.get() || !inspection.flaws.borrow().is_empty()
    }
}

impl Schema for Inspection<'_> {
    fn relation(&self, schema: Option<&str>, name: &str) -> Option<Arc<Relation>> {
        self.find(&TableName { schema: schema.map(str::to_owned), name: name.to_owned() }).into_iter().next()
    }

    fn details(&self, relation: &Relation) -> Arc<Details> {
        self.schema.details(relation)
    }

    fn functions(&self, schema: Option<&str>, name: &str) -> Vec<Arc<Function>> {
        self.has_asked.set(true);
        self.schema.functions(schema, name)
    }
}

impl View {
    /// Inspects a middleware, and keeps the result for as long as the catalog holds.
    pub fn inspect(&self, link: &Link) -> Result<Arc<[Flaw]>, Unread> {
        if let Some(flaws) = self.flaws(link) {
            return Ok(flaws);
        }
        let reader = Reader::new(Some(self), &[]);
        let inspection = Inspection::new(&reader, Some(self));
        let ran = guarded(&link.name, || {
            link.middleware.inspect(&inspection);
            Ok(())
        });
        if let Err(refusal) = ran {
            inspection.fault(&[], refusal.message);
        }
        let (names, searches, basis) = (reader.unanswered(), inspection.searches.take(), reader.take_basis());
        if names.is_some() || !searches.is_empty() {
            return Err(Unread { names: names.unwrap_or_default(), surveys: searches, stale: Vec::new() });
        }
        if matches!(self.standing(&basis), Standing::Stale | Standing::Void) {
            return Err(Unread { stale: basis.marks().to_vec(), ..Unread::default() });
        }
        let flaws: Arc<[Flaw]> = inspection.flaws.take().into_iter().map(|flaw| flaw.placed(link.places())).collect();
        self.keep_flaws(link, flaws.clone(), basis);
        Ok(flaws)
    }
}
