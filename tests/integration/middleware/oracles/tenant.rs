//! `tenant`, and `soft_delete` beside it, against row-level security.

use super::layout::Layout;
use super::{Pair, Setup, run};

/// What `tenant` does beyond row-level security: it fills a null.
pub const FILL: &str = "CREATE FUNCTION fill() RETURNS trigger LANGUAGE plpgsql AS
    $$BEGIN NEW.tenant_id := coalesce(NEW.tenant_id, 1); RETURN NEW; END$$;";

pub fn secured(table: &str, policy: &str) -> String {
    format!(
        "ALTER TABLE {table} ENABLE ROW LEVEL SECURITY, ALTER tenant_id SET DEFAULT 1; CREATE POLICY p ON {table} USING ({policy});
        CREATE TRIGGER fill BEFORE INSERT ON {table} FOR EACH ROW EXECUTE FUNCTION fill();"
    )
}

fn pair(layout: Layout, chain: &str, policy: &str, shown: &str) -> Pair {
    let tables = ["authors", "posts", layout.comment_rows()];
    let mut oracle = FILL.to_owned() + &tables.map(|table| secured(table, policy)).concat();
    if layout.views {
        oracle += "ALTER VIEW comments ALTER tenant_id SET DEFAULT 1";
    }
    let contents = tables.map(|table| format!("SELECT t::text FROM {table} t WHERE {shown}")).join(" UNION ALL ");
    Pair::new(
        layout,
        Setup {
            schema: "",
            oracle: &oracle,
            config: &format!("chain = {chain}\n{}", layout.columns()),
            contents: &contents,
        },
    )
}

#[test]
fn tenant_on_generated_statements() {
    let refused = run(
        "tenant",
        |layout| pair(layout, "['tenant']", "tenant_id = 1", "true"),
        |pair, mut generator, extended| pair.compare(&[generator.statement()], extended, |_, _, _| {}),
    );
    assert_eq!(refused, 0.0);
}

#[test]
fn both_on_generated_reads_and_deletes() {
    let refused = run(
        "soft_delete and tenant",
        |layout| {
            pair(layout, "['soft_delete', 'tenant']", "tenant_id = 1 AND deleted_at IS NULL", "deleted_at IS NULL")
        },
        |pair, mut generator, extended| {
            generator.only_deletes = true;
            pair.compare(&[generator.statement()], extended, |_, _, _| {});
        },
    );
    assert_eq!(refused, 0.0);
}
