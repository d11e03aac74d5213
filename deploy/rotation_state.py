"""The record of rotations in a folder of secrets, from which a deployment and a rotation make the same files.

The machines are always in the recorded phase or in the one before it, and any two such phases work together.
"""

from __future__ import annotations

import dataclasses
import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from enum import Enum
from pathlib import Path

from distcache.core import files
from distcache.core.errors import ConfigError

FILE = "rotation.json"
FORMAT_VERSION = 1


class Phase(Enum):
    """What a rotation that is under way brings to the machines."""

    # New certificates from the same authority. A renewal has no other phase.
    RENEW = "renew"
    # The next three replace the authority. Both authorities are trusted, and the old one signs.
    TRUST = "trust"
    # Both are trusted, and the new one signs.
    SWITCH = "switch"
    # Only the new one is trusted.
    DROP = "drop"


@dataclass(frozen=True)
class KeyPair:
    """A certificate and its private key, in PEM form."""

    certificate: str
    key: str = field(repr=False)


@dataclass(frozen=True)
class RotationState:
    """The fields are the keys of `rotation.json`. A folder that has seen no rotation has no such file."""

    phase: Phase | None = None
    # The two authorities, for as long as one is replacing the other.
    old: KeyPair | None = None
    new: KeyPair | None = None
    # The serial numbers of the certificates that the last renewal replaces.
    superseded: list[int] = field(default_factory=list)
    # The SHA-256 of each earlier authority file. A machine that has missed a rotation has one of them.
    earlier: list[str] = field(default_factory=list)
    # With tunnels, the file of the old key and that of the new one, for as long as the authority is replaced.
    tunnel_keys: list[str] = field(default_factory=list, repr=False)

    @classmethod
    def load(cls, folder: Path) -> RotationState:
        if (fields := files.load_state(folder / FILE, FORMAT_VERSION)) is None:
            return cls()
        try:
            phase = fields["phase"] and Phase(fields["phase"])
            replaces = phase not in (None, Phase.RENEW)
            old, new = (KeyPair(**fields[name]) if replaces else None for name in ("old", "new"))
            keys = list(map(str, fields.get("tunnel_keys", ())))
            return cls(phase, old, new, list(fields["superseded"]), list(fields["earlier"]), keys)
        except (KeyError, TypeError, ValueError):
            raise files.damaged(folder / FILE) from None

    def save(self, folder: Path) -> None:
        fields = {**dataclasses.asdict(self), "phase": self.phase and self.phase.value}
        if not self.tunnel_keys:
            del fields["tunnel_keys"]
        files.save_state(folder / FILE, FORMAT_VERSION, fields, private=True)


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keep other commands from a folder of secrets during the block. The folder must exist."""
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise ConfigError(f"another command is using {folder}; wait for its end") from None
        yield
    finally:
        os.close(descriptor)
