//! Every statement must print, whatever its names and however its options are spelled.

use std::collections::BTreeMap;

use arelay::arel::{Lexer, Statement, Strings, TokenKind};

use crate::arel::corpus::{serialised, statements, with_stack};
use crate::support::setting;

/// None if it prints as it was read, or does not parse.
fn problem(sql: &str) -> Option<String> {
    match Statement::parse(sql).ok()?.to_sql() {
        Ok(printed) => (serialised(&printed).0 != serialised(sql).0).then(|| format!("it became {printed}")),
        Err(error) => Some(error.to_string()),
    }
}

/// The places of the words that are names, and not keywords.
fn names(sql: &str) -> Vec<(usize, usize)> {
    let tokens = pg_query::scan(sql).map(|scanned| scanned.tokens).unwrap_or_default();
    let plain =
        tokens.iter().filter(|token| token.keyword_kind == 0).map(|token| (token.start as usize, token.end as usize));
    let words: Vec<_> = Lexer::new(sql, Strings::Standard).filter(|token| token.kind == TokenKind::Word).collect();
    plain.filter(|(start, _)| words.iter().any(|word| word.start == *start)).collect()
}

#[test]
#[cfg_attr(not(has_corpus), ignore = "set ARELAY_CORPUS to a folder of SQL files")]
fn corpus_names_may_need_quotes() {
    with_stack(|| {
        let mut random = fastrand::Rng::with_seed(setting("ARELAY_SEED", 0));
        let (mut tried, mut problems) = (0, BTreeMap::new());
        // The test `corpus` has those that do not print as they are.
        for sql in statements().iter().filter(|sql| sql.len() < 2000 && problem(sql).is_none()) {
            let places = names(sql);
            // Queries are many and alike, so each gets one name changed. DDL gets more.
            let is_query = Statement::parse(sql).is_ok_and(|statement| statement.kind().is_query());
            for _ in 0..if is_query { 1 } else { setting("ARELAY_NAMES", 2) } {
                let Some((start, end)) = random.choice(&places) else { continue };
                let name = random
                    .choice(["userId", "two words", "a\"\"b", "select", "user", "1st", "left", "é", "a.b", "between"])
                    .unwrap();
                let changed = format!("{}\"{name}\"{}", &sql[..*start], &sql[*end..]);
                tried += 1;
                if let Some(problem) = problem(&changed) {
                    problems.insert(changed.trim().to_owned(), problem);
                }
            }
        }
        assert!(problems.is_empty(), "{} of {tried}: {problems:#?}", problems.len());
    });
}

#[test]
fn copy_options_print_in_every_spelling() {
    let truths = ["", "true", "false", "on", "off", "1", "0", "'on'", "match", "'MATCH'"];
    let lists = ["*", "(a)", "(\"A b\", c)", "('x')"];
    let texts = ["','", "''", "E'\\t'", "''''", "'\\'", "$$\"$$", "x"];
    let options: [(&str, &[&str]); 15] = [
        ("format", &["csv", "'csv'", "text", "binary", "\"CSV\""]),
        ("header", &truths),
        ("freeze", &truths),
        ("delimiter", &texts),
        ("null", &texts),
        ("default", &texts),
        ("quote", &texts),
        ("escape", &texts),
        ("encoding", &["utf8", "'LATIN1'"]),
        ("force_quote", &lists),
        ("force_not_null", &lists),
        ("force_null", &lists),
        ("on_error", &["stop", "ignore"]),
        ("log_verbosity", &["default", "verbose", "silent"]),
        ("reject_limit", &["5", "5000000000", "'5'"]),
    ];
    let old = [
        "BINARY",
        "FREEZE",
        "CSV",
        "HEADER",
        "DELIMITER ','",
        "DELIMITER AS E'\\t'",
        "NULL ''",
        "QUOTE AS '\"'",
        "ESCAPE '\\'",
        "FORCE QUOTE *",
        "FORCE QUOTE a, \"B\"",
        "FORCE NOT NULL a",
        "FORCE NULL \"select\"",
        "FORCE NULL *",
        "ENCODING 'utf8'",
    ];
    let heads = [
        "COPY t TO STDOUT",
        "COPY BINARY t (a) TO 'file'",
        "COPY (SELECT 1) TO PROGRAM 'cat'",
        "COPY t FROM STDIN",
        "COPY t FROM STDIN USING DELIMITERS ';'",
    ];
    let (mut random, mut parsed) = (fastrand::Rng::with_seed(setting("ARELAY_SEED", 0)), 0);
    for _ in 0..3000 {
        let count = random.usize(1..5);
        let listed = if random.bool() {
            (0..count).map(|_| random.choice(old).unwrap()).collect::<Vec<_>>().join(" ")
        } else {
            let mut option = |_| {
                random
                    .choice(options)
                    .map(|(name, values)| format!("{name} {}", random.choice(values).unwrap()))
                    .unwrap()
            };
            format!("({})", (0..count).map(&mut option).collect::<Vec<_>>().join(", "))
        };
        let head = random.choice(heads).unwrap();
        let filter = if head.contains("FROM") && random.bool() { " WHERE a > 1" } else { "" };
        let sql = format!("{head} {} {listed}{filter}", random.choice(["", "WITH"]).unwrap());
        parsed += usize::from(Statement::parse(&sql).is_ok());
        assert_eq!(problem(&sql), None, "{sql}");
    }
    assert!(parsed > 2900);
}

#[test]
fn rare_forms_print() {
    with_stack(|| {
        let lines = include_str!("../../cases/printing.sql").lines().filter(|line| !line.starts_with("--"));
        let failed = |sql| Statement::parse(sql).err().map(|error| error.to_string()).or_else(|| problem(sql));
        let problems: Vec<_> = lines.filter_map(|sql| Some(format!("{sql}\n  {}", failed(sql)?))).collect();
        assert!(problems.is_empty(), "{}", problems.join("\n"));
        let printed = |sql| Statement::parse(sql).unwrap().to_sql().unwrap();
        assert_eq!(printed("DECLARE c ASENSITIVE CURSOR FOR SELECT 1"), "DECLARE c CURSOR FOR SELECT 1");
        assert_eq!(printed("SELECT trim(c FROM a, b)"), "SELECT pg_catalog.btrim(a, b, c)");
        let like = printed("CREATE TABLE t (LIKE u INCLUDING ALL EXCLUDING INDEXES)");
        assert!(like.matches("INCLUDING").count() == 8 && !like.contains("INDEXES"), "{like}");
    });
}
