//! The options of an association whose ids sit in an array on the owner.
//!
//! A write with side effects becomes one statement, `WITH written AS (write RETURNING ...), effect AS (...)
//! SELECT * FROM written`, so they commit or fail with it. The client gets its own tag and columns.

use arelay_arel::functions::{array, call, case_when, coalesce, current_timestamp};
use arelay_arel::{
    Association, Cte, Delete, Edits, Expr, Insert, Link, Projection, Role, Schema, Select, Statement, Table, TableName,
    TableUse, Update, Written,
};
use arelay_chain::{Context, Inspection, Options, Refusal};

use super::id_lists::without;
use crate::policy::column_name::{ColumnName, is_named, single_name};

#[derive(Clone, Copy, PartialEq)]
enum OnDelete {
    Nothing,
    /// `nullify` for a target, `delete` for an owner.
    Follow,
    Restrict,
}

pub struct BelongsToMany {
    name: Option<String>,
    pub from: ColumnName,
    pub to: ColumnName,
    on_target_delete: OnDelete,
    on_owner_delete: OnDelete,
    touch: Option<String>,
    required: bool,
    default: Option<Vec<String>>,
}

/// What one write needs beside itself.
struct Effects {
    written: Table,
    returned: Vec<(String, Expr)>,
    writes: Vec<Statement>,
    checks: Vec<Expr>,
}

impl Effects {
    /// An array of the values that the write's rows have in a column, or of the ids in those.
    fn collect(&mut self, value: Expr, flatten: bool) -> Expr {
        let column = self.returning(value);
        self.written.project([if flatten { call("pg_catalog.unnest", [column]) } else { column }]).to_array()
    }

    fn returning(&mut self, value: Expr) -> Expr {
        let name = format!("{}_{}", self.written.reference(), self.returned.len() + 1);
        self.returned.push((name.clone(), value));
        self.written.col(&name)
    }

    fn forbid(&mut self, rows: Select, refusal: Expr) {
        self.checks.push(case_when(rows.exists(), refusal.is_null()).otherwise(true));
    }
}

/// With its schema, so that no CTE of the client's stands in for it.
fn real(name: &TableName, schema: &dyn Schema) -> Table {
    schema.table(name).map_or_else(|| name.clone(), |relation| relation.table_name()).into()
}

impl BelongsToMany {
    pub fn new(options: &Options) -> Option<Self> {
        options.require(&["from", "to"]);
        let on_delete = |key, follow| {
            options
                .choice(key, &[(follow, OnDelete::Follow), ("restrict", OnDelete::Restrict)])
                .unwrap_or(OnDelete::Nothing)
        };
        let (on_target_delete, on_owner_delete) =
            (on_delete("on_target_delete", "nullify"), on_delete("on_owner_delete", "delete"));
        if (on_owner_delete, on_target_delete) == (OnDelete::Follow, OnDelete::Restrict) {
            options.fault(
                "on_owner_delete",
                "targets cannot be deleted with their owner while on_target_delete restricts that",
            );
        }
        let touch = options
            .parse("touch", single_name)
            .filter(|touch| touch != "false")
            .map(|touch| if touch == "true" { "updated_at".to_owned() } else { touch });
        let (name, required, default) =
            (options.text("name"), options.flag("required").unwrap_or(false), options.list("default"));
        let [from, to] = ["from", "to"].map(|key| options.parse(key, str::parse));
        Some(Self { name, from: from?, to: to?, on_target_delete, on_owner_delete, touch, required, default })
    }

    pub fn association(&self) -> Association {
        let link = Link::HoldsIds { array: self.from.column.clone(), key: self.to.column.clone() };
        let name = self.name.clone().unwrap_or_else(|| self.to.table.name.clone());
        Association { name, from: self.from.table.clone(), to: self.to.table.clone(), link, condition: None }
    }

    pub fn inspect(&self, inspection: &Inspection) {
        let name = &self.from.column;
        for owner in inspection.column(&self.from.table, name) {
            if let Some(column) = owner.column(name).filter(|column| !column.type_name.ends_with("[]")) {
                let message =
                    format!("{} has the type {}, and from must be an array of ids", self.from, column.type_name);
                inspection.fault(&[&self.from.table.name, name], message);
            }
        }
        for column in [&self.to.column].into_iter().chain(&self.touch) {
            inspection.column(&self.to.table, column);
        }
    }

    fn typed(&self, ids: Expr, schema: &dyn Schema) -> Expr {
        schema
            .table(&self.from.table)
            .and_then(|owner| Some(owner.column(&self.from.column)?.sql_type()))
            .into_iter()
            .fold(ids, Expr::cast)
    }

    fn targets_deleted(&self, ids: Expr, effects: &mut Effects, context: &Context) {
        let (owners, column, ids) =
            (real(&self.from.table, context.schema()), self.from.column.as_str(), self.typed(ids, context.schema()));
        let holding = owners.col(column).overlaps(&ids);
        match self.on_target_delete {
            OnDelete::Follow => effects
                .writes
                .push(owners.update().set(column, without(owners.col(column), ids)).where_(holding).into()),
            OnDelete::Restrict => {
                let refusal = Refusal::new("23503", format!("a row of {} is still in {}", self.to.table, self.from))
                    .hint("Remove its id there first.");
                effects.forbid(owners.project([1]).where_(holding), context.raise(refusal));
            }
            OnDelete::Nothing => {}
        }
    }

    fn owner_written(&self, table: &TableUse, assigns: bool, effects: &mut Effects, context: &Context) {
        let (targets, own) = (real(&self.to.table, context.schema()), table.table().col(&self.from.column));
        let deletes = matches!(table.role, Role::Delete | Role::Truncate);
        if self.required && assigns {
            let empty = coalesce([call("pg_catalog.cardinality", [effects.returning(own.clone())]), 0.into()]).eq(0);
            let refusal =
                Refusal::new("23502", format!("{} must not be empty", self.from)).hint("Give it at least one id.");
            effects.forbid(effects.written.project([1]).where_(empty), context.raise(refusal));
        }
        let on_delete = if deletes { self.on_owner_delete } else { OnDelete::Nothing };
        if on_delete == OnDelete::Nothing && self.touch.is_none() {
            return;
        }
        let ids = effects.collect(own, true);
        let held = targets.col(&self.to.column).eq_any_of(&ids);
        match (on_delete, &self.touch) {
            (OnDelete::Follow, _) => {
                effects.writes.push(targets.delete().where_(held).into());
                self.targets_deleted(ids, effects, context);
            }
            (OnDelete::Restrict, _) => {
                let refusal =
                    Refusal::new("23503", format!("a row of {} still has {}", self.from.table, self.to.table))
                        .hint("Clear its list first.");
                effects.forbid(targets.project([1]).where_(held), context.raise(refusal));
            }
            (_, Some(column)) => {
                effects.writes.push(targets.update().set(column, current_timestamp()).where_(held).into())
            }
            _ => {}
        }
    }
}

pub fn rewrite(arrays: &[BelongsToMany], statement: &mut Statement, context: &mut Context) -> Result<(), Refusal> {
    fill_defaults(arrays, statement, context)?;
    let (names, schema, body) = (context.tables(statement)?, context.schema(), statement.body().path());
    let mut edits = Edits::new(&names);
    for table in names.tables.iter().filter(|table| table.role.writes() && !table.in_definition) {
        let name = edits.unique_name();
        let mut effects =
            Effects { written: Table::new(&name), returned: Vec::new(), writes: Vec::new(), checks: Vec::new() };
        let merge_deletes =
            table.role == Role::Merge && statement.child_at_path(&table.owner).is_some_and(|merge| merge.deletes());
        let mut refused = false;
        for array in arrays {
            let (is_owner, is_target) =
                (is_named(table, &array.from.table, schema), is_named(table, &array.to.table, schema));
            refused |= merge_deletes && is_owner && array.on_owner_delete != OnDelete::Nothing;
            if is_owner {
                let assigns = matches!(table.role, Role::Insert | Role::Merge | Role::CopyFrom)
                    || statement.assigned_columns(&table.owner).contains(&array.from.column.as_str());
                array.owner_written(table, assigns, &mut effects, context);
            }
            if is_target
                && array.on_target_delete != OnDelete::Nothing
                && (merge_deletes || matches!(table.role, Role::Delete | Role::Truncate))
            {
                array.targets_deleted(
                    effects.collect(table.table().col(&array.to.column), false),
                    &mut effects,
                    context,
                );
            }
        }
        if effects.returned.is_empty() && !refused {
            continue;
        }
        if refused
            || table.owner != body
            || !matches!(table.role, Role::Insert | Role::Update | Role::Delete)
            || context.source().starts_with(&["copy"])
        {
            let refusal = Refusal::unsupported(format!(
                "the options of belongs_to_many cannot follow this write to {}",
                table.name
            ));
            return Err(refusal.hint("Use a plain INSERT, UPDATE or DELETE."));
        }
        if !context.source().starts_with(&["explain"]) {
            effects.returned.iter().for_each(|(name, _)| context.hide_column(name));
            if !statement.body().has_returning() {
                context.hide_rows();
            }
        }
        let returned: Vec<Projection> = effects.returned.into_iter().map(|(name, value)| value.alias(&name)).collect();
        let ctes: Vec<_> = effects.writes.into_iter().map(|write| Cte::new(&edits.unique_name(), write)).collect();
        let finish = move |select: Select| {
            effects.checks.into_iter().fold(ctes.into_iter().fold(select, Select::with), Select::where_)
        };
        match table.role {
            Role::Insert => {
                edits.change(&body, move |write: Insert| finish(write.returning(returned).selected_as(&name)))
            }
            Role::Update => {
                edits.change(&body, move |write: Update| finish(write.returning(returned).selected_as(&name)))
            }
            _ => edits.change(&body, move |write: Delete| finish(write.returning(returned).selected_as(&name))),
        }
    }
    Ok(edits.apply(statement)?)
}

fn fill_defaults(arrays: &[BelongsToMany], statement: &mut Statement, context: &Context) -> Result<(), Refusal> {
    for (owner, ids) in arrays.iter().filter_map(|owner| Some((owner, owner.default.as_ref()?))) {
        let (names, schema) = (context.tables(statement)?, context.schema());
        let mut edits = Edits::new(&names);
        for table in names.tables.iter().filter(|table| {
            !table.in_definition && table.role != Role::CopyFrom && is_named(table, &owner.from.table, schema)
        }) {
            let fill = Some(owner.typed(array(ids.iter().map(String::as_str)), schema));
            edits.write_column(
                table,
                Written { column: owner.from.column.clone(), fill, check: Box::new(|value| value) },
            );
        }
        edits.apply(statement)?;
    }
    Ok(())
}
