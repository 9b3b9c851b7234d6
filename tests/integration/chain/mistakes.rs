//! A mistake in the configuration or in a script never turns a policy off in silence.

use crate::commands::check::run;
use crate::support::{BLOG, Database, in_both_protocols};

const PRISMA: &str = r#"
    CREATE TABLE "Post" (id int PRIMARY KEY, "tenantId" int NOT NULL, "deletedAt" timestamptz);
    INSERT INTO "Post" VALUES (1, 1), (2, 2);
    CREATE VIEW post_ids AS SELECT id FROM "Post";
    CREATE TABLE "Tag" AS SELECT 1 AS id"#;

fn check(database: &Database, config: &str) -> (bool, String) {
    run(config, &["check", "--upstream", &format!("postgres://postgres@127.0.0.1:{}/{}", database.port, database.name)])
}

#[test]
fn check_gives_the_line_and_the_nearest_name() {
    let database = Database::new(&format!(
        "{BLOG}; CREATE TABLE odd (org json, gone bigint, removed timestamptz NOT NULL); CREATE SCHEMA acme; CREATE TABLE acme.orders (org_id int)"
    ));
    for (name, options, line, fault) in [
        (
            "tenant",
            "column = 'tennant_id'",
            3,
            "it covers no table, because none has a column tennant_id; did you mean \"tenant_id\"?",
        ),
        ("tenant", "tables = [\n'comments',\n'post']", 5, "there is no table post; did you mean \"posts\"?"),
        ("tenant", "tables = ['pubic.posts']", 3, "there is no table pubic.posts; did you mean \"public.posts\"?"),
        ("tenant", "context = 'a'\ntables = ['tags']", 4, "there is no column tags.tenant_id"),
        ("tenant", "tables = []", 3, "it covers no table"),
        ("tenant", "column = 'org'", 3, "odd.org has the type json"),
        (
            "soft_delete",
            "column = 'deleted_on'",
            3,
            "it covers no table, because none has a column deleted_on; did you mean \"deleted_at\"?",
        ),
        ("soft_delete", "column = 'gone'", 3, "odd.gone has the type bigint"),
        ("soft_delete", "column = 'removed'", 3, "odd.removed is NOT NULL"),
        ("mask", "columns.'author.email' = 'NULL'", 3, "there is no table author; did you mean \"authors\"?"),
        (
            "mask",
            "columns.authors.name = 'NULL'\ncolumns.authors.email = 'left(emial, 1)'",
            4,
            "there is no column authors.emial",
        ),
        ("guard", "tables = ['tag']", 3, "there is no table tag; did you mean \"tags\"?"),
        (
            "ignored_columns",
            "columns = ['authors.emial']",
            3,
            "there is no column authors.emial; did you mean \"email\"?",
        ),
        ("default_order", "by = 'scores DESC'", 3, "it covers no table, because none has a column scores"),
        ("prefix_schema", "schemas = ['acmee']", 3, "there is no schema acmee; did you mean \"acme\"?"),
        ("replace_table", "tables.top = 'SELECT * FROM post'", 3, "there is no table post"),
        ("upsert", "tables.posts.update = ['scor']", 3, "there is no column posts.scor"),
        ("virtual_columns", "columns.'posts.twice' = 'scor * 2'", 3, "there is no column posts.scor"),
        ("auxiliary", "statements.busy.query = 'TABLE comment'", 3, "there is no table comment"),
        (
            "associations",
            "belongs_to_many = [{ from = 'tags.id', to = 'posts.tag_ids' }]",
            3,
            "tags.id has the type bigint",
        ),
        ("cache", "index = [{ table = 'post', columns = ['id'] }]", 3, "there is no table post"),
    ] {
        let (passed, text) = check(&database, &format!("chain = ['{name}']\n[middleware.{name}]\n{options}"));
        assert!(
            !passed && text.contains(&format!("arelay.toml:{line}: middleware.{name}: {fault}")),
            "{options}\n{text}"
        );
    }
    // A name without a schema covers every schema.
    let (passed, text) =
        check(&database, "chain = ['tenant']\nmiddleware.tenant = { column = 'org_id', tables = ['orders'] }");
    assert!(passed && text.contains("is valid"), "{text}");
    let (passed, text) = check(&Database::new(PRISMA), "# The defaults\nchain = ['tenant']");
    assert!(
        !passed && text.contains("arelay.toml:2: middleware.tenant:") && text.contains("did you mean \"tenantId\"?"),
        "{text}"
    );
}

#[test]
fn check_says_what_it_did_not_check() {
    let (passed, text) = run("chain = ['tenant', 'limit']", &["check"]);
    assert!(
        passed && !text.contains("valid") && text.contains("the tables and columns of tenant were not checked"),
        "{text}"
    );
    let database = Database::new(BLOG);
    let (passed, text) = check(&database, "chain = []\n[middleware.tenant]");
    assert!(passed && text.contains("arelay.toml:2: warning: middleware.tenant is in no chain"), "{text}");
    let (passed, text) =
        check(&database, "middleware.tenant.column = 'org'\n[[rule]]\ndatabase = 'other'\nappend = ['tenant']");
    assert!(passed && text.contains("Not checked") && text.contains("gets them: tenant"), "{text}");
    database.run("ALTER TABLE authors ADD emails text, DROP email");
    let (passed, text) =
        check(&database, "chain = ['ignored_columns']\nmiddleware.ignored_columns.columns = ['authors.email']");
    assert!(passed && text.contains("warning") && text.contains("it can leave the list"), "{text}");
}

#[test]
fn a_near_miss_refuses_its_table_and_no_other() {
    in_both_protocols(PRISMA, "chain = ['tenant']", |trial| {
        for sql in [
            r#"TABLE "Post""#,
            "TABLE post_ids",
            r#"DELETE FROM "Post""#,
            r#"COPY "Post" TO STDOUT"#,
            r#"TRUNCATE "Post""#,
        ] {
            assert!(trial.fails(sql, "42501").contains("did you mean \"tenantId\"?"), "{sql}");
        }
        assert_eq!(trial.value(r#"TABLE "Tag""#), "1");
        let other = Database::new(BLOG);
        assert_eq!(trial.proxy.connect_with(&[("database", &other.name)]).value("SELECT count(*) FROM posts"), "4");
        trial.ok(r#"ALTER TABLE "Post" RENAME "tenantId" TO tenant_id"#);
        assert_eq!(trial.value(r#"SELECT id FROM "Post""#), "1");
    });
    for (config, refused, served) in [
        ("chain = ['tenant']\nmiddleware.tenant.column = 'tennant_id'", "TABLE posts", "TABLE tags"),
        ("chain = ['tenant']\nmiddleware.tenant.tables = ['post']", "TABLE posts", "TABLE comments"),
        ("chain = ['mask']\nmiddleware.mask.columns.'author.email' = 'NULL'", "TABLE authors", "TABLE posts"),
        ("chain = ['mask']\nmiddleware.mask.columns.'authors.e_mail' = 'NULL'", "TABLE authors", "TABLE posts"),
        ("chain = ['guard']\nmiddleware.guard.tables = ['tgas']", "TABLE tags", "TABLE posts"),
        ("chain = ['soft_delete']\nmiddleware.soft_delete.column = 'delted_at'", "DELETE FROM posts", "TABLE tags"),
    ] {
        in_both_protocols(BLOG, config, |trial| {
            assert!(trial.fails(refused, "42501").contains("did you mean"), "{config}");
            trial.ok(served);
            assert_eq!(trial.stored("SELECT count(*) FROM posts"), "6");
        });
    }
}

#[test]
fn quotes_work_in_every_name() {
    for column in ["tenantId", "\"tenantId\""] {
        let config = format!(
            "strict = true\nchain = ['tenant']\nmiddleware.tenant = {{ column = '{column}', tables = ['\"Post\"'] }}"
        );
        in_both_protocols(PRISMA, &config, |trial| assert_eq!(trial.value(r#"SELECT id FROM "Post""#), "1"));
    }
}

#[test]
fn run_logs_each_fault_once_and_counts_it() {
    let database = Database::new(BLOG);
    let config = "chain = ['tenant']\nmiddleware.tenant.column = 'org'";
    let proxy = database.proxy(config);
    let state = || {
        proxy.connect().query("TABLE tags");
        let metric = |name| proxy.metric(&format!("arelay_{name}{{middleware=\"tenant\"}}"));
        (
            proxy.log().matches("fault in the configuration").count(),
            metric("policy_faults"),
            metric("policy_faults_total"),
        )
    };
    assert_eq!([state(), state()], [(1, 1, 1); 2]);
    proxy.connect().ok("CREATE TABLE other ()");
    proxy.reload(config);
    assert_eq!(state(), (1, 1, 1));
    proxy.connect().ok("ALTER TABLE other ADD org int");
    assert_eq!(state(), (1, 0, 1));
    proxy.connect().ok("DROP TABLE other");
    assert_eq!(state(), (2, 1, 2));
    proxy.reload("chain = ['tenant']\nmiddleware.tenant.tables = ['nowhere']");
    assert_eq!(state(), (3, 1, 3));
}

#[test]
fn strict_refuses_on_any_fault() {
    in_both_protocols(BLOG, "strict = true\nchain = ['tenant']\nmiddleware.tenant.column = 'org'", |trial| {
        for sql in ["TABLE tags", "INSERT INTO tags VALUES (9)", "COPY posts TO STDOUT"] {
            assert!(trial.fails(sql, "42501").contains("it covers no table"));
        }
        for sql in ["SELECT 1", "SELECT FROM pg_class", "BEGIN", "CREATE TEMP TABLE t ()", "TABLE t", "ROLLBACK"] {
            trial.ok(sql);
        }
        trial.ok("ALTER TABLE posts ADD org int");
        trial.ok("TABLE tags");
    });
    in_both_protocols(BLOG, "strict = true\nchain = ['upsert']\nmiddleware.upsert.tables.nowhere = {}", |trial| {
        trial.fails("DELETE FROM tags", "42501");
    });
    in_both_protocols(
        BLOG,
        "strict = true\nchain = ['tenant']\nmiddleware.tenant = { column = 'org', shadow = true }",
        |trial| {
            trial.ok("TABLE tags");
        },
    );
}

fn script(body: &str) -> String {
    format!(
        "chain = ['lua']\nmiddleware.lua.script = \"\"\"\nlocal p = arel.table('posts')\nlocal a, b = p.id:gt(1), p.id:lt(3)\n{body}\"\"\""
    )
}

#[test]
fn lua_keeps_every_condition() {
    for body in [
        "s:where(a, b)",
        "s:where({ a, b })",
        "s:group(p.id):having(a, b)",
        "s:join(arel.select(1):alias('one')):on(a, b)",
        "s:where(arel.value(true):and_(a, b))",
        "s:where(arel.value(false):or_(p.id:eq(0), p.id:eq(2)))",
        "s:restrict('posts', function() return a, b end)",
        "s:restrict('posts', function() return a end, function() return b end)",
        "return arel.parse(s:to_sql():gsub('posts', 'posts WHERE id = 2'))",
        "return s:where(a):where(b)",
    ] {
        in_both_protocols(BLOG, &script(&format!("function rewrite(s) {body} end")), |trial| {
            assert_eq!(trial.value("SELECT id FROM posts"), "2", "{body}");
        });
    }
}

#[test]
fn lua_fails_where_it_would_drop_something() {
    let rewrites = [
        "s:where(p.id.eq(1))",
        "s:where(a.and_(b, a))",
        "s.where(a)",
        "c.require('user')",
        "return 'SELECT 2'",
        "return false",
        "return arel.parse('SELECT 1'), arel.parse('SELECT 2')",
        "s:take(1, 2)",
        "s:where()",
        "s:where(p.id:eq())",
        "s:where(p.title:eq('a', 1))",
        "s:where(p.id:in_({ 1, nil, 3 }))",
        "s:where(arel.sql('id > 1', 'id < 3'))",
        "s:restrict('posts', function() end)",
        "s:query('table')",
        "refuse('a', 'b', 'c')",
    ];
    let others = [
        "function row(r) return { id = 1 } end",
        "function execute() return { columns = { 'id' }, row = { { 1 } } } end",
        "function execute() return { columns = { 'id' }, rows = { { 1, 2 } } } end",
    ];
    let database = Database::new(BLOG);
    for body in
        rewrites.iter().map(|body| format!("function rewrite(s, c) {body} end")).chain(others.map(str::to_owned))
    {
        let proxy = database.proxy(&script(&body));
        for extended in [false, true] {
            assert_eq!(proxy.connect().either(extended, "SELECT id FROM posts").code(), "38000", "{body}");
        }
    }
    in_both_protocols(BLOG, &script("function rewrite(s) s:restrict('post', function() return a end) end"), |trial| {
        assert!(trial.fails("TABLE posts", "42501").contains("did you mean \"posts\"?"));
    });
}

#[test]
fn a_context_value_survives_printing_in_lua() {
    let body = "function rewrite(s, c)
        if s:kind() == 'update' then return arel.parse('UPDATE tags SET name = ' .. c:require('user_id'):to_sql()) end
    end";
    in_both_protocols(BLOG, &script(body), |trial| {
        trial.fails("UPDATE tags SET id = id", "42501");
        for user in ["7", "o'hara"] {
            trial.ok(&format!("SET arelay.user_id = $${user}$$"));
            trial.ok("UPDATE tags SET id = id");
            assert_eq!(trial.stored("SELECT DISTINCT name FROM tags"), user);
        }
    });
}
