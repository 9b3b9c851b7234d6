//! Uniform access to the fields of every node type. All traversal is built on this.

use std::any::Any;

use pg_query::NodeEnum;
use pg_query::protobuf::{self as pg, a_const::Val};

use super::json::Json;
use super::path::Step;

/// A node of any type.
pub(crate) trait Tree: Any + Send + Sync {
    fn kind(&self) -> &'static str;
    /// The byte offset in the parsed text, or a negative number.
    fn location(&self) -> i32;
    fn set_location(&mut self, location: i32);
    fn children<'a>(&'a self, visit: &mut dyn FnMut(Step, &'a dyn Tree));
    fn children_mut(&mut self, visit: &mut dyn FnMut(&mut dyn Tree));
    /// The fields that hold a plain value other than their default.
    fn attributes(&self, visit: &mut dyn FnMut(&'static str, String));
    fn field(&self, name: &str) -> Option<&dyn Field>;
    fn field_mut(&mut self, name: &str) -> Option<&mut dyn Field>;
    fn to_node(&self) -> pg::Node;
    /// Fills in the field whose name has this [`super::json::key`].
    fn read_field(&mut self, name: u64, json: &mut Json) -> Option<()>;
}

impl dyn Tree {
    pub(crate) fn get<T: Tree>(&self) -> Option<&T> {
        (self as &dyn Any).downcast_ref()
    }

    pub(crate) fn get_mut<T: Tree>(&mut self) -> Option<&mut T> {
        (self as &mut dyn Any).downcast_mut()
    }
}

/// Sees each pair of nodes while two trees are compared, and may settle the comparison itself.
pub(crate) trait Pairs {
    fn pair(&mut self, _left: &dyn Tree, _right: &dyn Tree) -> Option<bool> {
        None
    }

    /// As `pair`, for a place that can hold a node of any type.
    fn slot(&mut self, _left: &pg::Node, _right: &pg::Node) -> Option<bool> {
        None
    }

    fn list(&mut self, _left: &[pg::Node], _right: &[pg::Node]) -> Option<bool> {
        None
    }
}

impl Pairs for () {}

/// Equality that ignores positions in the text.
pub(crate) trait Same {
    fn same(&self, other: &Self, pairs: &mut dyn Pairs) -> bool;
}

/// What can stand in a field: a node of one type, a boxed one, or a node of any type.
pub(crate) trait Child: Same + Sized {
    fn tree(&self) -> Option<&dyn Tree>;
    fn tree_mut(&mut self) -> Option<&mut dyn Tree>;
    fn into_node(self) -> pg::Node;
    fn from_node(node: pg::Node) -> Option<Self>;
}

/// A field of a node. It holds a plain value, at most one child, or a list of children.
pub(crate) trait Field {
    fn list(&mut self) -> Option<&mut Vec<pg::Node>> {
        None
    }

    fn count(&self) -> usize {
        0
    }

    fn step(&self, field: &'static str, _index: usize) -> Step {
        Step::field(field)
    }

    fn child(&self, _index: usize) -> Option<&dyn Tree> {
        None
    }

    fn child_mut(&mut self, _index: usize) -> Option<&mut dyn Tree> {
        None
    }

    /// Moves a child out. In a list it leaves a gap for `put`.
    fn take(&mut self, _index: usize) -> Option<pg::Node> {
        None
    }

    /// False if the field cannot hold a node of this type.
    fn put(&mut self, _index: usize, _node: pg::Node) -> bool {
        false
    }

    fn attribute(&self) -> Option<String> {
        None
    }

    fn text_mut(&mut self) -> Option<&mut String> {
        None
    }
}

macro_rules! plain_fields {
    ($($type:ty => $format:literal),*) => {$(
        impl Field for $type {
            fn attribute(&self) -> Option<String> {
                (*self != <$type>::default()).then(|| format!($format, self))
            }

            fn text_mut(&mut self) -> Option<&mut String> {
                (self as &mut dyn Any).downcast_mut()
            }
        }

        impl Same for $type {
            fn same(&self, other: &Self, _: &mut dyn Pairs) -> bool {
                self == other
            }
        }
    )*};
}

plain_fields!(bool => "{}", i32 => "{}", i64 => "{}", u32 => "{}", u64 => "{}", f64 => "{}", String => "{}");
plain_fields!(Vec<u64> => "{:?}");

impl Field for Option<Val> {
    fn attribute(&self) -> Option<String> {
        self.as_ref().map(crate::literal::text_of)
    }
}

impl Same for Option<Val> {
    fn same(&self, other: &Self, _: &mut dyn Pairs) -> bool {
        self == other
    }
}

impl<T: Child> Field for Option<T> {
    fn count(&self) -> usize {
        usize::from(self.is_some())
    }

    fn child(&self, _: usize) -> Option<&dyn Tree> {
        self.as_ref()?.tree()
    }

    fn child_mut(&mut self, _: usize) -> Option<&mut dyn Tree> {
        self.as_mut()?.tree_mut()
    }

    fn take(&mut self, _: usize) -> Option<pg::Node> {
        Option::take(self).map(T::into_node)
    }

    fn put(&mut self, _: usize, node: pg::Node) -> bool {
        T::from_node(node).map(|child| *self = Some(child)).is_some()
    }
}

impl<T: Child> Same for Option<T> {
    fn same(&self, other: &Self, pairs: &mut dyn Pairs) -> bool {
        match (self, other) {
            (Some(left), Some(right)) => left.same(right, pairs),
            (left, right) => left.is_none() && right.is_none(),
        }
    }
}

impl Field for Vec<pg::Node> {
    fn list(&mut self) -> Option<&mut Vec<pg::Node>> {
        Some(self)
    }

    fn count(&self) -> usize {
        self.len()
    }

    fn step(&self, field: &'static str, index: usize) -> Step {
        Step::item(field, index)
    }

    fn child(&self, index: usize) -> Option<&dyn Tree> {
        self.get(index)?.tree()
    }

    fn child_mut(&mut self, index: usize) -> Option<&mut dyn Tree> {
        self.get_mut(index)?.tree_mut()
    }

    fn take(&mut self, index: usize) -> Option<pg::Node> {
        self.get_mut(index).map(std::mem::take)
    }

    fn put(&mut self, index: usize, node: pg::Node) -> bool {
        self.get_mut(index).map(|slot| *slot = node).is_some()
    }
}

impl Same for Vec<pg::Node> {
    fn same(&self, other: &Self, pairs: &mut dyn Pairs) -> bool {
        pairs.list(self, other).unwrap_or_else(|| {
            self.len() == other.len() && self.iter().zip(other).all(|(left, right)| left.same(right, pairs))
        })
    }
}

impl<T: Same> Same for Box<T> {
    fn same(&self, other: &Self, pairs: &mut dyn Pairs) -> bool {
        T::same(self, other, pairs)
    }
}

impl<T: Child> Child for Box<T> {
    fn tree(&self) -> Option<&dyn Tree> {
        T::tree(self)
    }

    fn tree_mut(&mut self) -> Option<&mut dyn Tree> {
        T::tree_mut(self)
    }

    fn into_node(self) -> pg::Node {
        T::into_node(*self)
    }

    fn from_node(node: pg::Node) -> Option<Self> {
        T::from_node(node).map(Box::new)
    }
}

/// pg_query boxes some variants of its node enumeration and not others.
pub(super) trait Holds<T> {
    fn hold(value: T) -> Self;
    fn release(self) -> T;
}

impl<T: Tree> Holds<T> for T {
    fn hold(value: T) -> T {
        value
    }

    fn release(self) -> T {
        self
    }
}

impl<T: Tree> Holds<T> for Box<T> {
    fn hold(value: T) -> Self {
        Box::new(value)
    }

    fn release(self) -> T {
        *self
    }
}

pub(super) fn wrap(node: NodeEnum) -> pg::Node {
    pg::Node { node: Some(node) }
}

macro_rules! attribute {
    ($value:expr) => {
        $value.attribute()
    };
    ($value:expr, $enumeration:ident) => {
        match pg::$enumeration::try_from($value) {
            Ok(value) if $value != 0 => Some(value.as_str_name().to_owned()),
            _ => None,
        }
    };
}

macro_rules! read {
    ($field:expr, $json:ident) => {
        $field.read($json)
    };
    ($field:expr, $json:ident, $enumeration:ident) => {
        pg::$enumeration::from_str_name($json.name()?).map(|value| $field = value as i32)
    };
}

macro_rules! schema {
    ($($variant:ident($name:ident) { $($field:ident $(: $enumeration:ident)?),* } [$($position:ident)*])*) => {
        use std::borrow::{Borrow, BorrowMut};

        use pg_query::{NodeEnum, protobuf as pg};

        use super::json::{Json, Read, key};
        use super::path::Step;
        use super::reflect::{Child, Field, Holds, Pairs, Same, Tree, attribute, read, wrap};

        pub(crate) const KINDS: &[&str] = &[$(stringify!($name)),*];

        pub(crate) const FIELDS: &[&str] = &[$($(stringify!($field),)*)*];

        /// Puts an empty node into `slot`, of the type whose name has this [`key`].
        #[inline(never)]
        pub(super) fn node_of_kind(kind: u64, slot: &mut pg::Node) -> Option<()> {
            match kind {
                $(_ if kind == const { key(stringify!($name)) } => slot.node = Some(NodeEnum::$variant(Default::default())),)*
                _ => return None,
            }
            Some(())
        }

        impl Child for pg::Node {
            fn tree(&self) -> Option<&dyn Tree> {
                Some(match self.node.as_ref()? {
                    $(NodeEnum::$variant(node) => Borrow::<pg::$name>::borrow(node),)*
                })
            }

            fn tree_mut(&mut self) -> Option<&mut dyn Tree> {
                Some(match self.node.as_mut()? {
                    $(NodeEnum::$variant(node) => BorrowMut::<pg::$name>::borrow_mut(node),)*
                })
            }

            fn into_node(self) -> pg::Node {
                self
            }

            fn from_node(node: pg::Node) -> Option<Self> {
                Some(node)
            }
        }

        impl Same for pg::Node {
            fn same(&self, other: &Self, pairs: &mut dyn Pairs) -> bool {
                pairs.slot(self, other).unwrap_or_else(|| match (&self.node, &other.node) {
                    $((Some(NodeEnum::$variant(left)), Some(NodeEnum::$variant(right))) => left.same(right, pairs),)*
                    (left, right) => left.is_none() && right.is_none(),
                })
            }
        }

        $(
            #[allow(unused_variables, reason = "some node types have no fields")]
            impl Tree for pg::$name {
                fn kind(&self) -> &'static str {
                    stringify!($name)
                }

                fn location(&self) -> i32 {
                    let Self { $($field: _,)* $($position,)* } = self;
                    [$(*$position,)* -1][0]
                }

                fn set_location(&mut self, location: i32) {
                    $(self.$position = location;)*
                }

                fn children<'a>(&'a self, visit: &mut dyn FnMut(Step, &'a dyn Tree)) {
                    $(super::reflect::each(stringify!($field), &self.$field, visit);)*
                }

                fn children_mut(&mut self, visit: &mut dyn FnMut(&mut dyn Tree)) {
                    $(super::reflect::each_mut(&mut self.$field, visit);)*
                }

                fn attributes(&self, visit: &mut dyn FnMut(&'static str, String)) {
                    $(if let Some(value) = attribute!(self.$field $(, $enumeration)?) {
                        visit(stringify!($field).trim_start_matches("r#"), value);
                    })*
                }

                fn field(&self, name: &str) -> Option<&dyn Field> {
                    $(if name == stringify!($field) {
                        return Some(&self.$field);
                    })*
                    None
                }

                fn field_mut(&mut self, name: &str) -> Option<&mut dyn Field> {
                    $(if name == stringify!($field) {
                        return Some(&mut self.$field);
                    })*
                    None
                }

                fn to_node(&self) -> pg::Node {
                    Clone::clone(self).into_node()
                }

                fn read_field(&mut self, name: u64, json: &mut Json) -> Option<()> {
                    match name {
                        $(_ if name == const { key(stringify!($field)) } => read!(self.$field, json $(, $enumeration)?),)*
                        $(_ if name == const { key(stringify!($position)) } => self.$position.read(json),)*
                        _ => json.constant(self, name),
                    }
                }
            }

            impl Read for pg::$name {
                fn read(&mut self, json: &mut Json) -> Option<()> {
                    json.fields(self)
                }
            }

            impl Same for pg::$name {
                fn same(&self, other: &Self, pairs: &mut dyn Pairs) -> bool {
                    pairs.pair(self, other).unwrap_or_else(|| true $(&& self.$field.same(&other.$field, pairs))*)
                }
            }

            impl Child for pg::$name {
                fn tree(&self) -> Option<&dyn Tree> {
                    Some(self)
                }

                fn tree_mut(&mut self) -> Option<&mut dyn Tree> {
                    Some(self)
                }

                fn into_node(self) -> pg::Node {
                    wrap(NodeEnum::$variant(Holds::hold(self)))
                }

                fn from_node(node: pg::Node) -> Option<Self> {
                    match node.node? {
                        NodeEnum::$variant(node) => Some(Holds::release(node)),
                        _ => None,
                    }
                }
            }
        )*
    };
}

pub(super) use {attribute, read, schema};

pub(super) fn each<'a, F: Field>(name: &'static str, field: &'a F, visit: &mut dyn FnMut(Step, &'a dyn Tree)) {
    for index in 0..field.count() {
        if let Some(child) = field.child(index) {
            visit(field.step(name, index), child);
        }
    }
}

pub(super) fn each_mut<F: Field>(field: &mut F, visit: &mut dyn FnMut(&mut dyn Tree)) {
    for index in 0..field.count() {
        if let Some(child) = field.child_mut(index) {
            visit(child);
        }
    }
}
