"""The folders in which labs keep their stores' data and their controller's state.

Servers can be added to a cluster and never removed, so a lab that lacks some starts a folder of its own.
"""

from __future__ import annotations

import dataclasses
import itertools
from pathlib import Path

from distcache.control import growth, lease
from distcache.core.topology import Topology

CONTROLLER_STATE = "controller.json"


def choose(parent: Path, layout: Topology) -> Path:
    """The one with the most of these servers and no others, or a new one."""
    names = {server.name for server in layout.servers}
    fitting = {}
    for folder in sorted(parent.glob("*")):
        state = lease.load(folder / CONTROLLER_STATE)
        if state is not None and names.issuperset(server.name for server in state.topology.servers):
            fitting[folder] = len(state.topology.servers)
    unused = (parent / str(number) for number in itertools.count(1))
    return max(fitting, key=fitting.__getitem__, default=None) or next(
        folder for folder in unused if not (folder / CONTROLLER_STATE).exists()
    )


def store_folder(folder: Path, server: str) -> Path:
    return folder / "stores" / server


def prepare(folder: Path, placed: Topology) -> None:
    """For a lab whose switches are all new: the controller keeps only where the keys lie."""
    if (state := lease.load(folder / CONTROLLER_STATE)) is not None:
        lease.save(
            folder / CONTROLLER_STATE,
            growth.adopt(dataclasses.replace(state, spines={}, down_links=[]), placed),
        )
