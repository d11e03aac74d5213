"""Types the commands of docs/tutorial.md into one shell, and compares what they print with the page.

The page's first step, the installation, is left out: the test uses the installation that runs it.
"""

import os
import re
import signal
import subprocess
import sysconfig
import time
from contextlib import contextmanager, suppress

import pytest

from distcache.lab.ports import PortReservations
from support import labs
from support.programs import ROOT

PAGE = ROOT / "docs/tutorial.md"
PROXY_PORT = "6380"
# What differs from run to run, by the words that a command contains. All other text has to be the page's.
VARYING = {
    "lab up": r"\d+(?= 127)|:\d+",
    "distcache proxy": r":\d+",
    "explain": r"\d+ of the \d+ reads",
    "info distcache": r"(?<=:)\d+",
    "top": r"(■+ )?\b(?<!-)\d[\d,.]*|(?<=servers )-",
    "uniq -c .distcache": r"\d+",
    "drill": r"\d+\.\d+ s|spine\d|[\d,]+ (reads,|writes,|failed)|\d+T\d+Z",
}
# These only look, and a script gets to them sooner than a reader does. So they may be repeated.
OBSERVERS = ("distcache explain", "distcache top")


def steps():
    """Return each command of the page's console blocks, with the output that the page shows."""
    blocks = re.findall(r"```console\n(.*?)```", PAGE.read_text(), re.DOTALL)
    return re.findall(r"^\$ (.*)\n((?:(?!\$ ).*\n)*)", "".join(blocks), re.MULTILINE)


def agrees(command, shown, printed):
    """Return whether a command printed what the page shows, where `...` stands for any lines."""

    def constant_lines(text):
        # Only a slow machine says what it is waiting for, and which time target it has missed.
        lines = [line for line in text.splitlines() if not line.startswith(("Waiting: ", "MISSED its time"))]
        lines = [re.sub("─+", "─", " ".join(line.split())) for line in lines]
        for words, varying in VARYING.items():
            if words in command:
                lines = [re.sub(varying, "", line) for line in lines]
        return [f"{line}\n" for line in lines]

    pattern = "".join("(.*\n)*?" if line == "...\n" else re.escape(line) for line in constant_lines(shown))
    return re.fullmatch(pattern, "".join(constant_lines(printed))) is not None


def as_typed(command, proxy_port):
    """Move a command to free ports, and have redis-cli format its replies as it does on a terminal."""
    command = command.replace(PROXY_PORT, str(proxy_port)).replace("lab up", "lab up --port 0")
    return command if re.search("[|>]", command) else command.replace("redis-cli -p", "redis-cli --no-raw -p")


@contextmanager
def shell_in(folder):
    """Yield a function that runs a command in one bash, with its output in a file, and returns its status."""
    environment = {name: value for name, value in os.environ.items() if not name.startswith("DISTCACHE_")}
    environment["PATH"] = os.pathsep.join([sysconfig.get_path("scripts"), environment["PATH"]])
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(["bash"], cwd=folder, env=environment, start_new_session=True, **pipes) as bash:

        def run(command, output):
            print(f"{{ {command}\n}} </dev/null >'{output}' 2>&1; echo $?", file=bash.stdin, flush=True)
            return int(bash.stdout.readline())

        try:
            yield run
        finally:
            with suppress(ProcessLookupError):
                os.killpg(bash.pid, signal.SIGKILL)
            labs.distcache("lab", "down", cwd=folder)


def test_the_comparison_ignores_only_what_varies():
    shown = "...\n17,233 reads, 2,892 writes, 0 failed; 0 stale, 0 wrong; 0 writes lost.\n"
    printed = "a line\n9 reads, 1 writes, 2 failed; 0 stale, 0 wrong; 0 writes lost.\n"
    assert agrees("distcache drill spine", shown, printed)
    assert not agrees("distcache drill spine", shown, printed.replace("0 stale", "1 stale"))
    assert not agrees("distcache drill spine", shown, printed.replace("0 writes lost", "1 writes lost"))
    count, twice = "uniq -c .distcache/reads.txt", "5 hello\n7 goodbye\n"
    assert agrees(count, twice, "1 hello\n2 goodbye\n")
    assert not agrees(count, twice, twice * 2)


@pytest.mark.lab
@pytest.mark.requires("redis-cli")
def test_the_tutorial_runs_as_shown(tmp_path):
    assert len(steps()) == PAGE.read_text().count("\n$ ") > 0
    with PortReservations() as claims, shell_in(tmp_path) as run:
        (proxy_port,) = claims.take(1)
        for number, (command, shown) in enumerate(steps()):
            output, typed = tmp_path / f"{number}.out", as_typed(command, proxy_port)
            assert run(typed, output) == 0, f"$ {command}\n{output.read_text()}"
            deadline = time.monotonic() + 30
            while not agrees(command, shown, output.read_text()):
                may_change = command.endswith("&") or command.startswith(OBSERVERS)
                assert may_change and time.monotonic() < deadline, f"$ {command}\n{output.read_text()}"
                time.sleep(0.1)
                if command.startswith(OBSERVERS):
                    assert run(typed, output) == 0, f"$ {command}\n{output.read_text()}"
        labs.eventually(lambda: [process.name() for process in labs.working_in(tmp_path)] == ["bash"])
