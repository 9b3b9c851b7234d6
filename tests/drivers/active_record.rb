require_relative "as_tenant"

ActiveRecord::Base.establish_connection(ENV.fetch("DATABASE_URL"))

class Author < ActiveRecord::Base
  has_many :posts
end

class Post < ActiveRecord::Base
  belongs_to :author
end

[[1, [1, 2, 6]], [2, [3]]].cycle(2).map do |tenant, ids|
  Thread.new { as_tenant(tenant) { 5.times { expect(Post.where("id > ?", 0).order(:id).pluck(:id), ids) } } }
end.each(&:join)

as_tenant(1) { expect(Author.eager_load(:posts).find(1).posts.map(&:id), [1]) }
as_tenant(2) do
  Author.transaction { [100, 101].each { |id| Author.create!(id: id) } }
  Author.find(100).destroy!
  expect(Author.exists?(100), false)
end
