//! The options for real schemas, where the generated tests do not reach.

use crate::support::wire::{message, query};
use crate::support::{BLOG, Database, eventually, in_both_protocols};

const FOLLOW: &str = "chain = ['soft_delete', 'tenant']\nmiddleware.soft_delete.foreign_keys = 'follow'";

fn family(action: &str) -> String {
    format!(
        "CREATE TABLE users (id int PRIMARY KEY);
        CREATE TABLE posts (id int PRIMARY KEY, tenant_id int, user_id int REFERENCES users ON DELETE CASCADE, deleted_at timestamptz);
        CREATE TABLE comments (id int PRIMARY KEY, post_id int REFERENCES posts {action},
            parent_id int REFERENCES comments ON DELETE CASCADE, deleted_at timestamptz);
        CREATE TABLE likes (post_id int REFERENCES posts ON DELETE CASCADE);
        INSERT INTO users VALUES (1), (2); INSERT INTO posts VALUES (1, 1, 1), (2, 1, 1), (3, 2, 1); INSERT INTO likes VALUES (1);
        INSERT INTO comments VALUES (1, 1, 2, NULL), (2, NULL, 1, NULL), (3, 1, NULL, '2020-01-01'), (4, 2, NULL, NULL), (5, 3, NULL, NULL)"
    )
}

#[test]
fn one_delete_has_one_stamp_and_can_be_undone() {
    let config = format!("{FOLLOW}\nmiddleware.soft_delete.deleted = \"now() + id * interval '1 day'\"");
    in_both_protocols(&family("ON DELETE CASCADE"), &config, |trial| {
        assert_eq!(trial.bound("DELETE FROM posts WHERE id > $1", &[Some("0")]).tags(), ["DELETE 2"]);
        let stamped = "SELECT p.id, c.id FROM posts p JOIN comments c USING (deleted_at) ORDER BY 2";
        assert_eq!(trial.stored(stamped), "1|1,1|2,2|4");
        assert_eq!(trial.stored("SELECT id FROM comments WHERE deleted_at IS NULL"), "5");
        assert_eq!(trial.stored("SELECT count(*) FROM likes"), "1");
    });
}

#[test]
fn a_cascade_destroys_no_row_that_has_the_mark() {
    in_both_protocols(&family("ON DELETE CASCADE"), FOLLOW, |trial| {
        trial.fails("DELETE FROM users", "42501");
        trial.fails("WITH gone AS (DELETE FROM users) SELECT 1", "42501");
        trial.fails("TRUNCATE users CASCADE", "42501");
        assert_eq!(trial.tag("DELETE FROM users WHERE id = 2"), "DELETE 1");
        assert_eq!(trial.stored("SELECT count(*) FROM posts"), "3");
    });
}

#[test]
fn a_deferred_key_is_checked_at_the_commit() {
    in_both_protocols(&family("DEFERRABLE INITIALLY DEFERRED"), FOLLOW, |trial| {
        let live = "SELECT count(*) FROM posts WHERE deleted_at IS NULL";
        assert!(trial.fails("DELETE FROM posts WHERE id = 2", "23503").contains("comments_post_id_fkey"));
        for sql in ["BEGIN", "SET arelay.tenant_id = 2", "DELETE FROM posts"] {
            trial.ok(sql);
        }
        let reply = trial.run("COMMIT");
        assert_eq!((reply.code().as_str(), reply.bodies(b'Z').next()), ("23503", Some(&b"I"[..])));
        assert_eq!((trial.stored(live), trial.value("SELECT count(*) FROM posts")), ("3".to_owned(), "2".to_owned()));

        let steps = [
            "BEGIN",
            "SAVEPOINT s",
            "DELETE FROM posts WHERE id = 1",
            "ROLLBACK TO s",
            "DELETE FROM posts WHERE id = 2",
        ];
        for sql in steps.into_iter().chain(["DELETE FROM comments WHERE id = 4", "COMMIT"]) {
            trial.ok(sql);
        }
        assert_eq!(trial.stored(live), "2");
        let tags = trial.client.ok("DELETE FROM posts WHERE id = 1; DELETE FROM comments WHERE id = 1").tags();
        assert_eq!((tags.join(","), trial.stored(live)), ("DELETE 1,DELETE 1".to_owned(), "1".to_owned()));
    });
}

#[test]
fn a_key_that_counts_deleted_rows_gets_a_hint() {
    let schema = "CREATE TABLE users (email text UNIQUE, name text, deleted_at date); INSERT INTO users VALUES ('a', 'x', now()), ('b', 'y', NULL);
        CREATE UNIQUE INDEX ON users (name) WHERE deleted_at IS NULL";
    in_both_protocols(schema, "chain = ['soft_delete']", |trial| {
        assert!(trial.run("INSERT INTO users VALUES ('a')").field('H').contains("a deleted one"));
        let reply = trial.run("INSERT INTO users VALUES ('c', 'y')");
        assert_eq!((reply.code(), reply.field('H')), ("23505".to_owned(), String::new()));
    });
}

#[test]
fn through_uses_the_keys_index() {
    let schema = "CREATE TABLE posts (id int PRIMARY KEY, tenant_id int, deleted_at date); CREATE TABLE likes (post_id int NOT NULL REFERENCES posts);
        INSERT INTO posts SELECT n, n / 3 FROM generate_series(1, 5000) n; INSERT INTO likes SELECT id FROM posts, generate_series(1, 3);
        CREATE INDEX ON posts (tenant_id); CREATE INDEX ON likes (post_id); CREATE VIEW liked AS TABLE likes; ANALYZE";
    in_both_protocols(schema, &format!("{FOLLOW}\nmiddleware.tenant.through = ['likes']"), |trial| {
        for sql in [
            "SELECT * FROM likes",
            "DELETE FROM likes",
            "INSERT INTO likes VALUES (3)",
            "UPDATE likes SET post_id = post_id + 1 WHERE post_id = 3",
        ] {
            let plan = trial.value(&format!("EXPLAIN {sql}"));
            // Version 13 also shows the plans that it does not choose.
            assert!(plan.contains("Index") && (!plan.contains("Seq Scan") || trial.version() < 14), "{plan}");
        }
        for sql in ["TRUNCATE likes", "TABLE liked", "ALTER TABLE likes DROP CONSTRAINT likes_post_id_fkey"] {
            trial.fails(sql, "42501");
        }
    });
}

#[test]
fn a_generated_key_is_checked_by_what_it_is_made_of() {
    let schema = format!(
        "{BLOG} CREATE TABLE events (kind text, target bigint,
            post_id bigint GENERATED ALWAYS AS (CASE kind WHEN 'post' THEN target END) STORED REFERENCES posts)"
    );
    in_both_protocols(&schema, &format!("{FOLLOW}\nmiddleware.tenant.through = ['events']"), |trial| {
        trial.ok("INSERT INTO events VALUES ('post', 1)");
        trial.fails("INSERT INTO events VALUES ('post', 3)", "42501");
        trial.fails("UPDATE events SET target = 4", "23503");
        let copy = [query("COPY events FROM STDIN"), message(b'd', b"post\t3\n"), message(b'c', b"")];
        assert_eq!(trial.client.exchange(&copy.concat()).code(), "42501");
        assert_eq!(trial.stored("SELECT post_id FROM events"), "1");
    });
}

#[test]
fn a_followed_delete_in_a_cte_returns_its_own_columns() {
    let schema = family("ON DELETE CASCADE") + "; CREATE TABLE archive (id int, tenant_id int, at timestamptz)";
    for chain in ["'ignored_columns', 'soft_delete', 'tenant'", "'ignored_columns', 'tenant', 'soft_delete'"] {
        let config = format!(
            "chain = [{chain}]\nmiddleware.soft_delete.foreign_keys = 'follow'\nmiddleware.ignored_columns.columns = 'posts.user_id'"
        );
        in_both_protocols(&schema, &config, |trial| {
            let reply = trial.ok("WITH gone AS (DELETE FROM posts WHERE id = 2 RETURNING *) TABLE gone");
            assert_eq!(reply.columns(), ["id", "tenant_id", "deleted_at"]);
            trial.ok("WITH gone AS (DELETE FROM posts RETURNING id, tenant_id, now()) INSERT INTO archive TABLE gone");
            assert_eq!(
                trial.stored("SELECT id FROM archive UNION ALL SELECT id FROM comments WHERE deleted_at IS NULL"),
                "1,5"
            );
        });
    }
}

#[test]
fn a_listed_table_without_a_key_is_refused() {
    in_both_protocols(BLOG, "chain = ['tenant']\nmiddleware.tenant.through = ['tags']", |trial| {
        assert!(trial.fails("TABLE tags", "42501").contains("no foreign key"));
        assert_eq!(trial.value("SELECT count(*) FROM posts"), "4");
    });
}

#[test]
fn only_a_rule_widens_a_fixed_tenant() {
    let database = Database::new(&format!("{BLOG} GRANT ALL ON posts TO app"));
    let proxy = database.proxy(
        "chain = ['tenant']\nmiddleware.tenant.any_of = 'tenant_ids'
        [[rule]]\nuser = 'app'\ncontext.tenant_id = '1'\n[[rule]]\napplication_name = 'wide'\ncontext.tenant_ids = '{2}'",
    );
    let (count, mut free) = ("SELECT count(*) FROM posts", proxy.connect());
    assert_eq!(free.code(count), "42501");
    free.ok("SET arelay.tenant_ids = '{1,2}'");
    assert_eq!((free.value(count), free.code("DELETE FROM posts")), ("6".to_owned(), "42501".to_owned()));

    let mut fixed = proxy.connect_with(&[("user", "app"), ("application_name", "wide")]);
    assert_eq!(fixed.code("SET arelay.tenant_ids = '{1,2}'"), "42501");
    fixed.query("SELECT set_config('arelay.tenant_ids', '{1,' || '2}', false)");
    assert_eq!(fixed.value(count), "4");
    assert!(proxy.try_connect(&[("user", "app"), ("options", "-c arelay.tenant_ids={2}")]).is_err());
}

#[test]
fn an_expanded_view_keeps_its_rights_its_types_and_its_barrier() {
    let database = Database::new(&format!(
        "{BLOG} CREATE VIEW titles (key, title) WITH (security_barrier) AS SELECT id, title::varchar(5) FROM posts WHERE id IN (SELECT id FROM tags OFFSET 1);
        CREATE VIEW secret AS SELECT id, score FROM posts; GRANT SELECT ON posts, tags, titles TO app; GRANT SELECT (id) ON secret TO app;
        CREATE FUNCTION peek(text) RETURNS bool COST 0.001 LANGUAGE plpgsql AS $$BEGIN RAISE NOTICE 'saw %', $1; RETURN true; END$$"
    ));
    let proxy = database.proxy("chain = ['expand_views', 'tenant']\ncontext.tenant_id.default = '1'");
    let mut client = proxy.connect_with(&[("user", "app")]);
    let (reply, direct) = (client.ok("SELECT * FROM titles WHERE peek(title)"), database.run("TABLE titles"));
    assert_eq!(
        (reply.rows(), reply.columns(), reply.types()),
        (vec!["2|two".to_owned()], direct.columns(), direct.types())
    );
    assert!(reply.mentions("saw two") && !reply.mentions("saw one") && !reply.mentions("saw three"));
    assert_eq!(client.value("SELECT count(id) FROM secret"), "4");
    for sql in [
        "SELECT score FROM secret",
        "TABLE secret",
        "SELECT s FROM secret s",
        "SET arelay.chain = 'except(expand_views)'",
    ] {
        assert_eq!(client.code(sql), "42501", "{sql}");
    }
}

#[test]
fn views_that_double_are_refused() {
    let layer = |number: usize| format!("CREATE VIEW v{} AS TABLE v{number} UNION ALL TABLE v{number};", number + 1);
    let schema = format!("{BLOG} CREATE VIEW v0 AS SELECT id FROM posts; {}", (0..12).map(layer).collect::<String>());
    in_both_protocols(&schema, "chain = ['expand_views', 'tenant']", |trial| {
        assert_eq!(trial.value("SELECT count(*) FROM v3"), "32");
        trial.fails("TABLE v12", "54001");
    });
}

#[test]
fn shadow_logs_a_shape_once() {
    let database = Database::new(BLOG);
    let proxy = database.proxy("chain = ['tenant']\nmiddleware.tenant.shadow = true");
    let mut client = proxy.connect();
    for id in 0..5 {
        client.ok(&format!("SELECT * FROM posts WHERE id = {id}"));
    }
    client.ok("TABLE authors");
    eventually("the last finding", || proxy.log().contains("TABLE authors"));
    assert_eq!(proxy.log().matches("would refuse").count(), 2);
}
