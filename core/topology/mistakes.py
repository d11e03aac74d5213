"""What is wrong with a topology file, and where."""

from __future__ import annotations

from typing import NamedTuple

Location = tuple[str | int, ...]


class Mistake(NamedTuple):
    location: Location
    message: str
    # Two places claim the same thing.
    is_clash: bool = False
