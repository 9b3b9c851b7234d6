//! The one pass over a statement's text that every statement pays for.

use arelay_arel::{Lexer, Strings, Token, TokenKind};

/// A statement's shape, and where its literals and comments are. Its buffers are reused.
#[derive(Clone, Default)]
pub struct Scan {
    /// The text with a zero byte and a letter in the place of each plain literal and each comment.
    pub(crate) key: Vec<u8>,
    pub(crate) literals: Vec<Token>,
    pub(crate) comments: Vec<Token>,
    first: Option<Token>,
    pub(crate) tokens: usize,
    pub(crate) parameters: usize,
    pub(crate) strings: Strings,
}

impl Scan {
    /// The scan of a text that is taken as one statement.
    pub fn of(sql: &str, strings: Strings) -> Self {
        let mut scan = Self::default();
        scan.read(sql, strings, usize::MAX);
        scan
    }

    /// Scans the first statement of `sql`, and returns its length. That includes its semicolon and, for
    /// the last statement, all that follows. Past `most_tokens` it only looks for the end.
    pub fn read(&mut self, sql: &str, strings: Strings, most_tokens: usize) -> usize {
        self.key.clear();
        self.literals.clear();
        self.comments.clear();
        (self.first, self.tokens, self.parameters, self.strings) = (None, 0, 0, strings);
        let mut lexer = Lexer::new(sql, strings);
        let (mut copied, mut depth, mut body, mut end) = (0, 0_usize, Body::None, sql.len());
        loop {
            if self.first.is_some() && body == Body::None {
                self.tokens += lexer.skip_plain();
            }
            let Some(token) = lexer.next() else { break };
            let marker = match token.kind {
                TokenKind::Integer => b'i',
                TokenKind::Decimal => b'd',
                TokenKind::Text => b't',
                TokenKind::Comment => b'c',
                TokenKind::Symbol(b'(') => (depth += 1, 0).1,
                TokenKind::Symbol(b')') => (depth = depth.saturating_sub(1), 0).1,
                TokenKind::Symbol(b';') if depth == 0 && !body.is_open() => {
                    let blank = |token: Token| matches!(token.kind, TokenKind::Comment | TokenKind::Symbol(b';'));
                    if self.first.is_some() && !lexer.clone().all(blank) {
                        end = token.end;
                        break;
                    }
                    // Only blanks follow, and each later semicolon need not check that again.
                    depth = usize::from(self.first.is_some());
                    continue;
                }
                TokenKind::Parameter => {
                    let number = token.text(sql).get(1..).and_then(|digits| digits.parse().ok());
                    self.parameters = self.parameters.max(number.unwrap_or(usize::MAX));
                    0
                }
                _ => 0,
            };
            self.tokens += 1;
            if marker != b'c' {
                if self.first.is_none() {
                    self.first = Some(token);
                    body = if token.text(sql).eq_ignore_ascii_case("create") { Body::Possible } else { Body::None };
                } else if body != Body::None && depth == 0 {
                    body = body.after(token.text(sql));
                }
            }
            if marker != 0 && self.tokens <= most_tokens {
                self.key.extend_from_slice(sql.as_bytes().get(copied..token.start).unwrap_or_default());
                self.key.extend_from_slice(&[0, marker]);
                copied = token.end;
                if marker == b'c' { &mut self.comments } else { &mut self.literals }.push(token);
            }
        }
        self.key.extend_from_slice(sql.as_bytes().get(copied..end).unwrap_or_default());
        end
    }

    /// Whether the text has nothing but comments and semicolons.
    pub fn is_empty(&self) -> bool {
        self.first.is_none()
    }

    /// The highest `$n`.
    pub fn parameters(&self) -> usize {
        self.parameters
    }

    pub fn strings(&self) -> Strings {
        self.strings
    }

    /// The memory that it holds.
    pub fn weight(&self) -> usize {
        self.key.capacity() + (self.literals.capacity() + self.comments.capacity()) * size_of::<Token>()
    }

    /// The index of the plain literal that starts at this offset.
    pub(crate) fn literal_at(&self, location: i32) -> Option<usize> {
        self.literals.binary_search_by_key(&usize::try_from(location).ok()?, |token| token.start).ok()
    }
}

/// `CREATE FUNCTION ... BEGIN ATOMIC a; b; END` has semicolons that end no statement.
#[derive(Clone, Copy, PartialEq)]
enum Body {
    None,
    Possible,
    AfterBegin,
    BetweenStatements,
    InStatement,
}

impl Body {
    fn is_open(self) -> bool {
        matches!(self, Self::BetweenStatements | Self::InStatement)
    }

    fn after(self, token: &str) -> Self {
        let is = |word: &str| token.eq_ignore_ascii_case(word);
        match self {
            Self::AfterBegin if is("atomic") => Self::BetweenStatements,
            Self::Possible | Self::AfterBegin if is("begin") => Self::AfterBegin,
            Self::None | Self::Possible | Self::AfterBegin => Self::Possible,
            Self::BetweenStatements if is("end") => Self::Possible,
            _ if is(";") => Self::BetweenStatements,
            _ => Self::InStatement,
        }
    }
}

/// One statement's text with its scan.
#[derive(Clone, Copy)]
pub struct Source<'a> {
    pub sql: &'a str,
    pub scan: &'a Scan,
}

impl<'a> Source<'a> {
    /// Its tokens, without comments.
    pub fn tokens(self) -> impl Iterator<Item = Token> + 'a {
        Lexer::new(self.sql, self.scan.strings).filter(|token| token.kind != TokenKind::Comment)
    }

    pub fn comments(self) -> impl Iterator<Item = &'a str> {
        self.scan.comments.iter().map(move |comment| comment.text(self.sql))
    }

    /// The comments before the first token and hints, then the others.
    pub(crate) fn comments_in_front(self, front: bool) -> impl Iterator<Item = &'a str> {
        let leads = move |comment: &Token| {
            self.scan.first.is_some_and(|first| comment.start < first.start)
                || comment.text(self.sql).starts_with("/*+")
        };
        self.scan
            .comments
            .iter()
            .filter(move |comment| leads(comment) == front)
            .map(move |comment| comment.text(self.sql))
    }

    /// Whether its first token is one of these keywords.
    pub fn starts_with(self, keywords: &[&str]) -> bool {
        let first = self.scan.first.map_or("", |first| first.text(self.sql));
        keywords.iter().any(|keyword| first.eq_ignore_ascii_case(keyword))
    }

    /// Whether it reads or writes rows, and is not a utility statement.
    pub fn is_query(self) -> bool {
        self.starts_with(&["select", "insert", "update", "delete", "merge", "with", "values", "table", "("])
    }

    /// Whether it only steers the session or the transaction, and so can name no table.
    pub fn is_session_control(self) -> bool {
        self.starts_with(&[
            "begin",
            "start",
            "commit",
            "end",
            "rollback",
            "abort",
            "savepoint",
            "release",
            "set",
            "reset",
            "show",
            "discard",
            "deallocate",
        ]) || self.is_prepare_transaction()
    }

    /// `PREPARE transaction AS ...` prepares a statement.
    fn is_prepare_transaction(self) -> bool {
        self.starts_with(&["prepare"]) && self.tokens().nth(2).is_some_and(|token| token.is_constant())
    }

    /// Whether the server may refuse it once another statement has run in its transaction.
    pub fn may_need_own_transaction(self) -> bool {
        let second_is = |words: &[&str]| {
            let second = self.tokens().nth(1).map_or("", |token| token.text(self.sql));
            words.iter().any(|word| second.eq_ignore_ascii_case(word))
        };
        self.starts_with(&["vacuum", "reindex", "cluster", "call", "do"])
            || (self.starts_with(&["create", "alter", "drop"])
                && (second_is(&["database", "tablespace", "system", "subscription"])
                    || self.may_mention("concurrently")))
    }

    /// False only if no keyword or name in it can be `name`.
    pub fn may_mention(self, name: &str) -> bool {
        self.tokens().any(|token| {
            let text = token.text(self.sql);
            // The server cuts a long name short, and `U&"..."` can spell any.
            match token.kind {
                TokenKind::Word => text.eq_ignore_ascii_case(name) || text.len() > 63,
                TokenKind::QuotedWord => match text.strip_prefix('"').and_then(|text| text.strip_suffix('"')) {
                    Some(inner) => inner == name || inner.len() > 63 || inner.contains('"'),
                    None => true,
                },
                _ => false,
            }
        })
    }

    /// The plain literal with this index, as it is written.
    pub(crate) fn literal(self, index: usize) -> &'a str {
        self.scan.literals.get(index).map_or("", |token| token.text(self.sql))
    }
}
