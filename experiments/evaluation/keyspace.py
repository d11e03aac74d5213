"""The keys of an experiment and their values. Another seed gives other names, and so another placement."""

from __future__ import annotations

from distcache.clients.workloads.loads import Load
from distcache.core.errors import ConfigError
from distcache.core.protocol import wire

# The hottest so many are stored beforehand. The others are absent until they are written.
STORED = 1_000_000
# A value starts with its version, and the rest follows from its key. Shorter values are padded to hold both.
VERSION_BYTES = 4
SHORTEST_VALUE = 8


class Keyspace:
    def __init__(self, load: Load, seed: int) -> None:
        self.stored = min(STORED, load.keys)
        self.value_bytes = max(SHORTEST_VALUE, load.value_bytes)
        self.pattern = b"%06x" % (seed % 16**6) + b"%010x" + b"." * (load.key_bytes - 16)
        """Gives a key's name from its number. Names sort as their numbers do."""
        objection = wire.validation_error(self.pattern % 0, b"")
        if not objection and load.key_bytes + self.value_bytes > wire.MAX_PAYLOAD:
            objection = f"an experiment's key and value must fit one datagram of {wire.MAX_PAYLOAD} bytes"
        if objection:
            raise ConfigError(f"{load.name} cannot be run: {objection}")

    def value(self, digest: bytes, version: int = 0) -> bytes:
        """Returns a value that tells its key and the write that stored it. Version 0 is stored beforehand."""
        filling = digest * (self.value_bytes // len(digest) + 1)
        return version.to_bytes(VERSION_BYTES, "big") + filling[VERSION_BYTES : self.value_bytes]
