//! `stamp`, and the cookbook's script for the same, against a BEFORE trigger.

use super::layout::Layout;
use super::{Pair, Setup, run};
use crate::support::generator::Generator;

/// The generated statements write the text columns and the tenant themselves, so those show that a client's value loses.
const STAMPS: &str = "chain = ['stamp']
    context.user_id.default = '7'
    [middleware.stamp]
    insert = { created_by = ':context.user_id', title = \"'by ' || :context.user_id\" }
    update = { updated_by = ':context.user_id', version = 'version + 1', body = \"'edited'\", TENANT = ':context.user_id' }";

const TRIGGER: &str = "CREATE FUNCTION stamp() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN
    IF TG_OP = 'INSERT' THEN
        NEW.created_by := 7;
        IF to_jsonb(NEW) ? 'title' THEN NEW.title := 'by 7'; END IF;
    ELSE
        NEW.updated_by := 7; NEW.version := OLD.version + 1; NEW.tenant_id := 7;
        IF to_jsonb(NEW) ? 'body' THEN NEW.body := 'edited'; END IF;
    END IF;
    RETURN NEW; END$$;";

fn pair(layout: Layout, config: &str, trigger: &str) -> Pair {
    let tables = ["authors", "posts", layout.comment_rows()];
    let each = |sql: &str| tables.map(|table| sql.replace('@', table)).concat();
    let mut schema = each(
        "ALTER TABLE @ ADD created_by bigint, ADD updated_by varchar(9), ADD version int DEFAULT 1, ALTER tenant_id SET DEFAULT 1;",
    );
    if layout.views {
        schema += "CREATE OR REPLACE VIEW comments WITH (security_invoker) AS SELECT * FROM comment_rows";
    }
    let oracle = trigger.to_owned()
        + &each("CREATE TRIGGER stamp BEFORE INSERT OR UPDATE ON @ FOR EACH ROW EXECUTE FUNCTION stamp();");
    let contents = tables.map(|table| format!("SELECT t::text FROM {table} t")).join(" UNION ALL ");
    let config = config.replace("TENANT", &format!("'{}'", layout.spell("tenant_id")));
    Pair::new(layout, Setup { schema: &schema, oracle: &oracle, config: &config, contents: &contents })
}

fn one_write(pair: &mut Pair, mut generator: Generator, extended: bool) {
    let mut statements = std::iter::repeat_with(|| generator.statement());
    let write = statements.find(|sql| {
        ["INSERT", "UPDATE"].iter().any(|verb| sql.contains(verb)) && crate::support::is_known_to_server(sql)
    });
    pair.compare(&[write.unwrap()], extended, |_, _, _| {});
}

#[test]
fn stamp_on_generated_writes() {
    assert_eq!(run("stamp", |layout| pair(layout, STAMPS, TRIGGER), one_write), 0.0);
}

#[test]
fn the_cookbooks_stamp_on_generated_writes() {
    let script = crate::middleware::cookbook::recipe("Stamp a column", "lua");
    let config = crate::middleware::cookbook::with_script("['mine']", &script);
    let trigger =
        "CREATE FUNCTION stamp() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN NEW.updated_by := 7; RETURN NEW; END$$;";
    assert_eq!(run("the Lua stamp", |layout| pair(layout, &config, trigger), one_write), 0.0);
}
