//! The shape cache must never change a meaning: a cached result is the one that no cache gives.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use arelay::arel::{Column, Expr, Lexer, Relation, SearchPath, Statement, Strings, TokenKind};
use arelay::chain::{
    Chain, Context, Document, Facts, Found, Holes, Limits, Link, Middleware, Plan, Refusal, Request, Scan, Shapes,
    Source, View, Wanted,
};

use crate::arel::corpus::with_stack;
use crate::support::generator::Generator;
use crate::support::setting;

/// Changes every statement, so that every literal goes through a template.
struct Touch;

impl Middleware for Touch {
    fn rewrite(&self, statement: &mut Statement, context: &mut Context) -> Result<(), Refusal> {
        context.add_hint("touched");
        let extra = context.get("mode").map(Expr::from);
        Ok(statement.change_select(|select| extra.into_iter().fold(select, |select, extra| select.also(extra)))?)
    }
}

fn chains() -> Vec<Chain> {
    let link = |kind: &str, options: &str| {
        arelay::builtin::registry().build(kind, kind, &Document::parse(options, Path::new("")).options()).unwrap()
    };
    let policies = [link("soft_delete", ""), link("tenant", ""), link("limit", "max = 5")];
    let others = [
        link("rewrite", "match = ':a = 1'\nreplace = ':a IN (1, :context.tenant_id)'"),
        link("default_order", "by = 'id'"),
    ];
    let all = [vec![Link::new("touch", Touch)], policies.into(), others.into()];
    all.map(|links| Chain::default().append(links).unwrap()).into()
}

/// A catalog in which every table exists. Which policy columns it has depends on its name and on `version`.
fn learn(view: &mut View, wanted: Wanted, version: usize) {
    view.set_facts(Facts::new(SearchPath::new(vec!["public".to_owned()]), Vec::new()));
    let relation = |(schema, name): &(Option<String>, String)| {
        let names = ["id", "tenant_id", "deleted_at"].into_iter().take(1 + (name.len() + version) % 3);
        let columns = names.zip(1..).map(|(name, number)| Column {
            name: name.to_owned(),
            number,
            type_name: "bigint".to_owned(),
            ..Column::default()
        });
        Arc::new(Relation {
            schema: schema.clone().unwrap_or("public".to_owned()),
            name: name.clone(),
            columns: columns.collect(),
            ..Relation::default()
        })
    };
    view.learn(&wanted, &Found { relations: wanted.relations.iter().map(relation).collect(), functions: Vec::new() });
}

/// The statement with other values of the same kinds, which often sit on an edge.
fn varied(sql: &str, random: &mut fastrand::Rng) -> String {
    let (mut out, mut copied) = (String::new(), 0);
    for token in Lexer::new(sql, Strings::Standard) {
        let values: &[&str] = match token.kind {
            TokenKind::Integer => &["0", "1", "2", "6", "24", "25", "2147483647", "2147483648"],
            TokenKind::Decimal => &["0.5", "2147483648", "99999999999999999999"],
            TokenKind::Text => &["''", "'t'", "'it''s'", r"'a\b'", "'year'", "'1'", "'é'", "'--'", "'a'\n'b'"],
            TokenKind::Comment => &["/* other */", "/*+ hint */", "-- line\n"],
            _ => continue,
        };
        out.extend([
            &sql[copied..token.start],
            random.choice(values.iter().copied().chain([token.text(sql); 3]).collect::<Vec<_>>()).unwrap(),
        ]);
        copied = token.end;
    }
    out + &sql[copied..]
}

fn check(statements: impl IntoIterator<Item = String>, rounds: usize) {
    let (shapes, chains, mut random) = (Shapes::new(64 << 20), chains(), fastrand::Rng::with_seed(5));
    let mut views = [View::default(), View::default()];
    for original in statements {
        let (chain, strings) =
            (&chains[random.usize(..3)], if random.u8(..8) == 0 { Strings::Escaped } else { Strings::Standard });
        for round in 0..rounds {
            let (sql, version) = (
                if round == 0 { original.clone() } else { varied(&original, &mut random) },
                usize::from(random.u8(..8) == 0),
            );
            let values = vec![
                ("tenant_id", ["1", "2", r"o'\", ""][random.usize(..4)]),
                ("mode", ["", "", "", "a"][random.usize(..4)]),
            ];
            let source = Source { sql: &sql, scan: &Scan::of(&sql, strings) };
            let [cached, fresh] = [true, false].map(|cached| {
                loop {
                    let request = Request {
                        source,
                        chain,
                        values: &values,
                        view: Some(&views[version]),
                        widths: &[],
                        limits: Limits::default(),
                    };
                    match if cached { shapes.plan(&request, &mut Vec::new()) } else { request.plan().map(Arc::new) } {
                        Ok(plan) => break plan,
                        Err(wanted) => learn(&mut views[version], wanted, version),
                    }
                }
            });
            let result = |plan: &Plan| {
                let mut out = String::new();
                plan.render(source, &values, Holes::Constants, &mut out);
                plan.refusal().cloned().or(plan.missing(chain, &values)).map_or(Ok(out), |refusal| Err(refusal.code))
            };
            match (result(&cached), result(&fresh)) {
                (cached, fresh) if cached == fresh => {}
                // Text with a syntax error is the server's to refuse, and must still be one.
                (Ok(cached), _) if Statement::parse_located(&sql, strings).is_err() => {
                    assert!(Statement::parse_located(&cached, strings).is_err(), "{sql}")
                }
                (Ok(cached), Ok(fresh)) => {
                    let [left, right] = [&cached, &fresh].map(|sql| Statement::parse_located(sql, strings).unwrap());
                    assert!(left.same_as(&right), "{sql}\ncached: {cached}\nfresh:  {fresh}");
                }
                (cached, fresh) => panic!("{sql}\ncached: {cached:?}\nfresh:  {fresh:?}"),
            }
        }
    }
    assert!(shapes.hits.load(Relaxed) * 4 > shapes.misses.load(Relaxed), "too few of the results came from the cache");
}

#[test]
fn literals_that_are_syntax() {
    let statements = [
        "SELECT id, 1 FROM posts GROUP BY 1 ORDER BY 2 LIMIT 3 OFFSET 4",
        "SELECT 1::float(24), 1::numeric(10, 2), 'a'::char(1), interval '1' second(3), interval(2) '1', current_time(3) FROM posts",
        "SELECT -1, - -2, -(3), 1 - 4, -5::int, -2147483648, - /* c */ 6, +7, -0.5 FROM posts",
        "SELECT 't'::boolean, boolean 'f', char 'x', N'x', 'a' 'b', U&'d!0061t' UESCAPE '!', extract('year' FROM now()) FROM posts",
        "SELECT * FROM posts WHERE id = 1 AND title LIKE 'a' ESCAPE '1' FETCH FIRST 2 ROWS WITH TIES",
        "SELECT tag_ids[1:2], '1'::int[3] FROM posts /* trace */ WHERE score = 1 -- end",
        "UPDATE posts SET (score, tenant_id) = (1, 2) WHERE id = 1",
        "CREATE TABLE t (a varchar(10) DEFAULT 'x' CHECK (a <> '1')) WITH (fillfactor = 70)",
        "COPY posts TO STDOUT WITH (DELIMITER 't', NULL '1')",
        "SET arelay.x = '1'",
    ];
    with_stack(move || check(statements.repeat(12).into_iter().map(str::to_owned), 12));
}

#[test]
fn generated_statements() {
    with_stack(|| check((0..setting("ARELAY_ROUNDS", 300)).map(|seed| Generator::new(seed).statement()), 4));
}

#[test]
#[cfg_attr(not(has_corpus), ignore = "set ARELAY_CORPUS to a folder of SQL files")]
fn the_regression_statements() {
    with_stack(|| check(crate::arel::corpus::statements(), 3));
}

#[test]
fn what_one_middleware_writes_the_next_reads_and_a_panic_is_a_refusal() {
    struct Writer;
    impl Middleware for Writer {
        fn rewrite(&self, _: &mut Statement, context: &mut Context) -> Result<(), Refusal> {
            assert!(context.get("panic").is_none(), "on purpose");
            context.set("mode", "written")
        }
    }
    let chain = Chain::default().append([Link::new("writer", Writer), Link::new("touch", Touch)]).unwrap();
    assert_eq!(chain.rewrite("SELECT 1", &[]).unwrap(), "/*+ touched */ SELECT 1, 'written'");
    let refusal = chain.rewrite("SELECT 1", &[("panic", "yes")]).unwrap_err();
    assert_eq!((refusal.code, refusal.middleware.as_deref()), ("XX000", Some("writer")));
}
