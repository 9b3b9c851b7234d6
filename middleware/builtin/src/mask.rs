//! Puts an expression in the place of a column, wherever the column could be read.
//!
//! ```toml
//! [middleware.mask]
//! columns = { "authors.email" = "left(email, 1) || '***'" }
//! ```

use arelay_arel::{Edits, Expr, Kind, Names, Refers, Relation, Role, Schema, Select, Statement, Table, TableUse};
use arelay_chain::{Context, Middleware, Options, Refusal, Source, Traits};

use crate::blind_spots::Allowed;
use crate::column_name::{ColumnName, is_named};
use crate::snippet::{anchored, names_tables, over};

/// These show samples of every column's values.
const STATISTICS: [&str; 5] =
    ["pg_stats", "pg_stats_ext", "pg_stats_ext_exprs", "pg_statistic", "pg_statistic_ext_data"];

pub struct Mask {
    columns: Vec<(ColumnName, Expr)>,
    allowed: Allowed,
}

/// The masks of one table.
struct Masks(Vec<(ColumnName, Expr)>);

impl Masks {
    fn has(&self, name: &str) -> bool {
        self.0.iter().any(|(masked, _)| masked.column == name)
    }

    /// What stands for a column. `column` gives a reference to any column of the row.
    fn value(&self, name: &str, column: impl Fn(&str) -> Expr) -> Expr {
        let mask = self.0.iter().find(|(masked, _)| masked.column == name);
        mask.map_or_else(|| column(name), |(masked, mask)| over(mask.clone(), &masked.table.name, &column))
    }
}

impl Mask {
    pub fn new(options: &Options) -> Self {
        options.require(&["columns"]);
        let columns = options.map("columns", |name, sql| {
            Ok::<_, String>((name.parse()?, Expr::sql(sql).map_err(|error| error.to_string())?))
        });
        Self { columns, allowed: Allowed::new(options) }
    }

    /// A parent table shows its children's rows, so their masks are its own too.
    fn masks(&self, table: &TableUse, statement: &Statement, schema: &dyn Schema) -> Result<Masks, Refusal> {
        let children: Vec<_> = table
            .relation
            .iter()
            .flat_map(|relation| schema.reachable(relation, |relation| relation.children.clone()))
            .collect();
        let mut masks = Vec::new();
        for (name, mask) in &self.columns {
            let column = table.relation.as_ref().and_then(|relation| relation.column(&name.column));
            if is_named(table, &name.table, schema)
                || (column.is_some() && children.iter().any(|child| child.is(&name.table)))
            {
                let typed = column
                    .filter(|_| mask.is_null_literal())
                    .map_or(mask.clone(), |column| Expr::null().cast(column.sql_type()));
                masks.push((name.clone(), anchored(typed, statement, schema)?));
            }
        }
        Ok(Masks(masks))
    }

    /// The masked column that a view or a rule reads, at any depth.
    fn read_by(&self, relation: &Relation, schema: &dyn Schema) -> Option<&ColumnName> {
        let below = schema.underneath(relation);
        let readers =
            [relation].into_iter().chain(below.iter().map(|reader| &**reader)).filter(|reader| !reader.is_system());
        readers.flat_map(|reader| reader.reads.iter().map(move |read| (reader, read))).find_map(|(reader, read)| {
            let table = schema.table(&read.table)?;
            let mut names = self
                .columns
                .iter()
                .map(|(name, _)| name)
                .filter(|name| reader.reads_whole_rows || read.columns.contains(&name.column));
            let family = schema.reachable(&table, |table| table.children.clone());
            names.find(|name| {
                schema.is_or_inherits(&table, &name.table) || family.iter().any(|child| child.is(&name.table))
            })
        })
    }
}

/// A table that is read becomes a subquery without the real values, so no use of it can reach them.
fn mask_source<'a>(
    table: &TableUse,
    masks: Masks,
    statement: &Statement,
    names: &Names,
    edits: &mut Edits<'a>,
    schema: &dyn Schema,
) -> Result<(), Refusal> {
    let relation = table.relation.as_ref().ok_or_else(|| {
        Refusal::unsupported(format!("the columns of {} are not known without the catalog", table.name))
    })?;
    // Columns that cannot be in use are left out, for the sake of column privileges and of columns being dropped.
    let implicit = |join: &arelay_arel::Node| join.alias().is_some() || join.attribute("is_natural").is_some();
    let all = table.role != Role::Read
        || table.has_column_aliases()
        || names.stars.iter().any(|star| star.table_columns().any(|(id, _)| id == table.id))
        || names.columns.iter().any(|column| column.refers == Refers::Row(table.id))
        || statement.query().kind(Kind::Join).filter(implicit).exists();
    let (words, last, row) = (statement.words(), schema.last_column(relation), Table::new(&table.name.name));
    let wanted = relation
        .columns
        .iter()
        .filter(|column| column.number <= last && (all || words.contains(&column.name.as_str())));
    let columns: Vec<_> = wanted
        .map(|column| {
            masks.value(&column.name, |name| row.col(name)).alias(if masks.has(&column.name) {
                &column.name
            } else {
                ""
            })
        })
        .collect();
    edits.replace_source(table, |source| Select::new().from(source).project(columns));
    Ok(())
}

/// The target of a write must stay a table, so each reference to the column is replaced where it stands.
fn mask_target(
    table: &TableUse,
    masks: &Masks,
    statement: &Statement,
    names: &Names,
    edits: &mut Edits,
) -> Result<(), Refusal> {
    let refusal = |problem: &str| {
        Refusal::denied(format!("{problem}, and {} has masked columns", table.name))
            .hint("Name each column with its table.")
    };
    if names.columns.iter().any(|column| column.refers == Refers::Row(table.id)) {
        return Err(refusal("a write cannot use its whole row"));
    }
    for (column, name) in names.columns_of(table).filter(|(_, name)| masks.has(name)) {
        let mut around = std::iter::successors(statement.child_at_path(&column.path), arelay_arel::Node::parent);
        let assigned = |node: &arelay_arel::Node| {
            node.name() == Some(name)
                && node.field() == Some("target_list")
                && node.parent().is_some_and(|list| list.kind() != Kind::Select)
        };
        match around.find(|node| node.type_name() == "InferClause" || assigned(node)) {
            Some(node) if assigned(&node) => {
                return Err(Refusal::denied(format!("this would overwrite {name} with its mask"))
                    .hint("Assign it a new value."));
            }
            // It names an index, and reads nothing.
            Some(_) => {}
            None if !column.certain => return Err(refusal(&format!("it is not certain what \"{name}\" means here"))),
            None => {
                let value = masks.value(name, |name| column.sibling(name));
                edits.replace(&column.path, |_| value);
            }
        }
    }
    Ok(())
}

impl Middleware for Mask {
    fn traits(&self) -> Traits {
        let brings_tables = self.columns.iter().any(|(_, mask)| names_tables(&mask.root()));
        Traits { filters: true, locked: true, brings_tables, ..Traits::default() }
    }

    fn concerns(&self, source: Source) -> bool {
        !source.is_session_control()
    }

    fn rewrite(&self, statement: &mut Statement, context: &mut Context) -> Result<(), Refusal> {
        self.allowed.check_text(statement)?;
        let (names, schema) = (context.names(statement)?, context.schema());
        let (mut edits, mut targets) = (Edits::new(&names), Vec::new());
        let harmless = matches!(
            statement.root().type_name(),
            "LockStmt" | "VacuumStmt" | "GrantStmt" | "CreateStmt" | "TruncateStmt" | "RefreshMatViewStmt"
        );
        for table in names
            .tables
            .iter()
            .filter(|table| table.role != Role::Create && !harmless && !self.allowed.has_table(table))
        {
            if STATISTICS.contains(&table.name.name.as_str()) {
                self.allowed.require(&table.name.name, format!("{} shows values of masked columns", table.name))?;
            }
            if let Some(column) = table.relation.as_ref().and_then(|relation| self.read_by(relation, schema)) {
                self.allowed.require(&table.name.name, format!("{} reads the masked column {column}", table.name))?;
            }
            let masks = self.masks(table, statement, schema)?;
            // A failed constraint quotes the row, also when it is written through a view.
            let indirect = table.relation.as_ref().is_some_and(|relation| !relation.reads.is_empty());
            if table.role.writes() && (indirect || !masks.0.is_empty()) {
                context.hide_error_detail();
            }
            match table.role {
                _ if masks.0.is_empty() => {}
                role if role == Role::Other || table.in_definition => {
                    self.allowed.require(
                        "definitions",
                        format!("a definition on {} could reveal its masked columns", table.name),
                    )?;
                }
                Role::Read | Role::CopyTo => mask_source(table, masks, statement, &names, &mut edits, schema)?,
                _ => {
                    mask_target(table, &masks, statement, &names, &mut edits)?;
                    targets.push((table.id, masks));
                }
            }
        }
        let masks_of = |id: usize| targets.iter().find(|(target, _)| *target == id).map(|(_, masks)| masks);
        for star in names.stars.iter().filter(|star| star.table_columns().any(|(id, _)| masks_of(id).is_some())) {
            edits.expand(star, |table, name, column| {
                let qualifier = Table::new(column.root().table().map_or(table.reference(), |(qualifier, _)| qualifier));
                Some(masks_of(table.id).map_or(column, |masks| masks.value(name, |name| qualifier.col(name))))
            });
        }
        Ok(edits.apply(statement)?)
    }

    fn check(&self, schema: &dyn Schema) -> Vec<String> {
        self.columns.iter().filter_map(|(name, _)| name.fault(schema)).collect()
    }
}
