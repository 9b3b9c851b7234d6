//! `check`, `explain`, `test` and the configuration file.

use std::path::Path;
use std::process::Output;

use crate::support::{BLOG, Database, arelay, output, repository};

pub fn run(config: impl AsRef<[u8]>, arguments: &[&str]) -> (bool, String) {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("arelay.toml"), config).unwrap();
    std::fs::write(
        folder.path().join("cases.sql"),
        "-- capped\nTABLE posts;\nSELECT * FROM posts LIMIT 5;\n\n-- left alone\n-- unchanged\nDELETE FROM posts;\n",
    )
    .unwrap();
    let Output { status, stdout, stderr } =
        arelay().env("MOST", "5").args(arguments).current_dir(&folder).output().unwrap();
    (status.success(), String::from_utf8([stdout, stderr].concat()).unwrap())
}

#[test]
fn every_fault_is_reported_at_once() {
    let config = "chian = []\nchain = ['tenant', 'sof_delete', 'associations']\n[middleware.short]\ntype = 'limit'\nmax = 'many'\nshadwo = true
[[rule]]\napplication_name = 'x'\nexcept = ['tenant']\n[context.a]\ndefault = '${NOT_SET}'\n[middleware.fix]\ntype = 'rewrite'\nmatch = 'a = :x'\nreplace = 'a = :y'
[middleware.script]\ntype = 'lua'\nscript = 'function rewrite('\n[middleware.auxiliary.statements]\na.query = 'TABLE b'\nb.query = 'TABLE a'";
    let (succeeded, text) = run(config, &["check"]);
    assert!(!succeeded);
    for expected in [
        "arelay.toml:1: unknown key \"chian\"; did you mean \"chain\"?",
        "arelay.toml:2: chain: unknown middleware \"sof_delete\"; did you mean \"soft_delete\"?",
        "arelay.toml:2: chain: \"associations\" cannot follow \"tenant\"",
        "arelay.toml:5: middleware.short.max: expected a whole number",
        "arelay.toml:6: unknown key \"middleware.short.shadwo\"; did you mean \"shadow\"?",
        "arelay.toml:11: the environment variable NOT_SET is not set",
        "arelay.toml:15: middleware.fix.replace: match has no :y",
        "arelay.toml:18: middleware.script.script: script:1:",
        "there is a cycle among: a, b",
    ] {
        assert!(text.contains(expected), "{expected}\n{text}");
    }
    assert!(
        run("chain = ['tenant']\n[[rule]]\napplication_name = 'x'\nexcept = ['tenant']", &["check"])
            .1
            .contains("arelay.toml:2: rule: tenant: it is locked")
    );
}

#[test]
fn a_file_loads_however_it_was_saved() {
    let text = "chain = ['limit']\n[middleware.limit] # é\nmax = '${MOST}'\n";
    let wide = |mark: &str, order: fn(u16) -> [u8; 2]| {
        format!("{mark}{text}").encode_utf16().flat_map(order).collect::<Vec<_>>()
    };
    let saved = [
        text.into(),
        format!("\u{feff}{text}").into(),
        text.replace('\n', "\r\n").into(),
        wide("\u{feff}", u16::to_le_bytes),
        wide("\u{feff}", u16::to_be_bytes),
        wide("", u16::to_le_bytes),
    ];
    for bytes in saved {
        assert_eq!(run(bytes, &["test", "cases.sql"]), (true, "2 passed, 0 failed\n".to_owned()));
    }
    let (succeeded, report) = run("chain = ['limit']", &["test", "cases.sql"]);
    assert!(
        !succeeded
            && report.contains("FAILED cases.sql:1: capped")
            && report.contains("+ SELECT * FROM posts LIMIT 1000"),
        "{report}"
    );
}

#[test]
fn explain_with_and_without_a_server() {
    let (succeeded, text) =
        run("chain = ['tenant', 'log']", &["explain", "--context", "tenant_id=7", "--tree", "SELECT id FROM posts"]);
    assert!(succeeded && text.contains("tenant: changed\n  - SELECT id FROM posts\n  + SELECT id FROM posts WHERE posts.tenant_id = '7'\nlog: unchanged"), "{text}");
    assert!(
        text.contains("from_clause[0]: RangeVar relname=\"posts\"") && text.contains("The catalog could not be read"),
        "{text}"
    );
    let write = ["explain", "--context", "tenant_id=7", "UPDATE posts SET tenant_id = id"];
    let (_, text) = run("chain = ['tenant']", &write);
    assert!(text.contains("refuse('42501', '") && !text.contains("set_config"), "{text}");
    assert!(run("chain = ['tenant']", &[&write[..], &["--raw"]].concat()).1.contains("set_config('arelay|42501"));
    let (succeeded, text) = run("chain = ['tenant']", &["explain", "TABLE posts"]);
    assert!(!succeeded && text.contains("refused: 42501 tenant: the context has no \"tenant_id\""), "{text}");

    let database = Database::new(BLOG);
    let upstream = format!("postgres://postgres@127.0.0.1:{}/{}", database.port, database.name);
    assert!(
        run("chain = ['tenant', 'default_order']", &["explain", "--upstream", &upstream, "TABLE tags"])
            .1
            .ends_with("\nSELECT * FROM tags ORDER BY tags.id ASC\n")
    );
    let (succeeded, text) =
        run("middleware.mask.columns = { 'authors.emial' = 'NULL' }", &["check", "--upstream", &upstream]);
    assert!(!succeeded && text.contains("there is no column authors.emial; did you mean \"email\"?"), "{text}");
}

#[test]
fn version_and_completions() {
    assert_eq!(output(arelay().arg("--version")), format!("arelay {}\n", env!("CARGO_PKG_VERSION")));
    assert!(output(arelay().args(["completions", "bash"])).contains("--upstream"));
}

#[test]
fn every_configuration_in_deploy_and_the_docs_loads() {
    let read = |path: &Path| std::fs::read_to_string(path).unwrap();
    let mut configs = vec![read(&repository("deploy/arelay.toml")), read(&repository("examples/demo.toml"))];
    let manifest = read(&repository("deploy/kubernetes.yaml"));
    let embedded = manifest
        .split_once("arelay.toml: |\n")
        .unwrap()
        .1
        .lines()
        .take_while(|line| line.is_empty() || line.starts_with("    "));
    configs.push(embedded.collect::<Vec<_>>().join("\n"));
    let files = repository("docs").read_dir().unwrap().map(|entry| entry.unwrap().path());
    let pages = files.filter(|path| path.extension().is_some_and(|extension| extension == "md"));
    for page in pages.chain([repository("README.md")]) {
        let blocks = read(&page)
            .split("```toml\n")
            .skip(1)
            .map(|rest| rest.split_once("```").unwrap().0.to_owned())
            .collect::<Vec<_>>();
        configs.extend(blocks.into_iter().filter(|block| !block.starts_with("[dependencies]")));
    }
    assert!(configs.len() > 20);
    let (folder, certificate) = (tempfile::tempdir().unwrap(), crate::accept::security::Certificates::new());
    let script = read(&repository("examples/by_id.lua"));
    for (name, text) in [
        ("server.crt", certificate.cert.as_str()),
        ("server.key", &certificate.key),
        ("users.txt", ""),
        ("fingerprints.txt", ""),
        ("by_id.lua", &script),
        ("mine.lua", &script),
    ] {
        std::fs::write(folder.path().join(name), text).unwrap();
    }
    for config in configs {
        std::fs::write(folder.path().join("arelay.toml"), &config).unwrap();
        // `check` tries a store, and no test may reach one that it did not start.
        let checked = arelay()
            .env("AUTH_PASSWORD", "x")
            .env("ARELAY_TOKEN", "x")
            .env("CACHE_STORE", "memory")
            .arg("check")
            .current_dir(&folder)
            .output()
            .unwrap();
        assert!(checked.status.success(), "{config}\n{}", String::from_utf8_lossy(&checked.stderr));
    }
}

#[test]
fn explain_says_what_is_wrong_once_and_follows_set() {
    let (succeeded, text) = run("chain = ['tenant']", &["explain", "SET arelay.tenant_id = 4; TABLE posts"]);
    assert!(succeeded && text.contains("posts.tenant_id = '4'"), "{text}");
    let input = "SELECT set_config('arelay.tenant_id', '5', false); TABLE posts; RESET arelay.tenant_id; TABLE posts";
    let (_, text) = run("chain = ['tenant']", &["explain", input]);
    assert!(text.contains("posts.tenant_id = '5'") && text.matches("the context has no").count() == 1, "{text}");
    let (_, text) = run("chain = ['tenant']", &["explain", "SELECT 'é',\n  é FORM posts"]);
    assert!(text.contains("LINE 2:   é FORM posts\n                 ^"), "{text}");

    let database = Database::new("SELECT");
    let upstream = format!("postgres://postgres@127.0.0.1:{}/{}", database.port, database.name);
    let (_, text) = run("chain = ['soft_delete']", &["explain", "--upstream", &upstream, "TABLE posts"]);
    assert!(text.contains(&format!("\"posts\" does not exist in the database \"{}\"", database.name)), "{text}");
}

#[test]
fn mistakes_of_an_author() {
    let database = Database::new(BLOG);
    let upstream = format!("postgres://postgres@127.0.0.1:{}/{}", database.port, database.name);
    for (config, words) in [
        ("middleware.r = { type = 'rewrite', match = 'SELECT * FROM :t', refuse = 'no' }", ":t cannot stand there"),
        ("middleware.stamp = {}", "give insert or update"),
        ("middleware.stamp.insert.title = 'api'", "text needs quotes"),
        ("middleware.stamp.insert.title = ':user_id'", "did you mean :context.user_id?"),
        ("middleware.stamp.update.titel = '1'", "did you mean \"title\"?"),
        ("middleware.stamp.update.score = 'scor + 1'", "did you mean \"score\"?"),
        ("middleware.stamp = { tables = ['posts', 'tags'], update.score = '1' }", "no column tags.score"),
        ("middleware.rename_column.columns.'posts.name' = 'titel'", "did you mean \"title\"?"),
        ("middleware.rename_column.columns.'post.name' = 'title'", "did you mean \"posts\"?"),
        ("rule = [{ settings = { arelay.tenant_id = '1' } }]", "put it under context"),
        ("middleware.associations.belongs_to_many = [{ from = 'tags.id', to = 'posts.tag_ids' }]", "must be an array"),
        ("middleware.associations.belongs_to_many = [{ from = 'posts.tags' }]", "give to"),
        ("middleware.auxiliary.statements.a.query = 'TABLE coments'", "did you mean \"comments\"?"),
        ("middleware.auxiliary.statements.a = { query = 'TABLE tags', steps = [{ join = 'posts' }] }", "syntax error"),
        (
            "middleware.auxiliary.statements.a = { query = 'TABLE tags', attach = { table = 'posts', columns = ['name'] } }",
            "no foreign key joins posts",
        ),
    ] {
        let (succeeded, text) = run(format!("\n{config}"), &["check", "--upstream", &upstream]);
        assert!(!succeeded && text.contains("arelay.toml:2: ") && text.contains(words), "{config}: {text}");
    }

    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("arelay.toml"), "").unwrap();
    let test = |cases: &str| {
        std::fs::write(folder.path().join("cases.sql"), format!("{cases}\n-- unchanged\nSELECT 1;")).unwrap();
        let done = arelay().current_dir(&folder).args(["test", "cases.sql", "--upstream", &upstream]).output().unwrap();
        String::from_utf8(done.stderr).unwrap()
    };
    assert!(
        test("-- a title\n-- contxt: a=1")
            .contains("cases.sql:2: unknown directive \"contxt\"; did you mean \"context\"?")
    );
    assert_eq!(test("-- users: they are left alone"), "");
}
