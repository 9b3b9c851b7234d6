-- a table that is read becomes a subquery without the real value
SELECT a.name FROM authors a WHERE a.email LIKE 'x%';
SELECT a.name FROM (SELECT authors.name, left(authors.email, 1) || '***' AS email FROM authors) a WHERE a.email LIKE 'x%';

-- in a write, each reference is replaced
UPDATE authors SET name = 'x' RETURNING email;
UPDATE authors SET name = 'x' RETURNING left(authors.email, 1) || '***' AS email;

-- a new value can be written
-- unchanged
UPDATE authors SET email = 'new@example.com' WHERE id = 1;
