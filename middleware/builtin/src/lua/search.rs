//! `query { ... }`.

use arelay_arel::{Kind, Node, Query, TableContext, lists};
use arelay_chain::nearest;
use mlua::Value;

use super::value::fault;

const KEYS: [&str; 5] = ["kind", "name", "table", "context", "type"];

const CONTEXTS: [(&str, TableContext); 6] = [
    ("range_variable", TableContext::RangeVariable),
    ("qualifier", TableContext::Qualifier),
    ("write_target", TableContext::WriteTarget),
    ("lock_target", TableContext::LockTarget),
    ("cte_name", TableContext::CteName),
    ("object", TableContext::Object),
];

fn unknown(key: &str, value: &str, known: &[String]) -> mlua::Error {
    fault(format!("unknown {key} \"{value}\"; expected one of: {}", known.join(", ")))
}

fn narrowed(query: Query<'_>, key: String, value: String) -> mlua::Result<Query<'_>> {
    Ok(match key.as_str() {
        "kind" => match Kind::from_name(&value) {
            Some(kind) => query.kind(kind),
            None => return Err(unknown(&key, &value, &Kind::all().map(Kind::name).collect::<Vec<_>>())),
        },
        "context" => match CONTEXTS.iter().find(|(name, _)| *name == value) {
            Some((_, context)) => query.context(*context),
            None => return Err(unknown(&key, &value, &CONTEXTS.map(|(name, _)| name.to_owned()))),
        },
        "type" if !Query::is_type_name(&value) => {
            let hint = nearest(&value, Query::type_names().iter().copied());
            let hint = if hint.contains("did you mean") { &hint } else { "; it is a node's type(), as in SelectStmt" };
            return Err(fault(format!("unknown type \"{value}\"{hint}")));
        }
        "type" if lists::may_hold(&value) => query.filter(move |node| node.type_name() == value),
        "type" => query.filter_among_no_items(move |node| node.type_name() == value),
        "name" => query.filter(move |node| node.name() == Some(&value)),
        "table" => query.filter_among_no_items(move |node| node.table().is_some_and(|(table, _)| table == value)),
        _ if Query::is_field_name(&key) => query.filter(move |node| node.attribute(&key).as_ref() == Some(&value)),
        _ => {
            let keys = KEYS.join(", ");
            return Err(fault(format!("query has no key \"{key}\"; it takes {keys}, or an attribute such as relname")));
        }
    })
}

pub fn search<'a>(start: &Node<'a>, wanted: Option<&Value>) -> mlua::Result<Vec<Node<'a>>> {
    if wanted.is_some_and(|wanted| !wanted.is_table() && !wanted.is_nil()) {
        return Err(fault("query takes a table, as in query { kind = \"table\" }"));
    }
    let mut query = start.query();
    for pair in wanted.and_then(Value::as_table).into_iter().flat_map(|wanted| wanted.pairs::<String, Value>()) {
        let (key, value) = pair?;
        query = narrowed(query, key, value.to_string()?)?;
    }
    Ok(query.all())
}
