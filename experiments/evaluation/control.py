"""The testbed's control plane: what agents, shims and the controller tell one another, as plain calls.

A thousand shims cannot each keep a Thrift connection to sixty-four agents on one machine.
"""

from __future__ import annotations

from collections.abc import Iterable

from distcache.agents.admission import PERIOD
from distcache.agents.cache_manager import CacheManager
from distcache.control.advisor import Advisor
from distcache.core.protocol.keys import server_bucket
from distcache.core.protocol.mechanisms import Mechanism
from distcache.experiments.evaluation.servers import Servers
from distcache.experiments.evaluation.setting import Setting
from distcache.experiments.evaluation.switches import Switches

_HEAR_SECONDS = 0.01


class Control:
    def __init__(self, setting: Setting, switches: Switches, servers: Servers) -> None:
        # Whether agents take in the keys that their switches report.
        self.learning = False
        # Whether the controller advises.
        self.advising = False
        self._mechanism = Mechanism(setting.mechanism)
        self._advisor = Advisor(self._mechanism, setting.cache_size)
        self._switches = switches
        self._servers = servers
        self._hear_at = self._review_at = 0.0

    def tend(self, now: float) -> None:
        switches = self._switches
        while self._servers.calling:
            self._call_agents(self._servers.calling.pop(), now)
        if (self.learning or self.advising) and now >= self._review_at:
            self._review_at = now + PERIOD
            for chip in switches.chips:
                chip.review(now)
            if self.advising and self._mechanism.is_advised:
                self._advise(now)
            self.inform(switches.managers.values())
        if self.learning and now >= self._hear_at:
            self._hear_at = now + _HEAR_SECONDS
            self.inform([manager for chip in switches.chips for manager in chip.hear(now)])

    def inform(self, managers: Iterable[CacheManager]) -> None:
        """Tells the shims of insertions and evictions."""
        for manager in managers:
            while manager.notices:
                server, notices = manager.notices.popitem()
                shim = self._servers.touch(int(server))
                shim.unregister(manager.id, sorted(notices.releases))
                if notices.holds and (
                    declined := shim.register(manager.id, manager.width, sorted(notices.holds))
                ):
                    manager.evict(declined)

    def remap(self, serving: Iterable[int], now: float) -> None:
        """The client leaf stops choosing a spine before the shims stop waiting for it."""
        self._switches.remap(serving)
        self._servers.configure(self._switches.config, now)
        self.inform(self._switches.managers.values())

    def _call_agents(self, index: int, now: float) -> None:
        shim = self._servers.touch(index)
        for cache in sorted(shim.out.calls, key=lambda cache: (cache.layer, cache.node)):
            manager = self._switches.managers[cache]
            if (purge := shim.purges.pending.get(cache)) is not None:
                if manager.entries:
                    manager.purge(shim.name)
                shim.purges.confirm(cache, purge)
            for reason, unwanted in shim.coherence.evictions(cache).items():
                manager.evict_for(reason, unwanted, now)
                shim.unregister(cache, unwanted)
        shim.out.calls.clear()

    def _advise(self, now: float) -> None:
        advisor, switches, shims = self._advisor, self._switches, self._servers.shims
        written = advisor.written([key for shim in shims for key in shim.usage.report(now)])
        also = [key.digest for key in written]
        spines, leaves = (chip.surveys(advisor.surveyed, also) for chip in switches.chips)
        advice = advisor.decide(switches.config.spine_buckets, len(shims), spines, leaves, written)
        no_cache: list[list[bytes]] = [[] for _ in shims]
        for digest in advice.no_cache:
            no_cache[switches.config.server_buckets[server_bucket(digest)]].append(digest)
        for index, digests in enumerate(no_cache):
            self._servers.touch(index).coherence.set_no_cache(digests)
        switches.set_replicas(advice.replica_sets, now)
