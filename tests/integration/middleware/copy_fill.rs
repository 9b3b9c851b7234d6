//! `tenant` fills its column in COPY's data. The oracle is the server, reading the same data with a default.

use crate::support::wire::*;
use crate::support::{Database, Reply, Wire, setting};

const TENANT: &str = "a,\"b\\|\t'é";

fn copy(client: &mut Wire, sql: &str, pieces: &[&[u8]], extended: bool) -> (Vec<u8>, Reply) {
    client.send(&if extended {
        [parse("", sql), bind("", "", &[]), execute("", 0), flush()].concat()
    } else {
        query(sql)
    });
    let reply = client.until(b"GE");
    let start = reply.bodies(b'G').next().unwrap_or_else(|| panic!("{sql}: {reply:?}")).to_vec();
    let mut data: Vec<_> = pieces.iter().flat_map(|piece| message(b'd', piece)).collect();
    data.extend(message(b'c', b""));
    data.extend(if extended { sync() } else { Vec::new() });
    (start, client.exchange(&data))
}

#[test]
fn generated_data_in_pieces_of_any_size() {
    let plain = Database::new("CREATE TABLE notes (id serial, a text, tenant_id text, b text)");
    let oracle = plain.twin();
    oracle.run(&format!(
        "CREATE FUNCTION fill() RETURNS trigger LANGUAGE plpgsql AS
            $$BEGIN NEW.tenant_id := coalesce(NEW.tenant_id, $t${TENANT}$t$); RETURN NEW; END$$;
        CREATE TRIGGER fill BEFORE INSERT ON notes FOR EACH ROW EXECUTE FUNCTION fill()"
    ));
    let proxy = plain.proxy(&format!("chain = ['tenant']\ncontext.tenant_id.default = {TENANT:?}"));
    let (mut sides, mut succeeded) = ([oracle.direct(), proxy.connect()], 0);
    let rounds = setting("ARELAY_ROUNDS", 400);
    for seed in 0..rounds {
        let mut random = fastrand::Rng::with_seed(seed);
        let formats: [(&str, &str, &str, &[&str]); 5] = [
            ("", "\t", r"\N", &["x", "", r"\N", r"a\tb", "a\\\tb", r"\\", "a\\\nb", "é", r"\Nx"]),
            ("(DELIMITER '|', NULL 'nil')", "|", "nil", &["x", r"a\|b", "nil", "ni", "nile", r"\\"]),
            ("CSV", ",", "", &["x", "", "\"\"", "\"a,b\"", "\"a\nb\"", "\"a\"\"b\"", "a\"b,\"c", "\\"]),
            ("DELIMITER ';' CSV HEADER", ";", "", &["x", "\"a;\r\nb\"", ""]),
            (
                r"(FORMAT csv, QUOTE '''', ESCAPE '\', NULL '-', HEADER false)",
                ",",
                "-",
                &["'a\\'b'", "'\\\\'", "\"", "-", "'-'"],
            ),
        ];
        let (options, delimiter, null, values) = random.choice(formats).unwrap();
        let columns = random
            .choice([&["a", "b"][..], &["b"], &["a", "tenant_id", "b"], &["tenant_id", "a"], &["a", "tenant_id"]])
            .unwrap();
        let mut lines = Vec::from_iter(options.ends_with("HEADER").then(|| columns.join(delimiter)));
        for _ in 0..random.usize(0..4) {
            let fields = columns
                .iter()
                .map(|column| if *column == "tenant_id" { null } else { values[random.usize(..values.len())] });
            lines.push(fields.collect::<Vec<_>>().join(delimiter) + if random.u8(..30) == 0 { delimiter } else { "" });
        }
        let end = random.choice(["\n", "\n", "\r\n"]).unwrap();
        let mut data = lines.join(end);
        if !lines.is_empty() && random.u8(..4) > 0 {
            data += end;
            data += &if options.is_empty() && random.bool() { format!("\\.{end}") } else { String::new() };
        }
        let pieces: Vec<_> = data.as_bytes().chunks(random.choice([1, 2, 7, 1000]).unwrap()).collect();
        let sql = format!("COPY notes ({}) FROM STDIN {options}", columns.join(", "));
        let [expected, actual] = sides.each_mut().map(|side| copy(side, &sql, &pieces, seed % 2 == 0));
        assert_eq!(
            (actual.0, actual.1.outcome()),
            (expected.0, expected.1.outcome()),
            "{sql}\n{data:?}\n{:?}",
            actual.1
        );
        succeeded += u64::from(expected.1.code().is_empty());
    }
    let contents = "SELECT (a, tenant_id, b)::text FROM notes ORDER BY id";
    assert_eq!(plain.run(contents).rows(), oracle.run(contents).rows());
    assert!(succeeded > rounds * 8 / 10);
}

#[test]
fn a_second_byte_that_looks_like_a_backslash() {
    let database = Database::new("CREATE TABLE notes (body text, tenant_id int NOT NULL)");
    let proxy = database.proxy("chain = ['tenant']");
    let (_, reply) =
        copy(&mut proxy.tenant("7"), "COPY notes (body) FROM STDIN (ENCODING 'SJIS')", &[b"\x95\x5c\nx\n"], false);
    assert_eq!(reply.tags(), ["COPY 2"]);
    assert_eq!(database.run("TABLE notes").rows(), ["表|7", "x|7"]);
}

#[test]
fn keys_are_checked_in_each_row() {
    let database = Database::new(
        "CREATE TABLE posts (id int PRIMARY KEY, tenant_id text, deleted_at date);
        CREATE TABLE likes (post_id int NOT NULL REFERENCES posts); CREATE TABLE notes (post_id int REFERENCES posts, tenant_id text);
        INSERT INTO posts VALUES (1, $t$%s$1'$t$, NULL), (2, 'other', NULL), (3, $t$%s$1'$t$, now())",
    );
    let proxy = database.proxy(
        "chain = ['soft_delete', 'tenant']\ncontext.tenant_id.default = \"%s$1'\"\nmiddleware.soft_delete.foreign_keys = 'follow'
        middleware.tenant = { through = true, references = 'check' }",
    );
    let mut client = proxy.connect();
    let cases = [
        ("likes", "1\n1\n", ""),
        ("likes", "1\n2\n", "42501"),
        ("likes", "3\n", "23503"),
        ("notes", "1\n\\N\n", ""),
        ("notes", "1\n2\n", "23503"),
    ];
    for (table, data, code) in cases {
        let (_, reply) = copy(&mut client, &format!("COPY {table} (post_id) FROM STDIN"), &[data.as_bytes()], false);
        assert_eq!(reply.code(), code, "{table} {data:?} {reply:?}");
    }
    assert_eq!(
        database.run("SELECT count(*) FROM likes UNION ALL SELECT count(tenant_id) FROM notes").rows(),
        ["2", "2"]
    );
}
