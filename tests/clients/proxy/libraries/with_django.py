"""Django's built-in RedisCache, and the steps that hold for any of Django's cache back ends."""

import asyncio

import django
from django.conf import settings
from django.contrib.sessions.backends.cache import SessionStore
from django.core.cache import cache
from transcript import LONG, MANY, counts_to, hot, in_threads, run, soon, step


def configure(backend, url):
    settings.configure(CACHES={"default": {"BACKEND": backend, "LOCATION": url}}, SECRET_KEY="for tests")
    django.setup()


def session():
    first = SessionStore()
    first["user"] = "ada"
    first.save()
    second = SessionStore(first.session_key)
    second.cycle_key()
    seen = [second["user"], first.exists(first.session_key), second.exists(key := second.session_key)]
    second.flush()
    return [*seen, second.exists(key)]


async def asynchronously():
    return [await cache.aset("async", 1), await cache.aget("async"), await cache.adelete("async")]


def common_steps():
    step("get a missing key", lambda: [cache.get("a"), cache.get("a", "default")])
    step("set", lambda: [cache.set("a", {"list": [1, 2.5, None]}), cache.get("a")])
    step("set a long value", lambda: [cache.set("long", LONG), cache.get("long") == LONG])
    step("set for ever", lambda: [cache.set("ever", b"\0\xff", None), cache.get("ever")])
    step("set for no time", lambda: [cache.set("ever", 1, 0), cache.get("ever")])
    step("add", lambda: [cache.add("b", 1), cache.add("b", 2), cache.get("b")])
    step("add for no time", lambda: [cache.add("brief", 1, 0), cache.get("brief")])
    step("get_or_set", lambda: [cache.get_or_set("c", lambda: "made"), cache.get_or_set("c", "other")])
    step("has_key", lambda: [cache.has_key("a"), "missing" in cache])
    step("touch", lambda: [cache.touch("a", 1000), cache.touch("a", None), cache.touch("missing")])
    step("incr and decr", lambda: [cache.incr("b"), cache.incr("b", 10), cache.decr("b", 3), cache.get("b")])
    step("incr of a missing key raises", lambda: cache.incr("missing"))
    step("versions", lambda: [cache.incr_version("c"), cache.get("c"), cache.get("c", version=2)])
    step("decr_version", lambda: [cache.decr_version("c", version=2), cache.get("c")])
    step("set_many", lambda: cache.set_many(MANY))
    step("get_many", lambda: cache.get_many([*MANY, "missing"]))
    step("delete_many", lambda: [cache.delete_many(list(MANY)[5:]), cache.get_many(MANY)])
    step("set_many for ever", lambda: [cache.set_many(MANY, None), cache.get_many(MANY) == MANY])
    step("set_many for no time", lambda: [cache.set_many(MANY, 0), cache.get_many(MANY)])
    step("delete", lambda: [cache.delete("a"), cache.delete("a"), cache.get("a")])
    step("expiry", lambda: [cache.set("brief", 1, 1), soon(lambda: cache.get("brief") is None)])
    step("a hot key", lambda: [cache.set("hot", 1), hot(lambda: cache.get("hot"))])
    step("set_many of a hot key", lambda: [cache.set_many({"hot": 2, **MANY}), hot(lambda: cache.get("hot"))])
    step("incr of a hot key", lambda: [cache.incr("hot"), hot(lambda: cache.get("hot"))])
    step("a counter", lambda: cache.set("counter", 0))
    step("incr in threads", lambda: counts_to(400, in_threads(lambda: cache.incr("counter"))))
    step("the counter's total", lambda: cache.get("counter"))
    step("add in threads", lambda: sum(in_threads(lambda: cache.add("once", 1), times=2)))
    step("a session", session)
    step("the asynchronous methods", lambda: asyncio.run(asynchronously()))
    step("clear", lambda: [cache.clear(), cache.get_many([*MANY, "hot", "counter", "long"])])


def built_in(url):
    configure("django.core.cache.backends.redis.RedisCache", url)
    common_steps()


if __name__ == "__main__":
    run(built_in=built_in)
