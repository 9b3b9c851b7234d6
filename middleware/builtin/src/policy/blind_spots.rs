//! The ways to reach a table without naming it in a query, which a policy must therefore refuse.

use arelay_arel::{Kind, Node, Role, Schema, Statement, TableName, TableUse, Utility};
use arelay_chain::{Options, Refusal};

use super::column_name::is_system;

/// The functions that run SQL from text, or read a table that is named by a value.
#[rustfmt::skip]
const RUNS_TEXT: &[&str] = &[
    "query_to_xml", "query_to_xmlschema", "query_to_xml_and_xmlschema", "table_to_xml", "table_to_xml_and_xmlschema",
    "schema_to_xml", "schema_to_xml_and_xmlschema", "database_to_xml", "database_to_xml_and_xmlschema", "ts_stat",
    "ts_rewrite", "pg_logical_slot_get_changes", "pg_logical_slot_peek_changes", "pg_logical_slot_get_binary_changes",
    "pg_logical_slot_peek_binary_changes", "dblink", "dblink_exec", "dblink_open", "dblink_send_query",
    "dblink_build_sql_insert", "dblink_build_sql_update", "crosstab", "crosstab2", "crosstab3", "crosstab4",
    "connectby", "xpath_table", "get_raw_page",
];

/// These show samples of every column's values.
const STATISTICS: [&str; 5] =
    ["pg_stats", "pg_stats_ext", "pg_stats_ext_exprs", "pg_statistic", "pg_statistic_ext_data"];

/// `allow`: the words `do`, `truncate`, `definitions` and `setval`, and names of views and functions.
pub struct Allowed(Vec<String>);

impl Allowed {
    pub fn new(options: &Options) -> Self {
        let names = options.list("allow").unwrap_or_default();
        Self(names.iter().map(|name| name.replace('"', "")).collect())
    }

    pub fn has(&self, name: &str) -> bool {
        self.0.iter().any(|allowed| allowed.eq_ignore_ascii_case(name))
    }

    pub fn has_table(&self, table: &TableUse) -> bool {
        self.has(&table.name.name) || self.has(&table.full_name().to_string())
    }

    pub fn has_name(&self, name: &TableName) -> bool {
        self.has(&name.name) || self.has(&name.to_string())
    }

    /// Refuses with 42501 unless `exception` is listed.
    pub fn require(&self, exception: &str, message: String) -> Result<(), Refusal> {
        let hint = format!(
            "Run it as a user whose [[rule]] leaves this middleware out, or add \"{exception}\" to its allow list."
        );
        if self.has(exception) { Ok(()) } else { Err(Refusal::denied(message).hint(hint)) }
    }

    /// Refuses code that is given as text.
    pub fn check_text(&self, statement: &Statement, schema: &dyn Schema) -> Result<(), Refusal> {
        if statement.root().utility() == Some(Utility::Do) {
            self.require("do", "the statements in a DO block cannot be checked".to_owned())?;
        }
        if statement.root().has_body_as_text() {
            self.require("definitions", "a function's body cannot be checked when it is a string".to_owned())?;
        }
        // Code that changes `search_path` unseen could make a name mean another table than the one that was judged.
        if !statement.body().kind().is_query() && may_change_settings(statement) {
            self.require("definitions", "a definition that can change settings cannot be followed".to_owned())?;
        }
        for call in statement.calls(|name| RUNS_TEXT.contains(&name), schema) {
            self.require(call.name, format!("{} reads tables in a way that cannot be checked", call.name))?;
        }
        Ok(())
    }

    /// Refuses the planner's statistics, also behind a view. `what` is what they must not show.
    pub fn check_statistics(&self, table: &TableUse, what: &str, schema: &dyn Schema) -> Result<(), Refusal> {
        let own = (table.relation.is_none() && is_system(&table.name, schema)).then(|| table.name.name.clone());
        let reached = table.relation.iter().cloned().chain(schema.reached_by(table));
        let mut names =
            reached.filter(|relation| relation.is_system()).map(|relation| relation.name.clone()).chain(own);
        match names.find(|name| STATISTICS.contains(&name.as_str())) {
            Some(name) if !self.has_table(table) => {
                self.require(&name, format!("{} shows values of {what}", table.name))
            }
            _ => Ok(()),
        }
    }

    /// Refuses `setval` with a computed value, in a statement that reads only some rows of a `filtered` table.
    /// All rows share the sequence, so it would be set back behind those that are hidden.
    pub fn check_setval(&self, statement: &Statement, filtered: &[&TableUse]) -> Result<(), Refusal> {
        let Some(table) = filtered.iter().find(|table| table.role == Role::Read) else { return Ok(()) };
        let reads_rows = |value: &Node| {
            value
                .query()
                .filter(|node| matches!(node.kind(), Kind::Attribute | Kind::Subquery | Kind::Function))
                .exists()
        };
        let is_computed = |call: &Node| call.arguments().iter().skip(1).any(reads_rows);
        if statement.query().kind(Kind::Function).name("setval").filter(is_computed).exists() {
            self.require("setval", format!("setval would rest on only some rows of {}", table.name))?;
        }
        Ok(())
    }

    /// Refuses a view, rule or function over a table that the policy covers.
    pub fn check_definition(&self, statement: &Statement, table: &TableUse) -> Result<(), Refusal> {
        if is_defined_over(statement, table) {
            self.require(
                "definitions",
                format!("a view, rule or function over {} would run without this policy", table.name),
            )?;
        }
        Ok(())
    }
}

/// An earlier policy's check on a COPY calls `set_config` too, only to fail.
fn may_change_settings(statement: &Statement) -> bool {
    let raised = statement.query().kind(Kind::Function).filter(Refusal::is_raised_by).all().len();
    statement.words().iter().filter(|word| **word == "set_config").count() > raised || statement.mentions("pg_settings")
}

pub fn is_defined_over(statement: &Statement, table: &TableUse) -> bool {
    table.in_definition
        && (!matches!(table.role, Role::Other | Role::Create)
            || statement.root().utility() == Some(Utility::CreateRule))
}
