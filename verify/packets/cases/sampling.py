"""Cases for the sample of replies that a client leaf recirculates through its clients' pipes."""

from __future__ import annotations

from dataclasses import replace

from distcache.agents import sampling
from distcache.core.protocol.wire import HEADER_BYTES, Copy
from distcache.core.walks import BUDGETS, SHORT_REPLY_BYTES, Budget
from distcache.verify.packets import clients, rounds, walks
from distcache.verify.packets.case import case, expect
from distcache.verify.packets.rig import Rig
from distcache.verify.packets.storage import CachedCopy, expect_hit
from distcache.verify.packets.wiring import CLIENT_LEAVES, SPINE, Far

_SPENT = Budget(0, 0)
_REPLIES = 8
_IPV4_AND_UDP_BYTES = 28


def _set_budgets(rig: Rig, **budgets: Budget) -> None:
    rig.forget_setup()
    sampling.install(rig.driver, 1, BUDGETS._replace(**budgets))


def _walkers(rig: Rig, hint: int = 0, value: bytes = b"value") -> int:
    """Send replies for the farthest client one by one, and return how many are recirculated."""
    replies = [replace(clients.reply(rig, SPINE, rig.wiring.clients[-1], value), hint=hint)] * _REPLIES
    return walks.count_recirculated(rig, rig.wiring.uplinks[SPINE], replies)


@case(CLIENT_LEAVES, Far.CLIENTS)
def every_reply_walks_at_a_low_rate(rig: Rig) -> None:
    expect("the replies that walk", _walkers(rig), _REPLIES)


@case(CLIENT_LEAVES, Far.CLIENTS)
def no_reply_walks_beyond_the_budget(rig: Rig) -> None:
    _set_budgets(rig, short=_SPENT)
    expect("the replies that walk", _walkers(rig), 0)
    for client in rig.wiring.clients:
        clients.expect_delivered(rig, clients.reply(rig, SPINE, client), client)


@case(CLIENT_LEAVES, Far.CLIENTS)
def a_burst_is_sampled_and_the_budget_returns(rig: Rig) -> None:
    _set_budgets(rig, short=Budget(rate=5, burst=2))

    def some_but_not_all() -> bool | None:
        return 0 < _walkers(rig) < _REPLIES or None

    for _ in range(2):
        rig.eventually_by_its_clock("a burst of which a part walks", some_but_not_all)


@case(CLIENT_LEAVES, Far.CLIENTS)
def each_kind_of_reply_has_its_own_budget(rig: Rig) -> None:
    longest_short = bytes(SHORT_REPLY_BYTES - _IPV4_AND_UDP_BYTES - HEADER_BYTES)
    kinds = {
        "short": (0, longest_short),
        "long": (0, longest_short + b"!"),
        "hinted": (clients.SPINE_ONLY, b""),
    }
    for spent in kinds:
        _set_budgets(rig, **{spent: _SPENT})
        for kind, reply in kinds.items():
            what = f"the {kind} replies that walk without a budget for {spent} ones"
            expect(what, _walkers(rig, *reply), 0 if kind == spent else _REPLIES)


@case(CLIENT_LEAVES, Far.CLIENTS)
def a_reply_that_does_not_walk_teaches_its_own_pipe(rig: Rig) -> None:
    key, near = rig.key(), rig.wiring.clients[0]
    _set_budgets(rig, short=_SPENT)

    def choice() -> Copy:
        clients.report_loads(rig, SPINE, 20, 10)
        return Copy(clients.send_request(rig, key, client=near).copy)

    expect("the choice in the uplink's pipe", clients.while_fresh(rig, choice), Copy.LEAF)


@case(["leaf"], Far.CLIENTS)
def coherence_packets_are_not_sampled(rig: Rig) -> None:
    _set_budgets(rig, short=_SPENT, long=_SPENT, hinted=_SPENT)
    cached = CachedCopy.filled(rig, b"first")
    install = rounds.expect_sent_up(rig, rounds.replacement(cached, 2, b"second", cached.path_of_both))
    expect("the INSTALLs that walk", walks.count_recirculated(rig, rig.wiring.uplinks[SPINE], [install]), 1)
    rounds.expect_installed(rig, install)
    expect_hit(rig, "after the INSTALL", cached.key, b"second")
