"""Parsers, deparsers and checksums."""

import random

import pytest

from distcache.tofino.driver import Entry
from support.soft_p4 import checksum, udp_frame, words

pytestmark = [pytest.mark.switch]

SELECTING = {
    "top": """
        header tag_h { bit<8> value; }
        parser Tag(packet_in pkt, out tag_h tag, inout bit<32> path) {
            state start {
                path = 3;
                pkt.extract(tag);
                transition select(tag.value) { 0: reject; default: accept; }
            }
        }
    """,
    "headers": "tag_h tag;",
    "meta": "bit<32> path;",
    "parser_locals": "Tag() tag;",
    "states": """
        state first {
            pkt.extract(hdr.h);
            transition select(hdr.h.a, hdr.h.b[7:0]) {
                (1, _): one;
                (0x20 &&& 0xF0, 5 .. 7): two;
                (3, default): three;
                (4, _): spin;
                (5, _): skip;
            }
        }
        state one { meta.path = 1; transition accept; }
        state two { meta.path = 2; transition accept; }
        state three { tag.apply(pkt, hdr.tag, meta.path); meta.path = meta.path + 10; transition accept; }
        state spin { transition spin; }
        state skip {
            pkt.advance(8);
            transition select(pkt.lookahead<bit<4>>()) { 0: skip; _: one; }
        }
    """,
}


def test_select_and_the_errors_that_a_program_may_read(bench):
    switch = bench(**SELECTING, apply="hdr.h.b = (bit<32>) prsr.parser_err; hdr.h.c = meta.path;")
    assert switch.words(1) == (1, 0, 1)
    assert [switch.words(0x2F, b)[1:] for b in (4, 5, 7, 8)] == [(1, 0), (0, 2), (0, 2), (1, 0)]
    assert switch.send(words(3) + b"\7") == words(3, 0, 13) + b"\7"
    assert switch.send(words(3) + b"\0") == words(3, 0, 3) + b"\0", "reject only ends parsing"
    assert switch.words(3) == (3, 2, 3), "the tag is cut off"
    assert switch.words(4) == (4, 8, 0), "a loop times out"
    assert switch.send(words(5) + b"\0\1\2\x30!") == words(5, 0, 1) + b"\x30!"
    assert switch.send(b"runt") == b"runt"


def test_a_parser_error_drops_the_frame_when_the_program_does_not_look(bench):
    switch = bench(**SELECTING)
    assert [switch.send(frame) for frame in (words(9), words(3), b"", words(1)[:-1])] == [None] * 4
    assert switch.send(words(1)) == words(1)
    assert switch.switch.counters().parser_errors == 4


@pytest.mark.parametrize("chip", ["tofino", "tofino2"])
def test_port_metadata(bench, chip):
    switch = bench(
        chip,
        top="struct port_t { bit<3> role; bool edge; bit<32> tag; }",
        meta="port_t port;",
        port_metadata="meta.port = port_metadata_unpack<port_t>(pkt);",
        apply="hdr.h.a = (bit<32>) meta.port.role; if (meta.port.edge) { hdr.h.c = meta.port.tag; }",
    )
    entry = Entry({"ig.ingress_port": 136}, {"role": 5, "edge": 1, "tag": 0xDEADBEEF})
    table = switch.switch.table("pipe.InParser.$PORT_METADATA")
    table.add(entry)
    assert table.entries() == [entry]
    assert switch.words(1, 2, 3, port=136) == (5, 2, 0xDEADBEEF)
    assert switch.words(1, 2, 3, port=8) == (0, 2, 3)


def test_the_ipv4_checksum_is_verified_and_updated(bench):
    switch = bench(
        top="""header ip_h { bit<4> version; bit<4> ihl; bit<8> tos; bit<32> length_id; bit<3> flags;
                             bit<13> offset; bit<8> ttl; bit<8> protocol;
                             bit<16> sum; bit<64> addresses; }""",
        fields="bit<112> ethernet;",
        headers="ip_h ip;",
        meta="bool wrong;",
        parser_locals="Checksum() sum;",
        states="""state first {
            pkt.extract(hdr.h); pkt.extract(hdr.ip);
            sum.add(hdr.ip); meta.wrong = sum.verify();
            transition accept;
        }""",
        apply="hdr.ip.ttl = hdr.ip.ttl - 1; if (meta.wrong) { dprsr.drop_ctl = 1; }",
        deparser_locals="Checksum() sum;",
        deparse="""hdr.ip.sum = sum.update({hdr.ip.version, hdr.ip.ihl, hdr.ip.tos, hdr.ip.length_id,
            hdr.ip.flags, hdr.ip.offset, hdr.ip.ttl, hdr.ip.protocol, hdr.ip.addresses});""",
    )
    draw = random.Random(1)
    for _ in range(200):
        header = bytearray(draw.randbytes(20))
        header[10:12] = bytes(2)
        header[10:12] = checksum(bytes(header)).to_bytes(2, "big")
        out = switch.send(bytes(14) + header)
        assert out[22] == (header[8] - 1) % 256
        assert checksum(out[14:]) == 0
    frame = udp_frame(("192.0.2.1", 1), ("192.0.2.2", 2), b"")
    assert switch.send(frame[:15] + b"\1" + frame[16:]) is None
    assert switch.switch.counters().program_drops == 1


def test_a_checksum_leaves_out_invalid_headers_and_can_avoid_zero(bench):
    switch = bench(
        top="header extra_h { bit<16> value; }",
        headers="extra_h extra;",
        apply="hdr.extra.value = 1;",
        deparser_locals="Checksum() plain; Checksum() udp;",
        deparse="""hdr.h.b[15:0] = plain.update({hdr.h.a, hdr.extra.value});
                   hdr.h.c[15:0] = udp.update(data = {hdr.h.a}, zeros_as_ones = true);""",
    )
    assert switch.words(0xFFFF) == (0xFFFF, 0, 0xFFFF)
    assert switch.words(0x10002) == (0x10002, 0xFFFC, 0xFFFC)
