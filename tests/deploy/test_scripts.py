"""The scripts `boot` and `service`, in namespaces that have an /etc, a /run and processes of their own."""

import subprocess
from pathlib import Path

import pytest

pytestmark = [pytest.mark.deployment, pytest.mark.requires("root", "unshare")]

SCRIPTS = Path(__file__).parents[2] / "ansible/roles/software/files"
MACHINE = """
set -e
mount -t tmpfs tmpfs /run; mkdir /run/changes /run/work /run/bin; PATH=/run/bin:$PATH
mount -t overlay overlay -o lowerdir=/etc,upperdir=/run/changes,workdir=/run/work /etc
mkdir -p /etc/cron.d /etc/init.d; rm -f /etc/init.d/rc
"""
CRON = "printf %s cron >/proc/$$/comm"
SYSV = "install /dev/null /etc/init.d/rc"


def on_a_machine(script):
    command = ["unshare", "--mount", "--pid", "--fork", "--mount-proc", "sh", "-c", MACHINE + script, SCRIPTS]
    done = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.parametrize(
    ("has", "hook", "starts"),
    [
        (CRON, "/etc/cron.d/distcache", "grep ^@reboot /etc/cron.d/distcache"),
        (SYSV, "/etc/init.d/distcache", "grep ^start /etc/rc2.d/S*distcache"),
    ],
)
def test_a_hook_is_installed_once_and_removed(has, hook, starts):
    script = f'{has}; "$0/boot" install; "$0/boot" install; {starts}; "$0/boot" remove'
    installed, start, removed = on_a_machine(f"{script}; find /run/changes -name '*distcache*'").splitlines()
    assert (installed, removed) == (f"installed {hook}", f"removed {hook}")
    assert "/opt/distcache/bin/service boot" in start


def test_a_machine_that_runs_nothing_at_boot_is_warned_of():
    assert on_a_machine('"$0/boot" install').startswith(
        "remark: warning: the services will not start at boot"
    )


def test_anothers_file_of_the_hooks_name_is_left_alone():
    script = f'{CRON}; echo theirs >/etc/cron.d/distcache; ! "$0/boot" install; "$0/boot" remove'
    problem, content = on_a_machine(f"{script}; cat /etc/cron.d/distcache").splitlines()
    assert "is not the deployment's own" in problem and content == "theirs"


def test_only_a_file_that_is_read_at_the_start_calls_for_a_restart():
    script = """
    printf '#!/bin/sh\\n[ $1 != show ] || echo 1' >/run/bin/systemctl; chmod +x /run/bin/systemctl
    mkdir -p /etc/distcache /etc/systemd/system; echo systemd >/etc/distcache/init
    for name in etcd-a shim-a; do
        mkdir -p /etc/distcache/private/$name; touch /etc/systemd/system/distcache-$name.service
    done
    for file in tls.crt tls.key ca.crt store-url; do
        "$0/service" restart etcd-a shim-a
        for name in etcd-a shim-a; do echo new >/etc/distcache/private/$name/$file; done
        echo $file: $("$0/service" stale)
    done
    """
    stale = ["tls.crt:", "tls.key:", "ca.crt: etcd-a", "store-url: etcd-a shim-a"]
    assert on_a_machine(script).splitlines() == stale
