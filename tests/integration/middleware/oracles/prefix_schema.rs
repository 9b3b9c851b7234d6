//! `prefix_schema` with `context`, against that `search_path`.

use super::layout::Layout;
use super::{Pair, Setup, run};
use crate::middleware::search_path::CONFIG;
use crate::support::generator::Generator;

/// `acme` has an object of each kind, `beta` has a few, and `public` has them all.
fn pair(layout: Layout) -> Pair {
    let shop = |name: &str| {
        format!(
            "SET search_path = {name}; CREATE TYPE status AS ENUM ('{name}', 'open'); CREATE DOMAIN code AS text DEFAULT '{name}';
            CREATE SEQUENCE counter START {}; CREATE TABLE audit (place text);
            CREATE TABLE orders (id int PRIMARY KEY, status status DEFAULT '{name}'){}; INSERT INTO orders VALUES (1);
            CREATE INDEX by_state ON orders (status); CREATE VIEW open_orders AS SELECT '{name}' AS place, id FROM orders;
            CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN INSERT INTO audit VALUES ('{name}'); RETURN NEW; END$$;
            CREATE TRIGGER t AFTER INSERT ON orders FOR EACH ROW EXECUTE FUNCTION note();
            CREATE FUNCTION place() RETURNS text LANGUAGE sql AS $$SELECT min(status::text) FROM orders$$;
            CREATE FUNCTION kind({}) RETURNS text LANGUAGE sql AS $$SELECT '{name}'::text$$;
            CREATE OPERATOR ### (RIGHTARG = {}, FUNCTION = kind);",
            name.len() * 1000,
            layout.storage("orders", "id"),
            if name == "acme" { "int" } else { "text" },
            if name == "acme" { "int" } else { "text" },
        )
    };
    let schema = format!(
        "CREATE SCHEMA acme AUTHORIZATION app; CREATE SCHEMA beta AUTHORIZATION app; GRANT ALL ON SCHEMA public TO app;
        GRANT SELECT ON posts, tags TO app; SET ROLE app; {} {}
        CREATE TABLE acme.posts (LIKE public.posts INCLUDING ALL); INSERT INTO acme.posts SELECT * FROM public.posts WHERE id < 4;
        CREATE TABLE beta.audit (place text); CREATE TYPE beta.status AS ENUM ('beta'); CREATE TABLE beta.tags (LIKE tags INCLUDING ALL); RESET ROLE",
        shop("acme"),
        shop("public"),
    );
    let rows =
        ["acme.audit", "beta.audit", "public.audit", "acme.orders", "public.orders", "acme.posts", "public.posts"]
            .map(|table| format!("SELECT tableoid::regclass || t::text FROM {table} t"));
    let contents = format!(
        "{} UNION ALL SELECT (relnamespace::regnamespace, relname, relnatts, obj_description(oid))::text FROM pg_class WHERE oid > 16383 AND relkind <> 't' AND relname NOT LIKE 'pg%'
        UNION ALL SELECT (tgrelid::regclass, tgname, tgfoid::regproc)::text FROM pg_trigger WHERE NOT tgisinternal
        UNION ALL SELECT (typnamespace::regnamespace, typname)::text FROM pg_type WHERE oid > 16383
        UNION ALL SELECT (pronamespace::regnamespace, proname)::text FROM pg_proc WHERE oid > 16383
        UNION ALL SELECT (conrelid::regclass, confrelid::regclass)::text FROM pg_constraint WHERE oid > 16383
        UNION ALL SELECT (attrelid::regclass, atttypid::regtype)::text FROM pg_attribute WHERE attrelid > 16383 AND atttypid > 16383
        UNION ALL SELECT (enumtypid::regtype, enumlabel)::text FROM pg_enum",
        rows.join(" UNION ALL ")
    );
    Pair::new(layout, Setup { schema: &schema, oracle: "", config: CONFIG, contents: &contents })
}

const READS: [&str; 16] = [
    "SELECT place(), current_schema(), current_schemas(false)",
    "SELECT enum_first(NULL::status), 'x'::code, pg_typeof('x'::code)",
    "SELECT nextval('counter'), currval('counter'::regclass)",
    "SELECT kind(1), kind('a'::text)",
    "SELECT ### 'a'::text",
    "SELECT * FROM open_orders",
    "SELECT to_regclass('audit'), to_regclass('nothing'), to_regtype('code'), 'place'::regproc, 'by_state'::regclass",
    "SELECT relnamespace::regnamespace, relname FROM pg_class WHERE pg_table_is_visible(oid) AND oid > 16383",
    "SELECT table_name FROM information_schema.tables WHERE table_schema = current_schema()",
    "SELECT relnamespace::regnamespace FROM pg_class WHERE oid = ('au' || 'dit')::regclass",
    "SELECT query_to_xml('TABLE audit', true, true, '')::text",
    "INSERT INTO orders VALUES (2) RETURNING *",
    "INSERT INTO audit SELECT place()",
    "UPDATE orders SET status = 'open' RETURNING status",
    "COPY audit TO STDOUT",
    "SELECT * FROM json_populate_record(NULL::orders, '{\"id\": 3}')",
];

const DEFINITIONS: [&str; 22] = [
    "DROP TRIGGER t ON orders",
    "DROP FUNCTION IF EXISTS note CASCADE",
    "DROP INDEX IF EXISTS by_state",
    "DROP VIEW IF EXISTS open_orders, nothing",
    "DROP DOMAIN IF EXISTS code CASCADE",
    "ALTER TYPE status ADD VALUE IF NOT EXISTS 'more'",
    "ALTER TABLE audit ADD IF NOT EXISTS state status",
    "ALTER TABLE orders DISABLE TRIGGER t",
    "ALTER INDEX IF EXISTS by_state RENAME TO renamed",
    "COMMENT ON TABLE orders IS 'noted'",
    "CREATE TABLE IF NOT EXISTS items (id serial, state status, parent int REFERENCES orders)",
    "CREATE TABLE IF NOT EXISTS tags (LIKE tags)",
    "CREATE TABLE IF NOT EXISTS copied AS TABLE orders",
    "CREATE TYPE mood AS ENUM ('fine')",
    "CREATE OR REPLACE FUNCTION twice(status) RETURNS text LANGUAGE sql AS $$SELECT place()$$",
    "CREATE OR REPLACE VIEW places AS SELECT place FROM audit",
    "CREATE SEQUENCE IF NOT EXISTS numbers OWNED BY audit.place",
    "CREATE OR REPLACE TRIGGER u AFTER UPDATE ON orders FOR EACH ROW EXECUTE FUNCTION note()",
    "CREATE INDEX IF NOT EXISTS by_place ON audit (place)",
    "DO $$BEGIN INSERT INTO audit VALUES ('done'); END$$",
    "TRUNCATE audit",
    "GRANT SELECT ON audit TO PUBLIC",
];

fn statement(random: &mut Generator) -> String {
    match random.pick(&[0, 0, 0, 1, 2, 2]) {
        0 => random.pick(&READS).to_owned(),
        1 => random.pick(&DEFINITIONS).to_owned(),
        _ => random.statement(),
    }
}

#[test]
fn prefix_schema_on_generated_statements() {
    let refused = run("prefix_schema", pair, |pair, mut random, extended| {
        let schema = random.pick(&["acme", "acme", "beta"]);
        let mut statements = vec![format!("SET LOCAL arelay.schema = {schema}")];
        statements.extend([(); 3].map(|()| statement(&mut random)));
        pair.sides[0].ok(&format!("SET search_path = {schema}, public"));
        pair.compare(&statements, extended, |_, _, _| {});
    });
    assert_eq!(refused, 0.0);
}
