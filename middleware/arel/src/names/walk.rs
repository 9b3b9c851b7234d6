//! The walk over statements and expressions that fills in [`Names`].

use std::rc::Rc;

use pg_query::protobuf as pg;

use super::scope::{self, Col, Item, Labels, Level};
use super::{ColumnUse, Names, Placement, Refers, Role, StarUse, TableUse, label};
use crate::builder::select::is_star;
use crate::tree::{
    self, Child, Tree,
    path::{Step, Trail},
    words,
};
use crate::{Literal, Schema, Statement, literal};

pub(super) type Hidden<'a> = &'a dyn Fn(&TableUse) -> Vec<String>;

pub(super) struct Walker<'a> {
    pub schema: &'a dyn Schema,
    /// None when only tables are wanted.
    pub hidden: Option<Hidden<'a>>,
    pub names: Names,
    pub path: Trail,
    /// How many steps lead to the query that is being read.
    pub owner: usize,
    pub levels: Vec<Level>,
    /// The CTEs in scope, innermost last.
    pub ctes: Vec<(String, Labels)>,
    pub in_definition: bool,
    /// In a rule, `old` and `new` are the rule's own, and not those of a RETURNING.
    in_rule: bool,
    needs_columns: bool,
    /// How many columns all items and stars have had.
    columns_seen: usize,
}

/// The server's limit on a select list.
const WIDEST_LIST: usize = 1664;

/// Each takes memory, and a few bytes of SQL can name thousands.
const MOST_COLUMNS: usize = 300_000;

/// The names, and whether an edit of this statement needs its columns too.
pub(super) fn run(statement: &Statement, schema: &dyn Schema, hidden: Option<Hidden>) -> (Names, bool) {
    let mut walker = Walker {
        schema,
        hidden,
        names: Names::default(),
        path: Trail::default(),
        owner: 0,
        levels: Vec::new(),
        ctes: Vec::new(),
        in_definition: false,
        in_rule: tree::get::<pg::RuleStmt>(statement.node()).is_some(),
        needs_columns: false,
        columns_seen: 0,
    };
    let labels = statement.node().tree().map(|root| walker.node(root)).unwrap_or_default();
    walker.names.output = if hidden.is_some() { labels.into_iter().collect() } else { None };
    walker.names.note_taken(statement);
    walker.names.index();
    (walker.names, walker.needs_columns)
}

/// The statements that run the queries inside them at once.
fn runs_now(tree: &dyn Tree) -> bool {
    match tree.kind() {
        "CreateTableAsStmt" => {
            tree.get::<pg::CreateTableAsStmt>().is_some_and(|create| create.objtype() == pg::ObjectType::ObjectTable)
        }
        "ExplainStmt" | "PrepareStmt" | "DeclareCursorStmt" | "CopyStmt" | "CallStmt" | "ExecuteStmt"
        | "TruncateStmt" => true,
        _ => false,
    }
}

fn role_in(parent: &dyn Tree, field: &str) -> Role {
    match (parent.kind(), field) {
        ("CopyStmt", _) if parent.get::<pg::CopyStmt>().is_some_and(|copy| copy.is_from) => Role::CopyFrom,
        ("CopyStmt", _) => Role::CopyTo,
        ("TruncateStmt", _) => Role::Truncate,
        ("IntoClause" | "ViewStmt" | "CreateSeqStmt" | "CompositeTypeStmt", _) | ("CreateStmt", "relation") => {
            Role::Create
        }
        _ => Role::Other,
    }
}

impl Walker<'_> {
    pub fn at<T>(&mut self, step: Step, visit: impl FnOnce(&mut Self) -> T) -> T {
        self.path.push(step);
        let result = visit(self);
        self.path.pop();
        result
    }

    pub fn each<T: Tree>(&mut self, field: &'static str, list: &[pg::Node], mut visit: impl FnMut(&mut Self, &T)) {
        for (index, node) in list.iter().enumerate() {
            if let Some(node) = tree::get(node) {
                self.at(Step::item(field, index), |walker| visit(walker, node));
            }
        }
    }

    pub fn child(&mut self, field: &'static str, node: Option<&impl Child>) -> Labels {
        node.and_then(Child::tree)
            .map(|tree| self.at(Step::field(field), |walker| walker.node(tree)))
            .unwrap_or_default()
    }

    /// Visits the children of `tree`, except for those in the fields that are `done`.
    pub fn rest(&mut self, tree: &dyn Tree, done: &[&str]) {
        tree.children(&mut |step, child| {
            if !done.contains(&&*step.field) {
                let role = child.get::<pg::RangeVar>().map(|table| (table, role_in(tree, &step.field)));
                self.at(step, |walker| match role {
                    Some((table, role)) => drop(walker.table(table, role, Placement::Where)),
                    None => drop(walker.node(child)),
                });
            }
        });
    }

    /// Visits any node. A query gives the names of its columns.
    pub fn node(&mut self, tree: &dyn Tree) -> Labels {
        match tree.kind() {
            "AConst" | "String" | "ParamRef" | "TypeName" => {}
            "ColumnRef" if let Some(column) = tree.get() => self.column(column),
            "SelectStmt" | "InsertStmt" | "UpdateStmt" | "DeleteStmt" | "MergeStmt" => return self.query(tree),
            "RowExpr" if let Some(row) = tree.get::<pg::RowExpr>() => drop(self.values("args", &row.args)),
            "LockingClause" => {}
            // Reading the catalog takes a snapshot, which a transaction that starts with LOCK must not have yet.
            "LockStmt" => {
                let schema = std::mem::replace(&mut self.schema, &crate::UnknownSchema);
                self.rest(tree, &[]);
                self.schema = schema;
            }
            kind if kind.ends_with("Stmt") => {
                let outer = (self.owner, self.in_definition);
                (self.owner, self.in_definition) = (self.path.len(), self.in_definition || !runs_now(tree));
                self.rest(tree, &[]);
                (self.owner, self.in_definition) = outer;
            }
            _ => self.rest(tree, &[]),
        }
        Labels::new()
    }

    fn query(&mut self, tree: &dyn Tree) -> Labels {
        let (owner, ctes) = (std::mem::replace(&mut self.owner, self.path.len()), self.ctes.len());
        if let Some(with) = tree.field("with_clause").and_then(|field| field.child(0)).and_then(<dyn Tree>::get) {
            self.at(Step::field("with_clause"), |walker| walker.with(with));
        }
        self.levels.push(Level::default());
        let labels = match tree.get() {
            Some(select) => self.select(select),
            None => self.write(tree),
        };
        self.levels.pop();
        self.ctes.truncate(ctes);
        self.owner = owner;
        labels
    }

    fn with(&mut self, with: &pg::WithClause) {
        let first = self.ctes.len();
        if with.recursive {
            // Each sees them all, itself and later ones too.
            let declare =
                |cte: &pg::CommonTableExpr| (cte.ctename.clone(), scope::renamed(vec![None], &cte.aliascolnames));
            self.ctes.extend(tree::all(&with.ctes).map(declare));
        }
        let mut index = first;
        self.each("ctes", &with.ctes, |walker, cte: &pg::CommonTableExpr| {
            let mut labels = scope::renamed(walker.child("ctequery", cte.ctequery.as_ref()), &cte.aliascolnames);
            labels.extend(cte.search_clause.iter().map(|search| Some(search.search_seq_column.clone())));
            if let Some(cycle) = &cte.cycle_clause {
                labels.extend([Some(cycle.cycle_mark_column.clone()), Some(cycle.cycle_path_column.clone())]);
            }
            match walker.ctes.get_mut(index) {
                Some(declared) => declared.1 = labels,
                None => walker.ctes.push((cte.ctename.clone(), labels)),
            }
            index += 1;
        });
    }

    fn select(&mut self, select: &pg::SelectStmt) -> Labels {
        self.from_list("from_clause", &select.from_clause);
        let mut labels = self.projections("target_list", &select.target_list);
        if select.larg.is_some() {
            labels = self.child("larg", select.larg.as_ref());
            self.child("rarg", select.rarg.as_ref());
        }
        self.each("values_lists", &select.values_lists, |walker, row: &pg::List| {
            let columns = walker.values("items", &row.items).into_iter().enumerate();
            if labels.is_empty() {
                labels = columns.map(|(index, known)| known.map(|_| format!("column{}", index + 1))).collect();
            }
        });
        let is_output =
            |key: &pg::Node| bare_name(key).is_some_and(|name| labels.iter().flatten().any(|label| label == name));
        self.each("sort_clause", &select.sort_clause, |walker, key: &pg::SortBy| {
            walker.child("node", key.node.as_ref().filter(|key| !is_output(key)));
        });
        for (field, keys) in [("distinct_clause", &select.distinct_clause), ("group_clause", &select.group_clause)] {
            for (index, key) in keys.iter().enumerate() {
                // GROUP BY prefers a column of the input, and the others one of the output.
                let input = field == "group_clause" && bare_name(key).is_some_and(|name| self.level().has_column(name));
                if let Some(tree) = key.tree()
                    && (input || !is_output(key))
                {
                    self.at(Step::item(field, index), |walker| walker.node(tree));
                }
            }
        }
        if self.hidden.is_some() {
            self.note_grouped(select);
        }
        const DONE: [&str; 9] = [
            "with_clause",
            "from_clause",
            "target_list",
            "larg",
            "rarg",
            "values_lists",
            "sort_clause",
            "distinct_clause",
            "group_clause",
        ];
        self.rest(select, &DONE);
        labels
    }

    fn note_grouped(&mut self, select: &pg::SelectStmt) {
        let keys: Vec<_> = select.group_clause.iter().flat_map(|key| self.always_grouped(select, key)).collect();
        for (id, name) in keys {
            if let Some(table) = self.names.tables.get_mut(id).filter(|table| table.owner.len() == self.owner) {
                table.grouped.push(name);
            }
        }
    }

    /// The columns of tables that an item of GROUP BY puts into each of its grouping sets.
    fn always_grouped(&self, select: &pg::SelectStmt, key: &pg::Node) -> Vec<(usize, String)> {
        // Here `(a, b)` is a list of keys, and not a row.
        if let Some(row) = tree::get::<pg::RowExpr>(key)
            && row.row_format() == pg::CoercionForm::CoerceImplicitCast
        {
            return row.args.iter().flat_map(|key| self.always_grouped(select, key)).collect();
        }
        if let Some(sets) = tree::get::<pg::GroupingSet>(key) {
            if sets.kind() != pg::GroupingSetKind::GroupingSetSets {
                return Vec::new();
            }
            let each = sets.content.iter().map(|set| self.always_grouped(select, set));
            let common = each.reduce(|all, next| all.into_iter().filter(|key| next.contains(key)).collect());
            return common.unwrap_or_default();
        }
        let mut targets = tree::all::<pg::ResTarget>(&select.target_list);
        let is_input = |name: &str| self.levels.last().is_some_and(|level| level.has_column(name));
        let output = match (tree::get(key).map(literal::read), bare_name(key)) {
            (Some(Literal::Integer(position)), _) => {
                usize::try_from(position - 1).ok().and_then(|index| targets.nth(index))
            }
            (_, Some(name)) if !is_input(name) => targets.find(|target| target.name == name),
            _ => None,
        };
        let key = output.and_then(|target| target.val.as_deref()).unwrap_or(key);
        let Some(column) = tree::get::<pg::ColumnRef>(key) else { return Vec::new() };
        match scope::find_column(&self.levels, &words(&column.fields).collect::<Vec<_>>()).refers {
            Refers::Column(id, name) => vec![(id, name)],
            _ => Vec::new(),
        }
    }

    /// A clause for rows that one side lacks cannot name that side. The target is the level's last item.
    fn merge_clause(&mut self, clause: &pg::MergeWhenClause) {
        let all = self.level().items.clone();
        let target = all.len().saturating_sub(1);
        match clause.match_kind() {
            pg::MergeMatchKind::MergeWhenNotMatchedBySource => drop(self.level().items.drain(..target)),
            pg::MergeMatchKind::MergeWhenNotMatchedByTarget => self.level().items.truncate(target),
            _ => {}
        }
        self.rest(clause, &["values"]);
        self.values("values", &clause.values);
        self.level().items = all;
    }

    fn write(&mut self, write: &dyn Tree) -> Labels {
        let part = |name: &str| write.field(name).and_then(|field| field.child(0));
        let role = match write.kind() {
            "InsertStmt" => Role::Insert,
            "UpdateStmt" => Role::Update,
            "DeleteStmt" => Role::Delete,
            _ => Role::Merge,
        };
        let Some(target) = part("relation").and_then(<dyn Tree>::get) else { return Labels::new() };
        let target = self.at(Step::field("relation"), |walker| walker.table(target, role, Placement::Where));
        if let Some(insert) = write.get::<pg::InsertStmt>() {
            let source = insert.select_stmt.as_deref().and_then(tree::get::<pg::SelectStmt>);
            self.needs_columns |= source.is_some_and(|source| !crate::edit::is_plain_values(source));
            let labels = self.child("select_stmt", insert.select_stmt.as_ref());
            if let Some(table) = target.table.and_then(|id| self.names.tables.get_mut(id)) {
                table.source_width = labels.iter().all(Option::is_some).then_some(labels.len());
            }
        }
        if let Some(merge) = write.get::<pg::MergeStmt>() {
            self.source("source_relation", merge.source_relation.as_deref(), Placement::Beside);
        }
        self.level().items.push(target.clone());
        if let Some(update) = write.get::<pg::UpdateStmt>() {
            self.from_list("from_clause", &update.from_clause);
        }
        if let Some(delete) = write.get::<pg::DeleteStmt>() {
            self.from_list("using_clause", &delete.using_clause);
        }
        if let Some(conflict) = part("on_conflict_clause").and_then(<dyn Tree>::get::<pg::OnConflictClause>) {
            // The index's expressions cannot name the excluded row.
            let index = conflict.infer.as_deref();
            self.at(Step::field("on_conflict_clause"), |walker| walker.child("infer", index));
            let labels = target.columns.iter().map(|column| column.name.clone()).collect();
            self.level().items.push(Item::derived(Some("excluded"), labels, &[]));
            self.at(Step::field("on_conflict_clause"), |walker| walker.rest(conflict, &["infer"]));
            self.level().items.pop();
        }
        if let Some(merge) = write.get::<pg::MergeStmt>() {
            self.each("merge_when_clauses", &merge.merge_when_clauses, Self::merge_clause);
        }
        const DONE: [&str; 9] = [
            "with_clause",
            "merge_when_clauses",
            "relation",
            "select_stmt",
            "source_relation",
            "from_clause",
            "using_clause",
            "on_conflict_clause",
            "returning_clause",
        ];
        self.rest(write, &DONE);
        let Some(returning) = part("returning_clause").and_then(<dyn Tree>::get::<pg::ReturningClause>) else {
            return Labels::new();
        };
        for (kind, usual) in
            [(pg::ReturningOptionKind::ReturningOptionOld, "old"), (pg::ReturningOptionKind::ReturningOptionNew, "new")]
        {
            let option = tree::all::<pg::ReturningOption>(&returning.options).find(|option| option.option() == kind);
            if option.is_some() || !self.in_rule {
                self.level().items.push(target.known_as(option.map_or(usual, |option| &option.value)));
            }
        }
        self.at(Step::field("returning_clause"), |walker| walker.projections("exprs", &returning.exprs))
    }

    /// Counts columns that are about to be held. False once there are too many, and then they must pass for unknown.
    pub fn admit_columns(&mut self, count: usize) -> bool {
        self.columns_seen += count;
        if self.columns_seen > MOST_COLUMNS {
            self.give_up();
        }
        !self.names.is_too_wide
    }

    fn give_up(&mut self) {
        self.names.is_too_wide = true;
        self.schema.note_too_wide();
    }

    /// Adds the columns that a star stands for to a list.
    fn add_star(&mut self, labels: &mut Labels, several: Labels) {
        labels.extend(several);
        if labels.len() > WIDEST_LIST {
            self.give_up();
            *labels = vec![None];
        }
    }

    pub fn level(&mut self) -> &mut Level {
        if self.levels.is_empty() {
            self.levels.push(Level::default());
        }
        let last = self.levels.len() - 1;
        &mut self.levels[last]
    }

    fn projections(&mut self, field: &'static str, list: &[pg::Node]) -> Labels {
        let mut labels = Labels::new();
        self.each(field, list, |walker, target: &pg::ResTarget| {
            let Some(value) = target.val.as_deref() else { return };
            if target.location == super::FROM_STAR {
                let name = if target.name.is_empty() { label(value) } else { target.name.clone() };
                walker.names.spelled_out.push((walker.path.here(), name));
            }
            match walker.at(Step::field("val"), |walker| walker.list_item(value)) {
                Some(several) => walker.add_star(&mut labels, several),
                None if walker.hidden.is_none() => {}
                None => labels.push(Some(if target.name.is_empty() { label(value) } else { target.name.clone() })),
            }
        });
        labels
    }

    fn values(&mut self, field: &'static str, list: &[pg::Node]) -> Labels {
        let mut labels = Labels::new();
        for (index, value) in list.iter().enumerate() {
            match self.at(Step::item(field, index), |walker| walker.list_item(value)) {
                Some(several) => self.add_star(&mut labels, several),
                None => labels.push(Some(String::new())),
            }
        }
        labels
    }

    /// Visits an expression in a place where a star stands for several columns, and gives those.
    fn list_item(&mut self, value: &pg::Node) -> Option<Labels> {
        let star = is_star(value);
        let expanded = if star && self.hidden.is_some() { tree::get::<pg::ColumnRef>(value) } else { None };
        let Some(column) = expanded else {
            self.node(value.tree()?);
            return star.then(|| self.fields_of(value).unwrap_or_else(|| vec![None]));
        };
        let qualifier: Vec<_> = words(&column.fields).collect();
        let visible = self.levels.last().map_or(&[][..], Level::visible);
        let everything = || visible.iter().filter(|item| item.bare).flat_map(|item| &item.columns);
        let columns: Vec<Rc<Col>> = match scope::find_item(&self.levels, &qualifier) {
            _ if self.names.is_too_wide => return Some(vec![None]),
            Some(item) => item.columns.clone(),
            None if qualifier.is_empty() => everything().cloned().collect(),
            None => return Some(vec![None]),
        };
        let merged = columns.iter().filter(|column| column.merged.is_some()).filter_map(|column| column.name.clone());
        let ambiguous = merged.filter(|name| {
            everything().filter(|other| other.name.as_ref().is_none_or(|other| other == name)).count() > 1
        });
        let (ambiguous, labels) = (ambiguous.collect(), columns.iter().map(|column| column.name.clone()).collect());
        self.admit_columns(columns.len());
        self.names.stars.push(StarUse { path: self.path.here(), columns, ambiguous, parts: column.fields.len() });
        Some(labels)
    }

    /// The columns of `(value).*`, where a cast shows the value's type.
    fn fields_of(&self, star: &pg::Node) -> Option<Labels> {
        let access = tree::get::<pg::AIndirection>(star)?;
        if self.hidden.is_none() || access.indirection.len() > 1 {
            return None;
        }
        super::row_type::columns_of(access.arg.as_deref()?, self.schema)
    }

    fn column(&mut self, column: &pg::ColumnRef) {
        if self.hidden.is_none() {
            return;
        }
        let parts: Vec<_> = words(&column.fields).collect();
        let (found, name) = match parts.len() < column.fields.len() {
            true => (scope::find_item(&self.levels, &parts).map(Item::row), "*"),
            false => (Some(scope::find_column(&self.levels, &parts)), parts.last().copied().unwrap_or_default()),
        };
        let Some(scope::Found { refers, qualifier, certain, is_column, is_ambiguous, level }) = found else { return };
        self.names.columns.push(ColumnUse {
            path: self.path.here(),
            name: name.to_owned(),
            refers,
            certain,
            qualifier,
            parts: column.fields.len(),
            is_real: column.location == super::REAL,
            is_column,
            is_ambiguous,
            level,
        });
    }
}

fn bare_name(node: &pg::Node) -> Option<&str> {
    words(&tree::get::<pg::ColumnRef>(node).filter(|column| column.fields.len() == 1)?.fields).next()
}
