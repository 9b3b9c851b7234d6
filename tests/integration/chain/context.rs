//! Chains and contexts, from all their sources.

use crate::support::wire::*;
use crate::support::{BLOG, Database};

const POSTS: &str = "SELECT count(*) FROM posts";
/// Each with the number of its posts.
const TENANTS: [(&str, &str); 4] = [("1", "3"), ("2", "1"), ("3", "0"), ("1", "3")];
const CHAIN: &str = "chain = ['soft_delete', 'tenant']\nmiddleware.short = { type = 'limit', max = 2 }\n";

#[test]
fn operators_from_a_client() {
    let database = Database::new(BLOG);
    let proxy = database.proxy(CHAIN);
    let mut client = proxy.tenant("1");
    for (expression, chain) in [
        ("except(soft_delete, log).append(log)", "tenant, log"),
        ("none", "tenant"),
        ("only(short)", "tenant, short"),
        ("apply(log, soft_delete)", "log, soft_delete, tenant"),
        ("prepend(log).append(short)", "log, soft_delete, tenant, short"),
        ("insert_before(short, tenant).insert_after(log, short)", "soft_delete, short, log, tenant"),
        ("append(soft_delete)", "tenant, soft_delete"),
        ("", "soft_delete, tenant"),
    ] {
        assert_eq!(client.value(&format!("SET arelay.chain = '{expression}'; SHOW arelay.chain")), chain);
    }
    for (expression, code) in [
        ("except(tenant)", "42501"),
        ("prepend(tenant)", "42501"),
        ("append(lgo)", "22023"),
        ("insert_after(log, short)", "22023"),
        ("except(", "22023"),
        ("append(associations)", "22023"),
    ] {
        assert_eq!(client.code(&format!("SET arelay.chain = '{expression}'")), code, "{expression}");
    }
    assert_eq!(client.value(&format!("{POSTS} /*arelay.chain='except(soft_delete)'*/")), "4");
    assert_eq!(client.value(&format!("BEGIN; SET LOCAL arelay.chain = 'none'; {POSTS}; COMMIT; {POSTS}")), "4,3");
    assert_eq!(
        proxy.connect_with(&[("options", "-c arelay.chain=append(log)")]).value("SHOW arelay.chain"),
        "soft_delete, tenant, log"
    );
    assert_eq!(proxy.try_connect(&[("options", "-c arelay.chain=except(tenant)")]).err().unwrap().code(), "42501");
}

#[test]
fn rules_apply_top_to_bottom() {
    let database = Database::new(&format!("{BLOG}; GRANT SELECT ON posts TO app"));
    let proxy = database.proxy(&format!(
        "{CHAIN}
        [[rule]]
        user = ['app']
        except = ['soft_delete']
        insert_after = {{ tenant = ['short'] }}
        context = {{ tenant_id = '2' }}
        [[rule]]
        application_name = 'report'
        only = ['log']
        context = {{ tenant_id = '1' }}
        [[rule]]
        user = 'postgres'
        application_name = 'migrate'
        none = true"
    ));
    let mut app = proxy.connect_with(&[("user", "app")]);
    assert_eq!(app.value(&format!("SHOW arelay.chain; {POSTS}")), "tenant, short,2");
    for sql in [
        "SET arelay.tenant_id = 1",
        "SELECT set_config('arelay.tenant_id', '1', true)",
        "SET arelay.database = 'other'",
        "SELECT set_config('arelay.tenant_id', 1::text || '', true)",
    ] {
        assert_eq!(app.code(sql), "42501", "{sql}");
    }
    assert_eq!(app.value(&format!("RESET ALL; SET arelay.tenant_id = 2; {POSTS}")), "2");
    assert_eq!(
        proxy
            .connect_with(&[("user", "app"), ("application_name", "report")])
            .value("SHOW arelay.chain; SHOW arelay.tenant_id"),
        "tenant, log,2"
    );
    assert_eq!(proxy.connect_with(&[("application_name", "migrate")]).value(POSTS), "6");
}

#[test]
fn sources_from_weakest_to_strongest() {
    let database = Database::new(BLOG);
    let proxy = database
        .proxy("chain = ['tenant']\ncontext.tenant_id = { default = '9', setting = 'app.tenant', comment = true }");
    assert_eq!(proxy.connect().value(POSTS), "0");
    let mut client = proxy.tenant("2");
    assert_eq!(
        client.value(&format!(
            "{POSTS}; SET app.tenant = 1; {POSTS}; {POSTS} /*tenant_id='2'*/; RESET app.tenant; {POSTS}"
        )),
        "2,4,2,2"
    );
    assert_eq!(client.extended("SELECT set_config('app.tenant', $1, false)", &["1"]).rows(), ["1"]);
    assert_eq!(client.value(POSTS), "4");
    client.ok("DISCARD ALL");
    assert_eq!(client.value(&format!("SHOW \"arelay.user\"; {POSTS}")), "postgres,2");
    assert_eq!(client.code("SELECT 1 /*arelay.other='1'*/"), "42501");
    assert_eq!(client.code("SHOW arelay.never_set"), "42704");
}

#[test]
fn a_value_enters_sql_as_a_value() {
    let database =
        Database::new(r"CREATE TABLE notes (tenant_id text); INSERT INTO notes VALUES ('a'), ($$x' OR '1'='1\$$)");
    let proxy = database.proxy("chain = ['tenant']");
    let mut client = proxy.connect();
    client.ok(r"SET arelay.tenant_id = $$x' OR '1'='1\$$");
    for strings in ["on", "off"] {
        client.ok(&format!("SET standard_conforming_strings = {strings}"));
        assert_eq!(
            [false, true].map(|extended| client.either(extended, "SELECT count(*) FROM notes").rows().concat()),
            ["1", "1"]
        );
    }
}

#[test]
fn a_pipeline_never_runs_with_a_context_that_was_rolled_back() {
    let database = Database::new(BLOG);
    let proxy = database.proxy("chain = ['tenant']");
    let mut client = proxy.tenant("1");
    client.ok(POSTS);
    client.send(
        &[
            run("SET arelay.tenant_id = 2", &[]),
            run(POSTS, &[]),
            run("SELECT pg_sleep(0.1), 1 / (random() * 0)", &[]),
            sync(),
            run(POSTS, &[]),
            sync(),
        ]
        .concat(),
    );
    assert_eq!([client.until(b"Z").rows(), client.until(b"Z").rows()], [["2"], ["4"]]);
    assert_eq!(
        client.value(&format!("BEGIN; SAVEPOINT a; SET arelay.tenant_id = 2; {POSTS}; ROLLBACK TO a; {POSTS}; COMMIT")),
        "2,4"
    );
}

#[test]
fn a_change_that_cannot_be_followed_is_refused() {
    let database = Database::new(BLOG);
    let proxy = database.proxy("chain = ['tenant']");
    let mut client = proxy.tenant("1");
    assert_eq!(
        client.value(&format!(
            "SELECT set_config('arelay.tenant_id', (id + 1)::text, false) FROM tags WHERE id = 1; {POSTS}"
        )),
        "2,2"
    );
    assert_eq!(client.code("SELECT 1 WHERE set_config('arelay.tenant_id', '1', false) = ''"), "0A000");
    assert_eq!(client.code("SELECT set_config('arelay.' || 'tenant_id', '1', false)"), "0A000");
}

#[test]
fn a_prepared_statement_runs_with_what_is_in_force() {
    let database = Database::new(BLOG);
    let proxy = database.proxy(CHAIN);
    let mut client = proxy.connect();
    let described =
        client.exchange(&[parse("s", "SELECT count(*) FROM posts WHERE id > $1"), describe('S', "s"), sync()].concat());
    assert_eq!(described.bodies(b't').next().unwrap(), [0, 1, 0, 0, 0, 20]);
    assert_eq!(client.prepared("s", &["0"]).code(), "42501");
    let prepared_at = "SELECT max(prepare_time) FROM pg_prepared_statements WHERE statement LIKE '%posts%'";
    client.ok("BEGIN; SET arelay.tenant_id = 4");
    client.prepared("s", &["0"]);
    let first = client.value(prepared_at);
    for (tenant, count) in TENANTS {
        client.ok(&format!("SET arelay.tenant_id = {tenant}"));
        assert_eq!(client.prepared("s", &["0"]).rows(), [count]);
    }
    assert!(first != "NULL" && client.value(prepared_at) == first, "a switch of tenant takes no new Parse");
    client.ok("COMMIT");
    // No value of the client's can reach the parameter that holds the tenant.
    assert_eq!(client.prepared("s", &["0", "2"]).code(), "08P01");
    client.ok("SET arelay.chain = 'except(soft_delete)'");
    assert_eq!(client.prepared("s", &["0"]).rows(), ["4"]);
}

#[test]
#[cfg_attr(behind_pgbouncer, ignore = "PgBouncer does not keep what SQL's PREPARE makes")]
fn prepare_and_execute_in_sql() {
    let database = Database::new(BLOG);
    let proxy = database.proxy(CHAIN);
    let mut client = proxy.connect();
    client.exchange(&[parse("s", "SELECT count(*) FROM posts WHERE id > $1"), sync()].concat());
    client.ok("PREPARE q(int) AS SELECT count(*) FROM posts WHERE id > $1");
    assert_eq!(client.code("EXECUTE q(0)"), "42501");
    for (tenant, count) in TENANTS {
        client.ok(&format!("SET arelay.tenant_id = {tenant}"));
        assert_eq!([client.rows("EXECUTE q(0)"), client.prepared("q", &["0"]).rows()], [[count]; 2]);
    }
    assert_eq!(client.code("EXECUTE s(0, 2)"), "42601");
    assert_eq!(client.value("EXECUTE s(0)"), "3");
    client.ok("SET arelay.chain = 'except(soft_delete)'");
    assert_eq!([client.prepared("s", &["0"]).rows(), client.extended("EXECUTE q(0)", &[]).rows()], [["4"]; 2]);
}

#[test]
fn the_log_shows_what_happened_and_no_secrets() {
    let database = Database::new(BLOG);
    let proxy = database.proxy("chain = ['default_order', 'log']\nmiddleware.default_order.by = 'id DESC'");
    assert_eq!(proxy.tenant("1").rows(r#"SELECT "posts".id FROM "posts" WHERE title <> 'private'"#)[0], "6");
    let log = proxy.log();
    assert!(
        log.contains(r#"original_sql=`SELECT "posts".id FROM "posts" WHERE title <> ?`"#)
            && log.contains("ORDER BY posts.id DESC"),
        "{log}"
    );
    assert!(
        log.contains(r#"user="postgres""#)
            && log.contains(r#"tenant_id="1""#)
            && log.contains("rows=6")
            && !log.contains("private")
    );

    let proxy = database.proxy("chain = ['guard', 'log']\nmiddleware.log = { format = 'json', literals = true }");
    let mut client = proxy.connect();
    client.extended("SELECT $1::text, 'a\nb'", &["shown"]);
    client.query("ALTER ROLE nobody_here PASSWORD 'hunter2'");
    client.query("DELETE FROM posts");
    let lines: Vec<serde_json::Value> =
        proxy.log().lines().filter_map(|line| serde_json::from_str(line).ok()).collect();
    assert_eq!((&lines[0]["parameters"][0], &lines[0]["rows"]), (&"shown".into(), &1.into()));
    assert_eq!((&lines[1]["error"]["code"], &lines[2]["error"]["code"]), (&"42704".into(), &"42501".into()));
    assert!(!proxy.log().contains("hunter2"));
    client
        .exchange(&[parse("", "SELECT id AS only_one FROM posts"), bind("", "", &[]), execute("", 1), sync()].concat());
    assert_eq!(proxy.log().matches("only_one").count(), 1);

    let proxy = database.proxy("chain = ['log']\nmiddleware.log.slow_ms = 3600000");
    proxy.connect().ok("SELECT 1");
    assert!(!proxy.log().contains("SELECT"));
}

#[test]
#[cfg_attr(behind_pgbouncer, ignore = "PgBouncer refuses settings in the connection string")]
fn a_rules_settings_are_a_sessions_defaults() {
    let database = Database::new(BLOG);
    let rules = "[[rule]]\nsettings = { work_mem = '5MB', app.key = 'a b\\c' }
        [[rule]]\napplication_name = 'reports'\nsettings = { work_mem = '6MB', statement_timeout = 5000 }";
    for pool in ["", "[pool]\nmode = 'transaction'\nsize = 1\n"] {
        let proxy = database.proxy(&format!("{pool}{rules}"));
        let shown =
            "SELECT current_setting('work_mem'), current_setting('statement_timeout'), current_setting('app.key')";
        let mut reports = proxy.connect_with(&[("options", "-c application_name=reports")]);
        let mut own = proxy.connect_with(&[("application_name", "reports"), ("options", "-c work_mem=7MB")]);
        assert_eq!(proxy.connect().value(shown), r"5MB|0|a b\c");
        assert_eq!([reports.value(shown), own.value(shown)], [r"6MB|5s|a b\c", r"7MB|5s|a b\c"]);
        for reset in ["RESET statement_timeout", "RESET ALL", "DISCARD ALL", "SET statement_timeout TO DEFAULT"] {
            reports.ok("SET statement_timeout = '9s'");
            assert_eq!([reports.value(shown), proxy.connect().value(shown)], [r"6MB|9s|a b\c", r"5MB|0|a b\c"]);
            reports.ok(reset);
            assert_eq!(reports.value(shown), r"6MB|5s|a b\c", "{reset}");
        }
        let wrong = database.proxy(&format!("{pool}[[rule]]\nsettings = {{ work_mem = 'much' }}"));
        assert!(wrong.try_connect(&[]).err().unwrap().field('M').contains("work_mem"));
    }
}
