//! A [`Schema`] that notes what one rewrite asked of a view.

use std::cell::{Cell, RefCell};
use std::sync::Arc;

use arelay_arel::{Details, Dialect, Function, Relation, Schema};

use super::{Basis, Code, Mark, Meaning, Name, Namespace, View, Wanted};
use crate::{Flaw, Link};

pub(crate) struct Reader<'a> {
    /// Without one there is no catalog.
    view: Option<&'a View>,
    kept_widths: &'a [(u32, i16)],
    takes_outdated: bool,
    wanted: RefCell<Option<Wanted>>,
    marks: RefCell<Vec<Arc<Mark>>>,
    has_shadow: Cell<bool>,
    pub touched: Cell<bool>,
    /// A table that does not exist may do so a moment later.
    pub saw_absent: Cell<bool>,
    pub is_too_wide: Cell<bool>,
    pub widths: RefCell<Vec<(u32, i16)>>,
}

impl<'a> Reader<'a> {
    pub fn new(view: Option<&'a View>, kept_widths: &'a [(u32, i16)]) -> Self {
        Self {
            view,
            kept_widths,
            takes_outdated: false,
            wanted: RefCell::default(),
            marks: RefCell::default(),
            has_shadow: Cell::default(),
            touched: Cell::default(),
            saw_absent: Cell::default(),
            is_too_wide: Cell::default(),
            widths: RefCell::default(),
        }
    }

    pub(super) fn glancing(view: &'a View) -> Self {
        Self { takes_outdated: true, ..Self::new(Some(view), &[]) }
    }

    fn view(&self) -> Option<&'a View> {
        self.touched.set(self.view.is_some());
        self.view
    }

    fn want(&self, note: impl FnOnce(&mut Wanted)) {
        note(self.wanted.borrow_mut().get_or_insert_default());
    }

    pub fn unanswered(&self) -> Option<Wanted> {
        self.wanted.take()
    }

    pub fn is_answered(&self) -> bool {
        self.wanted.borrow().is_none()
    }

    /// All that its answers rested on.
    pub fn take_basis(&self) -> Basis {
        Basis::new(self.marks.take(), self.has_shadow.get())
    }

    fn view_with_session_info(&self) -> Option<&'a View> {
        let view = self.view()?;
        if !view.has_session_info() {
            self.want(|_| {});
        }
        Some(view)
    }

    pub fn fact(&self, middleware: &str) -> Option<&'a str> {
        self.view_with_session_info()?.fact(middleware).map(|fact| &**fact)
    }

    pub fn dialect(&self) -> Dialect {
        self.view_with_session_info().and_then(View::dialect).unwrap_or_default()
    }

    /// None where faults are not enforced, or are not known yet.
    pub fn flaws(&self, link: &Link) -> Option<Arc<[Flaw]>> {
        let flaws = self.view().filter(|view| view.inspects())?.flaws(link);
        if flaws.is_none() {
            self.want(|_| {});
        }
        flaws
    }

    /// None if it must be read first.
    fn meaning(&self, view: &View, namespace: Namespace, schema: &str, name: &str) -> Option<Meaning> {
        let (meaning, mark) = view.entry(&Name::new(namespace, schema, name))?;
        if mark.is_outdated() && !self.takes_outdated {
            return None;
        }
        self.marks.borrow_mut().push(mark);
        Some(meaning)
    }

    /// None if that has not been read.
    fn find(&self, view: &View, schema: Option<&str>, name: &str) -> Option<Option<Arc<Relation>>> {
        let mut temporary = None;
        for schema in view.schemas(schema)? {
            match self.meaning(view, Namespace::Relations, schema, name)? {
                Meaning::Relation(..) if temporary.is_some() => self.has_shadow.set(true),
                Meaning::Relation(relation, _) if relation.is_temporary() => temporary = Some(relation),
                Meaning::Relation(relation, _) => return Some(Some(relation)),
                _ => {}
            }
        }
        Some(temporary)
    }

    fn lookup(&self, schema: Option<&str>, name: &str, expected: bool) -> Option<Arc<Relation>> {
        let view = self.view()?;
        match self.find(view, schema, name) {
            Some(Some(relation)) => return Some(relation),
            Some(None) if !expected => {}
            Some(None) if view.was_just_absent(schema, name) => self.saw_absent.set(true),
            _ => self.want(|wanted| wanted.relations.extend([(schema.map(str::to_owned), name.to_owned())])),
        }
        None
    }

    /// What a function's name stands for in each schema that a call looks in.
    fn function_meanings(&self, schema: Option<&str>, name: &str) -> Vec<Meaning> {
        let Some(view) = self.view() else { return Vec::new() };
        let each = |schema| self.meaning(view, Namespace::Functions, schema, name);
        let meanings = view.schemas(schema).and_then(|schemas| schemas.into_iter().map(each).collect());
        meanings.unwrap_or_else(|| {
            self.want(|wanted| wanted.functions.extend([(schema.map(str::to_owned), name.to_owned())]));
            Vec::new()
        })
    }

    /// None if it must be read first, or is not worth reading because the transaction's own DDL would outdate it.
    pub fn code(&self) -> Option<Arc<Code>> {
        let view = self.view_with_session_info().filter(|view| !view.shares_nothing())?;
        let Some((code, mark)) = view.code().filter(|(_, mark)| !mark.is_outdated()) else {
            self.want(Wanted::add_code);
            return None;
        };
        self.marks.borrow_mut().push(mark);
        Some(code)
    }

    /// Whether a call may make or drop temporary tables, or change what names mean.
    pub fn may_change_session(&self, schema: Option<&str>, function: &str) -> bool {
        let meanings = self.function_meanings(schema, function);
        meanings.iter().any(|meaning| matches!(meaning, Meaning::Functions { may_change_session: true, .. }))
    }
}

impl Schema for Reader<'_> {
    fn relation(&self, schema: Option<&str>, name: &str) -> Option<Arc<Relation>> {
        self.lookup(schema, name, true)
    }

    fn has(&self, schema: &str, name: &str) -> bool {
        self.lookup(Some(schema), name, false).is_some()
    }

    fn details(&self, relation: &Relation) -> Arc<Details> {
        // If the name has another meaning by now, the plan is void anyway.
        match self
            .view()
            .and_then(|view| view.entry(&Name::new(Namespace::Relations, &relation.schema, &relation.name)))
        {
            Some((Meaning::Relation(_, details), _)) => details,
            _ => Arc::default(),
        }
    }

    fn functions(&self, schema: Option<&str>, name: &str) -> Vec<Arc<Function>> {
        let overloads = |meaning| match meaning {
            Meaning::Functions { overloads, .. } => overloads,
            _ => Vec::new(),
        };
        self.function_meanings(schema, name).into_iter().flat_map(overloads).collect()
    }

    fn note_too_wide(&self) {
        self.is_too_wide.set(true);
    }

    fn is_unknown(&self) -> bool {
        self.view.is_none()
    }

    fn last_column(&self, relation: &Relation) -> i16 {
        let kept = self.kept_widths.iter().find(|(oid, _)| *oid == relation.oid).map(|(_, last)| *last);
        let width = (relation.oid, kept.or(relation.columns.last().map(|column| column.number)).unwrap_or(0));
        if !self.widths.borrow().contains(&width) {
            self.widths.borrow_mut().push(width);
        }
        width.1
    }
}
