//! Tree to SQL. The text is parsed again and compared, so a fault in the deparser gives an error and
//! never another meaning. The comparison also tells where each node went.

use pg_query::protobuf::{self as pg, a_const::Val};

use crate::parser::{self, Strings};
use crate::tree::{self, Child, Same, Tree, reflect::Pairs};
use crate::{Error, Result};

/// SQL, and the place in it of each node that has a location.
pub struct Printed {
    pub sql: String,
    pub marks: Vec<Mark>,
}

#[derive(Clone, Copy, Debug)]
pub struct Mark {
    /// The node's location: an offset in the text that was parsed, or a [`crate::Expr::hole`].
    pub from: i32,
    /// Its offset in the printed text. A constant that was printed as a keyword may have none.
    pub to: Option<usize>,
    pub is_constant: bool,
}

impl Pairs for Vec<Mark> {
    fn pair(&mut self, left: &dyn Tree, right: &dyn Tree) -> Option<bool> {
        let from = left.location();
        if from != -1 {
            let is_constant = left.get::<pg::AConst>().is_some();
            self.push(Mark { from, to: usize::try_from(right.location()).ok(), is_constant });
        }
        None
    }
}

pub(crate) fn print(mut node: pg::Node, strings: Strings) -> Result<Printed> {
    let sql = parser::deparse(&mut node)?;
    verify(&node, sql, strings).or_else(|error| {
        if error == Error::TooDeep {
            return Err(error);
        }
        tree::walk_mut(&mut node, &mut normalize);
        let mut disguised = node.clone();
        tree::walk_mut(&mut disguised, &mut disguise);
        verify(&node, parser::deparse(&mut disguised)?.replace(DISGUISE, ""), strings)
    })
}

fn verify(node: &pg::Node, sql: String, strings: Strings) -> Result<Printed> {
    let mut marks = Vec::new();
    match parser::parse_one(&sql, strings) {
        Ok(again) if node.same(&again, &mut marks) => Ok(Printed { sql, marks }),
        Err(Error::TooDeep) => Err(Error::TooDeep),
        _ => Err(Error::unsupported("the statement cannot be printed without changing its meaning")),
    }
}

/// Turns a node into the equivalent that survives printing and parsing.
fn normalize(tree: &mut dyn Tree) {
    // The parser reads `(a AND b) AND c` as one list.
    if let Some(outer) = tree.get_mut::<pg::BoolExpr>()
        && outer.boolop() != pg::BoolExprType::NotExpr
        && let Some(inner) = outer.args.first_mut().and_then(tree::get_mut::<pg::BoolExpr>)
        && inner.boolop == outer.boolop
    {
        let operands = std::mem::take(&mut inner.args);
        outer.args.splice(..1, operands);
    }
    // The parser folds `- 1` into a constant.
    if let Some(minus) = tree.get_mut::<pg::AExpr>()
        && minus.lexpr.is_none()
        && tree::words(&minus.name).eq(["-"])
        && let Some(operand) = minus.rexpr.as_deref().and_then(tree::get::<pg::AConst>)
        && matches!(operand.val, Some(Val::Ival(_) | Val::Fval(_)))
    {
        minus.lexpr = tree::boxed(crate::Expr::from(0).into_node());
    }
}

const DISGUISE: &str = "\u{1}disguise\u{1}";

/// The deparser prints `'t'::boolean` as `true`, which names its column differently, so hide the value from it.
fn disguise(tree: &mut dyn Tree) {
    if let Some(cast) = tree.get_mut::<pg::TypeCast>()
        && cast.type_name.as_ref().is_some_and(|to| tree::words(&to.names).eq(["pg_catalog", "bool"]))
        && let Some(constant) = cast.arg.as_deref_mut().and_then(tree::get_mut::<pg::AConst>)
        && let Some(Val::Sval(text)) = &mut constant.val
        && matches!(text.sval.as_str(), "t" | "f")
    {
        text.sval.push_str(DISGUISE);
    }
}

/// An expression as SQL.
pub(crate) fn print_expression(node: &pg::Node) -> Result<String> {
    let target = crate::builder::select::projection(node.clone(), "");
    let select = pg::SelectStmt { target_list: vec![target], ..crate::builder::select::empty() };
    let sql = print(select.into_node(), Strings::Standard)?.sql;
    Ok(sql.trim_start_matches("SELECT ").to_owned())
}
