-- Reads keys for a migration. It writes nothing, so it also runs on a Redis that is out of memory.
-- KEYS: the keys. ARGV: the size from which further keys are left out.
-- Returns key, value and deadline for each.
local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)
local items, size = {}, 0
for _, key in ipairs(KEYS) do
  if size >= tonumber(ARGV[1]) then
    break
  end
  -- Before the value, so that a key which expires between the two is absent, and not immortal.
  local lifetime = redis.call('PTTL', key)
  local value = redis.call('TYPE', key).ok == 'string' and redis.call('GET', key)
  items[#items + 1] = {key, value, lifetime < 0 and 0 or math.min(now + lifetime, 2 ^ 62)}
  size = size + (value and #value or 0)
end
return items
