-- only the outermost query
WITH p AS (TABLE posts) SELECT id FROM p UNION SELECT id FROM tags;
WITH p AS (TABLE posts) SELECT id FROM p UNION SELECT id FROM tags LIMIT 10;

-- LIMIT ALL
TABLE posts LIMIT ALL OFFSET 2;
TABLE posts LIMIT 10 OFFSET 2;

-- FETCH FIRST
TABLE posts FETCH FIRST 11 ROWS ONLY;
TABLE posts LIMIT 10;

-- ties could go past any count
TABLE posts ORDER BY score FETCH FIRST 2 ROWS WITH TIES;
SELECT * FROM (TABLE posts ORDER BY score FETCH FIRST 2 ROWS WITH TIES) limited LIMIT 10;

-- a parameter
TABLE posts LIMIT $1;
TABLE posts LIMIT LEAST($1::bigint, 10);

-- a cursor
DECLARE c CURSOR FOR TABLE posts;
DECLARE c CURSOR FOR TABLE posts LIMIT 10;

-- a smaller limit stands
-- unchanged
TABLE posts LIMIT 3;

-- rows that are copied into a table do not go to the client
-- unchanged
INSERT INTO tags SELECT id + 10, title FROM posts;

-- tools need the whole catalog
-- unchanged
SELECT relname FROM pg_class;
