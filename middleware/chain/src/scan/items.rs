//! Reads the items of a list that can be folded.
//!
//! It takes only constants, parameters, casts and keywords that are values. Whatever the server makes of such text,
//! it names no table, column or function.

use std::ops::Range;

use arelay_arel::{Lexer, Strings, TokenKind};

/// Arrays, parentheses and casts lie at most this deep, which also bounds how often a text that fails is read.
const DEEPEST: u8 = 4;

#[rustfmt::skip]
const VALUE_WORDS: [&str; 8] = [
    "null", "true", "false", "current_timestamp", "current_date", "current_time", "localtimestamp", "localtime",
];

/// The words that go on a type's name, as in `double precision`.
const LATER_TYPE_WORDS: [&str; 6] = ["precision", "varying", "with", "without", "time", "zone"];

/// The types that a list may be cast to without a further shape.
#[rustfmt::skip]
const USUAL_TYPES: [&str; 37] = [
    "bigint", "bit", "bool", "boolean", "bpchar", "bytea", "char", "character", "cidr", "date", "decimal", "double",
    "float", "float4", "float8", "inet", "int", "int2", "int4", "int8", "integer", "interval", "json", "jsonb",
    "macaddr", "money", "numeric", "real", "smallint", "text", "time", "timestamp", "timestamptz", "timetz", "uuid",
    "varchar", "xml",
];

const MOST_OTHER_TYPES: usize = 16;

fn is_among(word: &str, words: &[&str]) -> bool {
    words.iter().any(|other| word.eq_ignore_ascii_case(other))
}

/// The same byte eight times.
const fn eight(byte: u8) -> u64 {
    u64::from_ne_bytes([byte; 8])
}

/// How many digits the text starts with. Eight bytes are tested at once, for a branch on each would be mispredicted.
#[inline(always)]
fn digits(text: &[u8]) -> usize {
    if let Some(first) = text.first_chunk() {
        let values = u64::from_le_bytes(*first) ^ eight(b'0');
        let others = (values | ((values & eight(0x7f)) + eight(0x76))) & eight(0x80);
        if others != 0 {
            return others.trailing_zeros() as usize / 8;
        }
    }
    text.iter().take_while(|byte| byte.is_ascii_digit()).count()
}

/// The place of the first quote. Most strings are too short for `memchr` to pay.
#[inline(always)]
fn quote_in(text: &[u8]) -> Option<usize> {
    for (place, bytes) in text.as_chunks().0.iter().take(4).enumerate() {
        let differences = u64::from_le_bytes(*bytes) ^ eight(b'\'');
        let quotes = differences.wrapping_sub(eight(1)) & !differences & eight(0x80);
        if quotes != 0 {
            return Some(8 * place + quotes.trailing_zeros() as usize / 8);
        }
    }
    memchr::memchr(b'\'', text)
}

/// Whether a list may have this word without that showing in the statement's shape.
pub fn is_usual_word(word: &str) -> bool {
    let all: [&[&str]; 4] = [&VALUE_WORDS, &LATER_TYPE_WORDS, &USUAL_TYPES, &["default", "array", "cast", "as"]];
    all.iter().any(|words| is_among(word, words))
}

#[derive(Clone, Copy, PartialEq)]
pub enum Item {
    Default,
    Null,
    /// Several values in parentheses.
    Row,
    Other,
}

/// Each method gives None where the text is not what it reads, and leaves its place undefined then.
pub struct Items<'a> {
    sql: &'a str,
    at: usize,
    strings: Strings,
    /// The highest `$n`.
    parameters: usize,
    /// The names in casts that are not usual, each once.
    other_types: Vec<&'a str>,
}

impl<'a> Items<'a> {
    pub fn new(sql: &'a str, at: usize, strings: Strings) -> Self {
        Self { sql, at, strings, parameters: 0, other_types: Vec::new() }
    }

    pub fn at(&self) -> usize {
        self.at
    }

    pub fn parameters(&self) -> usize {
        self.parameters
    }

    pub fn other_types(&self) -> &[&'a str] {
        &self.other_types
    }

    /// SQL has no zero byte, so it stands for the end.
    #[inline]
    fn byte(&self, at: usize) -> u8 {
        self.sql.as_bytes().get(at).copied().unwrap_or(0)
    }

    /// The next byte that is no space.
    #[inline]
    pub fn peek(&mut self) -> u8 {
        loop {
            match self.byte(self.at) {
                b' ' | b'\t' | b'\n' | b'\r' => self.at += 1,
                byte => return byte,
            }
        }
    }

    #[inline]
    pub fn take(&mut self, symbol: u8) -> bool {
        let is_there = self.peek() == symbol;
        self.at += usize::from(is_there);
        is_there
    }

    fn expect(&mut self, symbol: u8) -> Option<()> {
        self.take(symbol).then_some(())
    }

    fn token(&mut self) -> Option<(TokenKind, &'a str)> {
        let token = Lexer::starting_at(self.sql, self.at, self.strings).next()?;
        self.at = token.end;
        Some((token.kind, token.text(self.sql)))
    }

    /// Moves past the next word if it is one of these.
    fn take_word(&mut self, words: &[&str]) -> bool {
        let before = self.at;
        let is_there = self.peek().is_ascii_alphabetic()
            && self.token().is_some_and(|(kind, word)| kind == TokenKind::Word && is_among(word, words));
        if !is_there {
            self.at = before;
        }
        is_there
    }

    #[inline(always)]
    pub fn item(&mut self) -> Option<Item> {
        self.peek();
        self.plain_item().or_else(|| self.any_item(0))
    }

    /// Reads digits, a parameter, `NULL` or a string without escapes, if the item is no more than that. Most are.
    #[inline(always)]
    fn plain_item(&mut self) -> Option<Item> {
        let rest = self.sql.as_bytes().get(self.at..)?;
        let (length, item) = match rest {
            [b'0'..=b'9', ..] => (digits(rest), Item::Other),
            [b'\'', text @ ..] if self.strings == Strings::Standard => (quote_in(text)? + 2, Item::Other),
            [b'N', b'U', b'L', b'L', ..] => (4, Item::Null),
            [b'$', number @ ..] => {
                let number = number.get(..digits(number)).filter(|number| (1..10).contains(&number.len()))?;
                let value = number.iter().fold(0, |value, digit| value * 10 + usize::from(digit - b'0'));
                self.parameters = self.parameters.max(value);
                (1 + number.len(), Item::Other)
            }
            _ => return None,
        };
        matches!(rest.get(length), Some(b',' | b')' | b']')).then(|| {
            self.at += length;
            item
        })
    }

    #[inline(never)]
    fn any_item(&mut self, depth: u8) -> Option<Item> {
        if depth > DEEPEST {
            return None;
        }
        let mut item = self.value(depth)?;
        while self.peek() == b':' && self.byte(self.at + 1) == b':' && item != Item::Default {
            self.at += 2;
            self.type_name()?;
            item = Item::Other;
        }
        Some(item)
    }

    fn value(&mut self, depth: u8) -> Option<Item> {
        let (kind, text) = self.token()?;
        match kind {
            TokenKind::Integer | TokenKind::Decimal | TokenKind::Text | TokenKind::OtherConstant => {}
            TokenKind::Parameter => self.parameters = self.parameters.max(text[1..].parse().unwrap_or(usize::MAX)),
            TokenKind::Symbol(b'-' | b'+') if matches!(self.peek(), b'0'..=b'9' | b'.') => {
                self.token().filter(|(kind, _)| !matches!(kind, TokenKind::Symbol(_)))?;
            }
            TokenKind::Symbol(b'(') => return self.inner_items(depth, b')'),
            TokenKind::Word => return self.word(text, depth),
            _ => return None,
        }
        Some(Item::Other)
    }

    fn word(&mut self, word: &str, depth: u8) -> Option<Item> {
        let is = |other: &str| word.eq_ignore_ascii_case(other);
        if is("null") {
            return Some(Item::Null);
        } else if is("default") {
            return (depth == 0).then_some(Item::Default);
        } else if is("array") {
            self.expect(b'[')?;
            if !self.take(b']') {
                self.inner_items(depth, b']')?;
            }
        } else if is("cast") {
            self.expect(b'(')?;
            self.any_item(depth + 1)?;
            self.take_word(&["as"]).then_some(())?;
            self.type_name()?;
            self.expect(b')')?;
        } else if is_among(word, &USUAL_TYPES) && self.peek() == b'\'' {
            self.token()?;
        } else if !is_among(word, &VALUE_WORDS) {
            return None;
        }
        Some(Item::Other)
    }

    /// Up to and past `close`. Parentheses around one item change nothing.
    fn inner_items(&mut self, depth: u8, close: u8) -> Option<Item> {
        let mut item = self.any_item(depth + 1)?;
        while self.take(b',') {
            self.any_item(depth + 1)?;
            item = Item::Row;
        }
        self.expect(close).map(|()| item)
    }

    fn type_name(&mut self) -> Option<()> {
        self.type_word()?;
        if self.take(b'.') {
            self.type_word()?;
        }
        loop {
            if self.take(b'(') {
                self.token().filter(|(kind, _)| *kind == TokenKind::Integer)?;
                if self.take(b',') {
                    self.token().filter(|(kind, _)| *kind == TokenKind::Integer)?;
                }
                self.expect(b')')?;
            } else if self.take(b'[') {
                self.expect(b']')?;
            } else if !self.take_word(&LATER_TYPE_WORDS) {
                return Some(());
            }
        }
    }

    fn type_word(&mut self) -> Option<()> {
        let (_, name) = self.token().filter(|(kind, _)| matches!(kind, TokenKind::Word | TokenKind::QuotedWord))?;
        if !is_among(name, &USUAL_TYPES) && !self.other_types.contains(&name) {
            self.other_types.push(name);
        }
        (self.other_types.len() <= MOST_OTHER_TYPES).then_some(())
    }

    /// Reads a call without arguments, such as `now()`, if one is next.
    pub fn call(&mut self) -> Option<Range<usize>> {
        if !self.peek().is_ascii_alphabetic() {
            return None;
        }
        let start = self.at;
        let is_name = |byte: &u8| byte.is_ascii_alphanumeric() || matches!(byte, b'_' | b'.');
        let end = start + self.sql.as_bytes()[start..].iter().take_while(|byte| is_name(byte)).count();
        if (self.byte(end), self.byte(end + 1)) != (b'(', b')') {
            return None;
        }
        self.at = end + 2;
        Some(start..self.at)
    }

    /// Whether the next token that is no comment is a comma.
    pub fn is_comma_next(&self) -> bool {
        let mut tokens = Lexer::starting_at(self.sql, self.at, self.strings);
        tokens.find(|token| token.kind != TokenKind::Comment).is_some_and(|token| token.kind == TokenKind::Symbol(b','))
    }

    /// Moves past this very text.
    pub fn take_text(&mut self, text: Range<usize>) -> Option<()> {
        self.peek();
        let expected = self.sql.get(text)?;
        self.sql.get(self.at..)?.starts_with(expected).then(|| self.at += expected.len())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn eight_bytes_at_once_give_what_one_at_a_time_gives() {
        for length in 0..40 {
            for byte in 0..=255 {
                let text = [vec![b'7'; length], vec![byte], b"0'x45678".to_vec()].concat();
                assert_eq!(digits(&text), text.iter().take_while(|byte| byte.is_ascii_digit()).count());
                assert_eq!(quote_in(&text), text.iter().position(|byte| *byte == b'\''));
            }
        }
    }
}
