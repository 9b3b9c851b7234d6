//! The options of an association whose ids sit in an array on the owner.

use arelay_arel::{Association, Link, Pattern, TableName, name_parts};
use arelay_chain::{Inspection, Options};

use crate::policy::column_name::{ColumnName, single_name};
use crate::policy::snippet::value_pattern;

#[derive(Clone, Copy, PartialEq)]
pub enum OnDelete {
    Nothing,
    /// `nullify` for a target, `delete` for an owner.
    Follow,
    Restrict,
}

pub enum DefaultIds {
    Listed(Vec<String>),
    Sql(Box<Pattern>),
}

/// The options as they were read. Nothing changes them.
pub struct BelongsToMany {
    name: Option<String>,
    pub from: ColumnName,
    pub to: ColumnName,
    pub on_target_delete: OnDelete,
    pub on_owner_delete: OnDelete,
    pub deletes_removed: bool,
    pub checks_ids: bool,
    pub touch: Option<String>,
    pub required: bool,
    pub default: Option<DefaultIds>,
}

/// `tags` for `tag_ids`, and `categories` for `category_ids`.
fn implied_table(column: &str) -> Option<String> {
    let one = column.strip_suffix("_ids").filter(|one| !one.is_empty())?;
    Some(match one.strip_suffix('y') {
        Some(stem) if !stem.ends_with(['a', 'e', 'o', 'u']) => format!("{stem}ies"),
        _ if ["s", "x", "z", "ch", "sh"].iter().any(|end| one.ends_with(end)) => format!("{one}es"),
        _ => format!("{one}s"),
    })
}

/// `tags.id`, or `tags` for the same.
fn read_target(text: &str) -> Result<ColumnName, String> {
    match name_parts(text).as_deref() {
        Some([name]) => {
            Ok(ColumnName { table: TableName { schema: None, name: name.clone() }, column: "id".to_owned() })
        }
        _ => text.parse(),
    }
}

fn implied_target(from: &ColumnName, options: &Options) -> Option<ColumnName> {
    let Some(name) = implied_table(&from.column) else {
        options.fault("from", format!("{} does not end in _ids, so give to, as in \"tags.id\"", from.column));
        return None;
    };
    Some(ColumnName { table: TableName { schema: from.table.schema.clone(), name }, column: "id".to_owned() })
}

impl BelongsToMany {
    pub fn new(options: &Options) -> Option<Self> {
        options.require(&["from"]);
        let on_delete = |key, follow| {
            options
                .choice(key, &[(follow, OnDelete::Follow), ("restrict", OnDelete::Restrict)])
                .unwrap_or(OnDelete::Nothing)
        };
        let (on_target_delete, on_owner_delete) =
            (on_delete("on_target_delete", "nullify"), on_delete("on_owner_delete", "delete"));
        let deletes_removed = options.choice("on_remove", &[("keep", false), ("delete", true)]).unwrap_or(false);
        for (key, deletes) in [("on_owner_delete", on_owner_delete == OnDelete::Follow), ("on_remove", deletes_removed)]
        {
            if deletes && on_target_delete == OnDelete::Restrict {
                options.fault(key, "targets cannot be deleted while on_target_delete restricts that");
            }
        }
        let checks_ids = options.choice("references", &[("ignore", false), ("check", true)]).unwrap_or(false);
        let touch = options
            .parse("touch", single_name)
            .filter(|touch| touch != "false")
            .map(|touch| if touch == "true" { "updated_at".to_owned() } else { touch });
        if options.has("default") && options.has("default_sql") {
            options.fault("default_sql", "give either default or default_sql");
        }
        let default_sql = options.parse("default_sql", value_pattern).map(Box::new).map(DefaultIds::Sql);
        let default = options.list("default").map(DefaultIds::Listed).or(default_sql);
        let (name, required) = (options.text("name"), options.flag("required").unwrap_or(false));
        let (from, to) = (options.parse("from", str::parse), options.parse("to", read_target));
        let from: ColumnName = from?;
        let to = if options.has("to") { to } else { implied_target(&from, options) }?;
        Some(Self {
            name,
            from,
            to,
            on_target_delete,
            on_owner_delete,
            deletes_removed,
            checks_ids,
            touch,
            required,
            default,
        })
    }

    pub fn association(&self) -> Association {
        let link = Link::HoldsIds { array: self.from.column.clone(), key: self.to.column.clone() };
        let name = self.name.clone().unwrap_or_else(|| self.to.table.name.clone());
        Association { name, from: self.from.table.clone(), to: self.to.table.clone(), link, condition: None }
    }

    pub fn inspect(&self, inspection: &Inspection) {
        let (table, name) = (&self.from.table.name, &self.from.column);
        for owner in inspection.column(&self.from.table, name) {
            if let Some(column) = owner.column(name).filter(|column| !column.type_name.ends_with("[]")) {
                let message =
                    format!("{} has the type {}, and from must be an array of ids", self.from, column.type_name);
                inspection.fault(&[table, name], message);
            }
            if self.deletes_removed && owner.primary_key.is_empty() {
                inspection.fault(&[table, name], format!("on_remove needs a primary key on {table}"));
            }
        }
        for column in [&self.to.column].into_iter().chain(&self.touch) {
            inspection.column(&self.to.table, column);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::implied_table;

    #[test]
    fn a_list_names_its_table() {
        let implied =
            ["tag_ids", "category_ids", "key_ids", "box_ids", "status_ids", "tags", "_ids"].map(implied_table);
        assert_eq!(implied.map(Option::unwrap_or_default), ["tags", "categories", "keys", "boxes", "statuses", "", ""]);
    }
}
