//! Gives the client a middleware's answer in its turn, after the server's replies to all before it.

use arelay_chain::host::Plan;

use crate::protocol::request;
use crate::session::note::Expect;
use crate::session::relay::{Relay, exchange, settle};
use crate::session::replies::Answered;
use crate::session::state::SessionState;
use crate::session::stop::{Flow, Stop};
use crate::upstream::{Kind, To};

/// Only the server can refuse a statement in a failed transaction as it would.
fn check_not_failed(state: &SessionState) -> Flow {
    if state.assumed().has_failed() { Err(Stop::in_failed_transaction()) } else { Ok(()) }
}

/// For a statement of a simple query.
pub async fn statement(relay: &mut Relay, plan: &Plan, answered: Answered) -> Flow {
    settle(relay).await?;
    check_not_failed(&relay.state)?;
    let mut answers = relay.answers();
    let answer = answers.finish(answered, plan, None)?;
    answers.send_result(&answer);
    relay.query.cut();
    Ok(())
}

/// For the first Execute of a portal.
pub async fn portal(relay: &mut Relay, raw_name: &[u8], most_rows: i32, plan: &Plan, answered: Answered) -> Flow {
    check_not_failed(&relay.state)?;
    let mut answers = relay.answers();
    if answered.answer.exact && raw_name.is_empty() && most_rows <= 0 && answers.can_answer_batch() {
        let answer = answers.finish(answered, plan, None)?;
        answers.answer_batch(&answer);
        return Ok(());
    }
    settle(relay).await?;
    let mut described = None;
    if !answered.answer.exact {
        let describe = |relay: &mut Relay| {
            request::describe(relay.backend.output(), request::PORTAL, raw_name);
            relay.backend.expect(Expect::new(Kind::Describe, To::Proxy));
            Ok(())
        };
        described = exchange(relay, describe).await?.into_fields();
    }
    let answer = relay.answers().finish(answered, plan, described)?;
    let name = relay.backend.text_rules().name(raw_name);
    if let Some(portal) = relay.statements.portal(&name) {
        portal.set_answer(answer);
    }
    fetch(relay, &name, most_rows).await
}

/// For any Execute of a portal that holds an answer.
pub async fn fetch(relay: &mut Relay, portal: &str, most_rows: i32) -> Flow {
    settle(relay).await?;
    check_not_failed(&relay.state)?;
    relay.answers().fetch(portal, most_rows)
}
