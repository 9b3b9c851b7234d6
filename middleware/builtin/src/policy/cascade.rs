//! The tables that a write changes through foreign keys.

use std::collections::HashSet;
use std::sync::Arc;

use arelay_arel::{KeyAction, Node, Reference, Relation, Schema, Statement, TableUse};

#[derive(Clone, PartialEq, Eq, Hash)]
enum Change {
    Delete,
    /// Of one column, or of any.
    Update(Option<String>),
}

/// What a key does to its own table when the table that it points to changes.
fn follow(key: &Reference, change: &Change) -> Vec<Change> {
    let updates = |columns: &[String]| columns.iter().cloned().map(Some).map(Change::Update).collect();
    match change {
        Change::Delete if key.on_delete == KeyAction::Cascade => vec![Change::Delete],
        Change::Delete if key.on_delete.writes() => updates(&key.sets),
        Change::Update(column)
            if key.on_update.writes() && column.as_ref().is_none_or(|column| key.references.contains(column)) =>
        {
            updates(&key.columns)
        }
        _ => Vec::new(),
    }
}

/// Every table that keys' actions may change, at any depth, when `write` changes `table`.
pub fn changed_by_keys(table: &TableUse, write: &Node, schema: &dyn Schema) -> Vec<Arc<Relation>> {
    let is_view = table.relation.as_ref().is_some_and(|relation| relation.is_view());
    let assignments = write.assignments();
    // A view may call a column by another name.
    let assigned =
        assignments.iter().map(|assignment| Change::Update((!is_view).then(|| assignment.column.to_owned())));
    let changes: Vec<_> = assigned.chain(write.deletes().then_some(Change::Delete)).collect();
    let mut waiting = Vec::new();
    for relation in table.relation.iter().cloned().chain(schema.reached_by(table)) {
        waiting.extend(changes.iter().map(|change| (relation.clone(), change.clone())));
    }
    let (mut seen, mut found) = (HashSet::new(), Vec::new());
    while let Some((relation, change)) = waiting.pop() {
        for key in &schema.details(&relation).references {
            for next in follow(key, &change) {
                if seen.insert((key.table.clone(), next.clone()))
                    && let Some(child) = schema.table(&key.table)
                {
                    found.push(child.clone());
                    waiting.push((child, next));
                }
            }
        }
    }
    found
}

/// The other tables that a TRUNCATE of `table` empties by its CASCADE.
pub fn emptied_with(table: &TableUse, statement: &Statement, schema: &dyn Schema) -> Vec<Arc<Relation>> {
    match &table.relation {
        Some(relation) if statement.root().truncates_by_cascade() => {
            schema.reachable(relation, |relation| [&relation.referenced_by[..], &relation.children].concat())
        }
        _ => Vec::new(),
    }
}
