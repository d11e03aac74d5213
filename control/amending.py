"""Works out what has changed between two configurations of one daemon. It has no I/O."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from distcache.core.protocol.messages import AgentAmendment, AgentConfig, CachePeer, ShimAmendment, ShimConfig


def differ(old: AgentConfig | ShimConfig, new: AgentConfig | ShimConfig) -> bool:
    """Return whether two configurations differ in more than their epochs."""
    return vars(old) | {"epoch": new.epoch} != vars(new)


def of_agent(old: AgentConfig, new: AgentConfig) -> AgentAmendment | None:
    """Return the amendment that turns one into the other, or None if only a whole configuration can."""
    if len(old.spine_buckets) != len(new.spine_buckets) or len(old.third_buckets) != len(new.third_buckets):
        return None
    amendment = AgentAmendment(
        old.cluster,
        old.epoch,
        new.epoch,
        {}
        if old.routes == new.routes
        else {h: hop for h, hop in new.routes.items() if hop != old.routes.get(h)},
        _moved(old.server_buckets, new.server_buckets),
        _moved(old.spine_buckets, new.spine_buckets),
        _moved(old.third_buckets, new.third_buckets),
        None if old.cache == new.cache else new.cache,
    )
    return amendment if amendment.applied_to(old) == new else None


def of_shim(old: ShimConfig, new: ShimConfig) -> ShimAmendment | None:
    """Return the amendment that turns one into the other, or None if only a whole configuration can."""
    before, after = ({peer.agent: peer for peer in config.caches} for config in (old, new))
    amendment = ShimAmendment(
        old.cluster,
        old.epoch,
        new.epoch,
        [position for position, peer in enumerate(old.caches) if not _has(after, peer)],
        {position: peer for position, peer in enumerate(new.caches) if not _has(before, peer)},
        new.third_layer,
    )
    return amendment if amendment.applied_to(old) == new else None


def _has(peers: Mapping[str, CachePeer], peer: CachePeer) -> bool:
    # The planner reuses its peers, and a thousand shims make it worth not comparing their fields.
    return (found := peers.get(peer.agent)) is peer or found == peer


def _moved(old: Sequence[int], new: Sequence[int]) -> dict[int, int]:
    """Return the new owner of each bucket that has one."""
    return {} if old == new else {bucket: owner for bucket, owner in enumerate(new) if owner != old[bucket]}
