-- What an execution does inside Lua, where a table costs far less to make than from outside.
local script, last_gsub, is_reused, is_lazy = ...
local base, strings, unpack = _G, getmetatable(""), string.unpack
local next, type, rawget, rawset, getmetatable, setmetatable = next, type, rawget, rawset, getmetatable, setmetatable

-- A library is copied when it is first used, so that a change to it ends with the execution.
local own_globals = {
  __index = function(globals, name)
    local value = base[name]
    if type(value) == "table" then
      local copy = setmetatable({}, getmetatable(value))
      for key, item in next, value do copy[key] = item end
      if name == "string" then strings.__index = copy end
      value = copy
    end
    rawset(globals, name, value)
    return value
  end,
}

-- The execution at hand, as `pack` in execution.rs wrote it.
local packed

local function fill(execution)
  setmetatable(execution, nil)
  local parameters, context, count, at = {}, {}
  execution.parameters, execution.context = parameters, context
  execution.original_sql, execution.sql, count, at = unpack("<s4s4I4", packed)
  for place = 1, count do
    local is_null, value
    is_null, value, at = unpack("<Bs4", packed, at)
    if is_null == 0 then parameters[place] = value end
  end
  while at <= #packed do
    local key, value
    key, value, at = unpack("<s4s4", packed, at)
    context[key] = value
  end
  return execution
end

-- Most scripts look at few of their executions.
local unfilled = {
  __index = function(execution, name) return fill(execution)[name] end,
  __newindex = function(execution, name, value) fill(execution)[name] = value end,
  __pairs = function(execution) return next, fill(execution) end,
}

-- Runs the script's top level. Returns its globals, and the `execution` that its functions get.
local function start(given)
  local globals = base
  if is_reused then
    strings.__index = base.string
    last_gsub[1], last_gsub[2] = nil, nil
    globals = setmetatable({}, own_globals)
  end
  script(globals)
  packed = given
  return globals, is_lazy and setmetatable({}, unfilled) or fill({})
end

local function finish(globals, execution, tag, rows, duration, code, message, ...)
  local hook = rawget(globals, "finish")
  if type(hook) ~= "function" then return end
  local result = { tag = tag, rows = rows, duration_ms = duration, columns = { ... } }
  if code then result.error = { code = code, message = message } end
  return hook(result, execution)
end

local function start_and_finish(given, ...)
  local globals, execution = start(given)
  return finish(globals, execution, ...)
end

return start, finish, start_and_finish
