//! The option `lookup`: a row that is named by a unique value may be read before the tenant is known.

use arelay_arel::{Clause, Equality, Expr, Kind, Names, Node, Refers, Role, Schema, Statement, Table, TableUse};
use arelay_chain::{Inspection, Options};

use crate::policy::column_name::{ColumnName, is_named, unique_key_on};
use crate::policy::snippet::over;

pub struct Lookups(Vec<ColumnName>);

/// One use of a table that can give only the row with a known value.
pub struct Lookup {
    /// That of a partial unique index, outside which values can repeat.
    predicate: Option<Expr>,
}

impl Lookup {
    /// Where it holds, the row needs no tenant. `keys` are the values of the context keys that give one.
    pub fn condition(&self, keys: Vec<Expr>, rows: &Table) -> Expr {
        let are_missing = keys.into_iter().map(|value| value.cast("pg_catalog.text").is_null());
        let is_unique = self.predicate.clone().map(|predicate| over(predicate, "", |name| rows.col(name)));
        Expr::all_of(are_missing.chain(is_unique))
    }
}

impl Lookups {
    pub fn new(options: &Options) -> Self {
        Self(options.parse_list("lookup", str::parse).unwrap_or_default())
    }

    pub fn may_apply(&self, source: arelay_chain::Source) -> bool {
        self.0.iter().any(|name| source.may_mention(&name.column))
    }

    pub fn columns(&self) -> &[ColumnName] {
        &self.0
    }

    /// `names` must have the statement's columns.
    pub fn find(&self, table: &TableUse, statement: &Statement, names: &Names, schema: &dyn Schema) -> Option<Lookup> {
        let mut listed = self.0.iter().filter(|name| table.role == Role::Read && is_named(table, &name.table, schema));
        listed.find_map(|name| {
            let relation = table.relation.as_ref()?;
            let predicate = unique_key_on(&name.column, relation, schema)?;
            let is_column = |node: &Node| {
                let meant = Refers::Column(table.id, name.column.clone());
                names.column_at(&node.path()).is_some_and(|column| column.certain && column.refers == meant)
            };
            let is_value = |node: &Node| matches!(node.uncast().kind(), Kind::Literal | Kind::BindParam);
            let names_row = |condition: &Node| match condition.equality() {
                Some((Equality::Plain, left, right)) => {
                    (is_column(&left) && is_value(&right)) || (is_column(&right) && is_value(&left))
                }
                _ => false,
            };
            let conditions = statement.child_at_path(&table.owner)?.clause(Clause::Where)?.conjuncts();
            conditions.iter().any(names_row).then_some(Lookup { predicate })
        })
    }

    pub fn inspect(&self, inspection: &Inspection) {
        for name in &self.0 {
            let tables = inspection.column(&name.table, &name.column);
            if tables.iter().any(|table| unique_key_on(&name.column, table, inspection).is_none()) {
                let message =
                    format!("{name} has no unique index of its own, so a lookup could read several tenants' rows");
                inspection.fault(&[&name.table.name, &name.column], message);
            }
        }
    }
}
