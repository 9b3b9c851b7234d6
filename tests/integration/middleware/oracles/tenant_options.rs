//! `through`, `shared`, `skip`, `any_of` and `references`, on a schema with real keys, against row-level security.

use super::layout::Layout;
use super::tenant::FILL;
use super::{Pair, Setup, run};
use crate::support::generator::Generator;

/// Each table has an id and two more columns, whose values run from 1 to 7.
const TABLES: [(&str, &str, &str); 8] = [
    ("likes", "post_id", "score"),
    ("reactions", "like_id", "score"),
    ("files", "post_id", "author_id"),
    ("templates", "tenant_id", "score"),
    ("parts", "template_id", "score"),
    ("links", "post_id", "template_id"),
    ("notes", "post_id", "template_id"),
    ("members", "tenant_id", "score"),
];

fn schema(layout: Layout) -> String {
    let tenant = layout.tenant_type();
    format!(
        "INSERT INTO posts (id, tenant_id) VALUES (7, 3) ON CONFLICT (id) DO UPDATE SET tenant_id = 3;
        CREATE TABLE likes (id int PRIMARY KEY, post_id bigint NOT NULL REFERENCES posts, score int){};
        CREATE TABLE reactions (id int PRIMARY KEY, like_id int NOT NULL REFERENCES likes ON DELETE CASCADE, score int);
        CREATE TABLE files (id int PRIMARY KEY, post_id bigint REFERENCES posts, author_id bigint REFERENCES authors);
        CREATE TABLE templates (id int PRIMARY KEY, tenant_id {tenant}, score int);
        CREATE TABLE parts (id int PRIMARY KEY, template_id int NOT NULL REFERENCES templates ON DELETE CASCADE, score int);
        CREATE TABLE links (id int PRIMARY KEY, post_id bigint NOT NULL REFERENCES posts,
            template_id int NOT NULL REFERENCES templates ON DELETE CASCADE);
        CREATE TABLE notes (id int PRIMARY KEY, post_id bigint REFERENCES posts,
            template_id int REFERENCES templates ON DELETE CASCADE, tenant_id {tenant} NOT NULL);
        CREATE TABLE members (id int PRIMARY KEY, tenant_id {tenant}, score int);
        INSERT INTO likes SELECT id, id, 0 FROM posts; INSERT INTO reactions SELECT id, id, 0 FROM likes;
        INSERT INTO files VALUES (1, 1, NULL), (2, NULL, 1), (3, NULL, NULL), (4, 1, 3), (5, 3, 3), (6, 2, 2), (7, 7, NULL);
        INSERT INTO templates VALUES (1, 1), (2, NULL), (3, 2), (4, 1), (5, NULL), (6, 1), (7, 3);
        INSERT INTO parts SELECT id, id FROM templates; INSERT INTO members TABLE templates;
        INSERT INTO links VALUES (1, 1, 1), (2, 1, 2), (3, 1, 3), (4, 3, 2), (5, 3, 3), (6, 7, 2);
        INSERT INTO notes VALUES (1, 1, 1, 1), (2, 3, 2, 1), (3, 3, 3, 2), (4, NULL, NULL, 1)",
        layout.storage("likes", "id")
    )
}

fn oracle(readable: &str) -> String {
    let among =
        |key: &str, table: &str, condition: &str| format!("{key} IN (SELECT id FROM {table} WHERE {condition})");
    let policies = |own: &str, is_write: bool| {
        let or_shared = format!("{own} OR tenant_id IS NULL");
        let template = if is_write { own } else { &or_shared };
        let (post, author) = (among("post_id", "posts", own), among("author_id", "authors", own));
        [
            ("posts", own.to_owned()),
            ("authors", own.to_owned()),
            ("notes", own.to_owned()),
            ("templates", template.to_owned()),
            ("likes", post.clone()),
            ("reactions", among("like_id", "likes", &post)),
            ("parts", among("template_id", "templates", template)),
            ("links", format!("{post} AND {}", among("template_id", "templates", &or_shared))),
            (
                "files",
                format!(
                    "coalesce(post_id, author_id) IS NOT NULL AND (post_id IS NULL OR {post}) AND (author_id IS NULL OR {author})"
                ),
            ),
        ]
    };
    let mut sql = FILL.to_owned();
    for ((table, read), (_, write)) in policies(readable, false).into_iter().zip(policies("tenant_id = 1", true)) {
        sql += &format!(
            "ALTER TABLE {table} ENABLE ROW LEVEL SECURITY; CREATE POLICY r ON {table} FOR SELECT USING ({read});
            CREATE POLICY w ON {table} USING ({write});"
        );
    }
    sql + "CREATE TRIGGER fill BEFORE INSERT ON templates FOR EACH ROW EXECUTE FUNCTION fill();
        CREATE TRIGGER fill BEFORE INSERT ON notes FOR EACH ROW EXECUTE FUNCTION fill();
        CREATE FUNCTION crossing() RETURNS trigger SECURITY DEFINER LANGUAGE plpgsql AS $$BEGIN
            IF NEW.post_id IS DISTINCT FROM OLD.post_id AND NEW.post_id IN (SELECT id FROM posts WHERE tenant_id <> 1)
                OR NEW.template_id IS DISTINCT FROM OLD.template_id AND NEW.template_id IN (SELECT id FROM templates WHERE tenant_id <> 1)
            THEN RAISE foreign_key_violation; END IF; RETURN NEW; END$$;
        CREATE TRIGGER crossing BEFORE INSERT OR UPDATE ON notes FOR EACH ROW EXECUTE FUNCTION crossing()"
}

fn pair(layout: Layout) -> Pair {
    let names = |tables: &[&str]| format!("{:?}", tables.iter().map(|table| layout.spell(table)).collect::<Vec<_>>());
    let through = if layout.partitions {
        "true".to_owned()
    } else {
        names(&["likes", "reactions.like_id", "files", "parts", "links"])
    };
    let (any_of, readable) = match layout.domains || layout.quoted {
        true => ("middleware.tenant.any_of = 'others'\ncontext.others.default = '{3}'", "tenant_id IN (1, 3)"),
        false => ("", "tenant_id = 1"),
    };
    let config = format!(
        "chain = ['tenant']\n{}{any_of}\nmiddleware.tenant.through = {through}\nmiddleware.tenant.shared = 'templates'
        middleware.tenant.skip = {}\nmiddleware.tenant.references = 'check'",
        layout.columns(),
        names(&["members"])
    );
    let contents = TABLES.map(|(table, ..)| format!("SELECT '{table}' || t::text FROM {table} t")).join(" UNION ALL ");
    Pair::new(
        layout,
        Setup { schema: &schema(layout), oracle: &oracle(readable), config: &config, contents: &contents },
    )
}

/// Mostly one that tenant 1 may write.
fn value(random: &mut Generator) -> &'static str {
    if random.chance(7) {
        random.pick(&["2", "3", "5", "7", "99"])
    } else {
        random.pick(&["1", "1", "(SELECT 1)", "'1'", "1 + 0"])
    }
}

fn read(random: &mut Generator) -> String {
    let ((table, first, second), (other, ..)) = (random.pick(&TABLES), random.pick(&TABLES));
    let (join, id) = (random.pick(&["", "LEFT", "RIGHT", "FULL"]), random.number());
    random.pick(&[
        format!("SELECT * FROM {table}"),
        format!("SELECT * FROM {table} posts WHERE id <> {id}"),
        format!("SELECT * FROM {table} t {join} JOIN {other} o USING (id)"),
        format!("SELECT t.id, p.id FROM {table} t {join} JOIN posts p ON p.id = t.{first} AND t.{second} IS NOT NULL"),
        format!("SELECT id, (SELECT count(*) FROM {table} WHERE {first} = o.id) FROM {other} o"),
        format!("SELECT b FROM {table} t(a, b) WHERE a NOT IN (SELECT id FROM {other})"),
        format!("WITH posts AS (SELECT 3 AS id, 1 AS tenant_id) SELECT * FROM {table}, posts"),
        format!("SELECT * FROM {table} t, {other} o WHERE t.id = o.id FOR UPDATE OF t"),
        format!("SELECT * FROM (SELECT * FROM {table}) s FOR SHARE"),
        format!("COPY (SELECT * FROM {table} ORDER BY id) TO STDOUT"),
    ])
}

fn write(random: &mut Generator) -> String {
    let ((table, first, second), (other, ..)) = (random.pick(&TABLES), random.pick(&TABLES));
    let (a, b, id, returning) = (value(random), value(random), random.number(), random.pick(&["", " RETURNING t.*"]));
    let insert = format!("INSERT INTO {table} AS t (id, {first}, {second})");
    let many: Vec<_> = (20..26).map(|id| format!("({id}, {}, {b})", if id == 23 { a } else { "1" })).collect();
    random.pick(&[
        format!("{insert} VALUES (20, {a}, {b}){returning}"),
        format!("{insert} VALUES {}{returning}", many.join(", ")),
        format!("{insert} SELECT id + 30, {a}, {b} FROM {other}{returning}"),
        format!("{insert} VALUES ({id}, 1, 1) ON CONFLICT (id) DO UPDATE SET {first} = {a}{returning}"),
        format!("{insert} VALUES ({id}, {a}, 1) ON CONFLICT DO NOTHING{returning}"),
        format!("UPDATE {table} t SET {first} = {a} WHERE id = {id}{returning}"),
        format!("UPDATE {table} t SET {first} = id WHERE id = {id}{returning}"),
        format!("UPDATE {table} t SET {first} = 1 + (random() * 0)::int WHERE id > {id}{returning}"),
        format!("UPDATE {table} t SET ({first}, {second}) = ({first}, {b}){returning}"),
        format!("UPDATE {table} t SET {second} = t.{second} FROM {other} o WHERE o.id = t.id{returning}"),
        format!("DELETE FROM {table} t USING {other} o WHERE o.id = t.id AND t.id >= {id}{returning}"),
        format!("WITH gone AS (DELETE FROM {table} RETURNING id) SELECT * FROM gone"),
        format!(
            "MERGE INTO {table} t USING (VALUES ({id})) s(id) ON s.id = t.id WHEN MATCHED THEN UPDATE SET {second} = {b}
            WHEN NOT MATCHED THEN INSERT (id, {first}, {second}) VALUES (s.id + 40, {a}, 1)"
        ),
    ])
}

#[test]
fn tenant_options_on_generated_statements() {
    let refused = run("tenant's options", pair, |pair, mut random, extended| {
        let statements = [(); 2].map(|()| if random.chance(3) { read(&mut random) } else { write(&mut random) });
        pair.compare(&statements, extended, |_, _, _| {});
    });
    assert_eq!(refused, 0.0);
}
