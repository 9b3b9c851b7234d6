//! A shared connection may have other clients' statements under the client's names. Where the server will judge a
//! name, it must first have what the client has.

use arelay_arel::Command;

use crate::backend::ClientStatements;
use crate::session::relay::{Relay, connect, exchange, settle};
use crate::session::statements::Run;
use crate::session::stop::Flow;
use crate::upstream::To;

/// Makes the connection have a statement under this name exactly if the client has.
#[inline]
pub async fn agree_on(relay: &mut Relay, name: &str) -> Flow {
    if !relay.backend.is_shared() || name.is_empty() {
        return Ok(());
    }
    Box::pin(agree_on_shared(relay, name)).await
}

async fn agree_on_shared(relay: &mut Relay, name: &str) -> Flow {
    connect(relay).await?;
    if relay.backend.owed().is_behind() {
        settle(relay).await?;
    }
    let own = relay.statements.statement(name);
    let client_has_it = own.is_some();
    if relay.backend.agrees_on_name(name, own) {
        return Ok(());
    }
    if relay.query.original().is_none() {
        return Ok(relay.backend.agree_on_name(name, client_has_it, To::Nobody)?);
    }
    // It must come between the statements of the simple query.
    exchange(relay, |relay| Ok(relay.backend.agree_on_name(name, client_has_it, To::Proxy)?)).await.map(drop)
}

/// For SQL's PREPARE, DEALLOCATE and DISCARD ALL.
pub async fn agree_for(relay: &mut Relay, run: Run<'_>) -> Flow {
    match (&run.plan.effects.command, run.prepares()) {
        (_, Some(name)) => agree_on(relay, name).await,
        (Some(Command::Deallocate(Some(name))), _) => agree_on(relay, name).await,
        (Some(Command::Deallocate(None) | Command::DiscardAll), _) => connect(relay).await,
        _ => Ok(()),
    }
}

/// Closes the statements that other clients have left.
pub async fn close_foreign(relay: &mut Relay) -> Flow {
    let mut foreign = relay.backend.cached_names();
    foreign.retain(|name| relay.statements.get(name).is_none());
    if foreign.is_empty() {
        return Ok(());
    }
    let close = |relay: &mut Relay| {
        for name in &foreign {
            relay.backend.close_copy(name, To::Proxy)?;
        }
        Ok(())
    };
    exchange(relay, close).await.map(drop)
}
