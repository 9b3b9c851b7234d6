//! What the options of `belongs_to_many` add to a write. Side effects are steps of the same statement.

use arelay_arel::functions::{array, call, case_when, coalesce, current_timestamp};
use arelay_arel::{
    Edits, Expr, Schema, Select, Source, Statement, Table, TableName, WriteForm, WriteKind, WriteUse, Written,
};
use arelay_chain::{Context, FollowUpWrites, Refusal, sqlstate};

use super::belongs_to_many::{BelongsToMany, DefaultIds, OnDelete};
use super::id_lists::without;
use crate::policy::column_name::is_named;
use crate::policy::snippet::{anchored, with_context};

/// With its schema, so that no CTE of the client's stands in for it.
fn real(name: &TableName, schema: &dyn Schema) -> Table {
    schema.table(name).map_or_else(|| name.clone(), |relation| relation.table_name()).into()
}

/// An array of the values that the written rows have in a column.
fn collected(follow_up: &mut FollowUpWrites, value: Expr) -> Expr {
    let column = follow_up.column(value);
    follow_up.rows().project([column]).to_array()
}

/// An array of the ids in the written rows' lists.
fn flattened(follow_up: &mut FollowUpWrites, ids: Expr) -> Expr {
    let column = follow_up.column(ids);
    follow_up.rows().project([call("pg_catalog.unnest", [column])]).to_array()
}

/// An expression that fails where the condition holds. In RETURNING, the server evaluates it for each row.
fn failing(condition: Expr, refusal: Refusal, context: &Context) -> Expr {
    case_when(condition, context.raise(refusal)).end()
}

impl BelongsToMany {
    fn typed(&self, ids: Expr, schema: &dyn Schema) -> Expr {
        let owner = schema.table(&self.from.table);
        owner.iter().filter_map(|owner| owner.column(&self.from.column)).fold(ids, Expr::typed_as)
    }

    fn unless_empty(&self, ids: Expr, context: &Context) -> Expr {
        let is_empty = coalesce([call("pg_catalog.cardinality", [ids]), 0.into()]).eq(0);
        let refusal = Refusal::new(sqlstate::NOT_NULL_VIOLATION, format!("{} must not be empty", self.from));
        failing(is_empty, refusal.hint("Give it at least one id."), context)
    }

    fn unless_unknown(&self, ids: Expr, alias: &str, context: &Context) -> Expr {
        let each = Source::function(call("pg_catalog.unnest", [ids]), &format!("{alias}_id"));
        let id = each.col(&format!("{alias}_id"));
        let targets = real(&self.to.table, context.schema()).alias_as(alias);
        let found = targets.project([1]).where_(targets.col(&self.to.column).operator("=", &id));
        let is_unknown = id.is_not_null().and(!found.exists());
        let refusal = Refusal::new(
            sqlstate::FOREIGN_KEY_VIOLATION,
            format!("{} has an id that is not in {}", self.from, self.to.table),
        );
        failing(Select::new().from(each).project([1]).where_(is_unknown).exists(), refusal, context)
    }

    /// Whether some owner holds one of the ids.
    fn is_held(&self, ids: Expr, alias: &str, schema: &dyn Schema) -> Expr {
        let owners = real(&self.from.table, schema).alias_as(alias);
        owners.project([1]).where_(owners.col(&self.from.column).overlaps(self.typed(ids, schema))).exists()
    }

    fn still_held(&self) -> Refusal {
        Refusal::new(sqlstate::FOREIGN_KEY_VIOLATION, format!("a row of {} is still in {}", self.to.table, self.from))
            .hint("Remove its id there first.")
    }

    fn nullify(&self, ids: Expr, follow_up: &mut FollowUpWrites, context: &Context) {
        let (owners, column) = (real(&self.from.table, context.schema()), self.from.column.as_str());
        let ids = self.typed(ids, context.schema());
        let update = owners.update().where_(owners.col(column).overlaps(&ids));
        let check = self.required.then(|| self.unless_empty(owners.col(column), context));
        follow_up.then(update.set(column, without(owners.col(column), ids)).returning(check));
    }

    fn delete_targets(&self, ids: Expr, follow_up: &mut FollowUpWrites, context: &Context) {
        let targets = real(&self.to.table, context.schema());
        follow_up.then(targets.delete().where_(targets.col(&self.to.column).eq_any_of(&ids)));
        if self.on_target_delete == OnDelete::Follow {
            self.nullify(ids, follow_up, context);
        }
    }

    /// The ids that an update has taken out, and that none of its rows has kept. A subquery in RETURNING sees the
    /// row as it was.
    fn removed(
        &self,
        write: &WriteUse,
        alias: &str,
        follow_up: &mut FollowUpWrites,
        context: &Context,
    ) -> Result<Expr, Refusal> {
        let (rows, column) = (write.table().table(), self.from.column.as_str());
        let key = write.table().relation.as_ref().map(|owner| owner.primary_key.as_slice()).unwrap_or_default();
        if key.is_empty() || key.iter().any(|part| write.listed_columns().contains(&part.as_str())) {
            let message = format!("on_remove cannot follow {} without a primary key that stays as it is", self.from);
            return Err(Refusal::unsupported(message).hint("Change the key in a statement of its own."));
        }
        let before = real(&write.table().name, context.schema()).alias_as(alias);
        let is_same = Expr::all_of(key.iter().map(|part| before.col(part).eq(rows.col(part))));
        let old = flattened(follow_up, before.project([before.col(column)]).where_(is_same).into());
        Ok(without(old, flattened(follow_up, rows.col(column))))
    }

    fn owner_written(
        &self,
        write: &WriteUse,
        edits: &mut Edits,
        follow_up: &mut FollowUpWrites,
        context: &Context,
    ) -> Result<(), Refusal> {
        let (targets, own) = (real(&self.to.table, context.schema()), write.table().table().col(&self.from.column));
        let assigns = write.kind() == WriteKind::Insert || write.listed_columns().contains(&self.from.column.as_str());
        if self.required && assigns {
            follow_up.column(self.unless_empty(own.clone(), context));
        }
        if self.checks_ids && assigns {
            follow_up.column(self.unless_unknown(own.clone(), &edits.unique_name(), context));
        }
        if self.deletes_removed && assigns && write.kind() == WriteKind::Update {
            let removed = self.removed(write, &edits.unique_name(), follow_up, context)?;
            self.delete_targets(removed, follow_up, context);
        }
        let on_delete = if write.kind() == WriteKind::Delete { self.on_owner_delete } else { OnDelete::Nothing };
        // An upsert's two writes give the same rows.
        let is_repeated = write.form() == WriteForm::Upsert && write.kind() == WriteKind::Update;
        match (on_delete, &self.touch) {
            (OnDelete::Follow, _) => self.delete_targets(flattened(follow_up, own), follow_up, context),
            (OnDelete::Restrict, _) => {
                let targets = targets.alias_as(&edits.unique_name());
                let has_some = targets.project([1]).where_(targets.col(&self.to.column).eq_any_of(own)).exists();
                let refusal = Refusal::new(
                    sqlstate::FOREIGN_KEY_VIOLATION,
                    format!("a row of {} still has {}", self.from.table, self.to.table),
                );
                follow_up.column(failing(has_some, refusal.hint("Clear its list first."), context));
            }
            (OnDelete::Nothing, Some(column)) if !is_repeated => {
                let is_held = targets.col(&self.to.column).eq_any_of(flattened(follow_up, own));
                follow_up.then(targets.update().set(column, current_timestamp()).where_(is_held));
            }
            _ => {}
        }
        Ok(())
    }

    fn target_written(&self, write: &WriteUse, edits: &mut Edits, follow_up: &mut FollowUpWrites, context: &Context) {
        let id = write.table().table().col(&self.to.column);
        let keeps_ids = self.on_target_delete == OnDelete::Restrict || self.checks_ids;
        match write.kind() {
            WriteKind::Delete if self.on_target_delete == OnDelete::Follow => {
                self.nullify(collected(follow_up, id), follow_up, context);
            }
            WriteKind::Delete if self.on_target_delete == OnDelete::Restrict => {
                let is_held = self.is_held(array([id]), &edits.unique_name(), context.schema());
                follow_up.column(failing(is_held, self.still_held(), context));
            }
            WriteKind::Update if keeps_ids && write.listed_columns().contains(&self.to.column.as_str()) => {
                self.keep_held_key(write, edits, context);
            }
            _ => {}
        }
    }

    /// Only the SET list sees both the old key and the new one.
    fn keep_held_key(&self, write: &WriteUse, edits: &mut Edits, context: &Context) {
        let (table, schema) = (write.table(), context.schema());
        let Some((relation, column)) =
            table.relation.as_ref().and_then(|own| Some((own, own.column(&self.to.column)?)))
        else {
            return;
        };
        let (old, details, column) = (table.table().col(&column.name), schema.details(relation), column.clone());
        let is_held = self.is_held(array([&old]), &edits.unique_name(), schema);
        let failure = context.raise(self.still_held()).typed_as(&column);
        edits.change_rows(write, &[&self.to.column], move |row| {
            row.require_whole(&column.name)?;
            let new = match row.given(&column.name) {
                Some(given) if given.is_default() => details.default_of(&column.name)?.unwrap_or_else(Expr::null),
                Some(given) => given.clone(),
                None => return Ok(()),
            };
            let new = new.typed_as(&column);
            let unchanged = new.clone().when(&old, &old).otherwise(&failure);
            row.set(&column.name, case_when(&is_held, unchanged).otherwise(new));
            Ok(())
        });
    }
}

pub fn rewrite(arrays: &[BelongsToMany], statement: &mut Statement, context: &mut Context) -> Result<(), Refusal> {
    fill_defaults(arrays, statement, context)?;
    let (names, schema) = (context.tables(statement)?, context.schema());
    let mut edits = Edits::new(&names);
    for table in &names.tables {
        let writes = table.writes(statement);
        let Some(first) = writes.first() else { continue };
        let mut follow_up = FollowUpWrites::new(&edits.unique_name());
        for write in &writes {
            for array in arrays {
                if is_named(table, &array.from.table, schema) {
                    array.owner_written(write, &mut edits, &mut follow_up, context)?;
                }
                if is_named(table, &array.to.table, schema) {
                    array.target_written(write, &mut edits, &mut follow_up, context);
                }
            }
        }
        if !follow_up.is_empty() {
            follow_up.add_to(first, &mut edits, context)?;
        }
    }
    Ok(edits.apply(statement)?)
}

fn fill_defaults(arrays: &[BelongsToMany], statement: &mut Statement, context: &mut Context) -> Result<(), Refusal> {
    for (owner, default) in arrays.iter().filter_map(|owner| Some((owner, owner.default.as_ref()?))) {
        let (names, schema) = (context.tables(statement)?, context.schema());
        let mut edits = Edits::new(&names);
        for table in names.tables.iter().filter(|table| is_named(table, &owner.from.table, schema)) {
            // A context key is needed only by a statement that can get the default.
            let may_fill = |write: &WriteUse| match write.kind() {
                WriteKind::Insert => write.form() != WriteForm::Copy,
                _ => write.listed_columns().contains(&owner.from.column.as_str()),
            };
            if !table.writes(statement).iter().any(may_fill) {
                continue;
            }
            let ids = match default {
                DefaultIds::Listed(ids) => array(ids),
                DefaultIds::Sql(pattern) => anchored(with_context(pattern, context)?, statement, schema)?,
            };
            let (column, fill) = (owner.from.column.clone(), Some(owner.typed(ids, schema)));
            edits.write_column(table, Written { column, fill, check: Box::new(|value| value) });
        }
        edits.apply(statement)?;
    }
    Ok(())
}
