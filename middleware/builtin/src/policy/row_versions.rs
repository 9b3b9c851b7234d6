//! `old` and `new` in a RETURNING, since PostgreSQL 18. Each is null where the write has no such row.

use arelay_arel::functions::case_when;
use arelay_arel::{Edits, Expr, Names, Statement, Table, TableUse};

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
    for column in names.uses_of(table).filter(|column| column.table_reference() == Some(version) && !column.is_real()) {
        let is_there = is_there.clone();
        edits.replace(&column.path, |value| case_when(is_there, value).end());
    }
    for star in names.stars_of(table).filter(|star| star.table_reference() == Some(version)) {
        edits.expand(star, |_, _, value| Some(guarded(value)));
    }
}

/// `IS NOT NULL` would test each of the row's columns.
pub fn exists(version: &str) -> Expr {
    Table::new(version).star().is_distinct_from(Expr::null())
}
