"""Amendments: the differences between two configurations of one daemon.

They cover what changes when spines come and go, links fail or buckets move. The daemon rebuilds the whole
configuration, and then checks and persists it like one that was sent whole.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TypeVar

from distcache.core.protocol.messages.configs import AgentConfig, CacheConfig, CachePeer, Hop, ShimConfig
from distcache.core.protocol.messages.errors import RefusedError

Config = TypeVar("Config", AgentConfig, ShimConfig)


@dataclass(frozen=True)
class AgentAmendment:
    """Turns an agent's configuration of epoch `base` into that of `epoch`. It has the entries that differ."""

    cluster: str
    base: int
    epoch: int
    routes: dict[str, Hop]
    server_buckets: dict[int, int]
    spine_buckets: dict[int, int]
    third_buckets: dict[int, int]
    cache: CacheConfig | None = None  # if it differs, as it does in each term of a spine

    def applied_to(self, config: AgentConfig | None) -> AgentConfig:
        """Return the new configuration. Raise RefusedError if the amendment is for another one."""
        base = _base(self, config)
        return replace(
            base,
            epoch=self.epoch,
            routes=base.routes | self.routes,
            server_buckets=_with_owners(base.server_buckets, self.server_buckets),
            spine_buckets=_with_owners(base.spine_buckets, self.spine_buckets),
            third_buckets=_with_owners(base.third_buckets, self.third_buckets),
            cache=self.cache or base.cache,
        )


@dataclass(frozen=True)
class ShimAmendment:
    """Turns a shim's configuration of epoch `base` into that of `epoch`."""

    cluster: str
    base: int
    epoch: int
    removed_caches: list[int]  # positions in the old list
    added_caches: dict[int, CachePeer]  # by their positions in the new one
    third_layer: list[int]

    def applied_to(self, config: ShimConfig | None) -> ShimConfig:
        """Return the new configuration. Raise RefusedError if the amendment is for another one."""
        base = _base(self, config)
        caches = [peer for position, peer in enumerate(base.caches) if position not in self.removed_caches]
        if len(caches) + len(self.removed_caches) != len(base.caches):
            raise RefusedError("the amendment removes a cache that the configuration lacks")
        for position, peer in sorted(self.added_caches.items()):
            caches.insert(position, peer)
        return replace(base, epoch=self.epoch, caches=caches, third_layer=self.third_layer)


def _base(amendment: AgentAmendment | ShimAmendment, config: Config | None) -> Config:
    """Return the configuration if the amendment is for it.

    A repeat is refused too, since the daemon cannot tell it from one that another leader has overtaken.
    """
    if config is None or (config.cluster, config.epoch) != (amendment.cluster, amendment.base):
        raise RefusedError(f"this daemon lacks the configuration of epoch {amendment.base}; send a whole one")
    return config


def _with_owners(owners: list[int], changes: Mapping[int, int]) -> list[int]:
    if not changes:
        return owners
    if min(changes) < 0 or max(changes) >= len(owners):
        raise RefusedError("the amendment names a bucket that the configuration lacks")
    changed = owners.copy()
    for bucket, owner in changes.items():
        changed[bucket] = owner
    return changed
