//! What has been read of a database's catalog, and one session's view of it.
//!
//! Relations are read by name when a statement first needs them, so the size of the database does not matter.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeSet, HashMap};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};

use arelay_arel::{Details, Function, Relation, Schema, SearchPath, TableName};
use serde::Deserialize;

use crate::inspection::Pairs;
use crate::{Flaw, Link, Survey};

type Key = (String, String);

/// What was true of a database between two changes to it. It only grows; a change makes a new one.
pub struct Catalog {
    version: u64,
    known: RwLock<Known>,
}

#[derive(Default)]
struct Known {
    relations: HashMap<Key, Option<Arc<Relation>>>,
    functions: HashMap<Key, Vec<Arc<Function>>>,
    details: HashMap<u32, Arc<Details>>,
    surveys: HashMap<Survey, Pairs>,
    /// By the id of each link that has been inspected.
    flaws: HashMap<u32, Arc<[Flaw]>>,
}

/// Clients can name any number of things that do not exist.
const MOST_NAMES: usize = 200_000;

impl Default for Catalog {
    fn default() -> Self {
        static VERSIONS: AtomicU64 = AtomicU64::new(1);
        Self { version: VERSIONS.fetch_add(1, Relaxed), known: RwLock::default() }
    }
}

impl Catalog {
    fn read(&self) -> RwLockReadGuard<'_, Known> {
        self.known.read().unwrap_or_else(PoisonError::into_inner)
    }

    fn write(&self) -> RwLockWriteGuard<'_, Known> {
        self.known.write().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn is_full(&self) -> bool {
        let known = self.read();
        known.relations.len() + known.functions.len() > MOST_NAMES
    }
}

/// The names that a rewrite asked for and that have not been read yet.
#[derive(Debug, Default, PartialEq)]
pub struct Wanted {
    pub relations: BTreeSet<(Option<String>, String)>,
    pub functions: BTreeSet<(Option<String>, String)>,
}

/// What the server has under those names.
#[derive(Default, Deserialize)]
pub struct Found {
    pub relations: Vec<Arc<Relation>>,
    pub functions: Vec<Arc<Function>>,
}

/// What a session's names depend on: its search path, and each middleware's [`crate::Middleware::fact`].
pub struct Facts {
    path: SearchPath,
    facts: Vec<(Arc<str>, Arc<str>)>,
    key: String,
}

impl Facts {
    pub fn new(path: SearchPath, facts: Vec<(Arc<str>, Arc<str>)>) -> Self {
        let texts = facts.iter().flat_map(|(name, fact)| [&**name, &**fact]);
        let key = path.schemas().iter().map(String::as_str).chain([""]).chain(texts).collect::<Vec<_>>().join("\0");
        Self { path, facts, key }
    }

    fn temporary_schema(&self) -> Option<&String> {
        self.path.schemas().iter().find(|schema| schema.starts_with("pg_temp_"))
    }
}

/// The catalog as one session sees it.
#[derive(Default)]
pub struct View {
    pub shared: Arc<Catalog>,
    /// For temporary tables, and for everything while the session has DDL that others cannot see.
    own: Option<Catalog>,
    all_own: bool,
    facts: Option<Facts>,
    /// The tables that the server has just said it does not have.
    absent: Vec<TableName>,
    /// The search path that the chain has put in the place of the session's.
    path: Option<Vec<String>>,
    /// Its owner runs [`View::inspect`] when a plan waits for that.
    inspects: bool,
}

impl View {
    pub fn new(shared: Arc<Catalog>) -> Self {
        Self { shared, ..Self::default() }
    }

    /// A view under which no plan is made until the chain's middlewares have been inspected.
    pub fn inspecting() -> Self {
        Self { inspects: true, ..Self::default() }
    }

    pub fn search_path(&self) -> Option<&[String]> {
        self.path.as_deref()
    }

    /// Resolves names by [`crate::Chain::search_path`], or with None by the session's own path again.
    pub fn set_search_path(&mut self, path: Option<Vec<String>>) {
        // The facts may have been read under the other path.
        if path.is_none() && self.path.is_some() {
            self.forget_facts();
        }
        self.path = path;
    }

    pub fn has_facts(&self) -> bool {
        self.facts.is_some()
    }

    pub fn set_facts(&mut self, facts: Facts) {
        if facts.temporary_schema().is_some() {
            self.own.get_or_insert_default();
        }
        self.facts = Some(facts);
    }

    /// The session's search path, role or settings may have changed.
    pub fn forget_facts(&mut self) {
        self.facts = None;
    }

    /// Forgets what only this session sees. With `all`, it shares nothing from here on.
    pub fn restart_own(&mut self, all: bool) {
        (self.own, self.all_own) = (
            (all || self.facts.as_ref().is_some_and(|facts| facts.temporary_schema().is_some())).then(Catalog::default),
            all,
        );
    }

    pub fn shares_nothing(&self) -> bool {
        self.all_own
    }

    /// An unknown table is looked up again for each statement.
    pub fn next_statement(&mut self) {
        self.absent.clear();
    }

    pub fn fact(&self, middleware: &str) -> Option<&Arc<str>> {
        self.facts.as_ref()?.facts.iter().find(|(name, _)| &**name == middleware).map(|(_, fact)| fact)
    }

    /// Writes what tells this view from others, and returns the version of what it shares.
    pub(crate) fn identify(&self, key: &mut Vec<u8>) -> Option<u64> {
        key.extend_from_slice(self.facts.as_ref()?.key.as_bytes());
        for schema in self.path.iter().flatten() {
            key.extend_from_slice(&[0, 1]);
            key.extend_from_slice(schema.as_bytes());
        }
        key.extend_from_slice(&self.own.as_ref().map_or(0, |own| own.version).to_le_bytes());
        Some(self.shared.version)
    }

    fn layer(&self, schema: &str) -> &Catalog {
        self.own.as_ref().filter(|_| self.all_own || schema.starts_with("pg_temp_")).unwrap_or(&self.shared)
    }

    /// The schemas in which a name is looked for.
    fn schemas<'a>(&'a self, schema: Option<&'a str>) -> Option<Vec<&'a str>> {
        let facts = self.facts.as_ref()?;
        Some(match schema {
            Some("pg_temp") => facts.temporary_schema().map(String::as_str).into_iter().collect(),
            Some(schema) => vec![schema],
            None if let Some(path) = &self.path => {
                let implicit = facts.temporary_schema().map(String::as_str).into_iter().chain(["pg_catalog"]);
                implicit.chain(path.iter().map(String::as_str)).collect()
            }
            None => facts.path.schemas().iter().map(String::as_str).collect(),
        })
    }

    /// Records a relation's details. They must be there before [`View::learn`] shows others the relation.
    pub fn learn_details(&self, relation: &Relation, details: Arc<Details>) {
        self.layer(&relation.schema).write().details.insert(relation.oid, details);
    }

    pub fn learn_survey(&self, survey: Survey, answer: Vec<(String, String)>) {
        self.layer("").write().surveys.insert(survey, answer.into());
    }

    pub(crate) fn surveyed(&self, survey: &Survey) -> Option<Pairs> {
        self.layer("").read().surveys.get(survey).cloned()
    }

    /// What [`View::inspect`] found, if it has run on this catalog.
    pub fn flaws(&self, link: &Link) -> Option<Arc<[Flaw]>> {
        if link.needs_inspection() { self.layer("").read().flaws.get(&link.id).cloned() } else { Some(Arc::default()) }
    }

    pub(crate) fn keep_flaws(&self, link: &Link, flaws: Arc<[Flaw]>) {
        self.layer("").write().flaws.insert(link.id, flaws);
    }

    /// Runs `work` on what has been read so far. Anything else looks absent.
    pub fn glance<T>(&self, work: impl FnOnce(&dyn Schema) -> T) -> T {
        work(&Reader::new(Some(self), &[]))
    }

    /// Records the answer to a lookup.
    pub fn learn(&mut self, wanted: &Wanted, found: &Found) {
        let each = |(schema, name): &(Option<String>, String), record: &mut dyn FnMut(&mut Known, Key)| {
            for schema in self.schemas(schema.as_deref()).unwrap_or_default() {
                record(&mut self.layer(schema).write(), (schema.to_owned(), name.clone()));
            }
        };
        let relations: HashMap<_, _> =
            found.relations.iter().map(|found| ((found.schema.clone(), found.name.clone()), found)).collect();
        for name in &wanted.relations {
            each(name, &mut |known, key| {
                drop(known.relations.insert(key.clone(), relations.get(&key).copied().cloned()))
            });
        }
        for name in &wanted.functions {
            each(name, &mut |known, key| {
                let overloads =
                    found.functions.iter().filter(|function| function.schema == key.0 && function.name == key.1);
                known.functions.insert(key.clone(), overloads.cloned().collect());
            });
        }
        let asked =
            wanted.relations.iter().map(|(schema, name)| TableName { schema: schema.clone(), name: name.clone() });
        let absent: Vec<_> = asked.filter(|name| self.find(name.schema.as_deref(), &name.name) == Some(None)).collect();
        self.absent.extend(absent);
    }

    /// None if that has not been read.
    fn find(&self, schema: Option<&str>, name: &str) -> Option<Option<Arc<Relation>>> {
        for schema in self.schemas(schema)? {
            let known = self.layer(schema).read();
            if let Some(relation) = known.relations.get(&(schema.to_owned(), name.to_owned()))? {
                return Some(Some(relation.clone()));
            }
        }
        Some(None)
    }

    fn overloads(&self, schema: Option<&str>, name: &str) -> Option<Vec<Arc<Function>>> {
        self.schemas(schema)?.into_iter().try_fold(Vec::new(), |mut all, schema| {
            let known = self.layer(schema).read();
            all.extend_from_slice(known.functions.get(&(schema.to_owned(), name.to_owned()))?);
            Some(all)
        })
    }

    /// Runs `work` on this view. If it asks for something that has not been read, its result is void.
    pub fn consult<T>(&self, work: impl FnOnce(&dyn Schema) -> T) -> Result<T, Wanted> {
        let reader = Reader::new(Some(self), &[]);
        let result = work(&reader);
        reader.unanswered().map_or(Ok(result), Err)
    }
}

/// A [`Schema`] that notes what one rewrite asked of a view. Without a view there is no catalog.
pub(crate) struct Reader<'a> {
    view: Option<&'a View>,
    kept_widths: &'a [(u32, i16)],
    wanted: RefCell<Option<Wanted>>,
    pub touched: Cell<bool>,
    /// A table that does not exist may do so a moment later.
    pub saw_absent: Cell<bool>,
    pub is_too_wide: Cell<bool>,
    pub widths: RefCell<Vec<(u32, i16)>>,
}

impl<'a> Reader<'a> {
    pub fn new(view: Option<&'a View>, kept_widths: &'a [(u32, i16)]) -> Self {
        Self {
            view,
            kept_widths,
            wanted: RefCell::default(),
            touched: Cell::default(),
            saw_absent: Cell::default(),
            is_too_wide: Cell::default(),
            widths: RefCell::default(),
        }
    }

    fn view(&self) -> Option<&'a View> {
        self.touched.set(true);
        self.view
    }

    fn want(&self, note: impl FnOnce(&mut Wanted)) {
        note(self.wanted.borrow_mut().get_or_insert_default());
    }

    pub fn unanswered(&self) -> Option<Wanted> {
        self.wanted.take()
    }

    pub fn is_answered(&self) -> bool {
        self.wanted.borrow().is_none()
    }

    pub fn fact(&self, middleware: &str) -> Option<&'a str> {
        let view = self.view()?;
        if !view.has_facts() {
            self.want(|_| {});
        }
        view.fact(middleware).map(|fact| &**fact)
    }

    /// None where faults are not enforced, or are not known yet.
    pub fn flaws(&self, link: &Link) -> Option<Arc<[Flaw]>> {
        let flaws = self.view().filter(|view| view.inspects)?.flaws(link);
        if flaws.is_none() {
            self.want(|_| {});
        }
        flaws
    }

    fn lookup(&self, schema: Option<&str>, name: &str, expected: bool) -> Option<Arc<Relation>> {
        let view = self.view()?;
        match view.find(schema, name) {
            Some(Some(relation)) => return Some(relation),
            Some(None) if !expected => {}
            Some(None)
                if view.absent.iter().any(|absent| absent.name == name && absent.schema.as_deref() == schema) =>
            {
                self.saw_absent.set(true);
            }
            _ => self.want(|wanted| wanted.relations.extend([(schema.map(str::to_owned), name.to_owned())])),
        }
        None
    }
}

impl Schema for Reader<'_> {
    fn relation(&self, schema: Option<&str>, name: &str) -> Option<Arc<Relation>> {
        self.lookup(schema, name, true)
    }

    fn has(&self, schema: &str, name: &str) -> bool {
        self.lookup(Some(schema), name, false).is_some()
    }

    fn details(&self, relation: &Relation) -> Arc<Details> {
        let known =
            self.view().and_then(|view| view.layer(&relation.schema).read().details.get(&relation.oid).cloned());
        known.unwrap_or_default()
    }

    fn functions(&self, schema: Option<&str>, name: &str) -> Vec<Arc<Function>> {
        let Some(view) = self.view() else { return Vec::new() };
        view.overloads(schema, name).unwrap_or_else(|| {
            self.want(|wanted| wanted.functions.extend([(schema.map(str::to_owned), name.to_owned())]));
            Vec::new()
        })
    }

    fn note_too_wide(&self) {
        self.is_too_wide.set(true);
    }

    fn is_unknown(&self) -> bool {
        self.view.is_none()
    }

    fn last_column(&self, relation: &Relation) -> i16 {
        let kept = self.kept_widths.iter().find(|(oid, _)| *oid == relation.oid).map(|(_, last)| *last);
        let width = (relation.oid, kept.or(relation.columns.last().map(|column| column.number)).unwrap_or(0));
        if !self.widths.borrow().contains(&width) {
            self.widths.borrow_mut().push(width);
        }
        width.1
    }
}
