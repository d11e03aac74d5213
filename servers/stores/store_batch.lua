-- Stores a batch of a migration if it is the next one from its source, and returns 1 if the store has it now.
-- KEYS: the record of the source's progress, then the batch's keys.
-- ARGV: its number, the number that it follows, the new record, the prefix of clients' records, and then for
-- each key: 0 if it is gone, 1 for a string and 2 for a dump; value, deadline.
local function number(record)
  return tonumber(string.match(record or '', '^%d+') or '0')
end
local last = number(redis.call('GET', KEYS[1]))
if last >= tonumber(ARGV[1]) or last < tonumber(ARGV[2]) then
  return last == tonumber(ARGV[1]) and 1 or 0
end
-- A Redis that is out of memory checks only a script's first write, so this one decides for the whole batch.
redis.call('SET', KEYS[1], '', 'NX', 'PX', 1)
for i = 2, #KEYS do
  local key, form, value, deadline = KEYS[i], ARGV[3 * i - 1], ARGV[3 * i], ARGV[3 * i + 1]
  local is_record = string.sub(key, 1, #ARGV[4]) == ARGV[4]
  if not is_record or number(value) > number(redis.call('GET', key)) then
    if form == '0' then
      redis.call('DEL', key)
    elseif form == '2' then
      redis.call('RESTORE', key, deadline, value, 'REPLACE', 'ABSTTL')
    elseif deadline == '0' then
      redis.call('SET', key, value)
    else
      redis.call('SET', key, value, 'PXAT', deadline)
    end
  end
end
-- Last, since a script that fails on the way is not undone.
redis.call('SET', KEYS[1], ARGV[3])
return 1
