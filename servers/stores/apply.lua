-- The start of write_once.lua and write_batch.lua.
-- KEYS[1] is the client's record. ARGV starts with the write's sequence, the seconds to remember it, and the
-- longest value. The record shares the data's fate: no restart can keep one and lose the other.
local record = redis.call('GET', KEYS[1])
if record then
  local space = string.find(record, ' ', 1, true)
  local last = tonumber(string.sub(record, 1, space - 1))
  if last >= tonumber(ARGV[1]) then
    -- Nobody waits for the reply to an earlier write.
    return last == tonumber(ARGV[1]) and string.sub(record, space + 1) or '+OK\r\n'
  end
end

local function remember(reply)
  return redis.pcall('SET', KEYS[1], ARGV[1] .. ' ' .. reply, 'EX', ARGV[2])
end

-- Runs the command in ARGV[first] to ARGV[last], and returns its reply in RESP2 without the last line end.
local function apply(key, first, last)
  local name = ARGV[first]
  if name == 'append' and last > first then
    local length = redis.pcall('STRLEN', key)
    if type(length) == 'number' and length + #ARGV[first + 1] > tonumber(ARGV[3]) then
      return '-ERR string exceeds maximum allowed size (' .. ARGV[3] .. ' bytes)'
    end
  end
  local reply = redis.pcall(name, key, unpack(ARGV, first + 1, last))
  local kind = type(reply)
  if not reply then
    return '$-1'
  elseif kind == 'string' then
    return '$' .. #reply .. '\r\n' .. reply
  elseif kind == 'number' then
    -- A number in Lua has only 53 bits.
    return ':' .. (math.abs(reply) < 2 ^ 53 and string.format('%.0f', reply) or redis.call('GET', key))
  elseif reply.ok then
    return '+' .. reply.ok
  elseif string.find(reply.err, 'Wrong number of args', 1, true) then
    return "-ERR wrong number of arguments for '" .. name .. "' command"
  end
  return '-' .. reply.err
end

-- A write that could not be recorded could be applied twice.
if redis.acl_check_cmd and not redis.acl_check_cmd('SET', KEYS[1], '') then
  return redis.error_reply("NOPERM this user may not run 'set' on the record of a client's writes")
end
