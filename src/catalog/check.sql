-- The checksums of the given names, each a list of its namespace, its schema and itself.
WITH asked AS MATERIALIZED (
    SELECT place, pg_catalog.json_array_element_text(item, 0) = 'r' AS is_relation,
        (SELECT n.oid FROM pg_catalog.pg_namespace n
            WHERE n.nspname = pg_catalog.json_array_element_text(item, 1)::pg_catalog.name) AS schema,
        pg_catalog.json_array_element_text(item, 2)::pg_catalog.name AS name
    FROM pg_catalog.json_array_elements(pg_catalog.convert_from(pg_catalog.decode($1, 'hex'), 'UTF8')::pg_catalog.json)
        WITH ORDINALITY items(item, place)
)
SELECT pg_catalog.convert_to(pg_catalog.json_build_object(
    'checksums', ARRAY(
        SELECT CASE WHEN is_relation
            THEN (SELECT {checksum} FROM pg_catalog.pg_class c WHERE c.relname = asked.name AND c.relnamespace = asked.schema)
            ELSE (SELECT pg_catalog.sum({function_checksum}) FROM pg_catalog.pg_proc p
                WHERE p.proname = asked.name AND p.pronamespace = asked.schema) END
        FROM asked ORDER BY place),
    -- These functions see the catalog as it is, whatever the snapshot: each name's relation, and its last column.
    'latest', CASE WHEN pg_catalog.current_setting('transaction_isolation') <> 'read committed' THEN ARRAY(
        SELECT CASE WHEN is_relation AND pg_catalog.has_schema_privilege(schema, 'USAGE') THEN (
            SELECT pg_catalog.json_build_array(id::pg_catalog.int8, (
                SELECT pg_catalog.max(number) FROM pg_catalog.generate_series(1, 1600) number
                WHERE id > 0 AND pg_catalog.current_setting('server_version_num')::pg_catalog.int4 > 139999
                    AND pg_catalog.has_column_privilege(id, number::pg_catalog.int2, 'SELECT') IS NOT NULL))
            FROM (SELECT COALESCE(pg_catalog.to_regclass(pg_catalog.format('%s.%I', schema::pg_catalog.regnamespace, name))::pg_catalog.oid, 0)
                OFFSET 0) found(id)) END
        FROM asked WHERE pg_catalog.int8le(place, $2) ORDER BY place) END
)::pg_catalog.text, 'UTF8')
