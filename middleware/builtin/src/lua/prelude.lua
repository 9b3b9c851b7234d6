-- Runs before each script. It gets what only the sandbox may use.
local is_stopped, last_gsub, spend, spend_on_pattern = ...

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

-- Nor does it count inside a library function, so those that can take long are paid for first.
local find, match, gmatch, gsub, rep, move = string.find, string.match, string.gmatch, string.gsub, string.rep, table.move
local tointeger, ALL = math.tointeger, math.maxinteger

function string.find(text, pattern, from, is_plain)
  if not is_plain then spend_on_pattern(text, pattern, tointeger(from or 1), 1) end
  return find(text, pattern, from, is_plain)
end

function string.match(text, pattern, from)
  spend_on_pattern(text, pattern, tointeger(from or 1), 1)
  return match(text, pattern, from)
end

function string.gmatch(text, pattern, from)
  spend_on_pattern(text, pattern, tointeger(from or 1), ALL)
  return gmatch(text, pattern, from)
end

-- Its second result is no argument of the call around it. See arguments.rs.
function string.gsub(text, pattern, replacement, most)
  spend_on_pattern(text, pattern, 1, tointeger(most or ALL))
  local result, count = gsub(text, pattern, replacement, most)
  last_gsub[1], last_gsub[2] = result, count
  return result, count
end

-- The limit on memory ends any other repetition.
function string.rep(text, count, separator)
  if text == "" and (separator or "") == "" and tointeger(count or false) then return "" end
  return rep(text, count, separator)
end

function table.move(from, first, last, ...)
  spend(((tointeger(last or false) or 0) + 0.0 - (tointeger(first or false) or 0)) / 4)
  return move(from, first, last, ...)
end

load, loadfile, dofile, require, collectgarbage, xpcall, warn = nil
string.dump, math.random, math.randomseed = nil
