//! The columns that look like marks of deleted rows. They are only offered, since an application that sets its own
//! mark also reads and writes the rows that have it.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use arelay_arel::{Column, Expr, Relation, Schema, TypeCategory};

use super::Tables;

/// Without case and underscores.
#[rustfmt::skip]
const MARK_NAMES: [&str; 10] = [
    "deletedat", "deleted", "isdeleted", "deletedon", "deletedtime", "deletetime", "datedeleted", "discardedat",
    "softdeletedat", "softdeleted",
];

const SECONDS: &str = "extract(epoch FROM now())::bigint";
/// Where the mark is part of a key, each delete of the same key needs another value.
const MICROSECONDS: &str = "(extract(epoch FROM statement_timestamp()) * 1000000)::bigint";
const SHORT_MICROSECONDS: &str = "(extract(epoch FROM statement_timestamp()) * 1000000)::bigint % 2147483647 + 1";

pub struct MarkGuess {
    pub column: String,
    pub tables: Tables,
    /// What a DELETE stores, where the mark is a number that is 0 in a live row.
    pub deleted: Option<&'static str>,
    /// The tables in which the column cannot be a mark of this kind.
    pub unfit: Tables,
}

pub fn folded(name: &str) -> String {
    name.to_lowercase().replace('_', "")
}

/// Whether `soft_delete` works on the column with no `live` and no `deleted`.
fn is_usual_mark(column: &Column, category: TypeCategory) -> bool {
    !column.generated && (category == TypeCategory::Boolean || (category == TypeCategory::DateTime && !column.not_null))
}

fn is_in_key(column: &str, table: &Relation, schema: &dyn Schema) -> bool {
    let details = schema.details(table);
    let mut parts = details.unique_keys.iter().flat_map(|key| key.parts().unwrap_or_default());
    parts.any(|part| Expr::column_names(&part) == [column])
}

fn guess(column: String, own: Tables, schema: &dyn Schema) -> MarkGuess {
    let split = |test: &dyn Fn(&Column, &Arc<Relation>) -> bool| -> (Tables, Tables) {
        own.iter().cloned().partition(|table| table.column(&column).is_some_and(|found| test(found, table)))
    };
    let (tables, unfit) = split(&|found, table| is_usual_mark(found, schema.details(table).category(&column)));
    if !tables.is_empty() {
        return MarkGuess { column, tables, deleted: None, unfit };
    }
    let is_flag = folded(&column).ends_with("deleted") && folded(&column) != "datedeleted";
    let must_differ = own.iter().any(|table| is_in_key(&column, table, schema));
    let (tables, unfit) = split(&|found, table| {
        let is_large_enough = found.type_name != "smallint" || (is_flag && !must_differ);
        found.not_null && is_large_enough && schema.details(table).category(&column) == TypeCategory::Numeric
    });
    let is_short = tables.iter().filter_map(|table| table.column(&column)).any(|found| found.type_name == "integer");
    let deleted = match (must_differ, is_short, is_flag) {
        (true, true, _) => SHORT_MICROSECONDS,
        (true, false, _) => MICROSECONDS,
        (false, _, true) => "1",
        (false, _, false) => SECONDS,
    };
    MarkGuess { column, tables, deleted: Some(deleted), unfit }
}

pub fn marks(tables: &Tables, schema: &dyn Schema) -> Vec<MarkGuess> {
    let mut by_name: BTreeMap<String, Tables> = BTreeMap::new();
    for table in tables {
        for column in table.columns.iter().filter(|column| MARK_NAMES.contains(&folded(&column.name).as_str())) {
            by_name.entry(column.name.clone()).or_default().push(table.clone());
        }
    }
    let mut by_name: Vec<_> = by_name.into_iter().collect();
    by_name.sort_by_key(|(_, tables)| std::cmp::Reverse(tables.len()));
    // A table with two such columns is marked by the commoner one.
    let (mut guesses, mut marked) = (Vec::new(), HashSet::new());
    for mut found in by_name.into_iter().map(|(column, own)| guess(column, own, schema)) {
        let taken: Tables;
        (found.tables, taken) = found.tables.into_iter().partition(|table| marked.insert(table.oid));
        found.unfit.extend(taken);
        guesses.push(found);
    }
    guesses.retain(|guess| !guess.tables.is_empty());
    guesses
}
