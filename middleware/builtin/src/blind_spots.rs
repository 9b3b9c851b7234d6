//! The ways to reach a table without naming it in a query, which a policy must therefore refuse.

use arelay_arel::{Role, Statement, TableUse};
use arelay_chain::{Options, Refusal};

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

/// `allow`: the words `do`, `truncate` and `definitions`, and names of views and functions.
pub struct Allowed(Vec<String>);

impl Allowed {
    pub fn new(options: &Options) -> Self {
        Self(options.list("allow").unwrap_or_default())
    }

    pub fn has(&self, name: &str) -> bool {
        self.0.iter().any(|allowed| allowed.eq_ignore_ascii_case(name))
    }

    pub fn has_table(&self, table: &TableUse) -> bool {
        self.has(&table.name.name) || self.has(&table.full_name().to_string())
    }

    /// Refuses with 42501 unless `exception` is listed.
    pub fn require(&self, exception: &str, message: String) -> Result<(), Refusal> {
        let hint = format!(
            "Run it as a user whose [[rule]] leaves this middleware out, or add \"{exception}\" to its allow list."
        );
        if self.has(exception) { Ok(()) } else { Err(Refusal::denied(message).hint(hint)) }
    }

    /// Refuses code that is given as text.
    pub fn check_text(&self, statement: &Statement) -> Result<(), Refusal> {
        match statement.root().type_name() {
            "DoStmt" => self.require("do", "the statements in a DO block cannot be checked".to_owned())?,
            "CreateFunctionStmt" if statement.root().child("sql_body").is_none() => {
                self.require("definitions", "a function's body cannot be checked when it is a string".to_owned())?;
            }
            _ => {}
        }
        // Code that changes `search_path` unseen could make a name mean another table than the one that was judged.
        if !statement.body().kind().is_query()
            && (statement.mentions("set_config") || statement.mentions("pg_settings"))
        {
            self.require("definitions", "a definition that can change settings cannot be followed".to_owned())?;
        }
        // Any mention counts, because `(text).ts_stat` is a call too.
        let mut called = statement.words().into_iter().filter(|word| RUNS_TEXT.contains(word));
        called.try_for_each(|name| self.require(name, format!("{name} reads tables in a way that cannot be checked")))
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

pub fn is_defined_over(statement: &Statement, table: &TableUse) -> bool {
    table.in_definition
        && (!matches!(table.role, Role::Other | Role::Create) || statement.root().type_name() == "RuleStmt")
}
