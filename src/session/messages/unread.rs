//! The messages that go on without the chain's having read them. `frame` may be only the start of one.

use arelay_chain::Refusal;

use crate::protocol::{self, Reader};
use crate::session::note::{Backend, Expect, Note};
use crate::session::planner::Planner;
use crate::session::state::SessionState;
use crate::session::statements::Statements;
use crate::session::stop::{Flow, Stop};
use crate::upstream::{Kind, To};

/// The functions that libpq and JDBC call by number, which are those for large objects.
const LARGE_OBJECT_FUNCTIONS: &[u32] = &[715, 952, 953, 954, 955, 956, 957, 958, 964, 1004, 3170, 3171, 3172];

/// No policy may be in force.
pub fn query(
    backend: &mut Backend,
    statements: &mut Statements,
    state: &mut SessionState,
    planner: &mut Planner,
    frame: &[u8],
) {
    planner.forget_session_info(state);
    backend.note_unread();
    let note = Note::default().undoing(statements.close("", backend.copies_mut()));
    backend.output().extend_from_slice(frame);
    backend.end_batch(note.for_reply(Kind::Ready, To::Client), state.assumed().is_in_block());
}

/// No policy may be in force.
pub fn parse(backend: &mut Backend, statements: &mut Statements, state: &mut SessionState, frame: &[u8], name: &str) {
    let note = Note::default().undoing(statements.put_unread(name, backend.copies_mut()));
    backend.note_unread_statement(name);
    backend.send(frame, note.for_reply(Kind::Parse, To::Client));
    state.mark_provisional();
}

pub fn function_call(backend: &mut Backend, state: &mut SessionState, frame: &[u8]) -> Flow {
    let function = Reader(protocol::body(frame)).u32().ok_or_else(Stop::malformed)?;
    let is_strict = state.is_strict()?;
    if !LARGE_OBJECT_FUNCTIONS.contains(&function) {
        if is_strict {
            let refusal = Refusal::denied("a function call by number bypasses the chain");
            return Err(refusal.hint("Call the function in SQL.").into());
        }
        backend.note_unread();
    }
    backend.output().extend_from_slice(frame);
    backend.end_batch(Expect::new(Kind::Ready, To::Client), state.assumed().is_in_block());
    Ok(())
}
