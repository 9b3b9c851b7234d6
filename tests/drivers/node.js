const assert = require("node:assert");
const { Pool } = require("pg");

const pool = new Pool({ connectionString: process.env.DATABASE_URL, max: 3 });

// docs: start
async function asTenant(tenant, work) {
  const client = await pool.connect();
  try {
    await client.query("SELECT set_config('arelay.tenant_id', $1, false)", [tenant]);
    return await work(client);
  } finally {
    await client.query("RESET arelay.tenant_id").finally(() => client.release());
  }
}
// docs: end

async function main() {
  const query = { name: "count", text: "SELECT count(*)::int AS n FROM posts WHERE id > $1", values: [0] };
  const tenants = Array.from({ length: 40 }, (_, index) => 1 + (index % 2));
  const counts = await Promise.all(tenants.map((tenant) => asTenant(tenant, (client) => client.query(query))));
  assert.deepEqual(counts.map((result) => result.rows[0].n), tenants.map((tenant) => (tenant === 1 ? 3 : 1)));
  await asTenant(2, async (client) => {
    await client.query("INSERT INTO authors (id) VALUES ($1), ($2)", [100, 101]);
    const { command, rowCount } = await client.query("DELETE FROM authors WHERE id = $1", [100]);
    assert.deepEqual([command, rowCount], ["DELETE", 1]);
  });
  await assert.rejects(pool.query(query), { code: "42501" });
  await pool.end();
}

main();
