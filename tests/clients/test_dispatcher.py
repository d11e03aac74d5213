"""A dispatcher in front of real shims, on a clock that the tests advance."""

import itertools
from collections import Counter, deque
from dataclasses import replace

import pytest

from distcache import OutcomeUnknownError, RequestTimeoutError, UnavailableError
from distcache.clients.dispatcher import Dispatcher, Settings
from distcache.clients.jobs import Job
from distcache.core.protocol import wire
from distcache.core.protocol.keys import BUCKETS, digest_of, server_bucket
from distcache.core.protocol.messages import ShimConfig
from distcache.core.protocol.wire import Copy, Op, Status
from distcache.servers.shim import Shim
from distcache.servers.stores.base import StoreResult

PROXY = Settings(timeout=3.0, resend_after=0.1, window=256, backlog=16384, fail_fast=True)
LIBRARY = replace(PROXY, fail_fast=False)
STEP = 0.005


class TimedJob(Job):
    def end(self):
        self.took = self.cluster.now - self.arrival


class ShimCluster:
    """A dispatcher and `count` shims. Server b % count has bucket b, and a round trip takes one step."""

    def __init__(self, settings=PROXY, count=4):
        self.now, self.settings, self.tally = 0.0, settings, Counter()
        self.dispatcher = Dispatcher("here:1", settings, self.tally)
        self.shims = [Shim(f"s{n}") for n in range(count)]
        self.place([bucket % count for bucket in range(BUCKETS)])
        self.frozen, self.cached, self.knows_probes = set(), set(), True
        # For each store the commands that it does in a step and those that wait; and the writes done.
        self.speeds, self.backlogs, self.written = (
            [10_000] * count,
            [deque() for _ in range(count)],
            Counter(),
        )
        self.sent = Counter()
        self._numbers = itertools.count()
        for shim in self.shims:
            shim.store_connected()

    def place(self, owners):
        self.owners = owners
        for n, shim in enumerate(self.shims):
            shim.configure(
                ShimConfig(1, shim.name, 0, [], [b for b in range(BUCKETS) if owners[b] == n]), 0.0
            )

    def key(self, server):
        keys = (b"%d" % n for n in self._numbers)
        return next(key for key in keys if self.owners[server_bucket(digest_of(key))] == server)

    def ask(self, op, where):
        key = where if isinstance(where, bytes) else self.key(where)
        job = TimedJob(op, key, b"", self.now, self.now + self.settings.timeout)
        job.cluster = self
        self.dispatcher.submit([job], self.now)
        return job

    def call(self, op, where):
        job = self.ask(op, where)
        while not hasattr(job, "took"):
            self.run(STEP)
        return job

    def run(self, seconds):
        dispatcher = self.dispatcher
        for _ in range(round(seconds / STEP)):
            dispatcher.launch(self.now)
            outgoing, dispatcher.outgoing = dispatcher.outgoing, []
            self.now += STEP
            replies = [reply for datagram in outgoing if (reply := self._route(datagram))]
            dispatcher.receive(replies + self._serve(), self.now)
            dispatcher.tick(self.now)
            while dispatcher.ended:
                dispatcher.ended.pop().end()

    def _route(self, datagram):
        packet = wire.decode(datagram)
        self.sent[packet.op] += 1
        if packet.op == Op.GET and packet.key in self.cached:
            reply = wire.reply(packet, Status.OK, b"hit")
            return reply[:3] + bytes([Copy.LEAF]) + reply[4:]
        if (server := self.owners[server_bucket(packet.digest)]) not in self.frozen:
            if packet.op == Op.PROBE and not self.knows_probes:
                datagram = datagram[:1] + b"\x3f" + datagram[2:]
            self.shims[server].receive(datagram, self.now)
        return None

    def _serve(self):
        replies = []
        for shim, backlog, speed in zip(self.shims, self.backlogs, self.speeds, strict=True):
            backlog += shim.take_commands(self.now)
            for _ in range(min(speed, len(backlog))):
                command = backlog.popleft()
                self.written[command.key] += command.op == Op.SET
                shim.stored(command, StoreResult(Status.OK), self.now)
            replies, shim.out.datagrams = replies + shim.out.datagrams, []
        return replies


def succeeds_at_once(job):
    return job.result in (b"", b"hit") and job.took < 3 * STEP


def test_a_healthy_cluster_is_not_probed():
    cluster = ShimCluster()
    assert all(succeeds_at_once(cluster.call(Op.SET, server)) for server in range(4))
    cluster.run(5)
    assert cluster.sent == {Op.SET: 4}


def test_a_lost_store_fails_at_once_and_serves_after_the_next_probe():
    cluster = ShimCluster()
    cluster.shims[0].store_lost("it is gone", 0.0)
    for op in (Op.SET, Op.GET, Op.SET):
        job = cluster.call(op, 0)
        assert type(job.result) is UnavailableError and "it is gone" in str(job.result) and job.took < 0.05
    assert cluster.ask(Op.SET, 0).done
    cluster.shims[0].store_connected()
    cluster.run(0.15)
    assert succeeds_at_once(cluster.call(Op.SET, 0))
    assert cluster.dispatcher.detector.down == []


@pytest.mark.parametrize("fault", ["shim", "store"])
@pytest.mark.parametrize("known", [False, True])
def test_a_frozen_server_is_detected_for_all_its_keys_and_recovers(fault, known):
    cluster = ShimCluster()
    if known:
        for n in range(1000):
            cluster.ask(Op.GET, n % 4)
        cluster.run(1)
        assert cluster.dispatcher.detector.by_bucket[0].name == "s0"
    cluster.frozen, cluster.speeds[0] = {0} if fault == "shim" else set(), 0
    first = cluster.call(Op.SET, 0)
    assert type(first.result) is OutcomeUnknownError and 1 <= first.took < 1.5
    for _ in range(20):
        write, read = cluster.call(Op.SET, 0), cluster.call(Op.GET, 0)
        assert type(write.result) is UnavailableError and write.sent_at is None
        assert type(read.result) is UnavailableError and read.took < 0.03
        assert succeeds_at_once(cluster.call(Op.SET, 1))
    cluster.frozen, cluster.speeds[0] = set(), 1000
    cluster.run(0.15)
    assert succeeds_at_once(cluster.call(Op.SET, 0))


def test_switches_go_on_answering_for_a_silent_server():
    cluster = ShimCluster()
    seen, unseen = cluster.cached = cluster.key(0), cluster.key(0)
    cluster.call(Op.GET, seen)
    cluster.frozen = {0}
    cluster.call(Op.SET, 0)
    assert succeeds_at_once(cluster.call(Op.GET, unseen))
    for _ in range(2000):
        cluster.ask(Op.GET, 0)
    assert succeeds_at_once(cluster.call(Op.GET, seen))


def test_buckets_that_have_left_a_server_do_not_go_down_with_it():
    cluster = ShimCluster()
    cluster.frozen = {0}
    cluster.call(Op.SET, 0)
    cluster.place([1 if bucket % 8 == 0 else bucket % 4 for bucket in range(BUCKETS)])
    cluster.run(1)
    assert all(succeeds_at_once(cluster.call(Op.SET, 1)) for _ in range(50))
    assert cluster.call(Op.SET, 0).sent_at is None


@pytest.mark.parametrize("knows_probes", [True, False])
def test_a_short_refusal_is_retried(knows_probes):
    cluster = ShimCluster()
    cluster.knows_probes = knows_probes
    owners, key = cluster.owners, cluster.key(0)
    cluster.shims[0].configure(ShimConfig(2, "s0", 0, [], []), 0.0)
    job = cluster.ask(Op.SET, key)
    cluster.run(2)
    cluster.place(owners)
    cluster.run(0.6)
    assert job.result == b"" and cluster.written[key] == 1


def test_shims_that_know_no_probe_are_not_taken_for_dead():
    cluster = ShimCluster()
    cluster.knows_probes, cluster.frozen = False, {0}
    for _ in range(3):
        assert type(cluster.call(Op.GET, 0).result) is RequestTimeoutError
        assert succeeds_at_once(cluster.call(Op.SET, 1))


@pytest.mark.parametrize("fault", ["shim", "store"])
def test_the_library_retries_through_a_short_outage(fault):
    cluster = ShimCluster(LIBRARY)
    cluster.frozen = {0} if fault == "shim" else set()
    cluster.shims[0].store_lost("gone", 0.0)
    jobs = [cluster.ask(op, 0) for op in (Op.GET, Op.SET) * 500]
    cluster.run(2)
    cluster.frozen = set()
    cluster.shims[0].store_connected()
    cluster.run(1)
    assert {job.result for job in jobs} == {b""}


@pytest.mark.parametrize("settings", [PROXY, LIBRARY], ids=["proxy", "library"])
@pytest.mark.parametrize(("count", "failing"), [(4, 1), (32, 24)])
@pytest.mark.parametrize("fault", ["frozen", "slow", "refusing"])
def test_a_flood_for_failing_servers_leaves_the_others_their_speed(settings, count, failing, fault):
    cluster = ShimCluster(settings, count)
    for n in range(failing):
        if fault == "frozen":
            cluster.frozen.add(n)
        elif fault == "slow":
            cluster.speeds[n] = 1
        else:
            cluster.shims[n].store_lost("gone", 0.0)
    flood = [cluster.ask(Op.SET, n % failing) for n in range(3000)]
    cluster.run(0.15)
    while cluster.now < 3.1:
        job = cluster.call(Op.GET, count - 1)
        assert job.result == b"" and job.took < 0.11
    assert max(job.took for job in flood) < settings.timeout + 2 * STEP


def test_a_full_queue_sheds_only_for_its_own_server():
    cluster = ShimCluster(replace(LIBRARY, backlog=300))
    cluster.frozen = {0}
    for _ in range(300):
        cluster.ask(Op.SET, 0)
    cluster.run(0.05)
    extra = [cluster.ask(Op.SET, 0) for _ in range(400)]
    assert "make fewer at once; the write was not applied" in str(extra[-1].result)
    assert succeeds_at_once(cluster.call(Op.SET, 1))


@pytest.mark.slow
@pytest.mark.parametrize("callers", [500, 5000, 15000])
def test_an_overloaded_server_keeps_its_throughput_and_the_excess_is_not_applied(callers):
    cluster = ShimCluster(count=1)
    cluster.speeds, seconds = [5], 8
    jobs, ended = [cluster.ask(Op.SET, 0) for _ in range(callers)], []
    while cluster.now < seconds:
        cluster.run(0.05)
        ended += [job for job in jobs if job.done]
        jobs = [cluster.ask(Op.SET, 0) if job.done else job for job in jobs]
    done = [job for job in ended if job.result == b""]
    capacity = seconds / STEP * 5
    assert len(done) > 0.95 * capacity and cluster.sent[Op.SET] < 2.2 * capacity
    assert {type(job.result) for job in ended} <= {bytes, UnavailableError}
    assert not any(cluster.written[job.key] for job in ended if job.result != b"")
    assert (len(done) < len(ended)) == (callers > 3000)
