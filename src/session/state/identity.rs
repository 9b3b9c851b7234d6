//! Where a statement's chain and context come from.

use std::sync::Arc;

use arelay_chain::host::{Operator, READ_ONLY_KEYS, comment_pairs};
use arelay_chain::{Chain, Refusal, Source, Values};

use super::settings::Settings;
use crate::config::Config;
use crate::protocol::startup::clipped;

/// The key under which a session's chain expression is kept.
pub const CHAIN: &str = "chain";

pub type Pairs = Vec<(String, String)>;

/// Who a client is, and what the configuration gives it.
pub struct Identity {
    config: Arc<Config>,
    user: String,
    database: String,
    application_name: String,
    address: String,
    /// Rules see the name that the client connected with.
    first_application_name: String,
    /// The settings of the connection string that are the proxy's or might be followed.
    options: Pairs,
    ruled: Result<Chain, Refusal>,
    fixed: Pairs,

    /// The keys that the session has set at some time. As at the server, SHOW knows those from then on.
    seen: Vec<Arc<str>>,
    /// The chains that the last few expressions gave.
    recent: Vec<Recent>,
}

/// The chain that the session's and a statement's expressions give.
struct Recent {
    session: String,
    statement: String,
    chain: Chain,
}

impl Identity {
    /// `settings` are those of the startup message, weakest first.
    pub fn new(config: Arc<Config>, user: &str, database: &str, address: String, mut settings: Pairs) -> Self {
        let named = settings
            .iter()
            .rfind(|(name, _)| name == "application_name")
            .map(|(_, value)| value.clone())
            .unwrap_or_default();
        settings.retain(|(name, _)| name.contains('.') || config.key_of(name).is_some());
        let (user, database) = (clipped(user).to_owned(), clipped(database).to_owned());
        let (ruled, fixed) = config.apply_rules(&user, &database, &named);
        Self {
            config,
            user,
            database,
            application_name: named.clone(),
            address,
            first_application_name: named,
            options: settings,
            ruled,
            fixed,
            seen: Vec::new(),
            recent: Vec::new(),
        }
    }

    pub fn config(&self) -> &Arc<Config> {
        &self.config
    }

    pub fn database(&self) -> &str {
        &self.database
    }

    /// What rules are matched against.
    pub fn names(&self) -> [&str; 3] {
        [&self.user, &self.database, &self.first_application_name]
    }

    /// For the log and the page.
    pub fn describe(&self) -> String {
        format!("{} in {} from {} ({})", self.user, self.database, self.address, self.first_application_name)
    }

    pub(super) fn set_application_name(&mut self, name: &str) {
        name.clone_into(&mut self.application_name);
    }

    pub(super) fn reconfigure(&mut self, config: Arc<Config>) {
        (self.ruled, self.fixed) = config.apply_rules(&self.user, &self.database, &self.first_application_name);
        self.recent.clear();
        self.config = config;
    }

    /// The chain that the session starts with, if its connection string is in order.
    pub fn admit(&mut self) -> Result<Chain, Refusal> {
        let keys = self.options.iter().filter_map(|(name, value)| Some((self.config.key_of(name)?, value)));
        keys.into_iter().try_for_each(|(key, value)| self.check(key, Some(value)))?;
        self.chain(&Settings::default(), &[])
    }

    /// The chain that the rules give, which a client cannot weaken.
    pub fn ruled(&self) -> Result<Chain, Refusal> {
        self.ruled.clone()
    }

    /// Whether the client may give a key this value, or reset it.
    pub fn check(&self, key: &str, value: Option<&str>) -> Result<(), Refusal> {
        if READ_ONLY_KEYS.contains(&key) {
            return Err(
                Refusal::denied(format!("the context key \"{key}\" is read-only")).hint("Use a key of your own.")
            );
        }
        match (value, self.fixed.iter().rfind(|(name, _)| name == key)) {
            (Some(value), _) if key == CHAIN => self.applied(self.ruled()?, value).map(drop),
            (Some(value), Some((_, fixed))) if value != fixed => {
                Err(Refusal::denied(format!("the context key \"{key}\" is fixed by a rule"))
                    .hint("Connect as another user, or change the [[rule]]."))
            }
            _ => Ok(()),
        }
    }

    pub(super) fn see(&mut self, key: &Arc<str>) {
        if self.seen.len() < 256 && !self.seen.contains(key) {
            self.seen.push(key.clone());
        }
    }

    pub fn has_seen(&self, key: &str) -> bool {
        self.seen.iter().any(|seen| &**seen == key) || self.config.keys.iter().any(|known| known.name == key)
    }

    fn applied(&self, chain: Chain, expression: &str) -> Result<Chain, Refusal> {
        Operator::parse(expression, &self.config.links)?
            .iter()
            .try_fold(chain, |chain, operator| operator.apply_unprivileged(&chain))
    }

    pub(super) fn chain(&mut self, settings: &Settings, comment: &[(String, String)]) -> Result<Chain, Refusal> {
        let session = settings.get(CHAIN).or_else(|| self.option(CHAIN)).unwrap_or_default();
        let statement = last(comment, CHAIN).unwrap_or_default();
        if session.is_empty() && statement.is_empty() {
            return self.ruled();
        }
        if let Some(recent) =
            self.recent.iter().find(|recent| recent.session == session && recent.statement == statement)
        {
            return Ok(recent.chain.clone());
        }
        let chain = self.applied(self.applied(self.ruled()?, session)?, statement)?;
        let recent = Recent { session: session.to_owned(), statement: statement.to_owned(), chain: chain.clone() };
        self.recent.truncate(3);
        self.recent.insert(0, recent);
        Ok(chain)
    }

    fn option(&self, key: &str) -> Option<&str> {
        self.options.iter().rfind(|(name, _)| self.config.key_of(name) == Some(key)).map(|(_, value)| value.as_str())
    }

    /// The keys that a statement's comments set.
    pub fn comment(&self, source: Source) -> Result<Pairs, Refusal> {
        let mut pairs = Pairs::new();
        if source.comments().next().is_none() {
            return Ok(pairs);
        }
        let any_allowed = self.config.keys.iter().any(|key| key.comment);
        for (name, value) in
            source.comments().filter(|text| any_allowed || text.contains("arelay.")).flat_map(comment_pairs)
        {
            let (key, ours) = name.strip_prefix("arelay.").map_or((name, false), |key| (key, true));
            if self.config.keys.iter().any(|known| known.comment && known.name == key) {
                self.check(key, Some(&value))?;
            } else if !ours {
                continue;
            } else if key != CHAIN {
                let refusal = Refusal::denied(format!("a comment may not set the context key \"{key}\""));
                return Err(refusal.hint(format!("Allow it with comment = true under [context.{key}].")));
            }
            pairs.retain(|(other, _)| other != key);
            pairs.push((key.to_owned(), value.into_owned()));
        }
        Ok(pairs)
    }

    /// The chain and the context of a statement in a session that has set nothing.
    pub fn fresh(&mut self, source: Source) -> Result<(Chain, Pairs), Refusal> {
        let (settings, comment) = (Settings::default(), self.comment(source)?);
        let scope = Scope::new(self, &settings, &comment);
        let values =
            scope.keys().into_iter().filter_map(|key| Some((key.clone(), scope.get(&key)?.to_owned()))).collect();
        Ok((self.chain(&settings, &comment)?, values))
    }
}

fn last<'a>(pairs: &'a [(String, String)], key: &str) -> Option<&'a str> {
    pairs.iter().rfind(|(name, _)| name == key).map(|(_, value)| value.as_str())
}

/// One statement's context.
pub struct Scope<'a> {
    identity: &'a Identity,
    settings: &'a Settings,
    comment: &'a [(String, String)],
}

impl<'a> Scope<'a> {
    pub(super) fn new(identity: &'a Identity, settings: &'a Settings, comment: &'a [(String, String)]) -> Self {
        Self { identity, settings, comment }
    }

    pub fn identity(&self) -> &'a Identity {
        self.identity
    }

    /// As `get`, but an empty value is not taken for a missing one.
    pub fn raw(&self, key: &str) -> Option<&str> {
        let identity = self.identity;
        let default = || identity.config.keys.iter().find(|known| known.name == key)?.default.as_deref();
        match key {
            "user" => Some(&identity.user),
            "database" => Some(&identity.database),
            "application_name" => Some(&identity.application_name),
            "client_address" => Some(&identity.address),
            _ => last(&identity.fixed, key)
                .or_else(|| last(self.comment, key))
                .or_else(|| self.settings.get(key))
                .or_else(|| identity.option(key))
                .or_else(default),
        }
    }
}

impl Values for Scope<'_> {
    fn get(&self, key: &str) -> Option<&str> {
        self.raw(key).filter(|value| !value.is_empty())
    }

    fn keys(&self) -> Vec<String> {
        self.pairs().unwrap_or_default().into_iter().map(|(key, _)| key.to_owned()).collect()
    }

    fn pairs(&self) -> Option<Vec<(&str, &str)>> {
        let identity = self.identity;
        let given = identity.fixed.iter().chain(self.comment).map(|(key, _)| key.as_str());
        let options = identity.options.iter().filter_map(|(name, _)| identity.config.key_of(name));
        let configured = identity.config.keys.iter().map(|key| key.name.as_str());
        let mut pairs = Vec::with_capacity(8);
        for key in READ_ONLY_KEYS.into_iter().chain(given).chain(options).chain(self.settings.keys()).chain(configured)
        {
            if key != CHAIN
                && let Some(value) = self.get(key)
            {
                pairs.push((key, value));
            }
        }
        pairs.sort_unstable_by_key(|(key, _)| *key);
        pairs.dedup_by_key(|(key, _)| *key);
        Some(pairs)
    }
}
