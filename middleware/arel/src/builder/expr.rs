use pg_query::protobuf::{self as pg, a_const::Val};

use super::select::projection;
use crate::lists::{self, Property};
use crate::names::{CHECK, REAL, RENEWED};
use crate::tree::{self, Child, Same, Tree, boxed, word};
use crate::{Column, Error, Kind, Literal, Node, Query, Result, Select, literal, parser, print};

/// An expression: a column, a value, a predicate, a call. Rust values convert into quoted ones.
#[derive(Clone)]
pub struct Expr(Box<pg::Node>);

impl Expr {
    pub(crate) fn wrap(node: impl Child) -> Self {
        Self(Box::new(node.into_node()))
    }

    pub(crate) fn node(&self) -> &pg::Node {
        &self.0
    }

    pub(crate) fn into_node(self) -> pg::Node {
        *self.0
    }

    pub(crate) fn slot(self) -> Option<Box<pg::Node>> {
        Some(self.0)
    }

    pub(crate) fn from_slot(slot: Option<Box<pg::Node>>) -> Option<Self> {
        slot.map(Self)
    }

    fn constant(value: Option<Val>, location: i32) -> Self {
        Self::wrap(pg::AConst { isnull: value.is_none(), val: value, location })
    }

    /// Raw SQL. It is parsed, and must be one expression or `*`, and nothing more.
    pub fn sql(sql: &str) -> Result<Self> {
        if sql.trim() == "*" {
            return Ok(Self::star());
        }
        let parsed = parser::parse_clause("SELECT WHERE", sql, |select| select.where_clause.take())?;
        Self::from_slot(parsed).ok_or_else(|| Error::syntax("expected an expression"))
    }

    pub fn null() -> Self {
        Self::constant(None, -1)
    }

    /// `DEFAULT`, in an INSERT or an assignment.
    pub fn default_value() -> Self {
        Self::wrap(pg::SetToDefault { location: -1, ..Default::default() })
    }

    /// `$number`.
    pub fn bind(number: u16) -> Self {
        Self::wrap(pg::ParamRef { number: number.into(), location: -1 })
    }

    /// A column without a table.
    pub fn column(name: &str) -> Self {
        Self::path([name])
    }

    /// `*`.
    pub fn star() -> Self {
        Self::star_of::<&str>([])
    }

    pub(crate) fn path<S: Into<String>>(parts: impl IntoIterator<Item = S>) -> Self {
        Self::wrap(pg::ColumnRef { fields: parts.into_iter().map(word).collect(), location: -1 })
    }

    pub(crate) fn star_of<S: Into<String>>(qualifier: impl IntoIterator<Item = S>) -> Self {
        let fields = qualifier.into_iter().map(word).chain([pg::AStar {}.into_node()]).collect();
        Self::wrap(pg::ColumnRef { fields, location: -1 })
    }

    /// A string constant whose place [`crate::Statement::print`] reports, as [`Expr::hole_at`] `slot`.
    pub fn hole(slot: usize, placeholder: &str) -> Self {
        let location = i32::try_from(slot).map_or(i32::MIN, |slot| (-2_i32).saturating_sub(slot));
        Self::constant(Some(Val::Sval(pg::String { sval: placeholder.to_owned() })), location)
    }

    /// The slot of the hole that has this location.
    pub fn hole_at(location: i32) -> Option<usize> {
        if location > RENEWED { usize::try_from(-2 - i64::from(location)).ok() } else { None }
    }

    /// Puts a constant in the place of each [`Expr::hole`]. `value` gets its slot, and None is a null.
    pub fn fill_holes(mut self, mut value: impl FnMut(usize) -> Option<String>) -> Self {
        tree::walk_mut(&mut self.0, &mut |tree| {
            if let Some(constant) = tree.get_mut::<pg::AConst>()
                && let Some(slot) = Self::hole_at(constant.location)
            {
                let val = value(slot).map(|sval| Val::Sval(pg::String { sval }));
                *constant = pg::AConst { isnull: val.is_none(), val, location: -1 };
            }
        });
        self
    }

    /// Marks it as a policy's own: its columns mean the stored values, which no mask may replace.
    /// What was taken from the client's text is not marked.
    pub fn real(mut self) -> Self {
        let mark = |tree: &mut dyn Tree| {
            if tree.location() == -1 {
                tree.set_location(REAL);
            }
        };
        tree::walk_mut(&mut self.0, &mut |tree| {
            if tree.get::<pg::ColumnRef>().is_some() {
                mark(tree);
            }
        });
        if let Some(root) = self.0.tree_mut() {
            mark(root);
        }
        self
    }

    /// `CASE WHEN condition THEN own ELSE self END`, of which all but `self` is [`Expr::real`].
    pub fn unless(self, condition: Expr, own: Expr) -> Self {
        let mut case = super::functions::case_when(condition.real(), own.real()).otherwise(self);
        if let Some(root) = case.0.tree_mut() {
            root.set_location(REAL);
        }
        case
    }

    /// Changes the part of a written value that is the client's: all of it, unless [`Expr::real`] or
    /// [`Expr::unless`] made it.
    pub fn map_given(mut self, change: impl FnOnce(Expr) -> Expr) -> Self {
        if !self.root().is_real() {
            return change(self);
        }
        if let Some(case) = tree::get_mut::<pg::CaseExpr>(&mut self.0)
            && let Some(given) = Self::from_slot(case.defresult.take())
        {
            case.defresult = given.map_given(change).slot();
        }
        self
    }

    /// The names of the columns that it mentions, each once, in order.
    pub fn column_names(&self) -> Vec<String> {
        let columns = self.query().kind(Kind::Attribute).all();
        let names: std::collections::BTreeSet<_> = columns.iter().filter_map(Node::name).collect();
        names.into_iter().map(str::to_owned).collect()
    }

    /// Whether it stands for a column of a folded list. See [`crate::lists`].
    pub fn is_stand_in(&self) -> bool {
        self.0.tree().is_some_and(lists::is_stand_in)
    }

    /// `own` if this value, as `sql_type`, is equal to it, and otherwise `failure`. `own` is an [`Expr::hole`], with
    /// or without a cast.
    ///
    /// The proxy leaves the check out for a constant that is written as the hole's value is. For a stand-in, a null
    /// and `DEFAULT` give `own`, and the rest of the column is checked in one place.
    pub fn checked_against(self, own: &Expr, sql_type: Option<&Type>, failure: Expr) -> Self {
        let typed = |value: Expr| sql_type.into_iter().fold(value, Expr::cast);
        let mut check = if self.is_stand_in() {
            let all_equal = super::functions::array([typed(self)]).all(own);
            super::functions::case_when(all_equal.is_not_false(), own).otherwise(typed(failure))
        } else {
            typed(self).when(own, own).otherwise(typed(failure))
        };
        if let Some(root) = check.0.tree_mut() {
            root.set_location(CHECK);
        }
        check
    }

    /// Whether the node with this location is from [`Expr::checked_against`].
    pub fn is_check_at(location: i32) -> bool {
        location == CHECK
    }

    /// Whether this is `DEFAULT`.
    pub fn is_default(&self) -> bool {
        lists::ask_stand_in(&self.0, Property::IsDefault)
            .unwrap_or_else(|| tree::get::<pg::SetToDefault>(&self.0).is_some())
    }

    /// Whether it has a parameter of the client's in it, or is a stand-in whose list has one.
    pub fn has_parameters(&self) -> bool {
        let mut found = false;
        tree::walk(&*self.0, &mut |tree| {
            if tree.get::<pg::ParamRef>().is_some() {
                found |= lists::ask_stand_in(&tree.to_node(), Property::HasParameters).unwrap_or(true);
            }
        });
        found
    }

    /// Whether this is a parameter, a string or `NULL`, whose type comes from its place.
    pub fn is_untyped(&self) -> bool {
        let constant = self.root().tree().get::<pg::AConst>();
        tree::get::<pg::ParamRef>(&self.0).is_some()
            || constant.is_some_and(|constant| matches!(constant.val, None | Some(Val::Sval(_))))
    }

    /// The value as `column` would store it, but not cut to its length.
    pub fn typed_as(self, column: &Column) -> Self {
        // A cast of a row to a composite type would cut its fields. No folded column of VALUES has a row.
        if tree::get::<pg::RowExpr>(&self.0).is_some() { self } else { self.cast(column.sql_type()) }
    }

    pub fn cast(self, to: impl Into<Type>) -> Self {
        Self::wrap(pg::TypeCast { arg: self.slot(), type_name: Some(to.into().0), location: -1 })
    }

    /// `expression COLLATE name`.
    pub fn collate(self, name: &str) -> Self {
        Self::wrap(pg::CollateClause { arg: self.slot(), collname: vec![tree::word(name)], location: -1 })
    }

    /// `expression AS name`.
    pub fn alias(self, name: &str) -> Projection {
        Projection(projection(self.into_node(), name))
    }

    pub fn root(&self) -> Node<'_> {
        if self.is_stand_in() {
            lists::note_look();
        }
        Node::root(&self.0)
    }

    pub fn query(&self) -> Query<'_> {
        self.root().query()
    }

    /// The value, if this is a constant.
    pub fn literal(&self) -> Option<Literal> {
        self.root().literal()
    }

    /// Whether this is the constant `NULL`. That is a keyword, so asking does not count as reading a value.
    pub fn is_null_literal(&self) -> bool {
        lists::ask_stand_in(&self.0, Property::IsNull)
            .unwrap_or_else(|| tree::get::<pg::AConst>(&self.0).is_some_and(|constant| constant.isnull))
    }

    pub fn same_as(&self, other: &Expr) -> bool {
        literal::note_all_read(&self.0);
        literal::note_all_read(&other.0);
        self.0.same(&other.0, &mut ())
    }

    pub fn to_sql(&self) -> Result<String> {
        literal::note_all_read(&self.0);
        print::print_expression(&self.0)
    }

    /// Replaces the columns that it takes from outside. `map` gets each one's qualifier and name.
    /// In a subquery, a bare name is left to the subquery, and so is a qualifier that the subquery defines.
    pub fn map_columns(mut self, mut map: impl FnMut(Option<&str>, &str) -> Option<Expr>) -> Self {
        let root = self.root();
        let defines = |query: &Node, name: &str| {
            let items = query.children().into_iter().filter(|child| child.field() == Some("from_clause"));
            let is_item = |node: &Node| node.kind() != Kind::Attribute && node.alias().or(node.name()) == Some(name);
            items.into_iter().any(|item| item.query().all().iter().any(is_item))
        };
        let mut changes = Vec::new();
        for column in root.query().kind(Kind::Attribute).all() {
            let qualifier = column.table().map(|(table, _)| table);
            let mut queries =
                std::iter::successors(column.parent(), Node::parent).filter(|node| node.kind() == Kind::Select);
            if !queries.any(|query| qualifier.is_none_or(|name| defines(&query, name))) {
                changes.extend(column.name().and_then(|name| map(qualifier, name)).map(|new| (column.path(), new)));
            }
        }
        for (path, new) in changes {
            // The paths come from this tree, and a column's place takes any expression.
            let _ = tree::update(&mut self.0, &path, |_| Ok(new.into_node()));
        }
        self
    }

    fn number(text: String) -> Self {
        // The scanner reads the digits before the sign, so the lowest `int4` is not an integer to it.
        match text.parse().ok().filter(|value| *value != i32::MIN) {
            Some(ival) => Self::constant(Some(Val::Ival(pg::Integer { ival })), -1),
            None => Self::constant(Some(Val::Fval(pg::Float { fval: text })), -1),
        }
    }
}

impl std::fmt::Debug for Expr {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}", self.root().outline())
    }
}

macro_rules! integers {
    ($($type:ty),*) => {$(
        impl From<$type> for Expr {
            fn from(value: $type) -> Self {
                Self::number(value.to_string())
            }
        }
    )*};
}

integers!(i16, i32, i64, u16, u32, u64, usize);

impl From<f64> for Expr {
    fn from(value: f64) -> Self {
        if value.is_finite() {
            Self::number(format!("{value:?}"))
        } else {
            Self::from(value.to_string()).cast("float8")
        }
    }
}

impl From<bool> for Expr {
    fn from(boolval: bool) -> Self {
        Self::constant(Some(Val::Boolval(pg::Boolean { boolval })), -1)
    }
}

impl From<String> for Expr {
    fn from(sval: String) -> Self {
        Self::constant(Some(Val::Sval(pg::String { sval })), -1)
    }
}

impl From<&str> for Expr {
    fn from(value: &str) -> Self {
        value.to_owned().into()
    }
}

/// A borrowed value converts as the value does, so that a list can be given as `&vec` or as a slice.
macro_rules! borrowed {
    ($($type:ty),*) => {$(
        impl From<&$type> for Expr {
            fn from(value: &$type) -> Self {
                Clone::clone(value).into()
            }
        }
    )*};
}

borrowed!(i16, i32, i64, u16, u32, u64, usize, f64, bool, String, &str, Expr);

impl<T: Into<Expr> + Clone> From<&Option<T>> for Expr {
    fn from(value: &Option<T>) -> Self {
        value.clone().into()
    }
}

impl<T: Into<Expr>> From<Option<T>> for Expr {
    fn from(value: Option<T>) -> Self {
        value.map_or_else(Self::null, Into::into)
    }
}

/// A subquery that gives one value.
impl From<Select> for Expr {
    fn from(select: Select) -> Self {
        select.sublink(pg::SubLinkType::ExprSublink, None)
    }
}

/// An item of a select list: an expression, with or without a name.
#[derive(Clone)]
pub struct Projection(pub(crate) pg::Node);

impl Projection {
    pub(crate) fn into_node(self) -> pg::Node {
        self.0
    }
}

impl<T: Into<Expr>> From<T> for Projection {
    fn from(value: T) -> Self {
        value.into().alias("")
    }
}

/// A type, such as `numeric(10, 2)` or `text[]`.
#[derive(Clone)]
pub struct Type(pub(crate) pg::TypeName);

impl Type {
    /// Text that is not a type's name in SQL is quoted, so the server reports a type that does not exist.
    pub fn new(name: &str) -> Self {
        let named = |names: &[&str]| {
            let names = names.iter().copied().map(word).collect();
            Self(pg::TypeName { names, typemod: -1, location: -1, ..Default::default() })
        };
        // The usual types of a key need no trip through the parser.
        match name {
            "bigint" => named(&["pg_catalog", "int8"]),
            "integer" => named(&["pg_catalog", "int4"]),
            "text" | "uuid" => named(&[name]),
            _ => Self::parse(name).unwrap_or_else(|| named(&[name])),
        }
    }

    fn parse(name: &str) -> Option<Self> {
        let cast = pg::TypeCast::from_node(Expr::sql(&format!("NULL::{name}")).ok()?.into_node())?;
        if cast.arg != boxed(Expr::null().into_node()) {
            return None;
        }
        cast.type_name.map(Self)
    }
}

impl From<&str> for Type {
    fn from(name: &str) -> Self {
        Self::new(name)
    }
}

impl From<&Type> for Type {
    fn from(name: &Type) -> Self {
        name.clone()
    }
}

pub(crate) fn nodes<T: Into<Expr>>(values: impl IntoIterator<Item = T>) -> Vec<pg::Node> {
    values.into_iter().map(|value| value.into().into_node()).collect()
}
