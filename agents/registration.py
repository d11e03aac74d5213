"""Keeps a shim's directory in step with a cache, by registering insertions and unregistering evictions.

An agent's session runs this for each shim, and so does the evaluation.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol, TypeVar

from distcache.agents.cache_manager import CacheManager
from distcache.agents.directory_updates import DirectoryUpdates
from distcache.core.protocol.services import ShimService

T = TypeVar("T")


class ManagerAccess(Protocol):
    """Runs a function where it may touch the cache manager, and returns its result."""

    async def __call__(self, work: Callable[[], T], /) -> T: ...


async def update_directory(
    manager: CacheManager, pending: DirectoryUpdates, shim: ShimService, access: ManagerAccess
) -> None:
    """Send the pending changes to the shim, and evict the keys that it declines.

    The changes stay pending if a call fails. New ones may be pending afterwards, such as those evictions.
    """
    sent = await access(pending.copy)
    if not sent:
        return
    evicted = sorted(sent.evictions)
    if sent.audit:
        registered = await shim.directory_of(manager.id)
        evicted += await access(lambda: manager.ended(registered))
    if evicted:
        await shim.unregister(manager.id, evicted)
    if sent.insertions and (
        declined := await shim.register(
            manager.id, manager.width, sorted(sent.insertions), manager.can_replace
        )
    ):
        await access(lambda: manager.evict(declined))
    await access(lambda: pending.delivered(sent))
