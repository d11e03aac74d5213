-- The start of each script that takes a client's write.
-- KEYS[1] is the client's record. ARGV starts with the write's sequence and a `Repeat` of base.py. The record
-- shares the data's fate: no restart can keep one and lose the other. Eviction can.
local function may_have_evicted()
  local memory, stats = redis.pcall('INFO', 'memory'), redis.pcall('INFO', 'stats')
  if type(memory) ~= 'string' or not string.find(stats, '\nevicted_keys:0\r', 1, true) then
    return true
  end
  return not string.find(memory, '\nmaxmemory:0\r', 1, true) and not string.find(memory, ':noeviction\r', 1, true)
end

-- Returns the reply for a write that must not be applied, since it or a later one may have been.
local function earlier_reply()
  local record = redis.call('GET', KEYS[1])
  if record then
    local space = string.find(record, ' ', 1, true)
    local last = tonumber(string.sub(record, 1, space - 1))
    if last >= tonumber(ARGV[1]) then
      -- Nobody waits for the reply to an earlier write.
      return last == tonumber(ARGV[1]) and string.sub(record, space + 1) or '+OK\r\n'
    end
  end
  if ARGV[2] == '2' or (ARGV[2] == '1' and may_have_evicted()) then
    return $UNCONFIRMED
  end
end

local function remember(reply)
  return redis.pcall('SET', KEYS[1], ARGV[1] .. ' ' .. reply, 'EX', $RECORD_SECONDS)
end

