//! The server's address, in libpq's URL form.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use arelay_chain::{nearest, read_text};
use percent_encoding::percent_decode_str;

use crate::connect::{Address, tls};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum SslMode {
    Disable,
    Allow,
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

const PARAMETERS: [&str; 10] =
    ["host", "port", "user", "password", "dbname", "sslmode", "sslrootcert", "sslcert", "sslkey", "connect_timeout"];

pub struct Upstream {
    /// Tried in order.
    pub hosts: Vec<Address>,
    pub mode: SslMode,
    pub tls: Option<Arc<rustls::ClientConfig>>,
    pub connect_timeout: Option<Duration>,
    /// Clients bring their own. These serve `check` and `explain`.
    pub user: Option<String>,
    pub password: Option<String>,
    pub database: Option<String>,
    pub files: Vec<PathBuf>,
}

impl Default for Upstream {
    fn default() -> Self {
        let (hosts, mode) = (vec![Address::Tcp("127.0.0.1".to_owned(), 5432)], SslMode::Prefer);
        let tls = tls::client_config(None, false, None).ok();
        Self { hosts, mode, tls, connect_timeout: None, user: None, password: None, database: None, files: Vec::new() }
    }
}

/// The URL without its password, in either place, for a file that may be shared.
pub fn without_password(url: &str) -> String {
    let (scheme, rest) = url.trim().split_once("://").unwrap_or_default();
    let (login, rest) = rest.split_once('@').filter(|(login, _)| !login.contains('/')).unwrap_or(("", rest));
    let user =
        login.split(':').next().filter(|user| !user.is_empty()).map(|user| format!("{user}@")).unwrap_or_default();
    let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
    let kept: Vec<_> = query.split_terminator('&').filter(|pair| !pair.starts_with("password=")).collect();
    format!("{scheme}://{user}{rest}{}{}", if kept.is_empty() { "" } else { "?" }, kept.join("&"))
}

/// The URL as libpq's keywords. No error repeats a part of it that might be a password.
fn keywords(url: &str) -> Result<Vec<(String, String)>, String> {
    let rest = url.trim().strip_prefix("postgres://").or(url.trim().strip_prefix("postgresql://"));
    let rest = rest.ok_or("expected a URL such as postgres://127.0.0.1:5432")?;
    let (login, rest) = rest.split_once('@').filter(|(login, _)| !login.contains('/')).unwrap_or(("", rest));
    let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
    let (hosts, database) = rest.split_once('/').unwrap_or((rest, ""));
    let (user, password) = login.split_once(':').unwrap_or((login, ""));
    let split = |host: &'_ str| match host.rsplit_once(':').filter(|_| !host.ends_with(']')) {
        Some((name, port)) => (name.trim_matches(['[', ']']).to_owned(), port.to_owned()),
        None => (host.trim_matches(['[', ']']).to_owned(), String::new()),
    };
    let (names, ports): (Vec<_>, Vec<_>) = hosts.split(',').map(split).unzip();
    let (names, ports) = (names.join(","), ports.join(","));
    let mut pairs =
        vec![("user", user), ("password", password), ("dbname", database), ("host", &names), ("port", &ports)];
    for pair in query.split_terminator('&') {
        let (key, value) = pair.split_once('=').ok_or("a parameter of the URL has no value")?;
        if !PARAMETERS.contains(&key) {
            return Err(format!("unknown parameter \"{key}\"{}", nearest(key, PARAMETERS)));
        }
        pairs.push((key, value));
    }
    Ok(pairs
        .into_iter()
        .map(|(key, value)| (key.to_owned(), percent_decode_str(value).decode_utf8_lossy().into_owned()))
        .collect())
}

impl Upstream {
    /// Paths in the URL are relative to `folder`.
    pub fn parse(url: &str, folder: &Path) -> Result<Self, String> {
        let pairs = keywords(url)?;
        let get = |key: &str| {
            pairs
                .iter()
                .rfind(|(name, _)| name == key)
                .map(|(_, value)| value.clone())
                .filter(|value| !value.is_empty())
        };
        let (names, ports) = (get("host").unwrap_or_default(), get("port").unwrap_or_default());
        let ports: Vec<_> = ports.split(',').collect();
        let host = |(index, name): (usize, &str)| {
            let port = ports.get(if ports.len() == 1 { 0 } else { index }).filter(|port| !port.is_empty());
            let port: u16 = port.map_or(Ok(5432), |port| port.parse()).map_err(|_| "a port is a number up to 65535")?;
            Ok(match name {
                "" => Address::Tcp("127.0.0.1".to_owned(), port),
                _ if name.starts_with('/') => Address::socket(Path::new(name), port),
                _ => Address::Tcp(name.to_owned(), port),
            })
        };
        let hosts = names.split(',').enumerate().map(host).collect::<Result<_, String>>()?;
        let system = get("sslrootcert").as_deref() == Some("system");
        let unknown = |mode: &str| format!("unknown sslmode \"{mode}\"{}", nearest(mode, MODES.map(|(name, _)| name)));
        let mode = get("sslmode")
            .map(|mode| MODES.into_iter().find(|(name, _)| *name == mode).ok_or_else(|| unknown(&mode)))
            .transpose()?;
        let mode = mode.map_or(if system { SslMode::VerifyFull } else { SslMode::Prefer }, |(_, mode)| mode);
        let usual_root =
            || Some(PathBuf::from(std::env::var_os("HOME")?).join(".postgresql/root.crt")).filter(|path| path.exists());
        let [root, cert, key] = ["sslrootcert", "sslcert", "sslkey"].map(|key| get(key).map(|path| folder.join(path)));
        let root = root.or_else(usual_root).filter(|_| !system && mode != SslMode::Disable);
        // As in libpq, a root certificate that is there is checked in every mode.
        let roots = match &root {
            _ if system && mode != SslMode::VerifyFull => {
                return Err("sslrootcert=system needs sslmode=verify-full".to_owned());
            }
            _ if system => Some(rustls_native_certs::load_native_certs().certs),
            Some(path) => Some(tls::certificates(&read_text(path)?)?),
            None if mode >= SslMode::VerifyCa => {
                return Err("this sslmode needs sslrootcert: a file, or system".to_owned());
            }
            None => None,
        };
        let identity = match (&cert, &key) {
            (Some(cert), Some(key)) => Some((read_text(cert)?, read_text(key)?)),
            (None, None) => None,
            _ => return Err("sslcert and sslkey go together".to_owned()),
        };
        let seconds = get("connect_timeout")
            .map(|text| text.parse::<u32>())
            .transpose()
            .map_err(|_| "connect_timeout is a number of seconds")?;
        Ok(Self {
            hosts,
            mode,
            tls: Some(tls::client_config(roots, mode == SslMode::VerifyFull, identity)?),
            connect_timeout: seconds.filter(|seconds| *seconds > 0).map(|seconds| Duration::from_secs(seconds.into())),
            user: get("user"),
            password: get("password"),
            database: get("dbname"),
            files: [root, cert, key].into_iter().flatten().collect(),
        })
    }
}
