//! Tree to SQL. The text is parsed again and compared, so a fault in the deparser gives an error and
//! never another meaning. The comparison also tells where each node went.

mod chains;
mod copy;
mod disguise;

use pg_query::protobuf::{self as pg, a_const::Val};

use self::disguise::{Disguises, Reach};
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
    tree::walk_mut(&mut node, &mut spell_long_trim_as_call);
    let first = deparse(&mut node).and_then(|sql| verify(&node, sql, strings));
    if matches!(first, Ok(_) | Err(Error::TooDeep)) {
        return first;
    }
    tree::walk_mut(&mut node, &mut normalize);
    for reach in Reach::ALL {
        let (mut disguised, disguises) = Disguises::put_on(&node, reach);
        let printed = deparse(&mut disguised).and_then(|sql| verify(&node, disguises.take_off(&sql), strings));
        if printed.is_ok() {
            return printed;
        }
    }
    first
}

fn deparse(node: &mut pg::Node) -> Result<String> {
    if tree::get::<pg::CopyStmt>(node).is_some() {
        return copy::deparse(node);
    }
    chains::deparse(node).unwrap_or_else(|| parser::deparse(node))
}

fn verify(node: &pg::Node, sql: String, strings: Strings) -> Result<Printed> {
    let mut marks = Vec::new();
    match parser::parse_one(&sql, strings) {
        Ok(again) if node.same(&again, &mut marks) => Ok(Printed { sql, marks }),
        Err(Error::TooDeep) => Err(Error::TooDeep),
        _ => Err(Error::unsupported("the statement cannot be printed without changing its meaning")),
    }
}

/// The grammar takes any number of arguments in `TRIM`. The deparser knows two, and its debug build aborts on more.
fn spell_long_trim_as_call(tree: &mut dyn Tree) {
    if let Some(call) = tree.get_mut::<pg::FuncCall>()
        && call.args.len() > 2
        && tree::words(&call.funcname).last().is_some_and(|name| matches!(name, "btrim" | "ltrim" | "rtrim"))
    {
        call.set_funcformat(pg::CoercionForm::CoerceExplicitCall);
    }
}

// Bits of PostgreSQL's own.
const LIKE_OPTIONS: u32 = 0x1ff;
const INSENSITIVE: i32 = 0x8;
const ASENSITIVE: i32 = 0x10;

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
    // `INCLUDING ALL EXCLUDING ...` leaves bits set that no option stands for.
    if let Some(like) = tree.get_mut::<pg::TableLikeClause>()
        && like.options != i32::MAX.unsigned_abs()
    {
        like.options &= LIKE_OPTIONS;
    }
    // ASENSITIVE is what a cursor is anyway. Beside INSENSITIVE it is an error.
    if let Some(cursor) = tree.get_mut::<pg::DeclareCursorStmt>()
        && cursor.options & INSENSITIVE == 0
    {
        cursor.options &= !ASENSITIVE;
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

/// An expression as SQL.
pub(crate) fn print_expression(node: &pg::Node) -> Result<String> {
    let target = crate::builder::select::projection(node.clone(), "");
    let select = pg::SelectStmt { target_list: vec![target], ..crate::builder::select::empty() };
    let sql = print(select.into_node(), Strings::Standard)?.sql;
    Ok(sql.trim_start_matches("SELECT ").to_owned())
}
