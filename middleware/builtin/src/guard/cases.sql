-- the condition that soft_delete adds does not count
-- refused: 42501 delete_without_where
DELETE FROM posts;

-- inside a CTE
-- refused: 42501 update_without_where
WITH w AS (UPDATE tags SET name = '') SELECT;

-- with a condition
-- unchanged
DELETE FROM tags WHERE id = 1;

-- TRUNCATE
-- refused: 42501 truncate
TRUNCATE tags;

-- SELECT INTO is DDL
-- refused: 42501 ddl
EXPLAIN ANALYZE SELECT * INTO copied FROM tags;

-- a denied table behind a view
-- refused: 42501 secrets
SELECT * FROM secret_values;

-- a denied function, in its other spelling
-- refused: 42501 pg_sleep
SELECT (1::float8).pg_sleep;

-- a write inside a query
-- chain: append(read_only)
-- refused: 42501 write
WITH w AS (INSERT INTO tags VALUES (9)) SELECT;
