"""redis-py's commands, pipelines, transactions, locks, scripts and iterators."""

from functools import partial

import redis
from transcript import LONG, MANY, counts_to, hot, in_threads, rounded, run, soon, step

ADD = "return redis.call('INCRBY', KEYS[1], ARGV[1])"
TRANSFER = "return {redis.call('DECRBY', KEYS[1], ARGV[1]), redis.call('INCRBY', KEYS[2], ARGV[1])}"


def command_steps(r):
    step("set", lambda: [r.set("a", 1, ex=1000), r.set("a", 2, nx=True), r.get("a"), rounded(r.ttl("a"))])
    step("set with get", lambda: [r.set("a", 3, get=True, keepttl=True), r.getex("a", persist=True)])
    step("a long value", lambda: [r.set("long", LONG), r.strlen("long"), r.getrange("long", 2000, 2010)])
    step("counters", lambda: [r.incr("a"), r.decr("a", 10), r.incrbyfloat("a", 0.5), r.getdel("a")])
    step("bits", lambda: [r.setbit("bits", 9, 1), r.getbit("bits", 9), r.bitcount("bits"), r.get("bits")])
    step("mset", lambda: [r.mset(MANY), r.mget([*MANY, "missing"]), r.exists(*MANY), r.touch(*MANY)])
    step("a hash", lambda: [r.hset("hash", mapping=MANY), r.hincrby("hash", "n", 2), r.hgetall("hash")])
    step("a list", lambda: [r.rpush("list", 1, 2, 3), r.lpop("list"), r.lrange("list", 0, -1)])
    step("a set", lambda: [r.sadd("set", *MANY), r.srem("set", "many:00"), r.smembers("set")])
    step("a sorted set", lambda: [r.zadd("ranks", MANY), r.zrange("ranks", 0, 3, withscores=True)])
    step("scores", lambda: [r.zincrby("ranks", 0.5, "x"), r.zscore("ranks", "x"), r.zpopmax("ranks")])
    step("a stream", lambda: [r.xadd("stream", {"f": 1}, id="1-1"), r.xrange("stream"), r.xlen("stream")])
    step("a HyperLogLog", lambda: [r.pfadd("visitors", *MANY), r.pfcount("visitors")])
    step("type", lambda: [r.type(key) for key in ("long", "hash", "list", "set", "ranks", "stream", "none")])
    step("get of a list raises", lambda: r.get("list"))
    step("expiry", lambda: [r.sadd("brief", 1), r.pexpire("brief", 100), soon(lambda: not r.exists("brief"))])


def iterator_steps(r):
    step("scan_iter", lambda: set(r.scan_iter()))
    step("scan_iter with a pattern", lambda: set(r.scan_iter("many:1*", count=3)))
    step("scan_iter with a type", lambda: set(r.scan_iter(_type="hash")))
    step("hscan_iter", lambda: dict(r.hscan_iter("hash", "many:2*")))
    step("sscan_iter", lambda: set(r.sscan_iter("set", "many:2*")))
    step("zscan_iter", lambda: dict(r.zscan_iter("ranks", "many:2*")))
    step("keys and dbsize", lambda: [sorted(r.keys()), r.dbsize(), r.exists(r.randomkey())])


def pipeline_steps(r):
    def increment_all(transaction):
        pipe = r.pipeline(transaction=transaction)
        for key in MANY:
            pipe.incr(key).expire(key, 1000).get(key)
        return pipe.execute()

    def with_a_wrong_type():
        return r.pipeline().set("p", 1).lpush("p", 1).incr("p")

    def watching(interfere):
        with r.pipeline() as pipe:
            pipe.watch("watched")
            before = int(pipe.get("watched") or 0)
            if interfere:
                r.set("watched", 100)
            pipe.multi()
            return pipe.set("watched", before + 1).get("watched").execute()

    def unwatching():
        with r.pipeline() as pipe:
            seen = [pipe.watch("watched"), r.incr("watched"), pipe.unwatch()]
            return [*seen, pipe.incr("watched").execute()]

    def add_one(pipe):
        after = int(pipe.get("optimistic") or 0) + 1
        pipe.multi()
        pipe.set("optimistic", after)
        return after

    def optimistically():
        return r.transaction(add_one, "optimistic", value_from_callable=True)

    def twice():
        first, second = r.pipeline().incr("pairs").incr("pairs").execute()
        return second - first

    step("a pipeline", partial(increment_all, transaction=False))
    step("a transaction of many keys", partial(increment_all, transaction=True))
    step("an error in a transaction", lambda: with_a_wrong_type().execute(raise_on_error=False))
    step("an error in a transaction raises", lambda: with_a_wrong_type().execute())
    step("a bad command raises", lambda: r.pipeline().set("never", 1).execute_command("GET").execute())
    step("its transaction had no effect", lambda: r.get("never"))
    step("watch", partial(watching, interfere=False))
    step("watch of a key that changes raises", partial(watching, interfere=True))
    step("unwatch", unwatching)
    step("watch in threads", lambda: [counts_to(40, in_threads(optimistically, 4, 10)), r.get("optimistic")])
    step("transactions in threads", lambda: [set(in_threads(twice, times=20)), r.get("pairs")])


def lock_steps(r):
    lock, other = r.lock("lock", timeout=1000), r.lock("lock", blocking_timeout=0.2)

    def add_under_lock():
        with r.lock("lock"):
            r.set("guarded", int(r.get("guarded") or 0) + 1)

    step("acquire", lambda: [lock.acquire(), lock.locked(), lock.owned(), other.acquire(), other.owned()])
    step("extend", lambda: [lock.extend(1000), rounded(r.ttl("lock"))])
    step("reacquire", lambda: [lock.reacquire(), rounded(r.ttl("lock"))])
    step("release", lambda: [lock.release(), lock.locked()])
    step("release of a lost lock raises", lambda: [other.acquire(), r.delete("lock"), other.release()])
    step("a lock in threads", lambda: [len(in_threads(add_under_lock, 4, 5)), r.get("guarded")])


def script_steps(r):
    add = r.register_script(ADD)

    def in_a_transaction():
        pipe = r.pipeline()
        for key in MANY:
            add([key], [1], client=pipe)
        return pipe.execute()

    step("eval without keys", lambda: r.eval("return {1, 'two', {3}, false, ARGV[1]}", 0, "five"))
    step("register_script", lambda: [add([key], [100]) for key in MANY])
    step("script_exists", lambda: r.script_exists(add.sha, "0" * 40))
    step("a script after script_flush", lambda: [r.script_flush(), r.script_exists(add.sha), add(["s"], [1])])
    step("scripts in a transaction", lambda: [r.script_flush(), in_a_transaction()])
    step("evalsha of an unknown script raises", lambda: r.evalsha("0" * 40, 1, "s"))
    step("a script's error raises", lambda: r.eval("return redis.error_reply('OURS refused')", 1, "s"))
    step("a script in threads", lambda: counts_to(400, in_threads(lambda: add(["scripted"], [1]))))
    step("a script writes a hot key", lambda: [hot(lambda: r.get("s")), add(["s"], [1]), r.get("s")])


def ordinary(url, protocol):
    with redis.Redis.from_url(url, protocol=protocol) as r:
        for steps in (command_steps, iterator_steps, pipeline_steps, lock_steps, script_steps):
            steps(r)
        step("delete", lambda: [r.delete(*list(MANY)[:20], "hash"), r.unlink(*MANY, "list")])
        step("flushdb", lambda: [r.flushdb(), r.dbsize(), r.get("s"), r.randomkey()])


def tagged(url):
    """Run the commands, scripts and watched transactions that need several keys on one server."""
    r = redis.Redis.from_url(url)
    a, b, c, d = (f"{{account}}:{name}" for name in "abcd")
    transfer = r.register_script(TRANSFER)

    def move_one(pipe):
        from_a, to_b = map(int, pipe.mget(a, b))
        pipe.multi()
        pipe.set(a, from_a - 1).set(b, to_b + 1)

    def total_after_a_transfer():
        return sum(transfer([a, b], [1]))

    def watched_move():
        return r.transaction(move_one, a, b)

    step("msetnx", lambda: [r.msetnx({a: 1000, b: 0}), r.msetnx({b: 1, c: 1}), r.mget(a, b, c)])
    step("a script of two keys", lambda: transfer([a, b], [10]))
    step("that script in threads", lambda: [set(in_threads(total_after_a_transfer)), r.mget(a, b)])
    step("watch of two keys in threads", lambda: [len(in_threads(watched_move, 4, 10)), r.mget(a, b)])
    step("rename of a hot key", lambda: [hot(lambda: r.get(a)), r.rename(a, c), r.mget(a, c)])
    step("copy onto a hot key", lambda: [hot(lambda: r.get(b)), r.copy(c, b, replace=True), r.get(b)])
    step("renamenx", lambda: [r.renamenx(b, c), r.delete(a, b, c)])
    step("lmove", lambda: [r.rpush(a, 1, 2), r.lmove(a, b), r.lrange(b, 0, -1), r.delete(a, b)])
    step("zunionstore", lambda: [r.zadd(a, {"x": 1}), r.zadd(b, {"x": 2}), r.zunionstore(d, [a, b])])
    step("its result", lambda: [r.zrange(d, 0, -1, withscores=True), sorted(r.keys("{account}:*"))])


if __name__ == "__main__":
    run(resp2=partial(ordinary, protocol=2), resp3=partial(ordinary, protocol=3), tagged=tagged)
