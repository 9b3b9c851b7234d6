//! PostgreSQL's messages, without I/O.
//!
//! pgwire's types hold text as UTF-8. Messages with SQL, names or values are in the client's encoding, so those are
//! read and written here as bytes.

pub mod copy_data;
pub mod encoding;
pub mod reply;
pub mod request;
pub mod scram;
pub mod startup;

use bytes::{BufMut, BytesMut};
use pgwire::messages::Message;

/// A message's type and its length.
pub const HEADER: usize = 5;

/// The type and the whole size of the message that starts here. None until its header is complete.
/// A size under [`HEADER`] is not valid.
pub fn header(data: &[u8]) -> Option<(u8, usize)> {
    let [tag, length @ ..] = *data.first_chunk::<HEADER>()?;
    Some((tag, usize::try_from(i32::from_be_bytes(length)).map_or(0, |length| length + 1)))
}

/// The size of the messages of this type that follow one another from here, as far as their headers are at hand.
pub fn run_length(data: &[u8], tag: u8) -> usize {
    let mut length = 0;
    while let Some((found, size @ HEADER..)) = data.get(length..).and_then(header)
        && found == tag
    {
        length += size;
    }
    length
}

pub fn body(frame: &[u8]) -> &[u8] {
    frame.get(HEADER..).unwrap_or_default()
}

/// Appends a message whose body `write` gives.
pub fn frame(out: &mut Vec<u8>, tag: u8, write: impl FnOnce(&mut Vec<u8>)) {
    out.push(tag);
    let start = out.len();
    out.put_u32(0);
    write(out);
    let length = (out.len() - start) as u32;
    out[start..start + 4].copy_from_slice(&length.to_be_bytes());
}

/// Appends one of pgwire's messages, which must be within the protocol's limit for its type.
fn put(out: &mut Vec<u8>, message: impl Message) {
    let mut buffer = BytesMut::with_capacity(1 + message.message_length());
    match message.encode(&mut buffer) {
        Ok(()) => out.extend_from_slice(&buffer),
        Err(error) => tracing::error!("a message cannot be encoded: {error}"),
    }
}

pub fn put_text(out: &mut Vec<u8>, text: &[u8]) {
    out.extend_from_slice(text);
    out.push(0);
}

pub fn put_value(out: &mut Vec<u8>, value: Option<&[u8]>) {
    out.put_i32(value.map_or(-1, |value| value.len() as i32));
    out.extend_from_slice(value.unwrap_or_default());
}

/// Reads a body from the front. Each method gives None if too little is left.
#[derive(Clone, Copy)]
pub struct Reader<'a>(pub &'a [u8]);

impl<'a> Reader<'a> {
    pub fn take(&mut self, count: usize) -> Option<&'a [u8]> {
        self.0.split_off(..count)
    }

    fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.take(N)?.try_into().ok()
    }

    pub fn byte(&mut self) -> Option<u8> {
        self.array().map(u8::from_be_bytes)
    }

    pub fn count(&mut self) -> Option<usize> {
        self.array().map(u16::from_be_bytes).map(usize::from)
    }

    pub fn i16(&mut self) -> Option<i16> {
        self.array().map(i16::from_be_bytes)
    }

    pub fn i32(&mut self) -> Option<i32> {
        self.array().map(i32::from_be_bytes)
    }

    pub fn u32(&mut self) -> Option<u32> {
        self.array().map(u32::from_be_bytes)
    }

    /// Up to a zero byte, and past it.
    pub fn text(&mut self) -> Option<&'a [u8]> {
        // Most names are empty.
        let text = self.take(if self.0.first() == Some(&0) { 0 } else { memchr::memchr(0, self.0)? })?;
        self.byte().map(|_| text)
    }

    /// A length and that many bytes, or a null.
    pub fn value(&mut self) -> Option<Option<&'a [u8]>> {
        match self.i32()? {
            -1 => Some(None),
            length => self.take(usize::try_from(length).ok()?).map(Some),
        }
    }

    /// A count, and that many items.
    pub fn list<T>(&mut self, item: impl Fn(&mut Self) -> Option<T>) -> Option<Vec<T>> {
        (0..self.count()?).map(|_| item(self)).collect()
    }

    /// `value`, if nothing is left.
    pub fn end<T>(self, value: T) -> Option<T> {
        self.0.is_empty().then_some(value)
    }
}
