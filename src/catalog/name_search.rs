//! The queries about a whole database that an inspection asks.

use arelay_chain::OwnQuery;
use arelay_chain::host::NameSearch;

use super::sql::{self, qualified};
use crate::upstream::settings::as_hex;

/// The tables and views of the database's own schemas.
const TABLES: &str = "pg_catalog.pg_class c JOIN pg_catalog.pg_namespace n ON n.oid = c.relnamespace
    AND c.relkind = ANY ('{r,p,v,m,f}') AND c.relpersistence <> 't'";
const OWN: &str = "n.nspname <> ALL ('{pg_catalog,information_schema}')";
const COLUMNS: &str = "JOIN pg_catalog.pg_attribute a ON a.attrelid = c.oid AND a.attnum > 0 AND NOT a.attisdropped";
const NAME: &str = "pg_catalog.convert_from(pg_catalog.decode($1, 'hex'), 'UTF8')::pg_catalog.name";

/// Its one value is a JSON list of pairs.
pub fn query(search: &NameSearch) -> OwnQuery {
    let (pairs, name) = match search {
        NameSearch::TablesNamed(name) => (
            format!(
                "SELECT pg_catalog.min(n.nspname::pg_catalog.text), c.relname FROM {TABLES} WHERE c.relname = (SELECT {NAME})
                GROUP BY c.relname, c.relkind, ARRAY(
                    SELECT pg_catalog.concat(a.attname, a.attnotnull) FROM pg_catalog.pg_attribute a
                    WHERE a.attrelid = c.oid ORDER BY a.attname) ORDER BY 1 LIMIT 20"
            ),
            Some(name),
        ),
        NameSearch::TablesWith(name) => (
            format!(
                "SELECT nspname, relname FROM (
                    SELECT n.nspname, c.relname, pg_catalog.row_number() OVER (
                        PARTITION BY a.atttypid, a.attnotnull, c.relkind ORDER BY c.relname, n.nspname) AS place
                    FROM {TABLES} {COLUMNS} WHERE {OWN} AND a.attname = (SELECT {NAME}) AND NOT c.relispartition
                ) found WHERE 4 > place ORDER BY place, 1, 2 LIMIT 30"
            ),
            Some(name),
        ),
        NameSearch::TableNames => (
            format!("SELECT pg_catalog.min(n.nspname::pg_catalog.text), c.relname FROM {TABLES} WHERE {OWN} GROUP BY 2 LIMIT 50000"),
            None,
        ),
        NameSearch::ColumnNames => (
            format!(
                "SELECT pg_catalog.min(c.relname::pg_catalog.text), a.attname FROM {TABLES} {COLUMNS}
                WHERE {OWN} AND NOT c.relispartition GROUP BY 2 LIMIT 50000"
            ),
            None,
        ),
        NameSearch::SchemaNames => ("SELECT nspname, nspname FROM pg_catalog.pg_namespace".to_owned(), None),
    };
    let sql = format!(
        "SELECT pg_catalog.convert_to(pg_catalog.to_json(ARRAY(
            SELECT pg_catalog.json_build_array(a, b) FROM ({pairs}) pairs(a, b)))::pg_catalog.text, 'UTF8')"
    );
    sql::query("check", &qualified(&sql), name.map(as_hex).into_iter().collect())
}
