-- Applies a client's batch of writes unless it, or a later write of that client, has been applied. It follows
-- apply.lua.
-- Further KEYS: the key of each write that is not skipped.
-- Further ARGV: what to record until the replies are known; a byte for each write, which is the number of its
-- words or zero if it is skipped; then those words, the commands in lower case and their arguments.
-- Returns the replies as an array in RESP2, which the record keeps for a repeat.

-- Redis decides by a script's first write whether it refuses, so this one stands for the whole batch.
local refusal = remember(ARGV[4]).err
if refusal then
  if string.sub(refusal, 1, 4) ~= 'OOM ' then
    return redis.error_reply(refusal)
  end
  -- A full Redis takes some commands and not others. So every write is skipped, and comes again by itself.
  -- A deletion is never refused, and lets the record through.
  redis.call('DEL', KEYS[1])
end
local lines, key, first = {'*' .. #ARGV[5]}, 2, 6
for place, words in ipairs({string.byte(ARGV[5], 1, -1)}) do
  if refusal or words == 0 then
    lines[place + 1] = '*-1'
  else
    lines[place + 1] = apply(KEYS[key], first, first + words - 1)
    key, first = key + 1, first + words
  end
end
local reply = table.concat(lines, '\r\n') .. '\r\n'
remember(reply)
return reply
