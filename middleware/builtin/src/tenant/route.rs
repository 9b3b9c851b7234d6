//! What tells the tenant of a table's row.

use std::rc::Rc;
use std::sync::Arc;

use arelay_arel::{ForeignKey, Relation, Schema};

use crate::policy::foreign_keys::is_temporal;

pub enum Route {
    /// A column of its own. In a shared table that may be null.
    Column { name: String, is_shared: bool },
    /// The rows that it points to. Those of its keys that are set must agree.
    Keys { steps: Vec<Step>, are_optional: bool },
}

#[derive(Clone)]
pub struct Step {
    pub key: ForeignKey,
    pub parent: Arc<Relation>,
    pub route: Rc<Route>,
}

impl Route {
    pub fn column(&self) -> Option<&str> {
        match self {
            Self::Column { name, .. } => Some(name),
            Self::Keys { .. } => None,
        }
    }

    pub fn steps(&self) -> &[Step] {
        match self {
            Self::Column { .. } => &[],
            Self::Keys { steps, .. } => steps,
        }
    }

    /// The table's columns that it reads.
    pub fn columns(&self) -> Vec<String> {
        let of_keys = self.steps().iter().flat_map(|step| step.key.columns.clone());
        let mut columns: Vec<_> = of_keys.chain(self.column().map(str::to_owned)).collect();
        columns.sort();
        columns.dedup();
        columns
    }

    /// Whether some of its rows may be for all tenants.
    pub fn has_shared_rows(&self) -> bool {
        match self {
            Self::Column { is_shared, .. } => *is_shared,
            Self::Keys { steps, are_optional: true } => steps.iter().any(|step| step.route.has_shared_rows()),
            Self::Keys { steps, .. } => steps.iter().all(|step| step.route.has_shared_rows()),
        }
    }

    /// A row under such a key can lie across several of its parents, and so across tenants.
    pub fn temporal_key(&self, schema: &dyn Schema) -> Option<&str> {
        self.steps().iter().find_map(|Step { key, parent, route }| {
            if is_temporal(&key.name, parent, schema) { Some(key.name.as_str()) } else { route.temporal_key(schema) }
        })
    }

    /// How many subqueries its condition has.
    pub fn size(&self) -> usize {
        self.steps().iter().map(|step| 1 + step.route.size()).sum()
    }
}

impl Step {
    /// The key's column that holds the tenant itself, since it points to the parent's column for that.
    pub fn tenant_column(&self) -> Option<&str> {
        let Route::Column { name, is_shared: false } = &*self.route else { return None };
        let place = self.key.references.iter().position(|column| column == name)?;
        self.key.columns.get(place).map(String::as_str)
    }
}
