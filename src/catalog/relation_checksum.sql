-- The checksum of the relation c: a number that changes with anything that lookup.sql says of it.
-- A row's xmin changes with the row. The names of other objects are read too, since a rename leaves these rows alone.
(SELECT pg_catalog.sum(pg_catalog.hashtext(part)) FROM (
    SELECT pg_catalog.concat(c.oid, ' ', c.xmin)
    UNION ALL
    SELECT pg_catalog.concat(a.attnum, ' ', a.xmin, CASE WHEN a.atttypid > 16383 THEN (
        SELECT pg_catalog.concat(t.xmin, t.typnamespace::pg_catalog.regnamespace, ARRAY(
            SELECT e.xmin FROM pg_catalog.pg_enum e WHERE e.enumtypid = t.oid OR e.enumtypid = t.typbasetype ORDER BY e.oid))
        FROM pg_catalog.pg_type t WHERE t.oid = a.atttypid) END)
    FROM pg_catalog.pg_attribute a WHERE a.attrelid = c.oid AND a.attnum > 0
    UNION ALL
    SELECT pg_catalog.concat(i.xmin, (SELECT r.relname FROM pg_catalog.pg_class r WHERE r.oid = i.indexrelid))
    FROM pg_catalog.pg_index i WHERE i.indrelid = c.oid
    UNION ALL
    SELECT pg_catalog.concat(g.oid, ' ', g.xmin) FROM pg_catalog.pg_trigger g WHERE g.tgrelid = c.oid AND (NOT g.tgisinternal OR g.tgfoid > 16383)
    UNION ALL
    SELECT pg_catalog.concat(d.oid, ' ', d.xmin) FROM pg_catalog.pg_attrdef d WHERE d.adrelid = c.oid
    UNION ALL
    SELECT pg_catalog.concat(w.oid, ' ', w.xmin) FROM pg_catalog.pg_rewrite w WHERE w.ev_class = c.oid
    UNION ALL
    SELECT pg_catalog.concat(y.oid, ' ', y.xmin) FROM pg_catalog.pg_policy y WHERE y.polrelid = c.oid AND c.relrowsecurity
    UNION ALL
    SELECT pg_catalog.concat(other.version, ' ',
        (SELECT pg_catalog.concat(r.relnamespace::pg_catalog.regnamespace, r.relname) FROM pg_catalog.pg_class r WHERE r.oid = other.relation),
        CASE WHEN other.numbers IS NOT NULL THEN ARRAY(
            SELECT a.attname FROM pg_catalog.pg_attribute a WHERE a.attrelid = other.relation AND a.attnum = ANY (other.numbers) ORDER BY a.attnum) END)
    FROM (
        SELECT h.xmin, h.inhrelid, NULL::pg_catalog.int2[] FROM pg_catalog.pg_inherits h WHERE h.inhparent = c.oid
        UNION ALL SELECT h.xmin, h.inhparent, NULL FROM pg_catalog.pg_inherits h WHERE h.inhrelid = c.oid
        UNION ALL SELECT k.xmin, k.confrelid, k.confkey FROM pg_catalog.pg_constraint k WHERE k.conrelid = c.oid
        UNION ALL SELECT k.xmin, k.conrelid, CASE WHEN k.conparentid = 0 THEN k.conkey END FROM pg_catalog.pg_constraint k
            WHERE k.confrelid = c.oid AND k.oid = ANY (ARRAY(
                SELECT d.objid FROM pg_catalog.pg_depend d WHERE d.refclassid = 1259 AND d.refobjid = c.oid AND d.classid = 2606))
        UNION ALL SELECT d.xmin, d.refobjid, ARRAY[d.refobjsubid::pg_catalog.int2] FROM pg_catalog.pg_depend d
            WHERE d.classid = 2618 AND d.refclassid = 1259
                AND d.objid = ANY (ARRAY(SELECT w.oid FROM pg_catalog.pg_rewrite w WHERE w.ev_class = c.oid))
        UNION ALL SELECT d.xmin, d.refobjid, NULL FROM pg_catalog.pg_depend d
            WHERE c.relrowsecurity AND d.classid = 3256 AND d.refclassid = 1259
                AND d.objid = ANY (ARRAY(SELECT y.oid FROM pg_catalog.pg_policy y WHERE y.polrelid = c.oid))
        UNION ALL SELECT d.xmin, d.refobjid, NULL FROM pg_catalog.pg_depend d
            WHERE d.classid = 2604 AND d.refclassid = 1259
                AND d.objid = ANY (ARRAY(SELECT f.oid FROM pg_catalog.pg_attrdef f WHERE f.adrelid = c.oid))
    ) other(version, relation, numbers)
) parts(part))
