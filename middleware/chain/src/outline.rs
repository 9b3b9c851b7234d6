//! A statement without any of its values and comments, and with lists of any length as one.

use std::collections::HashMap;
use std::sync::Arc;

use arelay_arel::{Lexer, Strings, TokenKind};

/// A longer outline is cut.
const LONGEST: usize = 4 << 10;

/// The outline of a statement after a middleware has changed it, or in shadow would have.
#[derive(Clone)]
pub struct OutlinedStep {
    /// Empty for the statement as it came.
    pub middleware: Arc<str>,
    pub shadow: bool,
    pub sql: String,
}

#[derive(Clone, Copy)]
struct Piece<'a> {
    text: &'a str,
    is_value: bool,
    /// Space or a comment stood before it.
    is_spaced: bool,
}

impl Piece<'_> {
    fn is(&self, words: &[&str]) -> bool {
        words.iter().any(|word| self.text.eq_ignore_ascii_case(word))
    }

    fn hidden(self, text: &'static str) -> Self {
        Self { text, is_value: true, ..self }
    }
}

fn pieces(sql: &str, strings: Strings) -> Vec<Piece<'_>> {
    let (mut pieces, mut end) = (Vec::<Piece>::new(), 0);
    for token in Lexer::new(sql, strings).filter(|token| token.kind != TokenKind::Comment) {
        let mut piece =
            Piece { text: token.text(sql), is_value: token.kind == TokenKind::Parameter, is_spaced: token.start > end };
        end = token.end;
        let is_tested = pieces.last().is_some_and(|last| last.is(&["is", "not"]));
        if token.is_constant() || (piece.is(&["true", "false"]) && !is_tested) {
            piece = piece.hidden("?");
            let is_operator = |before: &Piece| before.is(&["(", "[", ",", "=", "<", ">"]);
            if matches!(pieces.as_slice(), [.., before, sign] if sign.text == "-" && is_operator(before)) {
                piece.is_spaced = pieces.pop().is_some_and(|sign| sign.is_spaced);
            }
        }
        if piece.text != ";" || !pieces.is_empty() {
            pieces.push(piece);
        }
    }
    while pieces.pop_if(|last| last.text == ";").is_some() {}
    // SET takes a bare word for a value.
    if pieces.first().is_some_and(|first| first.is(&["set"]))
        && let Some(sign) = pieces.iter().position(|piece| piece.is(&["=", "to", "role", "authorization", "zone"]))
        && let Some(value) = pieces.get(sign + 1).copied()
    {
        pieces.truncate(sign + 1);
        pieces.push(value.hidden("?"));
    }
    pieces
}

/// The items between the bracket that `pieces` starts with and the one that closes it, and the length of all that.
fn bracketed<'a, 'b>(pieces: &'b [Piece<'a>]) -> Option<(Vec<&'b [Piece<'a>]>, usize)> {
    let (mut items, mut start, mut depth) = (Vec::new(), 1, 0_usize);
    pieces.first().filter(|first| first.is(&["(", "["]))?;
    for (at, piece) in pieces.iter().enumerate() {
        match piece.text {
            // Deeper brackets are no plain list, and looking through them again and again would take long.
            "(" | "[" if depth > 8 => return None,
            "(" | "[" => depth += 1,
            ")" | "]" if depth > 1 => depth -= 1,
            "," if depth > 1 => {}
            "," | ")" | "]" => {
                items.push(&pieces[start..at]);
                start = at + 1;
                if piece.text != "," {
                    return Some((items, start));
                }
            }
            _ => {}
        }
    }
    None
}

/// A value, perhaps with a cast.
fn is_plain(item: &[Piece]) -> bool {
    match item {
        [cast, open, value, word, ..] if cast.is(&["cast"]) && open.text == "(" => {
            is_plain(&[*value]) && word.is(&["as"])
        }
        [value] => value.is_value || value.is(&["null", "default"]),
        [value, colon, rest @ ..] => {
            let is_of_type =
                |piece: &Piece| piece.is_value || !piece.text.starts_with(|first| "+-*/|<>=".contains(first));
            is_plain(&[*value]) && colon.text == ":" && rest.iter().all(is_of_type)
        }
        [] => false,
    }
}

fn row<'a>(open: Piece<'a>, items: &[&[Piece<'a>]]) -> Vec<Piece<'a>> {
    let mut row = vec![open];
    for (place, item) in items.iter().enumerate() {
        let symbol = |text| Piece { text, is_value: false, is_spaced: false };
        match item {
            [first, ..] if is_plain(item) => row.push(Piece { is_spaced: place > 0, ..first.hidden("?") }),
            _ => row.extend(*item),
        }
        row.push(symbol(if place + 1 < items.len() { "," } else { ")" }));
    }
    row
}

/// A list of plain values becomes `...`, and the rows of VALUES become the first.
fn folded<'a>(mut rest: &[Piece<'a>]) -> Vec<Piece<'a>> {
    let mut out = Vec::new();
    while let [piece, after @ ..] = rest
        && out.len() < LONGEST
    {
        out.push(*piece);
        rest = after;
        let Some((items, length)) = piece.is(&["in", "array", "values"]).then(|| bracketed(rest)).flatten() else {
            continue;
        };
        if piece.is(&["values"]) {
            out.extend(row(rest[0], &items));
            rest = &rest[length..];
            while let [comma, next @ ..] = rest
                && comma.text == ","
                && let Some((_, length)) = bracketed(next)
            {
                rest = &next[length..];
            }
        } else if items.iter().all(|item| is_plain(item)) {
            let close = Piece { is_spaced: false, ..rest[length - 1] };
            out.extend([rest[0], close.hidden("..."), close]);
            rest = &rest[length..];
        }
    }
    out
}

/// Parameters are numbered anew, since a longer list before one gives it a higher number.
pub fn outline(sql: &str, strings: Strings) -> String {
    let (mut out, mut numbers) = (String::new(), HashMap::new());
    for piece in folded(&pieces(sql, strings)) {
        if piece.is_spaced && !out.is_empty() {
            out.push(' ');
        }
        if piece.is_value && piece.text.starts_with('$') {
            let next = numbers.len() + 1;
            out += &format!("${}", numbers.entry(piece.text).or_insert(next));
        } else if piece.text.starts_with('"') && !piece.text.ends_with('"') {
            // Without its end it is the rest of the text.
            out.push('?');
        } else {
            out += piece.text;
        }
        if out.len() > LONGEST {
            out.truncate(out.floor_char_boundary(LONGEST));
            return out + " …";
        }
    }
    out
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_value_is_left_and_lists_are_one() {
        for (sql, expected) in [
            (
                "; SELECT /* a */ 'b', E'c\\'', $x$d$x$, 1e3\n FROM t WHERE a = -1 AND b IS TRUE; -- e",
                "SELECT ?, ?, ?, ? FROM t WHERE a = ? AND b IS TRUE",
            ),
            (
                "SELECT 1 WHERE a IN ($1, NULL, '2'::varchar(3), CAST(1 AS int)) AND b = $2",
                "SELECT ? WHERE a IN (...) AND b = $1",
            ),
            ("SELECT ARRAY[1,2], a IN (SELECT 1), a IN (b, 2)", "SELECT ARRAY[...], a IN (SELECT ?), a IN (b, ?)"),
            (
                "INSERT INTO t VALUES (DEFAULT,$1,lower('A')), (1, true, 'b') RETURNING id",
                "INSERT INTO t VALUES (?, ?,lower(?)) RETURNING id",
            ),
            ("SET app.user = alice, bob", "SET app.user = ?"),
            ("SELECT 'unended", "SELECT ?"),
            ("SELECT \"a b = 'c'", "SELECT ?"),
        ] {
            assert_eq!(outline(sql, Strings::Standard), expected);
        }
    }
}
