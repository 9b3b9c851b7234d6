//! The columns of a value or a function's result whose row type a cast shows.

use pg_query::protobuf as pg;

use super::scope::Labels;
use crate::tree::{self, words};
use crate::{Schema, TableName};

/// These give rows of their first argument's type.
const POPULATING: [&str; 4] =
    ["json_populate_record", "json_populate_recordset", "jsonb_populate_record", "jsonb_populate_recordset"];

/// The built-in types that the grammar does not give a schema.
#[rustfmt::skip]
const SCALARS: &[&str] = &[
    "bool", "bytea", "date", "float4", "float8", "inet", "int2", "int4", "int8", "jsonb", "text", "timestamptz", "uuid",
];

fn cast_type(value: &pg::Node) -> Option<&pg::TypeName> {
    tree::get::<pg::TypeCast>(value)?.type_name.as_ref()
}

fn is_scalar(name: &pg::TypeName) -> bool {
    match words(&name.names).collect::<Vec<_>>()[..] {
        [name] => SCALARS.contains(&name),
        [schema, _] => schema == "pg_catalog",
        _ => false,
    }
}

fn columns_of_type(name: &pg::TypeName, schema: &dyn Schema) -> Option<Labels> {
    let mut parts = words(&name.names).rev();
    let name = parts.next()?;
    let relation = schema.relation(parts.next(), name)?;
    Some(relation.columns.iter().map(|column| Some(column.name.clone())).collect())
}

fn builtin_name(call: &pg::FuncCall) -> Option<&str> {
    match words(&call.funcname).collect::<Vec<_>>()[..] {
        [name] | ["pg_catalog", name] => Some(name),
        _ => None,
    }
}

/// The row type that a call fills from JSON.
pub(crate) fn populated(call: &pg::FuncCall) -> Option<TableName> {
    builtin_name(call).filter(|name| POPULATING.contains(name))?;
    let mut parts = words(&cast_type(call.args.first()?)?.names).rev().map(str::to_owned);
    Some(TableName { name: parts.next()?, schema: parts.next() })
}

/// The columns of `value::posts`, or of `json_populate_record(NULL::posts, ...)`.
pub(super) fn columns_of(value: &pg::Node, schema: &dyn Schema) -> Option<Labels> {
    let value = match tree::get::<pg::FuncCall>(value) {
        Some(call) if POPULATING.contains(&builtin_name(call)?) => call.args.first()?,
        _ => value,
    };
    columns_of_type(cast_type(value).filter(|name| name.array_bounds.is_empty() && !is_scalar(name))?, schema)
}

/// The columns of `unnest(a::int[], b::posts[])` in FROM. `alias` names the column of a lone array of scalars.
pub(super) fn unnested(value: &pg::Node, alias: Option<&str>, schema: &dyn Schema) -> Option<Labels> {
    let call = tree::get::<pg::FuncCall>(value).filter(|call| builtin_name(call) == Some("unnest"))?;
    let scalar_name = if call.args.len() == 1 { alias.unwrap_or("unnest") } else { "unnest" };
    let mut labels = Labels::new();
    for argument in &call.args {
        let name = cast_type(argument).filter(|name| !name.array_bounds.is_empty())?;
        if is_scalar(name) {
            labels.push(Some(scalar_name.to_owned()));
        } else {
            labels.extend(columns_of_type(name, schema)?);
        }
    }
    Some(labels)
}
