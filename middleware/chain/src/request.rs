//! A statement that is to be planned: parsing within the limits, with its lists folded where that serves.

use arelay_arel::lists::{self, Property};
use arelay_arel::{Dialect, Statement, Strings};

use crate::budget::Share;
use crate::catalog::Reader;
use crate::run::{INTERNAL, Run};
use crate::side_effects::SideEffects;
use crate::{
    Chain, Effects, Holes, Link, Plan, Refusal, Scan, Source, Step, Values, View, Wanted, blocking, guarded, sqlstate,
};

/// Up to this size, parsing takes about a millisecond and a few megabytes, so it needs no thread and no share.
const QUICK_BYTES: usize = 4 << 10;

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

impl Limits {
    pub fn too_large(&self) -> Refusal {
        let message = format!("the statement has more than {} bytes or {} tokens", self.statement_bytes, self.tokens);
        Refusal::new(sqlstate::PROGRAM_LIMIT_EXCEEDED, message)
            .hint("Send values as parameters or with COPY, or raise the limit in [limits].")
    }
}

/// A plan, and which of the request's values it holds for.
#[derive(Default)]
pub(crate) struct Made {
    pub plan: Plan,
    pub literals: Vec<usize>,
    pub keys: Vec<String>,
    pub properties: Vec<(usize, Property)>,
    pub reads_catalog: bool,
    pub cacheable: bool,
}

/// Runs work that parses the statement as it was scanned, with room for that and without holding others up.
fn with_room<T>(source: Source, is_slow: bool, work: impl FnOnce() -> Result<T, Refusal>) -> Result<T, Refusal> {
    if source.sql.len() <= QUICK_BYTES && !is_slow {
        return work();
    }
    let in_lists: usize = source.scan.lists.all().iter().map(|list| list.text.len()).sum();
    blocking(|| {
        let _share = Share::take(source.scan.tokens, source.sql.len() - in_lists)?;
        work()
    })
}

/// The tree of a statement as it was scanned. Where its lists cannot be folded after all, that is noted as a look.
pub(crate) fn parse_as_scanned(Source { sql, scan }: Source) -> Result<Statement, Refusal> {
    if scan.lists.is_empty() {
        return Ok(Statement::parse_located(sql, scan.strings)?);
    }
    let skeleton = scan.lists.skeleton(sql);
    Statement::parse_folded(&skeleton.sql, scan.strings, |offset| skeleton.original_offset(offset)).ok_or_else(|| {
        lists::note_look();
        Refusal::new(INTERNAL, "the statement's lists cannot be folded")
    })
}

fn may_differ_by_server(source: Source) -> bool {
    !source.takes_no_snapshot() && source.tokens_outside_lists().any(|token| Dialect::matters_for(token, source.sql))
}

/// As [`parse_as_scanned`], with the words read as the server reads them.
fn parse_for_server(source: Source, reader: &Reader) -> Result<Statement, Refusal> {
    if !may_differ_by_server(source) {
        return parse_as_scanned(source);
    }
    let respelled = reader.dialect().respell(source.sql, source.tokens_outside_lists())?;
    let mut statement = parse_as_scanned(Source { sql: respelled.sql(), ..source })?;
    respelled.restore(&mut statement);
    Ok(statement)
}

/// The first syntax error in a text of any number of statements, as far as those are within the limits.
pub fn check_syntax(sql: &str, strings: Strings, limits: Limits) -> Result<(), Refusal> {
    let (mut scan, mut start) = (Scan::default(), 0);
    while start < sql.len() {
        let end = start + scan.read(&sql[start..], strings, limits.tokens);
        let source = Source { sql: &sql[start..end], scan: &scan };
        let parse = |source| with_room(source, false, || parse_as_scanned(source));
        if !scan.is_empty()
            && !may_differ_by_server(source)
            && let Err(mut refusal) = parse(source).or_else(|_| parse(source.unfolded()))
            && refusal.code == sqlstate::SYNTAX_ERROR
        {
            refusal.position = refusal.position.map(|position| position + sql[..start].chars().count());
            return Err(refusal);
        }
        start = end;
    }
    Ok(())
}

impl Request<'_> {
    pub(crate) fn unfolded(&self) -> Self {
        Self { source: self.source.unfolded(), ..*self }
    }

    /// Whether the statement must be parsed.
    fn needs_tree(&self) -> bool {
        let concerned = |link: &Link| {
            (link.is_strict() && !self.source.is_session_control())
                || guarded(&link.name, || Ok(link.middleware.concerns(self.source))).unwrap_or(true)
        };
        !self.source.scan.is_empty() && (self.chain.running().iter().any(concerned) || Effects::need_tree(self.source))
    }

    pub(crate) fn reports_side_effects(&self) -> bool {
        self.view.is_some_and(View::reports_side_effects)
    }

    /// A query of the proxy's would take the transaction's snapshot, which some statements must leave untaken.
    fn reader(&self) -> Reader<'_> {
        let view = if self.is_kept_from_catalog() { None } else { self.view };
        Reader::new(view, self.widths)
    }

    pub(crate) fn is_kept_from_catalog(&self) -> bool {
        self.view.is_some() && self.source.takes_no_snapshot()
    }

    fn with_tree<T>(&self, reader: &Reader, work: impl FnOnce(Statement) -> T) -> Result<T, Refusal> {
        self.check_size()?;
        let is_slow = self.chain.running().iter().any(|link| link.traits.slow);
        with_room(self.source, is_slow, || self.parse_within_limits(reader).map(work))
    }

    /// The plan may only say that it needs the items of the statement's lists.
    pub(crate) fn make(&self) -> Result<Made, Wanted> {
        let reader = self.reader();
        let mut run = Run::new(*self, &reader);
        let (parsed, looks) = lists::watch(self.source.scan.lists.counts().collect(), || {
            if self.needs_tree() {
                return self.with_tree(&reader, |statement| run.plan_for(statement));
            }
            if self.reports_side_effects() && SideEffects::need_tree(self.source) {
                // One that cannot be read is taken to leave anything.
                let _ = self.with_tree(&reader, |statement| run.plan_for(statement));
            }
            Ok(())
        });
        if let Some(wanted) = reader.unanswered() {
            return Err(wanted);
        }
        let mut made = run.finish();
        if looks.needs_items {
            let plan = Plan { needs_items: true, ..Plan::default() };
            made = Made { plan, cacheable: !reader.saw_absent.get(), ..Made::default() };
        } else if let Err(refusal) = parsed {
            made.cacheable = false;
            // The server has the last word on text that no policy needs to read.
            if refusal.code != sqlstate::SYNTAX_ERROR || self.chain.is_strict() {
                made.plan.refusal = Some(refusal);
            }
        }
        Ok(Made { properties: looks.questions, ..made })
    }

    /// The plan, without a cache.
    pub fn plan(&self) -> Result<Plan, Wanted> {
        let plan = self.make()?.plan;
        if plan.needs_items { self.unfolded().make().map(|made| made.plan) } else { Ok(plan) }
    }

    /// The statement's tree, within the limits.
    pub fn parse(&self) -> Result<Statement, Refusal> {
        let whole = self.unfolded();
        whole.check_size()?;
        whole.parse_within_limits(&self.reader())
    }

    pub(crate) fn is_within_limits(&self) -> bool {
        let Source { sql, scan } = self.source;
        sql.len() <= self.limits.statement_bytes && scan.tokens + scan.listed <= self.limits.tokens
    }

    fn check_size(&self) -> Result<(), Refusal> {
        if self.is_within_limits() { Ok(()) } else { Err(self.limits.too_large()) }
    }

    fn parse_within_limits(&self, reader: &Reader) -> Result<Statement, Refusal> {
        let (statement, most) = (parse_for_server(self.source, reader)?, self.limits.nesting);
        if self.source.scan.tokens > most && lists::ignoring(|| statement.nesting()) > most {
            let refusal = Refusal::new(
                sqlstate::STATEMENT_TOO_COMPLEX,
                format!("the statement is nested more than {most} levels deep"),
            );
            return Err(refusal.hint("Flatten the statement, or raise nesting in [limits]."));
        }
        Ok(statement)
    }

    /// What each middleware does to the statement, or to the one inside `EXPLAIN (ARELAY)`.
    /// The first step is the statement itself.
    pub fn explain(&self) -> Result<Result<Vec<Step>, Refusal>, Wanted> {
        let reader = self.reader();
        let (steps, looks) = lists::watch(self.source.scan.lists.counts().collect(), || {
            self.with_tree(&reader, |statement| Run::new(*self, &reader).explain(statement))?
        });
        match reader.unanswered() {
            Some(wanted) => Err(wanted),
            None if looks.needs_items => self.unfolded().explain(),
            None => Ok(steps),
        }
    }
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
