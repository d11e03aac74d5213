"""The scripts that change a machine's network put it back, whatever signals come while they do."""

import os
import secrets
import shutil
import signal
import subprocess
from contextlib import suppress
from pathlib import Path

import pytest

from support.machines import ip

pytestmark = [pytest.mark.deployment, pytest.mark.requires("root", "ip", "unshare")]

SCRIPTS = Path(__file__).parents[2] / "ansible/roles/software/files"
# Not the kernel's operational state, which follows a change up to a second late.
STATE = "cd /sys/class/net/data; cat flags mtu address; ip -4 -oneline address; ip -4 route; ip -4 neighbor"
# systemd signals every process that it finds in a unit, even one that the cleanup has just started.
SIGNALLED_IP = '#!/bin/sh\n[ ! -e stopping ] || kill -s {signal} 0\nexec {ip} "$@"\n'


@pytest.fixture
def inside():
    """The prefix that runs a command in a new namespace, whose interface `data` is up."""
    name = f"dt{secrets.token_hex(3)}"
    subprocess.run(["ip", "netns", "add", name], check=True)
    try:
        ip(name, "link add data type veth peer name other", "link set data up")
        yield ["ip", "netns", "exec", name]
    finally:
        subprocess.run(["ip", "netns", "delete", name], check=True)


def states(inside, folder, script, number):
    """Return the network's state before the script, after its first line, and after the signal ends it."""

    def state():
        return subprocess.check_output([*inside, "sh", "-c", STATE], text=True)

    (folder / "ip").write_text(SIGNALLED_IP.format(signal=number.name[3:], ip=shutil.which("ip")))
    (folder / "ip").chmod(0o755)
    before = state()
    with subprocess.Popen(
        [*inside, "unshare", "--mount", "sh", "-c", f"PATH=.:$PATH; {script}", SCRIPTS],
        cwd=folder,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        start_new_session=True,
    ) as process:
        try:
            assert process.stdout.readline()
            during = state()
            (folder / "stopping").touch()
            os.killpg(process.pid, number)
            process.stdin.close()
            process.wait(30)
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
    return before, during, state()


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_link_takes_back_its_address_and_routes(inside, tmp_path, number):
    script = 'exec sh "$0/link" data 198.18.0.2 02:00:00:00:00:01 198.18.0.1 02:00:00:00:00:02 198.18.0.3'
    before, during, after = states(inside, tmp_path, script, number)
    assert "198.18.0.3 via 198.18.0.1" in during and "9000" in during.split()
    assert after == before


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT, signal.SIGHUP])
def test_a_drill_plugs_its_cables_in_again(inside, tmp_path, number):
    settings = "mount -t tmpfs tmpfs /etc; mkdir /etc/distcache; echo systemd >/etc/distcache/init"
    script = f'set -e; {settings}; exec sh "$0/service" fault 0 switch-leaf data'
    before, during, after = states(inside, tmp_path, script, number)
    assert during != before
    assert after == before
