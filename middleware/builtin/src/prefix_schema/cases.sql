-- context: schema=acme

-- the first schema that has the name
SELECT shout(name), upper(name), 'posts'::regclass, nextval('counter') FROM posts, tags;
SELECT acme.shout(name), upper(name), '"acme"."posts"'::regclass, nextval('"acme"."counter"') FROM acme.posts, public.tags;

-- CTEs, lock targets, qualified names and pg_catalog are left alone
WITH tags AS (SELECT 1) SELECT FROM tags, posts, public.comments, pg_class FOR UPDATE OF posts;
WITH tags AS (SELECT 1) SELECT FROM tags, acme.posts, public.comments, pg_class FOR UPDATE OF posts;

-- a new table goes into the first schema
CREATE TABLE tags (id int REFERENCES posts);
CREATE TABLE acme.tags (id int REFERENCES acme.posts);

-- DROP means the same table as SELECT
DROP TABLE posts;
DROP TABLE acme.posts;

-- no schema, no table
-- context: schema=
-- refused: 42501
SELECT * FROM posts;
