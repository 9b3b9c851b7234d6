//! The messages that are streamed and not held: COPY data, and whatever is past the size limit.

use arelay_chain::Refusal;

use super::expect::{Expect, Kind, Mode};
use super::{Flow, Session, Stop, malformed};
use crate::protocol::{self, HEADER, Reader, frame, put_text};

/// Enough for a Bind's names and its longest list of formats.
const HEAD: usize = 256 << 10;

/// The functions that libpq and JDBC call by number, which are those for large objects.
const LARGE_OBJECT_FUNCTIONS: &[u32] = &[715, 952, 953, 954, 955, 956, 957, 958, 964, 1004, 3170, 3171, 3172];

impl Session {
    /// Relays COPY FROM STDIN to its end, or until the server fails it.
    pub(super) async fn relay_copy(&mut self) -> Flow {
        while self.incoming.copying {
            let mut run = 0;
            while let Some((b'd', size @ HEADER..)) = self.client.input.get(run..).and_then(protocol::header) {
                run += size;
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
