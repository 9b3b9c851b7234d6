use pg_query::protobuf::{self as pg, SetOperation};
use ref_cast::{RefCastCustom, ref_cast_custom};

use super::expr::nodes;
use super::predicates::and_into;
use super::table::alias;
use crate::tree::{self, Child, boxed, list};
use crate::{Cte, Expr, Join, JoinKind, Ordering, Projection, Source, Table, Window};

/// A query. Each word returns the changed query, and they compose in any order.
#[derive(Clone, RefCastCustom)]
#[repr(transparent)]
pub struct Select(pub(crate) pg::SelectStmt);

/// A row lock.
#[derive(Clone)]
pub struct Lock(pg::LockingClause);

pub(crate) fn empty() -> pg::SelectStmt {
    let (op, limit_option) = (SetOperation::SetopNone.into(), pg::LimitOption::Default.into());
    pg::SelectStmt { op, limit_option, ..Default::default() }
}

pub(crate) fn projection(value: pg::Node, name: &str) -> pg::Node {
    pg::ResTarget { name: name.to_owned(), indirection: Vec::new(), val: boxed(value), location: -1 }.into_node()
}

/// The parser marks a query that has a limit or an offset.
pub(crate) fn settle_limit(select: &mut pg::SelectStmt) {
    if select.limit_count.is_none() || select.limit_option() != pg::LimitOption::WithTies {
        let limited = select.limit_count.is_some() || select.limit_offset.is_some();
        select.set_limit_option(if limited { pg::LimitOption::Count } else { pg::LimitOption::Default });
    }
}

/// Whether a list item stands for several columns: `*`, `t.*` or `(row).*`.
pub(crate) fn is_star(node: &pg::Node) -> bool {
    let fields = tree::get::<pg::ColumnRef>(node).map(|column| &column.fields);
    let fields = fields.or_else(|| tree::get::<pg::AIndirection>(node).map(|access| &access.indirection));
    fields.and_then(|fields| fields.last()).and_then(tree::get::<pg::AStar>).is_some()
}

impl Default for Select {
    fn default() -> Self {
        Self(empty())
    }
}

macro_rules! joins {
    ($($name:ident $kind:ident),*) => {$(
        #[doc = concat!(stringify!($kind), " join. [`Select::on`] or [`Select::using`] follows it.")]
        pub fn $name(self, source: impl Into<Source>) -> Self {
            self.add_join(Join::new(JoinKind::$kind, source))
        }
    )*};
}

macro_rules! set_operations {
    ($($name:ident $operation:ident $all:literal),*) => {$(
        pub fn $name(self, other: Select) -> Self {
            let (larg, rarg) = (Some(Box::new(self.0)), Some(Box::new(other.0)));
            Self(pg::SelectStmt { op: SetOperation::$operation.into(), all: $all, larg, rarg, ..empty() })
        }
    )*};
}

impl Select {
    #[ref_cast_custom]
    pub(crate) fn view(select: &pg::SelectStmt) -> &Self;

    /// A SELECT of nothing from nothing.
    pub fn new() -> Self {
        Self::default()
    }

    /// `SELECT * FROM source`.
    pub fn from_source(source: impl Into<Source>) -> Self {
        Self::new().from(source).reproject([Expr::star()])
    }

    /// `VALUES (...), (...)`.
    pub fn values<R: IntoIterator<Item: Into<Expr>>>(rows: impl IntoIterator<Item = R>) -> Self {
        Self(pg::SelectStmt { values_lists: rows.into_iter().map(|row| list(nodes(row))).collect(), ..empty() })
    }

    /// A set operation or `VALUES` has no clauses to extend, so it becomes a subquery first.
    fn plain(self) -> Self {
        if self.is_compound() { self.wrapped("subquery") } else { self }
    }

    fn with_plain(self, change: impl FnOnce(&mut pg::SelectStmt)) -> Self {
        let mut select = self.plain();
        change(&mut select.0);
        select
    }

    /// Adds to the select list. A lone `*` gives way.
    ///
    /// A string is a value here: `project(["id"])` selects `'id'`. [`Select::pluck`] takes names.
    pub fn project<T: Into<Projection>>(self, projections: impl IntoIterator<Item = T>) -> Self {
        self.with_plain(|select| {
            let first = tree::all::<pg::ResTarget>(&select.target_list).next().and_then(|target| target.val.as_deref());
            let bare = |star: &pg::Node| tree::get::<pg::ColumnRef>(star).is_some_and(|c| c.fields.len() == 1);
            let mut projections = projections.into_iter().peekable();
            let lone_star = select.target_list.len() == 1 && first.is_some_and(|star| is_star(star) && bare(star));
            if lone_star && projections.peek().is_some() {
                select.target_list.clear();
            }
            select.target_list.extend(projections.map(|projection| projection.into().0));
        })
    }

    /// As [`Select::project`], for the columns with these names.
    pub fn pluck<'a>(self, columns: impl IntoIterator<Item = &'a str>) -> Self {
        self.project(columns.into_iter().map(Expr::column))
    }

    /// Adds a column after those that the query has, `*` included.
    pub fn also(self, projection: impl Into<Projection>) -> Self {
        self.with_plain(|select| select.target_list.push(projection.into().0))
    }

    /// Replaces the select list.
    pub fn reproject<T: Into<Projection>>(self, projections: impl IntoIterator<Item = T>) -> Self {
        self.with_plain(|select| select.target_list.clear()).project(projections)
    }

    /// Adds an item to `FROM`.
    pub fn from(self, source: impl Into<Source>) -> Self {
        self.with_plain(|select| select.from_clause.push(source.into().0))
    }

    /// Adds a condition, with AND.
    pub fn where_(self, predicate: Expr) -> Self {
        self.with_plain(|select| and_into(&mut select.where_clause, predicate))
    }

    joins!(join Inner, left_join Left, right_join Right, full_join Full, cross_join Cross);

    /// An inner join to a subquery that sees the items before it.
    pub fn lateral_join(self, source: impl Into<Source>) -> Self {
        self.join(source.into().lateral())
    }

    /// Joins to everything in `FROM`, so that the condition can name any of it.
    pub fn add_join(self, join: Join) -> Self {
        self.with_plain(|select| {
            let items = std::mem::take(&mut select.from_clause).into_iter().map(Source);
            let left = items.reduce(|left, right| left.join(Join::new(JoinKind::Cross, right)));
            select.from_clause.push(left.unwrap_or_else(|| Select::new().alias("nothing")).join(join).0);
        })
    }

    fn last_join(&mut self) -> Option<&mut pg::JoinExpr> {
        let join = tree::get_mut::<pg::JoinExpr>(self.0.from_clause.last_mut()?)?;
        join.quals.take_if(|condition| **condition == Expr::from(true).into_node());
        Some(join)
    }

    /// Adds a condition to the last join. Where there is none, or it has `USING`, it goes to `WHERE`.
    pub fn on(mut self, predicate: Expr) -> Self {
        match self.last_join().filter(|join| join.using_clause.is_empty() && !join.is_natural) {
            Some(join) => and_into(&mut join.quals, predicate),
            None => return self.where_(predicate),
        }
        self
    }

    /// Gives the last join `USING (columns)` in the place of its condition.
    pub fn using<'a>(mut self, columns: impl IntoIterator<Item = &'a str>) -> Self {
        if let Some(join) = self.last_join() {
            join.quals = None;
            join.using_clause.extend(columns.into_iter().map(tree::word));
        }
        self
    }

    pub fn group(self, key: impl Into<Expr>) -> Self {
        self.with_plain(|select| select.group_clause.push(key.into().into_node()))
    }

    pub fn having(self, predicate: Expr) -> Self {
        self.with_plain(|select| and_into(&mut select.having_clause, predicate))
    }

    /// Adds a key after those that the query has.
    pub fn order(mut self, key: impl Into<Ordering>) -> Self {
        self.0.sort_clause.push(key.into().into_node());
        self
    }

    /// Replaces the order.
    pub fn reorder<T: Into<Ordering>>(mut self, keys: impl IntoIterator<Item = T>) -> Self {
        self.0.sort_clause.clear();
        keys.into_iter().fold(self, Self::order)
    }

    pub fn reverse_order(self) -> Self {
        let keys = self.orderings();
        self.reorder(keys.into_iter().map(Ordering::reverse))
    }

    /// `LIMIT`. It replaces the limit that the query has, `WITH TIES` included.
    pub fn take(mut self, count: impl Into<Expr>) -> Self {
        self.0.limit_count = count.into().slot();
        self.0.set_limit_option(pg::LimitOption::Count);
        self
    }

    /// `OFFSET`.
    pub fn skip(mut self, count: impl Into<Expr>) -> Self {
        self.0.limit_offset = count.into().slot();
        settle_limit(&mut self.0);
        self
    }

    pub fn distinct(self) -> Self {
        self.with_plain(|select| select.distinct_clause = vec![pg::Node::default()])
    }

    pub fn distinct_on(self, key: impl Into<Expr>) -> Self {
        self.with_plain(|select| {
            select.distinct_clause.retain(|key| key.node.is_some());
            select.distinct_clause.push(key.into().into_node());
        })
    }

    pub fn lock(mut self, lock: Lock) -> Self {
        self.0.locking_clause.push(lock.0.into_node());
        self
    }

    /// Takes its `FOR UPDATE` and `FOR SHARE` off.
    pub fn unlock(mut self) -> Self {
        self.0.locking_clause.clear();
        self
    }

    /// Defines a window for [`Window::named`].
    pub fn window(self, name: &str, window: Window) -> Self {
        self.with_plain(|select| select.window_clause.push(window.defined_as(name).into_node()))
    }

    pub fn with(mut self, cte: Cte) -> Self {
        cte.add_to(&mut self.0.with_clause, false);
        self
    }

    pub fn with_recursive(mut self, cte: Cte) -> Self {
        cte.add_to(&mut self.0.with_clause, true);
        self
    }

    set_operations!(union SetopUnion false, union_all SetopUnion true, intersect SetopIntersect false);
    set_operations!(intersect_all SetopIntersect true, except SetopExcept false, except_all SetopExcept true);

    pub fn exists(self) -> Expr {
        self.sublink(pg::SubLinkType::ExistsSublink, None)
    }

    /// `ARRAY(SELECT ...)`.
    pub fn to_array(self) -> Expr {
        self.sublink(pg::SubLinkType::ArraySublink, None)
    }

    /// The query as a table.
    pub fn alias(self, name: &str) -> Source {
        Source(pg::RangeSubselect { lateral: false, subquery: boxed(self.0), alias: Some(alias(name)) }.into_node())
    }

    /// `SELECT * FROM (query) AS name`. Its `WITH` stays outside, where a CTE that writes must be.
    pub fn wrapped(mut self, name: &str) -> Self {
        let with_clause = self.0.with_clause.take();
        Self(pg::SelectStmt { with_clause, ..Self::from_source(self.alias(name)).0 })
    }

    /// `WITH name AS MATERIALIZED (query) SELECT * FROM name`, with its own CTEs in front.
    pub fn materialized_as(mut self, name: &str) -> Self {
        let with_clause = self.0.with_clause.take();
        Self(pg::SelectStmt { with_clause, ..Table::new(name).select().0 })
            .with(Cte::new(name, self).materialized(true))
    }

    pub(crate) fn sublink(self, kind: pg::SubLinkType, tested: Option<Expr>) -> Expr {
        let (testexpr, subselect) = (tested.and_then(Expr::slot), boxed(self.0));
        Expr::wrap(pg::SubLink { sub_link_type: kind.into(), testexpr, subselect, location: -1, ..Default::default() })
    }
}

/// What a query has.
impl Select {
    /// Whether it is a set operation or `VALUES`.
    pub fn is_compound(&self) -> bool {
        self.0.larg.is_some() || !self.0.values_lists.is_empty()
    }

    pub fn is_distinct(&self) -> bool {
        !self.0.distinct_clause.is_empty()
    }

    pub fn is_grouped(&self) -> bool {
        !self.0.group_clause.is_empty() || self.0.having_clause.is_some()
    }

    pub fn is_locking(&self) -> bool {
        !self.0.locking_clause.is_empty()
    }

    pub fn has_ties(&self) -> bool {
        self.0.limit_option() == pg::LimitOption::WithTies
    }

    /// Whether the last item of `FROM` is a join, for [`Select::using`] to apply to.
    pub fn ends_with_join(&self) -> bool {
        self.0.from_clause.last().and_then(tree::get::<pg::JoinExpr>).is_some()
    }

    pub fn has_ctes(&self) -> bool {
        self.0.with_clause.is_some()
    }

    pub fn has_star(&self) -> bool {
        tree::all::<pg::ResTarget>(&self.0.target_list).any(|target| target.val.as_deref().is_some_and(is_star))
    }

    pub fn projections(&self) -> Vec<Expr> {
        tree::all::<pg::ResTarget>(&self.0.target_list).filter_map(|item| Expr::from_slot(item.val.clone())).collect()
    }

    pub fn sources(&self) -> Vec<Source> {
        self.0.from_clause.iter().cloned().map(Source).collect()
    }

    /// The leftmost item of `FROM`, if it is a table.
    pub fn first_table(&self) -> Option<Table> {
        let mut item = self.0.from_clause.first()?;
        while let Some(join) = tree::get::<pg::JoinExpr>(item) {
            item = join.larg.as_deref()?;
        }
        tree::get(item).map(Table::of)
    }

    pub fn condition(&self) -> Option<Expr> {
        Expr::from_slot(self.0.where_clause.clone())
    }

    pub fn orderings(&self) -> Vec<Ordering> {
        Ordering::list(&self.0.sort_clause)
    }

    /// `LIMIT ALL` is a null.
    pub fn limit(&self) -> Option<Expr> {
        Expr::from_slot(self.0.limit_count.clone())
    }

    pub fn offset(&self) -> Option<Expr> {
        Expr::from_slot(self.0.limit_offset.clone())
    }
}

impl Lock {
    fn new(strength: pg::LockClauseStrength) -> Self {
        let wait_policy = pg::LockWaitPolicy::LockWaitBlock.into();
        Self(pg::LockingClause { locked_rels: Vec::new(), strength: strength.into(), wait_policy })
    }

    pub fn update() -> Self {
        Self::new(pg::LockClauseStrength::LcsForupdate)
    }

    pub fn no_key_update() -> Self {
        Self::new(pg::LockClauseStrength::LcsFornokeyupdate)
    }

    pub fn share() -> Self {
        Self::new(pg::LockClauseStrength::LcsForshare)
    }

    pub fn key_share() -> Self {
        Self::new(pg::LockClauseStrength::LcsForkeyshare)
    }

    pub fn of(mut self, table: &Table) -> Self {
        self.0.locked_rels.push(Table::new(table.reference()).range_var().into_node());
        self
    }

    pub fn nowait(mut self) -> Self {
        self.0.set_wait_policy(pg::LockWaitPolicy::LockWaitError);
        self
    }

    pub fn skip_locked(mut self) -> Self {
        self.0.set_wait_policy(pg::LockWaitPolicy::LockWaitSkip);
        self
    }
}
