//! The writes of a statement, whatever form they take.

use pg_query::protobuf as pg;

use super::{Names, Role, TableUse};
use crate::tree::{self, words};
use crate::{Clause, Expr, Node, Statement};

/// What a write does to a row.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WriteKind {
    Insert,
    Update,
    Delete,
}

/// The kind of statement that a write is a part of.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum WriteForm {
    /// An INSERT, an UPDATE or a DELETE.
    Plain,
    /// An INSERT with `ON CONFLICT`. With `DO UPDATE` it is two writes.
    Upsert,
    /// Each action of a MERGE is a write.
    Merge,
    Copy,
    Truncate,
}

/// One write to a table. [`crate::Edits::set`] and the words beside it change one.
///
/// ```
/// use arelay_arel::{Edits, Expr, Names, Statement, UnknownSchema, WriteKind};
///
/// let mut statement = Statement::parse("INSERT INTO posts (id) VALUES (1) ON CONFLICT (id) DO UPDATE SET score = 0")?;
/// let names = Names::of_tables(&statement, &UnknownSchema);
/// let mut edits = Edits::new(&names);
/// for write in names.writes(&statement).iter().filter(|write| write.kind() == WriteKind::Update) {
///     edits.set(write, "updated_at", Expr::sql("now()")?);
/// }
/// edits.apply(&mut statement)?;
/// assert!(statement.to_sql()?.ends_with("DO UPDATE SET score = 0, updated_at = now()"));
/// # Ok::<(), arelay_arel::Error>(())
/// ```
#[derive(Clone)]
pub struct WriteUse<'a> {
    table: &'a TableUse,
    statement: Node<'a>,
    kind: WriteKind,
    form: WriteForm,
    /// Its place among the clauses of a MERGE.
    pub(crate) clause: Option<usize>,
}

impl Names {
    /// All writes that the statement makes as it runs, those in CTEs too.
    pub fn writes<'a>(&'a self, statement: &'a Statement) -> Vec<WriteUse<'a>> {
        self.tables.iter().flat_map(|table| table.writes(statement)).collect()
    }
}

impl TableUse {
    /// The writes to this use of the table.
    pub fn writes<'a>(&'a self, statement: &'a Statement) -> Vec<WriteUse<'a>> {
        if !self.role.writes() || self.in_definition {
            return Vec::new();
        }
        let Some(node) = statement.child_at_path(&self.owner) else { return Vec::new() };
        let write = |kind, form| WriteUse { table: self, statement: node.clone(), kind, form, clause: None };
        match self.role {
            Role::Insert => match node.conflict() {
                None => vec![write(WriteKind::Insert, WriteForm::Plain)],
                Some(conflict) if conflict.updates() => {
                    vec![write(WriteKind::Insert, WriteForm::Upsert), write(WriteKind::Update, WriteForm::Upsert)]
                }
                Some(_) => vec![write(WriteKind::Insert, WriteForm::Upsert)],
            },
            Role::Update => vec![write(WriteKind::Update, WriteForm::Plain)],
            Role::Delete => vec![write(WriteKind::Delete, WriteForm::Plain)],
            Role::CopyFrom => vec![write(WriteKind::Insert, WriteForm::Copy)],
            Role::Truncate => vec![write(WriteKind::Delete, WriteForm::Truncate)],
            _ => {
                let action = |(place, clause): (usize, &pg::MergeWhenClause)| {
                    let kind = match clause.command_type() {
                        pg::CmdType::CmdInsert => WriteKind::Insert,
                        pg::CmdType::CmdUpdate => WriteKind::Update,
                        pg::CmdType::CmdDelete => WriteKind::Delete,
                        _ => return None,
                    };
                    Some(WriteUse { clause: Some(place), ..write(kind, WriteForm::Merge) })
                };
                merge_clauses(&node).enumerate().filter_map(action).collect()
            }
        }
    }
}

fn merge_clauses<'a>(statement: &Node<'a>) -> impl Iterator<Item = &'a pg::MergeWhenClause> + use<'a> {
    let merge = statement.tree().get::<pg::MergeStmt>();
    merge.into_iter().flat_map(|merge| tree::all(&merge.merge_when_clauses))
}

impl<'a> WriteUse<'a> {
    pub fn table(&self) -> &'a TableUse {
        self.table
    }

    pub fn kind(&self) -> WriteKind {
        self.kind
    }

    pub fn form(&self) -> WriteForm {
        self.form
    }

    /// The INSERT, UPDATE, DELETE, MERGE, COPY or TRUNCATE that it is, or is a part of.
    pub fn statement(&self) -> &Node<'a> {
        &self.statement
    }

    /// Whether it is an UPDATE that stands for an INSERT. See [`crate::Insert::to_update`].
    pub fn renews_rows(&self) -> bool {
        self.table.is_renewed
    }

    fn merge_clause(&self) -> Option<&'a pg::MergeWhenClause> {
        merge_clauses(&self.statement).nth(self.clause?)
    }

    /// The columns that it names in its column list or SET list.
    pub fn listed_columns(&self) -> Vec<&'a str> {
        let tree = self.statement.tree();
        if let Some(copy) = tree.get::<pg::CopyStmt>() {
            return words(&copy.attlist).collect();
        }
        let list = match (tree.get::<pg::InsertStmt>(), tree.get::<pg::UpdateStmt>()) {
            (Some(insert), _) if self.kind == WriteKind::Insert => Some(&insert.cols),
            (Some(insert), _) => insert.on_conflict_clause.as_ref().map(|conflict| &conflict.target_list),
            (_, Some(update)) => Some(&update.target_list),
            _ => self.merge_clause().map(|clause| &clause.target_list),
        };
        list.into_iter().flat_map(|list| tree::all::<pg::ResTarget>(list)).map(|item| item.name.as_str()).collect()
    }

    /// The columns that it gives a value or `DEFAULT`, by name or by their place.
    pub fn columns(&self) -> Vec<&'a str> {
        let listed = self.listed_columns();
        if !listed.is_empty() || self.kind != WriteKind::Insert {
            return listed;
        }
        let all = self.table.relation.iter().flat_map(|relation| &relation.columns);
        if self.form == WriteForm::Copy {
            return all.filter(|column| !column.generated).map(|column| column.name.as_str()).collect();
        }
        let width = self.merge_clause().map(|clause| clause.values.len()).or(self.table.source_width);
        all.take(width.unwrap_or(usize::MAX)).map(|column| column.name.as_str()).collect()
    }

    /// What chooses its rows: its WHERE, or for an action of MERGE its own condition, after the ON that it must meet.
    pub fn condition(&self) -> Option<Expr> {
        let slot = |slot: &Option<Box<pg::Node>>| Expr::from_slot(slot.clone());
        let tree = self.statement.tree();
        if let (Some(merge), Some(clause)) = (tree.get::<pg::MergeStmt>(), self.merge_clause()) {
            let is_matched = clause.match_kind() == pg::MergeMatchKind::MergeWhenMatched;
            let joined = if is_matched { slot(&merge.join_condition) } else { None };
            return joined.into_iter().chain(slot(&clause.condition)).reduce(Expr::and);
        }
        match (self.form, self.kind) {
            (WriteForm::Upsert, WriteKind::Update) => slot(&self.statement.conflict()?.0.where_clause),
            _ => self.statement.clause(Clause::Where).map(|condition| Expr::wrap(condition.tree().to_node())),
        }
    }
}
