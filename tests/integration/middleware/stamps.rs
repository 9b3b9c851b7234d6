//! `stamp`, beyond the generated writes of its oracle.

use crate::support::in_both_protocols;
use crate::support::wire::*;
use crate::support::{BLOG, Database};

const COLUMNS: &str = "ADD created_by bigint, ADD updated_at timestamptz, ADD updated_by text";

fn schema(more: &str) -> String {
    format!("{BLOG}; ALTER TABLE posts {COLUMNS}; ALTER TABLE comments {COLUMNS}; {more}")
}

fn config(chain: &str, more: &str) -> String {
    format!(
        "chain = {chain}\ncontext.user_id.default = '7'\n[middleware.stamp]\ninsert = {{ created_by = ':context.user_id' }}
        update = {{ updated_at = 'now()', updated_by = ':context.user_id' }}\n{more}"
    )
}

#[test]
fn a_missing_key_refuses_only_the_writes_that_need_it() {
    in_both_protocols(&schema(""), &config("['stamp']", "skip = ['comments']"), |trial| {
        trial.ok("SET arelay.user_id = ''");
        assert!(trial.fails("UPDATE posts SET score = 0", "42501").contains("user_id"));
        trial.fails("INSERT INTO posts (id, tenant_id, created_by) VALUES (9, 1, 1)", "42501");
        assert_eq!(trial.copy("COPY posts (id, tenant_id) FROM STDIN", "9\t1\n").code(), "42501");
        for sql in [
            "TABLE posts FOR UPDATE",
            "DELETE FROM posts",
            "UPDATE tags SET name = ''",
            "UPDATE comments SET body = ''",
        ] {
            trial.as_directly(sql);
        }
        trial.fails("SET arelay.chain = 'except(stamp)'", "42501");
    });
}

#[test]
fn an_overridden_parameter_keeps_its_type_and_lists_stay_one_shape() {
    let database = Database::new(&schema(""));
    let proxy = database.proxy(&config("['stamp']", ""));
    let mut sides = [proxy.connect(), database.direct()];
    for sql in [
        "UPDATE posts SET updated_at = $1, score = $2",
        "UPDATE posts SET (updated_at, score) = ($1, $2)",
        "INSERT INTO posts (id, created_by, tenant_id) VALUES ($1, $2, 1), ($3, $4, 1)",
        "INSERT INTO posts (id, created_by, tenant_id) VALUES ($1, DEFAULT, 1), ($2, $3, 1)",
        "INSERT INTO posts (id, created_by, tenant_id) SELECT $1, $2, 1",
    ] {
        let [actual, expected] = sides.each_mut().map(|side| {
            side.ok("BEGIN");
            let reply = side.exchange(&[parse("", sql), describe('S', ""), sync()].concat());
            side.ok("ROLLBACK");
            reply.bodies(b't').next().map(<[u8]>::to_vec)
        });
        assert!(actual.is_some() && actual == expected, "{sql}: {actual:?} {expected:?}");
    }
    let mut misses = Vec::new();
    for count in 2..12 {
        let rows: Vec<_> = (0..count).map(|row| format!("({}, 1, {row})", 100 * count + row)).collect();
        sides[0].ok(&format!("INSERT INTO posts (id, tenant_id, created_by) VALUES {}", rows.join(", ")));
        misses.push(proxy.metric("arelay_shape_cache_misses_total"));
    }
    assert_eq!(misses[0], misses[9]);
    assert_eq!(database.run("SELECT created_by, count(*) FROM posts WHERE id > 9 GROUP BY 1").rows(), ["7|65"]);
}

#[test]
fn deletes_cascades_and_rows_that_come_back() {
    let keys = "ALTER TABLE comments ADD FOREIGN KEY (post_id) REFERENCES posts ON DELETE CASCADE";
    let config = config("['soft_delete', 'tenant', 'stamp']", "[middleware.soft_delete]\nforeign_keys = 'follow'");
    in_both_protocols(&schema(keys), &config, |trial| {
        assert_eq!(trial.tag("DELETE FROM posts WHERE id = 1"), "DELETE 1");
        let stamped = "SELECT id, updated_by, updated_at = deleted_at FROM @ WHERE updated_by IS NOT NULL ORDER BY id";
        assert_eq!(trial.stored(&stamped.replace('@', "posts")), "1|7|t");
        assert_eq!(trial.stored(&stamped.replace('@', "comments")), "1|7|t,2|7|t");
        trial.ok("SET arelay.user_id = 8");
        trial.ok("INSERT INTO posts (id, created_by) VALUES (1, 666), (2, 666) ON CONFLICT DO NOTHING");
        trial.ok(
            "INSERT INTO posts (id, created_by) VALUES (4, 666), (6, 666) ON CONFLICT (id) DO UPDATE SET score = 0",
        );
        let live = "SELECT id, created_by, updated_by FROM posts ORDER BY id";
        assert_eq!(trial.value(live), "1|8|8,2|NULL|NULL,4|8|8,6|NULL|8");
    });
}

#[test]
fn copy_is_stamped_or_refused() {
    let schema = "CREATE TABLE notes (by text, body text, tenant_id int, at timestamptz, via text); CREATE TABLE keys (body text, key uuid)";
    let config = "chain = ['tenant', 'stamp']\ncontext.user_id.default = 'a,\"b'
        middleware.stamp.insert = { by = ':context.user_id', at = 'now()', via = \"'api'\", key = 'gen_random_uuid()' }";
    in_both_protocols(schema, config, |trial| {
        for (sql, data) in [
            ("COPY notes (body) FROM STDIN", "one\n\\.\n"),
            ("COPY notes FROM STDIN", "x\\\ty\ttwo\t1\t2000-01-01\t\\N\n\\.\n"),
            ("COPY notes (via, by, body) FROM STDIN CSV HEADER", "via,by,body\r\n\"x\r\n,\",,three"),
        ] {
            assert_eq!(trial.copy(sql, data).tags(), ["COPY 1"], "{sql}");
        }
        let stored = "SELECT by, tenant_id, via, at > now() - interval '1h', string_agg(body, ' ' ORDER BY body) FROM notes GROUP BY 1, 2, 3, 4";
        assert_eq!(trial.stored(stored), "a,\"b|1|api|t|one three two");
        assert_eq!(trial.copy("COPY notes FROM STDIN BINARY", "").code(), "0A000");
        assert_eq!(trial.copy("COPY keys (body) FROM STDIN", "").code(), "0A000");
        assert_eq!(trial.tag("INSERT INTO keys (body) SELECT DISTINCT via FROM notes"), "INSERT 0 1");
    });
}

#[test]
fn views_and_children() {
    let more = "CREATE VIEW shown AS SELECT id, score, updated_at AS at, updated_by AS who FROM posts;
        CREATE VIEW hidden AS SELECT id, score FROM posts;
        CREATE VIEW computed AS SELECT id, name, now() AS updated_at FROM tags;
        CREATE TABLE vehicles (id int); CREATE TABLE cars (updated_by text) INHERITS (vehicles)";
    in_both_protocols(&schema(more), &config("['stamp']", ""), |trial| {
        assert_eq!(trial.value("UPDATE shown SET who = 'me' WHERE id = 1 RETURNING who, at = now()"), "7|t");
        assert!(trial.fails("UPDATE hidden SET score = 0", "0A000").contains("posts.updated_at"));
        assert!(trial.fails("UPDATE vehicles SET id = 0", "0A000").contains("cars.updated_by"));
        for sql in
            ["UPDATE computed SET name = ''", "UPDATE ONLY vehicles SET id = 0", "INSERT INTO vehicles VALUES (1)"]
        {
            trial.as_directly(sql);
        }
    });
}

#[test]
fn a_misspelt_column_refuses_its_table() {
    let config = "chain = ['stamp']\nmiddleware.stamp.update = { updatedBy = \"'me'\" }";
    in_both_protocols(&schema(""), config, |trial| {
        assert!(trial.fails("UPDATE posts SET score = 0", "42501").contains("did you mean \"updated_by\"?"));
        trial.as_directly("UPDATE tags SET name = ''");
    });
}
