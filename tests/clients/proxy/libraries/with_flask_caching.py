"""Flask-Caching's RedisCache, by itself and behind views."""

from itertools import count

from flask import Flask
from flask_caching import Cache
from transcript import LONG, MANY, counts_to, hot, in_threads, run, soon, step


def decorator_steps(app, cache):
    calls = count(1)

    @app.route("/page")
    @cache.cached()
    def page():
        return f"page {next(calls)}"

    @app.route("/search")
    @cache.cached(query_string=True)
    def search():
        return f"search {next(calls)}"

    @cache.memoize()
    def square(number):
        return [number * number, next(calls)]

    def visit(*paths):
        return [app.test_client().get(path).text for path in paths]

    step("a cached view", lambda: visit("/page", "/page"))
    step("delete a cached view", lambda: [cache.delete("view//page"), visit("/page")])
    step("query strings", lambda: visit("/search?a=1&b=2", "/search?b=2&a=1", "/search?a=2"))
    step("memoize", lambda: [square(2), square(2), square(3)])
    step("delete_memoized of one call", lambda: [cache.delete_memoized(square, 2), square(2), square(3)])
    step("delete_memoized of all calls", lambda: [cache.delete_memoized(square), square(2), square(3)])


def ordinary(url):
    app = Flask(__name__)
    cache = Cache(app, config={"CACHE_TYPE": "RedisCache", "CACHE_REDIS_URL": url})
    backend = cache.cache
    step("get a missing key", lambda: cache.get("a"))
    step("set", lambda: [cache.set("a", {"list": [1, None]}), cache.get("a")])
    step("set for ever", lambda: [cache.set("long", LONG, timeout=0), cache.get("long") == LONG])
    step("add", lambda: [cache.add("b", 1), cache.add("b", 2), cache.get("b")])
    step("has", lambda: [cache.has("a"), cache.has("missing")])
    step("inc and dec", lambda: [backend.inc("n"), backend.inc("n", 10), backend.dec("n", 3), cache.get("n")])
    step("inc of a dictionary raises", lambda: backend.inc("a"))
    step("set_many", lambda: cache.set_many(MANY))
    step("get_many", lambda: cache.get_many(*MANY, "missing"))
    step("delete_many", lambda: cache.delete_many(*list(MANY)[:15]))
    step("unlink", lambda: cache.unlink(*list(MANY)[15:30]))
    step("get_dict", lambda: cache.get_dict(*MANY))
    step("delete", lambda: [cache.delete("a"), cache.delete("a")])
    step("expiry", lambda: [cache.set("brief", 1, timeout=1), soon(lambda: not cache.has("brief"))])
    step("inc in threads", lambda: counts_to(400, in_threads(lambda: backend.inc("counter"))))
    step("a hot key", lambda: hot(lambda: cache.get("counter")))
    decorator_steps(app, cache)
    step("clear", lambda: [cache.clear(), cache.get_many("counter", "long", *MANY)])


if __name__ == "__main__":
    run(ordinary=ordinary)
