-- a table keeps the name that the statement knows it by
UPDATE articles SET score = 0 WHERE articles.id = 1;
UPDATE posts articles SET score = 0 WHERE articles.id = 1;

-- a query, which a CTE of the client's does not reach into
WITH posts AS (SELECT 1) SELECT p.id FROM popular p;
WITH posts AS (SELECT 1) SELECT p.id FROM (SELECT * FROM public.posts WHERE score > 2) p;

-- a query cannot be written to
-- refused: 0A000
DELETE FROM popular;
