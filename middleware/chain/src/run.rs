//! Runs a statement through a chain, and makes its plan.

use std::collections::{HashMap, HashSet};
use std::panic::{AssertUnwindSafe, catch_unwind};

use arelay_arel::{Expr, Kind, Names, Role, Statement, Strings, UnknownSchema, watch_literals};

use crate::catalog::Reader;
use crate::context::{Reads, UNDEFINED_TABLE};
use crate::effects::guard_computed_names;
use crate::inspection::refusal_for;
use crate::plan::Hook;
use crate::template::{Template, literal_of};
use crate::{Chain, Context, Effects, Finding, Holes, Link, Plan, Refusal, Scan, Source, Values, View, Wanted};

/// The largest statement that is parsed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limits {
    pub statement_bytes: usize,
    pub tokens: usize,
    pub nesting: usize,
}

impl Default for Limits {
    fn default() -> Self {
        Self { statement_bytes: 16 << 20, tokens: 1_000_000, nesting: 2_500 }
    }
}

/// A statement, and everything that its plan may depend on.
#[derive(Clone, Copy)]
pub struct Request<'a> {
    pub source: Source<'a>,
    pub chain: &'a Chain,
    pub values: &'a dyn Values,
    /// None where there is no catalog to read.
    pub view: Option<&'a View>,
    /// The [`Plan::widths`] that a prepared statement was first given.
    pub widths: &'a [(u32, i16)],
    pub limits: Limits,
}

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

/// A plan, and which of the request's values it holds for.
pub(crate) struct Made {
    pub plan: Plan,
    pub literals: Vec<usize>,
    pub keys: Vec<String>,
    pub reads_catalog: bool,
    pub cacheable: bool,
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

const INTERNAL: &str = "XX000";

struct Run<'a> {
    request: Request<'a>,
    reader: &'a Reader<'a>,
    plan: Plan,
    reads: Reads,
    pinned: Vec<bool>,
    steps: Option<Vec<Step>>,
}

impl<'a> Request<'a> {
    /// Whether the statement must be parsed.
    pub(crate) fn needs_tree(&self) -> bool {
        let concerned = |link: &Link| {
            (link.is_strict() && !self.source.is_session_control())
                || guarded(&link.name, || Ok(link.middleware.concerns(self.source))).unwrap_or(true)
        };
        !self.source.scan.is_empty() && (self.chain.running().iter().any(concerned) || Effects::need_tree(self.source))
    }

    fn start<'b>(&self, reader: &'b Reader<'b>) -> Run<'b>
    where
        'a: 'b,
    {
        let plan = Plan { effects: Effects::of_words(self.source), ..Plan::default() };
        Run {
            request: *self,
            reader,
            plan,
            reads: Reads::default(),
            pinned: vec![false; self.source.scan.literals.len()],
            steps: None,
        }
    }

    /// `parses` is [`Request::needs_tree`].
    pub(crate) fn make(&self, parses: bool) -> Result<Made, Wanted> {
        let reader = Reader::new(self.view, self.widths);
        let mut run = self.start(&reader);
        let mut parsed = true;
        if parses {
            match self.parse() {
                Ok(statement) => run.plan.refusal = guarded_run(|| run.statement(statement)).err(),
                // The server has the last word on text that no policy needs to read.
                Err(refusal) if refusal.code == "42601" && !self.chain.is_strict() => parsed = false,
                Err(refusal) => (run.plan.refusal, parsed) = (Some(refusal), false),
            }
        }
        if let Some(wanted) = reader.unanswered() {
            return Err(wanted);
        }
        let Run { mut plan, reads, pinned, .. } = run;
        plan.widths = reader.widths.take();
        let passing = plan.refusal.as_ref().is_some_and(|refusal| matches!(refusal.code, INTERNAL | "57014" | "53200"));
        let cacheable = parsed && !passing && !reads.whole_text && !reader.saw_absent.get();
        let literals = pinned.iter().enumerate().filter(|(_, pinned)| **pinned).map(|(index, _)| index).collect();
        Ok(Made { plan, literals, keys: reads.keys, reads_catalog: reader.touched.get(), cacheable })
    }

    /// The plan, without a cache.
    pub fn plan(&self) -> Result<Plan, Wanted> {
        self.make(self.needs_tree()).map(|made| made.plan)
    }

    /// The statement's tree, within the limits.
    pub fn parse(&self) -> Result<Statement, Refusal> {
        let (Source { sql, scan }, limits) = (self.source, self.limits);
        if sql.len() > limits.statement_bytes || scan.tokens > limits.tokens {
            return Err(limits.too_large());
        }
        let statement = Statement::parse_located(sql, scan.strings)?;
        if scan.tokens > limits.nesting && statement.nesting() > limits.nesting {
            let refusal =
                Refusal::new("54001", format!("the statement is nested more than {} levels deep", limits.nesting));
            return Err(refusal.hint("Flatten the statement, or raise nesting in [limits]."));
        }
        Ok(statement)
    }

    /// What each middleware does to the statement, or to the one inside `EXPLAIN (ARELAY)`.
    /// The first step is the statement itself.
    pub fn explain(&self) -> Result<Result<Vec<Step>, Refusal>, Wanted> {
        let reader = Reader::new(self.view, self.widths);
        let mut run = self.start(&reader);
        let result = self.parse().and_then(|statement| {
            let mut statement = statement.explained_with("arelay").unwrap_or(statement);
            let sql = Some(run.show(&statement)?);
            run.steps =
                Some(vec![Step { middleware: String::new(), shadow: false, sql, refusal: None, remarks: Vec::new() }]);
            // A refusal is one of the steps.
            let _ = run.chain(&mut statement);
            Ok(run.steps.take().unwrap_or_default())
        });
        reader.unanswered().map_or(Ok(result), Err)
    }
}

fn guarded_run(work: impl FnOnce() -> Result<(), Refusal>) -> Result<(), Refusal> {
    catch_unwind(AssertUnwindSafe(work))
        .unwrap_or_else(|_| Err(Refusal::new(INTERNAL, "arelay failed on this statement")))
}

impl Limits {
    pub fn too_large(&self) -> Refusal {
        let message = format!("the statement has more than {} bytes or {} tokens", self.statement_bytes, self.tokens);
        Refusal::new("54000", message).hint("Send values as parameters or with COPY, or raise the limit in [limits].")
    }
}

impl Run<'_> {
    fn statement(&mut self, mut statement: Statement) -> Result<(), Refusal> {
        let source = self.request.source;
        if statement.explained_with("arelay").is_some() {
            self.plan.effects = Effects { explains: true, ..Effects::default() };
            return Ok(());
        }
        // A literal that is no constant in the tree is syntax, as in `float(24)`.
        self.pinned.fill(true);
        self.pin(statement.constant_locations(), false);
        self.plan.cursor = statement.cursor();
        let (revision, verb) = (statement.revision(), statement.body().kind());
        let taken =
            if Effects::need_tree(source) { self.plan.effects.read(&statement, source.scan) } else { Vec::new() };
        let (result, read) = watch_literals(|| self.chain(&mut statement));
        self.pin(read.into_iter().chain(taken), true);
        result?;
        if self.plan.trims_result() && !source.is_query() && !source.starts_with(&["prepare", "explain"]) {
            return Err(Refusal::unsupported("a middleware hides a column, which it cannot do in COPY or a cursor"));
        }
        if self.request.chain.is_strict() && source.may_mention("set_config") {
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
        let typed = if self.plan.slots.is_empty() { HashSet::new() } else { typed_slots(&statement) };
        let printed = statement.print(source.scan.strings).map_err(|error| blame(error.into()))?;
        let template = Template::new(printed, source, &mut self.pinned, &typed);
        self.plan.template =
            Some(template.ok_or_else(|| blame(Refusal::unsupported("a context value cannot stand there")))?);
        Ok(())
    }

    fn pin(&mut self, locations: impl IntoIterator<Item = i32>, pinned: bool) {
        for literal in locations.into_iter().filter_map(|location| literal_of(self.request.source, location)) {
            self.pinned.get_mut(literal).into_iter().for_each(|flag| *flag = pinned);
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
        let mut context = Context { source, values, reader, chain, link, index, plan, reads, pristine };
        let result = guarded(&link.name, || match faulty {
            Some(refusal) => Err(refusal),
            None if concerned => link.middleware.rewrite(tree, &mut context),
            None => Ok(()),
        });
        let changed = before != (tree.revision(), plan.hints.len(), plan.hidden.len());
        if let Some((_, plan)) = &mut trial {
            self.plan.slots = std::mem::take(&mut plan.slots);
            self.plan.remarks.append(&mut plan.remarks);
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
        let sql = shown.ok().flatten().filter(|_| refusal.is_none());
        self.steps.get_or_insert_default().push(Step {
            middleware: link.name.to_string(),
            shadow: link.shadow,
            sql,
            refusal,
            remarks,
        });
    }

    /// The tree as SQL, with its context values.
    fn show(&self, statement: &Statement) -> Result<String, Refusal> {
        let source = self.request.source;
        let printed = statement.clone().print(source.scan.strings)?;
        let template = Template::new(printed, source, &mut self.pinned.clone(), &HashSet::new());
        let mut sql = String::new();
        template
            .iter()
            .for_each(|template| template.render(&self.plan, source, self.request.values, Holes::Constants, &mut sql));
        Ok(sql)
    }
}

/// The slots that stand only in casts and beside operators, where a parameter gets a type as a constant does.
fn typed_slots(statement: &Statement) -> HashSet<usize> {
    let mut slots = HashMap::new();
    for hole in statement.query().filter(|node| node.location() < -1).all() {
        let typed = hole.parent().is_some_and(|parent| matches!(parent.kind(), Kind::Cast | Kind::Operator));
        if let Some(slot) = Expr::hole_at(hole.location()) {
            *slots.entry(slot).or_insert(true) &= typed;
        }
    }
    slots.into_iter().filter(|(_, typed)| *typed).map(|(slot, _)| slot).collect()
}

impl Chain {
    /// One statement's SQL after this chain, with no catalog and no cache. It suits a middleware's unit tests.
    pub fn rewrite(&self, sql: &str, context: &[(&str, &str)]) -> Result<String, Refusal> {
        let (scan, values) = (Scan::of(sql, Strings::Standard), context.to_vec());
        let source = Source { sql, scan: &scan };
        let request =
            Request { source, chain: self, values: &values, view: None, widths: &[], limits: Limits::default() };
        let plan = request.plan().map_err(|_| Refusal::unsupported("there is no catalog"))?;
        let mut out = String::new();
        plan.render(source, &values, Holes::Constants, &mut out);
        plan.refusal.clone().or_else(|| plan.missing(self, &values)).map_or(Ok(out), Err)
    }
}
