//! What the cache knows of a session and its server.

use std::sync::Arc;

use arelay_arel::quote_literal;

use super::ddl::Watch;
use super::store::digest;

#[rustfmt::skip]
const OUTPUT_SETTINGS: [&str; 8] = [
    "TimeZone", "DateStyle", "IntervalStyle", "extra_float_digits", "bytea_output", "lc_monetary", "search_path",
    "quote_all_identifiers",
];

/// Recovery from a crash throws the statistics away. Before 15, reading those can take long, but the server's own
/// processes are new too.
const LIFE: &str = "pg_catalog.concat((SELECT oid FROM pg_catalog.pg_database WHERE datname = pg_catalog.current_database()), ' ',
    CASE WHEN pg_catalog.current_setting('server_version_num')::pg_catalog.int4 > 149999
        THEN pg_catalog.date_part('epoch', pg_catalog.pg_stat_get_bgwriter_stat_reset_time())
        ELSE (SELECT pg_catalog.min(pid) FROM pg_catalog.pg_stat_get_activity(NULL) WHERE datid IS NULL AND usesysid IS NULL) END)";

/// The operators, aggregates and types whose use calls a volatile function, and the functions that can pass for columns.
const RISKY_WORDS: &str = "ARRAY(SELECT DISTINCT word FROM (
    SELECT oprname, oprcode::pg_catalog.oid FROM pg_catalog.pg_operator WHERE oid > 16383
    UNION ALL SELECT (SELECT proname FROM pg_catalog.pg_proc WHERE oid = aggfnoid::pg_catalog.oid), part::pg_catalog.oid
        FROM pg_catalog.pg_aggregate, pg_catalog.unnest(ARRAY[aggtransfn, aggfinalfn]) part WHERE aggfnoid::pg_catalog.oid > 16383
    UNION ALL SELECT (SELECT typname FROM pg_catalog.pg_type WHERE oid = casttarget), castfunc FROM pg_catalog.pg_cast WHERE oid > 16383
    UNION ALL SELECT (SELECT typname FROM pg_catalog.pg_type WHERE oid = k.contypid), d.refobjid
        FROM pg_catalog.pg_constraint k, pg_catalog.pg_depend d
        WHERE k.conrelid = 0 AND k.contypid > 16383 AND d.classid = 2606 AND d.objid = k.oid AND d.refclassid = 1255
    UNION ALL SELECT proname, oid FROM pg_catalog.pg_proc WHERE oid > 16383 AND pronargs = 1 AND proargtypes[0] > 16383
) users(word, called) WHERE (SELECT provolatile = 'v' AND prolang > 13 FROM pg_catalog.pg_proc WHERE oid = called) ORDER BY 1 LIMIT 1000)";

/// From [`fact`].
pub struct Session {
    /// The fact as it came.
    pub text: Arc<str>,
    /// A hash of its first line. Only sessions that agree in all of that share rows, in every release.
    pub id: [u8; 16],
    pub database: String,
    pub is_utf8: bool,
    pub sees_commits: bool,
    pub readable: Vec<u32>,
    /// When the server started.
    pub server: String,
    /// It changes when the database is made again, or may have lost commits.
    pub life: String,
    pub risky_words: Vec<String>,
    pub watch: Arc<Watch>,
}

impl Session {
    pub fn new(text: &str, watch_of: impl FnOnce(&str) -> Arc<Watch>) -> Option<Self> {
        let (first, second) = text.split_once('\n')?;
        let (database, encoding, sees_commits, readable, rest): (
            String,
            String,
            bool,
            Vec<u32>,
            Vec<serde_json::Value>,
        ) = serde_json::from_str(first).ok()?;
        let (life, risky_words) = serde_json::from_str(second).ok()?;
        Some(Self {
            text: text.into(),
            id: digest(first.as_bytes()),
            watch: watch_of(&database),
            database,
            is_utf8: encoding == "UTF8",
            sees_commits,
            readable,
            server: rest.get(1)?.to_string(),
            life,
            risky_words,
        })
    }
}

/// Two lines of JSON. The first has the database, the role, which of the `tables` it may read, every setting that changes
/// how a value is written, and the server's start, which tells servers apart.
pub fn fact<'a>(tables: impl Iterator<Item = &'a String>) -> String {
    let mut names = String::new();
    quote_literal(&serde_json::json!(tables.collect::<Vec<_>>()).to_string(), &mut names);
    let settings = OUTPUT_SETTINGS.map(|name| format!("pg_catalog.current_setting('{name}')")).join(", ");
    let first = format!(
        "pg_catalog.json_build_array(pg_catalog.current_database(), pg_catalog.current_setting('client_encoding'), \
         NOT pg_catalog.pg_is_in_recovery() AND pg_catalog.starts_with(pg_catalog.current_setting('default_transaction_isolation'), 'read '), \
         ARRAY(SELECT c.oid::pg_catalog.int8 FROM pg_catalog.pg_class c \
         WHERE c.relname OPERATOR(pg_catalog.=) ANY (ARRAY(SELECT pg_catalog.json_array_elements_text({names})::pg_catalog.name)) \
         AND pg_catalog.has_schema_privilege(c.relnamespace, 'USAGE') AND pg_catalog.has_table_privilege(c.oid, 'SELECT') ORDER BY 1 LIMIT 1000), \
         pg_catalog.json_build_array(CURRENT_USER, pg_catalog.date_part('epoch', pg_catalog.pg_postmaster_start_time()), {settings}))"
    );
    let second = format!("pg_catalog.json_build_array({LIFE}, {RISKY_WORDS})");
    let second =
        second.replace(" = ", " OPERATOR(pg_catalog.=) ").replace(" > ", " OPERATOR(pg_catalog.>) ").replace('\n', "");
    format!("pg_catalog.concat({first}, pg_catalog.chr(10), {second})")
}
