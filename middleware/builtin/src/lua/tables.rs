//! What a script is told of the tables in a statement.

use arelay_arel::{Names, Node, Role, Statement, TableUse};
use mlua::{Lua, Value};

use super::value::Arel;

pub fn entry(lua: &Lua, table: &TableUse, names: &Names, statement: &Statement) -> mlua::Result<mlua::Table> {
    let (entry, relation) = (lua.create_table()?, table.relation.as_deref());
    let columns = || relation.iter().flat_map(|relation| &relation.columns).map(|column| column.name.as_str());
    entry.set("name", table.name.name.as_str())?;
    entry.set("schema", table.full_name().schema)?;
    entry.set("role", format!("{:?}", table.role).to_lowercase())?;
    entry.set("outermost", table.owner == statement.body().path())?;
    entry.set("first", names.first_table(statement).is_some_and(|first| first.id == table.id))?;
    entry.set("table", Arel::Table(table.table()))?;
    entry.set("path", table.path.to_string())?;
    entry.set("primary_key", relation.map(|relation| relation.primary_key.clone()).unwrap_or_default())?;
    entry.set("columns", columns().collect::<Vec<_>>())?;
    entry.set("has", lua.create_table_from(columns().map(|name| (name, true)))?)?;
    Ok(entry)
}

pub fn list(
    lua: &Lua,
    names: &Names,
    statement: &Statement,
    is_wanted: impl Fn(&TableUse) -> bool,
) -> mlua::Result<Value> {
    let list = lua.create_table()?;
    for table in names.tables.iter().filter(|table| table.role != Role::Create && is_wanted(table)) {
        list.push(entry(lua, table, names, statement)?)?;
    }
    Ok(Value::Table(list))
}

/// The table of a column in `statement`, or of a copy of one that the client wrote.
pub fn owner<'a>(column: &Node, names: &'a Names, statement: &Statement) -> Option<&'a TableUse> {
    let is_it = |path: &arelay_arel::Path| match column.location() {
        ..0 => *path == column.path(),
        place => statement.child_at_path(path).is_some_and(|other| other.location() == place),
    };
    let mut named = names.columns.iter().filter(|other| Some(other.name.as_str()) == column.name());
    names.table_of(named.find(|other| is_it(&other.path))?)
}
