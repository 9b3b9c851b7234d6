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

-- Nor does it count inside a library function. Time limits a loop of those, and one that can take long by itself is
-- paid for first.
local find, match, gmatch, gsub, rep, move = string.find, string.match, string.gmatch, string.gsub, string.rep, table.move
local tointeger, ALL = math.tointeger, math.maxinteger

function string.find(text, pattern, from, is_plain)
  if not is_plain then
    spend_on_pattern(text, pattern, tointeger(from or 1), 1)
  elseif type(text) == "string" and type(pattern) == "string" and #pattern > 256 then
    spend(#text / 64 * #pattern / 256)
  end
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

local insert, remove, concat, sort = table.insert, table.remove, table.concat, table.sort
local log, rawget, select, type = math.log, rawget, select, type

-- A table's length can be any number, with `__len` or with holes.
local function spend_on_shift(list, place)
  if type(list) == "table" and #list > 4096 then spend((#list + 0.0 - (tointeger(place or false) or #list)) / 64) end
end

function table.insert(list, place, ...)
  if select("#", ...) > 0 then spend_on_shift(list, place) end
  return insert(list, place, ...)
end

function table.remove(list, place)
  if place then spend_on_shift(list, place) end
  return remove(list, place)
end

function table.concat(list, separator, first, last)
  if type(list) == "table" and (last or #list > 4096) then
    spend(((tointeger(last or false) or #list) + 0.0 - (tointeger(first or false) or 1)) / 16)
  end
  return concat(list, separator, first, last)
end

function table.sort(list, is_before)
  if type(list) == "table" and #list > 16 then
    local bytes = 0
    spend(#list * log(#list, 2) / 4)
    for index = 1, #list do
      local item = rawget(list, index)
      if type(item) == "string" then bytes = bytes + #item end
    end
    spend(bytes * log(#list, 2) / 1024)
  end
  return sort(list, is_before)
end

load, loadfile, dofile, require, collectgarbage, xpcall, warn = nil
string.dump, math.random, math.randomseed = nil
