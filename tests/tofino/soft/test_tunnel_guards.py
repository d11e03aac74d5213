"""What a tunnel endpoint refuses: forgeries, replays, reflections and strangers."""

import os

import pytest

from distcache.tofino.driver import NO_PORT
from distcache.tofino.soft import Peer
from support.labs import eventually
from support.tunnels import (
    CHALLENGE,
    CONFIRM,
    HELLO,
    IS_HOST,
    KEEPALIVE,
    LISTED,
    LOOPBACK,
    OTHER_KEY,
    PACKET,
    PAYLOAD,
    PORT,
    SWITCH,
    UNLISTED,
    USES_AES,
    FarEnd,
    Session,
    add_switch,
    configure,
    dropped,
    header,
)

pytestmark = [pytest.mark.switch]


def altered(datagram):
    """Every copy with one byte changed, every shorter one, and a longer one."""
    flips = [
        datagram[:at] + bytes([byte ^ 1 << at % 8]) + datagram[at + 1 :] for at, byte in enumerate(datagram)
    ]
    return [*flips, *(datagram[:length] for length in range(len(datagram))), datagram + b"\0"]


def refuses(switch, sender, datagrams):
    """Send the datagrams, and return by how much each count of drops rose. Each must be counted once."""
    before = switch.tunnels.drops()

    def risen():
        return {
            why: count - before[why] for why, count in dropped(switch.tunnels).items() if count > before[why]
        }

    for sent, datagram in enumerate(datagrams, 1):
        sender.send(datagram)
        if sent % 100 == 0 or sent == len(datagrams):
            eventually(lambda: sum(risen().values()) == sent)  # noqa: B023
    return risen()


@pytest.mark.parametrize("flags", [0, USES_AES])
def test_a_sealed_datagram_hides_its_packet_and_takes_no_change(echo, far_end, flags):
    (caller := far_end(flags=flags)).call()
    sealed = caller.session.seal(b"a secret")
    assert refuses(echo, caller, altered(sealed)).keys() == {"malformed", "no_session", "unauthenticated"}
    assert echo.port_counters(PORT).rx_frames == 0
    caller.send(sealed)
    reply = caller.take(PACKET)
    assert caller.session.open(reply) == b"a secret" and b"secret" not in reply


def test_a_handshake_takes_no_change(echo, far_end):
    caller = far_end()
    refuses(echo, caller, altered(hello := caller.hello()))
    assert caller.waiting() == []
    caller.send(hello)
    refuses(echo, caller, altered(confirm := caller.confirm(caller.take(CHALLENGE))))
    assert caller.waiting() == [] and not echo.tunnels.is_up(LISTED)
    caller.send(confirm)
    assert caller.echoes()


def test_a_caller_takes_only_the_answer_to_its_own_hello_and_only_once(echo, far_end):
    callee = far_end()
    echo.tunnels.set_peer(LISTED, Peer(PORT, LOOPBACK, callee.address[1]))
    hello = callee.take(HELLO)
    to_another_hello = callee.challenge(hello[:20] + os.urandom(16) + hello[36:])
    refuses(echo, callee, [*altered(callee.challenge(hello)), to_another_hello])
    assert {datagram[1] for datagram in callee.waiting()} <= {HELLO}
    challenge = callee.answer()
    assert refuses(echo, callee, [challenge]) == {"no_session": 1}
    assert callee.echoes()


def test_a_stranger_gets_no_answer(echo, far_end):
    stranger = far_end(key=OTHER_KEY)
    hello = stranger.hello()
    session = Session(hello, OTHER_KEY, LISTED, is_caller=True)
    datagrams = [hello, header(PACKET, LISTED, 0) + b"plain", session.seal(b"sealed"), b"", bytes(5000)]
    assert refuses(echo, stranger, datagrams) == {"unauthenticated": 2, "no_session": 1, "malformed": 2}
    assert stranger.waiting() == []


def test_a_caller_with_the_key_must_be_what_it_is_listed_as(echo, far_end):
    echo.tunnels.set_peer(UNLISTED + 1, Peer(PORT, host_address=1, gateway=2, service_port=3))
    echo.tunnels.set_peer(UNLISTED + 2, Peer(PORT, LOOPBACK, far_end().address[1], unprotected=True))
    hosts = [far_end(identity=identity, flags=IS_HOST) for identity in (LISTED, UNLISTED)]
    switches = [far_end(identity=identity) for identity in (UNLISTED + 1, UNLISTED + 2, SWITCH, 0)]
    for caller in hosts + switches:
        assert refuses(echo, caller, [caller.hello()]) == {"unknown_peer": 1}
    echo.tunnels.configure(SWITCH, NO_PORT)
    unlisted = far_end(identity=UNLISTED)
    assert refuses(echo, unlisted, [unlisted.hello()]) == {"unknown_peer": 1}
    assert not any(caller.waiting() for caller in (*hosts, *switches, unlisted))
    (listed := far_end()).call()
    assert refuses(echo, listed, [listed.session.seal(b"of a host", PAYLOAD)]) == {"malformed": 1}


def test_each_counter_is_taken_once_in_any_order_within_the_window(echo, far_end):
    (caller := far_end()).call()

    def numbered(counter):
        caller.session.counter = counter
        return caller.session.seal(b"%d" % counter)

    # 16,384 apart, two counters have the same place in the window.
    counters = [5, 0, 64, 63, 16_389, 100, 2**40, 2**40 - 16_000]
    for counter in counters:
        caller.send(numbered(counter))
        assert caller.receive() == b"%d" % counter
        assert refuses(echo, caller, [numbered(counter)]) == {"replayed": 1}
    assert refuses(echo, caller, list(map(numbered, [*counters, 2**40 - 17_000, 2**64 - 1]))) == {
        "replayed": 10
    }


def test_a_replayed_handshake_neither_disturbs_a_session_nor_moves_its_peer(echo, far_end):
    earlier, caller, elsewhere = far_end(), far_end(), far_end()
    old_hello, old_confirm = earlier.call()
    hello, confirm = caller.call()
    for sender in (elsewhere, earlier, caller):
        assert refuses(echo, sender, [hello, confirm, old_confirm]) == {"replayed": 3}
    # The switch cannot know that an earlier incarnation is gone. Its answer is of no use without the key.
    elsewhere.send(old_hello)
    assert len(elsewhere.take(CHALLENGE)) == len(old_hello)
    elsewhere.send(caller.session.seal(b"from another address"))
    assert caller.receive() == b"from another address"
    assert caller.echoes() and elsewhere.waiting() == []


def test_a_confirm_must_come_from_where_its_hello_came(echo, far_end):
    caller = far_end()
    caller.send(caller.hello())
    confirm = caller.confirm(caller.take(CHALLENGE))
    assert refuses(echo, far_end(), [confirm]) == {"replayed": 1}
    caller.send(confirm)
    assert caller.echoes()


@pytest.mark.parametrize("event", ["restart", "removal", "new open port"])
def test_nothing_can_be_replayed_once_the_switch_has_forgotten_the_peer(echo, far_end, event):
    caller = far_end(identity=UNLISTED if event == "new open port" else LISTED)
    hello, confirm = caller.call()
    caller.send(sealed := caller.session.seal(b"once"))
    assert caller.receive() == b"once"
    if event == "restart":
        echo.restart()
    elif event == "removal":
        echo.tunnels.remove_peer(LISTED)
    else:
        echo.tunnels.configure(SWITCH, NO_PORT)
    configure(echo)
    caller.send(hello)
    caller.take(CHALLENGE)
    assert refuses(echo, caller, [confirm, sealed]) == {"replayed": 1, "no_session": 1}
    earlier = caller.session
    caller.call()
    assert caller.echoes() and caller.session.send_key != earlier.send_key


def test_what_the_switch_sent_is_not_taken_back(echo, far_end):
    callee = far_end()
    echo.tunnels.set_peer(LISTED, Peer(PORT, LOOPBACK, callee.address[1]))
    callee.send(callee.hello())
    sent = [callee.take(CHALLENGE), callee.take(HELLO)]
    callee.answer()
    callee.send(callee.session.seal(b"there and back"))
    sent += [callee.take(PACKET), callee.take(KEEPALIVE)]
    as_from_the_peer = [one[:4] + LISTED.to_bytes(6, "big") + one[10:] for one in sent]
    assert refuses(echo, callee, sent) == {"unknown_peer": 2, "no_session": 2}
    assert refuses(echo, callee, as_from_the_peer) == {"unauthenticated": 4}


def test_what_was_meant_for_another_switch_is_not_taken(fabric, echo, far_end):
    other, caller = add_switch(fabric, echo.program, SWITCH + 100), far_end()
    datagrams = [*caller.call(), caller.session.seal(b"for the first")]
    with FarEnd(other.tunnels.address) as same_id:
        same_id.call(SWITCH + 100)
        assert refuses(other, same_id, datagrams[:2]) == {"unknown_peer": 2}
        label = same_id.session.label.to_bytes(2, "big")
        assert refuses(other, same_id, [datagrams[2][:10] + label + datagrams[2][12:]]) == {
            "unauthenticated": 1
        }


def test_a_handshake_outlasts_the_loss_of_each_message_and_a_call_that_crosses_it(echo, far_end):
    peer = far_end()
    echo.tunnels.set_peer(LISTED, Peer(PORT, LOOPBACK, peer.address[1]))
    assert peer.take(HELLO) != peer.take(HELLO)
    peer.send(peer.challenge(peer.take(HELLO)))
    peer.take(CONFIRM)
    assert not echo.port_up(PORT)
    peer.waiting()

    peer.send(peer.hello())
    confirm, ours = peer.confirm(peer.take(CHALLENGE)), peer.session
    peer.send(peer.challenge(peer.take(HELLO)))
    theirs = Session(peer.take(CONFIRM), peer.key, LISTED, is_caller=False)
    peer.send(confirm, ours.seal(b"one"), theirs.seal(b"other"))
    assert [ours.open(peer.take(PACKET)) for _ in range(2)] == [b"one", b"other"]
