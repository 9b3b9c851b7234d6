//! Real tools and drivers, and PgBouncer behind the proxy.

use std::process::Command;

use deadpool_postgres::tokio_postgres::{Error, NoTls};
use deadpool_postgres::{Manager, Object, Pool, Transaction};

use crate::support::wire::*;
use crate::support::{BLOG, Database, Pooler, Proxy, output, repository, tool};

const ORDERING: &str = "chain = ['default_order', 'soft_delete', 'log']\nmiddleware.log.slow_ms = 10000";

fn run_psql(url: &str, arguments: &[&str]) -> String {
    output(Command::new(tool("psql")).args(["-X", "-v", "ON_ERROR_STOP=1", url]).args(arguments))
}

#[test]
fn pgbench_and_psql() {
    let database = Database::new(BLOG);
    let proxy = database.proxy(ORDERING);
    let url = proxy.url("postgres");
    output(Command::new(tool("pgbench")).args(["-i", "-q", &url]));
    for mode in ["simple", "extended", "prepared"] {
        assert!(
            output(Command::new(tool("pgbench")).args(["-n", "-c", "3", "-t", "30", "-M", mode, &url]))
                .contains("processed: 90/90")
        );
    }
    let (direct, describe) = (
        format!("postgres://postgres@127.0.0.1:{}/{}", database.port, database.name),
        ["-c", r"\d", "-c", r"\d posts"],
    );
    assert_eq!(run_psql(&url, &describe), run_psql(&direct, &describe));
    database.run("UPDATE posts SET score = 0 WHERE id = 1");
    assert!(run_psql(&url, &["-Atc", r#"SELECT "posts".* FROM "posts""#]).starts_with("1|"));
}

#[test]
fn pg_dump_and_a_restore() {
    let (database, restored) = (Database::new(BLOG), Database::new(""));
    let (proxy, target) = (database.proxy(ORDERING), restored.proxy(ORDERING));
    let dump = proxy.path("dump.sql");
    output(Command::new(tool("pg_dump")).arg(proxy.url("postgres")).arg("-f").arg(&dump));
    run_psql(&target.url("postgres"), &["-f", dump.to_str().unwrap()]);
    assert_eq!(
        restored.run("TABLE tags; TABLE posts").rows(),
        database.run("TABLE tags; SELECT * FROM posts WHERE deleted_at IS NULL").rows()
    );
}

fn tenants() -> (Proxy, Database) {
    let database = Database::new(BLOG);
    (database.proxy("chain = ['soft_delete', 'tenant']"), database)
}

/// Each script in tests/drivers asserts for itself.
fn drive(program: &str, arguments: &[&str], script: &str) {
    let ((proxy, database), path) = (tenants(), repository(&format!("tests/drivers/{script}")));
    let mut command = Command::new(if program.contains('/') { repository(program) } else { program.into() });
    output(
        command
            .args(arguments)
            .arg(&path)
            .env("DATABASE_URL", proxy.url("postgres"))
            .env("PYTHONDONTWRITEBYTECODE", "1")
            .env("NODE_PATH", repository("target/drivers/node_modules")),
    );
    assert_eq!(database.run("SELECT DISTINCT tenant_id FROM authors WHERE id >= 100").rows(), ["2"]);
    assert_eq!(database.run("SELECT FROM authors WHERE id = 100 AND deleted_at IS NOT NULL").rows().len(), 1);
}

#[test]
fn the_docs_show_the_lines_that_are_tested() {
    let scripts = std::fs::read_dir(repository("tests/drivers")).unwrap();
    let mut sources: Vec<_> = scripts.filter_map(|entry| std::fs::read_to_string(entry.unwrap().path()).ok()).collect();
    sources.retain(|source| source.contains("docs: start"));
    assert_eq!(sources.len(), 10);
    for source in &sources {
        shown_in_docs(source);
    }
}

fn shown_in_docs(source: &str) {
    let squeezed = |text: &str| text.split_whitespace().collect::<String>();
    let lines =
        source.split_once("docs: start\n").unwrap().1.split_once("docs: end").unwrap().0.rsplit_once('\n').unwrap().0;
    assert!(
        squeezed(&std::fs::read_to_string(repository("docs/drivers.md")).unwrap()).contains(&squeezed(lines)),
        "docs/drivers.md lacks:\n{lines}"
    );
}

#[test]
fn psql() {
    drive("sh", &[], "psql.sh");
}

#[test]
fn psycopg() {
    drive("target/drivers/python/bin/python", &[], "with_psycopg.py");
}

#[test]
fn asyncpg() {
    drive("target/drivers/python/bin/python", &[], "with_asyncpg.py");
}

#[test]
fn sqlalchemy() {
    drive("target/drivers/python/bin/python", &[], "with_sqlalchemy.py");
}

#[test]
fn node_postgres() {
    drive("node", &[], "node.js");
}

#[test]
fn jdbc() {
    let jars = ["postgresql", "HikariCP", "slf4j-api", "slf4j-nop"].map(|name| format!("/usr/share/java/{name}.jar"));
    drive("java", &["-cp", &jars.join(":")], "Jdbc.java");
}

#[test]
fn active_record() {
    drive("ruby", &[], "active_record.rb");
}

// docs: start
async fn begin_as_tenant<'a>(client: &'a mut Object, tenant: &str) -> Result<Transaction<'a>, Error> {
    let transaction = client.transaction().await?;
    transaction.execute("SELECT set_config('arelay.tenant_id', $1, true)", &[&tenant]).await?;
    Ok(transaction)
}
// docs: end

#[tokio::test]
async fn tokio_postgres() {
    const COUNT: &str = "SELECT count(*) FROM posts WHERE id > $1";
    let (proxy, _database) = tenants();
    let manager = Manager::new(proxy.url("postgres").parse().unwrap(), NoTls);
    let (pool, mut requests) = (Pool::builder(manager).max_size(3).build().unwrap(), tokio::task::JoinSet::new());
    for (tenant, expected) in [("1", 3_i64), ("2", 1)].repeat(20) {
        let pool = pool.clone();
        requests.spawn(async move {
            let mut client = pool.get().await.unwrap();
            let transaction = begin_as_tenant(&mut client, tenant).await.unwrap();
            let count = transaction.prepare_cached(COUNT).await.unwrap();
            // Futures that are polled together are pipelined.
            let (before, deleted, after) = tokio::try_join!(
                transaction.query_one(&count, &[&0_i64]),
                transaction.execute("DELETE FROM posts WHERE id > $1", &[&0_i64]),
                transaction.query_one(&count, &[&9_i64]),
            )
            .unwrap();
            assert_eq!((before.get(0), deleted, after.get(0)), (expected, expected as u64, 0_i64));
        });
    }
    requests.join_all().await;
    let error = pool.get().await.unwrap().query(COUNT, &[&0_i64]).await.unwrap_err();
    assert_eq!(error.code().unwrap().code(), "42501");
    shown_in_docs(include_str!("tools.rs"));
}

#[test]
fn tenants_share_a_poolers_two_connections() {
    let database = Database::new(BLOG);
    let pooler = Pooler::start(database.port, 2);
    let proxy = Proxy::start(
        &pooler.url,
        &database.name,
        "chain = ['soft_delete', 'tenant', 'cache']\nmiddleware.cache.index = [{ table = 'posts' }]",
    );
    std::thread::scope(|scope| {
        for (tenant, count, id) in [("1", "3", "1"), ("2", "1", "3"), ("1", "3", "2"), ("2", "1", "3")] {
            let mut client = proxy.tenant("9");
            client.ok(&format!("SET arelay.tenant_id = {tenant}"));
            scope.spawn(move || {
                for round in 0..100 {
                    assert_eq!(client.either(round % 2 == 0, "SELECT count(*) FROM posts").rows(), [count]);
                    assert_eq!(client.extended("SELECT tenant_id FROM posts WHERE id = $1", &[id]).rows(), [tenant]);
                    assert_eq!(
                        client.either(round % 2 == 0, &format!("UPDATE posts SET score = 1 WHERE id = {id}")).tags(),
                        ["UPDATE 1"]
                    );
                    assert_eq!(client.exchange(&[run("TRUNCATE posts", &[]), sync()].concat()).code(), "42501");
                }
            });
        }
    });
}

#[test]
#[cfg_attr(not(behind_pgbouncer), ignore = "an older PgBouncer loses the pipeline, so `make test-pooled` runs it")]
fn a_pooler_lets_each_refusal_of_a_pipeline_through() {
    let database = Database::new(BLOG);
    let pooler = Pooler::start(database.port, 1);
    let proxy = Proxy::start(&pooler.url, &database.name, "chain = ['guard']");
    let mut client = proxy.connect();
    let batch = [run("INSERT INTO tags SELECT 9, pg_sleep(0.02)", &[]), run("DELETE FROM tags", &[]), sync()].concat();
    client.exchange(&batch);
    client.send(&batch.repeat(3));
    assert_eq!([(); 3].map(|()| client.until(b"Z").code()), ["42501"; 3]);
    assert_eq!(client.value("SELECT count(*) FROM tags"), "3");
}
