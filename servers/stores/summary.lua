-- Returns what a watched key is compared by: its type, and the digest of a string of up to 1 MiB.
local function summary(key)
  local kind = redis.call('TYPE', key).ok
  if kind == 'string' and redis.call('STRLEN', key) <= 2 ^ 20 then
    return redis.sha1hex(redis.call('GET', key))
  end
  return kind
end

