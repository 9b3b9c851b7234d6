//! No write is dropped, overwritten or cut short. Each test judges by what the tables hold.

use std::process::Command;

use crate::middleware::builtins::MASKED_EMAIL;
use crate::support::wire::*;
use crate::support::{BLOG, Database, in_both_protocols, tool};

const EMAILS: &str = "SELECT email FROM authors ORDER BY id";
const REAL: &str = "amy@example.com,bob@example.com,cat@example.com,NULL";

#[test]
fn a_mask_that_is_saved_back_leaves_the_value() {
    in_both_protocols(BLOG, &format!("chain = ['mask']\n{MASKED_EMAIL}"), |trial| {
        let saved = trial.bound("UPDATE authors SET name = $1, email = $2 WHERE id = 1", &[Some("Amy"), Some("a***")]);
        assert_eq!(
            (saved.tags(), trial.stored("SELECT name FROM authors WHERE id = 1")),
            (vec!["UPDATE 1".to_owned()], "Amy".to_owned())
        );
        for sql in [
            "UPDATE authors a SET email = b.email FROM authors b WHERE a.id = b.id",
            "UPDATE authors SET email = email",
            "UPDATE authors SET email = coalesce(NULL, email)",
            "UPDATE authors SET (name, email) = ('x', 'a***') WHERE id = 1",
            "UPDATE authors a SET (name, email) = (SELECT name, email FROM authors b WHERE b.id = a.id)",
            "UPDATE authors SET email = (CASE WHEN id = 1 THEN 'a***' WHEN id = 2 THEN 'b***' END)::varchar WHERE id IN (1, 2)",
            "UPDATE authors a SET email = v.email FROM (VALUES (1, 'a***')) v(id, email) WHERE a.id = v.id",
            "INSERT INTO authors VALUES (1, 1, 'x', 'a***') ON CONFLICT (id) DO UPDATE SET email = excluded.email",
            "INSERT INTO authors SELECT * FROM authors ON CONFLICT (id) DO UPDATE SET email = excluded.email",
            "MERGE INTO authors a USING authors b ON a.id = b.id WHEN MATCHED THEN UPDATE SET email = b.email",
            "WITH saved AS (UPDATE authors SET email = lower('A***') WHERE id = 1) SELECT 1",
        ].into_iter().filter(|sql| crate::support::is_known_to_server(sql)) {
            trial.ok(sql);
            assert_eq!(trial.stored(EMAILS), REAL, "{sql}");
        }
        for sql in [
            "UPDATE authors SET email = upper(email)",
            "UPDATE authors a SET email = b.email FROM authors b WHERE a.id = b.id + 1",
            "WITH b AS (TABLE authors) UPDATE authors a SET email = b.email FROM b WHERE a.id = b.id + 1",
            "UPDATE authors SET email = (SELECT max(email) FROM authors)",
        ] {
            assert!(trial.fails(sql, "42501").contains("overwrite email with a mask"), "{sql}");
        }
        trial.bound(
            "UPDATE authors SET email = coalesce($1, email) WHERE id IN (SELECT id FROM authors WHERE email = 'a***')",
            &[Some("new@x")],
        );
        trial.ok("UPDATE authors SET email = NULL WHERE id = 2");
        trial.ok("UPDATE authors SET email = CASE WHEN email IS NULL THEN 'd@x' ELSE email END WHERE id > 2");
        assert_eq!(trial.stored(EMAILS), "new@x,NULL,cat@example.com,d@x");
    });
}

#[test]
fn a_mask_of_any_type_is_recognised() {
    let schema = r#"CREATE TABLE people (pay numeric(9, 2), born date, doc json, note text, code char(5));
        INSERT INTO people VALUES (10.5, '1990-05-06', '{"a": 1}', 'secret', 'abcde')"#;
    let config = "chain = ['mask']\n[middleware.mask.columns.people]
        pay = '0'\nborn = \"date_trunc('year', born)\"\ndoc = \"'{}'\"\nnote = 'NULL'\ncode = 'left(code, 2)'";
    in_both_protocols(schema, config, |trial| {
        let (before, save) =
            (trial.stored("TABLE people"), "UPDATE people SET pay = $1, born = $2, doc = $3, note = $4, code = $5");
        assert_eq!(
            trial.bound(save, &[Some("0.00"), Some("1990-01-01 00:00:00+00"), Some("{ }"), None, Some("ab")]).code(),
            ""
        );
        assert_eq!(trial.stored("TABLE people"), before);
        trial.bound(save, &[Some("1"), Some("1990-01-02"), Some("[]"), Some("x"), Some("abc")]);
        assert_eq!(trial.stored("TABLE people"), "1.00|1990-01-02|[]|x|abc  ");
    });
}

#[test]
fn boolean_and_other_marks() {
    let schema = "CREATE TABLE a (id int, is_deleted boolean NOT NULL DEFAULT false); CREATE TABLE b (id int, is_deleted boolean);
        INSERT INTO a VALUES (1, false), (2, true); INSERT INTO b VALUES (1, false), (2, true), (3, NULL);
        CREATE TABLE c (id int, is_deleted bigint NOT NULL DEFAULT 0); INSERT INTO c VALUES (1, 0), (2, 2), (3, 0); CREATE VIEW d AS TABLE c";
    in_both_protocols(schema, "chain = ['soft_delete']\nmiddleware.soft_delete.column = 'is_deleted'", |trial| {
        assert_eq!([trial.value("SELECT id FROM a"), trial.value("SELECT id FROM b")], ["1", "1,3"]);
        assert_eq!([trial.tag("DELETE FROM a"), trial.tag("DELETE FROM b")], ["DELETE 1", "DELETE 2"]);
        assert_eq!(trial.stored("SELECT count(*) FROM (TABLE a UNION ALL TABLE b) t WHERE is_deleted"), "5");
        assert!(
            trial.fails("TABLE c", "42501").contains("NOT NULL") && trial.fails("TABLE d", "42501").contains("live")
        );
    });
    let config = "chain = ['soft_delete']\nmiddleware.soft_delete = { column = 'is_deleted', tables = ['c'], live = '0', deleted = 'id' }";
    in_both_protocols(schema, config, |trial| {
        assert_eq!([trial.tag("DELETE FROM c AS x WHERE id > 1"), trial.value("SELECT id FROM c")], ["DELETE 1", "1"]);
        assert_eq!(trial.stored("SELECT is_deleted FROM c ORDER BY id"), "0,2,3");
    });
}

#[test]
fn a_shared_sequence_is_not_rewound() {
    let schema = format!("{BLOG}; CREATE SEQUENCE ids START 100 OWNED BY posts.id");
    let reset = "SELECT setval(pg_get_serial_sequence('posts', 'id'), max(id)) FROM posts";
    for name in ["tenant", "soft_delete"] {
        in_both_protocols(&schema, &format!("chain = ['{name}']"), |trial| {
            trial.fails(reset, "42501");
            trial.fails("SELECT pg_catalog.setval('ids', (SELECT count(*) FROM posts), false)", "42501");
            assert_eq!(trial.stored("SELECT last_value FROM ids"), "100");
            trial.ok("SELECT setval('ids', 200)");
            trial.ok("SELECT setval('ids', max(id)) FROM tags");
        });
        in_both_protocols(&schema, &format!("chain = ['{name}']\nmiddleware.{name}.allow = ['setval']"), |trial| {
            assert_eq!(trial.value(reset), "6");
        });
    }
}

#[test]
fn an_added_cast_never_changes_a_value() {
    let schema =
        "CREATE DOMAIN short AS varchar(3); CREATE DOMAIN shorter AS short; CREATE TYPE pair AS (a varchar(3));
        CREATE TABLE notes (tenant_id int, code shorter, codes shorter[], wait interval day, pair pair)";
    in_both_protocols(schema, "chain = ['tenant']", |trial| {
        trial.fails("INSERT INTO notes SELECT 1, 'abcd'", "22001");
        assert_eq!(trial.bound("INSERT INTO notes SELECT 1, $1", &[Some("abcd")]).code(), "22001");
        trial.fails("INSERT INTO notes SELECT 1, 'abc', '{abcd}'", "22001");
        trial.fails("INSERT INTO notes SELECT 1, 'abc', '{abc}', '2', '(abcd)'", "22001");
        trial.ok("INSERT INTO notes SELECT 1, 'abc', '{abc}', '2'");
        assert_eq!(trial.stored("TABLE notes"), "1|abc|{abc}|2 days|NULL");
    });
}

#[test]
fn a_null_tenant_is_filled() {
    in_both_protocols(BLOG, "chain = ['tenant']", |trial| {
        assert_eq!(
            trial.bound("INSERT INTO posts (id, tenant_id) VALUES (7, $1), (8, $2::bigint)", &[None, None]).code(),
            ""
        );
        trial.ok("INSERT INTO posts (id, tenant_id) VALUES (9, NULL)");
        trial.ok("INSERT INTO posts (id, tenant_id) SELECT * FROM unnest('{10}'::int[], '{NULL}'::bigint[])");
        if trial.version() >= 15 {
            trial.ok(
                "MERGE INTO posts USING (SELECT 11 AS id) s ON false WHEN NOT MATCHED THEN INSERT VALUES (s.id, NULL)",
            );
        }
        trial.ok("INSERT INTO posts VALUES (11, NULL) ON CONFLICT (id) DO UPDATE SET tenant_id = excluded.tenant_id");
        trial.fails("UPDATE posts SET tenant_id = NULL", "42501");
        assert_eq!(trial.stored("SELECT tenant_id FROM posts WHERE id > 6"), "1,1,1,1,1");
        let copy = [query("COPY posts (id, tenant_id) FROM STDIN"), message(b'd', b"12\t\\N\n"), message(b'c', b"")];
        assert_eq!(trial.client.exchange(&copy.concat()).tags(), ["COPY 1"]);
        assert_eq!(trial.stored("SELECT tenant_id FROM posts WHERE id = 12"), "1");
    });
}

#[test]
fn an_ignored_column_shifts_nothing() {
    let schema = format!(
        "{BLOG}; CREATE TABLE archive (LIKE authors); CREATE TABLE lean (id bigint, tenant_id bigint, email text, deleted_at text)"
    );
    in_both_protocols(
        &schema,
        "chain = ['ignored_columns']\nmiddleware.ignored_columns.columns = ['authors.name']",
        |trial| {
            let all = trial.stored("TABLE authors ORDER BY id");
            for sql in [
                "INSERT INTO archive SELECT * FROM authors",
                "INSERT INTO archive SELECT * FROM (SELECT a.* FROM authors a) s",
                "INSERT INTO archive (id, tenant_id, name, email, deleted_at) TABLE authors",
                "MERGE INTO archive USING authors a ON false WHEN NOT MATCHED THEN INSERT VALUES (a.*)",
                "WITH touched AS (UPDATE authors SET id = id RETURNING *) INSERT INTO archive SELECT * FROM touched",
            ]
            .into_iter()
            .filter(|sql| crate::support::is_known_to_server(sql))
            {
                trial.ok(sql);
                assert_eq!(
                    trial.stored("WITH taken AS (DELETE FROM archive RETURNING *) TABLE taken ORDER BY id"),
                    all,
                    "{sql}"
                );
            }
            trial.ok("INSERT INTO lean SELECT * FROM authors WHERE id = 1");
            assert_eq!(trial.stored("TABLE lean"), "1|1|amy@example.com|NULL");
        },
    );
}

#[test]
fn an_upsert_keeps_what_it_was_not_given() {
    in_both_protocols(
        BLOG,
        "chain = ['upsert']\nmiddleware.upsert.tables.posts.update = ['score', 'title']",
        |trial| {
            assert_eq!(trial.value("INSERT INTO posts (id, tenant_id) VALUES (2, 1) RETURNING score"), "2");
            trial.ok("INSERT INTO posts VALUES (2, 1, 1, 'new')");
            assert_eq!(trial.stored("SELECT title, score FROM posts WHERE id = 2"), "new|2");
        },
    );
}

fn warnings(reply: &Reply) -> usize {
    reply.bodies(b'N').filter(|notice| String::from_utf8_lossy(notice).contains("WARNING\0C01000\0Mlimit:")).count()
}

#[test]
fn limit_warns_when_it_may_have_cut() {
    in_both_protocols(
        &format!("{BLOG}; CREATE TABLE pg_import AS TABLE posts"),
        "chain = ['limit']\nmiddleware.limit.max = 5",
        |trial| {
            for (sql, rows, warned) in [
                ("TABLE posts", 5, 1),
                ("TABLE posts LIMIT 6", 5, 1),
                ("COPY (TABLE posts) TO STDOUT", 5, 1),
                ("TABLE pg_import", 5, 1),
                ("TABLE posts LIMIT 5", 5, 0),
                ("TABLE authors", 4, 0),
                ("BEGIN", 0, 0),
                ("DECLARE c CURSOR FOR TABLE posts", 0, 0),
                ("FETCH 3 c", 3, 0),
                ("FETCH 3 c", 2, 1),
                ("FETCH 3 c", 0, 0),
                ("PREPARE q AS TABLE posts", 0, 0),
                ("EXECUTE q", 5, 1),
            ] {
                let reply = trial.ok(sql);
                assert_eq!((reply.rows().len(), warnings(&reply)), (rows, warned), "{sql}");
            }
            trial.fails("CREATE TABLE c AS EXECUTE q", "0A000");
            trial.ok("ROLLBACK");
            let in_parts = [parse("", "TABLE posts"), bind("", "", &[]), execute("", 3), execute("", 3), sync()];
            assert_eq!(warnings(&trial.client.exchange(&in_parts.concat())), 1);
        },
    );
}

#[test]
fn limit_warns_pg_dump() {
    let database = Database::new(BLOG);
    let proxy = database.proxy("chain = ['limit']\nmiddleware.limit.max = 5");
    let dumped = Command::new(tool("pg_dump"))
        .args(["--inserts", "--data-only", "--verbose", &proxy.url("postgres")])
        .output()
        .unwrap();
    assert_eq!(String::from_utf8_lossy(&dumped.stderr).matches("may have been cut").count(), 2, "{dumped:?}");
}

#[test]
fn limit_can_fail_in_place_of_cutting() {
    in_both_protocols(BLOG, "chain = ['limit']\nmiddleware.limit = { max = 4, on_excess = 'error' }", |trial| {
        for sql in [
            "TABLE posts",
            "TABLE posts LIMIT 5",
            "COPY (TABLE posts) TO STDOUT",
            "TABLE posts FOR UPDATE",
            "WITH d AS (DELETE FROM posts RETURNING *) TABLE d",
        ] {
            let reply = trial.run(sql);
            assert_eq!((reply.code().as_str(), reply.rows().len()), ("54000", 0), "{sql}");
        }
        assert_eq!(trial.stored("SELECT count(*) FROM posts"), "6");
        assert_eq!(trial.value("SELECT id, id FROM authors ORDER BY name DESC"), "4|4,3|3,2|2,1|1");
        assert_eq!(trial.bound("TABLE posts LIMIT $1", &[Some("4")]).rows().len(), 4);
        for sql in [
            "BEGIN",
            "DECLARE a CURSOR FOR TABLE authors FOR UPDATE",
            "FETCH a",
            "DELETE FROM authors WHERE CURRENT OF a",
            "DECLARE c CURSOR FOR TABLE posts",
        ] {
            trial.ok(sql);
        }
        trial.fails("FETCH c", "54000");
    });
}
