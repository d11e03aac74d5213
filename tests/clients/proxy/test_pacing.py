"""When the writes that are gathered for a server go."""

from distcache.clients.proxy.pacing import CROWD, Pacer


class Rig:
    """A pacer, and the relay, loop and timer that it sees."""

    def __init__(self):
        self.loop, self.pacer, self.sent = self, Pacer(self, self._submit), []
        self.timer, self._due, self._gathered = None, [], 0

    def before_launch(self, call):
        self._due.append(call)

    def call_later(self, _, call):
        self.timer = call
        return self

    def cancel(self):
        self.timer = None

    def turn(self, writers=0):
        """Let writers join, end the loop's turn, and return how many have gone."""
        for _ in range(writers):
            self._gathered += 1
            self.pacer.join()
        before = self._gathered
        while self._due:
            self._due.pop()()
        return before - self._gathered

    def _submit(self):
        self.sent.append(self.pacer.begin(self._gathered))
        self._gathered = 0


def test_a_few_writers_never_wait():
    rig = Rig()
    assert [rig.turn(1) for _ in range(CROWD)] == [1] * CROWD


def test_writers_behind_a_crowd_wait_for_as_many_or_for_its_end():
    rig = Rig()
    assert [rig.turn(20), rig.turn(19), rig.turn(1), rig.turn(2)] == [20, 0, 20, 0]
    rig.sent[0]()
    assert rig.turn() == 0
    rig.sent[1]()
    assert rig.turn() == 2 and rig.timer is None


def test_a_lost_request_is_waited_for_only_once():
    rig = Rig()
    assert [rig.turn(20), rig.turn(1)] == [20, 0]
    rig.timer()
    assert [rig.turn(), rig.turn(1)] == [1, 1]
    rig.sent[0]()
    assert [rig.turn(20), rig.turn(1)] == [20, 0]
