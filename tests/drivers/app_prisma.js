const assert = require("node:assert");
const { PrismaPg } = require("@prisma/adapter-pg");
const { PrismaClient } = require(process.env.PRISMA_CLIENT);

const adapter = new PrismaPg({ connectionString: process.env.DATABASE_URL });
const prisma = new PrismaClient({ adapter, transactionOptions: { maxWait: 60_000, timeout: 60_000 } });

// docs: start
function asTenant(tenant, work) {
  return prisma.$transaction(async (db) => {
    await db.$executeRaw`SELECT set_config('arelay.tenant_id', ${String(tenant)}, true)`;
    return work(db);
  });
}
// docs: end

async function main() {
  const alpha = await asTenant(1, async (db) => {
    const alpha = await db.project.create({ data: { code: "alpha", name: "Alpha" } });
    await db.project.update({ where: { id: alpha.id }, data: { name: "Saved" } });
    const tasks = { create: { title: "b", notes: { create: { body: "gone" } } } };
    const beta = await db.project.create({ data: { code: "beta", name: "Beta", tasks } });
    const data = [1, 2, 3, 4, 5, 6].map((number) => ({ projectId: alpha.id, title: `a${number}` }));
    const [first] = await db.task.createManyAndReturn({ data });
    await db.note.create({ data: { taskId: first.id, body: "kept" } });
    const link = { labelId: (await db.label.create({ data: { name: "red" } })).id };
    for (const labels of [{ create: link }, { deleteMany: link }, { create: link }]) {
      await db.task.update({ where: { id: first.id }, data: { labels } });
    }
    await db.project.delete({ where: { id: beta.id } });
    return alpha;
  });

  await asTenant(1, async (db) => {
    for (const [code, name] of [["beta", "Again"], ["gamma", "New"]]) {
      const key = { tenantId: 1, code };
      await db.project.upsert({ where: { tenantId_code: key }, create: { ...key, name }, update: { name } });
    }
    await asTenant(2, async (inner) => {
      assert.deepEqual([await inner.project.count(), await inner.note.count()], [0, 0]);
      await inner.project.create({ data: { code: "alpha", name: "Inner" } });
    });
    const crossing = asTenant(2, (inner) => inner.task.create({ data: { projectId: alpha.id, title: "crossing" } }));
    await assert.rejects(crossing, { code: "P2003" });
    await db.project.create({ data: { code: "delta", name: "Outer" } });
    let page = await db.task.findMany({ take: 2, orderBy: { id: "asc" } });
    while (page.length > 0) {
      for (const { id, title } of page) {
        await db.task.update({ where: { id }, data: { title: title.toUpperCase() } });
      }
      page = await db.task.findMany({ take: 2, skip: 1, cursor: { id: page.at(-1).id }, orderBy: { id: "asc" } });
    }
  });

  for (let visit = 0; visit < 20; visit++) {
    await asTenant(1, async (db) => {
      const project = await db.project.findUnique({ where: { id: alpha.id }, include: { tasks: true } });
      assert.deepEqual([project.name, project.tasks.length], [visit > 10 && visit <= 15 ? "Visited" : "Saved", 6]);
      const tasks = await db.task.findMany({ where: { projectId: alpha.id }, orderBy: { id: "asc" }, take: 2 });
      assert.deepEqual(tasks.map((task) => task.title), ["A1", "A2"]);
      const data = { name: visit === 10 ? "Visited" : "Saved" };
      if (visit === 10 || visit === 15) await db.project.update({ where: { id: alpha.id }, data });
    });
  }
}

main().finally(() => prisma.$disconnect());
