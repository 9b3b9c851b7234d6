//! The way from a table without the tenant's column to tables that have it, along foreign keys.

use std::collections::{HashMap, HashSet};
use std::rc::Rc;
use std::sync::Arc;

use arelay_arel::{ForeignKey, Relation, Schema, TableName, name_parts};
use arelay_chain::{Inspection, Options, Refusal};

use super::Tenant;
use crate::policy::foreign_keys::is_temporal;

/// The most tables that are searched for one table's way, and the most subqueries that its condition may have.
const MOST_SEARCHED: usize = 400;
const MOST_STEPS: usize = 50;

/// The option `through`.
#[derive(Default)]
pub struct Through {
    all: bool,
    /// The parts of each name. Only the catalog tells `schema.table` from `table.column`.
    listed: Vec<Vec<String>>,
}

/// What tells the tenant of a table's row.
pub enum Route {
    /// Its own column. In a shared table that may be null.
    Column { is_shared: bool },
    /// The rows that it points to. Either none of the keys can be null, or each can.
    Keys { steps: Vec<Step>, are_optional: bool },
}

pub struct Step {
    pub key: ForeignKey,
    pub parent: Arc<Relation>,
    pub route: Rc<Route>,
}

impl Route {
    pub fn steps(&self) -> &[Step] {
        match self {
            Self::Column { .. } => &[],
            Self::Keys { steps, .. } => steps,
        }
    }

    /// Whether some of its rows may be for all tenants.
    pub fn has_shared_rows(&self) -> bool {
        match self {
            Self::Column { is_shared } => *is_shared,
            Self::Keys { steps, are_optional: true } => steps.iter().any(|step| step.route.has_shared_rows()),
            Self::Keys { steps, .. } => steps.iter().all(|step| step.route.has_shared_rows()),
        }
    }

    /// A row under such a key can lie across several of its parents, and so across tenants.
    fn temporal_key(&self, schema: &dyn Schema) -> Option<&str> {
        self.steps().iter().find_map(|Step { key, parent, route }| {
            if is_temporal(&key.name, parent, schema) { Some(key.name.as_str()) } else { route.temporal_key(schema) }
        })
    }

    fn size(&self) -> usize {
        self.steps().iter().map(|step| 1 + step.route.size()).sum()
    }
}

fn table_of(parts: &[String]) -> Option<TableName> {
    match parts {
        [name] => Some(TableName { schema: None, name: name.clone() }),
        [schema, name] => Some(TableName { schema: Some(schema.clone()), name: name.clone() }),
        _ => None,
    }
}

impl Through {
    pub fn new(options: &Options) -> Self {
        let parse = |text: &str| {
            name_parts(text)
                .filter(|parts| parts.len() <= 3)
                .ok_or(format!("expected a table or table.column, found \"{text}\""))
        };
        let (all, listed) = options.all_or_list("through", parse);
        Self { all, listed }
    }

    /// As `through = true`, with the same names.
    pub fn widened(&self) -> Self {
        Self { all: true, listed: self.listed.clone() }
    }

    pub fn is_empty(&self) -> bool {
        !self.all && self.listed.is_empty()
    }

    /// Whether a name could be a listed one, for where there is no catalog.
    pub fn may_list(&self, name: &TableName) -> bool {
        self.listed.iter().any(|parts| parts.contains(&name.name))
    }

    /// None if the table is not listed, and otherwise the columns that are named for it.
    fn entry(&self, relation: &Relation, schema: &dyn Schema) -> Option<Vec<&str>> {
        let is_meant = |parts: &[String]| table_of(parts).is_some_and(|name| schema.is_or_inherits(relation, &name));
        let mut found: Option<Vec<&str>> = None;
        for parts in &self.listed {
            if is_meant(parts) {
                found.get_or_insert_default();
            } else if let Some((column, _)) = parts.split_last().filter(|(_, table)| is_meant(table)) {
                found.get_or_insert_default().push(column);
            }
        }
        found
    }

    /// The keys that may lead a table to its tenant. A child table inherits no keys, so it takes its parents'.
    fn keys(&self, relation: &Relation, schema: &dyn Schema) -> Vec<ForeignKey> {
        let Some(named) = self.entry(relation, schema).or(self.all.then(Vec::new)) else { return Vec::new() };
        let (mut keys, mut seen) = (relation.foreign_keys.clone(), HashSet::new());
        keys.extend(schema.ancestors(relation).iter().flat_map(|parent| parent.foreign_keys.clone()));
        keys.retain(|key| named.is_empty() || key.columns.iter().any(|column| named.contains(&column.as_str())));
        keys.retain(|key| seen.insert((key.table.clone(), key.columns.clone())));
        keys
    }

    /// The tables that the names stand for. A name that stands for none is a fault.
    pub fn inspect(&self, inspection: &Inspection) -> Vec<Arc<Relation>> {
        let mut found = Vec::new();
        for parts in &self.listed {
            let as_table = table_of(parts).map(|name| inspection.find(&name)).unwrap_or_default();
            let as_column = parts.split_last().and_then(|(column, table)| Some((table_of(table)?, column)));
            found.extend(match (as_column, table_of(parts)) {
                _ if !as_table.is_empty() => as_table,
                (Some((table, column)), _) => inspection.column(&table, column),
                (None, Some(table)) => inspection.table(&table),
                (None, None) => Vec::new(),
            });
        }
        found
    }
}

/// A table whose way is not known yet.
struct Candidate {
    relation: Arc<Relation>,
    keys: Vec<(ForeignKey, Arc<Relation>)>,
}

impl Candidate {
    /// Its way over the tables whose own is known.
    fn route(&self, known: &HashMap<u32, Rc<Route>>, are_optional: bool) -> Option<Route> {
        let is_required = |key: &ForeignKey| {
            key.columns.iter().all(|name| self.relation.column(name).is_some_and(|column| column.not_null))
        };
        let step = |(key, parent): &(ForeignKey, Arc<Relation>)| {
            Some(Step { route: known.get(&parent.oid)?.clone(), key: key.clone(), parent: parent.clone() })
        };
        let steps: Vec<_> =
            self.keys.iter().filter(|(key, _)| are_optional || is_required(key)).filter_map(step).collect();
        (!steps.is_empty()).then_some(Route::Keys { steps, are_optional })
    }
}

impl Tenant {
    /// None for a table that the policy leaves open. One that is listed and has no way is refused.
    pub(super) fn route(&self, relation: &Arc<Relation>, schema: &dyn Schema) -> Result<Option<Rc<Route>>, Refusal> {
        self.route_by(&self.through, relation, schema)
    }

    pub(super) fn route_by(
        &self,
        through: &Through,
        relation: &Arc<Relation>,
        schema: &dyn Schema,
    ) -> Result<Option<Rc<Route>>, Refusal> {
        if self.scoped.covers(relation, schema) {
            return Ok(Some(self.own_route(relation, schema)));
        }
        if through.is_empty() || relation.is_system() || self.scoped.skips(relation, schema) {
            return Ok(None);
        }
        let route = self.search(through, relation, schema)?;
        if route.is_none() && through.entry(relation, schema).is_some() {
            let message =
                format!("through lists {}, but no foreign key leads from it to a scoped table", relation.name);
            return Err(Refusal::denied(message).hint("Add the key, or list the tables between too."));
        }
        if let Some(key) = route.as_ref().and_then(|route| route.temporal_key(schema)) {
            let refusal =
                Refusal::unsupported(format!("the temporal key {key} cannot lead {} to its tenant", relation.name));
            return Err(
                refusal.hint("Name another key in through, as table.column, or give the table the tenant's column.")
            );
        }
        Ok(route)
    }

    pub(super) fn own_route(&self, relation: &Relation, schema: &dyn Schema) -> Rc<Route> {
        Rc::new(Route::Column { is_shared: self.shared.iter().any(|name| schema.is_or_inherits(relation, name)) })
    }

    /// Ways grow outwards from the tables with the column, a step at a time, so each is a shortest one and none
    /// has a cycle. A table has the same way whichever table the search is for.
    fn search(
        &self,
        through: &Through,
        start: &Arc<Relation>,
        schema: &dyn Schema,
    ) -> Result<Option<Rc<Route>>, Refusal> {
        let too_far = || {
            let refusal = Refusal::denied(format!("too many foreign keys lie between {} and its tenant", start.name));
            refusal.hint("Name the key in through, as table.column.")
        };
        let (mut known, mut open) = (HashMap::new(), Vec::new());
        let (mut waiting, mut seen) = (vec![start.clone()], HashSet::from([start.oid]));
        while let Some(relation) = waiting.pop() {
            if self.scoped.covers(&relation, schema) {
                known.insert(relation.oid, self.own_route(&relation, schema));
            } else if !self.scoped.skips(&relation, schema) {
                let with_parent = |key: ForeignKey| schema.table(&key.table).map(|parent| (key, parent));
                let keys: Vec<_> = through.keys(&relation, schema).into_iter().filter_map(with_parent).collect();
                waiting.extend(keys.iter().map(|(_, parent)| parent.clone()).filter(|parent| seen.insert(parent.oid)));
                open.push(Candidate { relation, keys });
            }
            if open.len() > MOST_SEARCHED {
                return Err(too_far());
            }
        }
        while !known.contains_key(&start.oid) {
            // A key that may be null leaves rows without a tenant, so it is the second choice.
            let next = [false, true].into_iter().find_map(|are_optional| {
                let routed = |table: &Candidate| Some((table.relation.oid, table.route(&known, are_optional)?));
                Some(open.iter().filter_map(routed).collect::<Vec<_>>()).filter(|routes| !routes.is_empty())
            });
            let Some(routes) = next else { return Ok(None) };
            for (oid, route) in routes {
                if route.size() > MOST_STEPS {
                    return Err(too_far());
                }
                known.insert(oid, Rc::new(route));
            }
            open.retain(|table| !known.contains_key(&table.relation.oid));
        }
        Ok(known.remove(&start.oid))
    }
}
