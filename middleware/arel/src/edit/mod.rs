//! Changes that rest on what names mean.

mod assigned;
mod copied;
mod inserted;
mod old_names;
mod restrict;
mod source;
mod star;
mod writes;
mod written;

use pg_query::protobuf as pg;

pub use copied::{CopyFormat, CopyPlace};
pub(crate) use inserted::is_plain_values;
pub use old_names::Presumed;
pub use written::{Written, WrittenRow};

use crate::names::{OWN_PREFIX, label};
use crate::tree::updates::{Change, update_all};
use crate::tree::{self, Child, Tree};
use crate::{Cte, Error, Expr, Names, Path, Result, Select, StarUse, Statement, TableName, TableUse};

/// Changes to the statement that [`Names`] describes. They are collected, then applied together, so that
/// none of them moves a node that another one is looking for.
pub struct Edits<'a> {
    names: &'a Names,
    changes: Vec<(Path, Change<'a>)>,
    /// The stars that must be spelled out, and those that have been.
    to_expand: Vec<&'a StarUse>,
    expanded: Vec<Path>,
    replaced: Vec<Path>,
    failure: Option<Error>,
    made_names: usize,
}

impl<'a> Edits<'a> {
    pub fn new(names: &'a Names) -> Self {
        Self {
            names,
            changes: Vec::new(),
            to_expand: Vec::new(),
            expanded: Vec::new(),
            replaced: Vec::new(),
            failure: None,
            made_names: 0,
        }
    }

    /// Makes the changes. After an error the statement is of no use.
    pub fn apply(mut self, statement: &mut Statement) -> Result<()> {
        for star in std::mem::take(&mut self.to_expand) {
            if !self.expanded.contains(&star.path) {
                self.expand(star, |_, _, column| Some(column));
            }
        }
        for path in std::mem::take(&mut self.replaced) {
            self.keep_name(&path, statement);
        }
        if let Some(error) = self.failure {
            return Err(error);
        }
        // To lend the tree is to count it as changed.
        if self.changes.is_empty() { Ok(()) } else { update_all(statement.node_mut(), self.changes) }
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

    /// A start for names that none of the statement's has. Unlike a unique name, it may be given again.
    fn unused_prefix(&self) -> String {
        let mut prefix = format!("{OWN_PREFIX}set");
        while self.names.taken.iter().any(|name| name.starts_with(&prefix)) {
            prefix.push('x');
        }
        prefix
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

    /// Replaces the expression at `path`. A result column that takes its name from it keeps that name.
    pub fn replace(&mut self, path: &Path, change: impl FnOnce(Expr) -> Expr + 'a) {
        self.replaced.push(path.clone());
        self.node(path, |node| Ok(change(Expr::wrap(node)).into_node()));
    }

    /// Gives the nearest result column around `path` the name that it has now, if that would change.
    fn keep_name(&mut self, path: &Path, statement: &Statement) {
        let Some(last) = path.steps().iter().rposition(|step| step.field == "val") else { return };
        let column = path.prefix(last);
        let target = statement.child_at_path(&column).and_then(|node| node.tree().get::<pg::ResTarget>());
        let Some(name) =
            target.filter(|target| target.name.is_empty()).and_then(|target| target.val.as_deref()).map(label)
        else {
            return;
        };
        self.tree(&column, move |tree| {
            if let Some(target) = tree.get_mut::<pg::ResTarget>()
                && target.name.is_empty()
                && target.val.as_deref().is_some_and(|value| label(value) != name)
            {
                target.name = name;
            }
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

    /// Replaces a write with several: `steps` gets it without its WITH, and gives CTEs that write and a query
    /// over them. Those must stand at the top, so for a write in a CTE they go in front of that.
    pub fn replace_write<T>(&mut self, path: &Path, steps: impl FnOnce(T) -> Result<(Vec<Cte>, Select)> + 'a)
    where
        T: TryFrom<Statement, Error = Error>,
    {
        self.replace_any_write(path, |write| steps(write.try_into()?));
    }

    /// As [`Edits::replace_write`], for a write of any kind.
    pub fn replace_any_write(&mut self, path: &Path, steps: impl FnOnce(Statement) -> Result<(Vec<Cte>, Select)> + 'a) {
        let split = move |mut node: pg::Node| {
            let own = node.tree_mut().and_then(|write| write.field_mut("with_clause")?.take(0));
            let (ctes, query) = steps(Statement::new(node))?;
            Ok::<_, Error>((own.and_then(pg::WithClause::from_node), ctes, query))
        };
        let Some(cte) = path.parent().filter(|cte| path.field_of(cte) == Some("ctequery")) else {
            return self.node(path, move |node| {
                let (with_clause, ctes, query) = split(node)?;
                let query = Select(pg::SelectStmt { with_clause, ..query.0 });
                Ok(ctes.into_iter().fold(query, Select::with).into_node())
            });
        };
        let missing = path.clone();
        self.splice_with(&cte, move |node| {
            let mut cte = pg::CommonTableExpr::from_node(node).ok_or_else(|| tree::missing(&missing))?;
            let (own, mut ctes, query) = split(*cte.ctequery.take().ok_or_else(|| tree::missing(&missing))?)?;
            // Its own CTEs only read, so each step can have a copy.
            for step in ctes.iter_mut().filter_map(|step| step.0.ctequery.as_deref_mut()?.tree_mut()) {
                if let (Some(own), Some(field)) = (&own, step.field_mut("with_clause")) {
                    if field.count() > 0 {
                        return Err(Error::unsupported("a write in a CTE cannot have a WITH of its own here"));
                    }
                    field.put(0, own.clone().into_node());
                }
            }
            cte.ctequery = tree::boxed(query.into_node());
            Ok(ctes.into_iter().map(|step| step.0.into_node()).chain([cte.into_node()]).collect())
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
