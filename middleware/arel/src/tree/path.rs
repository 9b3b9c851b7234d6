use std::borrow::Cow;
use std::fmt;
use std::str::FromStr;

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
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Path(pub(crate) Vec<Step>);

impl Path {
    /// The path of the statement itself.
    pub fn root() -> Self {
        Self::default()
    }

    pub fn parent(&self) -> Option<Path> {
        self.0.split_last().map(|(_, steps)| Path(steps.to_vec()))
    }

    /// Whether this is `ancestor` or lies below it.
    pub fn is_within(&self, ancestor: &Path) -> bool {
        self.0.starts_with(&ancestor.0)
    }

    /// The field of `ancestor` that this path goes through, such as `where_clause`.
    pub fn field_of(&self, ancestor: &Path) -> Option<&str> {
        self.0.strip_prefix(ancestor.0.as_slice())?.first().map(|step| &*step.field)
    }

    pub(crate) fn prefix(&self, steps: usize) -> Path {
        Path(self.0.iter().take(steps).cloned().collect())
    }
}

impl fmt::Display for Path {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().enumerate().try_for_each(|(i, step)| write!(f, "{}{step}", if i == 0 { "" } else { "." }))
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
        let steps = text.split_terminator('.').map(step).collect::<Option<_>>();
        steps.map(Path).ok_or_else(|| Error::syntax(format!("\"{text}\" is not a path such as target_list[0].val")))
    }
}
