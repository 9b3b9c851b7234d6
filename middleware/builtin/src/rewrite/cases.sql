-- case, spacing, quoting, comments and parentheses do not matter, and a capture keeps its precedence
select "id" /* why */ FROM Posts where (score = 1 + $1);
SELECT id FROM posts WHERE score = (1 + $1) * 2;

-- another statement
-- unchanged
SELECT id FROM posts WHERE score = 1 LIMIT 1;

-- a name that is used twice
SELECT title FROM posts WHERE id + 1 = id + 1 AND id + 1 = id + 2;
SELECT title FROM posts WHERE id + 1 IS NOT NULL AND id + 1 = id + 2;

-- a list, anywhere
DELETE FROM comments WHERE post_id IN (SELECT id FROM posts WHERE author_id IN (1, 2));
DELETE FROM comments WHERE post_id IN (SELECT id FROM posts WHERE author_id = ANY (ARRAY[0, 1, 2]));

-- a context value, in a column that keeps its name
SELECT me();
SELECT 'postgres'::text AS me;

-- a refusal
-- refused: 42501 page by key
SELECT id, body FROM comments OFFSET 1000;
