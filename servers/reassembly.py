"""The long values that clients are sending or fetching. Losing one only makes its client start again."""

from __future__ import annotations

import math
from collections import OrderedDict
from dataclasses import dataclass

from distcache.core.protocol import fragments, wire
from distcache.core.protocol.fragments import Label

MAX_BYTES = 64 << 20
# Since it was last used.
KEEP_SECONDS = 5.0


@dataclass
class _Item:
    used: float
    # The whole value, or the pieces that have come.
    content: bytes | dict[int, bytes]


class ReassemblyBuffer:
    def __init__(self) -> None:
        self.size = 0
        self._items: OrderedDict[Label, _Item] = OrderedDict()

    @property
    def wake_at(self) -> float:
        return next(iter(self._items.values())).used + KEEP_SECONDS if self._items else math.inf

    def put(self, whole: bytes, now: float) -> Label:
        label = Label.of(whole)
        self._item(label, now).content = whole
        return label

    def put_piece(self, label: Label, index: int, piece: bytes, now: float) -> None:
        size = min(fragments.FRAGMENT_BYTES, label.length - index * fragments.FRAGMENT_BYTES)
        if not piece or len(piece) != size:
            raise wire.MalformedError(f"piece {index} of {label.length} bytes cannot have {len(piece)}")
        if isinstance(content := self._item(label, now).content, dict):
            content[index] = piece

    def get(self, label: Label, now: float) -> bytes | None:
        """The value, if all of it is here and it is what the label says."""
        if label not in self._items:
            return None
        item = self._item(label, now)
        if isinstance(item.content, dict) and len(item.content) == label.fragments:
            whole = b"".join(piece for _, piece in sorted(item.content.items()))
            item.content = whole if Label.of(whole) == label else {}
        return item.content if isinstance(item.content, bytes) else None

    def tick(self, now: float) -> None:
        while self.wake_at <= now:
            self._drop_oldest()

    def _item(self, label: Label, now: float) -> _Item:
        if (item := self._items.get(label)) is None:
            item = self._items[label] = _Item(now, {})
            self.size += _weight(label)
            while self.size > MAX_BYTES:
                self._drop_oldest()
        item.used = now
        self._items.move_to_end(label)
        return item

    def _drop_oldest(self) -> None:
        self.size -= _weight(self._items.popitem(last=False)[0])


def _weight(label: Label) -> int:
    return label.fragments * fragments.FRAGMENT_BYTES
