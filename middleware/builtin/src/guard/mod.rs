//! Refuses statements: by kind, by table, by function, or unless they are on a list.
//!
//! ```toml
//! [middleware.guard]
//! deny      = ["delete_without_where", "ddl"]
//! tables    = ["secrets"]
//! functions = ["pg_sleep"]
//! ```

use std::collections::HashSet;
use std::io::Write;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};

use arelay_arel::{
    Clause, Kind, Names, Relation, RelationKind, Role, Schema, Statement, TableName, TableUse, UnknownSchema, Utility,
};
use arelay_chain::extension::Extension;
use arelay_chain::{Context, Coverage, Inspection, Middleware, Options, Policy, Refusal, Source, Traits, redact};

use crate::lock;
use crate::policy::blind_spots::Allowed;
use crate::policy::cascade::{changed_by_keys, emptied_with};
use crate::policy::column_name::is_named;

#[derive(Clone, Copy, PartialEq)]
enum Deny {
    DeleteWithoutWhere,
    UpdateWithoutWhere,
    Truncate,
    Ddl,
    Write,
}

const DENIALS: [(&str, Deny); 5] = [
    ("delete_without_where", Deny::DeleteWithoutWhere),
    ("update_without_where", Deny::UpdateWithoutWhere),
    ("truncate", Deny::Truncate),
    ("ddl", Deny::Ddl),
    ("write", Deny::Write),
];

/// Any other statement but a query counts as DDL, so that a new kind is refused and not let through.
#[rustfmt::skip]
const NOT_DDL: [Utility; 10] = [
    Utility::Copy, Utility::Call, Utility::Truncate, Utility::Execute, Utility::Fetch, Utility::Close, Utility::Lock,
    Utility::Listen, Utility::Unlisten, Utility::Notify,
];
const WRITING_FUNCTIONS: [&str; 8] =
    ["nextval", "setval", "lo_create", "lo_creat", "lo_import", "lo_unlink", "lo_put", "lo_from_bytea"];
const MOST_LEARNED: usize = 100_000;

pub struct Guard {
    deny: Vec<Deny>,
    tables: Vec<TableName>,
    functions: Vec<TableName>,
    allowed: Allowed,
    /// None lets every shape through.
    fingerprints: Option<HashSet<String>>,
    learn: Option<(PathBuf, Mutex<HashSet<String>>)>,
}

fn fingerprints_in(text: &str) -> HashSet<String> {
    text.lines()
        .filter_map(|line| line.split_whitespace().next())
        .filter(|word| !word.starts_with('#'))
        .map(str::to_owned)
        .collect()
}

impl Guard {
    pub fn new(options: &Options) -> Self {
        let lists = [
            options.list("fingerprints").map(HashSet::from_iter),
            options.file("fingerprints_file").as_deref().map(fingerprints_in),
        ];
        let learn = options.path("learn").map(|path| {
            (path.clone(), Mutex::new(fingerprints_in(&arelay_chain::read_text(&path).unwrap_or_default())))
        });
        if learn.is_some() && options.flag("shadow") != Some(true) {
            options.fault("learn", "learning needs shadow = true");
        }
        let [tables, functions] =
            ["tables", "functions"].map(|key| options.parse_list(key, str::parse).unwrap_or_default());
        let fingerprints = lists.into_iter().flatten().reduce(|all, more| &all | &more);
        let chosen = !tables.is_empty() || !functions.is_empty() || fingerprints.is_some() || learn.is_some();
        let usual = if chosen { Vec::new() } else { vec![Deny::DeleteWithoutWhere, Deny::UpdateWithoutWhere] };
        Self {
            deny: options.choices("deny", &DENIALS).unwrap_or(usual),
            tables,
            functions,
            allowed: Allowed::new(options),
            fingerprints,
            learn,
        }
    }

    fn check_kind(&self, statement: &Statement, schema: &dyn Schema) -> Result<(), Refusal> {
        let (body, utility) = (statement.body(), statement.body().utility());
        let unconditional =
            |kind| statement.query().kind(kind).filter(|write| write.clause(Clause::Where).is_none()).exists();
        let is_plain = body.kind().is_query() || utility.is_some_and(|utility| NOT_DDL.contains(&utility));
        let is_ddl = || !is_plain || statement.root().stores_result();
        let writes = || {
            let calls = utility == Some(Utility::Call)
                || !statement.calls(|name| WRITING_FUNCTIONS.contains(&name), schema).is_empty();
            is_ddl()
                || calls
                || Names::of_tables(statement, &UnknownSchema).tables.iter().any(|table| table.role.writes())
        };
        let denied = DENIALS.iter().filter(|(_, deny)| self.deny.contains(deny)).find(|(_, deny)| match deny {
            Deny::DeleteWithoutWhere => unconditional(Kind::Delete),
            Deny::UpdateWithoutWhere => unconditional(Kind::Update),
            Deny::Truncate => utility == Some(Utility::Truncate),
            Deny::Ddl => is_ddl(),
            Deny::Write => writes(),
        });
        denied.map_or(Ok(()), |(name, _)| {
            let hint = if name.ends_with("where") {
                "Add a WHERE clause; WHERE true means every row."
            } else {
                "Run it as a user whose [[rule]] leaves this guard out."
            };
            Err(Refusal::denied(format!("the statement is denied as {name}")).hint(hint))
        })
    }

    /// Whether a use of a table reads or changes the denied one: itself, or through a view, a child or a key.
    fn reaches(&self, table: &TableUse, denied: &TableName, statement: &Statement, schema: &dyn Schema) -> bool {
        // A policy's look at a table shows the client nothing of it.
        if table.is_real() && !table.role.writes() {
            return false;
        }
        if is_named(table, denied, schema) {
            return true;
        }
        let Some(relation) = table.relation.as_ref() else { return false };
        if self.allowed.has_table(table) {
            return false;
        }
        let mut reached = schema.reached_by(table);
        let is_partitioned = |relation: &Relation| relation.kind == RelationKind::PartitionedTable;
        let partitioned: Vec<_> =
            reached.iter().chain([relation]).filter(|relation| is_partitioned(relation)).cloned().collect();
        reached.extend(
            partitioned.iter().flat_map(|parent| schema.descendants_among(parent, |child| child.name == denied.name)),
        );
        if table.role == Role::Truncate {
            reached.extend(emptied_with(table, statement, schema));
        } else if table.role.writes()
            && let Some(write) = statement.child_at_path(&table.owner)
        {
            reached.extend(changed_by_keys(table, &write, schema));
        }
        reached.iter().any(|relation| schema.is_or_inherits(relation, denied))
    }

    fn check_names(&self, statement: &Statement, context: &Context) -> Result<(), Refusal> {
        let (names, schema) = (context.tables(statement)?, context.schema());
        let denied = |what: &str, name: &TableName| {
            Err(Refusal::denied(format!("the {what} {name} is denied"))
                .hint("Run it as a user whose [[rule]] leaves this guard out."))
        };
        for name in &self.tables {
            if names.tables.iter().any(|table| self.reaches(table, name, statement, schema))
                || (statement.root().utility() == Some(Utility::Drop) && statement.mentions(&name.name))
            {
                return denied("table", name);
            }
        }
        if !self.tables.is_empty() {
            names.tables.iter().try_for_each(|table| self.allowed.check_statistics(table, "denied tables", schema))?;
        }
        for name in &self.functions {
            if statement
                .calls(|called| called == name.name, schema)
                .iter()
                .any(|call| name.matches(call.schema, call.name))
            {
                return denied("function", name);
            }
        }
        Ok(())
    }

    fn check_fingerprint(&self, context: &mut Context) -> Result<(), Refusal> {
        let fingerprint = context.fingerprint()?;
        context.explain(format!("fingerprint {fingerprint}"));
        if self.fingerprints.as_ref().is_some_and(|known| known.contains(&fingerprint)) {
            return Ok(());
        }
        if let Some((path, learned)) = &self.learn
            && Some(lock(learned))
                .is_some_and(|mut learned| learned.len() < MOST_LEARNED && learned.insert(fingerprint.clone()))
        {
            let sql = redact(context.source().sql, context.source().scan.strings(), false);
            let line = format!(
                "{fingerprint} {}\n",
                sql.split_whitespace().collect::<Vec<_>>().join(" ").chars().take(200).collect::<String>()
            );
            let written = std::fs::OpenOptions::new()
                .create(true)
                .append(true)
                .open(path)
                .and_then(|mut file| file.write_all(line.as_bytes()));
            written.unwrap_or_else(|error| tracing::error!("guard cannot write to {}: {error}", path.display()));
        }
        Err(Refusal::denied(format!("the fingerprint {fingerprint} is not on the list"))
            .hint("Add it to fingerprints, if the statement is meant to run."))
    }
}

impl Middleware for Guard {
    fn traits(&self) -> Traits {
        Traits { locked: true, ..Traits::default() }
    }

    fn concerns(&self, source: Source) -> bool {
        !source.is_session_control()
    }

    fn rewrite(&self, statement: &mut Statement, context: &mut Context) -> Result<(), Refusal> {
        // A condition that another middleware has added is no sign that the client meant it.
        let original = context.original()?;
        let original = original.as_ref().unwrap_or(statement);
        self.check_kind(original, context.schema())?;
        if !self.tables.is_empty() || !self.functions.is_empty() {
            self.allowed.check_text(original, context.schema())?;
            self.check_names(statement, context)?;
        } else if !self.deny.is_empty() && original.root().utility() == Some(Utility::Do) {
            self.allowed.check_text(original, context.schema())?;
        }
        if self.fingerprints.is_some() || self.learn.is_some() { self.check_fingerprint(context) } else { Ok(()) }
    }

    fn inspect(&self, inspection: &Inspection) {
        for table in &self.tables {
            inspection.table(table);
        }
        // It may be meant for an extension that is not installed.
        for function in &self.functions {
            if inspection.functions(function.schema.as_deref(), &function.name).is_empty() {
                inspection.warn(&[&function.name], format!("there is no function {function}"));
            }
        }
    }

    fn extension(&self) -> Option<&dyn Extension> {
        Some(self)
    }
}

impl Extension for Guard {
    fn policy(&self) -> Option<&dyn Policy> {
        (!self.tables.is_empty() || !self.functions.is_empty()).then_some(self)
    }
}

impl Policy for Guard {
    fn coverage(&self, relation: &Arc<Relation>, schema: &dyn Schema) -> Coverage {
        match schema.underneath(relation).iter().find(|table| self.protects(table, schema)) {
            _ if self.protects(relation, schema) => Coverage::Refused("denied".to_owned()),
            Some(_) if self.allowed.has_name(&relation.table_name()) => Coverage::Accepted("allow".to_owned()),
            Some(table) => Coverage::Refused(format!("reads {}", table.name)),
            None => Coverage::Open,
        }
    }

    fn protects(&self, table: &Arc<Relation>, schema: &dyn Schema) -> bool {
        self.tables.iter().any(|name| schema.is_or_inherits(table, name))
    }

    /// A denied table stays refused behind a view, so no view over one needs its definition.
    fn keeps_view(&self, view: &Arc<Relation>, schema: &dyn Schema) -> bool {
        self.coverage(view, schema) != Coverage::Open
    }

    fn allows(&self, function: &TableName) -> bool {
        self.allowed.has_name(function)
    }

    fn denies(&self, function: &TableName) -> bool {
        self.functions.iter().any(|name| name.matches(function.schema.as_deref(), &function.name))
    }
}
