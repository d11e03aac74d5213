"""dogpile.cache's Redis back end, with its locks in the process or in Redis."""

import time
from functools import partial
from itertools import count

from dogpile.cache import make_region
from dogpile.cache.api import NO_VALUE
from transcript import LONG, MANY, hot, in_threads, run, soon, step


def ordinary(url, **arguments):
    def new_region(**more):
        return make_region().configure("dogpile.cache.redis", arguments={"url": url, **arguments, **more})

    region, brief, calls = new_region(), new_region(redis_expiration_time=1), count(1)

    @region.cache_on_arguments()
    def square(number):
        return [number * number, next(calls)]

    @region.cache_multi_on_arguments()
    def cubes(*numbers):
        return [[number**3, next(calls)] for number in numbers]

    def slowly():
        time.sleep(0.2)
        return next(calls)

    def found(cache, keys):
        return [value for value in cache.get_multi(list(keys)) if value is not NO_VALUE]

    def upper(*keys):
        return [key.upper() for key in keys]

    step("get a missing key", lambda: region.get("a") is NO_VALUE)
    step("set", lambda: [region.set("a", {"list": [1, None]}), region.get("a")])
    step("set a long value", lambda: [region.set("long", LONG), region.get("long") == LONG])
    step("get_value_metadata", lambda: region.get_value_metadata("a").payload)
    step("delete", lambda: [region.delete("a"), region.get("a") is NO_VALUE])
    step("set_multi", lambda: [region.set_multi(MANY), found(region, MANY)])
    step("delete_multi", lambda: [region.delete_multi(list(MANY)[5:]), found(region, MANY)])
    step("get_or_create", lambda: [region.get_or_create("b", calls.__next__) for _ in range(2)])
    step("get_or_create of an old value", lambda: region.get_or_create("b", slowly, expiration_time=0))
    step("get_or_create_multi", lambda: region.get_or_create_multi(list(MANY)[:12], upper))
    step("cache_on_arguments", lambda: [square(2), square(2), square(3)])
    step("invalidate a call", lambda: [square.invalidate(2), square(2), square(3)])
    step("refresh and set a call", lambda: [square.refresh(3), square.set("given", 4), square(4)])
    step("cache_multi_on_arguments", lambda: [cubes(1, 2, 3), cubes(2, 3, 4)])
    step("invalidate several calls", lambda: [cubes.invalidate(1, 2), cubes(1, 2, 3)])
    step("one creator in threads", lambda: in_threads(lambda: region.get_or_create("c", slowly), times=1))
    step("key_is_locked", lambda: region.key_is_locked("c"))
    step("a hot key", lambda: [hot(lambda: region.get("c")), region.set("c", 0), region.get("c")])
    step("expiry", lambda: [brief.set("d", 1), brief.set_multi(MANY), soon(lambda: not found(brief, MANY))])
    step("invalidate the region", lambda: [region.invalidate(), square(3)])


if __name__ == "__main__":
    run(ordinary=ordinary, distributed_lock=partial(ordinary, distributed_lock=True, thread_local_lock=False))
