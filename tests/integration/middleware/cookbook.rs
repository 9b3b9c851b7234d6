//! The recipes of docs/cookbook.md, and the SQL that the docs show, as they are written there.

use std::process::Command;

use crate::support::tool;
use crate::support::{BLOG, Database, arelay, is_known_to_server, output, repository};
use crate::support::{Trial, in_both_protocols};

fn page(name: &str) -> String {
    std::fs::read_to_string(repository("docs").join(name)).unwrap()
}

fn first_block(text: &str, language: &str) -> String {
    text.split_once(&format!("```{language}\n")).unwrap().1.split_once("```").unwrap().0.to_owned()
}

pub fn recipe(title: &str, language: &str) -> String {
    first_block(page("cookbook.md").split_once(&format!("## {title}\n")).unwrap().1, language)
}

pub fn with_script(chain: &str, script: &str) -> String {
    format!("chain = {chain}\ncontext.user_id.default = '7'\nmiddleware.mine = {{ type = 'lua', script = {script:?} }}")
}

/// Each adds the post 9 to the blog.
pub const INSERTS: [&str; 10] = [
    "INSERT INTO posts (id, tenant_id, title) VALUES (9, 1, 'new')",
    "INSERT INTO posts VALUES (9, 1, NULL, 'new')",
    "INSERT INTO posts AS p (id, tenant_id, title) SELECT DISTINCT 9, tenant_id, 'new' FROM posts WHERE id < 3",
    "INSERT INTO posts (id, tenant_id, title) SELECT 9, 1, 'new' UNION SELECT 9, 1, 'new'",
    "INSERT INTO posts (id, tenant_id, title) VALUES (1, 1, 'x'), (9, 1, 'new') ON CONFLICT DO NOTHING",
    "INSERT INTO posts (id, tenant_id, title) VALUES (9, 1, 'new') ON CONFLICT (id) DO UPDATE SET title = 'x' RETURNING id",
    "WITH w AS (INSERT INTO posts (id, tenant_id, title) VALUES (9, 1, 'new') RETURNING id) SELECT * FROM w",
    "WITH w AS (INSERT INTO posts (id, tenant_id, title) VALUES (9, 1, 'new')) SELECT 1",
    "COPY (INSERT INTO posts (id, tenant_id, title) VALUES (9, 1, 'new') RETURNING id) TO STDOUT",
    "MERGE INTO posts p USING (SELECT 9 AS id) s ON s.id = p.id WHEN MATCHED THEN DELETE
        WHEN NOT MATCHED THEN INSERT (id, tenant_id, title) VALUES (s.id, 1, 'new')",
];

/// Each gives the post 1 the title `new`.
pub const UPDATES: [&str; 8] = [
    "UPDATE posts SET title = 'new' WHERE id = 1",
    "UPDATE posts p SET title = 'new' FROM authors a WHERE a.id = p.author_id AND p.id = 1 RETURNING a.name",
    "UPDATE posts SET (score, title) = (1, 'new') WHERE id = 1",
    "UPDATE posts SET (title, score) = (SELECT 'new', 1) WHERE id = 1",
    "INSERT INTO posts (id, tenant_id) VALUES (1, 1) ON CONFLICT (id) DO UPDATE SET title = 'new'",
    "WITH w AS (UPDATE posts SET title = 'new' WHERE id = 1 RETURNING id) SELECT * FROM w",
    "WITH w AS (UPDATE posts SET title = 'new' WHERE id = 1) INSERT INTO tags VALUES (9, 'x')",
    "MERGE INTO posts p USING (SELECT 1 AS id) s ON s.id = p.id WHEN MATCHED AND p.id > 5 THEN UPDATE SET score = 0
        WHEN MATCHED THEN UPDATE SET title = 'new'",
];

/// Each deletes the posts 1 and 2.
pub const DELETES: [&str; 7] = [
    "DELETE FROM posts WHERE id < 3",
    "DELETE FROM posts p USING tags t WHERE t.id = p.id AND p.id < 3 RETURNING *",
    "WITH ids AS (VALUES (1), (2)) DELETE FROM posts WHERE id IN (TABLE ids) RETURNING title",
    "WITH w AS (DELETE FROM posts WHERE id < 3 RETURNING id, title) SELECT * FROM w",
    "WITH a AS (DELETE FROM posts WHERE id = 1), b AS (DELETE FROM posts WHERE id = 2) SELECT 1",
    "COPY (DELETE FROM posts WHERE id < 3 RETURNING title) TO STDOUT",
    "MERGE INTO posts p USING tags t ON t.id = p.id AND t.id < 3 WHEN MATCHED THEN DELETE",
];

/// Runs each statement in a transaction that is rolled back, and gives `check` the moment after it.
pub fn after_each(trial: &mut Trial, statements: &[&str], check: impl Fn(&mut Trial, &str)) {
    for sql in statements.iter().filter(|sql| is_known_to_server(sql)) {
        trial.ok("BEGIN");
        trial.ok(sql);
        check(trial, sql);
        trial.ok("ROLLBACK");
    }
}

const STAMPED: &str = "SELECT id, updated_by FROM posts WHERE updated_by IS NOT NULL ORDER BY id";

#[test]
fn stamp_a_column() {
    let config = with_script("['mine']", &recipe("Stamp a column", "lua"));
    in_both_protocols(&format!("{BLOG}; ALTER TABLE posts ADD updated_by bigint"), &config, |trial| {
        after_each(trial, &INSERTS, |trial, sql| assert_eq!(trial.value(STAMPED), "9|7", "{sql}"));
        after_each(trial, &UPDATES, |trial, sql| assert_eq!(trial.value(STAMPED), "1|7", "{sql}"));
        after_each(trial, &DELETES, |trial, sql| assert_eq!(trial.value(STAMPED), "", "{sql}"));
        assert_eq!(trial.copy("COPY posts (id, tenant_id) FROM STDIN", "9\t1\n").code(), "");
        assert_eq!(trial.stored(STAMPED), "9|7");
        trial.ok("SET arelay.user_id = ''");
        trial.fails(UPDATES[0], "42501");
        trial.ok("INSERT INTO tags VALUES (9, 'x')");
    });
}

#[test]
fn a_thousand_stamps_make_one_shape() {
    let config = with_script("['mine']", &recipe("Stamp a column", "lua")) + "\ncontext.user_id.comment = true";
    in_both_protocols(&format!("{BLOG}; ALTER TABLE posts ADD updated_by bigint"), &config, |trial| {
        let mut upsert = |id: u32| {
            trial.ok(&format!(
                "INSERT INTO posts (id, tenant_id, title, updated_by) VALUES ({id}, 1, 'title {id}', 0)
                ON CONFLICT (id) DO UPDATE SET score = {id} /*user_id='{}'*/",
                id + 5000
            ));
            (id == 0 || id == 1000).then(|| trial.proxy.metric("arelay_shape_cache_misses_total"))
        };
        let misses: Vec<_> = (0..=1000).filter_map(&mut upsert).collect();
        assert_eq!(misses[0], misses[1]);
        assert_eq!(trial.stored("SELECT count(*) FROM posts WHERE updated_by = id + 5000"), "1001");
    });
}

#[test]
fn an_audit_row_for_each_delete() {
    let schema = format!("{BLOG}; CREATE TABLE deletions (post_id bigint, old_row jsonb, deleted_by int)");
    let logged = "SELECT post_id, old_row ->> 'title', deleted_by FROM deletions ORDER BY 1";
    let (merge, deletes) = DELETES.split_last().unwrap();
    for chain in ["['mine']", "['mine', 'soft_delete', 'tenant']"] {
        let config = with_script(chain, &recipe("Write an audit row for each DELETE", "lua"));
        in_both_protocols(&schema, &config, |trial| {
            after_each(trial, deletes, |trial, sql| {
                assert_eq!(trial.value(logged), "1|one|7,2|two|7", "{sql}");
                assert_eq!(trial.value("SELECT count(*) FROM posts WHERE id < 3"), "0", "{sql}");
            });
            after_each(trial, &INSERTS[..9], |trial, sql| assert_eq!(trial.value(logged), "", "{sql}"));
            after_each(trial, &UPDATES, |trial, sql| assert_eq!(trial.value(logged), "", "{sql}"));
            if chain == "['mine']" {
                deletes.iter().for_each(|sql| trial.as_directly(sql));
                let positioned =
                    "BEGIN; DECLARE c CURSOR FOR TABLE posts; MOVE c; DELETE FROM posts WHERE CURRENT OF c";
                assert_eq!(trial.client.value(&format!("{positioned}; {logged}; ROLLBACK")), "1|one|7");
            }
            trial.fails(merge, "0A000");
            trial.fails("TRUNCATE posts", "0A000");
            assert_eq!(trial.stored("SELECT count(*) FROM posts"), "6");
        });
    }
}

#[test]
fn a_big_table_needs_a_condition() {
    let config = with_script("['mine']", &recipe("Refuse a big table without a condition", "lua"));
    in_both_protocols(BLOG, &config, |trial| {
        for sql in [
            "UPDATE posts SET score = 0",
            "DELETE FROM public.posts p USING tags",
            "WITH w AS (DELETE FROM posts) SELECT 1",
            "WITH w AS (UPDATE posts SET score = 0 RETURNING id) SELECT * FROM w WHERE id = 1",
            "MERGE INTO posts p USING tags t ON t.id = p.id WHEN NOT MATCHED BY SOURCE THEN DELETE",
            "TRUNCATE posts",
            "SELECT * FROM posts",
            "COPY posts TO STDOUT",
        ] {
            assert!(trial.fails(sql, "42501").ends_with("all posts"), "{sql}");
        }
        let others = ["TABLE posts LIMIT 1", "SELECT FROM posts WHERE id = 1", "DELETE FROM tags", "TABLE tags"];
        let allowed = [&INSERTS[..], &UPDATES, &DELETES, &others].concat();
        allowed.into_iter().filter(|sql| is_known_to_server(sql)).for_each(|sql| trial.as_directly(sql));
    });
}

#[test]
#[cfg_attr(behind_pgbouncer, ignore = "PgBouncer refuses settings in the connection string")]
fn a_time_out_for_one_application() {
    let database = Database::new(BLOG);
    let proxy = database.proxy(&recipe("A time-out for one application", "toml"));
    let (mut reports, mut holder) = (proxy.connect_with(&[("application_name", "reports")]), database.direct());
    assert_eq!(proxy.connect().value("SHOW statement_timeout"), "0");
    holder.ok("BEGIN; LOCK posts");
    for sql in [&INSERTS[..], &UPDATES, &DELETES].concat().into_iter().filter(|sql| is_known_to_server(sql)) {
        assert_eq!(reports.code(sql), "57014", "{sql}");
    }
}

#[test]
fn order_by_id() {
    let schema = format!("{BLOG}; UPDATE posts SET score = 0 WHERE id = 1");
    let by_id = std::fs::read_to_string(repository("examples/by_id.lua")).unwrap();
    for script in [recipe("Order by id", "lua"), by_id] {
        in_both_protocols(&schema, &with_script("['mine']", &script), |trial| {
            assert_eq!(trial.value("SELECT title FROM posts p WHERE id < 3"), "one,two");
            let reads = [
                "SELECT count(*) FROM posts",
                "SELECT max(id) + 1 FROM posts",
                "SELECT score FROM posts GROUP BY 1",
                "SELECT DISTINCT score FROM posts",
                "SELECT title FROM posts UNION SELECT name FROM tags",
                "WITH posts AS (SELECT 1) TABLE posts",
                "SELECT relname FROM pg_class WHERE relname = 'posts'",
            ];
            let all = [&reads[..], &INSERTS, &UPDATES, &DELETES].concat();
            all.into_iter().filter(|sql| is_known_to_server(sql)).for_each(|sql| trial.as_directly(sql));
            let listed = output(Command::new(tool("psql")).args(["-X", &trial.proxy.url("postgres"), "-c", r"\dt"]));
            assert!(listed.contains("comments"), "{listed}");
        });
    }
}

#[test]
fn no_offset() {
    in_both_protocols(BLOG, &with_script("['mine']", &first_block(&page("own-middleware.md"), "lua")), |trial| {
        trial.fails("SELECT * FROM comments LIMIT 2 OFFSET 3", "42501");
        trial.fails("DELETE FROM tags WHERE id IN (SELECT id FROM tags OFFSET 1)", "42501");
        trial.as_directly("SELECT * FROM comments ORDER BY id LIMIT 2");
    });
}

/// Each `-- becomes` is held against the configuration before it.
#[test]
fn the_docs_show_real_sql() {
    let notes = "CREATE TABLE notes (id int PRIMARY KEY, body text, created_by bigint, updated_at timestamptz, updated_by bigint)";
    let database = Database::new(&format!("{BLOG}{}{notes}", include_str!("../../cases/extras.sql")));
    let (folder, mut count) = (tempfile::tempdir().unwrap(), 0);
    for name in ["associations.md", "stamp.md", "rename-column.md"] {
        let mut config = "[middleware.associations]\n";
        let text = page(name);
        for block in text.split("```").skip(1).step_by(2) {
            config = block.strip_prefix("toml\n").unwrap_or(config);
            let Some(sql) = block.strip_prefix("sql\n") else { continue };
            let middleware = config.split_once("[middleware.").unwrap().1.split(['.', ']']).next().unwrap();
            std::fs::write(folder.path().join("arelay.toml"), format!("chain = ['{middleware}']\n{config}")).unwrap();
            std::fs::write(folder.path().join("cases.sql"), sql.replace("\n\n", "\n\n-- next\n")).unwrap();
            let upstream = format!("postgres://postgres@127.0.0.1:{}/{}", database.port, database.name);
            output(arelay().current_dir(&folder).args([
                "test",
                "cases.sql",
                "--context=user_id=7",
                "--upstream",
                &upstream,
            ]));
            count += sql.matches("-- becomes").count();
        }
    }
    assert!(count >= 10, "{count}");
}
