//! Bind: the client's values, followed by those of the context.

use arelay_chain::Refusal;
use bytes::BufMut;

use super::execute::Run;
use super::expect::{Expect, Kind, Mode};
use super::ledger::{Portal, Served};
use super::scope::Scope;
use super::{Flow, Session, Stop, malformed};
use crate::protocol::frontend::{self, Bind};
use crate::protocol::{self, Reader, put_value};

impl Session {
    /// For a Bind that is too large to hold, `frame` is its start and `rest` counts what is still to come.
    pub(super) async fn on_bind(&mut self, frame: &[u8], rest: Option<&mut usize>) -> Flow {
        let bind = Bind::decode(protocol::body(frame)).ok_or_else(malformed)?;
        let (portal, name) = (self.name(bind.portal), self.name(bind.statement));
        self.get_ready().await?;
        self.ledger.admit(&portal, self.who.config.limits.prepared_bytes)?;
        let served = self.refresh(&name, None).await?;
        let mut expect = Expect::new(Kind::Bind, Mode::Visible);
        let (mut extra, mut formats, mut entry) = (std::mem::take(&mut self.key), None, None);
        extra.clear();
        let mut count = 0;
        if let Some(served) = served {
            let run = Run::of(&served, true);
            let inner =
                if served.plan.effects.command.is_some() { Box::pin(self.executed_by(run)).await? } else { None };
            count = self.context_values(&served, &bind, &name, &mut extra)?;
            self.set_path_for(run)?;
            let plan = &inner.as_ref().unwrap_or(&served).plan;
            let prepared = self.ledger.get(&name).ok_or_else(malformed)?;
            if plan.trims_result() {
                formats = Some(widened(bind.result_formats(), plan.hides_rows, plan.hidden.len(), &prepared.hidden));
            }
            let read = plan.has_hooks() || served.chain.sees_everything() || !plan.effects.assignments.is_empty();
            let (types, batch) = (prepared.types.clone(), self.batches.0);
            let bind = (read && rest.is_none()).then(|| protocol::body(frame).to_vec());
            (expect.plan, expect.text) = (Some(served.plan.clone()), Some(served.text.clone()));
            entry = Some(Portal {
                served,
                inner,
                types,
                bind,
                batch,
                started: false,
                fetched: 0,
                watch: None,
                answer: None,
            });
        }
        if rest.is_none() && (count > 0 || formats.is_some()) {
            let (values, own_formats) = bind.split().ok_or_else(malformed)?;
            protocol::frame(&mut self.server.output, b'B', |out| {
                bind.put_head(out, count);
                out.extend_from_slice(values);
                out.extend_from_slice(&extra);
                match &formats {
                    Some(formats) => frontend::put_formats(out, formats),
                    None => out.extend_from_slice(own_formats),
                }
            });
        } else if rest.is_none() {
            self.server.output.extend_from_slice(frame);
        }
        if let Some(undo) = self.ledger.put_portal(&portal, entry) {
            expect.rare().undo.push(undo);
            self.unsettled = true;
        }
        self.expect(expect);
        if let Some(rest) = rest {
            return Box::pin(self.stream_bind(bind, rest, count, &extra)).await;
        }
        self.key = extra;
        Ok(())
    }

    /// Writes the values that the server's copy takes after the client's, and returns their number.
    fn context_values(&mut self, served: &Served, bind: &Bind, name: &str, out: &mut Vec<u8>) -> Flow<usize> {
        let scope = Scope { who: &self.who, settings: &self.assumed, comment: &served.comment };
        let mut defines = || {
            served.original.source().starts_with(&["prepare"])
                && self.ledger.get(name).is_some_and(|prepared| !prepared.by_sql)
        };
        if let Some(refusal) = served.plan.missing(&served.chain, &scope).filter(|_| !defines()) {
            return Err(self.refused(Run::of(served, true), refusal));
        }
        let Some(own) = served.own_parameters else { return Ok(0) };
        // With any other count, a value of the client's would land in the context's place.
        if bind.count != own {
            let message = format!(
                "bind message supplies {} parameters, but prepared statement \"{name}\" requires {own}",
                bind.count
            );
            return Err(Refusal::new("08P01", message).into());
        }
        if !bind.has_valid_formats() {
            return Err(malformed());
        }
        let values = served.plan.extra_parameters(&scope);
        for value in values.clone() {
            put_value(out, value.map(|value| self.encode(value)).transpose()?.as_deref());
        }
        Ok(values.len())
    }

    /// Relays a large Bind value by value. Its length has gone out before its end is seen, so a fault in it
    /// ends the connection.
    async fn stream_bind(&mut self, bind: Bind<'_>, rest: &mut usize, count: usize, extra: &[u8]) -> Flow {
        let mut left = bind.rest.len() + std::mem::take(rest);
        let mut head = Vec::new();
        bind.put_head(&mut head, count);
        self.server.output.push(b'B');
        self.server.output.put_u32((4 + head.len() + left + extra.len()) as u32);
        self.server.output.extend_from_slice(&head);
        let buffered = std::mem::replace(&mut self.client.input, bind.rest.into());
        self.client.keep_input(&buffered);
        for _ in 0..bind.count {
            if !self.pump(true, |session| session.client.input.len() >= 4).await? {
                return Err(Stop::End(None));
            }
            let size =
                4 + Reader(&self.client.input).i32().and_then(|length| usize::try_from(length).ok()).unwrap_or(0);
            left = left.checked_sub(size).ok_or_else(|| Stop::fatal("08P01", "invalid message format"))?;
            self.pass_on(size, true).await?;
        }
        self.server.output.extend_from_slice(extra);
        self.pass_on(left, true).await
    }
}

/// The result's formats, with places for the columns that the client does not know of.
fn widened(mut formats: Vec<i16>, hides_rows: bool, hidden: usize, positions: &[usize]) -> Vec<i16> {
    if hides_rows {
        return Vec::new();
    }
    if formats.iter().all(|format| Some(format) == formats.first()) {
        formats.truncate(1);
    } else if positions.is_empty() {
        formats.resize(formats.len() + hidden, 0);
    } else {
        positions.iter().for_each(|position| formats.insert((*position).min(formats.len()), 0));
    }
    formats
}
