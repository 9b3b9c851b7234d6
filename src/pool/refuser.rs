//! Stands in for a server when there is no connection to be had. The session then fails its client's messages in the
//! way that it fails them for any error of the server's.

use std::io;

use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream};

use crate::connect::Stream;
use crate::protocol::backend::{self, ErrorResponse};

pub fn refuser(error: ErrorResponse) -> Stream {
    let (near, far) = tokio::io::duplex(4 << 10);
    tokio::spawn(refuse(far, error));
    Box::new(near)
}

async fn refuse(mut stream: DuplexStream, error: ErrorResponse) -> io::Result<()> {
    let mut is_skipping = false;
    loop {
        let (tag, size) = (stream.read_u8().await?, stream.read_u32().await?);
        tokio::io::copy(&mut (&mut stream).take(u64::from(size).saturating_sub(4)), &mut tokio::io::sink()).await?;
        let mut out = Vec::new();
        match tag {
            b'X' => return Ok(()),
            b'S' => {
                is_skipping = false;
                backend::ready(&mut out, b'I');
            }
            b'Q' | b'F' if !is_skipping => {
                error.encode(&mut out);
                backend::ready(&mut out, b'I');
            }
            b'P' | b'B' | b'D' | b'E' | b'C' if !is_skipping => {
                is_skipping = true;
                error.encode(&mut out);
            }
            _ => {}
        }
        stream.write_all(&out).await?;
    }
}
