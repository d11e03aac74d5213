-- Applies a client's write unless it, or a later one of that client, has been applied. It follows apply.lua.
-- Further KEYS: the user's key.
-- Further ARGV: what to record in place of a reply that holds a value, then the command in lower case and its
-- arguments.
-- Returns the reply in RESP2, which the record keeps for a repeat.
local reply = apply(KEYS[2], 5, #ARGV) .. '\r\n'
-- Other errors are results, and are recorded: a late repeat must not succeed. These are refusals.
local code = string.match(reply, '^%-(%u+) ')
if code == 'OOM' or code == 'READONLY' or code == 'MISCONF' or code == 'NOREPLICAS' then
  return redis.error_reply(string.sub(reply, 2, -3))
end
local holds_value = string.sub(reply, 1, 1) == '$' and reply ~= '$-1\r\n'
-- The write has been applied by now, so nothing may report it as refused.
remember(holds_value and ARGV[4] or reply)
return reply
