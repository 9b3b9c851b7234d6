use pg_query::protobuf as pg;

use super::path::{Path, Step};
use super::{Child, Query, Tree, words};
use crate::{Expr, Literal, Statement, lists, literal};

/// The kinds of node that most queries look for. [`Node::type_name`] tells all the others apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Select,
    Insert,
    Update,
    Delete,
    Merge,
    /// A reference to a table, a view or a CTE.
    Table,
    /// A column reference, `*` and `t.*` included.
    Attribute,
    Literal,
    BindParam,
    Function,
    /// An operator, such as `=`, `LIKE`, `IN` or `+`.
    Operator,
    /// `AND`, `OR` or `NOT`.
    Connective,
    Cast,
    Join,
    /// An item of a select list or of `RETURNING`, or an assignment.
    Projection,
    Ordering,
    /// A subquery in an expression.
    Subquery,
    Cte,
    Other,
}

impl Kind {
    const TYPES: [(&str, Kind); 18] = [
        ("SelectStmt", Kind::Select),
        ("InsertStmt", Kind::Insert),
        ("UpdateStmt", Kind::Update),
        ("DeleteStmt", Kind::Delete),
        ("MergeStmt", Kind::Merge),
        ("RangeVar", Kind::Table),
        ("ColumnRef", Kind::Attribute),
        ("AConst", Kind::Literal),
        ("ParamRef", Kind::BindParam),
        ("FuncCall", Kind::Function),
        ("AExpr", Kind::Operator),
        ("BoolExpr", Kind::Connective),
        ("TypeCast", Kind::Cast),
        ("JoinExpr", Kind::Join),
        ("ResTarget", Kind::Projection),
        ("SortBy", Kind::Ordering),
        ("SubLink", Kind::Subquery),
        ("CommonTableExpr", Kind::Cte),
    ];

    pub(crate) fn of(tree: &dyn Tree) -> Kind {
        let name = tree.kind();
        Self::TYPES.iter().find(|(known, _)| *known == name).map_or(Kind::Other, |(_, kind)| *kind)
    }

    pub(super) fn type_name(self) -> Option<&'static str> {
        Self::TYPES.iter().find(|(_, kind)| *kind == self).map(|(name, _)| *name)
    }

    /// Whether it is a statement that reads or writes rows.
    pub fn is_query(self) -> bool {
        matches!(self, Kind::Select | Kind::Insert | Kind::Update | Kind::Delete | Kind::Merge)
    }

    /// Its name in lower case, such as `select` or `bind_param`.
    pub fn name(self) -> String {
        format!("{self:?}").replace("BindParam", "bind_param").to_lowercase()
    }

    /// All but [`Kind::Other`].
    pub fn all() -> impl Iterator<Item = Kind> {
        Self::TYPES.iter().map(|(_, kind)| *kind)
    }

    /// The kind with this name, in any case, with or without underscores: `bind_param`.
    pub fn from_name(name: &str) -> Option<Kind> {
        let name = name.replace('_', "");
        Self::TYPES.iter().map(|(_, kind)| *kind).find(|kind| format!("{kind:?}").eq_ignore_ascii_case(&name))
    }
}

/// The part that a table's name plays where it stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TableContext {
    /// An item of `FROM`, `USING` or a join.
    RangeVariable,
    /// The `posts` of `posts.id`.
    Qualifier,
    WriteTarget,
    /// The `posts` of `FOR UPDATE OF posts`.
    LockTarget,
    /// The name that `WITH` defines.
    CteName,
    /// The object of a utility statement, such as `ALTER TABLE` or `TRUNCATE`.
    Object,
}

/// A node in its place: it knows its parent and its path.
#[derive(Clone)]
pub struct Node<'a> {
    pub(super) root: &'a dyn Tree,
    pub(super) trail: Vec<(Step, &'a dyn Tree)>,
}

impl<'a> Node<'a> {
    pub(crate) fn root(root: &'a pg::Node) -> Self {
        Self { root: root.tree().unwrap_or(&pg::AStar {}), trail: Vec::new() }
    }

    pub(crate) fn tree(&self) -> &'a dyn Tree {
        self.trail.last().map_or(self.root, |(_, tree)| *tree)
    }

    pub fn kind(&self) -> Kind {
        Kind::of(self.tree())
    }

    /// The name of the node's type in pg_query's schema, such as `SelectStmt`.
    pub fn type_name(&self) -> &'static str {
        self.tree().kind()
    }

    pub fn path(&self) -> Path {
        Path::of(self.trail.iter().map(|(step, _)| step.clone()))
    }

    pub fn parent(&self) -> Option<Node<'a>> {
        self.trail.split_last().map(|(_, trail)| Node { root: self.root, trail: trail.to_vec() })
    }

    pub fn parent_kind(&self) -> Option<Kind> {
        let (_, before) = self.trail.split_last()?;
        Some(Kind::of(before.last().map_or(self.root, |(_, tree)| *tree)))
    }

    /// The field of its parent that holds this node, such as `where_clause`.
    pub fn field(&self) -> Option<&str> {
        self.trail.last().map(|(step, _)| &*step.field)
    }

    /// Whether a node of this kind lies between this one and `ancestor`.
    pub fn is_inside(&self, kind: Kind, ancestor: &Node) -> bool {
        self.trail.iter().skip(ancestor.trail.len()).rev().skip(1).any(|(_, tree)| Kind::of(*tree) == kind)
    }

    pub fn children(&self) -> Vec<Node<'a>> {
        self.children_where(|_field| true)
    }

    /// The children in one field, such as `args`.
    pub fn children_in(&self, field: &str) -> Vec<Node<'a>> {
        self.children_where(|own| own == field)
    }

    fn children_where(&self, is_wanted: impl Fn(&str) -> bool) -> Vec<Node<'a>> {
        let mut children = Vec::new();
        self.tree().children(&mut |step, child| {
            if is_wanted(&step.field) {
                children.push(self.clone().step_to(step, child));
            }
        });
        children
    }

    fn step_to(mut self, step: Step, child: &'a dyn Tree) -> Self {
        if lists::is_folded(&step, child) {
            lists::note_look();
        }
        self.trail.push((step, child));
        self
    }

    /// The first child in a field.
    pub fn child(&self, field: &'static str) -> Option<Node<'a>> {
        let found = self.tree().field(field)?;
        Some(self.clone().step_to(found.step(field, 0), found.child(0)?))
    }

    pub fn child_at_path(&self, path: &Path) -> Option<Node<'a>> {
        path.steps().into_iter().try_fold(self.clone(), |node, step| {
            if step.index.is_some_and(|index| index > 0) {
                lists::note_look_at(node.tree(), &step.field);
            }
            let child = node.tree().field(&step.field)?.child(step.index.unwrap_or(0))?;
            Some(node.step_to(step.clone(), child))
        })
    }

    /// Searches this node and all below it.
    pub fn query(&self) -> Query<'a> {
        Query::new(self.clone())
    }

    /// A field's value as text, by its name in pg_query's schema. An unset field has none.
    pub fn attribute(&self, name: &str) -> Option<String> {
        attributes(self.tree()).into_iter().find(|(field, _)| *field == name).map(|(_, value)| value)
    }

    /// The unqualified name of a table, column, function, operator, CTE or projection.
    pub fn name(&self) -> Option<&'a str> {
        name_of(self.tree())
    }

    /// The schema written before a table or a function.
    pub fn schema(&self) -> Option<&'a str> {
        let tree = self.tree();
        let function = || words(&tree.get::<pg::FuncCall>()?.funcname).nth_back(1);
        tree.get::<pg::RangeVar>().map(|table| table.schemaname.as_str()).or_else(function).filter(|s| !s.is_empty())
    }

    pub fn alias(&self) -> Option<&'a str> {
        Some(&self.tree().field("alias")?.child(0)?.get::<pg::Alias>()?.aliasname)
    }

    /// The table that this node names, and the part that the name plays.
    pub fn table(&self) -> Option<(&'a str, TableContext)> {
        let tree = self.tree();
        if let Some(column) = tree.get::<pg::ColumnRef>() {
            let qualifier = words(column.fields.split_last()?.1).next_back()?;
            return Some((qualifier, TableContext::Qualifier));
        }
        if let Some(cte) = tree.get::<pg::CommonTableExpr>() {
            return Some((&cte.ctename, TableContext::CteName));
        }
        let table = tree.get::<pg::RangeVar>()?;
        let parent = self.trail.iter().rev().nth(1).map_or(self.root, |(_, tree)| *tree);
        let context = match (parent.kind(), self.field()?) {
            ("InsertStmt" | "UpdateStmt" | "DeleteStmt" | "MergeStmt", "relation") => TableContext::WriteTarget,
            ("LockingClause", _) => TableContext::LockTarget,
            ("SelectStmt" | "UpdateStmt" | "DeleteStmt" | "MergeStmt" | "JoinExpr" | "RangeTableSample", _) => {
                TableContext::RangeVariable
            }
            _ => TableContext::Object,
        };
        Some((&table.relname, context))
    }

    /// The value of a literal.
    pub fn literal(&self) -> Option<Literal> {
        self.tree().get().map(literal::read)
    }

    /// The number of nodes here and below.
    pub fn size(&self) -> usize {
        lists::note_look_in(self.tree());
        let mut count = 0;
        super::walk_tree(self.tree(), &mut |_| count += 1);
        count
    }

    /// The length of all names and constants here and below. It does not count as reading their values.
    pub fn text_bytes(&self) -> usize {
        lists::note_look_in(self.tree());
        let mut count = 0;
        super::walk_tree(self.tree(), &mut |tree| tree.attributes(&mut |_, value| count += value.len()));
        count
    }

    /// Its offset in the text that was parsed. A built node has a negative one.
    pub fn location(&self) -> i32 {
        self.tree().location()
    }

    /// The `n` of `$n`.
    pub fn parameter(&self) -> Option<usize> {
        usize::try_from(self.tree().get::<pg::ParamRef>()?.number).ok()
    }

    /// The arguments of a function call.
    pub fn arguments(&self) -> Vec<Node<'a>> {
        self.children_in("args")
    }

    /// The type that a cast gives, without its schema.
    pub fn cast_type(&self) -> Option<&'a str> {
        let to = self.tree().get::<pg::TypeCast>()?.type_name.as_ref().filter(|to| to.array_bounds.is_empty())?;
        words(&to.names).next_back()
    }

    /// The schema that is written before [`Node::cast_type`].
    pub fn cast_schema(&self) -> Option<&'a str> {
        words(&self.tree().get::<pg::TypeCast>()?.type_name.as_ref()?.names).nth_back(1)
    }

    /// A copy of this node, if it is an expression.
    pub fn to_expr(&self) -> Option<Expr> {
        super::change::is_expression(self.tree()).then(|| Expr::wrap(self.tree().to_node()))
    }

    /// A copy of this node, if it is a statement or a subquery.
    pub fn to_statement(&self) -> Option<Statement> {
        self.type_name().ends_with("Stmt").then(|| Statement::new(self.tree().to_node()))
    }

    /// A copy of this node, to put somewhere else.
    pub fn to_fragment(&self) -> super::Fragment {
        super::Fragment(self.tree().to_node())
    }
}

pub(super) fn attributes(tree: &dyn Tree) -> Vec<(&'static str, String)> {
    if let Some(constant) = tree.get::<pg::AConst>() {
        literal::note_read(constant);
    }
    let mut found = Vec::new();
    tree.attributes(&mut |name, value| found.push((name, value)));
    found
}

pub(super) fn name_of(tree: &dyn Tree) -> Option<&str> {
    match tree.kind() {
        "RangeVar" => Some(tree.get::<pg::RangeVar>()?.relname.as_str()),
        "ColumnRef" => Some(words(tree.get::<pg::ColumnRef>()?.fields.last_chunk::<1>()?).next().unwrap_or("*")),
        "FuncCall" => words(&tree.get::<pg::FuncCall>()?.funcname).next_back(),
        "AExpr" => words(&tree.get::<pg::AExpr>()?.name).next_back(),
        "CommonTableExpr" => Some(tree.get::<pg::CommonTableExpr>()?.ctename.as_str()),
        "String" => Some(tree.get::<pg::String>()?.sval.as_str()),
        "ResTarget" => Some(tree.get::<pg::ResTarget>()?.name.as_str()).filter(|name| !name.is_empty()),
        _ => None,
    }
}

impl std::fmt::Debug for Node<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} at \"{}\"", self.type_name(), self.path())
    }
}
