
-- What the built-ins' cases need beside blog.sql.
CREATE SCHEMA acme;
CREATE TABLE acme.posts (id bigint PRIMARY KEY);
CREATE SEQUENCE acme.counter;
CREATE FUNCTION acme.shout(text) RETURNS text LANGUAGE sql AS $$SELECT upper($1)$$;
CREATE TABLE secrets (id bigint, value text);
CREATE VIEW secret_values AS SELECT value FROM secrets;
CREATE TABLE vehicles (id bigint);
CREATE TABLE cars () INHERITS (vehicles);
ALTER TABLE posts ADD FOREIGN KEY (author_id) REFERENCES authors;
ALTER TABLE comments ADD FOREIGN KEY (post_id) REFERENCES posts;
