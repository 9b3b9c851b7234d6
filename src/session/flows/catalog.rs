//! Reads the catalog over the session's connection, where the planner lacks something of it.

use arelay_chain::host::{Standing, Unread, Wanted};
use arelay_chain::{Chain, Moment, OwnQuery, sqlstate};

use crate::catalog::{self, MOST_ROUNDS, too_many_rounds};
use crate::protocol::reply::field;
use crate::session::relay::{Relay, ask, settle};
use crate::session::statements::Run;
use crate::session::stop::{Flow, Stop};

/// Reads what a plan wants. A new catalog is also held against the chain's options.
pub async fn look_up(relay: &mut Relay, unread: Unread, chain: &Chain) -> Flow {
    let wants_only_inspection =
        unread.names == Wanted::default() && unread.stale.is_empty() && relay.planner.view().has_session_info();
    read(relay, unread).await?;
    // A transaction's own DDL makes a new catalog with each statement, so there it waits until it is needed.
    if relay.planner.view().shares_nothing() && !wants_only_inspection {
        return Ok(());
    }
    for _ in 0..MOST_ROUNDS {
        let (faults, database) = (relay.recorder.insight().faults(), relay.state.identity().database());
        match relay.planner.inspect(chain.links(), |link, flaws| faults.report(database, link, flaws)) {
            Ok(()) => return Ok(()),
            Err(unread) => read(relay, unread).await?,
        }
    }
    Err(too_many_rounds().into())
}

/// See [`arelay_chain::Progress::Confirm`].
pub async fn confirm(relay: &mut Relay, middleware: &str, run: Run<'_>, moment: Moment) -> Flow<Option<Moment>> {
    if relay.state.assumed().has_failed() {
        return Ok(None);
    }
    let fact = relay.planner.view().fact(middleware).cloned();
    relay.planner.view().shared.invalidate_before(moment);
    relay.catch_up_catalog();
    relay.planner.demand(relay.state.config().timeouts.catalog);
    relay.planner.follow_search_path(run.chain, &relay.state.scope(run.comment));
    if relay.planner.standing(run.plan) == Standing::Stale {
        look_up(relay, Unread { stale: run.plan.basis().marks().to_vec(), ..Unread::default() }, run.chain).await?;
    }
    if !relay.planner.view().has_session_info() {
        look_up(relay, Unread::default(), run.chain).await?;
    }
    let view = relay.planner.view();
    if view.fact(middleware) != fact.as_ref() {
        return Ok(None);
    }
    Ok(view.confirmed_with_session_info(run.plan.basis(), moment))
}

async fn read(relay: &mut Relay, mut unread: Unread) -> Flow {
    catalog::check_version(relay.backend.text_rules().server_version())?;
    settle(relay).await?;
    relay.planner.make_room();
    let mut has_changed = false;
    loop {
        has_changed |= read_part(relay, catalog::next_part(&mut unread)).await.map_err(about_catalog)?;
        if unread.names.relations.is_empty() {
            break;
        }
    }
    if has_changed {
        relay.catch_up_catalog();
    }
    Ok(())
}

/// True if it has found a change. Those that other sessions find meanwhile wait for the next statement.
async fn read_part(relay: &mut Relay, unread: Unread) -> Flow<bool> {
    let lookup = relay.planner.lookup(unread, &relay.state.config().links);
    if lookup.queries.is_empty() {
        return Ok(false);
    }
    let mut queries = Vec::new();
    // The session's own path is part of the session info.
    if relay.planner.view().search_path().is_none()
        && let Some(sql) = relay.backend.search_path().change_to(None)
    {
        queries.push(OwnQuery { sql, ..OwnQuery::default() });
    }
    let first = queries.len();
    queries.extend_from_slice(&lookup.queries);
    let results = ask(relay, &queries).await?;
    Ok(relay.planner.learn(lookup, results.get(first..).unwrap_or_default())?)
}

/// Says that a missing right or function is about the proxy's query, which the client knows nothing of.
fn about_catalog(stop: Stop) -> Stop {
    match stop {
        Stop::Failed(mut error) if error.code().starts_with(sqlstate::class::SYNTAX_ERROR_OR_ACCESS_RULE_VIOLATION) => {
            let message = [b"arelay cannot read the catalog: ", error.get(field::MESSAGE).unwrap_or_default()].concat();
            error.set(field::MESSAGE, message);
            error.set(
                field::HINT,
                "Each user needs the rights on pg_catalog that PostgreSQL gives everyone by default.",
            );
            Stop::Failed(error)
        }
        other => other,
    }
}
