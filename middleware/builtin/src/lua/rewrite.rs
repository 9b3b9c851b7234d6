//! `rewrite(statement, context)`: the two objects, which change the client's statement in place.

use std::cell::{Cell, RefCell};
use std::sync::Arc;

use arelay_arel::{Edits, Names, Path, Role, Statement, TableName};
use arelay_chain::{Context, Refusal};
use mlua::{Function, IntoLua, Lua, Value, Variadic};

use super::sandbox::{Meter, Sandbox};
use super::value::{Arel, fault, text};
use super::words;

const CONTEXT_WORDS: [&str; 9] =
    ["get", "set", "require", "value", "hide_column", "hint", "explain", "skip_execution", "raise"];

/// Joins the objects' methods to two functions that take a method's name.
const OBJECTS: &str = r#"
local on_statement, on_context, is_word = ...
local statement, context = {}, {}
setmetatable(statement, { __index = function(_, name)
  return function(_, ...)
    local result, changed = on_statement(name, ...)
    if changed then return statement end
    return result
  end
end })
setmetatable(context, {
  __index = function(_, name)
    if not is_word(name) then return on_context("get", name) end
    return function(_, ...) return on_context(name, ...) end
  end,
  __newindex = function(_, name, value) on_context("set", name, value or "") end,
})
return statement, context
"#;

struct Call<'a, 'b> {
    statement: RefCell<Arc<Statement>>,
    context: RefCell<&'a mut Context<'b>>,
    executes: Cell<bool>,
}

/// Runs the script's `rewrite`, and says whether its other functions should run for this statement.
pub fn run(sandbox: &Sandbox, statement: &mut Statement, context: &mut Context) -> Result<bool, Refusal> {
    let call = Call {
        statement: RefCell::new(Arc::new(statement.clone())),
        context: RefCell::new(context),
        executes: Cell::new(true),
    };
    let Some(rewrite) = sandbox.function("rewrite") else { return Ok(true) };
    sandbox.run(|lua| {
        lua.scope(|scope| {
            let on_statement = scope.create_function(|lua, (name, rest): (String, Variadic<Value>)| {
                call.statement_word(lua, &name, &rest)
            })?;
            let on_context = scope
                .create_function(|lua, (name, rest): (String, Variadic<Value>)| call.context_word(lua, &name, &rest))?;
            let is_word = lua.create_function(|_, name: String| Ok(CONTEXT_WORDS.contains(&name.as_str())))?;
            let objects: (Value, Value) =
                lua.load(OBJECTS).set_name("=objects").call((on_statement, on_context, is_word))?;
            match rewrite.call(objects)? {
                returned @ Value::UserData(_) => {
                    call.statement_word(lua, "replace", &["".into_lua(lua)?, returned]).map(drop)
                }
                _ => Ok(()),
            }
        })
    })?;
    *statement = Arc::unwrap_or_clone(call.statement.into_inner());
    Ok(call.executes.get())
}

fn path_of(arguments: &[Value]) -> mlua::Result<Path> {
    match arguments.first().filter(|first| first.is_userdata()).map(Arel::of).transpose()? {
        Some(Arel::Node(_, path)) => Ok(path),
        _ => text(arguments, 0)?.parse().map_err(fault),
    }
}

impl Call<'_, '_> {
    /// A result, or true as the second value if the statement itself is the result.
    fn statement_word(&self, lua: &Lua, name: &str, arguments: &[Value]) -> mlua::Result<(Value, bool)> {
        let current = self.statement.borrow().clone();
        let fragment = || Arel::of(arguments.get(1).unwrap_or(&Value::Nil))?.fragment();
        let changed = match name {
            "replace" => current.replace(&path_of(arguments)?, fragment()?).map_err(fault)?,
            "add" => current.add(&path_of(arguments)?, fragment()?).map_err(fault)?,
            "remove" => current.remove(&path_of(arguments)?).map_err(fault)?,
            "restrict" => self.restricted(lua, &current, arguments)?,
            "tables" => return Ok((self.tables(lua, &current)?, false)),
            "is_select" => return Ok((Value::Boolean(current.outermost_select().is_some()), false)),
            _ => {
                let select = current.outermost_select().cloned();
                if let Some(answer) = words::select_question(lua, &select.clone().unwrap_or_default(), name)? {
                    return Ok((answer, false));
                }
                let is_select = select.is_some();
                let Some(select) = words::select_word(select.unwrap_or_default(), name, arguments)? else {
                    return Ok((words::call(lua, Arel::Node(current, Path::root()), name, arguments)?, false));
                };
                if !is_select {
                    return Ok((Value::Nil, true));
                }
                let mut changed = Statement::clone(&current);
                changed.change_select(|_| select).map_err(fault)?;
                changed
            }
        };
        // Nodes that the script holds keep older versions alive, so each one counts until it is collected.
        Arel::Statement(Arc::new(changed.clone())).into_lua(lua)?;
        self.statement.replace(Arc::new(changed));
        Ok((Value::Nil, true))
    }

    fn names(&self, lua: &Lua, statement: &Statement) -> mlua::Result<Names> {
        let meter = Meter::of(lua)?;
        self.context.borrow().tables(statement).map_err(|refusal| meter.stop(refusal))
    }

    /// `statement:restrict("posts", function(posts) return condition end)`.
    fn restricted(&self, lua: &Lua, current: &Statement, arguments: &[Value]) -> mlua::Result<Statement> {
        let (name, names): (TableName, _) = (text(arguments, 0)?.parse().map_err(fault)?, self.names(lua, current)?);
        let condition: &Function = arguments
            .get(1)
            .and_then(Value::as_function)
            .ok_or_else(|| fault("restrict takes a table's name and a function"))?;
        let (mut edits, mut changed, mut failure) = (Edits::new(&names), current.clone(), Ok(()));
        let schema = self.context.borrow().schema();
        for table in names
            .tables
            .iter()
            .filter(|table| !table.in_definition && crate::column_name::is_named(table, &name, schema))
        {
            let mut predicate = |rows: &arelay_arel::Table| {
                let given = condition.call(Arel::Table(rows.clone())).and_then(|value| Arel::of(&value)?.expr());
                given.map_err(|error| failure = Err(error)).unwrap_or_else(|()| false.into())
            };
            edits.restrict(table, &mut predicate);
            edits.restrict_upsert(table, predicate);
        }
        failure?;
        edits.apply(&mut changed).map_err(fault)?;
        Ok(changed)
    }

    fn tables(&self, lua: &Lua, current: &Statement) -> mlua::Result<Value> {
        let (list, body) = (lua.create_table()?, current.body().path());
        for table in self.names(lua, current)?.tables.iter().filter(|table| table.role != Role::Create) {
            let (entry, relation) = (lua.create_table()?, table.relation.as_deref());
            entry.set("name", table.name.name.as_str()).and(entry.set("schema", table.full_name().schema))?;
            entry
                .set("role", format!("{:?}", table.role).to_lowercase())
                .and(entry.set("outermost", table.owner == body))?;
            entry.set("table", Arel::Table(table.table())).and(entry.set("path", table.path.to_string()))?;
            entry.set("primary_key", relation.map(|relation| relation.primary_key.clone()).unwrap_or_default())?;
            entry.set(
                "columns",
                relation
                    .iter()
                    .flat_map(|relation| &relation.columns)
                    .map(|column| column.name.as_str())
                    .collect::<Vec<_>>(),
            )?;
            list.push(entry)?;
        }
        Ok(Value::Table(list))
    }

    fn context_word(&self, lua: &Lua, name: &str, arguments: &[Value]) -> mlua::Result<Value> {
        let (mut context, first) = (self.context.borrow_mut(), text(arguments, 0));
        match name {
            "get" => return context.get(&first?).into_lua(lua),
            "require" => return Arel::Expr(context.require(&first?)).into_lua(lua),
            "value" => return Arel::Expr(context.value(&first?)).into_lua(lua),
            "raise" => return Arel::Expr(context.raise(Refusal::denied(first?))).into_lua(lua),
            "set" => context
                .set(&first?, &arguments.get(1).map(Value::to_string).transpose()?.unwrap_or_default())
                .map_err(fault)?,
            "hide_column" => context.hide_column(&first?),
            "hint" => context.add_hint(&first?),
            "explain" => context.explain(first?),
            _ => self.executes.set(false),
        }
        // What the context keeps is outside Lua's heap too.
        Meter::of(lua)?.hold(
            lua,
            1 + arguments.iter().filter_map(Value::as_string).map(|text| text.as_bytes().len() / 100).sum::<usize>(),
        )?;
        Ok(Value::Nil)
    }
}
