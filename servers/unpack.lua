-- Stores a parcel of a handover, unless a newer one from the same source has come first.
-- KEYS: the number of the source's last parcel, then the parcel's keys.
-- ARGV: its number, the prefix of clients' records, then for each key: 1 if it exists, value, deadline.
if tonumber(redis.call('GET', KEYS[1]) or '0') >= tonumber(ARGV[1]) then
  return 0
end
-- First, as a Redis that is out of memory refuses only a script's first write.
redis.call('SET', KEYS[1], ARGV[1])
local function sequence(record)
  return tonumber(string.match(record or '', '^%d+') or '0')
end
for i = 2, #KEYS do
  local key, exists, value, deadline = KEYS[i], ARGV[3 * i - 3] == '1', ARGV[3 * i - 2], ARGV[3 * i - 1]
  local is_record = string.sub(key, 1, #ARGV[2]) == ARGV[2]
  if not is_record or sequence(value) > sequence(redis.call('GET', key)) then
    if not exists then
      redis.call('DEL', key)
    elseif deadline == '0' then
      redis.call('SET', key, value)
    else
      redis.call('SET', key, value)
      redis.call('PEXPIREAT', key, deadline)
    end
  end
end
return 1
