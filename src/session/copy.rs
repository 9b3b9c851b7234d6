//! The messages that are streamed and not held: COPY data, and whatever is past the size limit.

use arelay_chain::Refusal;
use arelay_chain::host::CopyFill;

use super::execute::Run;
use super::expect::{Expect, Kind, Mode};
use super::{Flow, Session, Stop, malformed};
use crate::protocol::copy_data::Filler;
use crate::protocol::{self, HEADER, Reader, frame, put_text};

/// Enough for a Bind's names and its longest list of formats.
const HEAD: usize = 256 << 10;

const FILLED_AT_ONCE: usize = 4 << 10;

/// The functions that libpq and JDBC call by number, which are those for large objects.
const LARGE_OBJECT_FUNCTIONS: &[u32] = &[715, 952, 953, 954, 955, 956, 957, 958, 964, 1004, 3170, 3171, 3172];

impl Session {
    pub(super) fn fillers(&self, run: Run) -> Vec<Filler> {
        let (scope, reading) = (self.scope(run.comment), &self.reading);
        let filler = |fill: &CopyFill| {
            let value = run.plan.text(&fill.value, run.source, &scope).unwrap_or_default();
            Filler::new(fill, &value, &reading.client_encoding, &reading.server_encoding)
        };
        run.plan.copy_fills().iter().map(filler).collect()
    }

    /// Gives the client the server's CopyInResponse, without the columns that the proxy adds.
    pub(super) fn on_copy_start(&mut self, body: &[u8]) {
        self.incoming.copying = true;
        let fillers = self.queue.front().and_then(|expect| expect.rare.as_ref()).map_or(&[][..], |rare| &rare.fillers);
        let added = fillers.iter().filter(|filler| filler.adds_column()).count();
        frame(&mut self.client.output, b'G', |out| match body {
            [format, high, low, formats @ ..] if added > 0 => {
                out.push(*format);
                out.extend(u16::from_be_bytes([*high, *low]).saturating_sub(added as u16).to_be_bytes());
                out.extend_from_slice(formats.get(2 * added..).unwrap_or_default());
            }
            _ => out.extend_from_slice(body),
        });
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
            frame(&mut self.server.output, b'd', |out| out.extend_from_slice(&data));
        }
    }

    /// Streams one CopyData through the fillers. Short lines can grow much, so it takes a little at a time.
    async fn pass_filled(&mut self, fillers: &mut [Filler], size: usize) -> Flow {
        self.pass_on(HEADER, false).await?;
        let mut rest = size - HEADER;
        while rest > 0 {
            let can_go_on = |session: &Self| !session.client.input.is_empty() && !session.server.is_full();
            if !can_go_on(self) && !self.pump(self.client.input.is_empty(), can_go_on).await? {
                return Err(Stop::End(None));
            }
            let part = self.client.take(rest.min(self.client.input.len()).min(FILLED_AT_ONCE));
            rest -= part.len();
            self.send_filled(fillers, Some(&part));
        }
        Ok(())
    }

    /// Relays COPY FROM STDIN to its end, or until the server fails it.
    pub(super) async fn relay_copy(&mut self) -> Flow {
        let rare = self.queue.front_mut().and_then(|expect| expect.rare.as_mut());
        let mut fillers = rare.map(|rare| std::mem::take(&mut rare.fillers)).unwrap_or_default();
        while self.incoming.copying {
            let mut run = 0;
            while let Some((b'd', size @ HEADER..)) = self.client.input.get(run..).and_then(protocol::header) {
                if fillers.is_empty() {
                    run += size;
                } else {
                    self.pass_filled(&mut fillers, size).await?;
                }
            }
            self.pass_on(run, true).await?;
            if !self.pump(true, |session| session.client.input.len() >= HEADER || !session.incoming.copying).await? {
                return Err(Stop::End(None));
            }
            match protocol::header(&self.client.input).filter(|_| self.incoming.copying) {
                None | Some((b'd', HEADER..)) => {}
                // The server ignores these during COPY, and an ignored Sync gets no ReadyForQuery.
                Some((b'H' | b'S', HEADER)) => self.pass_on(HEADER, false).await?,
                Some((b'c' | b'f', size @ HEADER..)) => {
                    self.incoming.copying = false;
                    self.send_filled(&mut fillers, None);
                    self.pass_on(size, true).await?;
                }
                // If the COPY has just failed, the server would run this message without the chain.
                Some(_) => {
                    self.incoming.copying = false;
                    frame(&mut self.server.output, b'f', |out| put_text(out, b"unexpected message during COPY"));
                }
            }
        }
        Ok(())
    }

    pub(super) async fn on_large(&mut self, tag: u8, size: usize) -> Flow {
        self.fill(HEAD.min(size)).await?;
        let head = self.client.take(HEAD.min(size));
        let mut rest = size - head.len();
        let result = match tag {
            b'B' => self.on_bind(&head, Some(&mut rest)).await,
            b'F' => self.on_function_call(&head, rest).await.map(|()| rest = 0),
            _ => self.on_large_text(tag, &head, &mut rest).await,
        };
        if !matches!(result, Err(Stop::End(_))) {
            self.pass_on(rest, false).await?;
        }
        result
    }

    async fn on_large_text(&mut self, tag: u8, head: &[u8], rest: &mut usize) -> Flow {
        self.settle().await?;
        self.catch_up();
        let chain = self.who.chain(&self.assumed, &[])?;
        if chain.is_strict() || !chain.running().iter().all(|link| link.traits.sees_everything) {
            return Err(self.who.config.limits.statement.too_large().into());
        }
        self.forward_unread(tag, head)?;
        self.pass_on(std::mem::take(rest), true).await?;
        if tag == b'Q' { self.drain().await } else { Ok(()) }
    }

    /// Sends a Query or a Parse whose text the proxy cannot read. No policy may be in force.
    pub(super) fn forward_unread(&mut self, tag: u8, frame: &[u8]) -> Flow {
        self.forget_facts();
        if tag == b'Q' {
            let undo = self.ledger.close("");
            self.send(frame, Expect::new(Kind::Ready, Mode::Visible).with(|rare| rare.undo.push(undo)));
            return Ok(());
        }
        let name = self.name(Reader(protocol::body(frame)).text().ok_or_else(malformed)?);
        let undo = self.ledger.close(&name);
        self.ledger.unnamed_is_unread |= name.is_empty();
        self.send(frame, Expect::new(Kind::Parse, Mode::Visible).with(|rare| rare.undo.push(undo)));
        self.unsettled = true;
        Ok(())
    }

    pub(super) async fn on_function_call(&mut self, frame: &[u8], rest: usize) -> Flow {
        self.get_ready().await?;
        let function = Reader(protocol::body(frame)).u32().ok_or_else(malformed)?;
        if self.who.chain(&self.assumed, &[])?.is_strict() && !LARGE_OBJECT_FUNCTIONS.contains(&function) {
            return Err(Refusal::denied("a function call by number bypasses the chain")
                .hint("Call the function in SQL.")
                .into());
        }
        self.send(frame, Expect::new(Kind::Ready, Mode::Visible));
        self.pass_on(rest, true).await
    }
}
