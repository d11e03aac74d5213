"""Tells which keys a Redis command reads and writes. A test holds this table against Redis's own."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from distcache.core.protocol import commands
from distcache.core.protocol.wire import Op


class _Keys(NamedTuple):
    """A run of keys among the arguments, which are counted from 0 after the command's name."""

    op: Op
    first: int = 0
    end: int | None = 1
    step: int = 1
    counted: bool = False
    """The argument before the first key says how many there are."""


_READ, _WRITE = _Keys(Op.GET), _Keys(Op.SET)
_ROWS = {
    (_READ,): b" ".join(commands.READS)
    + b" getrange substr getbit bitcount bitpos bitfield_ro dump sort_ro hget hmget hgetall hkeys hvals hlen"
    b" hexists hstrlen hrandfield hscan llen lindex lrange lpos scard sismember smismember smembers"
    b" srandmember sscan zcard zcount zlexcount zscore zmscore zrank zrevrank zrange zrevrange zrangebyscore"
    b" zrevrangebyscore zrangebylex zrevrangebylex zrandmember zscan geodist geohash geopos geosearch"
    b" georadius georadius_ro georadiusbymember georadiusbymember_ro xlen xrange xrevrange xpending sort",
    (_WRITE,): b" ".join(commands.WRITES - {b"del", b"unlink", b"getdel"})
    + b" setrange setbit bitfield restore move hset hsetnx hmset hdel hincrby hincrbyfloat lpush rpush lpushx"
    b" rpushx lpop rpop lset lrem ltrim linsert sadd srem spop zadd zincrby zrem zremrangebyrank"
    b" zremrangebyscore zremrangebylex zpopmin zpopmax pfadd geoadd xadd xdel xtrim xack xclaim xautoclaim"
    b" xsetid",
    (_Keys(Op.DELETE),): b"getdel",
    (_Keys(Op.DELETE, end=None),): b"del unlink",
    (_Keys(Op.GET, end=None),): b"mget exists touch sdiff sinter sunion pfcount",
    (_Keys(Op.GET, end=2),): b"lcs",
    (_Keys(Op.SET, end=None, step=2),): b"mset msetnx",
    (_Keys(Op.SET, end=2),): b"smove lmove blmove rpoplpush brpoplpush",
    (_Keys(Op.SET, end=-1),): b"blpop brpop bzpopmin bzpopmax",
    (_Keys(Op.DELETE), _Keys(Op.SET, 1, 2)): b"rename renamenx",
    (_READ, _Keys(Op.SET, 1, 2)): b"copy",
    (_WRITE, _Keys(Op.GET, 1, 2)): b"zrangestore geosearchstore",
    (_WRITE, _Keys(Op.GET, 1, None)): b"sdiffstore sinterstore sunionstore pfmerge",
    (_Keys(Op.SET, 1, 2), _Keys(Op.GET, 2, None)): b"bitop",
    (_Keys(Op.GET, 1, counted=True),): b"zdiff zinter zunion zintercard sintercard",
    (_WRITE, _Keys(Op.GET, 2, counted=True)): b"zdiffstore zinterstore zunionstore",
    (_Keys(Op.SET, 1, counted=True),): b"lmpop zmpop",
    (_Keys(Op.SET, 2, counted=True),): b"blmpop bzmpop",
}
COMMANDS = {name: runs for runs, names in _ROWS.items() for name in names.split()}


def keys_of(name: bytes, arguments: Sequence[bytes]) -> list[tuple[int, Op]]:
    """Return the position of each key among the arguments, and what the command does to it."""
    found: list[tuple[int, Op]] = []
    for op, first, end, step, counted in COMMANDS.get(name, ()):
        if counted:
            count = b"".join(arguments[first - 1 : first])[:9]
            end = first + (int(count) if count.isdigit() else 0)
        found += ((position, op) for position in range(len(arguments))[first:end:step])
    return found
