//! The catalog as one session sees it: through its search path, with its temporary tables and its uncommitted DDL.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use arelay_arel::{Dialect, Schema, SearchPath, TableName};

use super::{
    Basis, Catalog, Checksummed, Code, Found, Inspected, Mark, Meaning, Moment, Name, Namespace, Reader, Sweep, Wanted,
};
use crate::inspection::Pairs;
use crate::{Flaw, Link, NameSearch};

/// After an error, a plan with more names than this has them checked, and not read again.
const MOST_READ_AGAIN: usize = 100;

/// What a session's names depend on: its search path, and each middleware's [`crate::extension::Extension::fact`].
#[derive(Clone)]
pub struct SessionInfo {
    path: SearchPath,
    facts: Vec<(Arc<str>, Arc<str>)>,
    key: String,
    dialect: Dialect,
    may_read_roles: bool,
    read: Moment,
}

impl SessionInfo {
    pub fn new(path: SearchPath, facts: Vec<(Arc<str>, Arc<str>)>) -> Self {
        let texts = facts.iter().flat_map(|(name, fact)| [&**name, &**fact]);
        let key = path.schemas().iter().map(String::as_str).chain([""]).chain(texts).collect::<Vec<_>>().join("\0");
        Self { path, facts, key, dialect: Dialect::default(), may_read_roles: false, read: Moment::now() }
    }

    /// `read` is when they were asked for.
    pub fn with_server(self, dialect: Dialect, may_read_roles: bool, read: Moment) -> Self {
        Self { dialect, may_read_roles, read, ..self }
    }

    fn temporary_schema(&self) -> Option<&String> {
        self.path.schemas().iter().find(|schema| schema.starts_with("pg_temp_"))
    }
}

/// How far a plan can be trusted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    Fresh,
    /// It may be used, and should be checked soon.
    Due,
    /// It must be checked first.
    Stale,
    /// It must be made again.
    Void,
}

#[derive(Default)]
pub struct View {
    pub shared: Arc<Catalog>,
    /// For temporary tables, and for everything while the session has DDL that others cannot see.
    own: Option<Box<Catalog>>,
    all_own: bool,
    session_info: Option<SessionInfo>,
    /// The tables that the server has just said it does not have.
    absent: Vec<TableName>,
    /// The search path that the chain has put in the place of the session's.
    path: Option<Vec<String>>,
    /// Its owner runs [`View::inspect`] when a plan waits for that.
    inspects: bool,
    reports_side_effects: bool,
    keeps_steps: bool,
    demands: Demands,
    /// The session may have changed something that only it sees.
    invalidated: Moment,
    /// What the open transaction has checked as far as its snapshot lets it. It has those tables locked since.
    excused: HashMap<Name, Arc<Mark>>,
}

/// What the statement at hand asks of the catalog. They stay fixed while it is planned, so that planning ends even
/// while DDL goes on.
#[derive(Default)]
struct Demands {
    started: Moment,
    /// Names that were confirmed before these moments are stale and due, and worth adding to a check.
    stale: Moment,
    due: Moment,
    recent: Moment,
    /// Session info, searches and inspections must be no older.
    changed: Moment,
}

/// The session's side.
impl View {
    pub fn new(shared: Arc<Catalog>) -> Self {
        Self { shared, ..Self::default() }
    }

    /// A view under which no plan is made until the chain's middlewares have been inspected.
    pub fn inspecting() -> Self {
        Self { inspects: true, ..Self::default() }
    }

    /// Has each plan say what its statement may leave on its connection.
    pub fn report_side_effects(&mut self) {
        self.reports_side_effects = true;
    }

    pub(crate) fn reports_side_effects(&self) -> bool {
        self.reports_side_effects
    }

    /// Has each plan say what each middleware did.
    pub fn keep_steps(&mut self, keeps_steps: bool) {
        self.keeps_steps = keeps_steps;
    }

    pub(crate) fn keeps_steps(&self) -> bool {
        self.keeps_steps
    }

    /// Its session info, if that holds for any session with the same role and settings.
    pub fn plain_session_info(&self) -> Option<&SessionInfo> {
        if self.path.is_none() && self.own.is_none() { self.session_info.as_ref() } else { None }
    }

    pub fn search_path(&self) -> Option<&[String]> {
        self.path.as_deref()
    }

    /// Resolves names by [`crate::Chain::search_path`], or with None by the session's own path again.
    pub fn set_search_path(&mut self, path: Option<Vec<String>>) {
        // The session info may have been read under the other path.
        if path.is_none() && self.path.is_some() {
            self.forget_session_info();
        }
        self.path = path;
    }

    pub fn has_session_info(&self) -> bool {
        self.session_info.is_some()
    }

    pub fn has_temporary_schema(&self) -> bool {
        self.session_info.as_ref().is_some_and(|info| info.temporary_schema().is_some())
    }

    pub fn may_read_roles(&self) -> bool {
        self.session_info.as_ref().is_some_and(|info| info.may_read_roles)
    }

    /// Call it before the session info is set.
    pub fn use_catalog(&mut self, shared: Arc<Catalog>) {
        if !Arc::ptr_eq(&self.shared, &shared) {
            self.demands.stale = self.demands.stale.max(shared.invalidated.get());
            self.demands.due = self.demands.due.max(self.demands.stale);
            self.demands.changed = shared.changed();
            self.shared = shared;
        }
    }

    pub fn set_session_info(&mut self, info: SessionInfo) {
        if info.temporary_schema().is_some() {
            self.own.get_or_insert_default();
        }
        self.session_info = Some(info);
    }

    /// The session's search path, role or settings may have changed.
    pub fn forget_session_info(&mut self) {
        self.session_info = None;
    }

    /// Forgets what only this session sees. With `all`, it shares nothing from here on.
    pub fn restart_own(&mut self, all: bool) {
        self.own = (all || self.has_temporary_schema()).then(Box::default);
        self.all_own = all;
    }

    pub fn shares_nothing(&self) -> bool {
        self.all_own
    }

    /// An unknown table is looked up again for each statement.
    pub fn next_statement(&mut self) {
        self.absent.clear();
    }

    pub fn fact(&self, middleware: &str) -> Option<&Arc<str>> {
        self.session_info.as_ref()?.facts.iter().find(|(name, _)| &**name == middleware).map(|(_, fact)| fact)
    }

    pub(super) fn dialect(&self) -> Option<Dialect> {
        self.session_info.as_ref().map(|info| info.dialect)
    }

    pub(super) fn inspects(&self) -> bool {
        self.inspects
    }

    /// Writes what tells this view from others, and returns the version of what it shares.
    pub(crate) fn identify(&self, key: &mut Vec<u8>) -> Option<u64> {
        key.extend_from_slice(self.session_info.as_ref()?.key.as_bytes());
        for schema in self.path.iter().flatten() {
            key.extend_from_slice(&[0, 1]);
            key.extend_from_slice(schema.as_bytes());
        }
        key.extend_from_slice(&self.own.as_ref().map_or(0, |own| own.id).to_le_bytes());
        key.extend_from_slice(&self.shared.id.to_le_bytes());
        Some(self.layer("").faults_version.load(Relaxed))
    }

    /// The catalog that has this schema's names. That of `""` has what belongs to none.
    pub fn layer(&self, schema: &str) -> &Catalog {
        match &self.own {
            Some(own) if self.all_own || schema.starts_with("pg_temp_") => own,
            _ => &self.shared,
        }
    }

    /// The schemas in which a name is looked for.
    pub(super) fn schemas<'a>(&'a self, schema: Option<&'a str>) -> Option<Vec<&'a str>> {
        let info = self.session_info.as_ref()?;
        Some(match schema {
            Some("pg_temp") => info.temporary_schema().map(String::as_str).into_iter().collect(),
            Some(schema) => vec![schema],
            None if let Some(path) = &self.path => {
                let implicit = info.temporary_schema().map(String::as_str).into_iter().chain(["pg_catalog"]);
                implicit.chain(path.iter().map(String::as_str)).collect()
            }
            None => info.path.schemas().iter().map(String::as_str).collect(),
        })
    }

    /// Runs `work` on what has been read so far. Anything else looks absent.
    pub fn glance<T>(&self, work: impl FnOnce(&dyn Schema) -> T) -> T {
        work(&Reader::glancing(self))
    }

    /// Runs `work` on this view. If it asks for something that has not been read, its result is void.
    pub fn consult<T>(&self, work: impl FnOnce(&dyn Schema) -> T) -> Result<T, Wanted> {
        let reader = Reader::new(Some(self), &[]);
        let result = work(&reader);
        reader.unanswered().map_or(Ok(result), Err)
    }
}

/// Learning.
impl View {
    /// Records the answer to a lookup, without details and checksums.
    pub fn learn(&mut self, wanted: &Wanted, found: &Found) {
        let mut meanings = HashMap::<Name, Checksummed>::new();
        for relation in &found.relations {
            let name = Name::new(Namespace::Relations, &relation.schema, &relation.name);
            meanings.entry(name).or_default().meaning = Meaning::Relation(relation.clone(), Arc::default());
        }
        for function in &found.functions {
            let same = found
                .functions
                .iter()
                .filter(|other| (&other.schema, &other.name) == (&function.schema, &function.name));
            let name = Name::new(Namespace::Functions, &function.schema, &function.name);
            meanings.entry(name).or_default().meaning =
                Meaning::Functions { overloads: same.cloned().collect(), may_change_session: false };
        }
        self.learn_with_checksums(wanted, &meanings, Moment::now());
    }

    /// Records the answer to a lookup, and says whether it shows a change. A wanted name that is not among those
    /// `found` stands for nothing.
    pub fn learn_with_checksums(&mut self, wanted: &Wanted, found: &HashMap<Name, Checksummed>, as_of: Moment) -> bool {
        let mut has_changed = false;
        for (namespace, names) in [(Namespace::Relations, &wanted.relations), (Namespace::Functions, &wanted.functions)]
        {
            for (written, name) in names {
                let Some(schemas) = self.schemas(written.as_deref()) else { return false };
                let mut is_absent = namespace == Namespace::Relations;
                for schema in schemas {
                    let name = Name::new(namespace, schema, name);
                    let checksummed = found.get(&name).cloned().unwrap_or_default();
                    is_absent &= checksummed.meaning == Meaning::Nothing;
                    has_changed |= self.layer(schema).learn(name, checksummed, None, as_of);
                }
                if is_absent {
                    self.absent.push(TableName { schema: written.clone(), name: name.clone() });
                }
            }
        }
        has_changed
    }

    /// True if it shows a change.
    pub fn learn_code(&self, code: Code, checksum: Option<i64>, as_of: Moment) -> bool {
        let checksummed = Checksummed { meaning: Meaning::Nothing, checksum };
        self.layer("").learn(Name::of_code(), checksummed, Some(Arc::new(code)), as_of)
    }

    /// None if it has not been read.
    pub fn code(&self) -> Option<(Arc<Code>, Arc<Mark>)> {
        let known = self.layer("").read();
        let entry = known.entries.get(&Name::of_code())?;
        Some((entry.code.clone()?, entry.mark.clone()))
    }

    pub(super) fn was_just_absent(&self, schema: Option<&str>, name: &str) -> bool {
        self.absent.iter().any(|absent| absent.name == name && absent.schema.as_deref() == schema)
    }

    /// None if the name has not been read.
    pub(super) fn entry(&self, name: &Name) -> Option<(Meaning, Arc<Mark>)> {
        let known = self.layer(&name.schema).read();
        known.entries.get(name).map(|entry| (entry.checksummed.meaning.clone(), entry.mark.clone()))
    }

    /// None if the mark is outdated.
    pub fn current_meaning(&self, mark: &Mark) -> Option<Meaning> {
        if mark.is_outdated() { None } else { self.entry(mark.name()).map(|(meaning, _)| meaning) }
    }

    pub fn learn_search(&self, search: NameSearch, answer: Vec<(String, String)>, asked: Moment) {
        let searches = &mut self.layer("").write().searches;
        if searches.get(&search).is_none_or(|(_, other)| *other <= asked) {
            searches.insert(search, (answer.into(), asked));
        }
    }

    pub(crate) fn search_result(&self, search: &NameSearch) -> Option<Pairs> {
        let known = self.layer("").read();
        known.searches.get(search).filter(|(_, asked)| *asked >= self.demands.changed).map(|(pairs, _)| pairs.clone())
    }

    /// What [`View::inspect`] found, if it has run since the last change.
    pub fn flaws(&self, link: &Link) -> Option<Arc<[Flaw]>> {
        if !link.needs_inspection() {
            return Some(Arc::default());
        }
        let known = self.layer("").read();
        let inspected = known.inspections.get(&link.id).filter(|inspected| inspected.at >= self.demands.changed)?;
        Some(inspected.flaws.clone())
    }

    pub(crate) fn keep_flaws(&self, link: &Link, flaws: Arc<[Flaw]>, basis: Basis) {
        self.layer("").keep_inspection(link.id, Inspected { flaws, basis, at: self.demands.changed });
    }
}

/// Staying current. A view whose owner never calls [`View::demand`] trusts all that it has read.
impl View {
    /// For the statement at hand, no change that is older than `delay` may go unseen.
    #[inline]
    pub fn demand(&mut self, delay: Duration) {
        let (now, quarter) = (Moment::now(), delay / 4);
        let invalidated = self.invalidated.max(self.shared.invalidated.get());
        // The statement has yet to reach the server, so it keeps a margin.
        let stale = now.minus(delay - delay / 8).max(invalidated);
        self.demands.started = now;
        self.demands.stale = stale;
        self.demands.due = now.minus(2 * quarter).max(stale);
        self.demands.recent = now.minus(quarter).max(stale);
    }

    /// Takes note of the changes that the catalog has learned of. True if the session info is older, and so forgotten.
    #[inline]
    pub fn catch_up(&mut self) -> bool {
        let changed = self.shared.changed.get().max(self.own.as_ref().map_or(Moment::default(), |own| own.changed()));
        self.demands.changed = changed;
        self.session_info.take_if(|info| info.read < changed).is_some()
    }

    /// Code that the proxy cannot see has run in the session.
    pub fn invalidate_own(&mut self) {
        self.invalidated = Moment::now();
    }

    #[inline]
    fn marked(&self) -> Moment {
        self.shared.marked.get().max(self.own.as_ref().map_or(Moment::default(), |own| own.marked.get()))
    }

    #[inline]
    fn confirmed(&self, basis: &Basis) -> Option<Moment> {
        basis.confirmed(self.marked(), self.demands.due)
    }

    /// See [`crate::Execution::confirmed`].
    pub fn confirmed_with_session_info(&self, basis: &Basis, enough: Moment) -> Option<Moment> {
        Some(basis.confirmed(self.marked(), enough)?.min(self.session_info.as_ref()?.read))
    }

    #[inline]
    pub(crate) fn holds(&self, basis: &Basis) -> bool {
        basis.marks().is_empty() || self.confirmed(basis).is_some()
    }

    #[inline]
    pub fn standing(&self, basis: &Basis) -> Standing {
        if basis.marks().is_empty() {
            return Standing::Fresh;
        }
        match self.confirmed(basis) {
            None => Standing::Void,
            Some(confirmed) if confirmed >= self.demands.due && !basis.has_shadow() => Standing::Fresh,
            Some(_) => self.standing_of_each(basis),
        }
    }

    fn standing_of_each(&self, basis: &Basis) -> Standing {
        let stale = if basis.has_shadow() { self.demands.started } else { self.demands.stale };
        let is_excused = |mark: &Arc<Mark>| self.excused.get(mark.name()).is_some_and(|other| Arc::ptr_eq(mark, other));
        match basis.marks().iter().filter(|mark| !is_excused(mark)).map(|mark| mark.confirmed.get()).min() {
            Some(confirmed) if confirmed < stale => Standing::Stale,
            Some(confirmed) if confirmed < self.demands.due => Standing::Due,
            _ => Standing::Fresh,
        }
    }

    /// True for one session at a time, which then checks early, so that the others need not wait.
    pub fn claims_check(&self) -> bool {
        self.shared.claimed.get() < self.demands.recent
            && self.shared.claimed.advance(self.demands.started) < self.demands.recent
    }

    /// What to check along with the names that a statement needs.
    pub fn sweep(&self) -> Sweep {
        self.layer("").sweep(self.demands.recent, self.demands.due)
    }

    /// True if the checksum shows a change.
    pub fn confirm(&self, mark: &Arc<Mark>, checksum: Option<i64>, as_of: Moment) -> bool {
        self.layer(&mark.name().schema).confirm(mark, checksum, as_of)
    }

    /// The transaction's snapshot is older than the statement demands, and no further check can change that.
    pub fn excuse(&mut self, mark: Arc<Mark>) {
        self.excused.insert(mark.name().clone(), mark);
    }

    #[inline]
    pub fn end_transaction(&mut self) {
        if !self.excused.is_empty() {
            self.excused = HashMap::new();
        }
    }

    /// A statement has failed as it would if its plan were out of date.
    pub fn suspect(&self, basis: &Basis) {
        for mark in basis.marks() {
            self.layer(&mark.name().schema).suspect(mark, basis.marks().len() <= MOST_READ_AGAIN);
        }
    }
}
