"""The one table of Redis commands: each one's arity, its keys, and how DistCache serves it.

The shim, the proxy, the client and the trace readers all derive what they know from `TABLE`. It has the
shape of Redis's `COMMAND` metadata, and a test holds it against Redis 6.2, 7 and 8 and Valkey. Where those
differ in a command's arity it has the most lenient, and the store checks the rest.

To serve another command on keys, add it to a `Handling.CALL` row. command_specs.py says what a row means.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from distcache.core.protocol.command_specs import CommandSpec, Handling, KeySpec, Reply, Search
from distcache.core.protocol.wire import Op


def _row(service: Handling, keys: Sequence[KeySpec], commands: str, **facts: Any) -> dict[bytes, CommandSpec]:
    """Return the specs of commands that differ only in their arity. Each is given as NAME:ARITY."""
    writes = service is Handling.ADMIN or any(run.op is not Op.GET for run in keys)
    return {
        name.encode(): CommandSpec(int(arity), tuple(keys), writes, service, **facts)
        for name, arity in (command.split(":") for command in commands.split())
    }


_READ, _WRITE, _DELETE = KeySpec(Op.GET), KeySpec(Op.SET), KeySpec(Op.DELETE)
_READ_ALL, _WRITE_PAIRS = KeySpec(Op.GET, last=-1), KeySpec(Op.SET, last=-1, step=2)
_PATTERNS = KeySpec(Op.GET, 2, search=Search.PATTERN_OPTION)


def _counted(op: Op, first: int) -> KeySpec:
    return KeySpec(op, first, search=Search.COUNTED)


def _stored_from(first: int) -> KeySpec:
    return KeySpec(Op.SET, first, search=Search.STORE_OPTION)


def _streams(op: Op) -> KeySpec:
    return KeySpec(op, search=Search.STREAMS)


# By name, in lower case. A subcommand's is NAME|SUBCOMMAND.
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
    **_row(Handling.PROXY, [], "echo:2 select:2 client:-2 command:-1 info:-1 time:1 script:-2 config|get:-3"),
    **_row(Handling.PROXY, [], "ping:-1", max_words=2),
    **_row(Handling.PROXY, [], "auth:-2", max_words=3, no_auth=True),
    **_row(Handling.PROXY, [], "hello:-1", max_words=17, no_auth=True),
    **_row(Handling.PROXY, [], "quit:-1 reset:1", no_auth=True),
    **_row(Handling.PROXY, [], "multi:1 exec:1 discard:1 unwatch:1"),
    **_row(Handling.PROXY, [_READ_ALL], "watch:-2"),
    **_row(Handling.PROXY, [_WRITE], "move:3"),
    **_row(Handling.PROXY, [_counted(Op.SET, 3)], "evalsha:-3"),
    **_row(Handling.PROXY, [_counted(Op.GET, 3)], "evalsha_ro:-3"),
    **_row(Handling.CALL, [_counted(Op.SET, 3)], "eval:-3", is_script=True),
    **_row(Handling.CALL, [_counted(Op.GET, 3)], "eval_ro:-3", is_script=True),
    **_row(Handling.CALL, [_counted(Op.SET, 3)], "fcall:-3"),
    **_row(Handling.CALL, [_counted(Op.GET, 3)], "fcall_ro:-3"),
    **_row(Handling.KEYSPACE, [], "scan:-2 keys:2 dbsize:1 randomkey:1 flushdb:-1 flushall:-1"),
    **_row(
        Handling.ADMIN,
        [],
        """config:-2 function:-2 debug:-2 memory:-2 slowlog:-2 latency:-2 commandlog:-2
        save:1 bgsave:-1 bgrewriteaof:1 lastsave:1 pfselftest:1""",
    ),
    **_row(
        Handling.ADMIN,
        [KeySpec(Op.SET, 2, 2)],
        "debug|object:-3 debug|sdslen:3 debug|listpack:3 debug|quicklist:-3 debug|htstats-key:-3 pfdebug:-3",
    ),
    **_row(Handling.ADMIN, [KeySpec(Op.SET, 2, -1)], "debug|digest-value:-2"),
    **_row(
        Handling.CALL,
        [_READ],
        """getrange:4 substr:4 getbit:3 bitcount:-2 bitpos:-3 bitfield_ro:-2 dump:2 digest:2
        hget:3 hmget:-3 hgetall:2 hkeys:2 hvals:2 hlen:2 hexists:3 hstrlen:3 hrandfield:-2 hscan:-3
        httl:-5 hpttl:-5 hexpiretime:-5 hpexpiretime:-5
        llen:2 lindex:3 lrange:4 lpos:-3
        scard:2 sismember:3 smismember:-3 smembers:2 srandmember:-2 sscan:-3
        zcard:2 zcount:4 zlexcount:4 zscore:3 zmscore:-3 zrank:-3 zrevrank:-3 zrange:-4 zrevrange:-4
        zrangebyscore:-4 zrevrangebyscore:-4 zrangebylex:-4 zrevrangebylex:-4 zrandmember:-2 zscan:-3
        geodist:-4 geohash:-2 geopos:-2 geosearch:-7 georadius_ro:-6 georadiusbymember_ro:-5
        xlen:2 xrange:-4 xrevrange:-4 xpending:-3
        vcard:2 vdim:2 vemb:-3 vgetattr:3 vinfo:2 vismember:3 vlinks:-3 vrandmember:-2 vrange:-4 vsim:-4
        arcount:2 arget:3 argetrange:4 argrep:-6 arinfo:-2 arlastitems:-3 arlen:2 armget:-3 arnext:2
        arop:-5 arscan:-4""",
    ),
    **_row(
        Handling.CALL,
        [_WRITE],
        """setrange:4 setbit:4 bitfield:-2 restore:-4 delex:-2 delifeq:3 increx:-2
        hset:-4 hsetnx:4 hmset:-4 hdel:-3 hincrby:4 hincrbyfloat:4 hgetdel:-5 hgetex:-5 hsetex:-6
        hexpire:-6 hpexpire:-6 hexpireat:-6 hpexpireat:-6 hpersist:-5
        lpush:-3 rpush:-3 lpushx:-3 rpushx:-3 lpop:-2 rpop:-2 lset:4 lrem:4 ltrim:4 linsert:5
        sadd:-3 srem:-3 spop:-2 pfadd:-2 geoadd:-5
        zadd:-4 zincrby:4 zrem:-3 zremrangebyrank:4 zremrangebyscore:4 zremrangebylex:4 zpopmin:-2 zpopmax:-2
        xadd:-5 xdel:-3 xtrim:-4 xack:-4 xclaim:-6 xautoclaim:-6 xsetid:-3
        xackdel:-6 xcfgset:-2 xdelex:-5 xidmprecord:5 xnack:-7
        vadd:-5 vrem:3 vsetattr:4 ardel:-3 ardelrange:-4 arinsert:-3 armset:-4 arring:-4 arseek:3 arset:-4""",
    ),
    **_row(Handling.CALL, [KeySpec(Op.GET, 2, 2)], "object:-2 xinfo:-2 memory|usage:-3"),
    **_row(Handling.CALL, [KeySpec(Op.SET, 2, 2)], "xgroup:-2"),
    **_row(Handling.CALL, [_READ], "sort_ro:-2", patterns=_PATTERNS),
    **_row(Handling.CALL, [_READ, _stored_from(2)], "sort:-2", patterns=_PATTERNS),
    **_row(Handling.CALL, [_READ, _stored_from(6)], "georadius:-6"),
    **_row(Handling.CALL, [_READ, _stored_from(5)], "georadiusbymember:-5"),
    **_row(Handling.CALL, [_READ_ALL], "touch:-2", reply=Reply.KEY_COUNT),
    **_row(Handling.CALL, [_READ_ALL], "sdiff:-2 sinter:-2 sunion:-2"),
    # Redis calls it read-only, but it caches the count in the value, which is a string that GET shows.
    **_row(Handling.CALL, [KeySpec(Op.SET, last=-1)], "pfcount:-2"),
    **_row(Handling.CALL, [KeySpec(Op.GET, last=2)], "lcs:-3"),
    **_row(Handling.CALL, [_WRITE_PAIRS], "msetnx:-3", value_offset=1),
    **_row(Handling.CALL, [KeySpec(Op.SET, 2, step=2, search=Search.COUNTED)], "msetex:-4", value_offset=1),
    **_row(Handling.CALL, [KeySpec(Op.SET, last=2)], "smove:4 lmove:5 rpoplpush:3"),
    **_row(Handling.CALL, [KeySpec(Op.SET, last=2)], "blmove:6 brpoplpush:4", blocks=True),
    **_row(Handling.CALL, [_DELETE, KeySpec(Op.SET, 2, 2)], "rename:3 renamenx:3"),
    **_row(Handling.CALL, [_READ, KeySpec(Op.SET, 2, 2)], "copy:-3"),
    **_row(Handling.CALL, [_WRITE, KeySpec(Op.GET, 2, 2)], "zrangestore:-5 geosearchstore:-8"),
    **_row(
        Handling.CALL,
        [_WRITE, KeySpec(Op.GET, 2, -1)],
        "sdiffstore:-3 sinterstore:-3 sunionstore:-3 pfmerge:-2",
    ),
    **_row(Handling.CALL, [KeySpec(Op.SET, 2, 2), KeySpec(Op.GET, 3, -1)], "bitop:-4"),
    **_row(Handling.CALL, [_counted(Op.GET, 2)], "zdiff:-3 zinter:-3 zunion:-3 zintercard:-3 sintercard:-3"),
    **_row(Handling.CALL, [_WRITE, _counted(Op.GET, 3)], "zdiffstore:-4 zinterstore:-4 zunionstore:-4"),
    **_row(Handling.CALL, [_counted(Op.SET, 2)], "lmpop:-4 zmpop:-4", reply=Reply.NAMES_KEY),
    **_row(Handling.CALL, [_counted(Op.SET, 3)], "blmpop:-5 bzmpop:-5", reply=Reply.NAMES_KEY, blocks=True),
    **_row(
        Handling.CALL,
        [KeySpec(Op.SET, last=-2)],
        "blpop:-3 brpop:-3 bzpopmin:-3 bzpopmax:-3",
        reply=Reply.NAMES_KEY,
        blocks=True,
    ),
    **_row(Handling.CALL, [_streams(Op.GET)], "xread:-4", reply=Reply.BY_STREAM, blocks=True),
    **_row(Handling.CALL, [_streams(Op.SET)], "xreadgroup:-7", reply=Reply.BY_STREAM, blocks=True),
    **_row(
        Handling.NONE,
        [],
        """subscribe:-2 psubscribe:-2 ssubscribe:-2 unsubscribe:-1 punsubscribe:-1 sunsubscribe:-1
        publish:3 spublish:3 pubsub:-2""",
        refusal="DistCache has no Pub/Sub; use a Redis of its own for that",
    ),
    **_row(
        Handling.NONE,
        [],
        "swapdb:3",
        refusal="DistCache keeps all databases in one of each store, so they cannot be swapped",
    ),
    **_row(
        Handling.NONE,
        [],
        """acl:-2 asking:1 cluster:-2 clusterscan:-2 failover:-1 migrate:-6 module:-2 monitor:1 psync:-3
        readonly:1 readwrite:1 replconf:-1 replicaof:3 restore-asking:-4 role:1 shutdown:-1 slaveof:3 sync:1
        wait:3 waitaof:4""",
        refusal="it is about one Redis server, and DistCache has many; send it to a store itself",
    ),
}
# The commands of which some subcommand has a row of its own.
_CONTAINERS = frozenset(name.partition(b"|")[0] for name in TABLE if b"|" in name)


def spec_of(words: Sequence[bytes]) -> CommandSpec | None:
    """Return the row of a command, or that of its subcommand if there is one."""
    name = words[0].lower()
    if name in _CONTAINERS and len(words) > 1:
        return TABLE.get(name + b"|" + words[1].lower(), TABLE[name])
    return None if b"|" in name else TABLE.get(name)


def served_by(service: Handling) -> dict[bytes, CommandSpec]:
    return {name: spec for name, spec in TABLE.items() if spec.service is service}


def is_script(words: Sequence[bytes]) -> bool:
    """Return whether the command's word 1 is a script."""
    return (spec := spec_of(words)) is not None and spec.is_script
