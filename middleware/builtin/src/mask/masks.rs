//! The masks of one table.

use arelay_arel::{Expr, Relation, Schema, Statement, TableName};
use arelay_chain::Refusal;

use super::fit;
use crate::policy::column_name::ColumnName;
use crate::policy::snippet::{anchored, over};

#[derive(Default)]
pub struct Masks(Vec<(ColumnName, Expr)>);

impl Masks {
    /// Those among `all` that apply to a table. Without a catalog there is no relation, and its name decides.
    pub fn of(
        all: &[(ColumnName, Expr)],
        name: &TableName,
        relation: Option<&Relation>,
        schema: &dyn Schema,
    ) -> Result<Self, Refusal> {
        let Some(relation) = relation else {
            let own = all.iter().filter(|(masked, _)| masked.table.matches(name.schema.as_deref(), &name.name));
            return Ok(Self(own.cloned().collect()));
        };
        // A parent table shows its children's rows, so their masks are its own too.
        let children =
            schema.descendants_among(relation, |child| all.iter().any(|(masked, _)| masked.table.name == child.name));
        let details = schema.details(relation);
        let mut masks = Self::default();
        for (masked, mask) in all {
            let column = relation.column(&masked.column);
            let of_child = column.is_some() && children.iter().any(|child| child.is(&masked.table));
            if of_child || schema.is_or_inherits(relation, &masked.table) {
                let typed = column
                    .map_or(mask.clone(), |column| fit::typed(mask.clone(), column, details.column(&column.name)));
                masks.0.push((masked.clone(), typed));
            }
        }
        // A generated column is computed from the masks, as it would be in a table that held them.
        for column in relation.columns.iter().filter(|column| column.generated) {
            if let Some(computed) = details.default_of(&column.name)?
                && !masks.has(&column.name)
                && computed.column_names().iter().any(|source| masks.has(source))
            {
                let mask = over(computed, "", |source| masks.value(source, Expr::column)).typed_as(column);
                masks.0.push((ColumnName { table: relation.table_name(), column: column.name.clone() }, mask));
            }
        }
        Ok(masks)
    }

    /// Keeps the client's CTEs from standing in for the tables that the masks name.
    pub fn anchored(self, statement: &Statement, schema: &dyn Schema) -> Result<Self, Refusal> {
        let each = self.0.into_iter().map(|(name, mask)| Ok((name, anchored(mask, statement, schema)?)));
        each.collect::<Result<_, _>>().map(Self)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn columns(&self) -> impl Iterator<Item = &ColumnName> {
        self.0.iter().map(|(name, _)| name)
    }

    pub fn has(&self, name: &str) -> bool {
        self.columns().any(|masked| masked.column == name)
    }

    /// What stands for a column. `column` gives a reference to any column of the row.
    pub fn value(&self, name: &str, column: impl Fn(&str) -> Expr) -> Expr {
        let mask = self.0.iter().find(|(masked, _)| masked.column == name);
        mask.map_or_else(|| column(name), |(masked, mask)| over(mask.clone(), &masked.table.name, &column))
    }
}
