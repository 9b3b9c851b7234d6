//! Gives each statement the search path that its chain sets.

use arelay_arel::Command;

use crate::session::note::{Backend, Expect};
use crate::session::simple_query::SimpleQuery;
use crate::session::state::SessionState;
use crate::session::statements::Run;
use crate::session::stop::Flow;
use crate::upstream::{Kind, LocalPath, To};

/// Before a message of the extended protocol.
#[inline]
pub fn set(backend: &mut Backend, state: &SessionState, run: Run) -> Flow {
    set_beside(backend, state, run, true)
}

/// Before a message that the proxy may be sending between the statements of a simple query.
pub fn set_during(query: &SimpleQuery, backend: &mut Backend, state: &SessionState, run: Run) -> Flow {
    set_beside(backend, state, run, query.holds_only(run.source))
}

/// Before a statement of a simple query.
#[inline]
pub fn add_to(query: &mut SimpleQuery, backend: &mut Backend, state: &SessionState, run: Run) {
    if let Some(sql) = change(backend, state, run, query.holds_only(run.source)) {
        query.add_own(&(sql + ";"), Expect::new(Kind::Statement, To::Nobody));
    }
}

fn set_beside(backend: &mut Backend, state: &SessionState, run: Run, is_alone: bool) -> Flow {
    if let Some(sql) = change(backend, state, run, is_alone) {
        backend.send_own_sql(&sql, To::Nobody)?;
    }
    Ok(())
}

/// The statement that must come before this one, if any. `is_alone` says that no other is in its message.
fn change(backend: &mut Backend, state: &SessionState, run: Run, is_alone: bool) -> Option<String> {
    let wanted = run.chain.search_path(&state.scope(run.comment));
    if wanted.is_none() && backend.search_path().is_untouched() {
        return None;
    }
    let shows_path = matches!(&run.plan.effects.command, Some(Command::Show(name)) if name == "search_path");
    // These must not follow a query, which would take the snapshot. LOCK gets its path in another way.
    let needs_none = run.source.takes_no_snapshot() && !shows_path && !run.source.starts_with(&["fetch", "move"]);
    if needs_none || run.source.scan.is_empty() || state.assumed().has_failed() {
        return None;
    }
    let is_first = is_alone && !state.assumed().is_in_block() && !backend.owed().has_open_batch();
    match wanted {
        Some(wanted) if is_first && run.source.may_need_own_transaction() => {
            backend.send_apart(&LocalPath::session_setting(&wanted));
            backend.cork();
            backend.search_path().set_for_session(wanted);
            None
        }
        wanted => backend.search_path().change_to(wanted.as_deref()),
    }
}
