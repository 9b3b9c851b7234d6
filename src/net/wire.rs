//! A socket with its two buffers.
//!
//! Output goes out in the order of writing. An idle wire keeps at most a few kilobytes.

use std::future::poll_fn;
use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Buf, BytesMut};
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, ReadBuf};

use super::Stream;

/// The size of a read, and the backlog at which the other side is no longer read.
pub const CHUNK: usize = 64 << 10;
/// What an idle session keeps of each buffer.
pub const KEPT: usize = 1 << 10;

pub struct Wire {
    stream: Stream,
    input: BytesMut,
    input_grew: bool,
    output: Vec<u8>,
    written: usize,
    needs_flush: bool,
}

impl Wire {
    pub fn new(stream: Stream) -> Self {
        Self { stream, input: BytesMut::new(), input_grew: false, output: Vec::new(), written: 0, needs_flush: false }
    }

    pub fn replace_stream(&mut self, stream: Stream) -> Stream {
        std::mem::replace(&mut self.stream, stream)
    }

    pub fn input(&self) -> &[u8] {
        &self.input
    }

    pub fn keep_input(&mut self, data: &[u8]) {
        self.input.extend_from_slice(data);
        self.input_grew |= self.input.len() > KEPT;
    }

    pub fn take_input(&mut self, size: usize) -> BytesMut {
        let taken = self.input.split_to(size);
        // The rest would keep a large message's memory for as long as the server works on it.
        if size > CHUNK && self.input.len() <= CHUNK {
            self.input = self.input[..].into();
        }
        taken
    }

    pub fn skip_input(&mut self, size: usize) {
        self.input.advance(size);
    }

    /// Takes the whole buffer, or gives it back.
    pub fn replace_input(&mut self, input: BytesMut) -> BytesMut {
        std::mem::replace(&mut self.input, input)
    }

    /// The buffer to append messages to.
    pub fn output(&mut self) -> &mut Vec<u8> {
        &mut self.output
    }

    pub fn has_output(&self) -> bool {
        !self.output.is_empty() || self.needs_flush
    }

    pub fn is_full(&self) -> bool {
        self.output.len() - self.written >= CHUNK
    }

    pub fn discard_output(&mut self) {
        self.output.clear();
        self.written = 0;
        self.needs_flush = false;
    }

    pub fn poll_send(&mut self, context: &mut Context) -> Poll<io::Result<()>> {
        while self.written < self.output.len() {
            let Poll::Ready(count) = Pin::new(&mut self.stream).poll_write(context, &self.output[self.written..])?
            else {
                break;
            };
            if count == 0 {
                return Poll::Ready(Err(io::ErrorKind::WriteZero.into()));
            }
            self.written += count;
            self.needs_flush = true;
        }
        // Moving the rest forward only when it is the smaller half keeps a long send linear.
        if self.written >= self.output.len() - self.written {
            self.output.drain(..self.written);
            self.written = 0;
            if self.output.is_empty() && self.output.capacity() > 4 * CHUNK {
                self.output = Vec::new();
            }
        }
        if self.needs_flush {
            ready!(Pin::new(&mut self.stream).poll_flush(context))?;
            self.needs_flush = false;
        }
        if self.output.is_empty() { Poll::Ready(Ok(())) } else { Poll::Pending }
    }

    /// An empty result is the end of the stream, however it came.
    pub fn poll_receive<'a>(&mut self, context: &mut Context, scratch: &'a mut [u8]) -> Poll<&'a [u8]> {
        let mut buffer = ReadBuf::new(scratch);
        let count = match ready!(Pin::new(&mut self.stream).poll_read(context, &mut buffer)) {
            Ok(()) => buffer.filled().len(),
            Err(_) => 0,
        };
        Poll::Ready(&scratch[..count])
    }

    pub async fn stop_sending(&mut self) {
        // A peer that has gone shows in what is read.
        let _ = self.stream.shutdown().await;
    }

    pub fn shrink(&mut self) {
        if self.input_grew && self.input.is_empty() {
            self.input = BytesMut::new();
            self.input_grew = false;
        }
        if self.output.is_empty() && self.output.capacity() > 2 * KEPT {
            self.output = Vec::new();
        }
    }

    /// Sends what is left, as far as the peer still listens, and ends the stream.
    pub async fn close(mut self) {
        let _ = poll_fn(|context| self.poll_send(context)).await;
        let _ = self.stream.shutdown().await;
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::AsyncReadExt;

    use super::*;

    #[tokio::test]
    async fn a_slow_peer_gets_all_output_in_order() {
        let (near, mut far) = tokio::io::duplex(100);
        let data: Vec<u8> = (0..2 * CHUNK).map(|index| (index % 251) as u8).collect();
        let mut wire = Wire::new(Box::new(near));
        wire.output().extend_from_slice(&data);
        assert!(wire.is_full());
        let mut received = Vec::new();
        let (_, read) = tokio::join!(wire.close(), far.read_to_end(&mut received));
        assert!(read.is_ok() && received == data);
    }
}
