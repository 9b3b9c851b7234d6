//! Asks a backend what the client has left on it, as far as its statements give reason to.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use arelay_chain::host::SideEffects;
use arelay_chain::{OwnQuery, Rows};

use super::{Lease, MOST_BYTES, MOST_NAMES, is_custom, lasting_names};
use crate::catalog::qualified;
use crate::pool::{Backend, Reason, Values, decoded, encoded, text};
use crate::protocol::frontend::OWN_NAME;
use crate::session::server::ServerConnection;

/// Each finds a row if the client has such a thing.
const HOLDS: [(SideEffects, Reason, &str); 4] = [
    (SideEffects::CHANNELS, Reason::Listen, "pg_catalog.pg_listening_channels()"),
    (
        SideEffects::LOCKS,
        Reason::Lock,
        "pg_catalog.pg_locks WHERE locktype = 'advisory' AND pid = pg_catalog.pg_backend_pid()",
    ),
    (
        SideEffects::TEMPORARY,
        Reason::Temporary,
        "pg_catalog.pg_depend WHERE refclassid = 2615 AND refobjid = pg_catalog.pg_my_temp_schema()",
    ),
    (SideEffects::CURSORS, Reason::Cursor, "pg_catalog.pg_cursors WHERE is_holdable"),
];

/// No query lists custom settings, so their names are taken from the code that could set them.
const NAMED_BY_FUNCTIONS: &str = "SELECT DISTINCT pg_catalog.lower(found[2]) FROM pg_catalog.pg_proc, pg_catalog.regexp_matches(prosrc,
    '(set_config[[:space:]]*[(][[:space:]]*''+|set[[:space:]]+(?:session[[:space:]]+)?\"?)([a-z_][a-z0-9_]*(?:[.][a-z0-9_]+)+)', 'gi') found
    WHERE oid > 16383 AND prolang > 13 AND provolatile <> 'i' LIMIT 256";

/// What a query is about.
enum Topic {
    Hold(Reason),
    TemporarySchema,
    Statements,
    /// The values of the settings that are known by name.
    Named,
    NamedByFunctions,
    /// The settings that the server lists as set, and those of extensions.
    Listed,
}

#[derive(Default)]
pub struct NameSearch {
    pub queries: Vec<OwnQuery>,
    topics: Vec<Topic>,
}

#[derive(Default)]
struct Found {
    named: BTreeMap<String, Option<Vec<u8>>>,
    /// Without a value where the session has not set it.
    listed: Option<BTreeMap<String, Option<Vec<u8>>>>,
}

impl NameSearch {
    fn add(&mut self, topic: Topic, sql: &str) {
        self.topics.push(topic);
        self.queries.push(OwnQuery { sql: format!("/* arelay: session */ {sql}"), ..OwnQuery::default() });
    }

    fn add_values(&mut self, topic: Topic, names: &str) {
        let value = encoded("pg_catalog.current_setting(name, true)");
        self.add(topic, &format!("SELECT name, {value} FROM ({names}) names(name)"));
    }
}

/// Rows of a name and an encoded value.
fn settings_in(result: &Rows) -> impl Iterator<Item = (String, Option<Vec<u8>>)> {
    result.rows.iter().filter_map(|row| {
        let [Some(name), value] = row.as_slice() else { return None };
        Some((String::from_utf8_lossy(name).to_ascii_lowercase(), value.as_deref().and_then(decoded)))
    })
}

impl Lease {
    pub fn search(&self, backend: &Backend) -> NameSearch {
        let (doubts, mut search) = (&self.turn.doubts, NameSearch::default());
        for (_, reason, source) in HOLDS.iter().filter(|(side_effects, ..)| doubts.side_effects.contains(*side_effects))
        {
            search.add(Topic::Hold(*reason), &qualified(&format!("SELECT true FROM {source} LIMIT 1")));
        }
        if doubts.side_effects.contains(SideEffects::TEMPORARY) {
            search.add(Topic::TemporarySchema, &qualified("SELECT true WHERE pg_catalog.pg_my_temp_schema() <> 0"));
        }
        if doubts.side_effects.contains(SideEffects::STATEMENTS) {
            search.add(Topic::Statements, "SELECT name FROM pg_catalog.pg_prepared_statements");
        }
        let mut names: BTreeSet<&str> = doubts.names.iter().map(String::as_str).collect();
        let known = self.pool.function_settings();
        if doubts.side_effects.contains(SideEffects::SETTINGS) {
            let value = encoded("CASE WHEN source = 'session' THEN pg_catalog.current_setting(name) END");
            let listed = "FROM pg_catalog.pg_settings WHERE source = 'session' OR pg_catalog.strpos(name, '.') > 0";
            search.add(Topic::Listed, &qualified(&format!("SELECT name, {value} {listed}")));
            if known.is_none() {
                search.add_values(Topic::NamedByFunctions, &qualified(NAMED_BY_FUNCTIONS));
            }
            names.retain(|name| is_custom(name));
            let custom = self.custom.iter().chain(&self.unknown).chain(backend.custom()).chain(&doubts.guesses);
            names.extend(custom.chain(known.iter().flat_map(|known| known.iter())).map(String::as_str));
            names.extend(lasting_names("role"));
        }
        if !names.is_empty() {
            let rows: Vec<_> = names.iter().map(|name| format!("({})", text(name.as_bytes()))).collect();
            search.add_values(Topic::Named, &format!("VALUES {}", rows.join(", ")));
        }
        search
    }

    /// Without results, the client keeps its backend until the server can be asked. True if the backend has a schema
    /// for temporary tables.
    pub fn learn(&mut self, search: NameSearch, results: Option<Vec<Rows>>, server: &mut ServerConnection) -> bool {
        let Some(results) = results.filter(|results| results.len() == search.topics.len()) else {
            self.turn.is_stuck = true;
            return false;
        };
        let (mut found, mut has_temporary_schema) = (Found::default(), false);
        for (topic, result) in search.topics.into_iter().zip(&results) {
            match topic {
                Topic::Hold(reason) => self.set_hold(reason, !result.rows.is_empty()),
                Topic::TemporarySchema => has_temporary_schema = !result.rows.is_empty(),
                Topic::Statements => self.learn_statements(result, server),
                Topic::Named => found.named.extend(settings_in(result)),
                Topic::NamedByFunctions => {
                    self.pool.set_function_settings(settings_in(result).map(|(name, _)| name).collect::<Arc<[_]>>());
                    found.named.extend(settings_in(result));
                }
                Topic::Listed => found.listed = Some(settings_in(result).collect()),
            }
        }
        if let Some(backend) = server.backend() {
            self.learn_settings(found, backend);
            // Its name is among the session's facts, and temp_buffers can no longer be set.
            if has_temporary_schema {
                backend.condemn();
            }
        }
        self.turn.doubts = Default::default();
        has_temporary_schema
    }

    fn learn_statements(&mut self, result: &Rows, server: &mut ServerConnection) {
        let names =
            result.rows.iter().filter_map(|row| Some(server.text_rules().name(row.first()?.as_ref()?).into_owned()));
        let names: BTreeSet<_> = names.filter(|name| name != OWN_NAME).collect();
        let Some(shelf) = server.copies_mut().shelf() else { return };
        self.turn.has_unseen_statements = names.iter().any(|name| !shelf.may_have(name));
        let gone: Vec<_> = shelf.names().filter(|name| !names.contains(*name)).cloned().collect();
        for name in gone {
            server.copies_mut().forget(&name);
        }
    }

    fn learn_settings(&mut self, Found { named, listed }: Found, backend: &mut Backend) {
        let mut values = if listed.is_some() { Values::default() } else { self.values.clone() };
        for (name, value) in listed.iter().flatten().filter(|(name, _)| !lasting_names(name).is_empty()) {
            values.set(name, value.as_deref());
        }
        for (name, value) in
            named.iter().filter(|(name, _)| listed.as_ref().is_none_or(|listed| !listed.contains_key(*name)))
        {
            let Some(value) = value else { continue };
            if is_custom(name) {
                backend.add_custom(name);
                // An empty one may be only what another client has left.
                if value.is_empty() && !self.turn.doubts.names.contains(name) && self.values.get(name).is_none() {
                    continue;
                }
                self.add_custom(name);
            }
            values.set(name, Some(value.as_slice()).filter(|value| !backend.had_at_first(name, value)));
        }
        // What it sets as a superuser, the pool's own user could neither set again nor reset.
        if backend.has_become_superuser() || values.bytes() > MOST_BYTES || values.iter().count() > 2 * MOST_NAMES {
            self.set_hold(Reason::Lasting, true);
        } else if values != self.values {
            self.values = values;
        }
    }
}
