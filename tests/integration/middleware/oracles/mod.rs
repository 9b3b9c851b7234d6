//! Generated statements on generated schemas. Each policy is held against what the server does without the
//! proxy: row-level security, a table that holds the masks, real deletes, a trigger, or a `search_path`.

mod expand_views;
mod follow;
mod layout;
mod mask;
mod prefix_schema;
mod rename_column;
mod soft_delete;
mod stamp;
mod tenant;
mod tenant_options;

use std::collections::BTreeMap;
use std::io::Write;

use self::layout::Layout;
use crate::support::generator::Generator;
use crate::support::{Database, Proxy, Reply, Wire, setting};

/// The same statements go to an oracle and through the proxy.
pub struct Pair {
    layout: Layout,
    /// The oracle's, and the proxy's.
    pub sides: [Wire; 2],
    /// Shows what the tables hold, on either side.
    contents: String,
    pub tally: Tally,
    _proxy: Proxy,
    _databases: [Database; 2],
}

#[derive(Default)]
pub struct Tally {
    /// By the error code that both sides gave.
    codes: BTreeMap<String, u64>,
    /// By the message, where only the proxy refused.
    refusals: BTreeMap<String, u64>,
    /// Those on which the oracle itself went wrong.
    void: u64,
}

pub struct Setup<'a> {
    /// Run in both databases, then in the oracle's alone. The blog's tables are there already.
    pub schema: &'a str,
    pub oracle: &'a str,
    pub config: &'a str,
    /// A query of one text column, which runs without any policy.
    pub contents: &'a str,
}

/// Before `security_invoker`, a view reads with the rights of the tests' user if that is its owner.
fn for_server(sql: String) -> String {
    if crate::support::server().version() >= 15 {
        return sql;
    }
    let views = sql.split(" WITH (security_invoker)").filter_map(|before| before.rsplit_once("CREATE VIEW "));
    let names = views.map(|(_, name)| name).filter(|name| !name.contains(' '));
    let owners: String = names.map(|name| format!("; ALTER VIEW {name} OWNER TO app")).collect();
    sql.replace(" WITH (security_invoker)", "").replace("SET (security_invoker)", "OWNER TO app") + &owners
}

impl Pair {
    pub fn new(layout: Layout, setup: Setup) -> Self {
        let shown = format!(
            "CREATE FUNCTION public.contents() RETURNS SETOF text SECURITY DEFINER LANGUAGE sql AS $${}$$",
            layout.spell(setup.contents)
        );
        let schema = layout.spell(&for_server(format!("{}; {}", layout.blog(), setup.schema)));
        let plain = Database::new(&format!(
            "{schema}; RESET search_path; GRANT ALL ON ALL TABLES IN SCHEMA public TO app;
            GRANT ALL ON ALL SEQUENCES IN SCHEMA public TO app; {shown}; ANALYZE"
        ));
        let oracle = plain.twin();
        oracle.run(&layout.spell(&for_server(setup.oracle.to_owned())));
        let proxy = plain.proxy(&format!("strict = true\ncontext.tenant_id.default = '1'\n{}", setup.config));
        let sides = [oracle.direct_as("app"), proxy.connect_with(&[("user", "app")])];
        let contents = "SELECT public.contents()".to_owned();
        Self { layout, sides, contents, tally: Tally::default(), _proxy: proxy, _databases: [plain, oracle] }
    }

    /// Runs the statements in a transaction that is rolled back, until one fails. Each must do the same on both
    /// sides, or be refused by the proxy. `inspect` gets each of the proxy's replies, and its connection.
    #[track_caller]
    pub fn compare(&mut self, statements: &[String], extended: bool, mut inspect: impl FnMut(&str, &Reply, &mut Wire)) {
        self.sides.iter_mut().for_each(|side| drop(side.ok("BEGIN")));
        for sql in statements.iter().map(|sql| self.layout.spell(sql)) {
            let [expected, actual] = self.sides.each_mut().map(|side| side.either(extended, &sql));
            inspect(&sql, &actual, &mut self.sides[1]);
            // The server can trip over its own cascade, when that changes a row twice. Then it is no oracle.
            if sql.contains("DELETE FROM") && expected.field('M').starts_with("insert or update on table") {
                self.tally.void += 1;
                break;
            }
            // A refusal comes before a CHECK constraint is tried.
            if actual.field('R') == "arelay" && matches!(expected.code().as_str(), "" | "23514") {
                *self.tally.refusals.entry(actual.field('M')).or_default() += 1;
                break;
            }
            let about = format!(
                "{:?}\n{statements:#?}\n{sql}\nproxy: {} {}\noracle: {}",
                self.layout,
                actual.field('M'),
                actual.field('q'),
                expected.field('M')
            );
            assert_eq!(actual.outcome(), expected.outcome(), "{about}");
            if sql.starts_with("SET ") {
                continue;
            }
            *self.tally.codes.entry(expected.code()).or_default() += 1;
            if !expected.code().is_empty() {
                break;
            }
            if !sql.starts_with("SELECT") {
                let [expected, actual] = self.sides.each_mut().map(|side| side.ok(&self.contents).sorted());
                assert_eq!(actual, expected, "the tables differ after {about}");
            }
        }
        self.sides.iter_mut().for_each(|side| drop(side.ok("ROLLBACK")));
    }
}

/// Runs rounds on each layout until `ARELAY_ROUNDS` statements have run, and gives the share that was refused.
pub fn run(name: &str, pair: impl Fn(Layout) -> Pair, round: impl Fn(&mut Pair, Generator, bool)) -> f64 {
    let (mut seed, layouts) = (setting("ARELAY_SEED", 0), Layout::all());
    let share = setting("ARELAY_ROUNDS", 600).div_ceil(layouts.len() as u64);
    let mut total = Tally::default();
    for layout in layouts {
        let mut pair = pair(layout);
        while pair.tally.count() < share {
            let mut generator = Generator::new(seed);
            generator.has_view = layout.views;
            round(&mut pair, generator, seed % 2 == 0);
            seed += 1;
        }
        total.void += pair.tally.void;
        for (all, own) in [(&mut total.codes, &pair.tally.codes), (&mut total.refusals, &pair.tally.refusals)] {
            own.iter().for_each(|(key, count)| *all.entry(key.clone()).or_default() += count);
        }
    }
    let (count, refused) = (total.count(), total.refusals.values().sum::<u64>());
    let line = format!(
        "{name}: {count} statements, no difference; both gave {:?}; {refused} refused {:?}; {} void\n",
        total.codes, total.refusals, total.void
    );
    // Past the harness's capture, so that the figures show in every run.
    std::io::stdout().write_all(line.as_bytes()).unwrap();
    assert!(total.codes[""] > count * 7 / 10, "too few of the statements are valid");
    assert!(total.void < count / 50, "too many of the statements have no oracle");
    refused as f64 / count as f64
}

impl Tally {
    fn count(&self) -> u64 {
        self.codes.values().chain(self.refusals.values()).sum()
    }
}
