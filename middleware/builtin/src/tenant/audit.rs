//! What `tenant` covers, and the ways around it.

use std::sync::Arc;

use arelay_arel::{
    Column, ForeignKey, Names, Reference, Relation, RelationKind, Schema, Statement, TableName, UnknownSchema,
};
use arelay_chain::{Coverage, Gap, KeyChange, Ownership, Policy, PolicyKind, is_near, types};

use super::Tenant;
use super::route::{Route, Step};
use crate::policy::column_name::{spelled, spelled_table};
use crate::policy::quoted_option;

fn describe(route: &Route) -> String {
    let each = route.steps().iter().map(|step| format!("{} -> {}", step.key.columns.join(", "), step.parent.name));
    each.chain(route.column().map(str::to_owned)).collect::<Vec<_>>().join(" and ")
}

/// No two tenants choose the same such value, and the application may well find its tenant by it.
fn is_random(column: &Column) -> bool {
    let name = column.name.to_lowercase();
    column.type_oid == types::UUID
        || ["token", "digest", "secret", "hash", "uuid", "apikey", "api_key"].iter().any(|end| name.ends_with(end))
}

impl Tenant {
    pub(super) fn is_accepted(&self, relation: &Relation, schema: &dyn Schema) -> bool {
        self.scoped.skips(relation, schema) || self.allowed.has_name(&relation.table_name())
    }

    fn scoped_below(&self, relation: &Relation, schema: &dyn Schema) -> Vec<Arc<Relation>> {
        let mut below = schema.underneath(relation);
        below.retain(|table| !table.is_view() && self.protects(table, schema));
        below
    }

    /// How often a view's query names scoped tables, up to two. A view within counts for what it names.
    fn scoped_mentions(&self, view: &Relation, schema: &dyn Schema) -> usize {
        let (mut count, mut views) = (0, schema.underneath(view));
        views.retain(|other| other.is_view() && !self.scoped_below(other, schema).is_empty());
        for reader in views.iter().map(|other| &**other).chain([view]) {
            let query = schema.details(reader).view.as_ref().and_then(|details| details.query().ok());
            let named: Vec<_> = match query {
                Some(query) => Names::of_tables(&Statement::from(query), &UnknownSchema)
                    .tables
                    .into_iter()
                    .map(|table| table.name)
                    .collect(),
                None => reader.reads.iter().map(|read| read.table.clone()).collect(),
            };
            let is_scoped = |table: &Arc<Relation>| {
                views.iter().any(|other| other.oid == table.oid) || (!table.is_view() && self.protects(table, schema))
            };
            count = count.max(named.iter().filter_map(|name| schema.table(name)).filter(is_scoped).count());
        }
        count
    }

    /// A filter on a view's column scopes one table, and only if the column is that table's.
    fn view_gap(&self, view: &Relation, schema: &dyn Schema) -> Option<Gap> {
        let (column, below) = (&self.scoped.column, self.scoped_below(view, schema));
        let first = below.first()?;
        if view.column(column).is_none() || self.is_accepted(view, schema) || self.through.lists(view, schema) {
            return None;
        }
        let readers = schema.underneath(view);
        let mut reads = readers.iter().map(|reader| &**reader).chain([view]).flat_map(|reader| &reader.reads);
        let reads_column = reads.any(|read| first.is(&read.table) && read.columns.contains(column));
        if reads_column && self.scoped_mentions(view, schema) == 1 {
            return None;
        }
        let names = below.iter().map(|table| table.name.as_str()).collect::<Vec<_>>().join(", ");
        let accept = format!("add {} to allow", quoted_option(&spelled_table(view)));
        let fix = match view.kind {
            RelationKind::View => format!("Put \"expand_views\" first in the chain, or {accept}."),
            _ => format!("Join its tables on {column} too, and then {accept}."),
        };
        Some(Gap::leak(format!("the view reads {names}, and its one {column} does not scope all that it shows"), fix))
    }

    /// Whether the tenant's column of other tables points here.
    fn is_tenants_table(&self, table: &Relation, schema: &dyn Schema) -> bool {
        let column = [self.scoped.column.as_str()];
        let is_scoped = |name| schema.table(name).is_some_and(|other| self.scoped.covers(&other, schema));
        self.root.is_none()
            && schema.details(table).references.iter().any(|key| key.columns == column && is_scoped(&key.table))
    }

    /// For a table that is not scoped, and that the options say nothing about.
    fn open_gap(&self, table: &Arc<Relation>, schema: &dyn Schema) -> Option<Gap> {
        let (column, spelled_name) = (&self.scoped.column, spelled_table(table));
        let name = quoted_option(&spelled_name);
        if table.column(column).is_some() && self.scoped.tables.is_some() {
            return Some(Gap::leak(
                format!("it has {column}, and is not in tables"),
                format!("Add {name} to tables, or to skip."),
            ));
        }
        if self.is_tenants_table(table, schema) {
            return Some(Gap::leak("it is the tenants' own table", format!("Set root = {name}.")));
        }
        if let Ok(Some(route)) = self.route_by(&self.through.widened(), table, schema) {
            let is_open = |step: &Step| self.root.is_some() && !self.protects(&step.parent, schema);
            if let (Some(step), true) = (route.steps().first(), route.steps().iter().all(is_open)) {
                let mut gap = Gap::leak(
                    format!("it points to {}, which is undecided", step.parent.name),
                    "Decide that table first.",
                );
                gap.is_secondary = true;
                return Some(gap);
            }
            let can_be_null =
                route.columns().iter().any(|name| table.column(name).is_some_and(|column| !column.not_null));
            let (by, fix) = (describe(&route), format!("Add {name} to through, or to skip if it is for all."));
            let shared = if route.column().is_some() { " In shared, they are for all." } else { "" };
            return Some(match can_be_null {
                true => Gap::leak(
                    format!("it may belong to a tenant by {by}, which can be null"),
                    format!("{fix} In through, rows without the key are hidden.{shared}"),
                ),
                false => Gap::leak(format!("it belongs to a tenant by {by}"), fix),
            });
        }
        let to_tenants =
            |key: &&ForeignKey| schema.table(&key.table).is_some_and(|other| self.is_tenants_table(&other, schema));
        if let Some(key) = table.foreign_keys.iter().find(to_tenants) {
            let root = schema.table(&key.table).map(|root| quoted_option(&spelled_table(&root)))?;
            return Some(Gap::leak(
                format!("{} names a tenant", key.columns.join(", ")),
                format!("Set root = {root}, or add {name} to skip if it is for all."),
            ));
        }
        let near = table.columns.iter().find(|own| own.name != *column && is_near(column, &own.name))?;
        Some(Gap::leak(
            format!("{} seems to name a tenant", near.name),
            format!("Give that column a tenant middleware of its own, or add {name} to skip if it is for all."),
        ))
    }

    /// For a table in `skip`, whose rows any tenant may delete.
    fn cascade_gap(&self, table: &Relation, schema: &dyn Schema) -> Option<Gap> {
        let details = schema.details(table);
        let destroys = |key: &&Reference| {
            key.on_delete.writes() && schema.table(&key.table).is_some_and(|child| self.protects(&child, schema))
        };
        let key = details.references.iter().find(destroys)?;
        let problem = format!(
            "a tenant's delete here changes other tenants' rows of {}, by the key {}",
            key.table.name, key.name
        );
        Some(match self.is_tenants_table(table, schema) {
            true => Gap::leak(
                problem,
                format!("Take it out of skip, and set root = {}.", quoted_option(&spelled_table(table))),
            ),
            false => Gap::advice(
                problem,
                "Take the right to delete from it away from the application's role, if it has no need.",
            ),
        })
    }

    /// Rows whose keys to the root differ are hidden from both tenants, which is hardly ever meant.
    fn rival_keys_gap(&self, table: &Relation, route: &Route, schema: &dyn Schema) -> Option<Gap> {
        let direct: Vec<_> = route.steps().iter().filter_map(Step::tenant_column).collect();
        let [first, second, ..] = direct[..] else { return None };
        if self.root.is_none() || self.through.lists(table, schema) {
            return None;
        }
        let choice = quoted_option(&format!("{}.{}", spelled_table(table), spelled(first)));
        Some(Gap::undecided(
            format!("both {first} and {second} name a tenant, and a row in which they differ is hidden from all"),
            format!("Add the owner's key to through, as {choice}."),
        ))
    }

    fn index_gap(&self, table: &Relation, route: &Route, schema: &dyn Schema) -> Option<Gap> {
        let of_keys = route.steps().iter().filter_map(|step| step.key.columns.first().map(String::as_str));
        let (leading, details): (Vec<_>, _) =
            (route.column().into_iter().chain(of_keys).collect(), schema.details(table));
        let first = leading.first()?;
        if table.kind == RelationKind::ForeignTable
            || details.indexed.iter().any(|name| leading.contains(&name.as_str()))
        {
            return None;
        }
        let fix = format!("CREATE INDEX ON {} ({});", spelled_table(table), spelled(first));
        Some(Gap::advice(format!("no index starts with {first}, so a tenant's query may read all rows"), fix))
    }

    fn key_gaps(&self, table: &Arc<Relation>, route: &Route, schema: &dyn Schema) -> Vec<Gap> {
        if self.is_root(table, schema) {
            return Vec::new();
        }
        // A key to a scoped row has the tenant in it, and a lookup needs a value that is unique over all tenants.
        let is_scoped =
            |key: &ForeignKey| schema.table(&key.table).is_some_and(|parent| self.protects(&parent, schema));
        let mut telling = route.columns();
        telling.extend(self.through.all_keys(table, schema).into_iter().filter(is_scoped).flat_map(|key| key.columns));
        let looked_up = self.lookups.columns().iter().filter(|name| schema.is_or_inherits(table, &name.table));
        telling.extend(looked_up.map(|name| name.column.clone()));
        telling.extend(table.columns.iter().filter(|column| is_random(column)).map(|column| column.name.clone()));
        let mut gaps = Vec::new();
        for key in schema.details(table).unique_keys.iter().filter(|key| !key.is_primary) {
            let parts = key.parts().unwrap_or_default().into_iter().chain(key.predicate().ok().flatten());
            if parts.flat_map(|part| part.column_names()).any(|part| telling.contains(&part)) {
                continue;
            }
            let problem = format!(
                "the unique key {} lacks the tenant, so one tenant's value blocks, and shows to, the others",
                key.name
            );
            gaps.push(match route.column() {
                Some(column) => Gap::advice(
                    problem,
                    "If the application finds its tenant by it, list it in lookup. Otherwise replace it:",
                )
                .changing(KeyChange::by_column(&key.name, column)),
                None => Gap::advice(problem, "To be unique within a tenant, the table needs a column for the tenant."),
            });
        }
        gaps
    }
}

impl Policy for Tenant {
    fn coverage(&self, relation: &Arc<Relation>, schema: &dyn Schema) -> Coverage {
        let column = &self.scoped.column;
        let route = match self.route(relation, schema) {
            _ if self.scoped.skips(relation, schema) => return Coverage::Accepted("skip".to_owned()),
            Ok(route) => route,
            Err(_) => return Coverage::Refused("no key leads to a tenant".to_owned()),
        };
        if let Some(route) = route {
            return match route.column() {
                Some(name) if relation.column(name).is_none() => Coverage::Refused(format!("no {name}")),
                _ if route.has_shared_rows() => Coverage::Shared(describe(&route)),
                _ => Coverage::Covered(describe(&route)),
            };
        }
        let has_more = relation.is_view() || !relation.children.is_empty();
        let below = if has_more { self.scoped_below(relation, schema) } else { Vec::new() };
        let shows_unlisted = || {
            [relation.clone()]
                .into_iter()
                .chain(schema.underneath(relation))
                .any(|table| self.needs_decision(&table, schema))
        };
        match below.first() {
            Some(_)
                if relation.column(column).is_some() && below.iter().any(|table| self.scoped.covers(table, schema)) =>
            {
                Coverage::Covered(column.clone())
            }
            _ if self.is_accepted(relation, schema) && (has_more || self.refuses_unlisted) => {
                Coverage::Accepted("allow".to_owned())
            }
            Some(table) => Coverage::Refused(format!("reads {}", table.name)),
            None if self.refuses_unlisted && shows_unlisted() => Coverage::Unlisted,
            None => Coverage::Open,
        }
    }

    fn protects(&self, table: &Arc<Relation>, schema: &dyn Schema) -> bool {
        !matches!(self.route(table, schema), Ok(None))
    }

    fn keeps_view(&self, view: &Arc<Relation>, schema: &dyn Schema) -> bool {
        let is_alone = || self.scoped.covers(view, schema) && self.scoped_below(view, schema).is_empty();
        self.is_accepted(view, schema) || self.is_shared(view, schema) || self.through.lists(view, schema) || is_alone()
    }

    fn gaps(&self, relation: &Arc<Relation>, schema: &dyn Schema) -> Vec<Gap> {
        if relation.is_view() {
            return self.view_gap(relation, schema).into_iter().collect();
        }
        let route = match self.route(relation, schema) {
            Ok(Some(route)) => route,
            Ok(None) if self.is_accepted(relation, schema) => {
                return self.cascade_gap(relation, schema).into_iter().collect();
            }
            Ok(None) if matches!(self.coverage(relation, schema), Coverage::Open | Coverage::Unlisted) => {
                return self.open_gap(relation, schema).into_iter().collect();
            }
            Ok(None) => return Vec::new(),
            Err(refusal) => return vec![Gap::undecided(refusal.message, refusal.hint.unwrap_or_default())],
        };
        let mut gaps: Vec<_> = self.rival_keys_gap(relation, &route, schema).into_iter().collect();
        gaps.extend(self.index_gap(relation, &route, schema));
        gaps.extend(self.key_gaps(relation, &route, schema));
        let mut read = relation.reads.iter().filter_map(|read| schema.table(&read.table));
        if let Some(other) = read.find(|other| self.protects(other, schema) && !self.is_accepted(relation, schema)) {
            let fix = format!(
                "If the rule keeps to its row's tenant, add {} to allow.",
                quoted_option(&spelled_table(relation))
            );
            gaps.push(Gap::leak(format!("a rule on it uses {} without the policy", other.name), fix));
        }
        gaps
    }

    fn allows(&self, function: &TableName) -> bool {
        self.allowed.has_name(function)
    }

    fn kind(&self) -> PolicyKind {
        PolicyKind::Tenants
    }

    fn ownership(&self, relation: &Arc<Relation>, schema: &dyn Schema) -> Option<Ownership> {
        self.ownership_of(relation, schema)
    }
}
