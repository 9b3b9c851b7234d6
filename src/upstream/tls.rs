//! The TLS handshake with a server, as its connection string asks for it.

use std::io;
use std::net::IpAddr;
use std::pin::Pin;

use openssl::ssl::Ssl;
use openssl::x509::X509VerifyResult;
use tokio_openssl::SslStream;

use crate::config::upstream::{ServerTls, SslMode};
use crate::net::Stream;
use crate::net::tls::{binding, has_named_protocol, is_for};

/// Gives the channel binding data too. A failed handshake is [`io::ErrorKind::InvalidData`].
pub async fn connect(stream: Stream, tls: &ServerTls, name: &str) -> io::Result<(Stream, Option<Vec<u8>>)> {
    let invalid = |message: String| io::Error::new(io::ErrorKind::InvalidData, message);
    let mut session = Ssl::new(tls.context()?)?;
    if tls.sends_name() && name.parse::<IpAddr>().is_err() && !name.contains('\0') {
        session.set_hostname(name)?;
    }
    let mut stream = SslStream::new(session, stream)?;
    if let Err(error) = Pin::new(&mut stream).connect().await {
        let verdict = stream.ssl().verify_result();
        let is_checked = !stream.ssl().verify_mode().is_empty();
        return Err(invalid(match error.ssl_error().and_then(|stack| stack.errors().first()?.reason()) {
            _ if is_checked && verdict != X509VerifyResult::OK => format!("invalid peer certificate: {verdict}"),
            reason if tls.is_direct() => format!(
                "the TLS handshake failed ({}); sslnegotiation=direct needs PostgreSQL 17",
                reason.unwrap_or("the server left")
            ),
            Some(reason) => format!("the TLS handshake failed: {reason}"),
            None => format!("the TLS handshake failed: {error}"),
        }));
    }
    if tls.is_direct() && !has_named_protocol(&stream) {
        return Err(invalid(
            "the server did not name PostgreSQL's protocol, as sslnegotiation=direct demands".to_owned(),
        ));
    }
    let certificate = stream.ssl().peer_certificate();
    if tls.mode() == SslMode::VerifyFull && !certificate.as_ref().is_some_and(|given| is_for(given, name)) {
        return Err(invalid(format!("invalid peer certificate: it is not valid for name \"{name}\"")));
    }
    Ok((Box::new(stream), certificate.as_deref().and_then(binding)))
}
