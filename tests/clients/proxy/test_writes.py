"""Writes that the proxy combines or batches, as their senders and other clients see them."""

import itertools
import random
import time
from collections import Counter, defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest

from distcache.clients.proxy import resp
from distcache.clients.workloads.checkers import linearizability
from distcache.clients.workloads.checkers.linearizability import Operation
from distcache.control import buckets
from distcache.core.protocol.keys import digest_of, server_bucket
from distcache.core.protocol.wire import Op, Status
from distcache.servers.stores.arithmetic import LARGEST
from support import lossy, proxies
from support.labs import eventually
from support.proxies import Raw

OWNERS = buckets.to_servers(["rack1-s1", "rack2-s1"])
NUMBERS = itertools.count()
OVERFLOW = b"-ERR increment or decrement would overflow\r\n"
each_order = pytest.mark.parametrize("flags", [(), ("--reorder-writes",)], ids=["in order", "reordered"])


def owner(key):
    return OWNERS[server_bucket(digest_of(key))]


def new_keys(count, server=None):
    keys = (b"writes:%d" % n for n in NUMBERS)
    return list(itertools.islice((key for key in keys if server in (None, owner(key))), count))


@pytest.fixture
def start(lab):
    """Start a proxy that has learned the servers, and return its address and its path to the lab."""

    def started(*flags, timeout=30):
        path = stack.enter_context(lossy.path_to(lab.service))
        address = stack.enter_context(proxies.proxy(path.service, "--timeout", str(timeout), *flags))
        proxies.await_batches(address, "writes:warm")
        path.ops.clear()
        return address, path

    with ExitStack() as stack:
        yield started


def requests(path):
    """Return a set that collects each write that passes, once however often it is resent."""
    seen = set()
    path.on_request = lambda packet: packet.op == Op.PROBE or not seen.add((packet.op, *packet[3:5]))
    return seen


def test_one_keys_writes_are_one_request_and_so_are_one_servers(start):
    (address, path), keys = start(), new_keys(40, "rack1-s1")
    with Raw(address) as ask:
        for commands, replies, op in (
            ([("SET", keys[0], n) for n in range(40)], [resp.OK] * 40, Op.SET),
            ([("INCRBY", keys[0], 2), ("INCR", keys[0]), ("DECRBY", keys[0], -3)], [41, 42, 45], Op.COMMAND),
            ([("SETNX", key, "v") for key in keys], [0] + [1] * 39, Op.BATCH),
        ):
            seen = requests(path)
            assert ask.pipeline(commands) == [resp.number(r) if isinstance(r, int) else r for r in replies]
            assert [each[0] for each in seen] == [op]


def test_another_client_sees_a_pipeline_take_effect_in_order(lab, client, start):
    (address, path), keys = start(), new_keys(24)
    client.mset(dict.fromkeys(keys, "0"))
    lab.heat(client, *keys[4::5])

    def write():
        with Raw(address) as ask:
            for generation in range(1, 100):
                assert ask.pipeline([("SET", key, generation) for key in keys]) == [resp.OK] * len(keys)

    with ThreadPoolExecutor(1) as pool:
        writing, rng, views = pool.submit(write), random.Random(0), set()
        while not writing.done():
            # The hot keys stay hot. The others are read too seldom for all of them to be cached.
            earlier, later = sorted((rng.randrange(4, 24, 5), rng.randrange(24)))
            views.add(view := (int(client.get(keys[later])), int(client.get(keys[earlier]))))
            assert view[0] <= view[1]
        writing.result()
    assert len(views) > 10 and path.ops[Op.BATCH] > 0


@each_order
def test_only_with_the_flag_does_a_write_pass_one_for_another_server(client, start, flags):
    (address, path), (slow,), (quick,) = start(*flags), new_keys(1, "rack1-s1"), new_keys(1, "rack2-s1")
    held = []
    path.on_request = lambda packet: packet.key != slow or packet.op == Op.PROBE or held.append(packet)
    with Raw(address) as ask:
        ask.send([("SET", slow, "1"), ("SET", quick, "2"), ("GET", slow)])
        eventually(lambda: len(held) >= 2)
        if flags:
            eventually(lambda: client.get(quick) == b"2")
        else:
            assert client.get(quick) is None
        assert {packet.op for packet in held} == {Op.SET}
        path.on_request = lambda _: True
        assert [ask.reply() for _ in range(3)] == [resp.OK, resp.OK, resp.bulk(b"1")]


@each_order
def test_each_keys_writes_keep_their_order_whether_cached_long_or_batched(lab, client, start, flags):
    (address, _), keys, rng = start(*flags), new_keys(12), random.Random(0)
    client.mset(dict.fromkeys(keys, ""))
    lab.heat(client, *keys[:3])
    values = dict.fromkeys(keys, b"")
    with Raw(address) as ask:
        for _ in range(4):
            commands, replies = [], []
            for key in rng.choices(keys, k=150):
                commands.append(("APPEND", key, part := rng.randbytes(rng.choice([1, 5, 300] * 9 + [9000]))))
                values[key] += part
                replies.append(resp.number(len(values[key])))
            assert ask.pipeline(commands) == replies
        assert client.mget(keys) == list(values.values())


@each_order
def test_concurrent_writers_stay_linearizable_and_count_exactly_through_loss(start, flags):
    (address, path), keys, (counter,) = start(*flags), new_keys(6), new_keys(1)
    loss, history = random.Random(0), defaultdict(list)
    path.on_request = path.on_reply = lambda _: loss.random() > 0.03

    def work(name):
        rng = random.Random(name)
        with Raw(address) as ask:
            for number in range(40):
                sets = [("SET", key, f"{name}:{number}".encode()) for key in rng.sample(keys, 3)]
                commands = rng.choice([[("INCR", counter)] * rng.choice((1, 3)), sets, [("GET", sets[0][1])]])
                began, replies, ended = time.monotonic(), ask.pipeline(commands), time.monotonic()
                for (command, key, *value), reply in zip(commands, replies, strict=True):
                    assert not reply.startswith(b"-")
                    seen = reply[1:-2] if key == counter else (value or reply.split()[1:] or [None])[0]
                    history[key].append(Operation(str(name), command != "GET", seen, began, ended))

    with ThreadPoolExecutor(12) as pool:
        list(pool.map(work, range(12)))
    increments = history.pop(counter)
    assert sorted(int(each.value) for each in increments) == list(range(1, len(increments) + 1))
    assert linearizability.miscounted(increments) == []
    assert all(map(linearizability.is_linearizable, history.values()))
    with Raw(address) as ask:
        assert ask("GET", counter) == resp.bulk(b"%d" % len(increments))
    assert proxies.counters(address)["resends"] > 0 < path.ops[Op.BATCH]


def test_as_many_increments_succeed_as_fit(proxy):
    (counter,) = new_keys(1)
    with ExitStack() as stack:
        first, *crowd = [stack.enter_context(Raw(proxy)) for _ in range(61)]
        # The second round's increments are known to the proxy by their bytes.
        for _ in range(2):
            first("SET", counter, LARGEST - 25)
            for each in crowd:
                each.send([("INCR", counter)])
            replies = Counter(each.reply() for each in crowd)
            assert replies == {OVERFLOW: 35, **{resp.number(LARGEST - n): 1 for n in range(25)}}
        there_and_back = [("INCR", counter), ("DECR", counter), ("INCR", counter), ("INCR", counter)]
        assert first.pipeline(there_and_back) == [
            OVERFLOW,
            *map(resp.number, (LARGEST - 1, LARGEST)),
            OVERFLOW,
        ]
        first("SET", counter, "text")
        assert (
            first.pipeline([("INCR", counter)] * 3)
            == [b"-ERR value is not an integer or out of range\r\n"] * 3
        )


@each_order
@pytest.mark.parametrize("distinct", [1, 5], ids=["combined", "batched"])
def test_every_write_of_a_failed_request_says_what_became_of_it(client, start, flags, distinct):
    address, path = start(*flags, timeout=2)
    with Raw(address) as ask:
        keys = new_keys(distinct, "rack1-s1")
        commands = [("INCR", key) for key in keys] * (5 // distinct)
        path.on_request = lambda packet: (
            packet.op == Op.PROBE or path.answer(packet, Status.STORE_ERROR, b"no")
        )
        assert ask.pipeline(commands) == [b"-ERR no\r\n"] * 5
        path.on_request, path.on_reply = lambda _: True, lambda packet: len(packet.value) > 500
        assert all(b"may or may not" in reply for reply in ask.pipeline(commands))
        assert client.mget(keys) == [b"%d" % (5 // distinct)] * distinct


def test_a_server_that_rejects_a_batch_gets_single_writes_from_then_on(start):
    (address, path), keys = start(), new_keys(10, "rack1-s1")
    path.on_request = lambda packet: (
        packet.op not in (Op.BATCH, Op.PROBE) or path.answer(packet, Status.INVALID, b"upgrade it")
    )
    with Raw(address) as ask:
        for count in (1, 2, 3):
            assert ask.pipeline([("INCR", key) for key in keys]) == [resp.number(count)] * 10
    assert path.ops[Op.BATCH] == 1


def test_a_batch_that_one_shim_applied_is_not_sent_again_when_another_rejects_it(client, start):
    (address, path), keys = start(), new_keys(10, "rack1-s1")
    path.on_reply = lambda packet: not packet.value.startswith(b"*10\r\n")
    path.on_request = lambda packet: (
        packet.op != Op.BATCH or path.ops[Op.BATCH] == 1 or path.answer(packet, Status.INVALID, b"upgrade it")
    )
    with Raw(address) as ask:
        assert all(b"may or may not" in reply for reply in ask.pipeline([("INCR", key) for key in keys]))
    eventually(lambda: client.mget(keys) == [b"1"] * 10)


def test_writers_of_a_silent_server_hold_up_no_others(start):
    (address, path), (quick,) = start(), new_keys(1, "rack2-s1")
    path.on_request = lambda packet: packet.op == Op.PROBE or owner(packet.key) != "rack1-s1"
    with ExitStack() as stack:
        ask, *stuck = [stack.enter_context(Raw(address)) for _ in range(41)]
        for each, key in zip(stuck, new_keys(40, "rack1-s1"), strict=True):
            each.send([("INCR", key)])
        assert [ask("INCR", quick) for _ in range(20)] == [resp.number(n + 1) for n in range(20)]
        path.on_request = lambda _: True
        assert {each.reply() for each in stuck} == {resp.number(1)}
