"""The changes to one shim's directory that an agent has yet to send. registration.py sends them."""

from __future__ import annotations

from dataclasses import dataclass, field

from distcache.core.protocol.messages import DirectoryEntry


@dataclass
class Notices:
    """The pending insertions and evictions of one server's keys. It is false if nothing is pending."""

    # The entries to register, and those to unregister.
    holds: set[DirectoryEntry] = field(default_factory=set)
    releases: set[DirectoryEntry] = field(default_factory=set)
    # Whether the shim's directory may have entries that are gone, and must be compared with the cache.
    audit: bool = True

    def __bool__(self) -> bool:
        return bool(self.holds or self.releases or self.audit)

    def copy(self) -> Notices:
        return Notices(set(self.holds), set(self.releases), self.audit)

    def evicted(self, entry: DirectoryEntry) -> None:
        self.holds.discard(entry)
        self.releases.add(entry)

    def delivered(self, sent: Notices) -> None:
        self.holds -= sent.holds
        self.releases -= sent.releases
        self.audit = False

    def undelivered(self) -> None:
        """Record a failed call. An audit replaces the evictions, which would pile up without bound."""
        self.releases.clear()
        self.audit = True
