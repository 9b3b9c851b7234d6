//! What each name in a statement means, as PostgreSQL would resolve it.

mod calls;
pub(crate) mod former;
mod from;
mod label;
pub(crate) mod row_type;
pub(crate) mod scope;
mod summary;
mod walk;
mod writes;

use std::collections::HashSet;
use std::rc::Rc;
use std::sync::Arc;

use pg_query::protobuf as pg;

pub use calls::Call;
pub use former::Renaming;
pub(crate) use label::label;
pub use writes::{WriteForm, WriteKind, WriteUse};

use crate::{Expr, Path, Relation, Schema, Statement, Table, TableName, tree};

/// What a statement does with a table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// An item of `FROM` or `USING`.
    Read,
    Insert,
    Update,
    Delete,
    Merge,
    CopyTo,
    CopyFrom,
    Truncate,
    /// The name of a relation that the statement creates.
    Create,
    /// The object of any other utility statement.
    Other,
}

impl Role {
    /// Whether the statement changes the table's rows.
    pub fn writes(self) -> bool {
        matches!(self, Self::Insert | Self::Update | Self::Delete | Self::Merge | Self::CopyFrom | Self::Truncate)
    }
}

/// Where a condition on a table's rows has the effect of filtering the table itself.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Placement {
    Where,
    /// The `ON` of the join that is this many steps from the root.
    On(usize),
    /// No clause serves, so the table gets a join of its own.
    Beside,
}

/// One mention of a real table or view. A CTE's name, a lock's target and a qualifier are not mentions.
#[derive(Clone, Debug)]
pub struct TableUse {
    /// Its place in [`Names::tables`].
    pub id: usize,
    pub path: Path,
    /// The name as it is written.
    pub name: TableName,
    pub alias: Option<String>,
    pub role: Role,
    /// None if the catalog does not have it.
    pub relation: Option<Arc<Relation>>,
    /// The query or statement that it belongs to.
    pub owner: Path,
    /// Whether it stands in a view, rule, function or policy, which runs later and for anyone.
    pub in_definition: bool,
    /// `ONLY`: child tables are left out.
    pub only: bool,
    pub(crate) column_aliases: Vec<String>,
    pub(crate) placement: Placement,
    /// Whether a table of another schema has the same name in the same query.
    pub(crate) has_namesake: bool,
    pub(crate) is_real: bool,
    pub(crate) is_renewed: bool,
    /// For an INSERT, the number of columns that its query gives.
    pub(crate) source_width: Option<usize>,
    /// The columns that its query groups by.
    pub(crate) grouped: Vec<String>,
}

impl TableUse {
    /// The name that its columns are qualified with.
    pub fn reference(&self) -> &str {
        self.alias.as_deref().unwrap_or(&self.name.name)
    }

    /// The table for building conditions. Its `col` takes real names, whatever an alias list calls them.
    pub fn table(&self) -> Table {
        let schema = self.relation.as_ref().map(|relation| &relation.schema).or(self.name.schema.as_ref());
        let schema = if self.has_namesake { schema.cloned() } else { None };
        let name = TableName { schema, name: self.name.name.clone() };
        let table = Table::from(name);
        let columns = self.relation.iter().flat_map(|relation| &relation.columns).map(|column| column.name.clone());
        match &self.alias {
            Some(alias) => table.alias_as(alias).renaming(columns.zip(self.column_aliases.iter().cloned()).collect()),
            None => table,
        }
    }

    /// Whether the catalog shows such a column in it.
    pub fn has_column(&self, name: &str) -> bool {
        self.relation.as_ref().is_some_and(|relation| relation.column(name).is_some())
    }

    /// For an INSERT, the number of values in each row, if that is known.
    pub fn source_width(&self) -> Option<usize> {
        self.source_width
    }

    /// Whether a policy put it there. See [`Table::real`].
    pub fn is_real(&self) -> bool {
        self.is_real
    }

    /// Whether it is read with `TABLESAMPLE`.
    pub fn is_sampled(&self) -> bool {
        self.role == Role::Read && self.path.last().is_some_and(|step| step.field == "relation")
    }

    /// Whether an alias list renames its columns.
    pub fn has_column_aliases(&self) -> bool {
        !self.column_aliases.is_empty()
    }

    /// Whether the statement reaches the rows of the tables that inherit from it.
    pub fn reaches_children(&self) -> bool {
        !self.only && !matches!(self.role, Role::Insert | Role::CopyTo | Role::CopyFrom)
    }

    /// Whether the statement, as it runs, reads or writes its rows.
    pub fn is_used(&self) -> bool {
        !self.in_definition && !matches!(self.role, Role::Create | Role::Other)
    }

    /// Its schema and name, from the catalog if that has it.
    pub fn full_name(&self) -> TableName {
        self.relation.as_ref().map_or_else(|| self.name.clone(), |relation| relation.table_name())
    }
}

/// What a column reference stands for.
#[derive(Clone, Debug, PartialEq)]
pub enum Refers {
    /// A column of the table with this [`TableUse::id`], by its real name.
    Column(usize, String),
    /// The whole row of that table.
    Row(usize),
    /// A column or the row of a subquery, a CTE or a function, or a column of the select list.
    Derived,
    Unknown,
}

#[derive(Clone, Debug)]
pub struct ColumnUse {
    pub path: Path,
    /// The last part of the name as it is written.
    pub name: String,
    pub refers: Refers,
    /// False when a nearer item, whose columns are not known, might have this name too.
    pub certain: bool,
    /// What names the item from here, such as `p`, `old` or `public.posts`.
    pub(crate) qualifier: Rc<[String]>,
    /// The number of parts as it is written.
    pub(crate) parts: usize,
    pub(crate) is_real: bool,
    /// A column by this name was found. Otherwise `t.name` may call a function.
    pub(crate) is_column: bool,
    /// Several were.
    pub(crate) is_ambiguous: bool,
    /// For a bare name, how many queries lie around the one whose item has it.
    pub(crate) level: usize,
}

/// The columns that a join with USING or NATURAL compares.
pub(crate) struct Merged {
    pub columns: Vec<String>,
    /// Whether both sides have each of them.
    pub is_valid: bool,
}

impl ColumnUse {
    /// Whether a policy wrote it, to mean the stored value. See [`Expr::real`].
    pub fn is_real(&self) -> bool {
        self.is_real
    }

    /// The name that its table goes by here.
    pub fn table_reference(&self) -> Option<&str> {
        self.qualifier.last().map(String::as_str)
    }

    /// Another column of the same row.
    pub fn sibling(&self, column: &str) -> Expr {
        Expr::path(self.qualifier.iter().map(String::as_str).chain([column]))
    }
}

/// A `*` or `t.*` that stands for a list of columns.
#[derive(Clone, Debug)]
pub struct StarUse {
    pub path: Path,
    pub(crate) columns: Vec<Rc<scope::Col>>,
    /// The merged columns of `USING` whose bare name is ambiguous here.
    pub(crate) ambiguous: Vec<String>,
    pub(crate) parts: usize,
}

impl StarUse {
    /// Whether it is `*`, and not `t.*`.
    pub fn is_bare(&self) -> bool {
        self.parts == 1
    }

    /// The `t` of `t.*`.
    pub fn table_reference(&self) -> Option<&str> {
        if self.is_bare() { None } else { self.columns.first()?.qualifier.last().map(String::as_str) }
    }

    /// The columns of real tables that it covers, each with its [`TableUse::id`].
    pub fn table_columns(&self) -> impl Iterator<Item = (usize, &str)> {
        self.columns.iter().filter_map(|column| column.origin.as_ref()).map(|(id, name)| (*id, name.as_str()))
    }
}

/// The meanings of a statement's names. They hold until the statement changes.
///
/// ```
/// use arelay_arel::{Edits, Names, Statement, UnknownSchema};
///
/// let mut statement = Statement::parse("WITH x AS (TABLE tags) SELECT 1 FROM x LEFT JOIN posts p ON p.id = x.id")?;
/// let names = Names::of_tables(&statement, &UnknownSchema);
/// let mut edits = Edits::new(&names);
/// for table in names.tables.iter().filter(|table| table.name.name == "posts") {
///     edits.restrict(table, |posts| posts.col("score").gt(0));
/// }
/// edits.apply(&mut statement)?;
/// assert!(statement.to_sql()?.ends_with("ON p.id = x.id AND p.score > 0"));
/// # Ok::<(), arelay_arel::Error>(())
/// ```
#[derive(Default)]
pub struct Names {
    pub tables: Vec<TableUse>,
    pub columns: Vec<ColumnUse>,
    pub stars: Vec<StarUse>,
    /// The projections that an earlier change made of a star, each with its column's name.
    pub spelled_out: Vec<(Path, String)>,
    /// The names of the result's columns, if they can all be known.
    pub output: Option<Vec<String>>,
    /// The statement's names that look like those which [`crate::Edits::unique_name`] makes.
    pub(crate) taken: HashSet<String>,
    pub(crate) is_too_wide: bool,
    pub(crate) merges: Vec<Merged>,
    /// For each table, the places in `columns` and in `stars` of what refers to it.
    by_table: Vec<[Vec<usize>; 2]>,
}

/// The location of the first column of a subquery that [`crate::Edits::replace_source`] put in a table's place.
pub(crate) const STANDS_IN: i32 = i32::MIN;

/// The location of each column that [`crate::Edits::expand`] made of a star.
pub(crate) const FROM_STAR: i32 = i32::MIN + 1;

/// The location of what [`Expr::real`] has marked.
pub(crate) const REAL: i32 = i32::MIN + 2;

/// The location of what [`Expr::checked_against`] has made.
pub(crate) const CHECK: i32 = i32::MIN + 3;

/// The location of the table in an UPDATE that [`crate::Insert::to_update`] has made.
pub(crate) const RENEWED: i32 = i32::MIN + 4;

pub(crate) const OWN_PREFIX: &str = "arelay_";

impl Names {
    /// Finds the tables only, which is quicker.
    pub fn of_tables(statement: &Statement, schema: &dyn Schema) -> Self {
        let (names, needs_columns) = walk::run(statement, schema, None);
        if needs_columns { Self::resolve(statement, schema) } else { names }
    }

    /// Resolves tables, columns and stars.
    pub fn resolve(statement: &Statement, schema: &dyn Schema) -> Self {
        Self::resolve_with(statement, schema, &|_| Vec::new())
    }

    /// As [`Names::resolve`], where tables have `hidden` columns that can be named but are not part of `*`.
    pub fn resolve_with(statement: &Statement, schema: &dyn Schema, hidden: &dyn Fn(&TableUse) -> Vec<String>) -> Self {
        walk::run(statement, schema, Some(hidden)).0
    }

    /// Whether the statement has more columns than the server or the resolver takes. Some then pass for unknown.
    pub fn is_too_wide(&self) -> bool {
        self.is_too_wide
    }

    /// The reference at `path`.
    pub fn column_at(&self, path: &Path) -> Option<&ColumnUse> {
        self.columns.iter().find(|column| column.path == *path)
    }

    /// The table that a column belongs to. None for one of a subquery, a CTE or a function.
    pub fn table_of(&self, column: &ColumnUse) -> Option<&TableUse> {
        match column.refers {
            Refers::Column(id, _) | Refers::Row(id) => self.tables.get(id),
            Refers::Derived | Refers::Unknown => None,
        }
    }

    /// The table on the far left of the outermost query's FROM.
    pub fn first_table(&self, statement: &Statement) -> Option<&TableUse> {
        statement.outermost_select()?;
        let first = statement.body().first_source()?.path();
        self.tables.iter().find(|table| table.path == first)
    }

    /// The references to a table's columns, each with the column's real name.
    pub fn columns_of<'a>(&'a self, table: &TableUse) -> impl Iterator<Item = (&'a ColumnUse, &'a str)> + use<'a> {
        self.uses_of(table).filter_map(|column| match &column.refers {
            Refers::Column(_, name) => Some((column, name.as_str())),
            _ => None,
        })
    }

    /// The references to a table's columns, and to its whole row.
    pub fn uses_of<'a>(&'a self, table: &TableUse) -> impl Iterator<Item = &'a ColumnUse> + use<'a> {
        self.by_table
            .get(table.id)
            .into_iter()
            .flat_map(|[columns, _]| columns)
            .filter_map(|place| self.columns.get(*place))
    }

    /// The stars that cover some of a table's columns.
    pub fn stars_of<'a>(&'a self, table: &TableUse) -> impl Iterator<Item = &'a StarUse> + use<'a> {
        self.by_table.get(table.id).into_iter().flat_map(|[_, stars]| stars).filter_map(|place| self.stars.get(*place))
    }

    fn index(&mut self) {
        self.by_table = vec![Default::default(); self.tables.len()];
        let columns = self.columns.iter().enumerate().filter_map(|(place, column)| match column.refers {
            Refers::Column(id, _) | Refers::Row(id) => Some((id, 0, place)),
            _ => None,
        });
        let stars = self
            .stars
            .iter()
            .enumerate()
            .flat_map(|(place, star)| star.table_columns().map(move |(id, _)| (id, 1, place)));
        for (id, kind, place) in columns.chain(stars) {
            if let Some(places) = self.by_table.get_mut(id).map(|both| &mut both[kind])
                && places.last() != Some(&place)
            {
                places.push(place);
            }
        }
    }

    fn note_taken(&mut self, statement: &Statement) {
        tree::walk(statement.node(), &mut |tree| {
            let name = match tree.kind() {
                "String" => tree.get::<pg::String>().map(|word| &word.sval),
                "Alias" => tree.get::<pg::Alias>().map(|alias| &alias.aliasname),
                "RangeVar" => tree.get::<pg::RangeVar>().map(|table| &table.relname),
                "ResTarget" => tree.get::<pg::ResTarget>().map(|target| &target.name),
                "CommonTableExpr" => tree.get::<pg::CommonTableExpr>().map(|cte| &cte.ctename),
                _ => None,
            };
            if let Some(name) = name.filter(|name| name.starts_with(OWN_PREFIX)) {
                // A unique name also starts others, such as `arelay_1_rows`.
                let digits = name[OWN_PREFIX.len()..].bytes().take_while(u8::is_ascii_digit).count();
                self.taken.extend([name.clone(), name[..OWN_PREFIX.len() + digits].to_owned()]);
            }
        });
    }
}
