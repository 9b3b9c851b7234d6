//! Rewritten SQL with holes for the literals, lists and context values that no middleware read.

mod build;
mod render;

use std::ops::Range;

use arelay_arel::{Lexer, TokenKind};

use crate::Source;

/// How context values enter the SQL.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Holes {
    Constants,
    /// As further parameters after the client's, of which there are this many, so that one prepared
    /// statement serves every context.
    Parameters(usize),
}

pub(crate) struct Template {
    /// The statement that it was made from, as it was printed.
    text: String,
    parts: Vec<Part>,
    /// The slots that can be parameters.
    pub parameters: Vec<usize>,
    pub dropped: Vec<usize>,
    /// The tokens of `text` that came from the client, in order.
    origins: Vec<Origin>,
    is_free_of_context: bool,
    has_fixed_tokens: bool,
    /// How many checks it has, and how many parts at any depth.
    checks: usize,
    size: usize,
}

enum Part {
    Text(Range<u32>),
    Literal(u32),
    Slot(u32),
    /// The items of the list at this place, as the client wrote them.
    Items(u32),
    Rows(Box<Rows>),
    /// The value that the row at hand has in this column.
    Cell(u32),
    /// The same in parentheses, where it is a part of an expression.
    NestedCell(u32),
    Check(Box<Check>),
    /// For each row from the one at hand on whose value a check must compare: that value's expression.
    Gathered(Vec<Part>),
}

/// The rows of VALUES as the client wrote them, with the same changes to each.
struct Rows {
    list: usize,
    changes: Vec<Change>,
    /// What goes before the closing parenthesis.
    added: Vec<Part>,
}

struct Change {
    /// The client's values that it replaces.
    first: usize,
    last: usize,
    parts: Vec<Part>,
}

/// A `CASE` from [`arelay_arel::Expr::checked_against`].
struct Check {
    number: usize,
    subject: Subject,
    /// The context value that the subject must be.
    slot: usize,
    whole: Vec<Part>,
    /// What it comes to if it passes.
    passed: Vec<Part>,
}

#[derive(Clone, Copy)]
enum Subject {
    Literal(usize),
    Column(usize),
}

struct Origin {
    /// The token's offset in the template's text.
    offset: u32,
    /// Its number in the client's text, where a list counts as nothing.
    token: u32,
}

/// The plain literals that can change the meaning of a constant whose value was read.
pub(crate) fn literal_of(source: Source, location: i32) -> Option<usize> {
    let start = usize::try_from(location).ok()?;
    let mut tokens = Lexer::starting_at(source.sql, start, source.scan.strings);
    let token =
        tokens.find(|token| !matches!(token.kind, TokenKind::Symbol(b'-' | b'+' | b'(') | TokenKind::Comment))?;
    source.scan.literal_at(i32::try_from(token.start).ok()?)
}

impl Template {
    /// Whether SQL that was rendered with [`Holes::Parameters`] holds for every context.
    pub fn is_free_of_context(&self) -> bool {
        self.is_free_of_context
    }

    /// Whether each statement of the shape has the same number of tokens, as it does without lists and checks.
    pub fn has_fixed_tokens(&self) -> bool {
        self.has_fixed_tokens
    }

    /// The byte of the client's text that the token at this offset of the template came from.
    fn origin(&self, offset: usize, source: Source) -> Option<usize> {
        let token = Lexer::new(&self.text, source.scan.strings).find(|token| token.end > offset)?;
        let place = self.origins.binary_search_by_key(&token.start, |origin| origin.offset as usize).ok()?;
        source.tokens_outside_lists().nth(self.origins[place].token as usize).map(|token| token.start)
    }

    /// For a template that [`Template::has_fixed_tokens`].
    pub fn original_offset(&self, source: Source, sent: &str, offset: usize) -> Option<usize> {
        let mut tokens = Lexer::new(sent, source.scan.strings).filter(|token| token.kind != TokenKind::Comment);
        let number = tokens.position(|token| token.end > offset)?;
        self.origin(Lexer::new(&self.text, source.scan.strings).nth(number)?.start, source)
    }

    pub fn weight(&self) -> usize {
        self.text.capacity()
            + size_of::<Part>() * self.size
            + size_of::<Check>() * self.checks
            + 8 * (self.origins.capacity() + self.parameters.capacity() + self.dropped.capacity())
    }
}
