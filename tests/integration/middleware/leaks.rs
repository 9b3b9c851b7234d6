//! No row and no value gets past a policy by a side door.

use crate::middleware::builtins::MASKED_EMAIL;
use crate::support::wire::*;
use crate::support::{BLOG, eventually, in_both_protocols};

#[test]
fn filters_see_real_values_in_any_order() {
    let masks = "middleware.mask.columns.posts = { deleted_at = 'NULL', tenant_id = '0' }";
    for chain in
        ["'soft_delete', 'tenant', 'mask'", "'mask', 'soft_delete', 'tenant'", "'tenant', 'mask', 'soft_delete'"]
    {
        in_both_protocols(BLOG, &format!("chain = [{chain}]\n{masks}"), |trial| {
            for sql in [
                "SELECT id, tenant_id FROM posts",
                "SELECT a, b FROM posts p(a, b)",
                "SELECT p.id, p.tenant_id FROM tags FULL JOIN posts p USING (id) WHERE p.id IS NOT NULL",
                "SELECT id, tenant_id FROM posts WHERE deleted_at IS NULL AND tenant_id = 0",
                "COPY posts (id, tenant_id) TO STDOUT DELIMITER '|'",
                "UPDATE posts SET score = 0, deleted_at = NULL RETURNING id, tenant_id",
                "DELETE FROM posts RETURNING id, tenant_id",
            ] {
                assert_eq!(trial.ok(sql).sorted(), ["1|0", "2|0", "6|0"], "{chain}: {sql}");
            }
            assert_eq!(trial.stored("SELECT id FROM posts WHERE deleted_at IS NULL"), "3");
        });
    }
}

#[test]
fn a_tenant_that_is_too_long_reaches_no_other() {
    let schema = "CREATE DOMAIN short AS varchar(4); CREATE DOMAIN shorter AS short;
        CREATE TABLE notes (tenant_id shorter PRIMARY KEY, body text); INSERT INTO notes VALUES ('acme', 'own')";
    in_both_protocols(schema, "chain = ['tenant']", |trial| {
        for tenant in ["acme-two", "acme "] {
            trial.ok(&format!("SET arelay.tenant_id = '{tenant}'"));
            trial.fails(
                "INSERT INTO notes (body) VALUES ('x') ON CONFLICT (tenant_id) DO UPDATE SET body = 'x'",
                "22001",
            );
            assert_eq!(trial.tag("UPDATE notes SET body = 'x'"), "UPDATE 0");
        }
        assert_eq!(trial.stored("TABLE notes"), "acme|own");
    });
}

#[test]
fn a_generated_tenant_is_checked() {
    let schema = r#"CREATE TABLE docs (id int PRIMARY KEY, doc jsonb, tenant_id int GENERATED ALWAYS AS ((doc ->> 't')::int) STORED);
        CREATE VIEW all_docs AS TABLE docs; INSERT INTO docs VALUES (1, '{"t": 1}'), (2, '{"t": 2}')"#;
    in_both_protocols(schema, "chain = ['tenant']", |trial| {
        for sql in [
            r#"UPDATE docs SET doc = '{"t": 2}'"#,
            r#"UPDATE all_docs SET doc = '{"t": 2}'"#,
            "UPDATE docs SET doc = DEFAULT",
            r#"INSERT INTO docs VALUES (3, '{"t": 1}'), (4, '{"t": 2}')"#,
            "INSERT INTO docs (id) SELECT 3",
            r#"INSERT INTO docs VALUES (1, '{"t": 1}') ON CONFLICT (id) DO UPDATE SET doc = '{"t": 2}'"#,
            r#"MERGE INTO docs USING (SELECT) s ON true WHEN MATCHED THEN UPDATE SET (id, doc) = (SELECT 1, '{"t": 2}'::jsonb)"#,
        ].into_iter().filter(|sql| crate::support::is_known_to_server(sql)) {
            trial.fails(sql, "42501");
        }
        assert_eq!(trial.bound("INSERT INTO docs VALUES (3, $1, DEFAULT)", &[Some(r#"{"t": 1}"#)]).code(), "");
        assert_eq!(
            [trial.tag(r#"UPDATE docs SET doc = doc || '{"a": 1}'"#), trial.tag("UPDATE docs SET id = id")],
            ["UPDATE 2"; 2]
        );
        for (line, code) in [("4\t{\"t\": 1}\n", ""), ("5\t{\"t\": 2}\n", "42501")] {
            let copy = [query("COPY docs FROM STDIN"), message(b'd', line.as_bytes()), message(b'c', b"")];
            assert_eq!(trial.client.exchange(&copy.concat()).code(), code);
        }
        assert_eq!(trial.stored("SELECT tenant_id FROM docs ORDER BY id"), "1,2,1,1");
    });
}

#[test]
fn a_cursor_does_not_outlast_its_tenant() {
    for chain in ["'tenant'", "'soft_delete', 'tenant'", "'tenant', 'soft_delete'"] {
        in_both_protocols(BLOG, &format!("chain = [{chain}]"), |trial| {
            for write in ["UPDATE posts SET score = 9", "UPDATE posts SET tenant_id = DEFAULT", "DELETE FROM posts"] {
                for tenant in ["2", "1"] {
                    for sql in [
                        "BEGIN",
                        "DECLARE c CURSOR FOR TABLE posts FOR UPDATE",
                        "FETCH c",
                        &format!("SET LOCAL arelay.tenant_id = {tenant}"),
                    ] {
                        trial.ok(sql);
                    }
                    let reply = trial.run(&format!("{write} WHERE CURRENT OF c"));
                    let expected =
                        if tenant == "1" { ("", vec![format!("{} 1", &write[..6])]) } else { ("42501", Vec::new()) };
                    assert_eq!(
                        ((reply.code().as_str(), reply.tags()), reply.rows().len()),
                        (expected, 0),
                        "{chain}: {write}"
                    );
                    trial.ok("ROLLBACK");
                }
            }
        });
    }
}

#[test]
fn a_mask_holds_in_every_scope_of_a_write() {
    in_both_protocols(BLOG, &format!("chain = ['mask']\n{MASKED_EMAIL}"), |trial| {
        let returned = trial.ok(
            "UPDATE authors SET name = name WHERE id = 1 RETURNING email::text, (SELECT email), email COLLATE \"C\"",
        );
        assert_eq!(
            (returned.columns(), returned.rows()),
            (vec!["email".to_owned(); 3], vec!["a***|a***|a***".to_owned()])
        );
        let around =
            "WITH w AS (UPDATE authors SET name = name WHERE id = 1 RETURNING email::text) SELECT email FROM w";
        assert_eq!(trial.value(around), "a***");
    });
}

const MERGE_AUTHOR: &str = "MERGE INTO authors USING (SELECT 9 AS id, 'x' AS email) s ON s.id = authors.id";

#[test]
#[cfg_attr(not(pg15), ignore = "MERGE needs PostgreSQL 15")]
fn a_merges_source_is_not_masked() {
    in_both_protocols(BLOG, &format!("chain = ['mask']\n{MASKED_EMAIL}"), |trial| {
        trial.ok(&format!("{MERGE_AUTHOR} WHEN NOT MATCHED THEN INSERT VALUES (id, 1, email)"));
        assert_eq!(trial.stored("SELECT name FROM authors WHERE id = 9"), "x");
    });
}

#[test]
#[cfg_attr(not(pg17), ignore = "BY SOURCE needs PostgreSQL 17")]
fn a_mask_holds_where_a_merge_sees_only_its_target() {
    in_both_protocols(BLOG, &format!("chain = ['mask']\n{MASKED_EMAIL}"), |trial| {
        trial.ok(&format!("{MERGE_AUTHOR} WHEN NOT MATCHED THEN INSERT VALUES (id, 1, email)"));
        trial.ok(&format!(
            "{MERGE_AUTHOR} WHEN NOT MATCHED BY SOURCE AND email NOT LIKE '%@%' THEN UPDATE SET name = email"
        ));
        assert_eq!(trial.stored("SELECT name FROM authors ORDER BY id"), "a***,b***,c***,dan,x");
    });
}

#[test]
fn an_indirect_write_quotes_no_masked_row() {
    let schema = format!(
        "{BLOG}; ALTER TABLE authors ADD tag bigint DEFAULT 1 NOT NULL REFERENCES tags ON DELETE SET NULL ON UPDATE CASCADE CHECK (tag < 9),
            ADD UNIQUE (email) DEFERRABLE INITIALLY DEFERRED;
        CREATE FUNCTION spoil() RETURNS void LANGUAGE sql AS 'UPDATE authors SET tag = NULL';
        CREATE FUNCTION repeat() RETURNS trigger LANGUAGE plpgsql AS
            'BEGIN UPDATE authors SET email = (SELECT min(email) FROM authors); RETURN NEW; END';
        CREATE TRIGGER t AFTER DELETE ON comments EXECUTE FUNCTION repeat()"
    );
    in_both_protocols(&schema, &format!("chain = ['mask']\n{MASKED_EMAIL}"), |trial| {
        for sql in ["DELETE FROM tags", "UPDATE tags SET id = id + 10", "SELECT spoil()", "DELETE FROM comments"] {
            let reply = trial.run(sql);
            assert!(reply.code().starts_with("23") && !reply.mentions("example"), "{sql}: {reply:?}");
        }
        trial.ok("BEGIN");
        trial.ok("DELETE FROM comments");
        let reply = trial.run("COMMIT");
        assert!(reply.code() == "23505" && !reply.mentions("example"), "{reply:?}");
        assert_eq!(trial.run("INSERT INTO tags VALUES (1)").field('D'), "Key (id)=(1) already exists.");
    });
}

#[test]
fn what_is_made_of_a_masked_column_is_masked() {
    let schema = format!(
        "{BLOG}; ALTER TABLE authors ADD shout text GENERATED ALWAYS AS (upper(email)) STORED; ANALYZE;
        CREATE VIEW shouts AS SELECT shout FROM authors; CREATE VIEW samples AS SELECT histogram_bounds::text FROM pg_stats;
        CREATE VIEW raw_samples AS SELECT stavalues1::text FROM pg_statistic"
    );
    in_both_protocols(&schema, &format!("chain = ['mask']\n{MASKED_EMAIL}"), |trial| {
        assert_eq!(trial.value("SELECT shout FROM authors WHERE id = 1"), "A***");
        assert_eq!(trial.value("UPDATE authors SET name = shout WHERE id = 1 RETURNING *"), "1|1|A***|a***|NULL|A***");
        for view in ["shouts", "samples", "raw_samples"] {
            trial.fails(&format!("TABLE {view}"), "42501");
        }
    });
}

#[test]
fn a_denied_table_cannot_be_reached_sideways() {
    let schema = "CREATE TABLE a (id int PRIMARY KEY, n int); CREATE TABLE b (id int PRIMARY KEY REFERENCES a ON DELETE CASCADE ON UPDATE CASCADE);
        CREATE TABLE secrets (id int REFERENCES b ON DELETE SET NULL ON UPDATE CASCADE, c int); CREATE VIEW v AS TABLE a;
        CREATE TABLE c (id int PRIMARY KEY); ALTER TABLE secrets ADD FOREIGN KEY (c) REFERENCES c; CREATE VIEW stats AS SELECT attname FROM pg_stats";
    in_both_protocols(schema, "chain = ['guard']\nmiddleware.guard.tables = ['secrets']", |trial| {
        for sql in [
            "TABLE pg_stats",
            "TABLE stats",
            "DELETE FROM a",
            "DELETE FROM v",
            "UPDATE a SET id = 2",
            "MERGE INTO b USING a ON true WHEN MATCHED THEN DELETE",
        ] {
            trial.fails(sql, "42501");
        }
        for sql in ["UPDATE a SET n = 2", "INSERT INTO a VALUES (1)", "DELETE FROM c"] {
            trial.ok(sql);
        }
    });
}

#[test]
fn a_parent_hides_its_childs_deleted_rows() {
    let schema = "CREATE TABLE parent (id int); CREATE TABLE child (deleted_at timestamptz) INHERITS (parent);
        INSERT INTO parent VALUES (1); INSERT INTO child VALUES (2, now()), (3, NULL)";
    in_both_protocols(schema, "chain = ['soft_delete']", |trial| {
        assert_eq!([trial.value("TABLE parent"), trial.tag("UPDATE parent SET id = id")], ["1,3", "UPDATE 2"]);
        trial.fails("DELETE FROM parent", "0A000");
        assert_eq!(trial.tag("DELETE FROM ONLY parent"), "DELETE 1");
    });
}

#[test]
fn the_log_redacts_a_value_of_any_length() {
    in_both_protocols("", "chain = ['log']", |trial| {
        for value in ["secret ".repeat(2600), "a\"secret ".repeat(2600), "secret ".repeat(200_000)] {
            trial.fails(&format!("SELECT '{value}'::int"), "22P02");
            trial.fails(&format!("SELECT $x${value}$x$::int"), "22P02");
        }
        eventually("the lines", || trial.proxy.log().matches("22P02").count() == 6);
        assert!(!trial.proxy.log().contains("secret"));
    });
}
