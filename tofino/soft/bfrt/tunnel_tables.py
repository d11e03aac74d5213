"""Serves soft.tunnel.endpoint and soft.tunnel.peer, the fixed tables of tunnel ports, which no chip has.

On a switch without a tunnel endpoint they read as empty, and refuse to be written.
"""

from __future__ import annotations

from dataclasses import asdict, replace
from typing import Any

from distcache.tofino.bfrt.status import invalid
from distcache.tofino.driver import NO_PORT, Entry, Key
from distcache.tofino.soft.bfrt.behaviour import Behaviour
from distcache.tofino.soft.errors import EntryExistsError
from distcache.tofino.soft.tunnels import DROP_REASONS, Peer


def _written(entry: Entry, *read_only: str) -> dict[str, Any]:
    if refused := [name for name in read_only if name in entry.data]:
        raise invalid(f"{refused[0]} is read-only")
    return dict(entry.data)


class TunnelEndpoint(Behaviour):
    """Has only a default entry. A field that a write leaves out returns to its initial value."""

    def set_default(self, entry: Entry, pipe: int) -> None:
        data = _written(entry, *DROP_REASONS)
        self.switch.tunnels.configure(data.get("id", 0), data.get("open_port", NO_PORT))

    def reset_default(self, pipe: int) -> None:
        if self.switch.has_tunnels:
            self.switch.tunnels.configure(0)

    def default(self, from_hw: bool) -> Entry:
        if not self.switch.has_tunnels:
            return Entry(data={"id": 0, "open_port": NO_PORT, **dict.fromkeys(DROP_REASONS, 0)})
        tunnels = self.switch.tunnels
        return Entry(data={"id": tunnels.identity, "open_port": tunnels.open_port, **tunnels.drops()})


class TunnelPeers(Behaviour):
    """The listed peers. MODIFY changes only the fields that it gives."""

    def insert(self, entry: Entry, pipe: int) -> None:
        if (identity := self._key_number(entry.key, "id")) in self._listed():
            raise EntryExistsError(f"a peer has the id {identity:012x} already")
        self.upsert(entry, pipe)

    def modify(self, entry: Entry, pipe: int, reset_stats: bool) -> None:
        identity, tunnels = self._key_number(entry.key, "id"), self.switch.tunnels
        tunnels.set_peer(identity, replace(tunnels.peer(identity), **_written(entry, "up")))

    def upsert(self, entry: Entry, pipe: int) -> None:
        if "dev_port" not in entry.data:
            raise invalid("a peer needs a dev_port")
        self.switch.tunnels.set_peer(self._key_number(entry.key, "id"), Peer(**_written(entry, "up")))

    def delete(self, key: Key, pipe: int) -> None:
        self.switch.tunnels.remove_peer(self._key_number(key, "id"))

    def clear(self, pipe: int) -> None:
        for identity in self._listed():
            self.switch.tunnels.remove_peer(identity)

    def get(self, key: Key, pipe: int, from_hw: bool) -> Entry:
        identity, tunnels = self._key_number(key, "id"), self.switch.tunnels
        return Entry({"id": identity}, {**asdict(tunnels.peer(identity)), "up": tunnels.is_up(identity)})

    def scan(self, pipe: int, from_hw: bool) -> list[Entry]:
        return [self.get({"id": identity}, pipe, from_hw) for identity in self._listed()]

    def usage(self) -> int:
        return len(self._listed())

    def _listed(self) -> list[int]:
        return self.switch.tunnels.listed() if self.switch.has_tunnels else []
