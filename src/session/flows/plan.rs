//! Gets a statement its plan, under the chain and the context that will be in force when it runs.

use std::borrow::Cow;

use arelay_chain::host::{Standing, Unread};
use arelay_chain::{OwnQuery, Refusal, Source, sqlstate};

use super::catalog::look_up;
use crate::catalog::{MOST_ROUNDS, too_many_rounds};
use crate::session::note::Backend;
use crate::session::planner::{Planned, Planning};
use crate::session::relay::{Relay, ask, release, settle};
use crate::session::state::SessionState;
use crate::session::statements::Run;
use crate::session::stop::Flow;
use crate::upstream::TextRules;

/// An error stops all that follows it in a batch, so there it is safe to assume success. The next batch runs either
/// way, and must wait if an error would change what it is rewritten with, or for a new configuration.
pub async fn get_ready(relay: &mut Relay) -> Flow {
    if relay.backend.owed().is_behind() && (relay.state.is_provisional() || relay.has_old_config()) {
        Box::pin(settle(relay)).await?;
    }
    relay.catch_up();
    Ok(())
}

/// The text of a Query or Parse. None if it cannot be read and no policy needs it to be.
pub async fn read_text<'a>(relay: &mut Relay, bytes: &'a [u8]) -> Flow<Option<Cow<'a, str>>> {
    get_ready(relay).await?;
    if relay.backend.text_rules().may_misread(bytes) {
        Box::pin(check_text_rules(relay)).await?;
    }
    let text = relay.backend.encoding().decode(bytes);
    if text.is_none() && relay.state.is_strict()? {
        let encoding = relay.backend.text_rules().client_encoding();
        let message = format!("invalid byte sequence for encoding \"{encoding}\", or one that arelay cannot read");
        return Err(Refusal::new(sqlstate::CHARACTER_NOT_IN_REPERTOIRE, message)
            .hint("Set client_encoding to what the text is in; UTF8 always works.")
            .into());
    }
    Ok(text)
}

/// The server reports a change to how it reads SQL only at the end of a batch. Text that could be read in two ways
/// must not be rewritten before that is known.
async fn check_text_rules(relay: &mut Relay) -> Flow {
    settle(relay).await?;
    if !relay.backend.text_rules().is_stale() || relay.state.assumed().has_failed() {
        return Ok(());
    }
    let queries = TextRules::SETTINGS.map(|name| OwnQuery { sql: format!("SHOW {name}"), ..OwnQuery::default() });
    let results = ask(relay, &queries).await?;
    let values = results.iter().filter_map(|result| result.rows.first()?.first()?.as_ref());
    let rules = relay.backend.text_rules_mut();
    for (name, value) in TextRules::SETTINGS.iter().zip(values) {
        rules.on_setting(name.as_bytes(), &String::from_utf8_lossy(value));
    }
    rules.mark_current();
    Ok(())
}

/// `outer` has the comment of an EXECUTE that runs this statement.
pub async fn plan(
    relay: &mut Relay,
    source: Source<'_>,
    widths: &[(u32, i16)],
    outer: &[(String, String)],
) -> Flow<Planned> {
    let mut comment = relay.state.identity().comment(source)?;
    comment.extend_from_slice(outer);
    follow_context(&mut relay.backend, &relay.state, &comment);
    let is_session_control = source.is_session_control();
    let chain = match relay.state.chain(&comment) {
        // A reload can make the session's expression wrong, and the client must be able to change it.
        Err(_) if is_session_control && comment.is_empty() => relay.state.identity().ruled()?,
        chain => chain?,
    };
    if !is_session_control {
        relay.planner.follow_search_path(&chain, &relay.state.scope(&comment));
    }
    relay.planner.demand(relay.state.config().timeouts.catalog);
    for _ in 0..MOST_ROUNDS {
        let unread = match relay.planner.plan(source, &chain, &relay.state.scope(&comment), widths)? {
            Planning::Wants(wanted) => wanted.into(),
            Planning::Done { plan, substitute } => match relay.planner.standing(&plan) {
                Standing::Void => continue,
                standing if must_check(relay, standing, source, plan.may_be_answered()) => {
                    Unread { stale: plan.basis().marks().to_vec(), ..Unread::default() }
                }
                _ => return Ok(Planned { plan, chain, comment, substitute }),
            },
        };
        Box::pin(look_up(relay, unread, &chain)).await?;
        relay.backend.check_not_cancelled()?;
    }
    Err(too_many_rounds().into())
}

/// Whether the catalog is to be checked before a plan is used.
#[inline]
fn must_check(relay: &Relay, standing: Standing, source: Source, may_be_answered: bool) -> bool {
    if standing == Standing::Fresh || relay.state.assumed().has_failed() {
        return false;
    }
    if standing == Standing::Due {
        let holds_nothing_up = relay.backend.is_settled() && !relay.has_open_batch() && relay.query.is_empty();
        return holds_nothing_up
            && !(may_be_answered && relay.backend.would_wait())
            && relay.planner.view().claims_check();
    }
    // Such a statement fails if a query shares its batch.
    !(relay.has_open_batch() && source.may_need_own_transaction())
}

#[inline]
pub fn follow_context(backend: &mut Backend, state: &SessionState, comment: &[(String, String)]) {
    let scope = state.scope(comment);
    backend.follow_context(state.config(), |key| scope.raw(key));
}

/// For a statement that has just been planned, which may have taken a connection that it must not run on.
#[inline]
pub async fn leave_unfit_connection(relay: &mut Relay, run: Run<'_>) -> Flow {
    let is_unfit = relay.backend.note_planned(run.plan.side_effects(), run.source);
    if is_unfit && relay.query.is_empty() && !relay.query.is_cut() {
        Box::pin(release(relay)).await?;
    }
    Ok(())
}
