//! `rename_column`, beyond the generated statements of its oracle.

use crate::support::in_both_protocols;
use crate::support::wire::*;
use crate::support::{BLOG, Database, is_known_to_server};

const CONFIG: &str = "chain = ['rename_column']\nmiddleware.rename_column.columns = { 'posts.name' = 'title' }\n";
const MORE: &str =
    "CREATE UNIQUE INDEX ON posts (title); CREATE UNIQUE INDEX ON posts (lower(title)) WHERE title <> '';
    CREATE TABLE books (id int, title text); INSERT INTO books VALUES (1, 'book'); INSERT INTO tags VALUES (4, 'one')";

#[test]
fn old_code_gets_what_it_got() {
    let database = Database::new(&format!("{BLOG}; {MORE}"));
    let before = database.twin();
    before.run("ALTER TABLE posts RENAME title TO name");
    let proxy = database.proxy(CONFIG);
    let mut sides = [proxy.connect(), before.direct()];
    for sql in [
        "SELECT name, p.name, upper(name), name::varchar, (SELECT name) FROM posts p ORDER BY p.name",
        "SELECT public.posts.name FROM public.posts FOR UPDATE",
        "SELECT * FROM posts ORDER BY name LIMIT 2",
        "SELECT posts.*, ctid IS NULL FROM posts WHERE name = 'one'",
        "SELECT name, count(*) FROM posts GROUP BY name",
        "SELECT DISTINCT ON (name) id FROM posts ORDER BY name",
        "SELECT name FROM (SELECT * FROM posts) p",
        "WITH p AS (TABLE posts) SELECT p.name FROM p UNION SELECT name FROM tags ORDER BY name",
        "SELECT * FROM posts JOIN tags USING (name)",
        "SELECT name, posts.id FROM posts FULL JOIN tags USING (name) GROUP BY posts.id, tags.name",
        "SELECT name FROM posts NATURAL JOIN (SELECT name FROM tags) t WHERE posts.name <> ''",
        "SELECT j.name, j.title FROM (posts JOIN books USING (id)) j",
        "SELECT name, title FROM posts JOIN books USING (id)",
        "SELECT title FROM posts JOIN books USING (id)",
        "SELECT (SELECT title || name FROM posts WHERE id = 1) FROM books",
        "SELECT name FROM authors WHERE id IN (SELECT author_id FROM posts WHERE name = 'one')",
        "SELECT to_jsonb(p), p.name FROM posts p",
        "SELECT name, a FROM posts p(a)",
        "INSERT INTO posts (id, tenant_id, name) VALUES (9, 1, 'nine') RETURNING *",
        "INSERT INTO posts (id, tenant_id, name) SELECT id + 10, 1, name || '!' FROM posts",
        "INSERT INTO posts (id, tenant_id, name) VALUES (9, 1, 'one') ON CONFLICT (name) DO UPDATE SET name = excluded.name || posts.name",
        "INSERT INTO posts VALUES (9, 1, 1, 'ONE') ON CONFLICT (lower(name)) WHERE name <> '' DO NOTHING",
        "UPDATE posts SET (name, score) = (name || '!', 0) WHERE name > 'o' RETURNING name",
        "UPDATE tags SET name = p.name FROM posts p WHERE p.id = tags.id RETURNING *",
        "DELETE FROM posts USING books WHERE name < title RETURNING name, title",
        "WITH w AS (DELETE FROM posts RETURNING *) SELECT name FROM w",
        "MERGE INTO posts p USING tags t ON t.name = p.name WHEN MATCHED THEN UPDATE SET name = 'x'
            WHEN NOT MATCHED THEN INSERT (id, tenant_id, name) VALUES (t.id + 10, 1, name)",
        "COPY posts (name, id) TO STDOUT (FORMAT csv, HEADER, FORCE_QUOTE (name))",
        "CREATE TABLE copied AS SELECT name FROM posts",
    ] {
        if !is_known_to_server(sql) {
            continue;
        }
        for extended in [false, true] {
            let [actual, expected] = sides.each_mut().map(|side| {
                side.ok("BEGIN");
                let reply = side.either(extended, sql);
                let seen = (reply.field('M'), reply.outcome(), side.query("SELECT p::text FROM posts p").sorted());
                side.ok("ROLLBACK");
                seen
            });
            assert_eq!((&actual, expected.0.as_str()), (&expected, ""), "{sql}");
        }
    }
}

#[test]
fn new_code_is_left_alone() {
    in_both_protocols(&format!("{BLOG}; {MORE}"), CONFIG, |trial| {
        for sql in [
            "SELECT * FROM posts",
            "SELECT * FROM posts ORDER BY title",
            "SELECT name, p.* FROM posts p JOIN authors a ON a.id = author_id",
            "SELECT p.title, a.name FROM (SELECT * FROM posts) p, authors a",
            "SELECT id FROM tags WHERE EXISTS (SELECT FROM posts WHERE title = name)",
            "SELECT title AS name FROM posts ORDER BY name",
            "SELECT * FROM posts JOIN books USING (title)",
            "SELECT * FROM posts NATURAL JOIN comments",
            "UPDATE posts SET title = name FROM authors a WHERE a.id = posts.id RETURNING *",
            "COPY posts (title) TO STDOUT CSV HEADER",
        ] {
            trial.as_directly(sql);
        }
        let both = trial.ok("SELECT name, title FROM posts WHERE id = 1");
        assert_eq!((both.columns().join(" "), both.rows().concat()), ("name title".to_owned(), "one|one".to_owned()));
        assert!(trial.fails("SELECT * FROM posts NATURAL JOIN tags", "0A000").contains("USING"));
        let copy = "COPY posts (id, tenant_id, name) FROM STDIN (FORMAT csv, FORCE_NOT_NULL (name)) WHERE name <> 'no'";
        assert_eq!(trial.copy(copy, "8,1,no\n9,1,\n").tags(), ["COPY 1"]);
        assert_eq!(trial.stored("SELECT id FROM posts WHERE title = ''"), "9");
    });
}

#[test]
fn through_a_migration_and_under_the_policies() {
    let database = Database::new(&format!("{BLOG}; ALTER TABLE authors RENAME email TO mail"));
    let proxy = database.proxy(
        "strict = true\nchain = ['rename_column', 'soft_delete', 'tenant']
        middleware.rename_column.columns = { 'authors.mail' = 'email' }
        middleware.mask.columns = { 'authors.name' = \"'-'\" }",
    );
    let (mut old, sql) = (proxy.tenant("1"), "SELECT mail FROM authors WHERE mail LIKE $1");
    old.exchange(&[parse("s", sql), describe('S', "s"), sync()].concat());
    assert_eq!(old.prepared("s", &["%"]).rows(), ["amy@example.com"]);
    assert_eq!(old.code("SELECT email FROM authors"), "42703");
    proxy.connect().ok("ALTER TABLE authors RENAME mail TO email");
    assert_eq!(old.prepared("s", &["%"]).rows(), ["amy@example.com"]);

    let masked = "middleware.rename_column.columns = { 'authors.mail' = 'email' }\nmiddleware.mask.columns = { 'authors.email' = \"'-'\" }";
    let proxy = database.proxy(&format!("chain = ['rename_column', 'mask']\n{masked}"));
    let mut old = proxy.connect();
    assert_eq!(old.value("UPDATE authors SET name = mail WHERE id = 1 RETURNING mail, name"), "-|-");
    assert_eq!(old.value("SELECT DISTINCT mail FROM authors a JOIN authors b USING (mail)"), "-");
}
