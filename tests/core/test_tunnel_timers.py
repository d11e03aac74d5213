"""What a tunnel endpoint does as time passes. The test calls its C directly, and so makes its ticks."""

import select
import socket

import cffi
import pytest

from distcache.core import files
from distcache.core.native import build
from distcache.core.tunnel import endpoint
from support.tunnels import (
    CHALLENGE,
    HELLO,
    KEEPALIVE,
    KEY,
    LISTED,
    LOOPBACK,
    OTHER_KEY,
    SWITCH,
    UNLISTED,
    FarEnd,
)

pytestmark = pytest.mark.switch

_DECLARATIONS = """
struct arrival { struct peer_settings from; uint8_t *bytes; uint32_t length; };
void *inbox_new(void);
void *outbox_new(void);
void outbox_flush(void *);
struct endpoint *endpoint_new(int, const struct sodium *, bool);
void endpoint_configure(struct endpoint *, uint64_t, uint32_t);
bool endpoint_set_peer(struct endpoint *, const struct peer_settings *);
void endpoint_tick(struct endpoint *, void *);
uint32_t endpoint_receive(struct endpoint *, void *, void *, uint32_t, struct arrival *, uint32_t *);
"""


@pytest.fixture(scope="module")
def library():
    def fill(folder):
        includes = "".join(f'#include "{path.name}"\n' for path in sorted(endpoint.SOURCES.glob("*.c")))
        (folder / "all.c").write_text(f"#pragma GCC visibility push(default)\n{includes}")
        build.link_library("the tunnel", [folder / "all.c"], [endpoint.SOURCES], folder / "all.so")

    digest = build.digest_of(endpoint.SOURCES.glob("*.[ch]"))
    ffi = cffi.FFI()
    ffi.cdef(endpoint.declarations() + _DECLARATIONS)
    return ffi, ffi.dlopen(
        str(build.cached(files.cache_folder() / "tunnel", "test", digest, fill) / "all.so")
    )


class Ticked:
    """An endpoint with an open port, and a far end whose every datagram it handles at once."""

    def __init__(self, ffi, c, udp, far):
        self._ffi, self._c, self._udp, self.far = ffi, c, udp, far
        self._handle = c.endpoint_new(udp.fileno(), endpoint.sodium(ffi), False)
        self._inbox, self._outbox = c.inbox_new(), c.outbox_new()
        self.set_keys(KEY)
        c.endpoint_configure(self._handle, SWITCH, 0)
        self.arrivals, self._send, far.send = 0, far.send, self._handle_now

    def _handle_now(self, *datagrams):
        arrival, count = self._ffi.new("struct arrival *"), self._ffi.new("uint32_t *")
        for datagram in datagrams:
            self._send(datagram)
            assert select.select([self._udp], [], [], 30)[0]
            self._c.endpoint_receive(self._handle, self._inbox, self._outbox, 1, arrival, count)
            self._c.outbox_flush(self._outbox)
            self.arrivals += count[0]

    def tick(self, count=1, keepalives=False):
        """Return the kinds of what the endpoint sent in the last tick."""
        for _ in range(count):
            if keepalives:
                self.far.send(self.far.session.seal(b"", KEEPALIVE))
            self._tick()
            # An empty datagram marks the end of what this tick has sent.
            self._udp.sendto(b"", self.far.address)
            kinds = {datagram[1] for datagram in iter(lambda: self.far.socket.recv(2000), b"")}
        return kinds

    def tick_unheard(self, count):
        """Tick, and throw away what comes, which may be more than the far end's socket holds."""
        for _ in range(count):
            self._tick()
        self.far.waiting()

    def _tick(self):
        self._c.endpoint_tick(self._handle, self._outbox)
        self._c.outbox_flush(self._outbox)

    def list_far_end(self):
        settings = {"id": LISTED, "address": LOOPBACK, "udp_port": self.far.address[1]}
        self._c.endpoint_set_peer(self._handle, self._ffi.new("struct peer_settings *", settings))

    def set_keys(self, *keys):
        self._c.endpoint_set_keys(self._handle, b"".join(keys), len(keys))

    def hears(self, identity=LISTED):
        return self._c.endpoint_hears(self._handle, identity)

    def dropped(self):
        return {
            why: count for why, count in endpoint.drops(self._ffi, self._c, self._handle).items() if count
        }


@pytest.fixture
def near(library):
    with socket.socket(type=socket.SOCK_DGRAM) as udp:
        udp.bind(("127.0.0.1", 0))
        udp.setblocking(False)
        with FarEnd(udp.getsockname()) as far:
            yield Ticked(*library, udp, far)


def test_a_silent_peer_is_called_after_two_ticks_and_is_down_after_eight(near):
    near.list_far_end()
    near.far.call()
    assert (near.tick(), near.tick()) == ({KEEPALIVE}, {KEEPALIVE, HELLO})
    near.tick(5)
    assert near.hears()
    near.tick()
    assert not near.hears()
    assert near.tick(92) == {HELLO}


def test_a_session_is_replaced_after_two_minutes_and_ends_after_three(near):
    near.list_far_end()
    near.far.call()
    assert near.tick(1199, keepalives=True) == {KEEPALIVE}
    assert near.tick(1, keepalives=True) == {KEEPALIVE, HELLO}
    near.tick(600, keepalives=True)
    near.far.send(near.far.session.seal(b"too old"))
    assert (near.arrivals, near.dropped()) == (0, {"no_session": 1})


def test_a_new_first_key_starts_calls_and_leaves_the_session_its_whole_life(near):
    near.list_far_end()
    near.far.call()
    near.set_keys(OTHER_KEY, KEY)
    assert near.tick(1, keepalives=True) == near.tick(1000, keepalives=True) == {KEEPALIVE, HELLO}
    near.far.key = OTHER_KEY
    near.far.call()
    near.set_keys(OTHER_KEY)
    assert (near.tick(1, keepalives=True), near.dropped()) == ({KEEPALIVE}, {})


def test_a_datagram_or_a_handshake_that_was_held_back_for_six_seconds_is_refused(near):
    far = near.far
    far.call()
    session, (late, too_late) = far.session, (far.session.seal(b"held back") for _ in range(2))
    far.send(far.hello())
    confirm, far.session = far.confirm(far.take(CHALLENGE)), session
    near.tick(30, keepalives=True)
    far.send(late)
    near.tick(30, keepalives=True)
    far.send(too_late, confirm)
    assert (near.arrivals, near.dropped()) == (1, {"replayed": 2})


def test_learned_peers_are_bounded_and_expire(near):
    far = near.far
    for far.identity in range(UNLISTED, UNLISTED + 4096):
        far.call()
    far.identity = LISTED
    far.send(far.hello())
    assert (far.waiting(), near.dropped()) == ([], {"unknown_peer": 1})
    near.list_far_end()
    far.call()
    near.tick_unheard(100)
    far.identity = UNLISTED + 4096
    far.call()
    assert near.hears(far.identity) and not near.hears(UNLISTED)
