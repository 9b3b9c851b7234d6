//! SQL that tells each row's tenant without the policy, for `arelay audit --data`.

use std::sync::Arc;

use arelay_arel::{Relation, Schema};
use arelay_chain::Ownership;

use super::Tenant;
use super::route::{Route, Step};
use crate::policy::column_name::{spelled, spelled_table};

/// The tenant of the row named `row`, as text. It is empty for a shared row, and null for one that nobody sees.
fn owner(route: &Route, row: &str) -> String {
    let (steps, are_optional) = match route {
        Route::Column { name, is_shared: false } => return format!("nullif({row}.{}::text, '')", spelled(name)),
        Route::Column { name, .. } => return format!("coalesce({row}.{}::text, '')", spelled(name)),
        Route::Keys { steps, are_optional } => (steps, *are_optional),
    };
    if let [only] = &steps[..] {
        return owner_by(only, row);
    }
    let of_step = |step: &Step| {
        let columns: Vec<_> = step.key.columns.iter().map(|name| format!("{row}.{}", spelled(name))).collect();
        let is_set = if are_optional { format!(" WHERE ({}) IS NOT NULL", columns.join(", ")) } else { String::new() };
        format!("SELECT {}{is_set}", owner_by(step, row))
    };
    let all: Vec<_> = steps.iter().map(of_step).collect();
    format!(
        "(SELECT max(o) FROM ({}) owners(o) HAVING count(o) = count(*) AND count(DISTINCT nullif(o, '')) < 2)",
        all.join(" UNION ALL ")
    )
}

fn owner_by(Step { key, parent, route }: &Step, row: &str) -> String {
    let alias = format!("{row}p");
    let equal = |(own, other): (&String, &String)| format!("{alias}.{} = {row}.{}", spelled(other), spelled(own));
    let on: Vec<_> = key.columns.iter().zip(&key.references).map(equal).collect();
    let table = spelled_table(parent);
    format!("(SELECT {} FROM {table} {alias} WHERE {} LIMIT 1)", owner(route, &alias), on.join(" AND "))
}

impl Tenant {
    pub(super) fn ownership_of(&self, relation: &Arc<Relation>, schema: &dyn Schema) -> Option<Ownership> {
        let route = self.route(relation, schema).ok()??;
        if relation.is_view() || route.columns().iter().any(|name| relation.column(name).is_none()) {
            return None;
        }
        let step = |key: arelay_arel::ForeignKey| {
            let parent = schema.table(&key.table)?;
            Some(Step { route: self.route(&parent, schema).ok()??, key, parent })
        };
        let all: Vec<_> = self.through.all_keys(relation, schema).into_iter().filter_map(step).collect();
        let (direct, others): (Vec<_>, Vec<_>) =
            all.into_iter().partition(|step| route.column().is_some() && step.tenant_column() == route.column());
        let rows_where = |condition: String| format!("SELECT t.* FROM {} t WHERE {condition}", spelled_table(relation));
        let mut ownership = Ownership::default();
        ownership.is_root = self.is_root(relation, schema);
        let own = owner(&route, "t");
        let mut is_nobodys = format!("{own} IS NULL");
        // Without a foreign key, the column can name a tenant that is not there.
        if let Some(root) = self.root_step(relation, &route, schema) {
            is_nobodys += &format!(" OR ({own} <> '' AND {} IS NULL)", owner_by(&root, "t"));
        }
        ownership.unseen_rows = rows_where(is_nobodys);
        let owners: Vec<_> =
            route.column().map(|_| own).into_iter().chain(others.iter().map(|step| owner_by(step, "t"))).collect();
        if owners.len() > 1 {
            let count =
                format!("SELECT count(DISTINCT nullif(o, '')) FROM (VALUES ({})) owners(o)", owners.join("), ("));
            ownership.mixed_rows = Some(rows_where(format!("({count}) > 1")));
        }
        ownership.keys = route.steps().iter().chain(direct.first()).map(|step| step.key.clone()).collect();
        Some(ownership)
    }

    /// The key that the table's tenant column would be, if it had one to the root.
    fn root_step(&self, relation: &Relation, route: &Route, schema: &dyn Schema) -> Option<Step> {
        let (column, parent) = (route.column()?, schema.table(self.root.as_ref()?)?);
        let own = self.route(&parent, schema).ok()??;
        let target = own.column()?;
        let is_needed = relation.oid != parent.oid
            && relation.foreign_keys.iter().all(|key| key.columns != [column])
            && schema.details(relation).category(column) == schema.details(&parent).category(target);
        let (columns, references) = (vec![column.to_owned()], vec![target.to_owned()]);
        let key = arelay_arel::ForeignKey {
            name: String::new(),
            columns,
            table: parent.table_name(),
            references,
            cascades: false,
        };
        is_needed.then_some(Step { key, parent, route: own })
    }
}
