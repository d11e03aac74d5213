"""How a client leaf chooses by the loads that it has heard."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

from distcache.core.protocol.wire import Copy, Op
from distcache.verify.packets.case import case, expect
from distcache.verify.packets.clients import WITNESS_LOAD, ask, expect_dispatched, request, tell, while_fresh
from distcache.verify.packets.rig import Rig
from distcache.verify.packets.wiring import CLIENT_LEAVES, OTHER_SPINE, SERVER, SPINE, SPINES, THIRD_SPINE


def _choice(rig: Rig, key: bytes, spine_load: int, leaf_load: int) -> Copy:
    tell(rig, SPINE, spine_load, leaf_load)
    return Copy(ask(rig, key).copy)


@case(CLIENT_LEAVES)
def choice_of_copy(rig: Rig) -> None:
    key = rig.key()
    for spine_load, leaf_load, wanted in (
        (1001, 1000, Copy.LEAF),
        (1000, 1001, Copy.SPINE),
        (1000, 1000, Copy.SPINE),
        (0x1_0000, 0xFFFF, Copy.LEAF),
        (0xFFFF, 0x1_0000, Copy.SPINE),
        (0xF000_0000, 7, Copy.LEAF),
        (7, 0xF000_0000, Copy.SPINE),
    ):
        found = while_fresh(rig, partial(_choice, rig, key, spine_load, leaf_load))
        expect(f"the choice between a spine at {spine_load} and a leaf at {leaf_load}", found, wanted)


@case(CLIENT_LEAVES)
def a_spines_hit_says_nothing_of_the_leaf(rig: Rig) -> None:
    """It never met the leaf, so that field still holds whatever the client put there."""
    key = rig.key()

    def choice(leaf_load: int, claimed: int) -> Copy:
        tell(rig, SPINE, 1, leaf_load)
        tell(rig, SPINE, 500, claimed, answered_by=Copy.SPINE)
        return Copy(ask(rig, key).copy)

    expect("the choice with a busy leaf", while_fresh(rig, partial(choice, 1000, 0)), Copy.SPINE)
    expect("the choice with an idle leaf", while_fresh(rig, partial(choice, 10, 1_000_000)), Copy.LEAF)


@case(CLIENT_LEAVES)
def a_spines_load_ages(rig: Rig) -> None:
    key = rig.key()
    expect("the choice with a busy spine", while_fresh(rig, partial(_choice, rig, key, 1000, 0)), Copy.LEAF)
    rig.by_its_clock("a return to the silent spine", lambda: ask(rig, key).copy == Copy.SPINE or None)


@case(CLIENT_LEAVES)
def a_leafs_load_ages(rig: Rig) -> None:
    """While the spine answers every read, and so keeps its own load fresh."""
    key = rig.key()
    expect("the choice with a busy leaf", while_fresh(rig, partial(_choice, rig, key, 10, 1000)), Copy.SPINE)

    def returned() -> bool | None:
        tell(rig, SPINE, 10, 1000, answered_by=Copy.SPINE)
        return ask(rig, key).copy == Copy.LEAF or None

    rig.by_its_clock("a return to the silent leaf", returned)


@case(CLIENT_LEAVES)
def least_loaded_spine(rig: Rig) -> None:
    """For writes, and for reads that chose the leaf."""
    key = rig.key(spine=THIRD_SPINE)

    def ways(idlest: int) -> list[int]:
        for spine in rig.wiring.uplinks:
            if spine != idlest:
                tell(rig, spine, WITNESS_LOAD if spine == THIRD_SPINE else 5000, 0)
        tell(rig, idlest, 500, 0)
        return [ask(rig, key, op).via for op in (Op.SET, Op.GET) * 4]

    def from_its_finding(idlest: int) -> list[int] | None:
        """A request shows one random spine to a running minimum, so the search may take a few."""
        taken = while_fresh(rig, partial(ways, idlest))
        return taken[taken.index(idlest) :] if idlest in taken[:2] else None

    for idlest in (SPINE, OTHER_SPINE) * 2:
        taken = rig.eventually("a request by the least loaded spine", partial(from_its_finding, idlest))
        expect("the spines taken from then on", set(taken), {idlest})


@case(CLIENT_LEAVES)
def silent_spines_are_tried(rig: Rig) -> None:
    key, untried = rig.key(), set(SPINES)
    for spine in untried:
        tell(rig, spine, 0, 0)

    def tried() -> bool | None:
        untried.discard(ask(rig, key, Op.SET).via)
        return not untried or None

    rig.eventually("a write through every silent spine", tried)


@case(CLIENT_LEAVES)
def a_silent_spine_does_not_draw_all_traffic(rig: Rig) -> None:
    """Its load is zero, but it may be dead."""
    key = rig.key()
    for spine in rig.wiring.uplinks:
        tell(rig, spine, 1000, 0)
    tell(rig, SPINE, 0, 0)

    def way() -> int:
        for spine in set(rig.wiring.uplinks) - {SPINE, THIRD_SPINE}:
            tell(rig, spine, 1000, 0)
        return ask(rig, key, Op.SET).via

    rig.eventually("a write that avoids the silent spine", lambda: while_fresh(rig, way) != SPINE or None)


@case(CLIENT_LEAVES)
def a_pinned_server_is_reached_by_its_spine(rig: Rig) -> None:
    """Whatever the loads say. Its reads ask the leaf, even where that spine is the key's own."""
    config, client = rig.agent.config, rig.wiring.clients[0]
    servers = [replace(server, via=OTHER_SPINE) if server == SERVER else server for server in config.servers]
    keys = [rig.key(SERVER, spine) for spine in SPINES]
    rig.configure(replace(config, servers=servers))
    for key in keys:
        for op, copy in ((Op.GET, Copy.LEAF), (Op.SET, Copy.SERVER)):
            tell(rig, OTHER_SPINE, 1000, 2000)
            tell(rig, SPINE, 1, 2000)
            found = expect_dispatched(rig, client, replace(request(rig, client, key, op), via=SPINE))
            expect(
                f"the spine and the copy of a pinned {op.name}", (found.via, found.copy), (OTHER_SPINE, copy)
            )


@case(CLIENT_LEAVES)
def a_spine_out_of_service_is_not_taken(rig: Rig) -> None:
    """Not even after a late reply with the lowest load: the dice would never show it again to depose it."""
    config, key = rig.agent.config, rig.key()
    buckets = [SPINE if spine == OTHER_SPINE else spine for spine in config.spine_buckets]
    rig.configure(replace(config, spine_buckets=buckets))
    tell(rig, OTHER_SPINE, 1, 0)
    for _ in range(16):
        for spine in (SPINE, THIRD_SPINE):
            tell(rig, spine, 1000, 0)
        expect("a write by a spine that is out of service", ask(rig, key, Op.SET).via == OTHER_SPINE, False)
