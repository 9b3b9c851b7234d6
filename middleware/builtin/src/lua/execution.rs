//! `execute(execution)`, `row(row, execution)` and `finish(result, execution)`.

use arelay_chain::{Action, Answer, Execution, Field, Observer, Outcome, Refusal, Row, types};
use mlua::{Lua, Table, Value, Variadic};

use super::arguments::expect_no_result;
use super::sandbox::Sandbox;
use super::value::{check_sequence, fault};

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

pub fn start(sandbox: Sandbox, execution: &Execution) -> Result<Action, Refusal> {
    let (described, answer) = sandbox.run(|lua| {
        let (described, parameters) = (lua.create_table()?, lua.create_table()?);
        for (index, parameter) in execution.parameters.unwrap_or_default().iter().enumerate() {
            let bytes =
                parameter.text().map(String::into_bytes).or_else(|| parameter.value.as_deref().map(<[u8]>::to_vec));
            parameters.set(index + 1, bytes.map(|bytes| lua.create_string(bytes)).transpose()?)?;
        }
        described.set("original_sql", execution.source.sql).and(described.set("sql", execution.sql))?;
        described
            .set("parameters", parameters)
            .and(described.set("context", lua.create_table_from(execution.context())?))?;
        let (answer, rest): (Option<Table>, Variadic<Value>) =
            sandbox.function("execute").map(|execute| execute.call(&described)).transpose()?.unwrap_or_default();
        expect_no_result("execute", &rest, &Value::Nil, "return one answer")?;
        Ok((described, answer.as_ref().map(read_answer).transpose()?))
    })?;
    let [wants_rows, finishes] = ["row", "finish"].map(|name| sandbox.function(name).is_some());
    Ok(match answer {
        Some(answer) => Action::Answer(answer),
        None if wants_rows || finishes => Action::Observe(Box::new(Watcher { described, wants_rows, sandbox })),
        None => Action::Pass,
    })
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
    described: Table,
    wants_rows: bool,
    sandbox: Sandbox,
}

/// Text whatever the format. The binary form of a type that is not understood stays as its bytes.
fn shown(lua: &Lua, field: &Field, value: Option<&[u8]>) -> mlua::Result<Value> {
    let Some(bytes) = value else { return Ok(Value::Nil) };
    lua.create_string(field.decode(bytes).as_ref().map_or(bytes, String::as_bytes)).map(Value::String)
}

impl Observer for Watcher {
    fn wants_rows(&self) -> bool {
        self.wants_rows
    }

    fn row(&mut self, fields: &[Field], row: &mut Row) -> Result<(), Refusal> {
        self.sandbox.run(|lua| {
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
                self.sandbox.function("row").map(|hook| hook.call((&named, &self.described))).transpose()?;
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
        let Some(hook) = self.sandbox.function("finish") else { return };
        let finished = self.sandbox.run(|lua| {
            let result = lua.create_table()?;
            result.set("tag", outcome.tag).and(result.set("rows", outcome.rows()))?;
            result.set("duration_ms", outcome.duration.as_secs_f64() * 1000.0)?;
            result.set("columns", outcome.fields.iter().map(|field| field.name.as_str()).collect::<Vec<_>>())?;
            result.set(
                "error",
                outcome
                    .error
                    .map(|(code, message)| lua.create_table_from([("code", code), ("message", message)]))
                    .transpose()?,
            )?;
            let results: Variadic<Value> = hook.call((result, &self.described))?;
            expect_no_result("finish", &results, &Value::Nil, "the statement is over")
        });
        // The statement is over, so there is nothing left to fail.
        finished.unwrap_or_else(|refusal| tracing::error!(reason = ?refusal.message, "a script's finish failed"));
    }
}
