use std::borrow::Cow;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::str::FromStr;
use std::sync::Arc;

use crate::{Error, Result};

/// One move from a node to a child: a field, and a place in it if it is a list.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Step {
    pub field: Cow<'static, str>,
    pub index: Option<usize>,
}

impl Step {
    pub fn field(field: &'static str) -> Self {
        Self { field: Cow::Borrowed(field), index: None }
    }

    pub fn item(field: &'static str, index: usize) -> Self {
        Self { field: Cow::Borrowed(field), index: Some(index) }
    }
}

impl fmt::Display for Step {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.index {
            Some(index) => write!(f, "{}[{index}]", self.field),
            None => f.write_str(&self.field),
        }
    }
}

/// The way from a statement's root to one of its nodes, written as `target_list[0].val`.
#[derive(Clone, Default)]
pub struct Path(Option<Arc<Link>>);

/// Paths share their beginnings, since each of a thousand joins lies a step deeper than the last.
struct Link {
    parent: Path,
    step: Step,
    length: usize,
}

impl Path {
    /// The path of the statement itself.
    pub fn root() -> Self {
        Self::default()
    }

    pub fn parent(&self) -> Option<Path> {
        self.0.as_ref().map(|link| link.parent.clone())
    }

    /// Whether this is `ancestor` or lies below it.
    pub fn is_within(&self, ancestor: &Path) -> bool {
        self.start(ancestor.len()) == ancestor
    }

    /// The field of `ancestor` that this path goes through, such as `where_clause`.
    pub fn field_of(&self, ancestor: &Path) -> Option<&str> {
        let link = self.start(ancestor.len() + 1).0.as_deref()?;
        (link.parent == *ancestor).then_some(&*link.step.field)
    }

    pub(crate) fn child(self, step: Step) -> Path {
        Path(Some(Arc::new(Link { length: self.len() + 1, parent: self, step })))
    }

    pub(crate) fn len(&self) -> usize {
        self.0.as_ref().map_or(0, |link| link.length)
    }

    /// The same for a path and its copies, for as long as one of them lives.
    pub(crate) fn address(&self) -> usize {
        self.0.as_ref().map_or(0, |link| Arc::as_ptr(link).addr())
    }

    pub(crate) fn last(&self) -> Option<&Step> {
        self.0.as_ref().map(|link| &link.step)
    }

    pub(crate) fn split_last(&self) -> Option<(&Step, &Path)> {
        self.0.as_ref().map(|link| (&link.step, &link.parent))
    }

    /// From the root on.
    pub(crate) fn steps(&self) -> Vec<&Step> {
        let (mut steps, mut rest) = (Vec::with_capacity(self.len()), self);
        while let Some((step, parent)) = rest.split_last() {
            steps.push(step);
            rest = parent;
        }
        steps.reverse();
        steps
    }

    fn start(&self, steps: usize) -> &Path {
        let mut path = self;
        while let Some(link) = path.0.as_ref().filter(|link| link.length > steps) {
            path = &link.parent;
        }
        path
    }

    pub(crate) fn prefix(&self, steps: usize) -> Path {
        self.start(steps).clone()
    }

    pub(crate) fn of(steps: impl IntoIterator<Item = Step>) -> Self {
        steps.into_iter().fold(Self::root(), Self::child)
    }
}

impl PartialEq for Path {
    fn eq(&self, other: &Self) -> bool {
        let (mut left, mut right) = (self, other);
        while let (Some(mine), Some(theirs)) = (&left.0, &right.0) {
            if Arc::ptr_eq(mine, theirs) {
                return true;
            }
            if mine.length != theirs.length || mine.step != theirs.step {
                return false;
            }
            (left, right) = (&mine.parent, &theirs.parent);
        }
        left.len() == right.len()
    }
}

impl Eq for Path {}

impl Hash for Path {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.steps().hash(state);
    }
}

/// A script can make a path of any length, so dropping one must not recurse.
impl Drop for Path {
    fn drop(&mut self) {
        let mut next = self.0.take();
        while let Some(mut link) = next.and_then(Arc::into_inner) {
            next = link.parent.0.take();
        }
    }
}

impl fmt::Debug for Path {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Path({self})")
    }
}

impl fmt::Display for Path {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let steps: Vec<_> = self.steps().iter().map(ToString::to_string).collect();
        f.write_str(&steps.join("."))
    }
}

/// Where a walk of the tree is. It makes a [`Path`] only of the places that are asked for.
#[derive(Default)]
pub(crate) struct Trail {
    steps: Vec<Step>,
    /// The paths of its first steps.
    made: Vec<Path>,
}

impl Trail {
    pub fn push(&mut self, step: Step) {
        self.steps.push(step);
    }

    pub fn pop(&mut self) {
        self.steps.pop();
        self.made.truncate(self.steps.len());
    }

    pub fn len(&self) -> usize {
        self.steps.len()
    }

    pub fn here(&mut self) -> Path {
        self.prefix(self.len())
    }

    pub fn prefix(&mut self, length: usize) -> Path {
        for step in self.steps.iter().take(length).skip(self.made.len()) {
            let parent = self.made.last().cloned().unwrap_or_default();
            self.made.push(parent.child(step.clone()));
        }
        length.checked_sub(1).and_then(|last| self.made.get(last)).cloned().unwrap_or_default()
    }
}

impl FromStr for Path {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let step = |step: &str| {
            let (field, index) = match step.split_once('[') {
                Some((field, index)) => (field, Some(index.strip_suffix(']')?.parse().ok()?)),
                None => (step, None),
            };
            Some(Step { field: Cow::Owned(field.to_owned()), index })
        };
        let steps = text.split_terminator('.').map(step).collect::<Option<Vec<_>>>();
        steps.map(Path::of).ok_or_else(|| Error::syntax(format!("\"{text}\" is not a path such as target_list[0].val")))
    }
}
