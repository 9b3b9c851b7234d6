//! `tenant` with a root, and the ways to read without a tenant.

use crate::support::wire::*;
use crate::support::{Database, Proxy, eventually};

const CLINICS: &str = "CREATE TABLE clinics (id serial PRIMARY KEY, name text); INSERT INTO clinics (name) VALUES ('one'), ('two');
    CREATE TABLE wards (id int PRIMARY KEY, home int NOT NULL REFERENCES clinics, UNIQUE (home, id)); INSERT INTO wards VALUES (1, 1), (2, 2);
    CREATE TABLE beds (id int PRIMARY KEY, ward int NOT NULL REFERENCES wards); INSERT INTO beds VALUES (1, 1), (2, 2);
    CREATE TABLE shifts (id int, site int NOT NULL, ward int, FOREIGN KEY (site, ward) REFERENCES wards (home, id)); INSERT INTO shifts VALUES (1, 1), (2, 2);
    CREATE TABLE vouchers (id int, issuer int NOT NULL REFERENCES clinics, bed int REFERENCES beds); INSERT INTO vouchers VALUES (1, 1), (2, 2);
    CREATE TABLE notes (id int, bed int); INSERT INTO notes VALUES (1, 1), (2, 2);
    CREATE TABLE logins (id int, last_bed int REFERENCES beds); INSERT INTO logins VALUES (1, NULL), (2, 2);
    CREATE TABLE keys (id int, digest text UNIQUE, ward int NOT NULL REFERENCES wards); INSERT INTO keys VALUES (1, 'a', 1), (2, 'b', 2);
    CREATE VIEW all_logins AS TABLE logins; CREATE VIEW all_beds AS TABLE beds";

fn proxy_with(database: &Database, options: &str) -> Proxy {
    database.proxy(&format!("chain = ['tenant']\n[middleware.tenant]\nroot = 'clinics'\n{options}"))
}

#[test]
fn all_that_reaches_the_root_is_scoped() {
    let database = Database::new(CLINICS);
    let proxy = proxy_with(&database, "through = ['notes.bed -> beds.id']\nreferences = 'check'");
    let mut client = proxy.tenant("1");
    for table in ["clinics", "wards", "beds", "shifts", "vouchers", "notes", "keys"] {
        assert_eq!(client.value(&format!("SELECT id FROM {table}")), "1", "{table}");
        assert_eq!(client.ok(&format!("DELETE FROM {table} WHERE id = 2")).tags(), ["DELETE 0"]);
    }
    assert_eq!(client.value("SELECT id FROM logins"), "1,2");
    assert_eq!(
        client.value("INSERT INTO wards VALUES (3) RETURNING home; INSERT INTO shifts VALUES (3) RETURNING site"),
        "1,1"
    );
    for (sql, code) in [
        ("INSERT INTO wards VALUES (4, 2)", "42501"),
        ("INSERT INTO beds VALUES (4, 2)", "42501"),
        ("INSERT INTO notes VALUES (4, 2)", "42501"),
        ("UPDATE notes SET bed = NULL", "42501"),
        ("INSERT INTO vouchers (bed) VALUES (2)", "23503"),
        ("INSERT INTO clinics (name) VALUES ('new')", "42501"),
        ("UPDATE clinics SET id = 7", "42501"),
        ("UPDATE clinics SET name = 'own'", ""),
        ("TRUNCATE notes", "42501"),
        ("TABLE all_beds", "42501"),
        ("ALTER TABLE beds ALTER ward DROP NOT NULL", "42501"),
        ("ALTER TABLE wards DROP CONSTRAINT wards_home_fkey", "42501"),
        ("ALTER TABLE clinics RENAME TO others", "42501"),
        ("ALTER TABLE wards ADD floor int", ""),
    ] {
        assert_eq!(client.code(sql), code, "{sql}");
    }
    proxy.tenant("9").ok("INSERT INTO clinics VALUES (9)");
}

#[test]
fn a_root_or_a_link_that_is_wrong_opens_nothing() {
    let database = Database::new(CLINICS);
    assert_eq!(
        database.proxy("chain = ['tenant']\nmiddleware.tenant.root = 'clinic_s'").tenant("1").code("TABLE beds"),
        "42501"
    );
    for link in ["notes.bed -> beds.ward", "notes.bed -> cots.id", "notes.cot -> beds.id"] {
        assert_eq!(
            proxy_with(&database, &format!("through = ['{link}']")).tenant("1").code("TABLE notes"),
            "42501",
            "{link}"
        );
    }
}

#[test]
fn what_is_unlisted_is_refused() {
    let database = Database::new(CLINICS);
    let proxy = proxy_with(&database, "unlisted = 'refuse'\nskip = ['notes', 'jobs.*']");
    let mut client = proxy.tenant("1");
    client.ok("CREATE TABLE tomorrow (id int); CREATE SCHEMA jobs; CREATE TABLE jobs.queue (id int); CREATE TEMP TABLE own (id int)");
    for sql in [
        "TABLE logins",
        "TABLE all_logins",
        "INSERT INTO tomorrow VALUES (1)",
        "TRUNCATE logins",
        "COPY logins TO STDOUT",
    ] {
        assert_eq!(client.code(sql), "42501", "{sql}");
    }
    client.ok("TABLE notes; TABLE jobs.queue; TABLE own; TABLE pg_class; TABLE clinics_id_seq; TABLE information_schema.tables");
    client.ok("ALTER TABLE tomorrow ADD bed int NOT NULL REFERENCES beds; INSERT INTO tomorrow VALUES (1, 1)");
}

#[test]
fn a_lookup_gives_one_row_without_a_tenant() {
    let database = Database::new(CLINICS);
    let proxy = proxy_with(&database, "lookup = ['keys.digest']");
    let mut client = proxy.connect();
    assert_eq!(client.value("SELECT id FROM keys k WHERE id > 0 AND 'b' = k.digest LIMIT 21"), "2");
    client.exchange(&[parse("s", "SELECT id FROM keys WHERE digest = $1"), sync()].concat());
    assert_eq!(["a", "b", "c"].map(|digest| client.prepared("s", &[digest]).rows().concat()), ["1", "2", ""]);
    for sql in [
        "TABLE keys",
        "SELECT * FROM keys WHERE digest = digest",
        "SELECT * FROM keys WHERE digest = 'a' OR true",
        "SELECT * FROM keys WHERE digest LIKE 'a'",
        "SELECT * FROM keys WHERE digest = ANY ('{a,b}')",
        "SELECT * FROM keys WHERE digest = chr(97 + id - 1)",
        "SELECT * FROM keys a, keys b WHERE a.digest = 'a'",
        "SELECT * FROM keys k(digest, other) WHERE digest = '1'",
        "SELECT (SELECT count(*) FROM keys) FROM keys WHERE digest = 'a'",
        "SELECT * FROM keys JOIN wards ON true WHERE digest = 'a'",
        "DELETE FROM keys WHERE digest = 'a'",
    ] {
        assert_eq!(client.code(sql), "42501", "{sql}");
    }
    client.ok("SET arelay.tenant_id = 1");
    assert_eq!(["a", "b"].map(|digest| client.prepared("s", &[digest]).rows().concat()), ["1", ""]);
    assert_eq!(
        proxy_with(&database, "lookup = ['keys.ward']").connect().code("SELECT * FROM keys WHERE ward = 1"),
        "42501"
    );
}

#[test]
fn across_stands_aside_for_a_reason_and_says_so() {
    let database = Database::new(CLINICS);
    let proxy = proxy_with(&database, "across = 'all_tenants'\n[[rule]]\nuser = 'app'\ncontext = { tenant_id = '1' }");
    let mut client = proxy.tenant("1");
    client.exchange(&[parse("s", "SELECT count(*) FROM beds"), sync()].concat());
    for _ in 0..2 {
        client.ok("BEGIN; SET LOCAL arelay.all_tenants = 'billing'");
        assert_eq!(client.prepared("s", &[]).rows(), ["2"]);
        client.ok("INSERT INTO clinics (name) VALUES ('secret'); SELECT 1; COMMIT");
        assert_eq!(client.prepared("s", &[]).rows(), ["1"]);
    }
    assert_eq!(proxy.metric("arelay_across_total{middleware=\"tenant\",reason=\"billing\"}"), 4);
    eventually("the log", || proxy.log().matches("across tenants").count() == 2);
    assert!(!proxy.log().contains("secret"));
    let mut fixed = Wire::open(proxy.port, &[("user", "app"), ("database", &database.name)]);
    assert_eq!(fixed.code("SET arelay.all_tenants = 'curious'"), "42501");
}

#[test]
fn children_can_be_deleted_after_their_parent_under_a_deferred_key() {
    let database = Database::new(&format!(
        "{CLINICS}; DROP TABLE notes, logins, vouchers, shifts, keys CASCADE; ALTER TABLE beds ALTER CONSTRAINT beds_ward_fkey INITIALLY DEFERRED;
        CREATE TABLE stays (bed int NOT NULL); INSERT INTO stays VALUES (1), (2), (9); ALTER TABLE stays ADD FOREIGN KEY (bed) REFERENCES beds INITIALLY DEFERRED NOT VALID"
    ));
    let deleted = proxy_with(&database, "")
        .tenant("1")
        .ok("BEGIN; DELETE FROM wards; DELETE FROM stays; DELETE FROM beds; COMMIT");
    assert_eq!(deleted.tags()[1..4], ["DELETE 1"; 3]);
    assert_eq!(database.direct().value("SELECT id FROM beds; TABLE stays"), "2,2,9");
}

const POSTS: &str = "CREATE TABLE tenants (id int PRIMARY KEY); INSERT INTO tenants VALUES (1), (2);
    CREATE TABLE posts (id int PRIMARY KEY, tenant_id int REFERENCES tenants); INSERT INTO posts VALUES (1, 1), (2, 2)";

#[test]
fn the_way_that_tells_most_is_taken() {
    let database = Database::new(&format!(
        "{POSTS}; CREATE TABLE tags (id int PRIMARY KEY, tenant_id int); INSERT INTO tags VALUES (1);
        CREATE TABLE replies (id int PRIMARY KEY, post_id int NOT NULL REFERENCES posts); INSERT INTO replies VALUES (1, 1), (2, 2);
        CREATE TABLE taggings (id int NOT NULL REFERENCES replies, tag_id int NOT NULL REFERENCES tags); INSERT INTO taggings VALUES (1, 1), (2, 1);
        CREATE TABLE vouchers (id int NOT NULL REFERENCES tenants, post_id int REFERENCES posts); INSERT INTO vouchers VALUES (1), (2);
        CREATE TABLE triggers (id int NOT NULL REFERENCES posts); INSERT INTO triggers VALUES (1), (2)"
    ));
    for root in ["", "root = 'tenants'"] {
        let options = format!("{root}\nshared = ['tags']\nthrough = ['replies', 'taggings', 'vouchers', 'triggers']");
        let proxy = database.proxy(&format!("strict = true\nchain = ['tenant']\n[middleware.tenant]\n{options}"));
        for table in ["taggings", "vouchers", "triggers"] {
            assert_eq!(proxy.tenant("1").value(&format!("SELECT id FROM {table}")), "1", "{table} {root}");
        }
    }
}
