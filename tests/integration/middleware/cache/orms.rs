//! The reads that ORMs send are hits, with the server's own messages.

use super::is_hit;
use crate::session::differential::Pair;
use crate::support::wire::*;

const SCHEMA: &str = r#"CREATE TYPE "State" AS ENUM ('new', 'done'); CREATE DOMAIN code AS varchar(5);
    CREATE TABLE items (id serial PRIMARY KEY, slug varchar(9) UNIQUE, owner_id int NOT NULL, active bool, state "State",
        price numeric(5, 2) DEFAULT 1, code code DEFAULT 'a', tenant_id int DEFAULT 1, deleted_at timestamp(3));
    INSERT INTO items (slug, owner_id, active, state) SELECT 's' || i, i, nullif(i % 3, 2) = 0, (enum_range(NULL::"State"))[i % 3]
        FROM generate_series(1, 6) i"#;

const CONFIG: &str = "chain = ['soft_delete', 'tenant', 'cache']\ncontext.tenant_id.default = '1'
    middleware.cache.index = [{ table = 'items', columns = ['slug'] }, { table = 'items', columns = ['owner_id'] }]";

fn both_formats(sql: &str, values: &[&str]) -> [Vec<u8>; 2] {
    let values: Vec<_> = values.iter().map(|value| Some(value.as_bytes())).collect();
    [0, 1].map(|format| {
        [parse("", sql), bind_raw("", "", &[], &values, &[format]), describe('P', ""), execute("", 0), sync()].concat()
    })
}

#[test]
fn their_forms_are_hits() {
    let mut pair = Pair::with(SCHEMA, CONFIG);
    for (sql, values) in [
        (
            r#"SELECT "public"."items"."id" FROM "public"."items" WHERE ("public"."items"."id" = $1 AND 1=1) LIMIT $2 OFFSET $3"#,
            &["2", "1", "0"][..],
        ),
        ("SELECT id, state::text, slug::text AS s, id::text FROM items WHERE id = $1", &["1"]),
        ("SELECT 1 AS one, 2 FROM items WHERE slug = $1 LIMIT $2", &["s3", "1"]),
        ("SELECT 1 AS one FROM items WHERE slug = $1 LIMIT 1", &["none"]),
        ("SELECT id FROM items WHERE active AND owner_id = $1", &["3"]),
        ("SELECT id FROM items WHERE NOT active AND owner_id = $1", &["2"]),
        ("SELECT id FROM items WHERE active IS FALSE AND owner_id = $1", &["1"]),
        ("SELECT * FROM items WHERE owner_id IN ($1, $2, $3)", &["2", "4", "9"]),
        ("SELECT * FROM items WHERE owner_id = ANY ($1)", &["{1,5}"]),
        ("SELECT count(id) FROM items WHERE owner_id = $1 AND state = $2", &["1", "new"]),
        (
            r#"SELECT count(*) FROM items WHERE owner_id IN (1, 2) AND state = CAST($1::text AS "public"."State")"#,
            &["done"],
        ),
    ] {
        for bytes in both_formats(sql, values) {
            assert_eq!(pair.same(&bytes, "Z").code(), "", "{sql}");
            assert!(is_hit(&mut pair, &bytes), "{sql}");
        }
    }
    for sql in [
        "SELECT id FROM items WHERE id = 1 AND 1 = 0",
        "SELECT 3000000000, 1.5 FROM items WHERE id = 1",
        "SELECT '1' FROM items WHERE id = 1",
        "SELECT count(active) FROM items WHERE owner_id = 2",
        "SELECT count(DISTINCT owner_id) FROM items WHERE owner_id = 2",
        "SELECT active::text FROM items WHERE id = 1",
        "SELECT id FROM items WHERE active IS NOT TRUE AND id = 2",
        "SELECT id FROM items WHERE owner_id IN (4, 2) ORDER BY slug DESC",
    ] {
        assert!(!is_hit(&mut pair, &query(sql)) && !is_hit(&mut pair, &query(sql)), "{sql}");
    }
    for sql in [
        "SELECT id FROM items WHERE id = 1 AND state = 'nwe'",
        "SELECT id FROM items WHERE id = 1 AND state = 'new'::text",
    ] {
        let [direct, proxied] = pair.sides.each_mut().map(|side| side.code(sql));
        assert!(!direct.is_empty() && proxied == direct, "{sql}");
    }
}

#[test]
fn the_first_read_of_a_new_row_is_a_hit() {
    let mut pair = Pair::with(SCHEMA, CONFIG);
    pair.query("INSERT INTO items (owner_id, state) VALUES (1, 'new'), (2, NULL) RETURNING id");
    pair.query("BEGIN; INSERT INTO items (owner_id) VALUES (1); UPDATE items SET price = 7 WHERE id = 9; COMMIT");
    for (sql, id) in [
        ("SELECT * FROM items WHERE id = $1", "7"),
        ("SELECT * FROM items WHERE id = $1 AND active", "8"),
        ("SELECT price FROM items WHERE id = $1", "9"),
    ] {
        for bytes in both_formats(sql, &[id]) {
            assert!(is_hit(&mut pair, &bytes), "{sql}");
        }
    }
    assert!(pair.proxy.tenant("2").rows("SELECT * FROM items WHERE id = 7").is_empty());
    pair.sides[1].ok("DELETE FROM items WHERE id = 7");
    assert!(pair.sides[1].rows("SELECT * FROM items WHERE id = 7").is_empty());
}
