"""Validates what is particular to a topology with three layers."""

from __future__ import annotations

from distcache.core.documents.validation import FieldError
from distcache.core.topology.model import Topology


def check_layers(topology: Topology) -> list[FieldError]:
    """Return the errors in the use of `layer: 3`."""
    if topology.third_layer and len(topology.third_layer) == len(topology.spines):
        message = "all are in layer 3, which needs a layer 2 beside it; remove `layer: 3` from some"
        return [FieldError(("spines",), message)]
    return []
