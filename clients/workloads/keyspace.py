"""Names the keys of an experiment and makes their values."""

from __future__ import annotations

from distcache.clients.workloads import values
from distcache.clients.workloads.loads import Load
from distcache.core.errors import ConfigError
from distcache.core.protocol import wire

# This many of the hottest keys are stored beforehand. The others are absent until they are written.
STORED = 1_000_000


class Keyspace:
    """The keys of a load. Another seed gives other names, and so another placement."""

    def __init__(self, load: Load, seed: int) -> None:
        self.stored = min(STORED, load.keys)
        # The checker needs the version of every value, so shorter values are lengthened to hold it.
        self.value_bytes = max(values.HEADER_BYTES, load.value_bytes)
        self.pattern = b"%06x" % (seed % 16**6) + b"%010x" + b"." * (load.key_bytes - 16)
        """Gives a key's name from its number. Names sort as their numbers do."""
        problem = wire.validation_error(self.pattern % 0, b"")
        if not problem and load.key_bytes + self.value_bytes > wire.MAX_PAYLOAD:
            problem = f"an experiment's key and value must fit one datagram of {wire.MAX_PAYLOAD} bytes"
        if problem:
            raise ConfigError(f"{load.name} cannot be run: {problem}")

    def value(self, digest: bytes, version: int = 0) -> bytes:
        """Return a version of the key with this digest. Version 0 is the one that is stored beforehand."""
        return values.make(digest, version, self.value_bytes)
