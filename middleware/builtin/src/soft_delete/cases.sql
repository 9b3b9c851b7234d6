-- DELETE marks live rows
DELETE FROM posts WHERE id = 1 RETURNING title;
UPDATE posts SET deleted_at = CURRENT_TIMESTAMP WHERE id = 1 AND posts.deleted_at IS NULL RETURNING title;

-- only the listed tables
-- unchanged
DELETE FROM comments;

-- leaving it out purges
-- chain: except(soft_delete)
-- unchanged
DELETE FROM posts;
