"""Cases for how a client leaf chooses a copy and a spine by the loads that replies report."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

from distcache.core.protocol.wire import Copy, Op
from distcache.verify.packets.case import case, expect
from distcache.verify.packets.clients import (
    WITNESS_LOAD,
    expect_dispatched,
    report_loads,
    request,
    send_request,
    while_fresh,
)
from distcache.verify.packets.rig import Rig
from distcache.verify.packets.wiring import CLIENT_LEAVES, OTHER_SPINE, SERVER, SPINE, SPINES, THIRD_SPINE


def _choice(rig: Rig, key: bytes, spine_load: int, leaf_load: int) -> Copy:
    report_loads(rig, SPINE, spine_load, leaf_load)
    return Copy(send_request(rig, key).copy)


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
    """A spine's hit never passed the leaf, so its leaf load is whatever the client put there."""
    key = rig.key()

    def choice(leaf_load: int, claimed: int) -> Copy:
        report_loads(rig, SPINE, 1, leaf_load)
        report_loads(rig, SPINE, 500, claimed, answered_by=Copy.SPINE)
        return Copy(send_request(rig, key).copy)

    expect("the choice with a busy leaf", while_fresh(rig, partial(choice, 1000, 0)), Copy.SPINE)
    expect("the choice with an idle leaf", while_fresh(rig, partial(choice, 10, 1_000_000)), Copy.LEAF)


@case(CLIENT_LEAVES)
def a_spines_load_ages(rig: Rig) -> None:
    key = rig.key()
    expect("the choice with a busy spine", while_fresh(rig, partial(_choice, rig, key, 1000, 0)), Copy.LEAF)
    rig.eventually_by_its_clock(
        "a return to the silent spine", lambda: send_request(rig, key).copy == Copy.SPINE or None
    )


@case(CLIENT_LEAVES)
def a_leafs_load_ages(rig: Rig) -> None:
    """The leaf's load expires while the spine answers every read, and so keeps its own load fresh."""
    key = rig.key()
    expect(
        "the choice with a busy leaf", while_fresh(rig, partial(_choice, rig, key, 100, 100_000)), Copy.SPINE
    )

    def returned() -> bool | None:
        report_loads(rig, SPINE, 100, 100_000, answered_by=Copy.SPINE)
        return send_request(rig, key).copy == Copy.LEAF or None

    rig.eventually_by_its_clock("a return to the silent leaf", returned)


@case(CLIENT_LEAVES)
def least_loaded_spine(rig: Rig) -> None:
    """Writes, and reads that chose the leaf, cross the least loaded spine."""
    key = rig.key(spine=THIRD_SPINE)

    def spines_taken(least_loaded: int) -> list[int]:
        for spine in rig.wiring.uplinks:
            if spine != least_loaded:
                report_loads(rig, spine, WITNESS_LOAD if spine == THIRD_SPINE else 5000, 0)
        report_loads(rig, least_loaded, 500, 0)
        return [send_request(rig, key, op).via for op in (Op.SET, Op.GET) * 4]

    def once_found(least_loaded: int) -> list[int] | None:
        """Each request compares one random spine with the best so far, so finding it may take a few."""
        taken = while_fresh(rig, partial(spines_taken, least_loaded))
        return taken[taken.index(least_loaded) :] if least_loaded in taken[:2] else None

    for least_loaded in (SPINE, OTHER_SPINE) * 2:
        taken = rig.eventually("a request by the least loaded spine", partial(once_found, least_loaded))
        expect("the spines taken from then on", set(taken), {least_loaded})


@case(CLIENT_LEAVES)
def silent_spines_are_tried(rig: Rig) -> None:
    key, untried = rig.key(), set(SPINES)
    for spine in untried:
        report_loads(rig, spine, 0, 0)

    def tried() -> bool | None:
        untried.discard(send_request(rig, key, Op.SET).via)
        return not untried or None

    rig.eventually("a write through every silent spine", tried)


@case(CLIENT_LEAVES)
def a_silent_spine_does_not_draw_all_traffic(rig: Rig) -> None:
    """A silent spine's load counts as zero, but the spine may be dead."""
    key = rig.key()
    for spine in rig.wiring.uplinks:
        report_loads(rig, spine, 1000, 0)
    report_loads(rig, SPINE, 0, 0)

    def spine_taken() -> int:
        for spine in set(rig.wiring.uplinks) - {SPINE, THIRD_SPINE}:
            report_loads(rig, spine, 1000, 0)
        return send_request(rig, key, Op.SET).via

    rig.eventually(
        "a write that avoids the silent spine", lambda: while_fresh(rig, spine_taken) != SPINE or None
    )


@case(CLIENT_LEAVES)
def a_pinned_server_is_reached_by_its_spine(rig: Rig) -> None:
    """The pin overrides the loads. Reads ask the leaf, even where that spine is the key's own."""
    config, client = rig.agent.config, rig.wiring.clients[0]
    servers = [replace(server, via=OTHER_SPINE) if server == SERVER else server for server in config.servers]
    keys = [rig.key(SERVER, spine) for spine in SPINES]
    rig.configure(replace(config, servers=servers))
    for key in keys:
        for op, copy in ((Op.GET, Copy.LEAF), (Op.SET, Copy.SERVER)):
            report_loads(rig, OTHER_SPINE, 1000, 2000)
            report_loads(rig, SPINE, 1, 2000)
            found = expect_dispatched(rig, client, replace(request(rig, client, key, op), via=SPINE))
            expect(
                f"the spine and the copy of a pinned {op.name}", (found.via, found.copy), (OTHER_SPINE, copy)
            )


@case(CLIENT_LEAVES)
def a_spine_out_of_service_is_not_taken(rig: Rig) -> None:
    """A late reply must not make it the best spine: it is never drawn again, so it would stay the best."""
    key = rig.key()
    rig.configure(rig.wiring.config(rig.links, serving=(SPINE, THIRD_SPINE)))
    report_loads(rig, OTHER_SPINE, 1, 0)
    for _ in range(16):
        for spine in (SPINE, THIRD_SPINE):
            report_loads(rig, spine, 1000, 0)
        expect(
            "a write by a spine that is out of service",
            send_request(rig, key, Op.SET).via == OTHER_SPINE,
            False,
        )
