//! `tenant` and `soft_delete`, against row-level security as the oracle.

use crate::support::wire::*;
use crate::support::{BLOG, Database, Proxy, Wire, scoping_cases};

pub struct Oracle {
    /// Under row-level security, and through the proxy.
    sides: [Wire; 2],
    /// Shows the tables without either.
    contents: &'static str,
    _proxy: Proxy,
    _databases: [Database; 2],
}

const ALL_ROWS: &str =
    "SELECT a::text FROM authors a UNION ALL SELECT p::text FROM posts p UNION ALL SELECT c::text FROM comments c";
const LIVE_ROWS: &str = "SELECT a::text FROM authors a WHERE deleted_at IS NULL UNION ALL SELECT p::text FROM posts p WHERE deleted_at IS NULL
    UNION ALL SELECT c::text FROM comments c WHERE deleted_at IS NULL";

impl Oracle {
    pub fn new(chain: &str, policy: &str, contents: &'static str) -> Self {
        let shown =
            format!("CREATE FUNCTION contents() RETURNS SETOF text SECURITY DEFINER LANGUAGE sql AS $${contents}$$");
        let plain =
            Database::new(&format!("{BLOG}; GRANT ALL ON ALL TABLES IN SCHEMA public TO app; {shown}; ANALYZE"));
        let secured = plain.twin();
        for table in ["authors", "posts", "comments"] {
            secured.run(&format!("ALTER TABLE {table} ENABLE ROW LEVEL SECURITY, ALTER tenant_id SET DEFAULT 1; CREATE POLICY p ON {table} USING ({policy})"));
        }
        let proxy = plain.proxy(&format!("chain = {chain}\ncontext.tenant_id.default = '1'"));
        let sides = [secured.direct_as("app"), proxy.connect_with(&[("user", "app")])];
        Self { sides, contents: "SELECT contents()", _proxy: proxy, _databases: [plain, secured] }
    }

    fn tenant() -> Self {
        Self::new("['tenant']", "tenant_id = 1", ALL_ROWS)
    }

    /// Returns the error code that both gave.
    #[track_caller]
    pub fn compare(&mut self, sql: &str, extended: bool) -> String {
        let [expected, actual] = self.sides.each_mut().map(|side| {
            side.ok("BEGIN");
            let reply = side.either(extended, sql);
            let tables = if sql.starts_with("SELECT") { Vec::new() } else { side.query(self.contents).sorted() };
            side.ok("ROLLBACK");
            (reply.outcome(), tables, reply.field('M'))
        });
        assert_eq!(
            (&actual.0, &actual.1),
            (&expected.0, &expected.1),
            "{sql}\nproxy: {}\noracle: {}",
            actual.2,
            expected.2
        );
        expected.0.0
    }
}

#[test]
fn tenant_on_the_listed_cases() {
    let mut oracle = Oracle::new("['tenant']", "tenant_id = 1", ALL_ROWS);
    for (sql, extended) in scoping_cases().into_iter().flat_map(|sql| [(sql, false), (sql, true)]) {
        assert!(matches!(oracle.compare(sql, extended).as_str(), "" | "42501"), "{sql}");
    }
}

#[test]
fn soft_delete_on_the_listed_reads_and_deletes() {
    let mut oracle = Oracle::new("['soft_delete']", "deleted_at IS NULL", LIVE_ROWS);
    for sql in scoping_cases()
        .into_iter()
        .filter(|sql| !["INSERT", "UPDATE posts", "MERGE"].iter().any(|verb| sql.contains(verb)))
    {
        assert_eq!([oracle.compare(sql, false), oracle.compare(sql, true)], ["", ""]);
    }
}

#[test]
fn tenant_wherever_a_query_can_sit() {
    let mut oracle = Oracle::tenant();
    for sql in [
        "DECLARE c CURSOR FOR SELECT id FROM posts; FETCH ALL c",
        "DECLARE c CURSOR FOR SELECT id FROM posts FOR UPDATE; FETCH c; UPDATE posts SET score = 9 WHERE CURRENT OF c",
        "PREPARE p AS DELETE FROM posts RETURNING id; EXECUTE p; DEALLOCATE p",
        "CREATE TEMP TABLE copied AS SELECT id FROM posts; SELECT * FROM copied",
        "SELECT id INTO TEMP copied FROM posts; SELECT * FROM copied",
        "TABLE posts",
        "SELECT * FROM posts NATURAL LEFT JOIN comments",
        "SELECT p.ctid IS NULL, p FROM authors a LEFT JOIN posts p USING (id) FOR UPDATE OF a",
        "SELECT x FROM unnest(ARRAY(SELECT id FROM posts)) x LIMIT (SELECT count(*) FROM authors)",
        "WITH RECURSIVE a AS (SELECT id FROM posts), posts AS (SELECT id FROM authors) SELECT * FROM a",
        "WITH posts AS (SELECT 1) DELETE FROM posts RETURNING id",
        "INSERT INTO posts SELECT id + 50, tenant_id, author_id, 'x', NULL, '{}' FROM posts",
        "INSERT INTO authors (id, name) SELECT 80, 'a' UNION SELECT 81, 'b'",
        "INSERT INTO authors SELECT 80, 2 WHERE false",
        "INSERT INTO authors DEFAULT VALUES",
        "SELECT * FROM nowhere",
    ] {
        oracle.compare(sql, false);
    }
}

#[test]
fn tenant_checks_bound_values_of_every_type() {
    let id = "00000000-0000-0000-0000-00000000000";
    for (kind, own, other, binary) in [
        ("int", "1".to_owned(), "2".to_owned(), vec![0, 0, 0, 1]),
        ("varchar(9)", "a".into(), "b".into(), b"a".to_vec()),
        ("uuid", format!("{id}1"), format!("{id}2"), 1_u128.to_be_bytes().into()),
    ] {
        let database =
            Database::new(&format!("CREATE TABLE notes (tenant_id {kind}); CREATE INDEX ON notes (tenant_id)"));
        let proxy = database.proxy("chain = ['tenant']");
        let mut client = proxy.tenant(&own);
        let mut wrong = binary.clone();
        *wrong.last_mut().unwrap() += 1;
        for sql in ["INSERT INTO notes VALUES ($1)", "INSERT INTO notes SELECT $1", "UPDATE notes SET tenant_id = $1"] {
            for (format, value, code) in [
                (0, Some(own.as_bytes()), ""),
                (0, Some(other.as_bytes()), "42501"),
                (1, Some(&binary[..]), ""),
                (1, Some(&wrong), "42501"),
                (0, None, if sql.starts_with("INSERT") { "" } else { "42501" }),
            ] {
                let reply = client.exchange(
                    &[parse("", sql), bind_raw("", "", &[format], &[value], &[]), execute("", 0), sync()].concat(),
                );
                assert_eq!(reply.code(), code, "{sql} on {kind}: {reply:?}");
            }
        }
        assert!(client.value("SET enable_seqscan = off; EXPLAIN SELECT * FROM notes").contains("Index Cond"));
    }
}

#[test]
fn tenant_refuses_what_it_cannot_see_into() {
    let database = Database::new(&format!(
        "{BLOG}; CREATE VIEW titles AS SELECT title FROM posts; CREATE VIEW outer_titles AS TABLE titles; CREATE VIEW whole AS TABLE posts;
        CREATE TABLE labels (tenant_id int, tag bigint REFERENCES tags)"
    ));
    let proxy = database.proxy("chain = ['tenant']");
    let mut client = proxy.tenant("2");
    for sql in [
        "TRUNCATE posts",
        "TRUNCATE tags CASCADE",
        "DO $$ BEGIN END $$",
        "TABLE titles",
        "TABLE outer_titles",
        "CREATE VIEW v AS SELECT id FROM posts",
        "CREATE MATERIALIZED VIEW v AS SELECT id FROM posts",
        "CREATE RULE r AS ON INSERT TO tags DO DELETE FROM posts",
        "CREATE FUNCTION f() RETURNS bigint RETURN (SELECT count(*) FROM posts)",
        "CREATE FUNCTION f() RETURNS bigint LANGUAGE sql AS 'SELECT count(*) FROM posts'",
        "SELECT query_to_xml('TABLE posts', true, true, '')",
        "SELECT ('SELECT to_tsvector(title) FROM posts'::text).ts_stat",
        "ALTER TABLE posts RENAME tenant_id TO other",
        "CREATE TEMP VIEW v AS SELECT set_config('search_path', 'public, pg_temp', false)",
    ] {
        assert_eq!(client.code(sql), "42501", "{sql}");
    }
    assert_eq!(client.value("SELECT count(*) FROM whole"), "2");
    assert_eq!(client.code("UPDATE posts SET (tenant_id, score) = (SELECT 1, 1)"), "42501");
    let mut copy = |line: &str| {
        client.exchange(
            &[query("COPY authors (id, tenant_id) FROM STDIN"), message(b'd', line.as_bytes()), message(b'c', b"")]
                .concat(),
        )
    };
    assert_eq!((copy("50\t2\n").tags(), copy("51\t1\n").code()), (vec!["COPY 1".to_owned()], "42501".to_owned()));

    let mut nobody = proxy.connect();
    assert!(nobody.query("TABLE posts").field('H').contains("SET arelay.tenant_id"));
    assert_eq!(nobody.value("SELECT count(*) FROM tags"), "3");
    let proxy = database.proxy("chain = ['tenant']\nmiddleware.tenant.allow = ['do', 'titles']");
    assert_eq!(proxy.connect().value("DO $$ BEGIN END $$; SELECT count(*) FROM titles"), "6");
}

#[test]
#[cfg_attr(behind_pgbouncer, ignore = "PgBouncer does not keep temporary tables and settings")]
fn the_catalog_follows_the_session() {
    let database = Database::new(&format!(
        "{BLOG}; CREATE SCHEMA app AUTHORIZATION app; CREATE TABLE app.tags AS SELECT 1 AS tenant_id; GRANT SELECT ON app.tags TO app;
        CREATE TABLE events (tenant_id int) PARTITION BY LIST (tenant_id); CREATE TABLE some_events PARTITION OF events DEFAULT; INSERT INTO events VALUES (1), (2)"
    ));
    let proxy = database.proxy("chain = ['tenant']");
    let (mut client, mut other, tags) = (proxy.tenant("2"), proxy.tenant("2"), "SELECT count(*) FROM tags");
    assert_eq!(
        client.value(&format!(
            "{tags}; SET search_path = app; {tags}; RESET search_path; {tags}; SET ROLE app; {tags}; RESET ROLE"
        )),
        "3,0,3,0"
    );
    assert_eq!(client.value(&format!("BEGIN; SET LOCAL search_path = app; {tags}; ROLLBACK; {tags}")), "0,3");
    assert_eq!(client.value(&format!("CREATE TEMP TABLE tags AS SELECT 1 AS tenant_id; {tags}")), "0");
    assert_eq!(other.value(tags), "3");
    let shadowed = "CREATE TEMP TABLE posts (); SELECT count(*) FROM posts; UPDATE pg_settings SET setting = 'public, pg_temp' WHERE name = 'search_path'";
    assert_eq!(proxy.tenant("2").value(&format!("{shadowed}; SELECT count(*) FROM posts")), "0,public, pg_temp,2");
    client.ok("DROP TABLE pg_temp.tags; COMMIT; BEGIN; ALTER TABLE tags ADD tenant_id int DEFAULT 1");
    assert_eq!(client.value(&format!("{tags}; ROLLBACK; {tags}")), "0,3");
    client.ok("ALTER TABLE tags ADD tenant_id int DEFAULT 1");
    assert_eq!(other.value(tags), "0");
    assert_eq!(other.code("TABLE later"), "42P01");
    database.run("CREATE TABLE later AS SELECT 1 AS tenant_id");
    assert_eq!(other.value("SELECT count(*) FROM later"), "0");
    for table in ["events", "some_events"] {
        let proxy = database.proxy(&format!("chain = ['tenant']\nmiddleware.tenant.tables = ['{table}']"));
        assert_eq!(proxy.tenant("2").value("TABLE events; TABLE some_events; SELECT count(*) FROM posts"), "2,2,6");
    }
}

#[test]
fn soft_delete_stamps_and_can_be_left_out() {
    let database = Database::new(BLOG);
    let proxy = database.proxy("chain = ['soft_delete']");
    let mut client = proxy.connect();
    assert_eq!(
        client.query("DELETE FROM posts WHERE id IN (1, 4) RETURNING id").outcome(),
        (String::new(), vec!["id".into()], vec!["1".into()], vec!["DELETE 1".into()])
    );
    assert_eq!(client.ok("PREPARE d AS DELETE FROM posts WHERE id = 2; EXECUTE d").tags(), ["PREPARE", "DELETE 1"]);
    let merge = "MERGE INTO posts USING tags ON posts.id = tags.id WHEN MATCHED THEN DELETE";
    client.ok(if crate::support::is_known_to_server(merge) { merge } else { "DELETE FROM posts WHERE id = 3" });
    assert_eq!(database.run("SELECT id FROM posts WHERE deleted_at > '2021-01-01'").sorted(), ["1", "2", "3"]);
    client.ok("SET arelay.chain = 'except(soft_delete)'; UPDATE posts SET deleted_at = NULL WHERE id = 1; DELETE FROM posts WHERE id = 2; RESET arelay.chain");
    assert_eq!(
        (client.ok("SELECT id FROM posts").sorted().concat(), database.run("TABLE posts").rows().len()),
        ("16".into(), 5)
    );
}

#[test]
fn shadow_reports_and_changes_nothing() {
    let database = Database::new(BLOG);
    let proxy = database.proxy("chain = ['tenant']\nmiddleware.tenant.shadow = true");
    assert_eq!(
        [proxy.tenant("1"), proxy.connect()].map(|mut client| client.value("SELECT count(*) FROM posts")),
        ["6", "6"]
    );
    proxy.connect().ok("TRUNCATE posts");
    let found =
        |outcome| proxy.metric(&format!("arelay_shadow_findings_total{{middleware=\"tenant\",outcome=\"{outcome}\"}}"));
    assert_eq!((found("rewrite"), found("refusal"), proxy.log().matches("shadow: would").count()), (1, 2, 3));
}
