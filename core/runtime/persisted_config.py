"""An agent's or shim's last configuration, kept across restarts.

With it a daemon goes on while every controller is down, and never falls back to an older epoch.
"""

from __future__ import annotations

import base64
import hashlib
from pathlib import Path
from typing import Generic, Protocol, TypeVar

from distcache.core import files
from distcache.core.runtime import thrift_codec

T = TypeVar("T")

FORMAT_VERSION = 1


class PersistedConfig(Protocol[T]):
    """Where a daemon keeps its configuration: a file, or memory in a simulation."""

    def load(self) -> T | None: ...

    def save(self, config: T) -> None: ...


class ConfigFile(Generic[T]):
    """Keeps a configuration in a state file, in Thrift's encoding and with a checksum."""

    def __init__(self, path: Path, kind: type[T]) -> None:
        self._path = path
        self._kind = kind

    def load(self) -> T | None:
        fields = files.load_state(self._path, FORMAT_VERSION)
        if fields is None:
            return None
        try:
            data = base64.b64decode(fields[self._kind.__name__])
            if hashlib.sha256(data).hexdigest() == fields["sha256"]:
                return thrift_codec.unpack(self._kind, data)
        except (KeyError, ValueError, TypeError):
            pass
        raise files.damaged(self._path)

    def save(self, config: T) -> None:
        data = thrift_codec.pack(config)
        fields = {
            self._kind.__name__: base64.b64encode(data).decode(),
            "sha256": hashlib.sha256(data).hexdigest(),
        }
        files.save_state(self._path, FORMAT_VERSION, fields)
