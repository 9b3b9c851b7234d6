use std::sync::atomic::{AtomicU64, Ordering};

use pg_query::protobuf as pg;

use crate::parser::{self, Strings};
use crate::print::{self, Printed};
use crate::tree::{self, Child, Same, Tree, path::Step};
use crate::{Delete, Insert, Kind, Merge, Node, Path, Query, Result, Select, Update, lists, literal};

/// One SQL statement, parsed or built.
#[derive(Clone)]
pub struct Statement {
    node: pg::Node,
    revision: u64,
}

fn next_revision() -> u64 {
    static REVISIONS: AtomicU64 = AtomicU64::new(0);
    REVISIONS.fetch_add(1, Ordering::Relaxed)
}

impl Statement {
    pub(crate) fn new(node: pg::Node) -> Self {
        Self { node, revision: next_revision() }
    }

    /// Parses exactly one statement.
    pub fn parse(sql: &str) -> Result<Self> {
        parser::parse_detached(sql).map(Self::new)
    }

    /// As [`Statement::parse`], but nodes keep their offsets in `sql`, for [`Statement::print`] to report.
    pub fn parse_located(sql: &str, strings: Strings) -> Result<Self> {
        parser::parse_one(sql, strings).map(Self::new)
    }

    /// Whether a text of any number of statements parses.
    pub fn check_syntax(sql: &str, strings: Strings) -> Result<()> {
        parser::parse(sql, strings).map(drop)
    }

    /// The statement as SQL. It parses to an equal tree, or this fails.
    pub fn to_sql(&self) -> Result<String> {
        literal::note_all_read(&self.node);
        self.clone().print(Strings::Standard).map(|printed| printed.sql)
    }

    /// The SQL, and where each located node went.
    pub fn print(self, strings: Strings) -> Result<Printed> {
        lists::note_look_in(self.root().tree());
        print::print(self.node, strings)
    }

    /// Whether the trees are equal, whatever the case, spacing and quoting of their text.
    pub fn same_as(&self, other: &Statement) -> bool {
        literal::note_all_read(&self.node);
        literal::note_all_read(&other.node);
        self.node.same(&other.node, &mut ())
    }

    /// A number that is different after every change.
    pub fn revision(&self) -> u64 {
        self.revision
    }

    pub(crate) fn node(&self) -> &pg::Node {
        &self.node
    }

    pub(crate) fn node_mut(&mut self) -> &mut pg::Node {
        self.revision = next_revision();
        &mut self.node
    }

    pub(crate) fn into_node(self) -> pg::Node {
        self.node
    }

    pub fn root(&self) -> Node<'_> {
        Node::root(&self.node)
    }

    pub fn kind(&self) -> Kind {
        self.root().kind()
    }

    pub fn query(&self) -> Query<'_> {
        self.root().query()
    }

    pub fn child_at_path(&self, path: &Path) -> Option<Node<'_>> {
        self.root().child_at_path(path)
    }

    /// The statement that does the work: this one, or the one in `EXPLAIN`, `PREPARE`, `DECLARE` or `COPY`.
    pub fn body(&self) -> Node<'_> {
        let inner = Path::of([Step::field("query")]);
        let mut node = self.root();
        while matches!(node.type_name(), "ExplainStmt" | "PrepareStmt" | "DeclareCursorStmt" | "CopyStmt")
            && let Some(child) = node.child_at_path(&inner)
        {
            node = child;
        }
        node
    }

    /// The SELECT whose rows go to the client, if there is one.
    pub fn outermost_select(&self) -> Option<&Select> {
        let select = self.body().tree().get::<pg::SelectStmt>()?;
        let mut first = select;
        while let Some(left) = &first.larg {
            first = left;
        }
        first.into_clause.is_none().then(|| Select::view(select))
    }

    /// Applies builder words to [`Statement::outermost_select`]. Without one, nothing changes.
    pub fn change_select(&mut self, change: impl FnOnce(Select) -> Select) -> Result<()> {
        if self.outermost_select().is_none() {
            return Ok(());
        }
        let path = self.body().path();
        self.change(&path, change)
    }

    /// Applies builder words to the query or write at `path`.
    pub fn change<T, U>(&mut self, path: &Path, change: impl FnOnce(T) -> U) -> Result<()>
    where
        T: TryFrom<Statement, Error = crate::Error>,
        U: Into<Statement>,
    {
        tree::update(self.node_mut(), path, |node| Ok(change(Statement::new(node).try_into()?).into().node))
    }

    /// The columns that the write at `path` assigns in a SET list, its upsert's and its MERGE clauses' included.
    pub fn assigned_columns(&self, path: &Path) -> Vec<&str> {
        let assignments = self.child_at_path(path).map(|write| write.assignments()).unwrap_or_default();
        assignments.iter().map(|assignment| assignment.column).collect()
    }

    /// How deep expressions, joins and subqueries lie inside each other.
    pub fn nesting(&self) -> usize {
        fn depth(tree: &dyn Tree) -> usize {
            let mut deepest = None;
            tree.children(&mut |_, child| deepest = deepest.max(Some(depth(child))));
            let wrapper = matches!(
                tree.kind(),
                "ResTarget" | "List" | "SubLink" | "RangeSubselect" | "WithClause" | "CommonTableExpr" | "CaseWhen"
            );
            deepest.map_or(0, |deepest| deepest + usize::from(!wrapper))
        }
        lists::note_look_in(self.root().tree());
        self.node.tree().map_or(0, depth)
    }

    /// The offsets at which the parsed text has a constant that is a value and not syntax.
    pub fn constant_locations(&self) -> Vec<i32> {
        lists::note_look_in(self.root().tree());
        let mut found = Vec::new();
        tree::walk(&self.node, &mut |tree| found.extend(tree.get::<pg::AConst>().map(|constant| constant.location)));
        found
    }

    /// The parts of the names of its columns, functions, types and operators.
    pub fn words(&self) -> Vec<&str> {
        lists::note_look_in(self.root().tree());
        let mut found = Vec::new();
        tree::walk(&self.node, &mut |tree| found.extend(tree.get::<pg::String>().map(|word| word.sval.as_str())));
        found
    }

    /// As [`Statement::words`], where the types that a list's items are cast to do not matter.
    pub fn words_outside_lists(&self) -> Vec<&str> {
        lists::ignoring(|| self.words())
    }

    /// Whether any name in the statement, of whatever kind of object, is `name`.
    pub fn mentions(&self, name: &str) -> bool {
        lists::note_look_in(self.root().tree());
        let mut found = false;
        tree::walk(&self.node, &mut |tree| {
            if tree.get::<pg::AConst>().is_none() {
                tree.attributes(&mut |_, value| found |= value == name);
            }
        });
        found
    }
}

impl std::fmt::Debug for Statement {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}", self.root().outline())
    }
}

macro_rules! statements {
    ($($type:ident),*) => {$(
        impl $type {
            /// Parses a statement of this kind.
            pub fn parse(sql: &str) -> Result<Self> {
                Statement::parse(sql)?.try_into()
            }

            pub fn to_sql(&self) -> Result<String> {
                Statement::from(self.clone()).to_sql()
            }

            pub(crate) fn into_node(self) -> pg::Node {
                self.0.into_node()
            }
        }

        impl From<$type> for Statement {
            fn from(statement: $type) -> Self {
                Self::new(statement.into_node())
            }
        }

        impl TryFrom<Statement> for $type {
            type Error = crate::Error;

            fn try_from(statement: Statement) -> Result<Self> {
                let other = || crate::Error::unsupported(format!("expected {}", stringify!($type).to_uppercase()));
                Child::from_node(statement.node).map(Self).ok_or_else(other)
            }
        }
    )*};
}

statements!(Select, Insert, Update, Delete, Merge);
