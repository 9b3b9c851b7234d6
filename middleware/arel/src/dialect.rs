//! The words that a server reads otherwise than the parser, which has the grammar of PostgreSQL 18 in UTF-8.

use crate::tree;
use crate::{Error, Lexer, Result, Statement, Strings, Token, TokenKind};

const LONGEST_NAME: usize = 63;

/// The keywords that change what older SQL means, each with the version that brought it. All but the first
/// are still names unless a parenthesis follows.
const KEYWORDS: [(&str, u32); 11] = [
    ("system_user", 16),
    ("json_array", 16),
    ("json_arrayagg", 16),
    ("json_objectagg", 16),
    ("json_exists", 17),
    ("json_query", 17),
    ("json_scalar", 17),
    ("json_serialize", 17),
    ("json_table", 17),
    ("json_value", 17),
    ("merge_action", 17),
];

/// How one server reads words. The default is how the parser does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Dialect {
    version: u32,
    letters: Letters,
}

/// What a database's encoding and locale do to letters outside ASCII.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Letters {
    Utf8,
    /// Each takes one byte, and capitals in an unquoted name are folded unless the locale is C.
    SingleByte {
        folds: bool,
    },
    /// Each takes two or three bytes.
    MultiByte,
}

impl Default for Dialect {
    fn default() -> Self {
        Self { version: u32::MAX, letters: Letters::Utf8 }
    }
}

/// A text that the parser reads as the server reads the original. Each token is where it was.
pub struct Respelled {
    sql: String,
    /// The keywords that were made plain names.
    hidden: Vec<&'static str>,
}

fn keyword(token: Token, sql: &str) -> Option<(&'static str, u32)> {
    let is_word = |(word, _): &(&str, u32)| token.kind == TokenKind::Word && word.eq_ignore_ascii_case(token.text(sql));
    let found = KEYWORDS.into_iter().find(is_word)?;
    let next = Lexer::starting_at(sql, token.end, Strings::Standard).find(|next| next.kind != TokenKind::Comment);
    (found == KEYWORDS[0] || next.is_some_and(|next| next.kind == TokenKind::Symbol(b'('))).then_some(found)
}

/// A plain name of the same length.
fn stand_in(keyword: &str) -> String {
    keyword.replacen('_', "$", 1)
}

/// The most bytes that a name can take in UTF-8 or in a database's own encoding.
fn widest(name: &str) -> usize {
    name.chars().map(|letter| if letter.is_ascii() { 1 } else { letter.len_utf8().max(3) }).sum()
}

impl Dialect {
    /// `version` is the major one, such as 15.
    pub fn new(version: u32, letters: Letters) -> Self {
        Self { version, letters }
    }

    /// Whether some server reads this token otherwise than the parser.
    pub fn matters_for(token: Token, sql: &str) -> bool {
        let text = token.text(sql);
        match token.kind {
            TokenKind::Word if text.is_ascii() => keyword(token, sql).is_some(),
            TokenKind::Word => true,
            TokenKind::QuotedWord => !text.is_ascii() && widest(text) > LONGEST_NAME,
            _ => false,
        }
    }

    /// Fails for a name that the parser cannot be made to read as this server does.
    pub fn respell(self, sql: &str, tokens: impl Iterator<Item = Token>) -> Result<Respelled> {
        let mut respelled = Respelled { sql: sql.to_owned(), hidden: Vec::new() };
        for token in tokens.filter(|token| Self::matters_for(*token, sql)) {
            let new = match keyword(token, sql) {
                Some((_, since)) if self.version >= since => continue,
                Some((word, _)) => respelled.hide(word, sql)?,
                None => self.as_read(token, sql)?,
            };
            respelled.sql.replace_range(token.start..token.end, &new);
        }
        Ok(respelled)
    }

    fn as_read(self, token: Token, sql: &str) -> Result<String> {
        let text = token.text(sql);
        let name = text.trim_matches('"');
        let length = match self.letters {
            Letters::Utf8 => return Ok(text.to_owned()),
            Letters::SingleByte { .. } => name.len(),
            Letters::MultiByte => widest(name),
        };
        if length > LONGEST_NAME {
            return Err(Error::unsupported(format!(
                "the name {text} is too long for arelay to read in a database whose encoding is not UTF8"
            )));
        }
        if token.kind == TokenKind::QuotedWord || self.letters != (Letters::SingleByte { folds: true }) {
            return Ok(text.to_owned());
        }
        let folded: String = text.chars().flat_map(char::to_lowercase).collect();
        if folded.len() != text.len() {
            return Err(Error::unsupported(format!("arelay cannot tell how the server folds the name {text}")));
        }
        Ok(folded)
    }
}

impl Respelled {
    fn hide(&mut self, keyword: &'static str, original: &str) -> Result<String> {
        let name = stand_in(keyword);
        if !self.hidden.contains(&keyword) {
            if original.to_ascii_lowercase().contains(&name) {
                return Err(Error::unsupported(format!("the name {keyword} needs quotes here")));
            }
            self.hidden.push(keyword);
        }
        Ok(name)
    }

    pub fn sql(&self) -> &str {
        &self.sql
    }

    /// Gives the statement that was parsed from [`Respelled::sql`] its real names.
    pub fn restore(&self, statement: &mut Statement) {
        for keyword in &self.hidden {
            let name = stand_in(keyword);
            tree::walk_mut(statement.node_mut(), &mut |tree| {
                let mut fields = Vec::new();
                tree.attributes(&mut |field, value| fields.extend((value == name).then_some(field)));
                for field in fields {
                    if let Some(text) = tree.field_mut(field).and_then(|field| field.text_mut()) {
                        *text = (*keyword).to_owned();
                    }
                }
            });
        }
    }
}
