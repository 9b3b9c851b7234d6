//! TLS, with libpq's meanings for what is checked.

use std::sync::Arc;

use ring::digest;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{CryptoProvider, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime, pem::PemObject};
use rustls::server::ParsedCertificate;
use rustls::{ClientConfig, DigitallySignedStruct, RootCertStore, ServerConfig, SignatureScheme};
use x509_cert::der::Decode;

pub const ALPN: &[u8] = b"postgresql";

#[allow(
    deprecated,
    reason = "ring lacks post-quantum key exchange, but builds in seconds and is needed for SCRAM anyway"
)]
fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

pub fn certificates(pem: &str) -> Result<Vec<CertificateDer<'static>>, String> {
    let found: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(pem.as_bytes()).collect();
    found
        .ok()
        .filter(|found| !found.is_empty())
        .ok_or_else(|| "the certificate's file has no certificate in PEM form".to_owned())
}

fn private_key(pem: &str) -> Result<PrivateKeyDer<'static>, String> {
    PrivateKeyDer::from_pem_slice(pem.as_bytes())
        .map_err(|_| "the key's file has no unencrypted key in PEM form".to_owned())
}

/// With the certificate's [`binding`].
pub fn server_config(cert: &str, key: &str) -> Result<(Arc<ServerConfig>, Option<Vec<u8>>), String> {
    let (chain, key) = (certificates(cert)?, private_key(key)?);
    let binding = chain.first().and_then(binding);
    let builder = ServerConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
    let config = builder.and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, key));
    let mut config = config.map_err(|error| format!("the certificate and the key do not work together: {error}"))?;
    config.alpn_protocols = vec![ALPN.to_vec()];
    Ok((Arc::new(config), binding))
}

/// Without `roots` the server's certificate is not checked.
pub fn client_config(
    roots: Option<Vec<CertificateDer<'static>>>,
    checks_name: bool,
    identity: Option<(String, String)>,
) -> Result<Arc<ClientConfig>, String> {
    let trusted = roots.map(|certificates| {
        let mut store = RootCertStore::empty();
        store.add_parsable_certificates(certificates.iter().cloned());
        (store, certificates)
    });
    let builder = ClientConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .map_err(|error| error.to_string())?;
    let builder = builder.dangerous().with_custom_certificate_verifier(Arc::new(Verifier {
        trusted,
        checks_name,
        provider: provider(),
    }));
    let mut config = match identity {
        Some((cert, key)) => builder
            .with_client_auth_cert(certificates(&cert)?, private_key(&key)?)
            .map_err(|error| error.to_string())?,
        None => builder.with_no_client_auth(),
    };
    config.alpn_protocols = vec![ALPN.to_vec()];
    Ok(Arc::new(config))
}

/// `tls-server-end-point`: the certificate's hash, by the function that its signature uses (RFC 5929).
pub fn binding(certificate: &CertificateDer) -> Option<Vec<u8>> {
    let algorithm =
        match x509_cert::Certificate::from_der(certificate).ok()?.signature_algorithm().oid.to_string().as_str() {
            "1.2.840.113549.1.1.4"
            | "1.2.840.113549.1.1.5"
            | "1.2.840.113549.1.1.11"
            | "1.2.840.10045.4.1"
            | "1.2.840.10045.4.3.2" => &digest::SHA256,
            "1.2.840.113549.1.1.12" | "1.2.840.10045.4.3.3" => &digest::SHA384,
            "1.2.840.113549.1.1.13" | "1.2.840.10045.4.3.4" => &digest::SHA512,
            _ => return None,
        };
    Some(digest::digest(algorithm, certificate).as_ref().to_vec())
}

#[derive(Debug)]
struct Verifier {
    trusted: Option<(RootCertStore, Vec<CertificateDer<'static>>)>,
    checks_name: bool,
    provider: Arc<CryptoProvider>,
}

/// libpq takes the common name where a certificate has no other names.
fn has_common_name(certificate: &x509_cert::Certificate, name: &ServerName) -> bool {
    let subject = certificate.tbs_certificate();
    let no_others = matches!(subject.get_extension::<x509_cert::ext::pkix::SubjectAltName>(), Ok(None));
    let name = name.to_str();
    let covers = |common: &str| match common.strip_prefix("*.").zip(name.split_once('.')) {
        Some((domain, (_, rest))) => domain.eq_ignore_ascii_case(rest),
        None => common.eq_ignore_ascii_case(&name),
    };
    no_others && subject.subject().common_name().ok().flatten().is_some_and(|common| covers(&common.value()))
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer,
        intermediates: &[CertificateDer],
        name: &ServerName,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        let Some((store, roots)) = &self.trusted else { return Ok(ServerCertVerified::assertion()) };
        let (parsed, decoded) =
            (ParsedCertificate::try_from(certificate)?, x509_cert::Certificate::from_der(certificate).ok());
        let is_current = |decoded: &x509_cert::Certificate| {
            let validity = decoded.tbs_certificate().validity();
            (validity.not_before.to_unix_duration().as_secs()..=validity.not_after.to_unix_duration().as_secs())
                .contains(&now.as_secs())
        };
        // A self-signed certificate may be its own root, which the web's rules do not allow.
        if !(roots.contains(certificate) && decoded.as_ref().is_some_and(is_current)) {
            let algorithms = self.provider.signature_verification_algorithms.all;
            rustls::client::verify_server_cert_signed_by_trust_anchor(&parsed, store, intermediates, now, algorithms)?;
        }
        if self.checks_name && !decoded.is_some_and(|decoded| has_common_name(&decoded, name)) {
            rustls::client::verify_server_name(&parsed, name)?;
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        cert: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        self.unless_unchecked(|| {
            verify_tls12_signature(message, cert, signed, &self.provider.signature_verification_algorithms)
        })
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        cert: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        self.unless_unchecked(|| {
            verify_tls13_signature(message, cert, signed, &self.provider.signature_verification_algorithms)
        })
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.provider.signature_verification_algorithms.supported_schemes()
    }
}

impl Verifier {
    /// rustls cannot read an X.509 version 1 certificate. Where any certificate is accepted, so is that one.
    fn unless_unchecked(
        &self,
        verify: impl Fn() -> Result<HandshakeSignatureValid, rustls::Error>,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        match verify() {
            Err(error) if self.trusted.is_none() && format!("{error:?}").contains("UnsupportedCertVersion") => {
                Ok(HandshakeSignatureValid::assertion())
            }
            result => result,
        }
    }
}
