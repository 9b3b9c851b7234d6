//! `soft_delete` against real deletes, with upserts onto the rows that they leave.

use super::layout::Layout;
use super::tenant::{FILL, secured};
use super::{Pair, Setup, run};
use crate::support::generator::Generator;

/// A revived row keeps its id where a new one would get another, so no statement here shows an id of `members`.
fn pair(layout: Layout, chain: &str) -> Pair {
    let (tenant, email) = (layout.tenant_type(), layout.email_type());
    let shout = if layout.generated { ", shout text GENERATED ALWAYS AS (upper(email)) STORED" } else { "" };
    let columns = format!(
        "id serial, tenant_id {tenant} NOT NULL, email {email}, name text DEFAULT 'none', score int DEFAULT 5, deleted_at timestamptz{shout}"
    );
    let primary = if layout.partitions { "" } else { ", PRIMARY KEY (id)" };
    let rows = "(tenant_id, email, name, score, deleted_at) VALUES
        (1, 'a', 'live', 1, NULL), (1, 'b', 'gone', 2, now()), (1, 'c', 'gone', 3, now()), (2, 'a', 'gone', 4, now()), (2, 'b', 'live', 5, NULL)";
    let schema = format!(
        "CREATE TABLE members ({columns}, CONSTRAINT by_address UNIQUE (tenant_id, email){primary}){}; INSERT INTO members {rows};
        CREATE TABLE guests ({columns}){}; CREATE UNIQUE INDEX ON guests (tenant_id, email) WHERE deleted_at IS NULL; INSERT INTO guests {rows};
        CREATE VIEW people WITH (security_invoker) AS SELECT * FROM members",
        layout.storage("members", "email"),
        layout.storage("guests", "email"),
    );
    let tables = ["members", "guests", "authors", "posts", layout.comment_rows()];
    let mut oracle = FILL.to_owned() + "CREATE UNIQUE INDEX ON guests (tenant_id, email);";
    for table in tables {
        oracle += &format!("DELETE FROM {table} WHERE deleted_at IS NOT NULL; {}", secured(table, "tenant_id = 1"));
    }
    let shown = |table| format!("SELECT (to_jsonb(t) - 'id')::text FROM {table} t WHERE deleted_at IS NULL");
    let config = format!("chain = {chain}\n{}", layout.columns());
    Pair::new(
        layout,
        Setup { schema: &schema, oracle: &oracle, config: &config, contents: &tables.map(shown).join(" UNION ALL ") },
    )
}

fn upsert(random: &mut Generator, returning: &str) -> String {
    let table = random.pick(&["members", "members", "guests"]);
    let updates = random.chance(2);
    let mut emails = vec!["a", "b", "c", "d", "e"];
    let mut rows = Vec::new();
    for _ in 0..random.pick(&[1, 1, 2, 4]) {
        let email = random.pick(&emails);
        // DO UPDATE cannot meet a row twice.
        emails.retain(|other| !updates || *other != email);
        let (tenant, score) = (random.pick(&["1", "1", "NULL", "DEFAULT"]), random.number());
        rows.push([
            tenant.to_owned(),
            format!("'{email}'"),
            random.pick(&["'new'", "NULL", "DEFAULT"]).to_owned(),
            score.to_string(),
        ]);
    }
    let given = random.pick(&[0..4, 1..4, 1..3, 0..2, 1..2]);
    let values: Vec<_> = rows.iter().map(|row| format!("({})", row[given.clone()].join(", "))).collect();
    let source = match random.chance(4) {
        true => format!(
            "SELECT * FROM (VALUES {}) v",
            values.join(", ").replace("(NULL", "(1").replace("(DEFAULT", "(1").replace("DEFAULT", "'x'")
        ),
        false => format!("VALUES {}", values.join(", ")),
    };
    let mut targets = vec!["(tenant_id, email)", "(email, tenant_id)"];
    targets.extend((table == "members").then_some("ON CONSTRAINT by_address"));
    let action = if updates {
        let set = random.pick(&[
            "name = excluded.name",
            "score = m.score + excluded.score",
            "name = 7, score = DEFAULT",
            "(name, score) = (m.name || '!', '0')",
            "(name, score) = (SELECT max(g.name), count(*) FROM guests g)",
            "email = excluded.email, tenant_id = excluded.tenant_id",
        ]);
        format!("UPDATE SET {set}{}", random.pick(&["", "", " WHERE m.score < excluded.score", " WHERE false"]))
    } else {
        targets.extend(["", ""]);
        "NOTHING".to_owned()
    };
    let (target, list) = (random.pick(&targets), ["tenant_id", "email", "name", "score"][given].join(", "));
    let is_view = random.has_view && table == "members" && updates;
    format!(
        "INSERT INTO {} AS m ({list}) {source} ON CONFLICT {target} DO {action}{returning}",
        if is_view { "people" } else { table }
    )
}

fn statement(random: &mut Generator) -> String {
    let (table, email) = (random.pick(&["members", "guests", "people"]), random.pick(&["a", "b", "d"]));
    let returning = random.pick(&["", " RETURNING m.email, name, score, tenant_id"]);
    random.only_deletes = true;
    match random.pick(&[0, 0, 0, 0, 1, 2, 2, 3, 4, 5]) {
        0 => upsert(random, returning),
        1 => format!(
            "WITH w AS ({}) SELECT w.email, w.score FROM w LEFT JOIN members USING (email)",
            upsert(random, " RETURNING *")
        ),
        2 => format!("DELETE FROM {table} m WHERE email {} '{email}'{returning}", random.pick(&["=", "<>"])),
        3 => format!("UPDATE {table} m SET score = score + 1{returning}"),
        4 => format!("SELECT email, m.name, g.score FROM {table} m FULL JOIN guests g USING (email)"),
        _ => random.statement(),
    }
}

#[test]
fn soft_delete_on_generated_upserts() {
    let chain = |layout: Layout| if layout.quoted { "['tenant', 'soft_delete']" } else { "['soft_delete', 'tenant']" };
    let refused = run(
        "soft_delete",
        |layout| pair(layout, chain(layout)),
        |pair, mut random, extended| pair.compare(&[(); 4].map(|()| statement(&mut random)), extended, |_, _, _| {}),
    );
    assert_eq!(refused, 0.0);
}
