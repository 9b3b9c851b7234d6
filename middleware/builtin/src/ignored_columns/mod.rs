//! Spells `*` out without some columns, so that they can be dropped under a running application.
//!
//! ```toml
//! [middleware.ignored_columns]
//! columns   = ["authors.email"]
//! enumerate = true
//! ```

use std::sync::Arc;

use arelay_arel::{
    Edits, Kind, Names, Node, Path, Relation, Role, Schema, Select, StarUse, Statement, Table, TableName, TableUse,
    TokenKind,
};
use arelay_chain::extension::Extension;
use arelay_chain::{Context, Coverage, Inspection, Middleware, Options, Policy, Refusal, Source, Traits, is_near};

use crate::policy::column_name::{ColumnName, is_named};

pub struct IgnoredColumns {
    columns: Vec<ColumnName>,
    enumerates_all: bool,
    enumerated: Vec<TableName>,
}

/// The places whose columns go into the table: the write's own sources, and the CTEs that those read.
fn feeding(write: &Node, statement: &Statement) -> Vec<Path> {
    let (mut sources, mut ctes) = (write.row_sources(), statement.query().kind(Kind::Cte).all());
    let reads =
        |source: &Node, cte: &Node| cte.name().is_some_and(|name| source.query().kind(Kind::Table).name(name).exists());
    while let Some(read) = ctes.iter().position(|cte| sources.iter().any(|source| reads(source, cte))) {
        sources.push(ctes.swap_remove(read));
    }
    sources.iter().map(Node::path).collect()
}

impl IgnoredColumns {
    pub fn new(options: &Options) -> Self {
        let (enumerates_all, enumerated) = options.all_or_list("enumerate", str::parse);
        options.require(if enumerates_all || !enumerated.is_empty() { &[] } else { &["columns"] });
        Self { columns: options.parse_list("columns", str::parse).unwrap_or_default(), enumerates_all, enumerated }
    }

    fn enumerates(&self, table: &TableUse, schema: &dyn Schema) -> bool {
        let is_own = table.relation.as_ref().is_some_and(|relation| !relation.is_system());
        is_own && (self.enumerates_all || self.enumerated.iter().any(|name| is_named(table, name, schema)))
    }

    fn ignores(&self, table: &TableUse, column: &str, schema: &dyn Schema) -> bool {
        !table.is_real()
            && self.columns.iter().any(|name| name.column == column && is_named(table, &name.table, schema))
    }

    /// The columns that a star loses.
    fn dropped<'a>(&self, star: &'a StarUse, names: &Names, schema: &dyn Schema) -> Vec<(usize, &'a str)> {
        let is_ignored =
            |(id, name): &(usize, &str)| names.tables.get(*id).is_some_and(|table| self.ignores(table, name, schema));
        star.table_columns().filter(is_ignored).collect()
    }

    /// Values go into a table by position, so a star that loses a column would shift those after it. These are the
    /// places where stars stay whole: all that feed a write, unless its target has plainly no room for the column.
    fn kept_whole(&self, statement: &Statement, names: &Names, schema: &dyn Schema) -> Vec<Path> {
        let mut kept = Vec::new();
        for table in names.tables.iter().filter(|table| matches!(table.role, Role::Insert | Role::Merge)) {
            let (Some(write), Some(relation)) = (statement.child_at_path(&table.owner), &table.relation) else {
                continue;
            };
            let places = feeding(&write, statement);
            let stars: Vec<_> =
                names.stars.iter().filter(|star| places.iter().any(|place| star.path.is_within(place))).collect();
            let mut target = write.listed_columns();
            let is_listed = !target.is_empty();
            if !is_listed {
                target = relation.columns.iter().map(|column| column.name.as_str()).collect();
            }
            let fits_without = |star: &&StarUse| {
                let dropped = self.dropped(star, names, schema);
                let rest: Vec<_> =
                    star.table_columns().filter(|column| !dropped.contains(column)).map(|(_, name)| name).collect();
                !dropped.is_empty()
                    && target.starts_with(&rest)
                    && dropped.iter().all(|(_, name)| !target.contains(name))
            };
            let is_too_wide = table.source_width().is_some_and(|width| width > target.len());
            if !is_too_wide && (is_listed || !stars.iter().any(fits_without)) {
                kept.extend(places);
            }
        }
        kept
    }

    /// For a star whose columns cannot all be named: the table itself loses the columns that nothing else names.
    fn narrow(
        &self,
        table: &TableUse,
        statement: &Statement,
        edits: &mut Edits,
        schema: &dyn Schema,
    ) -> Result<(), Refusal> {
        let (row, words) = (Table::new(&table.name.name), statement.words_outside_lists());
        let all = table.relation.iter().flat_map(|relation| &relation.columns).map(|column| column.name.as_str());
        let (ignored, rest): (Vec<_>, Vec<_>) = all.partition(|name| self.ignores(table, name, schema));
        if table.has_column_aliases() || ignored.iter().any(|name| words.contains(name)) {
            return Err(
                Refusal::unsupported("the columns of * cannot all be named here").hint("List the ones that you need.")
            );
        }
        let columns: Vec<_> = rest.into_iter().map(|name| row.col(name)).collect();
        edits.replace_source(table, |source| Select::new().from(source).project(columns));
        Ok(())
    }
}

impl Middleware for IgnoredColumns {
    fn traits(&self) -> Traits {
        Traits { filters: true, ..Traits::default() }
    }

    fn concerns(&self, source: Source) -> bool {
        source.tokens_outside_lists().any(|token| token.kind == TokenKind::Symbol(b'*')) || source.may_mention("table")
    }

    fn rewrite(&self, statement: &mut Statement, context: &mut Context) -> Result<(), Refusal> {
        let (names, schema) = (context.names(statement)?, context.schema());
        let kept = self.kept_whole(statement, &names, schema);
        let stays_whole = |path: &Path| kept.iter().any(|place| path.is_within(place));
        let is_enumerated = |id: usize| names.tables.get(id).is_some_and(|table| self.enumerates(table, schema));
        let (mut edits, mut narrowed) = (Edits::new(&names), Vec::new());
        for star in &names.stars {
            let dropped = if stays_whole(&star.path) { Vec::new() } else { self.dropped(star, &names, schema) };
            if dropped.is_empty() && !star.table_columns().any(|(id, _)| is_enumerated(id)) {
                continue;
            }
            if !edits.can_expand(star) {
                narrowed.extend(dropped.iter().map(|(id, _)| *id));
                continue;
            }
            edits.expand(star, |table, name, column| {
                let is_new = table.relation.as_ref().is_some_and(|relation| {
                    relation.column(name).is_some_and(|column| column.number > schema.last_column(relation))
                });
                (!is_new && !dropped.contains(&(table.id, name))).then_some(column)
            });
        }
        for table in names.tables.iter().filter(|table| narrowed.contains(&table.id)) {
            self.narrow(table, statement, &mut edits, schema)?;
        }
        // `mask` spells out the star of a write.
        for (path, name) in names.spelled_out.iter().filter(|(path, _)| !stays_whole(path)) {
            let mut ignoring = names.tables.iter().filter(|table| self.ignores(table, name, schema));
            if ignoring.any(|table| names.columns_of(table).any(|(column, _)| column.path.is_within(path))) {
                edits.remove_projection(path);
            }
        }
        Ok(edits.apply(statement)?)
    }

    /// A column that is not there may have been dropped, which is the purpose. It is a typo if none ever was.
    fn inspect(&self, inspection: &Inspection) {
        for name in &self.enumerated {
            inspection.table(name);
        }
        if self.columns.is_empty() && !self.enumerates_all && self.enumerated.is_empty() {
            inspection.fault(&["columns"], "it covers no table, because columns is empty");
        }
        for name in &self.columns {
            let tables = inspection.table(&name.table);
            if tables.is_empty() || tables.iter().any(|table| table.column(&name.column).is_some()) {
                continue;
            }
            let has_near =
                tables.iter().flat_map(|table| &table.columns).any(|column| is_near(&column.name, &name.column));
            if has_near && !tables.iter().any(|table| inspection.details(table).has_dropped_columns) {
                inspection.column(&name.table, &name.column);
            } else {
                let message = format!("there is no column {name}; if it has been dropped, it can leave the list");
                inspection.warn(&[&name.table.name, &name.column], message);
            }
        }
    }

    fn extension(&self) -> Option<&dyn Extension> {
        Some(self)
    }
}

impl Extension for IgnoredColumns {
    fn policy(&self) -> Option<&dyn Policy> {
        Some(self)
    }
}

impl Policy for IgnoredColumns {
    fn coverage(&self, relation: &Arc<Relation>, schema: &dyn Schema) -> Coverage {
        let own = self.columns.iter().filter(|name| schema.is_or_inherits(relation, &name.table));
        let names: Vec<_> = own.map(|name| name.column.as_str()).collect();
        if names.is_empty() { Coverage::Open } else { Coverage::Covered(names.join(", ")) }
    }

    /// An ignored column is no secret: it can still be named.
    fn protects(&self, _table: &Arc<Relation>, _schema: &dyn Schema) -> bool {
        false
    }

    fn keeps_view(&self, view: &Arc<Relation>, schema: &dyn Schema) -> bool {
        self.coverage(view, schema) != Coverage::Open
    }
}
