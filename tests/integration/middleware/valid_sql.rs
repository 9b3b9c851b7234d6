//! What the server accepts is neither refused nor answered wrongly.

use crate::middleware::builtins::MASKED_EMAIL;
use crate::support::wire::*;
use crate::support::{BLOG, in_both_protocols};

/// Every row is tenant 1's, so the server without the proxy is the oracle.
fn one_tenant(more: &str) -> String {
    format!("{BLOG}; UPDATE posts SET tenant_id = 1; UPDATE authors SET tenant_id = 1; {more}")
}

#[test]
fn copy_options_in_any_spelling() {
    in_both_protocols(&one_tenant("ALTER TABLE posts RENAME title TO \"Ti tle\""), "chain = ['tenant']", |trial| {
        for options in [
            "DELIMITER ',' CSV HEADER",
            "(FORMAT csv, HEADER on)",
            "WITH (FORMAT 'csv', HEADER 1, FORCE_QUOTE *, NULL '', ENCODING utf8)",
            "(FORMAT csv, HEADER off, FORCE_QUOTE (\"Ti tle\"), QUOTE '''', ESCAPE '\\')",
            "WITH NULL AS 'x' CSV HEADER QUOTE AS '|' FORCE QUOTE \"Ti tle\", id",
            "USING DELIMITERS ';'",
            "BINARY",
        ] {
            trial.as_directly(&format!("COPY posts TO STDOUT {options}"));
        }
        trial.as_directly("COPY BINARY posts TO STDOUT");
        let copy =
            "COPY authors (id, tenant_id, name) FROM STDIN DELIMITER ';' CSV HEADER FORCE NOT NULL name WHERE id > 7";
        let reply =
            trial.client.exchange(&[query(copy), message(b'd', b"head\n7;1;a\n8;1;\n"), message(b'c', b"")].concat());
        assert_eq!(
            (reply.tags().concat(), trial.stored("SELECT name FROM authors WHERE id = 8")),
            ("COPY 1".to_owned(), String::new())
        );
    });
}

#[test]
fn names_that_need_quotes() {
    let schema =
        one_tenant(r#"CREATE FUNCTION f("userId" int, "order" int DEFAULT 0) RETURNS int LANGUAGE sql AS 'SELECT $1'"#);
    in_both_protocols(
        &schema,
        "chain = ['prefix_schema', 'tenant']\nmiddleware.prefix_schema.schemas = ['public']",
        |trial| {
            for sql in [
                r#"SELECT f("userId" => 1, "order" => 2) FROM posts"#,
                r#"SELECT count(*) OVER "byId", count(*) OVER ("select") FROM posts WINDOW "byId" AS (ORDER BY id), "select" AS ()"#,
                r#"CREATE INDEX "By Title" ON posts (title) INCLUDE (score)"#,
                r#"ALTER TABLE posts ADD CONSTRAINT "Positive" CHECK (score > 0), ADD "user" int"#,
                r#"CREATE TABLE "Table" ("Id" int CONSTRAINT "table" PRIMARY KEY) WITH (fillfactor = 70)"#,
            ] {
                trial.as_directly(sql);
            }
        },
    );
}

#[test]
fn tenant_follows_rows_and_subqueries() {
    let schema =
        one_tenant("CREATE FUNCTION anything(anyelement) RETURNS SETOF anyelement LANGUAGE sql AS 'SELECT $1'");
    in_both_protocols(&schema, "chain = ['tenant']", |trial| {
        for source in [
            "SELECT * FROM json_populate_recordset(NULL::authors, json_build_array($1::json))",
            "SELECT (jsonb_populate_record(NULL::public.authors, $1)).*",
            "SELECT * FROM unnest(ARRAY[json_populate_record(NULL::authors, $1)])",
            "SELECT * FROM anything(json_populate_record(NULL::authors, $1))",
        ] {
            for (tenant, code) in [("1", ""), ("null", ""), ("2", "42501")] {
                let row = format!(r#"{{"id": 9, "tenant_id": {tenant}, "name": "n"}}"#);
                assert_eq!(
                    trial.bound(&format!("INSERT INTO authors {source}"), &[Some(&row)]).code(),
                    code,
                    "{source}"
                );
                let stored = trial.stored("DELETE FROM authors WHERE id = 9 RETURNING tenant_id, name");
                assert_eq!(stored, if code.is_empty() { "1|n" } else { "" });
            }
        }
        trial.fails(
            "INSERT INTO authors (id, tenant_id) SELECT * FROM anything(ROW(9, 1, 'n', NULL, NULL)::authors)",
            "42601",
        );
        trial.as_directly("UPDATE posts p SET (tenant_id, title) = (SELECT a.tenant_id, a.name || p.id FROM authors a WHERE a.id = 1) RETURNING *");
        trial.as_directly("UPDATE posts SET (score, tenant_id) = ROW(t.*) FROM (SELECT 5, 1) t RETURNING posts.*");
        trial.fails("UPDATE posts SET (tenant_id, title) = (SELECT 2, 'x')", "42501");
        trial.fails("UPDATE posts SET (tenant_id, title) = (SELECT 1, 'x' WHERE false)", "42501");
        trial.fails("UPDATE posts SET (tenant_id, title) = (SELECT 1, 'x' FROM tags)", "21000");
    });
}

#[test]
fn what_reaches_no_scoped_row_passes() {
    let schema = one_tenant(
        "CREATE TABLE parent (id int); CREATE TABLE child (tenant_id int) INHERITS (parent); CREATE TABLE reports (crosstab int, ts_stat int, nextval int);
        CREATE RULE r AS ON INSERT TO tags DO ALSO UPDATE authors SET name = email",
    );
    let config = format!(
        "chain = ['tenant', 'mask', 'guard']\n{MASKED_EMAIL}middleware.guard = {{ functions = ['ts_stat'], tables = ['child'] }}"
    );
    in_both_protocols(&schema, &config, |trial| {
        for sql in [
            "TABLE ONLY parent",
            "INSERT INTO parent VALUES (1)",
            "COPY parent TO STDOUT",
            "TRUNCATE ONLY parent",
            "TABLE tags",
            "UPDATE tags SET name = 'x'",
            "SELECT crosstab, r.ts_stat, s.dblink FROM reports r JOIN (SELECT 1, 1) s(crosstab, dblink) USING (crosstab)",
            "CREATE TABLE more (dblink int, UNIQUE (dblink))",
        ] {
            trial.as_directly(sql);
        }
        for sql in ["TABLE parent", "INSERT INTO tags VALUES (9)", "SELECT q.ts_stat FROM unnest(ARRAY['SELECT 1']) q"]
        {
            trial.fails(sql, "42501");
        }
        for sql in ["BEGIN", "CREATE TEMP TABLE staged (LIKE posts)", "TRUNCATE staged", "ROLLBACK"] {
            trial.ok(sql);
        }
    });
}

#[test]
fn a_mask_has_its_columns_type() {
    let schema = "CREATE TYPE mood AS ENUM ('fine', 'bad');
        CREATE TABLE people (doc jsonb, pay bigint, id uuid, born date, mood mood, name varchar(9), pin int); INSERT INTO people DEFAULT VALUES";
    let config = "chain = ['mask']\n[middleware.mask.columns.people]\ndoc = \"'{}'\"\npay = '0'\nborn = \"'1970-01-01'\"\nmood = \"'fine'\"
        id = \"'00000000-0000-0000-0000-000000000000'\"\nname = 'left(name, 1)'\npin = \"'****'\"";
    in_both_protocols(schema, config, |trial| {
        let mut types = trial.database.run("TABLE people").types();
        // The last does not fit an integer.
        types[6] = 25;
        assert_eq!(
            [trial.ok("TABLE people").types(), trial.ok("UPDATE people SET pay = 1 RETURNING *").types()],
            [types.clone(), types]
        );
        assert_eq!(trial.value("SELECT doc ->> 'a', pay + 1, pin FROM people WHERE born < now()"), "NULL|1|****");
    });
}

#[test]
fn a_masked_table_can_be_grouped_by_its_key() {
    in_both_protocols(BLOG, &format!("chain = ['mask']\n{MASKED_EMAIL}"), |trial| {
        for keys in [
            "(id, name)",
            "((id), (name, tenant_id))",
            "GROUPING SETS ((id, name))",
            "GROUPING SETS ((id), (name, id))",
        ] {
            let sql = format!("SELECT DISTINCT id, email FROM authors WHERE id = 1 GROUP BY {keys}");
            assert_eq!(trial.value(&sql), "1|a***");
        }
    });
}

#[test]
fn a_soft_delete_through_a_view() {
    let schema = format!(
        "{BLOG}; CREATE VIEW live AS SELECT * FROM posts WHERE deleted_at IS NULL WITH CHECK OPTION;
        CREATE VIEW scored AS SELECT * FROM posts WHERE score > 2 WITH CHECK OPTION"
    );
    in_both_protocols(&schema, "chain = ['soft_delete']", |trial| {
        assert!(trial.fails("DELETE FROM live", "0A000").contains("CHECK OPTION"));
        assert_eq!(trial.tag("DELETE FROM scored"), "DELETE 1");
    });
}

#[test]
#[cfg_attr(not(pg17), ignore = "merge_action() needs PostgreSQL 17")]
fn a_soft_delete_in_merge() {
    in_both_protocols(BLOG, "chain = ['soft_delete']", |trial| {
        let merge = "MERGE INTO posts p USING (VALUES (1), (2), (9)) s(id) ON p.id = s.id WHEN MATCHED AND p.id = 1 THEN DELETE
            WHEN MATCHED THEN UPDATE SET score = 0 WHEN NOT MATCHED THEN INSERT VALUES (s.id, 1) RETURNING p.id, merge_action()";
        trial.as_directly(merge);
    });
}

#[test]
fn stars_that_cannot_be_spelled_out() {
    let join = "SELECT * FROM (authors a JOIN tags b ON a.id = b.id) j";
    in_both_protocols(
        &format!("{BLOG}; CREATE VIEW v AS TABLE tags"),
        "chain = ['ignored_columns']\nmiddleware.ignored_columns.enumerate = true",
        |trial| {
            trial.as_directly(join);
            trial.as_directly("CREATE RULE r AS ON UPDATE TO v DO INSTEAD UPDATE posts SET title = new.name WHERE id = old.id RETURNING new.*");
        },
    );
    in_both_protocols(
        BLOG,
        "chain = ['ignored_columns']\nmiddleware.ignored_columns.columns = ['authors.email']",
        |trial| {
            assert_eq!(trial.ok(join).columns(), ["id", "tenant_id", "name", "deleted_at", "id", "name"]);
        },
    );
}

#[test]
fn preparing_a_transaction_is_no_ddl() {
    in_both_protocols(BLOG, "chain = ['guard']\nmiddleware.guard.deny = ['ddl', 'write']", |trial| {
        let name = trial.database.name.clone();
        for sql in ["BEGIN".to_owned(), format!("PREPARE TRANSACTION '{name}'"), format!("COMMIT PREPARED '{name}'")] {
            trial.ok(&sql);
        }
        trial.fails("PREPARE transaction AS DELETE FROM posts", "42501");
    });
}

#[test]
fn a_syntax_error_is_the_servers_own() {
    in_both_protocols(BLOG, "chain = ['tenant']", |trial| {
        let mut direct = trial.database.direct();
        for sql in [
            "SELECT 1::float(99)",
            r"SELECT E'\u061'",
            "SELECT 'é' FROM posts LIMIT 1, 2",
            "DELETE FROM tags; SELECT 1::float(0)",
            "SELECT 'open",
            "SELECT * FROM posts WHERE",
            "SELECT 1; SELEC",
        ] {
            assert_eq!(trial.run(sql).comparable(), direct.either(trial.extended, sql).comparable(), "{sql}");
        }
        assert_eq!(trial.stored("SELECT count(*) FROM tags"), "3");
    });
}
