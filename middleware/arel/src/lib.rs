//! Build and change PostgreSQL statements, in the manner of Arel.
//!
//! The tree is PostgreSQL's own, so nothing that the server understands is lost. Parsed and built
//! statements are the same type: any builder word applies to a client's query.
//!
//! A self-join on threaded comments:
//!
//! ```
//! use arelay_arel::Table;
//!
//! let comments = Table::new("comments");
//! let replies = comments.alias();
//! let query = comments.select().join(&replies).on(replies.col("parent_id").eq(comments.col("id")));
//! assert_eq!(query.to_sql()?, "SELECT * FROM comments JOIN comments comments_2 ON comments_2.parent_id = comments.id");
//! # Ok::<(), arelay_arel::Error>(())
//! ```
//!
//! Products ordered by their converted price:
//!
//! ```
//! use arelay_arel::Table;
//!
//! let (products, rates) = (Table::new("products"), Table::new("rates"));
//! let query = products.project([products.star()]).join(&rates).using(["currency"]);
//! assert_eq!(
//!     query.order(products.col("price") * rates.col("rate")).to_sql()?,
//!     "SELECT products.* FROM products JOIN rates USING (currency) ORDER BY products.price * rates.rate"
//! );
//! # Ok::<(), arelay_arel::Error>(())
//! ```
//!
//! [`Statement::query`] searches a tree, [`Names`] says what each name in it means, and [`Edits`] changes
//! it by that knowledge.

mod builder;
mod catalog;
mod command;
mod details;
mod dialect;
mod edit;
mod error;
mod lexer;
pub mod lists;
mod literal;
mod names;
mod parser;
mod pattern;
mod print;
mod set_lists;
mod statement;
mod tree;

pub use builder::*;
pub use catalog::*;
pub use command::{Argument, Command, CursorUse, Movement, SetConfig};
pub use details::{
    ColumnDetails, Details, KeyAction, Reference, Rule, RuleEvent, TypeCategory, UniqueKey, ViewDetails,
};
pub use dialect::{Dialect, Letters, Respelled};
pub use edit::{CopyFormat, CopyPlace, Edits, Presumed, Written, WrittenRow};
pub use error::{Error, Result};
pub use lexer::{Lexer, Token, TokenKind};
pub use literal::{Literal, quote_identifier, quote_literal, watch_literals};
pub use names::scope::SYSTEM_COLUMNS;
pub use names::{Call, ColumnUse, Names, Refers, Renaming, Role, StarUse, TableUse, WriteForm, WriteKind, WriteUse};
pub use parser::{STACK_BYTES, Strings, fingerprint};
pub use pattern::{Captures, Pattern};
pub use print::{Mark, Printed};
pub use statement::Statement;
pub use tree::{
    Alteration, Assignment, Clause, Equality, Fragment, Kind, Node, Outline, Path, Query, TableContext, Utility,
};
