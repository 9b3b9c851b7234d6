import os
from contextlib import contextmanager

import psycopg
from psycopg_pool import ConnectionPool

pool = ConnectionPool(os.environ["DATABASE_URL"], min_size=2, open=True, kwargs={"prepare_threshold": 1})


# docs: start
@contextmanager
def as_tenant(tenant):
    with pool.connection() as connection:
        connection.execute("SELECT set_config('arelay.tenant_id', %s, true)", [str(tenant)])
        yield connection
# docs: end


for tenant, expected in [(1, 3), (2, 1)] * 10:
    with as_tenant(tenant) as connection:
        query = "SELECT count(*) FROM posts WHERE id > %s"
        assert connection.execute(query, [0], binary=tenant == 1).fetchone() == (expected,)

with as_tenant(2) as connection:
    with connection.pipeline():
        connection.cursor().executemany("INSERT INTO authors (id) VALUES (%s)", [[i] for i in range(100, 300)])
        deleted = connection.execute("DELETE FROM authors WHERE id = %s RETURNING id", [100])
    assert (deleted.statusmessage, deleted.fetchall()) == ("DELETE 1", [(100,)])
    with connection.cursor().copy("COPY authors (id, tenant_id) FROM STDIN") as copy:
        copy.write_row((300, 2))
    with connection.cursor().copy("COPY authors (id) TO STDOUT") as copy:
        assert len(list(copy.rows())) == 201
    with connection.cursor("named") as cursor:
        assert cursor.execute("SELECT id FROM posts").fetchall() == [(3,)]

with pool.connection() as connection:
    try:
        connection.execute("SELECT * FROM posts")
        raise AssertionError("the tenant outlived its transaction")
    except psycopg.errors.InsufficientPrivilege:
        connection.rollback()
pool.close()
