use super::node::name_of;
use super::{Kind, Node, TableContext, schema::KINDS};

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
}

impl<'a> Query<'a> {
    pub(super) fn new(start: Node<'a>) -> Self {
        Self { start, tests: Vec::new() }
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
        self.filter(move |node| node.type_name() == name)
    }

    /// Whether [`Query::type_name`] knows this name.
    pub fn is_type_name(name: &str) -> bool {
        KINDS.contains(&name)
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
        self.filter(move |node| node.table().is_some_and(|(table, _)| table == name))
    }

    pub fn context(self, context: TableContext) -> Self {
        self.filter(move |node| node.table().is_some_and(|(_, found)| found == context))
    }

    pub fn all(self) -> Vec<Node<'a>> {
        self.find(usize::MAX)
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
            at.trail.push((step, child));
            self.search(at, most, found);
            at.trail.pop();
        });
    }
}
