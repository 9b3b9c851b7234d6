//! Chain operators as data: from a rule, or from a client's `except(a).append(b)`.

use crate::chain::without_repeats;
use crate::{Chain, Link, Refusal, nearest};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OperatorKind {
    Only,
    None,
    Except,
    Prepend,
    Append,
    InsertBefore,
    InsertAfter,
}

impl OperatorKind {
    /// In the order in which a rule applies them.
    pub const ALL: [(&str, Self); 8] = [
        ("apply", Self::Only),
        ("only", Self::Only),
        ("none", Self::None),
        ("except", Self::Except),
        ("prepend", Self::Prepend),
        ("append", Self::Append),
        ("insert_before", Self::InsertBefore),
        ("insert_after", Self::InsertAfter),
    ];

    pub fn has_anchor(self) -> bool {
        matches!(self, Self::InsertBefore | Self::InsertAfter)
    }
}

#[derive(Clone)]
pub struct Operator {
    pub kind: OperatorKind,
    pub links: Vec<Link>,
    pub anchor: String,
}

const LONGEST_EXPRESSION: usize = 2048;

impl Operator {
    /// Reads operators joined by dots. `known` has the middlewares that may be named.
    pub fn parse(text: &str, known: &[Link]) -> Result<Vec<Self>, Refusal> {
        let bad =
            |problem: String| Refusal::invalid(problem).hint("A chain expression looks like except(a, b).append(c).");
        if text.len() > LONGEST_EXPRESSION {
            return Err(bad(format!("a chain expression has at most {LONGEST_EXPRESSION} bytes")));
        }
        let link = |name: &str| {
            let unknown =
                || bad(format!("unknown middleware \"{name}\"{}", nearest(name, known.iter().map(|link| &*link.name))));
            known.iter().find(|link| &*link.name == name).cloned().ok_or_else(unknown)
        };
        let operator = |call: &str| {
            let (name, arguments) = match call.split_once('(') {
                Some((name, rest)) => (
                    name.trim(),
                    rest.trim_end().strip_suffix(')').ok_or_else(|| bad(format!("\"{call}\" lacks its )")))?,
                ),
                None => (call.trim(), ""),
            };
            let unknown = || {
                bad(format!(
                    "unknown chain operator \"{name}\"{}",
                    nearest(name, OperatorKind::ALL.map(|(name, _)| name))
                ))
            };
            let (_, kind) = OperatorKind::ALL.into_iter().find(|(known, _)| *known == name).ok_or_else(unknown)?;
            let mut links =
                arguments.trim().split_terminator(',').map(|name| link(name.trim())).collect::<Result<Vec<_>, _>>()?;
            let anchor = if kind.has_anchor() { links.pop().map(|link| link.name.to_string()) } else { None };
            if links.is_empty() != (kind == OperatorKind::None) {
                return Err(bad(format!("{name} has the wrong number of arguments")));
            }
            Ok(Self { kind, links, anchor: anchor.unwrap_or_default() })
        };
        if text.trim().is_empty() { Ok(Vec::new()) } else { text.split('.').map(operator).collect() }
    }

    pub fn apply(&self, chain: &Chain) -> Result<Chain, Refusal> {
        let links = self.links.iter().cloned();
        match self.kind {
            OperatorKind::Only | OperatorKind::None => chain.only(links),
            OperatorKind::Except => Ok(chain.except(self.links.iter().map(|link| &*link.name))),
            OperatorKind::Prepend => chain.prepend(links),
            OperatorKind::Append => chain.append(links),
            OperatorKind::InsertBefore => chain.insert_before(links, &self.anchor),
            OperatorKind::InsertAfter => chain.insert_after(links, &self.anchor),
        }
    }

    /// As [`Operator::apply`], for someone who may not remove or move a locked middleware.
    pub fn apply_unprivileged(&self, chain: &Chain) -> Result<Chain, Refusal> {
        let locked: Vec<_> = chain.links().iter().filter(|link| link.traits.locked).collect();
        let names = |link: &Link| self.links.iter().any(|named| named.name == link.name);
        let changed = match self.kind {
            OperatorKind::Only | OperatorKind::None => {
                let mut links = without_repeats(self.links.iter().cloned());
                locked
                    .iter()
                    .filter(|link| !names(link))
                    .for_each(|link| links.insert(place(link, &links, chain), Link::clone(link)));
                chain.with(links)?
            }
            _ => self.apply(chain)?,
        };
        // It has moved if it is on the other side of a locked one, or of any other when it was named.
        let swapped = |link: &Link, other: &Link| {
            let sides = |chain: &Chain| Some(chain.position(&link.name)? < chain.position(&other.name)?);
            (other.traits.locked || names(link)) && sides(&changed).is_some_and(|now| Some(now) != sides(chain))
        };
        let touched = |link: &&Link| {
            changed.position(&link.name).is_none() || chain.links().iter().any(|other| swapped(link, other))
        };
        match locked.into_iter().find(touched) {
            Some(link) => Err(Refusal::denied("it is locked, and cannot be removed or moved")
                .hint("A [[rule]] that matches on user or database can change it.")
                .by(&link.name)),
            None => Ok(changed),
        }
    }
}

/// Where a locked middleware that `only` did not name goes: after all that was or must be before it.
fn place(locked: &Link, links: &[Link], old: &Chain) -> usize {
    let before = |link: &Link| match old.position(&link.name) {
        Some(position) => Some(position) < old.position(&locked.name),
        None => link.traits.brings_tables,
    };
    links.iter().rposition(before).map_or(0, |last| last + 1)
}
