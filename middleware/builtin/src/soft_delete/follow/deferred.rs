//! Keys that are `INITIALLY DEFERRED`, as all of Django's are. A row may go before those that point to it, if they
//! follow by the commit.
//!
//! The DELETE notes the keys that it leaves dangling in a setting that lasts for the transaction, and that a
//! savepoint takes back. Before the commit, the proxy asks whether any still dangles.

use std::sync::Mutex;

use arelay_arel::functions::{call, count_all};
use arelay_arel::{Expr, Relation, Result, Select, Source, Table};
use arelay_chain::{Ask, OwnQuery, Participant, Refusal};

use super::graph::Edge;
use crate::lock;
use crate::policy::foreign_keys::{has_row, stored};
use crate::soft_delete::mark::Mark;

#[derive(Clone)]
pub struct Deferred {
    setting: String,
    /// It finds a row if a noted key still dangles.
    query: String,
    violation: Refusal,
}

/// The noted keys, each a JSON array after a comma.
fn noted(setting: &str) -> Expr {
    call("pg_catalog.current_setting", [Expr::from(setting), true.into()])
}

impl Deferred {
    pub fn new(edge: &Edge, parent: &Relation, mark: &Mark, violation: Refusal) -> Result<Self> {
        let columns: Vec<_> = edge.key.columns.iter().filter_map(|name| edge.child.column(name)).collect();
        let numbers: String = columns.iter().map(|column| format!("_{}", column.number)).collect();
        let setting = format!("arelay_keys.t{}_{}{numbers}", parent.oid, edge.child.oid);

        let list = call("pg_catalog.concat", ["[[]".into(), noted(&setting), "]".into()]).cast("json");
        let (keys, child) =
            (Source::function(call("pg_catalog.json_array_elements", [list]), "keys"), stored(&edge.child, "child"));
        let mut dangling = Select::new().project([1]).from(&keys).from(&child).take(1);
        for (place, column) in columns.iter().enumerate() {
            let value = call("pg_catalog.json_array_element_text", [keys.col("value"), place.into()]);
            dangling = dangling.where_(child.col(&column.name).operator("=", value.typed_as(column)));
        }
        if edge.is_marked {
            dangling = dangling.where_(mark.is_live(&child, Some(&edge.child)));
        }
        // The parent may have been brought back since.
        if parent.column(&mark.column).is_some() {
            let (rows, values) =
                (stored(parent, "parent"), columns.iter().map(|column| child.col(&column.name)).collect());
            dangling =
                dangling.where_(!has_row(&rows, &edge.key.references, values, mark.is_live(&rows, Some(parent))));
        }
        Ok(Self { setting, query: format!("/* arelay: keys */ {}", dangling.to_sql()?), violation })
    }

    /// A query that notes the keys of the rows that `left` finds in `child`. Its value is never empty.
    pub fn note(&self, edge: &Edge, left: Select, child: &Table) -> Select {
        let key = call("pg_catalog.json_build_array", edge.key.columns.iter().map(|name| child.col(name).cast("text")));
        let keys = left
            .reproject([call("pg_catalog.concat", [",".into(), key]).alias("key")])
            .distinct()
            .alias(child.reference());
        let all = call(
            "pg_catalog.concat",
            [noted(&self.setting), call("pg_catalog.string_agg", [keys.col("key"), "".into()])],
        );
        let set = call("pg_catalog.set_config", [self.setting.as_str().into(), all, true.into()]).real();
        Select::new().project([set]).from(keys).having(count_all().gt(0))
    }
}

/// The deferred keys that a transaction's deletes have set off. There is one for each key of the schema at most.
#[derive(Default)]
pub struct Pending(Mutex<Vec<Deferred>>);

impl Pending {
    pub fn add(&self, keys: &[Deferred]) {
        let mut pending = lock(&self.0);
        for key in keys {
            pending.retain(|other| other.setting != key.setting);
            pending.push(key.clone());
        }
    }
}

impl Participant for Pending {
    fn objections(&self) -> Vec<(OwnQuery, Refusal)> {
        let objection =
            |key: &Deferred| (OwnQuery { sql: key.query.clone(), ..OwnQuery::default() }, key.violation.clone());
        lock(&self.0).iter().map(objection).collect()
    }

    fn before_commit(&self) -> Result<(), Refusal> {
        Ok(())
    }

    fn after_end(&self, _fact: Option<&str>) -> Option<Ask> {
        None
    }
}
