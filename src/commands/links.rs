//! The tables that columns without a foreign key seem to point to, by their names.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use arelay_arel::{Column, Relation, Schema};
use arelay_builtin::{spelled, spelled_table};

/// What ends the name of a column that holds another row's key.
const KEY_WORDS: [&str; 9] = ["id", "ids", "uuid", "guid", "ref", "fk", "key", "pk", "slug"];

/// A column whose name ends so holds no key, whatever its type.
#[rustfmt::skip]
const PLAIN_WORDS: [&str; 60] = [
    "name", "title", "label", "code", "description", "body", "text", "note", "value", "data", "message", "email", "url",
    "path", "password", "hash", "digest", "token", "secret", "status", "state", "type", "kind", "app", "model", "symbol",
    "color", "language", "locale", "timezone", "version", "checksum", "price", "amount", "cent", "count", "total", "size",
    "length", "width", "height", "weight", "position", "order", "rank", "priority", "level", "depth", "limit", "quota",
    "rate", "year", "day", "second", "attempt", "flag", "batch", "population", "digit", "seat",
];

/// A column that seems to point to a table.
#[derive(Clone)]
pub struct GuessedLink {
    pub column: Column,
    pub parent: Arc<Relation>,
    /// Its name is the table's and no more, and its type is that of the table's primary key.
    pub is_exact: bool,
}

pub struct LinkGuesser {
    /// Under each ending of a table's name in the singular: `blog_posts` is under `blogpost` and `post`.
    by_name: HashMap<String, Vec<Arc<Relation>>>,
}

/// In lower case: `blog_postId` has three.
pub fn words(name: &str) -> Vec<String> {
    let (mut spaced, mut is_after_small) = (String::new(), false);
    for letter in name.chars() {
        if letter.is_uppercase() && is_after_small {
            spaced.push(' ');
        }
        is_after_small = letter.is_lowercase() || letter.is_numeric();
        spaced.extend(letter.to_lowercase());
    }
    spaced.split(|letter: char| !letter.is_alphanumeric()).filter(|word| !word.is_empty()).map(str::to_owned).collect()
}

pub fn singular(word: &str) -> String {
    let endings = [
        ("people", "person"),
        ("ies", "y"),
        ("sses", "ss"),
        ("tuses", "tus"),
        ("xes", "x"),
        ("ches", "ch"),
        ("shes", "sh"),
    ];
    let irregular = endings.iter().find_map(|(many, one)| Some(format!("{}{one}", word.strip_suffix(many)?)));
    let is_singular = word.ends_with("ss") || word.ends_with("us");
    irregular.unwrap_or_else(|| if is_singular { word } else { word.strip_suffix('s').unwrap_or(word) }.to_owned())
}

/// The words of a column's name before one such as `id`, and whether it has that.
pub fn stem(column: &str) -> (Vec<String>, bool) {
    let mut words = words(column);
    match words.last().cloned().unwrap_or_default() {
        last if KEY_WORDS.contains(&last.as_str()) => drop(words.pop()),
        // As in `postid`.
        last if last.len() > 4
            && last.ends_with("id")
            && !["valid", "paid", "grid"].iter().any(|word| last.ends_with(word)) =>
        {
            words.pop();
            words.push(last[..last.len() - 2].to_owned());
        }
        _ => return (words, false),
    }
    (words, true)
}

/// The longest first.
fn endings(words: &[String]) -> impl Iterator<Item = String> {
    (0..words.len()).map(|start| singular(&words[start..].concat()))
}

/// Integers of all sizes are one family, and so are texts.
fn family(column: &Column) -> &str {
    match column.type_name.as_str() {
        "smallint" | "integer" | "bigint" => "integer",
        "text" | "character varying" | "bpchar" | "character" => "text",
        other => other,
    }
}

pub fn single_key(table: &Relation) -> Option<&Column> {
    let [only] = &table.primary_key[..] else { return None };
    table.column(only)
}

/// The families of the types that these tables' rows are known by.
pub fn key_types<'a>(tables: impl IntoIterator<Item = &'a Arc<Relation>>) -> HashSet<&'a str> {
    tables.into_iter().filter_map(|table| table.column(table.primary_key.last()?)).map(family).collect()
}

/// A column without a foreign key that could hold a key of one of these types, whatever its name.
pub fn possible_link<'a>(table: &'a Relation, key_types: &HashSet<&str>, schema: &dyn Schema) -> Option<&'a Column> {
    table.columns.iter().find(|column| may_hold_key(column, table, key_types, schema))
}

fn may_hold_key(column: &Column, table: &Relation, key_types: &HashSet<&str>, schema: &dyn Schema) -> bool {
    let (words, has_key_word) = stem(&column.name);
    let is_made_here = schema.details(table).column(&column.name).is_some_and(|own| own.default_text().is_some());
    let is_own_id = table.primary_key == [column.name.as_str()] && (words.is_empty() || is_made_here);
    let is_plain = !has_key_word && words.last().is_some_and(|word| PLAIN_WORDS.contains(&singular(word).as_str()));
    let has_key = table.foreign_keys.iter().any(|key| key.columns.contains(&column.name));
    let is_named_like_key = column.name.to_lowercase().ends_with("id") && has_key_word;
    !has_key
        && !is_own_id
        && !is_plain
        && (is_named_like_key || key_types.contains(family(column).trim_end_matches("[]")))
}

impl GuessedLink {
    /// As `through` takes it. None if the two cannot be compared.
    pub fn as_option(&self, table: &Relation) -> Option<String> {
        let key = single_key(&self.parent).filter(|key| family(key) == family(&self.column))?;
        let (own, other) = (spelled(&self.column.name), spelled(&key.name));
        Some(format!("{}.{own} -> {}.{other}", spelled_table(table), spelled_table(&self.parent)))
    }
}

impl LinkGuesser {
    pub fn new(relations: &[Arc<Relation>]) -> Self {
        let mut by_name: HashMap<_, Vec<_>> = HashMap::new();
        for table in relations.iter().filter(|relation| !relation.is_view()) {
            for ending in endings(&words(&table.name)) {
                by_name.entry(ending).or_default().push(table.clone());
            }
        }
        Self { by_name }
    }

    /// For each column, the likeliest come first.
    pub fn links_of(&self, table: &Relation) -> Vec<GuessedLink> {
        let has_key = |column: &&Column| table.foreign_keys.iter().any(|key| key.columns.contains(&column.name));
        table.columns.iter().filter(|column| !has_key(column)).flat_map(|column| self.links_by(column, table)).collect()
    }

    fn links_by(&self, column: &Column, table: &Relation) -> Vec<GuessedLink> {
        let (words, has_key_word) = stem(&column.name);
        let mut links = Vec::new();
        for (skipped, ending) in endings(&words).enumerate() {
            let mut parents: Vec<_> =
                self.by_name.get(&ending).into_iter().flatten().filter(|parent| parent.oid != table.oid).collect();
            parents.sort_by_key(|parent| (parent.schema != table.schema, parent.name.len()));
            for (place, parent) in parents.into_iter().enumerate() {
                let fits = single_key(parent).is_some_and(|key| family(key) == family(column));
                let is_named = skipped == 0 && (has_key_word || fits);
                if is_named || (has_key_word && fits) {
                    links.push(GuessedLink {
                        column: column.clone(),
                        parent: parent.clone(),
                        is_exact: skipped == 0 && place == 0 && fits,
                    });
                }
            }
        }
        links
    }
}
