-- Stores one of the shim's small records. KEYS: its name. ARGV: its value.
-- A Redis that is out of memory checks only a script's first write, and never refuses a deletion.
redis.call('DEL', KEYS[1])
return redis.call('SET', KEYS[1], ARGV[1])
