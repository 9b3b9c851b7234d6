//! Lists of any length are one shape. The oracle is the same statement with a comment in each list, which keeps the
//! list from being folded.

use fastrand::Rng;

use crate::support::wire::*;
use crate::support::{BLOG, Database, Proxy, Reply, Wire, setting};

const SCHEMA: &str = "
    CREATE TYPE mood AS ENUM ('glad', 'sad');
    CREATE TABLE notes (
        id bigint PRIMARY KEY, tenant_id bigint DEFAULT 9, post_id bigint REFERENCES posts, body text DEFAULT 'none',
        score int, mood mood, tag_ids bigint[], seen timestamptz, deleted_at timestamptz
    );
    CREATE TABLE likes (id bigint PRIMARY KEY, post_id bigint NOT NULL REFERENCES posts, score int);
    CREATE VIEW short_notes AS SELECT id, body FROM notes;
    INSERT INTO notes (id, tenant_id, deleted_at) VALUES (1, 1, NULL), (2, 2, NULL), (3, 1, '2020-01-01')";

/// Each built-in, and whether it leaves lists alone that are no concern of its own.
const CHAINS: [(&str, bool); 20] = [
    ("chain = ['tenant']", true),
    ("chain = ['soft_delete', 'tenant', 'limit', 'log']", true),
    ("chain = ['tenant', 'soft_delete']", true),
    ("chain = ['tenant']\nmiddleware.tenant = { references = 'check', through = ['likes'] }", true),
    ("chain = ['soft_delete', 'tenant']\nmiddleware.soft_delete.foreign_keys = 'follow'", true),
    ("chain = ['expand_views', 'tenant']", true),
    ("chain = ['tenant', 'mask']\nmiddleware.mask.columns = { 'notes.body' = \"left(body, 1) || '***'\" }", true),
    ("chain = ['ignored_columns', 'tenant']\nmiddleware.ignored_columns.columns = ['notes.deleted_at']", true),
    ("chain = ['tenant', 'guard']\nmiddleware.guard = { functions = ['pg_sleep'], tables = ['tags'] }", true),
    ("chain = ['guard']\nmiddleware.guard = { fingerprints = ['0'], shadow = true }", false),
    ("chain = ['default_order', 'tenant']", true),
    ("chain = ['prefix_schema', 'tenant']\nmiddleware.prefix_schema.schemas = ['public']", true),
    ("chain = ['replace_table']\nmiddleware.replace_table.tables.posts = 'authors'", true),
    ("chain = ['rewrite']\nmiddleware.rewrite = { match = 'score > :a', replace = 'score >= :a' }", true),
    ("chain = ['rewrite']\nmiddleware.rewrite = { match = 'id IN (:a, :b)', replace = 'id = :a' }", false),
    ("chain = ['upsert', 'soft_delete', 'tenant']\nmiddleware.upsert.tables.notes = {}", true),
    (
        "chain = ['virtual_columns']\nmiddleware.virtual_columns.columns = { 'notes.body_length' = 'length(body)' }",
        true,
    ),
    ("chain = ['auxiliary']\nmiddleware.auxiliary.statements.notes_seen.query = 'SELECT 1 AS n'", true),
    (
        "chain = ['associations']\n[[middleware.associations.belongs_to_many]]\nfrom = 'notes.tag_ids'\nto = 'tags.id'\ndefault = [1]",
        true,
    ),
    ("chain = ['tenant', 'cache']\nmiddleware.cache.index = [{ table = 'authors', columns = ['id'] }]", true),
];

/// A statement with `~` where a comment unfolds a list.
struct Statement {
    sql: String,
    values: Vec<Option<&'static str>>,
    random: Rng,
    has_parameters: bool,
}

impl Statement {
    /// `?x` is a parameter with the value x. What follows `!` is chosen rarely, because it fails the statement.
    fn item(&mut self, choices: &'static str) -> String {
        let (usual, failing) = choices.split_once('!').unwrap_or((choices, choices));
        let among = if self.random.u8(..60) == 0 { failing } else { usual };
        let item = self.random.choice(among.split('|').collect::<Vec<_>>()).unwrap();
        match item.strip_prefix('?') {
            Some(value) if self.has_parameters => {
                self.values.push(Some(value).filter(|value| !value.is_empty()));
                format!("${}", self.values.len())
            }
            Some("") => "NULL".to_owned(),
            Some(value) => format!("'{value}'"),
            None => item.to_owned(),
        }
    }

    fn list(&mut self, mut item: impl FnMut(&mut Self, usize) -> String) -> String {
        let (length, comma) = (self.random.usize(1..9), self.random.choice([",", ", ", " ,\n"]).unwrap());
        let items: Vec<_> = (0..length).map(|place| item(self, place)).collect();
        items.join(comma)
    }

    fn rows(&mut self, columns: &[&'static str]) -> String {
        let first = self.random.choice([1, 10, 10, 10]).unwrap();
        self.list(|statement, place| {
            let cells: Vec<_> = columns.iter().map(|choices| statement.item(choices)).collect();
            format!("(~{}, {})", first + place, cells.join(", "))
        })
    }

    fn new(seed: u64) -> Self {
        const IDS: &str = "1|2|3|-1|NULL|'2'|?3|?|3::int8|CAST(1 AS int)|(2)|2147483648|1.0|+1!'x'|true|DEFAULT";
        const TENANT: &str = "1|1|'1'|NULL|DEFAULT|?1|?|01|'01'|1::int|'1'::bigint|NULL::int8|1.0!2|-1|?2|'2'|'x'";
        const BODY: &str =
            r"'a'|'it''s'|''|E'a\'b'|$$),($$|NULL|DEFAULT|?b|true|-5|'é'::text|'1'::varchar(3)|date '2020-01-01'";
        const SCORE: &str = "0|-7|NULL|DEFAULT|?4|'5'|1.5|'6'::numeric(5, 2)!'many'|false|99999999999";
        const POST: &str = "1|2|?1|'6'!3|NULL|DEFAULT|77";
        const TAGS: &str = "ARRAY[1, 2]|ARRAY[]::int8[]|'{1}'|NULL|?{2}|DEFAULT";
        let mut random = Rng::with_seed(seed);
        let mut new = Self { sql: String::new(), values: Vec::new(), has_parameters: random.bool(), random };
        let ids = |new: &mut Self| new.list(|new, _| new.item(IDS)) + "~";
        let ending = new.random.choice([
            "",
            "",
            " RETURNING *",
            " ON CONFLICT DO NOTHING",
            " ON CONFLICT (id) DO UPDATE SET score = 1",
        ]);
        let insert = |new: &mut Self, into: &str, columns: &[&'static str]| {
            format!("INSERT INTO {into} VALUES {}{}", new.rows(columns), ending.unwrap())
        };
        new.sql = match new.random.u8(..13) {
            0 => format!("SELECT * FROM notes WHERE id IN ({}) AND body = 'none' LIMIT 5", ids(&mut new)),
            1 => format!("SELECT id FROM short_notes WHERE id = ANY (ARRAY[{}]::int8[])", ids(&mut new)),
            2 => format!(
                "UPDATE notes SET score = 1 WHERE id NOT IN ({}) OR score IN ({})",
                ids(&mut new),
                ids(&mut new)
            ),
            3 => format!("DELETE FROM notes WHERE id IN ({}) RETURNING id", ids(&mut new)),
            4 => format!(
                "SELECT v.*, n.id FROM (VALUES {}) v (a, b) JOIN notes n ON n.id = a",
                new.rows(&["'a'|NULL|?b"])
            ),
            5 => insert(&mut new, "notes (id, body, score)", &[BODY, SCORE]),
            6 | 7 => insert(&mut new, "notes (id, body, tenant_id, score)", &[BODY, TENANT, SCORE]),
            8 => insert(&mut new, "notes", &[TENANT, POST]),
            9 => insert(&mut new, "notes (id, seen, body, tenant_id)", &["now()", "DEFAULT", TENANT]),
            10 => insert(&mut new, "notes (id, mood, tag_ids)", &["'sad'::mood|'glad'|CAST('sad' AS \"mood\")", TAGS]),
            11 => insert(&mut new, "likes", &[POST, SCORE]),
            _ => {
                let rows = new.rows(&[TENANT]);
                format!(
                    "WITH w AS (INSERT INTO notes VALUES {rows} RETURNING id) SELECT * FROM w WHERE id IN ({})",
                    ids(&mut new)
                )
            }
        };
        new
    }

    /// Its result, the place of its error, and the rows that it leaves.
    fn run(&self, client: &mut Wire, comment: &str) -> (String, impl PartialEq + std::fmt::Debug + use<>) {
        let sql = self.sql.replace('~', comment);
        client.ok("BEGIN");
        let reply = if self.has_parameters { bound(client, &sql, &self.values) } else { client.query(&sql) };
        let stored = "SELECT id, tenant_id, post_id, body, score, mood, tag_ids, seen IS NULL FROM notes";
        let left = [stored, "TABLE likes"].map(|sql| client.query(sql).outcome());
        client.ok("ROLLBACK");
        let (code, columns, rows, tags) = reply.outcome();
        // The time differs from one transaction to the next.
        let rows: Vec<_> = if sql.contains("now()") || sql.contains("DELETE") { Vec::new() } else { rows };
        (code, (reply.field('P'), columns, rows, tags, left))
    }
}

fn bound(client: &mut Wire, sql: &str, values: &[Option<&str>]) -> Reply {
    let values: Vec<_> = values.iter().map(|value| value.map(str::as_bytes)).collect();
    let bind = bind_raw("", "", &[], &values, &[]);
    client.exchange(&[parse("", sql), bind, describe('P', ""), execute("", 0), sync()].concat())
}

fn start(database: &Database, config: &str) -> Proxy {
    database.proxy(&format!("context.tenant_id.default = '1'\n{config}"))
}

fn database() -> Database {
    Database::new(&format!("{BLOG}{SCHEMA}"))
}

#[test]
fn folded_lists_give_what_whole_ones_give() {
    let (database, rounds, first) = (database(), setting("ARELAY_ROUNDS", 80), setting("ARELAY_SEED", 0));
    let mut differences = Vec::new();
    for (place, (config, _)) in (0..).zip(CHAINS) {
        let proxy = start(&database, config);
        let mut client = proxy.connect();
        for seed in (0..rounds).map(|round| first + place * rounds + round) {
            let statement = Statement::new(seed);
            // The spaces keep the positions of errors equal.
            let (folded, whole) = (statement.run(&mut client, "    "), statement.run(&mut client, "/**/"));
            // One check serves all rows, so a foreign row can be found before an earlier row's own fault.
            let has_two_faults = folded.0 == "42501" && whole.0.starts_with('2') && whole.1 == folded.1;
            if folded != whole && !has_two_faults {
                differences.push(format!("seed {seed}: {config}\n{}\n{folded:?}\n{whole:?}", statement.sql));
            }
        }
    }
    assert!(differences.is_empty(), "{} differences:\n{}", differences.len(), differences.join("\n\n"));
}

#[test]
fn any_length_and_any_items_are_one_shape() {
    let database = database();
    let lua = "chain = ['lua']\nmiddleware.lua.script = '''function rewrite(statement)
        if #statement:query { name = 'notes', kind = 'table' } > 0 then statement:take(5) end end'''";
    let mut unfolded = Vec::new();
    for (config, _) in CHAINS.into_iter().filter(|(_, folds)| *folds).chain([(lua, true)]) {
        let proxy = start(&database, config);
        let (mut client, mut random) = (proxy.connect(), Rng::with_seed(1));
        // Rows whose keys are looked up become a query, which can have no DEFAULT.
        let default = if config.contains("references") || config.contains("follow") { "NULL" } else { "DEFAULT" };
        let items = ["1", "NULL", "-2", "'3'", "4::int", "$1::int8", "2.5"];
        type Item<'a> = &'a dyn Fn(usize, &str) -> String;
        let statements: [(&str, Item); 3] = [
            ("SELECT * FROM notes WHERE score > $1::int8 AND id IN (~)", &|_, item| item.to_owned()),
            ("DELETE FROM notes WHERE score = $1::int8 AND id = ANY (ARRAY[~]::int8[])", &|_, item| item.to_owned()),
            ("INSERT INTO notes (id, seen, score, tenant_id, post_id) VALUES ~ RETURNING $1::int8", &|place, item| {
                format!("({}, now(), {item}, {}, 1)", place + 10, ["1", "NULL", default, "$1"][place % 4])
            }),
        ];
        for (sql, item) in statements {
            let mut run = |length: usize| {
                let list: Vec<_> = (0..length).map(|place| item(place, random.choice(items).unwrap())).collect();
                client.ok("BEGIN");
                let reply = bound(&mut client, &sql.replace('~', &list.join(", ")), &[Some("1")]);
                assert_eq!(reply.code(), "", "{config}: {reply:?}");
                client.ok("ROLLBACK");
            };
            run(5);
            let before = proxy.metric("arelay_shape_cache_misses_total");
            (6..16).for_each(&mut run);
            if proxy.metric("arelay_shape_cache_misses_total") > before {
                unfolded.push(format!("{config}: {sql}"));
            }
        }
    }
    assert!(unfolded.is_empty(), "{}", unfolded.join("\n"));
}

#[test]
fn a_script_that_looks_into_a_list_sees_all_of_it() {
    let database = database();
    let proxy = start(
        &database,
        "chain = ['lua']\nmiddleware.lua.script = '''function rewrite(statement)
            if #statement:query { kind = 'literal' } > 3 then refuse('too many') end end'''",
    );
    let mut client = proxy.connect();
    for sql in ["SELECT 'a' IN ('b', 'c'~)", "VALUES (1), (2), (3)~", "SELECT ARRAY[1, 2, NULL~]"] {
        let longer = if sql.starts_with("VALUES") { ", (4)" } else { ", NULL" };
        assert_eq!(["", longer, ""].map(|more| client.code(&sql.replace('~', more))), ["", "42501", ""], "{sql}");
    }
}

fn bulk(count: usize, tenant: impl Fn(usize) -> String) -> String {
    let rows: Vec<_> = (10..10 + count).map(|id| format!("({id}, {}, 'né {id}')", tenant(id))).collect();
    format!("INSERT INTO notes (id, tenant_id, body) VALUES {}", rows.join(", "))
}

#[test]
fn one_foreign_row_among_many_is_refused() {
    let database = database();
    let proxy = start(&database, "chain = ['soft_delete', 'tenant']");
    let mut client = proxy.connect();
    let usual = |id: usize| ["1", "NULL", "'1'", "1::int8"][id % 4].to_owned();
    for (foreign, place) in [("2", 10), ("'2'", 5000), ("-1", 10_009), ("11", 7001), ("2::int8", 7003)] {
        let sql = bulk(10_000, |id| if id == place { foreign.to_owned() } else { usual(id) });
        assert_eq!([false, true].map(|extended| client.either(extended, &sql).code()), ["42501"; 2], "{foreign}");
    }
    let values: Vec<_> = (0..10_000).map(|place| Some(if place == 9000 { "2" } else { "1" })).collect();
    assert_eq!(bound(&mut client, &bulk(10_000, |id| format!("${}", id - 9)), &values).code(), "42501");
    assert_eq!(database.run("SELECT count(*) FROM notes").rows(), ["3"]);
    assert_eq!(client.ok(&bulk(10_000, usual)).tags(), ["INSERT 0 10000"]);
    assert_eq!(database.run("SELECT count(*) FROM notes WHERE id >= 10 AND tenant_id = 1").rows(), ["10000"]);
}

#[test]
fn an_error_points_into_the_clients_text() {
    let database = database();
    let proxy = start(&database, "chain = ['soft_delete', 'tenant']");
    let rows = bulk(3000, |id| ["1", "NULL", "'01'"][id % 3].to_owned());
    for sql in [
        rows.replace("(2500,", "('no number',"),
        format!("{rows} RETURNING no_column"),
        "SELECT 1 FROM notes WHERE id IN (1, -2, 3) AND score IN (4, 'é', 5)".to_owned(),
        "SELECT 1 FROM notes WHERE id IN (1, -2, 3) AND EXISTS (TABLE no_table)".to_owned(),
        "SELECT 1 FROM notes WHERE id IN (1, -2, 3) AND AND".to_owned(),
    ] {
        let expected = database.direct().query(&sql);
        for extended in [false, true] {
            let reply = proxy.connect().either(extended, &sql);
            assert_eq!((reply.code(), reply.field('P')), (expected.code(), expected.field('P')));
            assert_ne!(reply.field('P'), "");
        }
    }
}

#[test]
fn the_server_gets_no_check_for_what_is_plainly_the_tenant() {
    let database = database();
    let proxy = start(&database, "chain = ['tenant']");
    let mut client = proxy.connect();
    let mut checks = |sql: &str, values: &[Option<&str>]| {
        client.ok("BEGIN");
        let sent = bound(&mut client, &format!("{sql} RETURNING current_query()"), values).rows().remove(0);
        client.ok("ROLLBACK");
        sent.matches("set_config").count()
    };
    assert_eq!(checks(&bulk(50, |id| ["1", "'1'", "NULL", "DEFAULT"][id % 4].to_owned()), &[]), 0);
    assert_eq!(checks("UPDATE notes SET tenant_id = 1", &[]), 0);
    assert_eq!(checks(&bulk(50, |id| format!("${}", id - 9)), &[Some("1"); 50]), 1);
    assert_eq!(checks("UPDATE notes SET tenant_id = '01'", &[]), 1);
}

#[test]
fn a_prepared_constant_is_checked_again_for_the_next_tenant() {
    let database = database();
    let proxy = start(&database, "chain = ['tenant']");
    let mut client = proxy.connect();
    let statements = ["INSERT INTO notes (id, tenant_id) VALUES ($1, 1)", "UPDATE notes SET tenant_id = 1, score = $1"];
    for (place, sql) in statements.iter().enumerate() {
        client.exchange(&[parse(&format!("s{place}"), sql), describe('S', &format!("s{place}")), sync()].concat());
    }
    for (tenant, id, code) in [("1", "10", ""), ("2", "11", "42501"), ("1", "12", "")] {
        client.ok(&format!("SET arelay.tenant_id = '{tenant}'"));
        assert_eq!(["s0", "s1"].map(|name| client.prepared(name, &[id]).code()), [code; 2], "{tenant}");
    }
}

#[test]
fn parsing_stays_within_its_budget() {
    let database = database();
    let proxy = start(
        &database,
        "chain = ['tenant', 'mask']\nlimits.parse_bytes = '8MB'\nmiddleware.mask.columns = { 'notes.body' = 'NULL' }",
    );
    let mut client = proxy.connect();
    let rows = bulk(20_000, |_| "1".to_owned());
    assert_eq!(client.code(&rows.replacen("'né 10'", "lower('A')", 1)), "54000");
    assert_eq!(client.code(&rows), "");
    let doubling: Vec<_> = (1..40).map(|n| format!("c{n} AS (SELECT *, * FROM c{})", n - 1)).collect();
    assert_eq!(client.code(&format!("WITH c0 AS (TABLE notes), {} TABLE c39", doubling.join(", "))), "54011");
}

#[test]
fn default_is_the_tenant_in_rows_that_become_a_query() {
    let database = database();
    let proxy = start(&database, "chain = ['soft_delete', 'tenant']\nmiddleware.tenant.references = 'check'");
    let rows = bulk(8, |id| ["1", "DEFAULT"][id % 2].to_owned());
    for sql in [rows.clone(), rows.replace("(1", "(2") + " ON CONFLICT DO NOTHING"] {
        assert_eq!(proxy.connect().ok(&sql).tags(), ["INSERT 0 8"]);
    }
    assert_eq!(database.run("SELECT count(*) FROM notes WHERE id >= 10 AND tenant_id = 1").rows(), ["16"]);
}
