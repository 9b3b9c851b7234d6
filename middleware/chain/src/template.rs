//! Rewritten SQL with holes for the literals and context values that no middleware read.

use std::collections::HashSet;
use std::fmt::Write;

use arelay_arel::{Expr, Lexer, Printed, Token, TokenKind, quote_literal};

use crate::{Plan, Source, Values};

/// How context values enter the SQL.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Holes {
    Constants,
    /// As further parameters after the client's, of which there are this many, so that one prepared
    /// statement serves every context.
    Parameters(usize),
}

#[derive(Clone, Copy)]
enum Hole {
    Literal(u32),
    Slot(u32),
}

pub(crate) struct Template {
    text: String,
    /// Each with its offset in `text`.
    holes: Vec<(u32, Hole)>,
    /// The slots that can be parameters.
    pub parameters: Vec<usize>,
    pub dropped: Vec<usize>,
    /// Pairs of token numbers: in the rewritten SQL, and in the client's.
    origins: Vec<(u32, u32)>,
}

/// The protocol counts parameters in 16 bits.
const MOST_PARAMETERS: usize = 32_000;

fn token_at(tokens: &[Token], offset: usize) -> Option<usize> {
    tokens.binary_search_by_key(&offset, |token| token.start).ok()
}

/// The number of the token that holds the constant which starts at token `index`, and whether it has a sign.
fn constant_from(tokens: &[Token], index: usize) -> (usize, bool) {
    let signed = tokens.get(index).is_some_and(|token| token.kind == TokenKind::Symbol(b'-'));
    (index + usize::from(signed), signed)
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
    /// `pinned` has a flag for each plain literal. One that cannot be found again in the output is pinned here.
    /// `typed` has the slots whose type the server can tell if they are parameters.
    pub fn new(printed: Printed, source: Source, pinned: &mut [bool], typed: &HashSet<usize>) -> Option<Self> {
        let input: Vec<_> = source.tokens().collect();
        let output: Vec<_> = Lexer::new(&printed.sql, source.scan.strings).collect();
        let (mut holes, mut origins) = (Vec::new(), Vec::new());
        for mark in &printed.marks {
            let to = mark.to.and_then(|to| token_at(&output, to));
            if let Some(slot) = Expr::hole_at(mark.from) {
                holes.push((*output.get(to?).filter(|token| token.is_constant())?, Hole::Slot(slot as u32)));
                continue;
            }
            let from = usize::try_from(mark.from).ok().and_then(|from| token_at(&input, from));
            origins.extend(to.zip(from).map(|(to, from)| (to as u32, from as u32)));
            let Some(literal) = mark.is_constant.then(|| literal_of(source, mark.from)).flatten() else { continue };
            let found = to.zip(from).and_then(|(to, from)| {
                let ((to, signed), (from, was_signed)) = (constant_from(&output, to), constant_from(&input, from));
                let (new, old) =
                    (output.get(to)?, input.get(from).filter(|old| Some(*old) == source.scan.literals.get(literal))?);
                let escaped = old.kind == TokenKind::Text && new.text(&printed.sql).starts_with("E'");
                (signed == was_signed && (escaped || new.text(&printed.sql) == old.text(source.sql))).then_some(*new)
            });
            match found {
                Some(token) => holes.push((token, Hole::Literal(literal as u32))),
                None => *pinned.get_mut(literal)? = true,
            }
        }
        holes.sort_by_key(|(token, _)| token.start);
        holes.dedup_by_key(|(token, _)| token.start);
        origins.sort_unstable();
        origins.dedup_by_key(|(to, _)| *to);
        let mut template =
            Self { text: String::new(), holes: Vec::new(), parameters: Vec::new(), dropped: Vec::new(), origins };
        let (mut copied, mut constants_only) = (0, HashSet::new());
        for (token, hole) in holes {
            template.text.push_str(printed.sql.get(copied..token.start)?);
            template.holes.push((template.text.len() as u32, hole));
            copied = token.end;
            if let Hole::Slot(slot) = hole {
                // The printer writes some casts as `char 'x'`, which takes no parameter.
                let prefixed = ["char ", "point ", "interval "].iter().any(|prefix| template.text.ends_with(prefix));
                constants_only.extend((prefixed || !typed.contains(&(slot as usize))).then_some(slot as usize));
                template.parameters.push(slot as usize);
            }
        }
        template.text.push_str(printed.sql.get(copied..)?);
        template.parameters.sort_unstable();
        template.parameters.dedup();
        let room =
            source.is_query() && source.scan.parameters.saturating_add(template.parameters.len()) < MOST_PARAMETERS;
        template.parameters.retain(|slot| room && !constants_only.contains(slot));
        let numbers = |tokens: &[Token], sql: &str| -> HashSet<usize> {
            tokens
                .iter()
                .filter(|token| token.kind == TokenKind::Parameter)
                .filter_map(|token| token.text(sql).get(1..)?.parse().ok())
                .collect()
        };
        if source.scan.parameters > 0 {
            template.dropped =
                numbers(&input, source.sql).difference(&numbers(&output, &printed.sql)).copied().collect();
        }
        Some(template)
    }

    pub fn render(&self, plan: &Plan, source: Source, values: &dyn Values, holes: Holes, out: &mut String) {
        let comment =
            |comment: &str, out: &mut String| out.extend([comment, if comment.starts_with("--") { "\n" } else { " " }]);
        if !plan.hints.is_empty() {
            let _ = write!(out, "/*+ {} */ ", plan.hints.join(" "));
        }
        source.comments_in_front(true).for_each(|text| comment(text, out));
        let mut copied = 0;
        for (at, hole) in &self.holes {
            out.push_str(self.text.get(copied..*at as usize).unwrap_or_default());
            copied = *at as usize;
            match (*hole, holes) {
                (Hole::Literal(index), _) => out.push_str(source.literal(index as usize)),
                (Hole::Slot(slot), Holes::Parameters(own))
                    if let Ok(index) = self.parameters.binary_search(&(slot as usize)) =>
                {
                    out.extend(["$", itoa::Buffer::new().format(own + index + 1)]);
                }
                (Hole::Slot(slot), _) => match plan.slots.get(slot as usize).and_then(|slot| slot.value(values)) {
                    Some(value) => quote_literal(value, out),
                    None => out.push_str("NULL"),
                },
            }
        }
        out.push_str(self.text.get(copied..).unwrap_or_default());
        for text in source.comments_in_front(false) {
            out.extend([" ", text, if text.starts_with("--") { "\n" } else { "" }]);
        }
    }

    pub fn has_only_parameters(&self) -> bool {
        self.holes.iter().all(
            |(_, hole)| !matches!(hole, Hole::Slot(slot) if self.parameters.binary_search(&(*slot as usize)).is_err()),
        )
    }

    /// A hole is one token whatever fills it, so token numbers hold for every statement of the shape.
    pub fn original_offset(&self, source: Source, sent: &str, offset: usize) -> Option<usize> {
        let number = Source { sql: sent, ..source }.tokens().position(|token| token.end > offset)?;
        let (_, from) = self.origins.get(self.origins.binary_search_by_key(&number, |(to, _)| *to as usize).ok()?)?;
        source.tokens().nth(*from as usize).map(|token| token.start)
    }

    pub fn weight(&self) -> usize {
        self.text.capacity()
            + 12 * self.holes.capacity()
            + 8 * (self.origins.capacity() + self.parameters.capacity() + self.dropped.capacity())
    }
}
