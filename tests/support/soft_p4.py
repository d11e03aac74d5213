"""Small P4 programs and frames for testing the software switch itself."""

from __future__ import annotations

import socket
import struct
from dataclasses import dataclass
from pathlib import Path

from distcache.tofino.soft import Fabric, Switch

_TEMPLATE = """\
#include <core.p4>
#if __TARGET_TOFINO__ == 2
#include <t2na.p4>
#else
#include <tna.p4>
#endif
{top}
header h_t {{ {fields} }}
struct headers_t {{ h_t h; {headers} }}
struct meta_t {{ {meta} }}

parser InParser(packet_in pkt, out headers_t hdr, out meta_t meta, out ingress_intrinsic_metadata_t ig) {{
    {parser_locals}
    state start {{ pkt.extract(ig); {port_metadata} transition first; }}
    {states}
}}
control In(inout headers_t hdr, inout meta_t meta, in ingress_intrinsic_metadata_t ig,
           in ingress_intrinsic_metadata_from_parser_t prsr,
           inout ingress_intrinsic_metadata_for_deparser_t dprsr,
           inout ingress_intrinsic_metadata_for_tm_t tm) {{
    {locals}
    apply {{
        {route}
        {apply}
    }}
}}
control InDeparser(packet_out pkt, inout headers_t hdr, in meta_t meta,
                   in ingress_intrinsic_metadata_for_deparser_t dprsr) {{
    {deparser_locals}
    apply {{ {deparse} pkt.emit(hdr); }}
}}
parser OutParser(packet_in pkt, out headers_t hdr, out meta_t meta, out egress_intrinsic_metadata_t eg) {{
    state start {{ pkt.extract(eg); pkt.extract(hdr.h); transition accept; }}
}}
control Out(inout headers_t hdr, inout meta_t meta, in egress_intrinsic_metadata_t eg,
            in egress_intrinsic_metadata_from_parser_t prsr,
            inout egress_intrinsic_metadata_for_deparser_t dprsr,
            inout egress_intrinsic_metadata_for_output_port_t port) {{
    apply {{ {egress} }}
}}
control OutDeparser(packet_out pkt, inout headers_t hdr, in meta_t meta,
                    in egress_intrinsic_metadata_for_deparser_t dprsr) {{
    apply {{ pkt.emit(hdr); }}
}}
Pipeline(InParser(), In(), InDeparser(), OutParser(), Out(), OutDeparser()) pipe;
Switch(pipe) main;
"""

_DEFAULTS = {
    **dict.fromkeys(["top", "headers", "meta", "parser_locals", "locals", "apply"], ""),
    **dict.fromkeys(["deparser_locals", "deparse", "egress"], ""),
    "fields": "bit<32> a; bit<32> b; bit<32> c;",
    "port_metadata": "pkt.advance(PORT_METADATA_SIZE);",
    "states": "state first { pkt.extract(hdr.h); transition accept; }",
    "route": "tm.ucast_egress_port = ig.ingress_port;",
}

CROSSOVER = {"route": "tm.ucast_egress_port = ig.ingress_port ^ 1;"}
"""Joins ports 0 and 1, 2 and 3, and so on."""


def write_program(folder: Path, **parts: str) -> Path:
    """By default it parses three words, hdr.h.{a,b,c}, and sends the frame back where it came from."""
    path = folder / "test.p4"
    path.write_text(_TEMPLATE.format(**{**_DEFAULTS, **parts}))
    return path


def words(a: int = 0, b: int = 0, c: int = 0) -> bytes:
    return struct.pack("!III", a, b, c)


@dataclass
class Bench:
    """One switch in virtual time, with every port enabled."""

    fabric: Fabric
    switch: Switch

    def enable_ports(self) -> None:
        for port in self.switch.chip.front_panel_ports(self.switch.pipes).values():
            self.switch.enable_port(port)

    def send(self, frame: bytes, port: int = 8) -> bytes | None:
        self.switch.inject(port, frame)
        out = self.fabric.collect()
        assert len(out) <= 1
        return out[0].frame if out else None

    def words(self, a: int = 0, b: int = 0, c: int = 0, port: int = 8) -> tuple[int, ...]:
        frame = self.send(words(a, b, c), port)
        assert frame is not None, self.switch.counters()
        return struct.unpack("!III", frame)

    def c(self, a: int = 0, b: int = 0, port: int = 8) -> int:
        """Most test programs leave their result in the third word."""
        return self.words(a, b, 0, port)[2]


def checksum(data: bytes) -> int:
    total = sum(struct.unpack(f"!{(len(data) + 1) // 2}H", data + b"\0" * (len(data) % 2)))
    while total >> 16:
        total = (total >> 16) + (total & 0xFFFF)
    return total ^ 0xFFFF


def udp_frame(
    source: tuple[str, int], target: tuple[str, int], payload: bytes, summed: bool = False
) -> bytes:
    """As a port on a UDP socket frames a datagram. `summed` adds a UDP checksum."""
    source_ip, target_ip = socket.inet_aton(source[0]), socket.inet_aton(target[0])
    udp = struct.pack("!HHHH", source[1], target[1], 8 + len(payload), 0) + payload
    if summed:
        total = checksum(source_ip + target_ip + struct.pack("!HH", 17, len(udp)) + udp)
        udp = udp[:6] + struct.pack("!H", total) + udp[8:]
    ip = struct.pack("!BBHHHBBH4s4s", 0x45, 0, 20 + len(udp), 0, 0x4000, 64, 17, 0, source_ip, target_ip)
    ip = ip[:10] + struct.pack("!H", checksum(ip)) + ip[12:]
    return b"\2\0" + target_ip + b"\2\0" + source_ip + b"\x08\x00" + ip + udp
