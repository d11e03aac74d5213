"""What an import or an export has done so far, and the file from which a later run resumes."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from enum import Enum
from pathlib import Path

from pydantic import NonNegativeInt, TypeAdapter, ValidationError

from distcache.core import files
from distcache.core.errors import ConfigError, DistCacheError
from distcache.core.protocol.keys import key_text

# Version 1 held one `Scan`. Version 2 holds a list, since a Redis Cluster needs one for each master.
FORMAT_VERSION = 2
MAX_LISTED = 100


class Outcome(Enum):
    """What can become of a key. Each value is a field of `KeyCounts`."""

    COPIED = "copied"
    KEPT = "kept"
    OTHER_TYPE = "other_types"
    REFUSED = "refused"
    UNREADABLE = "unreadable"
    RESERVED = "reserved"
    EXPIRED = "expired"


class LeftOutError(DistCacheError):
    """One key cannot be copied. The others can."""

    def __init__(self, outcome: Outcome, reason: str = "") -> None:
        super().__init__(reason)
        self.outcome = outcome


@dataclass(kw_only=True)
class KeyCounts:
    """How many of the source's keys were copied, and how many were left out for each reason."""

    copied: int = 0
    # The target had them already.
    kept: int = 0
    # The target cannot hold their type.
    other_types: int = 0
    # They are beyond a limit, or the target would not take them.
    refused: int = 0
    # The source listed them and would not hand them over.
    unreadable: int = 0
    # They have a prefix that DistCache keeps for itself.
    reserved: int = 0
    # They expired or were deleted after the source had listed them.
    expired: int = 0
    # Why the first keys were left behind.
    reasons: list[str] = field(default_factory=list)

    @property
    def seen(self) -> int:
        return sum(getattr(self, name) for name in _COUNTERS)

    def add(self, key: bytes, outcome: Outcome, reason: str = "") -> None:
        """Count a key, and record why it was left out unless MAX_LISTED reasons are there already."""
        setattr(self, outcome.value, getattr(self, outcome.value) + 1)
        if reason and len(self.reasons) < MAX_LISTED:
            self.reasons.append(f"{key_text(key[:100])}: {reason}")


_COUNTERS = [outcome.value for outcome in Outcome]


@dataclass(kw_only=True)
class Scan(KeyCounts):
    """The pass over the keys of one Redis server, or of DistCache."""

    # Names the source's run, slots and database, and the target. The cursor is valid only for those.
    job: str
    cursor: NonNegativeInt = 0
    finished: bool = False
    # The source's number of keys when the pass began, and how many it had evicted by then.
    keys_before: int | None = None
    evictions_before: int | None = None


@dataclass
class Report:
    """The result of a copy: what became of the keys, and what may be missing."""

    counts: KeyCounts = field(default_factory=KeyCounts)
    # The number of keys in each database that was not asked for. None if the source would not say.
    other_databases: dict[int, int] | None = None
    # Other signs that the target lacks keys which the source has or had.
    warnings: list[str] = field(default_factory=list)


def summed(parts: Iterable[KeyCounts]) -> KeyCounts:
    total = KeyCounts()
    for part in parts:
        for name in _COUNTERS:
            setattr(total, name, getattr(total, name) + getattr(part, name))
        total.reasons += part.reasons[: MAX_LISTED - len(total.reasons)]
    return total


def load(path: Path, verb: str) -> dict[str, Scan]:
    """Return the recorded scans by their jobs. There are none if the file does not exist."""
    try:
        scans = [first] if (first := files.load_state(path, 1)) is not None else []
    except ConfigError:
        try:
            state = files.load_state(path, FORMAT_VERSION) or {}
        except ConfigError as error:
            raise ConfigError(f"{error}, or delete it to {verb} from the start") from None
        scans = state.get("scans", [None])
    try:
        return {scan.job: scan for scan in TypeAdapter(list[Scan]).validate_python(scans)}
    except ValidationError:
        raise ConfigError(f"{files.damaged(path)}, or delete it to {verb} from the start") from None


def save(path: Path, scans: Iterable[Scan]) -> None:
    files.save_state(path, FORMAT_VERSION, {"scans": [asdict(scan) for scan in scans]})
