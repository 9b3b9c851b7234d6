//! Finds a table's [`Route`]. Routes grow outwards from the tables that name their tenant, a step at a time, so each
//! is a shortest one and none has a cycle. A table has the same route whichever table the search is for.

use std::collections::{HashMap, HashSet};
use std::rc::Rc;
use std::sync::Arc;

use arelay_arel::{ForeignKey, Relation, Schema};
use arelay_chain::Refusal;

use super::Tenant;
use super::route::{Route, Step};
use super::through::Through;

/// The most tables that are searched for one table's route, and the most subqueries that its condition may have.
const MOST_SEARCHED: usize = 400;
const MOST_STEPS: usize = 50;

/// A table whose route is not known yet.
struct Candidate {
    relation: Arc<Relation>,
    keys: Vec<(ForeignKey, Arc<Relation>)>,
    /// The options say that it is scoped, so a key that can be null will do.
    is_chosen: bool,
}

/// A kind of route is taken only when no table can have a better one.
#[derive(Clone, Copy, PartialEq)]
enum Choice {
    /// Keys that are always set, to a row of one tenant.
    Owned,
    /// The same, to a row that may be everyone's.
    Shared,
    /// Keys that can be null, and so leave rows without a tenant.
    Optional,
}

struct Search<'a> {
    tenant: &'a Tenant,
    through: &'a Through,
    schema: &'a dyn Schema,
    known: HashMap<u32, Rc<Route>>,
    open: Vec<Candidate>,
}

fn is_set(column: &str, relation: &Relation) -> bool {
    relation.column(column).is_some_and(|column| column.not_null)
}

pub fn is_required(key: &ForeignKey, relation: &Relation) -> bool {
    key.columns.iter().all(|column| is_set(column, relation))
}

impl Tenant {
    /// None for a table that the policy leaves open. One that is listed and has no route is refused.
    pub(super) fn route(&self, relation: &Arc<Relation>, schema: &dyn Schema) -> Result<Option<Rc<Route>>, Refusal> {
        self.route_by(&self.through, relation, schema)
    }

    pub(super) fn route_by(
        &self,
        through: &Through,
        relation: &Arc<Relation>,
        schema: &dyn Schema,
    ) -> Result<Option<Rc<Route>>, Refusal> {
        if let Some(route) = self.own_route(relation, schema)? {
            return Ok(Some(Rc::new(route)));
        }
        if (through.is_empty() && self.root.is_none()) || relation.is_system() || self.scoped.skips(relation, schema) {
            return Ok(None);
        }
        let search = Search { tenant: self, through, schema, known: HashMap::new(), open: Vec::new() };
        let (route, name) = (search.run(relation)?, &relation.name);
        if route.is_none() && through.lists(relation, schema) {
            let message = format!("through lists {name}, but no foreign key leads from it to a scoped table");
            return Err(Refusal::denied(message).hint("Add the key, or list the tables between too."));
        }
        if let Some(key) = route.as_ref().and_then(|route| route.temporal_key(schema)) {
            let refusal = Refusal::unsupported(format!("the temporal key {key} cannot lead {name} to its tenant"));
            return Err(refusal.hint("Name another key in through, as table.column, or give it the tenant's column."));
        }
        Ok(route)
    }

    /// The route of a table that needs no other for it.
    fn own_route(&self, relation: &Relation, schema: &dyn Schema) -> Result<Option<Route>, Refusal> {
        if self.is_root(relation, schema) {
            return Ok(Some(Route::Column { name: self.key_of_root(relation, schema)?, is_shared: false }));
        }
        // Under a root, a usual name that can be null is only a last resort.
        let is_meant = self.root.is_none()
            || self.names_column
            || is_set(&self.scoped.column, relation)
            || self.is_shared(relation, schema);
        Ok((is_meant && self.has_column(relation, schema))
            .then(|| self.by_column(&self.scoped.column, relation, schema)))
    }

    pub(super) fn by_column(&self, name: &str, relation: &Relation, schema: &dyn Schema) -> Route {
        Route::Column { name: name.to_owned(), is_shared: self.is_shared(relation, schema) }
    }

    pub(super) fn is_shared(&self, relation: &Relation, schema: &dyn Schema) -> bool {
        self.shared.iter().any(|name| schema.is_or_inherits(relation, name))
    }

    pub(super) fn is_root(&self, relation: &Relation, schema: &dyn Schema) -> bool {
        let is_named = self.root.as_ref().is_some_and(|root| schema.is_or_inherits(relation, root));
        is_named && !relation.is_system() && !relation.is_temporary()
    }

    /// Under a root, `tenant_id` may be a key to some other table, such as that of a landlord's tenants.
    fn has_column(&self, relation: &Relation, schema: &dyn Schema) -> bool {
        let column = [self.scoped.column.as_str()];
        let leads_elsewhere = |key: &ForeignKey| {
            key.columns == column
                && key.references != column
                && schema.table(&key.table).is_some_and(|parent| !self.is_root(&parent, schema))
        };
        self.scoped.covers(relation, schema)
            && (self.root.is_none() || self.names_column || !relation.foreign_keys.iter().any(leads_elsewhere))
    }

    /// What the tenant's column points to there, or else its primary key.
    fn key_of_root(&self, root: &Relation, schema: &dyn Schema) -> Result<String, Refusal> {
        let (column, details) = (&self.scoped.column, schema.details(root));
        let pointed_to = details.references.iter().find(|key| key.columns == [column.as_str()]);
        match (pointed_to.map_or(&root.primary_key[..], |key| &key.references), root.column(column)) {
            (_, Some(own)) if self.names_column && pointed_to.is_none() => Ok(own.name.clone()),
            ([only], _) => Ok(only.clone()),
            _ => {
                let refusal = Refusal::denied(format!("the root {} has no primary key of one column", root.name));
                Err(refusal.hint("Name the column that tells tenants apart as column."))
            }
        }
    }
}

impl Search<'_> {
    fn run(mut self, start: &Arc<Relation>) -> Result<Option<Rc<Route>>, Refusal> {
        let too_far = || {
            let refusal = Refusal::denied(format!("too many foreign keys lie between {} and its tenant", start.name));
            refusal.hint("Name the key in through, as table.column.")
        };
        let (mut waiting, mut seen) = (vec![start.clone()], HashSet::from([start.oid]));
        while let Some(relation) = waiting.pop() {
            if let Some(route) = self.tenant.own_route(&relation, self.schema)? {
                self.known.insert(relation.oid, Rc::new(route));
            } else if !self.tenant.scoped.skips(&relation, self.schema) {
                let candidate = self.candidate(relation);
                let parents = candidate.keys.iter().map(|(_, parent)| parent.clone());
                waiting.extend(parents.filter(|parent| seen.insert(parent.oid)));
                self.open.push(candidate);
            }
            if self.open.len() > MOST_SEARCHED {
                return Err(too_far());
            }
        }
        while !self.known.contains_key(&start.oid) {
            let routes = self.next_routes();
            if routes.is_empty() {
                return Ok(None);
            }
            if routes.iter().any(|(_, route)| route.size() > MOST_STEPS) {
                return Err(too_far());
            }
            self.known.extend(routes.into_iter().map(|(oid, route)| (oid, Rc::new(route))));
            self.open.retain(|table| !self.known.contains_key(&table.relation.oid));
        }
        Ok(self.known.remove(&start.oid))
    }

    fn candidate(&self, relation: Arc<Relation>) -> Candidate {
        let Self { tenant, through, schema, .. } = *self;
        let is_chosen =
            through.chooses(&relation, schema) || (tenant.root.is_some() && tenant.is_shared(&relation, schema));
        let mut keys = if is_chosen || tenant.root.is_some() { through.keys(&relation, schema) } else { Vec::new() };
        keys.retain(|key| is_chosen || key.columns.iter().any(|column| is_set(column, &relation)));
        // Nothing beats a direct key, so the other tables need not be read.
        let is_direct = |key: &ForeignKey| {
            tenant.root.as_ref().is_some_and(|root| root.matches(key.table.schema.as_deref(), &key.table.name))
                && is_required(key, &relation)
        };
        if keys.iter().any(is_direct) {
            keys.retain(is_direct);
        }
        let keys = keys.into_iter().filter_map(|key| schema.table(&key.table).map(|parent| (key, parent))).collect();
        Candidate { relation, keys, is_chosen }
    }

    fn next_routes(&self) -> Vec<(u32, Route)> {
        let routes = |choice, tables: &[&Candidate]| -> Vec<_> {
            tables.iter().filter_map(|table| Some((table.relation.oid, self.route_of(table, choice)?))).collect()
        };
        let all: Vec<_> = self.open.iter().collect();
        // A table with the usual column is surely scoped, so those that point to it wait for it.
        let with_column: Vec<_> =
            self.open.iter().filter(|table| self.tenant.has_column(&table.relation, self.schema)).collect();
        let attempts: [&dyn Fn() -> Vec<_>; 6] = [
            &|| routes(Choice::Owned, &all),
            &|| routes(Choice::Optional, &with_column),
            &|| routes(Choice::Shared, &self.with_all_keys_known()),
            &|| routes(Choice::Shared, &all),
            &|| routes(Choice::Optional, &self.with_all_keys_known()),
            &|| routes(Choice::Optional, &all),
        ];
        attempts.iter().map(|attempt| attempt()).find(|routes| !routes.is_empty()).unwrap_or_default()
    }

    /// Under a root, a table waits for the routes of all its parents, or rows that have only the last key would vanish.
    fn with_all_keys_known(&self) -> Vec<&Candidate> {
        if self.tenant.root.is_none() {
            return Vec::new();
        }
        let mut hopeful: HashSet<u32> = HashSet::new();
        loop {
            let leads_on = |table: &&Candidate| {
                let is_useful = |(key, parent): &(ForeignKey, Arc<Relation>)| {
                    (table.is_chosen || is_required(key, &table.relation))
                        && (self.known.contains_key(&parent.oid) || hopeful.contains(&parent.oid))
                };
                !hopeful.contains(&table.relation.oid)
                    && (table.keys.iter().any(is_useful) || self.tenant.has_column(&table.relation, self.schema))
            };
            let Some(next) = self.open.iter().find(leads_on) else { break };
            hopeful.insert(next.relation.oid);
        }
        let waits = |table: &Candidate| {
            table.keys.iter().any(|(_, parent)| parent.oid != table.relation.oid && hopeful.contains(&parent.oid))
        };
        self.open.iter().filter(|table| !waits(table)).collect()
    }

    /// Its route over the tables whose own is known.
    fn route_of(&self, table: &Candidate, choice: Choice) -> Option<Route> {
        let (tenant, schema, relation) = (self.tenant, self.schema, &*table.relation);
        let step = |(key, parent): &(ForeignKey, Arc<Relation>)| {
            Some(Step { route: self.known.get(&parent.oid)?.clone(), key: key.clone(), parent: parent.clone() })
        };
        let steps: Vec<_> = table.keys.iter().filter_map(step).collect();
        let required: Vec<_> = steps.iter().filter(|step| is_required(&step.key, relation)).cloned().collect();
        let by_column = |name: &str| Some(tenant.by_column(name, relation, schema));
        match choice {
            Choice::Owned => {
                let is_usable = |column: &&str| is_set(column, relation) || tenant.is_shared(relation, schema);
                let direct: HashSet<_> = steps.iter().filter_map(Step::tenant_column).filter(is_usable).collect();
                if let (Some(_), [only]) = (&tenant.root, &Vec::from_iter(direct)[..]) {
                    return by_column(only);
                }
                let is_owned = required.iter().any(|step| !step.route.has_shared_rows());
                is_owned.then_some(Route::Keys { steps: required, are_optional: false })
            }
            Choice::Shared if required.is_empty() => None,
            Choice::Shared if table.is_chosen && steps.len() > required.len() => {
                Some(Route::Keys { steps, are_optional: true })
            }
            Choice::Shared => Some(Route::Keys { steps: required, are_optional: false }),
            Choice::Optional if tenant.has_column(relation, schema) => by_column(&tenant.scoped.column),
            Choice::Optional if !table.is_chosen => None,
            Choice::Optional => match (self.key_to_tenants(table, &steps), &steps[..]) {
                (Some(column), _) => by_column(column),
                (None, []) => None,
                (None, [only]) if tenant.root.is_some() && only.tenant_column().is_some() => {
                    by_column(only.tenant_column()?)
                }
                (None, _) => Some(Route::Keys { steps, are_optional: true }),
            },
        }
    }

    /// Without a root: a column that always points where the tenant's column of other tables does.
    fn key_to_tenants<'a>(&self, table: &'a Candidate, steps: &[Step]) -> Option<&'a str> {
        if self.tenant.root.is_some() || (steps.is_empty() && !self.through.lists(&table.relation, self.schema)) {
            return None;
        }
        let column = [self.tenant.scoped.column.as_str()];
        let mut direct = table.keys.iter().filter(|(key, parent)| {
            let others = &self.schema.details(parent).references;
            is_required(key, &table.relation)
                && others.iter().any(|other| other.columns == column && other.references == key.references)
        });
        let (key, _) = direct.next()?;
        if direct.next().is_some() { None } else { key.columns.first().map(String::as_str) }
    }
}
