//! One pass through the whole product, for `make check`.

use crate::support::{BLOG, in_both_protocols};

#[test]
fn a_tenant_reads_writes_and_is_refused() {
    for pool in ["session", "transaction"] {
        let config = format!("chain = ['soft_delete', 'tenant']\npool.mode = '{pool}'");
        in_both_protocols(BLOG, &config, |trial| {
            let own = "SELECT id FROM posts WHERE tenant_id = 1 AND deleted_at IS NULL ORDER BY id";
            assert_eq!(trial.value("SELECT id FROM posts ORDER BY id"), trial.stored(own));
            trial.ok("INSERT INTO posts (id) VALUES (50)");
            trial.ok("DELETE FROM posts WHERE id = 50");
            assert_eq!(trial.stored("SELECT tenant_id, deleted_at IS NULL FROM posts WHERE id = 50"), "1|f");
            trial.fails("INSERT INTO posts (id, tenant_id) VALUES (51, 2)", "42501");
            assert!(trial.proxy.get("/readyz").starts_with("HTTP/1.1 200"));
        });
    }
}
