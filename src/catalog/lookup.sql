-- Describes the relations and functions with the given names, as JSON.
-- It runs under a client's search_path, so every name has its schema; mod.rs gives the operators theirs.
WITH asked AS (
    SELECT pg_catalog.convert_from(pg_catalog.decode($1, 'hex'), 'UTF8')::pg_catalog.json AS lists
), schemas AS (
    SELECT n.oid, n.nspname FROM pg_catalog.pg_namespace n
    WHERE n.nspname = ANY (pg_catalog.array_cat(pg_catalog.current_schemas(true), ARRAY(
        SELECT pg_catalog.json_array_elements_text(lists -> 0)::pg_catalog.name FROM asked)))
), named AS NOT MATERIALIZED (
    SELECT c.oid, pg_catalog.json_build_object('schema', n.nspname, 'name', c.relname) AS name
    FROM pg_catalog.pg_class c JOIN pg_catalog.pg_namespace n ON n.oid = c.relnamespace
), relations AS (
    SELECT c.oid::pg_catalog.int8, n.nspname AS schema, c.relname AS name, c.relkind AS kind,
        c.relrowsecurity AS has_row_security,
        ARRAY(
            SELECT pg_catalog.json_build_object(
                'name', a.attname, 'number', a.attnum, 'not_null', a.attnotnull, 'generated', a.attgenerated <> '',
                'type_oid', t.oid::pg_catalog.int8, 'has_binary_form', t.typsend::pg_catalog.oid <> 0 AND NOT EXISTS (
                    SELECT FROM pg_catalog.pg_type e WHERE e.oid = t.typelem AND e.typsend::pg_catalog.oid = 0),
                'type_name', CASE WHEN t.typnamespace = 11 THEN pg_catalog.format_type(t.oid, -1)
                    ELSE pg_catalog.format('%s.%I', t.typnamespace::pg_catalog.regnamespace, t.typname) END,
                'exact', NOT EXISTS (
                    SELECT FROM pg_catalog.pg_collation k WHERE k.oid = a.attcollation AND NOT k.collisdeterministic))
            FROM pg_catalog.pg_attribute a
            JOIN pg_catalog.pg_type declared ON declared.oid = a.atttypid
            JOIN pg_catalog.pg_type t ON t.oid = (CASE WHEN declared.typtype = 'd' THEN declared.typbasetype ELSE declared.oid END)
            WHERE a.attrelid = c.oid AND a.attnum > 0 AND NOT a.attisdropped ORDER BY a.attnum
        ) AS columns,
        ARRAY(
            SELECT a.attname FROM pg_catalog.pg_constraint k
            JOIN pg_catalog.pg_attribute a ON a.attrelid = k.conrelid AND a.attnum = ANY (k.conkey)
            WHERE k.conrelid = c.oid AND k.contype = 'p' ORDER BY pg_catalog.array_position(k.conkey, a.attnum)
        ) AS primary_key,
        ARRAY(
            SELECT pg_catalog.json_build_object(
                'name', k.conname, 'table', (SELECT name FROM named WHERE oid = k.confrelid),
                'columns', ARRAY(SELECT a.attname FROM pg_catalog.pg_attribute a
                    WHERE a.attrelid = k.conrelid AND a.attnum = ANY (k.conkey)
                    ORDER BY pg_catalog.array_position(k.conkey, a.attnum)),
                'references', ARRAY(SELECT a.attname FROM pg_catalog.pg_attribute a
                    WHERE a.attrelid = k.confrelid AND a.attnum = ANY (k.confkey)
                    ORDER BY pg_catalog.array_position(k.confkey, a.attnum)),
                'cascades', k.confdeltype = ANY ('{c,n,d}') OR k.confupdtype = ANY ('{c,n,d}'))
            FROM pg_catalog.pg_constraint k
            WHERE k.conrelid = c.oid AND k.contype = 'f' AND (k.conparentid = 0 OR c.relispartition) ORDER BY k.conname
        ) AS foreign_keys,
        -- pg_constraint has no index on the referenced table, but each foreign key puts triggers on it.
        ARRAY(
            SELECT name FROM named WHERE oid = ANY (ARRAY(
                SELECT k.conrelid FROM pg_catalog.pg_trigger g JOIN pg_catalog.pg_constraint k ON k.oid = g.tgconstraint
                WHERE g.tgrelid = c.oid AND k.confrelid = c.oid)) ORDER BY oid
        ) AS referenced_by,
        ARRAY(
            SELECT name FROM named WHERE oid = ANY (ARRAY(SELECT inhparent FROM pg_catalog.pg_inherits WHERE inhrelid = c.oid))
        ) AS parents,
        ARRAY(
            SELECT name FROM named WHERE oid = ANY (ARRAY(SELECT inhrelid FROM pg_catalog.pg_inherits WHERE inhparent = c.oid))
        ) AS children,
        ARRAY(
            SELECT pg_catalog.json_build_object(
                'table', (SELECT name FROM named WHERE oid = d.refobjid),
                'columns', pg_catalog.array_remove(pg_catalog.array_agg(a.attname), NULL))
            FROM pg_catalog.pg_rewrite r
            JOIN pg_catalog.pg_depend d ON d.classid = 2618 AND d.objid = r.oid AND d.refclassid = 1259 AND d.refobjid <> c.oid
            LEFT JOIN pg_catalog.pg_attribute a ON a.attrelid = d.refobjid AND a.attnum = d.refobjsubid
            WHERE r.ev_class = c.oid GROUP BY d.refobjid
        ) AS reads,
        (SELECT pg_catalog.count(*) > 0 FROM pg_catalog.pg_rewrite r
            WHERE r.ev_class = c.oid AND pg_catalog.strpos(r.ev_action::pg_catalog.text, ':varattno 0 ') > 0) AS reads_whole_rows,
        (SELECT pg_catalog.count(*) > 0 FROM pg_catalog.pg_rewrite r WHERE r.ev_class = c.oid AND r.ev_type <> '1') AS has_rules,
        (SELECT pg_catalog.count(*) > 0 FROM pg_catalog.pg_trigger g WHERE g.tgrelid = c.oid AND NOT g.tgisinternal) AS has_triggers
    FROM pg_catalog.pg_class c JOIN schemas n ON n.oid = c.relnamespace
    WHERE c.relname = ANY (ARRAY(SELECT pg_catalog.json_array_elements_text(lists -> 1)::pg_catalog.name FROM asked))
), functions AS (
    SELECT n.nspname AS schema, p.proname AS name, p.prokind = 'a' AS is_aggregate, p.proretset AS returns_set,
        p.provolatile = 'v' AS is_volatile, t.typtype <> ALL ('{c,p,d}') AS is_scalar,
        pg_catalog.array_cat(
            ARRAY(SELECT p.proargnames[i] FROM pg_catalog.generate_subscripts(p.proargmodes, 1) i
                WHERE p.proargmodes[i] = ANY ('{o,b,t}') AND p.proargnames[i] <> '' AND t.typrelid = 0 ORDER BY i LIMIT 100),
            ARRAY(SELECT a.attname::pg_catalog.text FROM pg_catalog.pg_attribute a
                WHERE a.attrelid = t.typrelid AND a.attnum > 0 AND NOT a.attisdropped ORDER BY a.attnum)
        ) AS columns
    FROM pg_catalog.pg_proc p JOIN schemas n ON n.oid = p.pronamespace JOIN pg_catalog.pg_type t ON t.oid = p.prorettype
    WHERE p.proname = ANY (ARRAY(SELECT pg_catalog.json_array_elements_text(lists -> 2)::pg_catalog.name FROM asked))
)
SELECT pg_catalog.convert_to(pg_catalog.json_build_object(
    'relations', ARRAY(SELECT pg_catalog.to_json(r) FROM relations r),
    'functions', ARRAY(SELECT pg_catalog.to_json(f) FROM functions f),
    -- A transaction that keeps one snapshot sees the catalog as it was when that began.
    'seconds_old', CASE WHEN pg_catalog.current_setting('transaction_isolation') = 'read committed' THEN 0
        ELSE pg_catalog.date_part('epoch', pg_catalog.age(pg_catalog.clock_timestamp(), pg_catalog.now())) END,
    -- A function may have run DDL that is not committed. Its locks show that.
    'has_ddl', CASE WHEN pg_catalog.pg_current_xact_id_if_assigned() IS NULL THEN false ELSE EXISTS (
        SELECT FROM pg_catalog.pg_locks l WHERE l.pid = pg_catalog.pg_backend_pid() AND l.locktype = 'relation'
            AND l.mode = ANY ('{AccessExclusiveLock,ShareRowExclusiveLock,ShareUpdateExclusiveLock}')) END
)::pg_catalog.text, 'UTF8')
