-- Runs before each script. It gets what only the sandbox may use.
local is_stopped, last_gsub = ...

-- A limit or a refusal cannot be caught.
local function unless_stopped(ok, ...)
  if not ok and is_stopped() then error((...), 0) end
  return ok, ...
end
local plain_pcall, plain_setmetatable = pcall, setmetatable
function pcall(...) return unless_stopped(plain_pcall(...)) end

-- Lua counts no instructions inside a finalizer.
function setmetatable(object, metatable)
  if type(metatable) == "table" and rawget(metatable, "__gc") ~= nil then error("__gc is not available", 2) end
  return plain_setmetatable(object, metatable)
end

-- Its second result is no argument of the call around it. See arguments.rs.
local plain_gsub = string.gsub
function string.gsub(...)
  local text, count = plain_gsub(...)
  last_gsub[1], last_gsub[2] = text, count
  return text, count
end

load, loadfile, dofile, require, collectgarbage, xpcall, warn = nil
string.dump, math.random, math.randomseed = nil
