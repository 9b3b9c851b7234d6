//! SQL with named gaps, which matches trees and fills them in.

use std::collections::HashMap;

use pg_query::protobuf as pg;

use crate::lists;
use crate::tree::{self, Child, Same, Tree, is_fixed_syntax, reflect::Pairs, words};
use crate::{Error, Expr, Lexer, Result, Statement, Strings, TokenKind, literal, parser};

/// A statement or an expression in which `:name` stands for any expression, `:name...` for one or more
/// items of a list, and `:context.key` for a value from outside.
///
/// ```
/// use arelay_arel::{Pattern, Statement};
///
/// let (from, to) = (Pattern::parse("score = :n")?, Pattern::parse("score = :n * 2")?);
/// let mut statement = Statement::parse("SELECT id FROM posts WHERE (SCORE = 1 + 2)")?;
/// from.replace_all(&mut statement, &mut |_| None, &mut |captures| to.fill(captures, &mut |_| unreachable!()))?;
/// assert_eq!(statement.to_sql()?, "SELECT id FROM posts WHERE score = (1 + 2) * 2");
/// # Ok::<(), arelay_arel::Error>(())
/// ```
#[derive(Clone)]
pub struct Pattern {
    node: pg::Node,
    gaps: Vec<Gap>,
}

#[derive(Clone, Debug, PartialEq)]
enum Gap {
    One(String),
    Many(String),
    Outside(String),
}

/// What the gaps of a pattern matched.
#[derive(Default)]
pub struct Captures(HashMap<String, Vec<pg::Node>>);

impl Captures {
    pub fn insert(&mut self, name: &str, value: Expr) {
        self.insert_list(name, [value]);
    }

    pub fn insert_list(&mut self, name: &str, values: impl IntoIterator<Item = Expr>) {
        self.0.insert(name.to_owned(), values.into_iter().map(Expr::into_node).collect());
    }
}

/// A gap is parsed as a parameter with a number that no client can use.
const FIRST_GAP: usize = 1_000_000;

fn gap<'a>(gaps: &'a [Gap], node: &pg::Node) -> Option<&'a Gap> {
    gaps.get(usize::try_from(tree::get::<pg::ParamRef>(node)?.number).ok()?.checked_sub(FIRST_GAP)?)
}

/// The name of a list's gap. In a select list or an ORDER BY it has a node around it.
fn list_gap<'a>(gaps: &'a [Gap], item: &pg::Node) -> Option<&'a str> {
    let projected = tree::get::<pg::ResTarget>(item).and_then(|target| target.val.as_deref());
    let ordered = tree::get::<pg::SortBy>(item).and_then(|key| key.node.as_deref());
    match gap(gaps, projected.or(ordered).unwrap_or(item)) {
        Some(Gap::Many(name)) => Some(name),
        _ => None,
    }
}

/// The parser saw a parameter where the text has a gap.
fn in_own_words(error: Error, gaps: &[Gap]) -> Error {
    let Error::Syntax { message, .. } = &error else { return error };
    let is_meant = |index: &usize| message.contains(&format!("\"${}\"", FIRST_GAP + index));
    let name = match (0..gaps.len()).find(is_meant).and_then(|index| gaps.get(index)) {
        Some(Gap::One(name)) => format!(":{name}"),
        Some(Gap::Many(name)) => format!(":{name}..."),
        Some(Gap::Outside(key)) => format!(":context.{key}"),
        None => return error,
    };
    Error::syntax(format!(
        "{name} cannot stand there: a gap stands for a value, so write out the names of tables and columns"
    ))
}

impl Pattern {
    pub fn parse(text: &str) -> Result<Self> {
        let (mut sql, mut gaps, mut copied) = (String::new(), Vec::new(), 0);
        let tokens: Vec<_> = Lexer::new(text, Strings::Standard).collect();
        for pair in tokens.windows(2) {
            let [colon, word] = pair else { continue };
            // Not a cast, and not the slice `a[i:j]`.
            let before = text[..colon.start].chars().next_back();
            let free = !before.is_some_and(|before| before == ':' || before == '_' || before.is_alphanumeric());
            if colon.kind != TokenKind::Symbol(b':') || word.kind != TokenKind::Word || colon.end != word.start || !free
            {
                continue;
            }
            let (name, rest) = (word.text(text).to_owned(), &text[word.end..]);
            let key = rest
                .strip_prefix('.')
                .map(|rest| rest.split(|c: char| !c.is_alphanumeric() && c != '_').next().unwrap_or(""));
            let (found, length) = match key.filter(|key| name == "context" && !key.is_empty()) {
                Some(key) => (Gap::Outside(key.to_owned()), key.len() + 1),
                None if rest.starts_with("...") => (Gap::Many(name), 3),
                None => (Gap::One(name), 0),
            };
            sql += &format!("{} ${} ", &text[copied..colon.start], FIRST_GAP + gaps.len());
            gaps.push(found);
            copied = word.end + length;
        }
        sql += &text[copied..];
        let node = parser::parse_detached(&sql).or_else(|error| {
            Expr::sql(&sql).map(Expr::into_node).map_err(|other| {
                let first = tokens
                    .iter()
                    .find(|token| token.kind == TokenKind::Word)
                    .map(|token| token.text(text).to_lowercase());
                if matches!(first.as_deref(), Some("select" | "insert" | "update" | "delete" | "with" | "merge")) {
                    error
                } else {
                    other
                }
            })
        });
        let node = node.map_err(|error| in_own_words(error, &gaps))?;
        let pattern = Self { node, gaps };
        // A trial shows whether each gap stands where something can be put.
        let mut trial = Captures::default();
        for (name, _) in pattern.names() {
            trial.insert(name, Expr::null());
        }
        pattern.filled(&trial, &mut |_| Ok(Expr::null()))?;
        Ok(pattern)
    }

    pub fn is_statement(&self) -> bool {
        self.node.tree().is_some_and(|tree| tree.kind().ends_with("Stmt"))
    }

    pub fn root(&self) -> crate::Node<'_> {
        crate::Node::root(&self.node)
    }

    /// The names of its gaps, each with whether it stands for a list.
    pub fn names(&self) -> Vec<(&str, bool)> {
        let names = self.gaps.iter().filter_map(|gap| match gap {
            Gap::One(name) => Some((name.as_str(), false)),
            Gap::Many(name) => Some((name.as_str(), true)),
            Gap::Outside(_) => None,
        });
        names.collect()
    }

    /// A name that every matching text has, in some case and quoting.
    pub fn telltale(&self) -> Option<String> {
        let mut found = None;
        tree::walk(&self.node, &mut |tree| {
            let table = tree.get::<pg::RangeVar>().map(|table| table.relname.as_str());
            let name = table.or_else(|| words(&tree.get::<pg::ColumnRef>()?.fields).next_back());
            found = found.take().or(name.map(str::to_owned));
        });
        found
    }

    fn matches(&self, node: &pg::Node, outside: &mut dyn FnMut(&str) -> Option<String>) -> Option<Captures> {
        let mut matcher = Matcher { gaps: &self.gaps, captures: Captures::default(), outside, compared: Vec::new() };
        let same = self.node.same(node, &mut matcher);
        // Values count as read only where all else matches, so that other statements stay cacheable.
        let equal = |(left, right): &(pg::Node, pg::Node)| Expr::wrap(left.clone()).same_as(&Expr::wrap(right.clone()));
        (same && matcher.compared.iter().all(equal)).then_some(matcher.captures)
    }

    /// Replaces each match with what `replace` gives, inner ones first, and says whether there was any.
    /// A replacement is not searched again.
    pub fn replace_all(
        &self,
        statement: &mut Statement,
        outside: &mut dyn FnMut(&str) -> Option<String>,
        replace: &mut dyn FnMut(&Captures) -> Result<crate::Fragment>,
    ) -> Result<bool> {
        let mut found = false;
        for path in self.candidates(statement).into_iter().rev() {
            let node = statement.child_at_path(&path).map(|node| node.tree());
            if let Some(captures) = node.and_then(|tree| self.matches(&tree.to_node(), outside)) {
                let replacement = replace(&captures)?.0;
                let names = crate::Names::default();
                let mut edits = crate::Edits::new(&names);
                edits.replace(&path, |_| Expr::wrap(replacement));
                edits.apply(statement)?;
                found = true;
            }
        }
        Ok(found)
    }

    pub fn is_found_in(&self, statement: &Statement, outside: &mut dyn FnMut(&str) -> Option<String>) -> bool {
        let mut nodes = self.candidates(statement).into_iter().filter_map(|path| statement.child_at_path(&path));
        nodes.any(|node| self.matches(&node.tree().to_node(), outside).is_some())
    }

    fn candidates(&self, statement: &Statement) -> Vec<crate::Path> {
        let kind = self.node.tree().map_or("", Tree::kind);
        if self.is_statement() {
            return [statement.root(), statement.body()]
                .iter()
                .find(|node| node.type_name() == kind)
                .map(crate::Node::path)
                .into_iter()
                .collect();
        }
        let free = |node: &crate::Node| {
            let called =
                node.parent().and_then(|list| list.parent()).is_some_and(|above| above.type_name() == "RangeFunction");
            !called
                && node
                    .parent()
                    .zip(node.path().last())
                    .is_some_and(|(parent, step)| !is_fixed_syntax(parent.tree(), step))
        };
        // In a folded list, only a sign is an operator, and it is followed by a constant.
        let is_binary = tree::get::<pg::AExpr>(&self.node).is_some_and(|operator| operator.lexpr.is_some());
        let query = if is_binary { statement.query().outside_lists() } else { statement.query() };
        query.type_name(kind).all().iter().filter(|node| free(node)).map(crate::Node::path).collect()
    }

    /// The pattern with its gaps filled. `outside` gives the value for `:context.key`.
    pub fn fill(&self, captures: &Captures, outside: &mut dyn FnMut(&str) -> Result<Expr>) -> Result<crate::Fragment> {
        self.filled(captures, outside).map(crate::Fragment)
    }

    fn filled(&self, captures: &Captures, outside: &mut dyn FnMut(&str) -> Result<Expr>) -> Result<pg::Node> {
        let captured =
            |name: &str| captures.0.get(name).ok_or_else(|| Error::unsupported(format!(":{name} has no value")));
        let mut root = self.node.clone();
        let places = crate::Node::root(&self.node).query().type_name("ParamRef").all();
        for place in places.into_iter().rev() {
            match gap(&self.gaps, &place.tree().to_node()) {
                Some(Gap::One(name)) => {
                    tree::update(&mut root, &place.path(), |old| Ok(captured(name)?.first().cloned().unwrap_or(old)))?
                }
                Some(Gap::Outside(key)) => {
                    tree::update(&mut root, &place.path(), |_| outside(key).map(Expr::into_node))?
                }
                Some(Gap::Many(name)) => {
                    let around = place.parent().filter(|parent| matches!(parent.type_name(), "ResTarget" | "SortBy"));
                    let path = around.as_ref().unwrap_or(&place).path();
                    let misplaced = || Error::unsupported(format!(":{name}... must be an item of a list"));
                    let (last, steps) = path.split_last().ok_or_else(misplaced)?;
                    let list = tree::descend_mut(&mut root, steps).and_then(|tree| tree.field_mut(&last.field)?.list());
                    let (list, index) = list.zip(last.index).ok_or_else(misplaced)?;
                    let wrapper = around.map(|around| around.type_name());
                    list.splice(index..=index, captured(name)?.iter().map(|item| refit(item, wrapper)));
                }
                None => {}
            }
        }
        Ok(root)
    }
}

/// An item of one kind of list as an item of another.
fn refit(item: &pg::Node, wrapper: Option<&str>) -> pg::Node {
    if item.tree().map(Tree::kind) == wrapper {
        return item.clone();
    }
    let projected = tree::get::<pg::ResTarget>(item).and_then(|target| target.val.as_deref());
    let ordered = tree::get::<pg::SortBy>(item).and_then(|key| key.node.as_deref());
    let value = Expr::wrap(projected.or(ordered).unwrap_or(item).clone());
    match wrapper {
        Some("ResTarget") => value.alias("").into_node(),
        Some(_) => crate::Ordering::from(value).into_node(),
        None => value.into_node(),
    }
}

struct Matcher<'a> {
    gaps: &'a [Gap],
    captures: Captures,
    outside: &'a mut dyn FnMut(&str) -> Option<String>,
    /// Pairs that must be equal in their values too.
    compared: Vec<(pg::Node, pg::Node)>,
}

impl Matcher<'_> {
    fn capture(&mut self, name: &str, nodes: &[pg::Node]) -> bool {
        match self.captures.0.get(name) {
            Some(earlier) => self.compared.push((tree::list(earlier.clone()), tree::list(nodes.to_vec()))),
            None => drop(self.captures.0.insert(name.to_owned(), nodes.to_vec())),
        }
        true
    }
}

impl Pairs for Matcher<'_> {
    fn slot(&mut self, left: &pg::Node, right: &pg::Node) -> Option<bool> {
        Some(match gap(self.gaps, left) {
            Some(Gap::Outside(key)) => {
                let value = tree::get(right).and_then(|constant| literal::read(constant).to_text());
                value.is_some() && value == (self.outside)(key)
            }
            Some(Gap::One(name) | Gap::Many(name)) => {
                let is_value = right.tree().is_some_and(tree::is_expression) && !crate::builder::select::is_star(right);
                is_value && self.capture(name, std::slice::from_ref(right))
            }
            None => {
                tree::get::<pg::AConst>(left).and(tree::get::<pg::AConst>(right))?;
                self.compared.push((left.clone(), right.clone()));
                true
            }
        })
    }

    fn list(&mut self, left: &[pg::Node], right: &[pg::Node]) -> Option<bool> {
        let is_folded = |item: &pg::Node| {
            let row = tree::get::<pg::List>(item).and_then(|row| lists::first_column(row));
            row.is_some() || item.tree().is_some_and(lists::is_stand_in)
        };
        if !left.is_empty() && right.iter().any(is_folded) {
            lists::note_look();
        }
        let (index, name) =
            left.iter().enumerate().find_map(|(index, item)| Some((index, list_gap(self.gaps, item)?)))?;
        if right.len() < left.len() {
            return Some(false);
        }
        let end = right.len() - (left.len() - index - 1);
        let mut others = left[..index].iter().zip(right).chain(left[index + 1..].iter().zip(&right[end..]));
        Some(others.all(|(left, right)| left.same(right, self)) && self.capture(name, &right[index..end]))
    }
}
