//! The parts of a query or a write, and of the expressions in them, by SQL's words for them.

use pg_query::protobuf as pg;

use super::{Kind, Node, words};

/// A part of a query or a write.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Clause {
    With,
    /// The select list, or an UPDATE's SET list.
    Projections,
    From,
    Where,
    GroupBy,
    Window,
    OrderBy,
    Limit,
    Offset,
    /// The query or the `VALUES` that an INSERT takes its rows from.
    Source,
}

impl Clause {
    const FIELDS: [(Clause, &'static str); 10] = [
        (Self::With, "with_clause"),
        (Self::Projections, "target_list"),
        (Self::From, "from_clause"),
        (Self::Where, "where_clause"),
        (Self::GroupBy, "group_clause"),
        (Self::Window, "window_clause"),
        (Self::OrderBy, "sort_clause"),
        (Self::Limit, "limit_count"),
        (Self::Offset, "limit_offset"),
        (Self::Source, "select_stmt"),
    ];

    fn field(self) -> &'static str {
        Self::FIELDS.iter().find(|(clause, _)| *clause == self).map_or("", |(_, field)| field)
    }
}

/// The ways to write a test for equality.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Equality {
    /// `a = b`
    Plain,
    /// `a IN (b, c)`
    InList,
    /// `a = ANY (b)`
    Any,
}

impl<'a> Node<'a> {
    /// Its clause of this kind, or the first item of that.
    pub fn clause(&self, clause: Clause) -> Option<Node<'a>> {
        self.child(clause.field())
    }

    /// The items of a clause that is a list.
    pub fn items(&self, clause: Clause) -> Vec<Node<'a>> {
        self.children_in(clause.field())
    }

    /// The clause that it is, or is an item of.
    pub fn as_clause(&self) -> Option<Clause> {
        Clause::FIELDS.iter().find(|(_, field)| self.field() == Some(field)).map(|(clause, _)| *clause)
    }

    /// The first item of a query's FROM. In a join without an alias, that is the item on the far left.
    pub fn first_source(&self) -> Option<Node<'a>> {
        let left = |item: &Node<'a>| if item.alias().is_none() { item.child("larg") } else { None };
        std::iter::successors(self.clause(Clause::From), left).last()
    }

    /// The conditions that AND joins in it, at any depth. Without an AND, it is the only one.
    pub fn conjuncts(&self) -> Vec<Node<'a>> {
        match self.tree().get::<pg::BoolExpr>().map(pg::BoolExpr::boolop) {
            Some(pg::BoolExprType::AndExpr) => self.children().iter().flat_map(Node::conjuncts).collect(),
            _ => vec![self.clone()],
        }
    }

    /// The expression in a cast, in an item of a select list, or in one of ORDER BY.
    pub fn operand(&self) -> Option<Node<'a>> {
        match self.kind() {
            Kind::Cast => self.child("arg"),
            Kind::Projection => self.child("val"),
            Kind::Ordering => self.child("node"),
            _ => None,
        }
    }

    /// The two sides of a test for equality whose operator has no schema.
    pub fn equality(&self) -> Option<(Equality, Node<'a>, Node<'a>)> {
        let test = self.tree().get::<pg::AExpr>().filter(|test| words(&test.name).eq(["="]))?;
        let form = match test.kind() {
            pg::AExprKind::AexprOp => Equality::Plain,
            pg::AExprKind::AexprIn => Equality::InList,
            pg::AExprKind::AexprOpAny => Equality::Any,
            _ => return None,
        };
        Some((form, self.child("lexpr")?, self.child("rexpr")?))
    }

    /// The `a` of `a IS NULL`.
    pub fn tested_for_null(&self) -> Option<Node<'a>> {
        self.tree().get::<pg::NullTest>().filter(|test| test.nulltesttype() == pg::NullTestType::IsNull)?;
        self.child("arg")
    }

    /// The operand of `NOT a`, `a IS TRUE` or `a IS FALSE`, and the value that it must have.
    pub fn tested_for_truth(&self) -> Option<(Node<'a>, bool)> {
        if self.tree().get::<pg::BoolExpr>().is_some_and(|test| test.boolop() == pg::BoolExprType::NotExpr) {
            return Some((self.child("args")?, false));
        }
        match self.tree().get::<pg::BooleanTest>()?.booltesttype() {
            pg::BoolTestType::IsTrue => Some((self.child("arg")?, true)),
            pg::BoolTestType::IsFalse => Some((self.child("arg")?, false)),
            _ => None,
        }
    }

    /// The argument of a plain `count(a)`.
    pub fn counted(&self) -> Option<Node<'a>> {
        let call = self.tree().get::<pg::FuncCall>().filter(|call| !call.agg_distinct && !call.func_variadic)?;
        let is_plain = words(&call.funcname).eq(["count"]) && call.args.len() == 1 && self.children().len() == 2;
        if is_plain { self.child("args") } else { None }
    }

    /// Whether it is `ARRAY[...]`.
    pub fn is_array(&self) -> bool {
        self.tree().get::<pg::AArrayExpr>().is_some()
    }

    /// Whether it is `LEAST(...)`.
    pub fn is_least(&self) -> bool {
        self.tree().get::<pg::MinMaxExpr>().is_some_and(|call| call.op() == pg::MinMaxOp::IsLeast)
    }

    /// Whether it is `count(*)`, with no schema, filter or window.
    pub fn is_count_of_rows(&self) -> bool {
        let call = self.tree().get::<pg::FuncCall>();
        call.is_some_and(|call| call.agg_star) && self.name() == Some("count") && self.children().len() == 1
    }

    /// Whether it is a call with `OVER`.
    pub fn has_window(&self) -> bool {
        self.tree().get::<pg::FuncCall>().is_some_and(|call| call.over.is_some())
    }

    /// Whether it is `JSON_ARRAYAGG` or `JSON_OBJECTAGG`, which are syntax and not calls.
    pub fn is_json_aggregate(&self) -> bool {
        self.tree().get::<pg::JsonArrayAgg>().is_some() || self.tree().get::<pg::JsonObjectAgg>().is_some()
    }

    /// Whether it is a call that stands as an item of FROM.
    pub fn is_called_in_from(&self) -> bool {
        self.ancestors().nth(1).is_some_and(|item| item.tree().get::<pg::RangeFunction>().is_some())
            && self.parent().is_some_and(|pair| pair.field() == Some("functions"))
    }

    /// The two parts of an argument `name => value`.
    pub fn named_argument(&self) -> Option<(&'a str, Node<'a>)> {
        Some((&self.tree().get::<pg::NamedArgExpr>()?.name, self.child("arg")?))
    }

    /// Whether it is a cast to a type with a length or a precision.
    pub fn casts_with_modifier(&self) -> bool {
        self.cast_target().is_some_and(|to| !to.typmods.is_empty())
    }

    /// The type of the elements, for a cast to an array.
    pub fn cast_element_type(&self) -> Option<&'a str> {
        words(&self.cast_target().filter(|to| !to.array_bounds.is_empty())?.names).next_back()
    }

    fn cast_target(&self) -> Option<&'a pg::TypeName> {
        self.tree().get::<pg::TypeCast>()?.type_name.as_ref()
    }
}
