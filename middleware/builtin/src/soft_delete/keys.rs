//! The unique keys that an upsert can meet, and whether deleted rows are in them.

use arelay_arel::{Conflict, Details, Expr, Result};

use crate::policy::column_name::are_same_parts;

pub struct Key {
    name: String,
    pub parts: Vec<Expr>,
    pub nulls_are_equal: bool,
    /// What a partial index asks of the mark, and of other columns.
    pub mark_conditions: Vec<Expr>,
    pub other_conditions: Vec<Expr>,
    has_mark_as_part: bool,
}

impl Key {
    pub fn all(details: &Details, mark: &str) -> Result<Vec<Self>> {
        let mut keys = Vec::new();
        for key in &details.unique_keys {
            let conditions = key.predicate()?.map(Expr::conjuncts).unwrap_or_default();
            let (mark_conditions, other_conditions) =
                conditions.into_iter().partition(|condition| condition.column_names() == [mark]);
            let (with_mark, parts): (Vec<_>, _) =
                key.parts()?.into_iter().partition(|part| part.column_names() == [mark]);
            keys.push(Self {
                name: key.name.clone(),
                parts,
                nulls_are_equal: key.nulls_are_equal,
                mark_conditions,
                other_conditions,
                has_mark_as_part: !with_mark.is_empty(),
            });
        }
        Ok(keys)
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    /// The keys that an upsert can meet. `tenant` adds its column to a target that finds no key without it.
    pub fn meant_by(conflict: &Conflict, details: &Details, mark: &str, filled: &[String]) -> Result<Vec<Self>> {
        let mut keys = Self::all(details, mark)?;
        let is_for_shared =
            |key: &Self| key.other_conditions.iter().flat_map(Expr::column_names).any(|name| filled.contains(&name));
        let is_found = keys.iter().any(|key| key.is_meant_by(conflict, mark, &[]) && !is_for_shared(key));
        keys.retain(|key| key.is_meant_by(conflict, mark, if is_found { &[] } else { filled }));
        Ok(keys)
    }

    /// Whether a new row can conflict with a deleted one.
    pub fn counts_deleted_rows(&self) -> bool {
        self.mark_conditions.is_empty() && !self.has_mark_as_part
    }

    pub fn has_mark_as_part(&self) -> bool {
        self.has_mark_as_part
    }

    /// Whether `ON CONFLICT` means this key, or would if the mark and the `filled` columns were not in it.
    fn is_meant_by(&self, conflict: &Conflict, mark: &str, filled: &[String]) -> bool {
        let mut target = conflict.key();
        if target.is_empty() {
            return conflict.constraint().is_none_or(|name| name == self.name);
        }
        let count = target.len();
        target.retain(|part| part.column_names() != [mark]);

        let with_one = |name: &String| are_same_parts(&[&target[..], &[Expr::column(name)]].concat(), &self.parts);
        (are_same_parts(&target, &self.parts) || filled.iter().any(with_one))
            && (target.len() == count || self.has_mark_as_part)
            && (self.other_conditions.is_empty() || conflict.has_index_where())
    }
}
