-- The checksum of what code.sql says, given the types that it has found.
(SELECT pg_catalog.sum(pg_catalog.hashtext(pg_catalog.concat(id, ' ', version))) FROM (
    SELECT oid, xmin FROM pg_catalog.pg_proc WHERE oid > 16383
    UNION ALL SELECT oid, xmin FROM pg_catalog.pg_operator WHERE oid > 16383
    UNION ALL SELECT oid, xmin FROM pg_catalog.pg_cast WHERE oid > 16383
    UNION ALL SELECT oid, xmin FROM pg_catalog.pg_opclass WHERE oid > 16383
    UNION ALL SELECT oid, xmin FROM pg_catalog.pg_constraint WHERE contypid > 16383
    UNION ALL SELECT oid, xmin FROM pg_catalog.pg_type WHERE oid = ANY ({types})
    UNION ALL SELECT objid, xmin FROM pg_catalog.pg_depend WHERE refclassid = 1247 AND refobjid = ANY ({types})
) versions(id, version))
