//! Each of the builder's words, run on the server beside the SQL that it stands for.

use std::sync::Arc;

use arelay::arel::functions::*;
use arelay::arel::*;

use crate::support::{BLOG, Database, Wire, scoping_cases};

fn tables() -> [Table; 4] {
    ["posts", "comments", "authors", "tags"].map(Table::new)
}

#[track_caller]
fn same(client: &mut Wire, built: impl Into<Statement>, sql: &str) {
    let built = built.into().to_sql().unwrap();
    let ordered = sql.contains("ORDER BY");
    let [actual, expected] = [&built, sql].map(|sql| {
        let reply = client.ok(&format!("BEGIN; {sql}; SELECT p::text FROM posts p ORDER BY id; ROLLBACK"));
        (if ordered { reply.rows() } else { reply.sorted() }, reply.tags())
    });
    assert_eq!(actual, expected, "{built}");
}

#[test]
fn expressions() {
    let (database, [posts, comments, ..]) = (Database::new(BLOG), tables());
    let [id, score, title, tags] = ["id", "score", "title", "tag_ids"].map(|name| || posts.col(name));
    let json = || Expr::from(r#"{"one": {"a": 1}, "two": 2}"#).cast("jsonb");
    let (range, other) = (|| call("int8range", [id(), id() + 2]), || Expr::from("[3,5)").cast("int8range"));
    const JSON: &str = r#"'{"one": {"a": 1}, "two": 2}'::jsonb"#;
    let window = || Window::new().partition(posts.col("tenant_id")).order(id());
    #[rustfmt::skip]
    let cases = [
        (score().eq(1), "score = 1"), (score().eq(None::<i32>), "score IS NULL"), (score().not_eq(Expr::null()), "score IS NOT NULL"),
        (score().not_eq(1), "score <> 1"), (score().gt(2), "score > 2"), (score().gteq(2), "score >= 2"), (score().lt(2), "score < 2"),
        (score().lteq(2), "score <= 2"), (score().in_([1, 3]), "score IN (1, 3)"), (score().not_in([1]), "score <> 1"),
        (score().in_::<i32>([]), "false"), (score().not_in::<i32>([]), "true"), (title().eq("it's \\"), "false"),
        (title().matches("T%"), "title ILIKE 'T%'"), (title().does_not_match("T%"), "title NOT ILIKE 'T%'"),
        (title().like("t%"), "title LIKE 't%'"), (title().not_like("T%"), "true"),
        (score().eq_any([1, 2]), "score IN (1, 2)"), (score().eq_all([1, 1]), "score = 1"), (score().not_eq_any([1, 2]), "score = score"),
        (score().not_eq_all([1, 2]), "score > 2"), (score().gt_any([1, 3]), "score > 1"), (score().gt_all([1, 3]), "score > 3"),
        (score().gteq_any([2, 3]), "score > 1"), (score().gteq_all([2, 3]), "score > 2"), (score().lt_any([2, 3]), "score < 3"),
        (score().lt_all([2, 3]), "score < 2"), (score().lteq_any([2, 3]), "score < 4"), (score().lteq_all([2, 3]), "score < 3"),
        (score().in_any([[1], [2]]), "score < 3"), (score().in_all([[1, 2], [2, 3]]), "score = 2"),
        (score().not_in_any([[1, 2], [2, 3]]), "score <> 2"), (score().not_in_all([[1], [2]]), "score > 2"),
        (title().matches_any(["o%", "s%"]), "id IN (1, 6)"), (title().matches_all(["t%", "%o"]), "id = 2"),
        (title().does_not_match_any(["t%", "%o"]), "id <> 2"), (title().does_not_match_all(["t%", "f%"]), "id IN (1, 6)"),
        (score().between(2, 3), "score IN (2, 3)"), (score().not_between(2, 3), "score NOT IN (2, 3)"),
        (title().matches_regexp("^t"), "id IN (2, 3)"), (title().does_not_match_regexp("^t"), "id NOT IN (2, 3)"),
        (title().imatches_regexp("^T"), "id IN (2, 3)"), (title().does_not_imatch_regexp("^T"), "id NOT IN (2, 3)"),
        (score().is_distinct_from(1), "id NOT IN (1, 5)"), (score().is_not_distinct_from(1), "id IN (1, 5)"),
        (!id().eq(1).or(id().eq(2)).and(id().gt(1)), "id <> 2"), (title().concat("!"), "title || '!'"),
        ((id() + 1) * 2 - id() / 2 % 2, "(id + 1) * 2 - id / 2 % 2"), (-id(), "0 - id"), (10 - id(), "10 - id"), (1.5 * id(), "1.5 * id"),
        (((id() & 3) | 8) ^ (id() << 1 >> 1), "((id & 3) | 8) # id"), (id().operator("^", 2), "(id * id)::float8"),
        (case_when(id().lt(2), "a").when(id().lt(4), "b").otherwise("c"), "CASE WHEN id < 2 THEN 'a' WHEN id < 4 THEN 'b' ELSE 'c' END"),
        (id().when(1, "a").end(), "CASE id WHEN 1 THEN 'a' END"), (id().cast("numeric(4, 1)"), "id::numeric(4, 1)"),
        (call("upper", [title()]), "upper(title)"), (call0("pi"), "pi()"), (coalesce([score(), 0.into()]), "coalesce(score, 0)"),
        (nullif(id(), 1), "nullif(id, 1)"), (least([id(), 2.into()]), "least(id, 2)"), (greatest([id(), 2.into()]), "greatest(id, 2)"),
        (row([id(), title()]), "(id, title)"), (current_timestamp().eq(call0("now")), "true"), (posts.col("deleted_at").extract("year"), "extract(year FROM deleted_at)"),
        (tags().contains(array([2_i64]).cast("bigint[]")), "id < 3"), (tags().contained_by("{1,3}"), "id > 2"), (tags().overlaps("{1,3}"), "id IN (1, 3, 5)"),
        (tags().any(2), "id < 3"), (tags().all(2), "id IN (2, 4, 6)"), (id().eq_any_of(tags()), "id < 3"),
        (range().strictly_left_of(other()), "id = 1"), (range().strictly_right_of(other()), "id > 4"), (range().adjacent_to(other()), "id IN (1, 5)"),
        (range().does_not_extend_right_of(other()), "id < 4"), (range().does_not_extend_left_of(other()), "id > 2"),
        (json().has_key(title()), "id < 3"), (json().has_any_key(array([title()])), "id < 3"), (json().has_all_keys(array([title(), "x".into()])), "false"),
        (json().get(title()), "J -> title"), (json().get_text("two"), "'2'"), (json().get_path("{one,a}"), "1"), (json().get_path_text("{one,a}"), "1"),
        (json().delete_path("{one}"), "J - 'one'"), (json().path_exists("$.two"), "true"), (json().path_matches("$.two > 5"), "false"),
        (id().in_select(comments.project([comments.col("post_id")])), "id < 5"), (id().not_in_select(comments.project([comments.col("post_id")])), "id > 4"),
        (comments.where_(comments.col("post_id").eq(id())).exists(), "id < 5"), (comments.project([count_all()]).into(), "6"),
        (Select::values([[1], [2]]).to_array(), "'{1,2}'"), (Expr::sql("id % 2 = 0").unwrap(), "id IN (2, 4, 6)"),
        (id().sum().over(window()), "sum(id) OVER (PARTITION BY tenant_id ORDER BY id)"),
        (id().sum().over(window().rows(Bound::Preceding(1.into()), Bound::CurrentRow)), "id + coalesce(lag(id) OVER (PARTITION BY tenant_id ORDER BY id), 0)"),
        (id().sum().over(window().range(Bound::UnboundedPreceding, Bound::UnboundedFollowing)), "sum(id) OVER (PARTITION BY tenant_id)"),
        (id().sum().over(window().groups(Bound::Following(1.into()), Bound::Following(1.into()))), "lead(id) OVER (PARTITION BY tenant_id ORDER BY id)"),
    ];
    let mut client = database.direct();
    for (built, sql) in cases {
        same(
            &mut client,
            posts.project([built]).order(id()),
            &format!("SELECT {} FROM posts ORDER BY posts.id", sql.replace("J ", &format!("{JSON} "))),
        );
    }
    assert_eq!(
        client.extended(&posts.project([title()]).where_(id().eq(Expr::bind(1))).to_sql().unwrap(), &["2"]).rows(),
        ["two"]
    );
}

#[test]
fn queries() {
    let (database, [posts, comments, authors, tags]) = (Database::new(BLOG), tables());
    let [id, score, tenant] = ["id", "score", "tenant_id"].map(|name| || posts.col(name));
    let (ids, on, other) =
        (|| posts.project([id()]), || comments.col("post_id").eq(id()), || comments.project([comments.col("post_id")]));
    let (twin, counter, busy) =
        (posts.alias(), Table::new("n"), Cte::new("busy", other()).columns(["p"]).materialized(true));
    let counting =
        Select::new().project([1]).union_all(counter.project([counter.col("i") + 1]).where_(counter.col("i").lt(3)));
    let totals = [
        score().count(),
        score().count_distinct(),
        score().sum(),
        score().minimum(),
        score().maximum(),
        score().average(),
        count_all().filter(id().gt(2)),
    ];
    #[rustfmt::skip]
    let cases = [
        (posts.clone().in_schema("public").select(), "TABLE posts"), (posts.project(totals), "SELECT count(score), count(DISTINCT score), sum(score), min(score), max(score), avg(score), 4 FROM posts"),
        (posts.project([call("array_agg", [id()]).aggregate_order(id().desc())]), "SELECT '{6,5,4,3,2,1}'"),
        (ids().join(&comments).on(on()), "SELECT post_id FROM comments"), (ids().left_join(&comments).on(on()), "SELECT p.id FROM posts p LEFT JOIN comments ON post_id = p.id"),
        (ids().right_join(&tags).using(["id"]), "SELECT id FROM tags"), (tags.project([id()]).full_join(&posts).using(["id"]), "SELECT id FROM posts"),
        (ids().cross_join(&tags), "SELECT posts.id FROM posts, tags"), (ids().from(&authors), "SELECT posts.id FROM posts, authors"),
        (ids().lateral_join(other().where_(on()).take(1).alias("c")), "SELECT id FROM posts WHERE id < 5"),
        (ids().join(&twin).on(twin.col("score").eq(id())), "SELECT score FROM posts WHERE score > 0"),
        (posts.project([tenant()]).having(count_all().gt(2)).group(tenant()), "SELECT 1"),
        (posts.project([count_all()]).group(cube([tenant(), score()])), "SELECT count(*) FROM posts GROUP BY CUBE (tenant_id, score)"),
        (posts.project([count_all()]).group(rollup([tenant(), score()])), "SELECT count(*) FROM posts GROUP BY ROLLUP (tenant_id, score)"),
        (posts.project([count_all()]).group(grouping_sets([vec![], vec![tenant()], vec![tenant(), score()]])), "SELECT count(*) FROM posts GROUP BY ROLLUP (tenant_id, score)"),
        (ids().take(2).order(score().desc().nulls_last()).skip(1).order(id().asc()), "SELECT id FROM posts ORDER BY score DESC NULLS LAST, id LIMIT 2 OFFSET 1"),
        (ids().order(score().asc().nulls_first()).order(id()).reverse_order(), "SELECT id FROM posts ORDER BY score DESC NULLS LAST, id DESC"),
        (ids().order(score()).reorder([id().asc().reverse()]).also(score().alias("s")), "SELECT id, score FROM posts ORDER BY id DESC"),
        (ids().reproject([tenant()]).distinct(), "VALUES (1), (2)"), (ids().distinct_on(tenant()).order(tenant()).order(id()), "VALUES (1), (3) ORDER BY 1"),
        (ids().lock(Lock::update().of(&posts).nowait()).lock(Lock::share().skip_locked()).lock(Lock::key_share()).lock(Lock::no_key_update()), "SELECT id FROM posts"),
        (posts.project([count_all().over(Window::named("w"))]).window("w", Window::new().partition(tenant())), "SELECT count(*) OVER (PARTITION BY tenant_id) FROM posts"),
        (busy.table().select().with(busy), "SELECT post_id FROM comments"), (counter.select().with_recursive(Cte::new("n", counting).columns(["i"])), "VALUES (1), (2), (3)"),
        (ids().union(other()), "SELECT id FROM posts"), (ids().intersect(other()), "VALUES (1), (2), (3), (4)"), (other().intersect_all(other()), "SELECT post_id FROM comments"),
        (ids().except(other()).where_(Expr::column("id").gt(5)), "SELECT 6"), (other().except_all(ids()), "VALUES (1), (2)"),
        (Select::from_source(Source::function(call("generate_series", [5, 6]), "g").with_ordinality()), "VALUES (5, 1), (6, 2)"),
        (Select::from_source(Source::sql("tags t").unwrap()), "TABLE tags"), (Select::parse("SELECT id FROM posts WHERE id = 1 OR id = 3").unwrap().where_(tenant().eq(2)), "SELECT 3"),
    ];
    let mut client = database.direct();
    for (built, sql) in cases {
        same(&mut client, built, sql);
    }
}

#[test]
fn writes() {
    let (database, [posts, comments, _, tags]) = (Database::new(BLOG), tables());
    let (id, client) = (|| posts.col("id"), &mut database.direct());
    let insert = || posts.insert(["id", "tenant_id", "score"]).values([1, 1, 7]).values([9, 1, 7]);
    let written = "INSERT INTO posts (id, tenant_id, score) VALUES (1, 1, 7), (9, 1, 7) ON CONFLICT";
    same(
        client,
        insert().on_conflict(Conflict::any()).returning([id()]),
        &format!("{written} DO NOTHING RETURNING id"),
    );
    same(client, insert().upsert_all(["id"]), &format!("{written} (id) DO UPDATE SET score = 7"));
    same(
        client,
        insert().on_conflict(Conflict::on_constraint("posts_pkey").set("score", 0).where_(id().gt(1))),
        &format!("{written} DO NOTHING"),
    );
    same(
        client,
        insert().on_conflict(Conflict::on(["id"]).index_where(Expr::column("id").gt(0)).set_excluded("score")),
        &format!("{written} (id) DO UPDATE SET score = 7"),
    );
    same(
        client,
        posts.insert(["id", "tenant_id"]).select(tags.project([tags.col("id") + 10, 1.into()])),
        "INSERT INTO posts VALUES (11, 1), (12, 1), (13, 1)",
    );
    same(
        client,
        posts
            .update()
            .set("score", Expr::default_value())
            .from(&tags)
            .where_(id().eq(tags.col("id")))
            .returning([id()]),
        "UPDATE posts SET score = NULL WHERE id < 4 RETURNING id",
    );
    same(
        client,
        posts.delete().using(&tags).where_(id().eq(tags.col("id"))).returning([posts.star()]),
        "DELETE FROM posts WHERE id < 4 RETURNING *",
    );
    same(client, posts.where_(id().gt(4)).update().unwrap().set("score", 0), "UPDATE posts SET score = 0 WHERE id > 4");
    same(
        client,
        posts
            .select()
            .join(&comments)
            .on(comments.col("post_id").eq(id()))
            .order(id().desc())
            .take(1)
            .delete()
            .unwrap()
            .returning([Expr::from(1)]),
        "DELETE FROM posts WHERE id = 4 RETURNING 1",
    );
}

fn schema_of(client: &mut Wire) -> StaticSchema {
    let relation = |name: &str| {
        let columns = client
            .ok(&format!("TABLE {name}"))
            .columns()
            .into_iter()
            .map(|name| Column { name, ..Column::default() })
            .collect();
        let key = |column: &str, table: &str| ForeignKey {
            name: column.into(),
            columns: vec![column.into()],
            table: table.parse().unwrap(),
            references: vec!["id".into()],
            cascades: false,
        };
        let (foreign_keys, referenced_by) = match name {
            "posts" => (vec![key("author_id", "authors")], vec!["comments".parse().unwrap()]),
            "comments" => (vec![key("post_id", "posts")], Vec::new()),
            _ => Default::default(),
        };
        Arc::new(Relation {
            schema: "public".into(),
            name: name.into(),
            columns,
            foreign_keys,
            referenced_by,
            ..Relation::default()
        })
    };
    StaticSchema {
        search_path: SearchPath::from_setting("\"$user\", public", "app", None),
        relations: ["posts", "comments", "authors", "tags"].map(relation).into(),
        functions: Vec::new(),
    }
}

#[test]
fn association_joins() {
    let (database, [posts, comments, authors, tags]) = (Database::new(BLOG), tables());
    let client = &mut database.direct();
    let (schema, pair) = (schema_of(client), |left: &str, right: &str| vec![(left.to_owned(), right.to_owned())]);
    let link =
        Link::Through { table: comments.name().clone(), first: pair("id", "post_id"), second: pair("tenant_id", "id") };
    let declared = [Association { link, ..Association::new("tags", (&posts, "id"), (&tags, "id")) }];
    let known = Associations { declared: &declared, schema: Some(&schema) };
    let nested = Related::new("post")
        .outer()
        .on(|on, table| on.and(table.col("deleted_at").is_null()))
        .then(Related::new("author").alias("a"));
    let sql = "SELECT * FROM comments c LEFT JOIN posts p ON p.id = post_id AND p.deleted_at IS NULL LEFT JOIN authors a ON a.id = author_id AND a.deleted_at IS NULL";
    same(client, comments.select().join_association(known, nested).unwrap(), sql);
    let sql = "SELECT * FROM posts p JOIN comments c ON post_id = p.id JOIN posts again ON again.id = post_id";
    same(client, posts.select().join_association(known, Related::new("comments").then("post")).unwrap(), sql);
    same(
        client,
        posts.select().join_association(known, "tags").unwrap(),
        "SELECT * FROM posts p JOIN comments c ON post_id = p.id JOIN tags t ON t.id = c.tenant_id",
    );
    assert!(authors.select().join_association(known, "nothing").is_err());
}

#[test]
fn the_resolvers_star_is_the_servers() {
    let database = Database::new(BLOG);
    let client = &mut database.direct();
    let schema = schema_of(client);
    let listed = scoping_cases().into_iter().map(str::to_owned);
    for sql in listed
        .chain((0..400).map(|seed| crate::support::generator::Generator::new(seed).statement()))
        .filter(|sql| Select::parse(sql).is_ok() && !sql.contains("written"))
    {
        let select = Select::parse(&sql).unwrap();
        for mut statement in [select.clone(), select.reproject([Expr::star()])].map(Statement::from) {
            let (reply, names) = (client.query(&statement.to_sql().unwrap()), Names::resolve(&statement, &schema));
            if reply.code().is_empty() {
                assert_eq!(names.output, Some(reply.columns()), "{sql}");
                let mut edits = Edits::new(&names);
                names.stars.iter().for_each(|star| edits.expand(star, |_, _, column| Some(column)));
                // Columns that share a name inside an aliased join cannot be listed.
                if edits.apply(&mut statement).is_ok() {
                    assert_eq!(client.query(&statement.to_sql().unwrap()).outcome(), reply.outcome(), "{sql}");
                }
            }
        }
    }
}

#[test]
fn random_expressions_keep_their_precedence() {
    /// With the same expression in full parentheses.
    fn expression(random: &mut fastrand::Rng, depth: u8) -> (Expr, String) {
        if depth == 0 {
            return [
                (Expr::column("a"), "a"),
                (Expr::from(-2), "(-2)"),
                (Expr::from("x"), "'x'"),
                (Expr::bind(1), "$1"),
            ]
            .map(|(built, sql)| (built, sql.to_owned()))[random.usize(..4)]
            .clone();
        }
        let [(left, l), (right, r)] = [random.u8(..depth), random.u8(..depth)].map(|depth| expression(random, depth));
        let (built, sql) = match random.u8(..14) {
            0 => (left.and(right), format!("{l} AND {r}")),
            1 => (left.or(right), format!("{l} OR {r}")),
            2 => (!left, format!("NOT {l}")),
            3 => (left.is_null(), format!("{l} IS NULL")),
            4 => (left.clone().between(right, left), format!("{l} BETWEEN {r} AND {l}")),
            5 => (left.in_([right]), format!("{l} IN ({r})")),
            6 => (left.matches(right), format!("{l} ILIKE {r}")),
            7 => (left.is_distinct_from(right), format!("{l} IS DISTINCT FROM {r}")),
            8 => (left.cast("text"), format!("{l}::text")),
            9 => (-(left + right), format!("-({l} + {r})")),
            _ => {
                let operator = ["+", "-", "*", "/", "^", "<", "=", "||", "@>"][random.usize(..9)];
                (left.operator(operator, right), format!("{l} {operator} {r}"))
            }
        };
        (built, format!("({sql})"))
    }
    /// AND and OR are associative, and the builder flattens them.
    fn meaning(node: Node) -> String {
        let inner = |child: Node| {
            let joined =
                node.attribute("boolop").is_some_and(|own| own != "NOT_EXPR" && child.attribute("boolop") == Some(own));
            if joined {
                meaning(child).split_once('[').unwrap().1.strip_suffix(']').unwrap().to_owned()
            } else {
                meaning(child)
            }
        };
        format!(
            "{}[{}]",
            node.outline().to_string().lines().next().unwrap(),
            node.children().into_iter().map(inner).collect::<String>()
        )
    }
    for seed in 0..3000 {
        let (built, sql) = expression(&mut fastrand::Rng::with_seed(seed), 4);
        let printed = built.to_sql().unwrap_or_else(|error| panic!("{sql}: {error}"));
        assert_eq!(
            meaning(Expr::sql(&printed).unwrap().root()),
            meaning(Expr::sql(&sql).unwrap().root()),
            "{printed} for {sql}"
        );
    }
}

#[test]
fn the_enhanced_tree() {
    let statement = Statement::parse(
        "WITH w AS (DELETE FROM posts RETURNING posts.id) SELECT a, b FROM posts WHERE a AND b FOR UPDATE OF posts",
    )
    .unwrap();
    let contexts: Vec<_> =
        statement.query().table("posts").all().iter().map(|node| format!("{:?}", node.table().unwrap().1)).collect();
    assert_eq!(contexts, ["RangeVariable", "LockTarget", "WriteTarget", "Qualifier"]);
    let cte = statement.query().context(TableContext::CteName).first().unwrap();
    assert_eq!(
        (cte.path().to_string(), cte.parent().unwrap().type_name()),
        ("with_clause.ctes[0]".into(), "WithClause")
    );
    let path = |text: &str| text.parse::<Path>().unwrap();
    let removed = ["with_clause.ctes[0]", "where_clause.args[0]", "target_list[0]", "locking_clause[0]"]
        .iter()
        .fold(statement.clone(), |changed, at| changed.remove(&path(at)).unwrap());
    assert_eq!(
        removed.add(&path("sort_clause"), Expr::column("c").desc()).unwrap().to_sql().unwrap(),
        "SELECT b FROM posts WHERE b ORDER BY c DESC"
    );
    assert!(
        statement.replace(&path("from_clause[0]"), Expr::from(1)).is_err()
            && statement.query().kind(Kind::Delete).exists()
    );
    assert!(removed.root().to_dot().contains(r#"relname=\"posts\""#));
}
