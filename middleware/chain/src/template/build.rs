//! Finds the holes in printed SQL.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::ops::Range;

use arelay_arel::lists::{self, Property};
use arelay_arel::{Expr, Lexer, Printed, Token, TokenKind};

use super::{Change, Check, Origin, Part, Rows, Subject, Template, literal_of};
use crate::Source;

/// The protocol counts parameters in 16 bits.
const MOST_PARAMETERS: usize = 32_000;

/// What a token of the printed text stands for.
#[derive(Clone, Copy)]
enum Hole {
    Literal(usize),
    Slot(usize),
    /// A column of a list.
    StandIn(usize),
    /// The `CASE` that starts a check.
    Check,
}

/// Where the tokens at hand lie.
#[derive(Clone, Copy, Default)]
struct Within {
    /// The list whose row they are in.
    row: Option<usize>,
    /// The stand-in's token, in a check on a column.
    gathered: Option<usize>,
}

struct Builder<'a> {
    source: Source<'a>,
    sql: &'a str,
    tokens: Vec<Token>,
    holes: HashMap<usize, Hole>,
    /// The token that closes each bracket and each `CASE`.
    ends: HashMap<usize, usize>,
    /// The opening parentheses of the rows that have stand-ins, each with its list.
    rows: HashMap<usize, usize>,
    checks: usize,
    size: usize,
}

fn token_at(tokens: &[Token], offset: usize) -> Option<usize> {
    tokens.binary_search_by_key(&offset, |token| token.start).ok()
}

/// The number of the token that holds the constant which starts at token `index`, and whether it has a sign.
fn constant_from(tokens: &[Token], index: usize) -> (usize, bool) {
    let signed = tokens.get(index).is_some_and(|token| token.kind == TokenKind::Symbol(b'-'));
    (index + usize::from(signed), signed)
}

fn parameter(token: &Token, sql: &str) -> Option<usize> {
    if token.kind == TokenKind::Parameter { token.text(sql).get(1..)?.parse().ok() } else { None }
}

impl Template {
    /// `pinned` has a flag for each plain literal. One that cannot be found again in the output is pinned here.
    /// `typed` has the slots whose type the server can tell if they are parameters.
    /// None if a context value or a stand-in is where it cannot be filled in.
    pub fn new(printed: Printed, source: Source, pinned: &mut [bool], typed: &HashSet<usize>) -> Option<Self> {
        let input: Vec<_> = source.tokens_outside_lists().collect();
        let mut builder = Builder {
            source,
            sql: &printed.sql,
            tokens: Lexer::new(&printed.sql, source.scan.strings).collect(),
            holes: HashMap::new(),
            ends: HashMap::new(),
            rows: HashMap::new(),
            checks: 0,
            size: 0,
        };
        let origins = builder.follow_marks(&printed, &input, pinned)?;
        builder.find_stand_ins()?;
        let parts = builder.parts(0..builder.tokens.len(), Within::default())?;
        let slots = builder.slots(typed);
        let has_room = source.is_query() && source.scan.parameters.saturating_add(slots.all.len()) < MOST_PARAMETERS;
        let parameters: Vec<_> =
            if has_room { slots.all.difference(&slots.constants).copied().collect() } else { Vec::new() };
        let mut dropped = Vec::new();
        if source.scan.parameters > 0 {
            let kept: HashSet<_> = builder.tokens.iter().filter_map(|token| parameter(token, builder.sql)).collect();
            let given: BTreeSet<_> = input.iter().filter_map(|token| parameter(token, source.sql)).collect();
            dropped.extend(given.into_iter().filter(|number| !kept.contains(number)));
        }
        let (checks, size) = (builder.checks, builder.size);
        Some(Self {
            is_free_of_context: checks == 0 && parameters.len() == slots.all.len(),
            has_fixed_tokens: checks == 0 && source.scan.lists.is_empty(),
            text: printed.sql,
            parts,
            parameters,
            dropped,
            origins,
            checks,
            size,
        })
    }
}

#[derive(Default)]
struct Slots {
    all: BTreeSet<usize>,
    /// Those that stand somewhere that takes no parameter.
    constants: BTreeSet<usize>,
}

impl Builder<'_> {
    fn text(&self, token: usize) -> &str {
        self.tokens.get(token).map_or("", |token| token.text(self.sql))
    }

    /// Finds the literals, the context values and the checks, and where the client's tokens went.
    fn follow_marks(&mut self, printed: &Printed, input: &[Token], pinned: &mut [bool]) -> Option<Vec<Origin>> {
        let mut origins = Vec::new();
        for mark in &printed.marks {
            let to = mark.to.and_then(|to| token_at(&self.tokens, to));
            if let Some(slot) = Expr::hole_at(mark.from) {
                self.holes.insert(to.filter(|to| self.tokens[*to].is_constant())?, Hole::Slot(slot));
                continue;
            }
            if Expr::is_check_at(mark.from) {
                self.holes.extend(to.filter(|to| self.text(*to) == "CASE").map(|to| (to, Hole::Check)));
                continue;
            }
            let from = usize::try_from(mark.from).ok().and_then(|from| token_at(input, from));
            if let (Some(to), Some(from)) = (to, from) {
                origins.push(Origin { offset: self.tokens[to].start as u32, token: from as u32 });
            }
            if mark.is_constant
                && let Some(literal) = literal_of(self.source, mark.from)
            {
                match to.zip(from).and_then(|(to, from)| self.printed_literal(literal, to, input, from)) {
                    Some(token) => drop(self.holes.insert(token, Hole::Literal(literal))),
                    None => *pinned.get_mut(literal)? = true,
                }
            }
        }
        origins.sort_unstable_by_key(|origin| (origin.offset, origin.token));
        origins.dedup_by_key(|origin| origin.offset);
        Some(origins)
    }

    /// The token that a literal was printed as, if it was printed as it was written.
    fn printed_literal(&self, literal: usize, to: usize, input: &[Token], from: usize) -> Option<usize> {
        let ((to, is_signed), (from, was_signed)) = (constant_from(&self.tokens, to), constant_from(input, from));
        let old = input.get(from).filter(|old| Some(*old) == self.source.scan.literals.get(literal))?;
        let is_escaped = old.kind == TokenKind::Text && self.text(to).starts_with("E'");
        (is_signed == was_signed && (is_escaped || self.text(to) == old.text(self.source.sql))).then_some(to)
    }

    /// Also finds the rows that they are in, and the ends of brackets.
    fn find_stand_ins(&mut self) -> Option<()> {
        let lists = &self.source.scan.lists;
        if lists.is_empty() && !self.holes.values().any(|hole| matches!(hole, Hole::Check)) {
            return Some(());
        }
        let (mut open, mut open_rows, mut found) = (Vec::new(), Vec::new(), HashSet::new());
        for index in 0..self.tokens.len() {
            match self.text(index) {
                "(" | "[" | "CASE" => {
                    if index > 0 && self.text(index - 1) == "VALUES" {
                        open_rows.push(index);
                    }
                    open.push(index);
                }
                ")" | "]" | "END" => {
                    let start = open.pop()?;
                    open_rows.pop_if(|row| *row == start);
                    self.ends.insert(start, index);
                }
                _ => {}
            }
            let column = parameter(&self.tokens[index], self.sql).and_then(lists::column_of);
            let Some((column, list)) = column.and_then(|column| Some((column, lists.list_of(column)?))) else {
                continue;
            };
            found.insert(column);
            self.holes.insert(index, Hole::StandIn(column));
            if lists.all()[list].has_rows() && *self.rows.entry(*open_rows.last()?).or_insert(list) != list {
                return None;
            }
        }
        // A parameter in a column that was dropped would have no type.
        let is_kept = |column: usize| {
            let is_known = |property, answer| {
                lists.counts_of(column).answer(property) == Some(answer) && lists::was_asked(column, property)
            };
            found.contains(&column)
                || lists.call(column, self.source.sql).is_some()
                || is_known(Property::IsDefault, true)
                || is_known(Property::HasParameters, false)
        };
        (0..lists.counts().count()).all(is_kept).then_some(())
    }

    fn slots(&self, typed: &HashSet<usize>) -> Slots {
        let mut slots = Slots::default();
        for (token, hole) in &self.holes {
            let Hole::Slot(slot) = *hole else { continue };
            slots.all.insert(slot);
            // The printer writes some casts as `char 'x'`, which takes no parameter.
            let before = &self.sql[..self.tokens[*token].start];
            if ["char ", "point ", "interval "].iter().any(|prefix| before.ends_with(prefix)) || !typed.contains(&slot)
            {
                slots.constants.insert(slot);
            }
        }
        slots
    }

    fn parts(&mut self, tokens: Range<usize>, within: Within) -> Option<Vec<Part>> {
        let Some(last) = tokens.clone().last() else { return Some(Vec::new()) };
        let (mut parts, mut copied, mut index) = (Vec::new(), self.tokens[tokens.start].start, tokens.start);
        while index < tokens.end {
            let Some((part, end)) = self.part_at(index, within)? else {
                index += 1;
                continue;
            };
            self.add_text(copied..self.tokens[index].start, &mut parts);
            parts.push(part);
            copied = self.tokens[end].end;
            index = end + 1;
        }
        self.add_text(copied..self.tokens[last].end, &mut parts);
        self.size += parts.len();
        Some(parts)
    }

    fn add_text(&self, text: Range<usize>, parts: &mut Vec<Part>) {
        if !text.is_empty() {
            parts.push(Part::Text(text.start as u32..text.end as u32));
        }
    }

    /// The part that starts at this token, with its last token. The inner None is for plain text.
    fn part_at(&mut self, index: usize, within: Within) -> Option<Option<(Part, usize)>> {
        if let Some(list) = self.rows.get(&index).copied() {
            let close = *self.ends.get(&index)?;
            return Some(Some((Part::Rows(Box::new(self.rows(list, index + 1..close)?)), close)));
        }
        if within.gathered == Some(index) {
            let last = self.ends.get(&(index - 1))? - 1;
            let element = self.parts(index..last + 1, Within { gathered: None, ..within })?;
            return Some(Some((Part::Gathered(element), last)));
        }
        let part = match self.holes.get(&index).copied() {
            None => return Some(None),
            Some(Hole::Check) => return self.check(index, within),
            Some(Hole::Literal(literal)) => Part::Literal(literal as u32),
            Some(Hole::Slot(slot)) => Part::Slot(slot as u32),
            Some(Hole::StandIn(column)) => self.stand_in(index, column, within)?,
        };
        Some(Some((part, index)))
    }

    fn stand_in(&self, index: usize, column: usize, within: Within) -> Option<Part> {
        let lists = &self.source.scan.lists;
        let place = lists.list_of(column)?;
        let list = &lists.all()[place];
        let stands_alone =
            matches!(self.text(index - 1), "(" | "[" | ",") && matches!(self.text(index + 1), ")" | "]" | ",");
        if !list.has_rows() {
            return stands_alone.then_some(Part::Items(place as u32));
        }
        let column = (column - list.columns.start) as u32;
        (within.row == Some(place)).then_some(if stands_alone { Part::Cell(column) } else { Part::NestedCell(column) })
    }

    /// The tokens in a range that are not inside a bracket or a `CASE`.
    fn outermost(&self, tokens: Range<usize>) -> Vec<usize> {
        let next = |index: &usize| Some(self.ends.get(index).unwrap_or(index) + 1);
        std::iter::successors(Some(tokens.start), next).take_while(|index| *index < tokens.end).collect()
    }

    /// `tokens` are those inside the row's parentheses.
    fn rows(&mut self, place: usize, tokens: Range<usize>) -> Option<Rows> {
        let (lists, within) = (&self.source.scan.lists, Within { row: Some(place), gathered: None });
        let columns = lists.all()[place].columns.clone();
        let commas: Vec<_> = self.outermost(tokens.clone()).into_iter().filter(|at| self.text(*at) == ",").collect();
        let count = columns.len().min(commas.len() + 1);
        let mut rows = Rows { list: place, changes: Vec::new(), added: Vec::new() };
        let mut start = tokens.start;
        for first in 0..count {
            let end = commas.get(first).copied().unwrap_or(tokens.end);
            let last = if first + 1 == count { columns.len() - 1 } else { first };
            let parts = self.parts(start..end, within)?;
            let is_same = match &parts[..] {
                [Part::Cell(column)] => *column as usize == first,
                [Part::Text(text)] => {
                    lists.call(columns.start + first, self.source.sql)
                        == self.sql.get(text.start as usize..text.end as usize)
                }
                _ => false,
            };
            if !is_same || last != first {
                rows.changes.push(Change { first, last, parts });
            }
            start = end + 1;
        }
        if let Some(comma) = commas.get(columns.len() - 1) {
            rows.added = self.parts(*comma..tokens.end, within)?;
        }
        Some(rows)
    }

    /// A later middleware may have changed a check. One on a literal is then plain text, and the server's to make.
    fn check(&mut self, case: usize, within: Within) -> Option<Option<(Part, usize)>> {
        let end = *self.ends.get(&case)?;
        let outermost = self.outermost(case + 1..end);
        let keyword = |word: &str| outermost.iter().copied().find(|at| self.text(*at) == word);
        let (then, otherwise) = (keyword("THEN")?, keyword("ELSE")?);
        let slot = (then..otherwise).find_map(|at| match self.holes.get(&at) {
            Some(Hole::Slot(slot)) => Some(*slot),
            _ => None,
        });
        let stand_in = (case..then).find_map(|at| match self.holes.get(&at) {
            Some(Hole::StandIn(column)) => Some((at, *column)),
            _ => None,
        });
        let (subject, gathered) = match (stand_in, self.holes.get(&(case + 1))) {
            (Some((at, column)), _) => {
                let open = (case..at).rfind(|open| self.text(*open) == "[")?;
                let first = self.source.scan.lists.all().get(within.row?)?.columns.start;
                (Subject::Column(column.checked_sub(first)?), Some(open + 1))
            }
            (None, Some(Hole::Literal(literal))) if matches!(self.text(case + 2), ":" | "WHEN") && slot.is_some() => {
                (Subject::Literal(*literal), None)
            }
            _ => return Some(None),
        };
        let mut whole = Vec::new();
        self.add_text(self.tokens[case].start..self.tokens[case + 1].start, &mut whole);
        whole.extend(self.parts(case + 1..end + 1, Within { gathered, ..within })?);
        let passed = self.parts(then + 1..otherwise, within)?;
        self.checks += 1;
        Some(Some((Part::Check(Box::new(Check { number: self.checks - 1, subject, slot: slot?, whole, passed })), end)))
    }
}
