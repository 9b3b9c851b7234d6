//! `rename_column` against the tables as they were. The oracle's columns get their old names back.

use super::layout::Layout;
use super::{Pair, Setup, run};

/// The key of USING and of ON CONFLICT, columns that several tables have, and those that the writes set.
const RENAMED: [(&str, &str, &str); 6] = [
    ("posts", "id", "post_key"),
    ("posts", "title", "headline"),
    ("posts", "score", "points"),
    ("authors", "tenant_id", "shop_id"),
    ("authors", "name", "title"),
    ("comments", "post_id", "parent_id"),
];

fn pair(layout: Layout, star: &str) -> Pair {
    let each =
        |sql: &dyn Fn(&str, &str, &str) -> String| RENAMED.map(|(table, old, new)| sql(table, old, new)).concat();
    let tables = ["authors", "posts", layout.comment_rows()];
    let schema = tables.map(|table| format!("ALTER TABLE {table} ALTER tenant_id SET DEFAULT 1;")).concat()
        + &each(&|table, old, new| format!("ALTER TABLE {table} RENAME {old} TO {new};"));
    let oracle = each(&|table, old, new| format!("ALTER TABLE {table} RENAME {new} TO {old};"));
    let columns = each(&|table, old, new| format!("'{}' = '{new}'\n", layout.spell(&format!("{table}.{old}"))));
    let config = format!(
        "chain = ['rename_column']\n[middleware.rename_column]\nstar = '{star}'\n[middleware.rename_column.columns]\n{columns}"
    );
    let contents = tables.map(|table| format!("SELECT t::text FROM {table} t")).join(" UNION ALL ");
    Pair::new(layout, Setup { schema: &schema, oracle: &oracle, config: &config, contents: &contents })
}

#[test]
fn old_names_in_generated_statements() {
    let refused = run(
        "rename_column",
        |layout| pair(layout, "old"),
        |pair, mut generator, extended| pair.compare(&[generator.statement()], extended, |_, _, _| {}),
    );
    assert_eq!(refused, 0.0);
}

/// By default, only the names that a star gives the client may differ.
#[test]
fn old_names_where_a_star_means_the_new() {
    let refused = run(
        "rename_column by default",
        |layout| pair(layout, "new"),
        |pair, mut generator, extended| {
            let sql = std::iter::repeat_with(|| generator.statement()).find(|sql| !sql.starts_with("SELECT * "));
            pair.compare(&[sql.unwrap()], extended, |_, _, _| {});
        },
    );
    assert_eq!(refused, 0.0);
}
