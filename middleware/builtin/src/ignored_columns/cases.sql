-- a star beside other columns
SELECT 1, a.*, t.* FROM authors a, tags t;
SELECT 1, a.id, a.tenant_id, a.name, t.* FROM authors a, tags t;

-- USING puts its column first, and a subquery keeps its own star
SELECT * FROM authors JOIN (SELECT 1 AS id) one USING (id), (SELECT 1, 2) two;
SELECT id, authors.tenant_id, authors.name, two.* FROM authors JOIN (SELECT 1 AS id) one USING (id), (SELECT 1, 2) two;

-- RETURNING
DELETE FROM authors RETURNING *;
DELETE FROM authors RETURNING authors.id, authors.tenant_id, authors.name;

-- the column can still be named
-- unchanged
SELECT email, count(*) FROM authors GROUP BY 1;
