//! `prefix_schema` with `context`, where no generated statement reaches. The oracle is in `oracles`.

use crate::support::wire::*;
use crate::support::{Database, Pooler, Proxy, in_both_protocols};

pub const CONFIG: &str =
    "chain = ['prefix_schema']\nmiddleware.prefix_schema = { context = 'schema', schemas = ['public'] }";

/// The same objects in three schemas. Each tells which it is.
pub fn shops() -> String {
    let shop = |name: &str| {
        format!(
            "CREATE SCHEMA IF NOT EXISTS {name}; SET search_path = {name};
            CREATE TYPE status AS ENUM ('{name}'); CREATE SEQUENCE counter; CREATE TABLE audit (place text);
            CREATE TABLE orders (id serial PRIMARY KEY, status status DEFAULT '{name}'); INSERT INTO orders DEFAULT VALUES;
            CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN INSERT INTO audit VALUES (TG_TABLE_SCHEMA); RETURN NEW; END$$;
            CREATE TRIGGER t AFTER INSERT ON orders FOR EACH ROW EXECUTE FUNCTION note();
            CREATE FUNCTION place() RETURNS text LANGUAGE sql AS 'SELECT min(status::text) FROM orders';"
        )
    };
    ["acme", "beta", "public"].map(shop).concat() + "CREATE TABLE plans AS SELECT 'shared' AS name"
}

#[test]
fn what_is_not_named_follows_the_tenant_too() {
    in_both_protocols(&shops(), CONFIG, |trial| {
        trial.fails("DROP TRIGGER t ON orders", "42501");
        trial.ok("SET arelay.schema = acme");
        assert_eq!(trial.bound("INSERT INTO orders (status) VALUES ($1::status)", &[Some("acme")]).code(), "");
        assert_eq!(
            [trial.value("SELECT place(), current_schema()"), trial.value("SHOW search_path")],
            ["acme|acme", "\"acme\", \"public\""]
        );
        for sql in [
            "DROP TRIGGER t ON orders",
            "VACUUM orders",
            "CREATE INDEX CONCURRENTLY by_status ON orders (status)",
            "DROP INDEX CONCURRENTLY by_status",
        ] {
            trial.ok(sql);
        }
        // From 18 on, a statement that follows another in its batch is in a block, and this one follows the path.
        trial.fails("LOCK orders", if trial.extended && trial.version() >= 18 { "" } else { "25P01" });
        trial.ok("CREATE INDEX CONCURRENTLY ON orders (id) WHERE status = 'acme'::status");
        trial.ok("DO $$BEGIN DELETE FROM audit; COMMIT; INSERT INTO audit VALUES (place()); END$$");
        trial.fails("DO $$BEGIN COMMIT; RAISE 'no'; END$$", "P0001");
        assert_eq!(trial.value("SHOW search_path /*arelay.chain='none'*/"), "\"$user\", public");
        assert_eq!(trial.stored("TABLE acme.audit UNION ALL TABLE public.audit"), "acme");
        assert_eq!(
            trial.stored("SELECT tgrelid::regclass::text FROM pg_trigger WHERE tgname = 't' ORDER BY 1"),
            "beta.orders,orders"
        );
    });
}

#[test]
fn it_changes_within_a_transaction() {
    in_both_protocols(&shops(), CONFIG, |trial| {
        trial.client.exchange(&[parse("p", "SELECT enum_first(NULL::status)::text"), sync()].concat());
        for (sql, place) in [
            ("BEGIN", "public"),
            ("SET arelay.schema = acme", "acme"),
            ("SAVEPOINT s", "acme"),
            ("SET LOCAL arelay.schema = beta", "beta"),
            ("ROLLBACK TO s", "acme"),
            ("SET LOCAL arelay.chain = 'none'", "public"),
            ("COMMIT", "acme"),
            ("SET search_path = beta", "acme"),
            ("RESET search_path", "acme"),
        ] {
            trial.ok(sql);
            assert_eq!(
                [trial.value("SELECT current_schema()"), trial.client.prepared("p", &[]).rows().concat()],
                [place; 2],
                "{sql}"
            );
        }
        let both = "SELECT place(); SET arelay.schema = beta; SELECT place(); COMMIT; SELECT place()";
        assert_eq!(trial.client.value(both), "acme,beta,beta");
        assert_eq!(trial.client.query("SELECT 1; SELECT nothing").field('P'), "18");
    });
}

#[test]
fn a_later_policy_judges_the_table_that_the_server_reads() {
    let schema = format!("{}; ALTER TABLE acme.orders ADD tenant_id int DEFAULT 2", shops());
    let config = CONFIG.replace("['prefix_schema']", "['prefix_schema', 'replace_table', 'tenant']")
        + "\nmiddleware.replace_table.tables.sales = 'orders'";
    in_both_protocols(&schema, &config, |trial| {
        trial.ok("SET arelay.schema = acme");
        assert_eq!(trial.value("SELECT count(*) FROM sales"), "0");
    });
}

#[test]
fn clients_of_one_pooled_connection_keep_their_own() {
    let database = Database::new(&shops());
    let pooler = Pooler::start(database.port, 1);
    let proxy = Proxy::start(&pooler.url, &database.name, CONFIG);
    let mut clients =
        ["acme", "beta"].map(|name| (name, proxy.connect_with(&[("options", &format!("-c arelay.schema={name}"))])));
    for extended in [false, true, false] {
        for (name, client) in &mut clients {
            assert_eq!(client.either(extended, "INSERT INTO orders DEFAULT VALUES RETURNING place()").rows(), [*name]);
            let check = format!("DO $$BEGIN COMMIT; ASSERT place() = '{name}'; END$$");
            assert_eq!(client.either(extended, &check).code(), "");
            assert_eq!(proxy.connect().value("SELECT current_schema()"), "public");
        }
    }
    assert_eq!(database.run("TABLE beta.audit UNION ALL TABLE public.audit").rows(), ["beta"; 3]);
}
