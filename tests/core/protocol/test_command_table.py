"""Holds the table of commands against a real Redis, and against the code that implements the commands."""

import pytest
import redis

from distcache.clients.proxy import session
from distcache.core.protocol.command_specs import Handling, Reply
from distcache.core.protocol.command_table import TABLE, served_by
from distcache.servers.stores import semantics
from support.stores import redis_server

pytestmark = [pytest.mark.requires("redis-server"), pytest.mark.store]


@pytest.fixture(scope="module")
def store():
    with redis_server() as (address, _), redis.Redis(*address, protocol=2) as client:
        yield client


@pytest.fixture(scope="module")
def known(store):
    """Each command's spec in the table, with what Redis says of it."""
    theirs = store.command()
    return [(name.decode(), spec, theirs[name.decode()]) for name, spec in TABLE.items()]


def test_arities_and_flags_are_those_of_redis(known):
    for name, spec, facts in known:
        assert spec.arity == facts["arity"], name
        assert spec.no_auth == ("no_auth" in facts["flags"]), name
        writes_by_option = name in ("sort", "georadius", "georadiusbymember")
        assert (spec.writes or writes_by_option) == ("write" in facts["flags"]), name


def test_keys_are_where_redis_finds_them(store, known):
    for name, spec, facts in known:
        if not spec.keys:
            assert facts["first_key_pos"] == 0 and "movablekeys" not in facts["flags"], name
            continue
        # Every argument is a number of its own, so a count of keys is one too.
        length = spec.arity if spec.arity > 0 else 6 - spec.arity
        words = [name.encode(), *(b"%d" % n for n in range(2, length + 1))]
        ours = [words[position].decode() for run in spec.keys for position in run.positions(words)]
        assert sorted(ours) == sorted(store.execute_command("COMMAND GETKEYS", *words)), name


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
    assert session._HANDLERS.keys() == served_by(Handling.PROXY).keys()
