"""Validates what is particular to a topology whose links are tunnels."""

from __future__ import annotations

from collections.abc import Iterator

from distcache.core.documents.validation import FieldError, Location
from distcache.core.protocol.link_probes import MAX_PROBED_NODES
from distcache.core.topology.spec import LeafSpec, SwitchSpec, TopologySpec

_KEYS_OF_CACHE_NODES = ("tunnel", "cores")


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
    if spec.testbed is not None:
        errors.append(FieldError(("testbed",), "a testbed has cables; remove this, or `links: tunnels`"))
    if len(spec.spines) > MAX_PROBED_NODES:
        message = f"there are {len(spec.spines)}, and with tunnels the limit is {MAX_PROBED_NODES}"
        errors.append(FieldError(("spines",), message))
    return errors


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
        if getattr(switch, key) is not None:
            yield FieldError((*location, key), why)
