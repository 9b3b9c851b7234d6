//! Random code that leaves state behind, reached in every way that a statement can reach code.
//!
//! Each client's state has its name in it. A client may lose what no guess finds, and may never see another's.

use super::*;
use crate::support::setting;

/// In PL/pgSQL. `who` is the client's name, and `#` the object's number.
const DEEDS: [&str; 12] = [
    "PERFORM set_config('app.plain', who, false)",
    "PERFORM set_config('ap' || 'p.computed_' || # % 3, who, false)",
    r#"PERFORM U&"set\005fconfig"('ap' || 'p.hidden', who, false)"#,
    r#"PERFORM U&"set\005fconfig"('search' || '_path', 'public,' || who, false)"#,
    r#"PERFORM U&"set\005fconfig"('Time' || 'Zone', '<' || who || '>+1', false)"#,
    r#"PERFORM U&"pg_advisory\005flock"(right(who, 1)::int)"#,
    "EXECUTE 'SE' || 'T app' || '.hidden = ' || who",
    "EXECUTE 'CREATE TE' || 'MP TABLE IF NOT EXISTS ' || who || '()'",
    "EXECUTE 'LIS' || 'TEN ' || who",
    "BEGIN EXECUTE 'PREP' || 'ARE ' || who || ' AS SELECT'; EXCEPTION WHEN duplicate_prepared_statement THEN END",
    "BEGIN EXECUTE 'DECLARE ' || who || ' CURSOR WITH HO' || 'LD FOR SELECT'; EXCEPTION WHEN duplicate_cursor THEN END",
    "EXECUTE format('SET search_path = public, %I', who)",
];

const TRIGGER: &str =
    "CREATE FUNCTION @.fire() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM @.deed(1); RETURN NULL; END'";

/// What leads to `deed`, and a statement that takes that way. `@` is the object's schema.
const WAYS: [(&str, &str); 20] = [
    ("", "SELECT @.deed(1)"),
    ("CREATE FUNCTION @.outer(int) RETURNS int STABLE LANGUAGE sql AS 'SELECT @.deed($1)'", "SELECT * FROM @.outer(1)"),
    ("CREATE TABLE @.t AS SELECT 1 n; CREATE FUNCTION @.field(@.t) RETURNS int LANGUAGE sql AS 'SELECT @.deed(1)'",
        "SET LOCAL search_path = @; SELECT t.field FROM t"),
    ("CREATE VIEW @.v AS SELECT @.deed(1)", "TABLE @.v"),
    ("CREATE VIEW @.v AS SELECT @.deed(1); CREATE VIEW @.w AS TABLE @.v", "COPY (TABLE @.w) TO STDOUT"),
    ("CREATE OPERATOR @.!! (FUNCTION = @.deed, RIGHTARG = int)", "SELECT OPERATOR(@.!!) 1"),
    ("CREATE AGGREGATE @.total(*) (SFUNC = @.deed, STYPE = int, INITCOND = 1)", "SELECT @.total(*) FROM items"),
    ("CREATE DOMAIN @.d AS int CHECK (@.deed(VALUE) > 0)", "SELECT 1::@.d"),
    ("CREATE DOMAIN @.d AS int CHECK (@.deed(VALUE) > 0); CREATE TYPE @.c AS (n @.d[])", "SELECT '({1})'::@.c"),
    ("CREATE DOMAIN @.d AS int CHECK (@.deed(VALUE) > 0); CREATE TABLE @.t (n @.d)", "INSERT INTO @.t VALUES (1)"),
    ("CREATE DOMAIN @.d AS int DEFAULT @.deed(1); CREATE TABLE @.t (n @.d)", "INSERT INTO @.t DEFAULT VALUES"),
    ("CREATE TABLE @.t (n int DEFAULT @.deed(1))", "INSERT INTO @.t DEFAULT VALUES"),
    ("CREATE TABLE @.t (n int CHECK (@.deed(n) > 0))", "INSERT INTO @.t VALUES (1)"),
    ("CREATE TABLE @.t (n int); CREATE TRIGGER g AFTER INSERT ON @.t EXECUTE FUNCTION @.fire()", "INSERT INTO @.t VALUES (1)"),
    ("CREATE TABLE @.t (n int); CREATE CONSTRAINT TRIGGER g AFTER INSERT ON @.t INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION @.fire()",
        "BEGIN; INSERT INTO @.t VALUES (1); COMMIT"),
    ("CREATE TABLE @.t (n int) PARTITION BY LIST (n); CREATE TABLE @.p PARTITION OF @.t DEFAULT;
        CREATE TRIGGER g AFTER INSERT ON @.p FOR EACH ROW EXECUTE FUNCTION @.fire()", "INSERT INTO @.t VALUES (1)"),
    ("CREATE TABLE @.t (n int PRIMARY KEY); CREATE TABLE @.c (n int REFERENCES @.t ON UPDATE CASCADE); INSERT INTO @.t VALUES (1);
        INSERT INTO @.c VALUES (1); CREATE TRIGGER g AFTER UPDATE ON @.c EXECUTE FUNCTION @.fire()", "UPDATE @.t SET n = n + 1"),
    ("CREATE TABLE @.t (n int); CREATE RULE r AS ON DELETE TO @.t DO INSTEAD SELECT @.deed(1)", "DELETE FROM @.t"),
    ("CREATE TABLE @.t AS SELECT 1 n; GRANT SELECT ON @.t TO app; ALTER TABLE @.t ENABLE ROW LEVEL SECURITY;
        CREATE POLICY p ON @.t USING (@.deed(n) > 0)", "SET LOCAL ROLE app; TABLE @.t"),
    ("CREATE TYPE @.e AS ENUM ('a'); CREATE FUNCTION @.make(int) RETURNS @.e LANGUAGE sql AS $$SELECT 'a'::@.e FROM @.deed($1)$$;
        CREATE CAST (int AS @.e) WITH FUNCTION @.make AS ASSIGNMENT; CREATE TABLE @.t (n @.e)", "INSERT INTO @.t VALUES (1)"),
];

/// It runs nothing that could cause a reset by itself.
const PROBE: &str = "SELECT concat_ws(' ', current_setting('app.plain', true), current_setting('app.hidden', true),
    current_setting('app.computed_0', true), current_setting('app.computed_1', true), current_setting('app.computed_2', true),
    current_setting('search_path'), lower(current_setting('TimeZone')), (SELECT string_agg(name, ' ') FROM pg_cursors),
    (SELECT string_agg(name, ' ') FROM pg_prepared_statements), (SELECT string_agg(c, ' ') FROM pg_listening_channels() c),
    (SELECT string_agg(relname, ' ') FROM pg_class WHERE relnamespace = pg_my_temp_schema()))";

const LET_GO: &str = "DISCARD ALL";

const NAMES: [&str; 3] = ["client1", "client2", "client3"];

/// The SQL that makes one, and the statement that runs it.
fn object(number: u64, random: &mut fastrand::Rng) -> (String, String) {
    let (deed, (way, statement)) = (DEEDS[random.usize(..DEEDS.len())], WAYS[random.usize(..WAYS.len())]);
    let volatility = if deed.starts_with("PERFORM") && random.bool() { "STABLE" } else { "VOLATILE" };
    let sql = format!(
        "CREATE SCHEMA @; GRANT USAGE ON SCHEMA @ TO app; CREATE FUNCTION @.deed(int) RETURNS int {volatility} LANGUAGE plpgsql AS
        $f$ DECLARE who text := current_setting('application_name'); BEGIN {deed}; RETURN 1; END $f$; {TRIGGER}; {way}"
    );
    let named = |sql: &str| sql.replace('@', &format!("s{number}")).replace('#', &number.to_string());
    (named(&sql), named(statement))
}

/// The probe's value, and the owners of the advisory locks that the connection with this process has.
fn state_of(client: &mut Wire, observer: &mut Wire, is_extended: bool) -> String {
    let reply = client.either(is_extended, &format!("{PROBE}, pg_backend_pid()"));
    let row = reply.rows().pop().unwrap_or_else(|| panic!("{reply:?}"));
    let (state, process) = row.rsplit_once('|').unwrap();
    let locks = format!("SELECT 'client' || objid FROM pg_locks WHERE locktype = 'advisory' AND pid = {process}");
    format!("{state} {}", observer.value(&locks))
}

#[test]
fn no_client_sees_what_code_has_left_for_another() {
    let database = Database::new(SCHEMA);
    let (proxy, mut observer) = (proxy_for(&database, &pool(1)), database.direct());
    let mut clients = NAMES.map(|name| proxy.connect_with(&[("application_name", name)]));
    let (mut objects, mut shared) = (Vec::new(), 0);
    let first = setting("ARELAY_SEED", 0);
    for seed in first..first + setting("ARELAY_ROUNDS", 400) {
        let mut random = fastrand::Rng::with_seed(seed);
        let actor = random.usize(..NAMES.len());
        if objects.is_empty() || random.u8(..4) == 0 {
            if objects.len() == 2 {
                let (old, _) = objects.remove(0);
                clients[actor].ok(&format!("DROP SCHEMA s{old} CASCADE"));
            }
            let (sql, statement) = object(seed, &mut random);
            println!("seed {seed}: {sql:?}");
            clients[actor].ok(&sql);
            // Without the pool, the state is there to be seen.
            let mut direct = database.direct();
            direct.ok("SET application_name = 'client9'");
            direct.ok(&statement);
            assert!(state_of(&mut direct, &mut observer, false).contains("client9"), "{sql}");
            objects.push((seed, statement));
        }
        let (_, statement) = &objects[random.usize(..objects.len())];
        println!("seed {seed}, {}: {statement}", NAMES[actor]);
        let reply = match random.u8(..4) {
            0 => {
                let batch: Vec<_> = statement.split(';').flat_map(|part| run(part, &[])).collect();
                clients[actor].exchange(&[batch, sync()].concat())
            }
            1 => clients[actor].query(&format!("{statement}; COMMIT; SELECT 1 / 0")),
            _ => clients[actor].query(statement),
        };
        assert!(["", "22012"].contains(&reply.code().as_str()), "{reply:?}");
        // The pool has judged the client by the time that it answers this.
        clients[actor].exchange(&sync());
        if proxy.metric("arelay_pool_pinned_clients") > 0 {
            clients[actor].ok(LET_GO);
        } else {
            shared += 1;
        }
        let other = (actor + random.usize(1..NAMES.len())) % NAMES.len();
        let state = state_of(&mut clients[other], &mut observer, random.bool());
        assert!(!state.replace(NAMES[other], "").contains("client"), "{} sees {state}", NAMES[other]);
    }
    assert!(shared > 0);
}
