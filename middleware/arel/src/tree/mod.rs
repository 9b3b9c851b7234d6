//! PostgreSQL's parse tree as a uniform structure: one traversal, paths, queries and pictures.

mod change;
mod clauses;
mod display;
pub(crate) mod json;
mod node;
pub(crate) mod path;
mod query;
pub(crate) mod reflect;
mod roles;
#[rustfmt::skip]
mod schema;
pub(crate) mod updates;
mod utility;

use pg_query::protobuf as pg;

pub use change::Fragment;
pub(crate) use change::{is_expression, is_fixed_syntax};
pub use clauses::{Clause, Equality};
pub use display::Outline;
pub use node::{Kind, Node, TableContext};
pub use path::Path;
pub use query::Query;
pub(crate) use reflect::{Child, Same, Tree};
pub use roles::Assignment;
pub use utility::{Alteration, Utility};

use crate::{Error, Result};

/// Calls `visit` on a node and on everything below it, parents first.
pub(crate) fn walk<'a>(node: &'a (impl Child + 'a), visit: &mut dyn FnMut(&'a dyn Tree)) {
    if let Some(tree) = node.tree() {
        walk_tree(tree, visit);
    }
}

pub(crate) fn walk_tree<'a>(tree: &'a dyn Tree, visit: &mut dyn FnMut(&'a dyn Tree)) {
    visit(tree);
    tree.children(&mut |_, child| walk_tree(child, visit));
}

/// Calls `visit` on a node and on everything below it, children first.
pub(crate) fn walk_mut(node: &mut impl Child, visit: &mut dyn FnMut(&mut dyn Tree)) {
    fn descend(tree: &mut dyn Tree, visit: &mut dyn FnMut(&mut dyn Tree)) {
        tree.children_mut(&mut |child| descend(child, visit));
        visit(tree);
    }
    if let Some(tree) = node.tree_mut() {
        descend(tree, visit);
    }
}

/// The node in a slot, if it has type `T`.
pub(crate) fn get<T: Tree>(node: &pg::Node) -> Option<&T> {
    node.tree()?.get()
}

pub(crate) fn get_mut<T: Tree>(node: &mut pg::Node) -> Option<&mut T> {
    node.tree_mut()?.get_mut()
}

/// The nodes of type `T` in a list.
pub(crate) fn all<T: Tree>(nodes: &[pg::Node]) -> impl DoubleEndedIterator<Item = &T> {
    nodes.iter().filter_map(get)
}

pub(crate) fn all_mut<T: Tree>(nodes: &mut [pg::Node]) -> impl Iterator<Item = &mut T> {
    nodes.iter_mut().filter_map(get_mut)
}

/// The parts of a dotted name.
pub(crate) fn words(nodes: &[pg::Node]) -> impl DoubleEndedIterator<Item = &str> {
    all::<pg::String>(nodes).map(|word| word.sval.as_str())
}

pub(crate) fn word(text: impl Into<String>) -> pg::Node {
    pg::String { sval: text.into() }.into_node()
}

pub(crate) fn list(items: Vec<pg::Node>) -> pg::Node {
    pg::List { items }.into_node()
}

pub(crate) fn boxed(node: impl Child) -> Option<Box<pg::Node>> {
    Some(Box::new(node.into_node()))
}

pub(crate) fn missing(path: &Path) -> Error {
    Error::unsupported(format!("the statement has no node at \"{path}\""))
}

/// Replaces the node at `path` with what `change` makes of it.
pub(crate) fn update(
    root: &mut pg::Node,
    path: &Path,
    change: impl FnOnce(pg::Node) -> Result<pg::Node>,
) -> Result<()> {
    let Some((last, steps)) = path.split_last() else {
        *root = change(std::mem::take(root))?;
        return Ok(());
    };
    let field = descend_mut(root, steps).and_then(|tree| tree.field_mut(&last.field)).ok_or_else(|| missing(path))?;
    let index = last.index.unwrap_or(0);
    let node = change(field.take(index).ok_or_else(|| missing(path))?)?;
    if field.put(index, node) {
        Ok(())
    } else {
        Err(Error::unsupported(format!("that node cannot stand at \"{path}\"")))
    }
}

pub(crate) fn descend_mut<'a>(root: &'a mut pg::Node, path: &Path) -> Option<&'a mut dyn Tree> {
    path.steps()
        .into_iter()
        .try_fold(root.tree_mut()?, |tree, step| tree.field_mut(&step.field)?.child_mut(step.index.unwrap_or(0)))
}
