#!/bin/sh
set -eu
# docs: start
export PGOPTIONS='-c arelay.tenant_id=2'
# docs: end
result=$(psql -XAt -v ON_ERROR_STOP=1 "$DATABASE_URL" <<'SQL'
SELECT count(*) FROM posts;
INSERT INTO authors (id) VALUES (100), (101);
DELETE FROM authors WHERE id = 100;
SQL
)
[ "$(echo "$result" | tr '\n' ,)" = "1,INSERT 0 2,DELETE 1," ]
