"""Cases for a client leaf that is built for three layers. The other groups run on it with two."""

from __future__ import annotations

import itertools
from collections.abc import Collection
from dataclasses import replace
from functools import partial

from distcache.control.plan import UNIT_COST
from distcache.core.protocol.keys import digest_of, third_bucket
from distcache.core.protocol.mechanisms import DEFAULT_MECHANISM, Mechanism
from distcache.core.protocol.messages import AgentConfig
from distcache.core.protocol.wire import Copy, Hint, Op
from distcache.verify.packets import clients
from distcache.verify.packets.case import FailedError, case, expect, expect_between
from distcache.verify.packets.clients import (
    HINTED_READS,
    MANY_READS,
    report_hint,
    report_loads,
    send_request,
    while_fresh,
)
from distcache.verify.packets.rig import Rig
from distcache.verify.packets.wiring import CLIENT_LEAVES, OTHER_SPINE, SPINE, SPINES, THIRD_SPINE

# The places that a read can be sent to. A case's key has SPINE in the second layer.
_SECOND, _THIRD, _LEAF = "the second layer", "the third layer", "the leaf"


def _config(
    rig: Rig,
    third: Collection[int] = (OTHER_SPINE,),
    serving: Collection[int] = SPINES,
    mechanism: Mechanism = DEFAULT_MECHANISM,
) -> AgentConfig:
    return rig.wiring.config(rig.links, mechanism, serving, third)


def _asked(rig: Rig, key: bytes) -> str:
    found = send_request(rig, key)
    return _LEAF if found.copy == Copy.LEAF else _SECOND if found.via == SPINE else _THIRD


def _asked_under(rig: Rig, key: bytes, second: int, third: int, leaf: int) -> str:
    """Report these loads, and return where a read of the key then goes."""

    def experiment() -> str:
        report_loads(rig, SPINE, second, leaf)
        report_loads(rig, OTHER_SPINE, third, leaf)
        return _asked(rig, key)

    return while_fresh(rig, experiment)


@case(CLIENT_LEAVES, layers=3)
def reads_take_the_least_loaded_of_three(rig: Rig) -> None:
    rig.configure(_config(rig))
    key = rig.key()
    for loads in itertools.permutations((1000, 1001, 0x8000_0000)):
        wanted = (_SECOND, _THIRD, _LEAF)[loads.index(min(loads))]
        expect(f"the copy asked under the loads {loads}", _asked_under(rig, key, *loads), wanted)


@case(CLIENT_LEAVES, layers=3)
def ties_go_to_the_second_layer_and_then_the_third(rig: Rig) -> None:
    rig.configure(_config(rig))
    key = rig.key()
    expect("the copy asked when all are equal", _asked_under(rig, key, 500, 500, 500), _SECOND)
    expect("the copy asked when the second is busier", _asked_under(rig, key, 501, 500, 500), _THIRD)


@case(CLIENT_LEAVES, layers=3)
def a_copy_that_is_passed_over_soon_gets_its_turn(rig: Rig) -> None:
    """It sends no new load meanwhile, so each read takes one request's cost off the remembered one."""
    rig.configure(_config(rig))
    key = rig.key()

    def asked_in_turn() -> list[str]:
        report_loads(rig, SPINE, 1000 + 3 * UNIT_COST // 2, 1000)
        asked = []
        for _ in range(3):
            report_loads(rig, OTHER_SPINE, 1000, 1000)
            asked.append(_asked(rig, key))
        return asked

    expect("the copies asked", while_fresh(rig, asked_in_turn), [_THIRD, _THIRD, _SECOND])


@case(CLIENT_LEAVES, layers=3)
def the_third_layer_has_its_own_hash(rig: Rig) -> None:
    rig.configure(config := _config(rig, third=(OTHER_SPINE, THIRD_SPINE)))

    def read_past_busy_copies(key: bytes) -> int | None:
        for spine in SPINES:
            report_loads(rig, spine, 1000 if spine == SPINE else 1, 1000)
        found = send_request(rig, key)
        return found.via if found.copy == Copy.SPINE and found.via != SPINE else None

    for key in (rig.key() for _ in range(24)):
        spine = rig.eventually_by_its_clock("a read of the third copy", partial(read_past_busy_copies, key))
        expect(
            "the key's spine in the third layer", spine, config.third_buckets[third_bucket(digest_of(key))]
        )


@case(CLIENT_LEAVES, layers=3)
def writes_go_to_the_server(rig: Rig) -> None:
    rig.configure(_config(rig))
    report_loads(rig, SPINE, 1000, 1000)
    for op in (Op.SET, Op.DELETE, Op.READ):
        expect(f"the copy that a {op.name} asks", send_request(rig, rig.key(), op).copy, Copy.SERVER)


@case(CLIENT_LEAVES, layers=3)
def a_hint_names_the_layer(rig: Rig) -> None:
    rig.configure(_config(rig))
    for hint, loads, wanted in (
        (Hint.SECOND_ONLY, (900, 500, 100), _SECOND),
        (Hint.THIRD_ONLY, (500, 900, 100), _THIRD),
        (Hint.SPINE_ONLY, (500, 900, 100), _SECOND),
        (Hint.SPINE_ONLY, (900, 500, 100), _THIRD),
    ):
        with clients.hinted(rig, key := rig.key(), hint=hint):
            followed = sum(_asked_under(rig, key, *loads) == wanted for _ in range(HINTED_READS))
        what = f"of {HINTED_READS} reads with the hint {hint.name}, those that ask {wanted}"
        expect_between(what, followed, HINTED_READS // 2, HINTED_READS)
        expect("the copy asked once the hint has ended", _asked_under(rig, key, *loads), _LEAF)


@case(CLIENT_LEAVES, layers=3)
def a_few_hinted_reads_reach_the_other_layer(rig: Rig) -> None:
    """Otherwise its spine would never find the key hot."""
    rig.configure(_config(rig))
    with clients.hinted(rig, key := rig.key(), hint=Hint.SECOND_ONLY):
        if all(_asked_under(rig, key, 900, 100, 500) != _THIRD for _ in range(MANY_READS)):
            raise FailedError(f"none of {MANY_READS} reads has asked the third layer")


@case(CLIENT_LEAVES, layers=3)
def no_read_asks_a_layer_that_is_out_of_service(rig: Rig) -> None:
    """Fencing depends on this. The layer's spine is the least loaded, and a hint names it."""
    for gone, hint in ((OTHER_SPINE, Hint.THIRD_ONLY), (SPINE, Hint.SECOND_ONLY)):
        rig.configure(_config(rig, third=(OTHER_SPINE,), serving=(SPINE, OTHER_SPINE)))
        (left,), key = {SPINE, OTHER_SPINE} - {gone}, rig.key()
        report_hint(rig, digest_of(key), hint)
        expect("the agent adjusts", rig.agent.adjust(replace(_config(rig, serving=[left]), epoch=2)), True)
        report_loads(rig, gone, 1, 1000)
        report_loads(rig, left, 500, 1000)
        expect("the spines crossed", {send_request(rig, key).via for _ in range(16)}, {left})
        report_hint(rig, digest_of(key), 0)


@case(CLIENT_LEAVES, layers=3)
def no_read_asks_a_spine_while_none_serves(rig: Rig) -> None:
    rig.configure(_config(rig))
    key, client = rig.key(), rig.wiring.clients[0]
    expect("the agent adjusts", rig.agent.adjust(replace(_config(rig, serving=()), epoch=2)), True)
    for spine in SPINES:
        report_loads(rig, spine, 0, 1000)
    _, found = rig.exchange("a read", client, clients.request(rig, client, key))
    expect("the copy asked", found.copy, Copy.LEAF)


@case(CLIENT_LEAVES, layers=3)
def the_random_ablation_asks_each_layer(rig: Rig) -> None:
    rig.configure(_config(rig, mechanism=Mechanism.RANDOM))
    key = rig.key()
    asked = [_asked(rig, key) for _ in range(900)]
    for place in (_SECOND, _THIRD, _LEAF):
        # That is six standard deviations.
        expect_between(f"of 900 reads, those that ask {place}", asked.count(place), 215, 385)


@case(CLIENT_LEAVES, layers=3)
def two_layers_again(rig: Rig) -> None:
    """A cluster may lose its third layer and keep the program."""
    rig.configure(_config(rig))
    rig.configure(_config(rig, third=()))
    expect("the copy asked", _asked_under(rig, rig.key(), 900, 100, 500), _LEAF)
