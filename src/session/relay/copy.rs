//! COPY FROM STDIN, whose data is streamed and not held.

use super::Relay;
use super::input::{forward_input, next_part, read_until, wait_until};
use crate::protocol::copy_data::Filler;
use crate::protocol::request::{self, COPY_DATA, COPY_DONE, COPY_FAIL, FLUSH, SYNC};
use crate::protocol::{self, HEADER};
use crate::session::stop::Flow;

/// Short lines can grow much, so they are filled a little at a time.
const FILLED_AT_ONCE: usize = 4 << 10;

/// Relays the data to its end, or until the server fails it.
pub async fn relay_copy(relay: &mut Relay) -> Flow {
    let follow_up = relay.backend.owed_mut().iter_mut().next().and_then(|expect| expect.note.follow_up.as_mut());
    let mut fillers = follow_up.map(|follow_up| std::mem::take(&mut follow_up.fillers)).unwrap_or_default();
    while relay.backend.is_copying() {
        relay_data_at_hand(relay, &mut fillers).await?;
        read_until(relay, |relay| relay.has_input(HEADER) || !relay.backend.is_copying()).await?;
        match relay.header() {
            _ if !relay.backend.is_copying() => {}
            None | Some((COPY_DATA, HEADER..)) => {}
            // The server ignores these during COPY, and an ignored Sync gets no ReadyForQuery.
            Some((FLUSH | SYNC, HEADER)) => relay.client.skip(HEADER),
            Some((COPY_DONE | COPY_FAIL, size @ HEADER..)) => {
                relay.backend.end_copy();
                send_filled(relay.backend.output(), &mut fillers, None);
                forward_input(relay, size).await?;
            }
            // If the COPY has just failed, the server would run this message without the chain.
            Some(_) => {
                relay.backend.end_copy();
                request::copy_fail(relay.backend.output(), "unexpected message during COPY");
            }
        }
    }
    Ok(())
}

/// Sends each CopyData that has started to come.
async fn relay_data_at_hand(relay: &mut Relay, fillers: &mut [Filler]) -> Flow {
    if fillers.is_empty() {
        return forward_input(relay, protocol::run_length(relay.client.input(), COPY_DATA)).await;
    }
    while let Some((COPY_DATA, size @ HEADER..)) = relay.header() {
        relay.client.skip(HEADER);
        fill_data(relay, fillers, size - HEADER).await?;
    }
    Ok(())
}

/// Streams the body of one CopyData through the fillers.
async fn fill_data(relay: &mut Relay, fillers: &mut [Filler], mut size: usize) -> Flow {
    while size > 0 {
        if relay.backend.is_full() {
            wait_until(relay, |relay| !relay.backend.is_full()).await?;
        }
        let at_hand = next_part(relay, size).await?;
        let part = relay.take_input(at_hand.min(FILLED_AT_ONCE));
        size -= part.len();
        send_filled(relay.backend.output(), fillers, Some(&part));
    }
    Ok(())
}

/// Sends some of the client's data, or with None what is left at its end.
fn send_filled(out: &mut Vec<u8>, fillers: &mut [Filler], part: Option<&[u8]>) {
    let mut data = part.unwrap_or_default().to_vec();
    for filler in fillers {
        let given = std::mem::take(&mut data);
        filler.feed(&given, &mut data);
        if part.is_none() {
            filler.finish(&mut data);
        }
    }
    if !data.is_empty() {
        protocol::frame(out, COPY_DATA, |out| out.extend_from_slice(&data));
    }
}
