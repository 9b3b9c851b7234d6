-- The tables of the small applications. {key} is how the ORM declares a foreign key.
CREATE TABLE projects (
    id serial PRIMARY KEY, tenant_id int NOT NULL, code text NOT NULL, name text, deleted_at timestamptz,
    UNIQUE (tenant_id, code)
);
CREATE TABLE tasks (
    id serial PRIMARY KEY, tenant_id int NOT NULL, project_id int NOT NULL REFERENCES projects {key}, title text,
    deleted_at timestamptz
);
CREATE TABLE notes (id serial PRIMARY KEY, task_id int NOT NULL REFERENCES tasks {key}, body text, deleted_at timestamptz);
CREATE TABLE labels (id serial PRIMARY KEY, tenant_id int NOT NULL, name text);
CREATE TABLE task_labels (
    id serial PRIMARY KEY, task_id int NOT NULL REFERENCES tasks {key}, label_id int NOT NULL REFERENCES labels {key},
    UNIQUE (task_id, label_id)
);

-- Another tenant was here first. Nothing may see or change its rows.
INSERT INTO projects VALUES (900, 9, 'alpha', 'Theirs');
INSERT INTO tasks VALUES (900, 9, 900, 'theirs');
INSERT INTO notes VALUES (900, 900, 'theirs');
INSERT INTO labels VALUES (900, 9, 'red');
INSERT INTO task_labels VALUES (900, 900, 900);
