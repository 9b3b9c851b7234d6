-- a result column keeps its name
SELECT name FROM posts WHERE name <> '';
SELECT posts.title AS name FROM posts WHERE posts.title <> '';

-- an upsert
INSERT INTO posts (name) VALUES ('a') ON CONFLICT (id) DO UPDATE SET name = excluded.name;
INSERT INTO posts (title) VALUES ('a') ON CONFLICT (id) DO UPDATE SET title = excluded.title;

-- USING needs the same name on both sides
SELECT score FROM posts JOIN tags USING (name);
SELECT score FROM (
    SELECT posts.id, posts.tenant_id, posts.author_id, posts.title AS name, posts.score, posts.tag_ids, posts.deleted_at FROM posts
) posts JOIN tags USING (name);

-- new code
-- unchanged
SELECT title, name FROM posts, tags;

-- the table still has the old column
-- unchanged
SELECT name FROM authors;
