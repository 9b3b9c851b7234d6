import asyncio
import os
from contextlib import asynccontextmanager

import asyncpg


# docs: start
@asynccontextmanager
async def as_tenant(pool, tenant):
    async with pool.acquire() as connection, connection.transaction():
        await connection.execute("SELECT set_config('arelay.tenant_id', $1, true)", str(tenant))
        yield connection
# docs: end


async def count(pool, tenant):
    async with as_tenant(pool, tenant) as connection:
        return await connection.fetchval("SELECT count(*) FROM posts WHERE id <> ALL($1)", [0])


async def main():
    async with asyncpg.create_pool(os.environ["DATABASE_URL"], min_size=3, max_size=3) as pool:
        assert await asyncio.gather(*(count(pool, tenant) for tenant in [1, 2] * 20)) == [3, 1] * 20
        async with as_tenant(pool, 2) as connection:
            await connection.executemany("INSERT INTO authors (id) VALUES ($1)", [[100], [101]])
            await connection.copy_records_to_table("authors", records=[(102, 2)], columns=["id", "tenant_id"])
            assert await connection.execute("DELETE FROM authors WHERE id = $1", 100) == "DELETE 1"
            assert [row["id"] async for row in connection.cursor("SELECT id FROM posts", prefetch=1)] == [3]


asyncio.run(main())
