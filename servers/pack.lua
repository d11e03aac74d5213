-- Reads the keys that a handover has to send: those given, and some that were written since it began.
-- KEYS: the set of written keys, the set of those on their way, the parcel counter, then the given keys.
-- ARGV: how many written keys to take, and the size from which keys are left for a later parcel.
-- Returns the parcel's number, then key, value and deadline for each.
local changed, sending, counter = KEYS[1], KEYS[2], KEYS[3]
if redis.call('EXISTS', sending) == 0 then
  for _, key in ipairs(redis.call('SPOP', changed, ARGV[1])) do
    redis.call('SADD', sending, key)
  end
end
local keys = redis.call('SMEMBERS', sending)
for i = 4, #KEYS do
  keys[#keys + 1] = KEYS[i]
end
if #keys == 0 then
  return {0}
end
-- The clock is its floor, so that the heirs still listen to a Redis that has lost the counter.
local time = redis.call('TIME')
local number = math.max(tonumber(redis.call('GET', counter) or '0') + 1, time[1] * 1000000)
redis.call('SET', counter, string.format('%.0f', number))
local now = time[1] * 1000 + math.floor(time[2] / 1000)
local parcel, size = {number}, 0
for _, key in ipairs(keys) do
  if size < tonumber(ARGV[2]) then
    local value = redis.call('TYPE', key).ok == 'string' and redis.call('GET', key)
    local lifetime = redis.call('PTTL', key)
    parcel[#parcel + 1] = {key, value, lifetime < 0 and 0 or math.min(now + lifetime, 2 ^ 62)}
    size = size + (value and #value or 0)
  else
    redis.call('SADD', changed, key)
  end
end
return parcel
