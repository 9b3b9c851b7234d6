//! Statements whose lists are folded, and the record of who looked into one.
//!
//! The proxy rewrites `id IN (1, 2, 3)` as `id IN (stand-in)`, and `VALUES` as one row with a stand-in for each
//! column, so one rewrite serves lists of any length. That is right unless the rewrite looked inside a list. Every
//! way to do so passes through [`note_look`], and the statement is then rewritten again, with its whole lists.
//!
//! A folded item is made of constants, parameters, casts and keywords such as `DEFAULT`. It names no table, column
//! or function. A column of `VALUES` that is the same call without arguments in each row, such as `now()`, stays.

use std::cell::RefCell;

use pg_query::protobuf as pg;

use crate::tree::path::Step;
use crate::tree::{self, Child, Tree};
use crate::{Statement, Strings};

/// A stand-in is a parameter with a number from here on, which no client can bind.
const FIRST_STAND_IN: usize = 2_000_000_000;

/// The types of node that a folded list may hold.
const ITEM_TYPES: [&str; 12] = [
    "AArrayExpr",
    "AConst",
    "AExpr",
    "Integer",
    "List",
    "ParamRef",
    "RowExpr",
    "SetToDefault",
    "SqlValueFunction",
    "String",
    "TypeCast",
    "TypeName",
];

/// The number of the parameter that stands for a column. The columns of a statement's lists are counted together.
pub fn stand_in(column: usize) -> usize {
    FIRST_STAND_IN + column
}

/// The column that the parameter with this number stands for.
pub fn column_of(number: usize) -> Option<usize> {
    number.checked_sub(FIRST_STAND_IN)
}

/// Whether a folded list may hold a node of this [`crate::Node::type_name`].
pub fn may_hold(type_name: &str) -> bool {
    ITEM_TYPES.contains(&type_name)
}

/// What a stand-in stands for.
#[derive(Clone, Copy, Debug, Default)]
pub struct Counts {
    pub items: u32,
    pub defaults: u32,
    pub nulls: u32,
    /// Whether its list has a parameter, in this column or another.
    pub has_parameters: bool,
}

/// What a rewrite may ask of a column without looking at its items.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Property {
    IsDefault,
    IsNull,
    HasParameters,
    HasMoreThan(usize),
}

/// Programs were written with this name.
#[doc(hidden)]
pub use self::Property as Question;

impl Property {
    /// A number that no other property has.
    pub fn code(self) -> usize {
        match self {
            Self::IsDefault => 0,
            Self::IsNull => 1,
            Self::HasParameters => 2,
            Self::HasMoreThan(count) => count.saturating_add(3),
        }
    }
}

impl Counts {
    /// None if the answer differs from item to item.
    pub fn answer(self, property: Property) -> Option<bool> {
        let of_all = |count: u32| (count == 0 || count == self.items).then_some(count > 0);
        match property {
            Property::IsDefault => of_all(self.defaults),
            Property::IsNull => of_all(self.nulls),
            Property::HasParameters => Some(self.has_parameters),
            Property::HasMoreThan(count) => Some(self.items as usize > count),
        }
    }
}

/// What a rewrite took from the lists.
#[derive(Default)]
pub struct Looks {
    /// It needs the whole lists, and its result must not be used.
    pub needs_items: bool,
    /// Its result holds where these columns give the same answers.
    pub questions: Vec<(usize, Property)>,
}

struct Watch {
    columns: Vec<Counts>,
    looks: Looks,
    is_ignoring: bool,
}

thread_local! {
    static WATCH: RefCell<Option<Watch>> = const { RefCell::new(None) };
}

/// Runs `work` on a statement whose stand-ins have these counts. Without any, nothing is folded.
pub fn watch<T>(columns: Vec<Counts>, work: impl FnOnce() -> T) -> (T, Looks) {
    struct Restore(Option<Watch>);
    impl Drop for Restore {
        fn drop(&mut self) {
            WATCH.set(self.0.take());
        }
    }
    let watch = (!columns.is_empty()).then(|| Watch { columns, looks: Looks::default(), is_ignoring: false });
    let _outer = Restore(WATCH.replace(watch));
    let result = work();
    (result, WATCH.take().map(|watch| watch.looks).unwrap_or_default())
}

/// Runs work whose result is the same whatever the lists' items are, and however many. It may see stand-ins.
pub fn ignoring<T>(work: impl FnOnce() -> T) -> T {
    let set = |is_ignoring| {
        WATCH
            .with_borrow_mut(|watch| watch.as_mut().map(|watch| std::mem::replace(&mut watch.is_ignoring, is_ignoring)))
    };
    let before = set(true);
    let result = work();
    set(before.unwrap_or(false));
    result
}

/// Says that the rewrite at hand needs the whole lists.
pub fn note_look() {
    WATCH.with_borrow_mut(|watch| {
        if let Some(watch) = watch {
            watch.looks.needs_items |= !watch.is_ignoring;
        }
    });
}

/// Whether the rewrite at hand will be thrown away and made again.
pub fn has_looked() -> bool {
    WATCH.with_borrow(|watch| watch.as_ref().is_some_and(|watch| watch.looks.needs_items))
}

/// Whether the rewrite at hand has asked this.
pub fn was_asked(column: usize, property: Property) -> bool {
    WATCH.with_borrow(|watch| watch.as_ref().is_some_and(|watch| watch.looks.questions.contains(&(column, property))))
}

fn is_watching() -> bool {
    WATCH.with_borrow(Option::is_some)
}

fn parameter_column(tree: &dyn Tree) -> Option<usize> {
    column_of(usize::try_from(tree.get::<pg::ParamRef>()?.number).ok()?)
}

pub(crate) fn is_stand_in(tree: &dyn Tree) -> bool {
    parameter_column(tree).is_some() && is_watching()
}

/// The column of the first stand-in here or below.
pub(crate) fn first_column(tree: &dyn Tree) -> Option<usize> {
    let mut found = None;
    if is_watching() {
        tree::walk_tree(tree, &mut |tree| found = found.or_else(|| parameter_column(tree)));
    }
    found
}

/// Whether the step to this child leads into a folded list.
pub(crate) fn is_folded(step: &Step, child: &dyn Tree) -> bool {
    is_stand_in(child) || (step.field == "values_lists" && first_column(child).is_some())
}

/// For operations that reveal all that is in a tree.
pub(crate) fn note_look_in(tree: &dyn Tree) {
    if first_column(tree).is_some() {
        note_look();
    }
}

/// For operations that reveal a child of this field, or that there is none at some place.
pub(crate) fn note_look_at(parent: &dyn Tree, field: &str) {
    if matches!(field, "items" | "elements" | "values_lists") && is_watching() {
        parent.children(&mut |step, child| {
            if step.field == field && is_folded(&step, child) {
                note_look();
            }
        });
    }
}

/// The answer for a column of a folded list.
pub(crate) fn ask(column: usize, property: Property) -> bool {
    WATCH.with_borrow_mut(|watch| {
        let Some(watch) = watch else { return false };
        let answer = watch.columns.get(column).and_then(|counts| counts.answer(property));
        watch.looks.questions.push((column, property));
        watch.looks.needs_items |= answer.is_none();
        answer.unwrap_or(false)
    })
}

/// As [`ask`]. None if the node is no stand-in.
pub(crate) fn ask_stand_in(node: &pg::Node, property: Property) -> Option<bool> {
    let column = parameter_column(node.tree().filter(|tree| is_stand_in(*tree))?)?;
    Some(ask(column, property))
}

/// The nodes that can be a list's items.
fn item_places(tree: &dyn Tree) -> Vec<&[pg::Node]> {
    if let Some(select) = tree.get::<pg::SelectStmt>() {
        return tree::all::<pg::List>(&select.values_lists).map(|row| &row.items[..]).collect();
    }
    if let Some(array) = tree.get::<pg::AArrayExpr>() {
        return vec![&array.elements];
    }
    let test = tree.get::<pg::AExpr>().filter(|test| test.kind() == pg::AExprKind::AexprIn);
    let list = test.and_then(|test| tree::get::<pg::List>(test.rexpr.as_deref()?));
    list.map(|list| &list.items[..]).into_iter().collect()
}

impl Statement {
    /// Parses text with stand-ins. `offset` gives the place in the client's text of a place in this one.
    /// None if a stand-in is no item of a list, as in `position('a' IN ('b'))`, or the text has a fault.
    pub fn parse_folded(sql: &str, strings: Strings, offset: impl Fn(usize) -> usize) -> Option<Self> {
        let mut statement = Self::parse_located(sql, strings).ok()?;
        let (mut all, mut in_lists) = (0, 0);
        tree::walk(statement.node(), &mut |tree| {
            all += usize::from(parameter_column(tree).is_some());
            let items = item_places(tree).into_iter().flatten().filter_map(Child::tree);
            in_lists += items.filter(|item| parameter_column(*item).is_some()).count();
        });
        tree::walk_mut(statement.node_mut(), &mut |tree| {
            if let Ok(location) = usize::try_from(tree.location()) {
                tree.set_location(i32::try_from(offset(location)).unwrap_or(-1));
            }
        });
        (all == in_lists).then_some(statement)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Expr, Kind, Path};

    fn looks(sql: &str, work: impl FnOnce(&Statement)) -> bool {
        let statement = Statement::parse_folded(&sql.replace('?', "$2000000000"), Strings::Standard, |at| at).unwrap();
        watch(vec![Counts { items: 3, ..Counts::default() }], || work(&statement)).1.needs_items
    }

    #[test]
    fn each_way_to_an_item_is_a_look() {
        let path = |text: &str| text.parse::<Path>().unwrap();
        let ways: [&dyn Fn(&Statement); 10] = [
            &|statement| drop(statement.query().kind(Kind::Literal).all()),
            &|statement| drop(statement.query().filter(|_node| false).all()),
            &|statement| drop(statement.query().name("int4").all()),
            &|statement| drop(statement.to_sql()),
            &|statement| drop(statement.words()),
            &|statement| drop(statement.constant_locations()),
            &|statement| drop(statement.root().outline().to_string()),
            &|statement| drop(statement.root().to_dot()),
            &|statement| assert!(statement.root().size() > 0),
            &|statement| assert!(!statement.mentions("int4")),
        ];
        for sql in ["SELECT a IN (?)", "SELECT ARRAY[?]", "VALUES (?, now())"] {
            assert!(ways.iter().all(|way| looks(sql, way)), "{sql}");
            assert!(!looks(sql, |statement| drop(statement.query().filter(|_node| true).kind(Kind::Table).all())));
        }
        assert!(looks("VALUES (?, now())", |statement| drop(statement.query().kind(Kind::Function).all())));
        assert!(looks("VALUES (?)", |statement| drop(statement.root().children())));
        assert!(looks("VALUES (?)", |statement| drop(statement.child_at_path(&path("values_lists[2]")))));
        let elements = path("target_list[0].val.elements[1]");
        assert!(looks("SELECT ARRAY[?]", |statement| drop(statement.add(&elements, Expr::null()))));
    }

    #[test]
    fn a_stand_in_must_be_an_item() {
        assert!(Statement::parse_folded("SELECT position('a' IN ($2000000000))", Strings::Standard, |at| at).is_none());
    }
}
