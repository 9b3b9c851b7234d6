//! `arelay init`: a first configuration, from the schema.

mod guess;

use std::io::{ErrorKind, Write};
use std::path::{Path, PathBuf};

use arelay_builtin::{quoted_option, spelled_table};
use arelay_chain::Registry;

use self::guess::{MarkGuess, Tables, TenantGuess};
use super::dry_run::{DryRun, Who};
use super::{Place, inventory, printable, say};
use crate::config::upstream::without_password;
use crate::config::{Config, Sources};

/// The file that is being written, and what is said about it.
#[derive(Default)]
struct Draft {
    sections: String,
    chain: Vec<String>,
    guesses: Vec<String>,
}

/// A few names, for a sentence.
fn some(tables: &Tables) -> String {
    let names: Vec<_> = tables.iter().take(6).map(|table| spelled_table(table)).collect();
    let rest = tables.len() - names.len();
    if rest == 0 { names.join(", ") } else { format!("{} and {rest} more", names.join(", ")) }
}

fn list(names: impl Iterator<Item = String>) -> String {
    let names: Vec<_> = names.map(|name| quoted_option(&name)).collect();
    let line = format!("[{}]", names.join(", "));
    let rows: Vec<_> = names.chunks(4).map(|row| format!("    {},\n", row.join(", "))).collect();
    if line.len() <= 90 { line } else { format!("[\n{}]", rows.concat()) }
}

fn table_list(tables: &Tables) -> String {
    list(tables.iter().map(|table| spelled_table(table)))
}

impl Draft {
    fn line(&mut self, text: impl AsRef<str>) {
        self.sections.extend([text.as_ref(), "\n"]);
    }

    /// The second of a type gets a name of its own.
    fn section(&mut self, kind: &str, column: &str, purpose: &str) {
        let earlier = self.chain.iter().filter(|name| name.starts_with(kind)).count();
        let name = if earlier == 0 { kind.to_owned() } else { format!("{kind}_{}", earlier + 1) };
        self.line(format!("\n# {purpose}\n[middleware.{name}]"));
        if earlier > 0 {
            self.line(format!("type = \"{kind}\""));
        }
        self.line(format!("column = {}", quoted_option(column)));
        self.chain.push(name);
    }

    fn soft_delete(&mut self, MarkGuess { column, tables, values, unfit }: &MarkGuess) {
        if !unfit.is_empty() {
            self.guesses.push(format!(
                "{column} is not taken for a mark in {}: see its type there, or their other mark.",
                some(unfit)
            ));
        }
        if tables.is_empty() {
            return;
        }
        self.guesses.push(format!("{column} marks deleted rows in {}.", some(tables)));
        self.section("soft_delete", column, "DELETE marks rows, and marked rows are hidden.");
        if let Some((live, deleted)) = values {
            self.guesses.push(format!("{column} is {live} in a live row, and a DELETE stores {deleted}."));
            self.line(format!("live = \"{live}\"\ndeleted = \"{deleted}\""));
        }
        if !unfit.is_empty() {
            self.line(format!("skip = {}", table_list(unfit)));
        }
        self.line("foreign_keys = \"follow\"  # keys act as they would on a real delete");
    }

    fn tenant(&mut self, TenantGuess { column, tables, children, loose_children, parents }: &TenantGuess) {
        self.guesses.push(format!("{column} names the tenant in {}.", some(tables)));
        self.section("tenant", column, "Each client sees its own rows, after SET arelay.tenant_id = '...'.");
        if !children.is_empty() {
            self.guesses.push(format!("Foreign keys name the tenant in {}.", some(children)));
            self.line(format!("through = {}  # scoped by their foreign keys", table_list(children)));
        }
        if !parents.is_empty() {
            self.guesses.push(format!("All tenants can read and write {}, which their rows point to.", some(parents)));
            self.line(format!("skip = {}  # open to all tenants", table_list(parents)));
        }
        self.line("references = \"check\"  # a foreign key cannot point to another tenant's row");
        self.line("keep_on_null = true  # an ORM that saves a row with a null tenant leaves it as it is");
        if !loose_children.is_empty() {
            self.guesses.push(format!("Rows of {} whose keys are all null will be nobody's.", some(loose_children)));
        }
        let nullable: Tables =
            tables.iter().filter(|table| table.column(column).is_some_and(|own| !own.not_null)).cloned().collect();
        if !nullable.is_empty() {
            self.guesses.push(format!(
                "Rows of {} with a null {column} will be hidden, unless you list the table in shared.",
                some(&nullable)
            ));
        }
    }

    fn text(&self, upstream: Option<&str>) -> String {
        let upstream = upstream.map(|url| format!("upstream = {}\n", quoted_option(url))).unwrap_or_default();
        let exempt = if self.chain.is_empty() {
            ""
        } else {
            "\n# Migrations, and jobs that span tenants, connect as a user of their own.\n# [[rule]]\n# user = \"migrator\"\n# none = true\n"
        };
        format!(
            "# Guessed from the schema by `arelay init`. `arelay audit` shows what it covers.\n{upstream}\
             strict = true  # a mistake in a policy refuses statements\nchain = {}\n{}{exempt}",
            list(self.chain.iter().cloned()),
            self.sections
        )
    }
}

async fn draft(dry_run: &mut DryRun) -> Result<Draft, String> {
    let mut tables = inventory::relations(dry_run).await?;
    tables.retain(|table| !table.is_view());
    let (mut draft, (tenants, other_names)) = (Draft::default(), guess::tenants(&tables));
    for mark in dry_run.with_schema(|schema| guess::marks(&tables, schema)).await? {
        draft.soft_delete(&mark);
    }
    if draft.chain.is_empty() {
        draft.guesses.push("No table has a column such as deleted_at, so there is no soft_delete.".to_owned());
    }
    for tenant in &tenants {
        draft.tenant(tenant);
    }
    if tenants.is_empty() {
        draft.guesses.push("No table has a column such as tenant_id, so there is no tenant.".to_owned());
    } else if !other_names.is_empty() {
        draft.guesses.push(format!("The tenant could also be {}.", other_names.join(" or ")));
    }
    if !draft.chain.is_empty() {
        draft.chain.insert(0, "expand_views".to_owned());
    }
    Ok(draft)
}

fn exists_already(file: &Path) -> String {
    format!("{} exists already, and is left as it is. Name another file with --config.", file.display())
}

fn create(file: &Path, text: &str) -> Result<(), String> {
    let written = std::fs::File::create_new(file).and_then(|mut new| new.write_all(text.as_bytes()));
    written.map_err(|error| match error.kind() {
        ErrorKind::AlreadyExists => exists_already(file),
        _ => format!("cannot write {}: {error}", file.display()),
    })
}

pub async fn run(place: Place, who: Who, registry: Registry) -> Result<(), String> {
    let file = place.config.unwrap_or_else(|| PathBuf::from("arelay.toml"));
    if file.symlink_metadata().is_ok() {
        return Err(exists_already(&file));
    }
    let sources = Sources { file: None, listen: None, upstream: place.upstream, registry };
    let mut dry_run = DryRun::new(Config::load(&sources, None)?, who);
    let mut draft = draft(&mut dry_run).await?;
    if dry_run.config.upstream.password.is_some() {
        draft.guesses.push("The password is not in the file. Give it to check and audit as PGPASSWORD.".to_owned());
    }
    create(&file, &draft.text(sources.upstream.as_deref().map(without_password).as_deref()))?;
    say(format!(
        "Wrote {}, from the database {}. Check these guesses:",
        file.display(),
        printable(&dry_run.database())
    ));
    for guess in &draft.guesses {
        say(format!("  {}", printable(guess)));
    }
    let database = dry_run.who.database.as_ref().map(|name| format!(" --database {name}")).unwrap_or_default();
    say(format!("Next: arelay audit --config {}{database}", file.display()));
    Ok(())
}
