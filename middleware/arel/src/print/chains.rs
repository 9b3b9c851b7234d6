//! Prints long chains of joins, or of UNION and its kin, in pieces.
//!
//! The tree goes to the deparser as protobuf, whose encoder measures each node once for every level above it.

use pg_query::protobuf as pg;

use crate::builder::select;
use crate::tree::{self, Child, Tree, boxed};
use crate::{Expr, Lexer, Result, Select, Strings, TokenKind, parser};

const LINKS_IN_A_PIECE: usize = 8;
const LONG_CHAIN: usize = 32;
const PIECE: &str = "arelay_piece_";

/// The join on its left, unless an alias sets that apart.
fn left_join(join: &pg::JoinExpr) -> Option<&pg::JoinExpr> {
    tree::get::<pg::JoinExpr>(join.larg.as_deref()?).filter(|left| left.alias.is_none())
}

fn has_joins_below(tree: &dyn Tree, count: usize) -> bool {
    tree.kind() == "JoinExpr" && std::iter::successors(tree.get(), |join| left_join(join)).nth(count).is_some()
}

fn has_arms_below(tree: &dyn Tree, count: usize) -> bool {
    let first = tree.get::<pg::SelectStmt>();
    std::iter::successors(first, |query| query.larg.as_deref()).nth(count + 1).is_some()
}

/// None for a statement without a long chain.
pub(super) fn deparse(node: &pg::Node) -> Option<Result<String>> {
    let mut has_long_chain = false;
    tree::walk(node, &mut |tree| {
        has_long_chain = has_long_chain || has_joins_below(tree, LONG_CHAIN) || has_arms_below(tree, LONG_CHAIN)
    });
    has_long_chain.then(|| in_pieces(node.clone()))
}

fn in_pieces(mut node: pg::Node) -> Result<String> {
    let mut pieces = Vec::new();
    tree::walk_mut(&mut node, &mut |tree| {
        if has_joins_below(tree, LINKS_IN_A_PIECE)
            && let Some(join) = tree.get_mut::<pg::JoinExpr>()
        {
            let name = pg::RangeVar { relname: format!("{PIECE}{}", pieces.len()), inh: true, ..Default::default() };
            pieces.extend(std::mem::replace(&mut join.larg, boxed(name)).map(|piece| *piece));
        } else if has_arms_below(tree, LINKS_IN_A_PIECE)
            && let Some(query) = tree.get_mut::<pg::SelectStmt>()
        {
            let name = Select::new().project([Expr::column(&format!("{PIECE}{}", pieces.len()))]);
            pieces.extend(query.larg.replace(Box::new(name.0)).map(|piece| piece.into_node()));
        }
    });
    let mut printed = Vec::new();
    for mut piece in pieces {
        if tree::get::<pg::SelectStmt>(&piece).is_some() {
            printed.push(Some(format!("({})", parser::deparse(&mut piece)?)));
            continue;
        }
        let sql = parser::deparse(&mut pg::SelectStmt { from_clause: vec![piece], ..select::empty() }.into_node())?;
        printed.push(sql.split_once("FROM ").map(|(_, joins)| joins.to_owned()));
    }
    let mut sql = String::new();
    put_together(&parser::deparse(&mut node)?, &mut printed, &mut sql);
    Ok(sql)
}

/// Each piece is used once. If the client has a name like a piece's, the comparison of the trees fails.
fn put_together(sql: &str, pieces: &mut [Option<String>], out: &mut String) {
    let mut copied = 0;
    for token in Lexer::new(sql, Strings::Standard).filter(|token| token.kind == TokenKind::Word) {
        let number = token.text(sql).strip_prefix(PIECE).and_then(|number| number.parse::<usize>().ok());
        if let Some(piece) = number.and_then(|number| pieces.get_mut(number)?.take()) {
            // Only a query's stand-in follows this word.
            let before = &sql[copied..token.start];
            out.push_str(before.strip_suffix("SELECT ").unwrap_or(before));
            put_together(&piece, pieces, out);
            copied = token.end;
        }
    }
    out.push_str(&sql[copied..]);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_pieces_give_the_text_that_the_whole_gives() {
        let kinds = ["JOIN t ON a = ~", "LEFT JOIN t~ USING (a)", "CROSS JOIN (u JOIN v ON true) x~", "NATURAL JOIN w"];
        let chain: String = (0..100).map(|n| format!(" {}", kinds[n % 4].replace('~', &n.to_string()))).collect();
        let sql = format!("SELECT 1 FROM (t {chain}) j {chain} JOIN (SELECT FROM t {chain}) s ON true, t {chain}");
        let arms = [
            "UNION SELECT ~",
            "UNION ALL (SELECT ~ LIMIT 1)",
            "EXCEPT TABLE t~",
            "UNION SELECT ~ INTERSECT VALUES (1)",
        ];
        let arms: String = (0..36).map(|n| format!(" {}", arms[n % 4].replace('~', &n.to_string()))).collect();
        let unions = format!("(SELECT 0 {arms} ORDER BY 1) {arms} UNION SELECT (SELECT 1 {arms})");
        stacker::grow(crate::STACK_BYTES, || {
            for sql in [sql, unions] {
                let mut node = parser::parse_one(&sql, Strings::Standard).unwrap();
                assert_eq!(deparse(&node).unwrap().unwrap(), parser::deparse(&mut node).unwrap());
            }
        });
    }
}
