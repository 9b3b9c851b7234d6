//! The messages past the size limit, which are streamed and not read.

use super::extended::on_unread_parse;
use super::refresh;
use super::simple::on_function_call;
use crate::protocol;
use crate::protocol::request::{self, Bind};
use crate::session::messages::{bind, unread};
use crate::session::relay::{Relay, await_input, discard_input, drain, forward_input, settle, stream_bind};
use crate::session::stop::{Flow, Stop};

/// Enough for a Bind's names and its longest list of formats.
const HEAD: usize = 256 << 10;

pub async fn on_large(relay: &mut Relay, tag: u8, size: usize) -> Flow {
    await_input(relay, HEAD.min(size)).await?;
    let head = relay.take_input(HEAD.min(size));
    let mut rest = size - head.len();
    let result = forward(relay, tag, &head, &mut rest).await;
    if !matches!(result, Err(Stop::End(_))) {
        discard_input(relay, rest).await?;
    }
    result
}

/// `rest` counts what is still to come of the message.
async fn forward(relay: &mut Relay, tag: u8, head: &[u8], rest: &mut usize) -> Flow {
    match tag {
        request::BIND => {
            let message = Bind::decode(protocol::body(head)).ok_or_else(Stop::malformed)?;
            let statement = refresh::for_bind(relay, &message, None).await?;
            let additions =
                bind::start_large(&mut relay.backend, &mut relay.statements, &mut relay.state, &message, statement)?;
            stream_bind(relay, message, std::mem::take(rest), &additions).await
        }
        request::FUNCTION_CALL => {
            on_function_call(relay, head).await?;
            forward_input(relay, std::mem::take(rest)).await
        }
        request::PARSE => {
            check_text(relay).await?;
            on_unread_parse(relay, head).await?;
            forward_input(relay, std::mem::take(rest)).await
        }
        _ => {
            check_text(relay).await?;
            unread::query(&mut relay.backend, &mut relay.statements, &mut relay.state, &mut relay.planner, head);
            forward_input(relay, std::mem::take(rest)).await?;
            drain(relay).await
        }
    }
}

/// Only a chain that just watches lets a statement by unread.
async fn check_text(relay: &mut Relay) -> Flow {
    settle(relay).await?;
    relay.catch_up();
    let chain = relay.state.chain(&[])?;
    if chain.is_strict() || !chain.running().iter().all(|link| link.traits.sees_everything) {
        return Err(relay.state.config().limits.statement.too_large().into());
    }
    Ok(())
}
