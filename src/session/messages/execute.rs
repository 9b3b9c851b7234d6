//! Execute: a portal's first run, and its later fetches.

use std::borrow::Cow;

use arelay_chain::{Parameter, types};

use super::search_path;
use crate::lock;
use crate::protocol::encoding::Encoding;
use crate::protocol::request::{self, Bind};
use crate::session::note::{Backend, Note};
use crate::session::recorder::Recorder;
use crate::session::state::SessionState;
use crate::session::statements::{Portal, Rewritten, Statements};
use crate::session::stop::Flow;
use crate::upstream::{Kind, To};

/// The first Execute of a portal. `note` is what deciding it has left.
pub fn execute(
    backend: &mut Backend,
    statements: &mut Statements,
    raw_name: &[u8],
    most_rows: i32,
    rewritten: &Rewritten,
    mut note: Note,
) {
    if let Some(watch) = note.watch() {
        if lock(watch).reads_rows() {
            // The watch needs the result's columns.
            request::describe(backend.output(), request::PORTAL, raw_name);
            let describe = Note { plan: note.plan.clone(), ..Note::default() };
            let describe = describe.with(|follow_up| follow_up.watch = Some(watch.clone()));
            backend.expect(describe.for_reply(Kind::Describe, To::Nobody));
        }
        if let Some(portal) = statements.portal(&backend.text_rules().name(raw_name)) {
            portal.set_watch(watch.clone());
        }
    }
    note.text = Some(rewritten.text.clone());
    note.tag = rewritten.tag.or(note.tag);
    // A limit on rows that the client does not get would suspend its write.
    let hides_rows = note.plan.as_ref().is_some_and(|plan| plan.hides_rows);
    request::execute(backend.output(), raw_name, if hides_rows { 0 } else { most_rows });
    backend.expect(note.for_reply(Kind::Execute, To::Client));
    backend.commit_to_batch();
}

/// A later Execute. True if nothing may be sent before its reply has come.
pub fn fetch_more(
    backend: &mut Backend,
    state: &SessionState,
    recorder: &mut Recorder,
    frame: &[u8],
    portal: &Portal,
    rows_before: u64,
) -> Flow<bool> {
    let (rewritten, plan) = (portal.rewritten(), portal.result_plan());
    let mut note = Note { tag: rewritten.tag.or(plan.tag), plan: Some(plan.clone()), ..Note::default() };
    note.follow_up().watch = portal.watch().cloned();
    note.follow_up().rows_before = rows_before;
    note.sample = recorder.start_fetch(state, rewritten.run());
    search_path::set(backend, state, rewritten.run())?;
    backend.send(frame, note.for_reply(Kind::Execute, To::Client));
    Ok(portal.watch().is_some_and(|watch| lock(watch).must_finish_first()))
}

/// The values as middlewares see them, with text in UTF-8.
pub fn parameters<'a>(bind: Bind<'a>, declared: &[u32], encoding: Encoding) -> Vec<Parameter<'a>> {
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
