function rewrite(statement, context)
  for _, used in ipairs(statement:tables()) do
    if used.first and used.has.id and not statement:is_summary() then
      statement:reorder(used.table.id:asc())
    end
  end
end

function finish(result, execution)
  log(execution.context.user, redact(execution.original_sql), "=>", redact(execution.sql))
end
