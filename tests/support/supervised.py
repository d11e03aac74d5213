"""A controller's decisions with no I/O, among daemons that a test plays."""

from dataclasses import replace

from distcache.control import supervisor
from distcache.control.failure_detector import FailureDetector
from distcache.control.state import Phase
from distcache.core.protocol.messages import Health
from support.clusters import configs, layout, serving


class World:
    """Daemons that follow each epoch at once, unless they are silent, or stuck at an earlier one."""

    def __init__(self, **options):
        self.state = serving(layout(**options))
        self.evidence = FailureDetector(self.state, 0.0)
        self.decider = supervisor.Supervisor(self.evidence)
        self.now, self.silent, self.down_links = 0.0, set(), set()
        self.stuck = {}
        # Agents that answer, and are setting their switches up.
        self.setting_up = set()

    def change(self, state):
        if state != self.state:
            self.state = replace(supervisor.with_migrations(state), epoch=self.state.epoch + 1)

    def run(self, seconds):
        for _ in range(round(seconds * 10)):
            self.now += 0.1
            state = self.state
            for item in state.topology.switches + state.topology.servers:
                epoch = self.stuck.get(item.name, state.epoch)
                done = state.migrations[item.name].since if item.name in state.migrations else epoch
                down_links = [
                    state.spines[spine].node for leaf, spine in self.down_links if leaf == item.name
                ]
                if item.name in self.silent:
                    self.evidence.missed(item.name, "silent")
                elif item.name in self.setting_up:
                    self.evidence.heard(state, item.name, Health(epoch, "setting the switch up"), self.now)
                else:
                    self.evidence.heard(state, item.name, Health(epoch, "", done, down_links), self.now)
            self.change(self.decider.decide(state, self.now))
        return {
            name: spine.phase.value
            for name, spine in self.state.spines.items()
            if spine.phase != Phase.SERVING
        }

    def awaited(self):
        return [peer.agent for peer in configs(self.state)["a"].caches[1:]]

    def chosen(self):
        return set(configs(self.state)["edge"].spine_buckets)

    def concerns(self):
        return " ".join(self.evidence.status(self.state).concerns)
