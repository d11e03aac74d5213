"""Two ways to run the packet suite on the software switch: on veth pairs, or in this process."""

import contextlib
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from distcache import p4_16
from distcache.tofino.soft import Fabric, compile_program
from distcache.tofino.soft.bfrt import LocalDriver
from distcache.verify.packets import cases, runner

needs_root = pytest.mark.requires("root", "ip", "unshare")

NEAR, FAR = (0, 1, 2, 3), (128, 256)
# The near and the far ports. Tofino 2 keeps its first eight in each pipe for itself.
PORTS = {"tofino": (NEAR, FAR), "tofino2": ((8, 16, 24, 32), (136, 264))}
SMALL = {"CACHE_SLOTS": 64, "VALUE_BLOCKS": 2}


def on_veths(source, chip, *options):
    """Run the suite's command line, in a network namespace that ends with it."""
    script = Path(__file__).with_name("packets_on_veths.py")
    command = ["unshare", "--net", sys.executable, script, source, chip, *options]
    return subprocess.run(command, capture_output=True, text=True, timeout=240, check=False)


def mutate(folder, program, file, pattern, replacement):
    """Make a copy of the P4 with one change, and return the program's top file."""
    copy = Path(shutil.copytree(p4_16.DIRECTORY, folder / "p4"))
    text, count = re.subn(pattern, replacement, (copy / file).read_text())
    assert count, f"{file} no longer holds {pattern!r}; give this mutation its new place"
    (copy / file).write_text(text)
    return copy / f"{program}.p4"


def build_for_one_case(monkeypatch, tmp_path):
    """Keep what is built from here on out of the user's cache, and spend no time on optimising it."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path.parent / "mutants"))
    monkeypatch.setenv("CFLAGS", "-O0")


class InProcessSwitch:
    """A switch in virtual time, and the suite's cables to it. It needs no root, and keeps every frame."""

    def __init__(self, fabric, source, defines, chip):
        self._fabric = fabric
        self._near, self._far = PORTS[chip]
        self._waiting = []
        self.switch = fabric.add_switch("s", compile_program(source, defines, chip))
        self.driver = LocalDriver(self.switch)
        self.received = []
        self.nanoseconds_a_frame = 5_000_000

    def send(self, port, frame):
        self._fabric.advance(self.nanoseconds_a_frame)
        self.switch.inject(port, frame)
        self._waiting += [(out.port, out.frame) for out in self._fabric.collect()]

    def receive(self, timeout):
        if not self._waiting:
            return None
        self.received.append(self._waiting[0][1])
        return self._waiting.pop(0)

    def run(self, *only, far=None, backend="software", timeout=10.0, progress=lambda _: None):
        far = self._far if far is None else far
        settings = runner.RunSettings(self._near, far, ("10G", "none"), backend, timeout)
        results = runner.run_cases(self.driver, self, cases.select(only), settings, progress)
        return {result.name: result for result in results}


@contextlib.contextmanager
def in_process(source, defines=SMALL, chip="tofino"):
    with Fabric(virtual_time=True) as fabric:
        yield InProcessSwitch(fabric, source, defines, chip)
