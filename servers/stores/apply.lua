-- What write_once.lua and write_batch.lua start with. It follows repeats.lua.
-- ARGV[3] is the length of the longest value.
local earlier = earlier_reply()
if earlier then
  return earlier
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
