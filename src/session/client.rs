//! The client's side of a session. It knows nothing of the server.
//!
//! Input leaves in the order in which it came. While output is held, nothing that is written reaches the client: it
//! is later released or dropped as a whole.

use std::io;
use std::task::{Context, Poll, ready};

use bytes::BytesMut;

use crate::net::{Stream, Wire};
use crate::protocol;

pub struct Client {
    wire: Wire,
    held: Option<Vec<u8>>,
}

impl Client {
    pub fn new(stream: Stream) -> Self {
        Self { wire: Wire::new(stream), held: None }
    }

    /// What has come and has not been taken.
    pub fn input(&self) -> &[u8] {
        self.wire.input()
    }

    /// The type and size of the next message, once its header has come.
    pub fn header(&self) -> Option<(u8, usize)> {
        protocol::header(self.input())
    }

    pub fn take(&mut self, size: usize) -> BytesMut {
        self.wire.take_input(size)
    }

    pub fn skip(&mut self, size: usize) {
        self.wire.skip_input(size);
    }

    /// Returns the last bytes that were taken to the front of the input.
    pub fn put_back(&mut self, data: &[u8]) {
        let later = self.wire.replace_input(data.into());
        self.wire.keep_input(&later);
    }

    /// The buffer to append messages to.
    pub fn output(&mut self) -> &mut Vec<u8> {
        match &mut self.held {
            Some(held) => held,
            None => self.wire.output(),
        }
    }

    pub fn send(&mut self, frames: &[u8]) {
        self.output().extend_from_slice(frames);
    }

    /// Keeps all further output back.
    pub fn hold(&mut self) {
        self.held.get_or_insert_default();
    }

    pub fn release(&mut self) {
        if let Some(held) = self.held.take() {
            self.send(&held);
        }
    }

    /// Stops holding, and gives what was held to the caller and not to the client.
    pub fn take_held(&mut self) -> Vec<u8> {
        self.held.take().unwrap_or_default()
    }

    pub fn drop_held(&mut self) {
        self.held = None;
    }

    pub fn is_full(&self) -> bool {
        self.wire.is_full()
    }

    /// Sends what the socket takes now.
    pub fn try_send(&mut self, context: &mut Context) -> io::Result<()> {
        if self.wire.has_output()
            && let Poll::Ready(result) = self.wire.poll_send(context)
        {
            return result;
        }
        Ok(())
    }

    /// Adds to the input. False at the end of the stream.
    pub fn poll_receive(&mut self, context: &mut Context, scratch: &mut [u8]) -> Poll<bool> {
        let data = ready!(self.wire.poll_receive(context, scratch));
        self.wire.keep_input(data);
        Poll::Ready(!data.is_empty())
    }

    pub fn shrink(&mut self) {
        self.wire.shrink();
    }

    pub async fn close(self) {
        self.wire.close().await;
    }
}

#[cfg(test)]
mod tests {
    use std::future::poll_fn;

    use tokio::io::{AsyncReadExt, AsyncWriteExt};

    use super::*;

    #[tokio::test]
    async fn held_output_is_released_or_dropped_whole() {
        let (near, mut far) = tokio::io::duplex(100);
        let mut client = Client::new(Box::new(near));
        client.send(b"a");
        client.hold();
        client.send(b"b");
        client.drop_held();
        client.hold();
        client.send(b"c");
        client.hold();
        client.send(b"d");
        client.release();
        client.hold();
        client.send(b"e");
        client.close().await;
        let mut received = String::new();
        far.read_to_string(&mut received).await.unwrap();
        assert_eq!(received, "acd");
    }

    #[tokio::test]
    async fn input_that_is_put_back_comes_first() {
        let (near, mut far) = tokio::io::duplex(100);
        let mut client = Client::new(Box::new(near));
        far.write_all(b"S\0\0\0\x04X").await.unwrap();
        assert!(poll_fn(|context| client.poll_receive(context, &mut [0; 16])).await);
        assert_eq!(client.header(), Some((b'S', 5)));
        let sync = client.take(5);
        assert_eq!(client.header(), None);
        client.put_back(&sync[4..]);
        assert_eq!(client.input(), b"\x04X");
    }
}
