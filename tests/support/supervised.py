"""Runs the controller's supervisor and failure detector without I/O, on health reports that a test sets."""

from dataclasses import replace

from distcache.control import membership, supervisor
from distcache.control.failure_detector import FailureDetector
from distcache.control.state import Phase
from distcache.core.protocol.messages import Health
from support.clusters import configs, layout, serving


class SupervisedCluster:
    """A cluster whose daemons follow each epoch at once, unless they are silent or stuck."""

    def __init__(self, **options):
        self.state = serving(layout(**options))
        self.detector = FailureDetector(self.state, 0.0)
        self.decider = supervisor.Supervisor(self.detector)
        self.now, self.silent, self.down_links = 0.0, set(), set()
        self.stuck = {}
        # Agents that answer, and are setting their switches up.
        self.setting_up = set()

    def change(self, state):
        if state != self.state:
            self.state = replace(membership.advance(state), epoch=self.state.epoch + 1)

    def run(self, seconds):
        """Let time pass, and return the phases of the spines that are not serving."""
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
                    self.detector.record_failure(item.name, "silent")
                elif item.name in self.setting_up:
                    self.detector.record_health(
                        state, item.name, Health(epoch, "setting the switch up"), self.now
                    )
                else:
                    self.detector.record_health(
                        state, item.name, Health(epoch, "", done, down_links, discarded=epoch), self.now
                    )
            self.change(self.decider.decide(state, self.now))
        return {
            name: spine.phase.value
            for name, spine in self.state.spines.items()
            if spine.phase != Phase.SERVING
        }

    def awaited(self):
        """Return the agents of the spines that a shim keeps coherent."""
        return [peer.agent for peer in configs(self.state)["a"].caches[1:]]

    def chosen(self):
        """Return the spines to which the client leaf sends reads."""
        return set(configs(self.state)["edge"].spine_buckets)

    def concerns(self):
        return " ".join(self.detector.status(self.state).concerns)
