//! What each key does to the rows that point to deleted ones.

use arelay_arel::functions::{Case, call, case_when};
use arelay_arel::{Cte, Expr, KeyAction, Relation, Result, Select, Table, Update};
use arelay_chain::{Context, Refusal, sqlstate};

use super::deferred::Deferred;
use super::deleted_rows::DeletedRows;
use super::graph::Edge;
use crate::policy::foreign_keys::{has_row, stored};

/// From this version on, RESTRICT has an error of its own.
const RESTRICT_HAS_CODE: i32 = 180_000;

fn choose(branches: Vec<(Expr, Expr)>) -> Option<Case> {
    let mut branches = branches.into_iter();
    let (condition, result) = branches.next()?;
    Some(branches.fold(case_when(condition, result), |case, (condition, result)| case.when(condition, result)))
}

impl DeletedRows<'_> {
    fn is_live(&self, edge: &Edge, child: &Table) -> Option<Expr> {
        edge.is_marked.then(|| self.mark.is_live(child, Some(&edge.child)))
    }

    /// What SET NULL or SET DEFAULT gives a column.
    fn new_value(&self, edge: &Edge, column: &str) -> Result<Expr> {
        let default = self.schema.details(&edge.child).default_of(column)?;
        let value = match default {
            Some(default) if edge.key.on_delete == KeyAction::SetDefault => default,
            _ => Expr::null(),
        };
        Ok(edge.child.column(column).into_iter().fold(value, Expr::typed_as))
    }

    /// A statement can change a row once, so each table gets one UPDATE for all its keys.
    pub fn updates(&self) -> Result<Vec<Cte>> {
        let (mut done, mut updates) = (Vec::new(), Vec::new());
        for edge in self
            .graph
            .edges
            .iter()
            .filter(|edge| self.graph.is_soft && (edge.sets() || (edge.cascades() && edge.is_marked)))
        {
            if !done.contains(&edge.child.oid) {
                done.push(edge.child.oid);
                updates.push(Cte::new(&self.name(format!("keys{}", done.len())), self.update(edge)?));
            }
        }
        Ok(updates)
    }

    fn update(&self, first: &Edge) -> Result<Update> {
        let (relation, child): (&Relation, _) = (&first.child, stored(&first.child, &self.name("child")));
        let marking: Vec<_> = self.graph.held_by(relation).filter(|edge| edge.cascades() && edge.is_marked).collect();
        let setting: Vec<_> = self.graph.held_by(relation).filter(|edge| edge.sets()).collect();
        let is_pointed = |edge: &Edge| self.is_pointed(edge, &|name| child.col(name));
        let is_marked = (!marking.is_empty()).then(|| Expr::any_of(marking.iter().map(|edge| is_pointed(edge))));
        let is_found = Expr::any_of(marking.iter().chain(&setting).map(|edge| self.finds(edge, &child)));
        let mut update = child.update().where_(Expr::all_of(self.is_live(first, &child).into_iter().chain([is_found])));

        if let Some(is_marked) = &is_marked {
            let (mark, timestamp) =
                (self.mark.column.as_str(), self.timestamp(marking.iter().copied(), relation, &child));
            update = match relation.column(mark) {
                Some(column) if !setting.is_empty() => {
                    update.set(mark, case_when(is_marked, timestamp.typed_as(column)).otherwise(child.col(mark)))
                }
                _ => update.set(mark, timestamp),
            };
        }
        for name in relation.columns.iter().map(|column| &column.name) {
            let mut branches = Vec::new();
            for edge in setting.iter().filter(|edge| edge.key.sets.contains(name)) {
                branches.push((is_pointed(edge), self.new_value(edge, name)?));
            }
            // A row that is deleted keeps its keys, so that it can come back as it was.
            if !branches.is_empty()
                && let Some(is_marked) = is_marked.clone()
            {
                branches.insert(0, (is_marked, child.col(name)));
            }
            if let Some(case) = choose(branches) {
                update = update.set(name, case.otherwise(child.col(name)));
            }
        }
        Ok(update)
    }

    /// The rows that would be left pointing to a deleted one.
    fn left_pointing(&self, edge: &Edge, child: &Table) -> Select {
        let stays = self.goes_too(edge, child).into_iter().map(Expr::is_not_true);
        child
            .project([1])
            .where_(Expr::all_of([self.finds(edge, child)].into_iter().chain(self.is_live(edge, child)).chain(stays)))
    }

    /// Whether the default that a key falls back to is a row that is gone too.
    fn default_is_gone(&self, edge: &Edge, child: &Table) -> Result<Expr> {
        let mut values = Vec::new();
        for name in &edge.key.columns {
            values.push(if edge.key.sets.contains(name) { self.new_value(edge, name)? } else { child.col(name) });
        }
        let value_of = |name: &str| {
            edge.key.columns.iter().position(|own| own == name).map_or_else(Expr::null, |at| values[at].clone())
        };
        let (is_deleted, parent) = (self.is_pointed(edge, &value_of), &self.graph.parents[edge.parent]);
        if parent.column(&self.mark.column).is_none() {
            return Ok(is_deleted);
        }
        let rows = stored(parent, &self.name("parent"));
        Ok(is_deleted.or(has_row(&rows, &edge.key.references, values, self.mark.is_deleted(&rows, Some(parent)))))
    }

    /// A value that is null unless it fails. `deferred` gets the keys that are checked at the commit.
    pub fn checks(&self, deferred: &mut Vec<Deferred>, context: &Context) -> Result<Option<Expr>> {
        let mut branches = Vec::new();
        for edge in &self.graph.edges {
            let (parent, child) = (&self.graph.parents[edge.parent], stored(&edge.child, &self.name("child")));
            let violation = |code, what: &str| {
                let (table, key, other) = (&parent.name, &edge.key.name, &edge.child.name);
                let message = format!(
                    "update or delete on table \"{table}\" violates {what}foreign key constraint \"{key}\" on table \"{other}\""
                );
                Refusal::new(code, message)
            };
            let left = self.left_pointing(edge, &child);
            branches.push(match edge.key.on_delete {
                KeyAction::Cascade if !self.graph.is_soft && edge.is_marked => {
                    let message = format!(
                        "a cascade from {} would destroy rows of {}, which are only ever marked",
                        parent.name, edge.child.name
                    );
                    let hint = format!(
                        "Give {} the column {}, or leave this middleware out to purge them.",
                        parent.name, self.mark.column
                    );
                    (
                        child.project([1]).where_(self.finds(edge, &child)).exists(),
                        context.raise(Refusal::denied(message).hint(hint)),
                    )
                }
                KeyAction::Cascade | KeyAction::SetNull => continue,
                KeyAction::SetDefault => (
                    left.where_(self.default_is_gone(edge, &child)?).exists(),
                    violation(sqlstate::FOREIGN_KEY_VIOLATION, "").raise(),
                ),
                KeyAction::NoAction if edge.key.is_deferred => {
                    let key = Deferred::new(edge, parent, self.mark, violation(sqlstate::FOREIGN_KEY_VIOLATION, ""))?;
                    let noted = Expr::from(key.note(edge, left, &child));
                    deferred.push(key);
                    (noted.eq(""), Expr::null())
                }
                KeyAction::NoAction => (left.exists(), violation(sqlstate::FOREIGN_KEY_VIOLATION, "").raise()),
                KeyAction::Restrict => {
                    let version = call("pg_catalog.current_setting", ["server_version_num"]).cast("int");
                    let own = case_when(
                        version.gteq(RESTRICT_HAS_CODE),
                        violation(sqlstate::RESTRICT_VIOLATION, "RESTRICT setting of ").raise(),
                    );
                    (left.exists(), own.otherwise(violation(sqlstate::FOREIGN_KEY_VIOLATION, "").raise()))
                }
            });
        }
        Ok(choose(branches).map(|case| Select::new().project([case.end()]).into()))
    }
}
