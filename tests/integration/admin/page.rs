//! The page and its data, from real traffic.

use std::process::Command;

use serde_json::Value;

use crate::commands::check::run as run_command;
use crate::support::wire::*;
use crate::support::{BLOG, Database, Proxy, output, repository};

const PAGE: &str = "[admin]\nlisten = '127.0.0.1:0'\npage = true\n";

fn api(proxy: &Proxy, name: &str) -> Value {
    serde_json::from_str(proxy.get(&format!("/api/{name}")).split_once("\r\n\r\n").unwrap().1).unwrap()
}

#[track_caller]
fn find(rows: &Value, key: &str, part: &str) -> Value {
    let found: Vec<_> = rows
        .as_array()
        .unwrap()
        .iter()
        .filter(|row| row[key].as_str().is_some_and(|text| text.contains(part)))
        .collect();
    assert_eq!(found.len(), 1, "{part} in {rows}");
    found[0].clone()
}

#[test]
fn in_a_browser() {
    let database = Database::new(&format!("{BLOG}; CREATE TABLE \"<script>alert(1)</script>\" (tenant_id int)"));
    let config =
        "chain = ['soft_delete', 'tenant', 'guard']\nmiddleware.guard.shadow = true\npool.mode = 'transaction'";
    let proxy = Proxy::start(
        &format!("postgres://127.0.0.1:{}", database.port),
        &database.name,
        &format!("{config}\n{PAGE}token = 'sesame'"),
    );
    output(
        Command::new("node")
            .arg(repository("tests/drivers/page.js"))
            .env("DATABASE_URL", proxy.url("postgres"))
            .env("PAGE", format!("http://127.0.0.1:{}/", proxy.admin_port()))
            .env("NODE_PATH", repository("target/drivers/node_modules")),
    );
}

#[test]
fn each_execution_counts_once_under_its_shape() {
    let database = Database::new(BLOG);
    let proxy = database
        .proxy(&format!("chain = ['tenant', 'cache']\nmiddleware.cache.index = [{{ table = 'authors' }}]\n{PAGE}"));
    let mut client = proxy.tenant("1");
    let rows: usize = ["1", "1, 2", "3, NULL, -4, 5"]
        .map(|list| client.rows(&format!("SELECT id FROM posts WHERE id IN ({list}) /* {list} */")).len())
        .iter()
        .sum();
    let rows = rows + client.extended("SELECT id FROM posts WHERE id IN ($1, $2)", &["1", "2"]).rows().len();
    client.exchange(
        &[parse("", "SELECT generate_series(1, 5)"), bind("", "", &[]), execute("", 2), execute("", 9), sync()]
            .concat(),
    );
    for extended in [false, true, true] {
        client.either(extended, "SELECT name FROM authors WHERE id = 1");
        client.either(extended, "SELECT nothing FROM posts");
        client.either(extended, "SELECT 1 / 0");
        proxy.connect().either(extended, "TABLE posts");
    }
    let statements = api(&proxy, "statements");
    for (sql, expected) in [
        ("id IN (...)", [4, rows, 0, 0]),
        ("generate_series", [1, 5, 0, 0]),
        ("authors", [3, 3, 0, 2]),
        ("nothing", [3, 0, 3, 0]),
        ("? / ?", [3, 0, 3, 0]),
        ("TABLE posts", [3, 0, 3, 0]),
    ] {
        let row = find(&statements, "sql", sql);
        assert_eq!(
            ["calls", "rows", "errors", "cache_hits"].map(|key| row[key].as_u64().unwrap() as usize),
            expected,
            "{sql}"
        );
    }
    assert_eq!(find(&api(&proxy, "tenants"), "value", "1")["calls"], 14);
    let refused = find(&api(&proxy, "findings"), "kind", "refused");
    assert_eq!((&refused["count"], &refused["reason"]), (&3.into(), &"the context has no \"tenant_id\"".into()));
}

#[test]
fn a_trace_that_spans_sessions_shows_its_repeats() {
    let database = Database::new(BLOG);
    let proxy = database.proxy(PAGE);
    let mut clients = [(); 3].map(|()| proxy.connect());
    for call in 0..12 {
        let comment = |trace: usize| format!("/*traceparent='00-{trace:032x}-00000000000000aa-01'*/");
        clients[call % 3].ok(&format!("SELECT * FROM posts WHERE id = {call} {}", comment(1)));
        clients[0].ok(&format!("SELECT * FROM authors WHERE id = {call} {}", comment(call + 2)));
    }
    assert_eq!(find(&api(&proxy, "findings"), "kind", "N+1")["reason"], "up to 12 calls in one trace");
}

#[test]
fn no_value_or_comment_is_shown() {
    let script = "function rewrite(statement, context)
        if statement:to_sql():find('comments') then refuse('no ' .. statement:to_sql() .. context:get('mail')) end
    end";
    let database = Database::new(BLOG);
    let lua = format!("middleware.script = {{ type = 'lua', script = \"\"\"{script}\"\"\" }}");
    let proxy = database.proxy(&format!("chain = ['script', 'soft_delete', 'tenant']\n{lua}\n{PAGE}"));
    let mut client = proxy.tenant("1");
    for sql in [
        "SET arelay.mail = hush",
        "SELECT 'hush', E'hush\\n', $$hush$$, U&'hush', 424242, 4242.42 FROM posts /* hush */ -- hush",
        "INSERT INTO posts (id, tenant_id, title) VALUES (424242, 424242, 'hush')",
        "SELECT * FROM posts WHERE id = 'hush'",
        "SELECT * FROM comments WHERE body = 'hush'",
        "SELECT 1 'hush'",
        "SELECT 'hush",
        "DO $$BEGIN RAISE 'hush'; END$$",
        "SELECT 1 /*arelay.hush='hush'*/",
        "SET arelay.chain = 'hush'",
    ] {
        client.query(sql);
        client.extended(sql, &[]);
    }
    client.extended("SELECT * FROM posts WHERE id = $1", &["hush"]);
    let statements = api(&proxy, "statements");
    let details =
        statements.as_array().unwrap().iter().map(|row| format!("statements/{}", row["id"].as_str().unwrap()));
    for name in ["statements", "findings", "tenants", "overview"].map(str::to_owned).into_iter().chain(details) {
        let mut data = api(&proxy, &name);
        // Times and ids may have any digits.
        for row in data.as_array_mut().into_iter().flatten().filter_map(Value::as_object_mut) {
            row.retain(|key, value| value.is_string() && key != "id");
        }
        assert!(
            !data.to_string().contains("hush") && (name == "overview" || !data.to_string().contains("4242")),
            "{name}: {data}"
        );
    }
    assert_eq!(find(&api(&proxy, "findings"), "middleware", "script")["count"], 2);
}

#[test]
fn it_is_for_localhost_or_needs_its_token() {
    let database = Database::new("");
    let status =
        |proxy: &Proxy, path: &str, header: &str| proxy.get_with(path, &format!("{header}\r\n"))[9..12].to_owned();
    let proxy = database.proxy(PAGE);
    for (host, expected) in [("localhost:1", "200"), ("[::1]:1", "200"), ("127.0.0.1.example.com", "403")] {
        assert_eq!(["/", "/api/statements"].map(|path| status(&proxy, path, &format!("Host: {host}"))), [expected; 2]);
    }
    assert!(proxy.get("/").contains("default-src 'none'"));
    proxy.reload(&format!("{PAGE}token = 'sesame'"));
    for (given, expected) in [("Bearer sesame", "200"), ("Bearer sesam", "401"), ("sesame", "401")] {
        let statuses = ["/", "/api/findings", "/healthz", "/metrics"]
            .map(|path| status(&proxy, path, &format!("Authorization: {given}")));
        assert_eq!(statuses, [expected, expected, "200", "200"]);
    }
    proxy.reload("chain = []");
    assert_eq!(status(&proxy, "/api/statements", "Host: localhost"), "404");
    let (succeeded, text) = run_command("admin = { listen = '0.0.0.0:9187', page = true }", &["check"]);
    assert!(!succeeded && text.contains("needs a token"), "{text}");
}
