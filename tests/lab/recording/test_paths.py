"""Which coherence packets count as a write's own."""

from distcache.core.protocol import wire
from distcache.core.protocol.wire import InvalidationPath, Op, Status
from distcache.lab.recording.trace import Path, own_paths, paths_of
from distcache.tofino.soft.events import Event

DIGEST = bytes(16)
BOTH, EXTRA = InvalidationPath(0, 1, 0, 1), InvalidationPath(0, 0, 1, 1)
SET = wire.request(Op.SET, 9, 1, DIGEST, b"key")
REPLY = wire.reply(wire.decode(SET), Status.OK)


def event(datagram, out=None):
    return Event("ingress", 0, "switch", 0, bytes(42) + datagram, out=bytes(42) + out if out else b"")


def invalidate(version, copies):
    return wire.coherence(DIGEST, wire.invalid_stamp(version), copies)


def update(version, copies):
    return wire.coherence(DIGEST, wire.valid_stamp(version, b""), copies)


def own(*datagrams):
    kept, is_complete = own_paths([Path([event(datagram)]) for datagram in datagrams])
    return [path.events[0].frame[42:] for path in kept], is_complete


def test_the_rounds_of_other_writes_before_and_after_are_left_out():
    ours = [SET, invalidate(3, BOTH), invalidate(3, EXTRA), REPLY, update(4, EXTRA), update(4, BOTH)]
    assert own(update(2, BOTH), *ours, invalidate(5, BOTH), update(6, BOTH)) == (ours, True)
    assert own(*ours[:-1]) == (ours[:-1], False)


def test_an_unanswered_write_keeps_every_try():
    tries = [SET, invalidate(3, BOTH), invalidate(3, BOTH)]
    assert own(*tries) == (tries, True)
    assert own(update(2, BOTH)) == ([], True)


def test_events_of_datagrams_that_overlap_are_told_apart_and_other_traffic_is_ignored():
    first, second = event(SET, REPLY), event(invalidate(1, BOTH), update(2, BOTH))
    events = [first, second, event(b"other traffic"), event(update(2, BOTH)), event(REPLY)]
    assert [path.events for path in paths_of(events)] == [[first, events[4]], [second, events[3]]]
