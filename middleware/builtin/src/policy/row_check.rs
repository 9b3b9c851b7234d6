//! Has the server check a condition on each row that a statement is about to write.

use std::rc::Rc;
use std::sync::Arc;

use arelay_arel::functions::{call, case_when};
use arelay_arel::{
    Column, Details, Edits, Error, Expr, Insert, Kind, Lexer, Node, Relation, Result, Role, Schema, Select, Statement,
    Strings, Table, TableUse, TokenKind, WrittenRow,
};
use arelay_chain::{Context, Refusal};

use super::snippet::over;

/// They are marked volatile, and give the same value twice.
const STEADY: [&str; 2] = ["currval", "lastval"];

/// Each row of VALUES gets its own copy of a check, and the server plans each copy's subqueries.
const MOST_CHECKED_APART: usize = 4;

/// Gives the value that a column of the row will have.
pub type NewValue<'a> = &'a dyn Fn(&str) -> Expr;

pub struct RowCheck<'a> {
    /// The columns that the condition reads. An update that sets none of them is not checked.
    pub columns: Vec<String>,
    pub passes: Box<dyn Fn(NewValue) -> Expr + 'a>,
    /// An old row for which this holds may keep the values that it has, whatever they are.
    pub may_keep: Option<Expr>,
    /// Evaluated for a row that does not pass.
    pub failure: Expr,
}

pub fn is_volatile(value: &Expr, schema: &dyn Schema) -> bool {
    value.query().kind(Kind::Function).all().iter().any(|call| {
        let name = call.name().unwrap_or_default();
        !STEADY.contains(&name)
            && !Refusal::is_raised_by(call)
            && schema.functions(call.schema(), name).iter().any(|function| function.is_volatile)
    })
}

/// What a value is if the earlier checks around it pass. Their failures are volatile, and would keep a lookup
/// from using an index.
fn unchecked(value: &Expr) -> Expr {
    let passed = |node: &Node<'_>| {
        let (passed, failure) = node.uncast().branches()?;
        Refusal::is_raised_by(&failure.uncast()).then(|| passed.to_expr())?
    };
    passed(&value.root()).map_or_else(|| value.clone(), |inner| unchecked(&inner))
}

/// Makes a query of each long VALUES that goes into a table for which `wanted` holds, so that one check serves it.
pub fn gather_rows(
    statement: &mut Statement,
    context: &Context,
    wanted: impl Fn(&TableUse) -> bool,
) -> Result<(), Refusal> {
    if !statement.query().kind(Kind::Insert).filter(|insert| insert.lists_more_rows_than(MOST_CHECKED_APART)).exists() {
        return Ok(());
    }
    let names = context.tables(statement)?;
    let mut edits = Edits::new(&names);
    for table in names.tables.iter().filter(|table| table.role == Role::Insert && table.is_used() && wanted(table)) {
        let is_long =
            statement.child_at_path(&table.owner).is_some_and(|write| write.lists_more_rows_than(MOST_CHECKED_APART));
        // A view's DEFAULT is its table's, which is not known here.
        let Some(relation) = table.relation.as_ref().filter(|relation| is_long && !relation.is_view()) else {
            continue;
        };
        let (details, alias) = (context.schema().details(relation), edits.unique_name());
        let filled = context.filled_columns(table);
        edits.change(&table.owner, move |insert: Insert| match insert.rows_as_query(table, &details, &filled) {
            Ok((columns, rows)) if !columns.is_empty() => {
                insert.with_rows(columns.iter().map(String::as_str), Select::from_source(rows.alias(&alias)))
            }
            _ => insert,
        });
    }
    Ok(edits.apply(statement)?)
}

struct Checker<'a> {
    check: RowCheck<'a>,
    relation: Arc<Relation>,
    details: Arc<Details>,
    schema: &'a dyn Schema,
    role: Role,
    alias: String,
}

impl<'a> RowCheck<'a> {
    /// The check goes around one of the values, so it works in MERGE, in COPY and in a CTE too.
    pub fn add_to<'c: 'a>(mut self, table: &TableUse, edits: &mut Edits<'a>, context: &mut Context<'c>) -> Result<()> {
        let (Some(relation), schema) = (table.relation.clone(), context.schema()) else { return Ok(()) };
        let details = schema.details(&relation);
        self = self.on_sources(&relation, &details)?;
        if table.role == Role::CopyFrom {
            self = self.without_subqueries(&relation, context)?;
        }
        let names = self.columns.clone();
        let names: Vec<_> = names.iter().map(String::as_str).collect();
        let (role, alias) = (table.role, edits.unique_name());
        let checker = Rc::new(Checker { check: self, relation, details, schema, role, alias });
        let (for_defaults, on_insert, rows) = (checker.clone(), checker.clone(), table.table());
        if names.iter().any(|name| checker.volatile_default(name).is_some()) {
            edits.inserted_rows(table, &names, move |row| {
                for_defaults.spell_out_defaults(row);
                Ok(())
            });
        }
        edits.inserted_rows(table, &names, move |row| on_insert.row(row, None));
        edits.assigned_rows(table, &names, move |row| checker.row(row, Some(&rows)));
        Ok(())
    }

    /// A generated column takes no value, so the check is on what it is computed from.
    fn on_sources(self, relation: &Relation, details: &Details) -> Result<Self> {
        let (mut columns, mut computed) = (Vec::new(), Vec::new());
        for column in self.columns.iter().filter_map(|name| relation.column(name)) {
            let formula = if column.generated { details.default_of(&column.name)? } else { None };
            for source in formula.as_ref().map_or_else(|| vec![column.name.clone()], Expr::column_names) {
                if !columns.contains(&source) {
                    columns.push(source);
                }
            }
            computed.extend(formula.map(|formula| (column.clone(), formula)));
        }
        if columns.is_empty()
            && let Some((column, _)) = computed.first()
        {
            return Err(cannot_check(column, "generated from no column"));
        }
        let passes = move |value: NewValue| {
            (self.passes)(&|name| match computed.iter().find(|(column, _)| column.name == name) {
                Some((column, formula)) => over(formula.clone(), "", value).typed_as(column),
                None => value(name),
            })
        };
        Ok(Self { columns, passes: Box::new(passes), may_keep: self.may_keep, failure: self.failure })
    }

    /// COPY's condition takes no subquery. `ts_rewrite` is the one function of every server that runs a query from
    /// text: this query rewrites `no` to `yes` for a row that passes.
    fn without_subqueries(self, relation: &Relation, context: &mut Context) -> Result<Self> {
        let parameter = |name: &str| {
            let place = self.columns.iter().zip(1..).find(|(column, _)| *column == name).map_or(0, |(_, place)| place);
            relation.column(name).into_iter().fold(Expr::bind(place), Expr::typed_as)
        };
        let passes = (self.passes)(&parameter);
        if !passes.query().kind(Kind::Select).exists() {
            return Ok(self);
        }
        let word = |text: &str| Expr::from(text).cast("pg_catalog.tsquery");
        let passes = passes.fill_holes(|slot| context.value_in(slot));
        let pattern = as_format(&Select::new().project([word("no"), word("yes")]).where_(passes).to_sql()?);
        let columns = self.columns.clone();
        let passes = move |value: NewValue| {
            let arguments = [Expr::from(pattern.as_str())].into_iter().chain(columns.iter().map(|name| value(name)));
            call("pg_catalog.ts_rewrite", [word("no"), call("pg_catalog.format", arguments)]).real().eq(word("yes"))
        };
        Ok(Self { passes: Box::new(passes), ..self })
    }
}

/// SQL with parameters, as a pattern for the server's `format`.
fn as_format(sql: &str) -> String {
    let (mut pattern, mut copied) = (String::new(), 0);
    for token in Lexer::new(sql, Strings::Standard).filter(|token| token.kind == TokenKind::Parameter) {
        pattern += &sql[copied..token.start].replace('%', "%%");
        pattern += &format!("%{}$L", token.text(sql).trim_start_matches('$'));
        copied = token.end;
    }
    pattern + &sql[copied..].replace('%', "%%")
}

impl Checker<'_> {
    fn volatile_default(&self, column: &str) -> Option<Expr> {
        self.details.default_of(column).ok().flatten().filter(|default| is_volatile(default, self.schema))
    }

    /// A volatile default must be evaluated for each row, before the check.
    fn spell_out_defaults(&self, row: &mut WrittenRow) {
        for name in &self.check.columns {
            if row.given(name).is_none_or(Expr::is_default)
                && let Some(default) = self.volatile_default(name)
            {
                row.set(name, default);
            }
        }
    }

    /// `old` is the row that an update changes.
    fn row(&self, row: &mut WrittenRow, old: Option<&Table>) -> Result<()> {
        let columns: Vec<_> = self.check.columns.iter().filter_map(|name| self.relation.column(name)).collect();
        columns.iter().try_for_each(|column| row.require_whole(&column.name))?;
        let anchor = match columns.iter().position(|column| row.given(&column.name).is_some()) {
            Some(given) => given,
            None if old.is_some() || columns.is_empty() => return Ok(()),
            None => 0,
        };
        let mut values = Vec::new();
        for column in &columns {
            let value = match (row.given(&column.name), old) {
                (Some(given), _) if !given.is_default() => given.clone(),
                (None, Some(old)) => old.col(&column.name).real(),
                _ => self.details.default_of(&column.name)?.unwrap_or_else(Expr::null),
            };
            values.push(value.typed_as(column));
        }
        let volatile: Vec<_> = (0..values.len()).filter(|place| is_volatile(&values[*place], self.schema)).collect();
        match volatile[..] {
            [] => row.set(&columns[anchor].name, self.checked(&columns, &values, anchor, old)),
            // The new rows of a MERGE have no name, which the subquery would need to be evaluated for each.
            [only] if old.is_some() || self.role != Role::Merge => {
                let once = Table::new(&self.alias).col(&self.alias);
                let given = Select::new().project([std::mem::replace(&mut values[only], once).alias(&self.alias)]);
                let of_old = old.map(|old| old.col(&columns[only].name).real().alias(&format!("{}_old", self.alias)));
                let given = of_old.into_iter().fold(given, Select::also).alias(&self.alias);
                let checked = Select::new().project([self.checked(&columns, &values, only, old)]).from(given);
                row.set(&columns[only].name, checked.into());
            }
            [first, ..] => return Err(cannot_check(columns[first], "volatile")),
        }
        Ok(())
    }

    /// The value at `anchor`, if the row passes.
    fn checked(&self, columns: &[&Column], values: &[Expr], anchor: usize, old: Option<&Table>) -> Expr {
        let value_of = |name: &str| {
            let place = columns.iter().position(|column| column.name == name);
            place.map_or_else(Expr::null, |place| unchecked(&values[place]))
        };
        let mut passes = (self.check.passes)(&value_of);
        if let (Some(may_keep), Some(old)) = (&self.check.may_keep, old) {
            let kept =
                columns.iter().map(|column| value_of(&column.name).is_not_distinct_from(old.col(&column.name).real()));
            passes = Expr::all_of(kept.chain([may_keep.clone().real()])).or(passes);
        }
        case_when(passes, &values[anchor]).otherwise(self.check.failure.clone().cast(columns[anchor].sql_type()))
    }
}

fn cannot_check(column: &Column, reason: &str) -> Error {
    Error::Unsupported(format!("the value of {} cannot be checked, because it is {reason}", column.name))
}
