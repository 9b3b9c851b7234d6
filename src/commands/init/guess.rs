//! What a schema's names and keys suggest.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use arelay_arel::{Column, Relation, Schema, TableName, TypeCategory};

/// Without case and underscores. Any table with the first decides; among the others, the commonest wins.
#[rustfmt::skip]
const TENANT_NAMES: [&str; 11] = [
    "tenantid", "tenant", "tenantuuid", "organizationid", "organisationid", "orgid", "accountid", "companyid",
    "workspaceid", "teamid", "siteid",
];
#[rustfmt::skip]
const MARK_NAMES: [&str; 10] = [
    "deletedat", "deleted", "isdeleted", "deletedon", "deletedtime", "deletetime", "datedeleted", "discardedat",
    "softdeletedat", "softdeleted",
];

pub type Tables = Vec<Arc<Relation>>;

pub struct TenantGuess {
    pub column: String,
    pub tables: Tables,
    /// The tables that belong to those by keys, and the ones among them whose keys may all be null.
    pub children: Tables,
    pub loose_children: Tables,
    /// Those that scoped tables point to, and that point back only by keys that may be null, as `users` does with
    /// its last project. They stand above the tenants.
    pub parents: Tables,
}

pub struct MarkGuess {
    pub column: String,
    pub tables: Tables,
    /// `live` and `deleted`, where the column's type has no default for them.
    pub values: Option<(&'static str, &'static str)>,
    /// The tables in which the column cannot be a mark of this kind.
    pub unfit: Tables,
}

fn folded(name: &str) -> String {
    name.to_lowercase().replace('_', "")
}

/// The tables that have each spelling of these names, the commonest first.
fn spellings(tables: &Tables, names: &[&str]) -> Vec<(String, Tables)> {
    let mut found: BTreeMap<String, Tables> = BTreeMap::new();
    for table in tables {
        for column in table.columns.iter().filter(|column| names.contains(&folded(&column.name).as_str())) {
            found.entry(column.name.clone()).or_default().push(table.clone());
        }
    }
    let mut found: Vec<_> = found.into_iter().collect();
    found.sort_by_key(|(_, tables)| std::cmp::Reverse(tables.len()));
    found
}

/// One guess for each spelling of the likeliest name, and the other names that could have been it.
pub fn tenants(tables: &Tables) -> (Vec<TenantGuess>, Vec<String>) {
    let all = spellings(tables, &TENANT_NAMES);
    let likeliest = all.iter().find(|(column, _)| folded(column) == TENANT_NAMES[0]).or(all.first());
    let likeliest = likeliest.map(|(column, _)| folded(column));
    let (meant, others): (Vec<_>, Vec<_>) = all.into_iter().partition(|(column, _)| Some(folded(column)) == likeliest);
    let scoped: HashSet<_> = meant.iter().flat_map(|(_, own)| own).map(|table| table.table_name()).collect();
    let guess = |(column, own)| TenantGuess::new(column, own, tables, &scoped);
    (meant.into_iter().map(guess).collect(), others.into_iter().map(|(column, _)| column).collect())
}

/// Whether the table has a key to one of `others`, or with `is_required`, such a key that cannot be null.
fn points_to(table: &Relation, others: &HashSet<TableName>, is_required: bool) -> bool {
    let is_set = |name: &String| !is_required || table.column(name).is_some_and(|column| column.not_null);
    table
        .foreign_keys
        .iter()
        .any(|key| others.contains(&key.table) && !table.is(&key.table) && key.columns.iter().all(is_set))
}

impl TenantGuess {
    /// `scoped` has the tables with any spelling of the column.
    fn new(column: String, own: Tables, all: &Tables, scoped: &HashSet<TableName>) -> Self {
        let keys = || own.iter().flat_map(|table| &table.foreign_keys);
        let pointed_to: HashSet<_> = keys().map(|key| key.table.clone()).collect();
        // The table of tenants may point to its owner, and belongs to no tenant for that.
        let of_tenants: HashSet<_> =
            keys().filter(|key| key.columns == [column.as_str()]).map(|key| key.table.clone()).collect();
        let mut waiting = all.clone();
        waiting.retain(|table| !scoped.contains(&table.table_name()) && !of_tenants.contains(&table.table_name()));
        let mut reached: HashSet<_> = own.iter().map(|table| table.table_name()).collect();
        let mut children = Tables::new();
        loop {
            let belongs =
                |table: &mut Arc<Relation>| points_to(table, &reached, pointed_to.contains(&table.table_name()));
            let next: Tables = waiting.extract_if(.., belongs).collect();
            if next.is_empty() {
                break;
            }
            reached.extend(next.iter().map(|table| table.table_name()));
            children.extend(next);
        }
        let loose_children = children.iter().filter(|table| !points_to(table, &reached, true)).cloned().collect();
        waiting.retain(|table| points_to(table, &reached, false));
        Self { column, tables: own, children, loose_children, parents: waiting }
    }
}

/// Whether `soft_delete` works on the column with no `live` and no `deleted`.
fn is_usual_mark(column: &Column, category: TypeCategory) -> bool {
    !column.generated && (category == TypeCategory::Boolean || (category == TypeCategory::DateTime && !column.not_null))
}

pub fn marks(tables: &Tables, schema: &dyn Schema) -> Vec<MarkGuess> {
    let guess = |(column, own): (String, Tables)| {
        let fits = |test: fn(&Column, TypeCategory) -> bool| -> (Tables, Tables) {
            own.iter().cloned().partition(|table| {
                table.column(&column).is_some_and(|found| test(found, schema.details(table).category(&column)))
            })
        };
        let (usual, numbers) =
            (fits(is_usual_mark), fits(|column, category| column.not_null && category == TypeCategory::Numeric));
        let is_flag = folded(&column).ends_with("deleted") && folded(&column) != "datedeleted";
        let counted = ("0", if is_flag { "1" } else { "extract(epoch FROM now())::bigint" });
        let (values, (tables, unfit)) = if usual.0.is_empty() { (Some(counted), numbers) } else { (None, usual) };
        MarkGuess { column, tables, values, unfit }
    };
    // A table with two such columns is marked by the commoner one.
    let (mut guesses, mut marked) = (Vec::new(), HashSet::new());
    for mut found in spellings(tables, &MARK_NAMES).into_iter().map(guess) {
        let taken: Tables;
        (found.tables, taken) = found.tables.into_iter().partition(|table| marked.insert(table.oid));
        found.unfit.extend(taken);
        guesses.push(found);
    }
    guesses
}
