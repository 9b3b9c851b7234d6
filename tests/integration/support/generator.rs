//! Random statements over blog.sql. Their results do not depend on the plan.

const TABLES: [(&str, &[&str]); 4] = [
    ("authors", &["id", "tenant_id"]),
    ("posts", &["id", "tenant_id", "author_id", "score"]),
    ("comments", &["id", "tenant_id", "post_id"]),
    ("tags", &["id"]),
];

pub struct Generator {
    random: fastrand::Rng,
    names: usize,
    /// The CTEs in scope. Each has the columns `id` and `n`.
    ctes: Vec<String>,
    /// Whether to write only by DELETE.
    pub only_deletes: bool,
    /// Whether `comments` is a view, which cannot be sampled or merged into.
    pub has_view: bool,
}

type Columns = Vec<String>;

impl Generator {
    pub fn new(seed: u64) -> Self {
        Self {
            random: fastrand::Rng::with_seed(seed),
            names: 0,
            ctes: Vec::new(),
            only_deletes: false,
            has_view: false,
        }
    }

    pub fn pick<T: Clone>(&mut self, among: &[T]) -> T {
        among[self.random.usize(..among.len())].clone()
    }

    pub fn chance(&mut self, one_in: u8) -> bool {
        self.random.u8(..one_in) == 0
    }

    fn name(&mut self) -> String {
        self.names += 1;
        format!("{}{}", self.pick(&["t", "T", "arelay_"]), self.names)
    }

    pub fn number(&mut self) -> i32 {
        self.random.i32(-1..7)
    }

    fn value(&mut self, columns: &Columns, depth: u8) -> String {
        match self.random.u8(..10) {
            0 => self.number().to_string(),
            1 if depth > 0 => format!("(SELECT max(n) FROM ({}) {})", self.query(columns, depth - 1), self.name()),
            2 => format!("coalesce({}, {})", self.pick(columns), self.number()),
            3 => format!("{} + {}", self.pick(columns), self.number()),
            _ => self.pick(columns),
        }
    }

    fn condition(&mut self, columns: &Columns, depth: u8) -> String {
        match self.random.u8(..12) {
            0 | 1 => format!(
                "{} {} {}",
                self.condition(columns, 0),
                self.pick(&["OR", "OR", "AND"]),
                self.condition(columns, depth)
            ),
            2 if depth > 0 => format!("{}EXISTS ({})", self.pick(&["", "NOT "]), self.query(columns, depth - 1)),
            3 if depth > 0 => format!(
                "{} {} (SELECT id FROM ({}) {})",
                self.pick(columns),
                self.pick(&["IN", "NOT IN", "> ANY"]),
                self.query(columns, depth - 1),
                self.name()
            ),
            4 => format!("{} IS {}NULL", self.pick(columns), self.pick(&["", "NOT "])),
            5 => format!("{} IN ({}, '{}')", self.pick(columns), self.number(), self.number()),
            _ => {
                format!("{} {} {}", self.pick(columns), self.pick(&["=", "<", ">=", "<>"]), self.value(columns, depth))
            }
        }
    }

    /// An item of FROM, its columns, and whether `id` names one column in it.
    fn source(&mut self, outer: &Columns, depth: u8) -> (String, Columns, bool) {
        let (name, (table, columns)) = (self.name(), self.pick(&TABLES));
        let of = |columns: &[&str]| columns.iter().map(|column| format!("{name}.{column}")).collect();
        match self.random.u8(..12) {
            0..4 if depth > 0 => self.join(outer, depth),
            4 if depth > 0 => (format!("({}) {name}", self.query(outer, depth - 1)), of(&["id", "n"]), true),
            5 | 6 if !self.ctes.is_empty() => {
                (format!("{} {name}", self.pick(&self.ctes.clone())), of(&["id", "n"]), true)
            }
            7 if table != "tags" => {
                let names = self.pick(&[["a", "b"], ["tenant_id", "id"], ["deleted_at", "x"]]);
                let usable: Vec<_> = names.into_iter().filter(|name| *name != "deleted_at").collect();
                (format!("public.{table} {name}({})", names.join(", ")), of(&usable), false)
            }
            _ => {
                let schema = if self.ctes.iter().any(|cte| cte == table) || self.chance(5) { "public." } else { "" };
                (
                    format!(
                        "{}{schema}{table} {name}{}",
                        self.pick(&["", "", "ONLY "]),
                        if self.has_view && table == "comments" {
                            ""
                        } else {
                            self.pick(&["", "", "", " TABLESAMPLE SYSTEM (100)"])
                        }
                    ),
                    of(columns),
                    true,
                )
            }
        }
    }

    fn join(&mut self, outer: &Columns, depth: u8) -> (String, Columns, bool) {
        let (left, mut columns, left_id) = self.source(outer, depth - 1);
        if self.chance(8) {
            let (name, query) = (self.name(), self.query(&columns, depth - 1));
            columns.extend([format!("{name}.id"), format!("{name}.n")]);
            return (
                format!("({left} {} LATERAL ({query}) {name} ON true)", self.pick(&["JOIN", "LEFT JOIN"])),
                columns,
                false,
            );
        }
        let ((right, others, right_id), kind) =
            (self.source(outer, depth - 1), self.pick(&["", "LEFT", "LEFT", "RIGHT", "FULL"]));
        let equality = format!("{} = {}", self.pick(&columns), self.pick(&others));
        columns.extend(others);
        match self.random.u8(..8) {
            0 => (format!("({left} CROSS JOIN {right})"), columns, false),
            1 | 2 if left_id && right_id => (format!("({left} {kind} JOIN {right} USING (id))"), columns, true),
            3 if left_id && right_id => {
                let name = self.name();
                (format!("({left} {kind} JOIN {right} USING (id)) {name}"), vec![format!("{name}.id")], true)
            }
            4 if kind != "FULL" => {
                (format!("({left} {kind} JOIN {right} ON {})", self.condition(&columns, depth - 1)), columns, false)
            }
            _ => (format!("({left} {kind} JOIN {right} ON {equality})"), columns, false),
        }
    }

    fn with(&mut self, depth: u8) -> String {
        if depth == 0 || !self.chance(4) {
            return String::new();
        }
        // A CTE may take a table's name, and hides it only where it is in scope.
        let name = if self.chance(2) { self.pick(&TABLES).0.to_owned() } else { self.name() };
        let sql = match self.chance(4) {
            true => format!(
                "WITH RECURSIVE {name}(id, n) AS (SELECT 1::bigint, 1::bigint UNION ALL SELECT r.id + 1, p.id FROM {name} r JOIN public.posts p ON p.id = r.id) "
            ),
            false => {
                format!("WITH {name} AS {}({}) ", self.pick(&["", "MATERIALIZED "]), self.query(&Vec::new(), depth - 1))
            }
        };
        self.ctes.push(name);
        sql
    }

    /// A query with the columns `id` and `n`.
    pub fn query(&mut self, outer: &Columns, depth: u8) -> String {
        if depth > 0 && self.chance(7) {
            return format!(
                "({}) {} ({})",
                self.query(outer, depth - 1),
                self.pick(&["UNION", "UNION ALL", "INTERSECT", "EXCEPT"]),
                self.query(outer, depth - 1)
            );
        }
        let (ctes, with) = (self.ctes.len(), self.with(depth));
        let (mut from, mut own, _) = self.source(outer, depth);
        if self.chance(6) {
            let (other, columns, _) = self.source(outer, 0);
            from = format!("{from}, {other}");
            own.extend(columns);
        }
        let all = [own.clone(), outer.clone()].concat();
        let filter = if self.chance(2) { format!(" WHERE {}", self.condition(&all, depth)) } else { String::new() };
        let id = self.pick(&own);
        let sql = match self.random.u8(..8) {
            0 => format!(
                "SELECT {id} AS id, count({}) AS n FROM {from}{filter} GROUP BY {}",
                self.pick(&own),
                self.pick(&["1", &id])
            ),
            1 => {
                format!("SELECT {id} AS id, count(*) OVER (PARTITION BY {}) AS n FROM {from}{filter}", self.pick(&own))
            }
            2 => format!(
                "SELECT DISTINCT {id} AS id, {} AS n FROM {from}{filter} ORDER BY 1, 2 LIMIT {}",
                self.pick(&own),
                self.random.u8(1..9)
            ),
            _ => format!("SELECT {id} AS id, {} AS n FROM {from}{filter}", self.value(&all, depth)),
        };
        self.ctes.truncate(ctes);
        with + &sql
    }

    fn write(&mut self) -> String {
        let (name, (table, columns)) = (self.name(), self.pick(&TABLES[..3]));
        let mut columns: Columns = columns.iter().map(|column| format!("{name}.{column}")).collect();
        let (returning, none) =
            (self.pick(&[String::new(), format!(" RETURNING {name}.id, {name}.tenant_id")]), Vec::new());
        let (tenant, text) = (
            self.pick(&["1", "1", "'1'", "DEFAULT", "2", "3 - 2", "NULL"]),
            ["name", "title", "body"][TABLES.iter().position(|known| known.0 == table).unwrap()],
        );
        let computed = tenant.replace("DEFAULT", "1");
        let kind = if self.only_deletes {
            0
        } else {
            self.random.u8(..if self.has_view && table == "comments" { 5 } else { 7 })
        };
        let joined = (kind < 2 && self.chance(2))
            .then(|| self.source(&none, 1))
            .map(|(source, others, _)| (columns.extend(others), source).1);
        let beside = |word: &str| joined.iter().map(|source| format!(" {word} {source}")).collect::<String>();
        let target = format!("{table} AS {name}");
        match kind {
            0 => format!("DELETE FROM {target}{} WHERE {}{returning}", beside("USING"), self.condition(&columns, 2)),
            1 => {
                let set = self.pick(&[
                    format!("{text} = 'new'"),
                    format!("tenant_id = {tenant}"),
                    format!("({text}, tenant_id) = ('new', {tenant})"),
                ]);
                format!("UPDATE {target} SET {set}{} WHERE {}{returning}", beside("FROM"), self.condition(&columns, 2))
            }
            2 => format!(
                "INSERT INTO {target} {}{returning}",
                self.pick(&[format!("VALUES (90, {tenant}), (91, 1)"), format!("({text}, id) VALUES ('a', 90)")])
            ),
            3 => {
                let list = self.pick(&[
                    format!("(id, {text}) SELECT DISTINCT id + 100, 'a'"),
                    format!("SELECT id + 100, {computed}"),
                ]);
                format!(
                    "INSERT INTO {target} {list} FROM ({}) s WHERE id IS NOT NULL GROUP BY id{returning}",
                    self.query(&none, 1)
                )
            }
            4 => {
                let action = self.pick(&[
                    "NOTHING".to_owned(),
                    format!("UPDATE SET {text} = excluded.{text}"),
                    format!("UPDATE SET tenant_id = {tenant} WHERE {name}.id < 4"),
                ]);
                format!(
                    "INSERT INTO {target} (id, {text}) VALUES ({}, 'a') ON CONFLICT (id) DO {action}{returning}",
                    self.number()
                )
            }
            _ => {
                let source = if self.chance(2) {
                    format!("public.{}", self.pick(&TABLES).0)
                } else {
                    format!("(SELECT DISTINCT id FROM ({}) d WHERE id IS NOT NULL)", self.query(&none, 1))
                };
                let matched = self.pick(&[
                    "DELETE".to_owned(),
                    format!("UPDATE SET {text} = 'new'"),
                    format!("UPDATE SET tenant_id = {tenant}"),
                ]);
                let missing = self.pick(&[
                    "DO NOTHING".to_owned(),
                    "INSERT (id) VALUES (s.id + 100)".to_owned(),
                    format!("INSERT VALUES (s.id + 100, {tenant})"),
                ]);
                format!(
                    "MERGE INTO {target} USING {source} s ON s.id = {name}.id WHEN MATCHED THEN {matched} WHEN NOT MATCHED THEN {missing}"
                )
            }
        }
    }

    pub fn statement(&mut self) -> String {
        self.ctes.clear();
        match self.random.u8(..10) {
            0..3 => self.with(2) + &self.write(),
            3 => match self.write() {
                write if write.contains("RETURNING") => format!(
                    "WITH written AS ({write}) SELECT w.id, p.id FROM written w LEFT JOIN posts p ON p.id = w.id"
                ),
                write => write,
            },
            4 => format!("COPY ({}) TO STDOUT", self.query(&Vec::new(), 2)),
            5 => format!("SELECT * FROM {}", self.source(&Vec::new(), 2).0),
            _ => self.query(&Vec::new(), 3),
        }
    }
}
