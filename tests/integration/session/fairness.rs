//! One client's long work leaves its thread to the others. The tests count turns, and take no times.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use crate::support::wire::*;
use crate::support::{Database, Proxy};

/// How many round trips another client makes before `bytes` get their ReadyForQuery.
fn trips_beside(proxy: &Proxy, bytes: &[u8]) -> usize {
    let (mut busy, mut other, is_done) = (proxy.tenant("1"), proxy.connect(), AtomicBool::new(false));
    busy.ok("TABLE t");
    std::thread::scope(|scope| {
        scope.spawn(|| {
            assert!(!busy.exchange(bytes).code().is_empty());
            is_done.store(true, SeqCst);
        });
        (0..).take_while(|_| !is_done.load(SeqCst)).inspect(|_| drop(other.ok("SELECT 1"))).count()
    })
}

#[test]
fn thousands_of_statements_in_a_text_or_a_pipeline() {
    let database = Database::new("CREATE TABLE t (tenant_id int)");
    let proxy = database.proxy("threads = 1\nchain = ['tenant']");
    // The server fails the first at once, so nearly all the work is the proxy's.
    let statements = |alias: &'static str| {
        (0..3000).map(move |number| format!("SELECT 1 / 0 AS {alias}{number} FROM t RIGHT JOIN abs(1) ON true;"))
    };
    assert!(trips_beside(&proxy, &query(statements("a").collect::<String>())) > 20);
    let parses: Vec<_> = statements("b").flat_map(|sql| parse("", &sql)).collect();
    assert!(trips_beside(&proxy, &[parses, bind("", "", &[]), sync()].concat()) > 20);
}

#[test]
fn no_function_of_luas_library_outruns_the_limit() {
    let database = Database::new("CREATE TABLE t (tenant_id int)");
    for body in [
        "local s = ('x'):rep(1 << 20) while true do s:upper() end",
        "local t = {} for i = 1, 100000 do t[i] = 'x' end while true do table.concat(t) end",
        "local s = ('x'):rep(1 << 20) while true do local _ = s .. s end",
        "local s = ('x'):rep(1 << 23) s:find(('x'):rep(1 << 22) .. 'y', 1, true)",
        "table.insert(setmetatable({}, { __len = function() return 1 << 50 end }), 1, 0)",
        "table.remove(setmetatable({}, { __len = function() return 1 << 50 end }), 1)",
        "local s, t = ('x'):rep(1 << 22), {} for i = 1, 100000 do t[i] = s end table.sort(t)",
        "local s = ('x'):rep(1 << 20) while true do utf8.len(s) end",
    ] {
        let script = format!("function execute(e) {body} end");
        let config =
            format!("chain = ['own']\n[middleware.own]\ntype = 'lua'\ninstructions = 1000000\nscript = \"{script}\"");
        assert_eq!(database.proxy(&config).connect().code("TABLE t"), "57014", "{body}");
    }
}
