use pg_query::protobuf::{self as pg, AExprKind as Op, BoolExprType as Connective};

use super::expr::nodes;
use crate::tree::{self, list, word};
use crate::{Expr, Select};

pub(super) fn operation(kind: Op, name: &str, left: Option<Expr>, right: Expr) -> Expr {
    Expr::wrap(pg::AExpr {
        kind: kind.into(),
        name: vec![word(name)],
        lexpr: left.and_then(Expr::slot),
        rexpr: right.slot(),
        location: -1,
        ..Default::default()
    })
}

fn connective(kind: Connective, args: Vec<pg::Node>) -> Expr {
    Expr::wrap(pg::BoolExpr { boolop: kind.into(), args, location: -1, xpr: None })
}

/// Writes `name_any` and `name_all` for a predicate.
macro_rules! quantified {
    ($($name:ident $any:ident $all:ident),*) => {$(
        #[doc = concat!("[`Expr::", stringify!($name), "`] for at least one of the values. False for none.")]
        pub fn $any<T: Into<Expr>>(self, values: impl IntoIterator<Item = T>) -> Expr {
            Expr::any_of(values.into_iter().map(|value| self.clone().$name(value)))
        }

        #[doc = concat!("[`Expr::", stringify!($name), "`] for all of the values. True for none.")]
        pub fn $all<T: Into<Expr>>(self, values: impl IntoIterator<Item = T>) -> Expr {
            Expr::all_of(values.into_iter().map(|value| self.clone().$name(value)))
        }
    )*};
}

macro_rules! quantified_lists {
    ($($name:ident $combined:ident $combine:ident),*) => {$(
        #[doc = concat!("[`Expr::", stringify!($name), "`] for each list, joined by [`Expr::", stringify!($combine), "`].")]
        pub fn $combined<L: IntoIterator<Item: Into<Expr>>>(self, lists: impl IntoIterator<Item = L>) -> Expr {
            Expr::$combine(lists.into_iter().map(|values| self.clone().$name(values)))
        }
    )*};
}

/// Writes a method for each binary operator.
macro_rules! binary {
    ($($name:ident $kind:ident $operator:literal $sql:literal),* $(,)?) => {$(
        #[doc = concat!("`self ", $sql, " other`.")]
        pub fn $name(self, other: impl Into<Expr>) -> Expr {
            operation(Op::$kind, $operator, Some(self), other.into())
        }
    )*};
}

impl Expr {
    /// `=`, or `IS NULL` for a null.
    pub fn eq(self, other: impl Into<Expr>) -> Expr {
        let other = other.into();
        if other.is_null_literal() { self.is_null() } else { self.operator("=", other) }
    }

    /// `<>`, or `IS NOT NULL` for a null.
    pub fn not_eq(self, other: impl Into<Expr>) -> Expr {
        let other = other.into();
        if other.is_null_literal() { self.is_not_null() } else { self.operator("<>", other) }
    }

    /// Any binary operator. One that is not an operator in SQL fails when the statement is printed.
    pub fn operator(self, name: &str, other: impl Into<Expr>) -> Expr {
        operation(Op::AexprOp, if name == "!=" { "<>" } else { name }, Some(self), other.into())
    }

    binary! {
        gt AexprOp ">" ">", gteq AexprOp ">=" ">=", lt AexprOp "<" "<", lteq AexprOp "<=" "<=",
        matches AexprIlike "~~*" "ILIKE", does_not_match AexprIlike "!~~*" "NOT ILIKE",
        like AexprLike "~~" "LIKE", not_like AexprLike "!~~" "NOT LIKE",
        matches_regexp AexprOp "~" "~", does_not_match_regexp AexprOp "!~" "!~",
        imatches_regexp AexprOp "~*" "~*", does_not_imatch_regexp AexprOp "!~*" "!~*",
        is_distinct_from AexprDistinct "=" "IS DISTINCT FROM",
        is_not_distinct_from AexprNotDistinct "=" "IS NOT DISTINCT FROM",
        concat AexprOp "||" "||",
        contains AexprOp "@>" "@>", contained_by AexprOp "<@" "<@", overlaps AexprOp "&&" "&&",
        strictly_left_of AexprOp "<<" "<<", strictly_right_of AexprOp ">>" ">>",
        does_not_extend_right_of AexprOp "&<" "&<", does_not_extend_left_of AexprOp "&>" "&>",
        adjacent_to AexprOp "-|-" "-|-",
        has_key AexprOp "?" "?", has_any_key AexprOp "?|" "?|", has_all_keys AexprOp "?&" "?&",
        get AexprOp "->" "->", get_text AexprOp "->>" "->>",
        get_path AexprOp "#>" "#>", get_path_text AexprOp "#>>" "#>>", delete_path AexprOp "#-" "#-",
        path_exists AexprOp "@?" "@?", path_matches AexprOp "@@" "@@",
    }

    quantified! {
        eq eq_any eq_all, not_eq not_eq_any not_eq_all, gt gt_any gt_all, gteq gteq_any gteq_all,
        lt lt_any lt_all, lteq lteq_any lteq_all, matches matches_any matches_all,
        does_not_match does_not_match_any does_not_match_all
    }

    quantified_lists! {
        in_ in_any any_of, in_ in_all all_of, not_in not_in_any any_of, not_in not_in_all all_of
    }

    /// `IN (values)`. False for an empty list.
    pub fn in_<T: Into<Expr>>(self, values: impl IntoIterator<Item = T>) -> Expr {
        self.membership("=", nodes(values)).unwrap_or_else(|| false.into())
    }

    /// `NOT IN (values)`. True for an empty list.
    pub fn not_in<T: Into<Expr>>(self, values: impl IntoIterator<Item = T>) -> Expr {
        self.membership("<>", nodes(values)).unwrap_or_else(|| true.into())
    }

    fn membership(self, name: &str, values: Vec<pg::Node>) -> Option<Expr> {
        (!values.is_empty()).then(|| operation(Op::AexprIn, name, Some(self), Expr::wrap(list(values))))
    }

    /// `IN (SELECT ...)`.
    pub fn in_select(self, select: Select) -> Expr {
        select.sublink(pg::SubLinkType::AnySublink, Some(self))
    }

    pub fn not_in_select(self, select: Select) -> Expr {
        !self.in_select(select)
    }

    /// `self = ANY(array)`.
    pub fn eq_any_of(self, array: impl Into<Expr>) -> Expr {
        operation(Op::AexprOpAny, "=", Some(self), array.into())
    }

    /// For an array: `value = ANY(self)`.
    pub fn any(self, value: impl Into<Expr>) -> Expr {
        value.into().eq_any_of(self)
    }

    /// For an array: `value = ALL(self)`.
    pub fn all(self, value: impl Into<Expr>) -> Expr {
        operation(Op::AexprOpAll, "=", Some(value.into()), self)
    }

    pub fn between(self, low: impl Into<Expr>, high: impl Into<Expr>) -> Expr {
        operation(Op::AexprBetween, "BETWEEN", Some(self), Expr::wrap(list(nodes([low.into(), high.into()]))))
    }

    pub fn not_between(self, low: impl Into<Expr>, high: impl Into<Expr>) -> Expr {
        operation(Op::AexprNotBetween, "NOT BETWEEN", Some(self), Expr::wrap(list(nodes([low.into(), high.into()]))))
    }

    pub fn is_null(self) -> Expr {
        self.null_test(pg::NullTestType::IsNull)
    }

    pub fn is_not_null(self) -> Expr {
        self.null_test(pg::NullTestType::IsNotNull)
    }

    fn null_test(self, test: pg::NullTestType) -> Expr {
        Expr::wrap(pg::NullTest { arg: self.slot(), nulltesttype: test.into(), location: -1, ..Default::default() })
    }

    /// `IS NOT FALSE`: true or null.
    pub fn is_not_false(self) -> Expr {
        let booltesttype = pg::BoolTestType::IsNotFalse.into();
        Expr::wrap(pg::BooleanTest { arg: self.slot(), booltesttype, location: -1, xpr: None })
    }

    /// `IS NOT TRUE`: false or null.
    pub fn is_not_true(self) -> Expr {
        let booltesttype = pg::BoolTestType::IsNotTrue.into();
        Expr::wrap(pg::BooleanTest { arg: self.slot(), booltesttype, location: -1, xpr: None })
    }

    pub fn and(self, other: impl Into<Expr>) -> Expr {
        self.connect(Connective::AndExpr, other.into())
    }

    pub fn or(self, other: impl Into<Expr>) -> Expr {
        self.connect(Connective::OrExpr, other.into())
    }

    /// The predicates joined by AND. True for none.
    pub fn all_of(predicates: impl IntoIterator<Item = Expr>) -> Expr {
        predicates.into_iter().reduce(Expr::and).unwrap_or_else(|| true.into())
    }

    /// The predicates joined by OR. False for none.
    pub fn any_of(predicates: impl IntoIterator<Item = Expr>) -> Expr {
        predicates.into_iter().reduce(Expr::or).unwrap_or_else(|| false.into())
    }

    fn connect(self, kind: Connective, other: Expr) -> Expr {
        let mut operands = self.operands(kind);
        operands.extend(other.operands(kind));
        connective(kind, operands)
    }

    fn operands(self, kind: Connective) -> Vec<pg::Node> {
        let mut node = self.into_node();
        match tree::get_mut::<pg::BoolExpr>(&mut node).filter(|found| found.boolop() == kind) {
            Some(found) => std::mem::take(&mut found.args),
            None => vec![node],
        }
    }

    /// The predicates that AND joins here, however they are grouped.
    pub fn conjuncts(self) -> Vec<Expr> {
        match tree::get::<pg::BoolExpr>(self.node()).is_some_and(|found| found.boolop() == Connective::AndExpr) {
            true => {
                self.operands(Connective::AndExpr).into_iter().flat_map(|node| Expr::wrap(node).conjuncts()).collect()
            }
            false => vec![self],
        }
    }
}

impl std::ops::Not for Expr {
    type Output = Expr;

    fn not(self) -> Expr {
        connective(Connective::NotExpr, vec![self.into_node()])
    }
}

/// Adds `predicate` to a clause that may be absent.
pub(crate) fn and_into(clause: &mut Option<Box<pg::Node>>, predicate: Expr) {
    *clause = match Expr::from_slot(clause.take()) {
        Some(existing) => existing.and(predicate).slot(),
        None => predicate.slot(),
    };
}
