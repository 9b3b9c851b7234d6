//! The tree, over the statements of PostgreSQL's regression tests.

use arelay::arel::{Kind, Lexer, STACK_BYTES, Statement, Strings, TokenKind};

/// The statements in the folder that `ARELAY_CORPUS` names.
pub fn statements() -> Vec<String> {
    fn visit(path: &std::path::Path, found: &mut Vec<String>) {
        if path.is_dir() {
            let mut paths: Vec<_> = path.read_dir().unwrap().map(|entry| entry.unwrap().path()).collect();
            paths.sort();
            paths.iter().for_each(|path| visit(path, found));
        } else if path.extension().is_some_and(|extension| extension == "sql") {
            let text = String::from_utf8_lossy(&std::fs::read(path).unwrap()).into_owned();
            let sql = text.lines().filter(|line| !line.trim_start().starts_with('\\')).collect::<Vec<_>>().join("\n");
            let (mut rest, mut scan) = (sql.as_str(), arelay::chain::Scan::default());
            while !rest.is_empty() {
                let statement;
                (statement, rest) = rest.split_at(scan.read(rest, Strings::Standard, 0));
                found.extend(
                    pg_query::split_with_parser(statement)
                        .is_ok_and(|parts| parts.len() == 1)
                        .then(|| statement.to_owned()),
                );
            }
        }
    }
    let mut found = Vec::new();
    visit(std::env::var("ARELAY_CORPUS").expect("ARELAY_CORPUS").as_ref(), &mut found);
    assert!(!found.is_empty(), "the corpus has no statements");
    found
}

pub fn with_stack(test: impl FnOnce() + Send + 'static) {
    std::thread::Builder::new().stack_size(STACK_BYTES).spawn(test).unwrap().join().unwrap();
}

/// pg_query's tree as JSON without positions, and the tables in it. It shares nothing with Arel's traversal.
pub fn serialised(sql: &str) -> (serde_json::Value, Vec<String>) {
    fn visit(value: &mut serde_json::Value, tables: &mut Vec<String>) {
        match value {
            serde_json::Value::Object(fields) => {
                if fields.contains_key("inh")
                    && let Some(name) = fields.get("relname")
                {
                    tables.push(name.as_str().unwrap().to_owned());
                }
                fields.retain(|name, _| {
                    !name.ends_with("location")
                        && !["stmt_len", "list_start", "list_end", "rexpr_list_start", "rexpr_list_end"]
                            .contains(&name.as_str())
                });
                // The parser repeats the subquery of `SET (a, b) = (SELECT ...)` for each column.
                let is_repeated = fields.contains_key("ncolumns") && fields["colno"] != 1;
                let mut uncounted = Vec::new();
                for value in fields.values_mut() {
                    visit(value, if is_repeated { &mut uncounted } else { tables });
                }
            }
            serde_json::Value::Array(items) => items.iter_mut().for_each(|value| visit(value, tables)),
            _ => {}
        }
    }
    let parsed =
        pg_query::parse(sql, pg_query::ParserOptions::DEFAULT).unwrap_or_else(|error| panic!("{sql}: {error}"));
    let (mut tree, mut tables) = (serde_json::to_value(parsed.protobuf).unwrap(), Vec::new());
    visit(&mut tree, &mut tables);
    tables.sort();
    (tree, tables)
}

fn tables_in(statement: &Statement) -> Vec<String> {
    let tables = statement.query().kind(Kind::Table).all();
    let mut names: Vec<_> = tables.iter().map(|table| table.name().unwrap().to_owned()).collect();
    names.sort();
    names
}

#[test]
fn a_subquery_that_sets_several_columns_counts_once() {
    let sql = "UPDATE a SET (x, y, z) = (SELECT 1, 2, 3 FROM b), (v, w) = (SELECT 1, 2 FROM b, c)";
    assert_eq!(serialised(sql).1, ["a", "b", "b", "c"]);
    assert_eq!(tables_in(&Statement::parse(sql).unwrap()), ["a", "b", "b", "c"]);
}

/// The deparser is C, so a statement that it cannot take would end the whole process.
#[test]
#[cfg_attr(not(has_corpus), ignore = "set ARELAY_CORPUS to a folder of SQL files")]
fn empty_strings_never_crash_the_printer() {
    with_stack(|| {
        let known = [
            "LOAD 'a'",
            "PREPARE TRANSACTION 'a'",
            "CREATE CONVERSION c FOR 'a' TO 'b' FROM f",
            "CREATE TABLESPACE t LOCATION 'a'",
        ];
        let mut printed = 0;
        for sql in statements().into_iter().chain(known.map(str::to_owned)) {
            for string in Lexer::new(&sql, Strings::Standard).filter(|token| token.kind == TokenKind::Text).take(4) {
                let emptied = format!("{}''{}", &sql[..string.start], &sql[string.end..]);
                printed += usize::from(Statement::parse(&emptied).and_then(|statement| statement.to_sql()).is_ok());
            }
        }
        assert!(printed > 0);
    });
}

#[test]
#[cfg_attr(not(has_corpus), ignore = "set ARELAY_CORPUS to a folder of SQL files")]
fn corpus() {
    with_stack(|| {
        let (statements, mut errors) = (statements(), 0);
        for sql in &statements {
            let (statement, (tree, tables)) = (Statement::parse(sql).unwrap(), serialised(sql));
            assert_eq!(tables_in(&statement), tables, "{sql}");
            match statement.to_sql() {
                Ok(printed) => assert!(serialised(&printed).0 == tree, "{sql}\nbecame {printed}"),
                Err(error) => (errors += 1, println!("{error}: {sql}")).0,
            }
            // Arel's scanner must find the edges of constants where PostgreSQL's does.
            let theirs = pg_query::scan(sql).unwrap().tokens;
            for token in Lexer::new(sql, Strings::Standard)
                .filter(|token| matches!(token.kind, TokenKind::Integer | TokenKind::Decimal | TokenKind::Text))
            {
                assert!(
                    theirs.iter().any(|other| (other.start as usize, other.end as usize) == (token.start, token.end)),
                    "{token:?} in {sql}"
                );
            }
        }
        let line = format!("{} statements, {errors} that cannot be printed\n", statements.len());
        // Past the harness's capture, so that the count shows in every run.
        std::io::Write::write_all(&mut std::io::stdout(), line.as_bytes()).unwrap();
        assert!(errors * 10_000 < statements.len());
    });
}
