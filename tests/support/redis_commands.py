"""Seeded Redis commands of every type, and the comparison of a proxy's replies with those of a real Redis."""

import random

from distcache.core.protocol import resp_frames
from support.proxies import Raw

# A placeholder in capitals stands for a word that is drawn at random: K for a key, F for a field or member,
# N for a small number, S for a score, V for a value and I for a stream's ID.
TEMPLATES = """
get K; get K; get K; get K; mget K K K; set K V; set K N; set K V nx; append K F; incr K; strlen K; type K
mset K V K V; msetnx K V K V; del K; del K K; unlink K K K; exists K K; touch K K; getset K V; getdel K
setrange K N F; getrange K N N; setbit K N 1; getbit K N; bitcount K; bitpos K 1; bitop xor K K K
bitfield K incrby i64 0 9007199254740993; expire K 100000; persist K; pexpireat K 1; incrbyfloat K 0.1
rename K K; renamenx K K; copy K K; copy K K replace; copy K K db 2 replace; move K 2; move K 1
hset K F V; hset K F V F N; hsetnx K F V; hget K F; hmget K F F; hgetall K; hdel K F; hincrby K F N; hlen K
hincrbyfloat K F S; hkeys K; hstrlen K F; hincrby K big 9007199254740993
rpush K V; lpush K N F; lpop K; rpop K 2; lrange K 0 -1; lindex K N; lset K N V; ltrim K N N; lrem K 0 F
llen K; lmove K K left right; lpos K F
linsert K before F V; sort K alpha; sort K alpha desc limit 0 2 store K
sadd K F; sadd K N N; srem K F; smembers K; smismember K F N; scard K; smove K K F; sinter K K; sunion K K
sdiffstore K K K; sunionstore K K K
zadd K S F; zadd K S F S F; zadd K incr S F; zscore K F; zmscore K F F; zrange K 0 -1 withscores; zrem K F
zincrby K S F; zpopmin K; zpopmax K 2; zrank K F; zcount K -inf S; zunionstore K 2 K K
zinter 2 K K withscores; zdiff 2 K K; zrangestore K K 0 1; zremrangebyscore K S S
xadd K I F V; xlen K; xrange K - +; xread count 2 streams K K 0 0; xdel K I; xgroup create K g 0
xreadgroup group g streams count 1 streams K >; xack K g I; xtrim K maxlen 2
pfadd K F F; pfcount K; pfmerge K K; geoadd K 13.36 38.11 F; geopos K F; geodist K F F
georadius K 13 38 500 km store K; object refcount K; hget K; zadd K x F; ping; echo F
"""
OF_REDIS_7 = "lmpop 2 K K left; zmpop 2 K K min count 2; sintercard 2 K K; lcs K K; sort_ro K alpha"
OF_REDIS_8 = "hgetdel K fields 1 F; hexpire K 100000 fields 1 F; hpersist K fields 1 F; zrank K F withscore"
ONLY_IN_TRANSACTIONS = "blpop K K 0; bzpopmin K 0; blmove K K left left 0; xread block 0 streams K 0"
# Each takes two keys and a value.
SCRIPTS = [
    "return redis.call('set', KEYS[1], ARGV[1])",
    "local old = redis.call('get', KEYS[1]) redis.call('set', KEYS[2], old or ARGV[1]) "
    "return {old, KEYS, ARGV}",
    "return redis.pcall('incr', KEYS[1])",
    "redis.setresp(3) return {double = #ARGV[1] + 0.5}",
    "return redis.error_reply('OWN error')",
    "return {redis.call('del', KEYS[1], KEYS[2]), true, false, 3.7}",
    "return redis.pcall('xread', 'streams', KEYS[1], 0)",
    "return redis.pcall('zunionstore', KEYS[1], 2, KEYS[1], KEYS[2])",
    "return redis.pcall('sort', KEYS[1], 'get', KEYS[2] .. '*', 'get', '#', 'alpha', 'store', KEYS[2])",
    # These use a key that they have not declared, which has the tag of one that they have.
    "return redis.call('set', string.sub(KEYS[1], 1, -2) .. 'a', ARGV[1])",
    "return redis.call('del', string.sub(KEYS[1], 1, -2) .. 'b')",
]
# The order of their replies depends on the seed of each server's hash tables.
UNORDERED = {b"smembers", b"sinter", b"sunion", b"keys", b"hkeys", b"hgetall"}


def templates(*texts):
    return [
        line.encode().split() for text in texts for line in text.replace("\n", ";").split(";") if line.strip()
    ]


def templates_for(major):
    return templates(TEMPLATES, OF_REDIS_7 * (major >= 7), OF_REDIS_8 * (major == 8))


class Commands:
    """Draws commands. The keys of one command, or of one transaction with a WATCH, come from one group."""

    def __init__(self, seed, groups, forms):
        self.rng, self.groups, self.forms = random.Random(seed), groups, forms
        self._stream_id = 0

    def command(self, keys=None, forms=None):
        rng = self.rng
        keys = keys or rng.choice(self.groups)
        if rng.random() < 0.1:
            return [
                b"eval",
                rng.choice(SCRIPTS).encode(),
                b"2",
                *rng.choices(keys, k=2),
                self._word(b"V", keys),
            ]
        return [self._word(word, keys) for word in rng.choice(forms or self.forms)]

    def _word(self, word, keys):
        rng = self.rng
        self._stream_id += word == b"I"
        choices = {
            b"K": keys,
            b"F": [b"f", b"g", b"\r\n", b""],
            b"N": [b"0", b"1", b"2", b"-1", b"17"],
            b"S": [b"1", b"2.5", b"-3", b"1e30", b"0.1"],
            b"V": [b"v", b"7", b"a\r\nb", rng.randbytes(rng.choice((20, 20, 60)))],
            b"I": [b"%d-1" % self._stream_id, b"%d-1" % max(1, self._stream_id - 3)],
        }
        return rng.choice(choices.get(word, [word]))

    def batch(self):
        """Return a pipeline, which ends outside a transaction."""
        rng, keys = self.rng, self.rng.choice(self.groups)
        forms = self.forms + templates(ONLY_IN_TRANSACTIONS)
        match rng.randrange(10):
            case 0 | 1:
                queued = [self.command(forms=forms) for _ in range(rng.randint(0, 6))]
                return [[b"multi"], *queued, [rng.choice((b"exec", b"exec", b"exec", b"discard"))]]
            case 2:
                between = rng.choice([[], [], [[b"set", rng.choice(keys), b"w"]], [[b"get", keys[0]]]])
                queued = [self.command(keys, forms) for _ in range(rng.randint(0, 3))]
                return [[b"watch", *rng.sample(keys, 2)], *between, [b"multi"], *queued, [b"exec"]]
            case 3:
                return [rng.choice(([b"keys", b"*"], [b"dbsize"]))]
        return [self.command() for _ in range(rng.choice((1, 1, 12)))]


def normal(words, reply, queued):
    """Return the reply without what two real servers would not agree on either."""
    if words[0] == b"exec" and reply[:1] == b"*" and reply[1:2] != b"-":
        return [normal(*each, []) for each in zip(queued, resp_frames.items(reply)[1], strict=True)]
    if words[0] in UNORDERED and reply[:1] in b"*~%":
        header, items = resp_frames.items(reply)
        return header, sorted(items)
    return reply


def compare(proxy, redis, setup, commands, batches):
    """Send the commands of `setup` and then the same batches to both."""
    with Raw(proxy) as ours, Raw(redis) as theirs:
        for words in setup:
            assert ours(*words)[:1] == theirs(*words)[:1]
        for _ in range(batches):
            batch, queued = commands.batch(), []
            # A write of any kind must have reached the switches by the time of its reply.
            batch += [[b"get", key] for keys in commands.groups for key in keys]
            for words, got, wanted in zip(batch, ours.pipeline(batch), theirs.pipeline(batch), strict=True):
                assert normal(words, got, queued) == normal(words, wanted, queued), (words, got, wanted)
                queued += [words] * (wanted == b"+QUEUED\r\n")
