"""Lets the fast path's first worker run on the event loop's own thread, whenever that would wait."""

from __future__ import annotations

import selectors
from collections.abc import Callable


class ServingSelector(selectors.DefaultSelector):
    """An event loop's selector. With it, a write reaches Python without waking another thread."""

    # If it is set, it waits in the selector's place, and returns whether the selector has events.
    serve: Callable[[float | None], bool] | None = None

    def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        if self.serve is None:
            return super().select(timeout)
        return super().select(0) if self.serve(timeout) else []
