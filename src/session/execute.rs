//! One execution of a statement, in either protocol.

use std::borrow::Cow;
use std::sync::{Arc, Mutex};

use arelay_arel::Command;
use arelay_chain::host::Plan;
use arelay_chain::{Action, Answer, Chain, Execution, Parameter, Refusal, Source};

use super::expect::{Expect, Kind, Mode};
use super::ledger::{Original, Prepared, Served};
use super::scope::Scope;
use super::watch::{Observers, Watch};
use super::{Flow, Session, Stop, malformed};
use crate::lock;
use crate::protocol::encoding::Encoding;
use crate::protocol::frontend::{self, Bind};
use crate::protocol::{self, Reader};

/// A statement that is about to run.
#[derive(Clone, Copy)]
pub struct Run<'a> {
    pub source: Source<'a>,
    pub sql: &'a str,
    pub plan: &'a Arc<Plan>,
    pub chain: &'a Chain,
    pub comment: &'a [(String, String)],
    /// It is a PREPARE itself, and not the execution of what one prepared.
    pub prepares: bool,
}

impl<'a> Run<'a> {
    pub fn of(served: &'a Served, prepares: bool) -> Self {
        Self {
            source: served.original.source(),
            sql: served.sql(),
            plan: &served.plan,
            chain: &served.chain,
            comment: &served.comment,
            prepares,
        }
    }

    pub fn ends_transaction(&self) -> bool {
        matches!(self.plan.effects.command, Some(Command::Commit { .. } | Command::Rollback { .. }))
    }
}

/// What an execution was bound with.
#[derive(Clone, Copy, Default)]
pub struct Bound<'a> {
    pub parameters: Option<&'a [Parameter<'a>]>,
    pub formats: &'a [i16],
}

pub enum Decision {
    /// Send it, with this to do for its reply. True if that must come before anything else is sent.
    Send(Expect, bool),
    Answer(Box<(Answer, Watch)>),
}

impl Session {
    /// What [`Session::decide`] comes to for most statements: they are only counted and sent.
    #[inline]
    pub(super) fn decide_quickly(&mut self, run: &Run, kind: Kind) -> Option<Decision> {
        let (plan, scope) = (run.plan, self.scope(run.comment));
        let lacks_context = || kind == Kind::Piece && plan.missing(run.chain, &scope).is_some();
        if !plan.is_plain() || run.chain.sees_everything() || lacks_context() {
            return None;
        }
        plan.count(run.chain, run.source, &scope);
        self.reading.stale |= run.chain.is_strict();
        let expect = Expect { plan: Some(plan.clone()), tag: plan.tag, ..Expect::new(kind, Mode::Visible) };
        Some(Decision::Send(expect, false))
    }

    /// Takes a statement through the execution stage, and assumes its effects if it is to be sent.
    pub(super) async fn decide(&mut self, run: Run<'_>, bound: Bound<'_>, kind: Kind) -> Flow<Decision> {
        let defines = run.prepares && matches!(run.plan.effects.command, Some(Command::Prepare(_)));
        let scope = self.scope(run.comment);
        let refusal = run
            .plan
            .refusal()
            .cloned()
            .or_else(|| run.plan.missing(run.chain, &scope).filter(|_| !defines && kind == Kind::Piece));
        let mut intent = refusal
            .map_or_else(|| self.intent(&run, bound.parameters), Err)
            .map_err(|refusal| self.refused(run, refusal))?;
        if !defines {
            run.plan.count(run.chain, run.source, &self.scope(run.comment));
        }
        if matches!(run.plan.effects.command, Some(Command::Commit { .. })) && !self.transaction.participants.is_empty()
        {
            Box::pin(self.before_commit()).await?;
        }
        let mut expect = Expect::new(kind, Mode::Visible);
        let mut waits = run.plan.effects.copies;
        if !run.plan.copy_fills().is_empty() {
            expect.rare().fillers = self.fillers(run);
        }
        if !defines
            && (run.plan.has_hooks()
                || run.chain.sees_everything()
                || run.plan.trims_result()
                || !intent.captures.is_empty())
        {
            let (observers, answer) = Box::pin(self.ask_middlewares(run, bound)).await?;
            let shows_rows = run.source.is_query() || run.source.starts_with(&["prepare", "fetch", "show", "explain"]);
            let watch = Watch::new(run.plan, observers, std::mem::take(&mut intent.captures), shows_rows);
            if let Some(answer) = answer {
                return Ok(Decision::Answer(Box::new((answer, watch))));
            }
            waits |= watch.must_finish_first();
            expect.rare().watch = Some(Arc::new(Mutex::new(watch)));
        }
        if run.ends_transaction() && !self.transaction.participants.is_empty() {
            (waits, expect.rare().held) = (true, true);
        }
        if kind == Kind::Piece {
            self.add_path_change(run);
        }
        self.assume(&run, intent, &mut expect);
        if let Some(Command::Prepare(name)) = run.plan.effects.command.as_ref().filter(|_| defines) {
            let original = Arc::new(Original { sql: run.source.sql.into(), scan: run.source.scan.clone() });
            let served = super::prepare::served(original, run, run.sql.to_owned(), None);
            expect
                .rare()
                .undo
                .push(self.ledger.put(name, Prepared::new(served, Arc::default(), true, 0, self.batches.0)));
            self.unsettled = true;
        }
        (expect.plan, expect.tag) = (Some(run.plan.clone()), run.plan.tag);
        Ok(Decision::Send(expect, waits))
    }

    fn execution<T>(
        &mut self,
        run: Run,
        bound: Bound,
        refusal: Option<&Refusal>,
        link: usize,
        work: impl FnOnce(&mut Execution) -> T,
    ) -> T {
        let settings = &self.assumed;
        self.transaction.is_block = settings.in_block && !settings.hidden;
        self.transaction.is_special = settings.failed || settings.isolated || self.view.shares_nothing();
        let (values, Run { source, sql, plan, chain, .. }) =
            (&Scope { who: &self.who, settings, comment: run.comment }, run);
        let (transaction, view, Bound { parameters, formats }) = (&mut self.transaction, &self.view, bound);
        work(&mut Execution { source, sql, parameters, formats, refusal, transaction, plan, values, view, chain, link })
    }

    async fn ask_middlewares(&mut self, run: Run<'_>, bound: Bound<'_>) -> Flow<(Observers, Option<Answer>)> {
        let runs = |expect: &Expect| !matches!(expect.kind, Kind::Parse | Kind::Bind | Kind::Describe | Kind::Close);
        if run.plan.may_be_answered() && (self.chunk.has_pieces() || self.queue.iter().any(runs)) {
            self.settle().await?;
        }
        let mut observers = Observers::new();
        for (index, link) in run.chain.running().iter().enumerate() {
            let action = match self.execution(run, bound, None, index, |execution| execution.ask_middleware()) {
                Ok(action) => self.converse(&link.name, action).await,
                Err(refusal) => Err(refusal.into()),
            };
            match action {
                Ok(Action::Observe(observer)) => observers.push((link.name.clone(), observer)),
                Ok(Action::Answer(answer)) if run.plan.effects.is_empty() || run.source.starts_with(&["prepare"]) => {
                    // What only watches, as a log does, should see the statements that were answered too.
                    observers.extend(self.watchers(run, bound, None, index + 1));
                    return Ok((observers, Some(answer)));
                }
                Ok(Action::Answer(_)) => {
                    return Err(self.refused(
                        run,
                        Refusal::unsupported("a statement that changes the session cannot be answered").by(&link.name),
                    ));
                }
                Ok(_) => {}
                Err(Stop::Refused(refusal)) => return Err(self.refused(run, *refusal)),
                Err(stop) => return Err(stop),
            }
        }
        Ok((observers, None))
    }

    fn watchers(&mut self, run: Run, bound: Bound, refusal: Option<&Refusal>, from: usize) -> Observers {
        let links = run.chain.running().iter().enumerate().skip(from).filter(|(_, link)| link.traits.sees_everything);
        let observe = |(index, link): (usize, &arelay_chain::Link)| match self.execution(
            run,
            bound,
            refusal,
            index,
            |execution| execution.ask_middleware(),
        ) {
            Ok(Action::Observe(observer)) => Some((link.name.clone(), observer)),
            _ => None,
        };
        links.filter_map(observe).collect()
    }

    /// Shows a refusal to the middlewares that see everything.
    pub(super) fn refused(&mut self, run: Run, refusal: Refusal) -> Stop {
        let observers = self.watchers(run, Bound::default(), Some(&refusal), 0);
        Watch::new(run.plan, observers, Vec::new(), false).finish(None, Some((refusal.code, &refusal.to_string())));
        refusal.into()
    }

    pub(super) async fn on_execute(&mut self, frame: &[u8]) -> Flow {
        let mut reader = Reader(protocol::body(frame));
        let (raw_name, most_rows) =
            reader.text().zip(reader.i32()).and_then(|both| reader.end(both)).ok_or_else(malformed)?;
        let name = self.name(raw_name);
        self.get_ready().await?;
        let Some(portal) = self.ledger.portal(&name) else {
            // A cursor, or a statement that the proxy could not read, which may be a COPY.
            self.send(frame, Expect::new(Kind::Execute, Mode::Visible));
            return Box::pin(self.drain()).await;
        };
        if portal.answer.is_some() {
            return Box::pin(self.fetch_answer(&name, most_rows)).await;
        }
        let (served, has_inner) = (portal.served.clone(), portal.inner.is_some());
        let rows_before = portal.fetched;
        portal.fetched += u64::try_from(most_rows).unwrap_or(0);
        if std::mem::replace(&mut portal.started, true) {
            let watch = portal.watch.clone();
            let waits = watch.as_ref().is_some_and(|watch| lock(watch).must_finish_first());
            let plan = portal.inner.as_ref().unwrap_or(&served).plan.clone();
            let expect =
                Expect { tag: served.tag.or(plan.tag), plan: Some(plan), ..Expect::new(Kind::Execute, Mode::Visible) };
            self.set_path_for(Run::of(&served, true))?;
            self.send(
                frame,
                expect.with(|rare| {
                    rare.watch = watch;
                    rare.rows_before = rows_before;
                }),
            );
            return if waits { Box::pin(self.settle()).await } else { Ok(()) };
        }
        let (bind, types) = (portal.bind.take(), portal.types.clone());
        // Since the Bind, the statement may have been prepared with parameters that the client could fill.
        let inner = if has_inner { Box::pin(self.executed_by(Run::of(&served, true))).await? } else { None };
        let bind = bind.as_deref().and_then(Bind::decode);
        let parameters = bind.filter(|_| inner.is_none()).map(|bind| parameters(bind, &types, self.reading.encoding));
        let formats = bind.map(|bind| bind.result_formats()).unwrap_or_default();
        let run = Run::of(inner.as_ref().unwrap_or(&served), inner.is_none());
        self.set_path_for(Run::of(&served, true))?;
        let decision = match self.decide_quickly(&run, Kind::Execute) {
            Some(decision) => decision,
            None => {
                self.decide(run, Bound { parameters: parameters.as_deref(), formats: &formats }, Kind::Execute).await?
            }
        };
        let (mut expect, waits) = match decision {
            Decision::Send(expect, waits) => (expect, waits),
            Decision::Answer(answer) => {
                return Box::pin(self.answer_portal(raw_name, most_rows, run.plan, *answer)).await;
            }
        };
        if let Some(watch) = expect.watch().cloned() {
            if lock(&watch).reads_rows() {
                frontend::describe(&mut self.server.output, b'P', raw_name);
                let describe = Expect { plan: expect.plan.clone(), ..Expect::new(Kind::Describe, Mode::Silent) };
                self.expect(describe.with(|rare| rare.watch = Some(watch.clone())));
            }
            self.ledger.portal(&name).into_iter().for_each(|portal| portal.watch = Some(watch.clone()));
        }
        (expect.text, expect.tag) = (Some(served.text.clone()), served.tag.or(expect.tag));
        // A limit on rows that the client does not get would suspend its write.
        frontend::execute(&mut self.server.output, raw_name, if run.plan.hides_rows { 0 } else { most_rows });
        self.expect(expect);
        self.retractable = false;
        if waits { Box::pin(self.wait_for(run)).await } else { Ok(()) }
    }

    /// Waits for a statement that nothing may overtake.
    pub(super) async fn wait_for(&mut self, run: Run<'_>) -> Flow {
        let result = self.settle().await;
        if run.ends_transaction() && !matches!(result, Err(Stop::End(_))) {
            self.after_end().await?;
        }
        result
    }
}

fn parameters<'a>(bind: Bind<'a>, types: &[u32], encoding: Encoding) -> Vec<Parameter<'a>> {
    let parameter = |(index, value): (usize, Option<&'a [u8]>)| {
        let (type_oid, binary) = (types.get(index).copied().unwrap_or(0), bind.format(index) != 0);
        let is_text = !binary || matches!(type_oid, arelay_chain::types::TEXT | arelay_chain::types::VARCHAR);
        let converted =
            value.filter(|_| is_text && encoding != Encoding::Utf8).and_then(|value| encoding.decode(value));
        Parameter {
            type_oid,
            binary,
            value: converted.map(|text| Cow::from(text.into_owned().into_bytes())).or(value.map(Cow::from)),
        }
    };
    bind.values().enumerate().map(parameter).collect()
}
