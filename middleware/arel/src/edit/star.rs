//! Spells a star out as a list of columns.

use std::rc::Rc;

use pg_query::protobuf as pg;

use super::Edits;
use crate::functions::coalesce;
use crate::names::{FROM_STAR, label, scope::Col};
use crate::tree::{self, Child};
use crate::{Expr, Path, Result, StarUse, TableUse};

fn reference(column: &Col) -> Option<Expr> {
    match &column.merged {
        Some((pg::JoinType::JoinFull, left, right)) => Some(coalesce([reference(left)?, reference(right)?])),
        Some((pg::JoinType::JoinRight, _, side) | (_, side, _)) => reference(side),
        None => Some(Expr::path(column.qualifier.iter().chain([column.name.as_ref()?]))),
    }
}

impl<'a> Edits<'a> {
    /// Whether [`Edits::expand`] can name every column of the star. Two of a join's may have the same name.
    pub fn can_expand(&self, star: &StarUse) -> bool {
        self.spell(star, |_, _, column| Some(column)).is_some()
    }

    /// What stands for a star, each with the name that it needs.
    fn spell(
        &self,
        star: &StarUse,
        mut each: impl FnMut(&TableUse, &str, Expr) -> Option<Expr>,
    ) -> Option<Vec<(Expr, String)>> {
        let mut items: Vec<(Expr, String)> = Vec::new();
        for run in star.columns.chunk_by(|left, right| Rc::ptr_eq(&left.qualifier, &right.qualifier)) {
            let whole = |first: &&Rc<Col>| first.width == run.len() && !first.qualifier.is_empty();
            // A subquery's own star needs no names, which may be unknown or not unique.
            if run.iter().all(|column| column.origin.is_none())
                && let Some(first) = run.first().filter(whole)
            {
                items.push((Expr::star_of(first.qualifier.iter()), String::new()));
                continue;
            }
            for column in run {
                let name = column.name.as_ref()?;
                let namesakes = run.iter().filter(|other| other.name == column.name && other.merged.is_none());
                let value = match column.merged {
                    Some(_) if !star.ambiguous.contains(name) => Expr::column(name),
                    None if namesakes.count() > 1 => return None,
                    _ => reference(column)?,
                };
                let origin = column.origin.as_ref().and_then(|(id, real)| Some((self.names.tables.get(*id)?, real)));
                let value = match origin {
                    // A subquery may take the table's place, and no schema names that.
                    Some((table, real))
                        if column.qualifier.len() > 1 && column.merged.is_none() && !table.has_namesake =>
                    {
                        each(table, real, Expr::path([table.reference(), name]))
                    }
                    Some((table, real)) => each(table, real, value),
                    None => Some(value),
                };
                items.extend(value.map(|value| {
                    let name = if label(value.node()) == *name { String::new() } else { name.clone() };
                    (value, name)
                }));
            }
        }
        Some(items)
    }

    /// Replaces a star with the columns that it covers. `each` gets every column of a real table, with its
    /// real name and a reference to it, and gives what should stand there, or nothing.
    pub fn expand(&mut self, star: &StarUse, each: impl FnMut(&TableUse, &str, Expr) -> Option<Expr>) {
        self.expanded.push(star.path.clone());
        let Some(items) = self.spell(star, each) else {
            return self.fail("the columns of * cannot all be named here; list the ones that you need");
        };
        let projected = star.path.last().is_some_and(|step| step.field == "val");
        let slot = star.path.prefix(star.path.len() - usize::from(projected));
        let node = |(value, name): (Expr, String)| match projected {
            true => pg::ResTarget { name, val: value.slot(), indirection: Vec::new(), location: FROM_STAR }.into_node(),
            false => value.into_node(),
        };
        self.splice(&slot, items.into_iter().map(node).collect());
    }

    /// Removes an item of a select list or of RETURNING.
    pub fn remove_projection(&mut self, path: &Path) {
        self.splice(path, Vec::new());
    }

    fn splice(&mut self, slot: &Path, items: Vec<pg::Node>) {
        self.splice_with(slot, |_| Ok(items));
    }

    /// Puts any number of items in the place of one item of a list.
    pub(super) fn splice_with(&mut self, slot: &Path, items: impl FnOnce(pg::Node) -> Result<Vec<pg::Node>> + 'a) {
        // A list takes the one place first, so that its neighbours stay where other changes expect them.
        self.node(slot, |node| items(node).map(tree::list));
        let (Some(parent), Some(step)) = (slot.parent(), slot.last().cloned()) else { return };
        self.tree(&parent, move |tree| {
            if let Some(items) = tree.field_mut(&step.field).and_then(|field| field.list()) {
                let flatten = |node: pg::Node| match tree::get::<pg::List>(&node) {
                    Some(_) => pg::List::from_node(node).unwrap_or_default().items,
                    None => vec![node],
                };
                *items = std::mem::take(items).into_iter().flat_map(flatten).collect();
            }
            match tree.get::<pg::ReturningClause>() {
                Some(returning) if returning.exprs.is_empty() => {
                    Err(crate::Error::unsupported("RETURNING has no column left"))
                }
                _ => Ok(()),
            }
        });
    }
}
