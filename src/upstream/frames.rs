//! Reads and writes one message at a time, as a login does.

use std::io;

use arelay_chain::sqlstate;
use tokio::io::AsyncReadExt;

use super::Failure;
use crate::net::{Stream, write};
use crate::protocol::{self, HEADER};

/// The server's own limit for a password or a token. A peer that has not logged in can make the proxy hold no more.
pub const LONGEST_LOGIN_MESSAGE: usize = (64 << 10) + HEADER;

/// Reads one message and no more, so that nothing which was sent early is taken for a part of what follows.
pub async fn read_frame(stream: &mut Stream, most: usize) -> Result<Vec<u8>, Failure> {
    let tag = stream.read_u8().await?;
    read_after_tag(stream, tag, most).await
}

pub async fn read_after_tag(stream: &mut Stream, tag: u8, most: usize) -> Result<Vec<u8>, Failure> {
    let mut frame = vec![tag; HEADER];
    stream.read_exact(&mut frame[1..]).await?;
    let size = protocol::header(&frame).map(|(_, size)| size).filter(|size| (HEADER..=most).contains(size));
    read_more(
        stream,
        &mut frame,
        size.ok_or_else(|| Failure::new(sqlstate::PROTOCOL_VIOLATION, "invalid message length"))?,
    )
    .await?;
    Ok(frame)
}

/// The buffer grows with what arrives, and not with what the peer declares.
pub async fn read_more(stream: &mut Stream, buffer: &mut Vec<u8>, size: usize) -> io::Result<()> {
    stream.take((size - buffer.len()) as u64).read_to_end(buffer).await?;
    if buffer.len() == size { Ok(()) } else { Err(io::ErrorKind::UnexpectedEof.into()) }
}

pub async fn write_message(stream: &mut Stream, message: impl pgwire::messages::Message) -> io::Result<()> {
    let mut buffer = bytes::BytesMut::new();
    message.encode(&mut buffer).map_err(io::Error::other)?;
    write(stream, &buffer).await
}
