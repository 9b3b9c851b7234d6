//! A refusal goes to the server as a statement that fails, so that it aborts what a real error would and comes in
//! order. Its error is then replaced.

use arelay_chain::host::View;
use arelay_chain::{Action, Progress, Refusal, Source, sqlstate};

use crate::protocol::request::{self, OWN_NAME};
use crate::session::note::{Backend, Expect, Note};
use crate::session::recorder::Recorder;
use crate::session::state::{Bound, SessionState};
use crate::session::statements::Run;
use crate::session::stop::Stop;
use crate::session::watch::{Observers, Watch};
use crate::upstream::{Kind, To};

pub const FAILING_SQL: &str = "SELECT 'refused by arelay'::pg_catalog.int4";

/// The server parses a whole text before it runs any of it. So this gives its syntax error if it finds one,
/// and otherwise fails before the client's text runs.
pub fn failing_before(text: &str) -> String {
    format!("{FAILING_SQL};{text}")
}

/// For a message that is sent to fail. `shows_text` says that the client's text follows the failing statement.
pub fn expect_failure(
    state: &SessionState,
    recorder: &Recorder,
    kind: Kind,
    refusal: Refusal,
    shows_text: bool,
) -> Expect {
    recorder.count_refusal(state, &refusal);
    let mut note = Note::default();
    note.follow_up().refusal = Some(refusal);
    note.follow_up().shows_text = shows_text;
    note.for_reply(kind, To::Nobody)
}

/// For any statement that has failed before it was sent. A wrong text or message gets the error that the server would
/// give, and the server leaves no block after those.
#[cold]
pub fn note_unsent(state: &mut SessionState, source: Source, stop: &Stop) {
    let is_the_proxys = match stop {
        Stop::Refused(refusal) => ![sqlstate::SYNTAX_ERROR, sqlstate::PROTOCOL_VIOLATION].contains(&refusal.code),
        Stop::Failed(_) => true,
        _ => false,
    };
    if is_the_proxys && source.starts_with(&["begin", "start"]) {
        state.note_failed_begin();
    }
}

/// Fails the open batch. Nothing more of it is sent, whether or not the error has come yet.
pub fn fail_batch(
    backend: &mut Backend,
    state: &SessionState,
    recorder: &Recorder,
    refusal: Refusal,
    unparsable: Option<&str>,
) {
    let sql = match unparsable {
        Some(text) => failing_before(text),
        // PgBouncer keeps the name of a Parse that failed, and itself confirms a text that is still on its way.
        None => format!("{FAILING_SQL} /* {} */", backend.owed().current_batch()),
    };
    let sql = backend.encoding().encode_lossy(&sql);
    backend.send_close(OWN_NAME.as_bytes(), To::Nobody);
    request::parse(backend.output(), OWN_NAME.as_bytes(), &sql, &[]);
    backend.expect(expect_failure(state, recorder, Kind::Parse, refusal, unparsable.is_some()));
    backend.owed_mut().skip_to_sync();
}

/// Shows a statement's refusal to the page, and to the middlewares that see everything.
#[cold]
pub fn report(
    backend: &mut Backend,
    state: &mut SessionState,
    recorder: &mut Recorder,
    view: &View,
    run: Run,
    bound: Bound,
    refusal: Refusal,
) -> Stop {
    recorder.add_refusal(state, backend, run, bound, &refusal);
    let observers = watchers(state, view, run, Bound::default(), Some(&refusal), 0);
    Watch::new(run.plan, observers, Vec::new(), false).finish(None, Some((refusal.code, &refusal.to_string())));
    refusal.into()
}

/// For a statement that will not reach the server: the observers of the middlewares that see everything, from this
/// place in the chain on.
pub fn watchers(
    state: &mut SessionState,
    view: &View,
    run: Run,
    bound: Bound,
    refusal: Option<&Refusal>,
    from: usize,
) -> Observers {
    let mut observers = Observers::new();
    for (index, link) in run.chain.running().iter().enumerate().skip(from) {
        if link.traits.sees_everything
            && let Ok(Progress::Done(Action::Observe(observer))) =
                state.ask_middleware(index, run, bound, refusal, view)
        {
            observers.push((link.name.clone(), observer));
        }
    }
    observers
}
