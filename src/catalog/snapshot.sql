-- From where the session sees the catalog, and the checksums of what has no name.
SELECT pg_catalog.convert_to(pg_catalog.json_build_object(
    -- A transaction that keeps one snapshot sees the catalog as it was when that began.
    'seconds_old', CASE WHEN pg_catalog.current_setting('transaction_isolation') <> 'read committed'
        THEN pg_catalog.date_part('epoch', pg_catalog.age(pg_catalog.clock_timestamp(), pg_catalog.now())) END,
    -- A function may have run DDL that is not committed. Its locks show that.
    'has_ddl', CASE WHEN pg_catalog.pg_current_xact_id_if_assigned() IS NULL THEN false ELSE EXISTS (
        SELECT FROM pg_catalog.pg_locks l WHERE l.pid = pg_catalog.pg_backend_pid() AND l.locktype = 'relation'
            AND l.mode = ANY ('{AccessExclusiveLock,ShareRowExclusiveLock,ShareUpdateExclusiveLock}')) END,
    'has_temporary_schema', pg_catalog.pg_my_temp_schema() <> 0,
    'wholes', pg_catalog.json_build_object('schemas', (
        SELECT pg_catalog.sum(pg_catalog.hashtext(pg_catalog.concat(n.oid, ' ', n.xmin))) FROM pg_catalog.pg_namespace n
        WHERE NOT pg_catalog.starts_with(n.nspname, 'pg_t')) {wholes} ) {all}
)::pg_catalog.text, 'UTF8')
