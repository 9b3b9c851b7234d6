//! Changes that rest on what names mean.

mod restrict;
mod source;
mod star;
mod written;

use std::cmp::Reverse;

use pg_query::protobuf as pg;

pub use written::Written;
pub(crate) use written::is_plain_values;

use crate::names::{OWN_PREFIX, label};
use crate::tree::{self, Child, Tree};
use crate::{Cte, Error, Expr, Names, Path, Result, StarUse, Statement, TableName, TableUse};

type Change<'a> = Box<dyn FnOnce(pg::Node) -> Result<pg::Node> + 'a>;

/// Changes to the statement that [`Names`] describes. They are collected, then applied together, so that
/// none of them moves a node that another one is looking for.
pub struct Edits<'a> {
    names: &'a Names,
    changes: Vec<(Path, Change<'a>)>,
    /// The stars that must be spelled out, and those that have been.
    to_expand: Vec<&'a StarUse>,
    expanded: Vec<Path>,
    failure: Option<Error>,
    made_names: usize,
}

impl<'a> Edits<'a> {
    pub fn new(names: &'a Names) -> Self {
        Self { names, changes: Vec::new(), to_expand: Vec::new(), expanded: Vec::new(), failure: None, made_names: 0 }
    }

    /// Makes the changes. After an error the statement is of no use.
    pub fn apply(mut self, statement: &mut Statement) -> Result<()> {
        for star in std::mem::take(&mut self.to_expand) {
            if !self.expanded.contains(&star.path) {
                self.expand(star, |_, _, column| Some(column));
            }
        }
        if let Some(error) = self.failure {
            return Err(error);
        }
        self.changes.sort_by_key(|(path, _)| Reverse(path.0.len()));
        self.changes.into_iter().try_for_each(|(path, change)| tree::update(statement.node_mut(), &path, change))
    }

    /// A name that the statement does not have and that no other call gives.
    pub fn unique_name(&mut self) -> String {
        loop {
            self.made_names += 1;
            let name = format!("{OWN_PREFIX}{}", self.made_names);
            if !self.names.taken.contains(&name) {
                return name;
            }
        }
    }

    fn fail(&mut self, message: impl Into<String>) {
        self.failure.get_or_insert(Error::unsupported(message));
    }

    fn node(&mut self, path: &Path, change: impl FnOnce(pg::Node) -> Result<pg::Node> + 'a) {
        self.changes.push((path.clone(), Box::new(change)));
    }

    fn tree(&mut self, path: &Path, change: impl FnOnce(&mut dyn Tree) -> Result<()> + 'a) {
        let missing = path.clone();
        self.node(path, move |mut node| {
            change(node.tree_mut().ok_or_else(|| tree::missing(&missing))?)?;
            Ok(node)
        });
    }

    /// Applies builder words to the query or write at `path`.
    pub fn change<T, U>(&mut self, path: &Path, change: impl FnOnce(T) -> U + 'a)
    where
        T: TryFrom<Statement, Error = Error>,
        U: Into<Statement>,
    {
        self.node(path, |node| Ok(change(Statement::new(node).try_into()?).into().into_node()));
    }

    /// Replaces the expression at `path`. If it is a result column, the column keeps its name.
    pub fn replace(&mut self, path: &Path, change: impl FnOnce(Expr) -> Expr + 'a) {
        let Some(parent) = path.parent().filter(|parent| path.field_of(parent) == Some("val")) else {
            return self.node(path, |node| Ok(change(Expr::wrap(node)).into_node()));
        };
        let place = path.clone();
        self.tree(&parent, move |tree| {
            let target = tree.get_mut::<pg::ResTarget>().ok_or_else(|| tree::missing(&place))?;
            let old = Expr::from_slot(target.val.take()).ok_or_else(|| tree::missing(&place))?;
            let name = label(old.node());
            let new = change(old);
            if target.name.is_empty() && label(new.node()) != name {
                target.name = name;
            }
            target.val = new.slot();
            Ok(())
        });
    }

    /// Makes a mention of a table mean another table. Its columns are still named as before.
    pub fn rename(&mut self, table: &TableUse, to: TableName) {
        let aliased = to.name != table.name.name && table.alias.is_none() && source::takes_alias(table);
        self.drop_schemas(table, true);
        self.tree(&table.path, move |tree| {
            if let Some(table) = tree.get_mut::<pg::RangeVar>() {
                let old = std::mem::replace(&mut table.relname, to.name);
                (table.catalogname, table.schemaname) = (String::new(), to.schema.unwrap_or_default());
                table.alias = table.alias.take().or_else(|| aliased.then(|| crate::builder::table::alias(&old)));
            }
            Ok(())
        });
    }

    /// Gives a schema to the function that is called at `path`, or to the object that a DROP names there.
    pub fn qualify(&mut self, path: &Path, schema: &str) {
        let schema = tree::word(schema);
        self.tree(path, move |tree| {
            let field = if tree.kind() == "List" { "items" } else { "funcname" };
            tree.field_mut(field)
                .and_then(|name| name.list())
                .into_iter()
                .for_each(|name| name.insert(0, schema.clone()));
            Ok(())
        });
    }

    /// Puts CTEs into the `WITH` of the query or write at `path`, before or after those that it has.
    pub fn add_ctes(&mut self, path: &Path, before: Vec<Cte>, after: Vec<Cte>) {
        self.tree(path, move |tree| {
            let field =
                tree.field_mut("with_clause").ok_or_else(|| Error::unsupported("this statement takes no WITH"))?;
            let mut with = field
                .take(0)
                .and_then(pg::WithClause::from_node)
                .unwrap_or(pg::WithClause { location: -1, ..Default::default() });
            with.ctes.splice(..0, before.into_iter().map(|cte| cte.0.into_node()));
            with.ctes.extend(after.into_iter().map(|cte| cte.0.into_node()));
            field.put(0, with.into_node());
            Ok(())
        });
    }
}
