"""The strategies of `limits`. The sliding window counter has two keys for a limit, which share a hash tag."""

import time
from functools import partial

from limits import parse, storage, strategies
from transcript import MANY, in_threads, rounded, run, soon, step

FIVE, HUNDRED, BRIEF = parse("5/hour"), parse("100/hour"), parse("1/second")


def limiting(strategy, url):
    store = storage.storage_from_string(url)
    limiter = strategy(store)

    def remaining(limit, name):
        return limiter.get_window_stats(limit, name).remaining

    def resets_in(name):
        return rounded(limiter.get_window_stats(FIVE, name).reset_time - time.time() - 1)

    step("check", store.check)
    step("an unused limit", lambda: [limiter.test(FIVE, "ada"), remaining(FIVE, "ada")])
    step("hit", lambda: [limiter.hit(FIVE, "ada"), remaining(FIVE, "ada")])
    step("hit past the limit", lambda: [limiter.hit(FIVE, "ada") for _ in range(6)])
    step("a used limit", lambda: [limiter.test(FIVE, "ada"), remaining(FIVE, "ada")])
    step("costs", lambda: [limiter.hit(FIVE, "bob", cost=cost) for cost in (3, 2, 1)])
    step("clear", lambda: [limiter.clear(FIVE, "ada"), remaining(FIVE, "ada"), remaining(FIVE, "bob")])
    step("many limits", lambda: [[limiter.hit(FIVE, name), remaining(FIVE, name)] for name in MANY])
    step("the time of the reset", lambda: resets_in("bob"))
    step("hit in threads", lambda: sum(in_threads(lambda: limiter.hit(HUNDRED, "all"))))
    step("what the threads left", lambda: remaining(HUNDRED, "all"))
    step("the window passes", lambda: [limiter.hit(BRIEF, "eve"), soon(lambda: limiter.hit(BRIEF, "eve"))])


def resetting(url):
    """Reset the storage, which is a script that finds its keys with KEYS."""
    store = storage.storage_from_string(url)
    limiters = [strategies.FixedWindowRateLimiter(store), strategies.MovingWindowRateLimiter(store)]

    def remaining(limiter):
        return [limiter.get_window_stats(FIVE, name).remaining for name in MANY]

    step("reset of nothing", store.reset)
    step("a key that is no limit", lambda: store.get_connection().set("other", 1))
    for limiter in limiters:
        kind = type(limiter).__name__
        step(f"{kind}: hit", lambda limiter=limiter: [limiter.hit(FIVE, name) for name in MANY])
        step(f"{kind}: before the reset", partial(remaining, limiter))
        step(f"{kind}: reset", store.reset)
        step(f"{kind}: after the reset", partial(remaining, limiter))
    step("the other key stays", lambda: store.get_connection().keys())


if __name__ == "__main__":
    run(
        fixed_window=partial(limiting, strategies.FixedWindowRateLimiter),
        moving_window=partial(limiting, strategies.MovingWindowRateLimiter),
        sliding_window_counter=partial(limiting, strategies.SlidingWindowCounterRateLimiter),
        reset=resetting,
    )
