//! The catalog follows DDL that goes past the proxy, and reading it does not show.

use std::thread::sleep;
use std::time::Duration;

use crate::support::wire::*;
use crate::support::{BLOG, Cluster, Database, Proxy, Relay, in_both_protocols, server};

const PROMISE: Duration = Duration::from_secs(2);
const TENANT: &str = "context.tenant_id.default = '1'\nchain = ['tenant']";
const NOTES: &str = "CREATE TABLE notes (id int, owner int); INSERT INTO notes VALUES (1, 1), (2, 2);";
const SCOPE_NOTES: &str = "ALTER TABLE notes ADD tenant_id int; UPDATE notes SET tenant_id = owner";

#[test]
fn ddl_elsewhere_is_in_force_within_two_seconds() {
    let database = Database::new(&format!(
        "{BLOG}; {NOTES} CREATE TABLE renamed AS TABLE notes; CREATE TABLE hidden AS TABLE notes;
        CREATE TABLE swapped (a text, b text, tenant_id int); CREATE TABLE old AS TABLE notes; CREATE VIEW shown AS SELECT id FROM old;
        CREATE TABLE parent (id int); CREATE TABLE child (id int, tenant_id int); INSERT INTO child VALUES (1, 2)"
    ));
    let proxy = database.proxy(TENANT);
    let mut client = proxy.connect();
    let counts = ["notes", "renamed", "hidden"].map(|table| format!("SELECT count(*) FROM {table}"));
    client.exchange(&[parse("s", &counts[0]), sync()].concat());
    for sql in &counts {
        assert_eq!(client.value(sql), "2");
    }
    client.ok("INSERT INTO swapped VALUES ('a', 'b'); TABLE shown; TABLE parent; SELECT count(*) FROM posts");
    database.run(&format!(
        "{SCOPE_NOTES}; ALTER TABLE renamed RENAME owner TO tenant_id; ALTER TABLE swapped DROP a, ADD a text; DELETE FROM swapped;
        CREATE SCHEMA postgres; CREATE TABLE postgres.hidden AS TABLE notes;
        ALTER TABLE old RENAME owner TO tenant_id; ALTER TABLE old RENAME TO new; ALTER TABLE child INHERIT parent"
    ));
    sleep(PROMISE);
    assert_eq!(client.prepared("s", &[]).rows(), ["1"]);
    for sql in &counts {
        assert_eq!(client.value(sql), "1", "{sql}");
    }
    client.ok("INSERT INTO swapped VALUES ('b', 1, 'a')");
    assert_eq!(database.run("SELECT a, b FROM swapped").rows(), ["a|b"]);
    assert_eq!([client.code("TABLE shown"), client.code("TABLE parent")], ["42501"; 2]);

    let misses = proxy.metric("arelay_shape_cache_misses_total");
    database.run("ALTER TABLE notes ADD body text; GRANT SELECT ON renamed TO app");
    client.ok(&counts[1]);
    let before = proxy.metric("arelay_shape_cache_misses_total");
    sleep(PROMISE);
    client.ok(&counts[1]);
    assert_eq!(
        [before, proxy.metric("arelay_shape_cache_misses_total")],
        [misses; 2],
        "a table that is as it was keeps its shapes"
    );
}

#[test]
fn an_error_has_the_catalog_checked_at_once() {
    in_both_protocols(BLOG, "chain = ['soft_delete']\ntimeouts.catalog = '1d'", |trial| {
        assert_eq!(trial.value("SELECT count(*) FROM posts"), "4");
        trial.database.run("ALTER TABLE posts DROP deleted_at CASCADE");
        trial.fails("SELECT count(*) FROM posts", "42703");
        assert_eq!(trial.proxy.connect().value("SELECT count(*) FROM posts"), "6");
    });
}

#[test]
fn a_fault_comes_and_goes_with_ddl_elsewhere() {
    let database = Database::new(BLOG);
    let proxy =
        database.proxy("chain = ['mask']\nstrict = true\nmiddleware.mask.columns = { 'authors.email' = 'NULL' }");
    let mut client = proxy.connect();
    client.ok("TABLE tags");
    for (names, code) in [("authors RENAME TO people", "42501"), ("people RENAME TO authors", "")] {
        database.run(&format!("ALTER TABLE {names}"));
        sleep(PROMISE);
        assert_eq!(client.code("TABLE tags"), code);
    }
}

#[test]
fn reading_the_catalog_leaves_the_sessions_settings_alone() {
    in_both_protocols(BLOG, "chain = ['tenant']", |trial| {
        trial.ok("BEGIN");
        trial.client.ok("SET LOCAL jit = on; SET LOCAL DateStyle = German");
        assert!(!trial.ok("TABLE posts").shape().contains('S'));
        assert_eq!(trial.client.value("SHOW jit; SHOW DateStyle; SHOW quote_all_identifiers"), "on,German, DMY,off");
    });
}

#[test]
fn checks_are_few() {
    let cluster = Cluster::start(&["log_statement=all"], &[]);
    let database = cluster.database(BLOG);
    let proxy = database.proxy(TENANT);
    let mut clients = [(); 4].map(|()| proxy.connect());
    let started = std::time::Instant::now();
    while started.elapsed() < 2 * PROMISE {
        for client in &mut clients {
            client.ok("SELECT count(*) FROM posts; SELECT count(*) FROM comments");
        }
    }
    let checks = cluster.daemon.log().matches("arelay: changes").count() as u64;
    assert!((1..=2 + 2 * started.elapsed().as_secs()).contains(&checks), "{checks}");
}

#[test]
fn many_tables_in_use_are_confirmed_together() {
    let cluster = Cluster::start(&["log_statement=all"], &[]);
    let tables: String = (0..600).map(|number| format!("CREATE TABLE t{number} (owner int);")).collect();
    let database = cluster.database(&format!("{tables} INSERT INTO t7 VALUES (1), (2)"));
    let proxy = database.proxy(TENANT);
    let mut client = proxy.connect();
    let all = (0..600).map(|number| format!("SELECT owner FROM t{number}")).collect::<Vec<_>>().join(" UNION ALL ");
    for _ in 0..3 {
        assert_eq!(client.rows(&all).len(), 2);
        sleep(PROMISE);
    }
    let checks = || cluster.daemon.log().matches("arelay: changes").count();
    let (before, started) = (checks(), std::time::Instant::now());
    for number in 0..100 {
        client.ok(&format!("TABLE t{number}"));
    }
    assert!(checks() - before <= 2 + 2 * started.elapsed().as_secs() as usize);
    database.run("ALTER TABLE t7 RENAME owner TO tenant_id");
    sleep(PROMISE);
    client.ok("TABLE t1");
    assert_eq!(client.rows("TABLE t7"), ["1"]);
}

#[test]
fn a_transaction_with_an_older_snapshot_is_not_let_through() {
    let database = Database::new(&format!("{BLOG}; {NOTES}"));
    let proxy = database.proxy(TENANT);
    let mut client = proxy.connect();
    client.ok("TABLE notes");
    client.ok("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1");
    database.run(&format!("{SCOPE_NOTES}; GRANT SELECT ON posts TO app"));
    sleep(PROMISE);
    assert_eq!([(); 2].map(|()| client.value("SELECT count(*) FROM posts")), ["4", "4"]);
    // Before 14 the server cannot tell of columns that the snapshot lacks.
    assert_eq!(client.code("TABLE notes"), if server().version() >= 14 { "40001" } else { "" });
    client.ok("ROLLBACK");
    assert_eq!(client.value("SELECT id FROM notes"), "1");
}

#[test]
fn functions_that_make_and_drop_temporary_tables() {
    let schema = format!(
        "{BLOG}; CREATE SCHEMA acme; CREATE TABLE acme.things AS SELECT 1 AS id;
        CREATE FUNCTION make(name text) RETURNS void LANGUAGE plpgsql AS $$BEGIN EXECUTE format('CREATE TEMP TABLE %I AS SELECT 9 AS id', name); END$$;
        CREATE FUNCTION unmake() RETURNS int LANGUAGE plpgsql AS 'BEGIN DROP TABLE pg_temp.posts; RETURN 1; END';
        CREATE FUNCTION make_indirectly() RETURNS void LANGUAGE sql AS $$SELECT public.make('things')$$;
        CREATE TABLE public.unmaking (id int DEFAULT unmake()); CREATE TABLE making (id text DEFAULT make('fresh')::text)"
    );
    in_both_protocols(&schema, "chain = ['tenant']", |trial| {
        trial.ok("BEGIN");
        for unmake in ["SELECT unmake()", "INSERT INTO unmaking DEFAULT VALUES"] {
            assert_eq!(trial.value("SELECT count(*) FROM posts"), "4");
            trial.ok("SELECT make('posts')");
            assert_eq!(trial.value("SELECT id FROM posts"), "9");
            assert_eq!(trial.value("SELECT count(*) FROM posts"), "1");
            trial.ok(unmake);
            assert_eq!(trial.value("SELECT count(*) FROM posts"), "4");
        }
    });
    in_both_protocols(
        &schema,
        "chain = ['prefix_schema']\nmiddleware.prefix_schema.schemas = ['acme', 'public']",
        |trial| {
            trial.ok("BEGIN");
            assert_eq!(trial.value("TABLE things"), "1");
            trial.ok("INSERT INTO making DEFAULT VALUES");
            assert_eq!(trial.value("TABLE fresh"), "9");
            trial.ok("SELECT make_indirectly()");
            assert_eq!(trial.value("TABLE things"), "9");
        },
    );
}

#[test]
#[cfg_attr(on_pool, ignore = "it keeps one client on each server, which a pool does not")]
fn each_server_has_its_own() {
    let clusters = [(); 2].map(|()| Cluster::start(&[], &[]));
    clusters[0].admin().ok(NOTES);
    clusters[1].admin().ok(&format!("{NOTES} {SCOPE_NOTES}"));
    let upstream =
        format!("host=127.0.0.1,127.0.0.1 port={},{} load_balance_hosts=random", clusters[0].port, clusters[1].port);
    let proxy = Proxy::start(&upstream, "postgres", &format!("{TENANT}\ntimeouts.catalog = '1d'"));
    let mut clients: Vec<_> = (0..30).map(|_| proxy.connect()).collect();
    let mut seen: Vec<_> =
        clients.iter_mut().map(|client| client.value("SELECT count(*), inet_server_port() FROM notes")).collect();
    seen.sort();
    seen.dedup();
    assert_eq!(seen, [format!("1|{}", clusters[1].port), format!("2|{}", clusters[0].port)]);
}

#[test]
fn many_partitions_and_children_over_a_slow_network() {
    let columns: String = (0..48).map(|number| format!(", c{number} int")).collect();
    let database = Database::new(&format!(
        "{BLOG}; CREATE TABLE events (id int, tenant_id int{columns}) PARTITION BY LIST (id); CREATE TABLE logs (LIKE events)"
    ));
    let mut direct = database.direct();
    for number in 0..crate::support::setting("ARELAY_PARTITIONS", 400) {
        direct.ok(&format!("CREATE TABLE events_{number} PARTITION OF events FOR VALUES IN ({number})"));
    }
    for number in 0..400 {
        direct.ok(&format!("CREATE TABLE logs_{number} () INHERITS (logs)"));
    }
    direct.ok("INSERT INTO events VALUES (7, 1, 5), (7, 2, 5); INSERT INTO logs_7 TABLE events");
    let relay = Relay::to(database.port);
    let config = "chain = ['soft_delete', 'tenant', 'mask', 'guard']\ncontext.tenant_id.default = '1'
        middleware.tenant.tables = ['events', 'logs']\nmiddleware.soft_delete.tables = ['posts']
        middleware.mask.columns = { 'events_7.c0' = '0', 'logs_7.c0' = '0' }\nmiddleware.guard.tables = ['tags']";
    let proxy = Proxy::start(&format!("postgres://127.0.0.1:{}", relay.port), &database.name, config);
    for table in ["events", "logs", "events_7"] {
        assert_eq!(proxy.connect().value(&format!("SELECT tenant_id, c0 FROM {table} WHERE id = 7")), "1|0");
    }
}

#[test]
fn words_are_read_as_the_servers_version_reads_them() {
    let schema = r#"CREATE TABLE "system_user" (tenant_id int, "system_user" text); INSERT INTO "system_user" VALUES (1, 'a'), (2, 'b');
        CREATE VIEW users WITH (security_barrier = false) AS SELECT "system_user" AS name FROM "system_user";
        CREATE FUNCTION "json_query"(int) RETURNS int LANGUAGE sql AS 'SELECT $1'"#;
    let config = r#"chain = ['expand_views', 'tenant', 'mask']
        middleware.mask.columns = { 'system_user.system_user' = "'hidden'" }"#;
    in_both_protocols(schema, config, |trial| {
        assert_eq!(trial.value("TABLE users"), "hidden");
        if trial.version() < 16 {
            assert_eq!(trial.value("SELECT System_User, json_query (tenant_id) FROM system_user"), "hidden|1");
            assert_eq!(
                trial.value("INSERT INTO system_user (system_user) VALUES ('c') RETURNING system_user"),
                "hidden"
            );
            trial.client.ok("CREATE TABLE other (); DELETE FROM system_user");
            assert_eq!(trial.stored(r#"TABLE "system_user""#), "2|b");
        } else {
            trial.as_directly("SELECT system_user");
        }
    });
}

#[test]
fn names_are_folded_and_cut_as_the_servers_encoding_does_it() {
    let cluster = Cluster::with_locale("ru_RU", "CP1251");
    let long = "я".repeat(43);
    for (locale, capital) in [("ru_RU.CP1251", "hidden"), ("C", "42703")] {
        let database = cluster.create(&format!("template0 ENCODING 'WIN1251' LOCALE '{locale}'"));
        let proxy = database.proxy("chain = ['mask']\nmiddleware.mask.columns = { 'люди.почта' = \"'hidden'\" }");
        let utf8 = [("user", "postgres"), ("database", &database.name), ("client_encoding", "UTF8")];
        Wire::open(database.port, &utf8).ok(&format!("CREATE TABLE люди (почта text, {long} int)"));
        let mut client = proxy.connect_with(&utf8[2..]);
        let reply = client.query("INSERT INTO люди VALUES ('real') RETURNING Почта");
        assert_eq!(reply.rows().concat() + &reply.code(), capital);
        assert_eq!(client.code(&format!("SELECT {long}, почта FROM люди")), "0A000");
    }
}

#[test]
fn the_proxy_takes_no_snapshot_before_the_client() {
    let schema = format!("{BLOG}; CREATE SCHEMA acme; CREATE TABLE acme.things (id int); CREATE TABLE things ()");
    for options in ["context = 'schema'\nschemas = ['public']", "schemas = ['acme']"] {
        let config = format!(
            "chain = ['prefix_schema', 'soft_delete', 'tenant', 'mask', 'guard']\ncontext.schema.default = 'acme'
            middleware.mask.columns = {{ 'authors.email' = 'NULL' }}\nmiddleware.tenant.through = true
            middleware.guard.tables = ['authors']\n[middleware.prefix_schema]\n{options}"
        );
        in_both_protocols(&schema, &config, |trial| {
            trial.ok("BEGIN");
            let shown = trial.ok("SHOW arelay.tenant_id");
            assert_eq!((shown.columns(), shown.rows()), (vec!["arelay.tenant_id".to_owned()], vec!["1".to_owned()]));
            for sql in
                ["LOCK things IN ACCESS SHARE MODE", "SET LOCAL work_mem = '5MB'", "LOCK tags, posts", "NOTIFY a"]
            {
                trial.ok(sql);
            }
            trial.ok("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ");
            let locked = "SELECT relation::regclass::text FROM pg_locks WHERE relation::regclass::text LIKE '%things'
                AND database = (SELECT oid FROM pg_database WHERE datname = current_database())";
            assert_eq!(trial.stored(locked), "acme.things");
            trial.database.run("INSERT INTO acme.things VALUES (1)");
            assert_eq!(trial.value("SELECT count(*) FROM things"), "1");
            trial.ok("SET LOCAL arelay.chain = 'except(prefix_schema)'");
            assert_eq!(trial.value("SHOW search_path"), "\"$user\", public");
        });
    }
}

#[test]
fn a_statement_prepared_in_sql_keeps_its_result_type() {
    let database =
        Database::new("CREATE TABLE sums (tenant_id int, total int4); INSERT INTO sums VALUES (1, 1), (2, 2)");
    let proxy = database.proxy(TENANT);
    let mut client = proxy.connect();
    // A pooler keeps nothing beyond a transaction.
    client.ok(if cfg!(behind_pgbouncer) { "BEGIN" } else { "" });
    client.ok("PREPARE p AS SELECT total FROM sums");
    client.exchange(&[parse("s", "EXECUTE p"), describe('S', "s"), sync()].concat());
    assert_eq!(client.prepared("s", &[]).rows(), ["1"]);
    client.ok("ALTER TABLE sums ALTER total TYPE float4; SET arelay.tenant_id = 2");
    assert_eq!(client.prepared("s", &[]).code(), "0A000");
}

#[test]
fn a_missing_right_is_said_to_be_the_proxys() {
    let database =
        Database::new(&format!("{BLOG}; GRANT SELECT ON posts TO app; REVOKE SELECT ON pg_proc FROM public"));
    let proxy = database.proxy(TENANT);
    let reply = proxy.connect_with(&[("user", "app")]).query("TABLE posts");
    assert_eq!(reply.code(), "42501");
    assert!(reply.field('M').starts_with("arelay cannot read the catalog") && reply.mentions("pg_proc"), "{reply:?}");
}

#[test]
fn keys_that_are_not_enforced_relate_tables() {
    let key = if server().version() >= 18 { "NOT ENFORCED" } else { "" };
    let schema = format!(
        "CREATE TABLE posts (id int PRIMARY KEY); CREATE TABLE tags (id int PRIMARY KEY);
        CREATE TABLE taggings (post_id int REFERENCES posts {key}, tag_id int REFERENCES tags {key});
        INSERT INTO posts VALUES (1); INSERT INTO tags VALUES (2), (3); INSERT INTO taggings VALUES (1, 2)"
    );
    in_both_protocols(&schema, "chain = ['associations']", |trial| {
        assert_eq!(trial.value("SELECT tags.id FROM posts JOIN tags ON arelay.related(posts, tags)"), "2");
    });
}
