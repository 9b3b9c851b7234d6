//! One small application on each ORM, behind the configuration that `init` writes for its schema, with `soft_delete`
//! turned on. All take the same steps, so all must leave the same rows.

use std::process::Command;

use crate::support::{Database, Proxy, arelay, output, repository};

const CASCADE: &str = "ON DELETE CASCADE";
const PYTHON: &str = "target/drivers/python/bin/python";

const CONTENTS: &str = "
    SELECT concat_ws(' ', 'project', tenant_id, code, name, deleted_at IS NULL) FROM projects
    UNION ALL SELECT concat_ws(' ', 'task', t.tenant_id, p.code, title, t.deleted_at IS NULL) FROM tasks t JOIN projects p ON p.id = project_id
    UNION ALL SELECT concat_ws(' ', 'note', title, body, n.deleted_at IS NULL) FROM notes n JOIN tasks t ON t.id = task_id
    UNION ALL SELECT concat_ws(' ', 'link', l.tenant_id, title, name) FROM task_labels k JOIN tasks t ON t.id = task_id
        JOIN labels l ON l.id = label_id WHERE to_jsonb(k) ->> 'deleted_at' IS NULL";

#[rustfmt::skip]
const EXPECTED: [&str; 19] = [
    "link 1 A1 red", "link 9 theirs red",
    "note A1 kept t", "note b gone f", "note theirs theirs t",
    "project 1 alpha Saved t", "project 1 beta Again t", "project 1 delta Outer t", "project 1 gamma New t",
    "project 2 alpha Inner t", "project 9 alpha Theirs t",
    "task 1 alpha A1 t", "task 1 alpha A2 t", "task 1 alpha A3 t", "task 1 alpha A4 t", "task 1 alpha A5 t",
    "task 1 alpha A6 t", "task 1 beta b f", "task 9 alpha theirs t",
];

/// With the names that JavaScript's ORMs give.
fn camel_cased(sql: &str) -> String {
    let tables = [
        ("task_labels", "TaskLabel"),
        ("projects", "Project"),
        ("tasks", "Task"),
        ("notes", "Note"),
        ("labels", "Label"),
    ];
    let columns = ["tenant", "project", "task", "label"].map(|name| (format!("{name}_id"), format!("{name}Id")));
    let names = tables.into_iter().chain(columns.iter().map(|(old, new)| (old.as_str(), new.as_str())));
    names
        .chain([("deleted_at", "deletedAt")])
        .fold(sql.to_owned(), |sql, (old, new)| sql.replace(old, &format!("\"{new}\"")))
}

fn schema(key: &str) -> String {
    std::fs::read_to_string(repository("tests/drivers/app.sql")).unwrap().replace("{key}", key)
}

/// It runs without the cache, and then with it.
fn judge(schema: &str, spell: fn(&str) -> String, program: &mut Command, script: &str) {
    program.arg(repository(&format!("tests/drivers/{script}")));
    run(schema, spell, program, |config| config);
    let indexes = [("projects", "tenant_id"), ("tasks", "project_id"), ("notes", "task_id"), ("labels", "tenant_id")];
    let index = |(table, column)| {
        format!("[[middleware.cache.index]]\ntable = '{}'\ncolumns = ['{}']\n", spell(table), spell(column))
    };
    let proxy = run(schema, spell, program, |config| {
        config.replace("\"soft_delete\"]", "\"soft_delete\", \"cache\"]") + "\n" + &indexes.map(index).concat()
    });
    let [hits, misses, bypasses] =
        ["hits", "misses", "bypasses"].map(|name| proxy.metric(&format!("arelay_cache_{name}")));
    println!("{script}: {hits} hits, {misses} misses, {bypasses} bypasses");
    assert!(hits > 0);
}

/// Does what the comment in `init`'s file says.
fn with_soft_delete(config: &str) -> String {
    let (before, rest) = config.split_once("# [middleware.soft_delete]").unwrap();
    let (options, after) = rest.split_once("\n\n").unwrap();
    let (before, options) =
        (before.replace("\"tenant\"]", "\"tenant\", \"soft_delete\"]"), options.replace("\n# ", "\n"));
    format!("{before}[middleware.soft_delete]{options}\n\n{after}")
}

fn run(schema: &str, spell: fn(&str) -> String, program: &mut Command, configure: impl Fn(String) -> String) -> Proxy {
    let (database, folder) = (Database::new(&spell(schema)), tempfile::tempdir().unwrap());
    let url = format!("postgres://postgres@127.0.0.1:{}/{}", database.port, database.name);
    output(arelay().args(["init", "--upstream", &url]).current_dir(&folder));
    let file = folder.path().join("arelay.toml");
    let config = with_soft_delete(&std::fs::read_to_string(&file).unwrap());
    std::fs::write(&file, &config).unwrap();
    output(arelay().args(["audit", "--upstream", &url]).current_dir(&folder));
    let proxy = database.proxy(&configure(config.replace("0.0.0.0:9187", "127.0.0.1:0")));
    output(
        program
            .env("DATABASE_URL", proxy.url("postgres"))
            .env("PYTHONDONTWRITEBYTECODE", "1")
            .env("NODE_PATH", repository("target/drivers/node_modules")),
    );
    assert_eq!(database.run(&spell(CONTENTS)).sorted(), EXPECTED);
    proxy
}

#[test]
#[cfg_attr(not(pg14), ignore = "Django needs PostgreSQL 14")]
fn django() {
    // Django adds a link with an upsert, so its links can have the mark too.
    let schema = schema("DEFERRABLE INITIALLY DEFERRED") + "COMMIT; ALTER TABLE task_labels ADD deleted_at timestamptz";
    judge(&schema, str::to_owned, &mut Command::new(repository(PYTHON)), "app_django.py");
}

#[test]
fn sqlalchemy() {
    judge(&schema(""), str::to_owned, &mut Command::new(repository(PYTHON)), "app_sqlalchemy.py");
}

#[test]
fn active_record() {
    judge(&schema(""), str::to_owned, &mut Command::new("ruby"), "app_active_record.rb");
}

#[test]
fn sequelize() {
    judge(&schema(CASCADE), camel_cased, &mut Command::new("node"), "app_sequelize.js");
}

#[test]
fn prisma() {
    // The generator looks for its packages beside the schema.
    let folder = tempfile::tempdir_in(repository("target/drivers")).unwrap();
    std::fs::copy(repository("tests/drivers/app.prisma"), folder.path().join("schema.prisma")).unwrap();
    let mut generate = Command::new(repository("target/drivers/node_modules/.bin/prisma"));
    // With these it neither fetches its engine for migrations nor looks for updates.
    generate.env("PRISMA_SCHEMA_ENGINE_BINARY", "/usr/bin/false").env("CHECKPOINT_DISABLE", "1");
    output(generate.args(["generate", "--schema", "schema.prisma"]).current_dir(&folder));
    judge(
        &schema(CASCADE),
        camel_cased,
        Command::new("node").env("PRISMA_CLIENT", folder.path().join("client")),
        "app_prisma.js",
    );
}
