//! `replace`, `remove` and `add`.
//!
//! The printer is C and trusts the tree's shape, so these allow only what the grammar can produce.

use pg_query::protobuf as pg;

use super::{Child, Path, Tree, descend_mut, get, missing, update};
use crate::builder::select::projection;
use crate::{Error, Expr, Ordering, Projection, Result, Select, Source, Statement, Table};

/// Anything that can be put into a tree: an expression, an ordering, a table, a query or a copied node.
#[derive(Clone)]
pub struct Fragment(pub(crate) pg::Node);

impl Fragment {
    pub fn root(&self) -> super::Node<'_> {
        super::Node::root(&self.0)
    }

    /// As [`Expr::fill_holes`].
    pub fn fill_holes(self, value: impl FnMut(usize) -> Option<String>) -> Self {
        Self(Expr::wrap(self.0).fill_holes(value).into_node())
    }
}

macro_rules! fragments {
    ($($type:ty),*) => {$(
        impl From<$type> for Fragment {
            fn from(value: $type) -> Self {
                Self(value.into_node())
            }
        }
    )*};
}

fragments!(Expr, Ordering, Projection, Select, Source, Statement);

impl From<Table> for Fragment {
    fn from(table: Table) -> Self {
        Source::from(table).into()
    }
}

/// The nodes that may take each other's place.
#[derive(Clone, Copy, PartialEq)]
enum Class {
    Expression,
    Source,
    Only(&'static str),
}

#[rustfmt::skip]
const EXPRESSIONS: &[&str] = &[
    "AArrayExpr", "AConst", "AExpr", "AIndirection", "BoolExpr", "BooleanTest", "CaseExpr", "CoalesceExpr",
    "CollateClause", "ColumnRef", "FuncCall", "GroupingFunc", "JsonArrayAgg", "JsonArrayConstructor",
    "JsonArrayQueryConstructor", "JsonFuncExpr", "JsonIsPredicate", "JsonObjectAgg", "JsonObjectConstructor",
    "JsonParseExpr", "JsonScalarExpr", "JsonSerializeExpr", "MergeSupportFunc", "MinMaxExpr", "NullTest", "ParamRef",
    "RowExpr", "SetToDefault", "SqlValueFunction", "SubLink", "TypeCast", "XmlExpr", "XmlSerialize",
];

pub(crate) fn is_expression(tree: &dyn Tree) -> bool {
    EXPRESSIONS.contains(&tree.kind())
}

fn class(tree: &dyn Tree) -> Class {
    match tree.kind() {
        "RangeVar" | "RangeSubselect" | "RangeFunction" | "RangeTableSample" | "RangeTableFunc" | "JsonTable"
        | "JoinExpr" => Class::Source,
        _ if is_expression(tree) => Class::Expression,
        other => Class::Only(other),
    }
}

/// The clauses that a node may lack, and what each holds.
fn optional_clause(parent: &str, field: &str) -> Option<Class> {
    Some(match (parent, field) {
        ("SelectStmt" | "UpdateStmt" | "DeleteStmt" | "OnConflictClause", "where_clause")
        | ("SelectStmt", "having_clause" | "limit_count" | "limit_offset" | "group_clause")
        | ("FuncCall", "agg_filter")
        | ("WindowDef", "partition_clause")
        | ("CaseExpr", "defresult") => Class::Expression,
        ("SelectStmt" | "UpdateStmt", "from_clause") | ("DeleteStmt", "using_clause") => Class::Source,
        ("SelectStmt", "target_list") => Class::Only("ResTarget"),
        ("SelectStmt", "sort_clause") | ("WindowDef", "order_clause") => Class::Only("SortBy"),
        ("SelectStmt", "locking_clause") => Class::Only("LockingClause"),
        (_, "with_clause") => Class::Only("WithClause"),
        (_, "returning_clause") => Class::Only("ReturningClause"),
        ("InsertStmt", "on_conflict_clause") => Class::Only("OnConflictClause"),
        ("RangeVar", "alias") => Class::Only("Alias"),
        _ => return None,
    })
}

/// The lists that may grow, and shrink down to one item.
fn open_list(parent: &dyn Tree, field: &str) -> Option<Class> {
    let plain_call = parent.get::<pg::FuncCall>().is_some_and(|call| !has_own_syntax(call));
    Some(match (parent.kind(), field) {
        ("BoolExpr", "args") if parent.get::<pg::BoolExpr>()?.boolop() != pg::BoolExprType::NotExpr => {
            Class::Expression
        }
        ("FuncCall", "args") if plain_call => Class::Expression,
        ("CoalesceExpr" | "MinMaxExpr" | "RowExpr", "args") | ("AArrayExpr", "elements") => Class::Expression,
        ("ReturningClause", "exprs") => Class::Only("ResTarget"),
        ("WithClause", "ctes") => Class::Only("CommonTableExpr"),
        ("CaseExpr", "args") => Class::Only("CaseWhen"),
        ("MergeStmt", "merge_when_clauses") => Class::Only("MergeWhenClause"),
        _ => return None,
    })
}

/// `extract(year FROM x)` and its kin are printed from arguments of a fixed number and type.
fn has_own_syntax(call: &pg::FuncCall) -> bool {
    call.funcformat() == pg::CoercionForm::CoerceSqlSyntax
}

/// Makes `node` fit a place for `wanted`: an expression also serves as a projection or an ordering.
fn fit(node: pg::Node, wanted: Class, path: &Path) -> Result<pg::Node> {
    match (node.tree().map(class), wanted) {
        (Some(found), _) if found == wanted => Ok(node),
        (Some(Class::Expression), Class::Only("ResTarget")) => Ok(projection(node, "")),
        (Some(Class::Expression), Class::Only("SortBy")) => Ok(Ordering::from(Expr::wrap(node)).into_node()),
        _ => Err(Error::unsupported(format!("that node cannot stand at \"{path}\""))),
    }
}

/// Whether the grammar wants this very kind of node here, though it looks like a place for any expression.
pub(crate) fn is_fixed_syntax(parent: &dyn Tree, step: &super::path::Step) -> bool {
    let (field, index) = (&*step.field, step.index.unwrap_or(0));
    if let Some(call) = parent.get::<pg::FuncCall>() {
        let keyword_at = match super::words(&call.funcname).next_back() {
            Some("extract") => Some(0),
            Some("normalize" | "is_normalized") => Some(1),
            _ => None,
        };
        return has_own_syntax(call) && field == "args" && keyword_at == Some(index);
    }
    if let Some(operator) = parent.get::<pg::AExpr>() {
        return operator.kind() == pg::AExprKind::AexprSimilar && field == "rexpr";
    }
    #[rustfmt::skip]
    const FREE: &[&str] = &[
        "AArrayExpr", "AIndices", "AIndirection", "BoolExpr", "BooleanTest", "CaseExpr", "CaseWhen", "CoalesceExpr",
        "CollateClause", "CommonTableExpr", "CopyStmt", "CreateTableAsStmt", "DeclareCursorStmt", "DeleteStmt",
        "ExecuteStmt", "ExplainStmt", "GroupingFunc", "GroupingSet", "InferClause", "InsertStmt", "JoinExpr",
        "JsonValueExpr", "List", "MergeStmt", "MergeWhenClause", "MinMaxExpr", "NamedArgExpr", "NullTest",
        "OnConflictClause", "PrepareStmt", "RangeSubselect", "ResTarget", "ReturningClause", "RowExpr", "SelectStmt",
        "SortBy", "SubLink", "TypeCast", "UpdateStmt", "ViewStmt", "WindowDef", "WithClause",
    ];
    !FREE.contains(&parent.kind())
}

impl Statement {
    /// A copy with `fragment` in the place of the node at `path`.
    ///
    /// ```
    /// use arelay_arel::{Statement, Table};
    ///
    /// let original = Statement::parse("SELECT id, title FROM posts")?;
    /// let changed = original.replace(&"target_list[1]".parse()?, Table::new("posts").col("score"))?;
    /// assert_eq!(changed.to_sql()?, "SELECT id, posts.score FROM posts");
    /// assert_eq!(original.to_sql()?, "SELECT id, title FROM posts");
    /// # Ok::<(), arelay_arel::Error>(())
    /// ```
    pub fn replace(&self, path: &Path, fragment: impl Into<Fragment>) -> Result<Statement> {
        let node = fragment.into().0;
        let old = self.child_at_path(path).ok_or_else(|| missing(path))?;
        let node = match (old.parent(), path.last()) {
            (Some(parent), Some(step)) => {
                let assignment = old.type_name() == "ResTarget" && parent.type_name().ends_with("Stmt");
                let fixed = is_fixed_syntax(parent.tree(), step)
                    || matches!(old.type_name(), "List" | "String" | "AStar" | "AIndices" | "DefElem")
                    || (assignment && parent.type_name() != "SelectStmt")
                    || parent.parent().is_some_and(|above| above.type_name() == "RangeFunction");
                if fixed {
                    return Err(Error::unsupported(format!("\"{path}\" is syntax: replace the node around it")));
                }
                fit(node, class(old.tree()), path)?
            }
            _ if node.tree().is_some_and(|tree| tree.kind().ends_with("Stmt")) => node,
            _ => return Err(Error::unsupported("only a statement can replace a statement")),
        };
        let mut root = self.node().clone();
        update(&mut root, path, |_| Ok(node))?;
        Ok(Statement::new(root))
    }

    /// A copy without the node at `path`, which must be an optional clause or an item of a list.
    pub fn remove(&self, path: &Path) -> Result<Statement> {
        let old = self.child_at_path(path).ok_or_else(|| missing(path))?;
        let (Some(parent), Some((last, steps))) = (old.parent(), path.split_last()) else {
            return Err(Error::unsupported("a statement cannot be removed from itself"));
        };
        let siblings = parent.tree().field(&last.field).map_or(0, |field| field.count());
        let optional = optional_clause(parent.type_name(), &last.field).is_some();
        if !optional && open_list(parent.tree(), &last.field).is_none() {
            return Err(Error::unsupported(format!("the statement needs the node at \"{path}\"")));
        }
        if !optional && siblings == 1 {
            return self.remove(&parent.path());
        }
        let mut root = self.node().clone();
        let tree = descend_mut(&mut root, steps).ok_or_else(|| missing(path))?;
        let field = tree.field_mut(&last.field).ok_or_else(|| missing(path))?;
        match field.list() {
            Some(items) => drop(items.remove(last.index.unwrap_or(0))),
            None => drop(field.take(0)),
        }
        settle_limit(tree);
        // One operand is left of `a AND b`.
        update(&mut root, &parent.path(), |node| {
            let only = get::<pg::BoolExpr>(&node).filter(|connective| connective.args.len() == 1);
            Ok(only.and_then(|connective| connective.args.first().cloned()).unwrap_or(node))
        })?;
        Ok(Statement::new(root))
    }

    /// A copy with `fragment` added: before `target_list[0]`, at the end of `target_list`, or as a
    /// clause that is absent, such as `where_clause`.
    pub fn add(&self, path: &Path, fragment: impl Into<Fragment>) -> Result<Statement> {
        let cannot = || Error::unsupported(format!("nothing can be added at \"{path}\""));
        let (last, steps) = path.split_last().ok_or_else(cannot)?;
        let mut root = self.node().clone();
        let tree = descend_mut(&mut root, steps).ok_or_else(|| missing(path))?;
        crate::lists::note_look_at(tree, &last.field);
        let wanted = optional_clause(tree.kind(), &last.field).or_else(|| open_list(tree, &last.field));
        let node = fit(fragment.into().0, wanted.ok_or_else(cannot)?, path)?;
        let field = tree.field_mut(&last.field).ok_or_else(cannot)?;
        let count = field.count();
        match (field.list(), last.index.unwrap_or(count)) {
            (Some(items), index) if index <= count => items.insert(index, node),
            (None, _) if count == 0 => field.put(0, node).then_some(()).ok_or_else(cannot)?,
            _ => return Err(cannot()),
        }
        settle_limit(tree);
        Ok(Statement::new(root))
    }
}

fn settle_limit(tree: &mut dyn Tree) {
    if let Some(select) = tree.get_mut::<pg::SelectStmt>() {
        crate::builder::select::settle_limit(select);
    }
}
