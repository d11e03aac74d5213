"""What an agent has yet to tell one shim."""

from __future__ import annotations

from dataclasses import dataclass, field

from distcache.core.protocol.messages import DirectoryEntry


@dataclass
class Notices:
    holds: set[DirectoryEntry] = field(default_factory=set)
    releases: set[DirectoryEntry] = field(default_factory=set)
    # The shim may believe in copies that are gone: ask it, in place of keeping releases without bound.
    audit: bool = True

    def __bool__(self) -> bool:
        return bool(self.holds or self.releases or self.audit)

    def copy(self) -> Notices:
        return Notices(set(self.holds), set(self.releases), self.audit)

    def evicted(self, holding: DirectoryEntry) -> None:
        self.holds.discard(holding)
        self.releases.add(holding)

    def delivered(self, sent: Notices) -> None:
        self.holds -= sent.holds
        self.releases -= sent.releases
        self.audit = False

    def undelivered(self) -> None:
        self.releases.clear()
        self.audit = True
