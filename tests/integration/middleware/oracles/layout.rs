//! The blog's schema, in the forms that real applications give theirs.

use arelay::arel::{Lexer, Strings, TokenKind};

use crate::support::BLOG;

#[derive(Clone, Copy, Debug, Default)]
pub struct Layout {
    /// Names in mixed case, as Prisma writes them.
    pub quoted: bool,
    /// The tenant and the address are domains over domains.
    pub domains: bool,
    /// `authors` has a column that is computed from the address.
    pub generated: bool,
    /// `posts` and `authors` are partitioned.
    pub partitions: bool,
    /// `comments` is a view over `comment_rows`.
    pub views: bool,
}

const QUOTED: [(&str, &str); 13] = [
    ("authors", "Author"),
    ("posts", "Post"),
    ("comments", "Post Comment"),
    ("members", "user"),
    ("likes", "Like"),
    ("tenant_id", "tenantId"),
    ("deleted_at", "deletedAt"),
    ("author_id", "authorId"),
    ("post_id", "postId"),
    ("email", "eMail"),
    ("score", "order"),
    ("orders", "Order"),
    ("status", "Status"),
];

impl Layout {
    /// The plain one, each form alone, and all together.
    pub fn all() -> Vec<Self> {
        let plain = Self::default();
        vec![
            plain,
            Self { quoted: true, ..plain },
            Self { domains: true, generated: true, ..plain },
            Self { partitions: true, ..plain },
            Self { views: true, ..plain },
            Self { quoted: true, domains: true, generated: true, partitions: true, views: true },
        ]
    }

    /// SQL with this layout's names. Strings are left alone, apart from the bodies of functions.
    pub fn spell(&self, sql: &str) -> String {
        let (mut out, mut copied) = (String::new(), 0);
        let tokens: Vec<_> = if self.quoted { Lexer::new(sql, Strings::Standard).collect() } else { Vec::new() };
        for token in tokens {
            let text = token.text(sql);
            let spelled = match (token.kind, text.strip_prefix("$$").and_then(|body| body.strip_suffix("$$"))) {
                (TokenKind::Word, _) => {
                    QUOTED.iter().find(|(plain, _)| *plain == text).map(|(_, name)| format!("\"{name}\""))
                }
                (_, body) => body.map(|body| format!("$${}$$", self.spell(body))),
            };
            if let Some(spelled) = spelled {
                out.extend([&sql[copied..token.start], &spelled]);
                copied = token.end;
            }
        }
        out + &sql[copied..]
    }

    /// The table that holds the rows of `comments`.
    pub fn comment_rows(&self) -> &'static str {
        if self.views { "comment_rows" } else { "comments" }
    }

    pub fn tenant_type(&self) -> &'static str {
        if self.domains { "tenant" } else { "bigint" }
    }

    pub fn email_type(&self) -> &'static str {
        if self.domains { "address" } else { "text" }
    }

    /// What follows the columns of a CREATE TABLE. The rows go to two partitions, by `key`.
    pub fn storage(&self, table: &str, key: &str) -> String {
        if !self.partitions {
            return String::new();
        }
        let part = |number| {
            format!(
                "CREATE TABLE {table}_{number} PARTITION OF {table} FOR VALUES WITH (MODULUS 2, REMAINDER {number})"
            )
        };
        format!(" PARTITION BY HASH ({key}); {}; {}", part(0), part(1))
    }

    pub fn blog(&self) -> String {
        let (tenant, email, comments) = (self.tenant_type(), self.email_type(), self.comment_rows());
        let rows = BLOG[BLOG.find("INSERT").unwrap()..].replace("INTO comments", &format!("INTO {comments}"));
        let mut sql = format!(
            "CREATE DOMAIN whole AS bigint; CREATE DOMAIN tenant AS whole; CREATE DOMAIN short AS varchar(40); CREATE DOMAIN address AS short;
            CREATE TABLE authors (id bigint PRIMARY KEY, tenant_id {tenant} NOT NULL, name text, email {email}, deleted_at timestamptz){};
            CREATE TABLE posts (id bigint PRIMARY KEY, tenant_id {tenant} NOT NULL, author_id bigint, title text, score int,
                tag_ids bigint[] NOT NULL DEFAULT '{{}}', deleted_at timestamptz){};
            CREATE TABLE {comments} (id bigint PRIMARY KEY, tenant_id {tenant} NOT NULL, post_id bigint, body text, deleted_at timestamptz);
            CREATE TABLE tags (id bigint PRIMARY KEY, name text); {rows}",
            self.storage("authors", "id"),
            self.storage("posts", "id"),
        );
        if self.generated {
            sql += "ALTER TABLE authors ADD shout text GENERATED ALWAYS AS (upper(email)) STORED;";
        }
        if self.views {
            sql += "CREATE VIEW comments WITH (security_invoker) AS SELECT * FROM comment_rows;";
        }
        sql
    }

    /// The columns that `tenant` and `soft_delete` look for.
    pub fn columns(&self) -> String {
        let [tenant, mark] = ["tenant_id", "deleted_at"].map(|name| self.spell(name));
        format!("middleware.tenant.column = '{tenant}'\nmiddleware.soft_delete.column = '{mark}'\n")
    }
}
