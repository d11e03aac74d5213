"""django-redis, which adds patterns, times to live, locks and Redis's other types to Django's cache."""

from datetime import datetime, timedelta

from django.core.cache import cache
from django_redis import get_redis_connection
from transcript import MANY, in_threads, rounded, run, step
from with_django import common_steps, configure


def in_seconds(seconds):
    return datetime.now() + timedelta(seconds=seconds)


def ttl(key):
    return rounded(cache.ttl(key))


def locking():
    lock = cache.lock("lock", timeout=1000)
    held = [lock.acquire(), cache.lock("lock").acquire(blocking=False), lock.extend(1000), ttl("lock")]
    lock.release()
    return [*held, lock.locked()]


def add_under_lock():
    with cache.lock("lock"):
        cache.set("guarded", cache.get("guarded", 0) + 1)


def type_steps():
    step("sadd", lambda: [cache.sadd("set", "x", "y", 3), cache.scard("set"), cache.smembers("set")])
    step("sismember", lambda: [cache.sismember("set", "x"), cache.smismember("set", "y", "z")])
    step("sscan", lambda: [cache.sscan("set"), set(cache.sscan_iter("set"))])
    step("srem", lambda: [cache.srem("set", "x", 3), cache.srandmember("set"), cache.spop("set")])
    step("hset", lambda: [cache.hset("hash", "f", 1), cache.hset("hash", "g", 2), cache.hlen("hash")])
    step("hkeys", lambda: [sorted(cache.hkeys("hash")), cache.hexists("hash", "f"), cache.hdel("hash", "f")])
    step("zadd", lambda: [cache.zadd("ranks", {"x": 1, "y": 2.5, "z": 3}), cache.zcard("ranks")])
    step("zrange", lambda: [cache.zrange("ranks", 0, -1, withscores=True), cache.zrevrange("ranks", 0, 1)])
    step("by score", lambda: [cache.zrangebyscore("ranks", 2, 3), cache.zcount("ranks", 0, 2)])
    step("zincrby", lambda: [cache.zincrby("ranks", 5, "x"), cache.zscore("ranks", "x")])
    step("zrank", lambda: [cache.zrank("ranks", "x"), cache.zrem("ranks", "x"), cache.zpopmin("ranks")])
    step("get of a hash raises", lambda: cache.get("hash"))


def ordinary(url):
    configure("django_redis.cache.RedisCache", url)
    common_steps()
    step("set with nx", lambda: [cache.set("t", 1, 1000, nx=True), cache.set("t", 2, nx=True)])
    step("set with xx", lambda: [cache.set("t", 3, 1000, xx=True), cache.set("missing", 1, xx=True)])
    step("ttl", lambda: [ttl("t"), ttl("missing"), rounded(cache.pttl("t"), 100_000)])
    step("persist", lambda: [cache.persist("t"), ttl("t")])
    step("expire", lambda: [cache.expire("t", 2000), ttl("t"), cache.pexpire("t", 3_000_000), ttl("t")])
    step("expire_at", lambda: [cache.expire_at("t", in_seconds(3990)), ttl("t")])
    step("pexpire_at", lambda: [cache.pexpire_at("t", in_seconds(4990)), ttl("t")])
    step("incr keeps the time to live", lambda: [cache.incr("t"), ttl("t")])
    step("incr without the check", lambda: cache.incr("new", 5, ignore_key_check=True))
    step("incr past 64 bits", lambda: [cache.set("huge", 2**63 - 1), cache.incr("huge"), cache.get("huge")])
    step("keys", lambda: [cache.set_many(MANY), sorted(cache.keys("*"))])
    step("iter_keys", lambda: set(cache.iter_keys("many:*")))
    step("delete_pattern", lambda: [cache.delete_pattern("many:[0-2]*"), sorted(cache.keys("many:*"))])
    step("a lock", locking)
    step("release of a free lock raises", lambda: cache.lock("lock").release())
    step("a lock in threads", lambda: [len(in_threads(add_under_lock, 4, 5)), cache.get("guarded")])
    type_steps()
    step("the raw connection", lambda: get_redis_connection().dbsize())
    step("clear of every type", lambda: [cache.clear(), cache.keys("*")])


def tagged(url):
    """Run the operations on several sets, whose keys have to share a hash tag."""
    configure("django_redis.cache.RedisCache", url)
    left, right, result = "{sets}:left", "{sets}:right", "{sets}:result"
    step("sadd", lambda: [cache.sadd(left, 1, 2, 3), cache.sadd(right, 3, 4)])
    step("sdiff", lambda: cache.sdiff(left, right))
    step("sinter", lambda: cache.sinter(left, right))
    step("sunion", lambda: cache.sunion(left, right))
    step("sdiffstore", lambda: [cache.sdiffstore(result, left, right), cache.smembers(result)])
    step("sinterstore", lambda: [cache.sinterstore(result, left, right), cache.smembers(result)])
    step("sunionstore", lambda: [cache.sunionstore(result, left, right), cache.smembers(result)])
    step("smove", lambda: [cache.smove(left, right, 1), cache.smembers(left), cache.smembers(right)])
    step("delete_pattern", lambda: [cache.delete_pattern("{sets}:*"), cache.keys("*")])


if __name__ == "__main__":
    run(ordinary=ordinary, tagged=tagged)
