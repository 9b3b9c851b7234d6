//! The TLS handshakes of both sides.

use std::io;
use std::net::IpAddr;
use std::pin::Pin;
use std::sync::Arc;

use openssl::hash::MessageDigest;
use openssl::nid::Nid;
use openssl::pkey::PKey;
use openssl::ssl::Ssl;
use openssl::x509::{X509, X509Ref, X509VerifyResult};
use rustls::ServerConfig;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use tokio_openssl::SslStream;

use super::Stream;
use crate::config::upstream::{ServerTls, SslMode};

pub const ALPN: &[u8] = b"postgresql";

/// For clients, with the certificate's [`binding`].
pub fn server_config(cert: &str, key: &str) -> Result<(Arc<ServerConfig>, Option<Vec<u8>>), String> {
    #[allow(
        deprecated,
        reason = "ring lacks post-quantum key exchange, but builds in seconds and SCRAM needs it anyway"
    )]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let chain = CertificateDer::pem_slice_iter(cert.as_bytes()).collect::<Result<Vec<_>, _>>().unwrap_or_default();
    let own = chain.first().and_then(|own| X509::from_der(own).ok());
    let own = own.ok_or("the certificate's file has no certificate in PEM form")?;
    let key = PrivateKeyDer::from_pem_slice(key.as_bytes())
        .map_err(|_| "the key's file has no unencrypted key in PEM form")?;
    // rustls would check this too, but cannot read the version 1 certificates that PostgreSQL's manual makes.
    let both = own.public_key().ok().zip(PKey::private_key_from_der(key.secret_der()).ok());
    if !both.is_some_and(|(public, private)| public.public_eq(&private)) {
        return Err("the certificate and the key do not work together: the key is another certificate's".to_owned());
    }
    let key = provider.key_provider.load_private_key(key);
    let key = key.map_err(|_| "the key must be RSA of 2,048 to 4,096 bits, P-256, P-384 or Ed25519; make a new one")?;
    let builder = ServerConfig::builder_with_provider(provider).with_safe_default_protocol_versions();
    let resolver = Arc::new(SingleCertAndKey::from(CertifiedKey::new(chain, key)));
    let mut config = builder.map_err(|error| error.to_string())?.with_no_client_auth().with_cert_resolver(resolver);
    config.alpn_protocols = vec![ALPN.to_vec()];
    Ok((Arc::new(config), binding(&own)))
}

/// `tls-server-end-point`: the certificate's hash, by the function that its signature uses (RFC 5929).
fn binding(certificate: &X509Ref) -> Option<Vec<u8>> {
    let function = match certificate.signature_algorithm().object().nid().signature_algorithms()?.digest {
        Nid::MD5 | Nid::SHA1 => MessageDigest::sha256(),
        other => MessageDigest::from_nid(other)?,
    };
    Some(certificate.digest(function).ok()?.to_vec())
}

/// To the server. Gives the channel binding data too. A failed handshake is [`io::ErrorKind::InvalidData`].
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
    if tls.is_direct() && stream.ssl().selected_alpn_protocol() != Some(ALPN) {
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

/// By libpq's rules: the common name counts only if the certificate has no other name of the host's kind.
fn is_for(certificate: &X509Ref, host: &str) -> bool {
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
