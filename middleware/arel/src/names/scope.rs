//! The items that a query's expressions can name, and the search through them.

use std::rc::Rc;

use pg_query::protobuf as pg;

use super::Refers;

/// The columns that every table has, and that `*` leaves out.
pub const SYSTEM_COLUMNS: [&str; 6] = ["tableoid", "ctid", "xmin", "xmax", "cmin", "cmax"];

/// A column of an item of `FROM`.
#[derive(Clone, Debug)]
pub(crate) struct Col {
    /// None stands for all the columns of an item whose columns are not known.
    pub name: Option<String>,
    /// The table and its column, where the value comes straight from one.
    pub origin: Option<(usize, String)>,
    pub qualifier: Rc<[String]>,
    /// How many columns its item has.
    pub width: usize,
    /// The two columns that `USING` made into this one.
    pub merged: Option<(pg::JoinType, Rc<Col>, Rc<Col>)>,
}

/// The names of a query's columns. None is a run of unknown ones.
pub(super) type Labels = Vec<Option<String>>;

/// A table, subquery, function or join, as names see it.
#[derive(Clone, Default)]
pub(super) struct Item {
    pub name: Option<String>,
    /// For a table without an alias.
    pub schema: Option<String>,
    pub qualifier: Rc<[String]>,
    pub table: Option<usize>,
    pub columns: Vec<Rc<Col>>,
    /// Columns that can be named but are not part of `*`.
    pub hidden: Vec<String>,
    /// Whether its columns can be named without it. A join takes that over from its operands.
    pub bare: bool,
}

impl Item {
    /// A subquery, CTE or function.
    pub fn derived(name: Option<&str>, labels: Labels, aliases: &[pg::Node]) -> Self {
        let qualifier: Rc<[String]> = name.map(str::to_owned).into_iter().collect();
        let labels = renamed(labels, aliases);
        let width = labels.len();
        let column = |name| Rc::new(Col { name, origin: None, qualifier: qualifier.clone(), width, merged: None });
        let columns = labels.into_iter().map(column).collect();
        Self { name: name.map(str::to_owned), qualifier, columns, bare: true, ..Self::default() }
    }

    /// The same columns under another name, which must qualify them.
    pub fn known_as(&self, name: &str) -> Self {
        let qualifier: Rc<[String]> = Rc::new([name.to_owned()]);
        let width = self.columns.len();
        let column =
            |old: &Rc<Col>| Rc::new(Col { qualifier: qualifier.clone(), width, merged: None, ..Col::clone(old) });
        let columns = self.columns.iter().map(column).collect();
        Self { name: Some(name.to_owned()), schema: None, qualifier, columns, bare: false, ..self.clone() }
    }

    fn is_complete(&self) -> bool {
        self.columns.iter().all(|column| column.name.is_some())
    }

    fn column(&self, name: &str) -> Option<(Refers, Rc<[String]>)> {
        if let Some(column) = self.columns.iter().find(|column| column.name.as_deref() == Some(name)) {
            let refers = column.origin.clone().map_or(Refers::Derived, |(id, name)| Refers::Column(id, name));
            return Some((refers, column.qualifier.clone()));
        }
        let hidden = SYSTEM_COLUMNS.contains(&name) || self.hidden.iter().any(|hidden| hidden == name);
        if !hidden {
            return None;
        }
        self.table.map(|id| (Refers::Column(id, name.to_owned()), self.qualifier.clone()))
    }

    pub fn row(&self) -> Found {
        Found {
            refers: self.table.map_or(Refers::Derived, Refers::Row),
            qualifier: self.qualifier.clone(),
            certain: true,
            ..Found::nothing()
        }
    }

    fn count(&self, name: &str) -> usize {
        self.columns.iter().filter(|column| column.name.as_deref() == Some(name)).count()
    }
}

/// Applies a column alias list. A run of unknown columns may reach past it.
pub(super) fn renamed(labels: Labels, aliases: &[pg::Node]) -> Labels {
    let mut rest = labels.into_iter().peekable();
    let mut result = Labels::new();
    let mut lost = false;
    for alias in crate::tree::words(aliases) {
        lost |= rest.next_if(|label| label.is_some()).is_none();
        result.push(Some(alias.to_owned()));
    }
    if lost && rest.peek().is_some() {
        result.push(None)
    } else {
        result.extend(rest)
    }
    result
}

/// One query's items. Those before `visible_from` cannot be named at the moment.
#[derive(Default)]
pub(super) struct Level {
    pub items: Vec<Item>,
    pub visible_from: usize,
}

impl Level {
    pub fn visible(&self) -> &[Item] {
        self.items.get(self.visible_from..).unwrap_or_default()
    }

    pub fn has_column(&self, name: &str) -> bool {
        self.visible().iter().any(|item| item.bare && item.column(name).is_some())
    }
}

pub(super) struct Found {
    pub refers: Refers,
    pub qualifier: Rc<[String]>,
    pub certain: bool,
    pub is_column: bool,
    pub is_ambiguous: bool,
    pub level: usize,
}

impl Found {
    fn nothing() -> Self {
        let (refers, qualifier) = (Refers::Unknown, Rc::default());
        Self { refers, qualifier, certain: false, is_column: false, is_ambiguous: false, level: 0 }
    }
}

/// The item that `posts` or `public.posts` names, innermost first.
pub(super) fn find_item<'a>(levels: &'a [Level], qualifier: &[&str]) -> Option<&'a Item> {
    let (name, rest) = qualifier.split_last()?;
    let in_schema = |item: &Item| match (rest.last(), &item.schema) {
        (Some(&"pg_temp"), Some(schema)) => schema.starts_with("pg_temp"),
        (Some(wanted), Some(schema)) => schema == wanted || schema.is_empty(),
        (wanted, _) => wanted.is_none(),
    };
    levels.iter().rev().flat_map(Level::visible).find(|item| item.name.as_deref() == Some(name) && in_schema(item))
}

pub(super) fn find_column(levels: &[Level], parts: &[&str]) -> Found {
    let Some((name, qualifier)) = parts.split_last() else { return Found::nothing() };
    if !qualifier.is_empty() {
        let Some(item) = find_item(levels, qualifier) else { return Found::nothing() };
        return match item.column(name) {
            Some((refers, _)) => Found { refers, is_column: true, is_ambiguous: item.count(name) > 1, ..item.row() },
            // `posts.to_json` calls a function on the row.
            None if item.is_complete() => item.row(),
            None => Found {
                refers: item.table.map_or(Refers::Derived, |id| Refers::Column(id, (*name).into())),
                ..item.row()
            },
        };
    }
    let mut certain = true;
    for (depth, level) in levels.iter().enumerate().rev() {
        let items = || level.visible().iter().filter(|item| item.bare);
        // A join passes on no hidden columns, but those that are not the system's should read like real ones.
        let joined = level.visible().iter().filter(|item| item.hidden.iter().any(|hidden| hidden == name));
        if let Some((refers, qualifier)) = items().chain(joined).find_map(|item| item.column(name)) {
            let is_ambiguous = items().map(|item| item.count(name)).sum::<usize>() > 1;
            return Found { refers, qualifier, certain, is_column: true, is_ambiguous, level: depth };
        }
        certain &= items().all(Item::is_complete);
    }
    find_item(levels, parts).map_or_else(Found::nothing, |item| Found { certain, ..item.row() })
}
