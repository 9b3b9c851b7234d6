//! `old` and `new` in a RETURNING, since PostgreSQL 18. Each is null where the write has no such row.

use arelay_arel::functions::case_when;
use arelay_arel::{Edits, Expr, Names, Refers, Statement, Table, TableUse};

/// What a write's RETURNING calls the row before it and the row after it.
pub struct RowVersions {
    pub old: Option<String>,
    pub new: Option<String>,
}

impl RowVersions {
    pub fn of(table: &TableUse, statement: &Statement) -> Self {
        let names = statement.child_at_path(&table.owner).and_then(|write| write.returned_versions());
        let [old, new] = names.map_or([None, None], |names| names.map(Some));
        // The table's own name comes first.
        let unless_hidden = |name: Option<String>| name.filter(|name| name != table.reference());
        Self { old: unless_hidden(old), new: unless_hidden(new) }
    }
}

/// Makes all that the write returns of the row named `version` null, unless `is_there`.
pub fn null_unless(is_there: &Expr, (table, version): (&TableUse, &str), names: &Names, edits: &mut Edits) {
    let guarded = |value: Expr| case_when(is_there.clone(), value).end();
    for column in names.columns.iter().filter(|column| column.table_reference() == Some(version) && !column.is_real()) {
        if matches!(column.refers, Refers::Column(id, _) | Refers::Row(id) if id == table.id) {
            let is_there = is_there.clone();
            edits.replace(&column.path, |value| case_when(is_there, value).end());
        }
    }
    for star in &names.stars {
        if star.table_reference() == Some(version) && star.table_columns().any(|(id, _)| id == table.id) {
            edits.expand(star, |_, _, value| Some(guarded(value)));
        }
    }
}

/// `IS NOT NULL` would test each of the row's columns.
pub fn exists(version: &str) -> Expr {
    Table::new(version).star().is_distinct_from(Expr::null())
}
