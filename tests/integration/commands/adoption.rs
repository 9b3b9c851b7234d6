//! `init` and `audit`.

use std::process::Output;

use serde_json::Value;
use tempfile::TempDir;

use crate::support::{Database, arelay};

const SCHEMA: &str = "
    CREATE TABLE organizations (id int PRIMARY KEY, owner_id int);
    CREATE TABLE users (id int PRIMARY KEY, organization_id int REFERENCES organizations, email text UNIQUE, deleted_at timestamptz);
    ALTER TABLE organizations ADD FOREIGN KEY (owner_id) REFERENCES users;
    CREATE TABLE posts (id int PRIMARY KEY, organization_id int NOT NULL REFERENCES organizations, is_deleted bool NOT NULL DEFAULT false);
    CREATE TABLE likes (id int PRIMARY KEY, post_id int NOT NULL REFERENCES posts);
    CREATE SCHEMA extra; CREATE TABLE extra.\"It's ${odd}\n\" (like_id int NOT NULL REFERENCES likes);
    CREATE TABLE countries (code text);
    CREATE VIEW both_kinds AS SELECT p.id, p.organization_id, u.email FROM posts p JOIN users u USING (id);
    CREATE VIEW ids AS SELECT id FROM posts;
    CREATE FUNCTION count_posts() RETURNS bigint LANGUAGE sql AS 'SELECT count(*) FROM posts';
    CREATE FUNCTION touch() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN EXECUTE 'UPDATE Users SET email = email'; RETURN NEW; END$$;
    CREATE TRIGGER touching AFTER INSERT ON countries EXECUTE FUNCTION touch();
    CREATE FUNCTION harmless() RETURNS int LANGUAGE sql AS 'SELECT 1 -- posts'";

struct Place {
    database: Database,
    folder: TempDir,
}

impl Place {
    fn new(schema: &str) -> Self {
        Self { database: Database::new(schema), folder: tempfile::tempdir().unwrap() }
    }

    fn run(&self, arguments: &[&str]) -> (Option<i32>, String, String) {
        let url = format!("postgres://postgres:hunter2@127.0.0.1:{}/{}", self.database.port, self.database.name);
        let Output { status, stdout, stderr } =
            arelay().args(arguments).args(["--upstream", &url]).current_dir(&self.folder).output().unwrap();
        (status.code(), String::from_utf8(stdout).unwrap(), String::from_utf8(stderr).unwrap())
    }

    fn config(&self) -> String {
        std::fs::read_to_string(self.folder.path().join("arelay.toml")).unwrap()
    }

    /// The exit code, the subjects of the leaks, and the report.
    fn audit(&self, config: &str) -> (Option<i32>, Vec<String>, Value) {
        std::fs::write(self.folder.path().join("arelay.toml"), config).unwrap();
        let (code, text, errors) = self.run(&["audit", "--format", "json"]);
        let report: Value = serde_json::from_str(&text).expect(&errors);
        let leaks = report["findings"].as_array().unwrap().iter().filter(|finding| finding["leaks"] == true);
        (code, leaks.map(|finding| finding["subject"].as_str().unwrap().to_owned()).collect(), report)
    }
}

fn status(report: &Value, relation: &str) -> String {
    let row = report["relations"].as_array().unwrap().iter().find(|row| row["name"] == relation).unwrap();
    format!(
        "{} {}",
        row["policies"]["tenant"]["status"].as_str().unwrap(),
        row["policies"]["tenant"]["how"].as_str().unwrap()
    )
}

#[test]
fn audit_names_each_way_around_until_it_is_closed() {
    let place = Place::new(SCHEMA);
    let tenant = "middleware.tenant.column = 'organization_id'";
    let (code, leaks, report) = place.audit(&format!("chain = ['soft_delete', 'tenant']\n{tenant}"));
    assert_eq!(code, Some(1));
    assert_eq!(leaks, ["extra.\"It's ${odd}\n\"", "both_kinds", "likes", "count_posts()", "touch()"]);
    assert_eq!(
        ["posts", "likes", "ids"].map(|name| status(&report, name)),
        ["covered organization_id", "open ", "refused reads posts"]
    );

    let (_, text, _) = place.run(&["audit"]);
    for advice in [
        "users_email_key lacks the tenant",
        "users_email_key counts deleted rows",
        "do not follow",
        "no index starts with",
        r"odd}\n",
    ] {
        assert!(text.contains(advice), "{advice}\n{text}");
    }
    for finding in report["findings"].as_array().unwrap() {
        let fix = finding["fix"].as_str().unwrap();
        if let Some(start) = fix.find("CREATE ") {
            place.database.run(&fix[start..]);
        }
    }

    let (code, leaks, report) = place.audit(&format!(
        "chain = ['expand_views', 'soft_delete', 'tenant', 'guard']\n{tenant}\nmiddleware.tenant.through = true
        middleware.tenant.shared = ['users']\nmiddleware.tenant.skip = ['organizations']\nmiddleware.tenant.allow = ['touch']
        middleware.guard.functions = ['count_posts']\n[[rule]]\nuser = 'postgres'\nnone = true"
    ));
    assert_eq!((code, leaks), (Some(0), Vec::new()));
    let statuses = ["users", "likes", "ids", "organizations"].map(|name| status(&report, name));
    assert_eq!(statuses, ["shared organization_id", "covered post_id -> posts", "covered expanded", "open skip"]);
    assert!(!report.to_string().contains("no index starts with organization_id"));
}

#[test]
fn audit_fails_for_a_policy_that_enforces_nothing() {
    let place = Place::new("CREATE TABLE posts (tenant_id int)");
    assert_eq!(place.audit("chain = ['tenant']").0, Some(0));
    for option in ["shadow = true", "column = 'tennant_id'"] {
        let (code, leaks, _) = place.audit(&format!("chain = ['tenant']\n[middleware.tenant]\n{option}"));
        assert!(code == Some(1) && leaks[0].starts_with("arelay.toml:"), "{leaks:?}");
    }
    assert!(!arelay().arg("audit").current_dir(&place.folder).output().unwrap().status.success());
}

#[test]
fn init_writes_what_runs_and_overwrites_nothing() {
    let place = Place::new(SCHEMA);
    let (code, said, errors) = place.run(&["init"]);
    assert_eq!(code, Some(0), "{errors}");
    assert!(
        said.contains("organization_id names the tenant in posts, users") && said.contains("is_deleted marks"),
        "{said}"
    );
    let config = place.config();
    assert!(
        config.contains("strict = true") && !config.contains("hunter2") && !config.contains("organizations"),
        "{config}"
    );
    assert_eq!(place.run(&["check"]).0, Some(0), "{config}");
    assert_eq!(place.audit(&config).1, ["count_posts()", "touch()"]);

    let (code, _, errors) = place.run(&["init"]);
    assert!(code == Some(1) && errors.contains("exists already") && place.config() == config);
}

#[test]
fn init_leaves_open_what_stands_above_the_tenants() {
    let place = Place::new(
        "CREATE TABLE users (id int PRIMARY KEY); CREATE TABLE logins (user_id int NOT NULL REFERENCES users);
        CREATE TABLE projects (id int PRIMARY KEY, tenant_id int, user_id int REFERENCES users);
        ALTER TABLE users ADD last_project int REFERENCES projects; CREATE TABLE files (project_id int REFERENCES projects)",
    );
    assert!(place.run(&["init"]).1.contains("All tenants can read and write users"));
    let (code, _, report) = place.audit(&place.config());
    let statuses = ["users", "logins", "files"].map(|name| status(&report, name));
    assert_eq!(
        (code, statuses),
        (Some(0), ["open skip", "open ", "covered project_id -> projects"].map(str::to_owned))
    );
}

#[test]
fn init_on_other_spellings_and_on_nothing() {
    for schema in [
        "",
        "CREATE TABLE a (\"TenantId\" uuid, deleted smallint NOT NULL DEFAULT 0); CREATE TABLE b (tenant_id text, deleted json)",
        "CREATE TABLE a (deleted_at date NOT NULL, account_id int); CREATE TABLE b (deleted_at date, is_deleted bool)",
    ] {
        let place = Place::new(schema);
        for command in ["init", "check"] {
            let (code, said, errors) = place.run(&[command]);
            assert_eq!(code, Some(0), "{schema}\n{said}{errors}");
        }
        assert_eq!(place.config().contains("[middleware.soft_delete]"), !schema.is_empty());
    }
}
