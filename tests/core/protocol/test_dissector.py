"""The Wireshark dissector, as tshark runs it."""

import json
import random
import subprocess
from pathlib import Path

import pytest

from distcache import p4_16
from distcache.core.protocol import wire
from distcache.core.protocol.keys import digest_of, server_bucket, spine_bucket, third_bucket
from distcache.core.protocol.wire import Copy, InvalidationPath, Op, Status
from distcache.lab.record import LabRecord
from distcache.verify.packets.frames import Datagram
from support import labs
from support.packets import in_process
from support.packets_tshark import dissect, ipv4_frame, number, raw, script, tshark, udp_frame, write_capture

pytestmark = pytest.mark.process

BASIC_OPS = {Op.GET, Op.SET, Op.DELETE, Op.REPLY, Op.REPLACE, Op.ACK}
KEY = b"user:42"
DIGEST = digest_of(KEY)
GET = wire.request(Op.GET, 1, 2, DIGEST, KEY)
INVALIDATION_PATH = InvalidationPath(leaf=1, leaf_generation=2, spine=3, spine_generation=4)
INVALIDATION = wire.coherence(DIGEST, wire.invalid_stamp(5), INVALIDATION_PATH)
UPDATE = wire.coherence(DIGEST, wire.valid_stamp(5, b"new"), INVALIDATION_PATH, b"new".ljust(16, b"\0"))
REPLACE = wire.replacement(DIGEST, wire.valid_stamp(5, b"new"), INVALIDATION_PATH, b"new".ljust(16, b"\0"))
HINTED = wire.reply(wire.with_spine_only_hint(wire.decode(GET)), Status.OK, b"x")
NUMBERS = "version op status copy key_length value_length client sequence origin_port leaf spine via hint"


def patched(datagram, offset, *new):
    return datagram[:offset] + bytes(new) + datagram[offset + len(new) :]


def dissected(folder, datagrams, *options, port=wire.SERVICE_PORT):
    frames = [udp_frame(datagram, port) for datagram in datagrams]
    return dissect(write_capture(folder / "test.pcap", frames), *options)


def assert_agrees(frame, datagram):
    """Compare a dissected frame with the result of the hosts' own decoder."""
    packet = wire.decode(datagram)
    assert frame["messages"] == []
    for field in ("op", "status", "copy", "client", "sequence"):
        assert number(frame, field) == getattr(packet, field)
    assert (raw(frame, "digest"), raw(frame, "key")) == (packet.digest, packet.key)
    assert number(frame, "server_bucket") == server_bucket(packet.digest)
    assert number(frame, "spine_bucket") == spine_bucket(packet.digest)
    assert number(frame, "third_bucket") == third_bucket(packet.digest)
    if packet.op < Op.INVALIDATE:
        assert raw(frame, "value") == packet.value
        return
    stamp, path = wire.decode_coherence(packet)
    assert path == InvalidationPath(
        *(number(frame, field) for field in ("leaf", "leaf_tenancy", "spine", "spine_tenancy"))
    )
    version, value = number(frame, "stamp.version"), raw(frame, "value")
    if frame["stamp.valid"] == "1":
        assert stamp == wire.valid_stamp(version, None if frame["stamp.absent"] == "1" else value)
    else:
        assert stamp == wire.invalid_stamp(version)
    assert (number(frame, "stamp"), number(frame, "stamp.length")) == (stamp, len(value))
    assert value + raw(frame, "padding") == packet.value[12:]


def test_the_command_names_the_script():
    assert json.loads(labs.distcache("dissector", "--json").stdout) == {"path": script()}
    assert Path(script()).is_absolute() and Path(script()).is_file()


def test_every_field_of_the_software_switchs_frames(tmp_path):
    with in_process(p4_16.source("leaf")) as bench:
        bench.run(
            "reads",
            "coherence",
            "replacement",
            "dispatch",
            "loads.choice_of_copy",
            "hints.learned_from_a_reply",
        )
    frames = [frame for frame in bench.received if frame[36:38] != b"\0\x09"]  # not the suite's probes
    found = dissect(write_capture(tmp_path / "leaf.pcap", frames))

    for frame, datagram in zip(found, map(Datagram.parse, frames), strict=True):
        if datagram.op not in list(Op):
            assert frame["messages"] == ["Unknown op"]
            continue
        assert_agrees(frame, datagram.payload)
        assert frame["origin_address"] == datagram.origin_address
        for field in (*NUMBERS.split(), "leaf_load", "via_load"):
            assert number(frame, field) == getattr(datagram, field), field
    assert {number(frame, "op") for frame in found} >= BASIC_OPS | {Op.INVALIDATE, Op.UPDATE}
    assert {number(frame, "hint") for frame in found} == {0, 1}


def test_every_code_has_its_name(tmp_path):
    replies = [patched(wire.reply(wire.decode(GET), status), 3, copy) for status in Status for copy in Copy]
    assert [frame["info"] for frame in dissected(tmp_path, replies)] == [
        f"REPLY {status.name} from {copy.name} seq=2" for status in Status for copy in Copy
    ]


def test_the_info_column(tmp_path):
    summaries = {
        GET: 'GET seq=2 "user:42"',
        patched(wire.reply(wire.decode(GET), Status.OK), 3, 3): "REPLY OK from ECHO seq=2",
        patched(GET, 3, Copy.LEAF): 'GET at LEAF seq=2 "user:42"',
        wire.request(Op.SET, 1, 2, DIGEST, b"k" * 1024, b"12345"): f'SET seq=2 len=5 "{"k" * 40}"...',
        wire.request(Op.DELETE, 1, 2, DIGEST, b'%s"\\\0\x1b\n\xff[]'): (
            r'DELETE seq=2 "%s\x22\x5c\x00\x1b\x0a\xff[]"'
        ),
        INVALIDATION: "INVALIDATE version=5",
        UPDATE: "UPDATE version=5 len=3",
        wire.coherence(
            DIGEST, wire.valid_stamp(wire.MAX_VERSION, None), INVALIDATION_PATH
        ): "UPDATE version=1048575 absent",
        patched(UPDATE, 1, Op.ACK): "ACK version=5 len=3",
        REPLACE: "REPLACE up to SPINE version=5 len=3",
        patched(REPLACE, 3, Copy.LEAF): "REPLACE up to LEAF version=5 len=3",
        patched(REPLACE, 1, Op.INSTALL): "INSTALL version=5 len=3",
        HINTED: "REPLY OK from SERVER seq=2 spine-only len=1",
        patched(HINTED, 45, wire.Hint.THIRD_ONLY): "REPLY OK from SERVER seq=2 spine-only len=1",
    }
    found = dissected(tmp_path, summaries)
    assert [frame["info"] for frame in found] == list(summaries.values())
    for frame, datagram in zip(found, summaries, strict=True):
        assert_agrees(frame, datagram)


def test_a_key_can_be_filtered_as_text(tmp_path):
    other = wire.request(Op.GET, 1, 2, DIGEST, b"user:43")
    capture = write_capture(tmp_path / "test.pcap", map(udp_frame, (other, GET)))
    assert tshark(capture, "-Y", 'distcache.key == "user:42"', "-T", "fields", "-e", "frame.number") == "2\n"


def test_a_refusal_shows_its_text(tmp_path):
    asked = wire.decode(GET)
    replies = [
        wire.reply(asked, Status.STORE_ERROR, "café is full".encode()),
        wire.reply(asked, Status.OK, b"x"),
    ]
    assert [frame.get("error") for frame in dissected(tmp_path, replies)] == ["café is full", None]


def test_malformed_datagrams_are_flagged(tmp_path):
    faults = {
        GET[:1]: "the header is cut short",
        GET[: wire.HEADER_BYTES - 1]: "the header is cut short",
        patched(GET, 0, 2): "version 2 is not 1",
        GET[:-1]: "the key and value are cut short",
        patched(GET, 4, 0xFF, 0xFF, 0xFF, 0xFF): "the key and value are cut short",
        GET + b"\0": "a request with bytes to spare",
        wire.request(Op.GET, 1, 2, DIGEST, bytes(wire.MAX_KEY + 1)): "the key is longer than 1024 bytes",
        wire.request(Op.SET, 1, 2, DIGEST, b"", bytes(wire.MAX_PAYLOAD + 1)): "longer than 8972 bytes",
        patched(INVALIDATION, 7, 11): "the coherence header is cut short",
        patched(INVALIDATION, 1, Op.UPDATE): "the stamp's valid bit contradicts the operation",
        patched(INVALIDATION, 1, Op.REPLACE): "the stamp's valid bit contradicts the operation",
        patched(INVALIDATION, 1, Op.INSTALL): "the stamp's valid bit contradicts the operation",
        patched(UPDATE, 1, Op.INVALIDATE): "the stamp's valid bit contradicts the operation",
        wire.coherence(
            DIGEST, wire.valid_stamp(1, bytes(17)), INVALIDATION_PATH, bytes(16)
        ): "the stamp's value is cut short",
    }
    longest = wire.request(Op.SET, 1, 2, DIGEST, b"", bytes(wire.MAX_PAYLOAD))
    *found, fine = dissected(tmp_path, [*faults, longest])
    assert [frame["messages"] for frame in found] == [[f"Malformed: {fault}"] for fault in faults.values()]
    assert_agrees(fine, longest)
    assert len(tshark(tmp_path / "test.pcap", "-Y", "distcache.malformed").splitlines()) == len(faults)


def test_a_resent_write_shows_its_age(tmp_path):
    (frame,) = dissected(tmp_path, [wire.as_resend(patched(GET, 1, Op.SET), 61.5)])
    assert frame["messages"] == [] and frame["age"] == "62"


def test_unknown_codes_are_warned_of(tmp_path):
    reply = patched(GET, 1, Op.REPLY)
    found = dissected(
        tmp_path, [patched(each, at, 0x3E) for each, at in ((GET, 1), (reply, 2), (GET, 3), (GET, 45))]
    )
    assert [frame["messages"] for frame in found] == [
        [f"Unknown {name}"] for name in ("op", "status", "copy", "hint")
    ]
    assert [raw(frame, "key") for frame in found] == [KEY] * 4


def test_no_damage_breaks_the_script(tmp_path):
    noise, damaged = random.Random(1), []
    for datagram in (GET, UPDATE, INVALIDATION, wire.reply(wire.decode(GET), Status.INVALID, b"\xff\0no")):
        damaged += [datagram[:length] for length in range(1, len(datagram))]
        damaged += [patched(datagram, noise.randrange(60), noise.randrange(256)) for _ in range(150)]
    for frame, datagram in zip(dissected(tmp_path, damaged), damaged, strict=True):
        try:
            wire.decode(datagram)
        except wire.MalformedError:
            assert "[Malformed: " in frame["info"], datagram.hex()


def test_a_datagram_that_the_capture_cut_is_not_malformed(tmp_path):
    frames = [udp_frame(UPDATE), udp_frame(wire.request(Op.SET, 1, 2, DIGEST, KEY, bytes(100)))]
    for snap in (60, 100, 112):
        for frame in dissect(write_capture(tmp_path / "cut.pcap", frames, snap)):
            assert frame["info"].endswith("[cut by the capture]") and frame["messages"] == []
    unreachable = ipv4_frame(1, bytes([3, 3, 0, 0, 0, 0, 0, 0]) + frames[1][14:110])
    (quoted,) = dissect(write_capture(tmp_path / "icmp.pcap", [unreachable]))
    assert number(quoted, "op") == Op.SET and "malformed" not in quoted


def test_other_ports(tmp_path):
    datagrams = [GET, GET[:-1], b"\x01" * 80]
    assert ["version" in frame for frame in dissected(tmp_path, datagrams, port=41234)] == [
        True,
        False,
        False,
    ]
    told = dissected(tmp_path, datagrams, "-d", "udp.port==41234,distcache", port=41234)
    assert ["malformed" in frame for frame in told] == [False, True, True]


def test_a_replace_and_a_hint_are_recognised_on_other_ports(tmp_path):
    datagrams = [
        REPLACE,
        patched(REPLACE, 1, Op.INSTALL),
        HINTED,
        patched(HINTED, 45, 2),
        patched(HINTED, 46, 1),
    ]
    recognised = ["version" in frame for frame in dissected(tmp_path, datagrams, port=41234)]
    assert recognised == [True, True, True, False, False]


@pytest.mark.lab
@pytest.mark.requires("root", "dumpcap", "tshark")
def test_a_capture_from_the_lab(tmp_path):
    capture = tmp_path / "lab.pcapng"
    with labs.running(tmp_path, labs.TINY) as lab, lab.client() as client:
        record = LabRecord.load(tmp_path / ".distcache/lab")
        hosts = record.topology.servers + record.topology.clients
        ours = " or ".join(f"port {record.address('wire', host.name).port}" for host in hosts)
        command = ["dumpcap", "-q", "-i", "lo", "-f", f"udp and ({ours})", "-a", "duration:120", "-w", "-"]
        with capture.open("wb") as file, subprocess.Popen(command, stdout=file) as dumpcap:
            try:
                labs.eventually(lambda: client.get("started") or b"started" in capture.read_bytes())
                client.set(KEY, b"first")
                lab.heat(client, KEY)
                client.set(KEY, b"second")
                client.delete(KEY)
                assert client.get("finished") is None
                labs.eventually(lambda: capture.read_bytes().count(digest_of(b"finished")) >= 4)
            finally:
                dumpcap.terminate()

    ports = [record.address("wire", host.name).port for host in hosts]
    decode_as = [option for port in ports for option in ("-d", f"udp.port=={port},distcache")]
    datagrams = tshark(capture, "-T", "fields", "-e", "udp.payload").split()
    found = dissect(capture, *decode_as)
    for frame, datagram in zip(found, datagrams, strict=True):
        assert_agrees(frame, bytes.fromhex(datagram))
    of_key = [frame for frame in found if raw(frame, "digest") == DIGEST]
    assert {number(frame, "op") for frame in of_key} >= BASIC_OPS
    hits = [frame for frame in of_key if number(frame, "op") == Op.REPLY and raw(frame, "value") == b"first"]
    assert {number(frame, "copy") for frame in hits} == set(Copy)
