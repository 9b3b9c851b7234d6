//! The configuration file, as plain data that has been checked. Nothing in it changes once it is loaded.

mod links;
mod rules;
mod sections;
pub mod upstream;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use arelay_chain::host::Document;
use arelay_chain::{Chain, Link, Options, Refusal, Registry, read_text};

use self::links::Links;
use self::rules::Rule;
pub use self::sections::{Auth, ClientTls, Key, Limits, Page, Pooling, Timeouts, Verifiers};
use self::upstream::{Binding, Upstream};
use crate::net::Address;

/// Where the configuration comes from. The flags and their variables beat the file.
#[derive(Clone)]
pub struct Sources {
    pub file: Option<PathBuf>,
    pub listen: Option<String>,
    pub upstream: Option<String>,
    pub registry: Registry,
}

pub struct Config {
    /// Differs for each configuration that this process has loaded.
    pub version: u64,
    pub listen: Address,
    pub admin: Option<Address>,
    pub page: Option<Page>,
    pub threads: usize,
    pub io_uring: bool,
    pub upstream: Upstream,
    pub tls: Option<ClientTls>,
    pub auth: Auth,
    pub limits: Limits,
    pub timeouts: Timeouts,
    pub pool: Pooling,
    pub chain: Chain,
    /// Every middleware that a chain can name.
    pub links: Vec<Link>,
    /// Those that have a table, and are in no chain unless a client adds them.
    pub unused: Vec<Link>,
    /// Whether any of them depends on the session's settings.
    pub has_facts: bool,
    pub rules: Vec<Rule>,
    pub keys: Vec<Key>,

    file: Option<PathBuf>,
    /// The files that it was read from.
    pub files: Vec<PathBuf>,
}

impl Config {
    /// All faults come at once, one to a line. The middlewares go on with the counters of `previous`.
    pub fn load(sources: &Sources, previous: Option<&Config>) -> Result<Arc<Self>, String> {
        let text = sources.file.as_deref().map(read_text).transpose()?.unwrap_or_default();
        Self::parse(&text, sources, previous)
    }

    pub fn parse(text: &str, sources: &Sources, previous: Option<&Config>) -> Result<Arc<Self>, String> {
        let document = Document::parse(text, sources.file.as_deref().and_then(Path::parent).unwrap_or(Path::new("")));
        let mut faults = Vec::new();
        let mut config = Self::read(&document.options(), sources, previous, &mut faults);
        let file = sources.file.as_ref().map(|file| file.display().to_string()).unwrap_or_default();
        faults.extend(document.faults().iter().map(|fault| format!("{file}:{}: {}", fault.line.max(1), fault.message)));
        config.files =
            sources.file.iter().cloned().chain(document.files()).chain(config.upstream.files.clone()).collect();
        if faults.is_empty() { Ok(Arc::new(config)) } else { Err(faults.join("\n")) }
    }

    /// Only `[admin] listen`, so that a probe costs little and survives a fault elsewhere in the file.
    pub fn admin_address(sources: &Sources) -> Result<Address, String> {
        let text = sources.file.as_deref().map(read_text).transpose()?.unwrap_or_default();
        let document = Document::parse(&text, Path::new(""));
        let address = document.options().table("admin").parse("listen", str::parse);
        address.ok_or_else(|| "the configuration has no listen under [admin]".to_owned())
    }

    fn read(options: &Options, sources: &Sources, previous: Option<&Config>, faults: &mut Vec<String>) -> Self {
        static VERSIONS: AtomicU64 = AtomicU64::new(0);
        let folder = options.folder();
        let listen = overridden(options, "listen", &sources.listen, faults, |text, _| text.parse::<Address>());
        let upstream = overridden(options, "upstream", &sources.upstream, faults, |text, flag| {
            Upstream::parse(text, if flag { Path::new("") } else { folder })
        });
        let cpus = std::thread::available_parallelism().map_or(1, usize::from);
        let mut links = Links::read(options, &sources.registry, previous);
        let named = links.named(options, "chain").unwrap_or_default();
        let rules: Vec<_> =
            options.tables("rule").into_iter().map(|table| (Rule::read(&table, &mut links), table)).collect();
        let is_used = |link: &&Link| {
            named.iter().chain(rules.iter().flat_map(|(rule, _)| rule.adds())).any(|used| used.name == link.name)
        };
        let unused = links.with_table().iter().filter(|link| !is_used(link)).cloned().collect();
        let links = links.finish();
        let empty = Chain::keeping(links.iter().filter(|link| link.traits.stays).cloned());
        let chain = empty.append(named).map_err(|refusal| options.fault("chain", refusal.message)).unwrap_or(empty);
        rules::check(&rules, &chain);
        let (limits, upstream) = (Limits::read(&options.table("limits")), upstream.unwrap_or_default());
        let pool =
            Pooling::read(&options.table("pool"), &upstream, rules.iter().any(|(rule, _)| rule.pools() == Some(true)));
        let mut auth = Auth::read(&options.table("auth"), pool.is_used);
        if upstream.binding == Binding::Require && !auth.stop_relaying(&upstream) {
            let problem = "channel_binding=require cannot be honoured while logins are relayed, because the client's \
                channel ends here; give upstream a user and a password, or set mode = \"terminate\" under [auth]";
            match sources.upstream {
                Some(_) => faults.push(format!("--upstream: {problem}")),
                None => options.fault("upstream", problem),
            }
        }
        let admin_options = options.table("admin");
        let admin = admin_options.parse("listen", str::parse);
        Self {
            page: Page::read(&admin_options, admin.as_ref(), &pool),
            pool,
            version: VERSIONS.fetch_add(1, Relaxed),
            listen: listen.unwrap_or(Address::Tcp("127.0.0.1".to_owned(), 6543)),
            admin,
            threads: options.number("threads", 1..=1024).unwrap_or(cpus),
            io_uring: options.flag("io_uring").unwrap_or(true),
            tls: options.has("tls").then(|| ClientTls::read(&options.table("tls"))).flatten(),
            auth,
            timeouts: Timeouts::read(&options.table("timeouts"), upstream.connect_timeout),
            upstream,
            chain,
            has_facts: links.iter().any(|link| link.middleware.fact().is_some()),
            links,
            unused,
            rules: rules.into_iter().map(|(rule, _)| rule).collect(),
            keys: Key::read_all(&options.table("context")),

            limits,
            file: sources.file.clone(),
            files: Vec::new(),
        }
    }

    /// The password that `upstream` gives for this user, if it names that user.
    pub fn password_of(&self, user: &str) -> Option<&str> {
        if self.upstream.user.as_deref() == Some(user) { self.upstream.password.as_deref() } else { None }
    }

    /// The file's name, for messages.
    pub fn name(&self) -> String {
        self.file.as_ref().map_or_else(|| "the default configuration".to_owned(), |file| file.display().to_string())
    }

    /// What is allowed, and probably not meant.
    pub fn warnings(&self) -> impl Iterator<Item = String> {
        self.unused.iter().map(|link| {
            let (file, line, name) = (self.name(), link.line(), &link.name);
            format!(
                "{file}:{line}: warning: middleware.{name} is in no chain, so it does nothing unless a client adds it"
            )
        })
    }

    pub fn log_warnings(&self) {
        self.warnings().for_each(|warning| tracing::warn!("{warning}"));
    }

    /// The middlewares that the chain and the rules can give a client of the database.
    pub fn links_in(&self, database: &str) -> Vec<Link> {
        let mut chain = self.chain.clone();
        let mut links = Vec::new();
        for rule in self.rules.iter().filter(|rule| rule.may_match_in(database)) {
            if rule.always_matches_in(database) {
                chain = rule.apply(chain.clone()).unwrap_or(chain);
            } else {
                links.extend(rule.adds().cloned());
            }
        }
        let is_given =
            |link: &&Link| chain.position(&link.name).is_some() || links.iter().any(|other| other.name == link.name);
        self.links.iter().filter(is_given).cloned().collect()
    }

    /// The context key that a setting stands for, if any. The name is in lower case.
    pub fn key_of<'a>(&'a self, setting: &'a str) -> Option<&'a str> {
        let followed =
            || self.keys.iter().find(|key| key.setting.as_deref() == Some(setting)).map(|key| key.name.as_str());
        setting.strip_prefix("arelay.").or_else(followed)
    }

    /// Whether a client with this user, database and application name shares server connections.
    pub fn pools(&self, client: [&str; 3]) -> bool {
        let ruled = self.rules.iter().rev().filter(|rule| rule.matches(client)).find_map(Rule::pools);
        ruled.unwrap_or(self.pool.is_default)
    }

    /// The server's settings that rules give such a client as its defaults, weakest first.
    pub fn settings_for(&self, client: [&str; 3]) -> Vec<(String, String)> {
        self.rules.iter().filter(|rule| rule.matches(client)).flat_map(Rule::settings).cloned().collect()
    }

    /// The chain and the fixed context of a client.
    pub fn apply_rules(
        &self,
        user: &str,
        database: &str,
        application_name: &str,
    ) -> (Result<Chain, Refusal>, Vec<(String, String)>) {
        let mut matching = self.rules.iter().filter(|rule| rule.matches([user, database, application_name]));
        let fixed = rules::fixed_context(matching.clone(), &self.links);
        (matching.try_fold(self.chain.clone(), |chain, rule| rule.apply(chain)), fixed)
    }
}

/// A key that a flag can override. `parse` is told whether the text is the flag's.
fn overridden<T>(
    options: &Options,
    key: &str,
    flag: &Option<String>,
    faults: &mut Vec<String>,
    parse: impl Fn(&str, bool) -> Result<T, String>,
) -> Option<T> {
    match flag {
        Some(text) => {
            (options.has(key), parse(text, true).map_err(|problem| faults.push(format!("--{key}: {problem}"))).ok()).1
        }
        None => options.parse(key, |text| parse(text, false)),
    }
}
