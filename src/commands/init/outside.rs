//! Sorts the tables that the tenant's keys do not reach: into those that show no sign of an owner, and those that the
//! user must decide.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use arelay_arel::{Expr, Relation, Schema};
use arelay_chain::{Coverage, Policy};

use super::Tables;
use crate::commands::audit::tenants::guessed_gap;
use crate::commands::links::{LinkGuesser, key_types, possible_link};

#[derive(Default)]
pub struct Sorted {
    pub scoped: Tables,
    pub global: Tables,
    /// Each with why, and what to do.
    pub undecided: Vec<(Arc<Relation>, String)>,
    /// Those that point to them, and mostly need no decision of their own.
    pub dependent: Tables,
}

/// A scoped table in which each row has a row of this one to itself.
fn sole_owner(table: &Relation, scoped: &HashSet<u32>, schema: &dyn Schema) -> Option<String> {
    schema.details(table).references.iter().find_map(|key| {
        let child = schema.table(&key.table).filter(|child| scoped.contains(&child.oid))?;
        let is_on_key = |parts: Vec<Expr>| parts.iter().flat_map(Expr::column_names).eq(key.columns.clone());
        let is_unique = schema.details(&child).unique_keys.iter().any(|own| own.parts().is_ok_and(is_on_key));
        is_unique.then(|| child.name.clone())
    })
}

pub fn sort(tables: &Tables, policies: &[&dyn Policy], guesser: &LinkGuesser, schema: &dyn Schema) -> Sorted {
    let is_scoped = |table: &Arc<Relation>| {
        policies
            .iter()
            .any(|policy| matches!(policy.coverage(table, schema), Coverage::Covered(_) | Coverage::Shared(_)))
    };
    let (scoped, outside): (Tables, Tables) = tables.iter().cloned().partition(is_scoped);
    let ids: HashSet<_> = scoped.iter().map(|table| table.oid).collect();
    let key_types = key_types(&scoped);
    let (mut reasons, mut dependent) = (HashMap::new(), HashSet::new());
    for table in tables {
        let is_outside = !ids.contains(&table.oid);
        let mut gaps = policies.iter().flat_map(|policy| policy.gaps(table, schema));
        let gap = gaps.find(|gap| if is_outside { gap.leaks } else { gap.is_undecided });
        let gap = if is_outside { gap.or_else(|| guessed_gap(table, guesser, &ids, false)) } else { gap };
        let suspect = possible_link(table, &key_types, schema);
        let reason = match (gap, suspect, sole_owner(table, &ids, schema)) {
            (Some(gap), ..) if gap.is_secondary => {
                dependent.insert(table.oid);
                continue;
            }
            (Some(gap), ..) => format!("{}. {}", gap.problem, gap.fix),
            _ if !is_outside => continue,
            (_, Some(column), _) => format!("{} could hold the key of a scoped row.", column.name),
            (_, _, Some(owner)) => format!("each row of {owner} has a row here to itself."),
            _ => continue,
        };
        reasons.insert(table.oid, reason);
    }
    loop {
        let is_left = |oid: u32| !ids.contains(&oid) && (reasons.contains_key(&oid) || dependent.contains(&oid));
        let depends = |table: &&Arc<Relation>| {
            !is_left(table.oid)
                && table
                    .foreign_keys
                    .iter()
                    .filter_map(|key| schema.table(&key.table))
                    .any(|parent| is_left(parent.oid))
        };
        let Some(table) = outside.iter().find(depends) else { break };
        dependent.insert(table.oid);
    }
    let others = outside.into_iter().filter(|table| !reasons.contains_key(&table.oid));
    let (dependent, global) = others.partition(|table| dependent.contains(&table.oid));
    let undecided = tables.iter().filter_map(|table| Some((table.clone(), reasons.remove(&table.oid)?))).collect();
    Sorted { scoped, global, undecided, dependent }
}
