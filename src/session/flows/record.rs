//! Tells the page and the side_effects of each execution.

use std::sync::Arc;
use std::time::Instant;

use arelay_arel::Lexer;
use arelay_chain::host::{Plan, READ_ONLY_KEYS, Scan, comment_pairs};
use arelay_chain::{Parameter, Refusal, Source, Values};

use crate::insight::{self, Finding, Outline, Parent, Span, Verdict, without_values};
use crate::session::Session;
use crate::session::expect::Expect;
use crate::session::recorder::Sample;
use crate::session::state::Bound;
use crate::session::statements::Run;

const TRACEPARENT: &str = "traceparent";

/// How an execution has ended.
#[derive(Clone, Copy)]
pub enum End<'a> {
    Rows(u64),
    /// The server was not asked.
    Hit(u64),
    Error(&'a str),
}

/// The count in a command's tag.
pub fn rows_in(tag: &str) -> u64 {
    tag.rsplit(' ').next().and_then(|count| count.parse().ok()).unwrap_or(0)
}

impl Session {
    #[inline]
    pub(super) fn is_recorded(&self) -> bool {
        self.state.config().page.is_some() || self.proxy.insight.tracer().is_some()
    }

    /// The parent that the comments of a statement name.
    #[inline]
    pub(super) fn commented_parent(&self, source: Source) -> Option<Parent> {
        let comments = source.comments().filter(|comment| self.is_recorded() && comment.contains(TRACEPARENT));
        comments
            .flat_map(comment_pairs)
            .find(|(key, _)| *key == TRACEPARENT)
            .and_then(|(_, value)| Parent::parse(&value))
    }

    fn sample_of(&mut self, source: Source, comment: &[(String, String)], parent: Option<Parent>) -> Box<Sample> {
        let page = self.state.config().page.as_ref();
        Box::new(Sample {
            outline: self.proxy.insight.outline_of(source),
            started: Instant::now(),
            tenant: page.and_then(|page| self.recorder.tenant(self.state.scope(comment).get(&page.key))),
            parent: parent.or_else(|| Parent::parse(self.state.scope(&[]).get(TRACEPARENT)?)),
            middlewares: Vec::new(),
            is_call: true,
            repeats: None,
        })
    }

    /// For an execution that is about to be sent or answered.
    #[inline]
    pub(super) fn start_sample(&mut self, run: Run, bound: Bound) -> Option<Box<Sample>> {
        (self.is_recorded() && !run.source.scan.is_empty()).then(|| self.new_sample(run, bound))
    }

    fn new_sample(&mut self, run: Run, bound: Bound) -> Box<Sample> {
        let mut sample = self.sample_of(run.source, run.comment, bound.parent);
        let is_in_block = self.state.assumed().is_in_clients_block();
        sample.repeats = self.recorder.count_repeats(&sample, run.plan.effects.command.as_ref(), is_in_block);
        for finding in &run.plan.findings {
            let Some(link) = run.chain.running().get(finding.link) else { continue };
            if link.shadow {
                let refusal = run.plan.shadow_refusal(finding, run.chain, &self.state.scope(run.comment));
                let verdict = if refusal.is_some() { Verdict::WouldRefuse } else { Verdict::WouldChange };
                self.record_finding(
                    &sample.outline,
                    verdict,
                    Some(link.name.clone()),
                    refusal.as_ref(),
                    Some((run, bound)),
                );
            } else if self.proxy.insight.tracer().is_some() {
                sample.middlewares.push(link.name.clone());
            }
        }
        sample
    }

    /// For a later Execute of a portal.
    pub(super) fn start_fetch(&mut self, run: Run) -> Option<Box<Sample>> {
        self.state.config().page.as_ref()?;
        let mut sample = self.sample_of(run.source, run.comment, None);
        sample.is_call = false;
        Some(sample)
    }

    pub(super) fn record(&mut self, sample: &Sample, plan: Option<&Plan>, end: End) {
        let (ended, insight) = (Instant::now(), &self.proxy.insight);
        let time = self.recorder.end(sample, ended);
        let (rows, error) = match end {
            End::Rows(rows) | End::Hit(rows) => (rows, None),
            End::Error(code) => (0, Some(code)),
        };
        let is_hit = matches!(end, End::Hit(_));
        if self.state.config().page.is_some() {
            insight.stats().add(&insight::Run {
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
        if let Some(tracer) = insight.tracer().filter(|_tracer| sample.is_call) {
            let pool_wait = self.lease.as_ref().map(|_lease| self.recorder.take_pool_wait());
            tracer.export(&Span {
                outline: &sample.outline,
                parent: sample.parent,
                // The wait may have been for a look at the catalog, before the sample started.
                time: time.max(pool_wait.unwrap_or_default()),
                database: self.state.identity().database(),
                host: self.server.host(),
                error,
                middlewares: &sample.middlewares,
                pool_wait,
                is_hit,
            });
        }
    }

    pub(super) fn record_refusal(&mut self, run: Run, bound: Bound, refusal: &Refusal) {
        if !self.is_recorded() {
            return;
        }
        let mut sample = self.sample_of(run.source, run.comment, bound.parent);
        let middleware = refusal.middleware.as_deref().map(Arc::from);
        sample.middlewares.extend(middleware.clone());
        self.record_finding(&sample.outline, Verdict::Refused, middleware, Some(refusal), Some((run, bound)));
        self.record(&sample, Some(run.plan), End::Error(refusal.code));
    }

    /// `dropped` starts with the message that has failed. `raised` is a refusal that the server has made for a middleware.
    pub(super) fn record_error(&mut self, dropped: &mut [Expect], code: &str, raised: Option<&Refusal>) {
        let Some(failed) = dropped.first().filter(|failed| self.is_recorded() && failed.refusal().is_none()) else {
            return;
        };
        let (plan, text) = (failed.plan_at_fault().cloned(), failed.text.clone());
        // An error in a Parse or a Bind is that of the Execute which follows, if that has been sent.
        let is_its_own =
            |expect: &&mut Expect| expect.plan.as_ref().zip(plan.as_ref()).is_some_and(|(a, b)| Arc::ptr_eq(a, b));
        let sample = dropped.iter_mut().filter(is_its_own).find_map(|expect| expect.sample.take()).or_else(|| {
            let text = text?;
            let source = Source { sql: &text.original, scan: &Scan::of(&text.original, text.strings) };
            Some(self.sample_of(source, &[], self.commented_parent(source)))
        });
        let Some(sample) = sample else { return };
        if let Some(refusal) = raised {
            self.record_finding(
                &sample.outline,
                Verdict::Refused,
                refusal.middleware.as_deref().map(Arc::from),
                raised,
                None,
            );
        }
        self.record(&sample, plan.as_deref(), End::Error(code));
    }

    fn record_finding(
        &self,
        outline: &Arc<Outline>,
        verdict: Verdict,
        middleware: Option<Arc<str>>,
        refusal: Option<&Refusal>,
        statement: Option<(Run, Bound)>,
    ) {
        let finding = Finding { verdict, middleware, code: refusal.map_or("", |refusal| refusal.code) };
        if self.state.config().page.is_none() || self.proxy.insight.stats().findings().count(outline, &finding) {
            return;
        }
        let reason =
            refusal.map(|refusal| without_values(refusal, self.values_of(statement).iter())).unwrap_or_default();
        self.proxy.insight.stats().findings().insert(outline, finding, reason);
    }

    /// All that a middleware could repeat in a refusal, and that the page must not show.
    fn values_of(&self, statement: Option<(Run, Bound)>) -> Vec<String> {
        let scope = self.state.scope(statement.map_or(&[], |(run, _)| run.comment));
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
}
