//! `statement:writes()`: an object for each write, whose methods change the statement.

use arelay_arel::{
    Edits, Expr, Kind, Names, Select, Statement, Table, TableName, TableUse, WriteForm, WriteKind, WriteUse,
};
use arelay_chain::{Context, FollowUpWrites, Refusal, nearest};
use mlua::{IntoLua, Lua, Value};

use super::arguments::Arguments;
use super::tables;
use super::value::{Arel, fault};
use crate::policy::snippet::anchored;

pub const WORDS: [&str; 10] = [
    "set",
    "default",
    "rename",
    "drop",
    "gives",
    "condition",
    "where",
    "returning",
    "insert_for_each",
    "update_instead",
];

const FIELDS: [&str; 8] = ["kind", "form", "name", "schema", "table", "has", "columns", "primary_key"];

/// A text for each write that still names it after the statement has changed around it.
fn keys(writes: &[WriteUse], statement: &Statement) -> Vec<String> {
    let mut seen = std::collections::HashMap::new();
    let key = |write: &WriteUse| {
        let place = statement.child_at_path(&write.table().path).map(|table| table.location());
        // The actions of a MERGE keep their order, even where one becomes an update.
        let kind = (write.form() != WriteForm::Merge).then_some(write.kind());
        let own = format!("{place:?} {kind:?} {}", write.table().name);
        let earlier = seen.entry(own.clone()).and_modify(|count| *count += 1).or_insert(0);
        format!("{earlier} {own}")
    };
    writes.iter().map(key).collect()
}

/// The writes to the tables for which `is_wanted` holds, each as a table of fields. Its `key` is for [`find`].
pub fn list(
    lua: &Lua,
    names: &Names,
    statement: &Statement,
    is_wanted: impl Fn(&TableUse) -> bool,
) -> mlua::Result<Value> {
    let (list, writes) = (lua.create_table()?, names.writes(statement));
    for (write, key) in writes.iter().zip(keys(&writes, statement)).filter(|(write, _)| is_wanted(write.table())) {
        let entry = tables::entry(lua, write.table(), names, statement)?;
        entry.set("kind", format!("{:?}", write.kind()).to_lowercase())?;
        entry.set("form", format!("{:?}", write.form()).to_lowercase())?;
        entry.set("key", key)?;
        list.push(entry)?;
    }
    Ok(Value::Table(list))
}

pub fn find<'a>(names: &'a Names, statement: &'a Statement, key: &str) -> mlua::Result<WriteUse<'a>> {
    let mut writes = names.writes(statement);
    let place = keys(&writes, statement).iter().position(|own| own == key);
    place
        .map(|place| writes.swap_remove(place))
        .ok_or_else(|| fault("this write is no longer in the statement; call statement:writes() again"))
}

/// The answer, if the word only asks something.
pub fn property(lua: &Lua, write: &WriteUse, word: &str, arguments: &Arguments) -> mlua::Result<Option<Value>> {
    Ok(Some(match word {
        "gives" => write.columns().contains(&arguments.text(0)?.as_str()).into_lua(lua)?,
        "condition" => write.condition().map(Arel::Expr).into_lua(lua)?,
        _ => return Ok(None),
    }))
}

/// What a word that changes a write is to do. Its arguments have been read.
pub enum Change {
    Set(String, Expr),
    Default(String, Expr),
    Rename(String, String),
    Drop(String),
    Where(Expr),
    Returning(Vec<arelay_arel::Projection>),
    InsertForEach(TableName, Vec<(String, Expr)>),
    UpdateInstead(String, Expr),
}

impl Change {
    pub fn read(word: &str, arguments: &Arguments) -> mlua::Result<Self> {
        Ok(match word {
            "set" => Self::Set(arguments.text(0)?, arguments.expr(1)?),
            "default" => Self::Default(arguments.text(0)?, arguments.expr(1)?),
            "rename" => Self::Rename(arguments.text(0)?, arguments.text(1)?),
            "drop" => Self::Drop(arguments.text(0)?),
            "where" => Self::Where(arguments.condition()?),
            "returning" => {
                Self::Returning(arguments.list(0)?.into_iter().map(Arel::projection).collect::<mlua::Result<_>>()?)
            }
            "insert_for_each" => Self::InsertForEach(arguments.text(0)?.parse().map_err(fault)?, row(arguments)?),
            "update_instead" => Self::UpdateInstead(arguments.text(0)?, arguments.expr(1)?),
            _ => {
                return Err(fault(format!(
                    "a write has no \"{word}\"{}",
                    nearest(word, WORDS.into_iter().chain(FIELDS))
                )));
            }
        })
    }

    pub fn apply(
        self,
        write: &WriteUse,
        names: &Names,
        to: &mut Statement,
        context: &mut Context,
    ) -> Result<(), Refusal> {
        let (mut edits, schema) = (Edits::new(names), context.schema());
        let placed = |value: Expr| anchored(value, to, schema);
        match self {
            Self::Default(column, _)
                if write.form() == WriteForm::Copy && write.columns().contains(&column.as_str()) => {}
            Self::Default(column, value) if write.form() != WriteForm::Copy => {
                edits.set_default(write, &column, placed(value)?);
            }
            Self::Set(column, value) | Self::Default(column, value) => {
                context.set_column(&mut edits, write, &column, placed(value)?)?;
            }
            Self::Rename(old, new) => edits.rename_column(write, &old, &new),
            Self::Drop(column) => edits.drop_column(write, &column),
            Self::Where(condition) => edits.where_(write, condition),
            Self::Returning(projections) => {
                for projection in projections {
                    edits.returning(write, projection);
                }
            }
            Self::InsertForEach(table, row) => {
                let follow_up = insert_for_each(write, &table.into(), row, FollowUpWrites::new(&edits.unique_name()));
                follow_up.add_to(write, &mut edits, context)?;
            }
            Self::UpdateInstead(column, value) => edits.update_instead(write, &column, placed(value)?),
        }
        Ok(edits.apply(to)?)
    }
}

/// The second argument, as columns with their values, in the order of their names.
fn row(arguments: &Arguments) -> mlua::Result<Vec<(String, Expr)>> {
    let usage =
        || fault("insert_for_each takes a table's name and a row, as in (\"log\", { post_id = write.table.id })");
    let mut row = Vec::new();
    for pair in arguments.optional(1).and_then(Value::as_table).ok_or_else(usage)?.pairs::<Value, Value>() {
        let (column, value) = pair?;
        if !column.is_string() || row.len() >= MOST_COLUMNS {
            return Err(usage());
        }
        row.push((column.to_string()?, Arel::of(&value)?.expr()?));
    }
    row.sort_by(|(left, _), (right, _)| left.cmp(right));
    if row.is_empty() { Err(usage()) } else { Ok(row) }
}

/// Each may be a copy of one large value, which no limit has counted again.
const MOST_COLUMNS: usize = 100;

fn insert_for_each(
    write: &WriteUse,
    table: &Table,
    row: Vec<(String, Expr)>,
    mut follow_up: FollowUpWrites,
) -> FollowUpWrites {
    let (columns, values): (Vec<_>, Vec<_>) = row.into_iter().unzip();
    let mut rows = Select::new().from(follow_up.rows());
    for value in values {
        // A constant stays in the INSERT, which gives it its column's type.
        let reads_row = value.query().kind(Kind::Attribute).exists();
        rows = rows.also(if reads_row { follow_up.column(value) } else { value });
    }
    if write.statement().conflict().is_some_and(|conflict| conflict.updates()) {
        // An upsert locks the row that it updates, and the new version keeps that mark.
        let is_new = follow_up.column(write.table().table().col("xmax").eq(0));
        rows = rows.where_(if write.kind() == WriteKind::Insert { is_new } else { !is_new });
    }
    follow_up.then(table.insert(columns.iter().map(String::as_str)).select(rows));
    follow_up
}
