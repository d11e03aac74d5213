"""Validates what is particular to a topology whose links are tunnels."""

from __future__ import annotations

from collections.abc import Iterator

from distcache.core.documents.validation import FieldError, Location, abbreviate
from distcache.core.protocol.link_probes import MAX_PROBED_NODES
from distcache.core.topology.model import Topology
from distcache.core.topology.spec import LeafSpec, SpineSpec, SwitchSpec, TopologySpec

_KEYS_OF_CACHE_NODES = ("tunnel", "cores", "appliance")


def check_tunnels(spec: TopologySpec) -> list[FieldError]:
    """Return the errors in the use of `links: tunnels`, and of the keys that need it."""
    switches: list[tuple[Location, SwitchSpec]] = [
        *((("spines", index), spine) for index, spine in enumerate(spec.spines)),
        *((("leaves", index), leaf) for index, leaf in enumerate(spec.leaves)),
    ]
    if spec.links != "tunnels":
        why = "has no effect on a switch with cables; remove it, or add `links: tunnels`"
        return [error for location, switch in switches for error in _unwanted(location, switch, why)]
    errors = [error for index, leaf in enumerate(spec.leaves) for error in _of_leaf(("leaves", index), leaf)]
    errors += [
        error for index, spine in enumerate(spec.spines) for error in _of_spine(("spines", index), spine)
    ]
    if spec.testbed is not None:
        errors.append(FieldError(("testbed",), "a testbed has cables; remove this, or `links: tunnels`"))
    if len(spec.spines) > MAX_PROBED_NODES:
        message = f"there are {len(spec.spines)}, and with tunnels the limit is {MAX_PROBED_NODES}"
        errors.append(FieldError(("spines",), message))
    return errors


def warnings(topology: Topology) -> list[str]:
    """Return a sentence on the traffic that the cluster's key does not protect, if there is any."""
    if not (appliances := [spine.name for spine in topology.spines if spine.appliance]):
        return []
    return [
        f"the traffic of the appliance {abbreviate(appliances)} is neither authenticated nor encrypted; "
        "the network must keep others from reaching it, and from sending with its address or a lower node's"
    ]


def _of_spine(location: Location, spine: SpineSpec) -> Iterator[FieldError]:
    if spine.appliance and spine.cores is not None:
        yield FieldError((*location, "cores"), "has no effect on an appliance; remove it")


def _of_leaf(location: Location, leaf: LeafSpec) -> Iterator[FieldError]:
    if leaf.clients and (leaf.servers or len(leaf.clients) > 1):
        yield FieldError(
            (*location, "clients"),
            "with tunnels a client leaf runs on its client's machine; give each client a leaf of its own",
        )
    elif leaf.clients:
        yield from _unwanted(location, leaf, "has no effect on a leaf without servers; remove it")


def _unwanted(location: Location, switch: SwitchSpec, why: str) -> Iterator[FieldError]:
    for key in _KEYS_OF_CACHE_NODES:
        if getattr(switch, key, None) is not None:
            yield FieldError((*location, key), why)
