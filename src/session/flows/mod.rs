//! The order of the steps for each of the client's messages. The code reads top to bottom, and waits where it must.
//!
//! Each module calls only those before it: `catalog`, `plan`, `names`, `refresh`, `hooks`, `decide`, `answer`, then
//! `extended`, `simple` and `large`.

mod answer;
mod catalog;
mod decide;
mod extended;
mod hooks;
mod large;
mod names;
mod plan;
mod refresh;
mod simple;

use arelay_chain::sqlstate;

pub use self::large::on_large;
use super::relay::Relay;
use super::stop::{Flow, Stop};
use crate::protocol::{self, request};

pub async fn on_message(relay: &mut Relay, tag: u8, frame: &[u8]) -> Flow {
    // An error may have come while the rest of the message did.
    if relay.is_skipping() && tag != request::SYNC {
        return Ok(());
    }
    relay.backend.start_message();
    let is_empty = protocol::body(frame).is_empty();
    match tag {
        request::QUERY => simple::on_query(relay, frame).await,
        request::PARSE => extended::on_parse(relay, frame).await,
        request::BIND => extended::on_bind(relay, frame).await,
        request::DESCRIBE => extended::on_describe(relay, frame).await,
        request::EXECUTE => extended::on_execute(relay, frame).await,
        request::CLOSE => extended::on_close(relay, frame).await,
        request::FUNCTION_CALL => Box::pin(simple::on_function_call(relay, frame)).await,
        request::SYNC if is_empty => extended::on_sync(relay, frame).await,
        request::FLUSH if is_empty => {
            relay.backend.flush(frame);
            Ok(())
        }
        _ => Err(Stop::fatal(sqlstate::PROTOCOL_VIOLATION, "invalid message format")),
    }
}

/// Ends the message at hand with an error.
pub async fn fail(relay: &mut Relay, tag: u8, stop: Stop) -> Flow {
    match stop {
        Stop::End(_) => Err(stop),
        _ if matches!(tag, request::QUERY | request::FUNCTION_CALL) => simple::fail_query(relay, stop).await,
        _ => relay.fail_batch(stop),
    }
}
