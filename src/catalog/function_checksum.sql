-- The checksum of the function p, with the columns of the row that it returns. A name's checksum is the sum over its overloads.
pg_catalog.hashtext(pg_catalog.concat(p.oid, ' ', p.xmin, ARRAY(
    SELECT a.xmin FROM pg_catalog.pg_attribute a
    WHERE a.attrelid = (SELECT y.typrelid FROM pg_catalog.pg_type y WHERE y.oid = p.prorettype) ORDER BY a.attnum)))
