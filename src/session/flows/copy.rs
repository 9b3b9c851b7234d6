//! COPY FROM STDIN, whose data is streamed and not held.

use arelay_chain::host::CopyFill;

use crate::protocol::copy_data::Filler;
use crate::protocol::{self, HEADER, frame, frontend};
use crate::session::Session;
use crate::session::statements::Run;
use crate::session::stop::Flow;

/// Short lines can grow much, so they are filled a little at a time.
const FILLED_AT_ONCE: usize = 4 << 10;

impl Session {
    pub(super) fn fillers(&self, run: Run) -> Vec<Filler> {
        let (scope, rules) = (self.state.scope(run.comment), self.server.text_rules());
        let filler = |fill: &CopyFill| {
            let value = run.plan.text(&fill.value, run.source, &scope).unwrap_or_default();
            Filler::new(fill, &value, rules.client_encoding(), rules.server_encoding())
        };
        run.plan.copy_fills().iter().map(filler).collect()
    }

    /// Gives the client the server's CopyInResponse, without the columns that the proxy adds.
    pub(super) fn on_copy_start(&mut self, body: &[u8]) {
        self.server.start_copy();
        let follow_up = self.server.owed().oldest().and_then(|expect| expect.follow_up.as_ref());
        let fillers = follow_up.map_or(&[][..], |follow_up| &follow_up.fillers);
        let added = fillers.iter().filter(|filler| filler.adds_column()).count();
        frame(self.client.output(), b'G', |out| match body {
            [format, high, low, formats @ ..] if added > 0 => {
                out.push(*format);
                out.extend(u16::from_be_bytes([*high, *low]).saturating_sub(added as u16).to_be_bytes());
                out.extend_from_slice(formats.get(2 * added..).unwrap_or_default());
            }
            _ => out.extend_from_slice(body),
        });
    }

    /// Relays the data to its end, or until the server fails it.
    pub(super) async fn relay_copy(&mut self) -> Flow {
        let follow_up = self.server.owed_mut().iter_mut().next().and_then(|expect| expect.follow_up.as_mut());
        let mut fillers = follow_up.map(|follow_up| std::mem::take(&mut follow_up.fillers)).unwrap_or_default();
        while self.server.is_copying() {
            self.relay_data_at_hand(&mut fillers).await?;
            self.read_until(|session| session.client.input().len() >= HEADER || !session.server.is_copying()).await?;
            match self.client.header() {
                _ if !self.server.is_copying() => {}
                None | Some((b'd', HEADER..)) => {}
                // The server ignores these during COPY, and an ignored Sync gets no ReadyForQuery.
                Some((b'H' | b'S', HEADER)) => self.client.skip(HEADER),
                Some((b'c' | b'f', size @ HEADER..)) => {
                    self.server.end_copy();
                    self.send_filled(&mut fillers, None);
                    self.forward_input(size).await?;
                }
                // If the COPY has just failed, the server would run this message without the chain.
                Some(_) => {
                    self.server.end_copy();
                    frontend::copy_fail(self.server.output(), "unexpected message during COPY");
                }
            }
        }
        Ok(())
    }

    /// Sends each CopyData that has started to come.
    async fn relay_data_at_hand(&mut self, fillers: &mut [Filler]) -> Flow {
        if fillers.is_empty() {
            return self.forward_input(protocol::run_length(self.client.input(), b'd')).await;
        }
        while let Some((b'd', size @ HEADER..)) = self.client.header() {
            self.client.skip(HEADER);
            self.fill_data(fillers, size - HEADER).await?;
        }
        Ok(())
    }

    /// Streams the body of one CopyData through the fillers.
    async fn fill_data(&mut self, fillers: &mut [Filler], mut size: usize) -> Flow {
        while size > 0 {
            if self.server.is_full() {
                self.wait_until(|session| !session.server.is_full()).await?;
            }
            if self.client.input().is_empty() {
                self.read_until(|session| !session.client.input().is_empty()).await?;
            }
            let part = self.client.take(size.min(self.client.input().len()).min(FILLED_AT_ONCE));
            size -= part.len();
            self.send_filled(fillers, Some(&part));
        }
        Ok(())
    }

    /// Sends some of the client's data, or with None what is left at its end.
    fn send_filled(&mut self, fillers: &mut [Filler], part: Option<&[u8]>) {
        let mut data = part.unwrap_or_default().to_vec();
        for filler in fillers {
            let given = std::mem::take(&mut data);
            filler.feed(&given, &mut data);
            if part.is_none() {
                filler.finish(&mut data);
            }
        }
        if !data.is_empty() {
            frame(self.server.output(), b'd', |out| out.extend_from_slice(&data));
        }
    }
}
