-- A key's value and its remaining milliseconds, at one moment.
return {redis.call('GET', KEYS[1]), redis.call('PTTL', KEYS[1])}
