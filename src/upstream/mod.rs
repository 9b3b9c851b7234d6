//! One connection to a server: finding it, logging in, the replies that it owes, and what is prepared and set on it.
//! It knows nothing of clients.

mod connection;
mod connector;
mod copies;
mod failure;
mod frames;
mod health;
mod login;
mod owed;
mod own_replies;
mod pipeline;
mod prepared_cache;
mod search;
mod search_path;
mod sent_text;
pub mod settings;
mod text_rules;
mod tls;

pub use self::connection::{CancelTarget, Connection};
pub use self::connector::Connector;
pub use self::copies::{Copies, ServerCopy};
pub use self::failure::Failure;
pub use self::frames::{LONGEST_LOGIN_MESSAGE, read_after_tag, read_frame, read_more, write_message};
pub use self::login::{Login, request_of};
pub use self::owed::{Expect, Kind, Owed, To};
pub use self::own_replies::{LARGEST_HELD, OwnReplies};
pub use self::pipeline::Pipeline;
pub use self::prepared_cache::PreparedCache;
pub use self::search::{Search, check_readiness};
pub use self::search_path::LocalPath;
pub use self::sent_text::{Part, SentText};
pub use self::settings::{Reported, Values, major_version};
pub use self::text_rules::TextRules;
