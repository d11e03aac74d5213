"""Brings one daemon to its latest configuration, with as little as it takes to send."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any

from distcache.control import amending
from distcache.core.protocol.messages import (
    AgentAmendment,
    AgentConfig,
    Health,
    RefusedError,
    ShimAmendment,
    ShimConfig,
)
from distcache.core.runtime import rpc

HEALTH_TIMEOUT = 1.0


class Delivery:
    """The leader's calls to one agent or shim.

    It amends only a configuration that it has sent itself. Another leader's may have the same epoch and
    other content, if one of the two has started from an old state.
    """

    def __init__(self, connection: rpc.Connection[Any], found: Callable[[Health], None]) -> None:
        """`found` gets a daemon's health before it is sent a whole configuration, which it may refuse."""
        self._checked, self._configured = connection.stub(HEALTH_TIMEOUT), connection.stub()
        self._found = found
        self._accepted: AgentConfig | ShimConfig | None = None
        # It is false after a failure, since the daemon may have been replaced.
        self._takes_amendments = False

    async def synchronize(self, config: AgentConfig | ShimConfig) -> Health:
        """Give the daemon this configuration if it has another, and return its health."""
        may_amend, self._takes_amendments = self._takes_amendments, False
        health = await self._amend(config) if may_amend else None
        if health is None:
            health = await self._check_and_configure(config, may_amend)
        self._takes_amendments = health.takes_amendments
        return health

    async def _check_and_configure(self, config: AgentConfig | ShimConfig, has_tried: bool) -> Health:
        health: Health = await self._checked.health()
        self._found(health)
        if (health.cluster, health.epoch) == (config.cluster, config.epoch):
            return health
        # A daemon that was only slow is spared the whole configuration, which would slow it further.
        if health.takes_amendments and not has_tried and (amended := await self._amend(config)):
            return amended
        await self._configured.configure(config)
        self._accepted = config
        configured: Health = await self._checked.health()
        return configured

    async def _amend(self, config: AgentConfig | ShimConfig) -> Health | None:
        """Return the health after an amendment, or None if there is none or it is refused."""
        if (amendment := self._amendment_to(config)) is not None:
            # A daemon that has lost its state, or has been rolled back to an older release, refuses it.
            with suppress(RefusedError):
                health: Health = await self._configured.amend(amendment)
                self._accepted = config
                return health
        return None

    def _amendment_to(self, config: AgentConfig | ShimConfig) -> AgentAmendment | ShimAmendment | None:
        old = self._accepted
        if old is None or old.epoch == config.epoch:
            return None
        if isinstance(old, AgentConfig) and isinstance(config, AgentConfig):
            return amending.of_agent(old, config)
        if isinstance(old, ShimConfig) and isinstance(config, ShimConfig):
            return amending.of_shim(old, config)
        return None
