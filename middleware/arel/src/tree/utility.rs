//! The statements that are no queries, as far as policies tell them apart.

use pg_query::protobuf as pg;

use super::{Node, Tree};

/// A kind of statement that is not SELECT, INSERT, UPDATE, DELETE or MERGE.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Utility {
    Call,
    Close,
    Copy,
    /// A procedure too.
    CreateFunction,
    CreateRule,
    CreateSchema,
    CreateTable,
    /// A materialized view too.
    CreateTableAs,
    CreateView,
    Do,
    Drop,
    Execute,
    /// MOVE too.
    Fetch,
    /// REVOKE too.
    Grant,
    Listen,
    Lock,
    Notify,
    Refresh,
    /// `ALTER ... RENAME`, of an object or of a part of it.
    Rename,
    /// `ALTER ... SET SCHEMA`.
    SetSchema,
    Truncate,
    Unlisten,
    /// ANALYZE too.
    Vacuum,
}

/// What an ALTER TABLE can take away from its table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Alteration {
    DropColumn,
    RetypeColumn,
    DropConstraint,
    /// `NO INHERIT` or `DETACH PARTITION`.
    LeaveParent,
}

fn is<T: Tree>(tree: &dyn Tree) -> bool {
    tree.get::<T>().is_some()
}

type Test = fn(&dyn Tree) -> bool;

const UTILITIES: [(Test, Utility); 23] = [
    (is::<pg::CallStmt>, Utility::Call),
    (is::<pg::ClosePortalStmt>, Utility::Close),
    (is::<pg::CopyStmt>, Utility::Copy),
    (is::<pg::CreateFunctionStmt>, Utility::CreateFunction),
    (is::<pg::RuleStmt>, Utility::CreateRule),
    (is::<pg::CreateSchemaStmt>, Utility::CreateSchema),
    (is::<pg::CreateStmt>, Utility::CreateTable),
    (is::<pg::CreateTableAsStmt>, Utility::CreateTableAs),
    (is::<pg::ViewStmt>, Utility::CreateView),
    (is::<pg::DoStmt>, Utility::Do),
    (is::<pg::DropStmt>, Utility::Drop),
    (is::<pg::ExecuteStmt>, Utility::Execute),
    (is::<pg::FetchStmt>, Utility::Fetch),
    (is::<pg::GrantStmt>, Utility::Grant),
    (is::<pg::ListenStmt>, Utility::Listen),
    (is::<pg::LockStmt>, Utility::Lock),
    (is::<pg::NotifyStmt>, Utility::Notify),
    (is::<pg::RefreshMatViewStmt>, Utility::Refresh),
    (is::<pg::RenameStmt>, Utility::Rename),
    (is::<pg::AlterObjectSchemaStmt>, Utility::SetSchema),
    (is::<pg::TruncateStmt>, Utility::Truncate),
    (is::<pg::UnlistenStmt>, Utility::Unlisten),
    (is::<pg::VacuumStmt>, Utility::Vacuum),
];

impl<'a> Node<'a> {
    /// None for a query, for what is no statement, and for a kind that [`Utility`] does not have.
    pub fn utility(&self) -> Option<Utility> {
        UTILITIES.iter().find(|(is_it, _)| is_it(self.tree())).map(|(_, utility)| *utility)
    }

    /// Whether it has an action of ALTER TABLE that does this.
    pub fn alters(&self, alteration: Alteration) -> bool {
        use pg::AlterTableType as Action;
        let wanted: &[Action] = match alteration {
            Alteration::DropColumn => &[Action::AtDropColumn],
            Alteration::RetypeColumn => &[Action::AtAlterColumnType],
            Alteration::DropConstraint => &[Action::AtDropConstraint],
            Alteration::LeaveParent => &[Action::AtDropInherit, Action::AtDetachPartition],
        };
        let does = |node: &Node| {
            node.tree().get::<pg::AlterTableCmd>().is_some_and(|action| wanted.contains(&action.subtype()))
        };
        self.query().outside_lists().filter(does).exists()
    }

    /// Whether it gives an object itself another name or schema, and not one of its columns or constraints.
    pub fn moves_object(&self) -> bool {
        self.utility() == Some(Utility::SetSchema)
            || self.tree().get::<pg::RenameStmt>().is_some_and(|rename| rename.subname.is_empty())
    }

    /// Whether it creates a function whose body is a string, and not parsed SQL.
    pub fn has_body_as_text(&self) -> bool {
        self.tree().get::<pg::CreateFunctionStmt>().is_some_and(|create| create.sql_body.is_none())
    }

    /// Whether it has a `SELECT ... INTO` or a `CREATE TABLE AS` in it.
    pub fn stores_result(&self) -> bool {
        self.query().outside_lists().filter(|node| is::<pg::IntoClause>(node.tree())).exists()
    }

    /// Whether it is a TRUNCATE with CASCADE.
    pub fn truncates_by_cascade(&self) -> bool {
        self.tree().get::<pg::TruncateStmt>().is_some_and(|own| own.behavior() == pg::DropBehavior::DropCascade)
    }

    /// Whether it is the name after `CREATE TEMPORARY`.
    pub fn is_temporary(&self) -> bool {
        self.tree().get::<pg::RangeVar>().is_some_and(|table| table.relpersistence == "t")
    }

    /// The names after DROP TABLE, VIEW, INDEX or SEQUENCE. The children of each are its parts.
    pub fn dropped_relations(&self) -> Vec<Node<'a>> {
        use pg::ObjectType::{ObjectForeignTable, ObjectIndex, ObjectMatview, ObjectSequence, ObjectTable, ObjectView};
        match self.tree().get::<pg::DropStmt>().map(pg::DropStmt::remove_type) {
            Some(ObjectTable | ObjectView | ObjectMatview | ObjectIndex | ObjectSequence | ObjectForeignTable) => {
                self.children_in("objects")
            }
            _ => Vec::new(),
        }
    }
}
