"""aiocache's RedisCache, with its decorators and both of its locks."""

import asyncio
from itertools import count

from aiocache import Cache, cached, cached_stampede, multi_cached
from aiocache.lock import OptimisticLock, RedLock
from transcript import LONG, MANY, async_soon, counts_to, rounded, run
from transcript import async_step as step


async def decorator_steps(cache):
    where = {"cache": Cache.REDIS, "endpoint": cache.endpoint, "port": cache.port, "db": cache.db}
    calls, started = count(1), asyncio.Event()

    @cached(**where)
    async def square(number):
        return [number * number, next(calls)]

    @multi_cached("names", **where)
    async def numbered(names):
        return {name: next(calls) for name in names}

    @cached_stampede(lease=60, **where)
    async def slowly():
        started.set()
        await asyncio.sleep(0.2)
        return next(calls)

    async def latecomer():
        # aiocache lets a caller pass who learns that the lock is taken before its owner does.
        await started.wait()
        return await slowly()

    await step("cached", square(2), square(2), square(3))
    await step("multi_cached", numbered(names=["x", "y"]), numbered(names=["y", "z"]))
    await step("cached_stampede", asyncio.gather(slowly(), *(latecomer() for _ in range(7))))
    for function in (square, numbered, slowly):
        await function.cache.close()


async def all_steps(url):
    cache = Cache.from_url(url)

    async def ttl(key):
        return rounded(await cache.raw("ttl", key))

    async def is_gone():
        return not await cache.exists("brief")

    async def get_long():
        return await cache.get("long") == LONG

    async def increments():
        return [await cache.increment("counter") for _ in range(50)]

    async def increments_in_tasks():
        results = await asyncio.gather(*(increments() for _ in range(8)))
        return counts_to(400, [number for result in results for number in result])

    async def redlock():
        async with RedLock(cache, "a", lease=60):
            held = await cache.exists("a-lock")
        return [held, await cache.exists("a-lock")]

    async def compare_and_set(interfere):
        async with OptimisticLock(cache, "b") as lock:
            if interfere:
                await cache.set("b", "theirs")
            return await lock.cas("ours", ttl=1000)

    await step("get a missing key", cache.get("a"), cache.get("a", default=0))
    await step("set", cache.set("a", {"list": [1, None]}), cache.get("a"), ttl("a"))
    await step("set a long value", cache.set("long", LONG, ttl=1000), get_long(), ttl("long"))
    await step("add", cache.add("b", 1, ttl=1000), cache.get("b"))
    await step("add of a present key raises", cache.add("b", 2))
    await step("exists", cache.exists("a"), cache.exists("missing"))
    await step("increment", cache.increment("b"), cache.increment("b", -10), cache.increment("new"))
    await step("increment of a dictionary raises", cache.increment("a"))
    await step("expire", cache.expire("a", 1000), ttl("a"), cache.expire("a", 0), ttl("a"))
    await step("multi_set", cache.multi_set(list(MANY.items())), cache.multi_get([*MANY, "missing"]))
    await step("multi_set with a ttl", cache.multi_set(list(MANY.items()), ttl=1000), *map(ttl, MANY))
    await step("delete", cache.delete("a"), cache.delete("a"))
    await step("expiry", cache.set("brief", 1, ttl=0.2), async_soon(is_gone))
    await step("increment in tasks", increments_in_tasks(), cache.get("counter"))
    await step("RedLock", redlock())
    await step("OptimisticLock", compare_and_set(interfere=False), cache.get("b"), ttl("b"))
    await step("OptimisticLock after another write raises", compare_and_set(interfere=True))
    await decorator_steps(cache)
    await step("clear a namespace", cache.clear(namespace="many"), cache.multi_get([*MANY, "b"]))
    await step("clear", cache.clear(), cache.get("b"), cache.raw("keys", "*"))
    await cache.close()


if __name__ == "__main__":
    run(ordinary=lambda url: asyncio.run(all_steps(url)))
