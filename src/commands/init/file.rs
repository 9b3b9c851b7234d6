//! The text of the file that `init` writes.

use arelay_builtin::{quoted_option, spelled_table};

use super::Tables;
use super::marks::MarkGuess;
use super::outside::Sorted;
use crate::commands::printable;

/// The options of one `tenant` that say how rows belong to it.
pub struct Model {
    /// `root = ...` or `column = ...`.
    pub anchor: String,
    pub through: Vec<String>,
}

const ENDING: &str = "
# Migrations connect as a user of their own.
# [[rule]]
# user = \"migrator\"
# none = true

# /healthz, /readyz and /metrics, which the image's health check and a cluster's probes ask for.
[admin]
listen = \"0.0.0.0:9187\"
";

fn list(names: impl Iterator<Item = String>) -> String {
    let names: Vec<_> = names.map(|name| quoted_option(&name)).collect();
    let line = format!("[{}]", names.join(", "));
    let rows: Vec<_> = names.chunks(4).map(|row| format!("    {},\n", row.join(", "))).collect();
    if line.len() <= 90 { line } else { format!("[\n{}]", rows.concat()) }
}

fn table_list(tables: &Tables) -> String {
    list(tables.iter().map(|table| spelled_table(table)))
}

/// The second of a type gets a name of its own.
fn name_of(kind: &str, place: usize) -> String {
    if place == 0 { kind.to_owned() } else { format!("{kind}_{}", place + 1) }
}

fn heading(kind: &str, place: usize) -> String {
    let own_type = if place == 0 { String::new() } else { format!("type = \"{kind}\"\n") };
    format!("[middleware.{}]\n{own_type}", name_of(kind, place))
}

fn tenant(place: usize, Model { anchor, through }: &Model, sorted: &Sorted) -> String {
    let mut lines = vec![format!(
        "\n# Each client sees its own rows, after SET arelay.tenant_id = '...'.\n{}{anchor}",
        heading("tenant", place)
    )];
    if !through.is_empty() {
        lines.push(format!("through = {}", list(through.iter().cloned())));
    }
    lines.push(
        "unlisted = \"refuse\"  # a table that is neither scoped nor in skip gets 42501
references = \"check\"  # a foreign key cannot point to another tenant's row
keep_on_null = true  # an ORM that saves a row with a null tenant leaves it as it is
# lookup = [\"api_keys.digest\"]  # unique columns by which a row is read before the tenant is known
# across = \"all_tenants\"  # SET LOCAL arelay.all_tenants = 'billing' lets a job span tenants"
            .to_owned(),
    );
    if !sorted.global.is_empty() {
        lines.push(
            "\n# Confirm these. No key leads from them to a tenant, so all tenants can read and write them.".to_owned(),
        );
        lines.push(format!("skip = {}", table_list(&sorted.global)));
    }
    if place == 0 && !sorted.undecided.is_empty() {
        lines.push(
            "\n# Decide these, by adding each to through or to skip. `arelay audit` fails until then.".to_owned(),
        );
        lines.extend(
            sorted
                .undecided
                .iter()
                .map(|(table, reason)| printable(&format!("#   {}: {reason}", spelled_table(table)))),
        );
    }
    if place == 0 && !sorted.dependent.is_empty() {
        lines.push("# These point to those. They are scoped with them, or else belong in skip with them.".to_owned());
        lines.extend(table_list(&sorted.dependent).lines().map(|line| printable(&format!("#   {line}"))));
    }
    lines.join("\n") + "\n"
}

fn soft_delete(place: usize, MarkGuess { column, deleted, unfit, .. }: &MarkGuess) -> String {
    let mut options = format!("{}column = {}\n", heading("soft_delete", place), quoted_option(column));
    if let Some(deleted) = deleted {
        options += &format!("live = \"0\"\ndeleted = \"{deleted}\"\n");
    }
    if !unfit.is_empty() {
        options += &format!("skip = {}\n", table_list(unfit));
    }
    options += "foreign_keys = \"follow\"";
    let options: String = options.lines().map(|line| format!("# {line}\n")).collect();
    format!(
        "\n# To have DELETE mark rows, and marked rows hidden, add \"{}\" to the chain and take these lines in.
# Leave them out if the application sets the mark itself, and later reads or writes such rows.\n{options}",
        name_of("soft_delete", place)
    )
}

pub fn text(upstream: Option<&str>, models: &[Model], sorted: &Sorted, marks: &[MarkGuess]) -> String {
    let upstream = upstream.map(|url| format!("upstream = {}\n", quoted_option(url))).unwrap_or_default();
    let expands = (!models.is_empty()).then(|| "expand_views".to_owned());
    let chain = list(expands.into_iter().chain((0..models.len()).map(|place| name_of("tenant", place))));
    let tenants: String = models.iter().enumerate().map(|(place, model)| tenant(place, model, sorted)).collect();
    let marks: String = marks.iter().enumerate().map(|(place, mark)| soft_delete(place, mark)).collect();
    format!(
        "# Guessed from the schema by `arelay init`. `arelay audit` shows what it covers.\n{upstream}\
         strict = true  # a mistake in a policy refuses statements\nchain = {chain}\n{tenants}{marks}{ENDING}"
    )
}
