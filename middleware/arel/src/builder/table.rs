use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use pg_query::protobuf as pg;

use super::predicates::and_into;
use crate::names::REAL;
use crate::tree::{self, Child, boxed, list, word};
use crate::{Delete, Error, Expr, Insert, Ordering, Projection, Result, Select, Statement, TableName, Update, parser};

/// A table, a view or a CTE, by name.
#[derive(Clone, Debug)]
pub struct Table {
    name: TableName,
    alias: Option<String>,
    /// Shared by a table's copies, so that each alias gets a new number.
    aliases: Arc<AtomicUsize>,
    /// Real names of columns, with the names that a column alias list gives them.
    renames: Vec<(String, String)>,
    is_real: bool,
    only: bool,
}

macro_rules! query_words {
    ($($name:ident($argument:ty)),*) => {$(
        #[doc = concat!("[`Table::select`], then [`Select::", stringify!($name), "`].")]
        pub fn $name(&self, argument: $argument) -> Select {
            self.select().$name(argument)
        }
    )*};
}

impl Table {
    pub fn new(name: &str) -> Self {
        TableName { schema: None, name: name.to_owned() }.into()
    }

    pub fn in_schema(mut self, schema: &str) -> Self {
        self.name.schema = Some(schema.to_owned());
        self
    }

    /// The same table under a new name: `comments_2`, then `comments_3`.
    pub fn alias(&self) -> Self {
        self.alias_as(&format!("{}_{}", self.name.name, self.aliases.fetch_add(1, Relaxed) + 2))
    }

    pub fn alias_as(&self, alias: &str) -> Self {
        Self { alias: Some(alias.to_owned()), ..self.clone() }
    }

    /// Marks it as a policy's own mention, which sees the stored rows as a foreign key does.
    /// Other policies leave it alone.
    pub fn real(self) -> Self {
        Self { is_real: true, ..self }
    }

    /// `ONLY`: without the tables that inherit from it.
    pub fn only(self) -> Self {
        Self { only: true, ..self }
    }

    pub fn name(&self) -> &TableName {
        &self.name
    }

    /// The name that its columns are qualified with.
    pub fn reference(&self) -> &str {
        self.alias.as_deref().unwrap_or(&self.name.name)
    }

    fn qualifier(&self) -> impl Iterator<Item = &str> {
        let schema = if self.alias.is_none() { self.name.schema.as_deref() } else { None };
        schema.into_iter().chain([self.reference()])
    }

    /// One of its columns: Arel's `posts[:id]`.
    pub fn col(&self, name: &str) -> Expr {
        let renamed = self.renames.iter().find(|(real, _)| real == name);
        Expr::path(self.qualifier().chain([renamed.map_or(name, |(_, alias)| alias)]))
    }

    pub(crate) fn renaming(self, renames: Vec<(String, String)>) -> Self {
        Self { renames, ..self }
    }

    /// `posts.*`.
    pub fn star(&self) -> Expr {
        Expr::star_of(self.qualifier())
    }

    /// `SELECT * FROM` this table. The first [`Select::project`] takes the place of the star.
    pub fn select(&self) -> Select {
        Select::from_source(self)
    }

    /// A string is a value here: `project(["id"])` selects `'id'`. [`Table::pluck`] takes names.
    pub fn project<T: Into<Projection>>(&self, projections: impl IntoIterator<Item = T>) -> Select {
        self.select().project(projections)
    }

    /// Selects its columns with these names.
    pub fn pluck<'a>(&self, columns: impl IntoIterator<Item = &'a str>) -> Select {
        self.project(columns.into_iter().map(|name| self.col(name)))
    }

    query_words! {
        where_(Expr), join(impl Into<Source>), left_join(impl Into<Source>), right_join(impl Into<Source>),
        full_join(impl Into<Source>), cross_join(impl Into<Source>), group(impl Into<Expr>),
        order(impl Into<Ordering>), take(impl Into<Expr>), skip(impl Into<Expr>)
    }

    /// The SQL of [`Table::select`].
    pub fn to_sql(&self) -> Result<String> {
        self.select().to_sql()
    }

    pub fn insert<'a>(&self, columns: impl IntoIterator<Item = &'a str>) -> Insert {
        Insert::new(self, columns)
    }

    /// An UPDATE of every row, until it gets a `where_`.
    pub fn update(&self) -> Update {
        Update(pg::UpdateStmt { relation: Some(self.range_var()), ..Default::default() })
    }

    /// A DELETE of every row, until it gets a `where_`.
    pub fn delete(&self) -> Delete {
        Delete(pg::DeleteStmt { relation: Some(self.range_var()), ..Default::default() })
    }

    pub(crate) fn range_var(&self) -> pg::RangeVar {
        pg::RangeVar {
            catalogname: String::new(),
            schemaname: self.name.schema.clone().unwrap_or_default(),
            relname: self.name.name.clone(),
            inh: !self.only,
            relpersistence: "p".to_owned(),
            alias: self.alias.as_deref().map(alias),
            location: if self.is_real { REAL } else { -1 },
        }
    }

    pub(crate) fn of(table: &pg::RangeVar) -> Self {
        let schema = Some(table.schemaname.clone()).filter(|schema| !schema.is_empty());
        let alias = table.alias.as_ref().map(|alias| alias.aliasname.clone());
        Self { alias, ..TableName { schema, name: table.relname.clone() }.into() }
    }
}

impl From<TableName> for Table {
    fn from(name: TableName) -> Self {
        Self { name, alias: None, aliases: Arc::default(), renames: Vec::new(), is_real: false, only: false }
    }
}

pub(crate) fn alias(name: &str) -> pg::Alias {
    pg::Alias { aliasname: name.to_owned(), colnames: Vec::new() }
}

/// Something that can stand in `FROM`: a table, a subquery, a function or a join.
#[derive(Clone)]
pub struct Source(pub(crate) pg::Node);

impl Source {
    /// Raw SQL for one item of `FROM`.
    pub fn sql(sql: &str) -> Result<Self> {
        let mut items = parser::parse_clause("SELECT FROM", sql, |select| std::mem::take(&mut select.from_clause))?;
        match items.pop() {
            Some(only) if items.is_empty() => Ok(Self(only)),
            _ => Err(Error::syntax("expected one table or subquery")),
        }
    }

    /// A function in `FROM`, under a name.
    pub fn function(call: Expr, name: &str) -> Self {
        let functions = vec![list(vec![call.into_node(), pg::Node::default()])];
        Self(pg::RangeFunction { functions, alias: Some(alias(name)), ..Default::default() }.into_node())
    }

    /// Numbers a function's rows, in one more column.
    pub fn with_ordinality(mut self) -> Self {
        if let Some(function) = tree::get_mut::<pg::RangeFunction>(&mut self.0) {
            function.ordinality = true;
        }
        self
    }

    /// Lets a subquery see the items before it.
    pub fn lateral(mut self) -> Self {
        if let Some(subquery) = tree::get_mut::<pg::RangeSubselect>(&mut self.0) {
            subquery.lateral = true;
        }
        self
    }

    /// Names the columns: `AS name(a, b)`.
    pub fn columns<'a>(mut self, names: impl IntoIterator<Item = &'a str>) -> Self {
        if let Some(mut alias) = self.reference().map(alias) {
            alias.colnames = names.into_iter().map(word).collect();
            self.set_alias(alias);
        }
        self
    }

    pub(crate) fn set_alias(&mut self, alias: pg::Alias) {
        if let Some(field) = self.0.tree_mut().and_then(|tree| tree.field_mut("alias")) {
            field.put(0, alias.into_node());
        }
    }

    /// The name that its columns are qualified with.
    pub fn reference(&self) -> Option<&str> {
        let node = crate::Node::root(&self.0);
        node.alias().or(node.name())
    }

    pub fn col(&self, name: &str) -> Expr {
        Expr::path(self.reference().into_iter().chain([name]))
    }

    pub fn star(&self) -> Expr {
        Expr::star_of(self.reference())
    }

    /// The table, if this is one.
    pub fn table(&self) -> Option<Table> {
        tree::get(&self.0).map(Table::of)
    }

    /// Its two sides, if it is a join that has no alias and is not NATURAL.
    pub fn split(&self) -> Option<(Source, Join)> {
        let mut join =
            tree::get::<pg::JoinExpr>(&self.0).filter(|join| join.alias.is_none() && !join.is_natural)?.clone();
        let kind = match join.jointype() {
            pg::JoinType::JoinLeft => JoinKind::Left,
            pg::JoinType::JoinRight => JoinKind::Right,
            pg::JoinType::JoinFull => JoinKind::Full,
            _ if join.quals.is_none() && join.using_clause.is_empty() => JoinKind::Cross,
            _ => JoinKind::Inner,
        };
        Some((Self(*join.larg.take()?), Join { join, kind }))
    }

    pub fn join(self, join: Join) -> Self {
        let Join { mut join, kind } = join;
        join.larg = boxed(self.0);
        if kind != JoinKind::Cross && join.quals.is_none() && join.using_clause.is_empty() {
            join.quals = Expr::from(true).slot();
        }
        Self(join.into_node())
    }

    pub(crate) fn into_node(self) -> pg::Node {
        self.0
    }
}

impl From<&Table> for Source {
    fn from(table: &Table) -> Self {
        Self(table.range_var().into_node())
    }
}

impl From<Table> for Source {
    fn from(table: Table) -> Self {
        Self::from(&table)
    }
}

impl From<&Source> for Source {
    fn from(source: &Source) -> Self {
        source.clone()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum JoinKind {
    Inner,
    Left,
    Right,
    Full,
    Cross,
}

/// The right side of a join, with its condition. Without one it joins `ON true`.
#[derive(Clone)]
pub struct Join {
    join: pg::JoinExpr,
    kind: JoinKind,
}

impl Join {
    pub fn new(kind: JoinKind, source: impl Into<Source>) -> Self {
        let jointype = match kind {
            JoinKind::Inner | JoinKind::Cross => pg::JoinType::JoinInner,
            JoinKind::Left => pg::JoinType::JoinLeft,
            JoinKind::Right => pg::JoinType::JoinRight,
            JoinKind::Full => pg::JoinType::JoinFull,
        };
        Self {
            join: pg::JoinExpr { jointype: jointype.into(), rarg: boxed(source.into().0), ..Default::default() },
            kind,
        }
    }

    pub fn kind(&self) -> JoinKind {
        self.kind
    }

    /// What is joined.
    pub fn source(&self) -> Option<Source> {
        self.join.rarg.as_deref().cloned().map(Source)
    }

    /// Its ON.
    pub fn condition(&self) -> Option<Expr> {
        Expr::from_slot(self.join.quals.clone())
    }

    pub fn on(mut self, predicate: Expr) -> Self {
        self.join.using_clause.clear();
        and_into(&mut self.join.quals, predicate);
        self
    }

    pub fn using<'a>(mut self, columns: impl IntoIterator<Item = &'a str>) -> Self {
        self.join.quals = None;
        self.join.using_clause.extend(columns.into_iter().map(word));
        self
    }
}

/// A named query in `WITH`.
#[derive(Clone)]
pub struct Cte(pub(crate) pg::CommonTableExpr);

impl Cte {
    pub fn new(name: &str, query: impl Into<Statement>) -> Self {
        Self(pg::CommonTableExpr {
            ctename: name.to_owned(),
            ctematerialized: pg::CteMaterialize::Default.into(),
            ctequery: boxed(query.into().into_node()),
            location: -1,
            ..Default::default()
        })
    }

    pub fn columns<'a>(mut self, names: impl IntoIterator<Item = &'a str>) -> Self {
        self.0.aliascolnames = names.into_iter().map(word).collect();
        self
    }

    pub fn materialized(mut self, materialized: bool) -> Self {
        self.0.set_ctematerialized(if materialized { pg::CteMaterialize::Always } else { pg::CteMaterialize::Never });
        self
    }

    pub fn table(&self) -> Table {
        Table::new(&self.0.ctename)
    }

    /// Adds it to a `WITH`, in the place of one with the same name.
    pub(crate) fn add_to(self, clause: &mut Option<pg::WithClause>, recursive: bool) {
        let with = clause.get_or_insert_with(|| pg::WithClause { location: -1, ..Default::default() });
        with.recursive |= recursive;
        let namesake = tree::all::<pg::CommonTableExpr>(&with.ctes).position(|cte| cte.ctename == self.0.ctename);
        match namesake.and_then(|index| with.ctes.get_mut(index)) {
            Some(slot) => *slot = self.0.into_node(),
            None => with.ctes.push(self.0.into_node()),
        }
    }
}
