//! The rows that a DELETE takes with it: one CTE with the keys of them all, from whatever table.
//!
//! A recursive query has one row type. So each row has the place of its table in the graph, the timestamp that it
//! hands down, and a few columns that the tables share by type.

use arelay_arel::functions::{call, coalesce, row};
use arelay_arel::{Column, Cte, Expr, Relation, Schema, Select, Table, TypeCategory};

use super::graph::{Edge, Graph};
use crate::policy::foreign_keys::stored;
use crate::policy::row_check::NewValue;
use crate::soft_delete::mark::Mark;

pub struct DeletedRows<'a> {
    pub graph: Graph,
    pub mark: &'a Mark,
    pub schema: &'a dyn Schema,
    /// Starts the names that it makes.
    prefix: String,
    /// A column of each slot's type, and whether that has a collation.
    slots: Vec<(Column, bool)>,
    /// For each parent, its columns and their slots.
    places: Vec<Vec<(String, usize)>>,
}

impl<'a> DeletedRows<'a> {
    pub fn new(graph: Graph, mark: &'a Mark, schema: &'a dyn Schema, prefix: String) -> Self {
        let mut deleted = Self { graph, mark, schema, prefix, slots: Vec::new(), places: Vec::new() };
        for (index, parent) in deleted.graph.parents.iter().enumerate() {
            let (mut places, details): (Vec<(String, usize)>, _) = (Vec::new(), schema.details(parent));
            let identity = if index == 0 { deleted.root_identity() } else { Vec::new() };
            let is_wanted =
                |column: &&Column| deleted.graph.pointed_to(index).chain(&identity).any(|name| *name == column.name);
            for column in parent.columns.iter().filter(is_wanted) {
                let is_free = |slot: &usize| {
                    deleted.slots[*slot].0.type_name == column.type_name
                        && places.iter().all(|(_, taken)| taken != slot)
                };
                let slot = (0..deleted.slots.len()).find(is_free).unwrap_or(deleted.slots.len());
                if slot == deleted.slots.len() {
                    deleted.slots.push((column.clone(), details.category(&column.name) == TypeCategory::String));
                }
                places.push((column.name.clone(), slot));
            }
            deleted.places.push(places);
        }
        deleted
    }

    pub fn name(&self, part: impl std::fmt::Display) -> String {
        format!("{}_{part}", self.prefix)
    }

    fn rows(&self) -> Table {
        Table::new(&self.name("doomed"))
    }

    /// What tells the DELETE's own rows, where they may be among those that point to them. Otherwise nothing.
    fn root_identity(&self) -> Vec<String> {
        match (self.graph.parents.first(), self.graph.edges.first()) {
            (Some(root), _) if self.graph.held_by(root).all(Edge::cascades) => Vec::new(),
            (Some(root), _) if !root.primary_key.is_empty() => root.primary_key.clone(),
            (_, first) => first.map(|edge| edge.key.references.clone()).unwrap_or_default(),
        }
    }

    /// The columns that the DELETE must return, each with the name to give it.
    pub fn returned(&self) -> Vec<(String, String)> {
        let keys = self.places.first().into_iter().flatten().map(|(column, slot)| (column.clone(), self.name(slot)));
        keys.chain(self.hands_timestamp_down().then(|| (self.mark.column.clone(), self.name("stamp")))).collect()
    }

    /// The usual timestamps are the same for all rows of a transaction.
    fn hands_timestamp_down(&self) -> bool {
        self.graph.is_soft && self.mark.deleted().is_some()
    }

    /// One row of the CTE. `value` gets a column of the parent and its slot.
    fn entry(&self, parent: usize, timestamp: Expr, value: impl Fn(&str, usize) -> Expr) -> Select {
        let mut select = Select::new().project([Expr::from(parent).alias(&self.name("table"))]);
        if self.hands_timestamp_down() {
            select = select.also(timestamp.cast("text").collate("default").alias(&self.name("stamp")));
        }
        for (slot, (model, has_collation)) in self.slots.iter().enumerate() {
            let own = self.places[parent].iter().find(|(_, own)| *own == slot);
            let typed = own.map_or_else(Expr::null, |(column, _)| value(column, slot)).typed_as(model);
            select = select.also(if *has_collation { typed.collate("default") } else { typed }.alias(&self.name(slot)));
        }
        select
    }

    fn slot_of(&self, rows: &Table, parent: usize, column: &str) -> Expr {
        let slot = self.places[parent].iter().find(|(own, _)| own == column);
        slot.map_or_else(Expr::null, |(_, slot)| rows.col(&self.name(slot)))
    }

    fn is_of(&self, rows: &Table, parent: usize) -> Expr {
        rows.col(&self.name("table")).eq(parent)
    }

    /// The children that a row of `walk` takes with it by one key, if others point to them in their turn.
    fn step(&self, edge: &Edge, walk: &Table) -> Option<Select> {
        let place =
            self.graph.place_of(&edge.child).filter(|place| edge.cascades() && !self.places[*place].is_empty())?;
        let child = stored(&edge.child, &self.name("child"));
        let pairs = edge.key.columns.iter().zip(&edge.key.references);
        let points = pairs.map(|(own, other)| child.col(own).operator("=", self.slot_of(walk, edge.parent, other)));
        let is_live = edge.is_marked.then(|| self.mark.is_live(&child, Some(&edge.child)));
        let condition = Expr::all_of([self.is_of(walk, edge.parent)].into_iter().chain(points).chain(is_live));
        Some(
            self.entry(place, walk.col(&self.name("stamp")), |column, _| child.col(column))
                .from(&child)
                .where_(condition),
        )
    }

    /// `root` has the rows that the DELETE returns. UNION ends the walk where keys form a cycle.
    pub fn cte(&self, root: &Table) -> Cte {
        let first = self.entry(0, root.col(&self.name("stamp")), |_, slot| root.col(&self.name(slot))).from(root);
        let walk = Table::new(&self.name("walk"));
        let Some(steps) = self.graph.edges.iter().filter_map(|edge| self.step(edge, &walk)).reduce(Select::union_all)
        else {
            return Cte::new(self.rows().reference(), first);
        };
        let next = steps.alias(&self.name("next")).lateral();
        let all = first.union(Select::new().project([next.star()]).from(&walk).from(next));
        let walked = walk.select().with_recursive(Cte::new(walk.reference(), all));
        Cte::new(self.rows().reference(), Select::from_source(walked.alias(walk.reference())))
    }

    fn keys(&self, parent: usize, columns: &[String]) -> Select {
        let rows = self.rows();
        rows.project(columns.iter().map(|column| self.slot_of(&rows, parent, column))).where_(self.is_of(&rows, parent))
    }

    /// Whether a row points to a deleted one by this key. The server hashes it.
    pub fn is_pointed(&self, edge: &Edge, value: NewValue) -> Expr {
        tuple(&edge.key.columns, value).in_select(self.keys(edge.parent, &edge.key.references))
    }

    /// The same in a form that finds the rows by an index, also under OR.
    pub fn finds(&self, edge: &Edge, child: &Table) -> Expr {
        let details = self.schema.details(&edge.child);
        let pairs = edge.key.columns.iter().zip(&edge.key.references);
        let mut conditions: Vec<_> = pairs
            .filter(|(own, _)| details.category(own) != TypeCategory::Array)
            .map(|(own, other)| {
                child.col(own).eq_any_of(self.keys(edge.parent, std::slice::from_ref(other)).to_array())
            })
            .collect();
        if conditions.len() != 1 || edge.key.columns.len() != 1 {
            conditions.push(self.is_pointed(edge, &|name| child.col(name)));
        }
        Expr::all_of(conditions)
    }

    /// The ways in which a row of the edge's table is itself one of those that go.
    pub fn goes_too(&self, edge: &Edge, child: &Table) -> Vec<Expr> {
        let cascades = self.graph.held_by(&edge.child).filter(|other| other.cascades());
        let mut ways: Vec<_> = cascades.map(|other| self.is_pointed(other, &|name| child.col(name))).collect();
        let identity = self.root_identity();
        if self.graph.place_of(&edge.child) == Some(0) && !identity.is_empty() {
            ways.push(tuple(&identity, &|name| child.col(name)).in_select(self.keys(0, &identity)));
        }
        ways
    }

    /// The timestamp of the row that a child points to by one of these keys.
    pub fn timestamp<'e>(&self, edges: impl Iterator<Item = &'e Edge>, relation: &Relation, child: &Table) -> Expr {
        let own = self.mark.timestamp(child, Some(relation));
        if !self.hands_timestamp_down() {
            return own;
        }
        let Some(column) = relation.column(&self.mark.column) else { return own };
        let rows = self.rows();
        let as_text = |values: Vec<Expr>| call("pg_catalog.json_build_array", values).cast("text");
        // A map spares each child a pass over all the rows.
        let handed = |edge: &Edge| {
            let key = as_text(edge.key.references.iter().map(|name| self.slot_of(&rows, edge.parent, name)).collect());
            let map = call("pg_catalog.jsonb_object_agg", [key, rows.col(&self.name("stamp"))]);
            let map = Expr::from(rows.project([map]).where_(self.is_of(&rows, edge.parent)));
            let wanted = as_text(edge.key.columns.iter().map(|name| child.col(name)).collect());
            call("pg_catalog.jsonb_object_field_text", [map, wanted]).typed_as(column)
        };
        coalesce(edges.map(handed).chain([own.typed_as(column)]))
    }
}

fn tuple(columns: &[String], value: NewValue) -> Expr {
    match columns {
        [only] => value(only),
        _ => row(columns.iter().map(|name| value(name))),
    }
}
