//! Tells the metrics, the page and the traces of each execution. It knows nothing of sockets.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use arelay_arel::{Command, Lexer};
use arelay_chain::host::{Plan, READ_ONLY_KEYS, Scan, comment_pairs};
use arelay_chain::{Parameter, Refusal, Source, Values};

use super::note::{Backend, Expect};
use super::state::{Bound, SessionState};
use super::statements::Run;
use crate::insight::{self, Finding, Insight, Outline, Parent, Repeats, Span, Verdict, Within, without_values};

/// A longer value of the chosen key is cut.
const LONGEST_TENANT: usize = 128;
const TRACEPARENT: &str = "traceparent";

/// An execution that is under way.
pub struct Sample {
    outline: Arc<Outline>,
    started: Instant,
    tenant: Option<Arc<str>>,
    parent: Option<Parent>,
    /// Those that have changed it. Only a trace needs them.
    middlewares: Vec<Arc<str>>,
    /// False for a later fetch from a portal.
    is_call: bool,
    repeats: Option<(Within, u32)>,
}

/// How an execution has ended.
#[derive(Clone, Copy)]
pub enum End<'a> {
    Rows(u64),
    /// The server was not asked.
    Hit(u64),
    Error(&'a str),
}

pub struct Recorder {
    insight: Arc<Insight>,
    tenant: Option<Arc<str>>,
    repeats: Repeats,
    last_end: Option<Instant>,
    /// Grows with each query of a middleware's.
    own_queries: u64,
}

impl Recorder {
    pub fn new(insight: Arc<Insight>) -> Self {
        Self { insight, tenant: None, repeats: Repeats::default(), last_end: None, own_queries: 0 }
    }

    pub fn insight(&self) -> &Insight {
        &self.insight
    }

    pub fn note_own_query(&mut self) {
        self.own_queries += 1;
    }

    pub fn own_queries(&self) -> u64 {
        self.own_queries
    }

    pub fn count_refusal(&self, state: &SessionState, refusal: &Refusal) {
        let link = state.config().links.iter().find(|link| refusal.middleware.as_deref() == Some(&link.name));
        link.map_or(&self.insight.metrics().own_refusals, |link| &link.counters.refusals).fetch_add(1, Relaxed);
    }

    #[inline]
    fn is_on(&self, state: &SessionState) -> bool {
        state.config().page.is_some() || self.insight.tracer().is_some()
    }

    /// The parent that the comments of a statement name.
    #[inline]
    pub fn commented_parent(&self, state: &SessionState, source: Source) -> Option<Parent> {
        if !self.is_on(state) {
            return None;
        }
        let mut pairs = source.comments().filter(|comment| comment.contains(TRACEPARENT)).flat_map(comment_pairs);
        pairs.find(|(key, _)| *key == TRACEPARENT).and_then(|(_, value)| Parent::parse(&value))
    }

    /// For an execution that is about to be sent or answered.
    #[inline]
    pub fn start(&mut self, state: &SessionState, run: Run, bound: Bound) -> Option<Box<Sample>> {
        (self.is_on(state) && !run.source.scan.is_empty()).then(|| self.start_call(state, run, bound))
    }

    /// For a later Execute of a portal.
    pub fn start_fetch(&mut self, state: &SessionState, run: Run) -> Option<Box<Sample>> {
        state.config().page.as_ref()?;
        let mut sample = self.sample_of(state, run.source, run.comment, None);
        sample.is_call = false;
        Some(sample)
    }

    fn sample_of(
        &mut self,
        state: &SessionState,
        source: Source,
        comment: &[(String, String)],
        parent: Option<Parent>,
    ) -> Box<Sample> {
        let page = state.config().page.as_ref();
        Box::new(Sample {
            outline: self.insight.outline_of(source),
            started: Instant::now(),
            tenant: page.and_then(|page| self.shared_tenant(state.scope(comment).get(&page.key))),
            parent: parent.or_else(|| Parent::parse(state.scope(&[]).get(TRACEPARENT)?)),
            middlewares: Vec::new(),
            is_call: true,
            repeats: None,
        })
    }

    fn shared_tenant(&mut self, value: Option<&str>) -> Option<Arc<str>> {
        let value = value.map(|value| &value[..value.floor_char_boundary(LONGEST_TENANT)]);
        if self.tenant.as_deref() != value {
            self.tenant = value.map(Arc::from);
        }
        self.tenant.clone()
    }

    fn start_call(&mut self, state: &SessionState, run: Run, bound: Bound) -> Box<Sample> {
        let mut sample = self.sample_of(state, run.source, run.comment, bound.parent);
        let is_in_block = state.assumed().is_in_clients_block();
        sample.repeats = self.count_repeats(&sample, run.plan.effects.command.as_ref(), is_in_block);
        for finding in &run.plan.findings {
            let Some(link) = run.chain.running().get(finding.link) else { continue };
            if link.shadow {
                let refusal = run.plan.shadow_refusal(finding, run.chain, &state.scope(run.comment));
                let verdict = if refusal.is_some() { Verdict::WouldRefuse } else { Verdict::WouldChange };
                let code = refusal.as_ref().map_or("", |refusal| refusal.code);
                let finding = Finding { verdict, middleware: Some(link.name.clone()), code };
                self.add_finding(state, &sample.outline, finding, refusal.as_ref(), Some((run, bound)));
            } else if self.insight.tracer().is_some() {
                sample.middlewares.push(link.name.clone());
            }
        }
        sample
    }

    fn count_repeats(
        &mut self,
        sample: &Sample,
        command: Option<&Command>,
        is_in_block: bool,
    ) -> Option<(Within, u32)> {
        if matches!(command, Some(Command::Begin { .. } | Command::Commit { .. } | Command::Rollback { .. })) {
            self.repeats.restart();
        }
        let within = if is_in_block { Within::Transaction } else { Within::Burst };
        // Each trace is a request of its own, however closely they follow each other.
        let counts = sample.outline.has_tables && (is_in_block || sample.parent.is_none());
        counts.then(|| (within, self.repeats.count(sample.outline.id, sample.started, is_in_block)))
    }

    /// In a pipeline, an execution's time starts when the one before it has ended.
    fn time_of(&mut self, sample: &Sample, now: Instant) -> Duration {
        let started = self.last_end.replace(now).map_or(sample.started, |last| last.max(sample.started));
        now.saturating_duration_since(started)
    }

    pub fn end(&mut self, state: &SessionState, backend: &mut Backend, sample: &Sample, plan: Option<&Plan>, end: End) {
        let ended = Instant::now();
        let time = self.time_of(sample, ended);
        let (rows, error) = match end {
            End::Rows(rows) | End::Hit(rows) => (rows, None),
            End::Error(code) => (0, Some(code)),
        };
        let is_hit = matches!(end, End::Hit(_));
        if state.config().page.is_some() {
            self.insight.stats().add(&insight::Run {
                outline: &sample.outline,
                steps: plan.map(Plan::steps),
                tenant: sample.tenant.as_ref(),
                ended,
                time,
                rows,
                is_call: sample.is_call,
                has_failed: error.is_some(),
                is_hit,
                repeats: sample.repeats,
                trace: sample.parent.map(|parent| parent.trace),
            });
        }
        if sample.is_call
            && let Some(tracer) = self.insight.tracer()
        {
            let connection_wait = backend.take_wait();
            tracer.export(&Span {
                outline: &sample.outline,
                parent: sample.parent,
                // The wait may have been for a look at the catalog, before the sample started.
                time: time.max(connection_wait.unwrap_or_default()),
                database: state.identity().database(),
                host: backend.host(),
                error,
                middlewares: &sample.middlewares,
                connection_wait,
                is_hit,
            });
        }
    }

    pub fn add_refusal(
        &mut self,
        state: &SessionState,
        backend: &mut Backend,
        run: Run,
        bound: Bound,
        refusal: &Refusal,
    ) {
        if !self.is_on(state) {
            return;
        }
        let mut sample = self.sample_of(state, run.source, run.comment, bound.parent);
        let finding = refused(refusal);
        sample.middlewares.extend(finding.middleware.clone());
        self.add_finding(state, &sample.outline, finding, Some(refusal), Some((run, bound)));
        self.end(state, backend, &sample, Some(run.plan), End::Error(refusal.code));
    }

    /// `dropped` starts with the message that has failed. `raised` is a refusal that the server has made for a middleware.
    pub fn add_error(
        &mut self,
        state: &SessionState,
        backend: &mut Backend,
        dropped: &mut [Expect],
        code: &str,
        raised: Option<&Refusal>,
    ) {
        let Some(failed) = dropped.first().map(|failed| &failed.note) else { return };
        if !self.is_on(state) || failed.refusal().is_some() {
            return;
        }
        let (plan, text) = (failed.plan_at_fault().cloned(), failed.text.clone());
        // An error in a Parse or a Bind is that of the Execute which follows, if that has been sent.
        let is_its_own =
            |expect: &&mut Expect| expect.note.plan.as_ref().zip(plan.as_ref()).is_some_and(|(a, b)| Arc::ptr_eq(a, b));
        let sample = dropped.iter_mut().filter(is_its_own).find_map(|expect| expect.note.sample.take()).or_else(|| {
            let text = text?;
            let source = Source { sql: &text.original, scan: &Scan::of(&text.original, text.strings) };
            Some(self.sample_of(state, source, &[], self.commented_parent(state, source)))
        });
        let Some(sample) = sample else { return };
        if let Some(refusal) = raised {
            self.add_finding(state, &sample.outline, refused(refusal), raised, None);
        }
        self.end(state, backend, &sample, plan.as_deref(), End::Error(code));
    }

    fn add_finding(
        &self,
        state: &SessionState,
        outline: &Arc<Outline>,
        finding: Finding,
        refusal: Option<&Refusal>,
        statement: Option<(Run, Bound)>,
    ) {
        if state.config().page.is_none() || self.insight.stats().findings().count(outline, &finding) {
            return;
        }
        let reason =
            refusal.map(|refusal| without_values(refusal, values_of(state, statement).iter())).unwrap_or_default();
        self.insight.stats().findings().insert(outline, finding, reason);
    }
}

fn refused(refusal: &Refusal) -> Finding {
    Finding { verdict: Verdict::Refused, middleware: refusal.middleware.as_deref().map(Arc::from), code: refusal.code }
}

/// All that a middleware could repeat in a refusal, and that the page must not show.
fn values_of(state: &SessionState, statement: Option<(Run, Bound)>) -> Vec<String> {
    let scope = state.scope(statement.map_or(&[], |(run, _)| run.comment));
    let own = scope.pairs().unwrap_or_default().into_iter().filter(|(key, _)| !READ_ONLY_KEYS.contains(key));
    let mut values: Vec<_> = own.map(|(_, value)| value.to_owned()).collect();
    if let Some((Run { source, .. }, bound)) = statement {
        let constants = Lexer::new(source.sql, source.scan.strings()).filter(|token| token.is_constant());
        values.extend(constants.map(|token| token.text(source.sql)).chain(source.comments()).map(str::to_owned));
        let text = |parameter: &Parameter| Some(String::from_utf8_lossy(parameter.value.as_ref()?).into_owned());
        values.extend(bound.parameters.unwrap_or_default().iter().filter_map(text));
    }
    values
}
