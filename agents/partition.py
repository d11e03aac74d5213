"""Which server and which spine a key belongs to, under one configuration."""

from __future__ import annotations

from distcache.core.protocol.keys import server_bucket, spine_bucket
from distcache.core.protocol.mechanisms import Mechanism
from distcache.core.protocol.messages import AgentConfig, Server


class Partition:
    def __init__(self, config: AgentConfig) -> None:
        self.serving = sorted(set(config.spine_buckets))
        self._config = config

    def server(self, digest: bytes) -> Server:
        return self._config.servers[self._config.server_buckets[server_bucket(digest)]]

    def spine(self, digest: bytes) -> int | None:
        if not self.serving:
            return None
        if self._config.mechanism == Mechanism.ONE_HASH:
            return self.spine_over(self.server(digest).leaf)
        return self._config.spine_buckets[spine_bucket(digest)]

    def spine_over(self, leaf: int) -> int:
        """With one hash for both layers, the spine that shares this leaf's keys."""
        return self.serving[leaf % len(self.serving)]
