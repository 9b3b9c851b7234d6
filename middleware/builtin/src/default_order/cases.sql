-- the first table's primary key
SELECT (SELECT count(*) FROM tags), count(*) OVER () FROM posts p JOIN comments c ON c.post_id = p.id;
SELECT (SELECT count(*) FROM tags), count(*) OVER () FROM posts p JOIN comments c ON c.post_id = p.id ORDER BY p.id ASC;

-- replace overrides the query's own order
-- chain: only(newest)
SELECT * FROM posts ORDER BY title;
SELECT * FROM posts ORDER BY posts.id DESC NULLS LAST;

-- an order of the query's own
-- unchanged
SELECT * FROM posts ORDER BY title;

-- an aggregate
-- unchanged
SELECT 1 + bit_or(score) FROM posts;

-- an aggregate of the outer query inside a subquery
-- unchanged
SELECT (SELECT max(p.id)) FROM posts p;

-- GROUP BY
-- unchanged
SELECT score FROM posts GROUP BY score;

-- DISTINCT
-- unchanged
SELECT DISTINCT score FROM posts;

-- set operations and subqueries
-- unchanged
SELECT id FROM posts UNION SELECT id FROM (TABLE tags) t;

-- a table without a key
-- unchanged
TABLE secrets;
