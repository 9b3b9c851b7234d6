//! Arithmetic through Rust's operators.

use std::ops;

use pg_query::protobuf as pg;

use super::predicates::operation;
use crate::Expr;

macro_rules! operators {
    ($($trait:ident $method:ident $operator:literal),*) => {$(
        impl<T: Into<Expr>> ops::$trait<T> for Expr {
            type Output = Expr;

            fn $method(self, other: T) -> Expr {
                self.operator($operator, other)
            }
        }

        operators!(@left $trait $method $operator i32 f64);
    )*};
    (@left $trait:ident $method:ident $operator:literal $($type:ident)*) => {$(
        impl ops::$trait<Expr> for $type {
            type Output = Expr;

            fn $method(self, other: Expr) -> Expr {
                Expr::from(self).operator($operator, other)
            }
        }
    )*};
}

operators!(Add add "+", Sub sub "-", Mul mul "*", Div div "/", Rem rem "%");
operators!(BitAnd bitand "&", BitOr bitor "|", BitXor bitxor "#", Shl shl "<<", Shr shr ">>");

impl ops::Neg for Expr {
    type Output = Expr;

    fn neg(self) -> Expr {
        operation(pg::AExprKind::AexprOp, "-", None, self)
    }
}
