//! Holds `tenant`'s options against a database.

use arelay_arel::{Schema, TypeCategory};
use arelay_chain::Inspection;

use super::Tenant;

impl Tenant {
    pub(super) fn inspect_options(&self, inspection: &Inspection) {
        self.inspect_root(inspection);
        self.inspect_shared(inspection);
        self.inspect_through(inspection);
        self.lookups.inspect(inspection);
        // A root needs no table with the usual column.
        if self.root.is_some() && !self.names_column && self.scoped.tables.is_none() {
            return self.scoped.inspect_skip(inspection);
        }
        let name = &self.scoped.column;
        for table in self.scoped.inspect(inspection) {
            let Some(column) = table.column(name) else { continue };
            let category = inspection.details(&table).category(name);
            let is_compound =
                matches!(category, TypeCategory::Array | TypeCategory::Composite | TypeCategory::Geometric);
            if is_compound || matches!(column.type_name.as_str(), "json" | "xml") {
                let (table, kind) = (&table.name, &column.type_name);
                let message = format!("{table}.{name} has the type {kind}, which cannot be compared with a tenant");
                inspection.fault(&[name], message);
            }
        }
    }

    fn inspect_root(&self, inspection: &Inspection) {
        for root in self.root.iter().flat_map(|root| inspection.table(root)) {
            if self.scoped.skips(&root, inspection) {
                inspection.fault(&[&root.name], format!("{} is the root, and is in skip", root.name));
            } else if let Err(refusal) = self.route(&root, inspection) {
                inspection.fault(&[&root.name], refusal.message);
            }
        }
    }

    fn inspect_shared(&self, inspection: &Inspection) {
        for name in &self.shared {
            let tables =
                if self.root.is_some() { inspection.table(name) } else { inspection.column(name, &self.scoped.column) };
            for table in tables {
                if !self.route(&table, inspection).is_ok_and(|route| route.is_some_and(|route| route.has_shared_rows()))
                {
                    let how = if self.root.is_some() { " by a direct key" } else { "" };
                    inspection.fault(&[&name.name], format!("{} is in shared, and is not scoped{how}", table.name));
                }
            }
        }
    }

    fn inspect_through(&self, inspection: &Inspection) {
        let column = self.scoped.column.as_str();
        for table in self.through.inspect(inspection) {
            let name = table.name.as_str();
            match self.route(&table, inspection) {
                Ok(Some(route)) if route.column() == Some(column) && self.root.is_none() => {
                    inspection.warn(&[name], format!("{name} has {column}, so it needs no through"));
                }
                Ok(Some(_)) => {}
                Ok(None) => inspection.fault(&[name], format!("{name} is in both through and skip")),
                Err(refusal) => inspection.fault(&[name], refusal.message),
            }
        }
    }
}
