//! The statements that change a session and not its data.

use pg_query::NodeEnum;
use pg_query::protobuf as pg;

use crate::tree::{self, words};
use crate::{Kind, Literal, Node, Path, Select, Statement, literal};

/// What a statement does to the session.
#[derive(Clone, Debug, PartialEq)]
pub enum Command {
    /// `isolated` if it asks for more than READ COMMITTED.
    Begin {
        isolated: bool,
    },
    Commit {
        chain: bool,
    },
    /// It ends the transaction and keeps its settings, as a commit does.
    PrepareTransaction,
    Rollback {
        chain: bool,
    },
    Savepoint(String),
    Release(String),
    RollbackTo(String),
    /// No values means `RESET`.
    Set {
        name: String,
        values: Vec<Argument>,
        local: bool,
    },
    ResetAll,
    DiscardAll,
    Show(String),
    Prepare(String),
    /// `EXPLAIN EXECUTE` and `CREATE TABLE AS EXECUTE` too.
    Execute(String),
    /// No name means `ALL`.
    Deallocate(Option<String>),
    Other,
}

/// What a statement does with a cursor.
#[derive(Clone, Debug, PartialEq)]
pub enum CursorUse {
    Declare(String),
    /// FETCH or MOVE.
    Move(String, Movement),
    /// No name means `ALL`.
    Close(Option<String>),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Movement {
    /// By as many rows as the command's tag counts.
    Forward,
    Backward,
    /// To this row. A negative one counts from the end.
    Absolute(i64),
    Relative(i64),
}

/// An argument of `SET` or `set_config`.
#[derive(Clone, Debug, PartialEq)]
pub enum Argument {
    /// A constant, and its offset in the parsed text.
    Constant(Literal, i32),
    /// `$n`, bare or cast to a text or boolean type.
    Parameter(usize),
    Computed,
}

/// A call of `set_config`.
#[derive(Clone, Debug)]
pub struct SetConfig {
    pub name: Argument,
    pub value: Argument,
    pub local: Argument,
    /// Where the name stands.
    pub name_path: Path,
    /// The result column that is this call, if every row that it is evaluated for reaches the client.
    pub column: Option<usize>,
    /// Whether it is evaluated exactly once.
    pub once: bool,
}

fn argument(node: &pg::Node) -> Argument {
    match &node.node {
        Some(NodeEnum::AConst(constant)) => Argument::Constant(literal::peek(constant), constant.location),
        Some(NodeEnum::ParamRef(param)) => {
            usize::try_from(param.number).map_or(Argument::Computed, Argument::Parameter)
        }
        Some(NodeEnum::TypeCast(cast)) => {
            let harmless = cast.type_name.as_ref().is_some_and(|to| {
                to.typmods.is_empty() && matches!(words(&to.names).next_back(), Some("text" | "varchar" | "bool"))
            });
            match cast.arg.as_deref().filter(|arg| harmless && tree::get::<pg::TypeCast>(arg).is_none()).map(argument) {
                // A cast can change how a fraction is spelled.
                Some(Argument::Constant(Literal::Decimal(_), _)) | None => Argument::Computed,
                Some(inner) => inner,
            }
        }
        _ => Argument::Computed,
    }
}

impl Statement {
    pub fn command(&self) -> Command {
        use pg::{TransactionStmtKind as T, VariableSetKind as V};
        match &self.node().node {
            Some(NodeEnum::TransactionStmt(statement)) => match statement.kind() {
                T::TransStmtBegin | T::TransStmtStart => {
                    let levels = tree::all::<pg::DefElem>(&statement.options)
                        .filter(|option| option.defname == "transaction_isolation");
                    let usual = Some(Literal::Text("read committed".to_owned()));
                    Command::Begin {
                        isolated: levels
                            .filter_map(|level| level.arg.as_deref())
                            .any(|level| tree::get(level).map(literal::peek) != usual),
                    }
                }
                T::TransStmtPrepare => Command::PrepareTransaction,
                T::TransStmtCommit => Command::Commit { chain: statement.chain },
                T::TransStmtRollback => Command::Rollback { chain: statement.chain },
                T::TransStmtSavepoint => Command::Savepoint(statement.savepoint_name.clone()),
                T::TransStmtRelease => Command::Release(statement.savepoint_name.clone()),
                T::TransStmtRollbackTo => Command::RollbackTo(statement.savepoint_name.clone()),
                _ => Command::Other,
            },
            Some(NodeEnum::VariableSetStmt(set)) => {
                let values = match set.kind() {
                    V::VarResetAll => return Command::ResetAll,
                    V::VarSetDefault | V::VarReset => Vec::new(),
                    V::VarSetValue => set.args.iter().map(argument).collect(),
                    _ => vec![Argument::Computed],
                };
                Command::Set { name: set.name.to_ascii_lowercase(), values, local: set.is_local }
            }
            Some(NodeEnum::DiscardStmt(discard)) if discard.target() == pg::DiscardMode::DiscardAll => {
                Command::DiscardAll
            }
            Some(NodeEnum::VariableShowStmt(show)) => Command::Show(show.name.to_ascii_lowercase()),
            Some(NodeEnum::PrepareStmt(prepare)) => Command::Prepare(prepare.name.clone()),
            Some(NodeEnum::DeallocateStmt(statement)) => {
                Command::Deallocate((!statement.isall).then(|| statement.name.clone()))
            }
            Some(NodeEnum::ExecuteStmt(_) | NodeEnum::ExplainStmt(_) | NodeEnum::CreateTableAsStmt(_)) => {
                let execute = self.query().type_name("ExecuteStmt").first().and_then(|node| node.attribute("name"));
                execute.map_or(Command::Other, Command::Execute)
            }
            _ => Command::Other,
        }
    }

    pub fn cursor(&self) -> Option<CursorUse> {
        Some(match self.node().node.as_ref()? {
            NodeEnum::DeclareCursorStmt(declare) => CursorUse::Declare(declare.portalname.clone()),
            NodeEnum::ClosePortalStmt(close) => {
                CursorUse::Close(Some(close.portalname.clone()).filter(|name| !name.is_empty()))
            }
            NodeEnum::FetchStmt(fetch) => {
                let movement = match fetch.direction() {
                    pg::FetchDirection::FetchAbsolute => Movement::Absolute(fetch.how_many),
                    pg::FetchDirection::FetchRelative => Movement::Relative(fetch.how_many),
                    direction if (direction == pg::FetchDirection::FetchBackward) == (fetch.how_many < 0) => {
                        Movement::Forward
                    }
                    _ => Movement::Backward,
                };
                CursorUse::Move(fetch.portalname.clone(), movement)
            }
            _ => return None,
        })
    }

    /// The statement inside `EXPLAIN (option)`, where the option is one that the server does not have.
    pub fn explained_with(&self, option: &str) -> Option<Statement> {
        let explain = tree::get::<pg::ExplainStmt>(self.node())?;
        let asked = tree::all::<pg::DefElem>(&explain.options).any(|found| found.defname == option);
        if asked { explain.query.as_deref().cloned().map(Statement::new) } else { None }
    }

    /// Every call of `set_config`, in the order of the text.
    pub fn set_configs(&self) -> Vec<SetConfig> {
        let calls = self.query().kind(Kind::Function).name("set_config").all();
        calls.iter().filter_map(|call| self.set_config(call)).collect()
    }

    fn set_config(&self, call: &Node) -> Option<SetConfig> {
        let [name, value, local] = call.tree().get::<pg::FuncCall>()?.args.as_slice() else { return None };
        let select = tree::get::<pg::SelectStmt>(self.prepared_query());
        let path = call.path();
        let steps = path.steps();
        let steps = steps.get(usize::from(matches!(self.command(), Command::Prepare(_)))..)?;
        let keeps_every_row = select.is_some_and(|select| {
            select.limit_count.is_none()
                && select.limit_offset.is_none()
                && select.sort_clause.is_empty()
                && select.distinct_clause.is_empty()
                && select.into_clause.is_none()
                && !Select::view(select).has_star()
        });
        let column = match steps {
            [step, _] if keeps_every_row && step.field == "target_list" => step.index,
            _ => None,
        };
        let alone = select.is_some_and(|select| {
            select.from_clause.is_empty() && select.where_clause.is_none() && select.having_clause.is_none()
        });
        Some(SetConfig {
            name: argument(name),
            value: argument(value),
            local: argument(local),
            name_path: call.arguments().first()?.path(),
            column,
            once: alone && column.is_some(),
        })
    }

    fn prepared_query(&self) -> &pg::Node {
        tree::get::<pg::PrepareStmt>(self.node()).and_then(|prepare| prepare.query.as_deref()).unwrap_or(self.node())
    }
}
