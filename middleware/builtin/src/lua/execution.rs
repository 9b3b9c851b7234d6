//! `execute(execution)`, `row(row, execution)` and `finish(result, execution)`.

use std::sync::Arc;

use arelay_chain::{Action, Answer, Execution, Field, Observer, Outcome, Refusal, Row, types};
use mlua::{BString, Function, Lua, Table, Value, Variadic};

use super::arguments::expect_no_result;
use super::pool::{Lent, Pool};
use super::value::{check_sequence, fault};

/// With values this long, a few instructions can take much time.
const LONG_ROW: usize = 256 << 10;

const TYPES: [(&str, u32); 11] = [
    ("bool", types::BOOL),
    ("int2", types::INT2),
    ("int4", types::INT4),
    ("int8", types::INT8),
    ("float4", types::FLOAT4),
    ("float8", types::FLOAT8),
    ("text", types::TEXT),
    ("varchar", types::VARCHAR),
    ("uuid", types::UUID),
    ("json", types::JSON),
    ("jsonb", types::JSONB),
];

/// The execution in one string, which execution.lua takes apart if the script asks for it.
fn pack(execution: &Execution) -> Vec<u8> {
    fn push(bytes: &[u8], out: &mut Vec<u8>) {
        out.extend_from_slice(&(bytes.len() as u32).to_le_bytes());
        out.extend_from_slice(bytes);
    }
    let mut out = Vec::with_capacity(256 + execution.source.sql.len() + execution.sql.len());
    push(execution.source.sql.as_bytes(), &mut out);
    push(execution.sql.as_bytes(), &mut out);
    let parameters = execution.parameters.unwrap_or_default();
    out.extend_from_slice(&(parameters.len() as u32).to_le_bytes());
    for parameter in parameters {
        let text = parameter.text();
        out.push(parameter.value.is_none().into());
        push(text.as_ref().map(String::as_bytes).or(parameter.value.as_deref()).unwrap_or_default(), &mut out);
    }
    execution.visit_context(|key, value| {
        push(key.as_bytes(), &mut out);
        push(value.as_bytes(), &mut out);
    });
    out
}

pub fn start(state: Lent, execution: &Execution) -> Result<Action, Refusal> {
    let (globals, described, answer) = state.sandbox.run(|_| {
        let (globals, described): (Table, Table) = state.start.call(BString::new(pack(execution)))?;
        let Ok(execute) = globals.raw_get::<Function>("execute") else { return Ok((globals, described, None)) };
        let (answer, rest): (Option<Table>, Variadic<Value>) = execute.call(&described)?;
        expect_no_result("execute", &rest, &Value::Nil, "return one answer")?;
        Ok((globals, described, answer.as_ref().map(read_answer).transpose()?))
    })?;
    let [row, finish] = ["row", "finish"].map(|name| globals.raw_get::<Function>(name).ok());
    Ok(match answer {
        Some(answer) => Action::Answer(answer),
        None if row.is_some() || finish.is_some() => {
            Action::Observe(Box::new(Watcher { row, globals, described, state }))
        }
        None => Action::Pass,
    })
}

/// For a script that has only `finish`, and so needs no state while the server works.
pub fn wait_for_end(pool: &Arc<Pool>, execution: &Execution) -> Action {
    Action::Observe(Box::new(Waiter { pool: pool.clone(), packed: pack(execution) }))
}

struct Waiter {
    pool: Arc<Pool>,
    packed: Vec<u8>,
}

impl Observer for Waiter {
    fn finish(&mut self, outcome: &Outcome) {
        let packed = BString::new(std::mem::take(&mut self.packed));
        log_failure(self.pool.lend().and_then(|state| {
            let (tag, rows, duration, code, message, columns) = result(outcome);
            let call =
                |_: &Lua| ended(state.start_and_finish.call((packed, tag, rows, duration, code, message, columns))?);
            state.sandbox.run(call)
        }));
    }
}

type Text<'a> = Option<&'a str>;

/// What `finish` in execution.lua makes its `result` of.
fn result<'a>(outcome: &Outcome<'a>) -> (Text<'a>, Option<u64>, f64, Text<'a>, Text<'a>, Variadic<&'a str>) {
    let (code, message) = outcome.error.unzip();
    let columns = outcome.fields.iter().map(|field| field.name.as_str()).collect();
    (outcome.tag, outcome.rows(), outcome.duration.as_secs_f64() * 1000.0, code, message, columns)
}

fn ended(results: Variadic<Value>) -> mlua::Result<()> {
    expect_no_result("finish", &results, &Value::Nil, "the statement is over")
}

/// The statement is over, so there is nothing left to fail.
fn log_failure(result: Result<(), Refusal>) {
    if let Err(refusal) = result {
        tracing::error!(reason = ?refusal.message, "a script's finish failed");
    }
}

/// A Lua value in PostgreSQL's text format.
fn as_text(value: &Value) -> mlua::Result<Option<String>> {
    match value {
        Value::Nil => Ok(None),
        Value::Boolean(flag) => Ok(Some(if *flag { "t" } else { "f" }.to_owned())),
        Value::Integer(_) | Value::Number(_) | Value::String(_) => value.to_string().map(Some),
        other => Err(fault(format!("a {} is no value for a column", other.type_name()))),
    }
}

/// `{ columns = { "name", "n int4" }, rows = { { "a", 1 } }, tag = "SELECT 1" }`.
fn read_answer(answer: &Table) -> mlua::Result<Answer> {
    for pair in answer.pairs::<Value, Value>() {
        match pair.and_then(|(key, value)| Ok((key.to_string()?, value)))? {
            (key, Value::Table(list)) if key == "columns" || key == "rows" => check_sequence(&list)?,
            (key, _) if ["columns", "rows", "tag"].contains(&key.as_str()) => {}
            (key, _) => return Err(fault(format!("an answer has columns, rows and tag, and no \"{key}\""))),
        }
    }
    let field = |column: String| {
        let typed = column
            .rsplit_once(' ')
            .and_then(|(name, kind)| Some((name, TYPES.iter().find(|(known, _)| *known == kind)?.1)));
        let (name, type_oid) = typed.unwrap_or((&column, types::TEXT));
        Field::new(&name.replace('\0', ""), type_oid)
    };
    let fields: Vec<_> =
        answer.get::<Option<Vec<String>>>("columns")?.unwrap_or_default().into_iter().take(1664).map(field).collect();
    let mut bytes = 0;
    let mut row = |row: Table| {
        let has_column = |key: &Value| key.as_usize().is_some_and(|place| (1..=fields.len()).contains(&place));
        if row.pairs::<Value, Value>().any(|pair| !pair.is_ok_and(|(key, _)| has_column(&key))) {
            return Err(fault(format!("a row of the answer must be a list of at most {} values", fields.len())));
        }
        let values = (1..=fields.len()).map(|index| as_text(&row.get(index)?)).collect::<mlua::Result<Vec<_>>>()?;
        bytes += values.iter().map(|value| 32 + value.as_ref().map_or(0, String::len)).sum::<usize>();
        if bytes > 64 << 20 { Err(fault("the answer is too large")) } else { Ok(values) }
    };
    let rows = answer
        .get::<Option<Vec<Table>>>("rows")?
        .unwrap_or_default()
        .into_iter()
        .map(&mut row)
        .collect::<mlua::Result<_>>()?;
    let made = Answer::new(fields, rows);
    Ok(Answer { tag: answer.get::<Option<String>>("tag")?.unwrap_or(made.tag), ..made })
}

struct Watcher {
    row: Option<Function>,
    globals: Table,
    described: Table,
    state: Lent,
}

/// Text whatever the format. The binary form of a type that is not understood stays as its bytes.
fn shown(lua: &Lua, field: &Field, value: Option<&[u8]>) -> mlua::Result<Value> {
    let Some(bytes) = value else { return Ok(Value::Nil) };
    lua.create_string(field.decode(bytes).as_ref().map_or(bytes, String::as_bytes)).map(Value::String)
}

impl Observer for Watcher {
    fn wants_rows(&self) -> bool {
        self.row.is_some()
    }

    fn row(&mut self, fields: &[Field], row: &mut Row) -> Result<(), Refusal> {
        if row.iter().flatten().map(Vec::len).sum::<usize>() > LONG_ROW {
            arelay_chain::make_way();
        }
        self.state.sandbox.run(|lua| {
            let before = fields
                .iter()
                .zip(row.iter())
                .map(|(field, value)| shown(lua, field, value.as_deref()))
                .collect::<mlua::Result<Vec<_>>>()?;
            let named = lua.create_table_from(fields.iter().map(|field| field.name.as_str()).zip(&before))?;
            // Where columns share a name, the script sees the last, and a change goes to them all.
            let given =
                fields.iter().map(|field| named.get::<Value>(field.name.as_str())).collect::<mlua::Result<Vec<_>>>()?;
            let results: Option<Variadic<Value>> =
                self.row.as_ref().map(|hook| hook.call((&named, &self.described))).transpose()?;
            expect_no_result(
                "row",
                &results.unwrap_or_default(),
                &Value::Table(named.clone()),
                "assign to the row's columns",
            )?;
            for ((field, value), given) in fields.iter().zip(row.iter_mut()).zip(given) {
                let now: Value = named.get(field.name.as_str())?;
                if now != given {
                    let unfit =
                        || fault(format!("the new value of \"{}\" cannot be given in binary format", field.name));
                    *value = as_text(&now)?.map(|text| field.encode(&text).ok_or_else(unfit)).transpose()?;
                }
            }
            Ok(())
        })
    }

    fn finish(&mut self, outcome: &Outcome) {
        let (tag, rows, duration, code, message, columns) = result(outcome);
        let arguments = (&self.globals, &self.described, tag, rows, duration, code, message, columns);
        log_failure(self.state.sandbox.run(|_| ended(self.state.finish.call(arguments)?)));
    }
}
