"""Keeps the scripts that the proxy's clients have loaded, so that EVALSHA outlives a store's restart."""

from __future__ import annotations

import hashlib

MAX_BYTES = 8 << 20
_OVERHEAD = 200


class ScriptCache:
    """When it is full it drops the scripts that were used longest ago, and their clients load them again."""

    def __init__(self) -> None:
        self._scripts: dict[bytes, bytes] = {}
        self._size = 0

    def add(self, script: bytes) -> None:
        digest = hashlib.sha1(script, usedforsecurity=False).hexdigest().encode()
        if self.get(digest) is None:
            self._scripts[digest] = script
            self._size += len(script) + _OVERHEAD
        while self._size > MAX_BYTES:
            self._size -= len(self._scripts.pop(next(iter(self._scripts)))) + _OVERHEAD

    def get(self, digest: bytes) -> bytes | None:
        if (script := self._scripts.pop(digest := digest.lower(), None)) is not None:
            self._scripts[digest] = script
        return script

    def clear(self) -> None:
        self._scripts, self._size = {}, 0
