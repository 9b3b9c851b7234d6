//! Reads a tree from the parser's JSON.
//!
//! The parser writes that several times faster than protobuf, whose encoder tries each of a node's 270
//! possible types. The text is compact and comes from the parser alone, so anything unexpected is None.

use pg_query::protobuf::{self as pg, a_const::Val};

use super::{Child, Tree, schema::node_of_kind};

/// The limit of pg_query's protobuf, which a tree must pass through to be printed.
const DEEPEST: usize = 10_000;
const PIECE: usize = 64;

pub(crate) struct Json<'a> {
    text: &'a str,
    at: usize,
    depth: usize,
}

/// A value that can fill itself in.
pub(crate) trait Read {
    fn read(&mut self, json: &mut Json) -> Option<()>;
}

const fn mix(hash: u64, byte: u8) -> u64 {
    if byte == b'_' { hash } else { hash.wrapping_mul(129).wrapping_add((byte | 0x20) as u64) }
}

/// A hash that is the same for `targetList` and `target_list`.
pub(crate) const fn key(name: &str) -> u64 {
    let (mut hash, mut rest) = (0, name.as_bytes());
    if let [b'r', b'#', plain @ ..] = rest {
        rest = plain;
    }
    while let [byte, after @ ..] = rest {
        (hash, rest) = (mix(hash, *byte), after);
    }
    hash
}

pub(crate) fn statements(text: &str) -> Option<Vec<pg::Node>> {
    let mut json = Json { text, at: text.bytes().position(|byte| byte == b'[')?, depth: 0 };
    let mut statements = Vec::with_capacity(1);
    json.each(b'[', b']', |json| {
        let mut raw = pg::RawStmt::default();
        json.fields(&mut raw)?;
        statements.extend(raw.stmt.map(|node| *node));
        Some(())
    })?;
    Some(statements)
}

impl<'a> Json<'a> {
    #[inline]
    fn skip(&mut self, byte: u8) -> Option<()> {
        (self.text.as_bytes().get(self.at) == Some(&byte)).then(|| self.at += 1)
    }

    #[inline]
    fn until(&mut self, end: impl Fn(u8) -> bool) -> Option<&'a str> {
        let start = self.at;
        self.at += self.text.as_bytes().get(start..)?.iter().position(|byte| end(*byte))?;
        self.text.get(start..self.at)
    }

    /// The [`key`] of a member's name. It moves past the quotes and the colon.
    #[inline]
    fn member(&mut self) -> Option<u64> {
        let (bytes, mut at, mut hash) = (self.text.as_bytes(), self.at + 1, 0);
        while let Some(byte) = bytes.get(at).filter(|byte| **byte != b'"') {
            (hash, at) = (mix(hash, *byte), at + 1);
        }
        self.at = at + 1;
        self.skip(b':').map(|()| hash)
    }

    /// A string that has no escapes.
    #[inline]
    pub fn name(&mut self) -> Option<&'a str> {
        self.skip(b'"')?;
        let name = self.until(|byte| byte == b'"')?;
        self.skip(b'"').map(|()| name)
    }

    #[inline]
    fn each(&mut self, open: u8, close: u8, mut item: impl FnMut(&mut Self) -> Option<()>) -> Option<()> {
        self.skip(open)?;
        while self.skip(close).is_none() {
            item(self)?;
            self.skip(b',');
        }
        Some(())
    }

    #[inline]
    fn object(&mut self, mut member: impl FnMut(&mut Self, u64) -> Option<()>) -> Option<()> {
        self.depth = Some(self.depth + 1).filter(|depth| *depth < DEEPEST)?;
        self.each(b'{', b'}', |json| json.member().and_then(|name| member(json, name)))?;
        self.depth -= 1;
        Some(())
    }

    pub fn fields(&mut self, tree: &mut dyn Tree) -> Option<()> {
        self.object(|json, name| tree.read_field(name, json))
    }

    /// The value of a constant, whose member is named for its type.
    pub fn constant(&mut self, tree: &mut dyn Tree, name: u64) -> Option<()> {
        fn read<T: Read + Default>(json: &mut Json) -> Option<T> {
            let mut value = T::default();
            value.read(json).map(|()| value)
        }
        tree.get_mut::<pg::AConst>()?.val = Some(match name {
            _ if name == const { key("ival") } => Val::Ival(read(self)?),
            _ if name == const { key("sval") } => Val::Sval(read(self)?),
            _ if name == const { key("fval") } => Val::Fval(read(self)?),
            _ if name == const { key("boolval") } => Val::Boolval(read(self)?),
            _ if name == const { key("bsval") } => Val::Bsval(read(self)?),
            _ => return None,
        });
        Some(())
    }
}

macro_rules! unquoted {
    ($($type:ty),*) => {$(
        impl Read for $type {
            fn read(&mut self, json: &mut Json) -> Option<()> {
                json.until(|byte| matches!(byte, b',' | b'}'))?.parse().ok().map(|value| *self = value)
            }
        }
    )*};
}

unquoted!(bool, i32, i64, u32, u64, f64);

impl Read for String {
    fn read(&mut self, json: &mut Json) -> Option<()> {
        let start = json.at;
        *self = match json.name()? {
            plain if !plain.bytes().any(|byte| byte == b'\\') => plain.to_owned(),
            _ => {
                let mut strings = serde_json::Deserializer::from_str(json.text.get(start..)?).into_iter();
                let text = strings.next()?.ok()?;
                json.at = start + strings.byte_offset();
                text
            }
        };
        Some(())
    }
}

/// Only the planner's nodes have such a field.
impl Read for Vec<u64> {
    fn read(&mut self, _: &mut Json) -> Option<()> {
        None
    }
}

/// No member has this field's name. See [`Json::constant`].
impl Read for Option<Val> {
    fn read(&mut self, _: &mut Json) -> Option<()> {
        None
    }
}

impl<T: Read + Default> Read for Option<T> {
    fn read(&mut self, json: &mut Json) -> Option<()> {
        self.get_or_insert_default().read(json)
    }
}

impl<T: Read> Read for Box<T> {
    fn read(&mut self, json: &mut Json) -> Option<()> {
        T::read(self, json)
    }
}

impl Read for Vec<pg::Node> {
    fn read(&mut self, json: &mut Json) -> Option<()> {
        // Nodes are large, so a long list is read in pieces and gets its room once.
        let mut pieces = Vec::new();
        self.reserve_exact(2);
        json.each(b'[', b']', |json| {
            if self.len() == PIECE {
                pieces.push(std::mem::replace(self, Vec::with_capacity(PIECE)));
            }
            self.push_mut(pg::Node::default()).read(json)
        })?;
        if !pieces.is_empty() {
            let last = std::mem::replace(self, Vec::with_capacity(PIECE * (pieces.len() + 1)));
            pieces.into_iter().chain([last]).for_each(|mut piece| self.append(&mut piece));
        }
        Some(())
    }
}

impl Read for pg::Node {
    fn read(&mut self, json: &mut Json) -> Option<()> {
        json.object(|json, kind| {
            node_of_kind(kind, self)?;
            json.fields(self.tree_mut()?)
        })
    }
}
