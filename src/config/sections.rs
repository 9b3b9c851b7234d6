//! The tables of the configuration that hold plain settings.

use std::collections::HashMap;

use std::time::Duration;

use arelay_chain::Options;
use arelay_chain::host::READ_ONLY_KEYS;

use super::upstream::Upstream;
use crate::net::tls::Acceptor;
use crate::net::{Address, is_loopback};
use crate::protocol::scram::Verifier;

/// `[context.KEY]`.
pub struct Key {
    pub name: String,
    pub default: Option<String>,
    pub setting: Option<String>,
    pub comment: bool,
}

/// Settings have no case, so keys have none either.
pub fn key_name(key: &str) -> Result<String, String> {
    let key = key.to_ascii_lowercase();
    if READ_ONLY_KEYS.contains(&key.as_str()) || key == "chain" {
        Err(format!("\"{key}\" is arelay's own key"))
    } else {
        Ok(key)
    }
}

impl Key {
    pub fn read_all(options: &Options) -> Vec<Self> {
        let key = |name: &str| {
            let table = options.table(name);
            let (default, comment) = (table.text("default"), table.flag("comment").unwrap_or(false));
            let setting = table.text("setting").map(|setting| setting.to_ascii_lowercase());
            Some(Self {
                name: key_name(name).map_err(|problem| table.fault("", problem)).ok()?,
                default,
                setting,
                comment,
            })
        };
        options.keys().into_iter().filter_map(key).collect()
    }
}

pub struct Limits {
    pub statement: arelay_chain::host::Limits,
    pub connections: usize,
    pub prepared_bytes: usize,
    pub shape_cache_bytes: usize,
    pub parse_bytes: usize,
}

impl Limits {
    pub fn read(options: &Options) -> Self {
        let usual = arelay_chain::host::Limits::default();
        let statement = arelay_chain::host::Limits {
            statement_bytes: options.bytes("statement_bytes").unwrap_or(usual.statement_bytes),
            tokens: options.number("tokens", 1..=100_000_000).unwrap_or(usual.tokens),
            nesting: options.number("nesting", 1..=4_500).unwrap_or(usual.nesting),
        };
        if !(1 << 10..=1 << 30).contains(&statement.statement_bytes) {
            options.fault("statement_bytes", "expected a size from 1kB to 1GB");
        }
        Self {
            statement,
            connections: options.number("connections", 1..=1_000_000).unwrap_or(10_000),
            prepared_bytes: options.bytes("prepared_bytes").unwrap_or(256 << 20),
            parse_bytes: options.bytes("parse_bytes").unwrap_or(arelay_chain::host::USUAL_PARSE_BYTES),
            shape_cache_bytes: options.bytes("shape_cache_bytes").unwrap_or(32 << 20).min(1 << 36),
        }
    }
}

pub struct Timeouts {
    pub connect: Duration,
    pub login: Duration,
    pub drain: Duration,
    pub keepalive: Duration,
    pub catalog: Duration,
}

impl Timeouts {
    pub fn read(options: &Options, connect: Option<Duration>) -> Self {
        let seconds = |key, usual| options.duration(key).unwrap_or(Duration::from_secs(usual));
        Self {
            connect: connect.unwrap_or(seconds("connect", 5)),
            login: seconds("login", 30),
            drain: seconds("drain", 25),
            keepalive: seconds("keepalive", 60),
            catalog: seconds("catalog", 2),
        }
    }
}

pub const POOL_MODES: [(&str, bool); 2] = [("session", false), ("transaction", true)];

/// `[pool]`.
pub struct Pooling {
    /// Whether a client that no rule speaks of shares server connections, and whether any client does.
    pub is_default: bool,
    pub is_used: bool,
    pub size: usize,
    pub wait: Duration,
    pub fair_by: Option<String>,
    pub idle: Duration,
    pub lifetime: Duration,
    /// The most prepared statements that a connection keeps for later clients.
    pub statements: usize,
    /// Custom settings that are read after any code that is not proved clean.
    pub follow: Vec<String>,
    /// Checks the clients of the user in `upstream`.
    pub own_login: Option<Verifiers>,
}

fn custom_setting(name: &str) -> Result<String, &'static str> {
    let is_part =
        |part: &str| !part.is_empty() && part.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_$".contains(&byte));
    if name.contains('.') && name.split('.').all(is_part) {
        Ok(name.to_ascii_lowercase())
    } else {
        Err("expected the name of a custom setting, such as app.user_id; the server's own settings always follow")
    }
}

impl Pooling {
    pub fn read(options: &Options, upstream: &Upstream, has_pooling_rule: bool) -> Self {
        let is_default = options.choice("mode", &POOL_MODES).unwrap_or(false);
        let is_used = is_default || has_pooling_rule;
        let login = if is_used { upstream.user.as_ref().zip(upstream.password.as_ref()) } else { None };
        if is_used && upstream.password.is_some() && upstream.user.is_none() {
            options.fault("mode", "upstream has a password and no user, so the pool cannot log in with it");
        }
        let seconds = |key, usual| options.duration(key).unwrap_or(Duration::from_secs(usual));
        Self {
            is_default,
            is_used,
            size: options.number("size", 1..=100_000).unwrap_or(20),
            wait: seconds("wait", 30).min(Duration::from_secs(1 << 30)),
            fair_by: options.text("fair_by").map(|key| key.to_ascii_lowercase()),
            idle: seconds("idle", 600),
            lifetime: seconds("lifetime", 3600),
            statements: options.number("statements", 0..=100_000).unwrap_or(256),
            follow: options.parse_list("follow", custom_setting).unwrap_or_default(),
            own_login: login.map(|(user, password)| Verifiers::Upstream(Verifier::of_password(user, password))),
        }
    }
}

/// `[admin]`, with `page = true`.
pub struct Page {
    pub token: Option<String>,
    /// The context key whose values are shown.
    pub key: String,
}

impl Page {
    pub fn read(options: &Options, listen: Option<&Address>, pool: &Pooling) -> Option<Self> {
        let (token, key) = (options.text("token"), options.text("key"));
        if !options.flag("page")? {
            return None;
        }
        match (listen, token.as_deref()) {
            (None, _) => options.fault("page", "the page needs listen"),
            (_, Some("")) => options.fault("token", "it is empty"),
            (Some(Address::Tcp(host, _)), None) if !is_loopback(host) => {
                options.fault("page", "beyond loopback the page needs a token, such as token = \"${ARELAY_TOKEN}\"");
            }
            _ => {}
        }
        let key = key.or(pool.fair_by.clone()).map_or("tenant_id".to_owned(), |key| key.to_ascii_lowercase());
        Some(Self { token, key })
    }
}

/// `[tls]`.
pub struct ClientTls {
    pub acceptor: Acceptor,
    pub required: bool,
}

impl ClientTls {
    pub fn read(options: &Options) -> Option<Self> {
        options.require(&["cert", "key"]);
        let (cert, key, required) =
            (options.file("cert"), options.file("key"), options.flag("required").unwrap_or(false));
        let acceptor = Acceptor::new(&cert?, &key?).map_err(|problem| options.fault("", problem)).ok()?;
        Some(Self { acceptor, required })
    }
}

/// `[auth]`.
pub struct Auth {
    /// None relays authentication to the server.
    pub verifiers: Option<Verifiers>,
    /// The proxy's own login, for the query and for `check` and `explain`.
    pub user: Option<String>,
    pub password: Option<String>,
    pub database: Option<String>,
    /// What the made-up salts of unknown users come from. It stays the same across restarts, as real ones do.
    pub secret: String,
}

pub enum Verifiers {
    File(HashMap<String, Verifier>),
    Query(String),
    /// That of the user and the password in `upstream`.
    Upstream(Verifier),
}

const USUAL_QUERY: &str = "SELECT passwd, valuntil < now() AS expired FROM pg_catalog.pg_shadow WHERE usename = $1";

impl Auth {
    pub fn read(options: &Options, has_pool: bool) -> Self {
        let mode = options.choice("mode", &[("relay", false), ("terminate", true)]);
        if has_pool && mode == Some(false) {
            let problem = "a relayed login serves one client, so it cannot be pooled; set mode = \"terminate\", or leave \
                mode out if upstream has a user and a password or the server trusts arelay";
            options.fault("mode", problem);
        }
        let terminates = mode.unwrap_or(false);
        let (user, password, database) = (options.text("user"), options.text("password"), options.text("database"));
        let (file, query) = (options.file("file"), options.text("query"));
        let secret = format!("{file:?}{user:?}{password:?}");
        let verifiers = match (file, query) {
            (Some(_), Some(_)) => (options.fault("query", "give either file or query"), None).1,
            (Some(_), _) | (_, Some(_)) if !terminates => {
                (options.fault("mode", "file and query need mode = \"terminate\""), None).1
            }
            (Some(text), None) => Some(Verifiers::File(read_verifiers(&text, options))),
            (None, query) if terminates => {
                if user.is_none() && !options.has("file") {
                    options.fault("mode", "terminate needs a file of verifiers, or a user to query them as");
                }
                Some(Verifiers::Query(query.unwrap_or_else(|| USUAL_QUERY.to_owned())))
            }
            _ => None,
        };
        Self { verifiers, user, password, database, secret }
    }

    /// Has clients checked against the upstream's own login, unless they are checked here already. False if that has
    /// no login.
    pub fn stop_relaying(&mut self, upstream: &Upstream) -> bool {
        if let (None, Some(user), Some(password)) = (&self.verifiers, &upstream.user, &upstream.password) {
            self.verifiers = Some(Verifiers::Upstream(Verifier::of_password(user, password)));
        }
        self.verifiers.is_some()
    }
}

/// Lines of `"user" "SCRAM-SHA-256$..."`, as PgBouncer has them. The quotes are optional.
fn read_verifiers(text: &str, options: &Options) -> HashMap<String, Verifier> {
    let unquoted = |text: &str| {
        text.strip_prefix('"')
            .and_then(|text| text.strip_suffix('"'))
            .map_or(text.to_owned(), |text| text.replace("\"\"", "\""))
    };
    let lines =
        text.lines().map(str::trim).enumerate().filter(|(_, line)| !line.is_empty() && !line.starts_with(['#', ';']));
    let entry = |(index, line): (usize, &str)| {
        let entry = line
            .rsplit_once(char::is_whitespace)
            .and_then(|(user, secret)| Some((unquoted(user.trim()), Verifier::parse(&unquoted(secret))?)));
        // The line itself may be a password.
        entry
            .ok_or_else(|| {
                options.fault("file", format!("line {} is not a user and a SCRAM-SHA-256 verifier", index + 1))
            })
            .ok()
    };
    lines.filter_map(entry).collect()
}
