//! `mask` against a table that holds the masks. Every real address has the word `example` in it.

use super::layout::Layout;
use super::{Pair, Setup, run};
use crate::support::generator::Generator;

const MASK: &str = "left(email, 1) || '***'";

fn pair(layout: Layout) -> Pair {
    // New rows are tenant 9's, and may hold anything. A delete of a tag fails a constraint of the authors', and so does a bad name.
    let schema = "ALTER TABLE authors ADD CHECK (name <> 'bad'), ADD tag bigint NOT NULL DEFAULT 1 REFERENCES tags ON DELETE SET NULL;
        CREATE VIEW names AS SELECT id, name FROM authors;
        CREATE FUNCTION overwritten() RETURNS bigint SECURITY DEFINER LANGUAGE sql AS
            $$SELECT count(*) FROM authors WHERE tenant_id < 9 AND email LIKE '%***%'$$;
        CREATE FUNCTION changed() RETURNS bigint SECURITY DEFINER LANGUAGE sql AS
            $$SELECT count(*) FROM authors WHERE email LIKE '%example.com' IS NOT TRUE$$";
    let oracle = format!(
        "UPDATE authors SET email = {MASK};
        CREATE FUNCTION keep() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN NEW.email := left(NEW.email, 1) || '***'; RETURN NEW; END$$;
        CREATE TRIGGER keep BEFORE INSERT OR UPDATE ON authors FOR EACH ROW EXECUTE FUNCTION keep()"
    );
    let config = format!(
        "chain = ['mask']\nmiddleware.mask.columns.'{}' = {:?}",
        layout.spell("authors.email"),
        layout.spell(MASK)
    );
    let contents = format!(
        "SELECT (id, name, {MASK}, tag)::text FROM authors UNION ALL SELECT t::text FROM tags t UNION ALL SELECT p::text FROM posts p"
    );
    Pair::new(layout, Setup { schema, oracle: &oracle, config: &config, contents: &contents })
}

/// A text that is made of the row of `table`.
fn text(random: &mut Generator, table: &str) -> String {
    let email = format!("{table}.email");
    random.pick(&[
        email.clone(),
        email.clone(),
        format!("{email}::text"),
        format!("upper({email})"),
        format!("coalesce({email}, {table}.name)"),
        format!("(SELECT {email})"),
        format!("(SELECT min(o.email) FROM authors o WHERE o.id >= {table}.id)"),
        format!("CASE WHEN {email} LIKE '%@%' THEN 'open' ELSE {email} END"),
        format!("{table}.name"),
    ])
}

fn condition(random: &mut Generator, table: &str) -> String {
    let (text, number) = (text(random, table), random.number());
    match random.chance(30) {
        // The server's error quotes the value.
        true => format!("{text}::int = 1"),
        false => random.pick(&[
            format!("{text} LIKE '%exam%'"),
            format!("{text} = 'a***'"),
            format!("length({text}) < 5"),
            format!("{table}.id > {number}"),
            format!("{table}.id = {number}"),
            format!("{table}.email IN (SELECT email FROM authors WHERE id <> {number})"),
            "true".to_owned(),
        ]),
    }
}

fn read(random: &mut Generator) -> String {
    let (value, filter, join) =
        (text(random, "a"), condition(random, "a"), random.pick(&["", "LEFT", "RIGHT", "FULL"]));
    let inner = random.query(&Vec::new(), 1);
    let rows = random.pick(&["a.*", "a", "to_json(a)::text", "ROW(a.*)", "email", "a.id, a.ctid IS NULL, email"]);
    random.pick(&[
        format!("SELECT {value}, {rows} FROM authors a WHERE {filter}"),
        format!("SELECT * FROM authors a {join} JOIN ({inner}) q USING (id) WHERE {filter}"),
        format!("SELECT {value} FROM posts p {join} JOIN authors a ON p.author_id = a.id"),
        format!("SELECT a.*, count(*) FROM authors a, tags WHERE {filter} GROUP BY (a.id, a.name)"),
        format!("SELECT string_agg({value}, ',' ORDER BY {value}) FROM authors a GROUP BY length(email)"),
        format!("SELECT j FROM (authors a {join} JOIN tags USING (id)) j"),
        format!("SELECT * FROM authors NATURAL JOIN (SELECT a.email FROM authors a WHERE {filter}) guess"),
        format!("WITH authors AS (SELECT a.* FROM authors a WHERE {filter}) SELECT d FROM authors x(a, b, c, d)"),
        format!("SELECT email FROM public.authors UNION SELECT {value} FROM authors a"),
        format!("COPY (SELECT {rows} FROM authors a WHERE {filter}) TO STDOUT CSV HEADER"),
        "TABLE names".to_owned(),
    ])
}

/// A value for the address of the row `a`.
fn address(random: &mut Generator) -> String {
    let own = "CASE a.id WHEN 1 THEN 'a***' WHEN 2 THEN 'b***' WHEN 3 THEN 'c***' END";
    if random.chance(12) {
        return text(random, "a");
    }
    random
        .pick(&[
            own,
            own,
            "a.email",
            "'new@example.org'",
            "NULL",
            "coalesce(NULL, a.email)",
            "(SELECT o.email FROM authors o WHERE o.id = a.id)",
        ])
        .to_owned()
}

fn write(random: &mut Generator) -> String {
    let (value, filter, address, id) =
        (text(random, "a"), condition(random, "a"), address(random), random.pick(&[1, 2, 3, 9]));
    let name = if random.chance(15) { "'bad'".to_owned() } else { text(random, "a") };
    let set = random.pick(&[
        format!("name = {name}"),
        format!("email = {address}"),
        format!("name = {name}, email = {address}"),
        format!("(name, email) = ({name}, {address})"),
        format!("(email, name) = (SELECT {address}, {name})"),
    ]);
    let returning = random.pick(&[String::new(), " RETURNING a.*".to_owned(), format!(" RETURNING {value}, a.id")]);
    let saved = ["'new@example.org'", "'a***'", "'b***'", "'c***'"].get(id).unwrap_or(&"NULL");
    random.pick(&[
        format!("UPDATE authors a SET {set} WHERE {filter}{returning}"),
        format!("UPDATE authors a SET {set} FROM posts p WHERE p.id = a.id AND {filter}{returning}"),
        format!("UPDATE authors a SET name = 'saved', email = {saved} WHERE id = {id}{returning}"),
        format!("UPDATE authors a SET email = b.email FROM authors b WHERE a.id = b.id AND {filter}{returning}"),
        format!("DELETE FROM authors a WHERE {filter}{returning}"),
        format!("INSERT INTO authors AS a VALUES ({id}, 9, 'n', {saved}) ON CONFLICT (id) DO UPDATE SET {set} WHERE {filter}{returning}"),
        format!("INSERT INTO authors AS a SELECT id, 1, name, email FROM authors ON CONFLICT (id) DO UPDATE SET email = excluded.email{returning}"),
        format!("INSERT INTO tags SELECT a.id + 10, {value} FROM authors a WHERE {filter} ON CONFLICT DO NOTHING RETURNING *"),
        format!("MERGE INTO authors a USING tags t ON t.id = a.id WHEN MATCHED AND {filter} THEN UPDATE SET {set}"),
        format!("WITH w AS (UPDATE authors a SET {set} WHERE {filter} RETURNING *) UPDATE posts SET title = w.email FROM w WHERE w.id = posts.id"),
        format!("DELETE FROM tags WHERE id = {id}"),
        format!("UPDATE names SET name = '{}' WHERE id = {id}", if id == 1 { "bad" } else { "good" }),
    ])
}

#[test]
fn mask_on_generated_statements() {
    let refused = run("mask", pair, |pair, mut random, extended| {
        let statements = [(); 2].map(|()| if random.chance(2) { read(&mut random) } else { write(&mut random) });
        // Once an address has changed, the mask of the old one is a value like any other.
        let mut has_changed = false;
        pair.compare(&statements, extended, |sql, reply, client| {
            // An error may quote the statement, whose own address ends otherwise.
            assert!(!reply.mentions("example.com") && !reply.mentions("EXAMPLE.COM"), "{sql}: {reply:?}");
            if reply.code().is_empty() && !has_changed {
                assert_eq!(client.value("SELECT overwritten()"), "0", "{sql}");
                has_changed = client.value("SELECT changed()") != "0";
            }
        });
    });
    assert!(refused < 0.03);
}
