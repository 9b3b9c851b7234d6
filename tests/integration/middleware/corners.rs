//! Statements that real applications send, and that a policy once took wrongly.

use crate::commands::check::run;
use crate::support::{Database, in_both_protocols};

#[test]
fn a_tenant_is_not_rounded() {
    let database = Database::new("CREATE TABLE t (tenant_id numeric(5, 0)); CREATE TABLE u (tenant_id numeric(5, 1))");
    let proxy = database.proxy("chain = ['tenant']");
    for (tenant, codes) in
        [("1.4", ["22003", ""]), ("14e-1", ["22003", ""]), ("1.00", ["", ""]), ("1.45", ["22003"; 2])]
    {
        assert_eq!(
            ["t", "u"].map(|table| proxy.tenant(tenant).code(&format!("INSERT INTO {table} DEFAULT VALUES"))),
            codes,
            "{tenant}"
        );
    }
    assert_eq!(proxy.tenant("1.4").code("TABLE t"), "22003");
}

#[test]
fn an_insert_into_a_field_or_from_a_row() {
    let schema = "CREATE TYPE address AS (city text, zip int); CREATE TABLE t (id int, address address, tags int[], tenant_id int);
        CREATE TABLE posts (id int, tenant_id int)";
    in_both_protocols(schema, "chain = ['tenant']", |trial| {
        for sql in [
            "INSERT INTO t (address.city) SELECT 'a'",
            "INSERT INTO t (address.city, address.zip, tags[1], tenant_id) SELECT 'a', '1', '2', n FROM abs(1) n",
            "INSERT INTO t (address.zip, tenant_id) SELECT '1', 1",
            "INSERT INTO t (address.zip, tags[1], tenant_id) SELECT NULL, '2', 1",
            "INSERT INTO t (address.city, id) SELECT 'a', 1 UNION ALL SELECT 'b', 2",
        ] {
            trial.ok(sql);
        }
        assert_eq!(
            trial.stored("SELECT count(*), sum((address).zip), sum(tags[1]) FROM t WHERE tenant_id = 1"),
            "6|2|4"
        );
        for (row, code) in [("(1,1)", ""), ("(2,)", ""), ("(3,2)", "42501")] {
            assert_eq!(trial.bound("INSERT INTO posts VALUES (($1::posts).*)", &[Some(row)]).code(), code);
        }
        trial.ok("INSERT INTO posts VALUES (('(4,1)'::posts).*), (5, 1)");
        assert_eq!(trial.stored("SELECT count(*) FROM posts WHERE tenant_id = 1"), "4");
    });
}

#[test]
fn an_upsert_finds_the_key_that_has_the_tenant() {
    let schema = "CREATE TABLE tags (name text, uses int DEFAULT 1, tenant_id int, UNIQUE (tenant_id, name)); INSERT INTO tags VALUES ('a', 7, 2)";
    in_both_protocols(schema, "chain = ['tenant']", |trial| {
        for action in ["NOTHING", "UPDATE SET uses = tags.uses + 1", "NOTHING"] {
            trial.ok(&format!("INSERT INTO tags (name) VALUES ('a') ON CONFLICT (name) DO {action}"));
        }
        assert_eq!(trial.stored("SELECT uses FROM tags ORDER BY tenant_id"), "2,7");
    });
}

const SHOPS: &str = "CREATE TABLE shops (id int PRIMARY KEY, deleted_at timestamptz); INSERT INTO shops VALUES (1, NULL), (2, now());
    CREATE TABLE orders (id int PRIMARY KEY, shop int REFERENCES shops, deleted_at timestamptz); INSERT INTO orders VALUES (1, 1), (2, 2);
    CREATE TABLE lines (id int REFERENCES orders ON DELETE CASCADE, deleted_at timestamptz, is_deleted bool); INSERT INTO lines VALUES (1), (2)";

#[test]
fn a_delete_that_joins_follows_its_keys() {
    in_both_protocols(SHOPS, "chain = ['soft_delete']\nmiddleware.soft_delete.foreign_keys = 'follow'", |trial| {
        assert_eq!(trial.tag("DELETE FROM orders USING shops WHERE shops.id = orders.shop"), "DELETE 1");
        assert_eq!(trial.stored("SELECT id FROM lines WHERE deleted_at IS NULL"), "2");
    });
}

#[test]
fn a_query_for_deleted_rows_is_told_how_to_see_them() {
    in_both_protocols(SHOPS, "chain = ['soft_delete']", |trial| {
        for (condition, is_warned) in
            [("deleted_at IS NOT NULL", true), ("id > 0 AND s.deleted_at < now()", true), ("deleted_at IS NULL", false)]
        {
            let reply = trial.ok(&format!("SELECT id FROM shops s WHERE {condition}"));
            assert_eq!(reply.mentions("except(soft_delete)"), is_warned, "{reply:?}");
        }
    });
}

#[test]
fn a_cascade_from_one_mark_to_another_is_refused() {
    let database = Database::new(SHOPS);
    let config =
        "chain = ['soft_delete', 'flags']\nmiddleware.soft_delete = { foreign_keys = 'follow', skip = ['lines'] }
        middleware.flags = { type = 'soft_delete', column = 'is_deleted', foreign_keys = 'follow' }";
    assert_eq!(database.proxy(config).connect().code("DELETE FROM orders"), "0A000");
    let (succeeded, text) = run(
        config,
        &["check", "--upstream", &format!("postgres://postgres@127.0.0.1:{}/{}", database.port, database.name)],
    );
    assert!(!succeeded && text.contains("cascades to lines"), "{text}");
}

#[test]
fn an_old_name_in_json_is_not_dropped_in_silence() {
    let config = "chain = ['rename_column']\nmiddleware.rename_column.columns = { 'songs.name' = 'title' }";
    in_both_protocols("CREATE TABLE songs (id int, title text)", config, |trial| {
        let insert = "INSERT INTO songs SELECT * FROM json_populate_recordset(NULL::songs, $1)";
        assert_eq!(trial.bound(insert, &[Some(r#"[{"title": "a"}, {"name": "b"}]"#)]).code(), "0A000");
        assert_eq!(trial.bound(insert, &[Some(r#"[{"title": "a"}]"#)]).code(), "");
        trial.fails(r#"SELECT jsonb_populate_record(NULL::songs, '{"name": "b"}')"#, "0A000");
        assert_eq!(trial.stored("SELECT title FROM songs"), "a");
    });
}

#[test]
fn a_name_that_is_given_as_a_value_gets_the_schema() {
    let schema = "CREATE TABLE items (id serial); CREATE SCHEMA shop; CREATE TABLE shop.items (id serial); SELECT setval('shop.items_id_seq', 100)";
    for option in ["schemas = ['shop']", "context = 'schema'\n[context.schema]\ndefault = 'shop'"] {
        in_both_protocols(
            schema,
            &format!("chain = ['prefix_schema']\n[middleware.prefix_schema]\n{option}"),
            |trial| {
                assert_eq!(trial.value("SELECT pg_get_serial_sequence('items', 'id')"), "shop.items_id_seq");
                assert_eq!(
                    trial.bound("SELECT pg_get_serial_sequence($1, 'id')", &[Some("items")]).rows(),
                    ["shop.items_id_seq"]
                );
                for (sql, name, value) in [
                    ("$1", "items_id_seq", "101"),
                    ("$1::regclass", "items_id_seq", "102"),
                    ("$1", "public.items_id_seq", "1"),
                ] {
                    assert_eq!(trial.bound(&format!("SELECT nextval({sql})"), &[Some(name)]).rows(), [value]);
                }
            },
        );
    }
}

#[test]
fn a_view_may_have_the_whole_row_of_a_table_without_masks() {
    let schema = "CREATE TABLE people (id int, email text); CREATE TABLE posts (id int); INSERT INTO people VALUES (1, 'secret'); INSERT INTO posts VALUES (1);
        CREATE VIEW fine AS SELECT p.id, q FROM people p, posts q; CREATE VIEW whole AS SELECT p FROM people p, posts q;
        CREATE VIEW as_json AS SELECT to_json(p.*) FROM people p; CREATE VIEW joined AS SELECT to_json(j) FROM (people JOIN posts USING (id)) j";
    in_both_protocols(schema, "chain = ['mask']\nmiddleware.mask.columns = { 'people.email' = 'null' }", |trial| {
        assert_eq!(trial.value("TABLE fine"), "1|(1)");
        for view in ["whole", "as_json", "joined"] {
            trial.fails(&format!("TABLE {view}"), "42501");
        }
    });
}
