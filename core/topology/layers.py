"""Validates what is particular to a topology with three layers."""

from __future__ import annotations

from distcache.core.documents.validation import FieldError, abbreviate
from distcache.core.topology.model import Topology


def check_layers(topology: Topology) -> list[FieldError]:
    """Return the errors in the use of `layer: 3`."""
    if topology.third_layer and len(topology.third_layer) == len(topology.spines):
        message = "all are in layer 3, which needs a layer 2 beside it; remove `layer: 3` from some"
        return [FieldError(("spines",), message)]
    return []


def warnings(topology: Topology) -> list[str]:
    """Return a sentence on the leaves whose program only the software switch can run, if there are any."""
    combined = [leaf.name for leaf in topology.leaves if (leaf.program, leaf.chip) == ("leaf", "tofino")]
    if not (topology.third_layer and combined):
        return []
    return [
        f"with three layers, the program of {abbreviate(combined)} takes 13 stages, and a Tofino 1 has 12; "
        "on that chip, put clients and servers on separate leaves"
    ]
