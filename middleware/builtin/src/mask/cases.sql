-- a table that is read becomes a subquery without the real value
SELECT a.name FROM authors a WHERE a.email LIKE 'x%';
SELECT a.name FROM (SELECT authors.name, left(authors.email, 1) || '***' AS email FROM authors) a WHERE a.email LIKE 'x%';

-- in a write, each reference is replaced
UPDATE authors SET name = 'x' RETURNING email;
UPDATE authors SET name = 'x' RETURNING left(authors.email, 1) || '***' AS email;

-- a new value is written, and the row's own mask is not
UPDATE authors SET email = $1;
UPDATE authors SET email = CASE WHEN $1::text::text IS NOT DISTINCT FROM (left(authors.email, 1) || '***')::text
    THEN authors.email ELSE $1::text END;
