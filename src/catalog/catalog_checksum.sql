-- One checksum for all that any name's checksum could show, apart from temporary tables. It reads whole catalogs.
-- A row's age, counted from a fixed transaction, is the quickest way to its xmin as a number.
(WITH temporary AS MATERIALIZED (SELECT ARRAY(SELECT oid FROM pg_catalog.pg_class WHERE relpersistence = 't') AS oids)
SELECT pg_catalog.hashtext(pg_catalog.concat(pg_catalog.count(*), ' ',
    pg_catalog.sum(pg_catalog.int8mi(pg_catalog.age(xmin), (SELECT pg_catalog.age('3'::pg_catalog.xid))))))
FROM (
    SELECT xmin, oid FROM pg_catalog.pg_class
    UNION ALL SELECT xmin, attrelid FROM pg_catalog.pg_attribute WHERE attnum > 0
    UNION ALL SELECT xmin, GREATEST(conrelid, contypid) FROM pg_catalog.pg_constraint
    UNION ALL SELECT xmin, indrelid FROM pg_catalog.pg_index
    UNION ALL SELECT xmin, adrelid FROM pg_catalog.pg_attrdef
    UNION ALL SELECT xmin, tgrelid FROM pg_catalog.pg_trigger
    UNION ALL SELECT xmin, ev_class FROM pg_catalog.pg_rewrite
    UNION ALL SELECT xmin, inhrelid FROM pg_catalog.pg_inherits
    UNION ALL SELECT xmin, polrelid FROM pg_catalog.pg_policy
    UNION ALL SELECT xmin, oid FROM pg_catalog.pg_proc
    UNION ALL SELECT xmin, oid FROM pg_catalog.pg_operator
    UNION ALL SELECT xmin, oid FROM pg_catalog.pg_cast
    UNION ALL SELECT xmin, oid FROM pg_catalog.pg_opclass
    UNION ALL SELECT xmin, oid FROM pg_catalog.pg_enum
    UNION ALL SELECT xmin, oid FROM pg_catalog.pg_type WHERE typtype <> 'c' AND typelem = 0
    UNION ALL SELECT xmin, oid FROM pg_catalog.pg_namespace WHERE NOT pg_catalog.starts_with(nspname, 'pg_t')
) versions(xmin, owner)
WHERE owner > 16383 AND owner <> ALL ((SELECT oids FROM temporary)::pg_catalog.oid[]))
