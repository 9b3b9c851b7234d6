//! The part that a node plays.

use pg_query::protobuf as pg;

use super::Child;
use super::{Kind, Node, Path};
use crate::Conflict;
use crate::lists;
use crate::names::REAL;

impl<'a> Node<'a> {
    /// Its parent, that one's parent, and so on.
    pub fn ancestors(&self) -> impl Iterator<Item = Node<'a>> + use<'a> {
        std::iter::successors(self.parent(), Node::parent)
    }

    /// Whether [`crate::Expr::real`] has marked it.
    pub fn is_real(&self) -> bool {
        self.location() == REAL
    }

    /// Whether it is a whole WHERE, ON, HAVING, FILTER or WHEN: it chooses rows or branches, and gives no value.
    pub fn is_condition(&self) -> bool {
        let Some(parent) = self.parent() else { return false };
        match self.field().unwrap_or_default() {
            "where_clause" | "quals" | "join_condition" | "having_clause" | "agg_filter" | "condition" => true,
            "expr" => parent.tree().get::<pg::CaseWhen>().is_some(),
            "arg" => parent.tree().get::<pg::CaseExpr>().is_some(),
            _ => false,
        }
    }

    /// Whether its value can reach the expression or the result around it, and does not only choose or sort.
    pub fn gives_value_to(&self, outer: &Node) -> bool {
        let between =
            [self.clone()].into_iter().chain(self.ancestors()).take(self.trail.len().saturating_sub(outer.trail.len()));
        !between.into_iter().any(|node| node.is_condition() || node.kind() == Kind::Ordering)
    }

    /// Whether `outer` is this node, or a COALESCE or CASE that gives this node's value unchanged if at all.
    pub fn is_passed_on_by(&self, outer: &Node) -> bool {
        let mut node = self.clone();
        while node.trail.len() > outer.trail.len() {
            let Some(parent) = node.parent() else { return false };
            let chooses = matches!(parent.type_name(), "CoalesceExpr" | "CaseExpr" | "CaseWhen");
            if !chooses || node.is_condition() {
                return false;
            }
            node = parent;
        }
        true
    }

    /// The part of a WHERE or ON of the query at `owner` that holds this node, and that AND joins to the rest.
    pub fn conjunct_in(&self, owner: &Path) -> Option<Node<'a>> {
        let is_and = |node: &Node| {
            node.tree().get::<pg::BoolExpr>().is_some_and(|joined| joined.boolop() == pg::BoolExprType::AndExpr)
        };
        let (mut part, mut found) = (self.clone(), None);
        for node in
            [self.clone()].into_iter().chain(self.ancestors()).take(self.trail.len().saturating_sub(owner.len()))
        {
            if !is_and(&node) {
                part = node.clone();
            }
            if matches!(node.field(), Some("where_clause" | "quals")) {
                found = Some(part.clone());
            }
        }
        found
    }

    /// Whether it names an index after `ON CONFLICT`, and so reads nothing.
    pub fn is_conflict_target(&self) -> bool {
        self.tree().get::<pg::InferClause>().is_some()
    }

    /// Whether it is a write `WHERE CURRENT OF` a cursor.
    pub fn is_positioned(&self) -> bool {
        self.child("where_clause").is_some_and(|condition| condition.tree().get::<pg::CurrentOfExpr>().is_some())
    }

    pub fn is_natural_join(&self) -> bool {
        self.tree().get::<pg::JoinExpr>().is_some_and(|join| join.is_natural)
    }

    /// Whether it is `merge_action()`.
    pub fn is_merge_action(&self) -> bool {
        self.tree().get::<pg::MergeSupportFunc>().is_some()
    }

    /// Whether it is a write with a RETURNING.
    pub fn has_returning(&self) -> bool {
        self.child("returning_clause").is_some()
    }

    /// Whether it is the RETURNING of the write `write`, or lies in that.
    pub fn is_returned_by(&self, write: &Node) -> bool {
        self.path().field_of(&write.path()) == Some("returning_clause")
    }

    /// What a write's RETURNING calls the old row and the new one.
    pub fn returned_versions(&self) -> Option<[String; 2]> {
        let clause = self.child("returning_clause")?;
        let options = &clause.tree().get::<pg::ReturningClause>()?.options;
        let name = |(kind, usual): (pg::ReturningOptionKind, &str)| {
            let option = super::all::<pg::ReturningOption>(options).find(|option| option.option() == kind);
            option.map_or(usual, |option| &option.value).to_owned()
        };
        let (old, new) = (pg::ReturningOptionKind::ReturningOptionOld, pg::ReturningOptionKind::ReturningOptionNew);
        Some([name((old, "old")), name((new, "new"))])
    }

    /// The operand of `IS NOT NULL`.
    pub fn not_null_operand(&self) -> Option<Node<'a>> {
        self.tree().get::<pg::NullTest>().filter(|test| test.nulltesttype() == pg::NullTestType::IsNotNull)?;
        self.child("arg")
    }

    /// For `json_populate_record(NULL::posts, value)` and its kin: the row's type, and the value.
    pub fn populated(&self) -> Option<(crate::TableName, Node<'a>)> {
        Some((crate::names::row_type::populated(self.tree().get()?)?, self.arguments().into_iter().nth(1)?))
    }

    /// Whether it is an INSERT with `ON CONFLICT`.
    pub fn is_upsert(&self) -> bool {
        self.child("on_conflict_clause").is_some()
    }

    /// A copy of an INSERT's `ON CONFLICT`.
    pub fn conflict(&self) -> Option<Conflict> {
        self.tree().get::<pg::InsertStmt>()?.on_conflict_clause.as_deref().cloned().map(Conflict)
    }

    fn merge_does(&self, command: pg::CmdType) -> bool {
        let merge = self.tree().get::<pg::MergeStmt>();
        let mut clauses =
            merge.into_iter().flat_map(|merge| super::all::<pg::MergeWhenClause>(&merge.merge_when_clauses));
        clauses.any(|clause| clause.command_type() == command)
    }

    /// Whether it is a DELETE, or a MERGE that may delete.
    pub fn deletes(&self) -> bool {
        self.kind() == Kind::Delete || self.merge_does(pg::CmdType::CmdDelete)
    }

    /// Whether it is an INSERT, or a MERGE that may insert.
    pub fn inserts(&self) -> bool {
        self.kind() == Kind::Insert || self.merge_does(pg::CmdType::CmdInsert)
    }

    /// The query or the lists of values that an INSERT or a MERGE takes its new rows from.
    pub fn row_sources(&self) -> Vec<Node<'a>> {
        let clauses = self.children_in("merge_when_clauses");
        self.child("select_stmt")
            .into_iter()
            .chain(clauses.iter().flat_map(|clause| clause.children_in("values")))
            .collect()
    }

    /// The column list of an INSERT, which is empty if it has none.
    pub fn listed_columns(&self) -> Vec<&'a str> {
        self.children_in("cols").iter().filter_map(Node::name).collect()
    }

    /// The items of a write's SET lists, its upsert's and its MERGE clauses' included.
    pub fn assignments(&self) -> Vec<Assignment<'a>> {
        let is_update = |clause: &Node| {
            clause.tree().get::<pg::MergeWhenClause>().is_some_and(|when| when.command_type() == pg::CmdType::CmdUpdate)
        };
        let clauses = self.children_in("merge_when_clauses").into_iter().filter(is_update);
        let lists = clauses.chain(self.child("on_conflict_clause")).chain([self.clone()]);
        let mut shared = None;
        let targets = lists.flat_map(|list| list.children_in("target_list"));
        targets.filter_map(|target| Assignment::of(&target, &mut shared)).collect()
    }

    /// Whether it is an item of FROM whose rows a `FOR UPDATE` or `FOR SHARE` locks, also from around a subquery.
    pub fn is_locked(&self) -> bool {
        let mut name = self.alias().or(self.name());
        for node in self.ancestors() {
            match node.type_name() {
                "JoinExpr" | "RangeTableSample" => {}
                "RangeSubselect" => name = node.alias(),
                "SelectStmt" => {
                    let covers = |clause: &Node| {
                        let listed = clause.children_in("locked_rels");
                        listed.is_empty() || listed.iter().any(|table| table.name() == name)
                    };
                    if node.children_in("locking_clause").iter().any(covers) {
                        return true;
                    }
                }
                _ => break,
            }
        }
        false
    }

    /// What is inside its casts.
    pub fn uncast(&self) -> Node<'a> {
        let inner = |node: &Node<'a>| if node.kind() == Kind::Cast { node.child("arg") } else { None };
        std::iter::successors(Some(self.clone()), inner).last().unwrap_or_else(|| self.clone())
    }

    /// The two results of a `CASE` with one `WHEN` and an `ELSE`.
    pub fn branches(&self) -> Option<(Node<'a>, Node<'a>)> {
        self.tree().get::<pg::CaseExpr>().filter(|case| case.args.len() == 1)?;
        Some((self.children_in("args").first()?.child("result")?, self.child("defresult")?))
    }

    /// The number of rows in an INSERT's `VALUES`.
    pub fn listed_rows(&self) -> usize {
        let source = self.child("select_stmt").and_then(|source| source.tree().get::<pg::SelectStmt>());
        if let Some(source) = source {
            lists::note_look_at(source, "values_lists");
        }
        source.map_or(0, |source| source.values_lists.len())
    }

    /// Whether [`Node::listed_rows`] is above `count`. One rewrite serves all statements with the same answer.
    pub fn lists_more_rows_than(&self, count: usize) -> bool {
        let source = self.child("select_stmt").and_then(|source| source.tree().get::<pg::SelectStmt>());
        let rows = source.map_or(&[][..], |source| &source.values_lists);
        match rows.first().and_then(Child::tree).and_then(lists::first_column) {
            Some(column) if rows.len() == 1 => lists::ask(column, lists::Property::HasMoreThan(count)),
            _ => self.listed_rows() > count,
        }
    }

    /// Whether it is the table after LIKE, INHERITS or PARTITION OF, which the new table is made from.
    pub fn is_model_of_new_table(&self) -> bool {
        self.field() == Some("inh_relations")
            || self.parent().is_some_and(|parent| parent.tree().get::<pg::TableLikeClause>().is_some())
    }
}

/// `column = value` in a SET list.
pub struct Assignment<'a> {
    pub column: &'a str,
    /// In `(a, b) = (SELECT ...)`, the whole subquery.
    pub value: Node<'a>,
    /// Whether it is one of `(a, b) = ...`.
    pub is_shared: bool,
    /// Whether it sets an element or a field of the column.
    pub is_partial: bool,
}

/// The source of `(a, b) = ...`, and its items if it is a row.
struct SharedSource<'a> {
    whole: Node<'a>,
    items: Vec<Node<'a>>,
}

impl<'a> Assignment<'a> {
    /// The first column of `(a, b) = ...` holds the source, and leaves it in `shared` for the others.
    fn of(target: &Node<'a>, shared: &mut Option<SharedSource<'a>>) -> Option<Self> {
        let (column, value) = (target.name()?, target.child("val")?);
        let is_partial = target.child("indirection").is_some();
        let Some(several) = value.tree().get::<pg::MultiAssignRef>() else {
            return Some(Self { column, value, is_shared: false, is_partial });
        };
        if let Some(whole) = value.child("source") {
            *shared = Some(SharedSource { items: whole.arguments(), whole });
        }
        let SharedSource { whole, items } = shared.as_ref()?;
        let own = usize::try_from(several.colno - 1).ok().and_then(|place| items.get(place));
        let value = match own {
            Some(own) if i32::try_from(items.len()) == Ok(several.ncolumns) => own.clone(),
            _ => whole.clone(),
        };
        Some(Self { column, value, is_shared: true, is_partial })
    }
}
