"""The state machine of one key: its transitions, and its invariants under any order of events."""

from collections import deque

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, precondition, rule

from distcache.core.protocol import wire
from distcache.core.protocol.keys import digest_of
from distcache.core.protocol.messages import CacheId, DirectoryEntry, Layer
from distcache.core.protocol.wire import Op, Status
from distcache.servers.coherence.rounds import Content, Holder
from distcache.servers.coherence.two_phase_key import IllegalTransitionError, KeyState, TwoPhaseKey
from distcache.servers.stores.base import Fill, StoreResult
from support.shim_logic import TWO_PHASE, Rig

KEY, DIGEST = b"k", digest_of(b"k")
CACHES = [CacheId(Layer.LEAF, 0), CacheId(Layer.SPINE, 0), CacheId(Layer.SPINE, 1)]
HOLDER = Holder(CACHES[0], 7)
EVENTS = {
    "update": lambda key: key.begin_update(Content(b"v"), {HOLDER}),
    "invalidate": TwoPhaseKey.begin_invalidation,
    "acknowledge": TwoPhaseKey.finish_round,
}


@pytest.mark.parametrize(
    ("events", "expected"),
    [
        ("", KeyState.INVALID),
        ("update", KeyState.UPDATING),
        ("update update", KeyState.UPDATING),
        ("update acknowledge", KeyState.VALID),
        ("update acknowledge update", KeyState.UPDATING),
        ("update invalidate", KeyState.INVALIDATING),
        ("update acknowledge invalidate", KeyState.INVALIDATING),
        ("update invalidate acknowledge", KeyState.INVALID),
        ("invalidate", None),
        ("acknowledge", None),
        ("update acknowledge acknowledge", None),
        ("update invalidate update", None),
        ("update invalidate invalidate", None),
    ],
)
def test_transitions(events, expected):
    key = TwoPhaseKey(DIGEST, KEY)
    key.holders[HOLDER] = 128
    steps = [EVENTS[name] for name in events.split()]
    for step in steps if expected else steps[:-1]:
        step(key)
    if expected:
        assert key.state is expected
    else:
        with pytest.raises(IllegalTransitionError):
            steps[-1](key)


class OneKey(RuleBasedStateMachine):
    """One key between its store and three caches, on a network that delays, repeats and loses packets."""

    def __init__(self):
        super().__init__()
        self.shim = Rig(TWO_PHASE).shim
        self.out, self.coherence = self.shim.out, self.shim.coherence
        self.now = 0.0
        self.counter = 0
        self.value, self.store_queue = b"first", deque()
        # The generation, the stamp and the value of each cache's slot. The value is None while it is invalid.
        self.slots = {}
        self.packets, self.acknowledgements = [], []

    def collect(self):
        self.packets += map(wire.decode, self.out.datagrams)
        self.packets = [packet for packet in self.packets if packet.op != Op.REPLY]
        self.store_queue += self.shim.take_commands(self.now)
        self.out.datagrams = []

    @rule(cache=st.sampled_from(CACHES))
    def insert_or_evict(self, cache):
        if cache in self.slots:
            self.coherence.unregister(cache, DirectoryEntry(DIGEST, self.slots.pop(cache)[0]), self.now)
        else:
            self.counter += 1
            self.slots[cache] = (self.counter, 0, None)
            self.coherence.register(cache, 128, DirectoryEntry(DIGEST, self.counter), KEY)
        self.collect()

    @precondition(lambda self: self.slots)
    @rule()
    def write(self):
        self.counter += 1
        request = wire.decode(wire.request(Op.SET, 1, self.counter, DIGEST, KEY, b"%d" % self.counter))
        self.coherence.submit(self.coherence.directory[DIGEST], request, self.now)
        self.collect()

    @precondition(lambda self: self.store_queue)
    @rule(count=st.integers(1, 4))
    def run_store(self, count):
        for _ in range(min(count, len(self.store_queue))):
            if isinstance(command := self.store_queue.popleft(), Fill):
                self.coherence.filled(command, StoreResult(Status.OK, self.value), self.now)
            else:
                self.value = command.value
            self.collect()
            self.no_copy_is_stale()

    @precondition(lambda self: self.packets)
    @rule(age=st.integers(0, 3), is_acknowledged_at_once=st.booleans())
    def deliver(self, age, is_acknowledged_at_once):
        packet = self.packets[-1 - age % len(self.packets)]
        stamp, path = wire.decode_coherence(packet)
        value = packet.value[12:].rstrip(b"\0") if packet.op == Op.UPDATE else None
        visits = {CACHES[0]: path.leaf_generation, CacheId(Layer.SPINE, path.spine): path.spine_generation}
        for cache, generation in visits.items():
            if cache in self.slots and self.slots[cache][0] == generation and self.slots[cache][1] < stamp:
                self.slots[cache] = (generation, stamp, value)
        self.acknowledgements.append(packet)
        if is_acknowledged_at_once:
            self.acknowledge(0)

    @precondition(lambda self: self.acknowledgements)
    @rule(age=st.integers(0, 3))
    def acknowledge(self, age):
        self.coherence.acknowledged(self.acknowledgements[-1 - age % len(self.acknowledgements)], self.now)
        self.collect()

    @rule(seconds=st.sampled_from([0.3, 6.0]))
    def wait(self, seconds):
        self.now += seconds
        self.coherence.tick(self.now)
        self.collect()

    @invariant()
    def no_copy_is_stale(self):
        assert {value for _, _, value in self.slots.values()} <= {None, self.value}

    @invariant()
    def the_state_keeps_its_promises(self):
        key = self.coherence.directory.get(DIGEST)
        assert (key is not None) == bool(self.slots)
        if key is None:
            return
        assert (key.round is not None) == (key.state in (KeyState.UPDATING, KeyState.INVALIDATING))
        if key.state is KeyState.INVALID:
            assert {value for _, _, value in self.slots.values()} == {None}
        else:
            assert all(isinstance(command, Fill) for command in self.store_queue)
        if key.state is KeyState.INVALIDATING:
            assert key.fill is None
        else:
            assert not key.waiting_writes


TestOneKey = OneKey.TestCase
TestOneKey.settings = settings(
    derandomize=True, database=None, deadline=None, max_examples=60, stateful_step_count=60
)
