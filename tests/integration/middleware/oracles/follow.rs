//! `foreign_keys = "follow"` against real deletes, on generated keys.

use std::cell::Cell;

use super::layout::Layout;
use super::{Pair, Setup, run};
use crate::support::generator::Generator;

const TABLES: [&str; 5] = ["orders", "likes", "members", "t3", "t4"];

/// Each table has two keys, to any table, itself too. `links` has no mark: it is kept, and cascades go on through it.
///
/// The server checks RESTRICT and NO ACTION in the order of its triggers, so it may count a row that a cascade is
/// about to take. Here such keys are only in `holds`, which no cascade reaches.
fn schema(layout: Layout, random: &mut Generator) -> String {
    let mark = if layout.domains { "boolean NOT NULL DEFAULT false" } else { "timestamptz" };
    let mut sql = String::new();
    for table in TABLES {
        let storage = if table == "likes" { layout.storage(table, "id") } else { String::new() };
        sql += &format!(
            "CREATE TABLE {table} (id int PRIMARY KEY, code text COLLATE \"C\", a int DEFAULT 0, b bigint, b_code text,
                deleted_at {mark}, UNIQUE (id, code)){storage};
            INSERT INTO {table} (id, code, a) VALUES (0, 'k0', NULL);"
        );
        for id in 1..=7 {
            let [a, b] = [(); 2].map(|()| random.pick(&["NULL", "NULL", "1", "2", "3", "4", "5", "6", "7"]));
            sql += &format!("INSERT INTO {table} VALUES ({id}, 'k{id}', {a}, {b}, 'k' || {b});");
        }
    }
    for table in TABLES {
        let [first, second] = [(); 2].map(|()| random.pick(&TABLES));
        let (action, other) =
            (random.pick(&["CASCADE", "CASCADE", "SET NULL", "SET DEFAULT"]), random.pick(&["CASCADE", "SET NULL"]));
        sql += &format!(
            "ALTER TABLE {table} ADD FOREIGN KEY (a) REFERENCES {first} ON DELETE {action},
                ADD FOREIGN KEY (b, b_code) REFERENCES {second} (id, code) ON DELETE {other};"
        );
    }
    let action = random.pick(&["RESTRICT", "NO ACTION"]);
    sql + &format!(
        "CREATE TABLE links (id int PRIMARY KEY, a int REFERENCES t3 ON DELETE CASCADE); INSERT INTO links VALUES (1, 1), (2, 2), (3, 2);
        CREATE TABLE leaves (id int, a int REFERENCES links ON DELETE CASCADE, deleted_at {mark}); INSERT INTO leaves VALUES (1, 1), (2, 3);
        CREATE TABLE holds (id int, a int REFERENCES t4 ON DELETE {action}, deleted_at {mark}); INSERT INTO holds VALUES (1, 7);
        CREATE VIEW renamed WITH (security_invoker) AS SELECT code, id, a AS parent, deleted_at FROM orders"
    )
}

fn pair(layout: Layout, seed: u64) -> Pair {
    let is_live = if layout.domains { "NOT deleted_at" } else { "deleted_at IS NULL" };
    let shown = |table: &&str| {
        format!("SELECT '{table}' || (to_jsonb(t) - 'deleted_at' - 'deletedAt')::text FROM {table} t WHERE {is_live}")
    };
    let contents = TABLES.iter().chain(&["leaves", "holds"]).map(shown).collect::<Vec<_>>().join(" UNION ALL ");
    let stamp =
        if layout.quoted && !layout.domains { "middleware.soft_delete.deleted = 'clock_timestamp()'" } else { "" };
    let config =
        format!("chain = ['soft_delete']\n{}middleware.soft_delete.foreign_keys = 'follow'\n{stamp}", layout.columns());
    let schema = schema(layout, &mut Generator::new(seed));
    Pair::new(layout, Setup { schema: &schema, oracle: "", config: &config, contents: &contents })
}

fn statement(random: &mut Generator, new_id: usize) -> String {
    let (table, other) = (random.pick(&TABLES), random.pick(&TABLES));
    let [id, key] = [(); 2].map(|()| random.pick(&[1, 2, 3, 4, 5, 6, 7]));
    let delete =
        format!("DELETE FROM {table} t WHERE id {}", random.pick(&[format!("= {id}"), format!("IN ({id}, {key})")]));
    let many: Vec<_> = (0..6).map(|row| format!("({}, {})", new_id + row, if row == 3 { key } else { 0 })).collect();
    random.pick(&[
        delete.clone(),
        delete.clone(),
        format!("{delete} RETURNING id, upper(code)"),
        format!("WITH gone AS ({delete} RETURNING id, code, id) SELECT code FROM gone"),
        format!("WITH gone AS ({delete}) SELECT 1"),
        format!("WITH few AS (SELECT id FROM {other} WHERE id = {id}) DELETE FROM {table} t USING few WHERE t.id = few.id RETURNING few.id"),
        format!("COPY ({delete} AND id = {id} RETURNING code) TO STDOUT"),
        format!("DELETE FROM renamed WHERE id = {id} RETURNING code"),
        "DELETE FROM holds".to_owned(),
        format!("INSERT INTO {table} (id, a) VALUES ({new_id}, {key})"),
        format!("INSERT INTO {table} (id, a) VALUES {}", many.join(", ")),
        format!("UPDATE {table} SET a = {key} WHERE id = {id}"),
        format!("UPDATE {table} SET b = id, b_code = code WHERE id = {id}"),
        format!("UPDATE renamed SET parent = {key}"),
        format!("SELECT t.id, o.id FROM {table} t FULL JOIN {other} o ON o.id = t.a"),
    ])
}

#[test]
fn following_keys_on_generated_schemas() {
    let seed = Cell::new(crate::support::setting("ARELAY_SEED", 0));
    let refused = run(
        "soft_delete's keys",
        |layout| pair(layout, seed.replace(seed.get() + 1)),
        |pair, mut random, extended| {
            pair.compare(&[10, 20, 30, 40].map(|id| statement(&mut random, id)), extended, |_, _, _| {})
        },
    );
    assert_eq!(refused, 0.0);
}
