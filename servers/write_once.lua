-- Applies a client's write unless it, or a later one of that client, has been applied.
-- The record shares the data's fate: no restart can keep one and lose the other.
-- KEYS: the user's key, the client's record, and during a handover the set of written keys.
-- ARGV: sequence, seconds to remember, the value (none to delete).
-- Returns 0 for a delete that found no key, else 1.
local last, result = string.match(redis.call('GET', KEYS[2]) or '', '^(%d+) (%d)$')
if last and tonumber(last) >= tonumber(ARGV[1]) then
  return tonumber(result)
end
if ARGV[3] then
  redis.call('SET', KEYS[1], ARGV[3])
  result = 1
else
  result = redis.call('DEL', KEYS[1])
end
redis.call('SET', KEYS[2], ARGV[1] .. ' ' .. result, 'EX', ARGV[2])
if KEYS[3] then
  redis.call('SADD', KEYS[3], KEYS[1], KEYS[2])
end
return result
