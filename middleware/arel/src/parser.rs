//! The calls into PostgreSQL's parser and pg_query's deparser.

use std::ffi::{CStr, CString, c_char, c_int};

use pg_query::{ParserOptions, protobuf as pg};

use crate::tree;
use crate::{Error, Result};

/// How a backslash in an ordinary string constant is read: `standard_conforming_strings`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Strings {
    #[default]
    Standard,
    Escaped,
}

impl Strings {
    fn options(self) -> ParserOptions {
        match self {
            Self::Standard => ParserOptions::DEFAULT,
            Self::Escaped => {
                ParserOptions::DISABLE_STANDARD_CONFORMING_STRINGS | ParserOptions::DISABLE_ESCAPE_STRING_WARNING
            }
        }
    }
}

/// A stack on which any tree that the parser accepts can be read, copied, walked and dropped.
/// Give it to threads that handle statements from others; only the pages in use take memory.
pub const STACK_BYTES: usize = 256 << 20;

/// What the C side wants for itself, and what decoding takes for a byte of text at worst (`1+1+1...`).
const PARSER_STACK: usize = 1 << 20;
const STACK_FOR_EACH_BYTE: usize = 16 << 10;

/// The statements in `sql`, with their locations.
pub(crate) fn parse(sql: &str, strings: Strings) -> Result<Vec<pg::Node>> {
    crate::set_lists::parse(sql, strings)
}

pub(crate) fn parse_as_it_is(sql: &str, strings: Strings) -> Result<Vec<pg::Node>> {
    let needed = (PARSER_STACK + sql.len().saturating_mul(STACK_FOR_EACH_BYTE)).min(STACK_BYTES / 2);
    stacker::maybe_grow(needed, needed, || match with_json(sql, strings, tree::json::statements)? {
        Some(statements) => Ok(statements),
        None => parse_as_protobuf(sql, strings),
    })
}

/// The slow way, which has the last word on a tree that is too deep or whose JSON has an odd form.
fn parse_as_protobuf(sql: &str, strings: Strings) -> Result<Vec<pg::Node>> {
    match pg_query::parse(sql, strings.options()) {
        Ok(parsed) => Ok(parsed.protobuf.stmts.into_iter().filter_map(|raw| raw.stmt).map(|node| *node).collect()),
        Err(pg_query::Error::Parse(message)) if is_too_deep(&message) => Err(Error::TooDeep),
        Err(other) => Err(Error::syntax(other.to_string())),
    }
}

pub(crate) fn parse_one(sql: &str, strings: Strings) -> Result<pg::Node> {
    let mut statements = parse(sql, strings)?;
    match (statements.pop(), statements.len()) {
        (Some(statement), 0) => Ok(statement),
        (None, _) => Err(Error::syntax("expected a statement, found none")),
        (_, others) => Err(Error::syntax(format!("expected one statement, found {}", others + 1))),
    }
}

/// Text that did not come from the client has no locations, so that it is never taken for the client's.
pub(crate) fn parse_detached(sql: &str) -> Result<pg::Node> {
    let mut node = parse_one(sql, Strings::Standard)?;
    tree::walk_mut(&mut node, &mut |tree| tree.set_location(-1));
    Ok(node)
}

/// Parses `sql` as the named clause of a SELECT, and makes sure that it is nothing more than that.
pub(crate) fn parse_clause<T>(prefix: &str, sql: &str, take: impl Fn(&mut pg::SelectStmt) -> T) -> Result<T> {
    use tree::{Child, Same};
    let node = parse_detached(&format!("{prefix} {sql}")).map_err(|error| match error {
        Error::Syntax { message, position } => {
            Error::Syntax { message, position: position.and_then(|at| at.checked_sub(prefix.len() + 1)) }
        }
        other => other,
    })?;
    let mut select = pg::SelectStmt::from_node(node).unwrap_or_default();
    let clause = take(&mut select);
    if select.same(&crate::builder::select::empty(), &mut ()) {
        Ok(clause)
    } else {
        Err(Error::syntax(format!("\"{sql}\" goes on past its end")))
    }
}

/// The deparser gets a null pointer for an empty text, and in these fields it would follow that.
fn has_fatal_gap(tree: &dyn tree::Tree) -> bool {
    use pg::TransactionStmtKind as T;
    let is_empty = |field: &str| tree.field(field).is_some_and(|field| field.attribute().is_none());
    match tree.kind() {
        "RangeVar" => tree.get::<pg::RangeVar>().is_some_and(|table| table.relname.is_empty()),
        "Alias" => tree.get::<pg::Alias>().is_some_and(|alias| alias.aliasname.is_empty()),
        "CommonTableExpr" => is_empty("ctename"),
        "CreateConversionStmt" => is_empty("for_encoding_name") || is_empty("to_encoding_name"),
        "LoadStmt" => is_empty("filename"),
        "AlterEnumStmt" => is_empty("new_val"),
        "AlterSubscriptionStmt" => tree.get::<pg::AlterSubscriptionStmt>().is_some_and(|alter| {
            alter.kind() == pg::AlterSubscriptionType::AlterSubscriptionConnection && alter.conninfo.is_empty()
        }),
        "TransactionStmt" => tree.get::<pg::TransactionStmt>().is_some_and(|end| {
            matches!(end.kind(), T::TransStmtPrepare | T::TransStmtCommitPrepared | T::TransStmtRollbackPrepared)
                && end.gid.is_empty()
        }),
        _ => false,
    }
}

/// The grammar takes any expression as a type's modifier. A debug build of the deparser aborts on most.
fn has_odd_modifier(tree: &dyn tree::Tree) -> bool {
    use tree::Child;
    let is_plain =
        |node: &pg::Node| node.tree().is_some_and(|tree| matches!(tree.kind(), "AConst" | "ParamRef" | "ColumnRef"));
    tree.kind() == "TypeName" && tree.get::<pg::TypeName>().is_some_and(|name| !name.typmods.iter().all(is_plain))
}

/// Prints `node`, which is lent to the deparser and handed back.
pub(crate) fn deparse(node: &mut pg::Node) -> Result<String> {
    let (mut has_gap, mut is_odd) = (false, false);
    tree::walk(node, &mut |tree| {
        (has_gap, is_odd) = (has_gap || has_fatal_gap(tree), is_odd || has_odd_modifier(tree))
    });
    if is_odd {
        return Err(Error::unsupported("the statement cannot be printed with an expression as a type's modifier"));
    }
    if has_gap {
        return Err(Error::unsupported("the statement cannot be printed with an empty name or string there"));
    }
    let statement = pg::RawStmt { stmt: Some(Box::new(std::mem::take(node))), stmt_location: 0, stmt_len: 0 };
    let mut tree = pg::ParseResult { version: 180_000, stmts: vec![statement] };
    // Packing a list's items into lines takes time quadratic in its length, and the result is one line anyway.
    let printed = pg_query::deparse(&tree, pg_query::DeparseOptions { max_line_length: 1, ..Default::default() });
    *node = tree.stmts.pop().and_then(|raw| raw.stmt).map(|node| *node).unwrap_or_default();
    printed.map_err(|error| match error {
        pg_query::Error::Parse(message) if is_too_deep(&message) || message == "could not parse protobuf" => {
            Error::TooDeep
        }
        other => Error::unsupported(format!("the statement cannot be printed: {other}")),
    })
}

/// An identity that statements share when they differ only in their values.
pub fn fingerprint(sql: &str, strings: Strings) -> Result<String> {
    use pg_query::FingerprintOptions as Options;
    // By default tables that differ in schema or in digits, or that share an alias, would be the same.
    let exact_tables = Options::RANGEVAR_PG17_COMPAT | Options::FULL_RELNAME;
    let found = pg_query::fingerprint(sql, strings.options(), exact_tables);
    found.map(|fingerprint| fingerprint.hex).map_err(|error| Error::syntax(error.to_string()))
}

fn is_too_deep(message: &str) -> bool {
    ["stack depth limit exceeded", "parse tree is nested too deeply", "memory exhausted"]
        .iter()
        .any(|start| message.starts_with(start))
}

/// Parses with the C library that pg_query links, because its Rust side gives neither JSON nor an error's position.
#[allow(unsafe_code)]
fn with_json<T>(sql: &str, strings: Strings, read: impl FnOnce(&str) -> Option<T>) -> Result<Option<T>> {
    #[repr(C)]
    struct Failure {
        message: *const c_char,
        place: [*const c_char; 2],
        line: c_int,
        cursor: c_int,
    }
    #[repr(C)]
    struct Parsed {
        json: *const c_char,
        warnings: *const c_char,
        error: *const Failure,
    }
    unsafe extern "C" {
        fn pg_query_parse_opts(input: *const c_char, options: c_int) -> Parsed;
        fn pg_query_free_parse_result(result: Parsed);
    }
    let input = CString::new(sql).map_err(|_| Error::syntax("SQL cannot have a zero byte"))?;
    // SAFETY: the layouts are those of pg_query.h. The result has an error with a message, or else JSON.
    // It is freed once, when nothing borrows from it.
    unsafe {
        let parsed = pg_query_parse_opts(input.as_ptr(), strings.options().bits());
        let result = match parsed.error.as_ref().map(|error| (CStr::from_ptr(error.message).to_string_lossy(), error)) {
            None => Ok(CStr::from_ptr(parsed.json).to_str().ok().and_then(read)),
            Some((message, _)) if is_too_deep(&message) => Err(Error::TooDeep),
            Some((message, error)) => {
                let position = usize::try_from(error.cursor).ok().filter(|position| *position > 0);
                Err(Error::Syntax { message: message.into_owned(), position })
            }
        };
        pg_query_free_parse_result(parsed);
        result
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// False if the JSON was not understood.
    fn agrees(sql: &str) -> bool {
        let Ok(Some(read)) = with_json(sql, Strings::Standard, tree::json::statements) else { return false };
        assert!(Ok(read) == parse_as_protobuf(sql, Strings::Standard), "{sql}");
        true
    }

    #[test]
    fn an_expression_as_a_type_modifier_is_refused() {
        let printed = |sql| deparse(&mut parse_one(sql, Strings::Standard).unwrap());
        assert!(printed("SELECT left(a + 1, 1) 'x'").is_err() && printed("SELECT 1::numeric(1 + 1)").is_err());
        assert_eq!(printed("SELECT 1::numeric(5, -2)").unwrap(), "SELECT 1::numeric(5, -2)");
    }

    #[test]
    fn json_gives_the_tree_that_protobuf_gives() {
        for sql in [
            "",
            &format!("SELECT 0{}", (1..200).map(|number| format!(",{number}")).collect::<String>()),
            r#"SELECT DISTINCT -1, 0, 1.5, '', E'a\\"\n<é\\', b'1', true, false, NULL, $1::int[], "a""b".* FROM t"#,
            "WITH w AS (DELETE FROM a RETURNING *) INSERT INTO b TABLE w ON CONFLICT DO NOTHING; SELECT 1 UNION SELECT 2",
        ] {
            assert!(agrees(sql), "{sql}");
        }
        assert!(!agrees("CREATE FOREIGN TABLE t () SERVER s"));
        assert!(parse_one("CREATE FOREIGN TABLE t () SERVER s", Strings::Standard).is_ok());
    }
}
