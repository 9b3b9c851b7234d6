//! Prepared statements, which run with the chain and context of the moment at which they are executed.

use std::sync::Arc;

use arelay_arel::Command;
use arelay_chain::host::{Holes, SchemaChange, Standing};
use arelay_chain::{Refusal, sqlstate, types};

use super::plan::Planned;
use crate::protocol;
use crate::protocol::backend::CHANGED_RESULT;
use crate::protocol::frontend::{self, OWN_NAME, Parse};
use crate::session::Session;
use crate::session::expect::{Described, Expect, Kind, To};
use crate::session::planner::in_proportion;
use crate::session::server::ServerCopy;
use crate::session::statements::{Bond, Original, Prepared, Rewritten, Run, Undo};
use crate::session::stop::{Flow, Stop};

/// What is about to use a prepared statement.
#[derive(Clone, Copy)]
pub enum Use<'a> {
    /// A Bind or a Describe.
    Protocol,
    /// SQL's EXECUTE, with the keys in its comment.
    Execute(&'a [(String, String)]),
}

/// The protocol allows 65,535, and some drivers half of that.
const MOST_OWN_PARAMETERS: usize = 32_000;

fn unknown(name: &str) -> Refusal {
    if name.is_empty() {
        return Refusal::new(sqlstate::INVALID_SQL_STATEMENT_NAME, "unnamed prepared statement does not exist");
    }
    Refusal::new(sqlstate::INVALID_SQL_STATEMENT_NAME, format!("prepared statement \"{name}\" does not exist"))
}

impl Session {
    pub(super) async fn on_parse(&mut self, frame: &[u8]) -> Flow {
        let parse = Parse::decode(protocol::body(frame)).ok_or_else(Stop::malformed)?;
        let name = self.server.text_rules().name(parse.name);
        let Some(sql) = self.read_text(parse.sql).await? else {
            return Box::pin(self.forward_unread_parse(frame)).await;
        };
        let limits = &self.state.config().limits;
        self.statements.admit(&name, limits.prepared_bytes)?;
        let Some(scan) = self.planner.scan_one(&sql, self.server.text_rules().strings(), limits.statement.tokens)
        else {
            if self.state.is_strict()? {
                let refusal =
                    Refusal::new(sqlstate::SYNTAX_ERROR, "cannot insert multiple commands into a prepared statement");
                return Err(Stop::Unparsable(Box::new(refusal), sql.into()));
            }
            return Box::pin(self.forward_unread_parse(frame)).await;
        };
        let original = Original::new(sql.into(), scan);
        let planned = self.plan(original.source(), &[], &[]).await;
        let rewritten = match planned.and_then(|planned| self.render(&original, &planned, Some(parse.types.len()))) {
            Ok(rewritten) => rewritten,
            Err(stop) => {
                if name.is_empty() {
                    Box::pin(self.drop_refused_unnamed(&stop)).await?;
                }
                return Err(stop.about_text(&original.sql));
            }
        };
        self.note_read_settings(rewritten.run()).await?;
        let is_shared = self.lease.is_some() && !name.is_empty();
        if is_shared {
            Box::pin(self.align(&name)).await?;
        }
        // The result of an EXECUTE is that of the statement which the backend has under its name now.
        if let (Some(_), Some(Command::Execute(inner))) = (&self.lease, &rewritten.plan.effects.command) {
            Box::pin(self.prepare_for_execute(inner, &rewritten.comment)).await?;
        }
        self.set_path_for(rewritten.run())?;
        let mut types = parse.types;
        if !rewritten.plan.dropped_parameters().is_empty() || rewritten.tag.is_some() {
            Box::pin(self.type_dropped(&rewritten, &mut types)).await?;
        }
        let sql = self.server.text_rules().encode(rewritten.sql())?;
        frontend::parse(self.server.output(), parse.name, &sql, &types);
        if !name.is_empty() {
            self.state.mark_provisional();
        } else if self.server.owed().is_empty() && !self.is_skipping() {
            // With nothing before it that could fail, the old unnamed statement is gone either way.
            self.statements.drop_unnamed(self.server.copies_mut());
        }
        let expect = Expect { text: Some(rewritten.text.clone()), ..Expect::new(Kind::Parse, To::Client) };
        let bond = if is_shared { self.bond_of(&rewritten) } else { Bond::Nothing };
        let prepared = Prepared::parsed(rewritten, types, self.version()).with_bond(bond);
        let described = is_shared.then(|| prepared.rewritten().clone());
        let undo = self.statements.put(&name, prepared, self.server.owed().current_batch(), self.server.copies_mut());
        self.server.expect(expect.undoing(undo));
        // Its copies on other backends are held to what it gives now.
        if let Some(rewritten) = described {
            self.describe_statement(parse.name, &rewritten, To::Nobody);
        }
        Ok(())
    }

    async fn prepare_for_execute(&mut self, name: &str, comment: &[(String, String)]) -> Flow {
        if self.statements.get(name).is_none() {
            return self.align(name).await;
        }
        self.refresh(name, Use::Execute(comment)).await.map(drop)
    }

    /// The server never sees a Parse that is refused, so its unnamed statement is dropped here.
    async fn drop_refused_unnamed(&mut self, stop: &Stop) -> Flow {
        if matches!(stop, Stop::Refused(_) | Stop::Failed(_)) {
            self.drain().await?;
            if !self.is_skipping() || matches!(stop, Stop::Failed(_)) {
                self.statements.drop_unnamed(self.server.copies_mut());
            }
        }
        Ok(())
    }

    /// With `declared`, the number of the statement's declared types, context values become parameters.
    fn render(&mut self, original: &Arc<Original>, planned: &Planned, declared: Option<usize>) -> Flow<Rewritten> {
        let (source, plan) = (original.source(), &planned.plan);
        if let Some(refusal) = plan.refusal() {
            return Err(self.refuse(planned.run(source, source.sql), refusal.clone()));
        }
        let rewritten =
            |sql, rendering| Rewritten::new(original.clone(), plan, &planned.chain, &planned.comment, sql, rendering);
        if let Some(substitute) = &planned.substitute {
            return Ok(Rewritten { tag: Some(substitute.tag), ..rewritten(substitute.sql.clone(), None) });
        }
        let scope = self.state.scope(&planned.comment);
        let own_parameters = declared
            .map(|declared| declared.max(source.scan.parameters()))
            .filter(|own| *own < MOST_OWN_PARAMETERS && plan.extra_parameters(&scope).len() > 0);
        let mut sql = String::with_capacity(source.sql.len() + if plan.changes_text() { 128 } else { 0 });
        let holes = own_parameters.map_or(Holes::Constants, Holes::Parameters);
        in_proportion(source.sql, || plan.render(source, &scope, holes, &mut sql));
        Ok(Rewritten { own_parameters, ..rewritten(sql, plan.rendering(&scope, holes)) })
    }

    /// The server cannot tell the type of a parameter that the rewritten SQL lacks. Where an error would do
    /// no harm, it is asked for the type in the original. Otherwise that is text.
    async fn type_dropped(&mut self, rewritten: &Rewritten, types: &mut Vec<u32>) -> Flow {
        let count = rewritten.original.scan.parameters().min(usize::from(u16::MAX));
        let is_substitute = rewritten.tag.is_some();
        let dropped = if is_substitute { (1..=count).collect() } else { rewritten.plan.dropped_parameters().to_vec() };
        types.resize(types.len().max(count), 0);
        let indexes = dropped.iter().filter_map(|number| number.checked_sub(1));
        let untyped: Vec<_> = indexes.filter(|index| types.get(*index) == Some(&0)).collect();
        let may_ask = !is_substitute && !self.has_open_batch() && !self.state.assumed().is_in_block();
        let mut found = Vec::new();
        if may_ask && !untyped.is_empty() {
            match self.exchange(|session| session.describe_own(&rewritten.original.sql, types)).await {
                Ok(replies) => found = replies.into_parameter_types(),
                Err(stop) if self.is_harmless(&stop) => {}
                Err(stop) => return Err(stop),
            }
        }
        for index in untyped {
            types[index] = found.get(index).copied().unwrap_or(types::TEXT);
        }
        Ok(())
    }

    fn describe_own(&mut self, sql: &str, types: &[u32]) -> Flow {
        let (name, sql) = (OWN_NAME.as_bytes(), self.server.text_rules().encode(sql)?);
        let out = self.server.output();
        frontend::close(out, b'S', name);
        frontend::parse(out, name, &sql, types);
        frontend::describe(out, b'S', name);
        frontend::close(out, b'S', name);
        for kind in [Kind::Close, Kind::Parse, Kind::Describe, Kind::Close] {
            self.server.expect(Expect::new(kind, To::Proxy));
        }
        Ok(())
    }

    /// Makes the server's copy of a statement the one that the chain gives now. None for a name that is not
    /// known, where no policy minds.
    pub(super) async fn refresh(&mut self, name: &str, usage: Use<'_>) -> Flow<Option<Arc<Rewritten>>> {
        if self.lease.is_some() && self.server.copies().get(name).is_none() {
            if self.server.is_detached() && (self.statements.get(name).is_some() || !name.is_empty()) {
                self.attach().await?;
            }
            self.adopt(name);
        }
        let owed = self.server.owed();
        if owed.is_behind() && self.server.copies().get(name).is_none_or(|copy| owed.awaits(copy.batch)) {
            Box::pin(self.settle()).await?;
        }
        // A failed transaction cannot read the catalog, and runs nothing that a policy would mind.
        let assumed = self.state.assumed();
        let has_failed = assumed.has_failed() && assumed.is_in_block() && !self.server.owed().is_behind();
        let is_current = self.current(name).is_some() && matches!(usage, Use::Protocol);
        let Some(rewritten) = self.statements.get(name).map(|prepared| prepared.rewritten().clone()) else {
            if has_failed && matches!(usage, Use::Execute(_)) {
                return Err(Refusal::new(sqlstate::IN_FAILED_SQL_TRANSACTION, "current transaction is aborted").into());
            }
            // The server may have a statement by that name which the chain has not seen.
            if (name.is_empty() && !self.statements.has_unread_unnamed()) || self.state.is_strict()? {
                return Err(unknown(name).into());
            }
            if self.lease.is_some() && !name.is_empty() {
                Box::pin(self.align(name)).await?;
            }
            return Ok(None);
        };
        if (is_current || has_failed) && self.server.copies().has(name, &rewritten.text) {
            return Ok(Some(rewritten));
        }
        if has_failed && self.lease.is_some() && !rewritten.run().leaves_failure() {
            if matches!(usage, Use::Protocol) {
                self.stand_in_for(name, &rewritten)?;
            }
            return Ok(Some(rewritten));
        }
        self.replan(name, usage).await.map(Some)
    }

    /// The statement, if the chain would make the same of it now.
    pub(super) fn current(&mut self, name: &str) -> Option<&Arc<Rewritten>> {
        self.planner.demand(self.state.config().timeouts.catalog);
        let prepared = self.statements.get(name).filter(|prepared| prepared.is_checked_at(self.version()))?;
        (self.planner.standing(&prepared.rewritten().plan) == Standing::Fresh).then(|| prepared.rewritten())
    }

    async fn replan(&mut self, name: &str, usage: Use<'_>) -> Flow<Arc<Rewritten>> {
        let new = self.rewrite_again(name, usage).await?;
        if !self.server.copies().has(name, &new.text) {
            Box::pin(self.prepare_again(name, &new, usage)).await?;
        }
        Ok(new)
    }

    pub(super) async fn rewrite_again(&mut self, name: &str, usage: Use<'_>) -> Flow<Arc<Rewritten>> {
        let prepared = self.statements.get(name).ok_or_else(|| unknown(name))?;
        let (old, widths) = (prepared.rewritten().clone(), prepared.widths().to_vec());
        let (outer, declared) = match usage {
            // EXECUTE gives the parameters in SQL, so there the context must not be among them.
            Use::Execute(comment) => (comment, None),
            Use::Protocol if prepared.is_by_sql() => (&[][..], None),
            Use::Protocol => (&[][..], Some(prepared.types().len())),
        };
        let mut planned = self.plan(old.original.source(), &[], outer).await?;
        let has_grown = |(table, last): &(u32, i16)| widths.iter().any(|kept| kept.0 == *table && kept.1 != *last);
        if planned.plan.widths.iter().any(has_grown) {
            planned = Box::pin(self.plan(old.original.source(), &widths, outer)).await?;
        }
        let new = if declared.is_some() && self.still_holds(&old, &planned) {
            old
        } else {
            Arc::new(self.render(&old.original, &planned, declared)?)
        };
        let version = matches!(usage, Use::Protocol).then(|| self.version());
        self.statements.get_mut(name).ok_or_else(|| unknown(name))?.update(new.clone(), version);
        Ok(new)
    }

    /// Whether rendering with parameters for the context would give the same text again.
    fn still_holds(&self, old: &Rewritten, planned: &Planned) -> bool {
        Arc::ptr_eq(&old.plan, &planned.plan)
            && old.plan.is_free_of_context()
            && (old.own_parameters.is_some() || old.plan.extra_parameters(&self.state.scope(&[])).len() == 0)
            && old.tag.is_none()
            && old.comment == planned.comment
    }

    pub(super) async fn prepare_again(&mut self, name: &str, rewritten: &Rewritten, usage: Use<'_>) -> Flow {
        let prepared = self.statements.get(name).ok_or_else(|| unknown(name))?;
        let mut types = prepared.types().to_vec();
        // The client decodes rows by the description that it was given, so that must still hold.
        let waits = matches!(usage, Use::Execute(_)) || prepared.has_described_result();
        if !prepared.is_by_sql() && !rewritten.plan.dropped_parameters().is_empty() {
            self.type_dropped(rewritten, &mut types).await?;
        }
        if !waits {
            return self.replace_copy(name, rewritten, &types, To::Nobody);
        }
        let replies = self.exchange(|session| session.replace_copy(name, rewritten, &types, To::Proxy)).await?;
        if let Some(fields) = replies.into_fields()
            && self.statements.get(name).is_some_and(|prepared| prepared.result_differs(&fields))
        {
            self.server.copies_mut().forget(name);
            let refusal = Refusal::unsupported(CHANGED_RESULT);
            // With a pool it is mostly the table that has changed, and the server's own error has no hint.
            let hint = "The chain now gives other columns. Prepare the statement again.";
            return Err(if self.lease.is_some() { refusal } else { refusal.hint(hint) }.into());
        }
        Ok(())
    }

    fn replace_copy(&mut self, name: &str, rewritten: &Rewritten, types: &[u32], to: To) -> Flow {
        let prepared = self.statements.get(name).ok_or_else(|| unknown(name))?;
        let (is_by_sql, is_described) = (prepared.is_by_sql(), prepared.has_described_result());
        let around = self.lease.as_ref().and_then(|lease| lease.as_at_first(prepared));
        self.set_path_for(rewritten.run())?;
        if let Some([before, _]) = &around {
            self.send_sql(before, to)?;
        }
        let rules = self.server.text_rules();
        let (raw_name, sql) = (rules.encode(name)?, rules.encode(rewritten.sql())?);
        frontend::close(self.server.output(), b'S', &raw_name);
        self.server.expect(Expect::new(Kind::Close, to));
        if is_by_sql {
            self.send_sql(rewritten.sql(), to)?;
        } else {
            frontend::parse(self.server.output(), &raw_name, &sql, types);
            self.server.expect(Expect { text: Some(rewritten.text.clone()), ..Expect::new(Kind::Parse, to) });
        }
        if let Some(last) = self.server.owed_mut().iter_mut().next_back() {
            last.follow_up().undo.push(Undo::Copy { name: name.to_owned() });
        }
        let copy = ServerCopy { text: rewritten.text.clone(), batch: self.server.owed().current_batch() };
        self.server.copies_mut().replace(name, Some(copy));
        if let Some([_, after]) = &around {
            self.send_sql(after, to)?;
        }
        if is_described {
            self.describe_statement(&raw_name, rewritten, to);
        }
        Ok(())
    }

    /// The server holds a statement to the columns that it first had. The proxy must do that for the copies that it
    /// puts in its place, since a client may have been told of those columns through EXECUTE.
    async fn note_first_result(&mut self, name: &str) -> Flow {
        let Some(prepared) = self.statements.get(name).filter(|prepared| !prepared.has_described_result()) else {
            return Ok(());
        };
        let rewritten = prepared.rewritten().clone();
        if !rewritten.plan.changes_text()
            || self.state.assumed().has_failed()
            || !self.server.copies().has(name, &rewritten.text)
        {
            return Ok(());
        }
        let describe = |session: &mut Self| {
            session.set_path_for(rewritten.run())?;
            session.describe_statement(&session.server.text_rules().encode(name)?, &rewritten, To::Proxy);
            Ok(())
        };
        self.exchange(describe).await.map(drop)
    }

    /// For SQL's EXECUTE: the prepared statement that it runs, brought up to date.
    pub(super) async fn executed_by(&mut self, outer: Run<'_>) -> Flow<Option<Arc<Rewritten>>> {
        let (Some(Command::Execute(name)), None) = (&outer.plan.effects.command, outer.plan.refusal()) else {
            return Ok(None);
        };
        self.note_first_result(name).await?;
        let Some(inner) = self.refresh(name, Use::Execute(outer.comment)).await? else { return Ok(None) };
        self.note_side_effects(inner.run_by_execute()).await?;
        if let Some(refusal) = inner.plan.missing(&inner.chain, &self.state.scope(&inner.comment)) {
            return Err(self.refuse(outer, refusal));
        }
        if inner.plan.cap().is_some() && outer.plan.effects.schema != SchemaChange::None {
            let refusal =
                Refusal::unsupported("the prepared query has a limit added, so the new table could lack rows");
            return Err(refusal.hint("Write the query itself after CREATE TABLE ... AS.").into());
        }
        let effects = &inner.plan.effects;
        // As under EXPLAIN or CREATE TABLE, where the client does not get its rows.
        let is_nested = !outer.source.starts_with(&["execute"]);
        let needs_its_rows = !effects.assignments.is_empty() || inner.plan.trims_result();
        if matches!(effects.command, Some(Command::Execute(_)))
            || effects.copies
            || !outer.plan.effects.assignments.is_empty()
            || (is_nested && needs_its_rows)
        {
            let refusal = Refusal::unsupported("arelay cannot follow this use of EXECUTE");
            return Err(refusal.hint("Send the statement itself.").into());
        }
        let is_followed = !is_nested || (inner.plan.has_hooks() && !inner.plan.may_be_answered());
        Ok(is_followed.then_some(inner))
    }

    pub(super) fn describe_statement(&mut self, raw_name: &[u8], rewritten: &Rewritten, to: To) {
        let inner = match &rewritten.plan.effects.command {
            Some(Command::Execute(name)) => self.statements.get(name).map(Prepared::rewritten),
            _ => None,
        };
        let plan = inner.map_or(&rewritten.plan, |inner| &inner.plan).clone();
        let mut expect =
            Expect { plan: Some(plan), text: Some(rewritten.text.clone()), ..Expect::new(Kind::Describe, to) };
        let name = self.server.text_rules().name(raw_name).into_owned();
        expect.follow_up().describes = Some(Described { name, own_parameters: rewritten.own_parameters });
        frontend::describe(self.server.output(), b'S', raw_name);
        self.server.expect(expect);
    }

    pub(super) async fn on_describe(&mut self, frame: &[u8]) -> Flow {
        let (kind, raw_name) = frontend::target(protocol::body(frame)).ok_or_else(Stop::malformed)?;
        let name = self.server.text_rules().name(raw_name);
        if kind == b'S' || !name.is_empty() {
            self.server.commit_to_batch();
        }
        if kind == b'P' {
            let plan = self.statements.portal(&name).map(|portal| portal.result_plan().clone());
            self.server.send(frame, Expect { plan, ..Expect::new(Kind::Describe, To::Client) });
            return Ok(());
        }
        self.get_ready().await?;
        if self.lease.is_some() && self.server.owed().is_behind() {
            self.settle().await?;
        }
        self.check_describable(&name)?;
        match Box::pin(self.refresh(&name, Use::Protocol)).await? {
            Some(rewritten) => {
                self.set_path_for(rewritten.run())?;
                self.describe_statement(raw_name, &rewritten, To::Client);
            }
            None => self.server.send(frame, Expect::new(Kind::Describe, To::Client)),
        }
        Ok(())
    }

    pub(super) async fn on_close(&mut self, frame: &[u8]) -> Flow {
        let (kind, raw_name) = frontend::target(protocol::body(frame)).ok_or_else(Stop::malformed)?;
        let name = self.server.text_rules().name(raw_name);
        self.get_ready().await?;
        if let (Some(lease), b'S') = (&mut self.lease, kind) {
            lease.doubt_bonds();
            self.attach().await?;
        }
        let undo = match kind {
            b'S' => Some(self.statements.close(&name, self.server.copies_mut())),
            _ => self.statements.replace_portal(&name, None),
        };
        let mut expect = Expect::new(Kind::Close, To::Client);
        if let Some(undo) = undo {
            self.state.mark_provisional();
            expect = expect.undoing(undo);
        }
        self.server.send(frame, expect);
        Ok(())
    }
}
