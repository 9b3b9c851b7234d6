//! Makes many changes in one walk. A walk from the root for each would take quadratic time in a long UNION.

use std::collections::HashMap;

use pg_query::protobuf as pg;

use super::path::Step;
use super::{Child, Path, Tree, missing};
use crate::{Error, Result};

pub(crate) type Change<'a> = Box<dyn FnOnce(pg::Node) -> Result<pg::Node> + 'a>;

/// A node that is changed, or lies above one that is.
#[derive(Default)]
struct Place<'a> {
    path: Path,
    below: Vec<usize>,
    changes: Vec<Change<'a>>,
}

struct Places<'a> {
    /// The root comes first.
    all: Vec<Place<'a>>,
    by_step: HashMap<(usize, Step), usize>,
    /// Paths share their beginnings, so most are known after a few steps back.
    by_address: HashMap<usize, usize>,
}

/// Makes the changes below a node before its own, and those of one node in their order.
pub(crate) fn update_all(root: &mut pg::Node, changes: Vec<(Path, Change)>) -> Result<()> {
    let mut places = Places { all: vec![Place::default()], by_step: HashMap::new(), by_address: HashMap::new() };
    // No address may be used again meanwhile.
    let mut paths = Vec::new();
    for (path, change) in changes {
        let place = places.find(&path);
        places.all[place].changes.push(change);
        paths.push(path);
    }
    if let Some(tree) = root.tree_mut() {
        places.update_below(0, tree)?;
    }
    for change in std::mem::take(&mut places.all[0].changes) {
        *root = change(std::mem::take(root))?;
    }
    Ok(())
}

impl Places<'_> {
    fn find(&mut self, path: &Path) -> usize {
        let Some((step, parent)) = path.split_last() else { return 0 };
        if let Some(known) = self.by_address.get(&path.address()) {
            return *known;
        }
        let parent = self.find(parent);
        let key = (parent, Step { field: step.field.clone(), index: step.index.or(Some(0)) });
        let next = self.all.len();
        let place = *self.by_step.entry(key).or_insert(next);
        if place == next {
            self.all.push(Place { path: path.clone(), ..Place::default() });
            self.all[parent].below.push(place);
        }
        self.by_address.insert(path.address(), place);
        place
    }

    fn update_below(&mut self, parent: usize, tree: &mut dyn Tree) -> Result<()> {
        for place in std::mem::take(&mut self.all[parent].below) {
            let path = self.all[place].path.clone();
            let step = path.last().ok_or_else(|| missing(&path))?;
            let (field, index) = (tree.field_mut(&step.field).ok_or_else(|| missing(&path))?, step.index.unwrap_or(0));
            if !self.all[place].below.is_empty() {
                self.update_below(place, field.child_mut(index).ok_or_else(|| missing(&path))?)?;
            }
            for change in std::mem::take(&mut self.all[place].changes) {
                let node = change(field.take(index).ok_or_else(|| missing(&path))?)?;
                if !field.put(index, node) {
                    return Err(Error::unsupported(format!("that node cannot stand at \"{path}\"")));
                }
            }
        }
        Ok(())
    }
}
