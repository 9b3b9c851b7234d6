//! COPY's options. The deparser prints only some of their spellings, so it never sees them.

use pg_query::{NodeEnum, protobuf as pg};

use crate::tree::{self, words};
use crate::{Error, Result, parser, quote_identifier, quote_literal};

/// Prints a COPY, which is lent and handed back.
pub(super) fn deparse(node: &mut pg::Node) -> Result<String> {
    let Some(copy) = tree::get_mut::<pg::CopyStmt>(node) else { return parser::deparse(node) };
    let (options, condition) = (std::mem::take(&mut copy.options), copy.where_clause.take());
    let head = parser::deparse(node);
    let (listed, filter) = (print_options(&options), condition.as_deref().map(print_condition).transpose());
    if let Some(copy) = tree::get_mut::<pg::CopyStmt>(node) {
        copy.options = options;
        copy.where_clause = condition;
    }
    let listed = listed.ok_or_else(|| Error::unsupported("these options of COPY cannot be printed"))?;
    Ok(format!("{}{listed}{}", head?, filter?.unwrap_or_default()))
}

fn print_condition(condition: &pg::Node) -> Result<String> {
    use tree::Child;
    let select = pg::SelectStmt { where_clause: Some(Box::new(condition.clone())), ..crate::builder::select::empty() };
    Ok(parser::deparse(&mut select.into_node())?.replacen("SELECT", "", 1))
}

fn print_options(options: &[pg::Node]) -> Option<String> {
    let options: Vec<_> = tree::all::<pg::DefElem>(options).collect();
    // Only the syntax without parentheses makes a boolean.
    let is_old = options.iter().any(|option| option.arg.as_deref().and_then(tree::get::<pg::Boolean>).is_some());
    let print = if is_old { old_option } else { option };
    let printed = options.into_iter().map(print).collect::<Option<Vec<_>>>()?;
    Some(match printed.is_empty() {
        true => String::new(),
        false if is_old => format!(" {}", printed.join(" ")),
        false => format!(" WITH ({})", printed.join(", ")),
    })
}

fn text(value: &str) -> String {
    let mut quoted = String::new();
    quote_literal(value, &mut quoted);
    quoted
}

fn columns(list: &pg::List) -> String {
    words(&list.items).map(quote_identifier).collect::<Vec<_>>().join(", ")
}

fn option(option: &pg::DefElem) -> Option<String> {
    let is_plain = option.defname.bytes().all(|byte| byte.is_ascii_lowercase() || byte == b'_');
    let name = if is_plain { option.defname.to_ascii_uppercase() } else { quote_identifier(&option.defname) };
    let Some(argument) = option.arg.as_deref().and_then(|argument| argument.node.as_ref()) else { return Some(name) };
    let value = match argument {
        NodeEnum::String(word) => text(&word.sval),
        NodeEnum::Integer(number) => number.ival.to_string(),
        NodeEnum::Float(number) => number.fval.clone(),
        NodeEnum::AStar(_) => "*".to_owned(),
        // These take strings as well as names, and a string has no limit on its length.
        NodeEnum::List(list) => format!("({})", words(&list.items).map(text).collect::<Vec<_>>().join(", ")),
        _ => return None,
    };
    Some(format!("{name} {value}"))
}

fn old_option(option: &pg::DefElem) -> Option<String> {
    let keywords = option.defname.replace('_', " ").to_ascii_uppercase();
    Some(match option.arg.as_deref()?.node.as_ref()? {
        NodeEnum::String(format) if option.defname == "format" => format.sval.to_ascii_uppercase(),
        NodeEnum::String(word) => format!("{keywords} {}", text(&word.sval)),
        NodeEnum::Boolean(_) => keywords,
        NodeEnum::AStar(_) => format!("{keywords} *"),
        NodeEnum::List(list) => format!("{keywords} {}", columns(list)),
        _ => return None,
    })
}
