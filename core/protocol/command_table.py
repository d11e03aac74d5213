"""The one table of Redis commands: each one's arity, its keys, and how DistCache serves it.

The shim, the proxy, the client and the trace readers all derive what they know from `TABLE`. It has the
shape of Redis 7.0's `COMMAND` metadata, and a test holds it against a real Redis. Positions and arities count
a command's words, of which the name is word 0.

To serve another single-key command, move it to a `Handling.STORE` row, and implement it for the stores that
are not Redis in servers/stores/semantics.py.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, NamedTuple

from distcache.core.protocol.wire import Op


class Handling(Enum):
    """How DistCache serves a command."""

    # A request carries it, with one key, to that key's store.
    STORE = auto()
    # No request carries it: a client turns it into a GET or a SET for each key.
    SPLIT = auto()
    # The proxy answers it itself, if only with a refusal of its own.
    PROXY = auto()
    # It is not served. It is listed so that a trace's keys can be found.
    NONE = auto()


class Reply(Enum):
    """The kinds of reply that need more than passing on."""

    OTHER = auto()
    # A simple string, which hiredis does not tell from a bulk string.
    STATUS = auto()
    # The number of its keys that exist, so the replies for single keys add up.
    KEY_COUNT = auto()


class KeySpec(NamedTuple):
    """A run of keys among a command's words, and whether the command reads, writes or deletes them."""

    op: Op
    first: int = 1
    # A negative position counts from the end: -1 is the last word.
    last: int = 1
    step: int = 1
    # The word before the first key says how many there are, and `last` does not apply.
    is_counted: bool = False

    def positions(self, words: Sequence[bytes]) -> range:
        """Return where the keys are. The words may be too few, or otherwise malformed."""
        last = self.last if self.last >= 0 else len(words) + self.last
        if self.is_counted:
            count = b"".join(words[self.first - 1 : self.first])[:9]
            last = self.first - 1 + (int(count) if count.isdigit() else 0)
        return range(self.first, min(last + 1, len(words)), self.step)


@dataclass(frozen=True)
class CommandSpec:
    """What is known of one command."""

    # The number of words. A negative arity means at least that many.
    arity: int
    keys: tuple[KeySpec, ...]
    writes: bool
    service: Handling
    reply: Reply = Reply.OTHER
    # A limit that the arity cannot express.
    max_words: int | None = None
    # A client may send it before it has authenticated.
    no_auth: bool = False
    # Redis 6.2 lacks it. This is noted only for the commands that a store is sent.
    needs_redis_7: bool = False
    # How many words after its key the new value stands, if the command replaces the whole value.
    value_offset: int | None = None
    # If word 2 is a time, the option of SET that has the same unit: ex, px, exat or pxat.
    time_unit: bytes = b""
    # The word from which on such an option may stand.
    time_options_from: int | None = None

    def accepts(self, words: int) -> bool:
        """Return whether the command may have this many words."""
        if self.arity > 0:
            return words == self.arity
        return -self.arity <= words <= (self.max_words or words)


def arity_error(name: bytes) -> str:
    """Return Redis's message for a command with too few or too many words."""
    return f"wrong number of arguments for '{name.decode()}' command"


def _row(service: Handling, keys: Sequence[KeySpec], commands: str, **facts: Any) -> dict[bytes, CommandSpec]:
    """Return the specs of commands that differ only in their arity. Each is given as NAME:ARITY."""
    writes = any(run.op is not Op.GET for run in keys)
    return {
        name.encode(): CommandSpec(int(arity), tuple(keys), writes, service, **facts)
        for name, arity in (command.split(":") for command in commands.split())
    }


_READ, _WRITE, _DELETE = KeySpec(Op.GET), KeySpec(Op.SET), KeySpec(Op.DELETE)
_READ_ALL, _WRITE_PAIRS = KeySpec(Op.GET, last=-1), KeySpec(Op.SET, last=-1, step=2)

# By name, in lower case.
TABLE: dict[bytes, CommandSpec] = {
    **_row(Handling.STORE, [_READ], "get:2 strlen:2 ttl:2 pttl:2"),
    **_row(Handling.STORE, [_READ], "expiretime:2 pexpiretime:2", needs_redis_7=True),
    **_row(Handling.STORE, [_READ], "type:2", reply=Reply.STATUS),
    **_row(Handling.STORE, [_READ_ALL], "exists:-2", reply=Reply.KEY_COUNT),
    **_row(Handling.STORE, [_WRITE], "set:-3", value_offset=1, time_options_from=3),
    **_row(Handling.STORE, [_WRITE], "setex:4", value_offset=2, time_unit=b"ex"),
    **_row(Handling.STORE, [_WRITE], "psetex:4", value_offset=2, time_unit=b"px"),
    **_row(Handling.STORE, [_WRITE], "setnx:3 getset:3", value_offset=1),
    **_row(Handling.STORE, [_WRITE], "getex:-2", time_options_from=2),
    **_row(Handling.STORE, [_WRITE], "append:3"),
    **_row(Handling.STORE, [_WRITE], "incr:2 decr:2 incrby:3 decrby:3 incrbyfloat:3"),
    **_row(Handling.STORE, [_WRITE], "expire:-3", time_unit=b"ex"),
    **_row(Handling.STORE, [_WRITE], "pexpire:-3", time_unit=b"px"),
    **_row(Handling.STORE, [_WRITE], "expireat:-3", time_unit=b"exat"),
    **_row(Handling.STORE, [_WRITE], "pexpireat:-3", time_unit=b"pxat"),
    **_row(Handling.STORE, [_WRITE], "persist:2"),
    **_row(Handling.STORE, [_DELETE], "getdel:2"),
    **_row(Handling.STORE, [KeySpec(Op.DELETE, last=-1)], "del:-2 unlink:-2", reply=Reply.KEY_COUNT),
    **_row(Handling.SPLIT, [_READ_ALL], "mget:-2"),
    **_row(Handling.SPLIT, [_WRITE_PAIRS], "mset:-3", value_offset=1),
    **_row(Handling.PROXY, [], "echo:2 select:2 client:-2 config:-2 command:-1 info:-1"),
    **_row(Handling.PROXY, [], "ping:-1", max_words=2),
    **_row(Handling.PROXY, [], "auth:-2", max_words=3, no_auth=True),
    **_row(Handling.PROXY, [], "hello:-1", max_words=17, no_auth=True),
    **_row(Handling.PROXY, [], "quit:-1 reset:1", no_auth=True),
    **_row(Handling.PROXY, [], "multi:1 exec:1 discard:1 unwatch:1"),
    **_row(Handling.PROXY, [_READ_ALL], "watch:-2"),
    **_row(
        Handling.NONE,
        [_READ],
        """getrange:4 substr:4 getbit:3 bitcount:-2 bitpos:-3 bitfield_ro:-2 dump:2 sort_ro:-2
        hget:3 hmget:-3 hgetall:2 hkeys:2 hvals:2 hlen:2 hexists:3 hstrlen:3 hrandfield:-2 hscan:-3
        llen:2 lindex:3 lrange:4 lpos:-3
        scard:2 sismember:3 smismember:-3 smembers:2 srandmember:-2 sscan:-3
        zcard:2 zcount:4 zlexcount:4 zscore:3 zmscore:-3 zrank:3 zrevrank:3 zrange:-4 zrevrange:-4
        zrangebyscore:-4 zrevrangebyscore:-4 zrangebylex:-4 zrevrangebylex:-4 zrandmember:-2 zscan:-3
        geodist:-4 geohash:-2 geopos:-2 geosearch:-7 georadius_ro:-6 georadiusbymember_ro:-5
        xlen:2 xrange:-4 xrevrange:-4 xpending:-3""",
    ),
    # These write only with a STORE option, whose key is left out here.
    **_row(Handling.NONE, [_READ], "sort:-2 georadius:-6 georadiusbymember:-5"),
    **_row(
        Handling.NONE,
        [_WRITE],
        """setrange:4 setbit:4 bitfield:-2 restore:-4 move:3
        hset:-4 hsetnx:4 hmset:-4 hdel:-3 hincrby:4 hincrbyfloat:4
        lpush:-3 rpush:-3 lpushx:-3 rpushx:-3 lpop:-2 rpop:-2 lset:4 lrem:4 ltrim:4 linsert:5
        sadd:-3 srem:-3 spop:-2 pfadd:-2 geoadd:-5
        zadd:-4 zincrby:4 zrem:-3 zremrangebyrank:4 zremrangebyscore:4 zremrangebylex:4 zpopmin:-2 zpopmax:-2
        xadd:-5 xdel:-3 xtrim:-4 xack:-4 xclaim:-6 xautoclaim:-6 xsetid:-3""",
    ),
    **_row(Handling.NONE, [_READ_ALL], "touch:-2 sdiff:-2 sinter:-2 sunion:-2 pfcount:-2"),
    **_row(Handling.NONE, [KeySpec(Op.GET, last=2)], "lcs:-3"),
    **_row(Handling.NONE, [_WRITE_PAIRS], "msetnx:-3", value_offset=1),
    **_row(Handling.NONE, [KeySpec(Op.SET, last=2)], "smove:4 lmove:5 blmove:6 rpoplpush:3 brpoplpush:4"),
    **_row(Handling.NONE, [KeySpec(Op.SET, last=-2)], "blpop:-3 brpop:-3 bzpopmin:-3 bzpopmax:-3"),
    **_row(Handling.NONE, [_DELETE, KeySpec(Op.SET, 2, 2)], "rename:3 renamenx:3"),
    **_row(Handling.NONE, [_READ, KeySpec(Op.SET, 2, 2)], "copy:-3"),
    **_row(Handling.NONE, [_WRITE, KeySpec(Op.GET, 2, 2)], "zrangestore:-5 geosearchstore:-8"),
    **_row(
        Handling.NONE,
        [_WRITE, KeySpec(Op.GET, 2, -1)],
        "sdiffstore:-3 sinterstore:-3 sunionstore:-3 pfmerge:-2",
    ),
    **_row(Handling.NONE, [KeySpec(Op.SET, 2, 2), KeySpec(Op.GET, 3, -1)], "bitop:-4"),
    **_row(
        Handling.NONE,
        [KeySpec(Op.GET, 2, is_counted=True)],
        "zdiff:-3 zinter:-3 zunion:-3 zintercard:-3 sintercard:-3",
    ),
    **_row(
        Handling.NONE,
        [_WRITE, KeySpec(Op.GET, 3, is_counted=True)],
        "zdiffstore:-4 zinterstore:-4 zunionstore:-4",
    ),
    **_row(Handling.NONE, [KeySpec(Op.SET, 2, is_counted=True)], "lmpop:-4 zmpop:-4"),
    **_row(Handling.NONE, [KeySpec(Op.SET, 3, is_counted=True)], "blmpop:-5 bzmpop:-5"),
}


def served_by(service: Handling) -> dict[bytes, CommandSpec]:
    return {name: spec for name, spec in TABLE.items() if spec.service is service}
