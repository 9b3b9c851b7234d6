//! The column that tells live rows from deleted ones.

use arelay_arel::functions::current_timestamp;
use arelay_arel::{Column, Expr, Kind, Literal, Node, Relation, Table, TypeCategory};
use arelay_chain::{Options, types};

use crate::policy::snippet::over;

pub struct Mark {
    pub column: String,
    /// The value of a live row, and what a DELETE stores. By default they follow the column's type.
    live: Option<Expr>,
    deleted: Option<Expr>,
}

fn is_boolean(column: Option<&Column>) -> bool {
    column.is_some_and(|column| column.type_oid == types::BOOL)
}

impl Mark {
    pub fn new(column: &str, options: &Options) -> Self {
        let [live, deleted] = ["live", "deleted"].map(|key| options.parse(key, Expr::sql));
        if live.as_ref().is_some_and(|live| !live.column_names().is_empty()) {
            options.fault("live", "give the value that a live row has, and not a condition");
        }
        Self { column: column.to_owned(), live, deleted }
    }

    fn of<'a>(&self, relation: Option<&'a Relation>) -> Option<&'a Column> {
        relation?.column(&self.column)
    }

    pub fn is_live(&self, rows: &Table, relation: Option<&Relation>) -> Expr {
        let (mark, column) = (rows.col(&self.column), self.of(relation));
        match &self.live {
            Some(live) => mark.eq(live),
            // The planner matches this with an index `WHERE NOT mark` or `WHERE mark = false`.
            None if is_boolean(column) && column.is_some_and(|column| column.not_null) => !mark,
            None if is_boolean(column) => mark.is_not_true(),
            None => mark.is_null(),
        }
    }

    /// It is never null.
    pub fn is_deleted(&self, rows: &Table, relation: Option<&Relation>) -> Expr {
        if self.live.is_none() && !is_boolean(self.of(relation)) {
            return rows.col(&self.column).is_not_null();
        }
        self.is_live(rows, relation).is_not_true()
    }

    /// Whether a condition of the client's plainly holds for deleted rows alone.
    pub fn passes_no_live_row(
        &self,
        test: &Node,
        is_mark: &dyn Fn(&Node) -> bool,
        relation: Option<&Relation>,
    ) -> bool {
        if self.live.is_some() {
            return false;
        }
        if is_boolean(self.of(relation)) {
            let is_true = |node: &Node| node.literal() == Some(Literal::Boolean(true));
            let equals_true = test.equality().is_some_and(|(_, left, right)| is_mark(&left) && is_true(&right));
            return equals_true
                || is_mark(test)
                || test.tested_for_truth().is_some_and(|(operand, wanted)| wanted && is_mark(&operand));
        }
        let is_compared = test.kind() == Kind::Operator
            && matches!(test.name(), Some("<" | "<=" | ">" | ">=" | "BETWEEN"))
            && test.children().iter().any(is_mark);
        is_compared || test.not_null_operand().is_some_and(|operand| is_mark(&operand))
    }

    /// Whether the column's type says what a live row has, and what a DELETE stores.
    pub fn is_usual(&self) -> bool {
        self.live.is_none() && self.deleted.is_none()
    }

    /// What a DELETE stores.
    pub fn timestamp(&self, rows: &Table, relation: Option<&Relation>) -> Expr {
        match &self.deleted {
            Some(deleted) => over(deleted.clone(), &rows.name().name, |name| rows.col(name)),
            None if is_boolean(self.of(relation)) => {
                (self.live.as_ref().and_then(Expr::literal) != Some(Literal::Boolean(true))).into()
            }
            None => current_timestamp(),
        }
        .real()
    }

    pub fn deleted(&self) -> Option<&Expr> {
        self.deleted.as_ref()
    }

    /// Why none of the table's rows could be live.
    pub fn hides_all(&self, relation: &Relation) -> Option<String> {
        let column = relation.column(&self.column)?;
        let live_is_null = self.live.as_ref().map_or(!is_boolean(Some(column)), Expr::is_null_literal);
        (column.not_null && live_is_null).then(|| {
            format!(
                "{}.{} is NOT NULL, so no row would be live; give the value of a live row as live",
                relation.name, column.name
            )
        })
    }

    /// Why a DELETE could not mark the table's rows.
    pub fn takes_no_timestamp(&self, relation: &Relation, category: TypeCategory) -> Option<String> {
        let column = relation.column(&self.column)?;
        let (table, name, kind) = (&relation.name, &column.name, &column.type_name);
        let takes_default = matches!(category, TypeCategory::DateTime | TypeCategory::String | TypeCategory::Boolean);
        if column.generated {
            Some(format!("{table}.{name} is generated, so a DELETE cannot set it"))
        } else if self.deleted.is_none() && !takes_default {
            Some(format!(
                "{table}.{name} has the type {kind}, which takes no time; give what a DELETE stores as deleted"
            ))
        } else {
            None
        }
    }
}
