"""Runs `recorded_load.py`, and checks the requests that it has recorded."""

import itertools
import json
import math
import subprocess
from collections import defaultdict
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from distcache.clients.workloads.checkers import linearizability
from support import recorded_load, release

PROGRAM = Path(recorded_load.__file__)


class Request(NamedTuple):
    command: str
    key: str
    # A digest of the value that it wrote or read, or the counter's number.
    value: str | int | None
    start: float
    end: float
    status: str


@dataclass
class History:
    """The requests of programs that ran on one machine, and so by one clock."""

    requests: list[Request] = field(default_factory=list)
    # For each program, the reads that switches answered, or None if it could not know.
    hits: list[int | None] = field(default_factory=list)

    @property
    def failed(self):
        return [request for request in self.requests if request.status != "ok"]

    def longest_pause(self, *commands):
        """Return the most seconds that passed without a success of one of these commands."""
        ends = sorted(r.end for r in self.requests if r.status == "ok" and r.command in commands)
        return max(later - earlier for earlier, later in itertools.pairwise(ends))

    def violations(self):
        """Return the evidence of each wrong or stale read, lost write or doubled increment, by key."""
        by_key = defaultdict(list)
        for command, key, value, start, end, status in self.requests:
            writes, data = command != "get", None if value is None else str(value).encode()
            if status == "ok" or (writes and status == "unknown"):
                end = end if status == "ok" else math.inf
                by_key[key].append(linearizability.Operation("load", writes, data, start, end))
        found = {recorded_load.COUNTER: linearizability.miscounted(by_key.pop(recorded_load.COUNTER))}
        for key, operations in by_key.items():
            if not linearizability.is_linearizable(operations):
                found[key] = linearizability.witness(operations)
        return {key: evidence for key, evidence in found.items() if evidence}


@contextmanager
def recording(*commands):
    """Run these commands of `PROGRAM` around the block, which starts once all are warm.

    The history that it yields is filled in when the block ends.
    """
    history, pipes = History(), {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with ExitStack() as stack:
        programs = []
        for command in commands:
            programs.append(
                stack.enter_context(subprocess.Popen(command, env=release.environment(), **pipes))
            )
            stack.callback(programs[-1].kill)
        assert [program.stdout.readline() for program in programs] == ["ready\n"] * len(programs)
        yield history
        for program in programs:
            program.stdin.close()
        for program in programs:
            output = program.stdout.read()
            assert program.wait() == 0
            recorded = json.loads(output)
            history.requests += map(Request._make, recorded["requests"])
            history.hits.append(recorded["hits"])
