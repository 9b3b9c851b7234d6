//! The server's address, with libpq's meanings.

mod keywords;
mod tls;

use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use self::keywords::Keywords;
pub use self::keywords::without_password;
pub use self::tls::{ServerTls, SslMode};
use crate::net::{Address, Host, Tuning};

/// `target_session_attrs`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Target {
    #[default]
    Any,
    ReadWrite,
    ReadOnly,
    Primary,
    Standby,
    PreferStandby,
}

const TARGETS: [(&str, Target); 6] = [
    ("any", Target::Any),
    ("read-write", Target::ReadWrite),
    ("read-only", Target::ReadOnly),
    ("primary", Target::Primary),
    ("standby", Target::Standby),
    ("prefer-standby", Target::PreferStandby),
];

/// `channel_binding`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Binding {
    Disable,
    #[default]
    Prefer,
    Require,
}

const BINDINGS: [(&str, Binding); 3] =
    [("disable", Binding::Disable), ("prefer", Binding::Prefer), ("require", Binding::Require)];

/// The words of `require_auth`.
const METHODS: [&str; 7] = ["none", "password", "md5", "gss", "sspi", "scram-sha-256", "oauth"];

pub struct Upstream {
    /// Tried in order, unless they are shuffled.
    pub hosts: Vec<Host>,
    pub shuffles: bool,
    pub target: Target,

    pub tls: ServerTls,
    pub binding: Binding,
    /// The kinds of authentication that the server may ask for.
    pub methods: Vec<&'static str>,
    pub connect_timeout: Option<Duration>,
    pub tuning: Tuning,
    /// What a startup message gets where the client says nothing. The client's `options` follow these.
    pub startup: Vec<(&'static str, String)>,
    /// Clients bring their own. These serve the proxy's own connections.
    pub user: Option<String>,
    pub password: Option<String>,
    pub database: Option<String>,
    pub files: Vec<PathBuf>,
}

impl Default for Upstream {
    fn default() -> Self {
        Self {
            hosts: vec![Address::Tcp("127.0.0.1".to_owned(), 5432).into()],
            shuffles: false,
            target: Target::Any,

            tls: ServerTls::default(),
            binding: Binding::Prefer,
            methods: METHODS.to_vec(),
            connect_timeout: None,
            tuning: Tuning::default(),
            startup: Vec::new(),
            user: None,
            password: None,
            database: None,
            files: Vec::new(),
        }
    }
}

impl Upstream {
    /// Paths in the text are relative to `folder`.
    pub fn parse(text: &str, folder: &Path) -> Result<Self, String> {
        let keywords = Keywords::parse(text)?;
        let owned = |key| keywords.get(key).map(str::to_owned);
        if keywords.choice("gssencmode", &[("disable", false), ("prefer", false), ("require", true)])? == Some(true) {
            return Err("gssencmode=require cannot be honoured: arelay encrypts only with TLS; use sslmode".to_owned());
        }
        let (hosts, mut files) = (hosts(&keywords)?, Vec::new());
        let tls = ServerTls::read(&keywords, folder, &mut files)?;
        let binding = keywords.choice("channel_binding", &BINDINGS)?.unwrap_or_default();
        if binding == Binding::Require && tls.mode() == SslMode::Disable {
            return Err("channel_binding=require needs TLS, and sslmode is disable".to_owned());
        }
        if tls.mode() == SslMode::VerifyFull && keywords.get("host").is_none() && keywords.get("hostaddr").is_some() {
            return Err("sslmode=verify-full needs a host to check the certificate against".to_owned());
        }
        let startup = [
            ("options", owned("options")),
            ("application_name", owned("application_name").or(owned("fallback_application_name"))),
            ("client_encoding", owned("client_encoding").filter(|encoding| encoding != "auto")),
        ];
        Ok(Self {
            hosts,
            shuffles: keywords.choice("load_balance_hosts", &[("disable", false), ("random", true)])?.unwrap_or(false),
            target: keywords.choice("target_session_attrs", &TARGETS)?.unwrap_or_default(),

            tls,
            binding,
            methods: keywords.get("require_auth").map_or(Ok(METHODS.to_vec()), methods)?,
            connect_timeout: seconds(&keywords, "connect_timeout")?,
            tuning: tuning(&keywords)?,
            startup: startup.into_iter().filter_map(|(name, value)| Some((name, value?))).collect(),
            user: owned("user"),
            password: owned("password"),
            database: owned("dbname"),
            files,
        })
    }
}

fn seconds(keywords: &Keywords, key: &str) -> Result<Option<Duration>, String> {
    Ok(keywords.positive(key, "seconds")?.map(|seconds| Duration::from_secs(seconds.into())))
}

fn hosts(keywords: &Keywords) -> Result<Vec<Host>, String> {
    let list = |key| keywords.get(key).map_or(Vec::new(), |list| list.split(',').map(str::trim).collect());
    let [names, addresses, ports]: [Vec<&str>; 3] = ["host", "hostaddr", "port"].map(list);
    if !names.is_empty() && !addresses.is_empty() && names.len() != addresses.len() {
        return Err("host and hostaddr must list the same number of servers".to_owned());
    }
    let mut hosts = Vec::new();
    for index in 0..names.len().max(addresses.len()).max(1) {
        let [name, address] = [&names, &addresses].map(|list| list.get(index).copied().unwrap_or_default());
        let port = ports.get(if ports.len() == 1 { 0 } else { index }).filter(|port| !port.is_empty());
        let port: u16 = port.map_or(Ok(5432), |port| port.parse()).map_err(|_| "a port is a number up to 65535")?;
        hosts.push(match name {
            _ if !address.is_empty() => {
                address.parse::<IpAddr>().map_err(|_| "hostaddr is an address in numbers, such as 10.0.0.1")?;
                Host::named(if name.is_empty() { address } else { name }, Address::Tcp(address.to_owned(), port))
            }
            "" => Address::Tcp("127.0.0.1".to_owned(), port).into(),
            _ if name.starts_with('/') => Address::socket(Path::new(name), port).into(),
            _ => Address::Tcp(name.to_owned(), port).into(),
        });
    }
    Ok(hosts)
}

fn tuning(keywords: &Keywords) -> Result<Tuning, String> {
    let user_timeout = keywords.positive("tcp_user_timeout", "milliseconds")?;
    Ok(Tuning {
        probes: keywords.get("keepalives").is_none() || keywords.positive("keepalives", "1 or 0")?.is_some(),
        idle: seconds(keywords, "keepalives_idle")?,
        interval: seconds(keywords, "keepalives_interval")?,
        count: keywords.positive("keepalives_count", "probes")?,
        user_timeout: user_timeout.map(|milliseconds| Duration::from_millis(milliseconds.into())),
    })
}

/// The methods that a list such as `md5,scram-sha-256` or `!password` leaves.
fn methods(list: &str) -> Result<Vec<&'static str>, String> {
    let forbids = list.starts_with('!');
    let mut listed = Vec::new();
    for item in list.split(',') {
        let name = item.strip_prefix('!').unwrap_or(item);
        if !METHODS.contains(&name) || item.starts_with('!') != forbids {
            return Err(format!("require_auth lists some of {}, each with ! or none with it", METHODS.join(", ")));
        }
        listed.push(name);
    }
    Ok(METHODS.into_iter().filter(|method| listed.contains(method) != forbids).collect())
}
