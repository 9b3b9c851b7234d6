require "active_record"

# docs: start
def use_tenant(tenant)
  Thread.current.thread_variable_set(:tenant, tenant)
  connection = ActiveRecord::Base.connection
  connection.clear_query_cache
  connection.execute("SET arelay.tenant_id = #{connection.quote(tenant.to_s)}")
rescue ActiveRecord::StatementInvalid => error
  # A transaction has failed, and its rollback restores the tenant. Its own error is the one to see.
  raise unless error.cause.is_a?(PG::InFailedSqlTransaction)
end

def as_tenant(tenant)
  outer = Thread.current.thread_variable_get(:tenant)
  use_tenant(tenant)
  yield
ensure
  use_tenant(outer)
end
# docs: end

def expect(actual, expected)
  raise "#{actual.inspect} is not #{expected.inspect}" unless actual == expected
end
