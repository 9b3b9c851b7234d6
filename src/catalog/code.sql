-- All that may leave state on a connection, other than relations: functions, and what leads to one.
-- $1 has the volatile functions that are known to be clean. $2 has the others that are built in and can run code.
WITH RECURSIVE built_in AS MATERIALIZED (
    SELECT oid, prosrc FROM pg_catalog.pg_proc WHERE 16384 > oid AND proname <> ALL ($1::pg_catalog.name[])
        AND (provolatile = 'v' OR proname = ANY ($2::pg_catalog.name[])) AND 2281 <> ALL (proargtypes)
), own AS MATERIALIZED (
    -- Compiled code is taken at its word where it says that it is not volatile, or where only the server can call it.
    SELECT p.oid, pg_catalog.lower(p.proname) AS name, pg_catalog.lower(p.prosrc) AS source, p.prorettype = 2279 AS is_trigger,
        p.provolatile = 'v' AND p.proname <> ALL ($1::pg_catalog.name[]) AS is_volatile,
        -- Servers before 14 lack this column, and JSON finds that without an error.
        CASE WHEN p.prosrc = '' THEN pg_catalog.jsonb_object_field_text(pg_catalog.to_jsonb(p), 'prosqlbody') END AS tree
    FROM pg_catalog.pg_proc p WHERE p.oid > 16383 AND p.prokind <> 'a' AND (p.prolang > 13 OR 2281 <> ALL (p.proargtypes) AND (
        p.provolatile = 'v' AND p.proname <> ALL ($1::pg_catalog.name[]) OR p.prosrc = ANY (ARRAY(SELECT prosrc FROM built_in))))
), sources AS MATERIALIZED (
    SELECT DISTINCT name, source, is_trigger, is_volatile FROM own
), mentions AS MATERIALIZED (
    SELECT DISTINCT s.name, word FROM sources s, pg_catalog.regexp_split_to_table(s.source, '[^[:alnum:]_]+') word
    WHERE word = ANY (SELECT name FROM sources)
), suspects(name) AS (
    -- This alone is a guess: those that are likely to leave something, so that the server is asked what to keep.
    SELECT name FROM sources WHERE (is_volatile AND NOT is_trigger)
        OR pg_catalog.textregexeq(source, 'set_config|advisory_(un)?lock|setseed|dblink_connect|execute|query_to_xml')
        OR (is_trigger AND pg_catalog.textregexeq(source,
            '[[:<:]](set|reset|into|update|delete|call|do|create|drop|listen|unlisten|hold|prepare|deallocate|load|discard)[[:>:]]'))
    UNION SELECT m.name FROM mentions m JOIN suspects s ON s.name = m.word
), callers(class, id, called) AS (
    -- The server records no dependency on what is built in.
    SELECT 2617, oid, oprcode::pg_catalog.oid FROM pg_catalog.pg_operator WHERE oid > 16383
    UNION ALL SELECT 2605, oid, castfunc FROM pg_catalog.pg_cast WHERE oid > 16383
    UNION ALL SELECT 1255, aggfnoid::pg_catalog.oid, pg_catalog.unnest(
        ARRAY[aggtransfn, aggfinalfn, aggcombinefn, aggmtransfn, aggminvtransfn, aggmfinalfn]::pg_catalog.oid[])
        FROM pg_catalog.pg_aggregate WHERE aggfnoid::pg_catalog.oid > 16383
    UNION ALL SELECT class, id, found[1]::pg_catalog.oid FROM (
        SELECT 1247, contypid, conbin::pg_catalog.text FROM pg_catalog.pg_constraint WHERE contypid > 16383
        UNION ALL SELECT 1255, oid, tree FROM own
    ) trees(class, id, tree), pg_catalog.regexp_matches(tree, 'funcid ([0-9]+)', 'g') found
), reached(class, id, is_suspect) AS (
    SELECT 1255::pg_catalog.oid, oid, name = ANY (SELECT name FROM suspects) FROM own
    UNION SELECT class::pg_catalog.oid, id, true FROM callers WHERE called = ANY (SELECT oid FROM built_in)
    -- A constraint stands for its domain, and a column for its relation's row type.
    UNION SELECT CASE WHEN d.classid = ANY ('{2606,1259}') THEN 1247 ELSE d.classid END, CASE
            WHEN d.classid = 2606 THEN (SELECT k.contypid FROM pg_catalog.pg_constraint k WHERE k.oid = d.objid)
            WHEN d.classid = 1259 THEN (SELECT c.reltype FROM pg_catalog.pg_class c WHERE c.oid = d.objid)
            ELSE d.objid END, r.is_suspect
        FROM reached r, LATERAL (
            SELECT d.classid, d.objid FROM pg_catalog.pg_depend d WHERE d.refclassid = r.class AND d.refobjid = r.id AND r.id > 0
                AND (d.classid = ANY ('{1255,2617,1247,2606,2605,2602,2603}') OR d.classid = 1259 AND d.objsubid > 0) OFFSET 0) d
), objects(kind, id, name, is_word, is_suspect) AS (
    -- A function of one argument can be written as a column.
    SELECT 'function', p.oid, p.proname, 2 > pg_catalog.int2mi(p.pronargs, p.pronargdefaults) AND p.pronargs > 0, r.is_suspect
        FROM reached r JOIN pg_catalog.pg_proc p ON p.oid = r.id AND r.class = 1255
    UNION ALL SELECT 'row_function', p.oid, p.proname, true, r.is_suspect
        FROM reached r JOIN pg_catalog.pg_proc p ON p.oid = r.id AND r.class = 1255
        WHERE p.pronargs = 1 AND (SELECT t.typtype FROM pg_catalog.pg_type t WHERE t.oid = p.proargtypes[0]) = 'c'
    UNION ALL SELECT 'built_in', p.oid, p.proname, p.pronargs = 1, false FROM built_in b JOIN pg_catalog.pg_proc p ON p.oid = b.oid
    UNION ALL SELECT 'operator', o.oid, o.oprname, true, r.is_suspect
        FROM reached r JOIN pg_catalog.pg_operator o ON o.oid = r.id AND r.class = 2617
    UNION ALL SELECT 'type', t.oid, t.typname, true, r.is_suspect
        FROM reached r JOIN pg_catalog.pg_type t ON t.oid = r.id AND r.class = 1247
    -- These run where nothing names them. A cast is guessed at by whichever of its types is not built in.
    UNION ALL SELECT 'unnamed', t.oid, t.typname, true, r.is_suspect FROM reached r
        JOIN pg_catalog.pg_cast k ON k.oid = r.id AND r.class = 2605
        JOIN pg_catalog.pg_type t ON t.oid = GREATEST(k.castsource, k.casttarget)
    UNION ALL SELECT 'unnamed', 0, '', false, false FROM reached WHERE class = ANY ('{2602,2603}')
)
SELECT pg_catalog.convert_to(pg_catalog.json_build_object(
    'checksum', {code_checksum},
    'objects', ARRAY(SELECT pg_catalog.to_json(o) FROM (
        SELECT kind, name, is_word, is_suspect, pg_catalog.array_agg(id::pg_catalog.int8) AS ids
        FROM objects GROUP BY kind, name, is_word, is_suspect) o)
)::pg_catalog.text, 'UTF8')
