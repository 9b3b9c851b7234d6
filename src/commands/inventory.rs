//! Everything in a database's own schemas, for `audit` and `init`. The proxy itself reads only what a statement names.

use std::sync::Arc;

use arelay_arel::{Relation, TableName};
use serde::Deserialize;

use super::dry_run::DryRun;

/// Reading all at once could pass the limit on a result's size.
const RELATIONS_AT_ONCE: usize = 2_000;

/// What belongs to an extension is not the application's to mend.
const OWN: &str = "n.nspname <> ALL ('{pg_catalog,information_schema}') AND NOT EXISTS (
    SELECT FROM pg_catalog.pg_depend d WHERE d.classid = o.tableoid AND d.objid = o.oid AND d.deptype = 'e')";

/// A function or a procedure whose body can be read.
#[derive(Deserialize)]
pub struct Routine {
    pub name: TableName,
    pub body: String,
    /// The triggers that run it, each as `name on table`.
    pub triggers: Vec<String>,
    /// False where no statement can call it.
    pub is_callable: bool,
}

/// Tables and views, by schema and name. A partition goes with its table.
pub async fn relations(dry_run: &mut DryRun) -> Result<Vec<Arc<Relation>>, String> {
    let sql = format!(
        "SELECT n.nspname AS schema, o.relname AS name FROM pg_catalog.pg_class o
        JOIN pg_catalog.pg_namespace n ON n.oid = o.relnamespace
        WHERE o.relkind = ANY ('{{r,p,v,m,f}}') AND o.relpersistence <> 't' AND NOT o.relispartition AND {OWN} ORDER BY 1, 2"
    );
    let (names, mut all): (Vec<TableName>, _) = (dry_run.rows(&sql).await?, Vec::new());
    for some in names.chunks(RELATIONS_AT_ONCE) {
        all.extend(
            dry_run.with_schema(|schema| some.iter().filter_map(|name| schema.table(name)).collect::<Vec<_>>()).await?,
        );
    }
    Ok(all)
}

pub async fn routines(dry_run: &mut DryRun) -> Result<Vec<Routine>, String> {
    let sql = format!(
        "WITH triggers AS (
            SELECT g.tgfoid, pg_catalog.array_agg(pg_catalog.concat(g.tgname, ' on ', c.relname) ORDER BY c.relname) AS names
            FROM pg_catalog.pg_trigger g JOIN pg_catalog.pg_class c ON c.oid = g.tgrelid
            WHERE NOT g.tgisinternal AND NOT c.relispartition GROUP BY 1)
        SELECT pg_catalog.json_build_object('schema', n.nspname, 'name', o.proname) AS name,
            CASE WHEN o.prosrc = '' THEN pg_catalog.pg_get_functiondef(o.oid) ELSE o.prosrc END AS body,
            COALESCE(t.names, '{{}}') AS triggers, o.prorettype <> 'pg_catalog.trigger'::pg_catalog.regtype AS is_callable
        FROM pg_catalog.pg_proc o JOIN pg_catalog.pg_namespace n ON n.oid = o.pronamespace
        JOIN pg_catalog.pg_language l ON l.oid = o.prolang LEFT JOIN triggers t ON t.tgfoid = o.oid
        WHERE l.lanname <> ALL ('{{c,internal}}') AND {OWN} ORDER BY n.nspname, o.proname, o.oid"
    );
    dry_run.rows(&sql).await
}
