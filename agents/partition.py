"""Maps keys to their servers and spines."""

from __future__ import annotations

from distcache.core.protocol.keys import server_bucket, spine_bucket
from distcache.core.protocol.mechanisms import Mechanism, SpineHash, spine_over
from distcache.core.protocol.messages import AgentConfig, Server


class Partition:
    """Says which server and which spine a key belongs to, under one configuration."""

    def __init__(self, config: AgentConfig) -> None:
        # The spines that are in service.
        self.serving = sorted(set(config.spine_buckets))
        self._config = config
        self._spine_by_leaf = Mechanism(config.mechanism).traits.spine_hash is SpineHash.SAME_AS_LEAF

    def server(self, digest: bytes) -> Server:
        return self._config.servers[self._config.server_buckets[server_bucket(digest)]]

    def spine(self, digest: bytes) -> int | None:
        """Return the key's own spine, or None while no spine is in service."""
        if not self.serving:
            return None
        if self._spine_by_leaf:
            return spine_over(self.server(digest).leaf, self.serving)
        return self._config.spine_buckets[spine_bucket(digest)]
