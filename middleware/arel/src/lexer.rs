//! A scanner that finds the edges of tokens as PostgreSQL does, without allocating.
//!
//! It runs on every statement, where pg_query's scanner would cost more than the rest of the proxy and
//! cannot read `standard_conforming_strings = off`. It never fails: rejecting text is the parser's job.

use crate::Strings;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TokenKind {
    /// A keyword or an unquoted name.
    Word,
    QuotedWord,
    /// Plain digits that fit `int4`, with no leading zero.
    Integer,
    /// `1.5`, or plain digits past `int4`.
    Decimal,
    /// `'text'` in one piece, whose only escape is `''`.
    Text,
    /// Any other constant: `1e3`, `0x1f`, `E'\n'`, `$$a$$`, a string continued on the next line.
    OtherConstant,
    Parameter,
    Comment,
    /// One character of an operator, or punctuation.
    Symbol(u8),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Token {
    pub kind: TokenKind,
    pub start: usize,
    pub end: usize,
}

impl Token {
    pub fn text<'a>(&self, sql: &'a str) -> &'a str {
        sql.get(self.start..self.end).unwrap_or_default()
    }

    pub fn is_constant(&self) -> bool {
        matches!(self.kind, TokenKind::Integer | TokenKind::Decimal | TokenKind::Text | TokenKind::OtherConstant)
    }
}

/// The tokens of a text, comments included.
#[derive(Clone)]
pub struct Lexer<'a> {
    sql: &'a [u8],
    at: usize,
    strings: Strings,
}

const fn starts_word(byte: u8) -> bool {
    byte.is_ascii_alphabetic() || byte == b'_' || byte >= 0x80
}

// The classes of bytes, as bits.
const SPACE: u8 = 1;
const LETTER: u8 = 2;
/// It goes on a word, and does not start one.
const IN_WORD: u8 = 4;
/// It is a token, whatever stands beside it.
const SYMBOL: u8 = 8;
const DOT: u8 = 16;

static CLASSES: [u8; 256] = {
    let mut table = [0; 256];
    let mut index = 0;
    while index < 256 {
        table[index] = match index as u8 {
            byte if starts_word(byte) => LETTER,
            byte if is_space(byte) => SPACE,
            b'0'..=b'9' | b'$' => IN_WORD,
            b',' | b'=' | b'<' | b'>' | b'*' | b'+' | b':' | b'|' | b'!' | b']' => SYMBOL,
            b'.' => DOT,
            _ => 0,
        };
        index += 1;
    }
    table
};

fn in_word(byte: u8) -> bool {
    CLASSES[usize::from(byte)] & (LETTER | IN_WORD) != 0
}

const fn is_space(byte: u8) -> bool {
    matches!(byte, b' ' | b'\t'..=b'\r')
}

impl<'a> Lexer<'a> {
    pub fn new(sql: &'a str, strings: Strings) -> Self {
        Self::starting_at(sql, 0, strings)
    }

    pub fn starting_at(sql: &'a str, at: usize, strings: Strings) -> Self {
        Self { sql: sql.as_bytes(), at, strings }
    }

    /// SQL has no zero byte, so it stands for the end.
    fn peek(&self, ahead: usize) -> u8 {
        self.sql.get(self.at + ahead).copied().unwrap_or(0)
    }

    fn rest(&self) -> &'a [u8] {
        self.sql.get(self.at..).unwrap_or_default()
    }

    #[inline]
    fn skip(&mut self, test: impl Fn(u8) -> bool) {
        let mut at = self.at;
        while self.sql.get(at).is_some_and(|byte| test(*byte)) {
            at += 1;
        }
        self.at = at;
    }

    /// Moves past words, spaces and the symbols that stand alone, and returns how many tokens that was.
    /// It is quicker than reading them, and may stop early.
    #[inline]
    pub fn skip_plain(&mut self) -> usize {
        let (rest, mut count, mut tokens, mut last) = (self.rest(), 0, 0, SPACE);
        for class in rest.iter().map(|byte| CLASSES[usize::from(*byte)]) {
            // Masks, because a branch at the edge of each word would be mispredicted.
            let in_word = 0_u8.wrapping_sub(u8::from(last & (LETTER | IN_WORD) != 0));
            if class & (SPACE | LETTER | SYMBOL | in_word) == 0 {
                break;
            }
            tokens += usize::from(class & (SYMBOL | DOT | (LETTER & !in_word)) != 0);
            (last, count) = (class, count + 1);
        }
        // The last token may be the start of another, as in `.5`, `E'...'` and `U&'...'`.
        let (passed, next) = rest.split_at_checked(count).unwrap_or_default();
        let doubtful = match next.first() {
            _ if last == DOT => 1,
            Some(b'\'' | b'&') => passed.iter().rev().take_while(|byte| in_word(**byte)).count(),
            _ => 0,
        };
        self.at += count - doubtful;
        tokens - usize::from(doubtful > 0)
    }

    fn skip_line(&mut self) {
        self.at = memchr::memchr2(b'\n', b'\r', self.rest()).map_or(self.sql.len(), |end| self.at + end);
    }

    fn block_comment(&mut self) -> TokenKind {
        let mut depth = 0_usize;
        while let Some(next) = memchr::memchr2(b'/', b'*', self.rest()) {
            self.at += next;
            match (self.peek(0), self.peek(1)) {
                (b'/', b'*') => (depth, self.at) = (depth + 1, self.at + 2),
                (b'*', b'/') => (depth, self.at) = (depth - 1, self.at + 2),
                _ => self.at += 1,
            }
            if depth == 0 {
                return TokenKind::Comment;
            }
        }
        // Without its end it is an error, which must not pass for a comment.
        self.at = self.sql.len();
        TokenKind::OtherConstant
    }

    /// Moves past a quoted token, from its opening quote. True if it ended and had no backslash escape.
    fn quoted(&mut self, quote: u8, escapes: bool) -> bool {
        let mut plain = true;
        self.at += 1;
        while let Some(next) = memchr::memchr2(quote, if escapes { b'\\' } else { quote }, self.rest()) {
            self.at += next;
            if self.peek(0) == quote && self.peek(1) != quote {
                self.at += 1;
                return plain;
            }
            plain &= self.peek(0) == quote;
            self.at += 2;
        }
        self.at = self.sql.len();
        false
    }

    fn string(&mut self, escapes: bool) -> bool {
        let mut plain = self.quoted(b'\'', escapes);
        while self.continues() {
            self.quoted(b'\'', escapes);
            plain = false;
        }
        plain
    }

    /// Two strings are one when only space and `--` comments, with a line break, lie between them.
    fn continues(&mut self) -> bool {
        let end = self.at;
        let mut broken = false;
        loop {
            match self.peek(0) {
                b'-' if self.peek(1) == b'-' => self.skip_line(),
                b'\n' | b'\r' => (broken, self.at) = (true, self.at + 1),
                byte if is_space(byte) => self.at += 1,
                b'\'' if broken => return true,
                _ => break,
            }
        }
        self.at = end;
        false
    }

    fn dollar(&mut self) -> TokenKind {
        let start = self.at;
        self.at += 1;
        if self.peek(0).is_ascii_digit() {
            self.skip(|byte| byte.is_ascii_digit());
            return TokenKind::Parameter;
        }
        self.skip(|byte| in_word(byte) && byte != b'$');
        let Some(tag @ [.., b'$']) = self.sql.get(start..=self.at) else {
            self.at = start + 1;
            return TokenKind::Symbol(b'$');
        };
        self.at += 1;
        self.at = memchr::memmem::find(self.rest(), tag).map_or(self.sql.len(), |end| self.at + end + tag.len());
        TokenKind::OtherConstant
    }

    fn number(&mut self) -> TokenKind {
        let start = self.at;
        let digits = |byte: u8| byte.is_ascii_digit() || byte == b'_';
        self.skip(digits);
        let whole = self.sql.get(start..self.at).unwrap_or_default();
        let mut kind = match whole {
            [] | [b'0', _, ..] => TokenKind::OtherConstant,
            _ if whole.len() < 10 || (whole.len() == 10 && whole <= b"2147483647".as_slice()) => TokenKind::Integer,
            _ => TokenKind::Decimal,
        };
        if self.peek(0) == b'.' && self.peek(1) != b'.' {
            let plain = kind != TokenKind::OtherConstant && self.peek(1).is_ascii_digit();
            kind = if plain { TokenKind::Decimal } else { TokenKind::OtherConstant };
            self.at += 1;
            self.skip(digits);
        }
        let signed = usize::from(matches!(self.peek(1), b'+' | b'-'));
        if matches!(self.peek(0), b'e' | b'E') && self.peek(1 + signed).is_ascii_digit() {
            self.at += 1 + signed;
            self.skip(digits);
            kind = TokenKind::OtherConstant;
        }
        if starts_word(self.peek(0)) {
            self.skip(in_word);
            kind = TokenKind::OtherConstant;
        }
        let grouped = self.sql.get(start..self.at).is_some_and(|text| text.contains(&b'_'));
        if grouped { TokenKind::OtherConstant } else { kind }
    }

    #[inline]
    fn word(&mut self) -> TokenKind {
        if matches!(self.peek(1), b'\'' | b'&') {
            return self.prefixed();
        }
        self.skip(in_word);
        TokenKind::Word
    }

    /// A word of one letter, or a token that such a letter is the prefix of.
    #[cold]
    fn prefixed(&mut self) -> TokenKind {
        let (prefix, escapes) = match (self.peek(0).to_ascii_lowercase(), self.peek(1)) {
            (b'e', b'\'') => (1, true),
            (b'b' | b'x', b'\'') => (1, false),
            (b'n', b'\'') => (1, self.strings == Strings::Escaped),
            (b'u', b'&') if matches!(self.peek(2), b'\'' | b'"') => (2, false),
            _ => {
                self.skip(in_word);
                return TokenKind::Word;
            }
        };
        self.at += prefix;
        if self.peek(0) == b'"' {
            self.quoted(b'"', false);
            return TokenKind::QuotedWord;
        }
        self.string(escapes);
        TokenKind::OtherConstant
    }
}

impl Iterator for Lexer<'_> {
    type Item = Token;

    #[inline]
    fn next(&mut self) -> Option<Token> {
        self.skip(is_space);
        let start = self.at;
        let kind = match *self.sql.get(start)? {
            byte if starts_word(byte) => self.word(),
            b'0'..=b'9' => self.number(),
            b'.' if self.peek(1).is_ascii_digit() => self.number(),
            b'.' if self.peek(1) == b'.' => {
                self.at += 2;
                TokenKind::Symbol(b'.')
            }
            b'\'' if self.string(self.strings == Strings::Escaped) => TokenKind::Text,
            b'\'' => TokenKind::OtherConstant,
            b'"' => {
                self.quoted(b'"', false);
                TokenKind::QuotedWord
            }
            b'$' => self.dollar(),
            b'-' if self.peek(1) == b'-' => {
                self.skip_line();
                TokenKind::Comment
            }
            b'/' if self.peek(1) == b'*' => self.block_comment(),
            byte => {
                self.at += 1;
                TokenKind::Symbol(byte)
            }
        };
        Some(Token { kind, start, end: self.at })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn skipping_passes_whole_tokens_and_no_constant_or_comment() {
        const PARTS: [&str; 22] = [
            "a", "é", "e", "U", "x", "1", "$", ".", ".", " ", "\n", "'", "\"", "&", "*", "/", "-", "+", "=", "\\", "(",
            "_",
        ];
        for seed in 0..50_000 {
            let mut random = fastrand::Rng::with_seed(seed);
            let sql: String = (0..10).map(|_| PARTS[random.usize(..PARTS.len())]).collect();
            let (mut quick, mut plain) = (Lexer::new(&sql, Strings::Standard), Lexer::new(&sql, Strings::Standard));
            loop {
                for _ in 0..quick.skip_plain() {
                    assert!(matches!(plain.next().unwrap().kind, TokenKind::Word | TokenKind::Symbol(_)), "{sql}");
                }
                let next = quick.next();
                assert_eq!(next, plain.next(), "{sql}");
                if next.is_none() {
                    break;
                }
            }
        }
    }
}
