//! `soft_delete`: an upsert that meets a deleted row.

use crate::support::in_both_protocols;

const USERS: &str = "
    CREATE TABLE users (id serial PRIMARY KEY, tenant_id int NOT NULL DEFAULT 1, email text, name text, score int DEFAULT 5,
        deleted_at timestamptz, UNIQUE (tenant_id, email));
    INSERT INTO users (tenant_id, email, name, score, deleted_at) VALUES
        (1, 'gone', 'old', 9, now()), (1, 'here', 'old', 9, NULL), (2, 'gone', 'other', 9, now())";
const ALL: &str = "SELECT id, tenant_id, email, name, score, deleted_at IS NULL FROM users WHERE id < 4 ORDER BY id";

#[test]
fn the_row_lives_again_with_the_inserted_values() {
    let masked = "middleware.mask.columns.users.deleted_at = 'NULL'\nmiddleware.limit.max = 1";
    for chain in ["'soft_delete'", "'soft_delete', 'tenant', 'mask', 'limit'", "'mask', 'tenant', 'soft_delete'"] {
        in_both_protocols(USERS, &format!("chain = [{chain}]\n{masked}"), |trial| {
            let tenant = if chain.contains("tenant") { "NULL" } else { "1" };
            for (conflict, skips) in [
                ("(tenant_id, email) DO UPDATE SET name = excluded.name || '!' WHERE users.score < 0", true),
                ("(email, tenant_id) DO UPDATE SET (name, score) = (SELECT 'old', users.score), id = users.id", false),
                ("ON CONSTRAINT users_tenant_id_email_key DO NOTHING", true),
                ("(tenant_id, email) DO NOTHING", true),
                ("DO NOTHING", true),
            ] {
                let insert = format!(
                    "INSERT INTO users (id, tenant_id, email, name) VALUES (DEFAULT, {tenant}, 'a', 'a'), (DEFAULT, {tenant}, $1, $2),
                    (DEFAULT, {tenant}, 'here', 'x'), (DEFAULT, {tenant}, 'b', 'b') ON CONFLICT {conflict}"
                );
                let emails = if skips { "a,gone,b" } else { "a,gone,here,b" };
                let tag = format!("INSERT 0 {}", emails.split(',').count());
                for (sql, rows, tag) in [
                    (format!("{insert} RETURNING email"), emails, tag.as_str()),
                    (insert.clone(), "", &tag),
                    (
                        format!("WITH w AS ({insert} RETURNING *) SELECT id FROM w WHERE email = 'gone'"),
                        "1",
                        "SELECT 1",
                    ),
                    (format!("WITH w AS ({insert}) SELECT 0"), "0", "SELECT 1"),
                ] {
                    let reply = trial.bound(&sql, &[Some("gone"), Some("new")]);
                    assert_eq!(
                        (reply.rows().join(","), reply.tags().concat()),
                        (rows.to_owned(), tag.to_owned()),
                        "{sql}: {reply:?}"
                    );
                    assert_eq!(trial.stored(ALL), "1|1|gone|new|5|t,2|1|here|old|9|t,3|2|gone|other|9|f", "{sql}");
                    trial.stored("DELETE FROM users WHERE id > 3; UPDATE users SET name = 'old', score = 9, deleted_at = now() WHERE id = 1");
                }
            }
        });
    }
}

#[test]
fn do_nothing_with_repeats_and_several_keys() {
    let schema = "CREATE TABLE seats (id text PRIMARY KEY, email text, code int UNIQUE, deleted_at timestamptz);
        CREATE UNIQUE INDEX ON seats (lower(email)); INSERT INTO seats VALUES ('a', 'gone', 1, now()), ('b', 'here', 2, NULL)";
    in_both_protocols(schema, "chain = ['soft_delete']", |trial| {
        // The first meets a live row too, and the last comes too late.
        let rows = "('c', 'GONE', 2), ('d', 'Gone', 3), ('e', 'gone', 4)";
        assert_eq!(
            trial.value(&format!("INSERT INTO seats VALUES {rows} ON CONFLICT DO NOTHING RETURNING *")),
            "a|Gone|3|NULL"
        );
        trial.ok("DELETE FROM seats");
        assert_eq!(
            trial.tag("INSERT INTO seats SELECT 'f', 'HERE', 7 ON CONFLICT (lower(email)) DO NOTHING"),
            "INSERT 0 1"
        );
        assert_eq!(trial.stored("SELECT id, email, code FROM seats WHERE deleted_at IS NULL"), "b|HERE|7");
    });
}

#[test]
fn another_tenants_deleted_row_stays_deleted() {
    let schema = "CREATE TABLE users (tenant_id int, email text UNIQUE, deleted_at timestamptz); INSERT INTO users VALUES (2, 'x', now())";
    for chain in ["'soft_delete', 'tenant'", "'tenant', 'soft_delete'"] {
        in_both_protocols(schema, &format!("chain = [{chain}]"), |trial| {
            assert_eq!(trial.tag("INSERT INTO users (email) VALUES ('x') ON CONFLICT DO NOTHING"), "INSERT 0 0");
            trial
                .fails("INSERT INTO users (email) VALUES ('x') ON CONFLICT (email) DO UPDATE SET email = 'y'", "42501");
            trial.fails("INSERT INTO users VALUES (2, 'x') ON CONFLICT DO NOTHING", "42501");
            assert_eq!(trial.stored("SELECT tenant_id, email, deleted_at IS NULL FROM users"), "2|x|f");
        });
    }
}

#[test]
fn an_index_on_live_rows_is_found() {
    for (mark, index, options) in [
        ("timestamptz", "(email) WHERE gone IS NULL", ""),
        ("boolean NOT NULL DEFAULT false", "(email) WHERE gone = false", ""),
        ("boolean DEFAULT false", "(email) WHERE NOT gone", ""),
        ("int NOT NULL DEFAULT 0", "(email, gone)", ", live = '0', deleted = 'id'"),
    ] {
        let schema = format!(
            "CREATE TABLE users (id serial, email text, n int, gone {mark}); CREATE UNIQUE INDEX ON users {index}"
        );
        let config = format!("chain = ['soft_delete']\nmiddleware.soft_delete = {{ column = 'gone'{options} }}");
        in_both_protocols(&schema, &config, |trial| {
            let upsert = "INSERT INTO users (email, n) VALUES ('a', 1) ON CONFLICT (email) DO UPDATE SET n = users.n + 1 RETURNING n";
            assert_eq!(
                [trial.value(upsert), trial.value(upsert), trial.tag("DELETE FROM users"), trial.value(upsert)],
                ["1", "2", "DELETE 1", "1"]
            );
            assert_eq!(
                trial.tag("INSERT INTO users (email) VALUES ('a') ON CONFLICT (email) DO NOTHING"),
                "INSERT 0 0"
            );
            assert_eq!(trial.stored("SELECT count(*) FROM users"), "2");
        });
    }
}

#[test]
fn through_a_view_it_revives_or_is_refused() {
    let schema =
        format!("{USERS}; CREATE VIEW whole AS TABLE users; CREATE VIEW part AS SELECT tenant_id, email FROM users");
    in_both_protocols(&schema, "chain = ['soft_delete']", |trial| {
        trial.fails("INSERT INTO part VALUES (1, 'gone') ON CONFLICT (tenant_id, email) DO NOTHING", "0A000");
        trial.fails("INSERT INTO whole (email) VALUES ('gone') ON CONFLICT DO NOTHING", "0A000");
        let upsert = "INSERT INTO whole (email) VALUES ('gone'), ('here') ON CONFLICT (tenant_id, email) DO NOTHING RETURNING id, score";
        assert_eq!(trial.value(upsert), "1|5");
    });
}
