//! Prepared statements follow their client.

use super::*;

#[test]
fn a_name_means_each_clients_own_statement() {
    let mut clients = Clients::new();
    clients.batch(A, &[parse("s", "SELECT 'first'")]);
    assert_eq!(clients.prepared(B, "s").code(), "26000");
    assert_eq!(clients.query(B, "DEALLOCATE s").code(), "26000");
    assert_eq!(clients.query(B, "EXECUTE s").code(), "26000");
    clients.query(B, "BEGIN; PREPARE s AS SELECT 'second'; ROLLBACK");
    assert_eq!(clients.batch(A, &[parse("s", "SELECT 3")]).code(), "42P05");
    for client in [A, B, A] {
        clients.prepared(client, "s");
        clients.query(B - client, "SELECT 1; EXECUTE s");
        clients.batch(client, &[parse("", "EXECUTE s"), describe('S', ""), bind("", "", &[]), execute("", 0)]);
        clients.query(B - client, "SELECT name, from_sql FROM pg_prepared_statements");
    }
    clients.query(A, "DEALLOCATE s");
    clients.query(A, "DEALLOCATE ALL");
    assert_eq!([B, A].map(|client| clients.prepared(client, "s").code()), ["", "26000"]);
}

#[test]
fn the_unnamed_statement_outlasts_a_sync() {
    let mut clients = Clients::new();
    clients.batch(A, &[parse("", "SELECT 'first'"), describe('S', "")]);
    clients.batch(B, &[parse("", "SELECT 'second'")]);
    assert_eq!([A, B].map(|client| clients.prepared(client, "").rows().concat()), ["first", "second"]);
    clients.query(A, "SELECT 1");
    assert_eq!([B, A].map(|client| clients.prepared(client, "").code()), ["", "26000"]);
}

#[test]
fn only_a_statement_from_before_a_new_column_fails() {
    for change in ["ADD extra int", "ALTER name TYPE varchar(9)"] {
        let mut clients = Clients::with(SCHEMA, &pool(1), &[&[], &[], &[]]);
        clients.batch(A, &[parse("s", "SELECT * FROM items")]);
        clients.query(2, "PREPARE s AS SELECT * FROM items");
        clients.query(B, &format!("ALTER TABLE items {change}"));
        clients.batch(B, &[parse("s", "SELECT * FROM items")]);
        assert_eq!(
            [A, B, 2, A, B].map(|client| clients.prepared(client, "s").code()),
            ["0A000", "", "0A000", "0A000", ""]
        );
    }
}

#[test]
fn a_constant_is_read_once_under_its_clients_settings() {
    let mut clients = Clients::with(SCHEMA, &pool(1), &[&[("TimeZone", "Asia/Tokyo")], &[]]);
    for client in [A, B] {
        clients.batch(client, &[parse("s", "SELECT extract(epoch FROM timestamptz '2020-01-02 12:00')")]);
    }
    let values = [A, B].map(|client| clients.prepared(client, "s").rows());
    clients.query(A, "SET TimeZone = 'UTC'");
    assert_eq!([A, B, A].map(|client| clients.prepared(client, "s").rows())[..2], values);
    clients.query(A, "SHOW TimeZone");

    let proxy = proxy_for(&clients.databases[1], &pool(2));
    let (mut first, mut second) = (proxy.connect(), proxy.connect());
    for client in [&mut first, &mut second] {
        client.exchange(&[parse("s", "SELECT 'now'::timestamptz"), sync()].concat());
    }
    let times = [&mut first, &mut second].map(|client| client.prepared("s", &[]).rows());
    assert!(times[0] != times[1] && first.prepared("s", &[]).rows() == times[0]);
}

#[test]
fn equal_statements_share_a_bounded_number_of_copies() {
    let schema = "CREATE FUNCTION copies() RETURNS text STABLE LANGUAGE sql
        AS $$SELECT count(*) || ' ' || max(prepare_time) FROM pg_prepared_statements$$";
    let database = Database::new(schema);
    let proxy = proxy_for(&database, &(pool(1) + "statements = 8"));
    let mut clients = [(); 2].map(|()| proxy.connect());
    for client in &mut clients {
        client.exchange(&[parse("s", "SELECT copies()"), sync()].concat());
    }
    let [first, second] = clients.each_mut().map(|client| client.prepared("s", &[]).rows());
    assert_eq!(first, second);
    for number in 0..40 {
        clients[0].exchange(&[parse(&format!("n{number}"), &format!("SELECT {number}")), sync()].concat());
    }
    // Each of these is closed to make room while the others wait.
    let binds = (0..40).flat_map(|number| [bind("", &format!("n{number}"), &[]), execute("", 0)].concat());
    let reply = clients[0].exchange(&binds.chain(sync()).collect::<Vec<_>>());
    assert_eq!(reply.rows(), (0..40).map(|number| number.to_string()).collect::<Vec<_>>());
    let count = clients[1].value("SELECT copies()");
    assert!(count.split(' ').next().unwrap().parse::<u32>().unwrap() <= 8, "{count}");
}

#[test]
fn a_failed_transaction_treats_statements_alike_on_any_backend() {
    let mut clients = Clients::new();
    clients.batch(A, &[parse("rows", "TABLE items"), parse("none", "DELETE FROM items"), parse("back", "ROLLBACK")]);
    clients.query(B, "DEALLOCATE ALL");
    clients.query(A, "BEGIN; SELECT 1 / 0");
    for name in ["rows", "none", "back"] {
        clients.batch(A, &[describe('S', name)]);
        clients.query(A, &format!("EXECUTE {name}"));
        clients.prepared(A, name);
    }
    assert_eq!(clients.prepared(A, "rows").rows().len(), 2);
}

#[test]
fn a_pipeline_keeps_its_connection_and_a_client_may_leave_in_a_batch() {
    let mut clients = Clients::new();
    let batches =
        [run("SELECT pg_sleep(0.05)", &[]), sync(), run("SELECT 2", &[]), sync(), run("SELECT 3", &[]), sync()];
    clients.sides[B][1].send(&batches.concat());
    clients.same(A, &batches.concat(), 3);
    assert_eq!([(); 3].map(|()| clients.sides[B][1].until(b"Z").rows().concat()), ["", "2", "3"]);

    clients.batch(B, &[parse("s", "SELECT 'second'")]);
    clients.sides[A][1].send(&[parse("s", "SELECT 'first'"), flush()].concat());
    clients.sides[A][1].until(b"1");
    clients.sides[A] = clients.connect(&[]);
    assert_eq!(clients.prepared(B, "s").rows(), ["second"]);
}
