-- Reads keys for a migration. It writes nothing, so it also runs on a Redis that is out of memory.
-- KEYS: the keys. ARGV: the size from which further keys are left out.
-- Returns key, value and deadline for each, and 1 if the value is the dump of another type than a string.
local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)
local items, size = {}, 0
for _, key in ipairs(KEYS) do
  if size >= tonumber(ARGV[1]) then
    break
  end
  -- Before the value, so that a key which expires between the two is absent, and not immortal.
  local lifetime = redis.call('PTTL', key)
  local is_string = redis.call('TYPE', key).ok == 'string'
  local value = lifetime ~= -2 and redis.call(is_string and 'GET' or 'DUMP', key)
  local deadline = lifetime < 0 and 0 or math.min(now + lifetime, 2 ^ 62)
  items[#items + 1] = {key, value, deadline, value and not is_string and 1 or 0}
  size = size + (value and #value or 0)
end
return items
