//! `expand_views` against views with `security_invoker` over tables with row-level security.

use super::layout::Layout;
use super::tenant::{FILL, secured};
use super::{Pair, Setup, run};
use crate::support::generator::Generator;

const VIEWS: [(&str, &str); 7] = [
    ("joined", "AS SELECT p.id, p.tenant_id, c.body AS label FROM posts p LEFT JOIN comments c ON c.post_id = p.id"),
    ("totals", "(id, label) AS SELECT count(*), max(title)::varchar(9) FROM posts GROUP BY author_id"),
    ("ranked", "AS SELECT rank() OVER (ORDER BY id) AS id, name AS label FROM authors"),
    ("either", "AS SELECT id, title AS label FROM posts UNION ALL SELECT id, name FROM tags"),
    ("layered", "AS SELECT j.id, r.label FROM joined j FULL JOIN ranked r USING (id)"),
    (
        "walked",
        "AS WITH RECURSIVE w(id) AS (SELECT min(id) FROM posts UNION SELECT p.id FROM posts p, w WHERE p.id = w.id + 1) SELECT id, 'w' AS label FROM w",
    ),
    ("barred", "AS SELECT id, score::text AS label FROM posts WHERE id IN (SELECT post_id FROM comments)"),
];

fn pair(layout: Layout) -> Pair {
    let mut schema: String = VIEWS.iter().map(|(name, rest)| format!("CREATE VIEW {name} {rest};")).collect();
    schema += "ALTER VIEW barred SET (security_barrier)";
    let mut oracle = FILL.to_owned();
    for table in ["authors", "posts", layout.comment_rows()] {
        oracle += &secured(table, "tenant_id = 1 AND deleted_at IS NULL");
    }
    oracle.extend(VIEWS.iter().map(|(name, _)| format!("ALTER VIEW {name} SET (security_invoker);")));
    let config = format!("chain = ['expand_views', 'soft_delete', 'tenant']\n{}", layout.columns());
    let contents = "SELECT t::text FROM tags t";
    Pair::new(layout, Setup { schema: &schema, oracle: &oracle, config: &config, contents })
}

fn statement(random: &mut Generator) -> String {
    let ((view, _), (other, _)) = (random.pick(&VIEWS), random.pick(&VIEWS));
    let (join, id, inner) =
        (random.pick(&["", "LEFT", "RIGHT", "FULL"]), random.number(), random.query(&Vec::new(), 1));
    random.pick(&[
        format!("TABLE {view}"),
        format!("SELECT public.{view}.label, public.{view}.* FROM public.{view} WHERE id <> {id}"),
        format!("SELECT * FROM {view} v {join} JOIN {other} o USING (id)"),
        format!(
            "SELECT v, pg_typeof(v), v IS NULL, to_json(v.*)::text FROM tags t {join} JOIN {view} v ON v.id = t.id"
        ),
        format!("SELECT v, count(v) FROM {view} v GROUP BY v"),
        format!("SELECT key FROM {view} v(key) WHERE key IN (SELECT id FROM {other})"),
        format!("SELECT v.label FROM {view} v {join} JOIN ({inner}) q USING (id)"),
        format!("WITH posts AS (SELECT 1), {other} AS (SELECT 2 AS id) SELECT * FROM public.{view}, {other} o"),
        format!("SELECT t.id, l.* FROM tags t, LATERAL (SELECT count(*) FROM {view} WHERE id > t.id) l"),
        format!(
            "UPDATE tags SET name = (SELECT min(label) FROM {view}) WHERE id IN (SELECT id FROM {other}) RETURNING *"
        ),
        format!("DELETE FROM tags USING {view} v WHERE v.id = tags.id"),
        format!("COPY (SELECT id FROM {view} ORDER BY 1) TO STDOUT"),
    ])
}

#[test]
fn expand_views_on_generated_reads() {
    let refused = run("expand_views", pair, |pair, mut random, extended| {
        pair.compare(&[statement(&mut random)], extended, |_, _, _| {});
    });
    assert_eq!(refused, 0.0);
}
