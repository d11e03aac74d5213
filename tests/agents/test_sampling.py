"""What passes a leaf's recirculation ports at a high rate, counted on the software switch in virtual time."""

import contextlib
from dataclasses import replace

import pytest

from distcache import p4_16
from distcache.agents.agent import Agent
from distcache.agents.cache_manager import slot_generations
from distcache.core.protocol import framing, wire
from distcache.core.protocol.coherence_protocols import CoherenceProtocol
from distcache.core.protocol.messages import Port, Role
from distcache.core.walks import BUDGETS, Walk
from distcache.experiments.planner import recirculation
from distcache.verify.packets.frames import Datagram
from distcache.verify.packets.wiring import LEAF, SERVICE, SPINE, Far, Wiring
from support.packets import FAR, NEAR, in_process

pytestmark = pytest.mark.switch

LOOPS = (68, 128 + 68, 256 + 68)
FAR_UPLINK = 132
REPLIES, NANOSECONDS = 20_000, 1_000_000


@contextlib.contextmanager
def configured(program, far_use, *more_ports):
    wiring = Wiring(program, NEAR, FAR, far_use)
    config = wiring.config(dict.fromkeys((*NEAR, *FAR), ("10G", "none")))
    with in_process(p4_16.source(program)) as rig:
        Agent(rig.driver, replace(config, ports=[*config.ports, *more_ports]), slot_generations(1), 0.0)
        yield wiring, rig


@pytest.mark.parametrize(
    ("hint", "size", "budget"), [(0, 128, BUDGETS.short), (0, 1000, BUDGETS.long), (1, 128, BUDGETS.hinted)]
)
@pytest.mark.parametrize("program", ["client_leaf", "leaf"])
def test_two_pipes_with_uplinks_share_the_budget_and_every_reply_is_delivered(program, hint, size, budget):
    with configured(program, Far.CLIENTS, Port(str(FAR_UPLINK), Role.UPLINK, "10G", "none")) as (wiring, rig):
        client, uplink = wiring.clients[-1], wiring.uplinks[SPINE]
        asked = wire.decode(wire.request(wire.Op.GET, 1, 1, bytes(16), b"key"))
        reply = Datagram.sent_by(uplink, client.address, wire.reply(asked, wire.Status.OK, bytes(size)))
        times = list(range(0, NANOSECONDS, NANOSECONDS // REPLIES))
        rig.switch.play(
            times, [uplink.port, FAR_UPLINK] * (REPLIES // 2), [bytes(replace(reply, hint=hint))] * REPLIES
        )
        assert rig.switch.port_counters(client.port).tx_frames == REPLIES
        each = budget.rate / 2 * NANOSECONDS / 1e9 + budget.burst
        # The walk starts in the first pipe, which its own uplink's replies need not visit again.
        passes = [rig.switch.port_counters(port).tx_frames for port in LOOPS]
        assert passes == pytest.approx([each, 2 * each, 2 * each], abs=4)


@pytest.mark.parametrize("protocol", CoherenceProtocol)
@pytest.mark.parametrize("far_use", [Far.READERS, Far.SERVER, Far.NOTHING])
@pytest.mark.parametrize("program", ["spine", "storage_leaf"])
def test_a_round_takes_of_the_busiest_port_what_the_planner_says(program, far_use, protocol):
    with configured(program, far_use) as (wiring, rig):
        path = wire.InvalidationPath(LEAF, 1, SPINE, int(program == "spine"))
        value, stamp = bytes(32), wire.valid_stamp(1, bytes(32))
        payloads = [wire.replacement(bytes(16), stamp, path, value)]
        if protocol is CoherenceProtocol.TWO_PHASE:
            payloads = [wire.coherence(bytes(16), 0, path), wire.coherence(bytes(16), stamp, path, value)]
        for payload in payloads:
            rig.send(wiring.server.port, bytes(Datagram.sent_by(wiring.server, SERVICE, payload)))
            assert wire.decode(framing.datagram(rig.receive(0)[1])).op in (wire.Op.ACK, wire.Op.INSTALL)
        # The counters include the check sequence, but not the preamble and the gap.
        counters = [rig.switch.port_counters(port) for port in LOOPS]
        walk = Walk((peer.port // 128, peer.role) for peer in wiring.peers)
        assert max(each.tx_bytes + 20 * each.tx_frames for each in counters) == recirculation.round_bytes(
            walk, protocol, len(value)
        )
