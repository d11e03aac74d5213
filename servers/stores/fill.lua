-- A key's value and its remaining milliseconds, at one moment. For another type it gives the error of GET.
local value = redis.pcall('GET', KEYS[1])
return type(value) == 'table' and value or {value, redis.call('PTTL', KEYS[1])}
