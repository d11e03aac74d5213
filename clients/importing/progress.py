"""What an import has done so far, and the file from which a later run resumes."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path

from pydantic import NonNegativeInt, TypeAdapter, ValidationError

from distcache.core import files
from distcache.core.errors import ConfigError
from distcache.core.protocol.keys import key_text

# Version 1 held one `Scan`. Version 2 holds a list, since a Redis Cluster needs one for each master.
FORMAT_VERSION = 2
MAX_LISTED = 100


@dataclass(kw_only=True)
class KeyCounts:
    """How many of the source's keys were copied, and how many were left out for each reason."""

    copied: int = 0
    # DistCache had them already.
    kept: int = 0
    other_types: int = 0
    # They are beyond a limit.
    refused: int = 0
    # The Redis listed them and would not hand them over.
    unreadable: int = 0
    # They have the prefix of DistCache's own records.
    reserved: int = 0
    # They expired or were deleted after the Redis had listed them.
    expired: int = 0
    # Why the first keys were refused or unreadable.
    reasons: list[str] = field(default_factory=list)

    @property
    def seen(self) -> int:
        return sum(getattr(self, name) for name in _COUNTERS)

    def explain(self, key: bytes, reason: str) -> None:
        """Record why a key was left out, unless MAX_LISTED reasons are there already."""
        if len(self.reasons) < MAX_LISTED:
            self.reasons.append(f"{key_text(key[:100])}: {reason}")


_COUNTERS = [entry.name for entry in fields(KeyCounts) if entry.name != "reasons"]


@dataclass(kw_only=True)
class Scan(KeyCounts):
    """The pass over the keys of one Redis server."""

    # Names the server's run, slots and database, and the service. The cursor is valid only for those.
    job: str
    cursor: NonNegativeInt = 0
    finished: bool = False
    # The server's number of keys when the pass began, and how many it had evicted by then.
    keys_before: int | None = None
    evictions_before: int | None = None


def summed(parts: Iterable[KeyCounts]) -> KeyCounts:
    total = KeyCounts()
    for part in parts:
        for name in _COUNTERS:
            setattr(total, name, getattr(total, name) + getattr(part, name))
        total.reasons += part.reasons[: MAX_LISTED - len(total.reasons)]
    return total


def load(path: Path) -> dict[str, Scan]:
    """Return the recorded scans by their jobs. There are none if the file does not exist."""
    try:
        scans = [first] if (first := files.load_state(path, 1)) is not None else []
    except ConfigError:
        try:
            state = files.load_state(path, FORMAT_VERSION) or {}
        except ConfigError as error:
            raise ConfigError(f"{error}, or delete it to import from the start") from None
        scans = state.get("scans", [None])
    try:
        return {scan.job: scan for scan in TypeAdapter(list[Scan]).validate_python(scans)}
    except ValidationError:
        raise ConfigError(f"{files.damaged(path)}, or delete it to import from the start") from None


def save(path: Path, scans: Iterable[Scan]) -> None:
    files.save_state(path, FORMAT_VERSION, {"scans": [asdict(scan) for scan in scans]})
