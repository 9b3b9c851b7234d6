//! What PostgreSQL 18 has added.

use crate::support::{Database, in_both_protocols};

const ROOMS: &str = "CREATE TABLE rooms (id int4range, during int4range, tenant_id int, deleted_at timestamptz, PRIMARY KEY (id, during WITHOUT OVERLAPS));
    INSERT INTO rooms VALUES ('[1,2)', '[0,10)', 1), ('[1,2)', '[10,20)', 2); INSERT INTO rooms VALUES ('[1,2)', '[20,30)', 1, now());
    CREATE TABLE bookings (room int4range, during int4range, FOREIGN KEY (room, PERIOD during) REFERENCES rooms (id, PERIOD during));
    INSERT INTO bookings VALUES ('[1,2)', '[2,3)')";

fn book(during: &str) -> String {
    format!("INSERT INTO bookings (room, during) VALUES ('[1,2)', '{during}')")
}

#[test]
#[cfg_attr(not(pg18), ignore = "temporal keys came with PostgreSQL 18")]
fn a_temporal_key_is_checked_by_overlap_or_refused() {
    let database = Database::new(ROOMS);
    let through = database.proxy("chain = ['tenant']\nmiddleware.tenant.through = true");
    assert_eq!(through.tenant("1").code("TABLE bookings"), "0A000");
    let following = database.proxy("chain = ['soft_delete']\nmiddleware.soft_delete.foreign_keys = 'follow'");
    let statements = [book("[3,4)"), book("[19,21)"), "DELETE FROM rooms".to_owned()];
    assert_eq!(statements.map(|sql| following.connect().code(&sql)), ["", "23503", "0A000"]);
    database.run("ALTER TABLE bookings ADD tenant_id int");
    let checking = database.proxy("chain = ['tenant']\nmiddleware.tenant.references = 'check'");
    assert_eq!(
        ["[4,5)", "[9,11)", "[11,12)"].map(|during| checking.tenant("1").code(&book(during))),
        ["", "23503", "23503"]
    );
}

const PEOPLE: &str = "CREATE TABLE people (id int PRIMARY KEY, email varchar(9), deleted_at timestamptz);
    INSERT INTO people SELECT generate_series(1, 9), 'hidden'";

#[test]
#[cfg_attr(not(pg18), ignore = "old and new came with PostgreSQL 18")]
fn old_and_new_are_null_where_a_write_has_no_such_row() {
    let statements = [
        "DELETE FROM people WHERE id = 1 RETURNING old.id, new.id, new.email, new.*",
        "DELETE FROM people p WHERE id = 2 RETURNING WITH (NEW AS n) p.id, n.id, (SELECT n.email), old.email",
        "DELETE FROM people new WHERE id = 3 RETURNING new.id, new.email",
        "WITH gone AS (DELETE FROM people WHERE id = 4 RETURNING new.id) TABLE gone",
        "INSERT INTO people VALUES (10, 'hidden') RETURNING old.email, new.email, old.*",
        "INSERT INTO people VALUES (1, 'hidden'), (5, 'hidden'), (11, 'hidden') ON CONFLICT (id) DO UPDATE SET email = 'hidden' RETURNING old.id, old.email, new.email",
        "INSERT INTO people VALUES (2, 'hidden'), (5, 'hidden') ON CONFLICT DO NOTHING RETURNING old.id, old.email, new.id",
        "MERGE INTO people p USING (VALUES (6), (7), (12)) v(id) ON p.id = v.id WHEN MATCHED AND v.id = 6 THEN DELETE
            WHEN MATCHED THEN UPDATE SET email = 'hidden' WHEN NOT MATCHED THEN INSERT VALUES (v.id, 'hidden') RETURNING old.id, new.id, old.email, new.email",
    ];
    // The mask is what each row holds, so that the server without the proxy is the oracle.
    let mask = "middleware.mask.columns = { 'people.email' = \"'hidden'\" }";
    for chain in ["'soft_delete'", "'mask'", "'soft_delete', 'mask'", "'mask', 'soft_delete'"] {
        in_both_protocols(PEOPLE, &format!("chain = [{chain}]\n{mask}"), |trial| {
            let oracle = Database::new(PEOPLE);
            for sql in statements {
                let (given, expected) = (trial.ok(sql), oracle.run(sql));
                assert_eq!(
                    (given.columns(), given.sorted()),
                    (expected.columns(), expected.sorted()),
                    "{chain}: {sql}"
                );
            }
        });
    }
}

#[test]
#[cfg_attr(not(pg18), ignore = "NOT NULL NOT VALID came with PostgreSQL 18")]
fn a_column_that_is_not_null_only_for_new_rows_can_be_null() {
    let database = Database::new(
        "CREATE TABLE t (gone bool); INSERT INTO t VALUES (NULL); ALTER TABLE t ADD NOT NULL gone NOT VALID",
    );
    let proxy = database.proxy("chain = ['soft_delete']\nmiddleware.soft_delete.column = 'gone'");
    assert_eq!(proxy.connect().value("SELECT count(*) FROM t"), "1");
}

#[test]
fn a_policy_refuses_a_kind_that_it_does_not_know() {
    let database = Database::new(PEOPLE);
    database
        .direct()
        .ok("UPDATE pg_attribute SET attidentity = 'z' WHERE attrelid = 'people'::regclass AND attname = 'id'");
    assert_eq!(database.proxy("chain = ['soft_delete']").connect().code("TABLE people"), "0A000");
    assert_eq!(database.proxy("chain = []").connect().code("TABLE people"), "");
}
