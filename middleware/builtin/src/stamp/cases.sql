-- each new row
INSERT INTO posts (id) VALUES (8), (9);
INSERT INTO posts (id, author_id) VALUES (8, '7'::bigint), (9, '7'::bigint);

-- over the client's value
INSERT INTO posts VALUES (9, 1, 666);
INSERT INTO posts (id, tenant_id, author_id) VALUES (9, 1, '7'::bigint);

-- a parameter keeps its place, and so its type
UPDATE posts p SET score = $1;
UPDATE posts p SET score = CASE WHEN false THEN $1::int ELSE (p.score + 1)::int END;

-- both halves of an upsert, in a CTE
WITH w AS (INSERT INTO posts (id) SELECT 9 ON CONFLICT (id) DO UPDATE SET title = '') SELECT;
WITH w AS (INSERT INTO posts (id, author_id) SELECT 9, '7'::bigint ON CONFLICT (id) DO UPDATE SET title = '', score = posts.score + 1) SELECT;

-- a delete has no row to stamp
-- unchanged
DELETE FROM posts;

-- only the server reads a file
-- refused: 0A000 comes from a file
COPY posts FROM 'posts.csv';
