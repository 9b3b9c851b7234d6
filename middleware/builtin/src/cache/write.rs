//! Works out what a statement may change.

use std::sync::Arc;

use arelay_arel::{
    Expr, ForeignKey, Function, Kind, Names, Node, Relation, RelationKind, Role, Schema, Statement, TableName, lists,
};
use arelay_chain::host::is_harmless;
use arelay_chain::{Context, Refusal, Source};

use super::ddl::ROLES_MARKER;
use super::index::{database_marker, table_marker};
use super::keyed::{Keyed, fires_triggers};
use super::{Session, Shared};

pub struct Write {
    pub session: Arc<Session>,
    /// The markers of what it changes in ways that cannot be followed.
    pub markers: Vec<Vec<u8>>,
    pub keyed: Option<Keyed>,
    pub is_ddl: bool,
}

const DDL: [&str; 7] = ["create", "alter", "drop", "grant", "revoke", "reassign", "do"];

/// The built-in functions that run SQL from text, which can call anything.
const RUNS_TEXT: [&str; 5] = ["query_to_xml", "query_to_xml_and_xmlschema", "cursor_to_xml", "ts_stat", "ts_rewrite"];

fn changes_roles(source: Source) -> bool {
    let second = source.tokens_outside_lists().nth(1).map(|token| token.text(source.sql).to_ascii_lowercase());
    source.starts_with(&["grant", "revoke"])
        || (source.starts_with(&["alter", "drop"]) && matches!(second.as_deref(), Some("role" | "user" | "group")))
}

/// A volatile function that the statement calls in any way, other than by a trigger.
fn volatile_call(shared: &Shared, session: &Session, statement: &Statement, schema: &dyn Schema) -> Option<String> {
    let is_risky = |name: &str| !is_harmless(name) && !shared.harmless_functions.iter().any(|listed| listed == name);
    let calls = lists::ignoring(|| statement.query().kind(Kind::Function).all());
    let may_write = |call: &&Node| {
        let name = call.name().unwrap_or_default();
        let is_volatile = |function: &Arc<Function>| function.is_volatile && function.schema != "pg_catalog";
        is_risky(name) && (RUNS_TEXT.contains(&name) || schema.functions(call.schema(), name).iter().any(is_volatile))
    };
    if let Some(call) = calls.iter().find(may_write) {
        return call.name().map(str::to_owned);
    }
    if !session.risky_words.is_empty() {
        let words = statement.words_outside_lists();
        if let Some(word) = session.risky_words.iter().find(|word| is_risky(word) && words.contains(&word.as_str())) {
            return Some(word.clone());
        }
    }
    for table in Names::of_tables(statement, schema).tables.iter().filter(|table| table.is_used()) {
        for relation in table.relation.iter().cloned().chain(schema.reached_by(table)) {
            let details = schema.details(&relation);
            let runs_all = table.role.writes() && (table.role != Role::Delete || relation.has_rules);
            let on_write = if runs_all { details.write_calls.as_slice() } else { &[] };
            if let Some(name) = details.read_calls.iter().chain(on_write).find(|name| is_risky(name)) {
                return Some(name.clone());
            }
        }
    }
    None
}

/// The other relations that a write to `relation` changes in turn.
fn consequences(relation: &Relation, role: Role, assigned: Option<&[&str]>, schema: &dyn Schema) -> Vec<TableName> {
    // An update can also change a generated column, and moves a row between partitions by deleting it.
    let may_change = |name: &String| {
        let is_computed = relation.column(name).is_some_and(|column| column.generated);
        assigned.is_none_or(|assigned| assigned.contains(&name.as_str()) || (is_computed && !assigned.is_empty()))
    };
    let moves_rows =
        relation.kind == RelationKind::PartitionedTable && assigned.is_some_and(|assigned| !assigned.is_empty());
    let follows = |key: &ForeignKey| {
        let deletes = matches!(role, Role::Delete | Role::Merge) || moves_rows;
        schema.is_or_inherits(relation, &key.table)
            && (role == Role::Truncate || (key.cascades && (deletes || key.references.iter().any(may_change))))
    };
    let cascaded = relation
        .referenced_by
        .iter()
        .filter(|name| schema.table(name).is_some_and(|other| other.foreign_keys.iter().any(follows)));
    cascaded.chain(relation.reads.iter().map(|read| &read.table)).chain(&relation.children).cloned().collect()
}

impl Write {
    /// None for a statement that writes nothing.
    pub fn plan(
        shared: &Shared,
        session: &Arc<Session>,
        statement: &mut Statement,
        context: &mut Context,
    ) -> Result<Option<Self>, Refusal> {
        let (schema, source) = (context.schema(), context.source());
        let everything = |context: &mut Context, reason: &str| {
            context.explain(format!("drops all that is cached for the database: {reason}"));
            let mut markers = vec![database_marker(&session.database)];
            markers.extend(changes_roles(source).then(|| ROLES_MARKER.to_vec()));
            let is_ddl = source.starts_with(&DDL);
            Ok(Some(Self { session: session.clone(), markers, keyed: None, is_ddl }))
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
        if (source.starts_with(&DDL) || source.starts_with(&["call"])) && !temporary {
            return everything(context, "it is DDL, or runs code");
        }
        if let Some(name) = volatile_call(shared, session, statement, schema) {
            return everything(context, &format!("{name} is volatile and may write"));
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
            let changed = if fires_triggers(relation, schema) { None } else { Some(&assigned[..]) };
            let direct = consequences(relation, table.role, changed, schema);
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
                && !context.is_in_shadow()
                && !returns_to_itself
                && !relation.has_rules
                && session.readable.contains(&relation.oid);
            let indexes = if plain { own.indexes(&session.database, relation, schema) } else { None };
            match indexes.and_then(|indexes| Keyed::new(indexes, table, statement, session, schema)) {
                Some(found) => keyed = Some((found, table)),
                None => markers.push(table_marker(&session.database, relation)),
            }
        }
        let keyed =
            keyed.map(|(keyed, table)| keyed.add_returning(table, statement, context).map(|()| keyed)).transpose()?;
        if !markers.is_empty() {
            context.explain("drops what is cached for whole tables, because its rows cannot be followed");
        }
        // Even one that seems to change nothing here is watched, since DDL elsewhere may have changed that.
        Ok(Some(Self { session: session.clone(), markers, keyed, is_ddl: false }))
    }
}
