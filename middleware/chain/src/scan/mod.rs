//! The one pass over a statement's text that every statement pays for.

mod items;
mod lists;

use std::sync::OnceLock;

use arelay_arel::lists::{column_of, note_look};
use arelay_arel::{Lexer, Strings, Token, TokenKind};

pub(crate) use self::lists::{List, Lists, Row};

/// A statement's shape, and where its literals, comments and lists are. Its buffers are reused.
#[derive(Clone, Default)]
pub struct Scan {
    /// The text with a zero byte and a letter in the place of each plain literal, each comment and each list.
    pub(crate) key: Vec<u8>,
    /// Those outside the lists.
    pub(crate) literals: Vec<Token>,
    pub(crate) comments: Vec<Token>,
    pub(crate) lists: Lists,
    first: Option<Token>,
    /// A list counts as its first row.
    pub(crate) tokens: usize,
    /// The items and rows of all lists.
    pub(crate) listed: usize,
    pub(crate) parameters: usize,
    pub(crate) strings: Strings,
    most_tokens: usize,
    /// The same statement with no list folded, once a middleware has needed that.
    unfolded: OnceLock<Box<Scan>>,
}

#[derive(Clone, Copy, PartialEq)]
enum Folding {
    Lists,
    Nothing,
}

const QUERY_STARTS: [&str; 9] = ["select", "insert", "update", "delete", "merge", "with", "values", "table", "("];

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
        self.strings = strings;
        self.most_tokens = most_tokens;
        let length = self.read_with(sql, Folding::Lists);
        // The client's own parameter would be taken for a stand-in.
        if column_of(self.parameters).is_some() { self.read_with(sql, Folding::Nothing) } else { length }
    }

    fn read_with(&mut self, sql: &str, folding: Folding) -> usize {
        self.key.clear();
        self.literals.clear();
        self.comments.clear();
        self.lists.clear();
        self.unfolded.take();
        self.first = None;
        self.tokens = 0;
        self.listed = 0;
        self.parameters = 0;
        let mut lexer = Lexer::new(sql, self.strings);
        let (mut copied, mut depth, mut body, mut end) = (0, 0_usize, Body::None, sql.len());
        let mut folds = false;
        loop {
            if self.first.is_some() && body == Body::None {
                self.tokens += lexer.skip_plain();
            }
            let Some(token) = lexer.next() else { break };
            self.tokens += 1;
            let is_within_limit = self.tokens <= self.most_tokens;
            let mut marker = None;
            match token.kind {
                TokenKind::Integer => marker = Some(b'i'),
                TokenKind::Decimal => marker = Some(b'd'),
                TokenKind::Text => marker = Some(b't'),
                TokenKind::Comment => marker = Some(b'c'),
                TokenKind::Symbol(bracket @ (b'(' | b'[')) => {
                    let mut is_open = bracket == b'(';
                    if folds
                        && is_within_limit
                        && let Some(list) = self.lists.fold(sql, copied, token, self.strings, &mut self.key)
                    {
                        // Rows have their closing parentheses with them.
                        is_open &= list.text.start == token.end;
                        self.tokens += list.tokens;
                        self.listed += list.length;
                        self.parameters = self.parameters.max(list.parameters);
                        copied = list.text.end;
                        lexer = Lexer::starting_at(sql, copied, self.strings);
                    }
                    depth += usize::from(is_open);
                }
                TokenKind::Symbol(b')') => depth = depth.saturating_sub(1),
                TokenKind::Symbol(b';') if depth == 0 && !body.is_open() => {
                    self.tokens -= 1;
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
                }
                _ => {}
            }
            if token.kind != TokenKind::Comment {
                if self.first.is_none() {
                    let word = token.text(sql);
                    self.first = Some(token);
                    body = if word.eq_ignore_ascii_case("create") { Body::Possible } else { Body::None };
                    let mut starts = QUERY_STARTS.iter().chain(&["explain"]);
                    folds = folding == Folding::Lists && starts.any(|start| word.eq_ignore_ascii_case(start));
                } else if body != Body::None && depth == 0 {
                    body = body.after(token.text(sql));
                }
            }
            if let Some(marker) = marker
                && is_within_limit
            {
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
        if !self.lists.is_empty() {
            note_look();
        }
        self.parameters
    }

    /// Equal for statements of one shape. It has the constants that are not plain.
    pub fn shape(&self) -> &[u8] {
        &self.key
    }

    pub fn strings(&self) -> Strings {
        self.strings
    }

    /// The memory that it holds.
    pub fn weight(&self) -> usize {
        self.key.capacity()
            + (self.literals.capacity() + self.comments.capacity()) * size_of::<Token>()
            + self.lists.weight()
            + self.unfolded.get().map_or(0, |scan| scan.weight())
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
    /// The same statement, with the items of its lists as literals of their own.
    pub fn unfolded(self) -> Self {
        if self.scan.lists.is_empty() {
            return self;
        }
        let scan = self.scan.unfolded.get_or_init(|| {
            let mut scan = Scan { strings: self.scan.strings, most_tokens: self.scan.most_tokens, ..Scan::default() };
            scan.read_with(self.sql, Folding::Nothing);
            Box::new(scan)
        });
        Self { sql: self.sql, scan }
    }

    /// Its tokens, without comments.
    pub fn tokens(self) -> impl Iterator<Item = Token> + 'a {
        let first_list = self.scan.lists.all().first().map_or(usize::MAX, |list| list.text.start);
        Lexer::new(self.sql, self.scan.strings).filter(move |token| {
            if token.end > first_list {
                note_look();
            }
            token.kind != TokenKind::Comment
        })
    }

    /// As [`Source::tokens`], without the values in its lists. One rewrite then serves lists of any length.
    pub fn tokens_outside_lists(self) -> impl Iterator<Item = Token> + 'a {
        // Semicolons may come before its first token.
        let start = self.scan.first.map_or(0, |first| first.start);
        let (mut lexer, mut lists) = (Lexer::starting_at(self.sql, start, self.scan.strings), self.scan.lists.all());
        std::iter::from_fn(move || {
            loop {
                let token = lexer.next()?;
                if let [list, later @ ..] = lists
                    && token.start >= list.text.start
                {
                    lexer = Lexer::starting_at(self.sql, list.text.end, self.scan.strings);
                    lists = later;
                } else if token.kind != TokenKind::Comment {
                    return Some(token);
                }
            }
        })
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
        self.starts_with(&QUERY_STARTS)
    }

    /// Whether the server runs it without taking the transaction's snapshot.
    pub fn takes_no_snapshot(self) -> bool {
        self.starts_with(&["lock", "fetch", "move", "listen", "unlisten", "notify", "checkpoint"])
            || self.is_session_control()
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
        self.starts_with(&["prepare"]) && self.tokens_outside_lists().nth(2).is_some_and(|token| token.is_constant())
    }

    /// Whether the server may refuse it once another statement has run in its transaction.
    pub fn may_need_own_transaction(self) -> bool {
        let second_is = |words: &[&str]| {
            let second = self.tokens_outside_lists().nth(1).map_or("", |token| token.text(self.sql));
            words.iter().any(|word| second.eq_ignore_ascii_case(word))
        };
        self.starts_with(&["vacuum", "reindex", "cluster", "call", "do"])
            || (self.starts_with(&["create", "alter", "drop"])
                && (second_is(&["database", "tablespace", "system", "subscription"])
                    || self.may_mention("concurrently")))
    }

    /// False only if no keyword or name in it can be `name`.
    pub fn may_mention(self, name: &str) -> bool {
        let is_name = |token: Token| {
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
        };
        let is_outside = self.tokens_outside_lists().any(is_name);
        if is_outside || self.scan.lists.is_empty() {
            return is_outside;
        }
        // Any other word in a list is a part of the shape.
        if items::is_usual_word(name) {
            note_look();
        }
        Lexer::new(self.sql, self.scan.strings).any(is_name)
    }

    /// The plain literal with this index, as it is written.
    pub(crate) fn literal(self, index: usize) -> &'a str {
        self.scan.literals.get(index).map_or("", |token| token.text(self.sql))
    }
}
