//! `SET (a, b, c) = source`, parsed in time and memory that grow with its length.
//!
//! The parser's output gives each column a copy of the source. So it gets the text with one column in the list's
//! place, and the list apart. In our tree only the first column holds the source.

use std::collections::HashMap;
use std::ops::Range;

use pg_query::protobuf as pg;

use crate::Result;
use crate::lexer::{Lexer, TokenKind};
use crate::parser::{Strings, parse_as_it_is};
use crate::tree::{self, Tree};

const BEFORE_LIST: &str = "UPDATE t SET (";

/// The text between a list's parentheses, and its columns.
struct List {
    inside: Range<usize>,
    columns: Vec<pg::Node>,
}

/// The lists by the offset at which their inside starts.
type Lists = HashMap<usize, List>;

pub(crate) fn parse(sql: &str, strings: Strings) -> Result<Vec<pg::Node>> {
    parse_with_lists(sql, candidates(sql, 0, strings), strings)
}

fn parse_with_lists(sql: &str, candidates: Vec<Range<usize>>, strings: Strings) -> Result<Vec<pg::Node>> {
    let parsed = candidates.into_iter().filter_map(|inside| parse_list(sql, inside, strings));
    let mut lists: Lists = parsed.map(|list| (list.inside.start, list)).collect();
    while !lists.is_empty() {
        // An error must have the position and the words that the whole text gives.
        let Ok(mut statements) = parse_as_it_is(&shortened(sql, &lists), strings) else { break };
        let mut found = Lists::new();
        for statement in &mut statements {
            tree::walk_mut(statement, &mut |tree| put_back(tree, &mut lists, &mut found));
        }
        if lists.is_empty() {
            return Ok(statements);
        }
        // The others were rows that are compared, as in `RETURNING a, (b, c) = (1, 2)`.
        lists = found;
    }
    parse_as_it_is(sql, strings)
}

/// The insides of the outermost parentheses that hold a comma, follow SET or a comma, and stand before `=`.
fn candidates(sql: &str, from: usize, strings: Strings) -> Vec<Range<usize>> {
    struct Open {
        inside: usize,
        starts_item: bool,
        has_comma: bool,
    }
    let (mut found, mut open): (Vec<Range<usize>>, Vec<Open>) = (Vec::new(), Vec::new());
    let (mut has_set, mut starts_item, mut just_closed) = (from > 0, false, None);
    for token in Lexer::starting_at(sql, from, strings).filter(|token| token.kind != TokenKind::Comment) {
        match (token.kind, just_closed.take()) {
            (TokenKind::Symbol(b'('), _) => open.push(Open { inside: token.end, starts_item, has_comma: false }),
            (TokenKind::Symbol(b')'), _) => {
                let list = open.pop().filter(|list| list.starts_item && list.has_comma);
                just_closed = list.map(|list| list.inside..token.start);
            }
            (TokenKind::Symbol(b','), _) => {
                if let Some(list) = open.last_mut() {
                    list.has_comma = true;
                }
            }
            (TokenKind::Symbol(b'='), Some(inside)) => {
                found.truncate(found.partition_point(|other| other.start < inside.start));
                found.push(inside);
            }
            _ => {}
        }
        let is_set = token.kind == TokenKind::Word && token.text(sql).eq_ignore_ascii_case("set");
        has_set |= is_set;
        starts_item = is_set || (has_set && token.kind == TokenKind::Symbol(b','));
    }
    found
}

fn parse_list(sql: &str, inside: Range<usize>, strings: Strings) -> Option<List> {
    let alone = format!("{BEFORE_LIST}{}) = 1", sql.get(inside.clone())?);
    let mut statement =
        parse_with_lists(&alone, candidates(&alone, BEFORE_LIST.len(), strings), strings).ok()?.pop()?;
    let shift = i32::try_from(inside.start).ok()? - i32::try_from(BEFORE_LIST.len()).ok()?;
    tree::walk_mut(&mut statement, &mut |tree| {
        if tree.location() >= 0 {
            tree.set_location(tree.location() + shift);
        }
    });
    let mut columns = std::mem::take(&mut tree::get_mut::<pg::UpdateStmt>(&mut statement)?.target_list);
    for column in columns.iter_mut().filter_map(shared_part) {
        column.source = None;
    }
    Some(List { inside, columns })
}

/// The text with one name in each list, and everything else where it was.
fn shortened(sql: &str, lists: &Lists) -> String {
    let mut bytes = sql.as_bytes().to_vec();
    for list in lists.values() {
        if let Some([first, rest @ ..]) = bytes.get_mut(list.inside.clone()) {
            *first = b'_';
            rest.fill(b' ');
        }
    }
    String::from_utf8(bytes).unwrap_or_default()
}

fn shared_part(column: &mut pg::Node) -> Option<&mut pg::MultiAssignRef> {
    tree::get_mut(tree::get_mut::<pg::ResTarget>(column)?.val.as_deref_mut()?)
}

/// Puts the lists that belong to this node in the places of their stand-ins, and moves them to `found`.
fn put_back(tree: &mut dyn Tree, lists: &mut Lists, found: &mut Lists) {
    let Some(targets) = tree.field_mut("target_list").and_then(|field| field.list()) else { return };
    for mut target in std::mem::take(targets) {
        let start = tree::get::<pg::ResTarget>(&target).and_then(|target| usize::try_from(target.location).ok());
        let Some((stand_in, list)) = shared_part(&mut target).and_then(|part| Some((part, lists.remove(&start?)?)))
        else {
            targets.push(target);
            continue;
        };
        let mut columns = list.columns.clone();
        if let Some(first) = columns.first_mut().and_then(shared_part) {
            first.source = stand_in.source.take();
        }
        targets.append(&mut columns);
        found.insert(list.inside.start, list);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Without copies of a source, and with no position but each node's own.
    fn plain(mut statements: Vec<pg::Node>) -> Vec<pg::Node> {
        for statement in &mut statements {
            tree::walk_mut(statement, &mut |tree| {
                tree.set_location(tree.location());
                if let Some(column) = tree.get_mut::<pg::MultiAssignRef>().filter(|column| column.colno > 1) {
                    column.source = None;
                }
            });
        }
        statements
    }

    #[test]
    fn the_tree_is_the_parsers_own_without_the_copies() {
        for sql in [
            "UPDATE t SET (a, b) = (1, 2)",
            "UPDATE t SET x = 0, ( é /* , */, b[1 + 1], c.d -- \n) = (SELECT 1, 2, 3), (e) = ROW(4), (f,g)=(5,6)",
            "UPDATE t SET (a, b) = (1, 2), c = ARRAY[1, (a, b) = (1, 2)] RETURNING a, (b, c) = (1, 2), (1, 2) = (b, c)",
            "UPDATE t SET (a[(WITH w AS (UPDATE u SET (c, d) = (1, 2)) SELECT 1)], b) = (1, 2); SELECT 1, (a, b) = c",
            "INSERT INTO t VALUES (1) ON CONFLICT (id) DO UPDATE SET (a, b) = (excluded.a, excluded.b)",
            "MERGE INTO t USING u ON true WHEN MATCHED THEN UPDATE SET (a, b) = (u.a, DEFAULT)",
            "UPDATE t SET (é, b) = (1, 2) WHERE WHERE",
            "UPDATE t SET (a, 1) = (1, 2)",
        ] {
            assert!(
                parse(sql, Strings::Standard).map(plain) == parse_as_it_is(sql, Strings::Standard).map(plain),
                "{sql}"
            );
        }
    }

    #[test]
    fn the_tree_grows_with_the_text() {
        let size = |sql: &str| {
            let mut nodes = 0;
            tree::walk(&parse(sql, Strings::Standard).unwrap()[0], &mut |_| nodes += 1);
            nodes
        };
        let names = (0..1500).map(|number| format!("c{number}")).collect::<Vec<_>>().join(", ");
        assert!(size(&format!("UPDATE t SET ({names}) = ({names})")) < 1500 * 5);
        let nest = |inner: String, _| format!("UPDATE t SET (a, b) = (WITH w AS ({inner}) SELECT 1, 2)");
        assert!(size(&(0..40).fold("SELECT".to_owned(), nest)) < 40 * 20);
    }
}
