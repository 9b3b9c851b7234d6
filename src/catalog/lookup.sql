-- Describes the relations and functions with the given names, as JSON.
-- It runs under a client's search_path, so every name has its schema; sql.rs gives the operators theirs.
WITH RECURSIVE asked AS (
    SELECT pg_catalog.convert_from(pg_catalog.decode($1, 'hex'), 'UTF8')::pg_catalog.json AS lists
), settings AS MATERIALIZED (
    -- These decide how the server prints SQL. Under the neutral values, that reads the same in any session.
    SELECT name, pg_catalog.current_setting(name) AS own, neutral FROM (VALUES
        ('search_path', ''), ('standard_conforming_strings', 'on'), ('DateStyle', 'ISO'), ('IntervalStyle', 'iso_8601'),
        ('extra_float_digits', '3'), ('quote_all_identifiers', 'on')) s(name, neutral)
), schemas AS (
    SELECT n.oid, n.nspname FROM pg_catalog.pg_namespace n
    WHERE n.nspname = ANY (pg_catalog.array_cat(pg_catalog.current_schemas(true), ARRAY(
        SELECT pg_catalog.json_array_elements_text(lists -> 0)::pg_catalog.name FROM asked)))
), named AS NOT MATERIALIZED (
    SELECT c.oid, pg_catalog.json_build_object('schema', n.nspname, 'name', c.relname) AS name
    FROM pg_catalog.pg_class c JOIN pg_catalog.pg_namespace n ON n.oid = c.relnamespace
), found AS MATERIALIZED (
    -- pg_constraint has no index on the referenced table, but each foreign key depends on it.
    SELECT c.oid, n.nspname, c.relname, c.relkind, c.relrowsecurity, c.relispartition, c.reloptions, {checksum} AS checksum, ARRAY(
        SELECT DISTINCT d.objid FROM pg_catalog.pg_depend d WHERE d.refclassid = 1259 AND d.refobjid = c.oid AND d.classid = 2606
            AND (SELECT k.confrelid FROM pg_catalog.pg_constraint k WHERE k.oid = d.objid) = c.oid ORDER BY 1) AS pointing
    FROM pg_catalog.pg_class c JOIN schemas n ON n.oid = c.relnamespace
    WHERE c.relname = ANY (ARRAY(SELECT pg_catalog.json_array_elements_text(lists -> 1)::pg_catalog.name FROM asked))
), layers AS (
    -- Takes the domains off each type, one at a time. `plain` loses those of an array's elements too.
    SELECT DISTINCT atttypid AS declared, atttypid AS base, atttypid AS plain, -1 AS modifier, false AS not_null, 0 AS depth
    FROM pg_catalog.pg_attribute WHERE attrelid = ANY (ARRAY(SELECT oid FROM found)) AND atttypid > 9999
    UNION ALL
    SELECT l.declared, CASE WHEN t.typtype = 'd' AND l.base = l.plain THEN t.typbasetype ELSE l.base END,
        CASE WHEN t.typtype = 'd' THEN t.typbasetype ELSE b.typarray END,
        GREATEST(l.modifier, t.typtypmod), l.not_null OR t.typnotnull, pg_catalog.int4inc(l.depth)
    FROM layers l JOIN pg_catalog.pg_type t ON t.oid = l.plain
    LEFT JOIN pg_catalog.pg_type e ON e.oid = t.typelem LEFT JOIN pg_catalog.pg_type b ON b.oid = e.typbasetype
    WHERE t.typtype = 'd' OR b.typarray <> 0
), domains AS MATERIALIZED (
    SELECT DISTINCT ON (declared) * FROM layers WHERE depth > 0 ORDER BY declared, depth DESC
), columns AS NOT MATERIALIZED (
    SELECT a.*, COALESCE(d.base, a.atttypid) AS base, COALESCE(d.plain, a.atttypid) AS plain,
        GREATEST(a.atttypmod, d.modifier) AS modifier,
        -- From version 18 on, NOT NULL can be NOT VALID, and older rows may have a null.
        a.attnotnull AND a.attnum <> ALL (ARRAY(SELECT k.conkey[1] FROM pg_catalog.pg_constraint k
            WHERE k.conrelid = a.attrelid AND k.contype = 'n' AND NOT k.convalidated)) OR d.not_null IS TRUE AS not_null
    FROM pg_catalog.pg_attribute a LEFT JOIN domains d ON d.declared = a.atttypid WHERE a.attnum > 0 AND NOT a.attisdropped
), reads AS NOT MATERIALIZED (
    SELECT r.ev_class, r.ev_type, d.refobjid AS relation, d.refobjsubid AS attnum
    FROM pg_catalog.pg_rewrite r, LATERAL (
        SELECT d.refobjid, d.refobjsubid FROM pg_catalog.pg_depend d
        WHERE d.classid = 2618 AND d.objid = r.oid AND d.refclassid = 1259 AND d.refobjid <> r.ev_class
        -- The server records no dependency on its own tables, of which these two hold samples of values.
        UNION ALL SELECT statistics, 0 FROM pg_catalog.unnest('{2619,3429}'::pg_catalog.oid[]) statistics
        WHERE pg_catalog.strpos(r.ev_action::pg_catalog.text, pg_catalog.concat(':relid ', statistics, ' ')) > 0
    ) d
), volatiles AS NOT MATERIALIZED (
    -- A function that is not volatile itself can call one that is.
    SELECT p.oid, p.proname FROM pg_catalog.pg_proc p WHERE p.oid > 16383 AND (p.provolatile = 'v' OR p.prolang > 13 AND EXISTS (
        SELECT FROM pg_catalog.pg_proc v WHERE v.oid > 16383 AND v.provolatile = 'v' AND v.prolang > 13 AND (
            pg_catalog.strpos(pg_catalog.lower(p.prosrc), pg_catalog.concat(pg_catalog.lower(v.proname), '(')) > 0
            OR v.oid = ANY (ARRAY(SELECT d.refobjid FROM pg_catalog.pg_depend d WHERE d.classid = 1255 AND d.objid = p.oid)))))
), calls AS MATERIALIZED (
    SELECT f.oid AS owner, part.on_read, v.proname FROM found f, LATERAL (
        SELECT 2618, r.oid, r.ev_type = '1' FROM pg_catalog.pg_rewrite r WHERE r.ev_class = f.oid
        UNION ALL SELECT 3256, y.oid, true FROM pg_catalog.pg_policy y WHERE y.polrelid = f.oid
        UNION ALL SELECT 2604, d.oid, false FROM pg_catalog.pg_attrdef d WHERE d.adrelid = f.oid
        UNION ALL SELECT 2606, k.oid, false FROM pg_catalog.pg_constraint k WHERE k.conrelid = f.oid AND k.contype = 'c'
        UNION ALL SELECT own.class, own.id, false FROM pg_catalog.pg_attribute a, LATERAL (
                SELECT 1247, a.atttypid UNION ALL SELECT 2606, k.oid FROM pg_catalog.pg_constraint k WHERE k.contypid = a.atttypid
            ) own(class, id) WHERE a.attrelid = f.oid AND a.atttypid > 16383
    ) part(class, id, on_read), LATERAL (
        SELECT CASE WHEN d.refclassid = 1255 THEN d.refobjid
            ELSE (SELECT o.oprcode::pg_catalog.oid FROM pg_catalog.pg_operator o WHERE o.oid = d.refobjid) END
        FROM pg_catalog.pg_depend d WHERE d.classid = part.class::pg_catalog.oid AND d.objid = part.id
            AND d.refclassid = ANY ('{1255,2617}') OFFSET 0
    ) called(id), LATERAL (SELECT v.proname FROM volatiles v WHERE v.oid = called.id OFFSET 0) v
), objects AS NOT MATERIALIZED (
    -- The stored trees name what is built in too, which the dependencies do not.
    SELECT f.oid AS owner, part.on_read, id[1]::pg_catalog.int8 FROM pg_catalog.pg_class f, LATERAL (
        SELECT r.ev_type = '1', pg_catalog.concat(r.ev_qual, r.ev_action) FROM pg_catalog.pg_rewrite r
            WHERE r.ev_class = f.oid AND f.relkind <> 'm'
        UNION ALL SELECT true, pg_catalog.concat(y.polqual, y.polwithcheck) FROM pg_catalog.pg_policy y
            WHERE y.polrelid = f.oid AND f.relrowsecurity
        UNION ALL SELECT false, d.adbin::pg_catalog.text FROM pg_catalog.pg_attrdef d WHERE d.adrelid = f.oid
        UNION ALL SELECT false, k.conbin::pg_catalog.text FROM pg_catalog.pg_constraint k WHERE k.conrelid = f.oid
        UNION ALL SELECT false, pg_catalog.concat(i.indexprs, i.indpred) FROM pg_catalog.pg_index i WHERE i.indrelid = f.oid
        UNION ALL SELECT false, p.partexprs::pg_catalog.text FROM pg_catalog.pg_partitioned_table p WHERE p.partrelid = f.oid
        UNION ALL SELECT false, pg_catalog.concat(':funcid ', g.tgfoid, g.tgqual) FROM pg_catalog.pg_trigger g
            WHERE g.tgrelid = f.oid AND (NOT g.tgisinternal OR g.tgfoid > 16383)
        UNION ALL SELECT false, (SELECT t.typdefaultbin::pg_catalog.text FROM pg_catalog.pg_type t WHERE t.oid = a.atttypid)
            FROM pg_catalog.pg_attribute a WHERE a.attrelid = f.oid AND a.atttypid > 16383
    ) part(on_read, tree), pg_catalog.regexp_matches(part.tree, '(?:funcid|fnoid|resulttype) ([0-9]+)', 'g') id
), keys AS NOT MATERIALIZED (
    SELECT k.*, ARRAY(
            SELECT a.attname FROM pg_catalog.pg_attribute a WHERE a.attrelid = k.conrelid AND a.attnum = ANY (k.conkey)
            ORDER BY pg_catalog.array_position(k.conkey, a.attnum)
        ) AS own, ARRAY(
            SELECT a.attname FROM pg_catalog.pg_attribute a WHERE a.attrelid = k.confrelid AND a.attnum = ANY (k.confkey)
            ORDER BY pg_catalog.array_position(k.confkey, a.attnum)
        ) AS referenced, CASE WHEN k.confdeltype = ANY ('{n,d}') THEN ARRAY(
            -- Servers before 15 lack this column, and JSON finds that without an error.
            SELECT a.attname FROM pg_catalog.pg_attribute a WHERE a.attrelid = k.conrelid AND a.attnum = ANY (k.conkey)
                AND COALESCE(pg_catalog.jsonb_contains(pg_catalog.jsonb_strip_nulls(pg_catalog.to_jsonb(k))
                    -> 'confdelsetcols', pg_catalog.to_jsonb(a.attnum)), true)
        ) ELSE '{}' END AS sets,
        NOT pg_catalog.jsonb_contains(pg_catalog.to_jsonb(k), '{"conenforced": false}') AS is_enforced,
        pg_catalog.jsonb_contains(pg_catalog.to_jsonb(k), '{"conperiod": true}') AS is_temporal
    FROM pg_catalog.pg_constraint k
), relations AS (
    SELECT c.oid::pg_catalog.int8, c.nspname AS schema, c.relname AS name, c.relkind AS kind,
        c.relrowsecurity AS has_row_security, c.checksum,
        ARRAY(
            SELECT pg_catalog.json_build_object(
                'name', a.attname, 'number', a.attnum, 'not_null', a.not_null, 'generated', a.attgenerated <> '',
                'type_oid', a.base::pg_catalog.int8,
                'has_binary_form', (SELECT t.typsend::pg_catalog.oid <> 0 AND NOT EXISTS (
                    SELECT FROM pg_catalog.pg_type e WHERE e.oid = t.typelem AND e.typsend::pg_catalog.oid = 0)
                    FROM pg_catalog.pg_type t WHERE t.oid = a.base),
                -- An interval's fields decide how its text is read, so it keeps them.
                'type_name', (SELECT CASE WHEN t.oid = 1186 THEN pg_catalog.format_type(t.oid, a.modifier)
                    WHEN t.typnamespace = 11 THEN pg_catalog.format_type(t.oid, -1)
                    ELSE pg_catalog.format('%s.%I', t.typnamespace::pg_catalog.regnamespace, t.typname) END
                    FROM pg_catalog.pg_type t WHERE t.oid = a.plain),
                'exact', COALESCE((SELECT k.collisdeterministic FROM pg_catalog.pg_collation k WHERE k.oid = a.attcollation), true))
            FROM columns a WHERE a.attrelid = c.oid ORDER BY a.attnum
        ) AS columns,
        COALESCE((SELECT k.own FROM keys k WHERE k.conrelid = c.oid AND k.contype = 'p'), '{}') AS primary_key,
        ARRAY(
            SELECT pg_catalog.json_build_object(
                'name', k.conname, 'table', (SELECT name FROM named WHERE oid = k.confrelid),
                'columns', k.own, 'references', k.referenced,
                'cascades', k.confdeltype = ANY ('{c,n,d}') OR k.confupdtype = ANY ('{c,n,d}'))
            FROM keys k
            WHERE k.conrelid = c.oid AND k.contype = 'f' AND (k.conparentid = 0 OR c.relispartition) ORDER BY k.conname
        ) AS foreign_keys,
        ARRAY(
            SELECT name FROM named WHERE oid = ANY (ARRAY(SELECT k.conrelid FROM keys k WHERE k.oid = ANY (c.pointing))) ORDER BY oid
        ) AS referenced_by,
        ARRAY(
            SELECT name FROM named WHERE oid = ANY (ARRAY(SELECT inhparent FROM pg_catalog.pg_inherits WHERE inhrelid = c.oid)) ORDER BY oid
        ) AS parents,
        ARRAY(
            SELECT name FROM named WHERE oid = ANY (ARRAY(SELECT inhrelid FROM pg_catalog.pg_inherits WHERE inhparent = c.oid)) ORDER BY oid
        ) AS children,
        ARRAY(
            SELECT pg_catalog.json_build_object(
                'table', (SELECT name FROM named WHERE oid = d.relation),
                'columns', pg_catalog.array_remove(pg_catalog.array_agg(a.attname), NULL))
            FROM reads d LEFT JOIN pg_catalog.pg_attribute a ON a.attrelid = d.relation AND a.attnum = d.attnum
            WHERE d.ev_class = c.oid GROUP BY d.relation ORDER BY d.relation
        ) AS reads,
        (SELECT pg_catalog.count(*) > 0 FROM pg_catalog.pg_rewrite r
            WHERE r.ev_class = c.oid AND pg_catalog.strpos(r.ev_action::pg_catalog.text, ':varattno 0 ') > 0) AS reads_whole_rows,
        (SELECT pg_catalog.count(*) > 0 FROM pg_catalog.pg_rewrite r WHERE r.ev_class = c.oid AND r.ev_type <> '1') AS has_rules,
        -- Before version 15, the copy that a partition has of its parent's trigger counts as internal.
        (SELECT pg_catalog.count(*) > 0 FROM pg_catalog.pg_trigger g
            WHERE g.tgrelid = c.oid AND (NOT g.tgisinternal OR g.tgfoid > 16383)) AS has_triggers,
        -- An array's items are evaluated in order, so the settings are neutral for the second, and then the client's again.
        (ARRAY[(SELECT pg_catalog.min(pg_catalog.set_config(name, neutral, true)) FROM settings WHERE c.oid > 0), pg_catalog.json_build_object(
            'has_dropped_columns', (SELECT pg_catalog.count(*) > 0 FROM pg_catalog.pg_attribute a WHERE a.attrelid = c.oid AND a.attisdropped),
            'read_calls', ARRAY(SELECT DISTINCT proname FROM calls WHERE owner = c.oid AND on_read ORDER BY 1),
            'write_calls', ARRAY(SELECT DISTINCT proname FROM calls WHERE owner = c.oid AND NOT on_read ORDER BY 1),
            'read_objects', ARRAY(SELECT DISTINCT id FROM objects WHERE owner = c.oid AND on_read ORDER BY 1),
            'write_objects', ARRAY(SELECT DISTINCT id FROM objects WHERE owner = c.oid AND NOT on_read ORDER BY 1),
            'column_types', ARRAY(SELECT DISTINCT a.atttypid::pg_catalog.int8 FROM pg_catalog.pg_attribute a
                WHERE a.attrelid = c.oid AND a.atttypid > 16383 ORDER BY 1),
            'policy_reads', ARRAY(SELECT name FROM named WHERE c.relrowsecurity AND oid <> c.oid AND oid = ANY (ARRAY(
                SELECT d.refobjid FROM pg_catalog.pg_depend d WHERE d.classid = 3256 AND d.refclassid = 1259
                    AND d.objid = ANY (ARRAY(SELECT y.oid FROM pg_catalog.pg_policy y WHERE y.polrelid = c.oid)))) ORDER BY oid),
            'temporal_keys', ARRAY(SELECT k.conname FROM keys k
                WHERE (k.conrelid = c.oid OR k.oid = ANY (c.pointing)) AND k.contype = 'f' AND k.is_temporal ORDER BY 1),
            'unknown', COALESCE(
                CASE WHEN c.relkind <> ALL ('{r,i,S,t,v,m,c,f,p,I}') THEN pg_catalog.format('the kind %L', c.relkind) END,
                (SELECT pg_catalog.format('the column %I', a.attname) FROM pg_catalog.pg_attribute a WHERE a.attrelid = c.oid
                    AND (a.attgenerated <> ALL ('{"",s,v}') OR a.attidentity <> ALL ('{"",a,d}')) LIMIT 1),
                (SELECT pg_catalog.format('the constraint %I', k.conname) FROM pg_catalog.pg_constraint k WHERE k.conrelid = c.oid
                    AND (k.contype <> ALL ('{c,f,n,p,u,t,x}') OR k.contype = 'f' AND k.confmatchtype <> ALL ('{s,f}')) LIMIT 1)),
            'branches', ARRAY(
                SELECT name FROM named WHERE oid = ANY (ARRAY(
                    SELECT h.inhrelid FROM pg_catalog.pg_inherits h WHERE h.inhparent = c.oid AND (c.relkind <> 'p'
                        OR (SELECT r.relkind FROM pg_catalog.pg_class r WHERE r.oid = h.inhrelid) = 'p'))) ORDER BY oid),
            'columns', ARRAY(
                SELECT pg_catalog.json_build_object(
                    'name', a.attname, 'is_always_identity', a.attidentity = 'a',
                    'category', (SELECT t.typcategory FROM pg_catalog.pg_type t WHERE t.oid = a.plain),
                    'described', pg_catalog.json_build_array(a.attlen, a.modifier),
                    'length', CASE WHEN a.plain = 1043 AND a.modifier > 4 THEN pg_catalog.int4mi(a.modifier, 4) END,
                    'labels', CASE WHEN a.plain > 9999 THEN ARRAY(SELECT e.enumlabel FROM pg_catalog.pg_enum e WHERE e.enumtypid = a.plain) ELSE '{}' END,
                    'default', CASE WHEN a.attidentity <> '' THEN (
                            SELECT pg_catalog.format('nextval(%L)', d.objid::pg_catalog.regclass) FROM pg_catalog.pg_depend d
                            WHERE d.refclassid = 1259 AND d.refobjid = c.oid AND d.refobjsubid = a.attnum
                                AND d.classid = 1259 AND d.deptype = 'i' LIMIT 1)
                        WHEN a.atthasdef THEN (SELECT pg_catalog.pg_get_expr(d.adbin, d.adrelid) FROM pg_catalog.pg_attrdef d
                            WHERE d.adrelid = c.oid AND d.adnum = a.attnum)
                        WHEN a.atttypid > 9999 THEN (
                            SELECT pg_catalog.pg_get_expr(t.typdefaultbin, 0) FROM pg_catalog.pg_type t WHERE t.oid = a.atttypid) END)
                FROM columns a WHERE a.attrelid = c.oid ORDER BY a.attnum),
            'unique_keys', ARRAY(
                SELECT pg_catalog.json_build_object(
                    'name', (SELECT relname FROM pg_catalog.pg_class WHERE oid = i.indexrelid), 'is_primary', i.indisprimary,
                    'nulls_are_equal', COALESCE(pg_catalog.to_jsonb(i) -> 'indnullsnotdistinct', 'false'),
                    'predicate', pg_catalog.pg_get_expr(i.indpred, i.indrelid),
                    'parts', ARRAY(SELECT COALESCE(pg_catalog.pg_get_indexdef(i.indexrelid, part, false), 'NULL')
                        FROM pg_catalog.unnest(ARRAY(SELECT pg_catalog.generate_series(1, i.indnkeyatts::pg_catalog.int4))) part))
                FROM pg_catalog.pg_index i WHERE i.indrelid = c.oid AND i.indisunique AND i.indisvalid ORDER BY i.indexrelid),
            'references', ARRAY(
                SELECT pg_catalog.json_build_object(
                    'name', k.conname, 'table', (SELECT name FROM named WHERE oid = k.conrelid), 'columns', k.own,
                    'references', k.referenced, 'on_delete', k.confdeltype, 'on_update', k.confupdtype, 'sets', k.sets,
                    'is_deferred', k.condeferred, 'is_validated', k.convalidated)
                FROM keys k WHERE k.oid = ANY (c.pointing) AND k.conparentid <> ALL (c.pointing) AND k.is_enforced ORDER BY k.oid),
            'indexed', ARRAY(
                SELECT (SELECT a.attname FROM pg_catalog.pg_attribute a WHERE a.attrelid = c.oid AND a.attnum = i.indkey[0])
                FROM pg_catalog.pg_index i WHERE i.indrelid = c.oid AND i.indisvalid AND i.indkey[0] > 0),
            'rules', ARRAY(
                SELECT pg_catalog.json_build_object('event', d.ev_type, 'reads', pg_catalog.array_agg(
                    (SELECT name FROM named WHERE oid = d.relation)))
                FROM (SELECT DISTINCT ev_type, relation FROM reads WHERE ev_class = c.oid) d GROUP BY d.ev_type),
            'view', CASE WHEN c.relkind = 'v' AND c.oid > 16383 THEN pg_catalog.json_build_object(
                'definition', pg_catalog.pg_get_viewdef(c.oid),
                'has_check_option', pg_catalog.strpos(pg_catalog.concat(c.reloptions), 'check_option=') > 0,
                'is_barrier', COALESCE((SELECT o.option_value::pg_catalog.bool FROM pg_catalog.pg_options_to_table(c.reloptions) o
                    WHERE o.option_name = 'security_barrier'), false)) END
        )::pg_catalog.text, (SELECT pg_catalog.min(pg_catalog.set_config(name, own, true)) FROM settings WHERE c.oid > 0)])[2]::pg_catalog.json AS details
    FROM found c
), meddlers AS MATERIALIZED (
    -- The functions that may make or drop temporary tables, or change what names mean, by the words in their code.
    SELECT p.oid, p.proname FROM pg_catalog.pg_proc p WHERE p.oid > 16383 AND p.provolatile = 'v' AND p.prolang > 13
        AND pg_catalog.texticregexeq(p.prosrc, '[[:<:]](temp|temporary|pg_temp|drop|discard|execute|search_path|role)[[:>:]]')
), functions AS (
    SELECT n.nspname AS schema, p.proname AS name, p.prokind = 'a' AS is_aggregate, p.proretset AS returns_set,
        p.provolatile = 'v' OR EXISTS (SELECT FROM volatiles v WHERE v.oid = p.oid OFFSET 0) AS is_volatile,
        t.typtype <> ALL ('{c,p,d}') AS is_scalar, {function_checksum} AS checksum,
        p.oid > 16383 AND p.provolatile = 'v' AND p.prolang > 13 AND EXISTS (
            SELECT FROM meddlers m WHERE m.oid = p.oid OR pg_catalog.strpos(pg_catalog.lower(p.prosrc), pg_catalog.lower(m.proname)) > 0
        ) AS may_change_session,
        pg_catalog.array_cat(
            ARRAY(SELECT p.proargnames[i] FROM pg_catalog.generate_subscripts(p.proargmodes, 1) i
                WHERE p.proargmodes[i] = ANY ('{o,b,t}') AND p.proargnames[i] <> '' AND t.typrelid = 0 ORDER BY i LIMIT 100),
            ARRAY(SELECT a.attname::pg_catalog.text FROM pg_catalog.pg_attribute a
                WHERE a.attrelid = t.typrelid AND a.attnum > 0 AND NOT a.attisdropped ORDER BY a.attnum)
        ) AS columns
    FROM pg_catalog.pg_proc p JOIN schemas n ON n.oid = p.pronamespace JOIN pg_catalog.pg_type t ON t.oid = p.prorettype
    WHERE p.proname = ANY (ARRAY(SELECT pg_catalog.json_array_elements_text(lists -> 2)::pg_catalog.name FROM asked)) ORDER BY p.oid
)
SELECT pg_catalog.convert_to(pg_catalog.json_build_object(
    'relations', ARRAY(SELECT pg_catalog.to_json(r) FROM relations r),
    'functions', ARRAY(SELECT pg_catalog.to_json(f) FROM functions f)
)::pg_catalog.text, 'UTF8')
