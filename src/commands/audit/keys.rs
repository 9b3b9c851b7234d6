//! The statements that replace a unique key. The new key is made before the old one goes, and keeps all that it had.

use std::sync::Arc;

use arelay_arel::{Relation, RelationKind};
use arelay_builtin::{spelled, spelled_table};
use arelay_chain::KeyChange;
use serde::Deserialize;

use super::report::Finding;
use crate::commands::dry_run::DryRun;

/// A change that the finding at this place asks for.
pub struct Wanted {
    pub finding: usize,
    pub table: Arc<Relation>,
    pub change: KeyChange,
}

#[derive(Deserialize)]
struct Index {
    table: i64,
    name: String,
    definition: String,
    predicate: Option<String>,
    is_constraint: bool,
    is_primary: bool,
    /// Why it cannot be replaced.
    obstacle: Option<String>,
}

const INDEXES: &str = "SELECT x.indrelid::pg_catalog.int8 AS table, i.relname AS name, x.indisprimary AS is_primary,
        pg_catalog.pg_get_indexdef(i.oid) AS definition, pg_catalog.pg_get_expr(x.indpred, x.indrelid) AS predicate,
        k.oid IS NOT NULL AS is_constraint,
        CASE WHEN EXISTS (SELECT FROM pg_catalog.pg_constraint f WHERE f.conindid = i.oid AND f.contype = 'f')
                THEN 'a foreign key points to it'
            WHEN k.condeferrable THEN 'it is deferrable'
            WHEN x.indisexclusion THEN 'it is temporal'
            WHEN x.indisreplident THEN 'it is the replica identity'
            WHEN EXISTS (SELECT FROM pg_catalog.pg_depend d WHERE d.refobjid = k.oid AND d.deptype = 'n')
                THEN 'a view depends on it' END AS obstacle
    FROM pg_catalog.pg_index x JOIN pg_catalog.pg_class i ON i.oid = x.indexrelid
    LEFT JOIN pg_catalog.pg_constraint k ON k.conindid = i.oid AND k.conrelid = x.indrelid AND k.contype IN ('p', 'u')
    WHERE x.indisunique AND x.indrelid = ANY";

/// Ends each finding's advice. Two policies may want changes to one key, and then the first finding has both.
pub async fn advise(dry_run: &mut DryRun, wanted: &[Wanted], findings: &mut [Finding]) -> Result<(), String> {
    if wanted.is_empty() {
        return Ok(());
    }
    let tables: Vec<_> = wanted.iter().map(|wanted| wanted.table.oid.to_string()).collect();
    for index in dry_run.rows::<Index>(&format!("{INDEXES} ('{{{}}}')", tables.join(","))).await? {
        let is_on_index =
            |wanted: &&Wanted| i64::from(wanted.table.oid) == index.table && wanted.change.key == index.name;
        let own: Vec<_> = wanted.iter().filter(is_on_index).collect();
        let Some(first) = own.first() else { continue };
        let statements = index.replacement(&first.table, own.iter().map(|wanted| &wanted.change).collect());
        for (place, wanted) in own.iter().enumerate() {
            let fix = &mut findings[wanted.finding].fix;
            *fix = match &statements {
                Ok(statements) if place == 0 => format!("{fix} {statements}"),
                Ok(_) => format!("The statements in the other finding on {} do this too.", index.name),
                Err(obstacle) => format!("No statement is offered, because {obstacle}."),
            };
        }
    }
    Ok(())
}

impl Index {
    fn replacement(&self, table: &Relation, changes: Vec<&KeyChange>) -> Result<String, String> {
        if let Some(obstacle) = &self.obstacle {
            return Err(obstacle.clone());
        }
        if self.is_primary && (table.column("id").is_some() || table.kind != RelationKind::Table) {
            return Err("the table would be left without a primary key".to_owned());
        }
        let ending = self.predicate.as_ref().map(|predicate| format!(" WHERE {predicate}")).unwrap_or_default();
        let parts = self.definition.strip_suffix(&ending).and_then(|rest| rest.split_once(" USING btree ("));
        let (_, parts) = parts.ok_or("its definition is not understood")?;
        let columns: Vec<_> = changes.iter().filter_map(|change| table.column(change.column.as_ref()?)).collect();
        let conditions = self.predicate.iter().chain(changes.iter().filter_map(|change| change.condition.as_ref()));
        let (name, conditions): (_, Vec<_>) = (spelled_table(table), conditions.cloned().collect());
        let create = |leading: &str, conditions: &[String]| {
            let limit =
                if conditions.is_empty() { String::new() } else { format!(" WHERE {}", conditions.join(" AND ")) };
            format!("CREATE UNIQUE INDEX ON {name} ({leading}{parts}{limit};")
        };
        let leading: String = columns.iter().map(|column| format!("{}, ", spelled(&column.name))).collect();
        let mut statements = vec![create(&leading, &conditions)];
        // Nulls are never equal, so the rows without a tenant need a key of their own.
        for column in columns.iter().filter(|column| !column.not_null) {
            statements.push(create("", &[&conditions[..], &[format!("{} IS NULL", spelled(&column.name))]].concat()));
        }
        let old = spelled(&self.name);
        statements.push(match (self.is_primary, self.is_constraint) {
            (true, _) => format!(
                "ALTER TABLE {name} DROP CONSTRAINT {old}, ADD id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY;"
            ),
            (false, true) => format!("ALTER TABLE {name} DROP CONSTRAINT {old};"),
            (false, false) => format!("DROP INDEX {}.{old};", spelled(&table.schema)),
        });
        Ok(statements.join(" "))
    }
}
