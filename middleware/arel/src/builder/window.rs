use pg_query::protobuf as pg;

use crate::{Expr, Ordering};

// The bits of `frameOptions` in PostgreSQL's parsenodes.h.
const NON_DEFAULT: i32 = 0x1;
const RANGE: i32 = 0x2;
const ROWS: i32 = 0x4;
const GROUPS: i32 = 0x8;
const BETWEEN: i32 = 0x10;
const DEFAULT_FRAME: i32 = RANGE | 0x20 | 0x400;

/// What follows `OVER`.
#[derive(Clone)]
pub struct Window(pub(crate) pg::WindowDef);

/// An end of a window's frame.
pub enum Bound {
    UnboundedPreceding,
    Preceding(Expr),
    CurrentRow,
    Following(Expr),
    UnboundedFollowing,
}

impl Bound {
    /// The bit for a frame's start; the one for its end is the next higher.
    fn encode(self) -> (i32, Option<Box<pg::Node>>) {
        match self {
            Self::UnboundedPreceding => (0x20, None),
            Self::UnboundedFollowing => (0x80, None),
            Self::CurrentRow => (0x200, None),
            Self::Preceding(offset) => (0x800, offset.slot()),
            Self::Following(offset) => (0x2000, offset.slot()),
        }
    }
}

impl Default for Window {
    fn default() -> Self {
        Self(pg::WindowDef { frame_options: DEFAULT_FRAME, location: -1, ..Default::default() })
    }
}

impl Window {
    pub fn new() -> Self {
        Self::default()
    }

    /// The window that [`crate::Select::window`] defined under this name.
    pub fn named(name: &str) -> Self {
        Self(pg::WindowDef { name: name.to_owned(), ..Self::default().0 })
    }

    /// A named window that gets clauses of its own becomes one that refers to it.
    fn extended(mut self) -> Self {
        if !self.0.name.is_empty() {
            self.0.refname = std::mem::take(&mut self.0.name);
        }
        self
    }

    pub fn partition(mut self, key: impl Into<Expr>) -> Self {
        self.0.partition_clause.push(key.into().into_node());
        self.extended()
    }

    pub fn order(mut self, key: impl Into<Ordering>) -> Self {
        self.0.order_clause.push(key.into().into_node());
        self.extended()
    }

    pub fn rows(self, start: Bound, end: Bound) -> Self {
        self.frame(ROWS, start, end)
    }

    pub fn range(self, start: Bound, end: Bound) -> Self {
        self.frame(RANGE, start, end)
    }

    pub fn groups(self, start: Bound, end: Bound) -> Self {
        self.frame(GROUPS, start, end)
    }

    fn frame(mut self, unit: i32, start: Bound, end: Bound) -> Self {
        let (start_bit, end_bit);
        (start_bit, self.0.start_offset) = start.encode();
        (end_bit, self.0.end_offset) = end.encode();
        self.0.frame_options = NON_DEFAULT | BETWEEN | unit | start_bit | end_bit << 1;
        self.extended()
    }

    pub(crate) fn defined_as(self, name: &str) -> pg::WindowDef {
        pg::WindowDef { name: name.to_owned(), ..self.extended().0 }
    }
}
