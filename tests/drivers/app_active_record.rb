require_relative "as_tenant"

ActiveRecord::Base.establish_connection(ENV.fetch("DATABASE_URL"))
if ActiveRecord::VERSION::MAJOR < 7
  # As Rails 7 does, send a null for each column that is not set. Rails itself registers the handler, without which
  # a write does not clear the query cache.
  ActiveRecord::Base.partial_writes = false
  ActiveRecord::Base.connection_handlers = { writing: ActiveRecord::Base.default_connection_handler }
end

class Project < ActiveRecord::Base
  has_many :tasks, dependent: :destroy
end

class Task < ActiveRecord::Base
  has_many :notes, dependent: :delete_all
  has_and_belongs_to_many :labels, join_table: "task_labels"
end

class Note < ActiveRecord::Base; end
class Label < ActiveRecord::Base; end

def failure
  yield
  nil
rescue ActiveRecord::ActiveRecordError => error
  error.cause.class
end

ActiveRecord::Base.connection.enable_query_cache!
as_tenant(1) do
  alpha = Project.create!(code: "alpha", name: "Alpha")
  alpha.update!(name: "Saved")
  beta = Project.create!(code: "beta", name: "Beta")
  Task.insert_all!((1..6).map { |number| { project_id: alpha.id, title: "a#{number}" } })
  beta.tasks.create!(title: "b").notes.create!(body: "gone")
  first = Task.find_by!(title: "a1")
  first.notes.create!(body: "kept")
  red = Label.create!(name: "red")
  first.labels << red
  first.labels.delete(red)
  first.labels << red
  beta.destroy!

  Project.upsert_all([{ code: "beta", name: "Again" }, { code: "gamma", name: "New" }], unique_by: %i[tenant_id code])
  expect(Project.count, 3)
  as_tenant(2) do
    expect([Project.count, Note.count], [0, 0])
    Project.create!(code: "alpha", name: "Inner")
    expect(Project.count, 1)
  end
  expect(Project.count, 3)
  crossing = failure { Task.transaction { as_tenant(2) { Task.create!(project_id: alpha.id, title: "crossing") } } }
  expect(crossing, PG::ForeignKeyViolation)
  Project.create!(code: "delta", name: "Outer")
  Task.find_each(batch_size: 2) { |task| task.update!(title: task.title.upcase) }
  expect(Project.count, 4)
end
20.times do |visit|
  as_tenant(1) do
    project = Project.find_by!(code: "alpha")
    expect(Project.find(project.id).name, visit.between?(11, 15) ? "Visited" : "Saved")
    expect([project.tasks.order(:id).limit(2).map(&:title), project.tasks.count, project.tasks.exists?], [%w[A1 A2], 6, true])
    project.update!(name: visit == 10 ? "Visited" : "Saved") if [10, 15].include?(visit)
  end
end
expect(failure { Project.count }, PG::InsufficientPrivilege)
