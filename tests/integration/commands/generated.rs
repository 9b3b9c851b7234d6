//! Random schemas whose true model is known, put through `init` and `audit`. The oracle is each row's true owner.
//!
//! A row's id tells its owner: 11 and 12 are tenant 1's, and 21 and 22 are tenant 2's.

use fastrand::Rng;

use super::place::{Place, status};
use crate::support::setting;

const ROOTS: [&str; 8] = ["tenants", "organizations", "accounts", "workspaces", "clinics", "farms", "guilds", "fleets"];
const OWNED: [&str; 16] = [
    "posts",
    "wards",
    "beds",
    "orders",
    "invoices",
    "teams",
    "projects",
    "files",
    "tasks",
    "labels",
    "shifts",
    "customers",
    "routes",
    "boards",
    "cards",
    "sites",
];
const GLOBAL: [&str; 8] = ["countries", "plans", "users", "currencies", "fonts", "carriers", "templates", "features"];

#[derive(Default)]
struct Table {
    name: String,
    is_owned: bool,
    /// Each definition, with its value in SQL over the row's `id`.
    columns: Vec<(String, String)>,
    /// What the user writes into `through` for it, where no key that is always set leads to its tenant.
    choice: Option<String>,
}

struct Model {
    root: String,
    tables: Vec<Table>,
    /// Run when all rows are there.
    later: Vec<String>,
}

fn key_name(parent: &str, random: &mut Rng) -> String {
    let one = parent.trim_end_matches('s');
    [format!("{one}_id"), format!("\"{one}Id\""), one.to_owned() + "_ref", "owner".to_owned(), "up".to_owned()]
        [random.usize(..5)]
    .clone()
}

impl Model {
    fn new(random: &mut Rng) -> Self {
        let (mut owned, mut global) = (OWNED, GLOBAL);
        random.shuffle(&mut owned);
        random.shuffle(&mut global);
        let mut model =
            Self { root: ROOTS[random.usize(..ROOTS.len())].to_owned(), tables: Vec::new(), later: Vec::new() };
        let global = &global[..random.usize(..5)];
        model.tables.extend(global.iter().map(|name| Table { name: (*name).to_owned(), ..Table::default() }));
        model.tables.push(Table { name: model.root.clone(), is_owned: true, ..Table::default() });
        for name in &owned[..random.usize(3..14)] {
            model.add_owned(name, random);
        }
        for table in model.tables.iter_mut().filter(|table| table.is_owned) {
            // Decoys: all that points to a global table seems to belong to it.
            for name in global.iter().filter(|_| random.u8(..5) == 0) {
                table.columns.push((format!("{name}_key int NOT NULL REFERENCES {name}"), "11".to_owned()));
            }
            if random.u8(..12) == 0 {
                table.columns.push((
                    ["company_id text", "org_id text NOT NULL"][random.usize(..2)].to_owned(),
                    "'at another service'".to_owned(),
                ));
            }
        }
        // Cycles, and global tables that remember something of a tenant's.
        for number in 0..random.usize(..4) {
            let (from, to) = (&model.tables[random.usize(..model.tables.len())], model.any_owned(random));
            let value = if to == model.root { "id / 10" } else { "id" };
            let value =
                if from.name == model.root { if to == model.root { "id" } else { "id * 10 + 1" } } else { value };
            let (name, column) = (&from.name, format!("last_{number}"));
            model.later.push(format!("ALTER TABLE {name} ADD {column} int REFERENCES {to}; UPDATE {name} SET {column} = {value} WHERE id % 2 = 1"));
        }
        model
    }

    fn any_owned(&self, random: &mut Rng) -> String {
        let owned: Vec<_> = self.tables.iter().filter(|table| table.is_owned).collect();
        owned[random.usize(..owned.len())].name.clone()
    }

    fn add_owned(&mut self, name: &str, random: &mut Rng) {
        let parent = if random.u8(..3) == 0 { self.root.clone() } else { self.any_owned(random) };
        let (column, value) =
            (key_name(&parent, random), if parent == self.root { "id / 10" } else { "id" }.to_owned());
        let mut table = Table { name: name.to_owned(), is_owned: true, ..Table::default() };
        match random.u8(..12) {
            0 => {
                table.columns.push((format!("{column} int REFERENCES {parent}"), value));
                table.choice = Some(format!("{name}.{column}"));
            }
            1 => {
                table.columns.push((format!("{column} int NOT NULL"), value));
                table.choice = Some(format!("{name}.{column} -> {parent}.id"));
            }
            2 if parent != self.root => {
                table.columns.push((format!("{column} int NOT NULL"), value));
                table.columns.push(("turn int NOT NULL".to_owned(), "1".to_owned()));
                self.later.push(format!(
                    "ALTER TABLE {parent} ADD {name}_turn int DEFAULT 1, ADD UNIQUE (id, {name}_turn);
                    ALTER TABLE {name} ADD FOREIGN KEY ({column}, turn) REFERENCES {parent} (id, {name}_turn)"
                ));
            }
            _ => table.columns.push((format!("{column} int NOT NULL REFERENCES {parent}"), value)),
        }
        let second = self.any_owned(random);
        if second != self.root && table.choice.is_none() && random.u8(..4) == 0 {
            table.columns.push((format!("other int NOT NULL REFERENCES {second}"), "id".to_owned()));
        }
        self.tables.push(table);
    }

    fn sql(&self) -> String {
        let create = |table: &Table| {
            let (definitions, values): (String, String) = table
                .columns
                .iter()
                .map(|(definition, value)| (format!(", {definition}"), format!(", {value}")))
                .unzip();
            let (name, ids) = (&table.name, if table.name == self.root { "1, 2" } else { "11, 12, 21, 22" });
            format!(
                "CREATE TABLE {name} (id int PRIMARY KEY, name text{definitions}); INSERT INTO {name} SELECT id, ''{values} FROM unnest(ARRAY[{ids}]) id"
            )
        };
        self.tables.iter().map(create).chain(self.later.clone()).collect::<Vec<_>>().join(";\n")
    }

    /// As a user who knows the schema would write it. Each choice is forgotten at one chance in `forgets`.
    fn config(&self, forgets: u8, random: &mut Rng) -> String {
        let mut kept = |names: Vec<String>| {
            names.into_iter().filter(|_| forgets == 0 || random.u8(..forgets) > 0).collect::<Vec<_>>()
        };
        let through = kept(self.tables.iter().filter_map(|table| table.choice.clone()).collect());
        let skip = kept(self.tables.iter().filter(|table| !table.is_owned).map(|table| table.name.clone()).collect());
        let unlisted = if random.bool() { "refuse" } else { "allow" };
        format!(
            "chain = ['tenant']\n[middleware.tenant]\nroot = '{}'\nthrough = {through:?}\nskip = {skip:?}\nunlisted = '{unlisted}'",
            self.root
        )
    }

    /// True if `audit` has passed, and with it the probe.
    fn audit_and_probe(&self, place: &Place, config: &str) -> bool {
        if place.audit(config).0 != Some(0) {
            return false;
        }
        let proxy = place.proxy();
        for (tenant, own) in [("1", "11,12"), ("2", "21,22")] {
            let mut client = proxy.tenant(tenant);
            for Table { name, is_owned, .. } in &self.tables {
                let expected = if *name == self.root {
                    tenant
                } else if *is_owned {
                    own
                } else {
                    "11,12,21,22"
                };
                assert_eq!(
                    client.value(&format!("SELECT id FROM {name} ORDER BY id")),
                    expected,
                    "{name} under\n{config}"
                );
                let mut written = client.rows(&format!("UPDATE {name} SET name = 'new' RETURNING id"));
                written.sort();
                assert_eq!(written.join(","), expected, "{name} under\n{config}");
            }
        }
        true
    }
}

#[test]
fn init_is_right_or_unsure_and_an_audit_that_passes_is_true() {
    let (first, rounds) = (setting("ARELAY_SEED", 0), setting("ARELAY_SCHEMAS", 12));
    let (mut sure, mut complete, mut probes) = (0, 0, 0);
    for seed in first..first + rounds {
        let mut random = Rng::with_seed(seed);
        let model = Model::new(&mut random);
        println!("seed {seed}: {:?}", model.sql());
        let place = Place::new(&model.sql());
        let (code, said, errors) = place.run(&["init"]);
        if code == Some(0) {
            sure += 1;
        } else {
            assert!(errors.contains("not sure") && errors.contains("--tenant-table"), "{errors}");
            assert_eq!(place.run(&["init", "--tenant-table", &model.root]).0, Some(0));
        }
        let config = place.config();
        assert!(config.contains(&format!("root = \"{}\"", model.root)), "seed {seed}: {said}");
        let report = place.audit(&config).2;
        for Table { name, is_owned, .. } in &model.tables {
            let status = status(&report, name);
            let is_right = status.starts_with(if *is_owned { "covered" } else { "open skip" });
            assert!(
                is_right
                    || (status == "refused unlisted"
                        && config.lines().any(|line| line.starts_with("#   ") && line.contains(name))),
                "seed {seed}: {name} is {status}"
            );
        }
        let passes = [config, model.config(3, &mut random)].map(|config| model.audit_and_probe(&place, &config));
        let right = model.config(0, &mut random);
        assert!(model.audit_and_probe(&place, &right), "seed {seed}: {}", place.run(&["audit"]).1);
        assert_eq!(place.audit_with(&right, &["--data"]).1, [""; 0], "seed {seed}");
        complete += u64::from(passes[0]);
        probes += 1 + passes.iter().filter(|passed| **passed).count();
    }
    eprintln!(
        "{rounds} schemas: init was sure of {sure}, {complete} needed no edit, and {probes} audits passed and were probed"
    );
    assert!(3 * sure > rounds);
}
