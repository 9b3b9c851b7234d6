//! Gives unqualified names a schema, so that they do not depend on the session's `search_path`. With `context`
//! it also sets that for each transaction, for the names that it cannot see: in types, triggers and strings.
//!
//! ```toml
//! [middleware.prefix_schema]
//! context = "schema"          # the tenant's own, first
//! schemas = ["shared"]
//! ```

use arelay_arel::functions::{call, case_when, coalesce};
use arelay_arel::{
    Edits, Expr, Kind, Literal, Names, Node, Role, Schema, Statement, TableName, TokenKind, UnknownSchema, Utility,
    lists, quote_identifier,
};
use arelay_chain::extension::Extension;
use arelay_chain::{Context, Inspection, Middleware, Options, PathRule, Refusal, Source, Traits};

use crate::policy::column_name::single_name;

/// What DDL can be about that lies in no schema.
#[rustfmt::skip]
const GLOBAL: &[&str] = &[
    "access", "database", "default", "extension", "group", "language", "owned", "publication", "role", "schema",
    "server", "subscription", "system", "tablespace", "temp", "temporary", "user",
];

pub struct PrefixSchema {
    schemas: Vec<String>,
    key: Option<String>,
}

/// The schemas for one statement, in order.
struct Choice<'a> {
    schemas: Vec<String>,
    /// The context key that should give the first of them, and whether it does.
    key: Option<(&'a str, bool)>,
    catalog: &'a dyn Schema,
}

impl Choice<'_> {
    fn first_with(&self, has: impl Fn(&str) -> bool) -> Result<Option<&str>, Refusal> {
        match self.key {
            Some((key, false)) => Err(Refusal::denied(format!("the context has no \"{key}\""))
                .hint(format!("Run SET arelay.{key} = '...' first."))),
            _ => Ok(self.schemas.iter().map(String::as_str).find(|schema| has(schema))),
        }
    }

    fn for_relation(&self, name: &str, is_new: bool) -> Result<Option<&str>, Refusal> {
        let catalog = self.catalog;
        if !is_new
            && (catalog.has("pg_temp", name)
                || catalog.has("pg_catalog", name)
                || (catalog.is_unknown() && name.starts_with("pg_")))
        {
            return Ok(None);
        }
        let found = self.first_with(|schema| is_new || catalog.is_unknown() || catalog.has(schema, name))?;
        // A table that the tenant lacks must not be found somewhere else on the search path.
        Ok(found.or(self.key.and(self.schemas.first().map(String::as_str))))
    }

    fn for_function(&self, name: &str) -> Result<Option<&str>, Refusal> {
        let has = |schema: &str| !self.catalog.functions(Some(schema), name).is_empty();
        // Among overloads in several schemas, only the server can choose.
        let is_left_to_path = || {
            self.key.is_some_and(|(_, is_set)| is_set) && self.schemas.iter().filter(|schema| has(schema)).count() > 1
        };
        if self.catalog.is_unknown() || has("pg_catalog") || is_left_to_path() {
            Ok(None)
        } else {
            self.first_with(has)
        }
    }
}

impl PrefixSchema {
    pub fn new(options: &Options) -> Self {
        options.require(if options.has("context") { &[] } else { &["schemas"] });
        Self {
            schemas: options.parse_list("schemas", single_name).unwrap_or_default(),
            key: options.text("context").map(|key| key.to_ascii_lowercase()),
        }
    }
}

/// The first argument of each is a relation's name.
#[rustfmt::skip]
const TAKE_NAMES: [&str; 12] = [
    "nextval", "currval", "setval", "to_regclass", "pg_get_serial_sequence", "pg_sequence_last_value", "pg_relation_size",
    "pg_total_relation_size", "pg_table_size", "pg_indexes_size", "pg_partition_tree", "pg_partition_root",
];

/// A name that only the server sees gets the first of the schemas that has it.
fn qualified_later(name: Expr, schemas: &[String]) -> Expr {
    let name = name.cast("pg_catalog.text");
    let in_schema = |schema: &String| {
        let full = call("pg_catalog.concat", [Expr::from(format!("{}.", quote_identifier(schema))), name.clone()]);
        case_when(call("pg_catalog.to_regclass", [full.clone()]).is_not_null(), full).end()
    };
    let is_bare = call("pg_catalog.strpos", [name.clone(), ".".into()]).eq(0);
    coalesce([case_when(is_bare, coalesce(schemas.iter().map(in_schema))).end(), name])
}

/// `'name'::regclass`, and the name that a function such as `nextval` takes.
fn names_relation(constant: &Node) -> bool {
    constant.parent().is_some_and(|parent| {
        let first = parent.arguments().first().is_some_and(|first| first.path() == constant.path());
        parent.cast_type() == Some("regclass")
            || (first && parent.name().is_some_and(|name| TAKE_NAMES.contains(&name)))
    })
}

/// Whether it is DDL on something in a schema, and names no schema.
fn defines_by_path(source: Source) -> bool {
    let mut words =
        source.tokens_outside_lists().skip(1).take(2).map(|token| token.text(source.sql).to_ascii_lowercase());
    let object = if source.starts_with(&["comment"]) { words.nth(1) } else { words.next() };
    source.starts_with(&["create", "alter", "drop", "comment"])
        && !object.is_some_and(|object| GLOBAL.contains(&object.as_str()))
        && source.tokens().all(|token| token.kind != TokenKind::Symbol(b'.'))
}

impl Middleware for PrefixSchema {
    fn traits(&self) -> Traits {
        Traits { brings_tables: true, ..Traits::default() }
    }

    fn concerns(&self, source: Source) -> bool {
        !source.is_session_control()
    }

    fn rewrite(&self, statement: &mut Statement, context: &mut Context) -> Result<(), Refusal> {
        let own = self.key.as_ref().and_then(|key| context.get(key));
        if own.as_ref().is_some_and(|own| own == "$user" || own.starts_with("pg_") || own.len() > 63) {
            return Err(Refusal::invalid("the context's schema has a name that would mean another schema"));
        }
        let key = self.key.as_deref().map(|key| (key, own.is_some()));
        let choice =
            Choice { schemas: own.into_iter().chain(self.schemas.clone()).collect(), key, catalog: context.schema() };
        if defines_by_path(context.source()) {
            choice.first_with(|_| true)?;
        }
        let names = Names::of_tables(statement, &UnknownSchema);
        if context.is_kept_from_catalog() {
            if names.tables.iter().any(|table| table.name.schema.is_none()) {
                choice.first_with(|_| true)?;
                context.resolve_by_path(choice.schemas, self.key.is_none());
            }
            return Ok(());
        }
        let mut edits = Edits::new(&names);
        let in_new_schema = statement.root().utility() == Some(Utility::CreateSchema);
        let temporary = |table: &arelay_arel::TableUse| {
            statement.child_at_path(&table.path).is_some_and(|name| name.is_temporary())
        };
        let created =
            |name: &TableName| names.tables.iter().find(|table| table.role == Role::Create && table.name == *name);
        for table in names.tables.iter().filter(|table| table.name.schema.is_none() && !in_new_schema) {
            // A new table's constraints may name the table itself.
            let is_model = statement.child_at_path(&table.path).is_some_and(|node| node.is_model_of_new_table());
            let new =
                if matches!(table.role, Role::Create | Role::Other) && !is_model { created(&table.name) } else { None };
            if let Some(schema) = choice.for_relation(&table.name.name, new.is_some())?
                && !new.is_some_and(temporary)
            {
                edits.rename(table, TableName { schema: Some(schema.to_owned()), name: table.name.name.clone() });
            }
        }
        // A call in one row of a folded list is in them all.
        for call in
            lists::ignoring(|| statement.query().kind(Kind::Function).filter(|call| call.schema().is_none()).all())
        {
            if let Some(schema) = choice.for_function(call.name().unwrap_or_default())? {
                edits.qualify(&call.path(), schema);
            }
        }
        let constants = statement.query().kind(Kind::Literal).filter(names_relation);
        let constants = if context.source().may_mention("regclass") { constants } else { constants.outside_lists() };
        for constant in constants.all() {
            if let Some(Literal::Text(text)) = constant.literal()
                && let Ok(TableName { schema: None, name }) = text.parse()
                && let Some(schema) = choice.for_relation(&name, false)?
            {
                let qualified = Expr::from(format!("{}.{}", quote_identifier(schema), quote_identifier(&name)));
                edits.replace(&constant.path(), |_| qualified);
            }
        }
        // With `context`, the search path does this.
        if self.key.is_none() && !self.schemas.is_empty() {
            let parameters = statement.query().outside_lists().kind(Kind::BindParam).filter(names_relation);
            for parameter in parameters.all() {
                edits.replace(&parameter.path(), |name| qualified_later(name, &self.schemas));
            }
        }
        for object in statement.root().dropped_relations() {
            if let [name] = object.children().as_slice()
                && let Some(schema) = choice.for_relation(name.name().unwrap_or_default(), false)?
            {
                edits.qualify(&object.path(), schema);
            }
        }
        Ok(edits.apply(statement)?)
    }

    fn inspect(&self, inspection: &Inspection) {
        self.schemas.iter().for_each(|schema| inspection.schema_named(schema));
    }

    fn extension(&self) -> Option<&dyn Extension> {
        Some(self)
    }
}

impl Extension for PrefixSchema {
    fn search_path(&self) -> Option<PathRule> {
        self.key.as_ref().map(|key| PathRule::new(key, &self.schemas))
    }
}
