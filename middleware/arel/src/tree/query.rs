use super::node::name_of;
use super::{Kind, Node, TableContext, schema::FIELDS, schema::KINDS};
use crate::lists;

type Test<'a> = Box<dyn Fn(&Node<'a>) -> bool + 'a>;

/// A search of a tree. Each method narrows it, and the results come in the order of the tree.
///
/// ```
/// use arelay_arel::{Statement, TableContext};
///
/// let statement = Statement::parse("SELECT posts.id FROM posts FOR UPDATE OF posts")?;
/// assert_eq!(statement.query().table("posts").all().len(), 3);
/// let lock = statement.query().context(TableContext::LockTarget).first().unwrap();
/// assert_eq!(lock.path().to_string(), "locking_clause[0].locked_rels[0]");
/// # Ok::<(), arelay_arel::Error>(())
/// ```
pub struct Query<'a> {
    start: Node<'a>,
    tests: Vec<Test<'a>>,
    /// Whether an item of a list could pass the first test.
    may_find_items: bool,
    enters_lists: bool,
}

impl<'a> Query<'a> {
    pub(super) fn new(start: Node<'a>) -> Self {
        Self { start, tests: Vec::new(), may_find_items: true, enters_lists: true }
    }

    /// As [`Query::filter`], for a test that no item of a folded list passes. It goes first, so no other sees one.
    pub fn filter_among_no_items(mut self, test: impl Fn(&Node<'a>) -> bool + 'a) -> Self {
        self.tests.insert(0, Box::new(test));
        self.may_find_items = false;
        self
    }

    /// Says that nothing in a list of values, and no row of `VALUES`, matters to the search. It may then pass them
    /// by, and one rewrite serves lists of any length.
    pub fn outside_lists(mut self) -> Self {
        self.enters_lists = false;
        self
    }

    pub fn filter(mut self, test: impl Fn(&Node<'a>) -> bool + 'a) -> Self {
        self.tests.push(Box::new(test));
        self
    }

    pub fn kind(self, kind: Kind) -> Self {
        match kind.type_name() {
            Some(name) => self.type_name(name),
            None => self.filter(|node| node.kind() == Kind::Other),
        }
    }

    /// Nodes of one type in pg_query's schema, such as `CaseExpr`.
    pub fn type_name(self, name: &'a str) -> Self {
        let test = move |node: &Node| node.type_name() == name;
        if lists::may_hold(name) { self.filter(test) } else { self.filter_among_no_items(test) }
    }

    /// Whether [`Query::type_name`] knows this name.
    pub fn is_type_name(name: &str) -> bool {
        KINDS.contains(&name)
    }

    /// The names that [`Query::type_name`] knows.
    pub fn type_names() -> &'static [&'static str] {
        KINDS
    }

    /// Whether any type of node has a field by this name.
    pub fn is_field_name(name: &str) -> bool {
        FIELDS.iter().any(|field| field.trim_start_matches("r#") == name)
    }

    /// Nodes with this [`Node::name`].
    pub fn name(self, name: &'a str) -> Self {
        self.filter(move |node| name_of(node.tree()) == Some(name))
    }

    /// Nodes with this [`Node::attribute`].
    pub fn attribute(self, name: &'a str, value: &'a str) -> Self {
        self.filter(move |node| node.attribute(name).as_deref() == Some(value))
    }

    /// Every mention of a table by this name, in any [`TableContext`].
    pub fn table(self, name: &'a str) -> Self {
        self.filter_among_no_items(move |node| node.table().is_some_and(|(table, _)| table == name))
    }

    pub fn context(self, context: TableContext) -> Self {
        self.filter_among_no_items(move |node| node.table().is_some_and(|(_, found)| found == context))
    }

    pub fn all(self) -> Vec<Node<'a>> {
        self.find(usize::MAX)
    }

    /// As [`Query::all`], without a copy of each node's way from the root.
    pub fn for_each(self, visit: impl FnMut(&Node<'a>) + 'a) {
        let visit = std::cell::RefCell::new(visit);
        let finds_nothing = self.filter(move |node| {
            visit.borrow_mut()(node);
            false
        });
        finds_nothing.find(1);
    }

    pub fn first(self) -> Option<Node<'a>> {
        self.find(1).pop()
    }

    pub fn exists(self) -> bool {
        self.first().is_some()
    }

    fn find(&self, most: usize) -> Vec<Node<'a>> {
        let mut found = Vec::new();
        self.search(&mut self.start.clone(), most, &mut found);
        found
    }

    fn search(&self, at: &mut Node<'a>, most: usize, found: &mut Vec<Node<'a>>) {
        if found.len() >= most {
            return;
        }
        if self.tests.iter().all(|test| test(at)) {
            found.push(at.clone());
        }
        at.tree().children(&mut |step, child| {
            let (is_folded, before) = (lists::is_folded(&step, child), found.len());
            if is_folded && !self.enters_lists {
                return;
            }
            at.trail.push((step, child));
            self.search(at, most, found);
            at.trail.pop();
            if is_folded && before < most && (self.may_find_items || found.len() > before) {
                lists::note_look();
            }
        });
    }
}
