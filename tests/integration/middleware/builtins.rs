//! The built-ins' own cases, and what only running them can show.

use crate::support::wire::*;
use crate::support::{BLOG, Database, arelay, output, repository};

/// Each middleware's `cases.sql` runs against the `cases.toml` beside it. The server must accept the results too.
#[test]
fn cases_beside_each_middleware() {
    let database = Database::new(&format!("{BLOG}{}", include_str!("../../cases/extras.sql")));
    let folders = repository("middleware/builtin/src").read_dir().unwrap();
    let files: Vec<_> =
        folders.map(|folder| folder.unwrap().path().join("cases.sql")).filter(|path| path.exists()).collect();
    assert!(files.len() >= 10);
    for cases in files {
        let upstream = format!("postgres://postgres@127.0.0.1:{}/{}", database.port, database.name);
        for command in [&["check"][..], &["test", cases.to_str().unwrap()]] {
            output(
                arelay().args(command).args(["--upstream", &upstream, "--config"]).arg(cases.with_extension("toml")),
            );
        }
        let text = std::fs::read_to_string(&cases).unwrap();
        for case in
            text.split("\n\n").filter(|case| case.matches(";\n").count() + usize::from(case.ends_with(';')) == 2)
        {
            let expected = case.split_once(";\n").unwrap().1;
            if !crate::support::is_known_to_server(expected) {
                continue;
            }
            assert_eq!(
                database.direct().exchange(&[parse("", expected), sync()].concat()).field('M'),
                "",
                "{expected}"
            );
        }
    }
}

pub const MASKED_EMAIL: &str = "middleware.mask.columns = { 'authors.email' = \"left(email, 1) || '***'\" }\n";
const MASK: &str =
    "middleware.mask.columns = { 'authors.email' = \"left(email, 1) || '***'\" }\ncontext.tenant_id.default = '1'\n";

#[test]
fn a_masked_value_cannot_be_read() {
    let schema = format!(
        "{BLOG}; CREATE VIEW mails AS SELECT email FROM authors; CREATE VIEW more_mails AS TABLE mails; CREATE VIEW whole AS SELECT a::text FROM authors a;
        CREATE VIEW names AS SELECT name FROM authors; CREATE TABLE guests () INHERITS (authors); INSERT INTO guests VALUES (9, 1, 'eve', 'eve@example.com');
        ALTER TABLE authors ADD CHECK (name <> 'bad'); ANALYZE"
    );
    let database = Database::new(&schema);
    let oracle = database.twin();
    oracle.run("UPDATE authors SET email = left(email, 1) || '***'");
    let proxy = database.proxy(&format!("chain = ['mask']\n{MASK}"));
    let mut sides = [proxy.connect(), oracle.direct()];
    for sql in [
        "TABLE authors",
        "TABLE guests",
        "TABLE names",
        "SELECT upper(email), a, to_json(a), a.to_jsonb FROM authors a",
        "SELECT id FROM authors WHERE email LIKE '%example%'",
        "SELECT public.authors.email, ctid IS NULL, * FROM public.authors FOR UPDATE",
        "SELECT a.id, a.name, a.email, count(*) FROM authors a JOIN posts p ON p.author_id = a.id GROUP BY a.id",
        "SELECT d FROM authors x(a, b, c, d)",
        "SELECT j FROM (authors JOIN tags USING (id)) j",
        "SELECT * FROM authors NATURAL JOIN (SELECT 'amy@example.com' AS email) guess",
        "COPY authors TO STDOUT",
        "COPY authors (email, id) TO STDOUT",
        "UPDATE authors SET name = email RETURNING *",
        "UPDATE authors a SET name = (SELECT a.email) WHERE email LIKE '%*' RETURNING name, ROW(a.*)",
        "DELETE FROM authors WHERE email LIKE 'amy%' OR id = 2 RETURNING email",
        "INSERT INTO authors VALUES (1, 1) ON CONFLICT (id) DO UPDATE SET name = authors.email RETURNING name",
        "INSERT INTO tags SELECT id + 10, email FROM authors RETURNING *",
        "MERGE INTO authors a USING authors b ON a.id = b.id + 1 WHEN MATCHED THEN UPDATE SET name = a.email || b.email; SELECT name FROM authors",
        "CREATE TABLE copied AS TABLE authors; TABLE copied",
    ] {
        if !crate::support::is_known_to_server(sql) {
            continue;
        }
        let [masked, expected] =
            sides.each_mut().map(|side| (side.query(&format!("BEGIN; {sql}")).outcome(), side.ok("ROLLBACK")).0);
        assert_eq!((&masked, masked.0.as_str()), (&expected, ""), "{sql}");
    }
    for sql in [
        "TABLE mails",
        "TABLE more_mails",
        "TABLE whole",
        "UPDATE authors a SET name = a::text",
        "UPDATE authors SET email = upper(email)",
        "DELETE FROM authors a RETURNING a.to_json",
        "UPDATE authors SET name = (SELECT email FROM unnest(ARRAY[1]) u)",
        "SELECT histogram_bounds FROM pg_stats",
        "ALTER TABLE authors RENAME email TO open",
        "CREATE VIEW v AS SELECT email FROM authors",
        "SELECT table_to_xml('authors', true, true, '')",
    ] {
        assert_eq!(sides[0].code(sql), "42501", "{sql}");
    }
    for table in ["authors", "names"] {
        let failed = sides[0].query(&format!("UPDATE {table} SET name = 'bad'"));
        assert!(failed.code() == "23514" && !format!("{failed:?}").contains("example"), "{failed:?}");
    }
}

#[test]
fn the_policies_work_together() {
    let database = Database::new(BLOG);
    let options = "middleware.ignored_columns.columns = ['authors.deleted_at']\nmiddleware.prefix_schema.schemas = ['public']\nmiddleware.replace_table.tables.writers = 'authors'";
    for filters in
        ["'soft_delete', 'tenant', 'mask', 'ignored_columns'", "'ignored_columns', 'mask', 'tenant', 'soft_delete'"]
    {
        let proxy = database.proxy(&format!("chain = ['replace_table', 'prefix_schema', 'default_order', {filters}, 'limit', 'guard', 'log']\n{MASK}{options}"));
        for extended in [false, true] {
            let mut client = proxy.connect();
            assert_eq!(client.either(extended, "SELECT * FROM writers").rows(), ["1|1|amy|a***", "4|1|dan|NULL"]);
            assert_eq!(client.either(extended, "COPY authors (email) TO STDOUT").rows(), ["a***", "\\N"]);
            assert_eq!(client.either(extended, "DELETE FROM authors").code(), "42501");
            client.ok("BEGIN");
            assert_eq!(
                client.either(extended, "DELETE FROM writers WHERE id < 4 RETURNING *").rows(),
                ["1|1|amy|a***"]
            );
        }
    }
}

#[test]
fn columns_come_and_go_under_a_prepared_statement() {
    let database = Database::new(BLOG);
    let proxy = database.proxy(
        "chain = ['ignored_columns']\nmiddleware.ignored_columns = { columns = ['authors.email'], enumerate = true }",
    );
    let mut client = proxy.connect();
    client.exchange(&[parse("s", "SELECT * FROM authors WHERE id = 1"), describe('S', "s"), sync()].concat());
    for change in ["SELECT", "ALTER TABLE authors DROP email", "ALTER TABLE authors ADD age int"] {
        proxy.connect().ok(change);
        assert_eq!(client.prepared("s", &[]).rows(), ["1|1|amy|NULL"], "{change}");
    }
    assert_eq!(client.ok("TABLE authors").columns().len(), 5);
    client.ok("SET arelay.chain = 'none'");
    assert_eq!(client.prepared("s", &[]).field('M'), "cached plan must not change result type");
}

#[test]
fn a_bound_limit_is_capped() {
    let database = Database::new(BLOG);
    let proxy = database.proxy("chain = ['limit']\nmiddleware.limit.max = 3");
    for (limit, rows) in [(Some(&b"2"[..]), 2), (Some(b"5"), 3), (None, 3)] {
        let reply = proxy.connect().exchange(
            &[parse("", "TABLE posts LIMIT $1"), bind_raw("", "", &[], &[limit], &[]), execute("", 0), sync()].concat(),
        );
        assert_eq!(reply.rows().len(), rows);
    }
}

#[test]
fn guard_learns_a_list_in_shadow() {
    let database = Database::new(BLOG);
    let learning = database.proxy("chain = ['guard']\nmiddleware.guard = { shadow = true, learn = 'learned' }");
    learning.connect().ok("SELECT title FROM posts WHERE id = 1");
    let proxy = database
        .proxy(&format!("chain = ['guard']\nmiddleware.guard.fingerprints_file = {:?}", learning.path("learned")));
    let mut client = proxy.connect();
    assert_eq!(client.value("BEGIN; select title from posts where id = 2; COMMIT"), "two");
    assert_eq!(client.code("SELECT name FROM authors WHERE id = 1"), "42501");
}

#[test]
fn the_catalog_stays_quick_with_many_tables() {
    let database = Database::new(BLOG);
    let mut direct = database.direct();
    for hundred in 0..crate::support::setting("ARELAY_TABLES", 1000) / 100 {
        direct
            .ok(&(0..100).map(|index| format!("CREATE TABLE t{hundred}_{index} (tenant_id int);")).collect::<String>());
    }
    // Only the tables that statements name are read, however many there are.
    let proxy = database.proxy("chain = ['tenant']");
    let mut client = proxy.tenant("1");
    let touched = "SELECT pg_stat_get_xact_tuples_fetched('pg_attribute'::regclass) + pg_stat_get_xact_tuples_returned('pg_attribute'::regclass)";
    let counts = client.rows(&format!("BEGIN; TABLE t0_1; {touched}; TABLE t0_2; {touched}"));
    assert!(counts[1].parse::<i64>().unwrap() - counts[0].parse::<i64>().unwrap() < 500, "{counts:?}");
}

#[test]
fn only_listed_tables_are_enumerated() {
    let database = Database::new(BLOG);
    let proxy = database.proxy("chain = ['ignored_columns']\nmiddleware.ignored_columns.enumerate = ['tags']");
    let outcome = |table: &str| proxy.connect().rows(&format!("EXPLAIN (ARELAY) SELECT * FROM {table}")).pop().unwrap();
    assert_eq!(outcome("tags"), "ignored_columns|changed|SELECT tags.id, tags.name FROM tags");
    assert_eq!(outcome("posts"), "ignored_columns|unchanged|NULL");
}
