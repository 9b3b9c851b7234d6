//! Runs a statement through a chain, and makes its plan.

use std::collections::{HashMap, HashSet};
use std::panic::{AssertUnwindSafe, catch_unwind};

use arelay_arel::{Expr, Kind, Names, Role, Statement, UnknownSchema, lists, watch_literals};

use crate::catalog::Reader;
use crate::context::{Reads, UNDEFINED_TABLE};
use crate::effects::guard_computed_names;
use crate::extension::Extension;
use crate::inspection::refusal_for;
use crate::outline::{OutlinedStep, outline};
use crate::plan::Hook;
use crate::reach::Reach;
use crate::refusal::readable;
use crate::request::Made;
use crate::side_effects::SideEffects;
use crate::template::{Template, literal_of};
use crate::{Context, Effects, Finding, Holes, Link, Plan, Refusal, Request, Source, View, sqlstate};

/// What one middleware did, for `explain`.
pub struct Step {
    pub middleware: String,
    pub shadow: bool,
    /// The statement after it, if it changed that.
    pub sql: Option<String>,
    pub refusal: Option<Refusal>,
    pub remarks: Vec<String>,
}

impl Step {
    pub fn outcome(&self) -> &'static str {
        match (&self.refusal, &self.sql, self.shadow) {
            _ if self.middleware.is_empty() => "received",
            (Some(_), _, false) => "refused",
            (Some(_), _, true) => "would refuse",
            (None, Some(_), false) => "changed",
            (None, Some(_), true) => "would change",
            (None, None, _) => "unchanged",
        }
    }
}

/// Runs a middleware's code. A panic in it fails one statement and nothing else.
pub fn guarded<T>(name: &str, work: impl FnOnce() -> Result<T, Refusal>) -> Result<T, Refusal> {
    let failed =
        |_| Err(Refusal::new(INTERNAL, "the middleware failed unexpectedly").hint("The proxy's log has the details."));
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(failed).map_err(|refusal| match refusal.code {
        UNDEFINED_TABLE => refusal,
        _ => refusal.by(name),
    })
}

pub(crate) const INTERNAL: &str = sqlstate::INTERNAL_ERROR;

/// These are taken for the built-in ones without a look at the catalog.
const EVERYDAY_FUNCTIONS: [&str; 10] =
    ["count", "sum", "min", "max", "now", "lower", "nextval", "set_config", "current_setting", "version"];

/// A longer statement is not printed once more for each middleware.
const LONGEST_OUTLINED: usize = 256 << 10;

pub(crate) struct Run<'a> {
    request: Request<'a>,
    reader: &'a Reader<'a>,
    plan: Plan,
    reads: Reads,
    pinned: Vec<bool>,
    steps: Option<Vec<Step>>,
    /// The statement after each link that has changed it, if the plan is to have those.
    changes: Option<Vec<(usize, Statement)>>,
}

impl<'a> Run<'a> {
    pub fn new(request: Request<'a>, reader: &'a Reader<'a>) -> Self {
        let scan = request.source.scan;
        let mut plan =
            Plan { effects: Effects::of_words(request.source), is_folded: !scan.lists.is_empty(), ..Plan::default() };
        if request.reports_side_effects() {
            // Until its tree has been read.
            let unread =
                if SideEffects::need_tree(request.source) { SideEffects::UNSEEN_CODE } else { SideEffects::empty() };
            plan.side_effects = SideEffects::of_words(request.source) | unread;
        }
        let keeps_steps = request.view.is_some_and(View::keeps_steps) && request.source.sql.len() <= LONGEST_OUTLINED;
        let pinned = vec![false; scan.literals.len()];
        Self {
            request,
            reader,
            plan,
            reads: Reads::default(),
            pinned,
            steps: None,
            changes: keeps_steps.then(Vec::new),
        }
    }

    pub fn plan_for(&mut self, statement: Statement) {
        let result = catch_unwind(AssertUnwindSafe(|| self.statement(statement)));
        self.plan.refusal =
            result.unwrap_or_else(|_| Err(Refusal::new(INTERNAL, "arelay failed on this statement"))).err();
    }

    pub fn finish(self) -> Made {
        let Self { mut plan, reads, pinned, reader, .. } = self;
        plan.widths = reader.widths.take();
        plan.basis = reader.take_basis();
        let may_pass = plan.refusal.as_ref().is_some_and(|refusal| {
            matches!(refusal.code, INTERNAL | sqlstate::QUERY_CANCELED | sqlstate::OUT_OF_MEMORY)
        });
        Made {
            plan,
            literals: pinned.iter().enumerate().filter(|(_, pinned)| **pinned).map(|(index, _)| index).collect(),
            keys: reads.keys,
            properties: Vec::new(),
            reads_catalog: reader.touched.get(),
            cacheable: !may_pass && !reads.whole_text && !reader.saw_absent.get(),
        }
    }

    pub fn explain(mut self, statement: Statement) -> Result<Vec<Step>, Refusal> {
        let mut statement = statement.explained_with("arelay").unwrap_or(statement);
        let sql = Some(self.show(&statement)?);
        self.steps =
            Some(vec![Step { middleware: String::new(), shadow: false, sql, refusal: None, remarks: Vec::new() }]);
        // A refusal is one of the steps.
        let _ = self.chain(&mut statement);
        Ok(self.steps.unwrap_or_default())
    }

    fn statement(&mut self, mut statement: Statement) -> Result<(), Refusal> {
        let source = self.request.source;
        if statement.explained_with("arelay").is_some() {
            self.plan.effects = Effects { explains: true, ..Effects::default() };
            return Ok(());
        }
        // A literal that is no constant in the tree is syntax, as in `float(24)`.
        self.pinned.fill(true);
        self.pin(lists::ignoring(|| statement.constant_locations()), false);
        self.plan.cursor = statement.cursor();
        let (revision, verb) = (statement.revision(), statement.body().kind());
        // How often a setting is set can depend on how many rows a list has.
        let may_set = source.may_mention("set_config");
        if may_set {
            lists::note_look();
        }
        let taken =
            if Effects::need_tree(source) { self.plan.effects.read(&statement, source.scan) } else { Vec::new() };
        let original = self.changes.is_some().then(|| statement.clone());
        let (result, read) = watch_literals(|| self.chain(&mut statement));
        self.pin(read.into_iter().chain(taken), true);
        if let Some(original) = original {
            self.outline_changes(&original);
        }
        result?;
        if lists::has_looked() {
            return Ok(());
        }
        self.plan.effects.opaque |= self.may_change_session(&statement);
        if self.request.reports_side_effects() && SideEffects::need_tree(source) {
            let reach = Reach::of(&statement, source, self.plan.effects.assignments.len(), self.reader);
            self.plan.side_effects =
                SideEffects::of_words(source) | SideEffects::of_effects(&self.plan.effects) | reach.side_effects;
            self.plan.named_settings = reach.named_settings.into_iter().collect();
        }
        if self.plan.trims_result() && !source.is_query() && !source.starts_with(&["prepare", "explain"]) {
            return Err(Refusal::unsupported("a middleware hides a column, which it cannot do in COPY or a cursor"));
        }
        if self.request.chain.is_strict() && may_set {
            guard_computed_names(&mut statement)?;
        }
        if (statement.revision() == revision && self.plan.hints.is_empty()) || !self.reader.is_answered() {
            return Ok(());
        }
        if !source.is_query() && !statement.body().kind().is_query() {
            self.pinned.fill(true);
        }
        self.plan.tag = match verb {
            _ if verb == statement.body().kind() || source.starts_with(&["explain", "copy"]) => None,
            Kind::Insert => Some("INSERT 0"),
            Kind::Update => Some("UPDATE"),
            Kind::Delete => Some("DELETE"),
            Kind::Merge => Some("MERGE"),
            _ => None,
        };
        let last = self
            .plan
            .findings
            .iter()
            .rev()
            .filter_map(|finding| self.request.chain.running().get(finding.link))
            .find(|link| !link.shadow);
        let blame = |refusal: Refusal| last.iter().fold(refusal, |refusal, link| refusal.by(&link.name));
        let typed =
            if self.plan.slots.is_empty() { HashSet::new() } else { lists::ignoring(|| typed_slots(&statement)) };
        self.plan.template = Some(template(statement, source, &mut self.pinned, &typed).map_err(blame)?);
        Ok(())
    }

    /// Whether it calls a function after which names may mean other tables.
    fn may_change_session(&self, statement: &Statement) -> bool {
        if !self.request.source.is_query() || !(self.request.chain.is_strict() || self.reader.touched.get()) {
            return false;
        }
        let mut may_change = false;
        lists::ignoring(|| {
            statement.query().kind(Kind::Function).for_each(|call| {
                let name = call.name().unwrap_or_default();
                if call.schema() != Some("pg_catalog") && !EVERYDAY_FUNCTIONS.contains(&name) {
                    // It asks about all of them, so that one lookup is enough.
                    may_change |= self.reader.may_change_session(call.schema(), name);
                }
            });
        });
        may_change
    }

    fn pin(&mut self, locations: impl IntoIterator<Item = i32>, pinned: bool) {
        for literal in locations.into_iter().filter_map(|location| literal_of(self.request.source, location)) {
            if let Some(flag) = self.pinned.get_mut(literal) {
                *flag = pinned;
            }
        }
    }

    fn chain(&mut self, statement: &mut Statement) -> Result<(), Refusal> {
        let (links, first) = (self.request.chain.running(), statement.revision());
        // From here on no middleware brings in a table, so any of them can go first.
        let bringers = links.iter().rposition(|link| link.traits.brings_tables).map_or(0, |last| last + 1);
        let filters =
            links.iter().skip(bringers).position(|link| link.traits.filters).map_or(links.len(), |at| bringers + at);
        for index in 0..filters {
            self.link(index, statement, first)?;
        }
        let adds_writes = |index: &usize| {
            let link = &links[*index];
            !link.shadow && link.middleware.adds_writes(statement)
        };
        let (early, late): (Vec<_>, Vec<_>) = (filters..links.len()).partition(adds_writes);
        early.into_iter().chain(late).try_for_each(|index| self.link(index, statement, first))
    }

    /// Runs one middleware. `first` is the statement's revision as the client sent it.
    fn link(&mut self, index: usize, statement: &mut Statement, first: u64) -> Result<(), Refusal> {
        let Request { source, chain, values, .. } = self.request;
        let link = &chain.running()[index];
        // The run is made again with the whole lists.
        if lists::has_looked() {
            return Ok(());
        }
        let pristine = statement.revision() == first;
        let concerned = !pristine || guarded(&link.name, || Ok(link.middleware.concerns(source)))?;
        let faulty = self.fault_of(link, statement);
        let mut trial = link.shadow.then(|| {
            let plan = Plan { slots: self.plan.slots.clone(), written: self.plan.written.clone(), ..Plan::default() };
            (statement.clone(), plan)
        });
        let (tree, plan) = trial.as_mut().map_or((&mut *statement, &mut self.plan), |(tree, plan)| (tree, plan));
        let before = (tree.revision(), plan.hints.len(), plan.hidden.len());
        let (reader, reads) = (self.reader, &mut self.reads);
        let is_kept_from_catalog = self.request.is_kept_from_catalog();
        let mut context =
            Context { source, values, reader, chain, link, index, plan, reads, pristine, is_kept_from_catalog };
        let across = link.middleware.extension().and_then(Extension::across_key);
        if let Some(reason) = across.and_then(|(_, key)| if concerned { context.get(key) } else { None }) {
            context.explain(format!("stands aside: {reason}"));
            if !source.is_query() || lists::ignoring(|| tree.query().kind(Kind::Table).exists()) {
                context.plan.reasons.push((index, reason));
            }
            if self.steps.is_some() {
                self.record(link, index, None, None);
            }
            return Ok(());
        }
        let result = guarded(&link.name, || match faulty {
            Some(refusal) => Err(refusal),
            None if concerned => link.middleware.rewrite(tree, &mut context),
            None => Ok(()),
        });
        let result = if self.reader.is_too_wide.take() { Err(too_wide()) } else { result };
        let changed = before != (tree.revision(), plan.hints.len(), plan.hidden.len());
        if let Some((_, plan)) = &mut trial {
            self.plan.slots = std::mem::take(&mut plan.slots);
            self.plan.remarks.append(&mut plan.remarks);
            // Others rely on it to see each write, in shadow too.
            if link.traits.stays {
                self.plan.hooks.extend(plan.hooks.drain(..).filter(|hook| !hook.answers));
            }
        }
        if changed && !link.shadow {
            // What a cache would answer is the statement as it saw it.
            let is_outdated =
                |hook: &Hook| hook.answers && hook.link < index && chain.running()[hook.link].traits.comes_last;
            self.plan.hooks.retain(|hook| !is_outdated(hook));
        }
        if changed || (link.shadow && result.is_err()) {
            self.plan.findings.push(Finding { link: index, refusal: result.clone().err() });
        }
        if changed
            && result.is_ok()
            && let Some(changes) = &mut self.changes
        {
            changes.push((index, trial.as_ref().map_or(&*statement, |(tree, _)| tree).clone()));
        }
        if self.steps.is_some() {
            let tree = trial.as_ref().map_or(&*statement, |(tree, _)| tree);
            self.record(link, index, (changed && result.is_ok()).then_some(tree), result.clone().err());
        }
        if link.shadow { Ok(()) } else { result }
    }

    /// The refusal for a statement that a fault in the middleware's options leaves unprotected.
    fn fault_of(&self, link: &Link, statement: &Statement) -> Option<Refusal> {
        // Without a table there is no need to read the catalog, which would take a snapshot.
        let uses_table = || match self.request.source.is_query() {
            true => statement.query().kind(Kind::Table).exists(),
            false => {
                let names = Names::of_tables(statement, &UnknownSchema);
                names.tables.iter().any(|table| !matches!(table.role, Role::Create | Role::Other))
            }
        };
        if !link.needs_inspection() || link.left_out || !uses_table() {
            return None;
        }
        refusal_for(&self.reader.flaws(link)?, link, statement, self.reader)
    }

    fn record(&mut self, link: &Link, index: usize, changed: Option<&Statement>, refusal: Option<Refusal>) {
        let shown = changed.map(|statement| self.show(statement).map_err(|refusal| refusal.by(&link.name))).transpose();
        let missing = self.plan.missing_for(self.request.chain, self.request.values, |link| link == index);
        let refusal = refusal.or(missing).or(shown.clone().err());
        let remarks =
            self.plan.remarks.iter().filter(|(link, _)| *link == index).map(|(_, remark)| remark.clone()).collect();
        let sql = if refusal.is_none() { shown.ok().flatten() } else { None };
        self.steps.get_or_insert_default().push(Step {
            middleware: link.name.to_string(),
            shadow: link.shadow,
            sql,
            refusal,
            remarks,
        });
    }

    fn outline_changes(&mut self, original: &Statement) {
        let changes = self.changes.take().unwrap_or_default();
        if changes.is_empty() || lists::has_looked() || !self.reader.is_answered() {
            return;
        }
        let step = |link: Option<&Link>, statement| {
            let sql = outline(&readable(&self.show(statement).ok()?), self.request.source.scan.strings);
            let (middleware, shadow) = link.map(|link| (link.name.clone(), link.shadow)).unwrap_or_default();
            Some(OutlinedStep { middleware, shadow, sql })
        };
        let later = changes.iter().map(|(index, statement)| step(self.request.chain.running().get(*index), statement));
        self.plan.steps = [step(None, original)].into_iter().chain(later).collect::<Option<_>>().unwrap_or_default();
    }

    /// The tree as SQL, with its context values.
    fn show(&self, statement: &Statement) -> Result<String, Refusal> {
        let source = self.request.source;
        let mut sql = String::new();
        let template = template(statement.clone(), source, &mut self.pinned.clone(), &HashSet::new())?;
        template.render(&self.plan, source, self.request.values, Holes::Constants, &mut sql);
        Ok(sql)
    }
}

fn too_wide() -> Refusal {
    Refusal::new(sqlstate::TOO_MANY_COLUMNS, "the statement's queries have too many columns")
        .hint("A select list can have at most 1664 entries.")
}

/// See [`Template::new`].
fn template(
    statement: Statement,
    source: Source,
    pinned: &mut [bool],
    typed: &HashSet<usize>,
) -> Result<Template, Refusal> {
    let made = lists::ignoring(|| statement.print(source.scan.strings)).map_err(Refusal::from).and_then(|printed| {
        Template::new(printed, source, pinned, typed)
            .ok_or_else(|| Refusal::unsupported("a context value cannot stand there"))
    });
    // A stand-in may be what is in the way.
    made.inspect_err(|_| lists::note_look())
}

/// The slots that stand only in casts and beside operators, where a parameter gets a type as a constant does.
fn typed_slots(statement: &Statement) -> HashSet<usize> {
    let mut slots = HashMap::new();
    statement.query().for_each(|node| {
        if let Some(slot) = Expr::hole_at(node.location()) {
            *slots.entry(slot).or_insert(true) &= matches!(node.parent_kind(), Some(Kind::Cast | Kind::Operator));
        }
    });
    slots.into_iter().filter(|(_, typed)| *typed).map(|(slot, _)| slot).collect()
}
