//! Makes a plain write report its rows, in hidden columns.

use std::sync::Arc;

use arelay_arel::{
    Clause, Delete, Expr, Insert, Kind, Node, Projection, Relation, RelationKind, Role, Schema, Select, Statement,
    Table, TableUse, Update,
};
use arelay_chain::{Context, Refusal, Row};

use super::index::Index;
use super::{Session, record};

#[derive(Clone, Copy, PartialEq)]
pub enum Verb {
    Insert,
    Upsert,
    Update,
    Delete,
}

/// A write whose RETURNING ends with the new value of each of `columns`; then, if those can change, the old
/// ones and whether they are certain; and then perhaps the whole row.
pub struct Keyed {
    pub indexes: Vec<Arc<Index>>,
    pub verb: Verb,
    /// The places of the columns that it may change in a row.
    pub assigned: Arc<[usize]>,
    columns: Vec<String>,
    has_old: bool,
    record: Option<Expr>,
}

/// The hidden columns of one row.
pub struct Hidden<'a> {
    pub new: &'a [Option<Vec<u8>>],
    pub old: &'a [Option<Vec<u8>>],
    pub record: Option<&'a [u8]>,
}

/// No more rows than this fit the limit on a statement's size below.
const MOST_INSERTED: usize = 2500;

/// A partition or a child table can have triggers of its own.
pub fn fires_triggers(relation: &Arc<Relation>, schema: &dyn Schema) -> bool {
    relation.has_triggers
        || schema.reachable(relation, |parent| parent.children.clone()).iter().any(|child| child.has_triggers)
}

/// Whether a write names its rows one by one. Only then is it cheap to have them sent back whole.
fn names_its_rows(statement: &Statement, relation: &Relation) -> bool {
    let root = statement.root();
    let conditions = root.clause(Clause::Where).map(|condition| condition.conjuncts()).unwrap_or_default();
    let sides: Vec<_> =
        conditions.iter().filter_map(Node::equality).flat_map(|(_, left, right)| [left, right]).collect();
    let is_given = |key: &String| sides.iter().any(|side| side.kind() == Kind::Attribute && side.name() == Some(key));
    let reads = statement.query().kind(Kind::Table).all().len() > 1;
    let named = match root.kind() {
        Kind::Insert if root.clause(Clause::Source).is_none() => true,
        Kind::Insert => root.lists_more_rows_than(0) && !root.lists_more_rows_than(MOST_INSERTED),
        _ => !reads && relation.primary_key.iter().all(is_given),
    };
    named && root.size() < 5000
}

impl Keyed {
    pub fn new(
        indexes: Vec<Arc<Index>>,
        table: &TableUse,
        statement: &Statement,
        session: &Session,
        schema: &dyn Schema,
    ) -> Option<Self> {
        let (relation, assigned) = (table.relation.as_ref()?, statement.assigned_columns(&table.owner));
        let mut columns: Vec<_> =
            indexes.iter().flat_map(|index| &index.columns).map(|column| column.name.clone()).collect();
        columns.sort();
        columns.dedup();
        let fires_triggers = fires_triggers(relation, schema);
        let may_change = |name: &String| {
            let indirectly = !assigned.is_empty()
                && (fires_triggers || relation.column(name).is_some_and(|column| column.generated));
            indirectly || assigned.contains(&name.as_str())
        };
        let has_old = columns.iter().any(may_change);
        // The old row is found by its primary key, and a partitioned table shows no system columns to a write.
        let findable = !relation.primary_key.iter().any(|key| assigned.contains(&key.as_str()))
            && relation.kind == RelationKind::Table;
        let verb = match table.role {
            _ if has_old && !findable => return None,
            Role::Insert if assigned.is_empty() => Verb::Insert,
            Role::Insert => Verb::Upsert,
            Role::Update => Verb::Update,
            Role::Delete => Verb::Delete,
            _ => return None,
        };
        // A trigger may change the row again after RETURNING has seen it.
        let is_whole = session.is_utf8
            && !relation.has_triggers
            && relation.children.is_empty()
            && names_its_rows(statement, relation);
        let record =
            is_whole.then(|| record::expression(&table.table(), relation, &schema.details(relation))).flatten();
        let places = relation.columns.iter().enumerate().filter(|(_, column)| may_change(&column.name));
        Some(Self { indexes, verb, assigned: places.map(|(place, _)| place).collect(), columns, has_old, record })
    }

    pub fn add_returning(
        &self,
        table: &TableUse,
        statement: &mut Statement,
        context: &mut Context,
    ) -> Result<(), Refusal> {
        let (new, old) = (table.table(), Table::from(table.full_name()).alias_as("arelay_old"));
        let as_text = |name: &String| Expr::column(name).cast("text");
        let mut values: Vec<_> =
            self.columns.iter().map(|name| record::over_row(&new, [name], as_text(name))).collect();
        if self.has_old {
            // A subquery sees the row as it was when the statement began. That is the version which was
            // replaced only if this transaction ended it: another writer may have come between.
            let key: Vec<_> = table.relation.iter().flat_map(|relation| &relation.primary_key).collect();
            let is_same = |name: &&String| Expr::column(name).eq(record::over_row(&new, [*name], Expr::column(name)));
            let before = |value: Expr| {
                let query = Select::new().project([value]).where_(Expr::all_of(key.iter().map(is_same)));
                record::over_columns((&old).into(), &self.columns, query.take(1))
            };
            values.extend(self.columns.iter().map(|name| before(as_text(name))));
            let replaced = before(old.col("xmax").eq(new.col("xmin")));
            values.push(
                if table.role == Role::Insert { replaced.or(new.col("xmax").eq("0")) } else { replaced }.cast("text"),
            );
        }
        values.extend(self.record.clone());
        if !statement.root().has_returning() {
            context.hide_rows();
        }
        let hidden = |(index, value): (usize, Expr)| {
            let name = format!("arelay_cache_{index}");
            context.hide_column(&name);
            value.alias(&name)
        };
        let hidden: Vec<Projection> = values.into_iter().enumerate().map(hidden).collect();
        context.explain("keeps the entries of its rows current");
        Ok(match table.role {
            Role::Insert => statement.change(&table.owner, |write: Insert| write.returning(hidden)),
            Role::Update => statement.change(&table.owner, |write: Update| write.returning(hidden)),
            _ => statement.change(&table.owner, |write: Delete| write.returning(hidden)),
        }?)
    }

    /// None if the old values are not certain.
    pub fn hidden<'a>(&self, row: &'a Row) -> Option<Hidden<'a>> {
        let (mut rest, count) = (row.as_slice(), self.columns.len());
        let record = if self.record.is_some() { rest.split_off_last()?.as_deref() } else { None };
        if self.has_old && rest.split_off_last()?.as_deref() != Some(b"true") {
            return None;
        }
        let old = rest.split_off(rest.len().checked_sub(count)?..)?;
        let new = if self.has_old { rest.get(rest.len().checked_sub(count)?..)? } else { old };
        Some(Hidden { new, old, record })
    }

    /// An index's part of [`Hidden::new`] or [`Hidden::old`]. No equality finds a null, and no reader uses a long key.
    pub fn key_values(&self, index: &Index, values: &[Option<Vec<u8>>]) -> Option<Vec<String>> {
        let value = |name: &String| values.get(self.columns.iter().position(|column| column == name)?)?.as_deref();
        let short = index.columns.iter().map(|column| value(&column.name).filter(|value| value.len() <= 1024));
        short.map(|value| Some(String::from_utf8_lossy(value?).into_owned())).collect()
    }
}
