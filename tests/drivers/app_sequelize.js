const assert = require("node:assert");
const { DataTypes, ForeignKeyConstraintError, Sequelize } = require("sequelize");

const sequelize = new Sequelize(process.env.DATABASE_URL, {
  logging: false,
  define: { timestamps: false, freezeTableName: true },
});

// docs: start
function asTenant(tenant, work) {
  return sequelize.transaction(async (transaction) => {
    await sequelize.query("SELECT set_config('arelay.tenant_id', $1, true)", { bind: [String(tenant)], transaction });
    return work({ transaction });
  });
}
// docs: end

const { INTEGER, TEXT } = DataTypes;
const Project = sequelize.define("Project", { tenantId: INTEGER, code: TEXT, name: TEXT });
const Task = sequelize.define("Task", { tenantId: INTEGER, projectId: INTEGER, title: TEXT });
const Note = sequelize.define("Note", { taskId: INTEGER, body: TEXT });
const Label = sequelize.define("Label", { tenantId: INTEGER, name: TEXT });
Task.belongsToMany(Label, { through: "TaskLabel", foreignKey: "taskId", otherKey: "labelId" });

async function main() {
  const alpha = await asTenant(1, async (within) => {
    const alpha = await Project.create({ code: "alpha", name: "Alpha" }, within);
    await alpha.set({ name: "Saved" }).save(within);
    const beta = await Project.create({ code: "beta", name: "Beta" }, within);
    const rows = [1, 2, 3, 4, 5, 6].map((number) => ({ projectId: alpha.id, title: `a${number}` }));
    const [first] = await Task.bulkCreate(rows, within);
    const doomed = await Task.create({ projectId: beta.id, title: "b" }, within);
    await Note.bulkCreate([{ taskId: first.id, body: "kept" }, { taskId: doomed.id, body: "gone" }], within);
    const [red, isNew] = await Label.findCreateFind({ where: { name: "red" }, ...within });
    assert(isNew);
    await first.addLabel(red, within);
    await first.removeLabel(red, within);
    await first.addLabel(red, within);
    await beta.destroy(within);
    return alpha;
  });

  await asTenant(1, async (within) => {
    for (const [code, name] of [["beta", "Again"], ["gamma", "New"]]) {
      await Project.upsert({ code, name }, { conflictFields: ["tenantId", "code"], ...within });
    }
    await asTenant(2, async (inner) => {
      assert.deepEqual([await Project.count(inner), await Note.count(inner)], [0, 0]);
      await Project.create({ code: "alpha", name: "Inner" }, inner);
    });
    const crossing = asTenant(2, (inner) => Task.create({ projectId: alpha.id, title: "crossing" }, inner));
    await assert.rejects(crossing, ForeignKeyConstraintError);
    await Project.create({ code: "delta", name: "Outer" }, within);
    for (const offset of [0, 2, 4, 6]) {
      for (const task of await Task.findAll({ order: ["id"], limit: 2, offset, ...within })) {
        await task.update({ title: task.title.toUpperCase() }, within);
      }
    }
  });

  for (let visit = 0; visit < 20; visit++) {
    await asTenant(1, async (within) => {
      const [project, where] = [await Project.findByPk(alpha.id, within), { projectId: alpha.id }];
      assert.equal(project.name, visit > 10 && visit <= 15 ? "Visited" : "Saved");
      const tasks = await Task.findAll({ where, order: ["id"], limit: 2, ...within });
      assert.deepEqual([tasks.map((task) => task.title), await Task.count({ where, ...within })], [["A1", "A2"], 6]);
      if (visit === 10 || visit === 15) await project.update({ name: visit === 10 ? "Visited" : "Saved" }, within);
    });
  }
}

main().finally(() => sequelize.close());
