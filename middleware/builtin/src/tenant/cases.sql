-- context: tenant_id=7

-- the nullable side of an outer join is filtered in its ON
SELECT p.id FROM posts p LEFT JOIN comments c ON c.post_id = p.id;
SELECT p.id FROM posts p LEFT JOIN comments c ON c.post_id = p.id AND c.tenant_id = '7' WHERE p.tenant_id = '7';

-- where no clause serves, the table gets a join of its own and stays a table
SELECT id FROM tags FULL JOIN posts USING (id);
SELECT id FROM tags FULL JOIN (posts JOIN (SELECT) arelay_1 ON posts.tenant_id = '7') USING (id);

-- an INSERT gets the column
INSERT INTO authors (id) VALUES (1), (2);
INSERT INTO authors (id, tenant_id) VALUES (1, '7'::bigint), (2, '7'::bigint);

-- a table without the column is shared
-- unchanged
SELECT * FROM tags;

-- no tenant, no rows
-- context: tenant_id=
-- refused: 42501 the context has no "tenant_id"
SELECT * FROM posts;
