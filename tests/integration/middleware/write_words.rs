//! The words for writes on every form of write, and what a script is told when it goes wrong.

use crate::middleware::cookbook::{DELETES, INSERTS, UPDATES, after_each, with_script};
use crate::support::BLOG;
use crate::support::{Trial, in_both_protocols};

fn for_each_write(schema: &str, body: &str, test: impl Fn(&mut Trial)) {
    let script = format!(
        "function rewrite(statement, context) for _, write in ipairs(statement:writes('posts')) do {body} end end"
    );
    in_both_protocols(&format!("{BLOG}; {schema}"), &with_script("['mine']", &script), test);
}

#[test]
fn set_and_default() {
    let body =
        "if write.kind ~= 'delete' then write:set('title', 'mine'):default('author_id', 8):default('tenant_id', 1) end";
    for_each_write("", body, |trial| {
        let changed = "SELECT id, author_id FROM posts WHERE title = 'mine'";
        after_each(trial, &INSERTS, |trial, sql| {
            assert_eq!(trial.value(changed), if sql == INSERTS[1] { "9|NULL" } else { "9|8" }, "{sql}");
        });
        after_each(trial, &UPDATES, |trial, sql| assert_eq!(trial.value(changed), "1|8", "{sql}"));
        trial.ok("INSERT INTO posts (id, author_id) VALUES (10, 1), (11, DEFAULT)");
        assert_eq!(trial.copy("COPY posts (title, id, author_id) FROM STDIN CSV", "\"a,b\",12,2\n").code(), "");
        assert_eq!(trial.stored(&format!("{changed} ORDER BY id")), "10|1,11|8,12|2");
    });
}

#[test]
fn rename() {
    for_each_write("ALTER TABLE posts RENAME title TO headline", "write:rename('title', 'headline')", |trial| {
        let changed = "SELECT id FROM posts WHERE headline = 'new'";
        after_each(trial, &INSERTS, |trial, sql| assert_eq!(trial.value(changed), "9", "{sql}"));
        after_each(trial, &UPDATES, |trial, sql| assert_eq!(trial.value(changed), "1", "{sql}"));
        assert_eq!(trial.copy("COPY posts (id, tenant_id, title) FROM STDIN", "9\t1\tnew\n").code(), "");
    });
}

#[test]
fn drop() {
    for_each_write("ALTER TABLE posts ALTER title SET DEFAULT 'usual'", "write:drop('title')", |trial| {
        let titles = "SELECT title FROM posts WHERE id IN (1, 9) ORDER BY id";
        after_each(trial, &INSERTS, |trial, sql| assert_eq!(trial.value(titles), "one,usual", "{sql}"));
        after_each(trial, &UPDATES, |trial, sql| assert_eq!(trial.value(titles), "one", "{sql}"));
        assert_eq!(trial.copy("COPY posts (id, tenant_id, title) FROM STDIN", "").code(), "0A000");
    });
    let schema = "ALTER TABLE posts DROP title, DROP id, ALTER tenant_id SET DEFAULT 3";
    for_each_write(schema, "write:drop('title')", |trial| {
        assert_eq!(trial.tag("INSERT INTO posts (title) VALUES ('a'), ('b')"), "INSERT 0 2");
        let reply =
            trial.bound("INSERT INTO posts (title, score) VALUES ($1, $2), ($3, $4)", &["a", "8", "b", "9"].map(Some));
        assert_eq!(reply.tags(), ["INSERT 0 2"]);
        trial.ok("UPDATE posts SET (author_id, title, score) = (SELECT 5, 'x', score + 1) WHERE score > 7");
        assert_eq!(
            trial.stored("SELECT author_id, score FROM posts WHERE tenant_id = 3 ORDER BY 2"),
            "5|9,5|10,NULL|NULL,NULL|NULL"
        );
    });
}

#[test]
fn conditions() {
    let body = "if write.kind ~= 'insert' then write:where(write.table.id:not_eq(1)) end";
    for_each_write("", body, |trial| {
        let titles = "SELECT title FROM posts WHERE id < 3 ORDER BY id";
        after_each(trial, &UPDATES, |trial, sql| assert_eq!(trial.value(titles), "one,two", "{sql}"));
        after_each(trial, &DELETES, |trial, sql| assert_eq!(trial.value(titles), "one", "{sql}"));
        trial.fails("TRUNCATE posts", "0A000");
        trial.fails("DELETE FROM posts WHERE CURRENT OF c", "0A000");
    });
    let body = "if write.kind ~= 'insert' then
        refuse(tostring(write:condition()) .. '; ' .. tostring(statement:condition()) .. '; ' .. tostring(write:gives('score'))) end";
    for_each_write("", body, |trial| {
        for (sql, expected) in [
            ("UPDATE posts SET score = 1 WHERE id = 1", "id = 1; id = 1; true"),
            ("DELETE FROM posts WHERE id = 1", "id = 1; id = 1; false"),
            ("WITH w AS (DELETE FROM posts) SELECT WHERE 1 = 1", "nil; 1 = 1; false"),
            ("INSERT INTO posts VALUES (1) ON CONFLICT (id) DO UPDATE SET score = 1 WHERE true", "true; nil; true"),
            ("MERGE INTO posts USING tags ON a WHEN MATCHED AND b THEN DELETE", "a AND b; nil; false"),
        ] {
            assert_eq!(trial.fails(sql, "42501"), format!("mine: {expected}"));
        }
    });
}

#[test]
fn returning_and_further_writes() {
    for_each_write("", "write:returning(write.table.tenant_id:alias('shop'))", |trial| {
        let reply = trial.ok(INSERTS[5]);
        assert_eq!((reply.columns(), reply.rows()), (vec!["id".to_owned(), "shop".to_owned()], vec!["9|1".to_owned()]));
    });
    for_each_write("", "write:returning(write.table.id) statement:hide_rows()", |trial| trial.as_directly(UPDATES[0]));
    let body = "write:insert_for_each('log', { id = write.table.id, kind = write.kind }):insert_for_each('log', { kind = 'again' })";
    for_each_write("CREATE TABLE log (id int, kind text)", body, |trial| {
        let upsert = "INSERT INTO posts (id, tenant_id) VALUES (1, 1), (9, 1) ON CONFLICT (id) DO UPDATE SET score = 0";
        assert_eq!(trial.tag(upsert), "INSERT 0 2");
        assert_eq!(trial.stored("TABLE log ORDER BY 1"), "1|update,9|insert,NULL|again,NULL|again");
    });
}

#[test]
fn a_delete_becomes_an_update() {
    for_each_write("", "if write.kind == 'delete' then write:update_instead('score', 0) end", |trial| {
        let marked = "SELECT id FROM posts WHERE score = 0 ORDER BY id";
        after_each(trial, &DELETES, |trial, sql| assert_eq!(trial.value(marked), "1,2", "{sql}"));
        assert_eq!(trial.tag(DELETES[0]), "DELETE 2");
    });
}

#[test]
fn a_column_names_its_table() {
    let script = "function rewrite(statement)
        local found = {}
        local function note(column) found[#found + 1] = column:name() .. ':' .. (column:table() or { name = '-' }).name end
        for _, column in ipairs(statement:query { kind = 'attribute' }) do note(column) end
        for _, write in ipairs(statement:writes()) do note(write:condition():query { kind = 'attribute' }[1]) end
        refuse(table.concat(found, ' '))
    end";
    in_both_protocols(BLOG, &with_script("['mine']", script), |trial| {
        let select = "SELECT title, a.id, n FROM posts, authors a, (SELECT 1 AS n) s";
        assert_eq!(trial.fails(select, "42501"), "mine: title:posts id:authors n:-");
        let delete = "DELETE FROM posts USING authors WHERE email = title";
        assert_eq!(trial.fails(delete, "42501"), "mine: email:authors title:posts email:authors");
    });
}

#[test]
fn an_error_says_what_would_have_been_right() {
    let mistakes = [
        ("statement:query { class = 'table' }", "38000", "it takes kind, name, table, context, type"),
        (
            "statement:query { kind = 'column' }",
            "38000",
            "expected one of: select, insert, update, delete, merge, table, attribute",
        ),
        ("statement:query { context = 'from' }", "38000", "expected one of: range_variable"),
        ("statement:query { type = 'SelectStatement' }", "38000", "did you mean \"SelectStmt\"?"),
        ("local _ = arel.table('p').id > 1", "38000", "write a:lt(b)"),
        ("local _ = 1 >= arel.table('p').id", "38000", "a:gteq(b)"),
        ("statement:wirtes()", "38000", "did you mean \"writes\"?"),
        ("arel.colum('a')", "38000", "did you mean \"column\"?"),
        ("statement:writes('post')", "42501", "did you mean \"posts\"?"),
        ("local _ = statement:writes()[1].knd", "38000", "did you mean \"kind\"?"),
        ("statement:writes()[1].set('a', 1)", "38000", "as in write:set(...)"),
        ("statement:writes()[1]:set('a')", "38000", "set needs argument 2"),
        ("statement:writes()[1]:set('a', 1)", "0A000", "a delete cannot set a"),
        ("statement:writes()[1]:insert_for_each('log', { 1 })", "38000", "as in (\"log\", { post_id"),
        (
            "local w = statement:writes()[1] w:update_instead('score', 0) w:drop('a')",
            "38000",
            "call statement:writes() again",
        ),
    ];
    let cases =
        mistakes.iter().enumerate().map(|(at, (code, ..))| format!("if context.mistake == '{at}' then {code} end\n"));
    let script = format!("function rewrite(statement, context)\n{} end", cases.collect::<String>());
    in_both_protocols(BLOG, &with_script("['mine']", &script), |trial| {
        for (at, (mistake, code, words)) in mistakes.iter().enumerate() {
            trial.ok(&format!("SET arelay.mistake = '{at}'"));
            let message = trial.fails("DELETE FROM posts", code);
            assert!(message.contains(words), "{mistake}: {message}");
        }
    });
}
