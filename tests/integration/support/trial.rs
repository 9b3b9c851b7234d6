//! One client through a proxy of its own, run once in each protocol.

use super::wire::*;
use super::{Database, Proxy};

pub struct Trial {
    pub client: Wire,
    pub extended: bool,
    pub proxy: Proxy,
    pub database: Database,
}

/// The tenant is 1.
pub fn in_both_protocols(schema: &str, config: &str, test: impl Fn(&mut Trial)) {
    for extended in [false, true] {
        let database = Database::new(schema);
        let proxy = database.proxy(&format!("context.tenant_id.default = '1'\n{config}"));
        test(&mut Trial { client: proxy.connect(), extended, proxy, database });
    }
}

impl Trial {
    pub fn run(&mut self, sql: &str) -> Reply {
        self.client.either(self.extended, sql)
    }

    /// In the simple protocol the values are written into the text.
    pub fn bound(&mut self, sql: &str, values: &[Option<&str>]) -> Reply {
        if self.extended {
            let values: Vec<_> = values.iter().map(|value| value.map(str::as_bytes)).collect();
            let bind = bind_raw("", "", &[], &values, &[]);
            return self.client.exchange(&[parse("", sql), bind, describe('P', ""), execute("", 0), sync()].concat());
        }
        let written = |sql: String, (index, value): (usize, &Option<&str>)| {
            sql.replace(&format!("${}", index + 1), &value.map_or("NULL".to_owned(), |value| format!("'{value}'")))
        };
        self.run(&values.iter().enumerate().fold(sql.to_owned(), written))
    }

    #[track_caller]
    pub fn ok(&mut self, sql: &str) -> Reply {
        let reply = self.run(sql);
        assert_eq!(reply.code(), "", "{sql}: {} {}", reply.field('M'), reply.field('q'));
        reply
    }

    /// Runs a COPY FROM STDIN with this data, unless it fails at once.
    pub fn copy(&mut self, sql: &str, data: &str) -> Reply {
        let start = [parse("", sql), bind("", "", &[]), execute("", 0), flush()].concat();
        self.client.send(&if self.extended { start } else { query(sql) });
        let mut reply = self.client.until(b"GE");
        if reply.code().is_empty() {
            self.client.send(&[message(b'd', data.as_bytes()), message(b'c', b"")].concat());
        }
        let rest = self.client.exchange(&if self.extended { sync() } else { Vec::new() });
        reply.0.extend(rest.0);
        reply
    }

    /// The rows in their order, joined by commas.
    #[track_caller]
    pub fn value(&mut self, sql: &str) -> String {
        self.ok(sql).rows().join(",")
    }

    #[track_caller]
    pub fn tag(&mut self, sql: &str) -> String {
        self.ok(sql).tags().join(",")
    }

    /// Gives the message.
    #[track_caller]
    pub fn fails(&mut self, sql: &str, code: &str) -> String {
        let reply = self.run(sql);
        assert_eq!(reply.code(), code, "{sql}: {} {reply:?}", reply.field('M'));
        reply.field('M')
    }

    /// What the tables really hold.
    #[track_caller]
    pub fn stored(&self, sql: &str) -> String {
        self.database.run(sql).rows().join(",")
    }

    pub fn version(&self) -> u32 {
        self.stored("SHOW server_version_num").parse::<u32>().unwrap() / 10_000
    }

    /// Asserts that the statement does what it does without the proxy, and succeeds.
    #[track_caller]
    pub fn as_directly(&mut self, sql: &str) {
        let mut direct = self.database.direct();
        direct.ok("BEGIN");
        let expected = direct.either(self.extended, sql).outcome();
        direct.ok("ROLLBACK");
        self.ok("BEGIN");
        assert_eq!(self.ok(sql).outcome(), expected, "{sql}");
        self.ok("ROLLBACK");
    }
}
