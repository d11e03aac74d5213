"""Cases for the link probes: caches pass them at no load, and a client leaf sends them back."""

from __future__ import annotations

from dataclasses import replace

from distcache.agents import echo
from distcache.core.protocol import link_probes
from distcache.core.protocol.messages import ProbePath
from distcache.core.protocol.wire import Copy, Op
from distcache.verify.packets.case import SkippedError, case, expect
from distcache.verify.packets.frames import Datagram
from distcache.verify.packets.rig import Rig
from distcache.verify.packets.storage import expect_onward
from distcache.verify.packets.wiring import (
    CACHES,
    LEAF,
    SERVER,
    SERVICE,
    SPINE,
    SPINES,
)


@case(CACHES)
def caches_pass_their_own_at_no_load(rig: Rig) -> None:
    # The suite's other switches have node numbers that are too high for probes.
    uplinks = {spine: hop for spine, hop in rig.agent.config.uplinks.items() if spine == SPINE}
    rig.configure(replace(rig.agent.config, uplinks=uplinks, probe_numbers=True))
    shim, telemetry = rig.wiring.server, rig.agent.telemetry
    assert telemetry is not None

    def probe(leaf: int, spine: int) -> Datagram:
        return replace(
            Datagram.sent_by(shim, SERVICE, link_probes.encode(ProbePath(spine), leaf, 1)), src=SERVER.address
        )

    before, sent = telemetry.packets(), probe(LEAF, SPINE)
    if rig.wiring.program == "spine":
        expect_onward(rig, "a probe", shim, sent, shim, replace(sent, op=Op.ACK, src=sent.dst, dst=sent.src))
    else:
        expect_onward(rig, "a probe", shim, sent, rig.wiring.uplinks[SPINE], sent)
    rig.expect_dropped("a probe of other switches", shim, probe(LEAF + 1, SPINE + 1), "wrong_node")
    expect("packets that count as load", telemetry.packets() - before, 0)


@case(["client_leaf"])
def a_client_leaf_sends_them_back(rig: Rig) -> None:
    if not echo.is_present(rig.driver):
        raise SkippedError("this program is of the first release, which has no echo")
    client = rig.wiring.clients[0]
    for spine in SPINES:
        uplink = rig.wiring.uplinks[spine]
        payload = link_probes.encode(ProbePath(spine, client.address), LEAF, 1)
        sent = replace(Datagram.sent_by(uplink, client.address, payload), src=SERVER.address)
        port, found = rig.exchange("a probe", uplink, sent)
        wanted = replace(sent, src=client.address, origin_address=SERVER.address, copy=Copy.SERVER)
        found.expect("a probe", wanted.routed(uplink))
        expect("a probe: dev_port", port, uplink.port)
        rig.expect_dropped("a probe of another leaf", uplink, replace(sent, dst="192.0.2.254"), "no_route")
