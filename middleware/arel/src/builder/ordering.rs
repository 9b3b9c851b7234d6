use pg_query::protobuf::{self as pg, SortByDir as Direction, SortByNulls as Nulls};

use crate::tree::{self, Child};
use crate::{Expr, Result, parser};

/// One key of an `ORDER BY`.
#[derive(Clone)]
pub struct Ordering(pub(crate) pg::SortBy);

impl Ordering {
    /// The keys of raw SQL such as `score DESC NULLS LAST, id`.
    pub fn parse_list(sql: &str) -> Result<Vec<Self>> {
        let keys = parser::parse_clause("SELECT ORDER BY", sql, |select| std::mem::take(&mut select.sort_clause))?;
        Ok(Self::list(&keys))
    }

    pub(crate) fn list(keys: &[pg::Node]) -> Vec<Self> {
        tree::all(keys).cloned().map(Self).collect()
    }

    pub(crate) fn into_node(self) -> pg::Node {
        self.0.into_node()
    }

    pub fn expr(&self) -> Expr {
        Expr::from_slot(self.0.node.clone()).unwrap_or_else(Expr::null)
    }

    /// The same direction on another expression.
    pub fn with_expr(mut self, expr: Expr) -> Self {
        self.0.node = expr.slot();
        self
    }

    /// Whether it is descending, and whether nulls come first. `USING operator` has no answer.
    pub fn direction(&self) -> Option<(bool, bool)> {
        let descending = self.0.sortby_dir() == Direction::SortbyDesc;
        let nulls_first = match self.0.sortby_nulls() {
            Nulls::SortbyNullsFirst => true,
            Nulls::SortbyNullsLast => false,
            _ => descending,
        };
        self.0.use_op.is_empty().then_some((descending, nulls_first))
    }

    fn directed(mut self, direction: Direction) -> Self {
        self.0.set_sortby_dir(direction);
        self.0.use_op.clear();
        self
    }

    pub fn nulls_first(mut self) -> Self {
        self.0.set_sortby_nulls(Nulls::SortbyNullsFirst);
        self
    }

    pub fn nulls_last(mut self) -> Self {
        self.0.set_sortby_nulls(Nulls::SortbyNullsLast);
        self
    }

    /// The opposite order, nulls included.
    pub fn reverse(self) -> Self {
        let descending = self.0.sortby_dir() == Direction::SortbyDesc || tree::words(&self.0.use_op).eq([">"]);
        let reversed = self.directed(if descending { Direction::SortbyAsc } else { Direction::SortbyDesc });
        match reversed.0.sortby_nulls() {
            Nulls::SortbyNullsFirst => reversed.nulls_last(),
            Nulls::SortbyNullsLast => reversed.nulls_first(),
            _ => reversed,
        }
    }
}

impl From<Expr> for Ordering {
    fn from(expr: Expr) -> Self {
        Self(pg::SortBy {
            node: expr.slot(),
            sortby_dir: Direction::SortbyDefault.into(),
            sortby_nulls: Nulls::SortbyNullsDefault.into(),
            use_op: Vec::new(),
            location: -1,
        })
    }
}

impl Expr {
    pub fn asc(self) -> Ordering {
        Ordering::from(self).directed(Direction::SortbyAsc)
    }

    pub fn desc(self) -> Ordering {
        Ordering::from(self).directed(Direction::SortbyDesc)
    }
}
