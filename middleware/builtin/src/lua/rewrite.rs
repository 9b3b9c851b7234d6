//! `rewrite(statement, context)`: the two objects, which change the client's statement in place.

use std::cell::{Cell, RefCell};
use std::sync::Arc;

use arelay_arel::{
    Clause, Edits, Expr, Fragment, Kind, Names, Node, Path, Schema, Statement, Table, TableName, TableUse,
};
use arelay_chain::{Context, Refusal, is_near};
use mlua::{Function, IntoLua, Lua, Value, Variadic};

use super::arguments::{Arguments, expect_no_result};
use super::sandbox::{Meter, Sandbox};
use super::value::{Arel, fault, spread};
use super::writes::{self, Change};
use super::{tables, words};
use crate::policy::column_name::is_named;
use crate::policy::current_row;

const CONTEXT_WORDS: [&str; 9] =
    ["get", "set", "require", "value", "hide_column", "hint", "explain", "skip_execution", "raise"];

/// Joins the objects' methods to the functions that take a method's name.
const OBJECTS: &str = r#"
local on_statement, on_context, on_write, is_word, write_words = ...
local statement, context = {}, {}
local function check(own, given, object, name)
  if not rawequal(own, given) then
    error(name .. " is a method: call it with a colon, as in " .. object .. ":" .. name .. "(...)", 3)
  end
end
local a_write = { __index = function(write, name)
  if name == "schema" then return nil end
  -- A field that is misspelt must not pass for a true value.
  if not write_words[name] then on_write(write.key, tostring(name)) end
  return function(own, ...)
    check(write, own, "write", name)
    local result, changed = on_write(write.key, name, ...)
    if changed then return write end
    return result
  end
end }
setmetatable(statement, { __index = function(_, name)
  return function(own, ...)
    check(statement, own, "statement", name)
    local result, changed = on_statement(name, ...)
    if changed then return statement end
    if name == "writes" then
      for _, write in ipairs(result) do setmetatable(write, a_write) end
    end
    return result
  end
end })
setmetatable(context, {
  __index = function(_, name)
    if not is_word(name) then return on_context("get", name) end
    return function(own, ...)
      check(context, own, "context", name)
      return on_context(name, ...)
    end
  end,
  __newindex = function(_, name, value) on_context("set", name, value or "") end,
})
return statement, context
"#;

struct Call<'a, 'b> {
    statement: RefCell<Arc<Statement>>,
    context: RefCell<&'a mut Context<'b>>,
    executes: Cell<bool>,
    /// The columns of the statement with this revision.
    resolved: RefCell<Option<(u64, Names)>>,
}

/// Runs the script's `rewrite`, and says whether its other functions should run for this statement.
pub fn run(sandbox: &Sandbox, statement: &mut Statement, context: &mut Context) -> Result<bool, Refusal> {
    let call = Call {
        statement: RefCell::new(Arc::new(statement.clone())),
        context: RefCell::new(context),
        executes: Cell::new(true),
        resolved: RefCell::default(),
    };
    let Some(rewrite) = sandbox.function("rewrite") else { return Ok(true) };
    sandbox.run(|lua| {
        lua.scope(|scope| {
            let on_statement = scope.create_function(|lua, (name, rest): (String, Variadic<Value>)| {
                Arguments::use_all(lua, &name, &rest, |arguments| call.statement_word(lua, &name, arguments))
            })?;
            let on_context = scope.create_function(|lua, (name, rest): (String, Variadic<Value>)| {
                Arguments::use_all(lua, &name, &rest, |arguments| call.context_word(lua, &name, arguments))
            })?;
            let on_write = scope.create_function(|lua, (key, name, rest): (String, String, Variadic<Value>)| {
                Arguments::use_all(lua, &name, &rest, |arguments| call.write_word(lua, &key, &name, arguments))
            })?;
            let table_of = scope.create_function(|lua, column: Value| call.table_of(lua, &Arel::of(&column)?))?;
            lua.set_named_registry_value(TABLE_OF, table_of)?;
            let value_of = scope.create_function(|_, slot: usize| Ok(call.context.borrow_mut().value_in(slot)))?;
            lua.set_named_registry_value(VALUE_OF, value_of)?;
            let is_word = lua.create_function(|_, name: String| Ok(CONTEXT_WORDS.contains(&name.as_str())))?;
            let write_words = lua.create_table_from(writes::WORDS.map(|word| (word, true)))?;
            let (own, context): (Value, Value) = lua.load(OBJECTS).set_name("=objects").call((
                on_statement,
                on_context,
                on_write,
                is_word,
                write_words,
            ))?;
            let results: Variadic<Value> = rewrite.call((&own, context))?;
            let instead = "change the statement, return one from arel.parse, or call refuse";
            let Some((returned @ Value::UserData(_), rest)) = results.split_first() else {
                return expect_no_result("rewrite", &results, &own, instead);
            };
            expect_no_result("rewrite", rest, &Value::Nil, "return one statement")?;
            let values = ["".into_lua(lua)?, returned.clone()];
            Arguments::use_all(lua, "replace", &values, |arguments| call.statement_word(lua, "replace", arguments))
                .map(drop)
        })
    })?;
    *statement = Arc::unwrap_or_clone(call.statement.into_inner());
    Ok(call.executes.get())
}

/// Where `rewrite` keeps the function that gives a context value by its slot.
const VALUE_OF: &str = "value_of";

/// Where it keeps the function that gives a column's table.
const TABLE_OF: &str = "table_of";

/// `column:table()`.
pub fn table_of(lua: &Lua, column: &Arel) -> mlua::Result<Value> {
    let find = lua.named_registry_value::<Option<Function>>(TABLE_OF)?;
    find.ok_or_else(|| fault("a column has a table only inside rewrite"))?.call(column.clone())
}

/// A copy of a node with the context's values in it, so that text which a script makes of it has those.
pub fn with_values(lua: &Lua, node: &Node) -> mlua::Result<Fragment> {
    let (value_of, mut failure) = (lua.named_registry_value::<Option<Function>>(VALUE_OF)?, Ok(()));
    let filled = node
        .to_fragment()
        .fill_holes(|slot| value_of.as_ref()?.call(slot).map_err(|error| failure = Err(error)).ok().flatten());
    failure.map(|()| filled)
}

/// What the functions that `restrict` was given return for a table. All of it must hold.
fn condition_on(rows: &Table, functions: &[&Function]) -> mlua::Result<Expr> {
    let mut conditions = Vec::new();
    for function in functions {
        let results: Variadic<Value> = function.call(Arel::Table(rows.clone()))?;
        let returned = spread(&results)?;
        if returned.is_empty() {
            return Err(fault("the function that restrict was given returned no condition"));
        }
        conditions.extend(returned.into_iter().map(Arel::expr).collect::<mlua::Result<Vec<_>>>()?);
    }
    Ok(Expr::all_of(conditions))
}

/// A name that is misspelt would leave its table open.
fn check_spelling(name: &TableName, names: &Names, schema: &dyn Schema) -> Result<(), Refusal> {
    let near = names
        .tables
        .iter()
        .find(|table| table.is_used() && table.name.name != name.name && is_near(&table.name.name, &name.name));
    match near {
        Some(table) if !schema.is_unknown() && schema.table(name).is_none() => {
            Err(Refusal::denied(format!("there is no table {name}; did you mean \"{}\"?", table.name.name)))
        }
        _ => Ok(()),
    }
}

fn path_of(arguments: &Arguments) -> mlua::Result<Path> {
    match arguments.optional(0).filter(|first| first.is_userdata()).map(Arel::of).transpose()? {
        Some(Arel::Node(_, path)) => Ok(path),
        _ => arguments.text(0)?.parse().map_err(fault),
    }
}

impl Call<'_, '_> {
    /// A result, or true as the second value if the statement itself is the result.
    fn statement_word(&self, lua: &Lua, name: &str, arguments: &Arguments) -> mlua::Result<(Value, bool)> {
        let current = self.statement.borrow().clone();
        let fragment = || arguments.value(1)?.fragment();
        let changed = match name {
            "replace" => current.replace(&path_of(arguments)?, fragment()?).map_err(fault)?,
            "add" => current.add(&path_of(arguments)?, fragment()?).map_err(fault)?,
            "remove" => current.remove(&path_of(arguments)?).map_err(fault)?,
            "restrict" => self.restricted(lua, &current, arguments)?,
            "tables" => return Ok((self.tables(lua, &current, arguments)?, false)),
            "writes" => return Ok((self.writes(lua, &current, arguments)?, false)),
            "hide_rows" => {
                self.context.borrow_mut().hide_rows();
                return Ok((Value::Nil, true));
            }
            "is_summary" => return Ok((Value::Boolean(current.is_summary(self.context.borrow().schema())), false)),
            "condition" if matches!(current.body().kind(), Kind::Update | Kind::Delete) => {
                let condition = current.body().clause(Clause::Where).and_then(|condition| condition.to_expr());
                return Ok((condition.map(Arel::Expr).into_lua(lua)?, false));
            }
            "is_select" => return Ok((Value::Boolean(current.outermost_select().is_some()), false)),
            _ => {
                let select = current.outermost_select().cloned();
                if let Some(answer) = words::select_property(lua, &select.clone().unwrap_or_default(), name)? {
                    return Ok((answer, false));
                }
                let is_select = select.is_some();
                // Without a query the word changes nothing, and its arguments are still checked.
                let stand_in = || Table::new("t").select().join(Table::new("u"));
                let Some(select) = words::select_word(select.unwrap_or_else(stand_in), name, arguments)? else {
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
        self.replace(lua, changed)
    }

    fn replace(&self, lua: &Lua, changed: Statement) -> mlua::Result<(Value, bool)> {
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
    fn restricted(&self, lua: &Lua, current: &Statement, arguments: &Arguments) -> mlua::Result<Statement> {
        let (name, names): (TableName, _) = (arguments.text(0)?.parse().map_err(fault)?, self.names(lua, current)?);
        let functions: Option<Vec<_>> = arguments.rest(1).iter().map(Value::as_function).collect();
        let functions = functions
            .filter(|all| !all.is_empty())
            .ok_or_else(|| fault("restrict takes a table's name and a function"))?;
        let (mut edits, mut changed, mut failure) = (Edits::new(&names), current.clone(), Ok(()));
        let (schema, meter) = (self.context.borrow().schema(), Meter::of(lua)?);
        check_spelling(&name, &names, schema).map_err(|refusal| meter.stop(refusal))?;
        for table in names.tables.iter().filter(|table| !table.in_definition && is_named(table, &name, schema)) {
            let mut predicate = |rows: &Table| {
                condition_on(rows, &functions).map_err(|error| failure = Err(error)).unwrap_or_else(|()| false.into())
            };
            if current_row::is_positioned(table, current) {
                let passes = predicate(&table.table());
                current_row::check(table, passes, current, &mut edits, &mut self.context.borrow_mut())
                    .map_err(|refusal| meter.stop(refusal))?;
                continue;
            }
            edits.restrict(table, &mut predicate);
            edits.restrict_upsert(table, predicate);
        }
        failure?;
        edits.apply(&mut changed).map_err(fault)?;
        Ok(changed)
    }

    /// A test for the table that the first argument names. Without one, all pass.
    fn chosen(&self, lua: &Lua, names: &Names, arguments: &Arguments) -> mlua::Result<impl Fn(&TableUse) -> bool> {
        let (schema, meter) = (self.context.borrow().schema(), Meter::of(lua)?);
        let mut wanted = None;
        if !arguments.is_empty() {
            let name: TableName = arguments.text(0)?.parse().map_err(fault)?;
            check_spelling(&name, names, schema).map_err(|refusal| meter.stop(refusal))?;
            wanted = Some(name);
        }
        Ok(move |table: &TableUse| wanted.as_ref().is_none_or(|name| is_named(table, name, schema)))
    }

    fn tables(&self, lua: &Lua, current: &Statement, arguments: &Arguments) -> mlua::Result<Value> {
        let names = self.names(lua, current)?;
        tables::list(lua, &names, current, self.chosen(lua, &names, arguments)?)
    }

    fn writes(&self, lua: &Lua, current: &Statement, arguments: &Arguments) -> mlua::Result<Value> {
        let names = self.names(lua, current)?;
        writes::list(lua, &names, current, self.chosen(lua, &names, arguments)?)
    }

    /// As [`Call::statement_word`], for the write with this key.
    fn write_word(&self, lua: &Lua, key: &str, name: &str, arguments: &Arguments) -> mlua::Result<(Value, bool)> {
        let current = self.statement.borrow().clone();
        let names = self.names(lua, &current)?;
        let write = writes::find(&names, &current, key)?;
        if let Some(answer) = writes::property(lua, &write, name, arguments)? {
            return Ok((answer, false));
        }
        let (change, mut changed) = (Change::read(name, arguments)?, Statement::clone(&current));
        let applied = change.apply(&write, &names, &mut changed, &mut self.context.borrow_mut());
        applied.or_else(|refusal| Err(Meter::of(lua)?.stop(refusal)))?;
        self.replace(lua, changed)
    }

    /// The entry of the table that a column belongs to.
    fn table_of(&self, lua: &Lua, column: &Arel) -> mlua::Result<Option<mlua::Table>> {
        let statement = match column {
            Arel::Node(statement, _) => statement.clone(),
            _ => self.statement.borrow().clone(),
        };
        let mut resolved = self.resolved.borrow_mut();
        resolved.take_if(|(revision, _)| *revision != statement.revision());
        let schema = self.context.borrow().schema();
        let (_, names) = resolved.get_or_insert_with(|| (statement.revision(), Names::resolve(&statement, schema)));
        let table = column.node().and_then(|node| tables::owner(&node, names, &statement));
        table.map(|table| tables::entry(lua, table, names, &statement)).transpose()
    }

    fn context_word(&self, lua: &Lua, name: &str, arguments: &Arguments) -> mlua::Result<Value> {
        if name == "skip_execution" {
            self.executes.set(false);
            return Ok(Value::Nil);
        }
        let first = arguments.text(0);
        // A value's text may need the context itself.
        let value = if name == "set" {
            arguments.optional(1).map(Value::to_string).transpose()?.unwrap_or_default()
        } else {
            String::new()
        };
        let (mut context, bytes) = (self.context.borrow_mut(), first.as_ref().map_or(0, String::len) + value.len());
        match name {
            "get" => return context.get(&first?).into_lua(lua),
            "require" => return Arel::Expr(context.require(&first?)).into_lua(lua),
            "value" => return Arel::Expr(context.value(&first?)).into_lua(lua),
            "raise" => return Arel::Expr(context.raise(Refusal::denied(first?))).into_lua(lua),
            "set" => context.set(&first?, &value).map_err(fault)?,
            "hide_column" => context.hide_column(&first?),
            "hint" => context.add_hint(&first?),
            _ => context.explain(first?),
        }
        // What the context keeps is outside Lua's heap too.
        Meter::of(lua)?.hold(lua, 1 + bytes / 100)?;
        Ok(Value::Nil)
    }
}
