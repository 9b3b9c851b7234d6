//! Several clients with random session state on two connections.

use super::*;
use crate::session::differential::{CHAIN, SCHEMA, STATEMENTS, batch};
use crate::support::setting;

/// No two clients may wait for each other, since one thread drives them all.
const WRITES: [&str; 4] = ["INSERT", "UPDATE", "CREATE", "DROP"];

const SESSION: &[(&str, usize)] = &[
    ("SET work_mem = '#MB'", 0),
    ("SET LOCAL work_mem = '1#MB'", 0),
    ("RESET work_mem", 0),
    ("SET work_mem = 'wrong'", 0),
    ("SET DateStyle = 'SQL, DMY'", 0),
    ("RESET DateStyle", 0),
    ("SET application_name = 'name #'", 0),
    ("SET ROLE app", 0),
    ("RESET ROLE", 0),
    ("SET app.key = 'v#'", 0),
    ("SELECT set_config('app.key', $1, false)", 1),
    ("SELECT remember('f#')", 0),
    ("SET search_path = other, public", 0),
    ("DEALLOCATE a", 0),
    ("EXECUTE c", 0),
    ("PREPARE c AS SELECT #, name FROM items WHERE id = 1", 0),
    ("DEALLOCATE c", 0),
    (STATE, 0),
    (STATE, 0),
    ("SELECT pg_advisory_lock_shared(#)", 0),
    ("SELECT pg_advisory_unlock_all()", 0),
    ("LISTEN c#", 0),
    ("UNLISTEN *", 0),
    ("DECLARE held CURSOR WITH HOLD FOR SELECT generate_series(1, 3)", 0),
    ("FETCH 1 held", 0),
    ("CLOSE held", 0),
];

const STATE: &str = "SELECT current_user, current_setting('work_mem'), current_setting('search_path'), date '2020-01-02',
    coalesce(current_setting('app.key', true), ''), (SELECT count(*) FROM pg_listening_channels()) FROM items WHERE id = 1";

const LET_GO: &str = "UNLISTEN *; CLOSE ALL; SELECT pg_advisory_unlock_all()";

fn clients_differ_in_nothing(chain: &str) {
    let schema = format!(
        "{SCHEMA}; CREATE SCHEMA other; CREATE TABLE other.items AS SELECT * FROM items WHERE id < 3; GRANT USAGE ON SCHEMA other TO app;
        GRANT ALL ON items, other.items, pairs TO app;
        CREATE FUNCTION remember(text) RETURNS text LANGUAGE sql AS $$SELECT set_config('app.key', $1, false)$$"
    );
    let first = [("options", "-c work_mem=9MB -c app.key=first"), ("DateStyle", "German")];
    let logins: [&[_]; 4] = [&first, &[("application_name", "second")], &[], &[("TimeZone", "Asia/Tokyo")]];
    let mut clients = Clients::with(&schema, &format!("{chain}\n{}", pool(2)), &logins);
    let all = [STATEMENTS, SESSION].concat();
    let reads: Vec<_> =
        all.iter().copied().filter(|(sql, _)| !WRITES.iter().any(|verb| sql.starts_with(verb))).collect();
    for client in 0..logins.len() {
        clients.query(client, "SET arelay.colour = 'first'");
    }
    // Only this one may keep a connection between its turns, so the others all share the second.
    let mut holder = 0;
    for seed in setting("ARELAY_SEED", 0)..setting("ARELAY_SEED", 0) + setting("ARELAY_ROUNDS", 1000) {
        let mut random = fastrand::Rng::with_seed(seed);
        let (client, count) = (random.usize(..logins.len()), random.usize(1..4));
        let bytes: Vec<_> =
            (0..count).flat_map(|_| batch(&mut random, if client == holder { &all } else { &reads })).collect();
        println!("seed {seed}, client {client}: {}", bytes.escape_ascii());
        clients.same(client, &bytes, count);
        // It comes alone, since it fails after a query on the catalog that another statement of its batch has needed.
        match random.u8(..40) {
            0 => drop(clients.query(client, "; DISCARD ALL")),
            1 => drop(clients.batch(client, &[run("DISCARD ALL", &[]), run(STATE, &[])])),
            _ => {}
        }
        if client != holder || random.u8(..8) == 0 {
            clients.query(client, ["COMMIT", "ROLLBACK"][random.usize(..2)]);
            clients.query(client, LET_GO);
            // The pool has judged the client by the time that it answers this.
            clients.batch(client, &[]);
            // A statement that was prepared while its settings changed stays where it is.
            if clients.proxy.metric("arelay_pool_pinned_clients{reason=\"statement") > 0 {
                clients.query(client, "DEALLOCATE ALL");
            }
            holder = if client == holder { random.usize(..logins.len()) } else { holder };
        }
    }
    assert!(clients.proxy.metric("arelay_pool_pins_total") > 0);
}

#[test]
fn with_policies() {
    clients_differ_in_nothing(CHAIN);
}

#[test]
fn with_an_empty_chain() {
    clients_differ_in_nothing("chain = []");
}
