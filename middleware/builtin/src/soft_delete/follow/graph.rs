//! The foreign keys that a DELETE sets off, at any depth.

use std::sync::Arc;

use arelay_arel::{KeyAction, Reference, Relation, Schema};
use arelay_chain::{Refusal, sqlstate};

/// Each key makes the statement longer.
const MOST_KEYS: usize = 1000;

/// One key, from the rows that go to the rows that point at them.
pub struct Edge {
    pub key: Reference,
    /// The place of the table that it points to in [`Graph::parents`].
    pub parent: usize,
    pub child: Arc<Relation>,
    /// Whether the child's rows can be soft-deleted.
    pub is_marked: bool,
}

pub struct Graph {
    /// The tables whose rows go, or would on a real delete. The first is the DELETE's own.
    pub parents: Vec<Arc<Relation>>,
    pub edges: Vec<Edge>,
    /// False for a real delete. The server follows its keys, and all that matters is whether it destroys marked rows.
    pub is_soft: bool,
}

impl Edge {
    pub fn cascades(&self) -> bool {
        self.key.on_delete == KeyAction::Cascade
    }

    /// SET NULL or SET DEFAULT.
    pub fn sets(&self) -> bool {
        self.key.on_delete.writes() && !self.cascades()
    }
}

impl Graph {
    /// It has only the keys that lead to something to do or to check.
    pub fn of(
        root: &Arc<Relation>,
        is_soft: bool,
        is_marked: impl Fn(&Relation) -> bool,
        schema: &dyn Schema,
    ) -> Result<Self, Refusal> {
        let mut graph = Self { parents: vec![root.clone()], edges: Vec::new(), is_soft };
        let mut parent = 0;
        while let Some(relation) = graph.parents.get(parent).cloned() {
            for key in &schema.details(&relation).references {
                let Some(child) = schema.table(&key.table) else { continue };
                let edge = Edge { key: key.clone(), parent, is_marked: is_marked(&child), child };
                if edge.cascades() && (is_soft || !edge.is_marked) && graph.place_of(&edge.child).is_none() {
                    graph.parents.push(edge.child.clone());
                }
                if is_soft || edge.cascades() {
                    graph.edges.push(edge);
                }
            }
            if graph.edges.len() > MOST_KEYS {
                let refusal = Refusal::new(
                    sqlstate::PROGRAM_LIMIT_EXCEEDED,
                    format!("a delete from {} sets off more than {MOST_KEYS} foreign keys", root.name),
                );
                return Err(refusal.hint("Run it as a user whose [[rule]] leaves this middleware out."));
            }
            parent += 1;
        }
        graph.prune();
        Ok(graph)
    }

    pub fn place_of(&self, relation: &Relation) -> Option<usize> {
        self.parents.iter().position(|parent| parent.oid == relation.oid)
    }

    /// A cascade into a table without the mark does nothing by itself, and matters only for what lies beyond.
    fn prune(&mut self) {
        let mut leads_on = vec![false; self.parents.len()];
        let places: Vec<_> = self.edges.iter().map(|edge| self.place_of(&edge.child)).collect();
        let matters = |edge: &Edge, place: Option<usize>, leads_on: &[bool]| {
            edge.is_marked || !edge.cascades() || place.is_some_and(|place| leads_on[place])
        };
        while let Some((edge, _)) = self
            .edges
            .iter()
            .zip(&places)
            .find(|(edge, place)| !leads_on[edge.parent] && matters(edge, **place, &leads_on))
        {
            leads_on[edge.parent] = true;
        }
        let mut places = places.into_iter();
        self.edges.retain(|edge| matters(edge, places.next().flatten(), &leads_on));
    }

    /// The columns of a parent that its keys point to.
    pub fn pointed_to(&self, parent: usize) -> impl Iterator<Item = &String> {
        self.edges.iter().filter(move |edge| edge.parent == parent).flat_map(|edge| &edge.key.references)
    }

    /// The keys that one table has, of those in the graph.
    pub fn held_by(&self, child: &Relation) -> impl Iterator<Item = &Edge> {
        self.edges.iter().filter(move |edge| edge.child.oid == child.oid)
    }
}
