"""The bytes of the wire format, and their agreement with the P4."""

import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from distcache import p4_16
from distcache.core.protocol import keys, wire
from distcache.core.protocol.messages import Role
from distcache.core.protocol.wire import Copy, InvalidationPath, Op, Status

DIGEST = keys.digest_of(b"k")


def test_a_request_has_the_documented_bytes():
    assert wire.request(Op.SET, 0x1122334455667788, 9, DIGEST, b"k", b"vv") == (
        bytes.fromhex("01 02 00 00 0001 0002 1122334455667788 00000009") + DIGEST + bytes(20) + b"vvk"
    )


def test_the_header_alone_gives_the_client_and_sequence():
    reply = wire.reply(wire.decode(wire.request(Op.GET, 7, 1, DIGEST, b"k")), Status.OK, b"vv")
    assert wire.number_of(reply) == wire.number_of(reply[: wire.HEADER_BYTES]) == (7, 1)


def test_where_a_key_is_stored_never_changes():
    digest = keys.digest_of(b"hello")
    assert digest.hex() == "46fb7408d4f285228f4af516ea25851b"
    assert (keys.server_bucket(digest), keys.spine_bucket(digest)) == (0x46F, 0x740)
    assert keys.third_bucket(digest) == 0xEA2


@settings(derandomize=True)
@given(st.binary(max_size=1024), st.binary(max_size=2000), st.integers(0, 15))
def test_key_and_value_survive_padding_between_them(key, value, padding):
    sent = wire.request(Op.SET, 1, 2, DIGEST, key, value)
    cut = wire.HEADER_BYTES + len(value)
    packet = wire.decode(sent[:cut] + bytes(padding) + sent[cut:])
    assert (packet.key, packet.value) == (key, value)


@pytest.mark.parametrize(
    "datagram",
    [
        b"",
        bytes(55),
        b"\x02" + bytes(55),
        wire.request(Op.SET, 1, 1, DIGEST, b"k", b"v")[:-1],
        b"\1" + bytes(9000),
    ],
)
def test_what_is_not_ours_is_malformed(datagram):
    with pytest.raises(wire.MalformedError):
        wire.decode(datagram)


def test_stamps_grow_with_the_version_whatever_the_value():
    assert (
        wire.invalid_stamp(1) < wire.valid_stamp(1, b"") < wire.valid_stamp(1, None) < wire.invalid_stamp(2)
    )
    assert wire.valid_stamp(wire.MAX_VERSION, None) < 2**32


def test_a_coherence_packet_keeps_its_invalidation_path():
    path = InvalidationPath(3, 0xFFFFFFFF, 200, 7)
    packet = wire.decode(wire.coherence(DIGEST, wire.invalid_stamp(5), path))
    assert (packet.op, wire.decode_coherence(packet)) == (Op.INVALIDATE, (wire.invalid_stamp(5), path))


def test_the_p4_and_the_hosts_agree_on_every_constant():
    text = "".join(path.read_text() for path in (p4_16.DIRECTORY / "include").glob("*.p4"))
    found = {
        name: int(value, 0)
        for name, value in re.findall(r"const \S+ (\w+) = (\w+);", text)
        if value[0].isdigit()
    }
    for prefix, members in (("OP_", Op), ("STATUS_", Status), ("COPY_", Copy), ("ROLE_", Role)):
        theirs = {
            name[len(prefix) :]: v
            for name, v in found.items()
            if name.startswith(prefix) and "CLASS" not in name
        }
        assert theirs and theirs == {name: members[name] for name in theirs}
    assert (found["SERVICE_PORT"], found["WIRE_VERSION"]) == (wire.SERVICE_PORT, wire.VERSION)
