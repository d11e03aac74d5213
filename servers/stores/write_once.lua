-- Applies a client's write unless it, or a later one of that client, has been applied.
-- The record shares the data's fate: no restart can keep one and lose the other.
-- KEYS: the user's key, and the client's record.
-- ARGV: sequence, seconds to remember, the longest value, what to record in place of a reply that holds a
-- value, then the command in lower case and its arguments.
-- Returns the reply in RESP2, which the record keeps for a repeat.
local key, name = KEYS[1], ARGV[5]
local record = redis.call('GET', KEYS[2])
if record then
  local space = string.find(record, ' ', 1, true)
  local last = tonumber(string.sub(record, 1, space - 1))
  if last >= tonumber(ARGV[1]) then
    -- Nobody waits for the reply to an earlier write.
    return last == tonumber(ARGV[1]) and string.sub(record, space + 1) or '+OK\r\n'
  end
end

local function run()
  if name == 'append' and ARGV[6] then
    local length = redis.pcall('STRLEN', key)
    if type(length) == 'number' and length + #ARGV[6] > tonumber(ARGV[3]) then
      return '-ERR string exceeds maximum allowed size (' .. ARGV[3] .. ' bytes)'
    end
  end
  local reply = redis.pcall(name, key, unpack(ARGV, 6))
  if not reply then
    return '$-1'
  elseif type(reply) == 'string' then
    return '$' .. #reply .. '\r\n' .. reply
  elseif type(reply) == 'number' then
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
if redis.acl_check_cmd and not redis.acl_check_cmd('SET', KEYS[2], '') then
  return redis.error_reply("NOPERM this user may not run 'set' on the record of a client's writes")
end
local reply = run() .. '\r\n'
-- Other errors are results, and are recorded: a late repeat must not succeed. These are refusals.
local code = string.match(reply, '^%-(%u+) ')
if code == 'OOM' or code == 'READONLY' or code == 'MISCONF' or code == 'NOREPLICAS' then
  return redis.error_reply(string.sub(reply, 2, -3))
end
local holds_value = string.sub(reply, 1, 1) == '$' and reply ~= '$-1\r\n'
-- The write has been applied by now, so nothing may report it as refused.
redis.pcall('SET', KEYS[2], ARGV[1] .. ' ' .. (holds_value and ARGV[4] or reply), 'EX', ARGV[2])
return reply
