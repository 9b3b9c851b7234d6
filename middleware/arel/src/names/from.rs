//! The items of `FROM`: their columns, and where a condition on each belongs.

use std::rc::Rc;

use pg_query::protobuf::{self as pg, JoinType};

use super::scope::{Col, Item, Labels, renamed};
use super::walk::Walker;
use super::{Merged, Placement, Role, TableUse, label, row_type};
use crate::Table;
use crate::tree::{self, Child, Tree, path::Step, words};

impl Walker<'_> {
    #[allow(clippy::wrong_self_convention, reason = "FROM is the clause")]
    pub fn from_list(&mut self, field: &'static str, items: &[pg::Node]) {
        for (index, item) in items.iter().enumerate() {
            self.at(Step::item(field, index), |walker| walker.item(item, Placement::Where));
        }
    }

    pub fn source(&mut self, field: &'static str, item: Option<&pg::Node>, placement: Placement) {
        if let Some(item) = item {
            self.at(Step::field(field), |walker| walker.item(item, placement.clone()));
        }
    }

    /// Adds an item to the current level. The last one added has the columns of the whole.
    fn item(&mut self, node: &pg::Node, placement: Placement) {
        let Some(tree) = node.tree() else { return };
        if let Some(join) = tree.get() {
            return self.join(join, placement);
        }
        if let Some(sample) = tree.get::<pg::RangeTableSample>() {
            self.rest(sample, &["relation"]);
            return self.source("relation", sample.relation.as_deref(), placement);
        }
        let alias = tree.field("alias").and_then(|field| field.child(0)).and_then(<dyn Tree>::get::<pg::Alias>);
        let derived = |name: Option<&str>, labels| {
            Item::derived(
                alias.map(|alias| alias.aliasname.as_str()).or(name),
                labels,
                alias.map_or(&[], |alias| &alias.colnames),
            )
        };
        let mut item = if let Some(table) = tree.get::<pg::RangeVar>() {
            match self.ctes.iter().rev().find(|(name, _)| table.schemaname.is_empty() && *name == table.relname) {
                Some((name, labels)) => derived(Some(name), labels.clone()),
                None => self.table(table, Role::Read, placement),
            }
        } else if let Some(subquery) = tree.get::<pg::RangeSubselect>() {
            let from = if subquery.lateral { 0 } else { self.level().items.len() };
            let (first, labels) = (
                self.names.tables.len(),
                self.seeing(from, |walker| walker.child("subquery", subquery.subquery.as_ref())),
            );
            let mut item = derived(None, labels.clone());
            let select = subquery.subquery.as_deref().and_then(tree::get::<pg::SelectStmt>);
            // To a star, the columns of a table's stand-in are still those of the table.
            if select
                .and_then(|select| tree::all::<pg::ResTarget>(&select.target_list).next())
                .is_some_and(|first| first.location == super::STANDS_IN)
            {
                let has_table = first < self.names.tables.len();
                for (column, label) in item.columns.iter_mut().zip(labels) {
                    Rc::make_mut(column).origin = if has_table { label.map(|real| (first, real)) } else { None };
                }
            }
            item
        } else {
            self.seeing(0, |walker| walker.rest(tree, &[]));
            match tree.get::<pg::RangeFunction>() {
                Some(function) => {
                    derived(calls(function).next().map(|(call, _)| label(call)).as_deref(), self.results(function))
                }
                None => derived(None, vec![None]),
            }
        };
        if !self.admit_columns(item.columns.len()) {
            item.columns = Item::derived(None, vec![None], &[]).columns;
        }
        self.level().items.push(item);
    }

    fn seeing<T>(&mut self, from: usize, visit: impl FnOnce(&mut Self) -> T) -> T {
        let outer = std::mem::replace(&mut self.level().visible_from, from);
        let result = visit(self);
        self.level().visible_from = outer;
        result
    }

    fn results(&self, function: &pg::RangeFunction) -> Labels {
        let mut labels = Labels::new();
        let alias = match &function.alias {
            Some(alias) if function.functions.len() == 1 => Some(alias.aliasname.clone()),
            _ => None,
        };
        let calls: Vec<_> = if self.hidden.is_some() { calls(function).collect() } else { Vec::new() };
        for (call, own) in calls {
            let defined = tree::all::<pg::ColumnDef>(own).chain(tree::all(&function.coldeflist));
            let defined: Vec<_> = defined.map(|column| column.colname.clone()).collect();
            let name: Vec<_> =
                tree::get::<pg::FuncCall>(call).into_iter().flat_map(|call| words(&call.funcname)).rev().collect();
            let overloads = match name.first() {
                Some(function) if defined.is_empty() => self.schema.functions(name.get(1).copied(), function),
                _ => Vec::new(),
            };
            let agreed = |first: &&std::sync::Arc<crate::Function>| {
                overloads.iter().all(|other| other.columns == first.columns && other.is_scalar == first.is_scalar)
            };
            match overloads.first().filter(agreed) {
                _ if !defined.is_empty() => labels.extend(defined.into_iter().map(Some)),
                Some(known) if !known.columns.is_empty() => labels.extend(known.columns.iter().cloned().map(Some)),
                Some(known) if known.is_scalar => labels.push(Some(alias.clone().unwrap_or_else(|| label(call)))),
                _ => {
                    let typed = row_type::columns_of(call, self.schema)
                        .or_else(|| row_type::unnested(call, alias.as_deref(), self.schema));
                    labels.extend(typed.unwrap_or_else(|| vec![None]));
                }
            }
        }
        labels.extend(function.ordinality.then(|| Some("ordinality".to_owned())));
        labels
    }

    /// Records a mention of a table, and gives its item.
    pub fn table(&mut self, table: &pg::RangeVar, role: Role, placement: Placement) -> Item {
        let name = Table::of(table).name().clone();
        let id = self.names.tables.len();
        let mut found = TableUse {
            id,
            path: self.path.here(),
            relation: if role == Role::Create { None } else { self.schema.table(&name) },
            name,
            alias: table.alias.as_ref().map(|alias| alias.aliasname.clone()),
            role,
            owner: self.path.prefix(self.owner),
            in_definition: self.in_definition,
            only: !table.inh,
            column_aliases: table.alias.iter().flat_map(|alias| words(&alias.colnames)).map(str::to_owned).collect(),
            placement,
            has_namesake: false,
            is_real: table.location == super::REAL,
            is_renewed: table.location == super::RENEWED,
            source_width: None,
            grouped: Vec::new(),
        };
        let beside = self.levels.last().into_iter().flat_map(|level| &level.items);
        let namesakes = beside.filter(|item| {
            found.alias.is_none() && item.schema.is_some() && item.name.as_ref() == Some(&table.relname)
        });
        for other in namesakes.filter_map(|item| item.table) {
            found.has_namesake = true;
            if let Some(other) = self.names.tables.get_mut(other) {
                other.has_namesake = true;
            }
        }
        let schema = found.alias.is_none().then(|| found.full_name().schema.unwrap_or_default());
        let mut item =
            Item { name: Some(found.reference().to_owned()), schema, table: Some(id), bare: true, ..Item::default() };
        if let Some(hidden) = self.hidden {
            let written = if found.alias.is_none() { found.name.schema.clone() } else { None };
            item.qualifier = written.into_iter().chain(item.name.clone()).collect();
            let real: Labels = match &found.relation {
                Some(relation) => relation.columns.iter().map(|column| Some(column.name.clone())).collect(),
                None => vec![None],
            };
            let labels = renamed(real.clone(), table.alias.as_ref().map_or(&[], |alias| &alias.colnames));
            let width = labels.len();
            let column = |(name, real): (_, Option<String>)| {
                Rc::new(Col {
                    name,
                    origin: real.map(|real| (id, real)),
                    qualifier: item.qualifier.clone(),
                    width,
                    merged: None,
                })
            };
            item.columns =
                labels.into_iter().zip(real.into_iter().chain(std::iter::repeat(None))).map(column).collect();
            item.hidden = hidden(&found);
        }
        self.names.tables.push(found);
        item
    }

    fn join(&mut self, join: &pg::JoinExpr, outer: Placement) {
        // An alias hides the tables inside from the clauses outside.
        let outer = if join.alias.is_some() { Placement::Beside } else { outer };
        let own = join.quals.is_some().then_some(Placement::On(self.path.len()));
        let nullable = own.clone().unwrap_or(Placement::Beside);
        let (left, right) = match join.jointype() {
            JoinType::JoinInner => (own.clone().unwrap_or(outer.clone()), own.unwrap_or(outer)),
            JoinType::JoinLeft => (outer, nullable),
            JoinType::JoinRight => (nullable, outer),
            _ => (Placement::Beside, Placement::Beside),
        };
        let start = self.level().items.len();
        self.source("larg", join.larg.as_deref(), left);
        let middle = self.level().items.len();
        self.source("rarg", join.rarg.as_deref(), right);
        self.seeing(start, |walker| walker.child("quals", join.quals.as_ref()));

        let items = &mut self.level().items;
        let right = take_columns(items, items.len());
        let left = take_columns(items, middle);
        let (columns, merged) = joined(join, left, right);
        let compared = &columns[..merged];
        let is_valid = compared.iter().all(|column| column.merged.is_some());
        let compared = compared.iter().filter_map(|column| column.name.clone()).collect();
        self.names.merges.push(Merged { columns: compared, is_valid });
        let items = &mut self.level().items;
        let mut item = Item { columns, bare: true, ..Item::default() };
        if let Some(alias) = &join.alias {
            items.truncate(start);
            let labels = renamed(item.columns.iter().map(|column| column.name.clone()).collect(), &alias.colnames);
            let certain = labels.len() == item.columns.len();
            let mut named = Item::derived(Some(&alias.aliasname), labels, &[]);
            for (place, column) in named.columns.iter_mut().enumerate() {
                let inner = if certain { item.columns.get(place) } else { None };
                Rc::make_mut(column).origin = inner.and_then(|inner| inner.origin.clone());
            }
            item = named;
        } else if let Some(alias) = &join.join_using_alias {
            items.push(
                Item { columns: item.columns.iter().take(merged).cloned().collect(), ..Item::default() }
                    .known_as(&alias.aliasname),
            );
        }
        items.push(item);
    }
}

fn calls(function: &pg::RangeFunction) -> impl Iterator<Item = (&pg::Node, &[pg::Node])> {
    tree::all::<pg::List>(&function.functions).filter_map(|pair| {
        let own = pair.items.get(1).and_then(tree::get::<pg::List>);
        Some((pair.items.first()?, own.map_or(&[][..], |own| &own.items)))
    })
}

/// The columns of the operand that ends before `end`. They can no longer be named without it.
fn take_columns(items: &mut Vec<Item>, end: usize) -> Vec<Rc<Col>> {
    let Some(item) = end.checked_sub(1).and_then(|last| items.get_mut(last)) else { return Vec::new() };
    item.bare = false;
    if item.name.is_some() { item.columns.clone() } else { items.remove(end - 1).columns }
}

/// A join's columns, and how many of them, at the start, are merged.
fn joined(join: &pg::JoinExpr, mut left: Vec<Rc<Col>>, mut right: Vec<Rc<Col>>) -> (Vec<Rc<Col>>, usize) {
    let position = |side: &[Rc<Col>], name: &str| side.iter().position(|column| column.name.as_deref() == Some(name));
    let mut common: Vec<String> = words(&join.using_clause).map(str::to_owned).collect();
    let mut lost = false;
    if join.is_natural {
        common = left
            .iter()
            .filter_map(|column| column.name.clone())
            .filter(|name| position(&right, name).is_some())
            .collect();
        lost = left.iter().chain(&right).any(|column| column.name.is_none());
    }
    let mut columns = Vec::new();
    for name in common {
        let mut take = |side: &mut Vec<Rc<Col>>| position(side, &name).map(|index| side.remove(index));
        let pair = [&mut left, &mut right].map(&mut take);
        lost |= pair.iter().any(Option::is_none);
        let merged = match pair {
            [Some(left), Some(right)] => Some((join.jointype(), left, right)),
            _ => None,
        };
        let side = merged.as_ref().and_then(|(kind, left, right)| match kind {
            JoinType::JoinFull => None,
            JoinType::JoinRight => Some(right),
            _ => Some(left),
        });
        let (origin, qualifier) = side.map(|side| (side.origin.clone(), side.qualifier.clone())).unwrap_or_default();
        columns.push(Rc::new(Col { name: Some(name), origin, qualifier, width: 0, merged }));
    }
    let merged = columns.len();
    if lost {
        // Which of the unknown columns were merged cannot be told, so no list can spell this join's `*`.
        columns.push(Rc::new(Col { name: None, origin: None, qualifier: Rc::default(), width: 0, merged: None }));
    }
    if columns.is_empty() {
        columns = std::mem::take(&mut left);
    }
    columns.extend(left.into_iter().chain(right));
    (columns, merged)
}
