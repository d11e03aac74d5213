"""What the Python scenarios share. tests/clients/proxy/test_libraries.py describes a transcript."""

import asyncio
import json
import math
import sys
import time
from concurrent.futures import ThreadPoolExecutor

# Enough keys that every server has some, and that a SCAN takes several calls.
MANY = {f"many:{number:02}": number for number in range(40)}
# A value that is too long for a switch, and for one datagram.
LONG = "".join(str(number) for number in range(10_000))
_steps = []


def _plain(value):
    """Return the value in a form that JSON takes, and in which sets and dictionaries have a fixed order."""
    if isinstance(value, dict):
        return {str(key): _plain(value[key]) for key in sorted(value, key=str)}
    if isinstance(value, set):
        return {"set": sorted(map(_plain, value), key=str)}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value if value is None or isinstance(value, int | float | str) else repr(value)


def _failure(error):
    return {"exception": type(error).__name__, "text": str(error)}


def step(name, action):
    """Call `action`, and record what it returns or raises."""
    try:
        _steps.append([name, _plain(action())])
    except Exception as error:
        _steps.append([name, _failure(error)])


async def async_step(name, *awaitables):
    """Await each in turn, and record their results or the first exception."""
    try:
        _steps.append([name, _plain([await awaitable for awaitable in awaitables])])
    except Exception as error:
        _steps.append([name, _failure(error)])


def run(**scenarios):
    """Run the scenario that the command line names after the URL, or the first, and print its transcript."""
    url, *chosen = sys.argv[1:]
    scenarios[chosen[0] if chosen else next(iter(scenarios))](url)
    print(json.dumps(_steps))


def rounded(ttl, unit=100):
    """Round a time to live up, so that it does not depend on how long the steps take."""
    return math.ceil(ttl / unit) * unit if ttl and ttl > 0 else ttl


def soon(condition):
    """Return whether the condition comes true within ten seconds."""
    deadline = time.monotonic() + 10
    while not (met := condition()) and time.monotonic() < deadline:
        time.sleep(0.02)
    return bool(met)


async def async_soon(condition):
    """Do as `soon` does, for a condition that has to be awaited."""
    deadline = time.monotonic() + 10
    while time.monotonic() < deadline:
        if await condition():
            return True
        await asyncio.sleep(0.02)
    return False


def in_threads(action, threads=8, times=50):
    """Call `action` that many times in each thread, and return all the results."""
    with ThreadPoolExecutor(threads) as pool:
        futures = [pool.submit(lambda: [action() for _ in range(times)]) for _ in range(threads)]
        return [result for future in futures for result in future.result()]


def counts_to(total, results):
    """Return whether the results are the numbers from one to `total`, once each."""
    return sorted(results) == list(range(1, total + 1))


def hot(read):
    """Read often enough for a switch to take the key, and return the distinct results."""
    return {read() for _ in range(300)}
