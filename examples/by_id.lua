function rewrite(statement, context)
  local first = statement:first_table()
  if first and not statement:is_grouped() and not statement:is_distinct() then
    statement:reorder(first.id:asc())
  end
end

function finish(result, execution)
  log(execution.context.user, redact(execution.original_sql), "=>", redact(execution.sql))
end
