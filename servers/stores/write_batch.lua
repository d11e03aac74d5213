-- Applies a client's batch of writes unless it, or a later write of that client, has been applied. It follows
-- apply.lua.
-- Further KEYS: the key of each write that is not skipped.
-- Further ARGV: what to record until the replies are known; a byte for each write, which is the number of its
-- words; then those words, the commands in lower case and their arguments. The byte is 0 for a write that is
-- skipped, and 255 for a SET without options, whose only word is its value.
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
local counts, keys, words = {string.byte(ARGV[5], 1, -1)}, KEYS, ARGV
local lines, place, key, word = {'*' .. #counts}, 1, 2, 6
while place <= #counts do
  local count = counts[place]
  if refusal or count == 0 then
    place = place + 1
    lines[place] = '*-1'
  elseif count ~= 255 then
    place = place + 1
    lines[place] = apply(keys[key], word, word + count - 1)
    key, word = key + 1, word + count
  else
    -- A call from Lua costs more than a SET does, so consecutive ones share an MSET.
    local items, length = {}, 0
    while counts[place + length / 2] == 255 do
      items[length + 1], items[length + 2] = keys[key], words[word]
      length, key, word = length + 2, key + 1, word + 1
    end
    -- An ACL may allow SET and deny MSET.
    local is_denied = redis.pcall('MSET', unpack(items)).err
    for item = 1, length, 2 do
      local failure = is_denied and redis.pcall('SET', items[item], items[item + 1]).err
      place = place + 1
      lines[place] = failure and '-' .. failure or '+OK'
    end
  end
end
local reply = table.concat(lines, '\r\n') .. '\r\n'
remember(reply)
return reply
