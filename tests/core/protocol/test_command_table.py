"""Holds the table of commands against real servers, and against the code that implements the commands."""

import pytest
import redis

from distcache.core.protocol.command_specs import Handling, Reply
from distcache.core.protocol.command_table import TABLE, served_by, spec_of
from distcache.servers.stores import semantics
from support import stores

pytestmark = pytest.mark.store

# Redis calls these read-only, though a script may write and PFCOUNT changes its value.
MAY_WRITE = {b"eval", b"evalsha", b"fcall", b"pfcount"}
# Their keys follow options, so `test_keys_behind_options_are_found` has them.
BY_OPTION = {b"xread", b"xreadgroup", b"sort", b"georadius", b"georadiusbymember"}


@pytest.fixture(scope="module", params=stores.MAKES)
def server(request):
    with stores.of_make(request.param) as (address, _), redis.Redis(*address, protocol=2) as client:
        client.response_callbacks.clear()
        yield client


@pytest.fixture(scope="module")
def store():
    with stores.of_make("redis-7") as (address, _), redis.Redis(*address, protocol=2) as client:
        yield client


def commands_of(server):
    """Return each command's and subcommand's name as words, arity and flags, and whether it has keys."""
    rows = server.execute_command("COMMAND")
    rows = [each for row in rows for each in (row[9] if len(row) > 9 and row[9] else [row])]
    return [
        (name.lower().split(b"|"), arity, flags, bool(first) or b"movablekeys" in flags)
        for name, arity, flags, first, *_ in rows
    ]


def keys_by_redis(server, words):
    return sorted(server.execute_command("COMMAND", "GETKEYS", *words))


def keys_by_table(words):
    return sorted(words[position] for position in spec_of(words).key_positions(words))


def test_every_command_on_keys_has_a_row_with_its_arity_and_flags(server):
    # Redis 7.0 has replaced STRALGO, and 6.2 does not list the subcommands of MEMORY.
    on_keys = [row for row in commands_of(server) if row[3] and row[0] not in ([b"stralgo"], [b"memory"])]
    assert len(on_keys) > 150
    for name, arity, flags, _ in on_keys:
        spec = spec_of(name)
        assert spec is not None and spec.accepts(abs(arity)), name
        assert spec.arity == arity or spec.arity < 0, name
        if spec.service not in (Handling.NONE, Handling.ADMIN) and name[0] not in MAY_WRITE:
            assert spec.writes == (b"write" in flags), name
            assert spec.blocks or b"blocking" not in flags, name


def test_only_the_same_commands_need_no_login(store):
    assert {name for name, facts in store.command().items() if "no_auth" in facts["flags"]} == {
        name.decode() for name, spec in TABLE.items() if spec.no_auth
    }


def test_keys_are_where_redis_finds_them(server):
    for name, arity, _, has_keys in commands_of(server):
        if (spec := spec_of(name)) is None or spec.service in (Handling.NONE, Handling.ADMIN):
            continue
        if has_keys and name[0] not in BY_OPTION:
            # Every argument is a number of its own, so a count of keys is one too.
            length = arity if arity > 0 else 6 - arity
            words = [*name, *(b"%d" % n for n in range(len(name) + 1, length + 1))]
            assert keys_by_table(words) == keys_by_redis(server, words), name


@pytest.mark.parametrize(
    "command",
    [
        "XREAD COUNT 1 STREAMS a b 0 0",
        "XREADGROUP GROUP streams streams NOACK STREAMS a >",
        "XREADGROUP GROUP group c STREAMS a >",
        "XREADGROUP GROUP g group STREAMS a >",
        "SORT a BY store GET store LIMIT 0 1",
        "SORT store by x* STORE b",
        "GEORADIUS a 1 1 1 km COUNT 1 STOREDIST b",
        "GEORADIUSBYMEMBER a store 1 km STORE b",
    ],
)
def test_keys_behind_options_are_found(command):
    words = command.encode().split()
    assert keys_by_table(words) == [key for key in (b"a", b"b") if key in words] + [b"store"] * (
        words[1] == b"store"
    )


def test_an_option_ends_at_a_zero_byte_as_it_does_in_redis(store):
    store.rpush("list", 1)
    assert store.execute_command("SORT", "list", b"STORE\0x", "sorted") == 1
    assert keys_by_table([b"sort", b"list", b"STORE\0x", b"sorted"]) == [b"list", b"sorted"]


def test_the_commands_that_redis_6_lacks_are_marked(store):
    for name, spec in served_by(Handling.STORE).items():
        _, docs = store.execute_command("COMMAND DOCS", name)
        since = docs[docs.index(b"since") + 1]
        assert spec.needs_redis_7 == (int(since.split(b".")[0]) >= 7), name


def test_a_count_of_keys_is_the_sum_over_the_keys(store):
    for name in (name for name, spec in TABLE.items() if spec.reply is Reply.KEY_COUNT):
        store.mset({"a": 1, "b": 2})
        assert store.execute_command(name.decode(), "a", "absent", "b") == 2, name


def test_exactly_the_served_commands_are_implemented():
    assert semantics._HANDLERS.keys() == served_by(Handling.STORE).keys()
