//! Stands in for a server when there is no connection to be had. The session then fails its client's messages in the
//! way that it fails them for any error of the server's.

use std::io;

use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream};

use crate::net::Stream;
use crate::protocol::reply::{self, ErrorResponse, status};
use crate::protocol::request::{BIND, CLOSE, DESCRIBE, EXECUTE, FUNCTION_CALL, PARSE, QUERY, SYNC, TERMINATE};

pub fn failing_stream(error: ErrorResponse) -> Stream {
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
            TERMINATE => return Ok(()),
            SYNC => {
                is_skipping = false;
                reply::ready(&mut out, status::IDLE);
            }
            QUERY | FUNCTION_CALL if !is_skipping => {
                error.encode(&mut out);
                reply::ready(&mut out, status::IDLE);
            }
            PARSE | BIND | DESCRIBE | EXECUTE | CLOSE if !is_skipping => {
                is_skipping = true;
                error.encode(&mut out);
            }
            _ => {}
        }
        stream.write_all(&out).await?;
    }
}
