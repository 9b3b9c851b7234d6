//! Middleware of a user's own: SQL patterns, Lua and Rust.

use std::process::Command;

use crate::support::wire::*;
use crate::support::{BLOG, Database, Proxy, arelay, repository};

fn lua(database: &Database, script: &str) -> Proxy {
    let config = "chain = ['mine']\nmiddleware.mine = { type = 'lua', file = 'mine.lua' }";
    Proxy::launch(arelay(), &database.upstream, &database.name, config, &[("mine.lua", script)])
}

#[test]
fn the_guide_in_lua_and_in_rust() {
    let database = Database::new(&format!("{BLOG}; UPDATE posts SET score = 0 WHERE id = 1"));
    let guide = std::fs::read_to_string(repository("docs/own-middleware.md")).unwrap();
    let [script, source] = ["examples/by_id.lua", "examples/own_middleware.rs"]
        .map(|path| std::fs::read_to_string(repository(path)).unwrap());
    assert!(
        guide.contains(&script) && guide.contains(source.split_once("\n\n").unwrap().1),
        "the guide must show the examples as they are"
    );
    // `cargo test` builds the examples beside the test's own folder.
    let example = std::env::current_exe().unwrap().parent().unwrap().with_file_name("examples/own_middleware");
    let rust =
        Proxy::launch(Command::new(example), &database.upstream, &database.name, "chain = ['by_id', 'audit']", &[]);
    for proxy in [lua(&database, &script), rust] {
        for extended in [false, true] {
            assert_eq!(
                proxy.connect().either(extended, "SELECT id FROM posts p WHERE id < 4 ORDER BY title DESC").rows(),
                ["1", "2", "3"]
            );
        }
        assert_eq!(proxy.connect().value("SELECT 1"), "1");
        let log = proxy.log();
        assert!(
            log.contains("postgres") && log.contains("ORDER BY title DESC") && log.contains("ORDER BY p.id"),
            "{log}"
        );
    }
}

#[test]
fn lua_has_arels_words() {
    let database = Database::new(BLOG);
    let proxy = lua(
        &database,
        r#"calls = 0
        function rewrite(statement, context)
          calls = calls + 1
          if statement:kind() == "delete" then refuse("no deletes for " .. context.user, "Ask first.") end
          if statement:kind() ~= "select" then return end
          context.seen = calls
          for _, call in ipairs(statement:query { kind = "function", name = "answer" }) do
            statement:replace(call, arel.value(40) + call:arguments()[1]:value() + context:value("seen"):cast("int"))
          end
          if statement:child_at_path("limit_count") then statement:remove("limit_count") end
          local tags = arel.table("tags")
          statement:restrict("posts", function(posts)
            return posts.id:in_(tags:project(tags.id)):and_(posts.tenant_id:eq(context:require("tenant_id")))
          end)
        end"#,
    );
    let mut client = proxy.tenant("1");
    assert_eq!(client.value("SELECT answer(1); SELECT answer(2); SELECT answer(1) + 0"), "42,43,42");
    assert_eq!(client.value("SELECT id FROM posts ORDER BY id LIMIT 1"), "1,2");
    assert_eq!(proxy.tenant("2").value("SELECT id FROM posts ORDER BY id LIMIT 1"), "3");
    let refused = client.query("DELETE FROM tags");
    assert_eq!(
        [refused.code(), refused.field('M'), refused.field('H')],
        ["42501", "mine: no deletes for postgres", "Ask first."]
    );
}

#[test]
fn a_script_that_misbehaves_fails_only_its_statement() {
    let database = Database::new(BLOG);
    let proxy = lua(
        &database,
        r#"function rewrite(statement, context)
          local how = context.how
          if how == "loop" then while true do pcall(function() while true do end end) end end
          if how == "hog" then local t = {} while true do t[#t + 1] = string.rep("x", 1 << 20) end end
          if how == "tree" then local e = arel.value(1) while true do e = e + e end end
          if how == "file" then io.open("anything") end
          if how == "word" then statement:nothing() end
          if how == "finalizer" then setmetatable({}, { __gc = function() while true do end end }) end
          assert(os == nil and load == nil and require == nil and debug == nil and package == nil and dofile == nil)
        end"#,
    );
    let mut bystander = proxy.connect();
    for (how, code, line) in [
        ("loop", "57014", "3"),
        ("hog", "53200", ""),
        ("tree", "53200", ""),
        ("file", "38000", "6"),
        ("word", "38000", "7"),
        ("finalizer", "38000", "8"),
    ] {
        let mut client = proxy.connect_with(&[("arelay.how", how)]);
        client.send(&query("SELECT 1"));
        assert_eq!(bystander.value("SELECT 2"), "2");
        let reply = client.until(b"Z");
        assert!(
            reply.code() == code && reply.field('M').starts_with(&format!("mine: mine.lua:{line}")),
            "{how}: {reply:?}"
        );
        assert_eq!(client.value("SET arelay.how = ''; SELECT 3"), "3");
    }
    std::fs::write(proxy.path("mine.lua"), "function rewrite(statement) statement:also(5) end").unwrap();
    crate::support::eventually("the script to be read again", || bystander.value("SELECT 4") == "4|5");
}

#[test]
fn results_in_both_protocols_and_formats() {
    let database = Database::new(BLOG);
    let proxy = lua(
        &database,
        r#"function rewrite(statement, context)
          if statement:kind() == "select" and statement:first_table() then
            statement:also(statement:first_table().score:alias("secret"))
            context:hide_column("secret")
            context:hide_column("tenant_id")
          end
        end
        function execute(execution)
          if execution.parameters[1] == "77" or execution.original_sql:find("canned") then
            return { columns = { "n int4" }, rows = { { 7 }, { 8 } } }
          end
        end
        function row(row)
          if row.secret then row.id = tonumber(row.id) * 100 + tonumber(row.secret) end
          if row.name == "boom" then error("no") end
        end
        function finish(result) log("finished", result.tag, #result.columns, result.error and result.error.code) end"#,
    );
    let (mut client, sql) = (proxy.connect(), "SELECT id, tenant_id, title FROM posts WHERE id = 2");
    for extended in [false, true] {
        let reply = client.either(extended, sql);
        assert_eq!(
            (reply.columns(), reply.rows()),
            (vec!["id".to_owned(), "title".to_owned()], vec!["202|two".to_owned()])
        );
        assert_eq!(client.either(extended, "INSERT INTO tags VALUES (9, 'boom') RETURNING name").code(), "38000");
        assert_eq!(client.either(extended, "SELECT 0 AS canned").outcome().2, ["7", "8"]);
    }
    assert_eq!(database.run("TABLE tags").rows().len(), 3, "a failed row rolls its write back");
    assert_eq!(client.exchange(&[parse("s", sql), describe('S', "s"), sync()].concat()).columns(), ["id", "title"]);
    for formats in [&[1][..], &[1, 0]] {
        let reply = client.exchange(&[bind_raw("", "s", &[], &[], formats), execute("", 0), sync()].concat());
        assert_eq!(reply.bodies(b'D').next().unwrap(), b"\0\x02\0\0\0\x08\0\0\0\0\0\0\0\xca\0\0\0\x03two");
    }
    let answered = client.exchange(
        &[
            parse("", "SELECT $1::int2"),
            bind_raw("", "", &[], &[Some(b"77")], &[1]),
            execute("", 1),
            execute("", 0),
            sync(),
        ]
        .concat(),
    );
    assert_eq!(
        (answered.shape(), answered.bodies(b'D').next().unwrap()),
        ("12DsDCZ".to_owned(), &b"\0\x01\0\0\0\x02\0\x07"[..])
    );
    client.query("SELECT 1 / 0");
    assert!(
        proxy.log().contains("finished SELECT 1 4 nil") && proxy.log().contains("finished nil 0 22012"),
        "{}",
        proxy.log()
    );
}

#[test]
fn a_dropped_parameter_can_still_be_bound() {
    let database = Database::new(BLOG);
    let proxy = database.proxy(
        "chain = ['fix']\nmiddleware.fix = { type = 'rewrite', match = 'score = :n', replace = 'score IS NULL' }",
    );
    let mut client = proxy.connect();
    for sql in [
        "SELECT id FROM posts WHERE score = $1 AND id > $2",
        "SELECT id FROM posts WHERE id > $2 - 1 AND score = $1",
        "SELECT id FROM posts WHERE id > $1 AND score = $2",
    ] {
        let describe = [parse("", sql), describe('S', ""), sync()].concat();
        assert_eq!(client.exchange(&describe), database.direct().exchange(&describe));
        assert_eq!(client.extended(sql, &["1", "1"]).rows(), ["6"]);
        client.ok("BEGIN");
        assert_eq!(client.extended(sql, &["1", "1"]).rows(), ["6"]);
        client.ok("COMMIT");
    }
}

#[test]
fn explain_from_a_client_runs_nothing() {
    let database = Database::new(BLOG);
    let proxy = database.proxy("chain = ['soft_delete', 'tenant', 'guard']");
    for extended in [false, true] {
        let reply = proxy.tenant("1").either(extended, "EXPLAIN (ARELAY) DELETE FROM posts");
        let rows = reply.rows();
        assert_eq!(
            (reply.tags(), &rows[0]),
            (vec!["EXPLAIN".to_owned()], &"chain||soft_delete, tenant, guard".to_owned())
        );
        assert!(rows.contains(&"context|tenant_id|1".to_owned()), "{rows:?}");
        assert!(
            rows[rows.len() - 2].starts_with("tenant|changed|UPDATE posts SET")
                && rows[rows.len() - 1].starts_with("guard|refused|42501"),
            "{rows:?}"
        );
    }
    assert_eq!(
        proxy.tenant("1").extended("EXPLAIN (ARELAY, ANALYZE) DELETE FROM posts WHERE id = $1", &["1"]).tags(),
        ["EXPLAIN"]
    );
    assert_eq!(database.run("SELECT FROM posts WHERE deleted_at IS NULL").rows().len(), 4);
}

#[test]
fn an_execution_keeps_nothing_for_the_next() {
    let database = Database::new("");
    let ways = [
        ("seen", "seen = true"),
        ("own", "own = true"),
        ("string.seen", "string.seen = true"),
        ("('').seen", "string.seen = true"),
        ("math.seen", "math.seen = true"),
        ("not table.concat", "table.concat = nil"),
        ("execution.seen", "execution.seen = true"),
        ("execution.context.seen", "execution.context.seen = 'x'"),
        ("_G.seen", "_G.seen = true"),
        ("_ENV.seen", "_ENV.seen = true"),
    ];
    for (kept, keep) in ways {
        let script = format!(
            "local own
            function execute(execution) if {kept} then error('kept') end {keep} end
            function finish(result, execution) if {kept} then log('within one execution') end end"
        );
        let proxy = lua(&database, &script);
        let mut client = proxy.connect();
        for _ in 0..3 {
            client.ok("SELECT 1");
        }
        assert_eq!(proxy.log().matches("within one execution").count(), 3, "{keep}");
    }
}

#[test]
fn work_inside_a_library_function_is_within_the_limit() {
    let database = Database::new("");
    let script = "function row(row)
        if row.slow then row.slow:find('.-.-.-b') end
        if row.quick then row.quick = row.quick:gsub('%s+', ' '):match('^(%a+) ') .. ('').rep('', 1 << 60) end
        if row.moved then table.move({}, 1, 1 << 60, 1) end
    end";
    let config =
        "chain = ['mine']\nthreads = 1\nmiddleware.mine = { type = 'lua', file = 'mine.lua', instructions = 500000 }";
    let proxy = Proxy::launch(arelay(), &database.upstream, &database.name, config, &[("mine.lua", script)]);
    let mut client = proxy.connect();
    assert_eq!(client.value("SELECT repeat('ab  ', 100000) AS quick"), "ab");
    assert_eq!(["SELECT repeat('a', 50000) AS slow", "SELECT 1 AS moved"].map(|sql| client.code(sql)), ["57014"; 2]);

    // This one takes minutes, and the other client does not wait for it.
    let proxy = Proxy::launch(
        arelay(),
        &database.upstream,
        &database.name,
        &config.replace("500000", "1000000000"),
        &[("mine.lua", script)],
    );
    let (mut slow, mut other) = (proxy.connect(), proxy.connect());
    slow.send(&query("SELECT repeat('a', 50000) AS slow"));
    for _ in 0..200 {
        other.ok("SELECT 1");
    }
}
