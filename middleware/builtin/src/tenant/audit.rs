//! What `tenant` covers, and the ways around it.

use std::sync::Arc;

use arelay_arel::{Names, Relation, RelationKind, Schema, Statement, TableName, UnknownSchema};
use arelay_chain::{Coverage, Gap, Policy, is_near};

use super::Tenant;
use super::through::{Route, Step};
use crate::policy::column_name::{spelled, spelled_table};
use crate::policy::quoted_option;

fn describe(steps: &[Step]) -> String {
    let each = steps.iter().map(|step| format!("{} -> {}", step.key.columns.join(", "), step.parent.name));
    each.collect::<Vec<_>>().join(" and ")
}

impl Tenant {
    fn is_accepted(&self, relation: &Relation, schema: &dyn Schema) -> bool {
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
        if view.column(column).is_none() || self.is_accepted(view, schema) {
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

    /// For a table that the policy leaves open.
    fn open_gap(&self, table: &Arc<Relation>, schema: &dyn Schema) -> Option<Gap> {
        let (column, name) = (&self.scoped.column, quoted_option(&spelled_table(table)));
        if table.column(column).is_some() {
            return Some(Gap::leak(
                format!("it has {column}, and is not in tables"),
                format!("Add {name} to tables, or to skip."),
            ));
        }
        let is_tenants = |parent: Arc<Relation>| {
            schema.details(&parent).references.iter().any(|key| key.columns == [column.as_str()])
        };
        if is_tenants(table.clone()) {
            return None;
        }
        if let Ok(Some(route)) = self.route_by(&self.through.widened(), table, schema) {
            let problem =
                format!("every tenant can read and write it, though it belongs to one by {}", describe(route.steps()));
            return Some(Gap::leak(problem, format!("Add {name} to through, or to skip if it is for all.")));
        }
        let keys = table.foreign_keys.iter().filter(|key| schema.table(&key.table).is_some_and(is_tenants));
        let near = table.columns.iter().map(|own| &own.name).filter(|own| is_near(column, own));
        if let Some(other) = near.chain(keys.flat_map(|key| &key.columns)).next() {
            let rename =
                format!("ALTER TABLE {} RENAME {} TO {};", spelled_table(table), spelled(other), spelled(column));
            let fix = format!("Give that column a tenant middleware of its own and add {name} to skip, or: {rename}");
            return Some(Gap::leak(
                format!("every tenant can read and write it, though {other} seems to name one"),
                fix,
            ));
        }
        table.columns.iter().find_map(|own| {
            let parent = self.guessed_parent(&own.name, table, schema)?;
            let key = format!(
                "ALTER TABLE {} ADD FOREIGN KEY ({}) REFERENCES {};",
                spelled_table(table),
                spelled(&own.name),
                spelled_table(&parent)
            );
            let problem = format!("it is open, and {} may point to {} without a foreign key", own.name, parent.name);
            Some(Gap::advice(problem, format!("Add {name} to through, after: {key}")))
        })
    }

    /// The scoped table that a column such as `post_id` is named after.
    fn guessed_parent(&self, column: &str, table: &Relation, schema: &dyn Schema) -> Option<Arc<Relation>> {
        let stem = column.strip_suffix("_id")?;
        let names =
            [format!("{stem}s"), format!("{stem}es"), format!("{}ies", stem.trim_end_matches('y')), stem.to_owned()];
        let found = names.iter().find(|name| schema.has(&table.schema, name))?;
        schema.relation(Some(&table.schema), found).filter(|parent| self.protects(parent, schema))
    }

    fn index_gaps(&self, table: &Relation, route: &Route, schema: &dyn Schema) -> Vec<Gap> {
        let (details, column, name) = (schema.details(table), &self.scoped.column, spelled_table(table));
        let leading: Vec<_> = match route {
            Route::Column { .. } => vec![column],
            Route::Keys { steps, .. } => steps.iter().filter_map(|step| step.key.columns.first()).collect(),
        };
        let mut gaps = Vec::new();
        if let Some(first) = leading.first()
            && table.kind != RelationKind::ForeignTable
            && !leading.iter().any(|column| details.indexed.contains(column))
        {
            let fix = format!("CREATE INDEX ON {name} ({});", spelled(first));
            gaps.push(Gap::advice(format!("no index starts with {first}, so a tenant's query may read all rows"), fix));
        }
        // A key to a scoped row has the tenant in it.
        let is_scoped = |key: &&arelay_arel::ForeignKey| {
            schema.table(&key.table).is_some_and(|parent| self.protects(&parent, schema))
        };
        let telling: Vec<_> =
            table.foreign_keys.iter().filter(is_scoped).flat_map(|key| &key.columns).chain([column]).collect();
        for key in details.unique_keys.iter().filter(|key| !key.is_primary) {
            let parts = key.parts().unwrap_or_default();
            if !parts.iter().flat_map(|part| part.column_names()).any(|part| telling.contains(&&part)) {
                let own = parts.iter().filter_map(|part| part.to_sql().ok());
                let listed =
                    leading.iter().take(1).map(|first| spelled(first)).chain(own).collect::<Vec<_>>().join(", ");
                gaps.push(Gap::advice(
                    format!(
                        "the unique key {} lacks the tenant, so one tenant's value blocks, and shows to, the others",
                        key.name
                    ),
                    format!("If that is not meant, replace it: CREATE UNIQUE INDEX ON {name} ({listed});"),
                ));
            }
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
        match route {
            Some(_) if relation.column(column).is_none() && self.scoped.covers(relation, schema) => {
                Coverage::Refused(format!("no {column}"))
            }
            Some(route) => {
                let how = if route.steps().is_empty() { column.clone() } else { describe(route.steps()) };
                if route.has_shared_rows() { Coverage::Shared(how) } else { Coverage::Covered(how) }
            }
            None if !relation.is_view() && relation.children.is_empty() => Coverage::Open,
            None => match self.scoped_below(relation, schema).first() {
                None => Coverage::Open,
                Some(_) if relation.column(column).is_some() => Coverage::Covered(column.clone()),
                Some(_) if self.is_accepted(relation, schema) => Coverage::Accepted("allow".to_owned()),
                Some(table) => Coverage::Refused(format!("reads {}", table.name)),
            },
        }
    }

    fn protects(&self, table: &Arc<Relation>, schema: &dyn Schema) -> bool {
        !matches!(self.route(table, schema), Ok(None))
    }

    fn keeps_view(&self, view: &Arc<Relation>, schema: &dyn Schema) -> bool {
        let is_shared = self.own_route(view, schema).has_shared_rows();
        let is_alone = || self.scoped.covers(view, schema) && self.scoped_below(view, schema).is_empty();
        self.is_accepted(view, schema) || is_shared || is_alone()
    }

    fn gaps(&self, relation: &Arc<Relation>, schema: &dyn Schema) -> Vec<Gap> {
        if relation.is_view() {
            return self.view_gap(relation, schema).into_iter().collect();
        }
        let mut gaps = match self.route(relation, schema) {
            Ok(Some(route)) => self.index_gaps(relation, &route, schema),
            Ok(None) if self.coverage(relation, schema) == Coverage::Open && !self.is_accepted(relation, schema) => {
                return self.open_gap(relation, schema).into_iter().collect();
            }
            _ => return Vec::new(),
        };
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
}
