//! Works out what a statement may change.

use std::sync::Arc;

use arelay_arel::{Expr, Kind, Relation, Role, Schema, Statement, TableName, lists};
use arelay_chain::{Context, Refusal};

use super::index::{database_marker, table_marker};
use super::keyed::Keyed;
use super::{Session, Shared};

pub struct Write {
    pub session: Arc<Session>,
    /// The markers of what it changes in ways that cannot be followed.
    pub markers: Vec<Vec<u8>>,
    pub keyed: Option<Keyed>,
}

/// The other relations that a write to `relation` changes in turn.
fn consequences(relation: &Relation, role: Role, assigned: Option<&[&str]>, schema: &dyn Schema) -> Vec<TableName> {
    let follows = |key: &arelay_arel::ForeignKey| {
        let changes_key =
            assigned.is_none_or(|assigned| key.references.iter().any(|column| assigned.contains(&column.as_str())));
        relation.is(&key.table)
            && (role == Role::Truncate || (key.cascades && (changes_key || matches!(role, Role::Delete | Role::Merge))))
    };
    let cascaded = relation
        .referenced_by
        .iter()
        .filter(|name| schema.table(name).is_some_and(|other| other.foreign_keys.iter().any(follows)));
    cascaded.chain(relation.reads.iter().map(|read| &read.table)).chain(&relation.children).cloned().collect()
}

impl Write {
    /// None for a statement that changes nothing which is cached.
    pub fn plan(
        shared: &Shared,
        session: &Arc<Session>,
        statement: &mut Statement,
        context: &mut Context,
    ) -> Result<Option<Self>, Refusal> {
        let (schema, source) = (context.schema(), context.source());
        let everything = |context: &mut Context, reason: &str| {
            context.explain(format!("drops all that is cached for the database: {reason}"));
            Ok(Some(Self { session: session.clone(), markers: vec![database_marker(&session.database)], keyed: None }))
        };
        let calls = lists::ignoring(|| statement.query().kind(Kind::Function).all());
        if let Some(path) = calls
            .iter()
            .find(|call| (call.schema(), call.name()) == (Some("arelay"), Some("flush_cache")))
            .map(|call| call.path())
        {
            *statement = statement.replace(&path, Expr::from(true))?;
            return everything(context, "it asks for that");
        }
        let temporary =
            source.starts_with(&["create"]) && statement.query().filter(|node| node.is_temporary()).exists();
        if source.starts_with(&["create", "alter", "drop", "grant", "revoke", "reassign", "do", "call"]) && !temporary {
            return everything(context, "it is DDL, or runs code");
        }
        let may_write = |call: &&arelay_arel::Node| {
            let name = call.name().unwrap_or_default();
            !shared.harmless_functions.iter().any(|harmless| harmless == name)
                && schema
                    .functions(call.schema(), name)
                    .iter()
                    .any(|function| function.is_volatile && function.schema != "pg_catalog")
        };
        if let Some(call) = calls.iter().find(may_write) {
            return everything(context, &format!("{} is volatile and may write", call.name().unwrap_or_default()));
        }
        let verbs = [Kind::Insert, Kind::Update, Kind::Delete, Kind::Merge];
        if !source.starts_with(&["copy", "truncate"])
            && !statement.query().outside_lists().filter(|node| verbs.contains(&node.kind())).exists()
        {
            return Ok(None);
        }
        let names = context.tables(statement)?;
        let (mut markers, mut keyed) = (Vec::new(), None);
        for (table, relation) in names
            .tables
            .iter()
            .filter(|table| table.role.writes())
            .filter_map(|table| Some((table, table.relation.as_ref()?)))
        {
            let assigned = statement.assigned_columns(&table.owner);
            let direct =
                consequences(relation, table.role, Some(&assigned[..]).filter(|_| !relation.has_triggers), schema);
            let onward = if table.role == Role::Truncate { Role::Truncate } else { Role::Delete };
            let mut reached = schema.reachable(relation, |other| {
                if std::ptr::eq(other, &**relation) {
                    direct.clone()
                } else {
                    consequences(other, onward, None, schema)
                }
            });
            let triggers = |other: &&Arc<Relation>| {
                other.has_triggers && !shared.harmless_triggers.iter().any(|name| schema.is_or_inherits(other, name))
            };
            if let Some(triggering) = reached.iter().chain([relation]).find(triggers) {
                return everything(context, &format!("{} has a trigger", triggering.name));
            }
            // A row of a partition is also one of its parents'.
            reached.extend(
                reached
                    .iter()
                    .chain([relation])
                    .flat_map(|other| schema.ancestors(other))
                    .filter(|other| other != relation)
                    .collect::<Vec<_>>(),
            );
            let returns_to_itself = reached.iter().chain([relation]).any(|other| {
                if other == relation {
                    direct.iter().any(|name| relation.is(name))
                } else {
                    consequences(other, onward, None, schema)
                        .iter()
                        .any(|name| relation.is(name) && !other.children.contains(name))
                }
            });
            let declared = |other: &Relation| shared.declared.iter().find(|declared| other.is(&declared.table));
            markers.extend(
                reached
                    .iter()
                    .filter(|other| declared(other).is_some())
                    .map(|other| table_marker(&session.database, other)),
            );
            let Some(own) = declared(relation) else { continue };
            let plain = table.owner == statement.root().path()
                && source.is_query()
                && !returns_to_itself
                && !relation.has_rules
                && session.readable.contains(&relation.oid);
            match own
                .indexes(&session.database, relation)
                .filter(|_| plain)
                .and_then(|indexes| Keyed::new(indexes, table, statement, session))
            {
                Some(found) => keyed = Some((found, table)),
                None => markers.push(table_marker(&session.database, relation)),
            }
        }
        let keyed =
            keyed.map(|(keyed, table)| keyed.add_returning(table, statement, context).map(|()| keyed)).transpose()?;
        if !markers.is_empty() {
            context.explain("drops what is cached for whole tables, because its rows cannot be followed");
        }
        Ok((keyed.is_some() || !markers.is_empty()).then(|| Self { session: session.clone(), markers, keyed }))
    }
}
