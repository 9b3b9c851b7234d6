//! Asks a connection what the client has left on it, as far as its statements give reason to.

use std::collections::BTreeSet;

use arelay_chain::Rows;
use arelay_chain::host::SideEffects;

use super::client_state::{ClientState, Leftovers, is_custom, lasting_names};
use crate::catalog::qualified;
use crate::pool::{Pool, PooledConnection, Reason};
use crate::upstream::settings::{decoded, encoded, text};
use crate::upstream::{Pipeline, To};

/// A cancel that came late, or a short timeout, may fail one attempt.
const MOST_ATTEMPTS: u8 = 3;

/// Each finds a row if the client has such a thing.
const PINNING: [(SideEffects, Reason, &str); 4] = [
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

/// No query lists custom settings, so their names are guessed: what functions SET, and their constants with a dot.
/// Printing a standard body locks its tables, so that is done only for those that call `set_config`.
const NAMED_BY_FUNCTIONS: &str = "SELECT pg_catalog.lower(found[1]) FROM (
        SELECT DISTINCT CASE WHEN prosrc <> '' THEN prosrc
            WHEN pg_catalog.strpos(pg_catalog.to_jsonb(p)::pg_catalog.text, ':funcid 2078 ') > 0
            THEN pg_catalog.pg_get_functiondef(oid) END
        FROM pg_catalog.pg_proc p WHERE oid > 16383 AND prolang > 13
    ) sources(source), pg_catalog.regexp_matches(source,
        '(?:''|[[:<:]]set[[:space:]]+(?:session[[:space:]]+)?\"?)([a-z_][a-z0-9_]*(?:[.][a-z0-9_]+)+)', 'gi') found
    GROUP BY 1 ORDER BY pg_catalog.bool_or(pg_catalog.texticregexeq(source, 'set_config|set[[:space:]]+[^[:space:]]+[.]')) DESC, 1
    LIMIT 256";

/// What a query is about.
enum Topic {
    Pin(Reason),
    TemporarySchema,
    Statements,
    /// The values of the settings that are known by name.
    Named,
    NamedByFunctions,
    /// The settings that the server lists as set, and those of extensions.
    Listed,
}

/// The queries that find a client's [`Leftovers`].
#[derive(Default)]
pub struct Inquiry {
    queries: Vec<(Topic, String)>,
    attempts: u8,
}

/// Rows of a name and an encoded value.
fn settings_in(result: &Rows) -> impl Iterator<Item = (String, Option<Vec<u8>>)> {
    result.rows.iter().filter_map(|row| {
        let [Some(name), value, ..] = row.as_slice() else { return None };
        Some((String::from_utf8_lossy(name).to_ascii_lowercase(), value.as_deref().and_then(decoded)))
    })
}

impl Inquiry {
    pub fn new(state: &ClientState, connection: &PooledConnection, pool: &Pool) -> Self {
        let (unchecked, mut inquiry) = (state.unchecked(), Self::default());
        let may_have = |effects| unchecked.side_effects.contains(effects);
        for (_, reason, source) in PINNING.iter().filter(|(effects, ..)| may_have(*effects)) {
            inquiry.add(Topic::Pin(*reason), &qualified(&format!("SELECT true FROM {source} LIMIT 1")));
        }
        if may_have(SideEffects::TEMPORARY) {
            inquiry.add(Topic::TemporarySchema, &qualified("SELECT true WHERE pg_catalog.pg_my_temp_schema() <> 0"));
        }
        if may_have(SideEffects::STATEMENTS) {
            inquiry.add(Topic::Statements, "SELECT name FROM pg_catalog.pg_prepared_statements");
        }
        let mut names: BTreeSet<&str> = unchecked.names.iter().map(String::as_str).collect();
        names.extend(unchecked.guesses.iter().map(String::as_str));
        let known = pool.function_settings();
        if may_have(SideEffects::SETTINGS) {
            let value = encoded("CASE WHEN source = 'session' THEN pg_catalog.current_setting(name) END");
            let listed = "FROM pg_catalog.pg_settings WHERE source = 'session' OR pg_catalog.strpos(name, '.') > 0";
            inquiry.add(Topic::Listed, &qualified(&format!("SELECT name, {value}, context <> 'user' {listed}")));
            if known.is_none() {
                inquiry.add_values(Topic::NamedByFunctions, &qualified(NAMED_BY_FUNCTIONS));
            }
            names.retain(|name| is_custom(name));
            let custom = state.custom().iter().chain(state.unknown()).chain(connection.custom());
            names.extend(custom.chain(known.iter().flat_map(|known| known.iter())).map(String::as_str));
            names.extend(lasting_names("role"));
        }
        if !names.is_empty() {
            let rows: Vec<_> = names.iter().map(|name| format!("({})", text(name.as_bytes()))).collect();
            inquiry.add_values(Topic::Named, &format!("VALUES {}", rows.join(", ")));
        }
        inquiry
    }

    fn add(&mut self, topic: Topic, sql: &str) {
        self.queries.push((topic, format!("/* arelay: session */ {sql}")));
    }

    fn add_values(&mut self, topic: Topic, names: &str) {
        let value = encoded("pg_catalog.current_setting(name, true)");
        self.add(topic, &format!("SELECT name, {value} FROM ({names}) names(name)"));
    }

    /// False if it has been tried too often.
    pub fn send<N: Default>(&mut self, pipeline: &mut Pipeline<N>) -> bool {
        if self.attempts == MOST_ATTEMPTS {
            return false;
        }
        self.attempts += 1;
        pipeline.take_own_replies();
        for (_, sql) in &self.queries {
            // It is ASCII, which every encoding has. A query that was left out would show in the results.
            let _ = pipeline.send_own_sql(sql, To::Proxy);
        }
        pipeline.send_own_sync(To::Proxy, false);
        true
    }

    /// One for each query, if the last attempt has given those.
    pub fn take_results<N: Default>(&self, pipeline: &mut Pipeline<N>) -> Option<Vec<Rows>> {
        if self.attempts == 0 {
            return self.queries.is_empty().then(Vec::new);
        }
        let replies = pipeline.take_own_replies().unless_failed().ok()?;
        replies.into_results().ok().filter(|results| results.len() == self.queries.len())
    }

    pub fn read(&self, results: &[Rows], pool: &Pool) -> Leftovers {
        let mut found = Leftovers::default();
        for ((topic, _), result) in self.queries.iter().zip(results) {
            match topic {
                Topic::Pin(reason) => found.pins.push((*reason, !result.rows.is_empty())),
                Topic::TemporarySchema => found.has_temporary_schema = !result.rows.is_empty(),
                Topic::Statements => {
                    found.statements = Some(result.rows.iter().filter_map(|row| row.first()?.clone()).collect());
                }
                Topic::Named => found.named.extend(settings_in(result)),
                Topic::NamedByFunctions => {
                    pool.set_function_settings(settings_in(result).map(|(name, _)| name).collect());
                    found.named.extend(settings_in(result));
                }
                Topic::Listed => {
                    found.listed = Some(settings_in(result).collect());
                    let restricted =
                        settings_in(result).zip(&result.rows).filter(|(_, row)| row.ends_with(&[Some(b"t".to_vec())]));
                    found.restricted = restricted.map(|((name, _), _)| name).collect();
                }
            }
        }
        found
    }
}
