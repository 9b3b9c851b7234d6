//! Execute: a portal's first run, and its later fetches.

use std::borrow::Cow;

use arelay_chain::{Parameter, types};

use super::decide::Decision;
use crate::lock;
use crate::protocol::encoding::Encoding;
use crate::protocol::frontend::{self, Bind};
use crate::protocol::{self, Reader};
use crate::session::Session;
use crate::session::expect::{Expect, Kind, To};
use crate::session::state::Bound;
use crate::session::stop::{Flow, Stop};

impl Session {
    pub(super) async fn on_execute(&mut self, frame: &[u8]) -> Flow {
        let mut reader = Reader(protocol::body(frame));
        let (raw_name, most_rows) =
            reader.text().zip(reader.i32()).and_then(|both| reader.end(both)).ok_or_else(Stop::malformed)?;
        let name = self.server.text_rules().name(raw_name);
        self.get_ready().await?;
        let Some(portal) = self.statements.portal(&name) else {
            // A cursor, or a statement that the proxy could not read, which may be a COPY.
            self.server.send(frame, Expect::new(Kind::Execute, To::Client));
            return Box::pin(self.drain()).await;
        };
        if portal.answer().is_some() {
            return Box::pin(self.fetch_answer(&name, most_rows)).await;
        }
        if let Some(rows_before) = portal.fetch(most_rows) {
            return Box::pin(self.fetch_more(frame, &name, rows_before)).await;
        }
        let (rewritten, types, body) = (portal.rewritten().clone(), portal.types().clone(), portal.take_bind());
        // Since the Bind, the statement may have been prepared with parameters that the client could fill.
        let inner = if rewritten.plan.effects.command.is_some() {
            Box::pin(self.executed_by(rewritten.run())).await?
        } else {
            None
        };
        let bind = body.as_deref().and_then(Bind::decode);
        let formats = bind.map(|bind| bind.result_formats()).unwrap_or_default();
        let (run, parameters) = match &inner {
            Some(inner) => (inner.run_by_execute(), None),
            None => (rewritten.run(), bind.map(|bind| parameters(bind, &types, self.server.encoding()))),
        };
        self.set_path_for(rewritten.run())?;
        // A prepared statement's comment is that of the request which prepared it.
        let parent =
            self.commented_parent(rewritten.original.source()).filter(|_parent| rewritten.original.is_first_run());
        let bound = Bound { parameters: parameters.as_deref(), formats: &formats, parent };
        let after_discard = self.after_discard(run);
        let (mut expect, must_finish_first, follow_up) = match self.decide(run, bound, Kind::Execute).await? {
            Decision::Send { expect, must_finish_first, follow_up } => (expect, must_finish_first, follow_up),
            Decision::Answer(answered) => {
                return Box::pin(self.answer_portal(raw_name, most_rows, run.plan, *answered)).await;
            }
        };
        self.watch_portal(raw_name, &expect);
        expect.text = Some(rewritten.text.clone());
        expect.tag = rewritten.tag.or(expect.tag);
        // A limit on rows that the client does not get would suspend its write.
        frontend::execute(self.server.output(), raw_name, if run.plan.hides_rows { 0 } else { most_rows });
        self.server.expect(expect);
        self.server.commit_to_batch();
        for sql in follow_up {
            self.send_sql(&sql, To::Nobody)?;
        }
        // DISCARD ALL commits at once, so what follows it must too.
        for sql in after_discard.iter().flat_map(|sql| ["BEGIN", sql, "COMMIT"]) {
            self.send_sql(sql, To::Nobody)?;
        }
        if must_finish_first { Box::pin(self.finish_first(run.ends_transaction())).await } else { Ok(()) }
    }

    /// Gives an execution's watch the columns that it needs, and the portal's later fetches.
    fn watch_portal(&mut self, raw_name: &[u8], execute: &Expect) {
        let Some(watch) = execute.watch() else { return };
        if lock(watch).reads_rows() {
            frontend::describe(self.server.output(), b'P', raw_name);
            let describe = Expect { plan: execute.plan.clone(), ..Expect::new(Kind::Describe, To::Nobody) };
            self.server.expect(describe.with(|follow_up| follow_up.watch = Some(watch.clone())));
        }
        if let Some(portal) = self.statements.portal(&self.server.text_rules().name(raw_name)) {
            portal.set_watch(watch.clone());
        }
    }

    async fn fetch_more(&mut self, frame: &[u8], name: &str, rows_before: u64) -> Flow {
        let portal = self.statements.portal(name).ok_or_else(Stop::malformed)?;
        let (rewritten, plan) = (portal.rewritten().clone(), portal.result_plan().clone());
        let must_finish_first = portal.watch().is_some_and(|watch| lock(watch).must_finish_first());
        let mut expect =
            Expect { tag: rewritten.tag.or(plan.tag), plan: Some(plan), ..Expect::new(Kind::Execute, To::Client) };
        expect.follow_up().watch = portal.watch().cloned();
        expect.follow_up().rows_before = rows_before;
        expect.sample = self.start_fetch(rewritten.run());
        self.set_path_for(rewritten.run())?;
        self.server.send(frame, expect);
        if must_finish_first { self.settle().await } else { Ok(()) }
    }
}

/// The values as middlewares see them, with text in UTF-8.
fn parameters<'a>(bind: Bind<'a>, declared: &[u32], encoding: Encoding) -> Vec<Parameter<'a>> {
    let parameter = |(index, value): (usize, Option<&'a [u8]>)| {
        let (type_oid, binary) = (declared.get(index).copied().unwrap_or(0), bind.format(index) != 0);
        let is_text = !binary || matches!(type_oid, types::TEXT | types::VARCHAR);
        let mut value = value.map(Cow::from);
        if is_text
            && encoding != Encoding::Utf8
            && let Some(text) = value.as_deref().and_then(|value| encoding.decode(value))
        {
            value = Some(text.into_owned().into_bytes().into());
        }
        Parameter { type_oid, binary, value }
    };
    bind.values().enumerate().map(parameter).collect()
}
