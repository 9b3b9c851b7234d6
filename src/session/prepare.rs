//! Prepared statements, which run with the chain and context of the moment at which they are executed.

use std::sync::Arc;

use arelay_arel::Command;
use arelay_chain::host::{Holes, SchemaChange};
use arelay_chain::{Question, Refusal, types};

use super::execute::Run;
use super::expect::{Expect, Kind, Mode, Part, Text};
use super::ledger::{Original, Prepared, Served, Undo, result_type};
use super::resolve::Resolved;
use super::{Flow, Session, Stop, malformed};
use crate::protocol;
use crate::protocol::backend::CHANGED_RESULT;
use crate::protocol::frontend::{self, OWN_NAME, Parse};

pub fn served(original: Arc<Original>, run: Run, sent: String, own_parameters: Option<usize>) -> Served {
    let parts = vec![Part { original: 0..original.sql.len(), sent: 0..sent.len(), plan: run.plan.clone() }];
    let text = Text { original: original.sql.clone(), sent, strings: original.scan.strings(), parts };
    Served {
        original,
        plan: run.plan.clone(),
        chain: run.chain.clone(),
        comment: run.comment.to_vec(),
        text: Arc::new(text),
        own_parameters,
        tag: None,
    }
}

fn unknown(name: &str) -> Refusal {
    let message = if name.is_empty() {
        "unnamed prepared statement".to_owned()
    } else {
        format!("prepared statement \"{name}\"")
    };
    Refusal::new("26000", message + " does not exist")
}

impl Session {
    /// Renders a statement. With `declared`, the number of its declared types, context values become parameters.
    fn render(&mut self, original: &Arc<Original>, resolved: &Resolved, declared: Option<usize>) -> Flow<Served> {
        let (source, plan) = (original.source(), &resolved.plan);
        let run =
            Run { source, sql: source.sql, plan, chain: &resolved.chain, comment: &resolved.comment, prepares: true };
        if let Some(refusal) = plan.refusal() {
            return Err(self.refused(run, refusal.clone()));
        }
        if let Some((sql, tag)) = &resolved.substitute {
            return Ok(Served { tag: Some(tag), ..served(original.clone(), run, sql.clone(), None) });
        }
        let (scope, mut sql) = (
            self.scope(run.comment),
            String::with_capacity(source.sql.len() + if plan.changes_text() { 128 } else { 0 }),
        );
        let own = declared
            .map(|declared| declared.max(source.scan.parameters()))
            .filter(|own| *own < 32_000 && plan.extra_parameters(&scope).len() > 0);
        plan.render(source, &scope, own.map_or(Holes::Constants, Holes::Parameters), &mut sql);
        Ok(served(original.clone(), run, sql, own))
    }

    pub(super) async fn on_parse(&mut self, frame: &[u8]) -> Flow {
        let parse = Parse::decode(protocol::body(frame)).ok_or_else(malformed)?;
        let name = self.name(parse.name);
        let Some(sql) = self.read_text(parse.sql).await? else { return self.forward_unread(b'P', frame) };
        self.ledger.admit(&name, self.who.config.limits.prepared_bytes)?;
        if self.scan.read(&sql, self.reading.strings, self.who.config.limits.statement.tokens) < sql.len() {
            if self.who.chain(&self.assumed, &[])?.is_strict() {
                let refusal = Refusal::new("42601", "cannot insert multiple commands into a prepared statement");
                return Err(Stop::Unparsable(Box::new(refusal), sql.into()));
            }
            return self.forward_unread(b'P', frame);
        }
        let original = Arc::new(Original { sql: sql.into(), scan: self.scan.clone() });
        let served = self
            .resolve(original.source(), &[], &[])
            .await
            .and_then(|resolved| self.render(&original, &resolved, Some(parse.types.len())));
        // The server never sees a Parse that is refused, so its unnamed statement is dropped here.
        if name.is_empty() && matches!(served, Err(Stop::Refused(_) | Stop::Failed(_))) {
            Box::pin(self.drain()).await?;
            if !self.skipping || matches!(served, Err(Stop::Failed(_))) {
                self.ledger.close("");
            }
        }
        let served = served.map_err(|stop| stop.about_text(&original.sql))?;
        self.set_path_for(Run::of(&served, true))?;
        let mut types = parse.types;
        if !served.plan.dropped_parameters().is_empty() || served.tag.is_some() {
            Box::pin(self.type_dropped(&served, &mut types)).await?;
        }
        let sql = self.encode(served.sql())?;
        frontend::parse(&mut self.server.output, parse.name, &sql, &types);
        // An empty one is shared, and needs no allocation.
        let types = if types.is_empty() { Arc::default() } else { types.into() };
        // With nothing before it that could fail, the old unnamed statement is gone either way.
        if name.is_empty() && self.queue.is_empty() && !self.skipping {
            self.ledger.drop_unnamed();
        }
        let text = Some(served.text.clone());
        let undo = self.ledger.put(&name, Prepared::new(served, types, false, self.stamp, self.batches.0));
        self.expect(Expect { text, ..Expect::new(Kind::Parse, Mode::Visible) }.with(|rare| rare.undo = vec![undo]));
        self.unsettled |= !name.is_empty();
        Ok(())
    }

    /// The server cannot tell the type of a parameter that the rewritten SQL lacks. Where an error would do
    /// no harm, it is asked for the type in the original. Otherwise that is text.
    async fn type_dropped(&mut self, served: &Served, types: &mut Vec<u32>) -> Flow {
        let count = served.original.scan.parameters().min(usize::from(u16::MAX));
        let dropped =
            if served.tag.is_some() { (1..=count).collect() } else { served.plan.dropped_parameters().to_vec() };
        types.resize(types.len().max(count), 0);
        let untyped: Vec<_> = dropped
            .iter()
            .filter_map(|number| number.checked_sub(1))
            .filter(|index| types.get(*index) == Some(&0))
            .collect();
        let mut found = Vec::new();
        if !untyped.is_empty() && served.tag.is_none() && !self.batch_open && !self.assumed.in_block {
            let describe = |session: &mut Self| {
                let (name, sql) = (OWN_NAME.as_bytes(), session.encode(&served.original.sql)?);
                frontend::close(&mut session.server.output, b'S', name);
                frontend::parse(&mut session.server.output, name, &sql, types);
                frontend::describe(&mut session.server.output, b'S', name);
                frontend::close(&mut session.server.output, b'S', name);
                b"CPDC".iter().for_each(|tag| session.expect(Expect::new(Kind::of(*tag), Mode::Own)));
                Ok(())
            };
            found = match self.exchange(describe).await {
                Err(stop) if !self.is_unharmed(&stop) => return Err(stop),
                result => result.map(|own| own.types).unwrap_or_default(),
            };
        }
        untyped.into_iter().for_each(|index| types[index] = found.get(index).copied().unwrap_or(types::TEXT));
        Ok(())
    }

    /// Makes the server's copy of a statement the one that the chain gives now. `outer` is the comment of
    /// the EXECUTE that runs it, if one does. None for a name that is not known, where no policy minds.
    pub(super) async fn refresh(
        &mut self,
        name: &str,
        outer: Option<&[(String, String)]>,
    ) -> Flow<Option<Arc<Served>>> {
        let (stamp, batches, unread) = (self.stamp, self.batches, self.ledger.unnamed_is_unread);
        let failed = self.assumed.failed && self.assumed.in_block && !self.is_behind();
        let in_doubt = |prepared: &mut Prepared| (batches.1..batches.0).contains(&prepared.batch);
        if self.is_behind() && self.ledger.get(name).is_none_or(in_doubt) {
            Box::pin(self.settle()).await?;
        }
        match self.ledger.get(name) {
            // A failed transaction cannot read the catalog, and runs nothing that a policy would mind.
            Some(prepared) if prepared.at_server && (failed || (prepared.stamp == stamp && outer.is_none())) => {
                Ok(Some(prepared.served.clone()))
            }
            Some(_) => self.replan(name, outer).await.map(Some),
            // The server may have a statement by that name which the chain has not seen.
            None if (name.is_empty() && !unread) || self.who.chain(&self.assumed, &[])?.is_strict() => {
                Err(unknown(name).into())
            }
            None => Ok(None),
        }
    }

    async fn replan(&mut self, name: &str, outer: Option<&[(String, String)]>) -> Flow<Arc<Served>> {
        let prepared = self.ledger.get(name).ok_or_else(|| unknown(name))?;
        let (old, widths) = (prepared.served.clone(), prepared.widths.clone());
        // EXECUTE gives the parameters in SQL, so there the context must not be among them.
        let declared = Some(prepared.types.len()).filter(|_| outer.is_none() && !prepared.by_sql);
        let mut resolved = self.resolve(old.original.source(), &[], outer.unwrap_or_default()).await?;
        if resolved
            .plan
            .widths
            .iter()
            .any(|(table, last)| widths.iter().any(|kept| kept.0 == *table && kept.1 != *last))
        {
            resolved = Box::pin(self.resolve(old.original.source(), &widths, outer.unwrap_or_default())).await?;
        }
        let same_form = declared.is_some()
            && (old.own_parameters.is_some() || resolved.plan.extra_parameters(&self.scope(&[])).len() == 0);
        let holds = same_form
            && Arc::ptr_eq(&old.plan, &resolved.plan)
            && old.plan.is_free_of_context()
            && old.tag.is_none()
            && old.comment == resolved.comment;
        let new = if holds { old.clone() } else { Arc::new(self.render(&old.original, &resolved, declared)?) };
        let stamp = if outer.is_none() { self.stamp } else { 0 };
        let prepared = self.ledger.get(name).ok_or_else(|| unknown(name))?;
        let current = prepared.at_server && (holds || new.sql() == old.sql());
        (prepared.served, prepared.stamp, prepared.at_server) = (new.clone(), stamp, current);
        if !current {
            Box::pin(self.prepare_again(name, &new, outer.is_some())).await?;
        }
        Ok(new)
    }

    async fn prepare_again(&mut self, name: &str, served: &Served, waits: bool) -> Flow {
        let prepared = self.ledger.get(name).ok_or_else(|| unknown(name))?;
        let (mut types, by_sql, result) = (prepared.types.to_vec(), prepared.by_sql, prepared.result);
        if !by_sql && !served.plan.dropped_parameters().is_empty() {
            self.type_dropped(served, &mut types).await?;
        }
        // The client decodes rows by the description that it was given, so that must still hold.
        let waits = waits || result.is_some();
        let mode = if waits { Mode::Own } else { Mode::Silent };
        let write = |session: &mut Self| {
            session.set_path_for(Run::of(served, true))?;
            let (raw_name, sql) = (session.encode(name)?, session.encode(served.sql())?);
            frontend::close(&mut session.server.output, b'S', &raw_name);
            session.expect(Expect::new(Kind::Close, mode));
            if by_sql {
                session.write_question(&Question { sql: served.sql().to_owned(), ..Question::default() }, mode)?;
            } else {
                frontend::parse(&mut session.server.output, &raw_name, &sql, &types);
                session.expect(Expect { text: Some(served.text.clone()), ..Expect::new(Kind::Parse, mode) });
            }
            session.queue.back_mut().into_iter().for_each(|last| last.rare().undo.push(Undo::Doubt(name.to_owned())));
            let batch = session.batches.0;
            session
                .ledger
                .get(name)
                .into_iter()
                .for_each(|prepared| (prepared.at_server, prepared.batch) = (true, batch));
            if result.is_some() {
                session.describe_statement(&raw_name, served, mode);
            }
            Ok(())
        };
        if !waits {
            return write(self);
        }
        let described = self.exchange(write).await?.results.pop();
        if result.is_some_and(|result| described.is_some_and(|now| result_type(&now.fields) != result)) {
            self.ledger.undo(Undo::Doubt(name.to_owned()));
            return Err(Refusal::unsupported(CHANGED_RESULT)
                .hint("The chain now gives other columns. Prepare the statement again.")
                .into());
        }
        Ok(())
    }

    /// For SQL's EXECUTE: the prepared statement that it runs, brought up to date.
    pub(super) async fn executed_by(&mut self, outer: Run<'_>) -> Flow<Option<Arc<Served>>> {
        let Some(Command::Execute(name)) =
            outer.plan.effects.command.as_ref().filter(|_| outer.plan.refusal().is_none())
        else {
            return Ok(None);
        };
        let Some(inner) = self.refresh(name, Some(outer.comment)).await? else { return Ok(None) };
        if let Some(refusal) = inner.plan.missing(&inner.chain, &self.scope(&inner.comment)) {
            return Err(self.refused(outer, refusal));
        }
        let effects = &inner.plan.effects;
        let plain = outer.source.starts_with(&["execute"]);
        if inner.plan.cap().is_some() && outer.plan.effects.schema != SchemaChange::None {
            let refusal =
                Refusal::unsupported("the prepared query has a limit added, so the new table could lack rows");
            return Err(refusal.hint("Write the query itself after CREATE TABLE ... AS.").into());
        }
        let unusual = matches!(effects.command, Some(Command::Execute(_)))
            || effects.copies
            || !outer.plan.effects.assignments.is_empty();
        if unusual
            || (!plain && (!effects.assignments.is_empty() || !inner.plan.hidden.is_empty() || inner.plan.hides_rows))
        {
            return Err(Refusal::unsupported("arelay cannot follow this use of EXECUTE")
                .hint("Send the statement itself.")
                .into());
        }
        Ok(Some(inner).filter(|inner| plain || (inner.plan.has_hooks() && !inner.plan.may_be_answered())))
    }

    fn describe_statement(&mut self, raw_name: &[u8], served: &Served, mode: Mode) {
        let inner = match &served.plan.effects.command {
            Some(Command::Execute(name)) => self.ledger.get(name).map(|prepared| prepared.served.plan.clone()),
            _ => None,
        };
        frontend::describe(&mut self.server.output, b'S', raw_name);
        let describes = Some((self.name(raw_name).into_owned(), served.own_parameters.unwrap_or(usize::MAX)));
        let expect = Expect {
            plan: inner.or(Some(served.plan.clone())),
            text: Some(served.text.clone()),
            ..Expect::new(Kind::Describe, mode)
        };
        self.expect(expect.with(|rare| rare.describes = describes));
    }

    pub(super) async fn on_describe(&mut self, frame: &[u8]) -> Flow {
        let (kind, raw_name) = frontend::target(protocol::body(frame)).ok_or_else(malformed)?;
        let name = self.name(raw_name);
        if kind == b'P' {
            let plan =
                self.ledger.portal(&name).map(|portal| portal.inner.as_ref().unwrap_or(&portal.served).plan.clone());
            self.retractable &= name.is_empty();
            self.send(frame, Expect { plan, ..Expect::new(Kind::Describe, Mode::Visible) });
            return Ok(());
        }
        self.retractable = false;
        self.get_ready().await?;
        match Box::pin(self.refresh(&name, None)).await? {
            Some(served) => {
                self.set_path_for(Run::of(&served, true))?;
                self.describe_statement(raw_name, &served, Mode::Visible);
            }
            None => self.send(frame, Expect::new(Kind::Describe, Mode::Visible)),
        }
        Ok(())
    }

    pub(super) async fn on_close(&mut self, frame: &[u8]) -> Flow {
        let (kind, raw_name) = frontend::target(protocol::body(frame)).ok_or_else(malformed)?;
        let name = self.name(raw_name);
        self.get_ready().await?;
        let undo = if kind == b'S' { Some(self.ledger.close(&name)) } else { self.ledger.put_portal(&name, None) };
        self.unsettled |= undo.is_some();
        self.send(frame, Expect::new(Kind::Close, Mode::Visible).with(|rare| rare.undo.extend(undo)));
        Ok(())
    }
}
