"""What a controller must remember: its epoch, where the data lies, and the switches' numbers."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from distcache.control import buckets
from distcache.core import files
from distcache.core.errors import ConfigError
from distcache.core.keys import BUCKETS
from distcache.core.topology import Topology

FORMAT_VERSION = 1


@dataclass(frozen=True)
class State:
    epoch: int
    server_buckets: list[str]
    spines: dict[str, int]
    leaves: dict[str, int]


def succeed(previous: State | None, topology: Topology, unix_time: float) -> State:
    """The state for a new epoch. The clock is its floor, so even a lost file cannot turn it back."""
    servers = {server.name for server in topology.servers}
    previous = previous or State(0, buckets.to_servers(servers), {}, {})
    if changed := servers ^ set(previous.server_buckets):
        raise ConfigError(
            f"the topology adds or removes servers ({', '.join(sorted(changed))}), and stored keys cannot "
            "move between servers; name the same servers as before"
        )
    return State(
        epoch=max(previous.epoch + 1, int(unix_time)),
        server_buckets=previous.server_buckets,
        spines=_numbered((spine.name for spine in topology.spines), previous.spines),
        leaves=_numbered((leaf.name for leaf in topology.leaves if leaf.caches), previous.leaves),
    )


def _numbered(names: Iterable[str], known: dict[str, int]) -> dict[str, int]:
    wanted = list(names)
    taken = {known[name] for name in wanted if name in known}
    free = (number for number in itertools.count() if number not in taken)
    return {name: known[name] if name in known else next(free) for name in wanted}


def load(path: Path) -> State | None:
    fields = files.load_state(path, FORMAT_VERSION)
    if fields is None:
        return None
    try:
        state = State(**fields)
        if len(state.server_buckets) == BUCKETS:
            return state
    except TypeError:
        pass
    raise files.damaged(path)


def save(path: Path, state: State) -> None:
    files.save_state(path, FORMAT_VERSION, dataclasses.asdict(state))
