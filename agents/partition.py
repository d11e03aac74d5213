"""Maps keys to their servers and spines."""

from __future__ import annotations

from functools import cached_property

from distcache.core.protocol.keys import own_spines, server_bucket
from distcache.core.protocol.mechanisms import SpineHash, mechanism_in, spine_over
from distcache.core.protocol.messages import AgentConfig, Server


class Partition:
    """Says which server and which spines a key belongs to, under one configuration."""

    def __init__(self, config: AgentConfig) -> None:
        self._config = config
        self._spine_by_leaf = mechanism_in(config).traits.spine_hash is SpineHash.SAME_AS_LEAF

    @cached_property
    def serving(self) -> list[int]:
        """The spines that are in service, in either upper layer."""
        return sorted({*self._config.spine_buckets, *self._config.third_buckets})

    def server(self, digest: bytes) -> Server:
        return self._config.servers[self._config.server_buckets[server_bucket(digest)]]

    def spines(self, digest: bytes) -> list[int]:
        """Return the key's own spine in each upper layer, or nothing while no spine is in service."""
        if self._spine_by_leaf and self.serving:
            return [spine_over(self.server(digest).leaf, self.serving)]
        return own_spines(digest, self._config.spine_buckets, self._config.third_buckets)
