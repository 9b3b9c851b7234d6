//! Bind: the client's values, followed by those of the context.

use arelay_arel::Command;
use arelay_chain::host::Plan;
use arelay_chain::{Refusal, sqlstate};
use bytes::BufMut;

use super::prepare::Use;
use crate::protocol::frontend::{self, Bind};
use crate::protocol::{self, Reader, put_value};
use crate::session::Session;
use crate::session::expect::{Expect, Kind, To};
use crate::session::statements::{Portal, Rewritten};
use crate::session::stop::{Flow, Stop};

/// What the server's Bind has beyond the client's.
#[derive(Default)]
pub struct Additions {
    /// The context's values, as the message has them.
    values: Vec<u8>,
    count: usize,
    /// In the place of the client's.
    result_formats: Option<Vec<i16>>,
}

/// A Bind that the chain allows.
pub struct Accepted {
    pub additions: Additions,
    pub portal: Option<Portal>,
}

impl Session {
    pub(super) async fn on_bind(&mut self, frame: &[u8]) -> Flow {
        let body = protocol::body(frame);
        let bind = Bind::decode(body).ok_or_else(Stop::malformed)?;
        let Accepted { additions, portal } = self.accept_bind(&bind, Some(body)).await?;
        if additions.count == 0 && additions.result_formats.is_none() {
            self.server.output().extend_from_slice(frame);
        } else {
            let (values, own_formats) = bind.split().ok_or_else(Stop::malformed)?;
            protocol::frame(self.server.output(), b'B', |out| {
                bind.put_head(out, additions.count);
                out.extend_from_slice(values);
                out.extend_from_slice(&additions.values);
                match &additions.result_formats {
                    Some(formats) => frontend::put_formats(out, formats),
                    None => out.extend_from_slice(own_formats),
                }
            });
        }
        self.expect_portal(&bind, portal);
        Ok(())
    }

    /// `body` is None for a Bind that is too large to hold.
    pub(super) async fn accept_bind(&mut self, bind: &Bind<'_>, body: Option<&[u8]>) -> Flow<Accepted> {
        let rules = self.server.text_rules();
        let (portal, name) = (rules.name(bind.portal), rules.name(bind.statement));
        self.get_ready().await?;
        self.statements.admit(&portal, self.state.config().limits.prepared_bytes)?;
        self.follow_line(&[]);
        // The server finds this before anything that preparing the statement again could meet.
        let is_named_on_pool = self.lease.is_some() && !name.is_empty();
        if is_named_on_pool
            && let Some(prepared) = self.statements.get(&name).filter(|prepared| prepared.has_described_result())
        {
            check_count(bind, prepared.types().len(), &name)?;
        }
        if body.is_some() {
            self.declare_arrays(&name, bind);
        }
        let is_small = body.is_some_and(|body| body.len() <= 16 << 10);
        let mut rewritten = if is_small && self.may_defer(&name) { self.defer(&name).await? } else { None };
        if rewritten.is_none() {
            rewritten = self.refresh(&name, Use::Protocol).await?;
        }
        let Some(rewritten) = rewritten else {
            self.note_unread();
            return Ok(Accepted { additions: Additions::default(), portal: None });
        };
        let run = rewritten.run();
        self.note_side_effects(run).await?;
        // SQL's FETCH can run a portal that has a name, and then its assignments are not followed.
        if !portal.is_empty() && !run.plan.effects.assignments.is_empty() {
            self.note_unread();
        }
        // The server finds that a name is unknown only at Execute.
        let has_inner = match &run.plan.effects.command {
            Some(Command::Execute(inner)) => self.statements.get(inner).is_some(),
            _ => false,
        };
        let inner = if has_inner { Box::pin(self.executed_by(run)).await? } else { None };
        let mut additions = self.context_values(&rewritten, bind, &name)?;
        self.set_path_for(run)?;
        let plan = &inner.as_ref().unwrap_or(&rewritten).plan;
        let prepared = self.statements.get(&name).ok_or_else(Stop::malformed)?;
        if plan.trims_result() {
            additions.result_formats = Some(widened(bind.result_formats(), plan, prepared.hidden()));
        }
        let is_read = plan.has_hooks() || run.chain.sees_everything() || !plan.effects.assignments.is_empty();
        let body = if is_read { body.map(<[u8]>::to_vec) } else { None };
        let portal = Portal::new(prepared, inner, body, self.server.owed().current_batch());
        Ok(Accepted { additions, portal: Some(portal) })
    }

    /// Has the statement prepared again if a parameter that may be one value or an array is now the other.
    #[inline]
    fn declare_arrays(&mut self, name: &str, bind: &Bind) {
        let Some(prepared) = self.statements.get(name) else { return };
        let flexible = prepared.rewritten().plan.array_parameters();
        if flexible.is_empty() {
            return;
        }
        let mut types = prepared.types().to_vec();
        types.resize(types.len().max(bind.count), 0);
        for (index, value) in bind.values().enumerate().filter(|(index, _)| bind.format(*index) == 0) {
            let array_type = flexible.iter().find(|(number, _)| *number == index + 1).map(|(_, oid)| *oid);
            match (value.and_then(<[u8]>::first), array_type, types.get_mut(index)) {
                (Some(b'{'), Some(array_type), Some(declared)) => *declared = array_type,
                (Some(first), Some(array_type), Some(declared)) if *declared == array_type && *first != b'[' => {
                    *declared = 0;
                }
                _ => {}
            }
        }
        let has_changed = types.iter().enumerate().any(|(at, new)| prepared.types().get(at).unwrap_or(&0) != new);
        if let Some(prepared) = self.statements.get_mut(name).filter(|_prepared| has_changed) {
            prepared.redeclare(&types);
            self.server.copies_mut().forget(name);
        }
    }

    /// Names the portal of a Bind that is being sent.
    pub(super) fn expect_portal(&mut self, bind: &Bind, portal: Option<Portal>) {
        let mut expect = Expect::new(Kind::Bind, To::Client);
        if let Some(portal) = &portal {
            expect.plan = Some(portal.rewritten().plan.clone());
            expect.text = Some(portal.rewritten().text.clone());
        }
        if let Some(undo) = self.statements.replace_portal(&self.server.text_rules().name(bind.portal), portal) {
            expect = expect.undoing(undo);
            self.state.mark_provisional();
        }
        self.server.expect(expect);
    }

    /// The values that the server's copy takes after the client's.
    fn context_values(&mut self, rewritten: &Rewritten, bind: &Bind, name: &str) -> Flow<Additions> {
        let scope = self.state.scope(&rewritten.comment);
        if let Some(refusal) = rewritten.plan.missing(&rewritten.chain, &scope) {
            // SQL's PREPARE needs no context until its statement runs.
            let only_prepares = rewritten.original.source().starts_with(&["prepare"])
                && self.statements.get(name).is_some_and(|prepared| !prepared.is_by_sql());
            if !only_prepares {
                return Err(self.refuse(rewritten.run(), refusal));
            }
        }
        let mut additions = Additions::default();
        let Some(own) = rewritten.own_parameters else { return Ok(additions) };
        // With any other count, a value of the client's would land in the context's place.
        check_count(bind, own, name)?;
        if !bind.has_valid_formats() {
            return Err(Stop::malformed());
        }
        for value in rewritten.plan.extra_parameters(&scope) {
            let value = value.map(|value| self.server.text_rules().encode(value)).transpose()?;
            put_value(&mut additions.values, value.as_deref());
            additions.count += 1;
        }
        Ok(additions)
    }

    /// Relays a large Bind value by value. `unread` counts what is to come after `bind`. Its length has gone out
    /// before its end is seen, so a fault in it ends the connection.
    pub(super) async fn stream_bind(&mut self, bind: Bind<'_>, unread: usize, additions: &Additions) -> Flow {
        let mut left = bind.rest.len() + unread;
        let mut head = Vec::new();
        bind.put_head(&mut head, additions.count);
        let out = self.server.output();
        out.push(b'B');
        out.put_u32((4 + head.len() + left + additions.values.len()) as u32);
        out.extend_from_slice(&head);
        self.client.put_back(bind.rest);
        for _ in 0..bind.count {
            self.read_until(|session| session.client.input().len() >= 4).await?;
            let length = Reader(self.client.input()).i32().and_then(|length| usize::try_from(length).ok());
            let size = 4 + length.unwrap_or(0);
            left = left
                .checked_sub(size)
                .ok_or_else(|| Stop::fatal(sqlstate::PROTOCOL_VIOLATION, "invalid message format"))?;
            self.forward_input(size).await?;
        }
        self.server.output().extend_from_slice(&additions.values);
        self.forward_input(left).await
    }
}

fn check_count(bind: &Bind, required: usize, name: &str) -> Result<(), Refusal> {
    if bind.count == required {
        return Ok(());
    }
    let message = format!(
        "bind message supplies {} parameters, but prepared statement \"{name}\" requires {required}",
        bind.count
    );
    Err(Refusal::new(sqlstate::PROTOCOL_VIOLATION, message))
}

/// The result's formats, with places for the columns that the client does not know of.
fn widened(mut formats: Vec<i16>, plan: &Plan, positions: &[usize]) -> Vec<i16> {
    if plan.hides_rows {
        return Vec::new();
    }
    if formats.iter().all(|format| Some(format) == formats.first()) {
        formats.truncate(1);
    } else if positions.is_empty() {
        formats.resize(formats.len() + plan.hidden.len(), 0);
    } else {
        for position in positions {
            formats.insert((*position).min(formats.len()), 0);
        }
    }
    formats
}
