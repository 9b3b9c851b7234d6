//! What a connection string says of TLS to the server, with libpq's meanings.

use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use arelay_chain::read_text;
use openssl::error::ErrorStack;
use openssl::pkey::PKey;
use openssl::ssl::{SslContext, SslContextBuilder, SslFiletype, SslMethod, SslVerifyMode, SslVersion};
use openssl::x509::X509;
use openssl::x509::store::X509Lookup;
use openssl::x509::verify::X509VerifyFlags;

use super::keywords::Keywords;
use crate::net::tls;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum SslMode {
    Disable,
    Allow,
    #[default]
    Prefer,
    Require,
    VerifyCa,
    VerifyFull,
}

const MODES: [(&str, SslMode); 6] = [
    ("disable", SslMode::Disable),
    ("allow", SslMode::Allow),
    ("prefer", SslMode::Prefer),
    ("require", SslMode::Require),
    ("verify-ca", SslMode::VerifyCa),
    ("verify-full", SslMode::VerifyFull),
];

const VERSIONS: [(&str, SslVersion); 4] = [
    ("TLSv1", SslVersion::TLS1),
    ("TLSv1.1", SslVersion::TLS1_1),
    ("TLSv1.2", SslVersion::TLS1_2),
    ("TLSv1.3", SslVersion::TLS1_3),
];

#[derive(Default)]
pub struct ServerTls {
    mode: SslMode,
    is_direct: bool,
    hides_name: bool,
    versions: [Option<SslVersion>; 2],
    /// Without files it is made at its first use, since starting OpenSSL takes megabytes.
    context: OnceLock<SslContext>,
}

fn usual_file(name: &str) -> Option<PathBuf> {
    Some(PathBuf::from(std::env::var_os("HOME")?).join(".postgresql").join(name)).filter(|path| path.exists())
}

fn failed(error: ErrorStack) -> String {
    format!("TLS cannot be set up: {error}")
}

fn certificates(path: &Path) -> Result<Vec<X509>, String> {
    let found = X509::stack_from_pem(read_text(path)?.as_bytes()).unwrap_or_default();
    if found.is_empty() { Err(format!("{} has no certificate in PEM form", path.display())) } else { Ok(found) }
}

impl ServerTls {
    /// Adds the files that it reads to `files`.
    pub(super) fn read(keywords: &Keywords, folder: &Path, files: &mut Vec<PathBuf>) -> Result<Self, String> {
        let uses_system = keywords.get("sslrootcert") == Some("system");
        let usual_mode = match keywords.get("requiressl") {
            _ if uses_system => SslMode::VerifyFull,
            Some("1") => SslMode::Require,
            _ => SslMode::Prefer,
        };
        let tls = Self {
            mode: keywords.choice("sslmode", &MODES)?.unwrap_or(usual_mode),
            is_direct: keywords.choice("sslnegotiation", &[("postgres", false), ("direct", true)])?.unwrap_or(false),
            hides_name: keywords.get("sslsni") == Some("0"),
            versions: [
                keywords.choice("ssl_min_protocol_version", &VERSIONS)?,
                keywords.choice("ssl_max_protocol_version", &VERSIONS)?,
            ],
            context: OnceLock::new(),
        };
        if uses_system && tls.mode != SslMode::VerifyFull {
            return Err("sslrootcert=system needs sslmode=verify-full".to_owned());
        }
        if tls.is_direct && tls.mode < SslMode::Require {
            return Err("sslnegotiation=direct needs sslmode=require or stronger".to_owned());
        }
        let path = |key| keywords.get(key).map(|path| folder.join(path));
        // As in libpq, a root certificate that is there is checked in every mode.
        let root = if uses_system { None } else { path("sslrootcert").or_else(|| usual_file("root.crt")) };
        let verifies = uses_system || root.is_some();
        if tls.mode >= SslMode::VerifyCa && !verifies {
            return Err("this sslmode needs sslrootcert: a file, or system".to_owned());
        }
        let (list, lists) = (path("sslcrl"), path("sslcrldir"));
        if (list.is_some() || lists.is_some()) && !verifies {
            return Err("a revocation list needs sslrootcert, or no certificate is checked".to_owned());
        }
        let list = if lists.is_some() { list } else { list.or_else(|| usual_file("root.crl")) };
        let identity = identity(keywords, folder)?;
        if tls.mode == SslMode::Disable || (!verifies && identity.is_none()) {
            return Ok(tls);
        }
        let mut builder = tls.builder().map_err(failed)?;
        if verifies {
            trust(&mut builder, root.as_deref())?;
            revoke(&mut builder, list.as_deref(), lists.as_deref())?;
            files.extend(root.into_iter().chain(list));
        }
        if let Some([cert, key]) = identity {
            identify(&mut builder, &cert, &key, keywords.get("sslpassword").unwrap_or_default())?;
            files.extend([cert, key]);
        }
        Ok(Self { context: builder.build().into(), ..tls })
    }

    fn builder(&self) -> Result<SslContextBuilder, ErrorStack> {
        let mut builder = SslContext::builder(SslMethod::tls_client())?;
        tls::configure(&mut builder)?;
        builder.set_min_proto_version(self.versions[0].or(Some(SslVersion::TLS1_2)))?;
        builder.set_max_proto_version(self.versions[1])?;

        Ok(builder)
    }

    pub fn mode(&self) -> SslMode {
        self.mode
    }

    /// Whether the handshake comes first, without a request for it.
    pub fn is_direct(&self) -> bool {
        self.is_direct
    }

    pub fn sends_name(&self) -> bool {
        !self.hides_name
    }

    pub fn context(&self) -> Result<&SslContext, ErrorStack> {
        if let Some(context) = self.context.get() {
            return Ok(context);
        }
        let context = self.builder()?.build();
        Ok(self.context.get_or_init(|| context))
    }
}

/// The files of the proxy's own certificate and key.
fn identity(keywords: &Keywords, folder: &Path) -> Result<Option<[PathBuf; 2]>, String> {
    match keywords.choice("sslcertmode", &[("disable", Some(false)), ("allow", Some(true)), ("require", None)])? {
        Some(None) => {
            return Err("sslcertmode=require cannot be honoured: let pg_hba.conf demand the certificate".to_owned());
        }
        Some(Some(false)) => return Ok(None),
        _ => {}
    }
    match ["sslcert", "sslkey"].map(|key| keywords.get(key).map(|path| folder.join(path))) {
        [Some(cert), Some(key)] => Ok(Some([cert, key])),
        [None, None] => Ok(None),
        _ => Err("sslcert and sslkey go together".to_owned()),
    }
}

/// None is the system's roots.
fn trust(builder: &mut SslContextBuilder, root: Option<&Path>) -> Result<(), String> {
    match root {
        None => builder.set_default_verify_paths().map_err(failed)?,
        Some(root) => {
            for certificate in certificates(root)? {
                builder.cert_store_mut().add_cert(certificate).map_err(failed)?;
            }
        }
    }
    builder.set_verify(SslVerifyMode::PEER);
    Ok(())
}

/// libpq passes over a list that it cannot read. Here that is a fault.
fn revoke(builder: &mut SslContextBuilder, file: Option<&Path>, folder: Option<&Path>) -> Result<(), String> {
    if file.is_none() && folder.is_none() {
        return Ok(());
    }
    let store = builder.cert_store_mut();
    if let Some(file) = file {
        read_text(file)?;
        let loaded =
            store.add_lookup(X509Lookup::file()).and_then(|lookup| lookup.load_crl_file(file, SslFiletype::PEM));
        loaded.map_err(|_| format!("{} has no revocation list in PEM form", file.display()))?;
    }
    if let Some(folder) = folder {
        let name = if folder.is_dir() { folder.to_str() } else { None };
        let name = name.ok_or("sslcrldir is not a folder")?;
        store
            .add_lookup(X509Lookup::hash_dir())
            .and_then(|lookup| lookup.add_dir(name, SslFiletype::PEM))
            .map_err(failed)?;
    }
    store.set_flags(X509VerifyFlags::CRL_CHECK | X509VerifyFlags::CRL_CHECK_ALL).map_err(failed)
}

fn identify(builder: &mut SslContextBuilder, cert: &Path, key: &Path, password: &str) -> Result<(), String> {
    let mut chain = certificates(cert)?.into_iter();
    if let Some(own) = chain.next() {
        builder.set_certificate(&own).map_err(failed)?;
    }
    for issuer in chain {
        builder.add_extra_chain_cert(issuer).map_err(failed)?;
    }
    let private =
        PKey::private_key_from_pem_passphrase(read_text(key)?.as_bytes(), password.replace('\0', "").as_bytes())
            .map_err(|_| format!("{} has no key in PEM form, or needs another sslpassword", key.display()))?;
    builder
        .set_private_key(&private)
        .and_then(|()| builder.check_private_key())
        .map_err(|_| "sslcert and sslkey do not belong together".to_owned())
}
