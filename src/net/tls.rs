//! TLS for both sides, by OpenSSL, which accepts and refuses the same certificates as libpq and the server do.

use std::io;
use std::net::IpAddr;
use std::pin::Pin;

use openssl::error::ErrorStack;
use openssl::hash::MessageDigest;
use openssl::nid::Nid;
use openssl::pkey::PKey;
use openssl::ssl::{
    AlpnError, Ssl, SslAcceptor, SslContext, SslContextBuilder, SslMethod, SslMode, SslOptions, SslSessionCacheMode,
    select_next_proto,
};
use openssl::x509::{X509, X509Ref};
use tokio_openssl::SslStream;

use super::Stream;

/// The one protocol that is offered and accepted, after its length.
const ALPN: &[u8] = b"\x0apostgresql";

/// Takes clients' handshakes.
pub struct Acceptor {
    context: SslContext,
    binding: Option<Vec<u8>>,
}

/// What both sides need to read and write as a [`super::Wire`] does, and to keep no buffers while idle.
pub fn configure(builder: &mut SslContextBuilder) -> Result<(), ErrorStack> {
    builder.set_mode(SslMode::ACCEPT_MOVING_WRITE_BUFFER | SslMode::ENABLE_PARTIAL_WRITE | SslMode::RELEASE_BUFFERS);
    builder.set_read_ahead(true);
    builder.set_alpn_protos(ALPN)
}

pub fn has_named_protocol(stream: &SslStream<Stream>) -> bool {
    stream.ssl().selected_alpn_protocol() == ALPN.get(1..)
}

impl Acceptor {
    /// Both are in PEM form.
    pub fn new(cert: &str, key: &str) -> Result<Self, String> {
        let chain = X509::stack_from_pem(cert.as_bytes()).unwrap_or_default();
        let (own, issuers) = chain.split_first().ok_or("the certificate's file has no certificate in PEM form")?;
        // Without a passphrase, OpenSSL would ask the terminal for one.
        let key = PKey::private_key_from_pem_passphrase(key.as_bytes(), b"")
            .map_err(|_| "the key's file has no unencrypted key in PEM form")?;
        if !own.public_key().is_ok_and(|public| public.public_eq(&key)) {
            return Err("the certificate and the key do not work together: the key is another certificate's".to_owned());
        }
        if key.security_bits() < 112 {
            return Err("the key must be RSA of 2,048 bits or more, P-256, P-384 or Ed25519; make a new one".to_owned());
        }
        let build = || {
            let mut builder = SslAcceptor::mozilla_intermediate_v5(SslMethod::tls_server())?;
            configure(&mut builder)?;
            // The system's level would also judge the signatures in the chain, which is for clients to do.
            builder.set_security_level(0);
            builder.set_certificate(own)?;
            builder.set_private_key(&key)?;
            for issuer in issuers {
                builder.add_extra_chain_cert(issuer.clone())?;
            }
            builder.set_security_level(2);
            // As at the server, no session is resumed or negotiated again.
            builder.set_options(SslOptions::NO_TICKET | SslOptions::NO_RENEGOTIATION);
            builder.set_session_cache_mode(SslSessionCacheMode::OFF);
            builder.set_num_tickets(0)?;
            builder
                .set_alpn_select_callback(|_, offered| select_next_proto(ALPN, offered).ok_or(AlpnError::ALERT_FATAL));
            Ok(builder.build().into_context())
        };
        let context = build().map_err(|error: ErrorStack| format!("TLS cannot be set up: {error}"))?;
        Ok(Self { context, binding: binding(own) })
    }

    /// What SCRAM binds to, if the certificate's signature has a hash.
    pub fn binding(&self) -> Option<&[u8]> {
        self.binding.as_deref()
    }

    pub async fn accept(&self, stream: Stream) -> io::Result<SslStream<Stream>> {
        let mut stream = SslStream::new(Ssl::new(&self.context)?, stream)?;
        Pin::new(&mut stream).accept().await.map_err(io::Error::other)?;
        Ok(stream)
    }
}

/// `tls-server-end-point`: the certificate's hash, by the function that its signature uses (RFC 5929).
pub fn binding(certificate: &X509Ref) -> Option<Vec<u8>> {
    let function = match certificate.signature_algorithm().object().nid().signature_algorithms()?.digest {
        Nid::MD5 | Nid::SHA1 => MessageDigest::sha256(),
        other => MessageDigest::from_nid(other)?,
    };
    Some(certificate.digest(function).ok()?.to_vec())
}

/// By libpq's rules: the common name counts only if the certificate has no other name of the host's kind.
pub fn is_for(certificate: &X509Ref, host: &str) -> bool {
    let covers = |name: &str| match name.strip_prefix("*.").zip(host.split_once('.')) {
        Some((domain, (first, rest))) => !first.is_empty() && domain.eq_ignore_ascii_case(rest),
        None => name.eq_ignore_ascii_case(host),
    };
    let address = host.parse().ok().map(|address| match address {
        IpAddr::V4(address) => address.octets().to_vec(),
        IpAddr::V6(address) => address.octets().to_vec(),
    });
    let mut has_name_of_kind = false;
    for name in certificate.subject_alt_names().iter().flatten() {
        if name.dnsname().is_some_and(covers) || (address.is_some() && name.ipaddress() == address.as_deref()) {
            return true;
        }
        has_name_of_kind |= if address.is_some() { name.ipaddress().is_some() } else { name.dnsname().is_some() };
    }
    let common = certificate.subject_name().entries_by_nid(Nid::COMMONNAME).next();
    !has_name_of_kind
        && common.and_then(|common| std::str::from_utf8(common.data().as_slice()).ok()).is_some_and(covers)
}
