"""Keys of every type for `import` and `export`, and a way to compare what two servers hold."""

import os
from contextlib import contextmanager

import redis

from distcache.clients.copying import scans
from support import stores

LIFETIME = 100_000


def use_small_batches(monkeypatch):
    """Have a copy in this process record its progress every few hundred keys."""
    monkeypatch.setattr(scans, "PAGE_KEYS", 200)
    monkeypatch.setattr(scans, "BATCH_KEYS", 100)


def connect(address, database=0):
    """Return a connection whose replies are as Redis gives them."""
    connection = redis.Redis(*address, db=database, protocol=2)
    connection.response_callbacks.clear()
    return connection


@contextmanager
def server(make=None, *flags):
    """Yield the URL of a new server of that make, by default Debian's Redis, and a connection to it."""
    started = stores.of_make(make, *flags) if make else stores.redis_server("--appendonly", "no", *flags)
    with started as (address, _), connect(address) as connection:
        yield f"redis://{address}", connection


def fill(connection, sizes=(3, 3000)):
    """Write keys of every type in each size, with an expiry and without."""
    for size in sizes:
        for suffix in (b"lasting", b"expiring"):
            items = [b"%d\xff" % number + os.urandom(100) for number in range(size)]
            kinds = ("string", "hash", "list", "set", "numbers", "zset", "hll", "stream")
            name = {kind: b"%b:%d:%b" % (kind.encode(), size, suffix) for kind in kinds}
            connection.set(name["string"], b"".join(items))
            connection.hset(name["hash"], mapping={item: item[::-1] for item in items})
            connection.rpush(name["list"], *items, b"", items[0])
            connection.sadd(name["set"], *items)
            connection.sadd(name["numbers"], *range(size))
            connection.zadd(name["zset"], {b"last": "inf", **{item: n / 7 for n, item in enumerate(items)}})
            connection.pfadd(name["hll"], *items)
            _fill_stream(connection, name["stream"], items)
            for key in name.values() if suffix == b"expiring" else ():
                connection.expire(key, LIFETIME)
    connection.xadd("{odd}stream:emptied", {"a": 1}, id="7-7", maxlen=0, approximate=False)
    connection.xgroup_create("stream}unused{", "group", mkstream=True)


def _fill_stream(connection, key, items):
    """Write a stream whose first and last pending entries have been deleted."""
    pipeline = connection.pipeline(transaction=False)
    for number, item in enumerate([b"trimmed", *items, b"deleted", b"unread"], 1):
        pipeline.xadd(key, {"item": item}, id=f"{number}-1")
    pipeline.xgroup_create(key, "workers", 0)
    pipeline.xgroup_create(key, "idle", "$")
    pipeline.xreadgroup("workers", "ann", {key: ">"}, count=2)
    pipeline.xreadgroup("workers", "bob", {key: ">"}, count=len(items))
    pipeline.xack(key, "workers", "3-1")
    pipeline.xclaim(key, "workers", "eve", 0, ["2-1"])
    pipeline.xgroup_createconsumer(key, "idle", "nobody")
    pipeline.xtrim(key, len(items) + 2, approximate=False)
    pipeline.xdel(key, f"{len(items) + 2}-1")
    pipeline.execute()


def contents(*connections, counters=True):
    """Return what the servers hold. `counters` includes those of streams, which Redis 6.2 lacks."""
    return {
        key: (_value(connection, key, counters), _expires(connection, key))
        for connection in connections
        for key in connection.keys("*")
    }


def _expires(connection, key):
    lifetime = connection.ttl(key)
    assert lifetime == -1 or LIFETIME - 1000 < lifetime <= LIFETIME
    return lifetime != -1


def _value(connection, key, counters):
    match connection.type(key):
        case b"string":
            return connection.get(key)
        case b"hash":
            return _pairs(connection.hgetall(key))
        case b"list":
            return connection.lrange(key, 0, -1)
        case b"set":
            return set(connection.smembers(key))
        case b"zset":
            scores = _pairs(connection.zrange(key, 0, -1, withscores=True))
            return {member: float(score) for member, score in scores.items()}
        case b"stream":
            return _stream(connection, key, counters)
    return connection.dump(key)


def _stream(connection, key, counters):
    info = _pairs(connection.xinfo_stream(key))
    fields = (b"last-generated-id", *((b"entries-added", b"max-deleted-entry-id") if counters else ()))
    groups = {}
    for group in map(_pairs, connection.xinfo_groups(key)):
        name = group[b"name"]
        pending = connection.execute_command("XPENDING", key, name, "-", "+", 10**6)
        groups[name] = (
            group[b"last-delivered-id"],
            group[b"entries-read"] if counters else None,
            [_pairs(consumer)[b"name"] for consumer in connection.xinfo_consumers(key, name)],
            [(entry, consumer, deliveries) for entry, consumer, _, deliveries in pending],
        )
    return connection.xrange(key), [info[field] for field in fields], groups


def _pairs(reply):
    return dict(zip(reply[::2], reply[1::2], strict=True))
