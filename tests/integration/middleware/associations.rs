//! `associations`, `auxiliary`, `virtual_columns` and `upsert`, beside the SQL that a person would write.
//! Both go through `soft_delete` and `tenant`, in both protocols.

use crate::support::wire::*;
use crate::support::{BLOG, Database, Proxy, is_known_to_server};

const SCHEMA: &str = "ALTER TABLE posts ADD FOREIGN KEY (author_id) REFERENCES authors; ALTER TABLE comments ADD FOREIGN KEY (post_id) REFERENCES posts;
    ALTER TABLE tags ADD updated_at timestamptz;
    CREATE TABLE likes (author_id bigint REFERENCES authors, comment_id bigint REFERENCES comments, tenant_id int); INSERT INTO likes VALUES (1, 1, 1), (4, 4, 2);
    CREATE TABLE images (id int, owner_id bigint, owner_type text); INSERT INTO images VALUES (1, 1, 'Post'), (2, 1, 'Author');
    CREATE TABLE orders (shop int, number int, PRIMARY KEY (shop, number)); INSERT INTO orders VALUES (1, 1), (2, 1);
    CREATE TABLE lines (shop int, number int, FOREIGN KEY (shop, number) REFERENCES orders); INSERT INTO lines VALUES (2, 1);
    CREATE TABLE mails (sender_id bigint REFERENCES authors, reader_id bigint REFERENCES authors); INSERT INTO mails VALUES (1, 4);
    CREATE TABLE vehicles (id int); CREATE TABLE cars () INHERITS (vehicles); INSERT INTO vehicles VALUES (1); INSERT INTO cars VALUES (2)";

struct Case {
    proxy: Proxy,
    database: Database,
}

impl Case {
    fn new(name: &str, options: &str) -> Self {
        let database = Database::new(&format!("{BLOG}{SCHEMA}"));
        Self {
            proxy: database.proxy(&format!(
                "chain = ['{name}', 'soft_delete', 'tenant']\ncontext.tenant_id.default = '1'\n{options}"
            )),
            database,
        }
    }

    /// `by_hand` may be several statements, of which the first gives the result.
    #[track_caller]
    fn same_bound(&self, sql: &str, values: &[&str], by_hand: &str) {
        let state = "SELECT p.id, title, score, tag_ids::text FROM posts p UNION ALL SELECT id, name, NULL, (updated_at IS NULL)::text FROM tags";
        let mut plain = self.proxy.connect_with(&[("options", "-c arelay.chain=only(soft_delete)")]);
        let replies: Vec<_> = ["BEGIN"]
            .into_iter()
            .chain(by_hand.split(';'))
            .chain([state, "ROLLBACK"])
            .map(|sql| plain.ok(sql))
            .collect();
        for extended in [true, false].into_iter().take(if values.is_empty() { 2 } else { 1 }) {
            let mut client = self.proxy.connect();
            client.ok("BEGIN");
            let reply = if extended { client.extended(sql, values) } else { client.query(sql) };
            assert_eq!(reply.outcome(), replies[1].outcome(), "{sql}: {}", reply.field('M'));
            assert_eq!(client.ok(state).sorted(), replies[replies.len() - 2].sorted(), "{sql}");
            client.ok("ROLLBACK");
        }
    }

    #[track_caller]
    fn same(&self, sql: &str, by_hand: &str) {
        self.same_bound(sql, &[], by_hand);
    }

    #[track_caller]
    fn refused(&self, sql: &str, code: &str) {
        let before = self.database.run("TABLE posts; TABLE tags");
        assert_eq!([false, true].map(|extended| self.proxy.connect().either(extended, sql).code()), [code; 2], "{sql}");
        assert_eq!(self.database.run("TABLE posts; TABLE tags"), before);
    }
}

const TAGS: &str = "[[middleware.associations.belongs_to_many]]\nfrom = 'posts.tag_ids'\nto = 'tags.id'\n";

#[test]
fn related() {
    let case = Case::new(
        "associations",
        &format!(
            "{TAGS}[[middleware.associations.association]]
            from = 'posts.id'
            to = 'images.owner_id'
            polymorphic = {{ column = 'images.owner_type', value = 'Post' }}
            [[middleware.associations.association]]
            name = 'liked'
            from = 'authors.id'
            through = ['likes.author_id', 'likes.comment_id']
            to = 'comments.id'
            condition = \"comments.body = 'x'\""
        ),
    );
    for kind in ["", "LEFT", "RIGHT", "FULL"] {
        let sql = format!("SELECT p.id, c.id FROM posts p {kind} JOIN comments c ON @ AND c.body = 'x'");
        case.same(&sql.replace('@', "arelay.related(p, c)"), &sql.replace('@', "c.post_id = p.id"));
    }
    for (sql, call, condition) in [
        ("SELECT id FROM authors a WHERE EXISTS (SELECT FROM posts WHERE @)", "posts, a", "author_id = a.id"),
        ("SELECT * FROM orders o JOIN lines l ON @", "o, l", "(o.shop, o.number) = (l.shop, l.number)"),
        ("SELECT p.id, i.id FROM images i JOIN posts p ON @", "i, p", "owner_id = p.id AND owner_type = 'Post'"),
        (
            "SELECT a.id, c.id FROM authors a LEFT JOIN comments c ON @",
            "a, c, 'liked'",
            "(a.id, c.id) IN (SELECT author_id, comment_id FROM likes) AND body = 'x'",
        ),
        ("SELECT a.id FROM mails m JOIN authors a ON @", "m, a, 'reader'", "a.id = reader_id"),
        ("SELECT a.id FROM mails m JOIN authors a ON @", "a, m, 'sender'", "a.id = sender_id"),
        ("SELECT p.id, t.id FROM posts p LEFT JOIN tags t ON @", "p, t", "t.id = ANY (tag_ids)"),
        ("SELECT p.id, t.id FROM tags t LEFT JOIN posts p ON @", "t, p", "t.id = ANY (tag_ids)"),
    ] {
        case.same(&sql.replace('@', &format!("arelay.related({call})")), &sql.replace('@', condition));
    }
    let mut client = case.proxy.connect();
    assert!(
        client
            .query("SELECT FROM mails m JOIN authors a ON arelay.related(a, m)")
            .field('M')
            .ends_with("reader, sender")
    );
    case.database.run("CREATE INDEX by_tag ON posts USING gin (tag_ids); INSERT INTO posts SELECT i, 1 FROM generate_series(10, 5000) i; ANALYZE");
    assert!(
        client
            .value("EXPLAIN SELECT FROM tags t JOIN posts p ON arelay.related(t, p) WHERE t.id = 3")
            .contains("by_tag")
    );
}

#[test]
fn lists_of_ids() {
    let case = Case::new("associations", TAGS);
    for (call, ids) in [
        ("add(tag_ids, 3, 1, 3)", "{1,2,3}"),
        ("add(tag_ids, ARRAY[3, NULL])", "{1,2,3}"),
        ("remove(tag_ids, 1, NULL)", "{2}"),
        ("replace(tag_ids, 3, 3)", "{3}"),
        ("clear(tag_ids)", "{}"),
    ] {
        case.same(
            &format!("UPDATE posts SET tag_ids = arelay.{call} WHERE id = 1"),
            &format!("UPDATE posts SET tag_ids = '{ids}' WHERE id = 1"),
        );
    }
    let add = "UPDATE posts SET tag_ids = arelay.add(tag_ids, $1, 7) WHERE id = 6";
    std::thread::scope(|scope| {
        for first in [100, 200, 300, 400] {
            let mut client = case.proxy.connect();
            scope.spawn(move || {
                (first..first + 40)
                    .for_each(|id| assert_eq!(client.extended(add, &[&id.to_string()]).tags(), ["UPDATE 1"]))
            });
        }
    });
    assert_eq!(
        case.database.run("SELECT count(*), count(DISTINCT t) FROM posts, unnest(tag_ids) t WHERE id = 6").rows(),
        ["161|161"]
    );
}

#[test]
fn options_of_belongs_to_many() {
    let case = Case::new("associations", &format!("{TAGS}on_target_delete = 'nullify'\ntouch = true\ndefault = [3]"));
    case.same(
        "DELETE FROM tags WHERE id = 2",
        "DELETE FROM tags WHERE id = 2; UPDATE posts SET tag_ids = array_remove(tag_ids, 2::int8)",
    );
    case.same(
        "DELETE FROM tags WHERE id = 1 RETURNING name",
        "DELETE FROM tags WHERE id = 1 RETURNING name; UPDATE posts SET tag_ids = array_remove(tag_ids, 1::int8)",
    );
    case.same(
        "UPDATE posts SET score = 0 WHERE id = 2",
        "UPDATE posts SET score = 0 WHERE id = 2; UPDATE tags SET updated_at = now() WHERE id = 2",
    );
    case.same(
        "DELETE FROM posts WHERE id = 1",
        "DELETE FROM posts WHERE id = 1; UPDATE tags SET updated_at = now() WHERE id < 3",
    );
    case.same("INSERT INTO posts (id) VALUES (9) RETURNING *", "INSERT INTO posts (id, tag_ids) VALUES (9, '{3}') RETURNING *; UPDATE tags SET updated_at = now() WHERE id = 3");
    case.refused("INSERT INTO posts (id) VALUES (1)", "23505");
    case.same(
        "WITH gone AS (DELETE FROM tags) SELECT",
        "WITH gone AS (DELETE FROM tags) SELECT; UPDATE posts SET tag_ids = '{}'",
    );
    case.refused("TRUNCATE tags", "0A000");

    let case = Case::new(
        "associations",
        &format!("{TAGS}on_target_delete = 'restrict'\non_owner_delete = 'restrict'\nrequired = true"),
    );
    case.refused("DELETE FROM tags", "23503");
    case.refused("DELETE FROM posts WHERE id = 1", "23503");
    case.refused("INSERT INTO posts (id) VALUES (9)", "23502");
    case.refused("UPDATE posts SET tag_ids = arelay.remove(tag_ids, 2)", "23502");
    for sql in [
        "DELETE FROM tags WHERE id = 3",
        "DELETE FROM posts WHERE id = 6",
        "UPDATE posts SET score = 0",
        "INSERT INTO posts (id, tag_ids) VALUES (9, '{1}')",
    ] {
        case.same(sql, sql);
    }

    let case = Case::new("associations", &format!("{TAGS}on_target_delete = 'nullify'\non_owner_delete = 'delete'"));
    case.same("DELETE FROM posts WHERE id = 2", "DELETE FROM posts WHERE id = 2; DELETE FROM tags WHERE id = 2; UPDATE posts SET tag_ids = array_remove(tag_ids, 2::int8)");
}

#[test]
fn auxiliary() {
    let case = Case::new(
        "auxiliary",
        "[middleware.auxiliary.statements]
        busy.query = 'SELECT post_id, count(*) AS n FROM comments GROUP BY 1'
        busy.attach = { table = 'posts', keys = { id = 'post_id' }, columns = { comment_count = 'n' } }
        busiest.query = 'SELECT max(post_id) FROM busy'
        numbers.query = 'SELECT 1::bigint AS i UNION SELECT p.id FROM numbers JOIN posts p ON p.id = i + 1'
        recent_posts.query = 'SELECT id, score FROM posts'
        recent_posts.steps = [{ where = 'score >= :min_score' }, { when = 'newest', order = 'id DESC' }, { limit = ':most' }]",
    );
    let busy = "(SELECT post_id, count(*) AS n FROM comments GROUP BY 1)";
    case.same(
        "SELECT * FROM busy a, busy b, busiest",
        &format!("SELECT * FROM {busy} a, {busy} b, (SELECT max(post_id) FROM comments) c"),
    );
    case.same("WITH busy AS (SELECT 7 AS post_id) TABLE busiest", "SELECT 7 AS max");
    case.same("WITH RECURSIVE comments AS (SELECT 1), mine AS (TABLE busy) TABLE mine", busy);
    case.same(
        "WITH posts AS (SELECT id FROM posts) SELECT i FROM numbers JOIN posts ON id = i",
        "SELECT id AS i FROM posts WHERE id < 3",
    );
    case.same(
        "DELETE FROM posts WHERE id IN (SELECT post_id FROM busy)",
        "DELETE FROM posts WHERE id IN (SELECT post_id FROM comments)",
    );
    case.same(
        "SELECT *, comment_count FROM posts p",
        &format!("SELECT p.*, n AS comment_count FROM posts p LEFT JOIN {busy} b ON post_id = id"),
    );
    case.same("UPDATE posts SET score = 0 WHERE comment_count > 0", "UPDATE posts SET score = 0 WHERE id = 1");
    case.same("SELECT * FROM recent_posts()", "SELECT id, score FROM posts");
    case.same("SELECT r.id FROM recent_posts(min_score => NULL, newest => true, most => 1) r", "SELECT 6 AS id");
    case.same_bound(
        "SELECT id FROM recent_posts(min_score => $1, newest => $2, most => $3)",
        &["1", "t", "1"],
        "SELECT 2 AS id",
    );
    let bound_null =
        [parse("", "SELECT count(*) FROM recent_posts(min_score => $1)"), bind_raw("", "", &[], &[None], &[])];
    assert_eq!(case.proxy.connect().exchange(&[bound_null.concat(), execute("", 0), sync()].concat()).rows(), ["3"]);
    case.refused("SELECT * FROM recent_posts(nothing => 1)", "22023");
}

#[test]
fn virtual_columns() {
    let case = Case::new(
        "virtual_columns",
        "[middleware.virtual_columns.columns]
        'posts.comment_count' = '(SELECT count(*) FROM comments WHERE comments.post_id = posts.id)'
        'posts.heat' = 'comment_count + score'",
    );
    let count = "(SELECT count(*) FROM comments c WHERE post_id = p.id)";
    case.same("TABLE posts", "TABLE posts");
    case.same(
        "SELECT id, comment_count, heat FROM posts",
        &format!("SELECT id, {count} AS comment_count, {count} + score AS heat FROM posts p"),
    );
    case.same(
        "SELECT comments.comment_count FROM posts comments",
        &format!("SELECT {count} AS comment_count FROM posts p"),
    );
    case.same(
        "SELECT name, heat FROM authors LEFT JOIN posts x(a) ON author_id = id",
        &format!("SELECT name, {count} + score AS heat FROM authors a LEFT JOIN posts p ON author_id = a.id"),
    );
    case.same(
        "UPDATE posts SET score = comment_count RETURNING heat",
        &format!("UPDATE posts p SET score = {count} RETURNING {count} + score AS heat"),
    );
    case.same(
        "SELECT id, _record_class FROM vehicles v",
        "SELECT * FROM (VALUES (1, 'vehicles'), (2, 'cars')) v(id, _record_class)",
    );
}

#[test]
fn upsert() {
    let case = Case::new(
        "upsert",
        "[middleware.upsert.tables]\nposts = { key = ['id'], update = ['score'], condition = 'posts.score < excluded.score' }\ntags = {}",
    );
    let insert = "INSERT INTO posts AS p (id, score, title) VALUES (1, 5, 'a'), (2, 0, 'b'), (9, 9, 'c')";
    case.same(
        insert,
        &format!("{insert} ON CONFLICT (id) DO UPDATE SET score = excluded.score WHERE p.score < excluded.score"),
    );
    case.same(&format!("{insert} ON CONFLICT DO NOTHING"), &format!("{insert} ON CONFLICT DO NOTHING"));
    case.same(
        "INSERT INTO tags VALUES (1, 'new')",
        "INSERT INTO tags VALUES (1, 'new') ON CONFLICT (id) DO UPDATE SET name = 'new'",
    );
    case.refused("INSERT INTO posts (id, score) VALUES (3, 9)", "42501");
}

#[test]
fn ids_as_text_and_as_bound_arrays() {
    let case = Case::new("associations", "[[middleware.associations.belongs_to_many]]\nfrom = 'posts.tag_ids'");
    case.same(
        "SELECT t.id FROM posts p JOIN tags t ON arelay.related(p, t)",
        "SELECT t.id FROM posts JOIN tags t ON t.id = ANY (tag_ids)",
    );
    let [set, by_hand] = ["arelay.@", "'@'"].map(|value| format!("UPDATE posts SET tag_ids = {value} WHERE id = 1"));
    for (call, ids) in [
        ("add(tag_ids, '{3,4}')", "{1,2,3,4}"),
        ("add(tag_ids, '3')", "{1,2,3}"),
        ("add(tag_ids, 5, '{3, 4}', ARRAY[6])", "{1,2,5,3,4,6}"),
        ("remove(tag_ids, '{2,9}')", "{1}"),
        ("replace(tag_ids, '{}')", "{}"),
    ] {
        case.same(&set.replace('@', call), &by_hand.replace('@', ids));
    }
    case.same_bound(&set.replace('@', "add(tag_ids, $1)"), &["{3,4}"], &by_hand.replace('@', "{1,2,3,4}"));
    let (mut client, add) = (case.proxy.connect(), set.replace('@', "add(tag_ids, $1)") + " RETURNING tag_ids");
    client.exchange(&[parse("s", &add), describe('S', "s"), sync()].concat());
    let lists = ["3", "{4,5}", "6", "{7}"].map(|value| client.prepared("s", &[value]).rows().concat());
    assert_eq!(lists, ["{1,2,3}", "{1,2,3,4,5}", "{1,2,3,4,5,6}", "{1,2,3,4,5,6,7}"]);
}

#[test]
fn lists_stay_true_on_every_path() {
    let case = Case::new("associations", &format!("{TAGS}references = 'check'\non_target_delete = 'restrict'"));
    for sql in [
        "INSERT INTO posts (id, tag_ids) VALUES (9, '{1,9}')",
        "UPDATE posts SET tag_ids = arelay.add(tag_ids, 9)",
        "UPDATE posts SET tag_ids[1] = 9",
        "INSERT INTO posts (id) VALUES (1) ON CONFLICT (id) DO UPDATE SET tag_ids = '{9}'",
        "WITH w AS (UPDATE posts SET tag_ids = '{9}') SELECT",
        "WITH w AS (DELETE FROM tags) SELECT",
        "UPDATE tags SET id = 9 WHERE id = 2",
        "UPDATE tags t SET (id, name) = (SELECT t.id + 10, 'x')",
        "INSERT INTO tags VALUES (2) ON CONFLICT (id) DO UPDATE SET id = 9",
        "MERGE INTO tags USING (SELECT) s ON id = 2 WHEN MATCHED THEN UPDATE SET id = 9",
    ] {
        if is_known_to_server(sql) {
            case.refused(sql, "23503");
        }
    }
    case.refused("MERGE INTO posts USING (SELECT) s ON true WHEN MATCHED THEN UPDATE SET tag_ids = '{9}'", "0A000");
    for sql in [
        "INSERT INTO posts (id, tag_ids) VALUES (9, '{3,1}'), (10, '{}') RETURNING id",
        "UPDATE tags SET id = 9 WHERE id = 3",
        "UPDATE tags SET id = id, name = 'same'",
        "WITH w AS (DELETE FROM tags WHERE id = 3 RETURNING name) TABLE w",
    ] {
        case.same(sql, sql);
    }

    let case = Case::new("associations", &format!("{TAGS}required = true\non_target_delete = 'nullify'"));
    case.refused("DELETE FROM tags WHERE id = 2", "23502");
    case.refused("WITH w AS (UPDATE posts SET tag_ids = '{}') SELECT", "23502");
    case.same(
        "DELETE FROM tags WHERE id = 1",
        "DELETE FROM tags WHERE id = 1; UPDATE posts SET tag_ids = '{2}' WHERE id = 1",
    );
}

#[test]
fn removed_targets_and_a_default_in_sql() {
    let default = "default_sql = \"ARRAY(SELECT id FROM tags WHERE id > :context.tenant_id ORDER BY id)\"";
    let case =
        Case::new("associations", &format!("{TAGS}on_remove = 'delete'\non_target_delete = 'nullify'\n{default}"));
    case.same(
        "UPDATE posts SET tag_ids = arelay.remove(tag_ids, 2, 3) WHERE id = 1 RETURNING id",
        "UPDATE posts SET tag_ids = '{1}' WHERE id = 1 RETURNING id; DELETE FROM tags WHERE id = 2; UPDATE posts SET tag_ids = '{}' WHERE id = 2",
    );
    case.same(
        "UPDATE posts p SET tag_ids = arelay.clear(tag_ids)",
        "UPDATE posts SET tag_ids = '{}'; DELETE FROM tags WHERE id < 3",
    );
    let moved = "UPDATE posts SET tag_ids = CASE id WHEN 1 THEN '{2}' ELSE '{1}'::bigint[] END WHERE id < 3";
    case.same(moved, moved);
    case.same("INSERT INTO posts (id) VALUES (9)", "INSERT INTO posts (id, tag_ids) VALUES (9, '{2,3}')");
    case.refused("UPDATE posts SET id = 9, tag_ids = '{}' WHERE id = 1", "0A000");
}

#[test]
fn attached_by_keys_that_are_implied_or_joined() {
    let case = Case::new(
        "auxiliary",
        "[middleware.auxiliary.statements]
        busy.query = 'SELECT count(*) AS n FROM comments GROUP BY post_id'
        busy.attach = { table = 'posts', columns = { replies = 'coalesce(n, 0)', latest = 'max(comments.id)' } }
        writer.query = 'SELECT name FROM authors'
        writer.attach = { table = 'posts', columns = { writer_name = 'upper(name)' } }
        heard.query = 'SELECT count(*) AS n FROM comments JOIN posts p ON p.id = post_id GROUP BY p.author_id'
        heard.attach = { table = 'authors', columns = { heard_count = 'n' } }
        read.query = 'SELECT count(*) AS n FROM comments JOIN posts p ON p.id = post_id GROUP BY p.author_id'
        read.attach = { table = 'comments', keys = { 'posts.author_id' = 'p.author_id' }, columns = { of_author = 'n' } }
        pictures.query = 'SELECT * FROM images'
        pictures.attach = { table = 'posts', polymorphic = { column = 'owner_type', value = 'Post' }, columns = { picture = 'id' } }",
    );
    let own = "FROM comments WHERE post_id = p.id";
    case.same(
        "SELECT id, replies, latest FROM posts p",
        &format!("SELECT id, (SELECT count(*) {own}) AS replies, (SELECT max(id) {own}) AS latest FROM posts p"),
    );
    case.same("UPDATE posts SET score = replies", &format!("UPDATE posts p SET score = (SELECT count(*) {own})"));
    case.same(
        "SELECT id, writer_name FROM posts",
        "SELECT p.id, upper(name) AS writer_name FROM posts p LEFT JOIN authors a ON a.id = author_id",
    );
    case.same("SELECT id, heard_count FROM authors", "SELECT * FROM (VALUES (1, 1), (4, NULL)) v(id, heard_count)");
    case.same("SELECT c.id, of_author FROM comments c, posts x WHERE x.id = post_id", "SELECT 1 AS id, 1 AS of_author");
    case.refused("SELECT of_author FROM comments", "22023");
    case.same("SELECT id, picture FROM posts", "SELECT id, CASE id WHEN 1 THEN 1 END AS picture FROM posts");
}

#[test]
fn steps_that_join_and_flags() {
    let case = Case::new(
        "auxiliary",
        "[middleware.auxiliary.statements.found]
        query = 'SELECT posts.id FROM posts'
        steps = [
            { join = 'tags ON tags.id = ANY (tag_ids)', where = 'tags.id >= :tag' },
            { when = 'written', join = 'JOIN authors a ON a.id = author_id' },
            { when = 'second', where = 'posts.id = 2' },
        ]",
    );
    let ids = |list: &str| format!("SELECT unnest('{{{list}}}'::int[]) AS id");
    let mut client = case.proxy.connect();
    for (name, value, expected) in [
        ("tag", Some("1"), "1,1,2"),
        ("tag", Some("3"), ""),
        ("tag", None, "1,2,6"),
        ("written", Some("t"), "1"),
        ("written", Some("false"), "1,2,6"),
        ("second", Some("true"), "2"),
        ("second", Some("f"), "1,2,6"),
        ("second", None, "1,2,6"),
    ] {
        let sql = format!("SELECT * FROM found({name} => $1)");
        case.same(&sql.replace("$1", &value.map_or("NULL".to_owned(), |value| format!("'{value}'"))), &ids(expected));
        let bound = [parse("", &sql), bind_raw("", "", &[], &[value.map(str::as_bytes)], &[]), execute("", 0), sync()];
        let reply = client.exchange(&bound.concat());
        assert_eq!(
            (reply.field('M'), reply.sorted().join(",")),
            (String::new(), expected.to_owned()),
            "{name} {value:?}"
        );
    }
    case.same("SELECT * FROM found(second => false)", &ids("1,2,6"));
}
