"""Drives features/virtual_links.p4: the cuts in the links between virtual switches.

Drills write the cuts. An agent only reads them, where that of a real switch reads the state of its ports.
"""

from __future__ import annotations

import itertools
import secrets
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from distcache.agents import tables
from distcache.core.protocol.link_probes import probe_number
from distcache.core.protocol.messages import Role
from distcache.tofino.driver import Code, Driver, Entry, Key, Op, Ternary, Update

# Stands for the client leaf, which has no node number.
CLIENT_LEAF = -1

_CONTROL = "Ingress.virtual_links"
_CUTS = f"pipe.{_CONTROL}.cuts"
_UNPLUG, _LOSE = f"{_CONTROL}.unplug", f"{_CONTROL}.lose"
_ANY = Ternary(0, 0)
# As in p4_16/include/metadata.p4. A client leaf dispatches and delivers, and a storage leaf does the rest.
_CLIENT_TASKS = (Ternary(1, 0xF), Ternary(2, 0xF))
_STORAGE_TASKS = (Ternary(4, 0xC), Ternary(8, 0x8), Ternary(0, 0xF))
# The role and the `upward` flag of a packet that has come down a link, and of one that is to go up.
_CROSSINGS = ((Ternary(int(Role.UPLINK), 0x7), _ANY), (_ANY, Ternary(1, 1)))
_PRIORITIES = 1 << 24


@dataclass(frozen=True)
class Cut:
    """The packets that a fault drops, by the node numbers of the virtual switches that they pass.

    With a leaf and a spine, those on the link between the two. With only a spine, those on all of its links.
    With only a leaf, all that it handles, to and from its hosts too.
    """

    leaf: int | None
    spine: int | None
    # Whether the links stay up, so that only probes can find the fault.
    is_silent: bool = False
    # With a priority of its own, a cut has entries of its own. So cuts can overlap, and end one by one.
    priority: int = field(default_factory=lambda: secrets.randbelow(_PRIORITIES))


def add(driver: Driver, cut: Cut) -> None:
    action = _LOSE if cut.is_silent else _UNPLUG
    driver.write([Update(Op.UPSERT, _CUTS, Entry(key, {}, action)) for key in _keys(cut)])


def remove(driver: Driver, cut: Cut) -> None:
    tables.write(driver, [Update(Op.DELETE, _CUTS, Entry(key)) for key in _keys(cut)], Code.NOT_FOUND)


def remove_all(driver: Driver) -> None:
    driver.clear(_CUTS)


def down(driver: Driver, leaf: int, spines: Iterable[int]) -> list[int]:
    """Return those of the spines to which this leaf's link is unplugged."""
    unplugged = [entry.key for entry in driver.read(_CUTS) if entry.action == _UNPLUG]

    def is_down(spine: int) -> bool:
        packet = {"task": _tasks(leaf)[0].value, "upward": 1, "leaf": leaf, "spine": spine}
        return any(all(_matches(key[name], value) for name, value in packet.items()) for key in unplugged)

    return list(filter(is_down, spines))


def _keys(cut: Cut) -> Iterator[Key]:
    crossings = ((_ANY, _ANY),) if cut.spine is None else _CROSSINGS
    for task, (role, upward), leaf, spine in itertools.product(
        _tasks(cut.leaf), crossings, _numbers(cut.leaf), _numbers(cut.spine)
    ):
        fields = {"task": task, "role": role, "upward": upward, "leaf": leaf, "spine": spine}
        yield {"valid": 1, **fields, "$MATCH_PRIORITY": cut.priority}


def _tasks(leaf: int | None) -> tuple[Ternary, ...]:
    return (_ANY,) if leaf is None else _CLIENT_TASKS if leaf == CLIENT_LEAF else _STORAGE_TASKS


def _numbers(node: int | None) -> list[Ternary]:
    """Return matches for both numbers by which packets name a node."""
    if node is None or node == CLIENT_LEAF:
        return [_ANY]
    return [Ternary(number, 0xFF) for number in (node, probe_number(node))]


def _matches(match: object, value: int) -> bool:
    assert isinstance(match, Ternary), match
    return value & match.mask == match.value
