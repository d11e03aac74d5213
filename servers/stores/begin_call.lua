-- Decides whether the transaction behind it runs. It follows repeats.lua and summary.lua.
-- The connection watches KEYS[2], so a write to that key makes Redis discard the transaction.
-- Further KEYS: the keys that the client watches. Further ARGV: the summary that each must have.
-- Returns 'new', 'repeat' or 'changed'. A new call is recorded here, as one that may have been applied.
local verdict = earlier_reply() and 'repeat' or 'new'
if verdict == 'new' then
  for place = 3, #KEYS do
    verdict = summary(KEYS[place]) == ARGV[place] and verdict or 'changed'
  end
end
-- A Redis that is out of memory checks only a script's first write, and never refuses a deletion.
redis.call('DEL', KEYS[2])
local refusal = verdict ~= 'repeat' and remember($UNCONFIRMED)
if verdict ~= 'new' or refusal.err then
  redis.call('SET', KEYS[2], '')
  redis.call('DEL', KEYS[2])
end
return refusal and refusal.err and refusal or verdict
