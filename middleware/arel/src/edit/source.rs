//! Puts a query or a join in the place of a table.

use pg_query::protobuf as pg;

use super::Edits;
use crate::builder::table::alias;
use crate::names::scope::SYSTEM_COLUMNS;
use crate::tree::{self, Child, boxed, word, words};
use crate::{Error, Expr, Join, Path, Refers, Role, Select, Source, TableUse};

/// The path of the item of `FROM`: the table, or the `TABLESAMPLE` around it.
pub(super) fn item_path(table: &TableUse) -> Path {
    table.path.prefix(table.path.len() - usize::from(table.is_sampled()))
}

pub(super) fn takes_alias(table: &TableUse) -> bool {
    matches!(table.role, Role::Read | Role::Insert | Role::Update | Role::Delete | Role::Merge)
}

impl<'a> Edits<'a> {
    /// Puts a query in the place of a table that is read, under the same name. `query` gets the table
    /// without its alias. The names must come from [`crate::Names::resolve`].
    pub fn replace_source(&mut self, table: &TableUse, query: impl FnOnce(Source) -> Select + 'a) {
        if table.role == Role::CopyTo {
            return self.copy_as_query(table, query);
        }
        if table.role != Role::Read {
            return self.fail(format!("a query cannot take the place of {} here", table.name));
        }
        let names = self.names;
        let used: Vec<_> = names.columns_of(table).map(|(_, name)| name).collect();
        let system: Vec<_> = SYSTEM_COLUMNS.into_iter().filter(|system| used.contains(system)).collect();
        let mut stars = names.stars_of(table).peekable();
        let all_used = stars.peek().is_some();
        // The subquery shows the system columns as ordinary ones, which a star must not pick up.
        let expanded = !system.is_empty();
        if expanded {
            self.to_expand.extend(stars);
        }
        self.drop_schemas(table, !expanded);
        self.keep_grouping(table, all_used);
        self.wrap_source(table, move |source| {
            system.into_iter().fold(query(source), |query, name| query.also(Expr::column(name)))
        });
    }

    /// Puts a query that need not read the view in its place, under the same name.
    pub fn replace_view(&mut self, view: &TableUse, query: Select) {
        self.drop_schemas(view, true);
        let name = view.reference().to_owned();
        self.node(&view.path, move |node| {
            let own = pg::RangeVar::from_node(node).and_then(|view| view.alias);
            let mut source = query.alias(&name);
            source.set_alias(own.unwrap_or_else(|| alias(&name)));
            Ok(source.0)
        });
    }

    /// Joins something to a table that is read, and to nothing else in its query.
    pub fn join_to(&mut self, table: &TableUse, join: Join) {
        self.node(&item_path(table), |node| Ok(Source(node).join(join).0));
    }

    /// Replaces the function in `FROM` that is called at `call` with a query, under the same name.
    pub fn replace_function(&mut self, call: &Path, query: Select) {
        self.node(&call.prefix(call.len().saturating_sub(2)), |node| {
            let function =
                pg::RangeFunction::from_node(node).filter(|function| !function.ordinality && !function.is_rowsfrom);
            let function = function.ok_or_else(|| Error::unsupported("a named query must stand alone in FROM"))?;
            let name = tree::all::<pg::List>(&function.functions)
                .flat_map(|pair| pair.items.first())
                .map(crate::names::label)
                .next();
            let mut source = query.alias(&name.unwrap_or_default()).lateral();
            if let Some(alias) = function.alias {
                source.set_alias(alias);
            }
            Ok(source.0)
        });
    }

    pub(super) fn wrap_source(&mut self, table: &TableUse, query: impl FnOnce(Source) -> Select + 'a) {
        let name = table.reference().to_owned();
        self.node(&item_path(table), move |mut node| {
            let inner = match tree::get_mut::<pg::RangeTableSample>(&mut node) {
                Some(sample) => sample.relation.as_deref_mut().and_then(tree::get_mut::<pg::RangeVar>),
                None => tree::get_mut::<pg::RangeVar>(&mut node),
            };
            let own = inner.and_then(|table| table.alias.take());
            let mut query = query(Source(node));
            tree::all_mut::<pg::ResTarget>(&mut query.0.target_list)
                .take(1)
                .for_each(|first| first.location = crate::names::STANDS_IN);
            let mut source = query.alias(&name);
            source.set_alias(own.unwrap_or_else(|| alias(&name)));
            Ok(source.0)
        });
    }

    /// `COPY table TO` becomes `COPY (SELECT ...) TO`, with the same columns and rows.
    pub(super) fn copy_as_query(&mut self, table: &TableUse, query: impl FnOnce(Source) -> Select + 'a) {
        let relation = table.relation.clone();
        self.tree(&table.owner, move |tree| {
            let lost = || Error::unsupported("this COPY cannot take two changes at once");
            let copy = tree.get_mut::<pg::CopyStmt>().ok_or_else(lost)?;
            let mut table = copy.relation.take().ok_or_else(lost)?;
            let name = table.relname.clone();
            table.inh =
                relation.as_ref().is_some_and(|relation| relation.kind == crate::RelationKind::PartitionedTable);
            let mut listed = std::mem::take(&mut copy.attlist);
            let columns = relation.iter().flat_map(|relation| &relation.columns);
            if listed.is_empty() && columns.clone().any(|column| column.generated) {
                listed = columns.filter(|column| !column.generated).map(|column| word(&column.name)).collect();
            }
            let mut query = query(Source(table.into_node()));
            if !listed.is_empty() {
                query = if query.has_star() && query.projections().len() == 1 { query } else { query.wrapped(&name) };
                query = query.reproject(words(&listed).map(Expr::column));
            }
            copy.query = boxed(query.into_node());
            Ok(())
        });
    }

    /// `public.posts.id` names a table, and no subquery or alias answers to it.
    pub(super) fn drop_schemas(&mut self, table: &TableUse, stars_too: bool) {
        let columns = self.names.uses_of(table).filter(|column| column.parts > 2);
        let stars = self.names.stars_of(table).filter(|star| stars_too && star.parts > 2);
        for path in columns.map(|column| &column.path).chain(stars.map(|star| &star.path)) {
            self.tree(path, |tree| {
                if let Some(column) = tree.get_mut::<pg::ColumnRef>() {
                    column.fields.drain(..column.fields.len().saturating_sub(2));
                }
                Ok(())
            });
        }
    }

    /// Grouping by a primary key allows the table's other columns. A subquery has no key, so list them.
    fn keep_grouping(&mut self, table: &TableUse, all_used: bool) {
        let Some(relation) = &table.relation else { return };
        if relation.primary_key.is_empty() || !relation.primary_key.iter().all(|key| table.grouped.contains(key)) {
            return;
        }
        let after_grouping = |path: &Path| !matches!(path.field_of(&table.owner), Some("where_clause" | "from_clause"));
        let rows = self.names.uses_of(table).any(|column| column.refers == Refers::Row(table.id));
        let used = |name: &str| {
            // A column that USING has merged may be made of this table's.
            self.names.merges.iter().any(|merged| merged.columns.iter().any(|column| column == name))
                || self.names.columns_of(table).any(|(column, real)| real == name && after_grouping(&column.path))
        };
        let all = relation.columns.iter().map(|column| column.name.as_str());
        let wanted = all
            .filter(|name| all_used || rows || used(name))
            .chain(SYSTEM_COLUMNS.into_iter().filter(|name| used(name)));
        let reference = table.table().alias_as(table.reference());
        let keys: Vec<_> = wanted
            .filter(|name| !table.grouped.iter().any(|key| key == name))
            .map(|name| reference.col(name))
            .collect();
        self.change(&table.owner, |select: Select| keys.into_iter().fold(select, Select::group));
    }
}
