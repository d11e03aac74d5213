"""Chooses the dataset of a lab: the folder that holds its stores' data and its controller's state.

Servers can be added to a cluster and never removed. So a lab that lacks some of a dataset's servers starts a
new dataset, as does one that differs in `hash_tags`, and leaves the old one as it is.
"""

from __future__ import annotations

import dataclasses
import itertools
from pathlib import Path

from distcache.control import growth, lease
from distcache.core.topology import Topology

CONTROLLER_STATE = "controller.json"


def choose(parent: Path, layout: Topology) -> Path:
    """Return the dataset that has the most of these servers and no others, or else an unused folder."""
    names = {server.name for server in layout.servers}
    fitting = {}
    for folder in sorted(parent.glob("*")):
        state = lease.load(folder / CONTROLLER_STATE)
        if state is None or state.topology.hash_tags != layout.hash_tags:
            continue
        if names.issuperset(server.name for server in state.topology.servers):
            fitting[folder] = len(state.topology.servers)
    unused = (parent / str(number) for number in itertools.count(1))
    return max(fitting, key=fitting.__getitem__, default=None) or next(
        folder for folder in unused if not (folder / CONTROLLER_STATE).exists()
    )


def store_folder(folder: Path, server: str) -> Path:
    return folder / "stores" / server


def prepare(folder: Path, placed: Topology) -> None:
    """Reset the controller's state for a lab whose switches are all new. The keys' placement is kept."""
    if (state := lease.load(folder / CONTROLLER_STATE)) is not None:
        lease.save(
            folder / CONTROLLER_STATE,
            growth.adopt(dataclasses.replace(state, spines={}, down_links=[], dropping_links=[]), placed),
        )
