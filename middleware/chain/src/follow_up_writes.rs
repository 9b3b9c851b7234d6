//! More work on the rows that a write changes, in the same statement, so that all of it commits or fails together:
//!
//! ```sql
//! WITH rows AS (the write RETURNING ...), step AS (... FROM rows) SELECT * FROM rows
//! ```

use arelay_arel::{Cte, Edits, Expr, Names, Select, Statement, Table, WriteForm, WriteUse};

use crate::{Context, Refusal};

/// The steps that follow an INSERT, an UPDATE or a DELETE. The client gets its own tag and columns.
pub struct FollowUpWrites {
    rows: Table,
    returned: Vec<(String, Expr)>,
    steps: Vec<Cte>,
    conditions: Vec<Expr>,
}

impl FollowUpWrites {
    /// `name` must be one that the statement lacks, as [`Edits::unique_name`] gives. It starts those that this makes.
    pub fn new(name: &str) -> Self {
        Self { rows: Table::new(name), returned: Vec::new(), steps: Vec::new(), conditions: Vec::new() }
    }

    /// The rows that the write has changed, for a step to read.
    pub fn rows(&self) -> &Table {
        &self.rows
    }

    /// Has the server evaluate an expression on each written row, and gives it as a column of [`FollowUpWrites::rows`].
    pub fn column(&mut self, value: Expr) -> Expr {
        self.named_column(&format!("{}_{}", self.rows.reference(), self.returned.len() + 1), value)
    }

    pub fn named_column(&mut self, name: &str, value: Expr) -> Expr {
        self.returned.push((name.to_owned(), value));
        self.rows.col(name)
    }

    /// Adds a write. It sees the tables as they were before the statement.
    pub fn then(&mut self, write: impl Into<Statement>) {
        self.with(Cte::new(&format!("{}_step{}", self.rows.reference(), self.steps.len() + 1), write));
    }

    pub fn with(&mut self, step: Cte) {
        self.steps.push(step);
    }

    /// Adds a condition that holds or raises an error. It is for a write that [is the body](FollowUpWrites::is_body).
    pub fn check(&mut self, condition: Expr) {
        self.conditions.push(condition);
    }

    pub fn is_empty(&self) -> bool {
        self.returned.is_empty() && self.steps.is_empty() && self.conditions.is_empty()
    }

    /// Whether the write is the statement itself. A query that stands for one in a CTE may never be read.
    pub fn is_body(write: &WriteUse, context: &Context) -> bool {
        write.statement().parent_kind() != Some(arelay_arel::Kind::Cte) && !context.source().starts_with(&["copy"])
    }

    pub fn add_to(mut self, write: &WriteUse, edits: &mut Edits, context: &mut Context) -> Result<(), Refusal> {
        let (node, is_body) = (write.statement(), Self::is_body(write, context));
        let form = match write.form() {
            WriteForm::Plain | WriteForm::Upsert if is_body || self.conditions.is_empty() => None,
            WriteForm::Plain | WriteForm::Upsert => Some("a write inside a CTE or COPY"),
            WriteForm::Merge => Some("a MERGE"),
            WriteForm::Copy => Some("a COPY"),
            _ => Some("a TRUNCATE"),
        };
        if let Some(form) = form {
            let refusal =
                Refusal::unsupported(format!("the rows of {} cannot be followed in {form}", write.table().name));
            return Err(refusal.hint("Use a plain INSERT, UPDATE or DELETE."));
        }
        if self.returned.is_empty() {
            // Without a RETURNING, the rows could not even be counted.
            self.column(1.into());
        }
        let is_result = is_body && !context.source().starts_with(&["explain"]);
        for (name, value) in self.returned {
            if is_result {
                context.hide_column(&name);
            }
            edits.returning(write, value.alias(&name));
        }
        if is_result && !node.has_returning() {
            context.hide_rows();
        }
        let (rows, mut steps) = (self.rows, self.steps);
        let mut query = self.conditions.into_iter().fold(rows.select(), Select::where_);
        // Elsewhere the proxy cannot take the added columns out of the result, so the query does.
        let mut aliases = Vec::new();
        if !is_body {
            let labels = labels(write, context)?;
            aliases = (0..labels.len()).map(|place| format!("{}_c{place}", rows.reference())).collect();
            let own = aliases.iter().zip(&labels).map(|(alias, label)| rows.col(alias).alias(label));
            query = Select::new().from(&rows).project(own);
        }
        edits.replace_any_write(&write.table().owner, move |write| {
            steps.insert(0, Cte::new(rows.reference(), write).columns(aliases.iter().map(String::as_str)));
            Ok((steps, query))
        });
        Ok(())
    }
}

/// The names of a write's own RETURNING columns.
fn labels(write: &WriteUse, context: &Context) -> Result<Vec<String>, Refusal> {
    if !write.statement().has_returning() {
        return Ok(Vec::new());
    }
    let output = write.statement().to_statement().and_then(|write| Names::resolve(&write, context.schema()).output);
    output.ok_or_else(|| Refusal::unsupported("the columns that this write returns are not known").hint("Name them."))
}
