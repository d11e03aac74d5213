"""Holds the long values that clients are uploading or downloading in fragments."""

from __future__ import annotations

import math
from collections import OrderedDict
from dataclasses import dataclass

from distcache.core.protocol import fragments, wire
from distcache.core.protocol.fragments import Label

MAX_BYTES = 64 << 20
# A value is kept for this long after it was last used.
KEEP_SECONDS = 5.0


@dataclass
class _Transfer:
    used: float
    # The whole value, or the fragments that have come.
    content: bytes | dict[int, bytes]


class ReassemblyBuffer:
    """It drops the oldest values when it is full, which only makes their clients start again."""

    def __init__(self, max_bytes: int = MAX_BYTES, keep_seconds: float = KEEP_SECONDS) -> None:
        self.size = 0
        self._max_bytes = max_bytes
        self._keep_seconds = keep_seconds
        self._transfers: OrderedDict[Label, _Transfer] = OrderedDict()

    @property
    def wake_at(self) -> float:
        return next(iter(self._transfers.values())).used + self._keep_seconds if self._transfers else math.inf

    def put(self, value: bytes, now: float, label: Label | None = None) -> Label:
        label = label or Label.of(value)
        self._transfer(label, now).content = value
        return label

    def put_fragment(self, label: Label, index: int, fragment: bytes, now: float) -> None:
        size = min(fragments.FRAGMENT_BYTES, label.length - index * fragments.FRAGMENT_BYTES)
        if not fragment or len(fragment) != size:
            raise wire.MalformedError(f"fragment {index} of {label.length} bytes cannot have {len(fragment)}")
        if isinstance(content := self._transfer(label, now).content, dict):
            content[index] = fragment

    def get(self, label: Label, now: float) -> bytes | None:
        """Return the value, if all of it is here and it is what the label says."""
        if label not in self._transfers:
            return None
        transfer = self._transfer(label, now)
        if isinstance(transfer.content, dict) and len(transfer.content) == label.fragments:
            value = b"".join(fragment for _, fragment in sorted(transfer.content.items()))
            transfer.content = value if Label.of(value) == label else {}
        return transfer.content if isinstance(transfer.content, bytes) else None

    def remove(self, label: Label) -> None:
        del self._transfers[label]
        self.size -= _weight(label)

    def tick(self, now: float) -> None:
        while self.wake_at <= now:
            self._drop_oldest()

    def _transfer(self, label: Label, now: float) -> _Transfer:
        if (transfer := self._transfers.get(label)) is None:
            transfer = self._transfers[label] = _Transfer(now, {})
            self.size += _weight(label)
            while self.size > self._max_bytes:
                self._drop_oldest()
        transfer.used = now
        self._transfers.move_to_end(label)
        return transfer

    def _drop_oldest(self) -> None:
        self.remove(next(iter(self._transfers)))


def _weight(label: Label) -> int:
    return label.fragments * fragments.FRAGMENT_BYTES
