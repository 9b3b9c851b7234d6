//! Takes back what was assumed of the names of statements and portals, for messages that the server never ran.

use crate::session::note::{Backend, Expect};
use crate::session::statements::{Statements, Undo};

/// `skipped` has the oldest first.
pub fn undo_skipped(
    backend: &mut Backend,
    statements: &mut Statements,
    skipped: impl IntoIterator<Item = Expect, IntoIter: DoubleEndedIterator>,
) {
    for change in skipped.into_iter().flat_map(|expect| expect.note.into_undo()).rev() {
        undo(backend, statements, change);
    }
}

pub fn undo_failed(backend: &mut Backend, statements: &mut Statements, failed: Expect) {
    for change in failed.note.into_undo().into_iter().rev() {
        // A Parse drops the unnamed statement before it can fail.
        undo(backend, statements, if change.is_of_unnamed_statement() { Undo::no_unnamed_statement() } else { change });
    }
}

fn undo(backend: &mut Backend, statements: &mut Statements, undo: Undo) {
    // Later batches replace the unnamed statement without waiting for this one. Then this is what they replaced.
    if undo.is_of_unnamed_statement() {
        let follow_ups = backend.owed_mut().iter_mut().flat_map(|expect| &mut expect.note.follow_up);
        let mut later_undos = follow_ups.flat_map(|follow_up| &mut follow_up.undo);
        if let Some(later) = later_undos.find(|later| later.is_of_unnamed_statement()) {
            *later = undo;
            return;
        }
    }
    statements.undo(undo, backend.copies_mut());
}
