"""EVAL, EVALSHA, SCRIPT and functions on four servers."""

import hashlib

import pytest

from distcache.clients.proxy import resp, scripts
from support import labs, proxies
from support.labs import eventually
from support.proxies import Raw

pytestmark = pytest.mark.lab

INCREMENT = "return redis.call('incr', KEYS[1])"
DIGEST = hashlib.sha1(INCREMENT.encode()).hexdigest()


def test_a_loaded_script_runs_on_every_server_and_outlives_the_stores(tmp_path):
    with proxies.on_lab(tmp_path, labs.SMALL) as (lab, address), Raw(address) as ask:
        assert ask("EVALSHA", DIGEST, 1, "k").startswith(b"-NOSCRIPT")
        assert ask("SCRIPT", "LOAD", INCREMENT) == resp.bulk(DIGEST.encode())
        runs = [("EVALSHA", DIGEST.upper(), 1, f"k{n}") for n in range(20)]
        assert set(ask.pipeline(runs)) == {b":1\r\n"}
        for node in lab.nodes("store"):
            lab.kill(node["name"])
        lab.up()
        eventually(lambda: ask("DBSIZE") == b":20\r\n")
        assert set(ask.pipeline(runs)) == {b":2\r\n"}
        for store in lab.stores():
            store.script_flush()
        assert set(ask.pipeline(runs)) == {b":3\r\n"}
        assert ask.pipeline([("SCRIPT", "FLUSH"), ("SCRIPT", "EXISTS", DIGEST)]) == [resp.OK, b"*1\r\n:0\r\n"]


def test_errors_name_the_script_and_its_line_as_the_client_knows_them(ask):
    script = "local a = 1\nreturn a.b.c"
    reply = ask("EVAL", script, 0)
    assert b"user_script:2" in reply and hashlib.sha1(script.encode()).hexdigest().encode() in reply
    assert b"Error compiling" in ask("SCRIPT", "LOAD", "return (")
    assert b"greater than number of args" in ask("EVAL", "return 1", 1)
    assert b"Write commands are not allowed" in ask("EVAL", f"#!lua flags=no-writes\n{INCREMENT}", 1, "k")


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        ("'set', 'undeclared', 1", b"CROSSSLOT"),
        ("'set', '{other}k', 1", b"CROSSSLOT"),
        ("'sort', KEYS[1], 'by', '*{a}'", b"CROSSSLOT"),
        ("'get', '__distcache__:{a}'", b"reserved"),
        ("'select', 1", b"does not allow"),
        ("'flushall'", b"does not allow"),
        ("'move', KEYS[1], 1", b"does not allow"),
        ("'copy', KEYS[1], KEYS[1], 'db', 1", b"does not allow"),
    ],
)
def test_a_script_cannot_reach_what_may_lie_elsewhere(ask, call, cause):
    for function in ("call", "pcall"):
        assert cause in ask("EVAL", f"return redis.{function}({call})", 1, "{a}k")


def test_a_script_stays_in_its_database(ask):
    ask.pipeline([("SET", "{a}literal", "first"), ("SELECT", 5)])
    script = "redis.call('set', '{a}literal', KEYS[1]) return redis.call('get', '{a}literal')"
    assert ask("EVAL", script, 1, "{a}k") == resp.bulk(b"{a}k") == ask("GET", "{a}literal")
    assert ask.pipeline([("SELECT", 0), ("GET", "{a}literal")])[1] == resp.bulk(b"first")


@pytest.mark.parametrize("database", [0, 1])
def test_a_script_that_lists_keys_runs_on_every_server(ask, tagged, database):
    keys = [f"old:{n}" for n in range(30)]
    ask.pipeline([("SELECT", database), ("SET", "kept", 1), *(("SET", key, 1) for key in keys)])
    proxies.heat(tagged, *keys[:3], database=database)
    assert ask("EVAL", "return redis.call('scan', 0, 'count', 10000)[2]", 0).startswith(b"*31\r\n")
    clear = """local n = 0
        for _, key in ipairs(redis.call('keys', ARGV[1])) do n = n + redis.call('del', key) end
        return n"""
    assert ask("EVAL", clear, 0, "old:*") == b":30\r\n"
    assert set(ask.pipeline([("GET", key) for key in keys])) == {resp.NULL} and ask("DBSIZE") == b":1\r\n"
    # A write before the listing would be repeated on each server.
    assert ask("EVAL", f"redis.call('incr', KEYS[1]) {clear}", 1, "n", "*").startswith(b"-CROSSSLOT")
    assert ask("EVAL", "redis.call('keys', 'none*') return redis.call('incr', KEYS[1])", 1, "n").startswith(
        b"-CROSSSLOT"
    )
    assert ask("GET", "n") == resp.bulk(b"1")


def test_a_listing_script_works_where_only_one_server_has_a_match(ask):
    def run(body, command="EVAL"):
        return ask(command, f"local found = redis.call('keys', 'only:*') return {body}", 0)

    ask("SET", "only:1", "v")
    assert run("found", "EVAL_RO") == resp.array([resp.bulk(b"only:1")])
    assert run("found[1]") == resp.bulk(b"only:1") and run("'same'") == resp.bulk(b"same")
    assert b"replies differ" in run("found[1] and 'found' or 'none'")
    assert run("redis.call('del', unpack(found))") == b":1\r\n" and run("found[1]") == resp.NULL
    in_multi = ask.pipeline([("MULTI",), ("EVAL", "return redis.call('keys', '*')", 0), ("EXEC",)])
    assert b"a script in MULTI cannot list" in in_multi[-1]


def test_a_number_as_a_key_has_all_its_digits(ask):
    script = "redis.call('set', 1234567890123456, 0.1) return redis.call('get', 1234567890123456)"
    ask("SET", "1234567890123456", "old")
    assert ask("EVAL", script, 1, "1234567890123456") == resp.bulk(b"0.10000000000000001")


def test_a_function_can_be_killed_without_admin(proxy):
    with Raw(proxy) as ask:
        assert ask("FUNCTION", "KILL").startswith(b"-NOTBUSY") and b"--admin" in ask("FUNCTION", "FLUSH")


def test_functions_are_loaded_on_every_store(ask):
    library = (
        "#!lua name=counting\nredis.register_function('up', function(k) return redis.call('incr', k[1]) end)"
    )
    assert ask("FUNCTION", "LOAD", "REPLACE", library) == resp.bulk(b"counting")
    assert set(ask.pipeline([("FCALL", "up", 1, f"k{n}") for n in range(20)])) == {b":1\r\n"}
    assert ask("FUNCTION", "FLUSH") == resp.OK and ask("FUNCTION", "KILL").startswith(b"-NOTBUSY")


def test_a_script_that_does_not_end_can_be_killed_and_is_killed_if_nobody_does(tmp_path):
    with (
        proxies.on_lab(tmp_path, labs.TINY, "--admin") as (_, address),
        Raw(address) as ask,
        Raw(address) as stuck,
    ):
        assert ask("SCRIPT", "KILL").startswith(b"-NOTBUSY")
        ask("CONFIG", "SET", "lua-time-limit", 10)
        stuck.send([("EVAL", "while true do end", 0)])
        eventually(lambda: ask("SCRIPT", "KILL") == resp.OK)
        assert stuck.reply().startswith(b"-")
        eventually(lambda: ask("SET", "k", 1) == resp.OK)
        assert stuck("EVAL", "while true do end", 0).startswith(b"-")
        eventually(lambda: ask("INCR", "k") == b":2\r\n")


def test_the_cache_of_scripts_drops_the_one_used_longest_ago(monkeypatch):
    monkeypatch.setattr(scripts, "MAX_BYTES", 2500)
    cache, texts = scripts.ScriptCache(), [bytes([n]) * 1000 for n in range(3)]
    for text in (texts[0], texts[1], texts[0], texts[2]):
        cache.add(text)
    found = [cache.get(hashlib.sha1(text).hexdigest().encode()) for text in texts]
    assert found == [texts[0], None, texts[2]]
