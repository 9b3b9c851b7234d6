//! `audit`.

use super::place::{Place, advised, findings, status};
use crate::support::arelay;

pub const SCHEMA: &str = "
    CREATE TABLE organizations (id int PRIMARY KEY, owner_id int);
    CREATE TABLE users (id int PRIMARY KEY, organization_id int REFERENCES organizations, email text UNIQUE, deleted_at timestamptz);
    ALTER TABLE organizations ADD FOREIGN KEY (owner_id) REFERENCES users;
    CREATE TABLE posts (id int PRIMARY KEY, organization_id int NOT NULL REFERENCES organizations, is_deleted bool NOT NULL DEFAULT false);
    CREATE TABLE likes (id int PRIMARY KEY, post_id int NOT NULL REFERENCES posts);
    CREATE SCHEMA extra; CREATE TABLE extra.\"It's ${odd}\n\" (like_id int NOT NULL REFERENCES likes);
    CREATE TABLE countries (code text);
    CREATE VIEW both_kinds AS SELECT p.id, p.organization_id, u.email FROM posts p JOIN users u USING (id);
    CREATE VIEW ids AS SELECT id FROM posts;
    CREATE FUNCTION count_posts() RETURNS bigint LANGUAGE sql AS 'SELECT count(*) FROM posts';
    CREATE FUNCTION touch() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN EXECUTE 'UPDATE Users SET email = email'; RETURN NEW; END$$;
    CREATE TRIGGER touching AFTER INSERT ON countries EXECUTE FUNCTION touch();
    CREATE FUNCTION harmless() RETURNS int LANGUAGE sql AS 'SELECT 1 -- posts'";

#[test]
fn audit_names_each_way_around_until_it_is_closed() {
    let place = Place::new(SCHEMA);
    let tenant = "middleware.tenant.column = 'organization_id'";
    let (code, leaks, report) = place.audit(&format!("chain = ['soft_delete', 'tenant']\n{tenant}"));
    assert_eq!(code, Some(1));
    assert_eq!(leaks, ["extra.\"It's ${odd}\n\"", "both_kinds", "likes", "organizations", "count_posts()", "touch()"]);
    assert_eq!(
        ["posts", "likes", "ids"].map(|name| status(&report, name)),
        ["covered organization_id", "open ", "refused reads posts"]
    );

    let (_, text, _) = place.run(&["audit"]);
    for advice in [
        "users_email_key lacks the tenant",
        "users_email_key counts deleted rows",
        "do not follow",
        "no index starts with",
        r"odd}\n",
    ] {
        assert!(text.contains(advice), "{advice}\n{text}");
    }
    for sql in findings(&report).filter_map(advised) {
        place.database.direct().ok(sql);
    }

    let (code, leaks, report) = place.audit(&format!(
        "chain = ['expand_views', 'soft_delete', 'tenant', 'guard']\n{tenant}\nmiddleware.tenant.through = true
        middleware.tenant.shared = ['users']\nmiddleware.tenant.skip = ['organizations']\nmiddleware.tenant.allow = ['touch']
        middleware.guard.functions = ['count_posts']\n[[rule]]\nuser = 'postgres'\nnone = true"
    ));
    assert_eq!((code, leaks), (Some(0), Vec::new()));
    let statuses = ["users", "likes", "ids", "organizations"].map(|name| status(&report, name));
    assert_eq!(statuses, ["shared organization_id", "covered post_id -> posts", "covered expanded", "open skip"]);
    assert!(!report.to_string().contains("no index starts with organization_id"));
}

#[test]
fn audit_fails_for_a_policy_that_enforces_nothing() {
    let place = Place::new("CREATE TABLE posts (tenant_id int)");
    assert_eq!(place.audit("chain = ['tenant']").0, Some(0));
    for option in ["shadow = true", "column = 'tennant_id'"] {
        let (code, leaks, _) = place.audit(&format!("chain = ['tenant']\n[middleware.tenant]\n{option}"));
        assert!(code == Some(1) && leaks[0].starts_with("arelay.toml:"), "{leaks:?}");
    }
    assert!(!arelay().arg("audit").current_dir(&place.folder).output().unwrap().status.success());
}

const TENANT: &str = "chain = ['tenant']\n[middleware.tenant]\n";

const POSTS: &str = "CREATE TABLE tenants (id int PRIMARY KEY); INSERT INTO tenants VALUES (1), (2);
    CREATE TABLE posts (id int PRIMARY KEY, tenant_id int NOT NULL REFERENCES tenants ON DELETE CASCADE); INSERT INTO posts VALUES (1, 1), (2, 2)";

#[test]
fn the_tenants_table_and_what_looks_owned_are_leaks() {
    let place = Place::new(&format!(
        r#"{POSTS}; CREATE TABLE "Post" (id int PRIMARY KEY, tenant_id int); CREATE TABLE "Reply" ("postId" int);
        CREATE TABLE notes (ref int); CREATE TABLE plans (id int PRIMARY KEY, name text, price int); CREATE TABLE logs (n int)"#
    ));
    assert_eq!(place.audit(TENANT).1, ["\"Reply\"", "tenants"]);
    assert_eq!(place.audit(&format!("{TENANT}skip = ['tenants', '\"Reply\"']")).1, ["tenants"]);
    let rooted = format!("{TENANT}root = 'tenants'\nskip = ['logs']\n");
    assert_eq!(place.audit(&rooted).1, ["\"Reply\"", "notes"]);
    let linked = rooted + r#"through = ['"Reply"."postId" -> "Post".id', 'notes.ref -> posts.id']"#;
    assert_eq!(place.audit(&linked).0, Some(0));
    assert!(place.run(&["audit"]).1.starts_with("5 of 7 tables scoped, 1 global by your choice, 1 undecided\n"));
    assert_eq!(place.proxy().tenant("1").ok("DELETE FROM tenants WHERE id = 2").tags(), ["DELETE 0"]);
    let graph = place.run(&["audit", "--format", "dot"]).1;
    for line in
        [r#""posts" -> "tenants" [label = "tenant_id"]"#, r#""\"Reply\"" -> "\"Post\"""#, r#""plans" [color = red"#]
    {
        assert!(graph.starts_with("digraph") && graph.contains(line), "{graph}");
    }
    assert_eq!(place.audit(&format!("{linked}\nunlisted = 'refuse'")).1, ["plans"]);
}

#[test]
fn two_blocks_share_the_tables() {
    let place = Place::new(
        "CREATE TABLE a (id int PRIMARY KEY, tenant_id int); CREATE TABLE b (a_id int REFERENCES a, tenantid int); CREATE TABLE c (name text)",
    );
    let config = "chain = ['tenant', 'other']\nmiddleware.other = { type = 'tenant', column = 'tenantid' }";
    assert_eq!(place.audit(config).0, Some(0));
    assert_eq!(place.audit(&format!("{config}\nmiddleware.tenant.unlisted = 'refuse'")).1, ["c"]);
    assert_eq!(["TABLE b", "TABLE c"].map(|sql| place.proxy().tenant("1").code(sql)), ["", "42501"]);
}

#[test]
fn data_counts_the_rows_that_the_model_does_not_fit() {
    let place = Place::new(&format!(
        "{POSTS}; CREATE TABLE events (tenant_id int); INSERT INTO events VALUES (1), (9), (NULL);
        CREATE TABLE pairs (one int NOT NULL REFERENCES posts, other int NOT NULL REFERENCES posts); INSERT INTO pairs VALUES (1, 1), (1, 2);
        CREATE TABLE pins (tenant_id int NOT NULL REFERENCES tenants, post_id int REFERENCES posts); INSERT INTO pins VALUES (1, 1), (1, 2), (2, NULL);
        CREATE TABLE notes (post int); INSERT INTO notes VALUES (1), (7), (NULL)"
    ));
    let config = format!("{TENANT}root = 'tenants'\nthrough = ['notes.post -> posts.id']");
    assert_eq!(place.audit(&config).0, Some(0));
    let (code, subjects, report) = place.audit_with(&config, &["--data"]);
    assert_eq!((code, subjects.join(" ").as_str()), (Some(1), "events notes pairs pairs pins"));
    let proxy = place.proxy();
    for finding in findings(&report).filter(|finding| finding["leaks"] == true) {
        let (listed, problem) =
            (place.database.run(advised(finding).unwrap()).rows().len(), finding["problem"].as_str().unwrap());
        assert!(listed > 0 && problem.contains(&format!(" {listed} row")), "{finding}");
        let all = format!("TABLE {}", finding["subject"].as_str().unwrap());
        let seen = proxy.tenant("1").rows(&all).len() + proxy.tenant("2").rows(&all).len();
        assert!(
            !problem.starts_with("no tenant") || seen + listed == place.database.run(&all).rows().len(),
            "{finding}"
        );
    }
    place.database.run("CREATE TABLE slow AS SELECT 1 AS tenant_id FROM generate_series(1, 200000)");
    let (_, _, report) = place.audit_with(&config, &["--data", "--data-timeout", "1ms"]);
    assert!(
        findings(&report).any(|finding| finding["subject"] == "slow" && finding.to_string().contains("not checked"))
    );
}

/// Each is a table with a unique key, two values that it must go on taking for equal, and two that it takes as different.
#[test]
fn advice_keeps_what_the_old_key_held() {
    let tables = [
        ("code text UNIQUE, active bool", "", "('a', true), ('a', false)", "('a', true), ('b', true)"),
        (
            "code text, active bool",
            "CREATE UNIQUE INDEX ON @ (code) WHERE active",
            "('a', true), ('a', true)",
            "('a', false), ('a', false)",
        ),
        (
            "code text, active bool",
            "CREATE UNIQUE INDEX ON @ (lower(code) DESC) INCLUDE (active) WHERE active OR code > 'm'",
            "('x', true), ('X', true)",
            "('a', false), ('a', false)",
        ),
        (
            "code text, active bool",
            "CREATE UNIQUE INDEX ON @ (code bpchar_pattern_ops)",
            "('a', true), ('a ', true)",
            "('a', true), ('b', true)",
        ),
        ("code text UNIQUE DEFERRABLE, active bool", "", "('a', true), ('a', true)", "('a', true), ('b', true)"),
        (
            "code text UNIQUE, active bool",
            "CREATE TABLE uses (code text REFERENCES @ (code))",
            "('a', true), ('a', true)",
            "('a', true), ('b', true)",
        ),
    ];
    let create = |(place, (columns, more, ..)): (usize, &(&str, &str, &str, &str))| {
        format!("CREATE TABLE @ ({columns}, tenant_id int, deleted_at timestamptz); {more};")
            .replace('@', &format!("t{place}"))
    };
    let place = Place::new(&tables.iter().enumerate().map(create).collect::<String>());
    let config = "chain = ['soft_delete', 'tenant']\nmiddleware.tenant.shared = ['t0', 't1', 't2', 't3']";
    let mut direct = place.database.direct();
    for sql in findings(&place.audit(config).2).filter_map(advised) {
        direct.ok(sql);
    }
    let left = place.audit(config).2;
    assert!(findings(&left).all(|finding| advised(finding).is_none()), "{left:#}");
    let mut insert = |table: usize, rows: &str, rest: &str| {
        let code = direct.code(&format!(
            "BEGIN; INSERT INTO t{table} SELECT *, {rest} FROM (VALUES {rows}) v; SET CONSTRAINTS ALL IMMEDIATE"
        ));
        direct.ok("ROLLBACK");
        code
    };
    for (table, (_, _, equal, different)) in tables.iter().enumerate() {
        for tenant in ["1", "NULL"] {
            assert_eq!(
                [insert(table, equal, tenant), insert(table, different, tenant)],
                ["23505", ""],
                "t{table} for {tenant}"
            );
        }
        let expected = if table < 4 { "" } else { "23505" };
        assert_eq!(
            [insert(table, equal, "row_number() OVER ()"), insert(table, equal, "1, now()")],
            [expected; 2],
            "t{table}"
        );
    }
    // The application's upsert still finds its key.
    let proxy = place.proxy();
    for (tenant, action) in [("1", "NOTHING"), ("2", "NOTHING"), ("1", "NOTHING"), ("2", "UPDATE SET active = false")] {
        proxy.tenant(tenant).ok(&format!("INSERT INTO t0 VALUES ('a', true) ON CONFLICT (code) DO {action}"));
    }
    assert_eq!(direct.value("SELECT tenant_id, active FROM t0 ORDER BY 1"), "1|t,2|f");
}

#[test]
fn soft_deletes_that_cannot_work_are_found_and_mended() {
    let place = Place::new(
        "CREATE TABLE people (id int PRIMARY KEY, deleted_at timestamptz); CREATE TABLE passes (person int REFERENCES people ON DELETE CASCADE);
        CREATE TABLE clubs (id int PRIMARY KEY); INSERT INTO people VALUES (1); INSERT INTO clubs VALUES (1); INSERT INTO passes VALUES (1);
        CREATE TABLE members (club int REFERENCES clubs, person int REFERENCES people, deleted_at timestamptz, PRIMARY KEY (club, person))",
    );
    let report = place.audit("chain = ['soft_delete']\nmiddleware.soft_delete.foreign_keys = 'follow'").2;
    assert_eq!(
        findings(&report).map(|finding| &finding["subject"]).collect::<Vec<_>>(),
        ["clubs", "members", "passes"]
    );
    for finding in findings(&report) {
        place.database.direct().ok(advised(finding).unwrap());
    }
    let (proxy, join) = (place.proxy(), "INSERT INTO members VALUES (1, 1)");
    let mut client = proxy.connect();
    client.ok(&format!("{join}; DELETE FROM members; {join}"));
    assert_eq!(client.code(join), "23505");
    assert_eq!(client.value("DELETE FROM members; DELETE FROM clubs; DELETE FROM people; TABLE passes"), "");
}

#[test]
fn a_cache_index_that_can_never_hit_is_named() {
    let place =
        Place::new(&format!("{POSTS}; CREATE TABLE likes (id int PRIMARY KEY, post_id int NOT NULL REFERENCES posts)"));
    let config = "chain = ['tenant', 'cache']\nmiddleware.tenant.root = 'tenants'
        middleware.cache.index = [{ table = 'posts' }, { table = 'likes', columns = ['post_id'] }]";
    let report = place.audit(config).2;
    let idle: Vec<_> =
        findings(&report).filter(|finding| finding["policy"] == "cache").map(|finding| &finding["subject"]).collect();
    assert_eq!(idle, ["likes"]);
    let proxy = place.proxy();
    for (sql, hits) in [("SELECT * FROM likes WHERE post_id = 1;", 0), ("SELECT * FROM posts WHERE id = 1;", 2)] {
        proxy.tenant("1").ok(&sql.repeat(3));
        assert_eq!(proxy.metric("arelay_cache_hits_total"), hits);
    }
}
