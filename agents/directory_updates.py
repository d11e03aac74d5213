"""The changes to one shim's directory that an agent has yet to send. registration.py sends them."""

from __future__ import annotations

from dataclasses import dataclass, field

from distcache.core.protocol.messages import DirectoryEntry


@dataclass
class DirectoryUpdates:
    """The pending insertions and evictions of one server's keys. It is false if nothing is pending."""

    # The entries to register, and those to unregister.
    insertions: set[DirectoryEntry] = field(default_factory=set)
    evictions: set[DirectoryEntry] = field(default_factory=set)
    # Whether the shim's directory may have entries that are gone, and must be compared with the cache.
    audit: bool = True

    def __bool__(self) -> bool:
        return bool(self.insertions or self.evictions or self.audit)

    def copy(self) -> DirectoryUpdates:
        return DirectoryUpdates(set(self.insertions), set(self.evictions), self.audit)

    def evicted(self, entry: DirectoryEntry) -> None:
        self.insertions.discard(entry)
        self.evictions.add(entry)

    def delivered(self, sent: DirectoryUpdates) -> None:
        self.insertions -= sent.insertions
        self.evictions -= sent.evictions
        self.audit = False

    def undelivered(self) -> None:
        """Record a failed call. An audit replaces the evictions, which would pile up without bound."""
        self.evictions.clear()
        self.audit = True
